"""The covariance matrix of some estimates: an array, a data frame, or a file."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._runtime import sizes
from ..._runtime.errors import CurveDesignError, brief
from ..files.cells import read_number
from ..files.frames import PARQUET, as_pandas, read_parquet
from ..files.reading import is_path, rows_by_separator
from ..files.sheets import WORKBOOKS, sheets_of
from ..files.text import decode, read_bytes
from .row_labels import only_count, rows_named_by

# A matrix that was printed with few digits is symmetric only to this share of its errors' product.
_ROUNDED = 1e-3
# Correlations with an eigenvalue below this are singular to rounding.
_SINGULAR = 1e-10

Grid = list[list[Any]]


class _Reading(NamedTuple):
    """One way to read the cells. A data frame has its labels apart from them."""

    grid: Grid
    decimal: str | None = None
    row_names: Sequence[Any] = ()
    column_names: Sequence[Any] = ()


def _filled(rows: Iterable[Sequence[Any]]) -> Grid:
    """The rows that hold anything, without the empty cells at their ends or a title above."""
    found = []
    for row in rows:
        used = [k for k, cell in enumerate(row) if str(cell).strip()]
        if used:
            found.append(list(row[: used[-1] + 1]))
    return list(itertools.dropwhile(lambda row: len(row) < min(len(found[-1]), 2), found))


def _readings(given: Any) -> list[_Reading]:
    """Each way to read the cells."""
    if is_path(given):
        content = read_bytes(given, sizes.DATA_BYTES)
        if content.startswith(WORKBOOKS):
            return [
                _Reading(_filled(row for _, row in x.rows())) for x in sheets_of(content).values()
            ]
        if not content.startswith(PARQUET):
            return [
                _Reading(_filled(row for _, row in rows()), "." if separator == "," else None)
                for separator, rows in rows_by_separator(decode(content, given)).items()
            ]
        given = read_parquet(content)
    if hasattr(given, "columns") or hasattr(given, "keys"):
        frame = as_pandas(given)
        return [_Reading(frame.to_numpy(object).tolist(), None, [*frame.index], [*frame.columns])]
    cells = np.asarray(given, object)
    return [_Reading(cells.tolist())] if cells.ndim == 2 else []


def _square(grid: Grid, decimal: str | None, size: int) -> Float[np.ndarray, "size size"] | None:
    """The matrix in the last rows and columns. There may be one row and one column of names."""
    if len(grid) - size not in (0, 1) or {len(row) - size for row in grid[-size:]} not in (
        {0},
        {1},
    ):
        return None
    values = [[read_number(x, decimal).value for x in row[-size:]] for row in grid[-size:]]
    return np.array(values, float)


def _is_larger(grid: Grid, size: int) -> bool:
    """Whether what would be names is the first row and column of a larger symmetric matrix."""
    larger = _square(grid, None, size + 1) if len(grid) > size else None
    return larger is not None and np.isfinite(larger).all() and larger[0, 0] > 0


def _labels(reading: _Reading, size: int) -> tuple[list[str], list[str]]:
    """Those of the matrix's rows and of its columns. Either may be empty."""
    grid = reading.grid
    rows = [row[0] for row in grid[-size:]] if len(grid[-1]) > size else reading.row_names
    columns = grid[0] if len(grid) > size else reading.column_names

    def texts(labels: Sequence[Any]) -> list[str]:
        found = [" ".join(map(str, x)) if isinstance(x, tuple) else str(x).strip() for x in labels]
        return found[-size:] if len(found) >= size and any(found) else []

    return texts(rows), texts(columns)


def _in_order_of_rows(
    matrix: np.ndarray, reading: _Reading, row_texts: Sequence[Sequence[str]], notes: list[str]
) -> np.ndarray:
    """The matrix with its rows and columns in the order of the estimates that they name."""
    rows, columns = _labels(reading, len(matrix))
    if set(rows) == set(columns) and len(set(rows)) == len(matrix):
        matrix = matrix[:, [columns.index(each) for each in rows]]
    # The matrix is symmetric, so the labels of one side serve both.
    labels = columns if columns and (not rows or only_count(rows)) else rows
    if not labels:
        return matrix
    order = np.argsort(rows_named_by(labels, row_texts, notes))
    return matrix[np.ix_(order, order)]


def _checked(matrix: np.ndarray) -> np.ndarray:
    if not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(matrix))[0] + 1
        raise CurveDesignError(
            f"covariance has no number in row {row}, column {column}. Give the whole matrix."
        )
    scale = np.sqrt(np.abs(np.outer(np.diag(matrix), np.diag(matrix)))) + 1e-300
    if (uneven := np.abs(matrix - matrix.T) > _ROUNDED * scale).any():
        row, column = np.argwhere(uneven)[0]
        raise CurveDesignError(
            f"covariance is not symmetric: it has {matrix[row, column]:g} in row {row + 1}, column "
            f"{column + 1}, and {matrix[column, row]:g} opposite. Check how it was exported."
        )
    matrix = (matrix + matrix.T) / 2
    if np.linalg.eigvalsh(matrix / scale).min() <= _SINGULAR:
        raise CurveDesignError(
            "covariance is not positive definite: some combination of the estimates would have no "
            "variance. Export it with more digits, and leave out any estimate that is fixed or "
            "follows from the others, such as placebo minus itself."
        )
    return matrix


def read_covariance(
    given: Any, size: int, row_labels: list[list[str]], notes: list[str]
) -> Float[np.ndarray, "size size"]:
    """The checked covariance of so many estimates, in their order.

    Args:
        given: An array, a data frame or a path.
        size: The number of estimates.
        row_labels: For each estimate, the texts by which a label of the matrix may name it.
        notes: Gets what was decided about those labels.
    """
    readings = _readings(given)
    for reading in readings:
        grid = reading.grid
        matrix = _square(grid, reading.decimal, size)
        has_names = len(grid) == size + 1 or all(isinstance(row[0], str) for row in grid)
        is_whole = matrix is not None and (len(grid[-1]) == size or has_names)
        if matrix is not None and is_whole and not _is_larger(grid, size):
            return _checked(_in_order_of_rows(matrix, reading, row_labels, notes))
    shapes = [(len(grid), len(grid[-1])) for grid, *_ in readings if grid]
    found = "{} rows of {}".format(*max(shapes, key=min)) if shapes else brief(given)
    raise CurveDesignError(
        f"covariance has the wrong size: {found}, for {size} rows of estimates. Give a {size} by "
        f"{size} matrix, in the order of those rows."
    )
