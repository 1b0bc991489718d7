"""Reading whole columns as numbers or as labels. What could be read in two ways is refused."""

import datetime
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..aliases import Cells, Labels, NumberColumn
from .cells import (
    MISSING,
    ParsedNumber,
    evident_decimal_mark,
    is_spreadsheet_error,
    is_word,
    parse_number,
    why_not_a_number,
)
from .distinct import Distinct
from .sheets import UNCALCULATED
from .table import LARGEST_EXACT_INTEGER, Table, listed

# Numbers such as 1.250, whose one mark may be a decimal mark or a thousands mark.
_AMBIGUOUS_MARK = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_MARK_NAMES = {",": "comma", ".": "point"}


class Notation(NamedTuple):
    """How a table writes its numbers.

    Attributes:
        decimal: The decimal mark, if it is known. The other mark then separates thousands.
        percent: The value of 1%, or None if percentages are not allowed.
        infinite: Whether `inf` is a number.
        is_data: Whether the numbers are observations. Only then may a star exclude a value, and
            only then does the user have the option `--decimal`.
    """

    decimal: str | None = None
    percent: float | None = 0.01
    infinite: bool = False
    is_data: bool = False


class _Entry(NamedTuple):
    """One distinct value of a column, with the first row that holds it."""

    column: str
    row: int
    number: ParsedNumber


def is_numeric(cells: Cells) -> bool:
    """Whether a column is already stored as floats, and so needs no parsing."""
    return cells.dtype.kind == "f"


def numbers_or_nan(cells: Cells) -> NumberColumn:
    """Read a column as numbers without any check. A cell that is not a number gives NaN."""
    positions, values = Distinct.of(cells)
    return np.array([parse_number(cell).value for cell in values], float)[positions]


def holds_words(cells: Cells) -> bool:
    """Whether most of a column's distinct values are words or dates, as in labels and comments."""
    present = [x for x in Distinct.of(cells).values if str(x).strip().lower() not in MISSING]
    word_count = sum(is_word(cell) or isinstance(cell, datetime.date) for cell in present)
    return 2 * word_count > len(present)


def _check_spreadsheet_errors(table: Table, name: str) -> None:
    """Refuse a column that has error cells, or formulas that were never calculated."""
    rows = np.flatnonzero(table.where_text(name, is_spreadsheet_error, "#|err:"))
    if not rows.size:
        return
    cell = table.cells[name][rows[0]]
    message = (
        "its formula was never calculated. Open the file in a spreadsheet program and save it."
        if cell == UNCALCULATED
        else f"{cell.strip()} is an error, not a value. Correct it, or empty the cell."
    )
    if rows.size > 1:
        prefix = table.letters.get(name, "row ")
        message += f" See also {listed(f'{prefix}{row}' for row in table.row_numbers[rows[1:]])}."
    raise table.cell_error(name, rows[0], message)


def _has_ambiguous_mark(entry: _Entry) -> bool:
    return bool(_AMBIGUOUS_MARK.fullmatch(entry.number.digits))


def _check_decimal_marks(table: Table, entries: list[_Entry], is_data: bool) -> None:
    """Refuse numbers in which a point or a comma may be either a decimal or a thousands mark."""
    by_mark = {mark: [x for x in entries if mark in x.number.digits] for mark in _MARK_NAMES}
    advice = ""
    if is_data:
        advice = " Or say which is the decimal mark, with --decimal point or --decimal comma."
    if all(by_mark.values()):
        firsts = [marked[0] for marked in by_mark.values()]
        name, row, number = max(firsts, key=lambda entry: (_has_ambiguous_mark(entry), entry.row))
        message = (
            f"{number.digits!r} is ambiguous, since other numbers use the other decimal mark. "
            "Use one, and no thousands marks."
        )
        raise table.cell_error(name, row, message + advice)
    columns_with_integers = {
        column for column, _, x in entries if x.digits.lstrip("+-").isdigit() and x.value
    }
    for mark, marked in by_mark.items():
        # One number such as 0.5 or 1.25 proves that its mark is the decimal mark.
        if not marked or not all(map(_has_ambiguous_mark, marked)):
            continue
        # No program writes both 100 and 1.000 in one column if the point is a decimal point.
        doubtful = [
            entry
            for entry in marked
            if entry.column in columns_with_integers
            and (table.has_semicolons or entry.number.digits.endswith("0"))
        ]
        usual_mark = "," if table.has_semicolons else "."
        if doubtful or mark != usual_mark:
            name, row, number = (doubtful or marked)[0]
            message = (
                f"{number.digits!r} may have a decimal {_MARK_NAMES[mark]} or a thousands mark. "
                "Write it with no thousands mark, and not with three decimals."
            )
            raise table.cell_error(name, row, message + advice)


