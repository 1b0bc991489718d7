"""Reading the covariance matrix of some estimates from an array, a data frame or a file."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._runtime import sizes
from ..._runtime.errors import CurveDesignError, brief
from ..files.cells import parse_number
from ..files.delimited import rows_by_separator
from ..files.frames import PARQUET_SIGNATURE, as_pandas, read_parquet
from ..files.header import RowSource
from ..files.reading import is_path
from ..files.sheets import WORKBOOK_SIGNATURES, read_sheets
from ..files.text import decode, read_bytes
from .row_labels import are_serial_numbers, match_labels_to_rows

# A matrix that was printed with few digits is symmetric only to this much, as a correlation.
_SYMMETRY_TOLERANCE = 1e-3
# A correlation matrix with an eigenvalue below this is singular but for rounding error.
_MIN_EIGENVALUE = 1e-10
# Keeps a variance of 0 from causing a division by 0 before it is refused as singular.
_MIN_SCALE = 1e-300

_Matrix = Float[np.ndarray, "size size"]
_Grid = list[list[object]]


class _Candidate(NamedTuple):
    """A grid of cells that may hold the matrix: one sheet, or a text split at one separator.

    Attributes:
        grid: The rows of cells, including any labels that a file has.
        decimal: The decimal mark, if it is known.
        row_names: A data frame's index, which is not part of its grid.
        column_names: A data frame's headings, which are not part of its grid.
    """

    grid: _Grid
    decimal: str | None = None
    row_names: Sequence[object] = ()
    column_names: Sequence[object] = ()


def _trimmed_grid(source: RowSource) -> _Grid:
    """Read rows, leaving out empty rows, empty cells at the end of a row, and any title."""
    grid = []
    for _, row in source():
        if used := [k for k, cell in enumerate(row) if str(cell).strip()]:
            grid.append(list(row[: used[-1] + 1]))
    # A title is a row of one cell above a matrix that is wider than that.
    return list(itertools.dropwhile(lambda row: len(row) < min(len(grid[-1]), 2), grid))


def _candidates(given: object) -> list[_Candidate]:
    """Every grid of cells that the user's file, data frame or array may mean."""
    if is_path(given):
        content = read_bytes(given, sizes.DATA_BYTES)
        if content.startswith(WORKBOOK_SIGNATURES):
            return [_Candidate(_trimmed_grid(each.rows)) for each in read_sheets(content).values()]
        if not content.startswith(PARQUET_SIGNATURE):
            return [
                _Candidate(_trimmed_grid(rows), "." if separator == "," else None)
                for separator, rows in rows_by_separator(decode(content, given)).items()
            ]
        given = read_parquet(content)
    if hasattr(given, "columns") or hasattr(given, "keys"):
        frame = as_pandas(given)
        return [_Candidate(frame.to_numpy(object).tolist(), None, [*frame.index], [*frame.columns])]
    cells = np.asarray(given, object)
    return [_Candidate(cells.tolist())] if cells.ndim == 2 else []


def _lower_right_square(grid: _Grid, decimal: str | None, size: int) -> _Matrix | None:
    """Parse the last `size` rows and columns, if at most one row and one column are left over."""
    extra_columns = {len(row) - size for row in grid[-size:]}
    if len(grid) - size not in (0, 1) or extra_columns not in ({0}, {1}):
        return None
    values = [[parse_number(cell, decimal).value for cell in row[-size:]] for row in grid[-size:]]
    return np.array(values, float)


def _is_larger_matrix(grid: _Grid, size: int) -> bool:
    """Whether the row and column that would be labels belong to a matrix that is one too large."""
    larger = _lower_right_square(grid, None, size + 1) if len(grid) > size else None
    return larger is not None and np.isfinite(larger).all() and larger[0, 0] > 0


