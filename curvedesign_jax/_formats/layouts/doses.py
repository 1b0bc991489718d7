"""A column of doses as people write it: with units, as dilutions, or with words for the control."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ..._runtime.errors import CurveDesignError, brief
from ..aliases import Labels, NumberColumn
from ..files.cells import MISSING, parse_number
from ..files.columns import is_numeric, label_column
from ..files.table import Table
from .dose_units import NO_UNIT, UNKNOWN_UNIT, parse_unit

_CONTROL_WORDS = frozenset(
    {"placebo", "control", "controls", "ctrl", "vehicle", "untreated", "dmso", "solvent"}
)
_NUMBER_WITH_UNIT = re.compile(
    r"([-+\N{MINUS SIGN}]?[0-9., ]*[0-9][.,]?(?:[eE][-+]?[0-9]+)?)\s*([^\W\d_]\S*|%)"
)
_DILUTION = re.compile(r"1\s*(?:[:/]|in)\s*([0-9][0-9., ]*)|neat|undiluted", re.IGNORECASE)
_DILUTION_HEADING = re.compile(r"dilut|(?<![a-z])(?:dil|titres?|titers?)(?![a-z])", re.IGNORECASE)
# Converted doses are rounded to this many digits, so that 0.07 µM and 70 nM are the same float.
_SIGNIFICANT_DIGITS = 14


def is_control(label: object, words: Collection[str]) -> bool:
    """Whether a label names the control, by the usual words or by one of the user's `words`."""
    text = str(label).strip().casefold()
    return text in words or (bool(text) and set(re.split(r"[\s_-]+", text)) <= _CONTROL_WORDS)


def is_dose(text: str) -> bool:
    """Whether some text is a dose: a number with or without a unit, or a dilution such as 1:40."""
    value = parse_number(text).value
    is_number = value is not None and not np.isnan(value)
    return is_number or bool(_NUMBER_WITH_UNIT.fullmatch(text) or _DILUTION.fullmatch(text))


def control_prefilter(words: Collection[str]) -> str:
    """A regular expression that every name of the control contains, for `Distinct.where`."""
    return "|".join(map(re.escape, [*_CONTROL_WORDS, *words]))


def _times_power_of_ten(values: NumberColumn, power: int) -> NumberColumn:
    """Multiply by a power of ten, and round away the error of binary arithmetic."""
    distinct, positions = np.unique(values, return_inverse=True)
    scaled = [float(f"{value * 10.0**power:.{_SIGNIFICANT_DIGITS}g}") for value in distinct]
    return np.array(scaled)[positions]


class _DoseCell(NamedTuple):
    """One cell of a dose column, split into its parts. `number` has yet to be parsed."""

    number: object
    unit: str = ""
    is_control: bool = False
    is_dilution: bool = False


