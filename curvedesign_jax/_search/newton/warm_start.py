"""Starting from the optimum of a problem that differs in a few numbers."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._problem import tolerances
from ..._runtime.linalg import take
from ..._theory.basis import Basis, lists_of
from ..._theory.mesh import Meshes, Outline, carried
from ..._theory.task import INTERVAL, Atoms, Lists, Task
from .rounds import Finish, Origin, renewed, spans_of
from .support import OUT_OF_REACH, placed
from .unknowns import Iterate, Limits, Measure, Shares

# The share of its value on the central path, below which a product with a multiplier is raised.
_OFF_CENTRE = 0.1
# How far a peak may move: this share of its distance from the next one, or from an end.
_ROOM = 0.25


class Seed(NamedTuple):
    """What a solved task leaves for a similar one, with those numbers of its own that it needs."""

    origin: Origin
    meshes: Meshes
    region: Float[Array, "2"]
    lists: Lists | None


class Attempt(NamedTuple):
    """How a warm round is run.

    Attributes:
        barrier: Where it starts. A high one lets other limits and peaks become active.
        steps: The most Newton steps.
        settled: A step this small is the last.
        new_meshes: Whether to fit the meshes to this task, even if the seed's would serve.
    """

    barrier: Float[ArrayLike, ""] = tolerances.BARRIER
    steps: Int[ArrayLike, ""] = 1
    settled: Float[ArrayLike, ""] = tolerances.SETTLED_NEARBY
    new_meshes: Bool[ArrayLike, ""] = False


class WarmStart(NamedTuple):
    """A start from a similar task's optimum, moved by a predicted `change`."""

    seed: Seed
    change: Iterate
    attempt: Attempt


def seed_of(task: Task, basis: Basis, found: Finish) -> Seed:
    """The seed of a finish, without the parts that come from the models."""
    unused: Any = dict.fromkeys(("earlier", "rest", "reserve", "c"))
    origin = found.end._replace(setting=found.end.setting._replace(**unused))
    lists = task.lists and lists_of(task, origin.designs.points.shape[1])
    return Seed(origin, basis.meshes, task.region, lists)


def _with_sum_restored(weights: Array, lower: Array, upper: Array, total: Any) -> Array:
    """Weights with this total, to which those at a limit give nothing."""
    room = jnp.maximum(jnp.minimum(weights - lower, upper - weights), 0.0)
    missing = total - weights.sum(-1, keepdims=True)
    return weights + missing * room / (room.sum(-1, keepdims=True) + 1e-300)


def _relisted(task: Task, origin: Origin, old: Lists) -> Origin:
    """The origin on the task's own lists. A weight keeps its place between its limits."""
    size = old.doses.shape[1]
    new = lists_of(task, size)
    listed = ~task.of_kind(INTERVAL)

    def moved(designs: Atoms) -> Atoms:
        room = old.upper - old.lower
        part = (designs.weights - old.lower) / jnp.where(room > 0, room, 1.0)
        shift = (1 - part) * (new.lower - old.lower) + part * (new.upper - old.upper)
        weights = _with_sum_restored(designs.weights + shift, new.lower, new.upper, 1.0)
        return Atoms(
            *(jnp.where(listed, *x) for x in zip((new.doses, weights), designs, strict=True))
        )

    state = origin.state
    limits = origin.setting.weights
    designs = moved(placed(task, origin.designs, origin.place, state.points, state.weights.value))
    slotted = listed[: task.designs] & (origin.place < size)

    def in_slots(of_list: Array, otherwise: Array) -> Array:
        return jnp.where(slotted, take(of_list[: task.designs], origin.place), otherwise)

    upper = jnp.where(new.upper < 1, new.upper, OUT_OF_REACH)
    limits = Limits(in_slots(new.lower, limits.lower), in_slots(upper, limits.upper), limits.free)
    weights = state.weights._replace(value=in_slots(designs.weights, state.weights.value))
    state = state._replace(points=in_slots(designs.points, state.points), weights=weights)
    spans = jnp.where(listed[: task.designs], state.points, origin.setting.spans)
    return origin._replace(
        designs=designs,
        state=state,
        setting=origin.setting._replace(weights=limits, spans=spans),
        reserve=origin.reserve and moved(origin.reserve),
    )


