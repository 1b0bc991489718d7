"""The checks that a problem's options agree with each other."""

import math

import jax
import numpy as np

from .._curves.model import values_of
from .._runtime import sizes
from .._runtime.errors import CurveDesignError, unknown
from .._runtime.values import namespace, require
from .arms import arm_count, arm_form
from .fields import Fields
from .group import Group, check_limits
from .points import all_values
from .scenario_table import scenario_weights
from .spaces import (
    compared_points,
    compares_curves,
    dose_list,
    dose_range,
    region_of,
    retention,
    weight_limits,
)


def check_spaces(problem: Fields) -> None:
    """Refuse doses, limits and a region that do not fit together."""
    for group in problem.groups:
        dose_range(problem, group)
        retention(problem, group)
        if (bounds := weight_limits(problem, group)) is not None:
            check_limits(f"group {group.name!r}", dose_list(problem, group), *bounds)
    require(
        lambda ends: ends[0] <= ends[1],
        "The groups' spaces have no dose in common. Give the region on which to compare them.",
        region_of(problem),
    )
    if problem.measure is not None and problem.region is not None:
        require(
            lambda points, ends: (points >= ends[0]) & (points <= ends[1]),
            "The points {} of measure are not all in the region {}. Remove region.",
            all_values(problem.measure.points),
            problem.region,
        )


def _check_log_scale(problem: Fields) -> None:
    for group in problem.groups:
        given = [
            all_values(each.points) for each in (group.design, group.observed) if each is not None
        ]
        for doses in (dose_range(problem, group), *given):
            require(
                lambda lowest: lowest >= 0,
                f'scale = "log" cannot show the negative dose {{}} of group {group.name!r}. Give '
                "the doses themselves, and not their logarithms, or remove scale.",
                doses.min(),
            )
    if compared_points(problem) is not None or not compares_curves(problem):
        require(
            lambda x: x[0] >= 0, 'scale = "log" needs doses from 0 up, not {}.', region_of(problem)
        )
        return
    require(
        lambda ends: ends[0] > 0,
        'scale = "log" needs a region that starts above dose 0, and here it is {}. Give region = '
        "[lowest dose of interest, highest].",
        region_of(problem),
    )


def _check_common(problem: Fields) -> None:
    if any(group.design is not None for group in problem.groups):
        raise CurveDesignError(
            "common_design has no meaning with a fixed design, which would fix all. Remove one."
        )
    message = "common_design needs the same space or doses in all groups. Give them once."
    lists = [dose_list(problem, group) for group in problem.groups]
    if any(jax.tree.map(np.shape, each) != jax.tree.map(np.shape, lists[0]) for each in lists):
        raise CurveDesignError(message)
    own = [dose_range(problem, g) for g in problem.groups] if lists[0] is None else lists
    for other in own[1:]:
        require(lambda a, b: a == b, message, all_values(own[0]), all_values(other))


def _check_max_doses(problem: Fields, most: int) -> None:
    for group in (each for each in problem.groups if each.design is None):
        if (doses := dose_list(problem, group)) is None:
            raise CurveDesignError(
                f"max_doses chooses from a list, and group {group.name!r} has none. Give doses in "
                "place of space."
            )
        count = arm_count(arm_form(problem), doses)
        if math.comb(count, min(most, count)) > sizes.SUBSETS:
            raise CurveDesignError(
                f"{count} doses are too long a list for max_doses = {most}: there are more "
                f"than {sizes.SUBSETS:,} ways to choose. Solve without max_doses, and keep the "
                "doses near those that it uses."
            )
        if (limits := weight_limits(problem, group)) is not None:
            require(
                lambda floors: (floors > 0).sum() <= most,
                f"min_weights {{}} of group {group.name!r} put subjects on more than max_doses = "
                f"{most} doses. Set some to 0.",
                limits[0],
            )


def check_options(problem: Fields) -> None:
    """Refuse options that together have no meaning, or are not convex."""
    if problem.common_design:
        _check_common(problem)
    if problem.max_doses is not None:
        _check_max_doses(problem, problem.max_doses)
    if problem.scale == "log":
        _check_log_scale(problem)
    if problem.measure is not None and not compares_curves(problem):
        raise CurveDesignError(
            "measure lists doses at which curves are compared, and has no meaning with this "
            "target. Remove one of them."
        )
    observed = any(group.observed is not None for group in problem.groups)
    if observed and problem.n is None:
        raise CurveDesignError("observed needs n, the number of new observations. Add n.")
    if (
        problem.common_design
        and isinstance(problem.allocation, str)
        and (observed or problem.shared)
    ):
        raise CurveDesignError(
            'common_design with allocation = "optimal" and shared or observed is not a convex '
            "problem, so no design can be certified. Fix the allocation, and sweep over it."
        )
    if not isinstance(problem.allocation, str):
        has_data = np.array([group.observed is not None for group in problem.groups])
        require(
            lambda shares: (shares > 0) | has_data,
            "allocation {} leaves a group with no observations. Give each a share above 0.",
            problem.allocation,
        )
    if problem.robust == "maximin" and not problem.scenarios:
        raise CurveDesignError('robust = "maximin" needs scenarios. Add some, or remove robust.')
    if problem.scenarios:
        weights = scenario_weights(problem.scenarios)
        require(lambda w: w.sum() > 0, "Every weight of scenarios is 0. Raise one.", weights)


def check_shared(shared: tuple[str, ...], groups: tuple[Group, ...]) -> None:
    """Refuse a shared parameter that a group lacks, or guesses differently."""
    for name in shared:
        for group in groups:
            if name not in group.model.estimated:
                kind = f"name in shared (not an estimated parameter of group {group.name!r}):"
                raise unknown(kind, name, group.model.estimated)
        first, *others = (values_of(group.model)[name] for group in groups)
        for other in others:
            require(
                lambda a, b: namespace(a, b).isclose(a, b, rtol=1e-9, atol=0),
                f"shared parameter {name} is {{}} in one group and {{}} in another. Make them "
                "equal.",
                first,
                other,
            )
