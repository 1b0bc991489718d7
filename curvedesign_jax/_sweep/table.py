"""The table of a sweep: its columns, checked, and its rows."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from .._formats.files.frames import as_pandas
from .._formats.layouts.sweep_table import read_sweep_table
from .._problem.between import RELATIVE
from .._problem.problem import Problem, model_variants
from .._problem.spaces import dose_list, dose_range
from .._runtime import sizes
from .._runtime.errors import CurveDesignError, at_most, brief, unknown
from .._runtime.values import Numbers
from .._scoring.plans import VectorLike
from .paths import Place, places_of, with_row

_ROWS_PER_PART = 1_000_000
# A mapping from paths to columns, `Axes`, or a data frame. Frames of different libraries have no
# type in common.
TableLike = Any


class Axes(NamedTuple):
    """The axes of a grid, which stand for the table `grid(values)` without storing its rows."""

    values: Mapping[str, VectorLike]


class Rows:
    """A table's rows, made as they are asked for. With `crossed`, the columns are a grid's axes."""

    def __init__(self, columns: list[Float[np.ndarray, " _"]], *, crossed: bool = False) -> None:
        self.columns = columns
        self._shape = tuple(map(len, columns if crossed else columns[:1]))
        at_most("The number of rows", math.prod(self._shape), sizes.SWEEP_ROWS)

    def __len__(self) -> int:
        return math.prod(self._shape)

    def __getitem__(
        self, index: slice | Int[np.ndarray, " rows"]
    ) -> Float[np.ndarray, "rows paths"]:
        if len(self._shape) == 1:
            return np.stack([column[index] for column in self.columns], 1)
        numbers = np.arange(*index.indices(len(self))) if isinstance(index, slice) else index
        places = np.unravel_index(numbers, self._shape)
        return np.stack([x[k] for x, k in zip(self.columns, places, strict=True)], 1)

    def parts(self) -> Iterator[Float[np.ndarray, "rows paths"]]:
        """All the rows, in parts that take little memory."""
        return (self[k : k + _ROWS_PER_PART] for k in range(0, len(self), _ROWS_PER_PART))

    def sample(self, count: int) -> Float[np.ndarray, "rows paths"]:
        """Up to `count` rows at random, which are the same in every run."""
        chosen = np.random.default_rng(0).choice(len(self), min(count, len(self)), replace=False)
        return self[chosen]


def _checked_column(path: str, values: VectorLike) -> Float[np.ndarray, " rows"]:
    try:
        column = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        column = np.empty(())
    if column.ndim != 1 or not column.size:
        raise CurveDesignError(
            f"{path} must be a list of one or more numbers, not {brief(values)}."
        )
    return column


def _checked_columns(table: TableLike) -> dict[str, Float[np.ndarray, " rows"]]:
    if not hasattr(table, "items") or not list(table):
        raise CurveDesignError(
            f'The table must map paths such as "a.ed50" to lists of numbers, not {brief(table)}.'
        )
    return {str(path): _checked_column(str(path), values) for path, values in table.items()}


def grid(axes: Mapping[str, VectorLike]) -> dict[str, Float[np.ndarray, " rows"]]:
    """Make the table of every combination of some values, for `sweep`.

    Args:
        axes: The values of each path, such as `{"a.ed50": [0.1, 0.2], "p": [1, 2]}`.

    Returns:
        A column for each path, with a row for each combination. The last path changes fastest.

    Raises:
        CurveDesignError: If `axes` is empty, an axis is not a list of one or more numbers, or there
            would be more than 100 million rows.

    Examples:
        >>> table = cd.grid({"a.ed50": [0.1, 0.2], "p": [1, 2]})
        >>> table["a.ed50"].tolist(), table["p"].tolist()
        ([0.1, 0.1, 0.2, 0.2], [1.0, 2.0, 1.0, 2.0])
    """
    columns = _checked_columns(axes)
    at_most(
        "The number of rows", math.prod(len(each) for each in columns.values()), sizes.SWEEP_ROWS
    )
    return dict(
        zip(
            columns,
            (each.ravel() for each in np.meshgrid(*columns.values(), indexing="ij")),
            strict=True,
        )
    )


def _frame_columns(paths: list[str], table: TableLike) -> TableLike:
    """A data frame's columns, including an index named as a path. Other tables are unchanged."""
    if not hasattr(table, "columns") and not hasattr(table, "collect"):
        return table
    frame = as_pandas(table)
    others: Any = [name if name in paths else None for name in frame.index.names]
    return read_sweep_table(paths, frame.rename_axis(index=others))


