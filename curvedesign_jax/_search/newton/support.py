"""Which doses get a slot for a round of Newton steps, and writing the slots back."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._problem import tolerances
from ..._runtime.linalg import best, cell_of, put, take
from ..._theory.basis import Basis, lists_of
from ..._theory.breaks import unless_parted
from ..._theory.information import moments
from ..._theory.peaks import ranking, scatter, summits
from ..._theory.task import FIXED, INTERVAL, LIMITED, LIST, Atoms, Task
from .start import for_groups
from .unknowns import Limits

# The share of the weight that is spread over all slots, so that Newton steps start inside.
_MIXED = 0.1
# An upper limit that no weight can reach.
OUT_OF_REACH = 2.0


class Slots(NamedTuple):
    """The part of each design that Newton steps may change. `place` is its position there."""

    points: Float[Array, "designs slots"]
    weights: Float[Array, "designs slots"]
    limits: Limits
    place: Int[Array, "designs slots"]


def cell_widths(task: Task, basis: Basis, t: Float[Array, "designs doses"]) -> Array:
    """The width of the coarse mesh's cell at each dose."""
    mesh = basis.coarse_spaces(task)
    return take(jnp.diff(mesh), cell_of(mesh, t.reshape(len(mesh), -1))).reshape(t.shape)


def _in_order(shape: tuple[int, ...]) -> Array:
    return jnp.broadcast_to(jnp.arange(shape[1], dtype=jnp.int32), shape)


def _on_interval(task: Task, basis: Basis, designs: Atoms, entries: Array, size: int) -> Slots:
    """Keep the support, and give the empty slots to the highest new peaks of the sensitivity."""
    points, weights = (each[:, :size] for each in designs)
    cell = cell_widths(task, basis, entries)
    near = jnp.abs(entries[..., None] - points[:, None]) < 0.05 * cell[..., None]
    near = unless_parted(near, basis.space_breaks, entries, points)
    known = (near & (weights > 0)[:, None]).any(-1)
    count = entries.shape[1]
    fresh = take(entries, best(-(known * count + np.arange(count)), size))
    empty = weights <= 0
    points = jnp.where(empty, take(fresh, jnp.cumsum(empty, -1) - 1), points)
    limits = Limits(
        0 * weights, jnp.full(weights.shape, OUT_OF_REACH), jnp.ones(weights.shape, bool)
    )
    return Slots(points, (1 - _MIXED) * weights + _MIXED / size, limits, _in_order(weights.shape))