def _check_percentages(table: Table, entries: list[_Entry], notation: Notation) -> None:
    """Refuse percentages where they are not allowed, or where other cells may be proportions."""
    percentages = [entry for entry in entries if entry.number.suffix == "%"]
    if not percentages:
        return
    name, row, _ = percentages[0]
    if notation.percent is None:
        raise table.cell_error(name, row, "this is a percentage. Give the number that was counted.")
    plain = [abs(entry.number.value or 0.0) for entry in entries if not entry.number.suffix]
    if notation.percent == 1 and 0 < np.nanmax([0.0, *plain]) <= 1:
        message = "this is a percentage, and other cells may be shares of 1. Write all in one way."
        raise table.cell_error(name, row, message)


def _parse_column(table: Table, name: str, decimal: str | None, notation: Notation) -> list[_Entry]:
    """Parse each distinct value of a column, refusing any that is not a number."""
    column = table.distinct(name)
    entries = []
    for cell, row in zip(column.values, column.first_rows().tolist(), strict=True):
        number = parse_number(cell, decimal, infinite=notation.infinite)
        if number.value is None or (number.suffix == "*" and not notation.is_data):
            _check_spreadsheet_errors(table, name)
            raise table.cell_error(name, row, why_not_a_number(cell))
        entries.append(_Entry(name, row, number))
    _check_percentages(table, entries, notation)
    return entries


def _apply_suffix(number: ParsedNumber, notation: Notation) -> float:
    """The value of a number once a percent sign has scaled it or a star has excluded it."""
    assert number.value is not None
    if number.suffix == "*":
        return np.nan
    return number.value * (notation.percent or 1.0) if number.suffix else number.value


def number_columns(table: Table, names: Sequence[str], notation: Notation) -> list[NumberColumn]:
    """Read columns as numbers, with NaN for missing values. All must have the same decimal mark."""
    # A column of floats is parsed only if it holds an infinity, which may have to be refused.
    to_parse = {
        name: table.distinct(name)
        for name in names
        if not is_numeric(cells := table.cells[name]) or np.isinf(cells).any()
    }
    texts = (x for column in to_parse.values() for x in column.values if isinstance(x, str))
    decimal = notation.decimal or next(filter(None, map(evident_decimal_mark, texts)), None)
    numbers = {name: table.cells[name] for name in names}
    all_entries = []
    for name, column in to_parse.items():
        entries = _parse_column(table, name, decimal, notation)
        values = np.array([_apply_suffix(entry.number, notation) for entry in entries])
        numbers[name] = values[column.positions]
        all_entries += entries
    if decimal is None:
        _check_decimal_marks(table, all_entries, notation.is_data)
    starred = [
        f"{number.digits}* in row {table.row_numbers[row]}"
        for _, row, number in all_entries
        if number.suffix == "*"
    ]
    if starred:
        table.notes.append(f"Values with a star are left out, as in Prism: {listed(starred)}.")
    return [numbers[name] for name in names]


def _as_label(cell: object) -> str:
    """Write a cell as a CSV file would: 1.0 as 1, and a date without the time 00:00:00."""
    if isinstance(cell, str):
        return cell.strip()
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return str(cell).removesuffix(" 00:00:00")


def as_labels(column: Distinct[object]) -> Distinct[str]:
    """Convert a factorised column to text. Text such as 007 or 1.0 stays as it was typed."""
    texts = list(map(_as_label, column.values))
    if not "".join(texts).isascii():
        # macOS may store an accent as a character of its own.
        texts = [unicodedata.normalize("NFC", text) for text in texts]
    return Distinct.merged(column.positions, texts)


def labels_of(cells: Cells) -> Labels:
    """Convert each cell of a column to text, without any check."""
    return as_labels(Distinct.of(cells)).cells()


def label_column(table: Table, name: str) -> Distinct[str]:
    """Read a column as labels, refusing error cells and long identifiers that have lost digits."""
    _check_spreadsheet_errors(table, name)
    column = table.distinct(name)
    for k, cell in enumerate(column.values):
        if isinstance(cell, float) and abs(cell) > LARGEST_EXACT_INTEGER:
            raise table.cell_error(
                name,
                int((column.positions == k).argmax()),
                f"the name {cell!r} is stored as a decimal number, and has lost its last digits. "
                "Store the column as text.",
            )
    return as_labels(column)