def _why_without_effect(problem: Problem, path: str, places: list[Place]) -> str | None:
    """Why sweeping `path` would change nothing, or None if it has an effect."""
    field = places[0].steps if places else ()
    if field[:1] == ("scenarios",) and field[2] == "weight":
        if problem.robust == "maximin":
            return "a maximin design does not weigh its scenarios"
        return "there is one scenario" if len(problem.scenarios) == 1 else None
    if field not in ((), ("space",), ("doses",)):
        return None

    def numbers_with(value: float) -> list[Numbers]:
        changed = with_row(problem, (path,), np.array([value]), False)
        doses = [(dose_range(changed, g), dose_list(changed, g)) for g in changed.groups]
        curves = [
            (g.model, g.sigma, g.between, g.background, g.autocorrelation)
            for groups in model_variants(changed)
            for g in groups
        ]
        return jax.tree.leaves((curves, doses))

    if all(map(np.array_equal, numbers_with(0.25), numbers_with(0.75))):
        return "every group has doses of its own" if field else "every scenario sets it"
    return None


def _check_paths(problem: Problem, paths: tuple[str, ...]) -> None:
    """Raise an error if a path is unknown, has no effect, or sets the same number as another."""
    places = places_of(problem)
    taken: dict[Place, str] = {}
    for path in paths:
        if path not in places:
            raise unknown("path", path, list(places))
        if cause := _why_without_effect(problem, path, places[path]):
            raise CurveDesignError(
                f"The column {path} would change nothing, since {cause}. Remove it from the "
                "table, or from the study."
            )
        if path + RELATIVE in paths:
            raise CurveDesignError(
                f"The columns {path} and {path}{RELATIVE} set the same number. Keep one."
            )
        for place in places[path]:
            if taken.setdefault(place, path) != path:
                raise CurveDesignError(
                    f"The columns {taken[place]} and {path} set the same number. Keep one."
                )


def read_table(problem: Problem, table: TableLike) -> tuple[tuple[str, ...], Rows]:
    """Check a sweep's table, and return its column names and its rows."""
    if crossed := isinstance(table, Axes):
        table = table.values
    if not isinstance(table, Mapping):
        table = _frame_columns(list(places_of(problem)), table)
    columns = _checked_columns(table)
    paths = tuple(columns)
    _check_paths(problem, paths)
    lengths = {path: len(column) for path, column in columns.items()}
    if len(set(lengths.values())) > 1 and not crossed:
        raise CurveDesignError(
            f"The columns differ in length: {lengths}. For every combination of them, use grid."
        )
    rows = Rows(list(columns.values()), crossed=crossed)
    for name in problem.shared:
        given = [paths.index(path) for g in problem.groups if (path := f"{g.name}.{name}") in paths]
        for part in rows.parts() if len(given) > 1 else ():
            if not all(np.array_equal(part[:, given[0]], part[:, k], True) for k in given[1:]):
                raise CurveDesignError(
                    f"{name} is shared, and its columns differ. Keep one: it sets every group."
                )
    return paths, rows


def table_in(problem: Problem, path: Any) -> dict[str, Float[np.ndarray, " rows"]]:
    """A sweep's table from a Parquet, CSV, TSV or spreadsheet file."""
    return read_sweep_table(list(places_of(problem)), path)