def _on_new_intervals(task: Task, basis: Basis, near: Origin, region: Array) -> Origin:
    """The optimum of a problem that differs only in its models, intervals, allocation or p."""
    setting = near.setting
    state = near.state
    atoms = state.atoms
    cells = setting.cells
    spans = spans_of(task, state.points)
    if task.measure is None and task.log_scale:
        atoms, cells = (
            jnp.clip(jnp.exp(carried(*map(jnp.log, (each, region, task.region)))), *task.region)
            for each in (atoms, cells)
        )
    elif task.measure is None:
        atoms, cells = (carried(each, region, task.region) for each in (atoms, cells))
    state = state._replace(points=carried(state.points, setting.spans, spans), atoms=atoms)
    reserve = near.reserve
    if reserve is not None:
        inside = jnp.clip(reserve.points, task.ends[:, :1], task.ends[:, 1:])
        reserve = Atoms(jnp.where(task.of_kind(INTERVAL), inside, reserve.points), reserve.weights)
    setting = setting._replace(spans=spans, cells=cells)
    return renewed(task, basis, near._replace(setting=setting, state=state, reserve=reserve))


def _with_breaks(t: Array, old: Outline | None, new: Outline | None) -> Array:
    """The doses, with each that is held at a break moved along with that break."""
    if old is None or new is None:
        return t
    return old.breaks.sides_replaced(t, new.breaks.below, new.breaks.above)


def _carried_origin(task: Task, basis: Basis, seed: Seed) -> Origin:
    """The seed's optimum, carried to the task's intervals, breaks, lists, limits and measure."""
    origin = seed.origin if seed.lists is None else _relisted(task, seed.origin, seed.lists)
    if task.measure is not None:
        shape = origin.state.atoms.shape
        atoms = jnp.broadcast_to(basis.region, shape)
        setting = origin.setting._replace(cells=jnp.stack([atoms, atoms]))
        if not task.supremum:
            weights = jnp.broadcast_to(task.measure.weights / task.contrasts, shape)
            setting = setting._replace(measure=weights)
        origin = origin._replace(state=origin.state._replace(atoms=atoms), setting=setting)
    state = origin.state
    if basis.may_jump:
        points = _with_breaks(state.points, seed.meshes.space_outline, basis.space_outline)
        atoms = _with_breaks(state.atoms, seed.meshes.region_outline, basis.region_outline)
        state = state._replace(
            points=jnp.where(task.of_kind(INTERVAL)[: task.designs], points, state.points),
            atoms=atoms if task.moves_peaks else state.atoms,
        )
    return _on_new_intervals(task, basis, origin._replace(state=state), seed.region)


def _partner(other: Array, product: Any) -> Array:
    """The least that a number may be, if its product with `other` is to be near `product`."""
    return product / jnp.maximum(other, jnp.sqrt(product))


def _inside(task: Task, old: Shares, new: Shares, limits: Limits, product: Any) -> Shares:
    """Shares and multipliers that keep their distance from the limits, and the old sum."""
    lower, upper, free = limits
    top = jnp.minimum(upper, 1.0)
    value = jnp.where(free, new.value, old.value)
    value = _with_sum_restored(
        value, lower, jnp.where(free, upper, lower), old.value.sum(-1, keepdims=True)
    )
    room = jnp.where(free, top - lower, 0.0)
    part = jnp.where(free, value - lower, 0.0).sum(-1) / (room.sum(-1) + 1e-300)
    inwards = jnp.where(free, lower + part[..., None] * room - value, 0.0)
    lacking = [(_partner(new.below, product) - (value - lower), inwards)]
    if task.limited:
        lacking.append((_partner(new.above, product) - (upper - value), -inwards))
    needed = sum(jnp.where((x > 0) & (way > 0), x / way, 0.0).max(-1) for x, way in lacking)
    value += jnp.minimum(needed, 1.0)[..., None] * inwards
    below = jnp.maximum(new.below, _partner(value - lower, product))
    above = jnp.maximum(new.above, _partner(upper - value, product)) if task.limited else old.above
    return Shares(value, below * free, above * free)


