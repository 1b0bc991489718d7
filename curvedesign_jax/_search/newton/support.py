"""The support: a first guess, which doses get a slot for Newton steps, and merging afterwards."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._problem import tolerances
from ..._runtime.linalg import best, cell_of, product, take
from ..._theory.basis import Basis, candidates
from ..._theory.bound import fill
from ..._theory.information import Plan, of_block
from ..._theory.mesh import coarse_cells, thinned
from ..._theory.peaks import ranking, scatter, summits
from ..._theory.task import Arm, Atoms, Task
from .path import Run
from .step import Frame, split

# The share of the weight that is spread over all slots, so that Newton steps start inside.
_MIXED = 0.1
# A list this short gets a slot for every dose.
_SHORT_LIST = 16


class Slots(NamedTuple):
    """The part of a design that Newton steps may change. `place` is its position in a dose list."""

    points: Float[Array, "*designs slots"]
    weights: Float[Array, "*designs slots"]
    lower: Float[Array, "*designs slots"]
    upper: Float[Array, "*designs slots"]
    free: Bool[Array, "*designs slots"]
    place: Int[Array, "*designs slots"]


def rows(task: Task) -> range:
    """The groups that have a design of their own."""
    return range(1 if task.common else 2)


def both(designs: list[Atoms]) -> tuple[Atoms, Atoms]:
    """A design for each group, from those of `rows`."""
    return designs[0], designs[-1]


def _needed(task: Task) -> int:
    """The support points that a design usually has."""
    count = task.most_parameters
    if task.common:
        count += min(task.parameters[0], task.parameters[1]) - 1
    return count if task.scenarios == 1 else 2 * count + 2


def slot_count(task: Task, spare: int) -> int:
    """Slots for each design."""
    counts = [1]
    for arm in task.arms:
        if arm.continuous:
            counts.append(_needed(task) + spare)
        elif arm.doses is not None:
            wanted = 2 * (_needed(task) + spare) + (32 if arm.limits is not None else 0)
            counts.append(
                arm.doses.size if arm.doses.size <= _SHORT_LIST else min(wanted, arm.doses.size)
            )
    return max(counts)


def limits_of(arm: Arm) -> tuple[Array, Array]:
    """The limits of a dose list's weights. Without any, the upper one is out of reach."""
    size = arm.doses.size  # type: ignore[union-attr]
    if arm.limits is None:
        return jnp.zeros(size), jnp.full(size, 2.0)
    return arm.limits[0], jnp.where(arm.limits[1] < 1, arm.limits[1], 2.0)


def _informative(task: Task, basis: Basis, group: int, count: int) -> Int[Array, " count"]:
    """Candidates picked one by one, each the least explained by those before it."""
    sides = range(2) if task.common else [group]
    h = jnp.concatenate([product(of_block(task, basis.whitener, k), basis.h[k]) for k in sides])
    arm = task.arms[group]
    allowed = True if arm.limits is None else arm.limits[1] > 0

    def pick(h: Array, _: None) -> tuple[Array, Array]:
        index = jnp.where(allowed, (h * h).sum(1).max(0), 0.0).argmax()
        chosen = jax.lax.dynamic_slice_in_dim(h, index, 1, -1)
        square = (chosen * chosen).sum(1, keepdims=True) + 1e-4
        along = (chosen * h).sum(1, keepdims=True) / (square + jnp.sqrt(1e-4 * square))
        return h - chosen * along, index

    return jax.lax.scan(pick, h, length=count)[1]


def _first_design(task: Task, basis: Basis, group: int, slots: int) -> Atoms:
    arm = task.arms[group]
    if arm.fixed is not None:
        return arm.fixed
    doses = candidates(arm, basis.spaces[group])
    alone = task.scenarios == 1 and not task.common
    count = min(
        len(task.curves[0][group].columns) - task.curves[0][group].columns.count(-1)
        if alone
        else _needed(task),
        slots,
    )
    picked = _informative(task, basis, group, count)
    if arm.continuous:
        return Atoms(
            jnp.pad(doses[picked], (0, slots - count), "edge"),
            jnp.array(np.arange(slots) < count) / count,
        )
    weights = jnp.zeros(doses.size).at[picked].add(1 / count)
    if arm.limits is None:
        return Atoms(doses, weights)
    lower, upper = arm.limits
    room, amount = upper - lower, 1 - lower.sum()
    even = room * amount / jnp.maximum(room.sum(), 1e-300)
    portion = jnp.maximum(jnp.minimum(room, amount / slots), even)
    return Atoms(doses, lower + fill(weights * count + scatter(doses.size), portion, amount))


