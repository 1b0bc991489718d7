"""Designs to compare with: D-optimal, the paper's standard design, and the usual ones."""

import numpy as np
from jaxtyping import Float

from .._curves.model import Model
from .._problem.design import Design
from .._problem.group import Group
from .._problem.problem import Problem, guesses
from .._problem.spaces import dose_list, dose_range, region_of, weight_limits
from .._runtime.errors import CurveDesignError
from .._runtime.values import Numbers, interval
from .plans import DesignsLike, VectorLike, read_designs, support, within_limits
from .solve import solve

_STANDARD_FRACTIONS = np.array([0, 0.05, 0.2, 0.6, 1])
# Doses that span this ratio or more are usually run as a dilution series.
_DILUTION_RATIO = 100
# One for each column of a 96-well plate.
_DILUTION_DOSES = 12


def d_optimal_design(
    model: Model, space: VectorLike | None = None, *, doses: VectorLike | None = None
) -> Design:
    """The certified D-optimal design of one model with a normal response, on an interval or a list.

    By the theorem of Kiefer and Wolfowitz it minimises the largest variance of the curve, so it is
    the optimum for the model as the only group.
    """
    measure = None if doses is None else Design(doses)
    solution = solve(Problem([Group(model)], space, doses=doses, measure=measure))
    if not solution.certified:
        raise CurveDesignError(
            "No D-optimal design could be certified. Solve a problem with this one group to see "
            "the best."
        )
    return solution.designs[0]


def standard_design(space: VectorLike = (0, 1)) -> Design:
    """The paper's standard design: equal weights at 0%, 5%, 20%, 60% and 100% of the space."""
    lower, upper = interval("space", space)
    return Design(lower * (1 - _STANDARD_FRACTIONS) + upper * _STANDARD_FRACTIONS)


def _dilution_start(
    problem: Problem, ends: Float[Numbers, "2"], used: Float[np.ndarray, " doses"]
) -> float | None:
    """The lowest positive dose of a dilution series, or None if even spacing suits the space."""
    lower, upper = ends
    least = used[used > 0].min(initial=np.inf)
    if lower > 0:
        return lower if problem.scale == "log" or upper >= _DILUTION_RATIO * lower else None
    if lower == 0 and problem.scale == "log" and (start := region_of(problem)[0]) > 0:
        return min(start, upper / _DILUTION_RATIO)
    if lower == 0 and (problem.scale == "log" or upper >= _DILUTION_RATIO * least):
        return min(least / 10, upper / _DILUTION_RATIO)
    return None


def usual_designs(
    problem: Problem, designs: DesignsLike
) -> tuple[tuple[Design, ...], Float[Numbers, " groups"], str]:
    """The designs that one would run without optimising, their allocation, and their name.

    Each group gets equal weights, as far as its limits allow: on its list of doses, on evenly
    spaced doses, or on a dilution series if the space or the doses of `designs` span decades. A
    fixed design or a fixed allocation is kept.
    """
    parameter_counts = [
        len(group.model.estimated) for groups in guesses(problem) for group in groups
    ]
    used = np.concatenate(
        [support(each).points for each in read_designs(problem, designs, None)[0]]
    )
    usual = []
    name = "equal numbers at the listed doses"
    for group in problem.groups:
        doses = dose_list(problem, group)
        ends = dose_range(problem, group)
        weights = None
        if group.design is not None:
            doses = group.design.points
            weights = group.design.weights
        elif doses is not None:
            if (bounds := weight_limits(problem, group)) is not None:
                weights = within_limits(np.full(doses.size, 1 / doses.size), *bounds)
        elif (start := _dilution_start(problem, ends, used)) is not None:
            series = np.geomspace(
                start, ends[1], max(_DILUTION_DOSES, max(parameter_counts) + 1) - (ends[0] == 0)
            )
            doses = np.union1d(series, ends[:1])
            name = "a dilution series"
        else:
            doses = np.linspace(ends[0], ends[1], max(5, max(parameter_counts) + 1))
            name = "evenly spaced doses"
        usual.append(Design(doses, weights))
    free = isinstance(problem.allocation, str)
    return tuple(usual), np.full(len(usual), 1 / len(usual)) if free else problem.allocation, name
