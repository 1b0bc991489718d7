"""`exact_design`: the optimum in whole subjects, improved by exchange."""

from .._problem.problem import Problem
from .exchange import exchanged
from .rounding import ExactDesign, with_subjects
from .solution import Solution
from .solve import solve


def exact_design(
    problem: Problem, n: int | None = None, *, solution: Solution | None = None
) -> ExactDesign:
    """Find a good exact design, by rounding the optimum and exchanging subjects between doses.

    The search is local, with restarts from a fixed seed, so its result need not be the best exact
    design. The result's `efficiency`, relative to the optimal approximate design, shows how much
    could at most be gained.

    Args:
        problem: The design problem: the groups' curves, the doses allowed, and what is compared.
        n: The total number of new subjects. By default, the problem's `n`.
        solution: The result of `solve` for this problem, if it is at hand. This saves solving
            again.

    Returns:
        The best doses and whole numbers of subjects that were found.

    Raises:
        CurveDesignError: If there is no `n`, `n` is too small to estimate every curve or does not
            suit the limits on the weights, the problem cannot be solved, or the call is inside a
            JAX transformation.

    Examples:
        >>> a = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.25), name="a")
        >>> b = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.5), name="b")
        >>> problem = cd.Problem((a, b), space=(0, 1))
        >>> exact = cd.exact_design(problem, n=12)
        >>> [counts.tolist() for counts in exact.counts]
        [[2, 2, 2], [2, 2, 2]]
    """
    problem = with_subjects(problem, n)
    return exchanged(problem, solve(problem) if solution is None else solution)
