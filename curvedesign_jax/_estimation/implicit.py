"""The derivatives of a fit, from the implicit function theorem and not from the search.

At the optimum the score is 0 in every free parameter. So the estimate moves by minus the inverse of
the true Hessian, times the change of the score. Fisher's information would not do in its place. A
parameter on a limit moves with that limit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._runtime.precision import float64
from .data import Cells
from .descent import Bounds
from .information import inverse_information_root, sum_first_axis
from .system import System, evaluate_cells

_Theta = Float[Array, "parameters 1 sets"]


class FitInputs(NamedTuple):
    """All that the fit of one curve depends on."""

    system: System
    cells: Cells
    means: Float[Array, "cells 1 sets"]
    bounds: Bounds


def _score(inputs: FitInputs, theta: _Theta) -> _Theta:
    """Half the gradient of the deviance, which is the score up to a negative factor."""
    fitted = evaluate_cells(inputs.system, inputs.cells, theta)
    residuals = inputs.cells.counts * (fitted.response - inputs.means)
    return jnp.stack([sum_first_axis(residuals * gradient) for gradient in fitted.gradients])


@jax.custom_jvp
def differentiable_fit(inputs: FitInputs, theta: _Theta) -> _Theta:
    """Return `theta`, which must be the fit of these inputs, with its derivatives in them."""
    return theta


@differentiable_fit.defjvp
def _differentiable_fit_jvp(
    primals: tuple[FitInputs, _Theta], tangents: tuple[FitInputs, _Theta]
) -> tuple[_Theta, _Theta]:
    inputs, optimum = primals
    input_change = tangents[0]
    # Through the function itself, so that this rule can be differentiated again.
    theta = differentiable_fit(inputs, optimum)
    with float64():
        at_lower = optimum <= inputs.bounds.lower
        at_upper = optimum >= inputs.bounds.upper
        change_from_limits = jnp.where(
            at_lower, input_change.bounds.lower, jnp.where(at_upper, input_change.bounds.upper, 0.0)
        )
        score_change = jax.jvp(_score, (inputs, theta), (input_change, change_from_limits))[1]

        def hessian_column(unit_vector: Float[Array, " parameters"]) -> _Theta:
            direction = jnp.broadcast_to(unit_vector[:, None, None], theta.shape)
            return jax.jvp(lambda at: _score(inputs, at), (theta,), (direction,))[1]

        hessian = jax.vmap(hessian_column)(jnp.eye(len(theta)))
        root = inverse_information_root(len(theta), hessian, is_free=~(at_lower | at_upper))
        whitened_change = (root * score_change).sum(1)
        return theta, change_from_limits - (root * whitened_change[:, None]).sum(0)
