"""The doses that each group of a problem may use, and those at which the curves are compared."""

from typing import Any

import numpy as np

from .._runtime.errors import CurveDesignError
from .._runtime.values import namespace
from .fields import Fields
from .group import Group, is_limited


def compares_curves(problem: Fields) -> bool:
    """Whether the target is the curve on a region, and not a few numbers of each group."""
    return isinstance(problem.target, str) and problem.target == "curve"


def dose_list(problem: Fields, group: Group) -> Any:
    """The doses that a group may use, or None if it may use an interval."""
    return group.doses if group.doses is not None or group.space is not None else problem.doses


def dose_range(problem: Fields, group: Group) -> Any:
    """The lowest and highest dose that a group may use."""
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
    return namespace(doses).stack([doses.min(), doses.max()])


def _lowest_compared(problem: Fields, group: Group) -> Any:
    """Where a group's default region starts: on a log scale, at its lowest positive listed dose."""
    doses = dose_list(problem, group)
    if doses is None and group.design is not None and problem.space is group.space is None:
        doses = group.design.points
    if problem.scale == "linear" or doses is None:
        return dose_range(problem, group)[0]
    return namespace(doses).where(doses > 0, doses, doses.max()).min()


def region_of(problem: Fields) -> Any:
    """The interval on which the curves are compared. For other targets, all that may be given."""
    if problem.measure is not None:
        points = problem.measure.points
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
    lower = np.zeros(doses.size)
    upper = np.ones(doses.size)
    for each in limited:
        for key in ("min_weights", "max_weights"):
            if (limit := getattr(each, key)) is not None and limit.shape not in ((), doses.shape):
                raise CurveDesignError(
                    f"{key} of group {each.name!r} has {limit.size} entries for {doses.size} "
                    "doses. Give one for each dose."
                )
        # At a tie, as for a limit of 0, `maximum` would pass on half of the derivative.
        if each.min_weights is not None:
            lower = xp.where(each.min_weights < lower, lower, each.min_weights)
        if each.max_weights is not None:
            upper = xp.where(each.max_weights > upper, upper, each.max_weights)
    return lower, upper
