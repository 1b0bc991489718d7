"""The design problem, and the checks that its options agree with each other."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._runtime.errors import CurveDesignError, at_most, brief, unknown
from . import limits
from .comparison import SCALES, checked_compare, checked_target
from .design import Design, coerce
from .group import Group, check_limits, is_limited, space_or_doses, weight_limit
from .model import values_of
from .scenario import Scenario, apply
from .study import options_of
from .study_writer import to_dict
from .values import (
    INFINITY,
    OPTIMAL,
    Module,
    choice,
    interval,
    namespace,
    numbers,
    replace,
    require,
    shares,
    traced,
    whole,
)


def _exponent(p: Any) -> Any:
    if isinstance(p, str) and p.strip().lower() in ("inf", "+inf", "infinity", "∞"):
        return INFINITY
    if (
        not traced(p)
        and isinstance(p, (float, np.floating, np.ndarray, Array))
        and np.array_equal(p, math.inf)
    ):
        return INFINITY
    number = numbers('p (or "inf")', p, 0)
    require(lambda x: x >= 1, 'p must be a number from 1 up or "inf", not {}.', number)
    return number


class _EqualShares(tuple):
    """The default allocation: equal shares, for any number of groups."""

    __slots__ = ()


_EQUAL = _EqualShares((0.5, 0.5))


def checked_shares(allocation: Any, count: int) -> Any:
    """A share for each of `count` groups."""
    array = shares("allocation", allocation)
    if array.shape != (count,):
        raise CurveDesignError(
            f'allocation must be a share for each of the {count} groups, or "optimal", not '
            f"{brief(allocation)}."
        )
    return array


def _allocation(allocation: Any, count: int) -> Any:
    if allocation is _EQUAL or allocation is None:
        return np.full(count, 1 / count)
    if isinstance(allocation, str):
        choice("allocation (or give a share for each group):", allocation, ("optimal",))
        return OPTIMAL
    return checked_shares(allocation, count)


def _named(groups: Any) -> tuple[Group, ...]:
    groups = [groups] if isinstance(groups, Group) else groups
    if not isinstance(groups, Sequence) or {type(each) for each in groups} != {Group}:
        raise CurveDesignError("groups must be one or more Group objects, one for each curve.")
    at_most("The number of groups", len(groups), limits.GROUPS)
    named = tuple(
        group if group.name is not None else replace(group, name=f"group{k + 1}")
        for k, group in enumerate(groups)
    )
    names = [group.name for group in named]
    if twice := [name for name in names if names.count(name) > 1]:
        raise CurveDesignError(f"Two groups have the name {brief(twice[0])}. Rename one.")
    return named


def _with_limits(groups: tuple[Group, ...], **given: Any) -> tuple[Group, ...]:
    """The study's limits on the weights, for the free groups that have none of their own."""
    for key, value in given.items():
        if (limit := weight_limit(key, value)) is not None:
            groups = tuple(
                replace(g, **{key: limit}) if g.design is None and getattr(g, key) is None else g
                for g in groups
            )
    return groups


def _scenario(each: Any) -> Scenario:
    if isinstance(each, Scenario):
        return each
    if not isinstance(each, Mapping):
        raise CurveDesignError(f"Each of scenarios must have set and weight, unlike {brief(each)}.")
    for key in each:
        if key not in ("set", "weight"):
            raise unknown("key of scenarios:", key, ("set", "weight"))
    return Scenario(**each)


