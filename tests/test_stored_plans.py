"""No change to the solver may move a result by more than the solver's own tolerance."""

import json

import pytest

from .helpers import SAME_VALUE
from .stored_plans import CASES, FILE

# Derivatives come from differences in the dose, which are accurate to about this.
SAME_SLOPE = 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_result_is_the_stored_one(name):
    share = SAME_SLOPE if name.startswith("slopes") else SAME_VALUE
    stored = json.loads(FILE.read_text())[name]
    assert CASES[name]() == pytest.approx(stored, rel=share, abs=share * max(map(abs, stored)))
