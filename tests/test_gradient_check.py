"""A user's gradient is checked against differences before a certificate or an error rests on it."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.lax import stop_gradient
from scipy.optimize import curve_fit
from scipy.special import lambertw

import curvedesign_jax as cd
from curvedesign_jax._curves.gradient_check import Subject, check_gradient, doses_between
from curvedesign_jax._curves.model import frozen
from curvedesign_jax._runtime.precision import float64

from .helpers import quick_jit

TIMES = np.array([0.5, 1, 2, 3, 4, 6, 8])
LEFT = np.array([9.2, 8.2, 6.7, 5.0, 3.9, 1.7, 0.7])
ENZYME = {"V": 2.5, "K": 4.0}
DECAY = {"a": 1.0, "k": 0.5}
DOSES = np.linspace(0, 10, 21)


def gap(t, p):
    return lambda s: s + p["K"] * jnp.log(s / 10) - 10 + p["V"] * t


def bisect(function, steps=60):
    def halve(_, ends):
        middle = (ends[0] + ends[1]) / 2
        above = function(middle) > 0
        return jnp.where(above, ends[0], middle), jnp.where(above, middle, ends[1])

    return jax.lax.fori_loop(0, steps, halve, (1e-12, 10.0))[0]


def newton(function, start):
    def step(state):
        value, slope = jax.jvp(function, (state[0],), (jnp.ones(()),))
        return state[0] - value / slope, state[1] + 1

    return jax.lax.while_loop(
        lambda state: (abs(function(state[0])) > 1e-12) & (state[1] < 50), step, (start, 0)
    )[0]


def root(function, start, solver):
    return jax.lax.custom_root(function, start, solver, lambda slope, y: y / slope(1.0))


def rate_by_bisection(t, p):
    s = bisect(gap(t, p))
    return p["V"] * s / (p["K"] + s)


def rate_by_custom_root(t, p):
    s = root(gap(t, p), 1.0, lambda function, _: bisect(function))
    return p["V"] * s / (p["K"] + s)


def log_gap(t, p):
    return lambda u: jnp.exp(u) + p["K"] * (u - jnp.log(10.0)) - 10 + p["V"] * t


def left_by_loop(t, p):
    def step(state):
        return state[0] - log_gap(t, p)(state[0]) / (jnp.exp(state[0]) + p["K"]), state[1] + 1

    def goes_on(state):
        return (abs(log_gap(t, p)(state[0])) > 1e-12) & (state[1] < 50)

    return jnp.exp(jax.lax.while_loop(goes_on, step, (jnp.log(10.0) + 0 * t, 0))[0])


def left_by_loop_in_custom_root(t, p):
    return jnp.exp(root(log_gap(t, p), jnp.log(10.0), newton))


def decay(t, a, k):
    return a * jnp.exp(-k * t)


def wrong_above_one(t, p):
    """Half of the derivative in k is lost where k is above 1."""
    k = p["k"]
    return decay(t, p["a"], jnp.where(k > 1, (k + stop_gradient(k)) / 2, k))


@jax.custom_vjp
def exp_with_wrong_rule(x):
    return jnp.exp(x)


exp_with_wrong_rule.defvjp(lambda x: (jnp.exp(x),) * 2, lambda y, back: (1.05 * y * back,))


def guarded(t, p):
    return decay(t, eqx.error_if(p["a"], (p["a"] > 1) | (p["k"] < 0), "out of range"), p["k"])


@jax.custom_jvp
def square_on_host(x):
    def checked(x):
        if (x < 0).any():
            raise ValueError("below 0")
        return x**2

    return jax.pure_callback(checked, x, x, vmap_method="expand_dims")


square_on_host.defjvp(lambda x, moved: (square_on_host(*x), 2 * x[0] * moved[0]))


def check(function, parameters, top=10.0, **options):
    with float64():
        subject = Subject(frozen(cd.Model(function, parameters)), **options)
        return check_gradient(subject, doses_between((0.0, top), 160))


def on_list(function, parameters, **options):
    return cd.Problem([cd.Group(cd.Model(function, parameters))], doses=DOSES, p=1, **options)


WRONG = {
    "a tenth is lost": lambda t, p: decay(t, p["a"], 0.9 * p["k"] + 0.1 * stop_gradient(p["k"])),
    "on some doses": lambda t, p: decay(
        t, p["a"], jnp.where(abs(t - 6.1) < 0.1, stop_gradient(p["k"]), p["k"])
    ),
    "a wrong rule": lambda t, p: p["a"] * exp_with_wrong_rule(-p["k"] * t),
    "rounding": lambda t, p: decay(t, **p) + jnp.round(p["k"] * t) / 20,
    "a table": lambda t, p: p["a"] * jnp.linspace(0, 1, 200)[(199 * t / (t + p["k"])).astype(int)],
    "comparisons": lambda t, p: decay(t, **p) + sum(p["k"] * t > x for x in np.arange(0, 9, 0.5)),
}


@pytest.mark.parametrize("kind", WRONG)
def test_a_wrong_derivative_is_refused_and_only_its_parameter_named(kind):
    with pytest.raises(cd.CurveDesignError, match=r"model in k differs.*custom_root or optimistix"):
        check(WRONG[kind], DECAY)


def delayed(t, p):
    return jnp.where(t >= p["lag"], decay(t - p["lag"], 1.0, p["k"]), 0.0)


RIGHT = {
    "a lag of 0": (delayed, {"k": 0.5, "lag": 0.0}),
    "a lag on a dose": (delayed, {"k": 0.5, "lag": 10.0}),
    "a narrow bump": (
        lambda t, p: jax.nn.relu(1 - abs(t - p["at"]) / p["width"]),
        {"at": 10.0, "width": 0.01},
    ),
    "many decades": (
        lambda t, p: jax.nn.relu(1 / (1 + (p["ed50"] / t) ** p["hill"])),
        {"ed50": 1e-5, "hill": 8.0},
    ),
    "float32": (
        lambda t, p: jax.nn.softplus((p["a"] + p["k"] * t).astype("float32")),
        {"a": 100.0, "k": 1e-3},
    ),
    "the edge of error_if": (guarded, {"a": 1.0, "k": 0.0}),
    "the edge of a callback": (lambda t, p: t * square_on_host(p["k"] - 0.45), {"k": 0.5}),
    "a rough root": (lambda t, p: root(gap(t, p), 1.0, lambda f, _: bisect(f, 12)), ENZYME),
}


@pytest.mark.parametrize("kind", RIGHT)
def test_a_right_derivative_passes(kind):
    assert Subject(frozen(cd.Model(*RIGHT[kind]))).needs_check
    assert check(*RIGHT[kind])


def test_a_wrong_derivative_is_found_at_the_edge_of_the_domain():
    with pytest.raises(cd.CurveDesignError, match="model in a differs"):
        check(lambda t, p: guarded(t, p) * stop_gradient(p["a"]), {"a": 1.0, "k": 0.0})


@pytest.mark.parametrize(
    "model",
    [
        cd.models.emax(0, 1, 0.2),
        cd.models.formula("a * (t > k)", DECAY),
        cd.Model(lambda t, p: jnp.where(t > 1, abs(p["a"]), jnp.maximum(t - p["k"], 0)), DECAY),
        cd.Model(wrong_above_one, DECAY, known="k"),
    ],
)
def test_nothing_is_checked_where_nothing_can_be_wrong(model):
    assert not Subject(frozen(model)).needs_check


def test_every_entrance_refuses_a_bisection():
    problem = on_list(rate_by_bisection, ENZYME)
    model = problem.groups[0].model
    table = {"drug": ["a"] * 7 + ["b"] * 7, "dose": [*TIMES] * 2, "y": [*LEFT / 5, *LEFT / 6]}
    columns = {"group": "drug", "dose": "dose", "response": "y"}
    for call in (
        lambda: cd.solve(problem),
        lambda: cd.certify(problem, cd.Design([0, 5, 5.5])),
        lambda: cd.sweep(problem, {f"{problem.groups[0].name}.K": [3.0, 4.0]}),
        lambda: cd.fit(model, TIMES, LEFT / 5),
        lambda: cd.analyze(table, models=model, **columns),
        lambda: cd.screen(table, model=model, **columns),
    ):
        with pytest.raises(cd.CurveDesignError, match="in V and K differs"):
            call()


@pytest.mark.slow
def test_the_way_out_gives_the_true_optimum():
    found = cd.solve(on_list(rate_by_custom_root, ENZYME))
    assert (found.status, found.value) == ("optimal", pytest.approx(1.3046, abs=1e-4))
    assert found.designs[0].points.tolist() == [0, 3.5, 4]


def test_a_scenario_and_a_row_are_named():
    problem = on_list(wrong_above_one, DECAY)
    path = f"{problem.groups[0].name}.k"
    scenarios = [cd.Scenario({path: 0.5}), cd.Scenario({path: 2.0})]
    with pytest.raises(cd.CurveDesignError, match="in scenario 2 in k"):
        cd.solve(on_list(wrong_above_one, DECAY, scenarios=scenarios))
    with pytest.raises(cd.CurveDesignError, match=r"k = 3, in k"):
        cd.sweep(problem, {path: np.append(np.linspace(0.1, 0.7, 999), 3.0)})


def test_a_target_function_and_the_slope_of_a_target_dose_are_checked():
    curve = cd.Group(cd.models.emax(0, 1, 0.2))
    problem = cd.Problem(
        (curve, curve), space=(0, 1), target=lambda p: p["emax"] / stop_gradient(p["ed50"])
    )
    with pytest.raises(cd.CurveDesignError, match=r"of the target .* in ed50 differs"):
        cd.solve(problem)

    def flat_in_dose(t, p):
        return decay(stop_gradient(t), **p)

    assert check(flat_in_dose, DECAY)
    with pytest.raises(cd.CurveDesignError, match="in the dose differs"):
        check(flat_in_dose, DECAY, in_dose=True)


def test_only_the_data_sets_with_a_wrong_gradient_lose_their_fit():
    model = cd.Model(wrong_above_one, DECAY)
    responses = np.exp(-np.outer([0.3, 2.0], TIMES)) + 1e-3 * np.cos(5 * TIMES)
    assert list(cd.fit(model, TIMES, responses).status) == ["converged", "invalid"]
    with pytest.raises(cd.CurveDesignError, match="in k differs"):
        cd.fit(model, TIMES, responses[1])


@pytest.mark.slow
def test_a_traced_lane_with_a_wrong_gradient_is_invalid(x64):
    def solved(k):
        return cd.solve(on_list(wrong_above_one, {"a": 1.0, "k": k}))

    found = quick_jit(jax.vmap(solved))(np.array([0.5, 2.0]))
    assert list(found.status) == ["optimal", "invalid"]
    assert np.isnan(found.value).tolist() == [False, True]
    with pytest.raises(cd.CurveDesignError, match="in k differs"):
        jax.grad(lambda k: solved(k).value)(2.0)
    with pytest.raises(cd.CurveDesignError, match="in k differs"):
        jax.jit(lambda: solved(2.0))()


@pytest.mark.slow
def test_a_traced_fit_with_a_wrong_gradient_is_invalid(x64):
    responses = np.exp(-np.outer([0.3, 2.0], TIMES)) + 1e-3 * np.cos(5 * TIMES)
    model = cd.Model(wrong_above_one, DECAY)
    found = quick_jit(jax.vmap(lambda y: cd.fit(model, TIMES, y)))(responses)
    assert list(found.status) == ["converged", "invalid"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_loose_ode_solver_passes_unless_a_part_of_its_derivative_is_lost():
    def absorbed(lost):
        def field(_, y, p):
            out = (1 - lost) * p["ke"] + lost * stop_gradient(p["ke"])
            return jnp.stack([-p["ka"] * y[0], p["ka"] * y[0] - out * y[1]])

        steps = diffrax.PIDController(rtol=1e-3, atol=1e-3)
        term, start = diffrax.ODETerm(field), np.array([1.0, 0.0])
        return lambda t, p: diffrax.diffeqsolve(
            term, diffrax.Dopri5(), 0.0, t, None, jnp.asarray(start), p, stepsize_controller=steps
        ).ys[0, 1]

    assert check(absorbed(0.0), {"ka": 3.0, "ke": 0.2}, top=48.0)
    with pytest.raises(cd.CurveDesignError, match="model in ke differs"):
        check(absorbed(0.3), {"ka": 3.0, "ke": 0.2}, top=48.0)


def exact_left(t, top_rate, constant):
    return constant * lambertw(10 / constant * np.exp((10 - top_rate * t) / constant)).real


@pytest.mark.parametrize(
    "function", [left_by_loop, pytest.param(left_by_loop_in_custom_root, marks=pytest.mark.slow)]
)
def test_a_capped_newton_loop_is_fitted(function, optimised_code):
    found = cd.fit(cd.Model(function, {"V": 2.0, "K": 3.0}), TIMES, LEFT).parameters
    truth = curve_fit(exact_left, TIMES, LEFT, [2.0, 3.0])[0]
    assert [found["V"], found["K"]] == pytest.approx(truth, rel=1e-5)


@pytest.mark.slow
def test_a_capped_newton_loop_is_solved_and_analysed(optimised_code):
    model = cd.Model(left_by_loop, ENZYME)
    found = cd.solve(cd.Problem([cd.Group(model)], space=(0, 10)))
    # Kiefer and Wolfowitz: the least largest variance is the number of parameters.
    assert (found.status, found.value) == ("optimal", pytest.approx(2, rel=1e-5))
    table = {"drug": ["a"] * 7 + ["b"] * 7, "dose": [*TIMES] * 2, "y": [*LEFT, *LEFT * 0.95]}
    fits = cd.analyze(table, group="drug", dose="dose", response="y", models=model).fits
    assert fits[0].parameters == pytest.approx({"V": 2.4838, "K": 3.8554}, abs=1e-4)
