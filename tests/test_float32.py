"""The library inside a program with JAX's default setting, which is float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import curvedesign_jax as cd

from .helpers import DOSES, quick_jit, refused

DESIGN = cd.Design([0, 0.1, 0.3, 1])
ED50S = np.array([0.125, 0.25, 0.5], np.float32)
DOSE = np.repeat(DOSES, 2)
NOISE = 0.02 * np.random.default_rng(0).normal(size=DOSE.size)


def problem_with(ed50, **options):
    models = cd.models.emax(0, 1, ed50), cd.models.exponential(0.2, 0.02, 0.3)
    return cd.Problem([cd.Group(each) for each in models], **options or {"space": (0, 1)})


def optimum(ed50):
    solution = cd.solve(problem_with(ed50), "newton")
    return jnp.stack([solution.value, solution.designs[0].points[1]])


def with_a_closure(ed50):
    model = cd.Model(lambda t, p: p["a"] + p["b"] * t / (ed50 + t), {"a": 0.0, "b": 1.0})
    return cd.criterion(cd.Problem([cd.Group(model)], space=(0, 1)), cd.Design([0, 0.1, 0.5]))


def fitted(ed50):
    # JAX remembers the precision in which it first traced a NumPy array, and other tests use x64.
    dose, noise = DOSE.copy(), NOISE.copy()
    fit = cd.fit("emax", dose, dose / (ed50 + dose) + noise)
    return jnp.stack([fit.parameters["ed50"], fit.standard_errors["ed50"], fit.model(0.3)])


FUNCTIONS = {
    "criterion": lambda ed50: cd.criterion(problem_with(ed50), DESIGN),
    "variance": lambda ed50: cd.variance(problem_with(ed50), DESIGN, jnp.stack([ed50, 0.9])),
    "efficiency": lambda ed50: cd.efficiency(problem_with(ed50), DESIGN),
    "a closure": with_a_closure,
    "solve": optimum,
    "fit": fitted,
}


def by_differences(function, ed50, step=1e-4):
    """The value and the derivative, from plain calls in float64."""
    with jax.enable_x64(True):
        lower, middle, upper = (np.asarray(function(float(ed50) + k * step)) for k in (-1, 0, 1))
    return middle, (upper - lower) / (2 * step)


@pytest.mark.parametrize(
    "name", [x if x == "criterion" else pytest.param(x, marks=pytest.mark.slow) for x in FUNCTIONS]
)
def test_values_and_derivatives_are_float32_and_right(name):
    function = FUNCTIONS[name]

    def with_derivative(ed50):
        value, pull_back = jax.vjp(function, ed50)
        return value, pull_back(jnp.ones_like(value))[0]

    values, slopes = quick_jit(jax.vmap(with_derivative))(ED50S)
    assert values.dtype == slopes.dtype == np.float32
    for ed50, value, slope in zip(ED50S, values, slopes, strict=True):
        true_value, true_slope = by_differences(function, ed50)
        assert value == pytest.approx(true_value, rel=1e-5)
        assert slope == pytest.approx(true_slope.sum(), rel=1e-4)
    assert not jax.config.jax_enable_x64


@pytest.mark.slow
def test_scan_and_jacfwd():
    def total(ed50s):
        return jax.lax.scan(lambda kept, ed50: (kept + optimum(ed50), None), jnp.zeros(2), ed50s)[0]

    slopes = quick_jit(jax.jacfwd(total))(ED50S)
    true = np.transpose([by_differences(optimum, each)[1] for each in ED50S])
    assert np.asarray(slopes) == pytest.approx(true, rel=1e-4)


def test_a_gradient_without_jit_and_through_a_scan():
    function = FUNCTIONS["criterion"]
    true = [by_differences(function, each)[1] for each in ED50S]
    assert jax.grad(function)(ED50S[0]) == pytest.approx(true[0], rel=1e-4)

    def total(ed50s):
        return jax.lax.scan(lambda kept, ed50: (kept + function(ed50), None), 0.0, ed50s)[0]

    assert np.asarray(quick_jit(jax.grad(total))(ED50S)) == pytest.approx(true, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("doses", [{"space": (0.1, 0.7)}, {"doses": [0.1, 0.2, 0.3, 0.6, 0.7]}])
def test_a_float32_solution_is_certified_in_float64_and_can_be_used(doses):
    # Neither end of these doses is a float32.
    solution = quick_jit(lambda ed50: cd.solve(problem_with(ed50, **doses), "newton"))(0.25)
    assert {leaf.dtype for leaf in jax.tree.leaves(solution)} <= {np.dtype("f4"), np.dtype("i4")}
    assert solution.status == "optimal"
    assert "at least 99.9999%" in str(solution)
    assert cd.certify(problem_with(0.25, **doses), solution).efficiency_bound > 1 - 1e-5


def test_a_second_derivative_says_to_switch_on_x64():
    with refused("jax_enable_x64"):
        jax.jit(jax.hessian(FUNCTIONS["criterion"])).lower(0.25)
