"""A soft maximum of functions g_j, and the elimination of its measure from the Newton system.

    max over ρ of  Σ ρ_j g_j - softness · Σ ρ_j log(ρ_j / λ_j)

is the logarithm of the L_p norm of exp g for softness = 1 / p, and the maximum for softness 0. Its
conditions, linearised, give the change of the measure from the changes Δg_j:

    Δρ_j = base_j + stiffness_j (Δg_j - Δτ),    with the level τ such that Σ ρ = 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._problem import tolerances
from ..._theory.criterion import log_of_share
from .unknowns import Measure


class SoftMaximum(NamedTuple):
    """The linearised conditions. `residual` is g_j less the entropy's slope, plus the slack."""

    base: Float[Array, "... atoms"]
    stiffness: Float[Array, "... atoms"]
    residual: Float[Array, "... atoms"]


def _centred(values: Array, stiffness: Array) -> Array:
    """Less their mean; twice, since the stiffness magnifies the rounding error of one pass."""
    share = stiffness / stiffness.sum(-1, keepdims=True)
    values -= (share * values).sum(-1, keepdims=True)
    return values - (share * values).sum(-1, keepdims=True)


def soft_maximum(
    values: Array, measure: Measure, prior: Array, softness: Array | float, central: Array
) -> SoftMaximum:
    """The conditions at the values g_j, for a step towards the slacks `central`."""
    mass, slack = measure
    stiffness = mass / (slack + softness + tolerances.STIFFNESS * mass)
    residual = values - softness * (jnp.log(mass) - log_of_share(prior)) + central
    missing = (1 - mass.sum(-1, keepdims=True)) / stiffness.sum(-1, keepdims=True)
    return SoftMaximum(stiffness * (_centred(residual, stiffness) + missing), stiffness, residual)


def measure_step(level: SoftMaximum, measure: Measure, central: Array, rises: Array) -> Measure:
    """The changes of the mass and of the slack, given those of the g_j."""
    mass = level.base + level.stiffness * _centred(rises, level.stiffness)
    return Measure(mass, central - measure.slack * (1 + mass / measure.mass))
