"""Keeping a lane without an answer from spoiling the derivatives of the others.

In reverse mode a masked lane still sends back 0 times its own derivative, which is NaN if that is.
So its derivative is cut off where its numbers come in, and again where its results go out.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

_Tree = TypeVar("_Tree")


def stop_gradient_where_failed(succeeded: Bool[Array, "..."], tree: _Tree) -> _Tree:
    """The same numbers, with derivatives of 0 in a lane that has failed."""
    return jax.tree.map(lambda each: jnp.where(succeeded, each, jax.lax.stop_gradient(each)), tree)


def where_finite(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, with derivatives of 0 in its first argument wherever a result is not finite."""
    guarded = jax.custom_jvp(function)

    @guarded.defjvp
    def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        first, *others = primals
        results = jax.tree.leaves(guarded(*jax.lax.stop_gradient(primals)))
        succeeded = jnp.stack([jnp.isfinite(each).all() for each in results]).all()

        def masked(x: Any) -> Any:
            return stop_gradient_where_failed(
                succeeded, function(stop_gradient_where_failed(succeeded, x), *others)
            )

        return jax.jvp(masked, (first,), tangents[:1])

    return guarded