class Problem(Module):
    """Curves to compare, and the experiment that may be run on them.

    Args:
        groups: One or more groups. The first is the reference.
        space: The interval of doses, for groups without their own.
        doses: A list of doses, in place of `space`.
        region: Where the curves are compared. By default, the doses that the groups have in common.
        measure: Points and weights at which they are compared, in place of `region`.
        p: The norm of the variance function that is minimised, from 1 to `"inf"`.
        allocation: The groups' shares of the new observations, a ratio of whole numbers, or
            `"optimal"`. By default they are equal.
        n: The number of new observations in all.
        common_design: Whether all groups must have the same design.
        shared: Names of parameters that the curves have in common.
        scenarios: Guesses under which the design must hold up.
        robust: `"average"` of the criterion over the scenarios, or `"maximin"` efficiency.
        compare: `"reference"` for the first group against each other one, `"pairs"` for all
            pairs, or a list of contrasts such as `{"east": 1, "west": -0.5, "south": -0.5}`.
        target: What is compared: the `"curve"`, `"potency"` at `levels`, the `"target_dose"` for
            `effects`, or a JAX function of a group's parameters that gives a number or a vector.
        levels: Shares of the full effect, for potency. By default 0.5, the ED50.
        effects: Differences from the mean at dose 0, for target doses. A fall is negative.
        scale: `"linear"` or `"log"`: the axis on which a finite p averages, and plots are drawn.
        unit: The unit of dose, for display.
        min_weights: That of every group that has none of its own.
        max_weights: The same.

    Examples:
        >>> import curvedesign_jax as cd
        >>> groups = [cd.Group(cd.models.emax(0, 1, ed50)) for ed50 in (1, 3, 10)]
        >>> plate = Problem(groups, doses=[0, 1, 10, 100], scale="log", target="potency")
        >>> plate.levels.tolist(), plate.allocation.round(2).tolist()
        ([0.5], [0.33, 0.33, 0.33])
    """

    groups: tuple[Group, ...]
    space: Float[Array, "2"] | None
    doses: Float[Array, " doses"] | None
    region: Float[Array, "2"] | None
    measure: Design | None
    p: Any
    allocation: Any
    n: int | None = eqx.field(static=True)
    common_design: bool = eqx.field(static=True)
    shared: tuple[str, ...] = eqx.field(static=True)
    scenarios: tuple[Scenario, ...]
    robust: str = eqx.field(static=True)
    compare: Any
    target: Any
    levels: Float[Array, " levels"] | None
    effects: Float[Array, " effects"] | None
    scale: str = eqx.field(static=True)
    unit: str | None = eqx.field(static=True)

    def __init__(
        self,
        groups: Sequence[Group],
        space: Any = None,
        *,
        doses: Any = None,
        region: Any = None,
        measure: Any = None,
        p: Any = "inf",
        allocation: Any = _EQUAL,
        n: int | None = None,
        common_design: bool = False,
        shared: Iterable[str] = (),
        scenarios: Iterable[Scenario | Mapping[str, Any]] = (),
        robust: str = "average",
        compare: Any = "reference",
        target: Any = "curve",
        levels: Any = None,
        effects: Any = None,
        scale: str = "linear",
        unit: str | None = None,
        min_weights: Any = None,
        max_weights: Any = None,
    ) -> None:
        self.groups = _with_limits(_named(groups), min_weights=min_weights, max_weights=max_weights)
        self.space, self.doses = space_or_doses(space, doses)
        if isinstance(region, (Design, Mapping)) and measure is None:
            region, measure = None, region
        self.region = None if region is None else interval("region", region, point=True)
        self.measure = coerce(Design, "measure", measure)
        self.p = _exponent(p)
        self.allocation = _allocation(allocation, len(self.groups))
        self.n = None if n is None else whole("n", n, 1, limits.SUBJECTS)
        if not isinstance(common_design, (bool, np.bool_)):
            raise CurveDesignError(
                f"common_design must be true or false, not {brief(common_design)}."
            )
        self.common_design = bool(common_design)
        self.shared = tuple(dict.fromkeys([shared] if isinstance(shared, str) else shared))
        scenarios = list(scenarios)
        at_most("The number of scenarios", len(scenarios), limits.SCENARIOS)
        self.scenarios = tuple(_scenario(each) for each in scenarios)
        self.robust = choice("robust", robust, ("average", "maximin"))
        self.compare = checked_compare(compare, names_of(self))
        self.target, self.levels, self.effects = checked_target(target, levels, effects)
        self.scale = choice("scale", scale, SCALES)
        if not isinstance(unit, str | None):
            raise CurveDesignError(f'unit must be text, such as "mg", not {brief(unit)}.')
        self.unit = unit or None

    def __check_init__(self) -> None:
        _check_spaces(self)
        _check_options(self)
        for groups in guesses(self):
            _check_shared(self.shared, groups)

    @classmethod
    def from_dict(cls, study: Mapping[str, Any]) -> "Problem":
        """The problem of a study, given as the contents of a study file."""
        return cls(**options_of(study))

    def to_dict(self) -> dict[str, Any]:
        """The problem as a study, in plain JSON types."""
        return to_dict(self)