def first_plan(task: Task, basis: Basis, slots: int) -> Plan:
    """A cheap plan that is close to D-optimal, and so is regular."""
    return Plan(both([_first_design(task, basis, k, slots) for k in rows(task)]), task.allocation)


def _on_interval(design: Atoms, entries: Array, mesh: Array) -> Slots:
    """Keep the support, and give the empty slots to the highest new peaks of the sensitivity."""
    points, weights = design
    size = points.size
    cell = take(jnp.diff(mesh), cell_of(mesh, entries))
    known = ((jnp.abs(entries[:, None] - points) < 0.05 * cell[:, None]) & (weights > 0)).any(1)
    fresh = entries[best(-(known * entries.size + jnp.arange(entries.size)), size)]
    empty = weights <= 0
    points = jnp.where(empty, fresh[jnp.cumsum(empty) - 1], points)
    weights = (1 - _MIXED) * weights + _MIXED / size
    return Slots(
        points,
        weights,
        jnp.zeros(size),
        jnp.full(size, 2.0),
        jnp.ones(size, bool),
        jnp.arange(size),
    )


def _on_list(arm: Arm, design: Atoms, sensitivity: Array, size: int) -> Slots:
    """Take the doses that are between their limits, and then those that most want to change."""
    doses, weights = design
    lower, upper = limits_of(arm)
    if doses.size <= size:
        index = jnp.arange(size)
    else:
        rising, falling = weights < upper, weights > lower
        level = sensitivity / (sensitivity.max() + 1e-300)
        ranks = ranking(*summits(jnp.where(rising, level, 0.0)))
        # A dose beside a support point is a peak only once that point has been passed over.
        score = jnp.where(ranks > 2, ranks, 2 * jnp.where(level > 0, level, ranks / 2) - 1)
        if arm.limits is not None:
            gain = jnp.where(rising, level - jnp.where(falling, level, 2.0).min(), -2.0)
            loss = jnp.where(falling, jnp.where(rising, level, -1.0).max() - level, -2.0)
            score = jnp.where(level.max() > 0, jnp.maximum(gain, loss), ranks)
            # Weight can only move if both kinds of dose are at hand.
            score = score.at[best(gain, size // 4)].set(4.0).at[best(loss, size // 4)].set(4.0)
            score = jnp.where(ranks > 2, 3.0, score)
        else:
            near = jnp.pad(falling | (ranks > 2), 1)
            score = jnp.where(
                ranks > 2, ranks, jnp.where(near[2:] | near[:-2], score, scatter(doses.size) - 2)
            )
        score = jnp.where(rising & falling, 5 + weights, jnp.where(upper > lower, score, -9.0))
        index = best(score.at[best(jnp.where(falling, 0.0, level), 2)].set(7.0), size)
    real = index < doses.size
    lower, upper, weights = (
        jnp.where(real, take(each, index), 0.0) for each in (lower, upper, weights)
    )
    room = jnp.minimum(upper, 1.0) - lower
    share = (weights - lower).sum() / jnp.maximum(room.sum(), 1e-300)
    movable = (share > tolerances.COMPUTED_SUM) & (share < 1 - tolerances.COMPUTED_SUM)
    weights = jnp.where(movable, (1 - _MIXED) * weights + _MIXED * (lower + share * room), weights)
    return Slots(take(doses, index), weights, lower, upper, movable & (room > 0), index)


def open_slots(
    task: Task, basis: Basis, plan: Plan, sensitivity: tuple[Array, ...], entries: Array, size: int
) -> Slots:
    """Slots for every design, given where the last certificate saw room to improve."""
    found = []
    for group in rows(task):
        arm, design = task.arms[group], plan.designs[group]
        if arm.continuous:
            found.append(
                _on_interval(
                    design, entries[group], thinned(basis.spaces[group], coarse_cells(task))
                )
            )
        elif arm.doses is not None:
            found.append(_on_list(arm, design, sensitivity[group], size))
        else:
            none = jnp.zeros(size)
            found.append(
                Slots(
                    jnp.full(size, design.points[0]), none, none, none, none > 0, jnp.arange(size)
                )
            )
    return jax.tree.map(lambda *each: jnp.stack(each), *found)


def outside(task: Task, plan: Plan, index: Int[Array, "designs slots"]) -> tuple[Atoms | None, ...]:
    """The part of each design that has no slot."""
    parts: list[Atoms | None] = []
    for arm, design, taken in zip(task.arms, plan.designs, (index[0], index[-1]), strict=True):
        if arm.doses is not None and arm.doses.size > taken.size:
            parts.append(Atoms(arm.doses, design.weights.at[taken].set(0.0)))
        else:
            parts.append(arm.fixed)
    return tuple(parts)


def placed(
    task: Task, plan: Plan, index: Array, points: Array, weights: Array
) -> tuple[Atoms, Atoms]:
    """The designs with their slots written back."""
    designs = []
    for group in rows(task):
        arm = task.arms[group]
        if arm.doses is not None:
            kept = plan.designs[group].weights
            designs.append(Atoms(arm.doses, kept.at[index[group]].set(weights[group], mode="drop")))
        else:
            designs.append(arm.fixed or Atoms(points[group], weights[group]))
    return both(designs)


def _merged(task: Task, frame: Frame, run: Run, weights: Array) -> tuple[Array, Array]:
    """Twins become one point, and a point that is as good as an end of its space goes there."""
    points, (lower, upper), size = run.state.points, frame.spans, weights.shape[1]
    seen = run.directions[:, :size, None]
    apart = ((seen - run.directions[:, None]) ** 2).sum(-1) / ((seen**2).sum(-1) + 1e-300)
    same = apart <= tolerances.SAME_POINT**2
    points = jnp.where(same[..., -2], lower, jnp.where(same[..., -1], upper, points))
    at_end = (points == lower) | (points == upper)
    offsets = points[..., None] - points[:, None]
    near = (
        (jnp.abs(offsets) < 1e-2 * (upper - lower)[..., None])
        & ~at_end[:, None]
        & ~at_end[..., None]
    )
    unlimited = np.array([task.arms[k].limits is None for k in rows(task)])[:, None, None]
    apart = jnp.sqrt(apart[..., :size])
    # Moving a light point changes the information little, even if it moves further.
    harmless = (weights * run.leverage)[..., None] * apart <= tolerances.SAME_POINT
    twins = (harmless & (apart < 0.1)) | (near & (apart <= tolerances.NEIGHBOURS))
    # Each point joins its heaviest twin, or the one at an end, which must stay exactly there.
    claim = jnp.where(weights > 0, 1 + weights + at_end, 0.0)
    joins = jnp.where((twins & unlimited) | np.eye(size, dtype=bool), claim[:, None], -1.0).argmax(
        -1
    )
    given = weights[..., None] * (take(joins, joins)[..., None] == jnp.arange(size))
    merged = given.sum(1)
    return points + (given * offsets * near).sum(1) / (merged + 1e-300), merged


def settle(task: Task, frame: Frame, run: Run) -> tuple[Array, Array]:
    """Points and shares with the barrier's traces gone: weights at limits, and twins merged."""
    state = run.state
    weights, allocation = split(task, state)
    count = weights.size
    lower, upper, free, below, above = (
        each[:count].reshape(weights.shape)
        for each in (frame.lower, frame.upper, frame.free, state.below, state.above)
    )
    total = weights.sum(-1, keepdims=True)
    idle = (
        free
        & (weights - lower < below)
        & ((weights - lower) * run.leverage < tolerances.NEGLIGIBLE)
    )
    full = free & (upper - weights < above)
    # A group that gets next to no observations has no say in which of its doses are idle.
    idle &= weights - lower < (weights - lower).max(-1, keepdims=True)
    weights = jnp.where(idle, lower, jnp.where(full, upper, weights))
    inside = jnp.where(free & ~idle & ~full, jnp.minimum(weights - lower, upper - weights), 0.0)
    weights += (
        (total - weights.sum(-1, keepdims=True)) * inside / (inside.sum(-1, keepdims=True) + 1e-300)
    )
    points, weights = _merged(task, frame, run, weights)
    if not task.free_allocation:
        return points, weights.reshape(-1)
    unused = (allocation < state.below[-2:]) & (
        (weights * run.leverage).sum(-1) < tolerances.NEGLIGIBLE
    )
    allocation = jnp.where(unused.any(), 1.0 - unused, allocation)
    return points, jnp.concatenate([weights.reshape(-1), allocation])
