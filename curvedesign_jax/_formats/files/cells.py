"""What a single cell holds: a number, a missing value, a spreadsheet error or a word."""

import datetime
import numbers
import re
from decimal import Decimal
from typing import NamedTuple, SupportsFloat, cast

import numpy as np

from ..._runtime.errors import brief

# The spellings of a missing value, in lower case.
MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", ".", "<na>"})
_NUMBER = re.compile(r"[-+]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?")
# Thousands that are set apart by spaces or apostrophes: 1 000 and 1'000.
_SPACED_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}(?:[\s'’][0-9]{3})+(?:[.,][0-9]*)?")
# Numbers whose thousands mark cannot be the decimal mark: 1,250.5 and 1,000,000.
_CLEAR_THOUSANDS = re.compile(
    r"[-+]?[1-9][0-9]{0,2}([.,])[0-9]{3}(?:(?:\1[0-9]{3})*(?!\1)[.,][0-9]*|(?:\1[0-9]{3})+)"
)
# What labs write for a value beyond a limit of detection: <0.5, LOD, BLQ, n.d. and so on.
_CENSORED = re.compile(
    r"(?:[<>≤≥]|(?:below|above|under|over)\b).*|b?[lu]?lo[dq]|"
    r"b[dq]l|[ab]lq|n\.?[dq]\.?|ovrflw|not detected",
    re.IGNORECASE,
)
# The errors of Excel in any language and of LibreOffice. #N/A is a missing value instead.
_SPREADSHEET_ERROR = re.compile(r"#(?!N/A$)[^\W\d][\w/ ]*[!?]|Err:[0-9]{3}|#{3,}", re.IGNORECASE)
_OTHER_MARK = {",": ".", ".": ","}


class ParsedNumber(NamedTuple):
    """A cell that was read as a number.

    Attributes:
        value: The number. It is NaN for a missing value, and None if the cell is not a number.
        digits: The cell's text without its suffix; empty if the cell was not text.
        suffix: The percent sign or the star that followed the number, if any.
    """

    value: float | None
    digits: str = ""
    suffix: str = ""


def is_spreadsheet_error(cell: object) -> bool:
    """Whether a cell holds an error value such as #DIV/0!."""
    return isinstance(cell, str) and bool(_SPREADSHEET_ERROR.fullmatch(cell.strip()))


def evident_decimal_mark(text: str) -> str | None:
    """The decimal mark that a number's thousands marks prove, or None if they prove none."""
    match = _CLEAR_THOUSANDS.fullmatch(text.strip(" %*"))
    return _OTHER_MARK[match[1]] if match else None


def _remove_thousands_marks(text: str, decimal: str) -> str:
    """Rewrite a number with a decimal point only. A misplaced thousands mark gives "?"."""
    thousands = re.escape(_OTHER_MARK[decimal])
    grouped = rf"[-+]?[1-9][0-9]{{0,2}}(?:{thousands}[0-9]{{3}})+(?:{re.escape(decimal)}[0-9]*)?"
    if re.fullmatch(grouped, text):
        text = re.sub(thousands, "", text)
    return "?" if re.search(thousands, text) else text.replace(",", ".")


def parse_number(
    cell: object, decimal: str | None = None, *, infinite: bool = False
) -> ParsedNumber:
    """Read one cell as a number.

    Args:
        cell: Text, or a value that a workbook or a data frame stored with its type.
        decimal: The decimal mark. If it is None, a lone point or comma is taken for it.
        infinite: Whether infinity counts as a number.
    """
    if not isinstance(cell, str):
        if not isinstance(cell, (numbers.Real, Decimal, np.bool_)):
            return ParsedNumber(None)
        value = float(cast(SupportsFloat, cell))
        return ParsedNumber(value if infinite or abs(value) != np.inf else None)
    text = cell.strip().replace("\N{MINUS SIGN}", "-")
    if text.lower() in MISSING:
        return ParsedNumber(np.nan)
    if infinite and text.lower() in ("inf", "infinity"):
        return ParsedNumber(np.inf)
    suffix = text[-1] if text[-1] in "%*" else ""
    text = text.rstrip("%* ") if suffix else text
    if _SPACED_THOUSANDS.fullmatch(text):
        text = re.sub(r"[\s'’]", "", text)
    if decimal := decimal or evident_decimal_mark(text):
        text = _remove_thousands_marks(text, decimal)
    if not _NUMBER.fullmatch(text):
        return ParsedNumber(None, text, suffix)
    value = float(text.replace(",", "."))
    return ParsedNumber(None if abs(value) == np.inf else value, text, suffix)


def is_word(cell: object) -> bool:
    """Whether a cell is text other than a number, a missing or censored value, or an error."""
    return (
        isinstance(cell, str)
        and parse_number(cell).value is None
        and not is_spreadsheet_error(cell)
        and not _CENSORED.fullmatch(cell.strip())
    )


def why_not_a_number(cell: object) -> str:
    """Explain to the user why a cell cannot be used as a number, and what to do about it."""
    if isinstance(cell, str) and _CENSORED.fullmatch(cell.strip()):
        return (
            f"{brief(cell)} is a censored value. Leaving it out, or putting the limit in its "
            "place, would bias the fit. Give the reading as it was measured, even if it is beyond "
            "the limit; without one, the data need a method for censored values."
        )
    if isinstance(cell, (datetime.date, datetime.time, datetime.timedelta)):
        return (
            f"{cell} is a date or a time. Spreadsheets turn entries such as 1:40 or 1/50 into "
            "those. Format the column as text, and type it again."
        )
    return (
        f"{brief(cell)} is not a finite number. Correct it; only a value that was never measured "
        "may be NA."
    )
