"""The unused columns of a table that sort its rows into sets: plates, days, subjects or sexes."""

from collections.abc import Collection

import numpy as np

from ..files.cells import as_labels
from ..files.distinct import Distinct
from ..files.table import Table
from .groups import filled_down

# A label has this many rows on average: two visits of each subject, of whom half miss one.
_ROWS_A_LABEL = 1.5
# Numbers with decimals are more often readings, which repeat by chance once they are rounded.
_ROWS_A_DECIMAL = 4


def _has_decimals(label: str) -> bool:
    try:
        return float(label.replace(",", ".")) % 1 > 0
    except ValueError:
        return False


def unused_columns(table: Table, used: Collection[str]) -> dict[str, Distinct]:
    """The labels of the other columns, by heading."""
    read = {table.headings.get(x, x): table.distinct(x) for x in table.cells if x not in used}
    return {name: as_labels(column) for name, column in (read | table.others).items()}


def groupings(columns: dict[str, Distinct], repeats: int) -> dict[str, np.ndarray]:
    """Each row's label, in the columns that have two or more labels and repeat them.

    Each row of the table holds `repeats` responses, and so stands that often in the result.
    """
    found = {}
    for name, column in columns.items():
        rows = column.positions.size
        present = [column.values[k] for k in np.flatnonzero(np.bincount(column.positions))]
        if len(present) < 2 or _ROWS_A_LABEL * len(present) > rows * repeats:
            continue
        if _ROWS_A_DECIMAL * len(present) > rows and any(map(_has_decimals, present)):
            continue
        labels = column.cells()
        filled = filled_down(labels) if "" in present else None
        if filled is None or len(present) > 2:
            found[name] = np.tile(labels if filled is None else filled, repeats)
    return found
