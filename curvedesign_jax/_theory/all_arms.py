"""The sensitivity of every arm in a long list, which makes the certificate's maximum exact.

It is one batched kernel, run on a batch of arms after another. No arm's information is stored.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._runtime.devices import as_gpu
from .._runtime.linalg import product, select
from .arm_lists import ListedArms
from .factors import visits_at
from .sensitivity import by_design, sensitivity
from .task import Task
from .visits import FEW_VISITS, Visit, decorrelated, factor_of_visits

# How many arms, times scenarios and groups, a batch has: enough for a GPU, or to fill a CPU's cache.
_BATCH_ON_GPU = 2**21
_BATCH_ON_CPU = 2**12
_LEAST_BATCH = 16
# Up to so many points, times scenarios and groups, the models are evaluated once and looked up.
_LOOKED_UP_POINTS = 2**20
# Up to this many rows, each is an array of its own, and XLA makes a batch one loop over its arms.
_FEW_ROWS = 8


class BestArms(NamedTuple):
    """The arm with the highest sensitivity in each part of each design's list.

    Attributes:
        ceiling: The highest sensitivity of all. It is infinite if that of any arm is not finite.
    """

    numbers: Float[Array, "designs parts"]
    ceiling: Float[Array, " designs"]


def _visits_of(
    task: Task, arms: ListedArms, groups: np.ndarray, standardiser: Array
) -> Callable[[Int[Array, " arms"]], Visit]:
    """A function that gives the visits at positions in a list, in coordinates in which M = I."""

    def evaluated(positions: Array) -> Visit:
        found = visits_at(task, arms.points(positions), groups)
        return found._replace(gradient=product(standardiser, found.gradient))

    count = len(arms.listed)
    if arms.visits == 1 or count * task.scenarios * groups.size > _LOOKED_UP_POINTS:
        return evaluated
    table = evaluated(jnp.arange(count))

    def looked_up(positions: Array) -> Visit:
        own = table._replace(autocorrelation=None)
        if task.width <= _FEW_ROWS and arms.visits <= FEW_VISITS:
            own = own._replace(gradient=list(jnp.moveaxis(own.gradient, -2, 0)))
        found = jax.tree.map(lambda each: jnp.take(each, positions, -1, mode="clip"), own)
        return found._replace(autocorrelation=table.autocorrelation)

    return looked_up


def _sensitivity_of(
    visits: list[Visit], target: Float[Array, "scenarios groups rows rows"]
) -> Float[Array, "scenarios groups arms"]:
    if len(visits) > FEW_VISITS:
        each = [(visit.gradient, visit.effects, visit.time) for visit in visits]
        gradient, effects, times = jax.tree.map(lambda *x: jnp.stack(x, -2), *each)
        return sensitivity(
            factor_of_visits(gradient, effects, visits[0].autocorrelation, times), target
        )
    columns = decorrelated(visits, [True] * len(visits))
    if not isinstance(columns[0], list):
        return sensitivity(jnp.stack(columns), target)  # type: ignore[arg-type]
    pairs = [(i, j) for i in range(target.shape[-1]) for j in range(i + 1)]
    return sum(  # type: ignore[return-value]
        (2 - (i == j)) * target[..., i, j, None] * sum(h[i] * h[j] for h in columns)
        for i, j in pairs
    )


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
    visits_of = _visits_of(task, arms, groups, standardiser)
    entries = _BATCH_ON_GPU if as_gpu() else _BATCH_ON_CPU
    batch = min(max(entries // (task.scenarios * groups.size), _LEAST_BATCH), size)

    def of_batch(first: Int[Array, ""]) -> Float[Array, "chosen batch"]:
        numbers = jnp.minimum(first + jnp.arange(batch, dtype=np.int32), arms.count - 1)
        return _sensitivity_of(list(map(visits_of, arms.positions(numbers))), target).sum(0)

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
        found = by_design(task, allocation, found).reshape(-1, parts, length)
        found = jnp.where(jnp.isfinite(found), found, jnp.inf)
        best = jnp.minimum(np.arange(parts) * length + found.argmax(-1), arms.count - 1)
        designs = groups[: len(found)]
        numbers = numbers.at[designs].set(best)
        ceiling = ceiling.at[designs].set(found.max((1, 2)))
    return BestArms(numbers, ceiling)
