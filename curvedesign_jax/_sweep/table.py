"""The table of a sweep: its columns, and what a row does to the problem."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._formats.frames import as_pandas
from .._formats.sweep_table import read_sweep_table
from .._problem.group import is_counted
from .._problem.problem import Problem, guesses
from .._problem.scenario import apply, group_paths
from .._problem.spaces import compares_curves, dose_range, region_of
from .._runtime import sizes
from .._runtime.batching import CLOSE
from .._runtime.errors import CurveDesignError, at_most, brief, unknown
from .._runtime.values import INFINITY, namespace, replace

_ENDS = ("lower", "upper")


def _column(path: str, values: Any) -> Float[np.ndarray, " rows"]:
    try:
        column = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        column = np.empty(())
    if column.ndim != 1 or not column.size:
        raise CurveDesignError(
            f"{path} must be a list of one or more numbers, not {brief(values)}."
        )
    return column


def _columns(table: Any) -> dict[str, Float[np.ndarray, " rows"]]:
    if not hasattr(table, "items") or not list(table):
        raise CurveDesignError(
            f'The table must map paths such as "a.ed50" to lists of numbers, not {brief(table)}.'
        )
    return {str(path): _column(str(path), values) for path, values in table.items()}


def grid(axes: Mapping[str, Any]) -> dict[str, Float[np.ndarray, " rows"]]:
    """The table of every combination of some values, for `sweep`. The last axis changes fastest.

    Examples:
        >>> grid({"a.ed50": [0.1, 0.2], "p": [1, 2]})["p"].tolist()
        [1.0, 2.0, 1.0, 2.0]
    """
    columns = _columns(axes)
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


def paths_of(problem: Problem) -> list[str]:
    """What a sweep of this problem can vary."""
    paths = [
        path
        for group in problem.groups
        for path in group_paths([group])
        if not is_counted(group) or path != f"{group.name}.sigma"
    ]
    intervals = [f"{group.name}.space" for group in problem.groups if group.space is not None]
    if problem.space is not None:
        intervals.append("space")
    if problem.measure is None and compares_curves(problem):
        intervals.append("region")
    shares = ["allocation"] if len(problem.groups) > 1 else []
    return [*paths, "p", *shares, *(f"{name}.{end}" for name in intervals for end in _ENDS)]


def _of_frame(paths: list[str], table: Any) -> Any:
    """A data frame's columns. An index is one of them if it has the name of a path."""
    if not hasattr(table, "columns") and not hasattr(table, "collect"):
        return table
    frame = as_pandas(table)
    others: Any = [name if name in paths else None for name in frame.index.names]
    return read_sweep_table(paths, frame.rename_axis(index=others))


def _check_has_effect(problem: Problem, path: str) -> None:
    """Refuse a column whose number is overridden wherever it could count."""

    def numbers_with(value: float) -> list[Any]:
        changed = with_row(problem, (path,), np.array([value]), False)
        ranges = [dose_range(changed, group) for group in changed.groups]
        curves = [(group.model, group.sigma) for groups in guesses(changed) for group in groups]
        return jax.tree.leaves((curves, ranges, changed.region, changed.p, changed.allocation))

    if all(map(np.array_equal, numbers_with(0.25), numbers_with(0.75))):
        cause = (
            "every group has doses of its own"
            if path.startswith("space.")
            else "every scenario sets it"
        )
        raise CurveDesignError(
            f"The column {path} would change nothing, since {cause}. Remove it from the table, "
            "or from the study."
        )


def read_table(
    problem: Problem, table: Any
) -> tuple[tuple[str, ...], Float[np.ndarray, "rows paths"]]:
    """A table's paths, and its rows."""
    valid = paths_of(problem)
    columns = _columns(table if isinstance(table, Mapping) else _of_frame(valid, table))
    for path in columns:
        if path not in valid:
            raise unknown("path", path, valid)
        _check_has_effect(problem, path)
    lengths = {path: len(column) for path, column in columns.items()}
    if len(set(lengths.values())) > 1:
        raise CurveDesignError(
            f"The columns differ in length: {lengths}. For every combination of them, use grid."
        )
    for name in problem.shared:
        given = [columns[path] for g in problem.groups if (path := f"{g.name}.{name}") in columns]
        if not all(np.array_equal(given[0], other, equal_nan=True) for other in given[1:]):
            raise CurveDesignError(
                f"{name} is shared, and its columns differ. Keep one: it sets every group."
            )
    at_most("The number of rows", max(lengths.values()), sizes.SWEEP_ROWS)
    return tuple(columns), np.stack(list(columns.values()), 1)


def tour(rows: Float[np.ndarray, "rows paths"]) -> Int[np.ndarray, " rows"]:
    """An order in which each row is close to the one before: up one strip and down the next."""
    count, paths = rows.shape
    strips = (count / 3) ** (1 / paths)
    keys = []
    turns = np.zeros(count, int)
    for k, column in enumerate(rows.T):
        rank = np.searchsorted(np.sort(column), column)
        strip = np.unique(rank if k == paths - 1 else rank * strips // count, return_inverse=True)[
            1
        ]
        keys.append(np.where(turns % 2, -strip, strip))
        turns += strip
    return np.lexsort(keys[::-1])


def close(rows: Float[np.ndarray, "rows paths"]) -> Bool[np.ndarray, " rows"]:
    """Which rows differ so little from the one before that its optimum is the better start."""
    rows = np.nan_to_num(rows, posinf=0.0)
    return (np.abs(np.diff(rows, axis=0, prepend=rows[:1])) <= CLOSE * np.ptp(rows, 0)).all(1)


def table_in(problem: Problem, path: Any) -> Any:
    """A sweep's table from a Parquet, CSV, TSV or spreadsheet file."""
    return read_sweep_table(paths_of(problem), path)


def with_row(problem: Problem, paths: tuple[str, ...], row: Any, supremum: bool) -> Problem:
    """The problem with one row's values, which may be traced and are not checked."""
    settings = {path: row[k] for k, path in enumerate(paths)}
    xp = namespace(problem, row)

    def ends(name: str, old: Any) -> Any:
        if not any(f"{name}.{end}" in settings for end in _ENDS):
            return None
        return xp.stack([settings.pop(f"{name}.{end}", old[k]) for k, end in enumerate(_ENDS)])

    def moved(module: Any, name: str) -> Any:
        space = ends(name, module.space)
        return module if space is None else replace(module, space=space)

    problem = replace(
        moved(problem, "space"), groups=tuple(moved(g, f"{g.name}.space") for g in problem.groups)
    )
    if (
        any(path.startswith("region.") for path in paths)
        and (region := ends("region", region_of(problem))) is not None
    ):
        problem = replace(problem, region=region)
    if (p := settings.pop("p", None)) is not None:
        problem = replace(problem, p=INFINITY if supremum else p)
    if (share := settings.pop("allocation", None)) is not None:
        # The other groups divide the rest as they did.
        others = np.ones(len(problem.groups) - 1)
        if others.size > 1 and not isinstance(problem.allocation, str):
            others = problem.allocation[1:]
        problem = replace(problem, allocation=xp.append(share, (1 - share) * others / others.sum()))
    return replace(problem, groups=apply(problem.groups, settings, problem.shared))
