import contextlib

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest

import curvedesign_jax as cd
from benchmarks import plain
from benchmarks.random_problems import MODELS, random_group

from .helpers import OPTIMUM, refused


@pytest.mark.parametrize("name", MODELS)
def test_built_in_models_match_their_formulas_and_gradients_by_hand(name):
    group, t = random_group(np.random.default_rng(0), name, "a", 1.0), np.linspace(0, 1, 7)
    model = getattr(cd.models, name)(**group["parameters"])
    mean, gradient = plain.mean_and_gradient(group, t)
    assert model(t) == pytest.approx(mean, rel=1e-12)
    assert model.gradient(t) == pytest.approx(
        np.stack([gradient[key] for key in model.estimated], 1), rel=1e-9, abs=1e-12
    )


def test_gradients_are_finite_at_dose_zero():
    values = {"e0": 0, "emax": 1, "ed50": 25, "hill": 0.5}
    for model in (
        cd.models.sigmoid_emax(**values),
        cd.models.formula("e0 + emax * (t/ed50)^hill / (1 + (t/ed50)^hill)", values),
        cd.Model(
            lambda t, p: p["e0"] + p["emax"] * (1 - 1 / (1 + (t / p["ed50"]) ** p["hill"])), values
        ),
        cd.models.beta(0, 1, 0.5, 0.5, 2),
    ):
        assert model.gradient(0.0) == pytest.approx([1, 0, 0, 0], abs=1e-30)
    assert model.gradient(2.0).tolist() == [1, 0, 0, 0]
    assert model(1.0) == pytest.approx(1)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("a * -t^2", -18),
        ("a^t^2 / 2**3", 64),
        ("a - t \N{EN DASH} 1", -2),
        ("12 / a / t", 2),
        ("(a - t)^3 + t^-1", -2 / 3),
        ("max(a, t) + exp(log(1.5e1)) * cos(pi)", -12),
        ("a" + " + 1" * 400, 402),
    ],
)
def test_formulas_follow_the_rules_of_arithmetic(text, value):
    assert cd.models.formula(text, {"a": 2})(3.0) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').system('true')", "Unknown function"),
        ("a.real * t", "character 2"),
        ("a * t * dose", "the dose is t"),
        ("a * (t", "closing bracket"),
        ("2 a", "operator"),
        ("a * 1e999", "finite"),
        ("t", "a are not in the formula"),
        ("(" * 60 + "a" + ")" * 60, "nesting"),
        ("a" + "+t" * 1000, "length"),
    ],
)
def test_bad_formulas_are_refused(text, message):
    with refused(message):
        cd.models.formula(text, {"a": 1})


@pytest.mark.parametrize(
    "shape",
    [
        "1 / (1 + (ed50 / t)^hill)",
        "1 / (1 + 1 / (t / ed50)^hill)",
        "expit(hill * log(t / ed50))",
        "1 / (1 + exp(hill * (log(ed50) - log(t))))",
    ],
)
def test_a_formula_may_pass_through_infinity_at_dose_zero(shape):
    values, t = {"e0": 0.1, "emax": 2, "ed50": 0.3, "hill": 2.5}, np.array([0, 1e-9, 0.4])
    truth = plain.gradient({"model": "sigmoid_emax", "parameters": values}, t)
    found = cd.models.formula(f"e0 + emax * {shape}", values).gradient(t)
    assert found == pytest.approx(truth, rel=1e-10, abs=0)


def test_a_steep_formula_has_the_right_gradient_or_none():
    falling = cd.models.formula("a / (1 + exp(b * t))", {"a": 2, "b": 1000})
    assert falling.gradient([0.0, 0.9]).tolist() == [[0.5, 0], [0, 0]]
    rising = cd.models.formula("a * exp(b * t) / (1 + exp(b * t))", {"a": 2, "b": 1000})
    assert rising.gradient(0.5) == pytest.approx([1, 0], abs=1e-12)
    assert np.isnan(cd.models.formula("1 / (1 + 1 / (t - a))", {"a": 2}).gradient(2.0)).all()
    assert np.isnan(cd.models.formula("a * log(t)", {"a": 2}).gradient(0.0)).all()


def test_random_text_is_a_formula_or_a_clear_error():
    pieces = [*"at+-*/^(),. 120eé²٣\n\\'", "**", "exp(", "max(", "a", "t", "1e3"]
    random, parsed = np.random.default_rng(0), 0
    for _ in range(5000):
        with contextlib.suppress(cd.CurveDesignError):
            cd.models.formula("".join(random.choice(pieces, random.integers(7))), {"a": 1.5})
            parsed += 1
    assert parsed > 50


def test_known_takes_names_or_positions():
    model = cd.Model(lambda t, p: p[0] + p[1] * t + p[2] * t**2, [1, 2, 3], known=[1])
    assert model.gradient(2.0).tolist() == [1, 4]
    with refused("Did you mean 'ed50'"):
        cd.models.emax(0, 1, 1, known=["ed5"])
    with refused("every parameter"):
        cd.models.linear(0, 1, known=["e0", "slope"])


def growth(t, p):
    term = diffrax.ODETerm(lambda _, y, rate: rate * y)
    solved = diffrax.diffeqsolve(
        term, diffrax.Heun(), 0.0, 1.0, 1 / 32, 1.0, t / p["delta"] / 64, max_steps=32
    )
    return p["base"] + p["scale"] * jnp.squeeze(solved.ys) ** 64


@pytest.mark.slow
def test_a_model_may_solve_an_ode(problem):
    monthly = cd.Group(cd.Model(growth, {"base": 0.183, "scale": 0.017, "delta": 0.28}), 1.478)
    found = cd.solve(cd.Problem((problem.groups[0], monthly), space=(0, 1)), "newton", mesh=144)
    assert found.status == "optimal"
    assert found.value == pytest.approx(OPTIMUM, rel=1e-6)
    assert found.to_dict()["study"]["groups"][1]["function"] == "growth"
    with refused("Python function"):
        found.problem.to_dict()


@pytest.mark.parametrize(
    ("mean", "words"),
    [(lambda t, q: q[0] * jnp.exp(1j * q[1] * t), "complex"), (lambda t, q: q * t, "shape")],
)
def test_a_mean_must_be_one_real_number(mean, words):
    with refused(words):
        groups = cd.Group(cd.Model(mean, np.array([1.0, 2.0]))), cd.Group(cd.models.emax(0, 1, 0.2))
        cd.solve(cd.Problem(groups, space=(0, 1)))
