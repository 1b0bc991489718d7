"""The design problem, and the checks that its options agree with each other."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._runtime.errors import CurveDesignError, at_most, brief, unknown
from . import limits
from .design import Design, coerce
from .group import Group, check_limits, is_limited, space_or_doses
from .model import replace, values_of
from .scenario import Scenario, apply
from .values import (
    INFINITY,
    OPTIMAL,
    Module,
    choice,
    interval,
    namespace,
    numbers,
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


def _allocation(allocation: Any) -> Any:
    if isinstance(allocation, str):
        choice("allocation (or give two shares):", allocation, ("optimal",))
        return OPTIMAL
    array = shares("allocation", allocation)
    if array.shape != (2,):
        raise CurveDesignError(f'allocation must be two shares or "optimal", not {brief(array)}.')
    return array


def _named(groups: Any) -> tuple[Group, Group]:
    if not isinstance(groups, Sequence) or [type(g) for g in groups] != [Group, Group]:
        raise CurveDesignError("groups must be exactly two Group objects, one for each curve.")
    first, second = (
        group if group.name is not None else replace(group, name=f"group{k + 1}")
        for k, group in enumerate(groups)
    )
    if first.name == second.name:
        raise CurveDesignError(f"Both groups have the name {brief(first.name)}. Rename one.")
    return first, second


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
    """Two curves to compare, and the experiment that may be run on them.

    Args:
        groups: The two groups.
        space: The interval of doses, for groups without their own.
        doses: A list of doses, in place of `space`.
        region: Where the curves are compared. By default, the doses that the groups have in common.
        measure: Points and weights at which they are compared, in place of `region`.
        p: The norm of the variance function that is minimised, from 1 to `"inf"`.
        allocation: The groups' shares of the new observations, or `"optimal"`.
        n: The number of new observations in all.
        common_design: Whether both groups must have the same design.
        shared: Names of parameters that the curves have in common.
        scenarios: Guesses under which the design must hold up.
        robust: `"average"` of the criterion over the scenarios, or `"maximin"` efficiency.
    """

    groups: tuple[Group, Group]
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

    def __init__(
        self,
        groups: Sequence[Group],
        space: Any = None,
        *,
        doses: Any = None,
        region: Any = None,
        measure: Any = None,
        p: Any = "inf",
        allocation: Any = (0.5, 0.5),
        n: int | None = None,
        common_design: bool = False,
        shared: Iterable[str] = (),
        scenarios: Iterable[Scenario | Mapping[str, Any]] = (),
        robust: str = "average",
    ) -> None:
        self.groups = _named(groups)
        self.space, self.doses = space_or_doses(space, doses)
        if isinstance(region, (Design, Mapping)) and measure is None:
            region, measure = None, region
        self.region = None if region is None else interval("region", region, point=True)
        self.measure = coerce(Design, "measure", measure)
        self.p = _exponent(p)
        self.allocation = _allocation(allocation)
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

    def __check_init__(self) -> None:
        _check_spaces(self)
        _check_options(self)
        for groups in guesses(self):
            _check_shared(self.shared, groups)

    @classmethod
    def from_dict(cls, study: Mapping[str, Any]) -> "Problem":
        """The problem of a study, given as the contents of a study file."""
        from .study import from_dict

        return from_dict(study)

    def to_dict(self) -> dict[str, Any]:
        """The problem as a study, in plain JSON types."""
        from .study_writer import to_dict

        return to_dict(self)


def rebuilt(problem: Problem, **changes: Any) -> Problem:
    """The problem with other options, checked."""
    return Problem(
        **({key: getattr(problem, key) for key in problem.__dataclass_fields__} | changes)
    )


def guesses(problem: Problem) -> list[tuple[Group, Group]]:
    """The two groups under each scenario; the problem's own if it has none."""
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


def region_of(problem: Problem) -> Any:
    """The interval on which the curves are compared."""
    if problem.measure is not None:
        points = problem.measure.points
        return namespace(points).stack([points.min(), points.max()])
    if problem.region is not None:
        return problem.region
    first, second = (dose_range(problem, group) for group in problem.groups)
    if first is second:
        return first
    xp = namespace(first, second)
    return xp.stack([xp.maximum(first[0], second[0]), xp.minimum(first[1], second[1])])


def weight_limits(problem: Problem, group: Group) -> tuple[Any, Any] | None:
    """The least and greatest weight at each listed dose. A common design obeys both groups'."""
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
                    "doses. "
                    "Give one for each dose."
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


def _check_common(problem: Problem) -> None:
    if any(group.design is not None for group in problem.groups):
        raise CurveDesignError(
            "common_design has no meaning with a fixed design, which would fix both. Remove one."
        )
    message = "common_design needs the same space or doses in both groups. Give them once."
    lists = [dose_list(problem, group) for group in problem.groups]
    if np.shape(lists[0]) != np.shape(lists[1]):
        raise CurveDesignError(message)
    ranges = [dose_range(problem, group) for group in problem.groups]
    require(np.array_equal, message, *(ranges if lists[0] is None else lists))


def _check_options(problem: Problem) -> None:
    if problem.common_design:
        _check_common(problem)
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
            "allocation {} leaves a group with no observations. Give both a share above 0.",
            problem.allocation,
        )
    if problem.robust == "maximin" and not problem.scenarios:
        raise CurveDesignError('robust = "maximin" needs scenarios. Add some, or remove robust.')
    if problem.scenarios:
        weights = [each.weight for each in problem.scenarios]
        require(lambda w: sum(w) > 0, "Every weight of scenarios is 0. Raise one.", weights)


def _check_shared(shared: tuple[str, ...], groups: tuple[Group, Group]) -> None:
    for name in shared:
        for group in groups:
            if name not in group.model.estimated:
                kind = f"name in shared (not an estimated parameter of group {group.name!r}):"
                raise unknown(kind, name, group.model.estimated)
        require(
            lambda a, b: np.isclose(a, b, rtol=1e-9, atol=0),
            f"shared parameter {name} is {{}} in one group and {{}} in the other. Make them equal.",
            *(values_of(group.model)[name] for group in groups),
        )
