"""A column of doses as people write it: with units, and with words for the control."""

import re
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._runtime.errors import CurveDesignError, brief
from ..files.cells import MISSING, is_numeric, label_column, read_number
from ..files.table import Table
from .dose_units import NO_UNIT, parse_unit

CONTROLS = frozenset(
    {"placebo", "control", "controls", "ctrl", "vehicle", "untreated", "dmso", "solvent"}
)
_WITH_UNIT = re.compile(
    r"([-+\N{MINUS SIGN}]?[0-9., ]*[0-9][.,]?(?:[eE][-+]?[0-9]+)?)\s*([^\W\d_]\S*|%)"
)
_DILUTION = re.compile(r"1\s*(?:[:/]|in)\s*([0-9][0-9., ]*)|neat|undiluted", re.IGNORECASE)
_FACTOR_HEADING = re.compile(r"dilut|(?<![a-z])(?:dil|titres?|titers?)(?![a-z])", re.IGNORECASE)


def is_control(label: Any, words: Collection[str]) -> bool:
    """Whether a cell names the control, by one of the usual words or one of the user's."""
    text = str(label).strip().casefold()
    return text in words or (bool(text) and set(re.split(r"[\s_-]+", text)) <= CONTROLS)


def is_dose(text: str) -> bool:
    """Whether some text is a dose: a number with or without a unit, or a dilution such as 1:40."""
    value = read_number(text).value
    is_number = value is not None and not np.isnan(value)
    return is_number or bool(_WITH_UNIT.fullmatch(text) or _DILUTION.fullmatch(text))


def control_clue(words: Collection[str]) -> str:
    """A pattern that every name of the control contains."""
    return "|".join(map(re.escape, [*CONTROLS, *words]))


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

    def __init__(self, table: Table, name: str, controls: Collection[str]) -> None:
        self._table = table
        self._name = name
        self.numbers = table.cells[name]
        self.controls = self._dilutions = np.zeros(self.numbers.size, bool)
        self._units: np.ndarray | None = None
        self._unit_column: str | None = None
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

    @property
    def has_units(self) -> bool:
        """Whether some dose comes with a unit of its own."""
        return self._units is not None and bool((self._units != "").any())

    def take_units(self, name: str) -> None:
        """Give each dose the unit in its row of another column."""
        labels = label_column(self._table, name)
        units = np.where(labels.where(lambda x: x.lower() in NO_UNIT), "", labels.cells())
        if self._units is not None:
            for row in np.flatnonzero((self._units != "") & (units != "") & (self._units != units)):
                if parse_unit(self._units[row])[:2] != parse_unit(units[row])[:2]:
                    message = (
                        f"the dose is in {self._units[row]}, and not {units[row]}. Correct one."
                    )
                    raise self._table.fault(name, int(row), message)
            units = np.where(units == "", self._units, units)
        if (units == "").all():
            raise CurveDesignError(f"Column {name!r} holds no units. Check --unit-column.")
        if (is_number := labels.where(is_dose) & ~self.controls).any():
            message = "this is no unit, such as nM. Check --unit-column."
            raise self._table.fault(name, int(is_number.argmax()), message)
        self._units = units
        self._unit_column = name

    def from_factors(self, factors: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
        """Dilution factors as shares of the stock. A 0 is the control, which has none of it."""
        has_unit = False if self._units is None else self._units != ""
        if (doubtful := (factors != 0) & ((factors < 1) | has_unit)).any():
            message = (
                "this is no dilution factor, which is a plain number from 1 up, such as 20 for "
                "1:20. Correct it, or remove --dilution."
            )
            raise self._table.fault(self._name, int(doubtful.argmax()), message)
        self._table.notes.append(
            "Doses are shares of the stock: 20 is read as 1:20, or 0.05. A titre is 1 over such a "
            "dose."
        )
        return np.divide(1, factors, out=factors.copy(), where=factors != 0)

    def warn_of_factors(self, values: Float[np.ndarray, " rows"]) -> None:
        """Add a note if the heading speaks of dilutions, and the doses can be their factors."""
        if not _FACTOR_HEADING.search(self._name) or self.has_units or self._dilutions.any():
            return
        if not ((values != 0) & (values < 1)).any():
            self._table.notes.append(
                f"Column {self._name!r} is read as concentrations, so that 20 is twice as much as "
                "10. If it holds dilution factors, potencies and their ratios are upside down: "
                "give --dilution (dilution=True)."
            )

    def undiluted(self, values: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
        """The doses, with each dilution such as 1:40 as its share of the stock."""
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

        Of the units in a column of their own, it is the largest.
        `stated` is the unit of the heading.
        """
        given = values != 0
        written = np.full(values.size, "", object) if self._units is None else self._units
        units = {each: parse_unit(each) for each in set(written[given & np.isfinite(values)])}
        if "" in units and (bare := stated or unit):
            units[""] = parse_unit(bare)
        if not set(units) - {""} and not (stated and unit):
            return values, unit or stated
        pick = max if self._unit_column else min
        known = [each for each in units.values() if each[0]]
        wanted = parse_unit(unit) if unit else pick(known, key=lambda x: x[1:], default=("", 0, ""))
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
        if self._unit_column and not unit and len({each[1] for each in known}) > 1:
            self._table.notes.append(f"All doses are converted to {wanted[2]}.")
        return found, wanted[2]