class DoseColumn:
    """A column of doses, with the units and words taken out of its cells.

    The caller parses `numbers` together with the table's other numbers, so that all have the same
    decimal mark. It then passes the result to the methods that apply the dilutions and the units.

    Args:
        table: The table, to whose notes the methods add.
        name: The name of the dose column.
        control_words: The user's own words for the control, in lower case.

    Attributes:
        numbers: The cells without their units. A control has 0, and the dilution 1:40 has 40.
        controls: Whether each row names the control by a word.
    """

    def __init__(self, table: Table, name: str, control_words: Collection[str]) -> None:
        self._table = table
        self._name = name
        self.numbers = table.cells[name]
        self.controls = self._dilutions = np.zeros(self.numbers.size, bool)
        self._units: Labels | None = None
        self._has_unit_column = False
        if is_numeric(self.numbers):
            return
        column = table.distinct(name)
        cells = [
            self._split_cell(value, row, control_words)
            for value, row in zip(column.values, column.first_rows(), strict=True)
        ]
        self.numbers = np.array([cell.number for cell in cells], object)[column.positions]
        self._units = np.array([cell.unit for cell in cells], object)[column.positions]
        self.controls = np.array([cell.is_control for cell in cells])[column.positions]
        self._dilutions = np.array([cell.is_dilution for cell in cells])[column.positions]
        pairs = zip(column.values, cells, strict=True)
        if words := [str(value).strip() for value, cell in pairs if cell.is_control]:
            table.notes.append(f"Taken as dose 0: {', '.join(dict.fromkeys(words))}.")

    def _split_cell(self, cell: object, row: int, control_words: Collection[str]) -> _DoseCell:
        """Split a cell into its number and its unit. Minus infinity is the logarithm of dose 0."""
        if not isinstance(cell, str):
            return _DoseCell(0.0, is_control=True) if cell == -np.inf else _DoseCell(cell)
        text = cell.strip()
        if is_control(text, control_words) or text.casefold() == "-inf":
            return _DoseCell(0.0, is_control=True)
        if match := _DILUTION.fullmatch(text):
            return _DoseCell(match[1] or 1.0, is_dilution=True)
        number = parse_number(text)
        # In a dose, a percent sign is a unit.
        if (number.value is None or number.suffix) and (match := _NUMBER_WITH_UNIT.fullmatch(text)):
            return _DoseCell(match[1], match[2])
        is_word = text.lower() not in {*MISSING, "inf"} and text[0].isalpha()
        # Elsewhere "none" is a missing value, but a dose of "none" may well be the control.
        if is_word or text.casefold() == "none":
            raise self._table.cell_error(
                self._name,
                row,
                f"{brief(cell)} is not a dose. If it means the control, write 0 or give --control "
                f"{text}. For a well without cells, write blank. If the dose is unknown, leave the "
                "cell empty.",
            )
        return _DoseCell(cell)

    @property
    def has_units(self) -> bool:
        """Whether any dose has a unit, in its own cell or in a column of units."""
        return self._units is not None and bool((self._units != "").any())

    def take_units_from(self, name: str) -> None:
        """Give each dose the unit in its row of another column."""
        labels = label_column(self._table, name)
        units = np.where(labels.where(lambda x: x.lower() in NO_UNIT), "", labels.cells())
        if (in_cells := self._units) is not None:
            for row in np.flatnonzero((in_cells != "") & (units != "") & (in_cells != units)):
                if parse_unit(in_cells[row]).scale != parse_unit(units[row]).scale:
                    message = f"the dose is in {in_cells[row]}, and not {units[row]}. Correct one."
                    raise self._table.cell_error(name, int(row), message)
            units = np.where(units == "", in_cells, units)
        if (units == "").all():
            raise CurveDesignError(f"Column {name!r} holds no units. Check --unit-column.")
        if (is_number := labels.where(is_dose) & ~self.controls).any():
            message = "this is no unit, such as nM. Check --unit-column."
            raise self._table.cell_error(name, int(is_number.argmax()), message)
        self._units = units
        self._has_unit_column = True

    def invert_factors(self, factors: NumberColumn) -> NumberColumn:
        """Turn dilution factors into fractions of the stock: 20 gives 0.05. A 0 stays 0."""
        has_unit = False if self._units is None else self._units != ""
        if (is_invalid := (factors != 0) & ((factors < 1) | has_unit)).any():
            message = (
                "this is no dilution factor, which is a plain number from 1 up, such as 20 for "
                "1:20. Correct it, or remove --dilution."
            )
            raise self._table.cell_error(self._name, int(is_invalid.argmax()), message)
        self._table.notes.append(
            "Doses are fractions of the stock: 20 is read as 1:20, or 0.05. A titre is the "
            "reciprocal of such a dose."
        )
        return np.divide(1, factors, out=factors.copy(), where=factors != 0)

    def warn_of_factors(self, values: NumberColumn) -> None:
        """Add a note if the heading speaks of dilutions and the doses could be dilution factors."""
        if not _DILUTION_HEADING.search(self._name) or self.has_units or self._dilutions.any():
            return
        if not ((values != 0) & (values < 1)).any():
            self._table.notes.append(
                f"Column {self._name!r} is read as concentrations, so that 20 is twice as much as "
                "10. If it holds dilution factors, potencies and their ratios are inverted: "
                "give --dilution (dilution=True)."
            )

    def invert_dilutions(self, values: NumberColumn) -> NumberColumn:
        """Turn each dose that was written like 1:40 into its fraction of the stock."""
        if not self._dilutions.any():
            return values
        # Beside 1:40, a plain 80 may be a dose or may mean 1:80.
        may_be_factor = ~self._dilutions & (values > 1)
        if (is_invalid := may_be_factor | (self._dilutions & (values == 0))).any():
            message = "this is not a dilution such as 1:40, as other doses are. Write all one way."
            raise self._table.cell_error(self._name, int(is_invalid.argmax()), message)
        self._table.notes.append("Dilutions are taken as fractions of the stock: 1:40 is 0.025.")
        return np.divide(1, values, out=values.copy(), where=self._dilutions)

    def convert_units(
        self, values: NumberColumn, requested: str | None, in_heading: str | None
    ) -> tuple[NumberColumn, str | None]:
        """Convert all doses to one unit, and return them with that unit.

        Args:
            values: The parsed `numbers`.
            requested: The unit that the user asked for. Without it, the smallest unit in the cells
                is used, or the largest in a column of units.
            in_heading: The unit in the heading, which holds for doses that have none of their own.
        """
        is_dosed = values != 0
        written = np.full(values.size, "", object) if self._units is None else self._units
        units = {text: parse_unit(text) for text in set(written[is_dosed & np.isfinite(values)])}
        if "" in units and (default := in_heading or requested):
            units[""] = parse_unit(default)
        if not set(units) - {""} and not (in_heading and requested):
            return values, requested or in_heading
        known = [unit for unit in units.values() if unit.dimension]
        if requested:
            target = parse_unit(requested)
        else:
            pick = max if self._has_unit_column else min
            target = pick(known, key=lambda unit: (unit.power, unit.symbol), default=UNKNOWN_UNIT)
        converted = values.copy()
        for text, unit in units.items():
            rows = np.flatnonzero((written == text) & is_dosed)
            if unit.dimension != target.dimension:
                message = (
                    f"{text or in_heading!r} cannot be converted to {target.symbol!r}. Write the "
                    "doses in one kind of unit."
                    if unit.dimension
                    else "this dose has no unit, and others have. Add its unit, or give --unit "
                    f"{target.symbol}."
                )
                raise self._table.cell_error(self._name, rows[0], message)
            converted[rows] = _times_power_of_ten(values[rows], unit.power - target.power)
        if self._has_unit_column and not requested and len({unit.power for unit in known}) > 1:
            self._table.notes.append(f"All doses are converted to {target.symbol}.")
        return converted, target.symbol
