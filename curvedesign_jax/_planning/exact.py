"""`exact_design`: the optimum in whole subjects, improved by exchange."""

from typing import Any

from .._problem.problem import Problem
from .exchange import exchanged
from .rounding import ExactDesign, with_subjects
from .solve import solve


def exact_design(problem: Problem, n: int | None = None, *, solution: Any = None) -> ExactDesign:
    """The best whole numbers of subjects found by rounding the optimum and exchanging subjects.

    The search is seeded and local, so it proves nothing; the result's `efficiency`, against the
    certified approximate optimum, shows how little could still be gained.

    Args:
        problem: What to design for.
        n: The subjects in all; the problem's by default.
        solution: The problem's solution, if it is at hand.
    """
    problem = with_subjects(problem, n)
    return exchanged(problem, solve(problem) if solution is None else solution)
