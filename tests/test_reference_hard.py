import numpy as np
import pytest

from benchmarks import plain

from .helpers import cases, check_reference


@cases("hard")
@pytest.mark.slow
def test_hard_cases_are_certified(case):
    solution = check_reference(case)
    truth = plain.criterion(case["study"], solution.designs, solution.allocation)
    assert solution.value == pytest.approx(truth, rel=1e-7)
    for design, known in zip(solution.designs, case["designs"], strict=True):
        assert (np.diff(design.points) > 0).all()
        assert design.weights.min() > 0
        assert design.weights.sum() == pytest.approx(1, abs=1e-12)
        assert len(design.points) <= len(known["points"])
        assert (design.points[0] == 0) == (known["points"][0] == 0)
