"""Models as users bring them: any pytree, closures, changing globals, ODEs and networks."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import curvedesign_jax as cd

from .helpers import OPTIMUM, quick_jit


class Emax(eqx.Module):
    e0: float
    emax: float
    ed50: float

    def __call__(self, t):
        return self.e0 + self.emax * t / (self.ed50 + t)


class Fields(NamedTuple):
    e0: float
    emax: float
    ed50: float


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Registered:
    e0: float
    emax: float
    ed50: float


def from_leaves(t, parameters):
    e0, emax, ed50 = jnp.concatenate([jnp.ravel(x) for x in jax.tree.leaves(parameters)])
    return e0 + emax * t / (ed50 + t)


def twice(model, **options):
    group = cd.Group(model, **options)
    return cd.Problem((group, group), space=(0, 1))


@pytest.mark.parametrize(
    "model",
    [
        cd.Model(Emax(0, 1, 0.2)),
        cd.Model(from_leaves, Fields(0, 1, 0.2)),
        cd.Model(from_leaves, Registered(0, 1, 0.2)),
        cd.Model(from_leaves, {"a": {"e0": 0, "emax": np.int32(1)}, "b": 0.2}),
        cd.Model(from_leaves, (jnp.array([0, 1]), 0.2)),
        cd.Model(from_leaves, [{"e0": 0}, {"emax": 1}, {"ed50": 0.2}]),
    ],
)
def test_whole_numbers_in_any_pytree_are_estimated(model):
    assert model.gradient(0.2) == pytest.approx([1, 0.5, -1.25])


def test_whole_numbers_that_a_model_needs_whole_stay_structure():
    class Series(eqx.Module):
        scale: float
        terms: int

        def __call__(self, t):
            return self.scale * sum(t**k for k in range(self.terms))

    assert cd.Model(Series(2, 3)).gradient(2.0).tolist() == [7]


@pytest.mark.slow
def test_a_module_of_whole_numbers_has_the_right_optimum():
    assert cd.solve(twice(cd.Model(Emax(0, 1, 0.2))), "newton").value == pytest.approx(12)


HILL = 1


def with_global(t, p):
    return p[0] + p[1] * t**HILL / (p[2] ** HILL + t**HILL)


def test_a_plain_call_sees_a_global_as_it_is_now(monkeypatch):
    model, found = cd.Model(with_global, [0, 1, 0.2]), []
    for hill in (1, 3):
        monkeypatch.setitem(globals(), "HILL", hill)
        found.append(cd.solve(twice(model), "newton").designs[0].points[1])
    assert found == pytest.approx([0.1429, 0.1989], abs=1e-4)


def test_a_closed_over_array_is_read_afresh_and_in_float64():
    shift = np.array([0.1])
    model = cd.Model(lambda t, p: p[0] * (t + jnp.asarray(shift)[0]), [1.0])
    assert model(1.0) == 1.1
    shift[0] = 0.3
    assert model(1.0) == 1.3


@pytest.mark.slow
def test_the_gradient_passes_through_what_a_variance_function_closes_over(x64):
    def value(a):
        return cd.solve(twice(cd.models.linear(0, 1), variance=lambda t: 1 + a * t), "newton").value

    assert quick_jit(jax.value_and_grad(value))(1.0) == pytest.approx((12, 4), rel=1e-6)


@pytest.mark.parametrize(
    ("formula", "value", "gradient"),
    [
        ("a / (1 + (b / t)^2.5)", 0, [0, 0]),
        ("a + b * t * log(t)", 2, [1, 0]),
        ("a + b * ifelse(t > 0.1, log(t - 0.1), 1)", 5, [1, 1]),
    ],
)
def test_a_formula_takes_its_limit_at_dose_zero(formula, value, gradient):
    model = cd.models.formula(formula, {"a": 2, "b": 3})
    assert [model(0.0), *model.gradient(0.0)] == pytest.approx([value, *gradient], abs=1e-100)


def test_a_hill_function_that_divides_by_the_dose_is_the_built_in_one():
    values, t = {"e0": 0.5, "emax": 1, "ed50": 0.2, "hill": 2}, np.array([0, 1e-200, 0.3])
    own = cd.Model(lambda t, p: p["e0"] + p["emax"] / (1 + (p["ed50"] / t) ** p["hill"]), values)
    assert own.gradient(t) == pytest.approx(cd.models.sigmoid_emax(**values).gradient(t))


@pytest.mark.parametrize(
    "setting",
    [
        lambda: jax.default_prng_impl("rbg"),
        lambda: jax.numpy_dtype_promotion("strict"),
        lambda: jax.numpy_rank_promotion("raise"),
    ],
)
def test_the_callers_jax_settings_change_nothing(problem, setting):
    with setting():
        assert cd.solve(problem, key=jax.random.key(1)).value == pytest.approx(OPTIMUM)


@pytest.mark.slow
def test_jit_returns_the_solution_for_a_network(x64):
    network = eqx.nn.MLP("scalar", "scalar", 1, 1, jnp.tanh, key=jax.random.key(0))
    network = eqx.tree_at(lambda net: net.layers[0].weight, network, jnp.array([[4.0]]))
    found = quick_jit(lambda problem: cd.solve(problem, "newton"))(twice(cd.Model(network)))
    assert (found.status, found.value) == ("optimal", pytest.approx(16, rel=1e-6))


def decay(t, p):
    import diffrax

    term = diffrax.ODETerm(lambda _, y, rate: -rate * t * y)
    steps = diffrax.PIDController(rtol=1e-9, atol=1e-11)
    return diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0.0, 1.0, None, p["start"], p["rate"], stepsize_controller=steps
    ).ys[0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_an_adaptive_ode_solver_is_solved_and_differentiated(x64):
    def problem(rate):
        return twice(cd.Model(decay, {"start": 1.0, "rate": rate}))

    def inner_point(rate):
        return cd.solve(problem(rate), "newton", mesh=72).designs[0].points[1]

    # The D-optimal design has the points 0 and 1 / rate.
    found = quick_jit(jax.value_and_grad(inner_point))(4.0)
    assert found == pytest.approx((1 / 4, -1 / 16), rel=1e-3)

    def variance(rate):
        return cd.criterion(problem(rate), cd.Design([0, 0.5]))

    def closed_form(rate):
        t = np.linspace(0, 1, 100_001)
        return 8 * (np.exp(-2 * rate * t) * ((1 - 2 * t) ** 2 + 4 * t**2 * np.exp(rate))).max()

    slope = (closed_form(4.001) - closed_form(3.999)) / 0.002
    assert quick_jit(jax.grad(variance))(4.0) == pytest.approx(slope, rel=1e-3)
