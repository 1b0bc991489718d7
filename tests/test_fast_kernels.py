"""The kernels that the other tests pass over, since they compile in a hurry."""

import jax
import numpy as np
import pytest

import curvedesign_jax as cd
from benchmarks import plain
from benchmarks.random_problems import random_study, refuted
from curvedesign_jax._runtime import compiled
from curvedesign_jax._sweep.table import close, tour

from .helpers import EXAMPLE


@pytest.fixture
def unhurried(monkeypatch):
    monkeypatch.delenv("CURVEDESIGN_COMPILE")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.mark.slow
@pytest.mark.parametrize("p", ["inf", 2])
def test_numpy_cannot_refute_a_fused_solve(unhurried, p):
    for seed in range(10):
        study = random_study(np.random.default_rng(seed), ("emax", "linear"), ("region",))
        study["p"] = p
        found = cd.solve(cd.Problem.from_dict(study), "newton")
        assert (found.status, refuted(study, found)) == ("optimal", None)


@pytest.mark.slow
def test_a_chained_sweep_is_true_and_bad_rows_do_not_spread(unhurried, problem):
    ranges = {"a.ed50": (0.05, 0.8), "space.upper": (0.8, 1.1), "region.lower": (0, 0.5)}
    random = np.random.default_rng(0)
    table = {path: random.uniform(*ends, 10_000) for path, ends in ranges.items()}
    table["a.ed50"][[10, 5000]] = np.nan, -0.3
    found = cd.sweep(problem, table)
    assert found["status"][found["status"] != "optimal"].to_dict() == {
        10: "invalid",
        5000: "invalid",
    }
    for _, row in found[11::333].iterrows():
        top = row["space.upper"]
        study = plain.under(EXAMPLE, row) | {
            "space": [0, top],
            "region": [row["region.lower"], top],
        }
        designs = [cd.Design(row[f"{name}.points"], row[f"{name}.weights"]) for name in "ab"]
        assert max(design.points.max() for design in designs) == top
        assert plain.criterion(study, designs) == pytest.approx(row["value"], rel=1e-7)
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("CURVEDESIGN_COMPILE", "quick")
            alone = cd.solve(cd.Problem.from_dict(study), "newton")
        assert row["value"] * row["efficiency_bound"] <= alone.value <= row["value"] * (1 + 1e-6)


def test_a_tour_visits_every_row_in_short_steps():
    rows = np.random.default_rng(0).uniform(size=(4096, 2)) * [1, 1e6]
    order = tour(rows)
    assert sorted(order) == list(range(4096))
    # The shortest tour of n random points in the unit square has steps of about 0.71 / √n.
    assert np.hypot(*np.diff(rows[order] / [1, 1e6], axis=0).T).mean() < 1 / 64
    assert close(rows[order]).mean() > 0.99 > 0.5 > close(rows).mean()


def test_a_crowded_process_drops_its_older_programs(monkeypatch):
    monkeypatch.setattr(compiled, "_programs", {})
    monkeypatch.setattr(compiled, "_crowded", lambda: len(compiled._programs) >= 4)
    power = compiled.Compiled(lambda n, x: x**n, static=1)
    assert [power(n, 2) for n in (0, 1, 2, 3, 4, 0)] == [1, 2, 4, 8, 16, 1]
    assert [key[-1] for key in compiled._programs] == [(2,), (3,), (4,), (0,)]
