"""The doses that each group of a problem may use, and those at which the curves are compared."""

from typing import Any

import jax
import numpy as np

from .._curves.targets import is_curve_target
from .._runtime import sizes
from .._runtime.errors import CurveDesignError
from .._runtime.precision import traced
from .._runtime.values import namespace, require
from .arms import arm_count, arm_form, variable_names
from .design import Design, unchecked
from .fields import Fields
from .group import Group, is_limited
from .points import Points, all_values


def compares_curves(problem: Fields) -> bool:
    """Whether the target is the curve on a region, and not a few numbers of each group."""
    return is_curve_target(problem.target)


def dose_list(problem: Fields, group: Group) -> Any:
    """The doses that a group may use, or None if it may use an interval."""
    return group.doses if group.doses is not None or group.space is not None else problem.doses


def dose_range(problem: Fields, group: Group) -> Any:
    """The lowest and highest dose that a group may use; with several variables, of any."""
    doses = dose_list(problem, group)
    space = problem.space if group.space is None else group.space
    if doses is None and space is not None:
        return space
    if doses is None and group.design is not None:
        doses = group.design.points
    if doses is None:
        raise CurveDesignError(
            f"Group {group.name!r} has no space. Give space = [lower, upper] or a list of doses."
        )
    doses = all_values(doses)
    return namespace(doses).stack([doses.min(), doses.max()])


def _listed_points(problem: Fields) -> Points:
    """The points of named variables that all groups may get."""
    form = arm_form(problem)
    assert form is not None
    lists = [x for group in problem.groups if (x := dose_list(problem, group)) is not None]
    if problem.doses is not None:
        lists = [problem.doses]
    message = "The groups have no common list of doses. Give measure, the points of comparison."
    if not lists:
        arms = [form.coordinates(g.design.points, "design") for g in problem.groups if g.design]
        rows = namespace(arms).concatenate([x.reshape(-1, len(form.names)) for x in arms])
        return Points(form.names, tuple((rows if traced(rows) else np.unique(rows, axis=0)).T))
    for other in lists[1:]:
        if jax.tree.map(np.shape, other) != jax.tree.map(np.shape, lists[0]):
            raise CurveDesignError(message)
        require(lambda a, b: a == b, message, all_values(lists[0]), all_values(other))
    return lists[0]


def compared_points(problem: Fields) -> Design | None:
    """The problem's measure. With named variables and no region, it is by default the list."""
    is_listed = variable_names(problem) and problem.region is None and compares_curves(problem)
    if problem.measure is not None or not is_listed:
        return problem.measure
    points = _listed_points(problem)
    if len(points) > sizes.POINTS:
        raise CurveDesignError(
            f"The curves would be compared at all {len(points):,} points of doses, and the limit "
            f"is {sizes.POINTS:,}. Give measure, with a shorter list for each variable."
        )
    return unchecked(points.as_rows(), np.full(len(points), 1 / len(points)))


def _lowest_compared(problem: Fields, group: Group) -> Any:
    """Where a group's default region starts: on a log scale, at its lowest positive listed dose."""
    doses = dose_list(problem, group)
    if doses is None and group.design is not None and problem.space is group.space is None:
        doses = group.design.points
    if problem.scale == "linear" or doses is None:
        return dose_range(problem, group)[0]
    doses = all_values(doses)
    return namespace(doses).where(doses > 0, doses, doses.max()).min()


def region_of(problem: Fields) -> Any:
    """The interval on which the curves are compared. For other targets, all that may be given."""
    if (measure := compared_points(problem)) is not None:
        points = all_values(measure.points)
        return namespace(points).stack([points.min(), points.max()])
    if problem.region is not None:
        return problem.region
    ranges = [dose_range(problem, group) for group in problem.groups]
    if problem.scale == "linear" and all(each is ranges[0] for each in ranges):
        return ranges[0]
    xp = namespace(ranges)
    lower = xp.stack([_lowest_compared(problem, group) for group in problem.groups])
    upper = xp.stack([each[1] for each in ranges])
    if not compares_curves(problem):
        return xp.stack([lower.min(), upper.max()])
    return xp.stack([lower.max(), upper.min()])


def weight_limits(problem: Fields, group: Group) -> tuple[Any, Any] | None:
    """The least and greatest weight at each listed dose. A common design obeys every group's."""
    limited = [g for g in (problem.groups if problem.common_design else [group]) if is_limited(g)]
    if not limited:
        return None
    doses = dose_list(problem, group)
    if doses is None:
        raise CurveDesignError(
            f"min_weights and max_weights of group {limited[0].name!r} need a list of doses, one "
            "for each limit. Give doses in place of space."
        )
    xp = namespace(limited)
    count = arm_count(arm_form(problem), doses)
    lower = np.zeros(count)
    upper = np.ones(count)
    for each in limited:
        for key in ("min_weights", "max_weights"):
            if (limit := getattr(each, key)) is not None and limit.shape not in ((), (count,)):
                raise CurveDesignError(
                    f"{key} of group {each.name!r} has {limit.size} entries for {count} "
                    "doses. Give one for each dose."
                )
        # At a tie, as for a limit of 0, `maximum` would pass on half of the derivative.
        if each.min_weights is not None:
            lower = xp.where(each.min_weights < lower, lower, each.min_weights)
        if each.max_weights is not None:
            upper = xp.where(each.max_weights > upper, upper, each.max_weights)
    return lower, upper


def retention(problem: Fields, group: Group) -> tuple[Any, Any]:
    """Some doses in rising order, and the share of the subjects at each that gives a response."""
    if group.dropout is None or not group.dropout.ndim:
        kept = 1.0 if group.dropout is None else 1 - group.dropout
        return np.array([0.0, 1.0]), kept * np.ones(2)
    doses = dose_list(problem, group) if group.design is None else group.design.points
    if doses is None or doses.shape != group.dropout.shape:
        raise CurveDesignError(
            f"dropout of group {group.name!r} has {group.dropout.size} entries for "
            f"{'no list of' if doses is None else doses.size} doses. Give one number, or one for "
            "each listed dose."
        )
    xp = namespace(doses, group.dropout)
    order = xp.argsort(doses)
    return xp.asarray(doses)[order], 1 - xp.asarray(group.dropout)[order]


def retained_at(problem: Fields, group: Group, doses: Any) -> Any:
    """That share at any doses, or one number if it is the same for all."""
    listed, kept = retention(problem, group)
    if group.dropout is None or not group.dropout.ndim:
        return kept[0]
    return namespace(doses, listed, kept).interp(doses, listed, kept)
