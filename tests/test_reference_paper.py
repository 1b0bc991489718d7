import pytest

from benchmarks import plain

from .helpers import cases, check_reference


@cases("paper", quick=("2 emax/exponential", "emax free, exp", "table5", "p=1 ", "cubic, right"))
def test_the_papers_cases_are_certified(case):
    solution = check_reference(case)
    truth = plain.criterion(case["study"], solution.designs, solution.allocation)
    assert solution.value == pytest.approx(truth, rel=1e-7)
