"""The constructors' checks, made again on a problem whose numbers were replaced."""

from .group import checked_again, constructed
from .problem import Problem, checked_subjects, rebuilt
from .scenario_table import is_table


def check_again(problem: Problem) -> None:
    """Pass a problem and all its parts through their constructors. It may be traced or frozen."""
    checked_subjects(problem.n)
    rebuilt(
        problem,
        groups=[checked_again(group) for group in problem.groups],
        measure=constructed(problem.measure),
        scenarios=problem.scenarios
        if is_table(problem.scenarios)
        else list(map(constructed, problem.scenarios)),
        # A constructor takes neither a traced n nor a frozen target. From here on, the checks ask
        # only whether there is an n, and whether the target is a function.
        n=None if problem.n is None else 1,
        target=problem.target if isinstance(problem.target, str) else abs,
    )
