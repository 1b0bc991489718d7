"""No change to the analysis may move a result by more than the tolerance of its fits."""

import json
import math

import pytest

from .helpers import SAME_FIT
from .stored_analyses import CASES, FILE, as_stored


def comparable(figures):
    """The figures, without what depends on the processor's rounding.

    An estimated power is stored as text with all its digits. A fit with an infinite standard error
    has a singular information matrix, so its other standard errors are only rounding error.
    """
    errors = {
        path: x for path, x in figures.items() if path.endswith("_se") and isinstance(x, list)
    }
    is_singular = [math.inf in of_row for of_row in zip(*errors.values(), strict=True)]
    regular = {
        path: [math.inf if each else x for x, each in zip(column, is_singular, strict=True)]
        for path, column in errors.items()
    }
    powers = {
        path: float(x.removeprefix("mean^"))
        for path, x in figures.items()
        if isinstance(x, str) and x.startswith("mean^")
    }
    return figures | regular | powers


def differences(found, stored):
    """The figures that moved. One near 0 is judged by the size of its neighbours, or of 1."""
    moved = {}
    for path, old in stored.items():
        listed = old if isinstance(old, list) else [old]
        if sizes := [
            abs(each) for each in listed if isinstance(each, float) and math.isfinite(each)
        ]:
            scale = max(sizes) if len(sizes) > 1 else min(max(sizes) + SAME_FIT, 1.0)
            old = pytest.approx(old, rel=SAME_FIT, abs=SAME_FIT * scale)
        if found.get(path, "absent") != old:
            moved[path] = (found.get(path, "absent"), old)
    return moved


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_result_is_the_stored_one(name):
    found, stored = as_stored(CASES[name]()), json.loads(FILE.read_text())[name]
    assert not differences(comparable(found), comparable(stored))
