import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import curvedesign_jax as cd
from curvedesign_jax._runtime import compiled

from .helpers import DOSES, SAME_VALUE, quick_jit, slow

START = np.array([0.2, 1.2, 0.28, 0.01, 1.0, 0.05, 1.1, 0.4])


def build(v, second=None, **options):
    groups = (
        cd.Group(cd.models.emax(0.2, 0.7, v[0]), v[1], "a"),
        cd.Group(cd.models.exponential(0.183, 0.017, v[2]), 1.478, "b", **(second or {})),
    )
    space = {} if "doses" in options else {"space": (v[3], v[4])}
    return cd.Problem(
        groups, **({"region": (v[5], v[6]), "allocation": (v[7], 1 - v[7])} | space | options)
    )


def differences(function, at, step=1e-5):
    return np.stack(
        [(function(at + step * e) - function(at - step * e)) / (2 * step) for e in np.eye(len(at))],
        -1,
    )


def with_derivative(function, transform):
    both = quick_jit(transform(lambda v: (function(v),) * 2, has_aux=True))
    return both(START)[0], lambda v: both(v)[1]


@pytest.mark.parametrize(
    ("transform", "options"),
    [
        (jax.jacrev, lambda v: {}),
        (jax.jacfwd, lambda v: {"p": 1, "allocation": "optimal"}),
        slow(
            jax.jacfwd,
            lambda v: {
                "p": 2,
                "second": {"design": cd.Design(v[4] * np.array([0.1, 0.5, 0.8, 1]))},
            },
        ),
        slow(
            jax.jacfwd,
            lambda v: {
                "doses": DOSES,
                "region": (v[5], v[4]),
                "second": {"max_weights": [1] * 7 + [v[7] / 2]},
                "scenarios": [{"set": {}}, {"set": {"a.ed50": 3 * v[0]}}],
                "robust": "maximin",
            },
        ),
    ],
    ids=["p = inf", "p = 1, optimal allocation", "p = 2, fixed design", "maximin, limits"],
)
def test_derivatives_match_central_differences(x64, transform, options):
    def results(v):
        found = cd.solve(build(v, **options(v)), "newton")
        return jnp.concatenate(
            [found.value[None], found.allocation, *jax.tree.leaves(found.designs)]
        )

    derivative, function = with_derivative(results, transform)
    assert np.abs(derivative).max() > 0.1
    assert derivative == pytest.approx(differences(function, START), rel=1e-5, abs=1e-5)


@pytest.mark.slow
def test_outside_jit_the_search_is_a_plain_call_and_the_gradient_is_the_same(x64, monkeypatch):
    stored = []

    def store(name, program, _, numbers):
        stored.append(name)
        return program(*numbers)

    def weight(ed50):
        guesses = [{"set": {}}, {"set": {"a.ed50": 0.6}}]
        problem = build([ed50, *START[1:]], scenarios=guesses, robust="maximin")
        return cd.solve(problem).designs[0].weights[0]

    monkeypatch.setattr(compiled.policy, "store", lambda: store)
    slope = jax.grad(weight)(0.2)
    assert sum("_packed_optimum" in name for name in stored) == 1
    assert float(slope) == pytest.approx((weight(0.201) - weight(0.199)) / 0.002, rel=1e-3)


class Enzyme(eqx.Module):
    vmax: jax.Array
    km: jax.Array

    def __call__(self, t):
        return self.vmax * t / (self.km + t)


@pytest.mark.slow
def test_second_derivatives_through_an_equinox_module(x64):
    def inner_point(km):
        group = cd.Group(cd.Model(Enzyme(jnp.ones(()), km)))
        found = cd.solve(cd.Problem((group, group), space=(0, 1)), "newton", mesh=72)
        return found.designs[0].points[0] + found.value

    # The value is constant, and the D-optimal point is km / (2 km + 1).
    first, second = quick_jit(lambda km: jax.jvp(jax.grad(inner_point), (km,), (1.0,)))(0.3)
    assert (first, second) == pytest.approx((1 / 1.6**2, -4 / 1.6**3), rel=1e-4)


@pytest.mark.parametrize("method", ["newton", "swarm"])
@pytest.mark.slow
def test_a_large_batch_with_bad_lanes(x64, method):
    def solve(ed50, emax, sigma):
        groups = cd.Group(cd.models.emax(0.2, emax, ed50), sigma), cd.Group(cd.models.linear(0, 1))
        return cd.solve(cd.Problem(groups, space=(0, 1)), method, particles=4)

    size = 4096
    ed50, emax, sigma = np.linspace(0.1, 0.5, size), np.ones(size), np.ones(size)
    ed50[1], emax[2], sigma[3] = np.nan, 0, -1
    found = quick_jit(jax.vmap(solve))(ed50, emax, sigma)
    assert found.status[:4].tolist() == ["optimal", "invalid", "singular", "invalid"]
    assert np.isnan(found.value[1:4]).all()
    assert (found.status[4:] == "optimal").all()
    assert jax.tree.map(lambda x: x[0], found).to_dict()["value"] == pytest.approx(
        solve(0.1, 1.0, 1.0).value, rel=SAME_VALUE
    )


def test_new_values_do_not_recompile_and_closures_are_differentiated(x64):
    traces = []

    def mean(t, p):
        traces.append(t)
        return p["a"] * jnp.exp(t / p["b"])

    def value(a, b, top):
        group = cd.Group(cd.Model(mean, {"a": a, "b": b}), a, name=f"group {a}")
        return cd.solve(
            cd.Problem((group, cd.Group(cd.models.linear(0, 1))), space=(0, top)), "newton"
        ).value

    first, count, programs = value(1, 0.5, 1), len(traces), set(compiled._programs)
    assert value(np.float32(2), jnp.array(0.7), 3.0) != first
    # A function is traced once in each call, in case it has changed.
    assert (len(traces), set(compiled._programs)) == (count + 1, programs)

    def closed(power):
        group = cd.Group(cd.Model(lambda t, p: p[0] * t**power, [1.0]))
        return cd.variance(cd.Problem((group, group), space=(0, 1)), cd.Design([1.0]), 0.5)

    assert quick_jit(jax.grad(closed))(1.0) == pytest.approx(2 * np.log(0.5))


def test_the_criterion_is_differentiable_in_the_design(x64):
    def value(v):
        return cd.criterion(build(v), cd.Design(jnp.array([0.01, v[0], 0.7, 1.0])))

    derivative, function = with_derivative(value, jax.grad)
    assert derivative == pytest.approx(differences(function, START), rel=1e-6, abs=1e-6)


@pytest.mark.slow
def test_solve_and_its_gradient_lower_for_cuda_without_callbacks(x64, problem, monkeypatch):
    monkeypatch.setenv("CURVEDESIGN_AS_GPU", "1")
    function = jax.jit(jax.value_and_grad(lambda problem: cd.solve(problem).value))
    text = jax.export.export(function, platforms=["cuda"])(problem).mlir_module()
    assert "stablehlo.while" in text
    assert set(re.findall(r"custom_call @([\w.]+)", text)) <= {"cu_threefry2x32_ffi"}
