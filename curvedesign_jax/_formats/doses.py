"""A column of doses as people write it: with units, and with words for the control."""

import re
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._runtime.errors import CurveDesignError, brief
from .cells import MISSING, is_numeric, read_number
from .columns import Columns
from .logarithms import base_in

CONTROLS = frozenset(
    {"placebo", "control", "controls", "ctrl", "vehicle", "untreated", "dmso", "solvent"}
)
_WITH_UNIT = re.compile(
    r"([-+\N{MINUS SIGN}]?[0-9., ]*[0-9][.,]?(?:[eE][-+]?[0-9]+)?)\s*([^\W\d_]\S*|%)"
)
_DILUTION = re.compile(r"1\s*(?:[:/]|in)\s*([0-9][0-9., ]*)|neat|undiluted", re.IGNORECASE)
_POWERS = {"f": -15, "p": -12, "n": -9, "\N{MICRO SIGN}": -6, "m": -3, "d": -1, "": 0, "k": 3}
_MICRO = re.compile("^(?:u|mc|\N{GREEK SMALL LETTER MU})(?=[gml])")
_BASES = {"m": "M", "mol": "mol", "g": "g", "l": "L"}


def _parsed(unit: str) -> tuple[str, int, str]:
    """A unit in any case: what it measures, its power of ten, and its usual spelling."""
    kinds = []
    power = 0
    spelled = []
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


def control_clue(words: Collection[str]) -> str:
    """A pattern that every name of the control contains."""
    return "|".join(map(re.escape, [*CONTROLS, *words]))


def unit_in(heading: str) -> str | None:
    """The unit in a column's name, as in `dose (nM)` or `log[agonist] M`."""
    bracketed = re.search(r"[(\[]\s*(?:log\w*\s)?([^\W\d_][^\s()\[\]]*|%)\s*[)\]]\s*$", heading)
    if "log" not in heading.casefold() and not base_in(heading):
        return bracketed and _parsed(bracketed[1])[2]
    # In the heading of logarithms, brackets may hold the name of the drug.
    last = re.search(r"[\s,(\[]([^\s,()\[\]]+)[)\]]*\s*$", heading)
    kind, _, spelled = _parsed(last[1]) if last else ("", 0, "")
    return spelled if kind.partition("/")[0] in _BASES.values() else None


class _Cell(NamedTuple):
    """A dose as it was typed: its number, its unit, and whether it is a control or a dilution."""

    number: Any
    unit: str = ""
    is_control: bool = False
    is_dilution: bool = False


class DoseColumn:
    """A column of doses, split into the numbers' text and all else that its cells say.

    Attributes:
        numbers: The cells without their units. A control has 0, and a dilution 1:40 has 40.
        controls: The rows that name the control by a word.
    """

    def __init__(self, table: Columns, name: str, controls: Collection[str]) -> None:
        self._table = table
        self._name = name
        self.numbers = table.cells[name]
        self.controls = self._dilutions = np.zeros(self.numbers.size, bool)
        self._units: np.ndarray | None = None
        if is_numeric(self.numbers):
            return
        index, distinct = table.distinct(name)
        rows = np.unique(index, return_index=True)[1]
        cells = [self._split(*each, controls) for each in zip(distinct, rows, strict=True)]
        self.numbers = np.array([each.number for each in cells], object)[index]
        self._units = np.array([each.unit for each in cells], object)[index]
        self.controls = np.array([each.is_control for each in cells])[index]
        self._dilutions = np.array([each.is_dilution for each in cells])[index]
        if words := [str(x).strip() for x, c in zip(distinct, cells, strict=True) if c.is_control]:
            table.notes.append(f"Taken as dose 0: {', '.join(dict.fromkeys(words))}.")

    def _split(self, cell: Any, row: int, controls: Collection[str]) -> _Cell:
        if not isinstance(cell, str):
            return _Cell(0.0, is_control=True) if cell == -np.inf else _Cell(cell)
        text = cell.strip()
        if is_control(text, controls) or text.casefold() == "-inf":
            return _Cell(0.0, is_control=True)
        if match := _DILUTION.fullmatch(text):
            return _Cell(match[1] or 1.0, is_dilution=True)
        reading = read_number(text)
        if (reading.value is None or reading.sign) and (match := _WITH_UNIT.fullmatch(text)):
            return _Cell(match[1], match[2])
        is_word = text.lower() not in {*MISSING, "inf"} and text[0].isalpha()
        if is_word or text.casefold() == "none":
            raise self._table.fault(
                self._name,
                row,
                f"{brief(cell)} is not a dose. If it means the control, write 0 or give --control "
                f"{text}. For a well without cells, write blank. If the dose is unknown, leave the "
                "cell empty.",
            )
        return _Cell(cell)

    def undiluted(self, values: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
        """The doses, with each dilution as its share of the stock."""
        if not self._dilutions.any():
            return values
        bare = ~self._dilutions & (values > 1)
        if (doubtful := bare | (self._dilutions & (values == 0))).any():
            message = "this is not a dilution such as 1:40, as other doses are. Write all one way."
            raise self._table.fault(self._name, int(doubtful.argmax()), message)
        self._table.notes.append("Dilutions are taken as shares of the stock: 1:40 is 0.025.")
        return np.divide(1, values, out=values.copy(), where=self._dilutions)

    def converted(
        self, values: Float[np.ndarray, " rows"], unit: str | None, stated: str | None
    ) -> tuple[Float[np.ndarray, " rows"], str | None]:
        """The doses in one unit, and that unit: the one asked for, or the column's smallest.

        `stated` is the unit of the heading.
        """
        given = values != 0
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
                raise self._table.fault(self._name, rows[0], message)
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
