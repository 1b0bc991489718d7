"""Designs to compare with: D-optimal, the paper's standard design, and evenly spaced doses."""

from typing import Any

import numpy as np

from .._problem.design import Design
from .._problem.group import Group
from .._problem.model import Model
from .._problem.problem import Problem, dose_list, dose_range, guesses
from .._problem.values import interval
from .._runtime.errors import CurveDesignError
from .solve import solve

_STANDARD = np.array([0, 0.05, 0.2, 0.6, 1])


def d_optimal_design(model: Model, space: Any = None, *, doses: Any = None) -> Design:
    """The certified D-optimal design of one model with a normal response, on an interval or a list.

    By the theorem of Kiefer and Wolfowitz it minimises the largest variance of the curve, so it is
    the optimum for comparing the model with itself.
    """
    group = Group(model)
    solution = solve(
        Problem(
            (group, group), space, doses=doses, measure=None if doses is None else Design(doses)
        )
    )
    if not solution.certified:
        raise CurveDesignError(
            "No D-optimal design could be certified. Solve the model against itself to see the "
            "best."
        )
    return solution.designs[0]


def standard_design(space: Any = (0, 1)) -> Design:
    """The paper's standard design: equal weights at 0%, 5%, 20%, 60% and 100% of the space."""
    lower, upper = interval("space", space)
    return Design(lower * (1 - _STANDARD) + upper * _STANDARD)


def even_designs(problem: Problem) -> tuple[Design, ...]:
    """Equal weights on each group's list, or on five or more evenly spaced doses."""
    count = max(
        5, *(len(group.model.estimated) + 1 for groups in guesses(problem) for group in groups)
    )
    designs = []
    for group in problem.groups:
        doses, (lower, upper) = dose_list(problem, group), dose_range(problem, group)
        designs.append(
            group.design or Design(np.linspace(lower, upper, count) if doses is None else doses)
        )
    return tuple(designs)
