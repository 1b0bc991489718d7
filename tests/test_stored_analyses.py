"""No change to the analysis may move a result by more than the tolerance of its fits."""

import json

import pytest

from .helpers import SAME_FIT
from .stored_analyses import CASES, FILE, as_stored


def differences(found, stored):
    """The figures that moved. One near 0 is judged by the size of its neighbours, or of 1."""
    moved = {}
    for path, old in stored.items():
        listed = old if isinstance(old, list) else [old]
        if sizes := [abs(each) for each in listed if isinstance(each, float)]:
            scale = max(sizes) if len(sizes) > 1 else min(max(sizes) + SAME_FIT, 1.0)
            old = pytest.approx(old, rel=SAME_FIT, abs=SAME_FIT * scale)
        if found.get(path, "absent") != old:
            moved[path] = (found.get(path, "absent"), old)
    return moved


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_result_is_the_stored_one(name):
    assert not differences(as_stored(CASES[name]()), json.loads(FILE.read_text())[name])