def _matrix_in(candidate: _Candidate, size: int) -> _Matrix | None:
    """The matrix in a grid, or None if the grid is not one of this size with optional labels."""
    grid = candidate.grid
    matrix = _lower_right_square(grid, candidate.decimal, size)
    if matrix is None or _is_larger_matrix(grid, size):
        return None
    may_have_row_labels = len(grid) == size + 1 or all(isinstance(row[0], str) for row in grid)
    return matrix if len(grid[-1]) == size or may_have_row_labels else None


def _labels(candidate: _Candidate, size: int) -> tuple[list[str], list[str]]:
    """The labels of the matrix's rows and those of its columns. Either list may be empty."""
    grid = candidate.grid
    rows = [row[0] for row in grid[-size:]] if len(grid[-1]) > size else candidate.row_names
    columns = grid[0] if len(grid) > size else candidate.column_names

    def as_texts(labels: Sequence[object]) -> list[str]:
        # The labels of a pandas MultiIndex are tuples.
        texts = [" ".join(map(str, x)) if isinstance(x, tuple) else str(x).strip() for x in labels]
        return texts[-size:] if len(texts) >= size and any(texts) else []

    return as_texts(rows), as_texts(columns)


def _reorder_by_labels(
    matrix: _Matrix, candidate: _Candidate, row_texts: Sequence[Sequence[str]], notes: list[str]
) -> _Matrix:
    """Put the matrix's rows and columns in the order of the estimates that their labels name."""
    rows, columns = _labels(candidate, len(matrix))
    if set(rows) == set(columns) and len(set(rows)) == len(matrix):
        matrix = matrix[:, [columns.index(label) for label in rows]]
    # The matrix is symmetric, so the labels of one side serve both.
    labels = columns if columns and (not rows or are_serial_numbers(rows)) else rows
    if not labels:
        return matrix
    order = np.argsort(match_labels_to_rows(labels, row_texts, notes))
    return matrix[np.ix_(order, order)]


def _check_and_symmetrise(matrix: _Matrix) -> _Matrix:
    """Refuse a matrix that is not a covariance matrix, and remove any asymmetry due to rounding."""
    if not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(matrix))[0] + 1
        raise CurveDesignError(
            f"covariance has no number in row {row}, column {column}. Give the whole matrix."
        )
    scale = np.sqrt(np.abs(np.outer(np.diag(matrix), np.diag(matrix)))) + _MIN_SCALE
    if (is_asymmetric := np.abs(matrix - matrix.T) > _SYMMETRY_TOLERANCE * scale).any():
        row, column = np.argwhere(is_asymmetric)[0]
        raise CurveDesignError(
            f"covariance is not symmetric: it has {matrix[row, column]:g} in row {row + 1}, column "
            f"{column + 1}, and {matrix[column, row]:g} opposite. Check how it was exported."
        )
    matrix = (matrix + matrix.T) / 2
    if np.linalg.eigvalsh(matrix / scale).min() <= _MIN_EIGENVALUE:
        raise CurveDesignError(
            "covariance is not positive definite: some combination of the estimates would have no "
            "variance. Export it with more digits, and leave out any estimate that is fixed or "
            "follows from the others, such as placebo minus itself."
        )
    return matrix


def read_covariance(
    given: object, size: int, row_labels: list[list[str]], notes: list[str]
) -> Float[np.ndarray, "size size"]:
    """Read and check a covariance matrix, and put it in the order of the estimates.

    Args:
        given: An array, a data frame or a path.
        size: The number of estimates.
        row_labels: For each estimate, the texts by which a label of the matrix may refer to it.
        notes: A list to which a sentence is added if the labels change or cannot confirm the order.
    """
    candidates = _candidates(given)
    for candidate in candidates:
        if (matrix := _matrix_in(candidate, size)) is not None:
            return _check_and_symmetrise(_reorder_by_labels(matrix, candidate, row_labels, notes))
    shapes = [(len(each.grid), len(each.grid[-1])) for each in candidates if each.grid]
    found = "{} rows of {}".format(*max(shapes, key=min)) if shapes else brief(given)
    raise CurveDesignError(
        f"covariance has the wrong size: {found}, for {size} rows of estimates. Give a {size} by "
        f"{size} matrix, in the order of those rows."
    )
