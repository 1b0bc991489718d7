"""Checking the columns that a user gives as a table of scenarios."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .._runtime import sizes
from .._runtime.errors import CurveDesignError, at_most, brief, unknown
from .._runtime.precision import traced
from .._runtime.values import Numbers, namespace
from .between import RELATIVE
from .consistency import check_shared
from .group import Group, checked_again
from .scenario import apply, group_paths, split_path
from .scenario_table import WEIGHT, ScenarioTable


def scenario_paths(groups: Sequence[Group]) -> list[str]:
    """The headings that a table of scenarios may have."""
    return [*group_paths(groups), WEIGHT]


def _frame_columns(frame: Any) -> dict[str, object]:
    """The columns of a pandas, polars or pyarrow table, without those of text labels."""
    columns: dict[str, object] = {}
    for name in getattr(frame, "column_names", None) or list(frame.columns):
        column = np.asarray(frame[name])
        if column.dtype.kind in "OUS" and isinstance(column[0], str) and "." not in str(name):
            warnings.warn(f"Column {name!r} holds no numbers, and is not used.", stacklevel=2)
        else:
            columns[str(name)] = column
    return columns


def _column(path: str, given: object) -> Float[Numbers, " rows"]:
    try:
        column = namespace(given).asarray(given, float)
    except (TypeError, ValueError, OverflowError):
        column = np.empty(())
    if column.ndim != 1 or not column.size:
        shape = f"an array of shape {column.shape}" if column.ndim > 1 else brief(given)
        raise CurveDesignError(
            f"The column {path} of scenarios must have one number for each row, and is {shape}."
        )
    return column


def _check_paths(groups: Sequence[Group], paths: Sequence[str]) -> None:
    taken: dict[tuple[int, str], str] = {}
    for path in paths:
        is_of_a_group = any(path.startswith(f"{group.name}.") for group in groups)
        index, key = split_path(path, groups) if is_of_a_group else (0, "")
        if f"{groups[index].name}.{key}" not in group_paths([groups[index]]):
            raise unknown("path in scenarios:", path, scenario_paths(groups))
        if taken.setdefault((index, key := key.removesuffix(RELATIVE)), path) != path:
            raise CurveDesignError(
                f"The columns {taken[index, key]} and {path} set the same number. Keep one."
            )


def _check_weights(weights: Float[np.ndarray, " rows"]) -> None:
    if (is_bad := ~((weights >= 0) & np.isfinite(weights))).any():
        raise CurveDesignError(
            f"Row {is_bad.argmax() + 1} of scenarios has the weight {weights[is_bad][0]:g}. A "
            "weight must be finite, and not negative."
        )


def _telling_rows(table: ScenarioTable, shared: Sequence[str]) -> list[int]:
    """Rows among which a study refuses one, if it refuses any.

    A parameter's domain is an interval, perhaps without 0, and a shared one must be equal in all
    groups. `argmin` and `argmax` also find a NaN.
    """
    values = table.values
    rows = [*values.argmin(0), *values.argmax(0), *abs(values).argmin(0)]
    for name in shared:
        if of_groups := [k for k, path in enumerate(table.paths) if path.endswith(f".{name}")]:
            rows.append(np.ptp(values[:, of_groups], axis=1).argmax())
    return sorted({int(row) for row in rows})


def _check_rows(table: ScenarioTable, groups: Sequence[Group], shared: Sequence[str]) -> None:
    for row in _telling_rows(table, shared):
        try:
            changed = apply(groups, table[row].set, shared)
            check_shared(tuple(shared), tuple(map(checked_again, changed)))
        except CurveDesignError as error:
            raise CurveDesignError(f"In row {row + 1} of scenarios: {error}") from None


def read_scenario_table(
    given: Any, groups: Sequence[Group], shared: Sequence[str]
) -> ScenarioTable:
    """Check a mapping of columns by path, or a data frame. Traced numbers are not checked."""
    if isinstance(given, ScenarioTable):
        _check_paths(groups, given.paths)
        return given
    named = given if isinstance(given, Mapping) else _frame_columns(given)
    _check_paths(groups, paths := tuple(str(path) for path in named if path != WEIGHT))
    columns = {str(path): _column(str(path), column) for path, column in named.items()}
    if not paths:
        raise CurveDesignError('A table of scenarios needs a column for a path, such as "a.ed50".')
    lengths = {path: len(column) for path, column in columns.items()}
    if len(set(lengths.values())) > 1:
        raise CurveDesignError(
            f"The columns of scenarios differ in length: {lengths}. Each row is one scenario. For "
            "every combination of some values, use grid."
        )
    at_most("The number of rows of scenarios", lengths[paths[0]], sizes.SCENARIO_ROWS)
    weights = columns.pop(WEIGHT, None)
    if weights is not None and not traced(weights):
        _check_weights(weights)
    table = ScenarioTable(paths, namespace(columns).stack(list(columns.values()), 1), weights)
    if not traced(table.values, groups):
        _check_rows(table, groups, shared)
    return table
