"""Kernels over many data sets, which lie on the last axis of every array.

An array with one entry on that axis serves every set. All of this runs in NumPy in a plain call,
around kernels of one size, and as loops of JAX's inside a transformation. So an algorithm that is
written with it exists once.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from .compiled import transforming
from .padding import extended
from .precision import float64
from .threads import on_threads

_Tree = TypeVar("_Tree")


def arrays() -> Any:
    """jax.numpy inside a transformation, and NumPy outside."""
    return jnp if transforming() else np


def pick(tree: _Tree, sets: Any) -> _Tree:
    """Some of the data sets."""
    return jax.tree.map(lambda each: each[..., sets], tree)


def pick_unshared(tree: _Tree, sets: Any) -> _Tree:
    """The same, except that an array which serves every set stays as it is."""
    return jax.tree.map(lambda each: each if each.shape[-1] == 1 else each[..., sets], tree)


def tiled(tree: _Tree, times: int) -> _Tree:
    """All the sets, several times over. An array which serves every set stays as it is."""
    return jax.tree.map(lambda x: x if x.shape[-1] == 1 else arrays().tile(x, times), tree)


def either(chosen: Bool[Any, " sets"], first: _Tree, second: _Tree) -> _Tree:
    """For each set, the first or the second."""
    return jax.tree.map(lambda a, b: arrays().where(chosen, a, b), first, second)


def in_turn(step: Callable[[_Tree, Any], _Tree], state: _Tree, items: Any) -> _Tree:
    """`state = step(state, item)` along the first axis of `items`. A trace holds `step` once."""
    if transforming():
        return jax.lax.scan(lambda kept, item: (step(kept, item), None), state, items)[0]
    for k in range(len(jax.tree.leaves(items)[0])):
        state = step(state, jax.tree.map(lambda each, k=k: each[k], items))
    return state


def _on_host(
    kernel: Callable[..., Any], common: Any, own: Any, size: int, sets: np.ndarray, threads: int = 1
) -> Any:
    # A small kernel takes no longer than a walk through its arguments, so there are few of those.
    is_shared = all(each.shape[-1] == 1 for each in jax.tree.leaves(common))
    leaves, tree = jax.tree.flatten(own)
    leaves = [np.asarray(each) for each in leaves]

    def launched(lanes: np.ndarray) -> Any:
        block = jax.tree.unflatten(tree, [x.take(lanes, -1, mode="clip") for x in leaves])
        return kernel(common if is_shared else pick_unshared(common, lanes), block)

    def finished(lanes: np.ndarray) -> Any:
        with float64():
            return jax.block_until_ready(launched(lanes))

    first, *others = extended(sets, sets.size + -sets.size % size).reshape(-1, size)
    with float64():
        # The first block compiles the kernel, which each thread would otherwise do.
        parts = [launched(first)]
        parts += on_threads(launched if threads == 1 else finished, others, threads)
    if len(parts) == 1:
        return jax.tree.map(lambda x: np.array(x)[..., : sets.size], parts[0])
    return jax.tree.map(lambda *x: np.concatenate(x, -1)[..., : sets.size], *parts)


def _spread(tree: _Tree, count: int) -> _Tree:
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-1], count)), tree)


def in_blocks(
    kernel: Callable[..., Any], common: Any, own: Any, size: int, threads: int = 1
) -> Any:
    """`kernel(common, own)` for every set. It gets `own` with an entry for each set."""
    count = max(each.shape[-1] for each in jax.tree.leaves((common, own)))
    if transforming():
        return kernel(common, _spread(own, count))
    return _on_host(kernel, common, own, size, np.arange(count), threads)


def where_needed(
    kernel: Callable[..., Any],
    common: Any,
    own: Any,
    size: int,
    needed: Any,
    otherwise: _Tree,
    threads: int = 1,
) -> _Tree:
    """As `in_blocks`, for some sets only. They are gathered, so that no other costs any time."""
    xp = arrays()
    reached = xp.cumsum(needed)
    if transforming():
        found = _gathered(kernel, common, own, min(size, needed.size), reached, otherwise)
    elif not reached[-1]:
        return otherwise
    else:
        found = _on_host(kernel, common, own, size, np.flatnonzero(needed), threads)
        if needed.all():
            return found
    return either(needed, pick(found, xp.maximum(reached - 1, 0)), otherwise)


def _gathered(
    kernel: Callable[..., Any], common: Any, own: Any, size: int, reached: Any, like: Any
) -> Any:
    """The results of the needed sets, side by side at the front. `reached` counts those sets."""
    count = reached[-1]

    def add_block(number: Any, found: Any) -> Any:
        ranks = jnp.minimum(number * size + np.arange(1, size + 1), count)
        lanes = jnp.searchsorted(reached, ranks)
        block = kernel(pick_unshared(common, lanes), _spread(pick_unshared(own, lanes), size))
        return jax.tree.map(
            lambda whole, part: jax.lax.dynamic_update_slice_in_dim(whole, part, number * size, -1),
            found,
            block,
        )

    room = reached.size + -reached.size % size
    empty = jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], room), x.dtype), like)
    return jax.lax.fori_loop(0, -(-count // size), add_block, empty)


def lanes_as_sets(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function over sets, which takes the lanes of a caller's `vmap` as more sets.

    Left to `vmap`, every lane would wait for the slowest, and take every branch. The function must
    not be differentiated.
    """
    batchable = jax.custom_batching.custom_vmap(function)

    @batchable.def_vmap
    def rule(lanes: int, batched: Any, *arguments: Any) -> Any:
        if jax.export.is_symbolic_dim(lanes):
            # Blocks need a known number of sets, which `jax.export` may leave open.
            found = jax.vmap(
                jax.custom_batching.sequential_vmap(function),
                jax.tree.map(lambda has_lanes: 0 if has_lanes else None, tuple(batched)),
            )(*arguments)
            return found, jax.tree.map(lambda _: True, found)
        sets = max(each.shape[-1] for each in jax.tree.leaves(arguments))

        def folded(has_lanes: bool, array: Any) -> Any:
            if not has_lanes:
                return tiled(array, lanes)
            return jnp.moveaxis(_spread(array, sets), 0, -2).reshape(
                *array.shape[1:-1], lanes * sets
            )

        def unfolded(array: Any) -> Any:
            whole = _spread(array, lanes * sets)
            return jnp.moveaxis(whole.reshape(*array.shape[:-1], lanes, sets), -2, 0)

        found = batchable(*jax.tree.map(folded, list(batched), list(arguments)))
        return jax.tree.map(unfolded, found), jax.tree.map(lambda _: True, found)

    return batchable
