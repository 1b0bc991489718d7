"""A column of doses as people write it: with units, and with words for the control."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
from jaxtyping import Float

from .._runtime.errors import CurveDesignError, brief
from .cells import MISSING, distinct_cells, fault_in, is_numeric, read_number
from .tables import Columns

CONTROLS = frozenset(
    {"placebo", "control", "controls", "ctrl", "vehicle", "untreated", "dmso", "solvent"}
)
_WITH_UNIT = re.compile(
    r"([-+\N{MINUS SIGN}]?[0-9.,]*[0-9][.,]?(?:[eE][-+]?[0-9]+)?)\s*([^\W\d_]\S*|%)"
)
_POWERS = {"f": -15, "p": -12, "n": -9, "\N{MICRO SIGN}": -6, "m": -3, "d": -1, "": 0, "k": 3}
_MICRO = re.compile("^(?:u|mc|\N{GREEK SMALL LETTER MU})(?=[gml])")
_BASES = {"m": "M", "mol": "mol", "g": "g", "l": "L"}


def _parsed(unit: str) -> tuple[str, int, str]:
    """A unit in any case: what it measures, its power of ten, and its usual spelling."""
    kinds, power, spelled = [], 0, []
    for k, part in enumerate(unit.casefold().split("/")):
        match = re.fullmatch(
            "([fpn\N{MICRO SIGN}mdk]?)(mol|m|g|l)", _MICRO.sub("\N{MICRO SIGN}", part)
        )
        kinds.append(_BASES[match[2]] if match else part)
        power += (-1 if k else 1) * (_POWERS[match[1]] if match else 0)
        spelled.append(match[1] + kinds[-1] if match else unit.split("/")[k])
    return "/".join(kinds).replace("mol/L", "M"), power, "/".join(spelled)


def is_control(label: Any, words: Collection[str]) -> bool:
    """Whether a cell names the control, by one of the usual words or one of the user's."""
    text = str(label).strip().casefold()
    return text in words or (bool(text) and set(re.split(r"[\s_-]+", text)) <= CONTROLS)


def unit_in(heading: str) -> str | None:
    """The unit in a column's name, as in `dose (nM)`."""
    match = re.search(r"[(\[]\s*([^\W\d_][^\s()\[\]]*|%)\s*[)\]]\s*$", heading)
    return None if match is None or "log" in heading.casefold() else _parsed(match[1])[2]


class DoseColumn:
    """A column of doses, split into the numbers' text and their units.

    Attributes:
        numbers: The cells without their units, and with 0 for a control.
        words: The words that stood for dose 0.
    """

    def __init__(self, table: Columns, name: str, controls: Collection[str]) -> None:
        self._table, self._name, self.numbers = table, name, table.cells[name]
        self.words: list[str] = []
        self._units: Any = None
        if is_numeric(self.numbers):
            return
        index, distinct = distinct_cells(self.numbers)
        parts = [self._split(cell, controls, index, k) for k, cell in enumerate(distinct)]
        self.numbers, self._units = (
            np.array(each, object)[index] for each in zip(*parts, strict=True)
        )

    def _split(
        self, cell: Any, controls: Collection[str], index: np.ndarray, k: int
    ) -> tuple[Any, str]:
        if not isinstance(cell, str):
            return cell, ""
        text = cell.strip()
        if is_control(text, controls):
            self.words.append(text)
            return 0.0, ""
        if read_number(text)[0] is None and (match := _WITH_UNIT.fullmatch(text)):
            return match[1], match[2]
        if text.casefold() == "none" or (
            text.lower() not in MISSING and text[0].isalpha() and text.lower() != "inf"
        ):
            raise fault_in(
                self._table,
                self._name,
                int(np.argmax(index == k)),
                f"{brief(cell)} is not a dose. If it means the control, write 0 or give --control "
                f"{text}. If the dose is unknown, leave the cell empty.",
            )
        return cell, ""

    def converted(
        self, values: np.ndarray, unit: str | None
    ) -> tuple[Float[np.ndarray, " rows"], str | None]:
        """The doses in one unit, and that unit: the one asked for, or the column's smallest."""
        stated, given = unit_in(self._name), values != 0
        written = np.full(values.size, "", object) if self._units is None else self._units
        units = {each: _parsed(each) for each in set(written[given & np.isfinite(values)])}
        if "" in units and (bare := stated or unit):
            units[""] = _parsed(bare)
        if not set(units) - {""} and not (stated and unit):
            return values, unit or stated
        wanted = (
            _parsed(unit)
            if unit
            else min((x for x in units.values() if x[0]), key=lambda x: x[1:], default=("", 0, ""))
        )
        found = values.copy()
        for text, (kind, power, _) in units.items():
            rows = np.flatnonzero((written == text) & given)
            if kind != wanted[0]:
                message = (
                    "this dose has no unit, and others have. Add its unit, or give --unit "
                    f"{wanted[2]}."
                    if not kind
                    else f"{text or stated!r} cannot be converted to {wanted[2]!r}. Write the "
                    "doses in one kind of unit."
                )
                raise fault_in(self._table, self._name, rows[0], message)
            distinct, index = np.unique(values[rows], return_inverse=True)
            # In decimal, so that 0.07 µM and 70 nM are the same dose.
            found[rows] = np.array(
                [float(f"{x * 10.0 ** (power - wanted[1]):.14g}") for x in distinct]
            )[index]
        return found, wanted[2]


def check_unit(unit: Any) -> str | None:
    """The user's unit of dose."""
    if not isinstance(unit, str | None):
        raise CurveDesignError(f'unit must be text, such as "nM", not {brief(unit)}.')
    return unit or None
