"""How a function of one problem runs on many: in a sweep, and under the caller's `vmap`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .devices import as_gpu
from .last_axis import vmap_last_axis


def one_by_one(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function whose lanes of a `vmap` a CPU takes in turn: together, all wait for the slowest.

    It must not be differentiated. On other devices it is batched as usual.
    """
    return function if as_gpu() else jax.custom_batching.sequential_vmap(function)


@jax.custom_batching.custom_vmap
def in_any_lane(condition: Bool[Array, "..."]) -> Bool[Array, ""]:
    """Whether a condition holds in any lane of the enclosing `vmap`s. It is the same in all.

    A `cond` that tests it runs one branch under `vmap`, where it would otherwise run both.
    """
    return condition.any()


@in_any_lane.def_vmap
def _over_all_lanes(
    _size: int, _batched: list[bool], condition: Bool[Array, "lanes ..."]
) -> tuple[Bool[Array, ""], bool]:
    return in_any_lane(condition), False


def map_last_axis(function: Callable[..., Any], *, is_arithmetic: bool) -> Callable[..., Any]:
    """`jax.vmap(function, -1, -1)`, for a function that is not differentiated.

    Args:
        function: It is written for one lane.
        is_arithmetic: Whether the user's part of it is plain arithmetic, which `vmap_last_axis`
            runs faster than `vmap`. Libraries such as diffrax need the rules of `vmap` itself.
    """
    return vmap_last_axis(function) if is_arithmetic else jax.vmap(function, -1, -1)


def by_rows(
    function: Callable[..., Any], rows: Any, count: Any, lanes: int, *, is_arithmetic: bool = True
) -> Any:
    """`function(row)` for the first `count` rows, `lanes` at a time. What follows is of no use.

    Args:
        function: It is written for one row.
        rows: Arrays whose first axis is a multiple of `lanes`, as that of the results is.
        count: It may be traced.
        lanes: How many rows run side by side.
        is_arithmetic: As for `map_last_axis`.
    """
    size = len(jax.tree.leaves(rows)[0])

    @functools.partial(jax.jit, inline=True)
    def of_block(start: Any) -> Any:
        block = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, start, lanes), rows)
        if lanes == 1:
            return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], block)))
        on_lanes = map_last_axis(function, is_arithmetic=is_arithmetic)
        found = on_lanes(jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), block))
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), found)

    def fill(number: Any, results: Any) -> Any:
        start = number * lanes
        put = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(put, results, of_block(start))

    if size == lanes:
        return of_block(0)
    first = jnp.zeros((), int)
    shapes = of_block.eval_shape(first)
    empty = jax.tree.map(lambda each: jnp.zeros((size, *each.shape[1:]), each.dtype), shapes)
    return jax.lax.fori_loop(first, -(-count // lanes), fill, empty)
