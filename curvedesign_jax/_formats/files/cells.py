"""From cells as typed to numbers and labels. What could be read in two ways is refused."""

import datetime
import numbers
import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._runtime.errors import brief
from .distinct import Distinct
from .sheets import UNCALCULATED
from .table import LARGEST_EXACT, Table, listed

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", ".", "<na>"})
_NUMBER = re.compile(r"[-+]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_SPACED = re.compile(r"[-+]?[1-9][0-9]{0,2}(?:[\s'’][0-9]{3})+(?:[.,][0-9]*)?")
# Numbers whose thousands mark cannot be the decimal one: 1,250.5 and 1,000,000.
_CLEARLY_GROUPED = re.compile(
    r"[-+]?[1-9][0-9]{0,2}([.,])[0-9]{3}(?:(?:\1[0-9]{3})*(?!\1)[.,][0-9]*|(?:\1[0-9]{3})+)"
)
_CENSORED = re.compile(
    r"(?:[<>≤≥]|(?:below|above|under|over)\b).*|b?[lu]?lo[dq]|"
    r"b[dq]l|[ab]lq|n\.?[dq]\.?|ovrflw|not detected",
    re.IGNORECASE,
)
_ERROR = re.compile(r"#(?!N/A$)[^\W\d][\w/ ]*[!?]|Err:[0-9]{3}|#{3,}", re.IGNORECASE)
_MARKS = {",": "comma", ".": "point"}


class Notation(NamedTuple):
    """How a table writes its numbers.

    Attributes:
        decimal: The decimal mark, if it is known. The other is then a thousands mark.
        percent: What 1% is; None if percentages have no place.
        infinite: Whether `inf` is a number.
        measured: Whether these are data: a star may exclude one, and `--decimal` can be given.
    """

    decimal: str | None = None
    percent: float | None = 0.01
    infinite: bool = False
    measured: bool = False


class Reading(NamedTuple):
    """A cell as a number: NaN if it is missing, and None if it is none.

    Attributes:
        digits: Its text without any `sign`, if it came as text.
        sign: The percent sign or the star that followed it.
    """

    value: float | None
    digits: str = ""
    sign: str = ""


def is_numeric(cells: np.ndarray) -> bool:
    """Whether a column comes as numbers, and not as text."""
    return cells.dtype.kind == "f"


def is_error(cell: Any) -> bool:
    """Whether a cell holds a spreadsheet's error, such as #DIV/0!."""
    return isinstance(cell, str) and bool(_ERROR.fullmatch(cell.strip()))


def _without_thousands(text: str, decimal: str) -> str:
    """A number's text with a decimal point, once its decimal mark is known."""
    other = re.escape("." if decimal == "," else ",")
    grouped = rf"[-+]?[1-9][0-9]{{0,2}}(?:{other}[0-9]{{3}})+(?:{re.escape(decimal)}[0-9]*)?"
    if re.fullmatch(grouped, text):
        text = re.sub(other, "", text)
    return "?" if re.search(other, text) else text.replace(",", ".")


def _shown_mark(text: str) -> str | None:
    """The decimal mark, if this number alone shows it."""
    match = _CLEARLY_GROUPED.fullmatch(text.strip(" %*"))
    return match and {",": ".", ".": ","}[match[1]]


def read_number(cell: Any, decimal: str | None = None, *, infinite: bool = False) -> Reading:
    """One cell."""
    if not isinstance(cell, str):
        is_real = isinstance(cell, (numbers.Real, Decimal, np.bool_))
        return Reading(float(cell) if is_real and (infinite or abs(cell) != np.inf) else None)
    text = cell.strip().replace("\N{MINUS SIGN}", "-")
    if text.lower() in MISSING:
        return Reading(np.nan)
    if infinite and text.lower() in ("inf", "infinity"):
        return Reading(np.inf)
    sign = text[-1] if text[-1] in "%*" else ""
    text = text.rstrip("%* ") if sign else text
    if _SPACED.fullmatch(text):
        text = re.sub(r"[\s'’]", "", text)
    if decimal := decimal or _shown_mark(text):
        text = _without_thousands(text, decimal)
    value = float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else np.inf
    return Reading(None if abs(value) == np.inf else value, text, sign)


def rough_numbers(cells: np.ndarray) -> Float[np.ndarray, " rows"]:
    """A column as numbers, unchecked, with NaN for whatever is none."""
    index, distinct = Distinct.of(cells)
    return np.array([read_number(cell).value for cell in distinct], float)[index]


def is_text(cell: Any) -> bool:
    """Whether a cell holds words: no number, and nothing that stands in for one."""
    return (
        isinstance(cell, str)
        and read_number(cell).value is None
        and not is_error(cell)
        and not _CENSORED.fullmatch(cell.strip())
    )


def holds_words(cells: np.ndarray) -> bool:
    """Whether most of a column's distinct entries are words, as labels and notes are."""
    filled = [
        cell for cell in Distinct.of(cells).values if str(cell).strip().lower() not in MISSING
    ]
    words = [is_text(cell) or isinstance(cell, datetime.date) for cell in filled]
    return 2 * sum(words) > len(words)


def _not_a_number(cell: Any) -> str:
    if isinstance(cell, str) and _CENSORED.fullmatch(cell.strip()):
        return (
            f"{brief(cell)} is a censored value. Leaving it out, or putting the limit in its "
            "place, would bias the fit. Give the reading as it was measured, even if it is beyond "
            "the limit; without one, the data need a method for censored values."
        )
    if isinstance(cell, (datetime.date, datetime.time, datetime.timedelta)):
        return (
            f"{cell} is a date or a time, as a spreadsheet makes of 1:40 or 1/50. Format the "
            "column as text, and type it again."
        )
    return (
        f"{brief(cell)} is not a finite number. Correct it; only a value that was never measured "
        "may be NA."
    )


def check_errors(table: Table, name: str) -> None:
    """Refuse a column's error cells, and formulas that were never calculated."""
    rows = np.flatnonzero(table.where_text(name, is_error, "#|err:"))
    if not rows.size:
        return
    cell = table.cells[name][rows[0]]
    message = (
        "its formula was never calculated. Open the file in a spreadsheet program and save it."
        if cell == UNCALCULATED
        else f"{cell.strip()} is an error, and no value. Correct it, or empty the cell."
    )
    if rows.size > 1:
        letter = table.letters.get(name, "row ")
        message += f" See also {listed(f'{letter}{row}' for row in table.rows[rows[1:]])}."
    raise table.fault(name, rows[0], message)


class _Entry(NamedTuple):
    """A distinct cell, with the first row that has it."""

    column: str
    row: int
    reading: Reading


def _check_marks(table: Table, entries: list[_Entry], measured: bool) -> None:
    """Refuse a mark that may be a decimal mark or a thousands mark."""
    marked = {mark: [each for each in entries if mark in each.reading.digits] for mark in _MARKS}
    settle = ""
    if measured:
        settle = " Or say which is the decimal mark, with --decimal point or --decimal comma."
    if all(marked.values()):
        name, row, reading = max(
            (own[0] for own in marked.values()),
            key=lambda each: (bool(_GROUPED.fullmatch(each.reading.digits)), each.row),
        )
        message = (
            f"{reading.digits!r} is ambiguous, since other numbers use the other decimal mark. "
            "Use one, and no thousands marks."
        )
        raise table.fault(name, row, message + settle)
    with_whole = {
        each.column
        for each in entries
        if each.reading.digits.lstrip("+-").isdigit() and each.reading.value
    }
    for mark, own in marked.items():
        if not own or not all(_GROUPED.fullmatch(each.reading.digits) for each in own):
            continue
        # No program writes both 100 and 1.000 in one column for a decimal point.
        odd = [
            each
            for each in own
            if each.column in with_whole and (table.semicolons or each.reading.digits.endswith("0"))
        ]
        if doubtful := odd or (own if (mark == ",") != table.semicolons else []):
            name, row, reading = doubtful[0]
            message = (
                f"{reading.digits!r} may have a decimal {_MARKS[mark]} or a thousands mark. Write "
                "it with no thousands mark, and not with three decimals."
            )
            raise table.fault(name, row, message + settle)


def _check_percentages(table: Table, entries: list[_Entry], notation: Notation) -> None:
    """Refuse percentages that have no place, or that stand beside what may be shares."""
    marked = [each for each in entries if each.reading.sign == "%"]
    if not marked:
        return
    name, row, _ = marked[0]
    if notation.percent is None:
        raise table.fault(name, row, "this is a percentage. Give the number that was counted.")
    bare = [abs(each.reading.value or 0.0) for each in entries if not each.reading.sign]
    if notation.percent == 1 and 0 < np.nanmax([0.0, *bare]) <= 1:
        message = "this is a percentage, and other cells may be shares. Write all in one way."
        raise table.fault(name, row, message)


def _value(reading: Reading, notation: Notation) -> float:
    assert reading.value is not None
    if reading.sign == "*":
        return np.nan
    return reading.value * (notation.percent or 1.0) if reading.sign else reading.value


def number_columns(
    table: Table, names: Sequence[str], notation: Notation
) -> list[Float[np.ndarray, " rows"]]:
    """Columns as numbers, with NaN for missing values. They must agree on the decimal mark."""
    typed = {
        name: table.distinct(name)
        for name in names
        if not is_numeric(cells := table.cells[name]) or np.isinf(cells).any()
    }
    texts = (cell for _, own in typed.values() for cell in own if isinstance(cell, str))
    decimal = notation.decimal or next(filter(None, map(_shown_mark, texts)), None)
    found = {name: table.cells[name] for name in names}
    entries = []
    starred = []
    for name, (index, distinct) in typed.items():
        rows = np.unique(index, return_index=True)[1]
        readings = [read_number(cell, decimal, infinite=notation.infinite) for cell in distinct]
        for cell, row, reading in zip(distinct, rows, readings, strict=True):
            if reading.value is None or (reading.sign == "*" and not notation.measured):
                check_errors(table, name)
                raise table.fault(name, row, _not_a_number(cell))
        own = [_Entry(name, *each) for each in zip(rows.tolist(), readings, strict=True)]
        _check_percentages(table, own, notation)
        entries += own
        starred += [
            f"{e.reading.digits}* in row {table.rows[e.row]}" for e in own if e.reading.sign == "*"
        ]
        found[name] = np.array([_value(each, notation) for each in readings])[index]
    if decimal is None:
        _check_marks(table, entries, notation.measured)
    if starred:
        table.notes.append(f"Values with a star are left out, as in Prism: {listed(starred)}.")
    return [found[name] for name in names]


def _as_label(cell: Any) -> str:
    """A cell as a CSV file would have it: a whole number without decimals, a day without a time."""
    if isinstance(cell, str):
        return cell.strip()
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return str(cell).removesuffix(" 00:00:00")


def as_labels(column: Distinct) -> Distinct:
    """Cells as text. What came as text stays as it was typed."""
    texts = list(map(_as_label, column.values))
    if not "".join(texts).isascii():
        # macOS may store an accent as a character of its own.
        texts = [unicodedata.normalize("NFC", text) for text in texts]
    return Distinct.merged(column.positions, texts)


def labels_of(cells: np.ndarray) -> np.ndarray:
    """Each cell as a label."""
    return as_labels(Distinct.of(cells)).cells()


def label_column(table: Table, name: str) -> Distinct:
    """A column as labels, in which no cell is an error."""
    check_errors(table, name)
    column = table.distinct(name)
    for k, cell in enumerate(column.values):
        if isinstance(cell, float) and abs(cell) > LARGEST_EXACT:
            raise table.fault(
                name,
                int((column.positions == k).argmax()),
                f"the name {cell!r} is stored as a decimal number, and has lost its last digits. "
                "Store the column as text.",
            )
    return as_labels(column)
