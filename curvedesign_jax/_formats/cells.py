"""From cells as typed to numbers and labels. What could be read in two ways is refused."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .._runtime.errors import CurveDesignError, brief
from .tables import Columns

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", ".", "<na>"})
_NUMBER = re.compile(r"[-+]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_CENSORED = re.compile(
    r"(?:[<>≤≥]|(?:below|above|under|over)\b).*|b?[lu]?lo[dq]|"
    r"b[dq]l|[ab]lq|n\.?[dq]\.?|ovrflw|not detected",
    re.IGNORECASE,
)
_NAMES = {",": "comma", ".": "point"}


def distinct_cells(cells: Any) -> tuple[np.ndarray, list[Any]]:
    """Each cell's position among the distinct ones, so that each of those is read once."""
    import pandas as pd

    index, values = pd.factorize(pd.Series(cells, dtype=object), use_na_sentinel=False)
    return index, ["" if pd.isna(value) else value for value in values]


def fault_in(table: Columns, name: str, row: int, message: str) -> CurveDesignError:
    """The error for a cell, by its position among the rows."""
    return CurveDesignError(f"Row {table.rows[row]}, column {name!r}: {message}")


def is_numeric(cells: Any) -> bool:
    """Whether a column comes as numbers, and not as text."""
    return getattr(getattr(cells, "dtype", None), "kind", "") in ("f", "i", "u")


def _without_thousands(text: str, decimal: str) -> str:
    """A number's text with a decimal point, once its decimal mark is known."""
    other = re.escape("." if decimal == "," else ",")
    if re.fullmatch(
        rf"[-+]?[1-9][0-9]{{0,2}}(?:{other}[0-9]{{3}})+(?:{re.escape(decimal)}[0-9]*)?", text
    ):
        text = re.sub(other, "", text)
    return "?" if re.search(other, text) else text.replace(",", ".")


def read_number(
    cell: Any, infinite: bool = False, decimal: str | None = None
) -> tuple[float | None, str]:
    """A cell's number, NaN if it is missing, or None; and its text, if it came as text."""
    if not isinstance(cell, str):
        plain = isinstance(cell, (int, float, np.integer, np.floating, np.bool_))
        return (float(cell) if plain and (infinite or np.isfinite(cell)) else None), ""
    text = cell.strip().replace("\N{MINUS SIGN}", "-")
    if text.lower() in MISSING or (infinite and text.lower() in ("inf", "infinity")):
        return (np.inf if text.lower().startswith("inf") else np.nan), ""
    text = text if decimal is None else _without_thousands(text, decimal)
    value = float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else np.inf
    return (None if value in (np.inf, -np.inf) else value), text


def _not_a_number(cell: Any) -> str:
    if isinstance(cell, str) and _CENSORED.fullmatch(cell.strip()):
        return (
            f"{brief(cell)} is a censored value. Leaving it out, or putting the limit in its "
            "place, would bias the fit. Give the reading as it was measured, even if it is beyond "
            "the limit; without one, the data need a method for censored values."
        )
    return (
        f"{brief(cell)} is not a finite number. Correct it; only a value that was never measured "
        "may be NA."
    )


def _check_marks(table: Columns, texts: list[tuple[str, int, str]], flag: bool) -> None:
    """Refuse a mark that may be a decimal mark or a thousands mark. `texts` have column and row."""
    marked = {mark: [each for each in texts if mark in each[2]] for mark in _NAMES}
    settle = " Or say which is the decimal mark, with --decimal point or --decimal comma." * flag
    if all(marked.values()):
        name, row, text = max(
            (own[0] for own in marked.values()),
            key=lambda each: (bool(_GROUPED.fullmatch(each[2])), each[1]),
        )
        message = (
            f"{text!r} is ambiguous, since other numbers use the other decimal mark. Use one, and "
            "no thousands marks."
        )
        raise fault_in(table, name, row, message + settle)
    whole = {name for name, _, text in texts if text.lstrip("+-").isdigit() and int(text) != 0}
    for mark, own in marked.items():
        if not own or not all(_GROUPED.fullmatch(text) for _, _, text in own):
            continue
        # No program writes both 100 and 1.000 in one column for a decimal point.
        odd = [
            each for each in own if each[0] in whole and (table.semicolons or each[2].endswith("0"))
        ]
        if doubtful := odd or (own if (mark == ",") != table.semicolons else []):
            name, row, text = doubtful[0]
            message = (
                f"{text!r} may have a decimal {_NAMES[mark]} or a thousands mark. Write it with "
                "no thousands mark, and not with three decimals."
            )
            raise fault_in(table, name, row, message + settle)


def number_columns(
    table: Columns,
    names: Sequence[str],
    *,
    infinite: bool = False,
    decimal: str | None = None,
    flag: bool = False,
) -> list[Float[np.ndarray, " rows"]]:
    """Columns as numbers, with NaN for missing values. They must agree on the decimal mark.

    Args:
        table: The cells.
        names: The columns to read.
        infinite: Whether `inf` is a number.
        decimal: The decimal mark, if the user named it. The other is then a thousands mark.
        flag: Whether the user can name it.
    """
    found, texts = [], []
    for name in names:
        cells = table.cells[name]
        if is_numeric(cells):
            column = cells.to_numpy(float, na_value=np.nan)
            if infinite or not np.isinf(column).any():
                found.append(column)
                continue
        index, distinct = distinct_cells(cells)
        values, rows = np.empty(len(distinct)), np.unique(index, return_index=True)[1]
        for k, cell in enumerate(distinct):
            value, text = read_number(cell, infinite, decimal)
            if value is None:
                raise fault_in(table, name, rows[k], _not_a_number(cell))
            values[k] = value
            texts.append((name, int(rows[k]), text))
        found.append(values[index])
    if decimal is None:
        _check_marks(table, texts, flag)
    return found


def label_column(table: Columns, name: str) -> np.ndarray:
    """A column as text, with whole numbers as a CSV file would have them."""
    index, distinct = distinct_cells(table.cells[name])
    texts = [
        str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell).strip()
        for cell in distinct
    ]
    # macOS may store an accent as a character of its own.
    texts = [unicodedata.normalize("NFC", text) for text in texts]
    return np.array([re.sub(r"^([0-9]+)[.,]0+$", r"\1", text) for text in texts], object)[index]
