"""How a function of one problem runs on many: in a sweep, and under the caller's `vmap`."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from .devices import as_gpu
from .last_axis import vmap_last_axis


def one_by_one(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Make `vmap` run `function` on one lane after another, on a CPU.

    Batched lanes would all wait for the slowest. On other devices the function is batched as usual.
    It must not be differentiated.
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


def map_last_axis(function: Callable[..., PyTree], *, is_arithmetic: bool) -> Callable[..., PyTree]:
    """`jax.vmap(function, -1, -1)`, for a function that is not differentiated.

    Args:
        function: The function to map, written for one lane.
        is_arithmetic: Whether the user's part of it is plain arithmetic, which `vmap_last_axis`
            runs faster than `vmap`. Libraries such as diffrax need the rules of `vmap` itself.
    """
    return vmap_last_axis(function) if is_arithmetic else jax.vmap(function, -1, -1)


def by_rows(
    function: Callable[[PyTree], PyTree],
    rows: PyTree,
    count: int | Int[Array, ""],
    lanes: int,
    *,
    is_arithmetic: bool = True,
) -> PyTree:
    """Map `function` over the first `count` rows, in batches of `lanes` rows.

    Args:
        function: The function to map, written for one row.
        rows: A pytree of arrays, whose first axis is a multiple of `lanes` long.
        count: How many rows are needed. It may be traced.
        lanes: How many rows run side by side.
        is_arithmetic: Whether the user's part of `function` is plain arithmetic; see
            `map_last_axis`.

    Returns:
        The results, stacked to the length of `rows`. Those after the first `count` are meaningless.
    """
    size = len(jax.tree.leaves(rows)[0])

    @functools.partial(jax.jit, inline=True)
    def of_block(start: int | Int[Array, ""]) -> PyTree:
        block = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, start, lanes), rows)
        if lanes == 1:
            return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], block)))
        on_lanes = map_last_axis(function, is_arithmetic=is_arithmetic)
        found = on_lanes(jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), block))
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), found)

    def fill(number: Int[Array, ""], results: PyTree) -> PyTree:
        start = number * lanes
        put = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(put, results, of_block(start))

    if size == lanes:
        return of_block(0)
    first = jnp.zeros((), int)
    shapes = of_block.eval_shape(first)
    empty = jax.tree.map(lambda each: jnp.zeros((size, *each.shape[1:]), each.dtype), shapes)
    return jax.lax.fori_loop(first, -(-count // lanes), fill, empty)
