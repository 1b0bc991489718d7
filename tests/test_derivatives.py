"""Derivatives of the optimum, with options in combination and at the edges of their ranges."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import curvedesign_jax as cd
from benchmarks import derivatives

from .helpers import quick_jit

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]
OTHER = cd.Group(cd.models.exponential(0.1, 0.02, 0.3))


@pytest.mark.parametrize("seed", [0, 2])
def test_options_drawn_at_random_match_differences_in_both_modes(seed):
    checked = [each for each in derivatives.errors(seed, 8) if each is not None]
    assert len(checked) >= 4
    assert max(checked) < derivatives.TOLERANCE


def test_averaged_scenarios_also_where_a_weight_or_a_limit_is_zero():
    def results(numbers):
        ed50, other, weight, floor = numbers
        limits = floor * np.array([0, 0, 0, 1, 0, 0])
        first = cd.Group(cd.models.emax(0, 1, ed50), name="a", min_weights=limits)
        guesses = [cd.Scenario({}), cd.Scenario({"a.ed50": other}, weight)]
        doses = [0, 0.05, 0.15, 0.4, 0.7, 1]
        found = cd.solve(cd.Problem([first, OTHER], doses=doses, scenarios=guesses), "newton")
        return jnp.append(found.value, found.designs[0].weights)

    along = quick_jit(lambda numbers, k: jax.jvp(results, (numbers,), (jnp.eye(4)[k],)))

    def at(*numbers, k):
        return np.array(along(jnp.array(numbers), k))

    # SciPy's differences give 0.16388.
    assert at(0.4, 0.05, 0.64, 0.0, k=2)[1][2] == pytest.approx(0.16387, abs=3e-5)
    almost = at(0.2, 0.02, 1e-12, 0.0, k=0)[1]
    assert at(0.2, 0.02, 0.0, 0.0, k=0)[1] == pytest.approx(almost, abs=1e-5)
    value, slope = at(0.2, 0.02, 0.5, 0.0, k=3)
    forward = (at(0.2, 0.02, 0.5, 1e-4, k=3)[0][0] - value[0]) / 1e-4
    assert slope[0] == pytest.approx(forward, rel=5e-3)


def test_a_masked_lane_does_not_reach_the_others():
    def lane(scale, emax):
        first = cd.Group(cd.models.emax(0, emax, 0.2 * scale))
        found = cd.solve(cd.Problem([first, OTHER], space=(0, 1)), "newton")
        return jnp.where(found.certified, found.value, 0.0)

    def loss(scale):
        return jax.vmap(lane, (None, 0))(scale, jnp.array([1.0, 0.0, jnp.nan])).sum()

    assert quick_jit(jax.grad(loss))(1.0) == pytest.approx(-0.22821, abs=1e-5)


def test_forward_mode_twice_for_a_finite_p():
    def value(ed50):
        groups = [cd.Group(cd.models.emax(0, 1, each)) for each in (ed50, 0.4)]
        return cd.solve(cd.Problem(groups, space=(0, 1), p=2), "newton").value

    assert quick_jit(jax.jacfwd(jax.jacfwd(value)))(0.1) == pytest.approx(-41.1163, abs=1e-4)


def test_reverse_mode_twice_for_a_support_point():
    def inner_dose(ed50):
        group = cd.Group(cd.models.emax(0, 1, ed50))
        return cd.solve(cd.Problem([group, group], space=(0, 1)), "newton").designs[0].points[1]

    # For two equal curves that dose is ed50 / (1 + 2 ed50).
    bend = quick_jit(jax.grad(jax.grad(inner_dose)))(0.25)
    assert bend == pytest.approx(-4 / 1.5**3, rel=1e-4)
