"""Designs to compare with: D-optimal, the paper's standard design, and the usual ones."""

import numpy as np
from jaxtyping import Float

from .._curves.model import Model
from .._problem.design import Design
from .._problem.group import Group
from .._problem.problem import Problem, model_variants
from .._problem.spaces import dose_list, dose_range, region_of, weight_limits
from .._runtime.errors import CurveDesignError
from .._runtime.values import Numbers, interval
from .._scoring.plans import DesignsLike, VectorLike, read_designs, support, within_limits
from .._theory.arm_lists import Arms, ListedArms
from .._theory.statement import arms_of
from .._theory.task import WHOLE_ARMS
from .solve import solve

_STANDARD_FRACTIONS = np.array([0, 0.05, 0.2, 0.6, 1])
# Doses that span this ratio or more are usually run as a dilution series.
_DILUTION_RATIO = 100
# One for each column of a 96-well plate.
_DILUTION_DOSES = 12


def d_optimal_design(
    model: Model, space: VectorLike | None = None, *, doses: VectorLike | None = None
) -> Design:
    """Find the locally D-optimal design of one model, for normal errors of constant variance.

    It maximises the determinant of the information matrix. By the equivalence theorem of Kiefer and
    Wolfowitz it also minimises the largest variance of the fitted curve, and it is found and
    certified in that way.

    Args:
        model: The model, with the parameter values at which the design is optimal.
        space: The lowest and the highest dose.
        doses: The only doses that may be given, in place of `space`.

    Returns:
        The D-optimal design.

    Raises:
        CurveDesignError: If not exactly one of `space` and `doses` is given, the model is not
            finite or cannot be estimated on those doses, or no design could be certified.

    Examples:
        >>> design = cd.d_optimal_design(cd.models.emax(e0=0, emax=1, ed50=0.25), space=(0, 1))
        >>> design.points.round(3).tolist(), design.weights.round(3).tolist()
        ([0.0, 0.167, 1.0], [0.333, 0.333, 0.333])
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
    """Make the standard design of Dette and Schorning, as a baseline for comparisons.

    Args:
        space: The lowest and the highest dose.

    Returns:
        The design with equal weights at 0%, 5%, 20%, 60% and 100% of the way through the space.

    Raises:
        CurveDesignError: If `space` is not two finite numbers in rising order.

    Examples:
        >>> cd.standard_design((0, 200)).points.round(2).tolist()
        [0.0, 10.0, 40.0, 120.0, 200.0]
    """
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


def _equal_on_arms(problem: Problem, arms: Arms, group: int) -> Design:
    """Equal weights on a group's arms, or on a sample of a long list, within any limits."""
    own, listed = problem.groups[group], arms.of_group(group)
    if own.design is not None:
        return own.design
    assert isinstance(listed, ListedArms)
    numbers = listed.sample(WHOLE_ARMS) if arms.are_long[group] else np.arange(listed.count)
    weights = np.full(numbers.size, 1 / numbers.size)
    if (limits := weight_limits(problem, own)) is not None:
        weights = within_limits(weights, *limits)
    return Design(arms.form.points(listed.at(numbers)), weights)


def usual_designs(
    problem: Problem, designs: DesignsLike
) -> tuple[tuple[Design, ...], Float[Numbers, " groups"], str]:
    """The designs that one would run without optimising, their allocation, and their name.

    Each group gets equal weights, as far as its limits allow: on its list of doses, on evenly
    spaced doses, or on a dilution series if the space or the doses of `designs` span decades. A
    fixed design or a fixed allocation is kept.
    """
    free = isinstance(problem.allocation, str)
    allocation = (
        np.full(len(problem.groups), 1 / len(problem.groups)) if free else problem.allocation
    )
    if (arms := arms_of(problem)) is not None:
        on_arms = tuple(_equal_on_arms(problem, arms, k) for k in range(len(problem.groups)))
        return (
            on_arms,
            allocation,
            f"equal numbers on {'a sample of the' if any(arms.are_long) else 'all'} arms",
        )
    parameter_counts = [
        len(group.model.estimated) for groups in model_variants(problem) for group in groups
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
    return tuple(usual), allocation, name
