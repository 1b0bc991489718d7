"""`exact_design`: the optimum in whole subjects, improved by exchange."""

from .._problem.problem import Problem
from .exchange import exchanged
from .rounding import ExactDesign, with_subjects
from .solution import Solution
from .solve import solve


def exact_design(
    problem: Problem, n: int | None = None, *, solution: Solution | None = None
) -> ExactDesign:
    """The best whole numbers of subjects found by rounding the optimum and exchanging subjects.

    The search is seeded and local, so it proves nothing; the result's `efficiency`, against the
    certified approximate optimum, shows how little could still be gained.

    Args:
        problem: What to design for.
        n: The total number of subjects. By default, the problem's n.
        solution: The problem's solution, if it is known already. This saves solving again.
    """
    problem = with_subjects(problem, n)
    return exchanged(problem, solve(problem) if solution is None else solution)