def names_of(problem: Problem) -> list[str]:
    """The groups' names."""
    return [str(group.name) for group in problem.groups]


def compares_curves(problem: Problem) -> bool:
    """Whether the target is the curve on a region, and not a few numbers of each group."""
    return isinstance(problem.target, str) and problem.target == "curve"


def rebuilt(problem: Problem, **changes: Any) -> Problem:
    """The problem with other options, checked."""
    return Problem(
        **({key: getattr(problem, key) for key in problem.__dataclass_fields__} | changes)
    )


def guesses(problem: Problem) -> list[tuple[Group, ...]]:
    """The groups under each scenario; the problem's own if it has none."""
    changed = [apply(problem.groups, each.set, problem.shared) for each in problem.scenarios]
    return changed or [problem.groups]


def dose_list(problem: Problem, group: Group) -> Any:
    """The doses that a group may use, or None if it may use an interval."""
    return group.doses if group.doses is not None or group.space is not None else problem.doses


def dose_range(problem: Problem, group: Group) -> Any:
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


def _lowest_compared(problem: Problem, group: Group) -> Any:
    """Where a group's default region starts: on a log scale, at its lowest positive listed dose."""
    doses = dose_list(problem, group)
    if doses is None and group.design is not None and problem.space is group.space is None:
        doses = group.design.points
    if problem.scale == "linear" or doses is None:
        return dose_range(problem, group)[0]
    return namespace(doses).where(doses > 0, doses, doses.max()).min()


def region_of(problem: Problem) -> Any:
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


def weight_limits(problem: Problem, group: Group) -> tuple[Any, Any] | None:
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
    lower, upper = np.zeros(doses.size), np.ones(doses.size)
    for each in limited:
        for key in ("min_weights", "max_weights"):
            if (limit := getattr(each, key)) is not None and limit.shape not in ((), doses.shape):
                raise CurveDesignError(
                    f"{key} of group {each.name!r} has {limit.size} entries for {doses.size} "
                    "doses. Give one for each dose."
                )
        lower = lower if each.min_weights is None else xp.maximum(lower, each.min_weights)
        upper = upper if each.max_weights is None else xp.minimum(upper, each.max_weights)
    return lower, upper


def _check_spaces(problem: Problem) -> None:
    for group in problem.groups:
        dose_range(problem, group)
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
            problem.measure.points,
            problem.region,
        )


def _check_log_scale(problem: Problem) -> None:
    for group in problem.groups:
        given = [each.points for each in (group.design, group.observed) if each is not None]
        for doses in (dose_range(problem, group), *given):
            require(
                lambda lowest: lowest >= 0,
                f'scale = "log" cannot show the negative dose {{}} of group {group.name!r}. Give '
                "the doses themselves, and not their logarithms, or remove scale.",
                doses.min(),
            )
    if problem.measure is not None or not compares_curves(problem):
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


def _check_common(problem: Problem) -> None:
    if any(group.design is not None for group in problem.groups):
        raise CurveDesignError(
            "common_design has no meaning with a fixed design, which would fix all. Remove one."
        )
    message = "common_design needs the same space or doses in all groups. Give them once."
    lists = [dose_list(problem, group) for group in problem.groups]
    if len({np.shape(each) for each in lists}) > 1:
        raise CurveDesignError(message)
    own = [dose_range(problem, g) for g in problem.groups] if lists[0] is None else lists
    for other in own[1:]:
        require(np.array_equal, message, own[0], other)


def _check_options(problem: Problem) -> None:
    if problem.common_design:
        _check_common(problem)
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
        weights = [each.weight for each in problem.scenarios]
        require(lambda w: sum(w) > 0, "Every weight of scenarios is 0. Raise one.", weights)


def _check_shared(shared: tuple[str, ...], groups: tuple[Group, ...]) -> None:
    for name in shared:
        for group in groups:
            if name not in group.model.estimated:
                kind = f"name in shared (not an estimated parameter of group {group.name!r}):"
                raise unknown(kind, name, group.model.estimated)
        first, *others = (values_of(group.model)[name] for group in groups)
        for other in others:
            require(
                lambda a, b: np.isclose(a, b, rtol=1e-9, atol=0),
                f"shared parameter {name} is {{}} in one group and {{}} in another. Make them "
                "equal.",
                first,
                other,
            )
