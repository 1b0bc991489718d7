import jax.numpy as jnp
import numpy as np
import pytest

import curvedesign_jax as cd
from curvedesign_jax import models

from .helpers import refused, slow


def pair(first, second, **options):
    return cd.Problem((cd.Group(first), cd.Group(second, 2.0)), **options)


def rising(t):
    return jnp.exp(t)


def falling(t):
    return 1 / (1 + t)


@pytest.mark.parametrize("kind", ["emax", slow("loglinear"), slow("weighted")])
def test_closed_forms_agree_with_the_solver_on_both_sides(kind):
    random = np.random.default_rng(0)
    for right in (True, False) * 3 if kind != "weighted" else (True,) * 3:
        lower, upper, value = random.uniform(0.3, 0.6), random.uniform(1, 3), random.uniform(0.1, 2)
        region = np.sort(
            random.uniform(upper, 2 * upper, 2) if right else random.uniform(0.9 * lower, lower, 2)
        )
        curves = {
            "emax": (
                models.emax(0, 1, value),
                models.michaelis_menten(1, value if right else value / 5),
            ),
            "loglinear": (
                models.loglinear(0, 1, value, known=["offset"]),
                models.polynomial(1, 1, 1, 1),
            ),
            "weighted": (models.polynomial(1, 1, 1, weight=rising), models.quadratic(1, 1, 1)),
        }[kind]
        problem = pair(*curves, space=(lower, upper), region=region)
        for closed, solved in zip(
            cd.extrapolation_designs(problem), cd.solve(problem, "newton").designs, strict=True
        ):
            assert closed.points == pytest.approx(solved.points, abs=1e-6)
            assert closed.weights == pytest.approx(solved.weights, abs=1e-6)


@pytest.mark.slow
def test_a_falling_weight_serves_the_left_side():
    model = models.polynomial(1, 1, 1, weight=falling)
    problem = pair(model, model, space=(1, 3), region=(0, 0.5))
    assert cd.certify(problem, cd.extrapolation_designs(problem)).status == "optimal"
    with refused("weight function does not fall"):
        cd.extrapolation_designs(pair(model, model, space=(1, 3), region=(4, 5)))


def test_the_corrected_corollaries():
    loglinear, enzyme = (
        models.loglinear(0, 1, 0.2, known=["offset"]),
        models.michaelis_menten(1, 0.1),
    )
    assert cd.extrapolation_designs(pair(loglinear, enzyme, space=(0, 1), region=(1.5, 2)))[
        0
    ].weights[0] == pytest.approx(0.201774, abs=1e-6)
    assert cd.extrapolation_designs(pair(enzyme, enzyme, space=(0.5, 1), region=(1.5, 2)))[
        0
    ].points.tolist() == [0.5, 1]


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (models.linear(0, 1), {"region": (0.5, 2)}, "outside the spaces"),
        (models.linear(0, 1), {"region": (1.5, 2), "p": 2}, "p is inf"),
        (models.loglinear(0, 1, 0.2), {"region": (1.5, 2)}, "offset"),
        (models.exponential(0, 1, 1), {"region": (1.5, 2)}, "the model is a polynomial"),
    ],
)
def test_a_failed_assumption_is_named(model, options, message):
    with refused(message):
        cd.extrapolation_designs(pair(model, model, space=(0, 1), **options))


def test_the_d_optimal_emax_design():
    found = cd.d_optimal_design(models.emax(0.2, 0.7, 0.2), (0, 1))
    assert found.points == pytest.approx([0, 0.2 / 1.4, 1], abs=1e-6)
    assert found.weights == pytest.approx([1 / 3] * 3, abs=1e-6)


def test_the_i_optimal_quadratic_design():
    quadratic = models.quadratic(1, 1, 1)
    found = cd.solve(pair(quadratic, quadratic, space=(-1, 1), p=1, allocation="optimal"), "newton")
    assert found.designs[0].weights == pytest.approx([0.25, 0.5, 0.25], abs=1e-6)
    assert found.allocation == pytest.approx([1 / 3, 2 / 3], abs=1e-6)
    assert found.value == pytest.approx(32 / 15 * (1 + 2) ** 2)
