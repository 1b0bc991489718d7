"""From cells as typed to numbers and labels. What could be read in two ways is refused."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .._runtime.errors import CurveDesignError, brief
from .tables import Columns

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", ".", "<na>"})
_NUMBER = re.compile(r"[-+]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")


def _distinct(cells: Any) -> tuple[np.ndarray, list[Any]]:
    """Each cell's position among the distinct ones, so that each of those is read once."""
    import pandas as pd

    index, values = pd.factorize(pd.Series(cells, dtype=object), use_na_sentinel=False)
    return index, ["" if pd.isna(value) else value for value in values]


def _fault(table: Columns, name: str, row: int, message: str) -> CurveDesignError:
    return CurveDesignError(f"Row {table.rows[row]}, column {name!r}: {message}")


def _read(cell: Any, infinite: bool) -> tuple[float | None, str]:
    """A cell's number, or None; and its text if that has a decimal mark."""
    if not isinstance(cell, str):
        plain = isinstance(cell, (int, float, np.integer, np.floating)) and not isinstance(
            cell, bool
        )
        return (float(cell) if plain and (infinite or np.isfinite(cell)) else None), ""
    text = cell.strip().replace("\N{MINUS SIGN}", "-")
    if text.lower() in MISSING or (infinite and text.lower() in ("inf", "infinity")):
        return (np.inf if text.lower().startswith("inf") else np.nan), ""
    value = float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else np.inf
    return (None if value in (np.inf, -np.inf) else value), text


def number_columns(
    table: Columns, names: Sequence[str], *, infinite: bool = False
) -> list[Float[np.ndarray, " rows"]]:
    """Columns as numbers, with NaN for missing values. They must agree on the decimal mark."""
    found, marks, certain = [], {}, table.semicolons
    for name in names:
        cells = table.cells[name]
        if getattr(getattr(cells, "dtype", None), "kind", "") in ("f", "i", "u"):
            column = cells.to_numpy(float, na_value=np.nan)
            if infinite or not np.isinf(column).any():
                found.append(column)
                continue
        index, distinct = _distinct(cells)
        values = np.empty(len(distinct))
        for k, cell in enumerate(distinct):
            value, text = _read(cell, infinite)
            if value is None:
                raise _fault(
                    table,
                    name,
                    int(np.argmax(index == k)),
                    f"{brief(cell)} is not a finite number. Correct it, or write NA.",
                )
            values[k] = value
            for mark in ",.":
                if mark in text and mark not in marks:
                    marks[mark] = name, int(np.argmax(index == k)), text
            certain = certain or ("," in text and not _GROUPED.fullmatch(text))
        found.append(values[index])
    if len(marks) == 2:
        name, row, text = max(
            marks.values(), key=lambda each: (bool(_GROUPED.fullmatch(each[2])), each[1])
        )
        raise _fault(
            table,
            name,
            row,
            f"{text!r} is ambiguous, since other numbers use the other decimal mark. Use one, "
            "and no thousands marks.",
        )
    if "," in marks and not certain:
        name, row, text = marks[","]
        raise _fault(
            table,
            name,
            row,
            f"{text!r} may have a decimal comma or a thousands mark. Write it with a decimal "
            "point or neither.",
        )
    return found


def label_column(table: Columns, name: str) -> np.ndarray:
    """A column as text, with whole numbers as a CSV file would have them."""
    index, distinct = _distinct(table.cells[name])
    texts = [
        str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell).strip()
        for cell in distinct
    ]
    return np.array([re.sub(r"^([0-9]+)[.,]0+$", r"\1", text) for text in texts], object)[index]
