"""Derivatives by differences, for functions that JAX cannot differentiate again."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# Truncation is near 1e-8, and the noise of an adaptive solver is not magnified too much.
_STEP = 1e-4


def differenced(
    function: Callable[[Float[Array, " n"]], Any],
) -> Callable[[Float[Array, " n"]], Any]:
    """The same function, whose derivative comes from central differences; one-sided ones at 0."""
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
        (x,) = primals
        (direction,) = tangents
        down = _STEP * jnp.abs(jax.lax.stop_gradient(x))
        up = jnp.where(down > 0, down, _STEP**2 + down)
        moves = jnp.concatenate([jnp.diag(up), -jnp.diag(down), np.zeros((1, x.size))])
        values = jax.vmap(wrapped)(jnp.broadcast_to(x, moves.shape) + moves)

        def tangent(each: Array) -> Array:
            rises = jnp.nan_to_num(each[: x.size] - each[x.size : -1], posinf=0, neginf=0)
            return jnp.tensordot(direction / (up + down), rises, 1)

        return jax.tree.map(lambda each: each[-1], values), jax.tree.map(tangent, values)

    return wrapped