def _promising(
    task: Task, weights: Array, lower: Array, upper: Array, sensitivity: Array, size: int
) -> Int[Array, "designs slots"]:
    """The listed doses that are between their limits, and then those that most want to change."""
    rising = weights < upper
    falling = weights > lower
    level = sensitivity / (sensitivity.max(-1, keepdims=True) + 1e-300)
    ranks = ranking(*summits(jnp.where(rising, level, 0.0)))
    # A dose beside a support point is a peak only once that point has been passed over.
    beside = jnp.pad(falling | (ranks > 2), ((0, 0), (1, 1)))
    score = 2 * jnp.where(level > 0, level, ranks / 2) - 1
    score = jnp.where(beside[:, 2:] | beside[:, :-2], score, scatter(weights.shape[1]) - 2)
    score = jnp.where(ranks > 2, ranks, score)
    if task.limited:
        gain = jnp.where(
            rising, level - jnp.where(falling, level, 2.0).min(-1, keepdims=True), -2.0
        )
        loss = jnp.where(
            falling, jnp.where(rising, level, -1.0).max(-1, keepdims=True) - level, -2.0
        )
        bounded = jnp.where(level.max(-1, keepdims=True) > 0, jnp.maximum(gain, loss), ranks)
        # Weight can only move if both kinds of dose are at hand.
        for urge in (gain, loss):
            bounded = put(bounded, best(urge, max(size // 4, 1)), 4.0)
        limited = task.of_kind(LIMITED)[: task.designs]
        score = jnp.where(limited, jnp.where(ranks > 2, 3.0, bounded), score)
    score = jnp.where(rising & falling, 5 + weights, jnp.where(upper > lower, score, -9.0))
    return best(put(score, best(jnp.where(falling | (upper == 0), 0.0, level), 2), 7.0), size)


def _on_list(task: Task, designs: Atoms, sensitivity: Array, size: int) -> Slots:
    count = designs.points.shape[1]
    own = slice(task.designs)
    _, lower, upper = (each[own] for each in lists_of(task, count))
    upper = jnp.where(upper < 1, upper, OUT_OF_REACH)
    doses, weights = designs
    place = _in_order((task.designs, size))
    if _longest_list(task) > size:
        place = _promising(task, weights, lower, upper, sensitivity[:, :count], size)
    if count > size:
        doses, weights, lower, upper = (take(x, place) for x in (doses, weights, lower, upper))
    room = jnp.minimum(upper, 1.0) - lower
    share = (weights - lower).sum(-1) / jnp.maximum(room.sum(-1), 1e-300)
    movable = ((share > tolerances.COMPUTED_SUM) & (share < 1 - tolerances.COMPUTED_SUM))[:, None]
    mixed = (1 - _MIXED) * weights + _MIXED * (lower + share[:, None] * room)
    limits = Limits(lower, upper, movable & (room > 0))
    return Slots(doses, jnp.where(movable, mixed, weights), limits, place)


def _longest_list(task: Task) -> int:
    pairs = zip(task.kinds, task.lengths, strict=True)
    return max([length for kind, length in pairs if kind in (LIST, LIMITED)], default=0)


def open_slots(
    task: Task, basis: Basis, designs: Atoms, sensitivity: Array, entries: Any, size: int
) -> Slots:
    """Slots for every design, given where the last certificate saw room to improve."""
    designs = Atoms(*(each[: task.designs] for each in designs))
    none = jnp.zeros((task.designs, size))
    past_the_end = jnp.full(none.shape, designs.points.shape[1], jnp.int32)
    found = Slots(designs.points[:, :1] + none, none, Limits(none, none, none > 0), past_the_end)

    def where(kinds: tuple[str, ...], slots: Slots) -> Slots:
        chosen = task.of_kind(*kinds)[: task.designs]
        return (
            slots if chosen.all() else jax.tree.map(lambda *x: jnp.where(chosen, *x), slots, found)
        )

    if task.moves_points:
        found = where((INTERVAL,), _on_interval(task, basis, designs, entries, size))
    if _longest_list(task):
        found = where((LIST, LIMITED), _on_list(task, designs, sensitivity, size))
    return found


def _all_in_slots(task: Task, designs: Atoms, place: Array) -> bool:
    return FIXED not in task.kinds and designs.points.shape[1] == place.shape[1]


def moments_outside(task: Task, basis: Basis, designs: Atoms, place: Array) -> Array | None:
    """The moments of the part of each design that has no slot, if there is one."""
    if _all_in_slots(task, designs, place):
        return None
    outside = put(designs.weights[: task.designs], place, 0.0)
    return moments(task, basis, Atoms(designs.points, outside))


def placed(task: Task, designs: Atoms, place: Array, points: Array, weights: Array) -> Atoms:
    """The designs with their slots written back."""
    if not _all_in_slots(task, designs, place):
        points, weights = (
            put(old[: task.designs], place, new)
            for old, new in zip(designs, (points, weights), strict=True)
        )
    return for_groups(task, Atoms(points, weights))


def with_reserve(task: Task, designs: Atoms, reserve: Atoms | None, slots: int) -> Atoms:
    """The designs mixed with a reserve design, whose weights are already its share.

    On a list the two have the same doses. On an interval the reserve's points are added at the end.
    """
    if reserve is None:
        return designs
    free = task.of_kind(INTERVAL)
    points = designs.points
    weights = designs.weights + jnp.where(free, 0.0, reserve.weights)
    if task.moves_points:
        extra = reserve.points[:, :slots]
        shares = jnp.where(free, reserve.weights[:, :slots], 0.0)
        same = (extra[..., None] == points[:, None, :slots]) & (weights[:, None, :slots] > 0)
        joined = weights[:, :slots] + (same * shares[..., None]).sum(1)
        points = jnp.concatenate([points, extra], -1)
        weights = jnp.concatenate([joined, weights[:, slots:], shares * ~same.any(-1)], -1)
    return Atoms(points, weights / weights.sum(-1, keepdims=True))
