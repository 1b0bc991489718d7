"""`fit` under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import curvedesign_jax as cd

from .helpers import FAULTS, SAME_FIT, quick_jit, refused, slow

pytestmark = pytest.mark.usefixtures("x64")
DOSE = np.repeat([0, 0.05, 0.2, 0.4, 0.7, 1], 2)
RANDOM = np.random.default_rng(0)
Y = 0.2 + 0.7 * DOSE / (0.2 + DOSE) + 0.05 * RANDOM.normal(size=DOSE.size)
EVENTS = np.round(30 * np.clip(Y, 0.1, 0.9))


def figures(found):
    own = [found.parameters[name] for name in found.estimated]
    return jnp.stack([*own, found.sigma, found.rss, found.aic, found.covariance[..., -1, -1]], -1)


def own_model(scale):
    return cd.Model(
        lambda t, p: p["a"] + p["b"] * t / (scale * p["c"] + t), {"a": 0, "b": 1, "c": 0.3}
    )


CASES = {
    "normal": (lambda _: "emax", Y, {}),
    "own": (own_model, Y, {}),
    "on a default limit": (
        lambda _: "emax",
        DOSE / (2 + DOSE) + 0.02 * np.tile([-1, 1], 6),
        {},
    ),
    "binomial": (lambda _: "emax", EVENTS, {"family": "binomial", "total": 30}),
    "poisson": (lambda _: "LL.4", EVENTS, {"family": "poisson"}),
    "missing": (lambda _: "W1.4", np.where(np.arange(DOSE.size) == 3, np.nan, Y), {}),
}


@pytest.mark.parametrize(
    "name", ["normal", *map(slow, ["own", "on a default limit", "binomial", "poisson", "missing"])]
)
def test_derivatives_match_differences_in_both_modes(name):
    model, response, options = CASES[name]

    def fitted(x):
        # The two wells of a dose move together, so that the highest dose has a derivative.
        dose = DOSE * (1 + jnp.repeat(x[:6], 2))
        return figures(cd.fit(model(1 + x[-1]), dose, response + x[6:-1], **options))

    x = np.zeros(6 + DOSE.size + 1)
    plain = cd.fit(model(1.0), DOSE, response, **options)
    assert plain.on_limit.get("ed50", False) == (name == "on a default limit")
    value = quick_jit(fitted)
    assert np.asarray(value(x)) == pytest.approx(np.asarray(figures(plain)), rel=SAME_FIT)
    # The step is long enough for the fit's own error, and the stencil makes up for that.
    stencil = {-2: 1, -1: -8, 1: 8, 2: -1}
    expected = np.transpose(
        [
            sum(w * value(x + 1e-3 * k * e) for k, w in stencil.items()) / 12e-3
            for e in np.eye(x.size)
        ]
    )
    scale = np.abs(expected).max(1, keepdims=True) + 1e-9
    for mode in (jax.jacfwd, jax.jacrev):
        slopes = np.asarray(quick_jit(mode(fitted))(x))
        assert slopes / scale == pytest.approx(expected / scale, abs=1e-4)


@pytest.mark.slow
def test_a_parameter_moves_with_its_limit_and_has_second_derivatives():
    def ed50(lower):
        return cd.fit("emax", DOSE, Y, limits={"ed50": (lower, 2.0)}).parameters["ed50"]

    assert [quick_jit(jax.grad(ed50))(lower) for lower in (0.01, 0.9)] == [0, 1]
    first = jax.grad(lambda s: cd.fit("emax", DOSE, Y + s * DOSE**2).parameters["ed50"])
    slope = quick_jit(first)
    expected = float(slope(1e-4) - slope(-1e-4)) / 2e-4
    assert quick_jit(jax.grad(first))(0.0) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("model", ["emax", slow("sigmoid_emax"), slow(own_model(1.0))])
def test_lanes_agree_with_plain_fits_and_a_failed_one_spoils_no_other(model):
    lanes = Y + 0.04 * np.random.default_rng(1).normal(size=(150, DOSE.size))
    lanes[0] = np.nan
    lanes[1, 4] = np.inf
    lanes[2, 4:] = np.nan
    lanes[3, 2:4] = np.nan

    def loss(shift):
        found = jax.vmap(lambda y: cd.fit(model, DOSE, y + shift * DOSE))(lanes)
        return jnp.where(found.converged, figures(found)[:, 1], 0).sum(), found

    (_, found), slope = quick_jit(jax.value_and_grad(loss, has_aux=True))(0.0)
    assert found.status[:5].tolist() == ["invalid"] * 3 + ["converged"] * 2
    assert np.isnan(figures(found)[:3]).all()
    assert np.isfinite(slope)
    assert slope > 0
    assert found.counts[3].tolist() == [2, 0, 2, 2, 2, 2]
    assert np.isnan(found.means[3]).tolist() == [False, True, False, False, False, False]
    for k in range(3, 150, 7):
        assert found.rss[k] == pytest.approx(cd.fit(model, DOSE, lanes[k]).rss, rel=1e-7)


@pytest.mark.parametrize(
    ("name", "model"),
    [
        slow("decay", "exponential"),
        slow("shallow_hill", "sigmoid_emax"),
        slow("no_plateau", "sigmoid_emax"),
    ],
)
def test_limits_give_way_in_lanes_with_doses_of_their_own(name, model):
    table = pd.read_csv(FAULTS / f"{name}.csv").sample(frac=1, random_state=0)
    doses = np.outer([1, 1e-6, 1e3], table["dose"])
    found = quick_jit(jax.vmap(lambda dose: cd.fit(model, dose, table["y"].to_numpy())))(doses)
    assert found.rss == pytest.approx(cd.fit(model, table["dose"], table["y"]).rss, rel=1e-6)
    assert found.doses.tolist() == np.sort(doses).tolist()


@pytest.mark.slow
def test_an_adaptive_trial_runs_as_one_scan():
    doses = np.array([0, 0.05, 0.2, 0.4, 0.7, 1])

    def stage(counts, key):
        noise = 0.05 * jax.random.normal(key, (6, 12))
        wells = jnp.where(
            np.arange(12) < counts[:, None], 0.7 * (doses / (0.2 + doses))[:, None] + noise, np.nan
        )
        found = cd.fit("emax", doses.repeat(12), wells.ravel())
        ed50 = found.parameters["ed50"]
        group = cd.Group(found.model, found.sigma, "a", observed=(doses, counts))
        guesses = cd.scenarios({"a.ed50": (ed50 / 2, 2 * ed50)}, 2)
        plan = cd.solve(cd.Problem([group], doses=doses, n=6, scenarios=guesses), "newton")
        return counts + cd.efficient_rounding(plan.designs[0].weights, 6), plan.certified

    def trial(key):
        return jax.lax.scan(stage, jnp.full(6, 2), jax.random.split(key, 2))

    counts, certified = quick_jit(jax.vmap(trial))(jax.random.split(jax.random.key(0), 3))
    assert certified.all()
    assert counts.sum(1).tolist() == [24] * 3


def test_rounding_is_the_same_when_traced():
    weights = np.random.default_rng(0).dirichlet(np.full(6, 0.4), 40)
    weights[0] = [1 / 6, 1 / 3, 1 / 2, 0, 0, 0]
    for n in (3, 8, 50):
        found = quick_jit(jax.vmap(lambda w, n=n: cd.efficient_rounding(w, n)))(weights)
        assert found.tolist() == [cd.efficient_rounding(w, n).tolist() for w in weights]


@pytest.mark.parametrize(
    "call",
    [
        lambda problem, _: cd.evaluate(problem, cd.Design([0, 0.2, 1])),
        lambda problem, _: cd.round_design(problem, cd.Design([0, 0.2, 1]), 20),
        lambda problem, _: cd.exact_design(problem, 20),
        lambda problem, _: cd.simulate(problem, n=20),
        lambda problem, x: cd.Problem(problem.groups, (0, 1), n=x),
        lambda _, x: cd.efficient_rounding([0.5, 0.5], x),
        lambda _, x: cd.analyze(
            {"t": DOSE, "y": Y * x}, group=None, dose="t", response="y", models="emax"
        ),
    ],
)
def test_what_cannot_be_traced_says_so(call):
    def work(x):
        return call(cd.Problem([cd.Group(cd.models.emax(0, 1, x))] * 2, (0, 1)), x)

    with refused("needs (a )?plain value"):
        jax.eval_shape(work, 3.0)