def _positive(measure: Measure, barrier: Any) -> Measure:
    mass, slack = measure
    product = _OFF_CENTRE * barrier / mass.shape[-1]
    raised = jnp.maximum(mass, _partner(slack, product))
    return Measure(
        raised / raised.sum(-1, keepdims=True), jnp.maximum(slack, _partner(mass, product))
    )


def _with_room(task: Task, old: Iterate, atoms: Array, cells: Array) -> Array:
    """Cells in which each peak that holds mass can move: the others give way to it."""
    held = (old.inner.mass > old.inner.slack).reshape(atoms.shape)
    is_other = held[..., None, :] & ~np.eye(atoms.shape[-1], dtype=bool)
    apart = jnp.where(is_other, jnp.abs(atoms[..., None] - atoms[..., None, :]), jnp.inf)
    lower, upper = task.region
    room = _ROOM * jnp.minimum(apart.min(-1), jnp.minimum(atoms - lower, upper - atoms))
    left = atoms - room
    right = atoms + room
    middle = cells.mean(0)
    is_before = middle[..., None, :] < middle[..., None]
    start = jnp.maximum(
        cells[0], jnp.where(is_other & is_before, right[..., None, :], lower).max(-1)
    )
    stop = jnp.minimum(
        cells[1], jnp.where(is_other & ~is_before, left[..., None, :], upper).min(-1)
    )
    # A cell that has no doses left shrinks to one, on the side to which it was pushed.
    pushed = jnp.where(start > cells[0], start, stop)
    others = jnp.where(start <= stop, jnp.stack([start, stop]), pushed)
    own = jnp.stack([jnp.minimum(cells[0], left), jnp.maximum(cells[1], right)])
    return jnp.clip(jnp.where(held, own, others), lower, upper)


def _advanced(task: Task, origin: Origin, change: Iterate, barrier: Any) -> Origin:
    """The origin after a predicted change, as far inside its limits as this barrier needs."""
    old = origin.state
    setting = origin.setting
    new = jax.tree.map(jnp.add, old, change)
    if task.moves_peaks:
        atoms = jnp.clip(new.atoms, *task.region)
        setting = setting._replace(cells=_with_room(task, old, atoms, setting.cells))
    product = _OFF_CENTRE * barrier / old.points.size
    allocation = None
    if old.allocation is not None and setting.allocation is not None:
        allocation = _inside(task, old.allocation, new.allocation, setting.allocation, product)
    state = Iterate(
        jnp.clip(new.points, *setting.spans),
        _inside(task, old.weights, new.weights, setting.weights, product),
        allocation,
        jnp.clip(new.atoms, *setting.cells),
        _positive(new.inner, barrier),
        _positive(new.outer, barrier),
    )
    return origin._replace(state=state, setting=setting)


def predicted_origin(task: Task, basis: Basis, start: WarmStart) -> Origin:
    """Where the Newton steps of a warm start begin."""
    origin = _carried_origin(task, basis, start.seed)
    return _advanced(task, origin, start.change, start.attempt.barrier)


def change_from(task: Task, basis: Basis, seed: Seed, found: Finish) -> Iterate:
    """How far an optimum is from that of its seed, once that is carried to the task."""
    return jax.tree.map(jnp.subtract, found.end.state, _carried_origin(task, basis, seed).state)
