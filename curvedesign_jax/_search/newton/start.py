"""The first plan: cheap, close to D-optimal, and so regular."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..._runtime.linalg import best, product, take
from ..._theory.basis import Basis, allowed, lists_of, side_by_side, widened
from ..._theory.bound import fill
from ..._theory.information import Plan
from ..._theory.peaks import scatter
from ..._theory.task import FIXED, INTERVAL, LIMITED, LIST, Atoms, Task

# A list this short gets a slot for every dose.
_SHORT_LIST = 16
# The slots that a design on arms gets at most for its many parameters.
_MOST_ARMS = 192


def _needed(task: Task) -> int:
    """The support points that a design usually has."""
    count = task.most_parameters
    if task.common and task.groups > 1:
        count += sorted(task.parameters)[-2] - 1 + min(task.groups - 2, count)
    return count if task.scenarios == 1 else 2 * count + 2


def slot_count(task: Task, spare: int) -> int:
    """Slots for each design."""
    counts = [1]
    for kind, length in set(zip(task.kinds, task.lengths, strict=True)):
        if kind == INTERVAL:
            counts.append(_needed(task) + spare)
        elif kind != FIXED:
            wanted = 2 * (_needed(task) + spare) + (32 if kind == LIMITED else 0)
            if task.arms is not None:
                # Unlike a design on a line, this one may need an arm for each entry of M.
                entries = math.comb(task.most_parameters + 1, 2)
                wanted = max(wanted, min(entries + 2 * spare, _MOST_ARMS))
            counts.append(length if length <= _SHORT_LIST else min(wanted, length))
    return max(counts)


def plan_size(task: Task, slots: int) -> int:
    """The atoms of each design in a plan. One on an interval has its slots first."""
    return max(slots, *task.lengths)


def for_groups(task: Task, designs: Atoms) -> Atoms:
    """A design for each group, from each design."""
    return Atoms(*(jnp.broadcast_to(each, (task.groups, each.shape[1])) for each in designs))


def _informative(task: Task, basis: Basis, count: int) -> Int[Array, "designs count"]:
    """Candidates picked one by one, each the least explained by those before it."""
    size = basis.h.shape[-1]
    h = side_by_side(product(basis.whitener, basis.h))
    h = h.reshape(-1, task.designs, *h.shape[-2:])
    usable = (
        True if task.lists is None else jnp.tile(allowed(task, size)[: task.designs], task.rank)
    )

    def pick(h: Array, _: None) -> tuple[Array, Array]:
        index = best(jnp.where(usable, (h * h).sum(2).max(0), 0.0), 1)
        chosen = take(h, index[None, :, None])
        square = (chosen * chosen).sum(2, keepdims=True) + 1e-4
        along = (chosen * h).sum(2, keepdims=True) / (square + jnp.sqrt(1e-4 * square))
        return h - chosen * along, index[:, 0] % size

    return jax.lax.scan(pick, h, length=count)[1].T


def first_plan(task: Task, basis: Basis, slots: int) -> Plan:
    """A plan with equal weights on a few informative doses, within any limits."""
    own = slice(task.designs)
    size = plan_size(task, slots)
    alone = task.scenarios == 1 and not task.common
    counts = np.minimum(np.array(task.parameters if alone else [_needed(task)])[:, None], slots)
    picked = _informative(task, basis, counts.max())
    shares = np.broadcast_to((np.arange(counts.max()) < counts) / counts, picked.shape)
    points = widened(take(basis.candidates[own], picked), size, "edge")
    weights = widened(shares, size)
    if task.lists is not None:
        doses, lower, upper = (each[own] for each in lists_of(task, size))
        listed = (shares[..., None] * (picked[..., None] == np.arange(size))).sum(1)
        bounded = lower
        if task.limited:
            room = upper - lower
            amount = 1 - lower.sum(-1, keepdims=True)
            even = room * amount / jnp.maximum(room.sum(-1, keepdims=True), 1e-300)
            portion = jnp.maximum(jnp.minimum(room, amount / slots), even)
            bounded += fill(listed * counts + scatter(size), portion, amount)
        free = task.of_kind(INTERVAL)[own]
        points = jnp.where(free, points, doses)
        weights = jnp.where(free, weights, jnp.where(task.of_kind(LIST)[own], listed, bounded))
    return Plan(for_groups(task, Atoms(points, weights)), task.allocation)
