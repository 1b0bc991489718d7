"""One curve's predictor or target at one point, with its gradient in the estimated parameters."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._curves.curves import Curve, predictor_and_gradient
from .._curves.targets import function_target, log_dose

# A logit or log rate of infinity is taken as this, at which the response is 0 or 1 to rounding.
INFINITE_PREDICTOR = 300.0

Scalar = Float[Array, ""]
ValueAndGradient = tuple[Scalar, list[Scalar]]


def predictor_at(curve: Curve, dose: Scalar) -> ValueAndGradient:
    """The predictor at a dose. Where the response is certain, it is ±`INFINITE_PREDICTOR`."""
    family = curve.noise.family
    predictor, gradient = predictor_and_gradient(curve.model, family, dose)
    if family.is_counted:
        predictor = jnp.where(
            family.is_certain(predictor), jnp.sign(predictor) * INFINITE_PREDICTOR, predictor
        )
    return predictor, gradient


def _response_at(curve: Curve, dose: Scalar) -> ValueAndGradient:
    family = curve.noise.family
    predictor, gradient = predictor_at(curve, dose)
    return family.response(predictor), [entry * family.slope(predictor) for entry in gradient]


def target_at(target: str, curve: Curve, z: Scalar, top_dose: Scalar) -> ValueAndGradient:
    """The curve's target at z.

    Args:
        target: `"curve"` for the response at the dose z, or `"placebo_adjusted"` for its change
            from dose 0. Any other is entry z of the user's target function if the curve has one,
            and else the log dose for the level, the effect or the response z.
        curve: The curve, with its parameters.
        z: Where the target is taken.
        top_dose: The highest dose, which sets the scale of the search for a log dose.
    """
    if target == "curve":
        return _response_at(curve, z)
    if target == "placebo_adjusted":
        at_dose = _response_at(curve, z)
        at_placebo = _response_at(curve, jnp.zeros(()))
        change = jax.tree.map(jnp.subtract, at_dose, at_placebo)
        # At dose 0 the change must be exactly 0, and not rounding.
        return jax.tree.map(lambda part: jnp.where(z == 0, 0.0, part), change)
    if curve.target is None:
        return log_dose(curve.model, curve.noise.family, target, z, top_dose)
    all_entries = function_target(curve.model, curve.target)
    return jax.tree.map(lambda part: part[z.astype(int)], all_entries)
