"""Keeping a failed lane (one element of a `vmap` batch) from spoiling the others' derivatives.

In reverse mode a masked lane still sends back 0 times its own derivative, and 0 times NaN is NaN.
So its gradient is stopped at its inputs as well as at its outputs.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

_Tree = TypeVar("_Tree")


def stop_gradient_where_failed(succeeded: Bool[Array, "..."], tree: _Tree) -> _Tree:
    """Return `tree` unchanged, but with derivatives of 0 where `succeeded` is false."""
    return jax.tree.map(lambda each: jnp.where(succeeded, each, jax.lax.stop_gradient(each)), tree)


def where_finite(function: Callable[..., _Tree]) -> Callable[..., _Tree]:
    """Wrap `function` so that its derivatives are 0 if any of its results is not finite.

    The wrapped function is differentiated in its first argument only.
    """
    guarded = jax.custom_jvp(function)

    @guarded.defjvp
    def _(primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> tuple[_Tree, _Tree]:
        first, *others = primals
        results = jax.tree.leaves(guarded(*jax.lax.stop_gradient(primals)))
        succeeded = jnp.stack([jnp.isfinite(each).all() for each in results]).all()

        def masked(x: PyTree) -> _Tree:
            return stop_gradient_where_failed(
                succeeded, function(stop_gradient_where_failed(succeeded, x), *others)
            )

        return jax.jvp(masked, (first,), tangents[:1])

    return guarded
