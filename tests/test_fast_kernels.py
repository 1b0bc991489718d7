"""The fastest kernels: fully optimised, without XLA's internals, and where they fall back."""

import jax
import numpy as np
import pytest

import curvedesign_jax as cd
from benchmarks import plain
from benchmarks.random_problems import random_study, refuted
from curvedesign_jax._curves.model import frozen, mean_and_gradient
from curvedesign_jax._planning import solve
from curvedesign_jax._runtime import compiled, fusion
from curvedesign_jax._runtime.saturation import first_order
from curvedesign_jax._search import pipeline

from .helpers import EXAMPLE, OPTIMUM, SAME_VALUE


@pytest.mark.slow
@pytest.mark.parametrize("p", ["inf", 2])
def test_numpy_cannot_refute_an_optimised_solve(optimised_code, p):
    for seed in range(10):
        study = random_study(np.random.default_rng(seed), ("emax", "linear"), ("region",))
        study["p"] = p
        found = cd.solve(cd.Problem.from_dict(study), "newton")
        assert (found.status, refuted(study, found)) == ("optimal", None)


@pytest.mark.slow
def test_a_sweep_in_waves_is_true_and_bad_rows_do_not_spread(optimised_code, problem):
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
        assert (
            row["value"] * row["efficiency_bound"] <= alone.value <= row["value"] * (1 + SAME_VALUE)
        )


def test_a_crowded_process_drops_its_older_programs(compiling_anew, monkeypatch):
    monkeypatch.setattr(compiled, "_crowded", lambda: len(compiled._programs) >= 4)
    power = compiled.Compiled(lambda n, x: x**n, static=1)
    assert [power(n, 2) for n in (0, 1, 2, 3, 4, 0)] == [1, 2, 4, 8, 16, 1]
    assert [key[-1] for key in compiled._programs] == [(2,), (3,), (4,), (0,)]


def test_without_xlas_internals_the_result_is_the_same(compiling_anew, monkeypatch, problem):
    monkeypatch.setattr(compiled, "QUICK", (*compiled.QUICK, ("xla_no_such_option", 1)))
    monkeypatch.setattr(fusion, "set_xla_metadata", None)
    found = cd.solve(problem, key=0)
    assert (found.status, found.value) == ("optimal", pytest.approx(OPTIMUM))


@pytest.mark.parametrize(
    "formula",
    ["a / (1 + (b / t)^c)", "a * exp(c * (t - b) * 300) / (1 + exp(c * (t - b) * 300))"],
    ids=["a pole at 0", "a square that overflows"],
)
@pytest.mark.parametrize("as_function", [False, True])
def test_first_order_code_takes_the_same_limits(x64, formula, as_function):
    model = cd.models.formula(formula, {"a": 1, "b": 0.2, "c": 2})
    own = frozen(cd.Model(lambda t, p: model.fn(t, p), model.parameters)) if as_function else model
    doses = np.array([0, 0.2, 0.5, 1])
    rows = jax.vmap(lambda t: jax.numpy.stack(mean_and_gradient(own, t)[1]))
    with first_order(True):
        found = jax.jit(rows)(doses)
    assert np.isfinite(found).all()
    assert found == pytest.approx(model.gradient(doses), abs=1e-12)


def test_a_function_needs_no_more_guards_than_its_formula(x64):
    def guards(model):
        with first_order(True):
            return str(jax.make_jaxpr(mean_and_gradient)(frozen(model), 0.5)).count("_where")

    formula = cd.models.formula("a * t / (b + t)", {"a": 1, "b": 0.2})
    function = cd.Model(lambda t, p: p["a"] * t / (p["b"] + t), formula.parameters)
    assert 0 < guards(function) == guards(formula)


def test_the_swarm_runs_where_the_finish_alone_falls_short(problem, monkeypatch):
    explore, calls = pipeline.explore, []
    monkeypatch.setattr(pipeline, "explore", lambda *given: calls.append(1) or explore(*given))
    assert (cd.solve(problem).status, calls) == ("optimal", [])
    assert (cd.solve(problem, key=0).status, calls) == ("optimal", [1])
    monkeypatch.setattr(solve, "LEVELS", 1)
    cd.solve(problem, tolerance=1e-16)
    assert calls == [1, 1]
