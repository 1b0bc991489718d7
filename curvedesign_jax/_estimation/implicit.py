"""The derivatives of a fit, from the implicit function theorem and not from the search.

At the optimum the score is 0 in every free parameter. So the estimate moves by minus the inverse of
the true Hessian, times the change of the score. Fisher's information would not do in its place. A
parameter on a limit moves with that limit.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._runtime.precision import float64
from .data import Cells
from .descent import Bounds
from .system import System, in_cells, inverse_information_root, total


class Inputs(NamedTuple):
    """All that the fit of one curve depends on."""

    system: System
    cells: Cells
    means: Float[Array, "cells 1 sets"]
    bounds: Bounds


def _score(inputs: Inputs, theta: Array) -> Float[Array, "parameters 1 sets"]:
    fitted = in_cells(inputs.system, inputs.cells, theta)
    residuals = inputs.cells.counts * (fitted.response - inputs.means)
    return jnp.stack([total(residuals * row) for row in fitted.rows])


@jax.custom_jvp
def differentiable_fit(inputs: Inputs, theta: Float[Array, "parameters 1 sets"]) -> Array:
    """`theta`, which is the fit of these inputs, as a function of them."""
    return theta


@differentiable_fit.defjvp
def _(primals: tuple[Inputs, Array], tangents: tuple[Inputs, Any]) -> tuple[Array, Array]:
    inputs, found = primals
    change = tangents[0]
    # Through the function itself, so that this rule can be differentiated again.
    theta = differentiable_fit(inputs, found)
    with float64():
        at_lower = found <= inputs.bounds.lower
        at_upper = found >= inputs.bounds.upper
        carried = jnp.where(
            at_lower, change.bounds.lower, jnp.where(at_upper, change.bounds.upper, 0.0)
        )
        pushed = jax.jvp(_score, (inputs, theta), (change, carried))[1]

        def column(unit: Array) -> Array:
            direction = jnp.broadcast_to(unit[:, None, None], theta.shape)
            return jax.jvp(lambda at: _score(inputs, at), (theta,), (direction,))[1]

        hessian = jax.vmap(column)(jnp.eye(len(theta)))
        root = inverse_information_root(len(theta), hessian, ~(at_lower | at_upper))
        standard = (root * pushed).sum(1)
        return theta, carried - (root * standard[:, None]).sum(0)
