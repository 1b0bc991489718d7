"""Points of named variables, as users give them: axes to combine, rows, or a data frame."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._runtime import sizes
from .._runtime.errors import CurveDesignError, at_most, brief
from .._runtime.values import Module, Numbers, namespace, numbers

# A row in plain JSON types: each variable's value, or for the visited one a list of them.
Row = dict[str, float | list[float]]
# Points as a user gives them: numbers, lists of visits, rows, a mapping of lists, or a data frame.
# Frames of different libraries have no type in common.
PointsLike = Any


class Points(Module):
    """Points of named variables. It is a sequence of rows, and gives a column by its name.

    In a design, the column of the visited variable has a second axis, for the visits.

    Attributes:
        columns: Each variable's values. They may be traced.
        crossed: Whether the columns are axes, and the points all their combinations.
        runs: For rows that are listed for visits, the lengths of the runs of rows that differ only
            in the visited variable.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    columns: tuple[Float[Numbers, "values ..."], ...]
    crossed: bool = eqx.field(static=True, default=False)
    runs: tuple[int, ...] | None = eqx.field(static=True, default=None)

    def __len__(self) -> int:
        return math.prod(map(len, self.columns if self.crossed else self.columns[:1]))

    def __getitem__(self, key: str | int) -> Any:
        """A variable's column for its name, or a row as a dict for its position."""
        row_by_row = self.as_rows()
        if isinstance(key, str):
            return dict(zip(self.names, row_by_row.columns, strict=True))[key]
        return {name: row_by_row[name][key] for name in self.names}

    def __iter__(self) -> Iterator[Row]:
        return iter(self.tolist())

    def __repr__(self) -> str:
        return f"Points({dict(zip(self.names, self.columns, strict=True))})"

    def as_rows(self) -> "Points":
        """The same points, with an entry for each in every column. The last axis varies fastest."""
        if not self.crossed:
            return self
        places = np.unravel_index(np.arange(len(self)), tuple(map(len, self.columns)))
        pairs = zip(self.columns, places, strict=True)
        return Points(self.names, tuple(column[place] for column, place in pairs))

    def tolist(self) -> list[Row]:
        """The rows in plain JSON types."""
        columns = [np.asarray(column).tolist() for column in self.as_rows().columns]
        return [dict(zip(self.names, row, strict=True)) for row in zip(*columns, strict=True)]


def has_names(given: object) -> bool:
    """Whether points were given by the names of their variables."""
    if isinstance(given, (list, tuple)):
        return len(given) > 0 and isinstance(given[0], Mapping)
    return isinstance(given, (Points, Mapping)) or hasattr(type(given), "columns")


def names_in_points(given: PointsLike) -> tuple[str, ...]:
    """The variables of points for which `has_names` holds, without reading their values."""
    if isinstance(given, Points):
        return given.names
    if isinstance(given, (list, tuple, Mapping)):
        return tuple(map(str, given if isinstance(given, Mapping) else given[0]))
    return tuple(getattr(given, "column_names", None) or list(given.columns))


def _columns_of_rows(key: str, rows: Sequence[object]) -> dict[str, list[object]]:
    first = rows[0]
    assert isinstance(first, Mapping)
    columns: dict[str, list[object]] = {name: [] for name in first}
    for number, row in enumerate(rows, 1):
        if not isinstance(row, Mapping) or row.keys() != first.keys():
            raise CurveDesignError(
                f"Row {number} of {key} is {brief(row)}. Give every row the variables of the "
                f"first: {', '.join(map(str, first))}."
            )
        for name, value in row.items():
            columns[name].append(value)
    return columns


def _columns_of_frame(frame: PointsLike) -> dict[str, object]:
    """The columns of a pandas, polars or pyarrow table."""
    frame = frame.collect() if hasattr(type(frame), "collect") else frame
    columns = {name: np.asarray(frame[name]) for name in names_in_points(frame)}
    return {name: list(x) if x.dtype == object else x for name, x in columns.items()}


def values_or_visits(key: str, given: object) -> Float[Numbers, "values ..."]:
    """A list of numbers, or a list of equally long lists of visits, as an array."""
    lists = [x for x in given if isinstance(x, (list, tuple))] if isinstance(given, list) else []
    if len(set(map(len, lists))) > 1:
        raise CurveDesignError(
            f"{key} must be a list of numbers, or of equally long lists of visits, not "
            f"{brief(given)}."
        )
    array = numbers(key, given)
    return array if array.ndim == 2 and array.size else numbers(key, given, 1)


def read_points(key: str, given: PointsLike) -> Points:
    """Check points for which `has_names` holds. A mapping gives lists or numbers to combine."""
    columns: Mapping[str, Any]
    if isinstance(given, Points):
        columns, crossed = dict(zip(given.names, given.columns, strict=True)), given.crossed
    elif crossed := isinstance(given, Mapping):
        columns = {
            name: x if isinstance(x, (list, tuple)) or np.ndim(x) else [x]
            for name, x in given.items()
        }
    elif isinstance(given, (list, tuple)):
        columns = _columns_of_rows(key, given)
    else:
        columns = _columns_of_frame(given)
    if not columns or not all(isinstance(name, str) and name for name in columns):
        raise CurveDesignError(
            f"{key} must name its variables, as in {{ a = [0, 1], b = [0, 5] }}, not "
            f"{brief(given)}."
        )
    at_most(f"The number of variables of {key}", len(columns), sizes.VARIABLES)
    arrays = tuple(values_or_visits(f"{key}.{name}", x) for name, x in columns.items())
    return Points(tuple(columns), arrays, crossed, getattr(given, "runs", None))


def in_order_of(names: tuple[str, ...], points: Points, key: str) -> Points:
    """The points with their columns in the order of a study's variables, which they must have."""
    if sorted(points.names) != sorted(names):
        raise CurveDesignError(
            f"{key} has the variables {', '.join(points.names)}, and the study has "
            f"{', '.join(names)}. Give the same ones."
        )
    if points.names == names:
        return points
    rows = points.as_rows()
    return Points(names, tuple(rows[name] for name in names), runs=points.runs)


def all_values(points: Points | Float[Numbers, "..."]) -> Float[Numbers, " values"]:
    """Every number of some points, whatever their form."""
    columns = points.columns if isinstance(points, Points) else (points,)
    if len(columns) == 1:
        return columns[0].reshape(-1)
    return namespace(columns).concatenate([column.reshape(-1) for column in columns])


def as_json(points: Points | Float[Numbers, "..."]) -> Any:
    """Points in plain JSON types, in the form in which a study gives them."""
    if not isinstance(points, Points):
        return np.asarray(points).tolist()
    if not points.crossed:
        return points.tolist()
    return dict(zip(points.names, map(as_json, points.columns), strict=True))
