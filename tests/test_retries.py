"""A sweep's rows that fail are tried again together, with more effort."""

import numpy as np
import pytest

import curvedesign_jax as cd
from curvedesign_jax._search.effort import LEAN
from curvedesign_jax._search.outcome import UNCERTIFIED
from curvedesign_jax._sweep import batches

KM = np.geomspace(0.01, 2, 5)


def one_group(model):
    return cd.Problem([cd.Group(model, name="a")], space=(0, 1))


@pytest.mark.slow
@pytest.mark.parametrize("path", ["0", "1"], ids=["CPU", "GPU"])
def test_failed_rows_go_through_each_level_in_one_batch_and_last_to_the_swarm(monkeypatch, path):
    monkeypatch.setenv("CURVEDESIGN_AS_GPU", path)
    launch = batches.launch
    launches = []

    def failing_without_swarm(work, recipe, shape, common, own, count):
        found = launch(work, recipe, shape, common, own, count)
        if count:
            launches.append((recipe.level, recipe.has_swarm, count))
        if recipe.has_swarm:
            return found
        return found._replace(code=np.full(shape.rows, UNCERTIFIED), bound=np.full(shape.rows, 0.5))

    monkeypatch.setattr(batches, "launch", failing_without_swarm)
    found = cd.sweep(one_group(cd.models.michaelis_menten(1.0, 0.2)), {"a.km": KM})
    assert launches == [(0, False, 5), (1, False, 5), (2, True, 5)]
    assert (found["status"] == "optimal").all()
    # The D-optimal design has its lower dose at km / (1 + 2 km).
    lower = [points[0] for points in found["a.points"]]
    assert lower == pytest.approx(KM / (1 + 2 * KM), rel=1e-3)


@pytest.mark.slow
def test_a_row_with_a_pole_is_invalid_and_one_without_an_answer_is_not_retried(monkeypatch):
    launch = batches.launch
    levels = set()
    monkeypatch.setattr(batches, "launch", lambda *x: levels.add(x[1].level) or launch(*x))
    problem = one_group(cd.models.formula("top * t / (k + t)", {"top": 1, "k": 0.2}))
    found = cd.sweep(problem, {"a.top": [1, 1, 0], "a.k": [0.2, -0.4321, 0.2]})
    assert found["status"].tolist() == ["optimal", "invalid", "singular"]
    assert levels == {0}


@pytest.mark.slow
def test_rows_that_the_lean_mesh_does_not_resolve_go_straight_to_a_finer_one(monkeypatch):
    launch = batches.launch
    levels = set()
    monkeypatch.setattr(batches, "launch", lambda *x: levels.add(x[1].level) or launch(*x))
    random = np.random.default_rng(0)
    table = {f"{name}.ed50": 10 ** random.uniform(-3, 0, 600) for name in "ab"}
    table |= {f"{name}.hill": random.uniform(0.6, 4, 600) for name in "ab"}
    groups = [cd.Group(cd.models.sigmoid_emax(0, 1, 0.4, 3), name=name) for name in "ab"]
    found = cd.sweep(cd.Problem(groups, space=(0, 1)), table)
    assert (found["status"] == "optimal").all()
    assert levels == {LEAN, 1}
