"""Unused columns that divide a table's rows into sets, such as plates, days, subjects or sexes.

The analysis checks whether the responses differ between those sets.
"""

from collections.abc import Collection

import numpy as np

from ..aliases import Labels
from ..files.columns import as_labels
from ..files.distinct import Distinct
from ..files.table import Table
from .groups import filled_down

# The fewest rows per label, on average: two visits of each subject, of whom half miss one.
_MIN_ROWS_PER_LABEL = 1.5
# Numbers with decimals are more often measurements, which repeat by chance once they are rounded.
_MIN_ROWS_PER_DECIMAL_LABEL = 4


def _has_decimals(label: str) -> bool:
    try:
        return float(label.replace(",", ".")) % 1 > 0
    except ValueError:
        return False


def unused_columns(table: Table, used: Collection[str]) -> dict[str, Distinct[str]]:
    """Every column of a table that is not among `used`, as labels, by its heading."""
    chosen = {table.headings.get(x, x): table.distinct(x) for x in table.cells if x not in used}
    return {name: as_labels(column) for name, column in (chosen | table.other_columns).items()}


def grouping_columns(
    columns: dict[str, Distinct[str]], responses_per_row: int
) -> dict[str, Labels]:
    """Select the columns that have two or more labels and repeat them.

    Returns:
        The label of each response, by heading. A row's label appears once for each of its
        responses, in the order in which the columns of responses are stacked.
    """
    selected = {}
    for name, column in columns.items():
        row_count = column.positions.size
        codes = np.flatnonzero(np.bincount(column.positions)).tolist()
        present = [column.values[code] for code in codes]
        if len(present) < 2 or _MIN_ROWS_PER_LABEL * len(present) > row_count * responses_per_row:
            continue
        repeats_rarely = _MIN_ROWS_PER_DECIMAL_LABEL * len(present) > row_count
        if repeats_rarely and any(map(_has_decimals, present)):
            continue
        labels = column.cells()
        filled = filled_down(labels) if "" in present else None
        # One label at the top of an otherwise empty column is the same for every row.
        if filled is None or len(present) > 2:
            selected[name] = np.tile(labels if filled is None else filled, responses_per_row)
    return selected
