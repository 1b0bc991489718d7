"""Costly models reach the solver as tables, and the certificate stays true of the models."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import curvedesign_jax as cd
from curvedesign_jax._curves.table import tabulate
from curvedesign_jax._problem import tolerances
from curvedesign_jax._runtime.precision import pack
from curvedesign_jax._search.effort import effort_for
from curvedesign_jax._search.pipeline import Inputs, solve_referenced
from curvedesign_jax._search.scenarios import solve_task
from curvedesign_jax._sweep import batches
from curvedesign_jax._theory import tabulation
from curvedesign_jax._theory.statement import make_task

from .helpers import SAME_VALUE, quick_jit, refused, slow

KINK = 0.3141
JUMP = 0.7772


def in_a_loop(function):
    """The same function, as a loop that the package cannot look into."""
    return lambda t, p: jax.lax.fori_loop(0, 2, lambda _, y: y + function(t, p) / 2, 0.0 * t)


def emax(t, p):
    return p["e0"] + p["top"] * t / (p["ed50"] + t)


def decay(t, p):
    return p["e0"] + p["top"] * jnp.exp(-t / p["ed50"])


def pair(function, first=None, **options):
    guesses = [{"e0": 0.2, "top": 0.7, "ed50": ed50} for ed50 in (0.2, 0.05)]
    groups = [
        cd.Group(cd.Model(function, guesses[0]), name="a", **(first or {})),
        cd.Group(cd.Model(function, guesses[1]), name="b"),
    ]
    return cd.Problem(groups, **({"space": (0, 1)} | options))


def tabulated_task(problem):
    task = make_task(problem)
    return tabulation.through_tables(task, effort_for(task).cells)


def table_of(function, columns=1):
    def build():
        return tabulate(function, columns, jnp.linspace(0, 1, 50), 4000, tolerances.TABLE)

    return quick_jit(build)()


def test_a_table_is_within_its_stated_error_at_kinks_jumps_and_steep_starts(x64):
    def function(t):
        return jnp.stack([jnp.sin(9 * t), abs(t - KINK), (t > JUMP) * t, jnp.sqrt(t)], -1)

    table = table_of(function, 4)
    offsets = np.geomspace(1e-17, 1e-2, 3000)
    near = [place + sign * offsets for place in (KINK, JUMP) for sign in (-1, 1)]
    doses = np.concatenate([np.linspace(0, 1, 20_001), [JUMP], offsets**2, *near])
    errors = abs(quick_jit(jax.vmap(table.at))(doses) - function(doses)).max(0)
    assert (errors <= table.error).all()
    assert table.error.max() < 5e-11
    assert np.isnan([table.at(-1e-9), table.at(1 + 1e-9)]).all()


@pytest.mark.parametrize(
    "function", [lambda t: jnp.log(t - 0.5), lambda t: t + 1e-8 * jnp.sin(1e9 * t)]
)
def test_a_function_that_is_not_finite_or_is_noisy_has_no_table(x64, function):
    assert np.isinf(table_of(lambda t: function(t)[:, None]).error).all()


@pytest.mark.parametrize(
    "options",
    [
        {},
        slow({"p": 2, "region": (0.1, 1.5), "allocation": "optimal", "shared": ["e0"]}),
        slow({"target": "placebo_adjusted", "space": (0.01, 1), "first": {"variance": "cv"}}),
        slow({"space": None, "doses": [0, 0.03, 0.1, 0.5, 1], "first": {"family": "binomial"}}),
        slow({"scenarios": [{"set": {"a.ed50": x}} for x in (0.1, 0.5)], "robust": "maximin"}),
    ],
)
def test_a_loop_gets_the_optimum_of_its_closed_form_from_its_table(x64, options):
    task = tabulated_task(pair(in_a_loop(emax), **options))
    assert task.has_tables
    found = solve_task(task, 0, effort_for(task), None, Inputs(1 - tolerances.CERTIFIED))
    right = cd.solve(pair(emax, **options))
    assert found.bound >= 1 - tolerances.CERTIFIED
    assert found.value == pytest.approx(right.value, rel=SAME_VALUE)


def test_models_of_one_size_share_the_solver(x64):
    first, second = (pack(tabulated_task(pair(in_a_loop(each))))[0] for each in (emax, decay))
    assert first == second
    assert "Program" not in repr(first)


def test_the_error_of_a_table_counts_against_the_bound(x64):
    task = tabulated_task(pair(in_a_loop(emax)))
    (curves,) = task.all_curves
    values = curves.values.copy()
    # One entry of h is made too large by a ten-thousandth, and the table says so.
    for own in values[0]:
        table = curves.tabulated(own).table
        table.error[2] = 1e-4 * abs(table.coefficients[np.isfinite(table.lower), 0, 2]).max()
        table.coefficients[..., 2] *= 1 + 1e-4
    wrong = dataclasses.replace(task, curves=((dataclasses.replace(curves, values=values),),))
    found = solve_referenced(wrong, effort_for(task), None, Inputs(0.9))
    optimum = cd.solve(pair(emax)).value
    assert found.value < optimum * (1 - 1e-5)
    assert 0.9 < found.bound < found.value / optimum


@pytest.mark.slow
def test_a_model_without_an_accurate_table_is_solved_or_refused_as_itself():
    def between(t, p):
        return emax(t, p) + 0 * p["top"] * jnp.sqrt((t - 1.1) * (t - 1.9))

    options = {"region": (2, 3)}
    found = cd.solve(pair(in_a_loop(between), **options), "newton")
    assert found.value == pytest.approx(cd.solve(pair(emax, **options)).value, rel=SAME_VALUE)
    with refused("is not finite at dose 1.1"):
        cd.solve(pair(in_a_loop(between), region=(1, 3)), "newton")


@pytest.mark.slow
def test_a_sweep_goes_through_tables_and_keeps_its_invalid_rows_apart(monkeypatch):
    recipes = set()
    launch = batches.launch
    monkeypatch.setattr(batches, "launch", lambda *given: recipes.add(given[1]) or launch(*given))
    ed50 = np.geomspace(0.01, 2, 9)
    ed50[4] = -0.4321
    group = cd.Group(cd.Model(in_a_loop(emax), {"e0": 0.2, "top": 0.7, "ed50": 0.2}), name="a")
    found = cd.sweep(cd.Problem([group], space=(0, 1)), {"a.ed50": ed50})
    assert sorted(bool(recipe.table_cells) for recipe in recipes) == [False, True]
    assert found["status"][found["status"] != "optimal"].to_dict() == {4: "invalid"}
    # The D-optimal design of the Emax model has its inner dose at ed50 / (1 + 2 ed50).
    inner = [points[1] for points in found["a.points"].drop(4)]
    assert inner == pytest.approx(np.delete(ed50 / (1 + 2 * ed50), 4), rel=1e-3)
