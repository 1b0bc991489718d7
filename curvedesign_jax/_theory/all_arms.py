"""The sensitivity of every arm in a long list, which makes the certificate's maximum exact.

It is one batched kernel, run on a batch of arms after another. No arm's information is stored.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._runtime.devices import as_gpu
from .._runtime.linalg import product, select
from .arm_lists import ListedArms
from .factors import visits_at
from .sensitivity import by_design, sensitivity
from .task import Task
from .visits import Visits, entries_of_factor, factor_of_visits

# The arms, times scenarios and groups, in a batch: enough for a GPU, or to fill a CPU's cache.
_BATCH_ON_GPU = 2**21
_BATCH_ON_CPU = 2**12
_LEAST_BATCH = 16
# Up to so many points times scenarios and groups, visits, and rows of the information, the models
# are evaluated once and looked up, and the factorisation of each arm is written out.
_LOOKED_UP_POINTS = 2**20
_FEW_VISITS = 12
_FEW_ROWS = 12


class BestArms(NamedTuple):
    """The arm with the highest sensitivity in each part of each design's list.

    The parts are interleaved, so that each gives an arm near the best one. That needs no sorting,
    and a third of the passes that parts of consecutive arms would.

    Attributes:
        ceiling: The highest sensitivity of all. It is infinite if that of any arm is not finite.
    """

    numbers: Float[Array, "designs parts"]
    ceiling: Float[Array, " designs"]


def _batch_kernel(
    task: Task, arms: ListedArms, groups: np.ndarray, standardiser: Array, target: Array
) -> Callable[[list[Int[Array, " arms"]]], Float[Array, "scenarios groups arms"]]:
    """A function that gives the sensitivities of some arms, from the positions of their visits."""

    def evaluated(positions: Array) -> Visits:
        found = visits_at(task, arms.points(positions), groups)
        return found._replace(gradient=product(standardiser, found.gradient))

    def from_models(positions: list[Array]) -> Array:
        visits = evaluated(jnp.concatenate(positions))
        return sensitivity(factor_of_visits(visits, arms.visits), target)

    is_small = len(arms.listed) * task.scenarios * groups.size <= _LOOKED_UP_POINTS
    if not (is_small and 1 < arms.visits <= _FEW_VISITS and task.width <= _FEW_ROWS):
        return from_models
    table = evaluated(jnp.arange(len(arms.listed)))
    rows = list(jnp.moveaxis(table.gradient, -2, 0))

    def from_table(positions: list[Array]) -> Array:
        def at(own: Array, arrays: PyTree) -> PyTree:
            return jax.tree.map(lambda each: jnp.take(each, own, -1, mode="clip"), arrays)

        visits = [
            table._replace(effects=at(x, table.effects), time=at(x, table.time)) for x in positions
        ]
        columns = entries_of_factor(visits, [at(own, rows) for own in positions])
        terms = (
            (2 - (i == j)) * target[..., i, j, None] * sum(h[i] * h[j] for h in columns)
            for i, j in itertools.combinations_with_replacement(range(task.width), 2)
        )
        return functools.reduce(jnp.add, terms)

    return from_table


def sensitivities(
    task: Task,
    groups: Int[np.ndarray, " chosen"],
    standardiser: Float[Array, "scenarios blocks rows rows"],
    target: Float[Array, "scenarios blocks rows rows"],
    size: int,
) -> Float[Array, "chosen size"]:
    """tr(B H Hᵀ) of each arm in turn, for groups that have the same list. The last is repeated."""
    assert task.arms is not None
    arms = task.arms.of_group(groups[0])
    assert isinstance(arms, ListedArms)
    standardiser, target = (select(x, groups % task.blocks, 1) for x in (standardiser, target))
    kernel = _batch_kernel(task, arms, groups, standardiser, target)
    entries = _BATCH_ON_GPU if as_gpu() else _BATCH_ON_CPU
    batch = min(max(entries // (task.scenarios * groups.size), _LEAST_BATCH), size)

    def of_batch(first: Int[Array, ""]) -> Float[Array, "chosen batch"]:
        numbers = jnp.minimum(first + jnp.arange(batch, dtype=np.int32), arms.count - 1)
        return kernel(arms.positions(numbers)).sum(0)

    found = jax.lax.map(of_batch, jnp.arange(0, size, batch, dtype=np.int32))
    return found.swapaxes(0, 1).reshape(groups.size, -1)[:, :size]


def best_arms(
    task: Task,
    standardiser: Float[Array, "scenarios blocks rows rows"],
    target: Float[Array, "scenarios blocks rows rows"],
    allocation: Float[Array, " groups"],
    parts: int,
) -> BestArms:
    """Score every arm of the long lists. A design that has none gets zeros."""
    assert task.arms is not None
    numbers = jnp.zeros((task.designs, parts))
    ceiling = jnp.zeros(task.designs)
    for number, arms in enumerate(task.arms.lists):
        groups = np.flatnonzero(np.equal(task.arms.list_by_group, number) & task.arms.are_long)
        if not groups.size:
            continue
        length = -(-arms.count // parts)
        found = sensitivities(task, groups, standardiser, target, parts * length)
        found = by_design(task, allocation, found).reshape(-1, length, parts)
        found = jnp.where(jnp.isfinite(found), found, jnp.inf)
        best = jnp.minimum(np.arange(parts) + parts * found.argmax(1), arms.count - 1)
        designs = groups[: len(found)]
        numbers = numbers.at[designs].set(best)
        ceiling = ceiling.at[designs].set(found.max((1, 2)))
    return BestArms(numbers, ceiling)
