"""How a function of one problem runs on many: in a sweep, and under the caller's `vmap`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .abreast import abreast
from .devices import as_gpu

# Fewer lanes than this lie too far apart to gain from each other's results.
_MANY = 1000
# A share of each column's range. Further apart, the peaks of φ that matter are often other ones.
_CLOSE = 0.1
_BITS = 10


def _z_order(
    rows: Float[Array, "lanes numbers"],
) -> tuple[Int[Array, " lanes"], Bool[Array, " lanes"]]:
    """An order in which most rows are close to the one before, and which of them then are.

    It is Morton's: a row's key interleaves the binary digits of the columns that vary.
    """
    rows = jnp.nan_to_num(rows)
    spread = jnp.ptp(rows, 0)
    shares = (rows - rows.min(0)) / jnp.where(spread > 0, spread, 1.0)
    varies = spread > 0
    level = np.arange(1, _BITS + 1)[:, None]
    digits = jnp.floor(0.999 * shares[:, None] * 2.0**level) % 2
    order = jnp.argsort((digits * 0.5 ** (level * varies.sum() + varies.cumsum())).sum((1, 2)))
    steps = jnp.diff(shares[order], axis=0, prepend=jnp.inf)
    return order, (jnp.abs(steps) <= _CLOSE).all(1)


def one_by_one(search: Callable[..., Any], *, chained: bool) -> Callable[..., Any]:
    """A search whose lanes a CPU takes in turn: in step, all would wait for the slowest.

    It must not be differentiated. On other devices it is batched as usual.

    Args:
        search: `search(near, close, vector, *others)` gives its result, and a `near` for another
            lane to start from. Its own `near` is None, or that of the lane before, to be used if
            `close`.
        chained: Whether many lanes may start from each other.

    Returns:
        The search as a function of `vector, *others`, with its result alone.
    """

    def alone(*arguments: Any) -> Any:
        return search(None, None, *arguments)[0]

    if as_gpu():
        return alone
    batchable = jax.custom_batching.custom_vmap(alone)

    @jax.custom_batching.sequential_vmap
    def in_a_chain(*lanes: Any) -> Any:
        order, close = _z_order(lanes[0])
        lanes = jax.tree.map(lambda each: each[order], lanes)
        shapes = jax.eval_shape(search, None, None, *jax.tree.map(lambda x: x[0], lanes))[1]
        nothing = jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), shapes)
        found = jax.lax.scan(lambda near, lane: search(near, *lane)[::-1], nothing, (close, *lanes))
        back = jnp.argsort(order)
        return jax.tree.map(lambda each: each[back], found[1])

    @batchable.def_vmap
    def rule(size: int, batched: list[Any], *arguments: Any) -> Any:
        lanes = jax.tree.map(
            lambda has, each: each if has else jnp.broadcast_to(each, (size, *jnp.shape(each))),
            batched,
            list(arguments),
        )
        if chained and size >= _MANY:
            found = in_a_chain(*lanes)
        else:
            found = jax.lax.map(lambda lane: batchable(*lane), lanes)
        return found, jax.tree.map(lambda _: True, found)

    return batchable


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


def by_rows(
    function: Callable[..., Any], rows: Any, count: Any, lanes: int, *, is_arithmetic: bool = True
) -> Any:
    """`function(row)` for the first `count` rows, `lanes` at a time. What follows is of no use.

    Args:
        function: It is written for one row.
        rows: Arrays whose first axis is a multiple of `lanes`, as that of the results is.
        count: It may be traced.
        lanes: How many rows run side by side.
        is_arithmetic: Whether the user's part of the function is plain arithmetic, which `abreast`
            runs faster than `vmap`. Libraries such as diffrax need the rules of `vmap` itself.
    """
    size = len(jax.tree.leaves(rows)[0])

    @functools.partial(jax.jit, inline=True)
    def of_block(start: Any) -> Any:
        block = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, start, lanes), rows)
        if lanes == 1:
            return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], block)))
        if not is_arithmetic:
            return jax.vmap(function)(block)
        found = abreast(function)(jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), block))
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
