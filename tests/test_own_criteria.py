"""A user's own loss, through `cd.information`, and their own optimiser in `stages.polish`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import curvedesign_jax as cd

from .helpers import OPTIMUM, make, quick_jit, refused

DESIGN = cd.Design([0, 0.2, 0.5, 1], [0.1, 0.2, 0.3, 0.4])


def emax_gradients(ed50, doses=DESIGN.points):
    return np.stack([1 + 0 * doses, doses / (ed50 + doses), -doses / (ed50 + doses) ** 2], 1)


def two_groups(**options):
    east = cd.Group(cd.models.emax(0, 1, 0.2), 2.0, "east")
    west = cd.Group(cd.models.emax(0, 1, 0.4), 0.5, "west", observed=options.pop("observed", None))
    return cd.Problem([east, west], space=(0, 1), allocation=(0.7, 0.3), **options)


def test_the_information_is_that_of_one_subject_with_shared_parameters_and_earlier_data():
    earlier = cd.Observed([0.3], [5])
    problem = two_groups(shared=["e0"], n=50, observed=earlier, scenarios={"east.ed50": [0.5, 0.9]})
    found = cd.information(problem, DESIGN)
    assert found.names == ("e0", "east.emax", "east.ed50", "west.emax", "west.ed50")
    true = np.zeros((5, 5))
    for rows, gradients, weights in (
        ([0, 1, 2], emax_gradients(0.2), 0.7 * DESIGN.weights / 2.0**2),
        ([0, 3, 4], emax_gradients(0.4), 0.3 * DESIGN.weights / 0.5**2),
        ([0, 3, 4], emax_gradients(0.4, earlier.points), np.array([5 / 50 / 0.5**2])),
    ):
        true[np.ix_(rows, rows)] += (gradients.T * weights) @ gradients
    assert found.matrix == pytest.approx(true, rel=1e-12)


def test_the_information_of_unlike_models_gives_the_variance(problem):
    found = cd.information(problem, DESIGN)
    c = np.r_[problem.groups[0].model.gradient(0.7), -problem.groups[1].model.gradient(0.7)]
    assert c @ np.linalg.solve(found.matrix, c) == pytest.approx(cd.variance(problem, DESIGN, 0.7))


@pytest.mark.slow
def test_a_d_optimal_design_can_be_trained_in_float32():
    problem = cd.Problem([cd.Group(cd.models.emax(0, 1, 0.25))], space=(0, 1))

    def loss(free):
        design = cd.Design(jnp.array([0, jax.nn.sigmoid(free[0]), 1]), jax.nn.softmax(free[1:]))
        return -jnp.linalg.slogdet(cd.information(problem, design).matrix)[1]

    gradient = quick_jit(jax.grad(loss))
    free = jnp.array([0.0, 1.0, 0.0, -1.0])
    for _ in range(200):
        free -= 0.3 * gradient(free)
    # The closed form has equal weights, and the inner dose ed50 / (1 + 2 ed50).
    assert jax.nn.sigmoid(free[0]) == pytest.approx(1 / 6, abs=1e-4)
    assert np.asarray(jax.nn.softmax(free[1:])) == pytest.approx([1 / 3] * 3, abs=1e-4)


@pytest.mark.slow
def test_the_polish_takes_any_optax_optimiser_and_tells_their_settings_apart():
    start = cd.Design([0.02, 0.3, 0.6, 0.95])
    values = {
        name: float(cd.stages.polish(make(), start, steps=60, optimiser=optimiser).value)
        for name, optimiser in {
            "lbfgs": optax.lbfgs(),
            "adamw": optax.adamw(0.1),
            "too slow": optax.adamw(1e-6),
        }.items()
    }
    assert OPTIMUM < values["lbfgs"] < 1.02 * OPTIMUM
    assert values["adamw"] < 1.1 * OPTIMUM
    assert values["too slow"] == pytest.approx(cd.criterion(make(), start), rel=1e-2)


def test_something_else_is_no_optimiser():
    with refused("optimiser must be one of optax"):
        cd.stages.polish(make(), optimiser=optax.adam)
