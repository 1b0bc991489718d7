"""The Newton finish: rounds of Newton steps, each certified, and new points as needed."""

import functools
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._problem import tolerances
from ..._runtime.linalg import best, cell_of, take
from ..._theory.basis import Basis, usable
from ..._theory.bound import Verdict, Witness, assess
from ..._theory.criterion import peak_count
from ..._theory.information import Plan, earlier, moments
from ..._theory.mesh import coarse_cells, thinned
from ..._theory.peaks import scatter
from ..._theory.quadrature import quadrature
from ..._theory.task import Task
from .path import FIRST_BARRIER, Care, descend, start
from .step import Frame, Iterate, moves_peaks, split
from .support import open_slots, outside, placed, rows, settle

_Tree = TypeVar("_Tree")

# Each round's stride. Short ones come with fine differences, which close in on a kink.
_STRIDES = (1.0, 1.0, 1.0, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
_NEARBY = Care(tolerances.BARRIER, 1.0, 1.0, tolerances.SETTLED_NEARBY, 8)


class Effort(NamedTuple):
    """The sizes of a search, which are fixed when it is compiled.

    For finite p, `crowds` is the number of peaks of φ that get quadrature nodes of their own.
    """

    cells: int
    slots: int
    rounds: int
    steps: int
    crowds: int


class Finish(NamedTuple):
    """A round's plan and certificate, with what implicit differentiation needs.

    Attributes:
        values: The criterion under each scenario.
        beta: The certificate's measure, on `state.peaks`.
        place: The slots' positions in their dose lists.
        inside: `state` before its weights were set to their limits, for a neighbour to start from.
    """

    plan: Plan
    value: Float[Array, ""]
    bound: Float[Array, ""]
    values: Float[Array, " scenarios"]
    beta: Float[Array, "scenarios atoms"]
    state: Iterate
    frame: Frame
    place: Int[Array, "designs slots"]
    inside: Iterate


class _Origin(NamedTuple):
    """What a round starts from."""

    plan: Plan
    place: Int[Array, "designs slots"]
    frame: Frame
    state: Iterate


class _Leads(NamedTuple):
    """What the last round found, for the next to start from."""

    plan: Plan
    sensitivity: tuple[Array, ...]
    entries: Array
    peaks: Array
    active: Array


def _watch(task: Task, basis: Basis, leads: _Leads, crowds: int) -> tuple[Array, Array, Array]:
    """The doses at which φ is watched, the cell that each may move in, and λ."""
    if not moves_peaks(task):
        nodes, weights = quadrature(task, basis, leads.peaks[:, :crowds], fine=False)
        even = jnp.full_like(weights, 1 / weights.shape[-1])
        return nodes, jnp.stack([nodes, nodes]), even if task.supremum else weights
    # The highest peak, the doses that held mass before, and then the other peaks; none twice.
    mesh, coarse = basis.region, thinned(basis.region, coarse_cells(task))
    offered = jnp.concatenate([leads.peaks[:, :1], leads.active, leads.peaks[:, 1:]], -1)
    order = np.arange(offered.shape[1])
    near = 0.02 * jnp.minimum(jnp.diff(coarse)[cell_of(coarse, offered)], offered - mesh[0])
    repeated = (
        (jnp.abs(offered[..., None] - offered[:, None]) <= near[..., None])
        & (order < order[:, None])
    ).any(-1)
    seeds = take(offered, best(-(repeated * order.size + order), leads.active.shape[-1]))
    # Each seed keeps to the doses that are nearest to it, so that together they cover the region.
    others, own = seeds[:, None], seeds[..., None]
    lower = jnp.where(others < own, (others + own) / 2, mesh[0]).max(-1)
    upper = jnp.where(others > own, (others + own) / 2, mesh[-1]).min(-1)
    return seeds, jnp.stack([lower, upper]), jnp.full_like(seeds, 1 / seeds.shape[-1])


def spans_of(task: Task, points: Float[Array, "designs slots"]) -> Float[Array, "2 designs slots"]:
    """The limits of each slot's point."""
    return jnp.stack(
        [
            jnp.broadcast_to(
                task.arms[k].ends[:, None] if task.arms[k].continuous else points[k],
                (2, points.shape[1]),
            )
            for k in rows(task)
        ],
        1,
    )


def _set_up(task: Task, basis: Basis, effort: Effort, leads: _Leads) -> _Origin:
    slots = open_slots(task, basis, leads.plan, leads.sensitivity, leads.entries, effort.slots)

    def flat(of_slots: Array, of_allocation: Array | float) -> Array:
        extra = [jnp.broadcast_to(of_allocation, 2)] if task.free_allocation else []
        return jnp.concatenate([of_slots.reshape(-1), *extra])

    peaks, cells, measure = _watch(task, basis, leads, effort.crowds)
    frame = Frame(
        earlier(task, basis),
        moments(task, basis, outside(task, leads.plan, slots.place)),
        flat(slots.lower, 0.0),
        flat(slots.upper, 2.0),
        flat(slots.free, True),
        spans_of(task, slots.points),
        cells,
        measure,
    )
    shares = flat(slots.weights, 0.9 * leads.plan.allocation + 0.05)
    return _Origin(leads.plan, slots.place, frame, start(task, frame, slots.points, shares, peaks))


def _carried(t: Array, old: Array, new: Array) -> Array:
    """Doses moved along with the ends of their interval."""
    share = (t - old[0]) / jnp.where(old[1] > old[0], old[1] - old[0], 1.0)
    moved = jnp.clip(t + (new[0] - old[0]) * (1 - share) + (new[1] - old[1]) * share, *new)
    return jnp.where(t == old[0], new[0], jnp.where(t == old[1], new[1], moved))


def _borrow(task: Task, basis: Basis, near: Finish) -> _Origin:
    """The optimum of a problem that differs only in its models, intervals, allocation or p."""
    frame, state = near.frame, near.inside
    spans = spans_of(task, state.points)
    peaks, cells = state.peaks, frame.cells
    if moves_peaks(task):
        region = jnp.stack([cells.min(), cells.max()])
        peaks, cells = (_carried(each, region, task.region) for each in (peaks, cells))
    frame = frame._replace(
        before=earlier(task, basis),
        rest=moments(task, basis, outside(task, near.plan, near.place)),
        spans=spans,
        cells=cells,
    )
    state = state._replace(points=_carried(state.points, near.frame.spans, spans), peaks=peaks)
    return _Origin(near.plan, near.place, frame, state)


def _round(
    task: Task, basis: Basis, count: int, crowds: int, origin: _Origin, care: Care
) -> tuple[Finish, Verdict, Array]:
    plan, place, frame, state = origin
    run = descend(task, basis, frame, state, care)
    points, shares = settle(task, frame, run)
    state = run.state._replace(points=points, shares=shares)
    weights, allocation = split(task, state)
    plan = Plan(placed(task, plan, place, points, weights), allocation)
    witness = Witness(state.peaks, state.inner.mass, frame.measure, state.outer.mass)
    verdict = assess(task, basis, plan, witness, count, crowds)
    found = Finish(
        plan,
        verdict.value,
        verdict.bound,
        verdict.values,
        verdict.beta,
        state,
        frame,
        place,
        run.state,
    )
    return found, verdict, run.steps


def _first_leads(task: Task, basis: Basis, effort: Effort, plan: Plan) -> _Leads:
    size = basis.spaces.shape[1]
    count = min(
        max(peak_count(task), effort.slots + 2 if any(a.continuous for a in task.arms) else 0), size
    )
    spread = np.argsort(-scatter(size))[:count]
    watched = count if task.scenarios == 1 else min(count, peak_count(task) + effort.slots // 8)
    peaks = basis.region if task.measure is not None else basis.region[spread]
    return _Leads(
        plan,
        tuple(jnp.zeros(h.shape[-1]) for h in basis.h),
        basis.spaces[:, np.roll(spread, -2)],
        jnp.broadcast_to(peaks, (task.scenarios, peaks.size)),
        jnp.full((task.scenarios, watched), peaks[0]),
    )


def _either(condition: Array, first: _Tree, second: _Tree) -> _Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def zeros(shapes: Any) -> Any:
    """Zeros in the shapes of a pytree's leaves."""
    return jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), shapes)


def finish(
    task: Task, basis: Basis, effort: Effort, plan: Plan, goal: Array, near: Finish | None = None
) -> tuple[Finish, Array]:
    """Improve a plan until its bound reaches `goal`. Logs each round's value, bound and steps.

    If `near` is certified, a round numbered -1 starts from it. Should that round fail, the others
    run as if it had not been.
    """
    first = _first_leads(task, basis, effort, plan)
    set_up = jax.jit(lambda leads: _set_up(task, basis, effort, leads), inline=True)
    sizes = first.entries.shape[-1], effort.crowds
    attempt = jax.jit(functools.partial(_round, task, basis, *sizes), inline=True)

    def care_for(number: Array, bound: Array) -> Care:
        release = jnp.where(number == 0, 1.0, 0.01 * jnp.clip(1 - bound, 1e-7, 0.1))
        stride = jnp.array(_STRIDES)[number % len(_STRIDES)]
        care = Care(FIRST_BARRIER, release, stride, tolerances.SETTLED, effort.steps)
        return care if near is None else _either(number < 0, _NEARBY, care)

    def advance(carry: tuple) -> tuple:
        leads, kept, history, number = carry
        origin = (
            set_up(leads)
            if near is None
            else jax.lax.cond(number < 0, lambda _: _borrow(task, basis, near), set_up, leads)
        )
        found, verdict, steps = attempt(origin, care_for(number, kept.bound))
        better = (
            (number <= 0)
            | (found.bound > kept.bound)
            | ((kept.bound == 0) & (found.value < kept.value))
        )
        active = leads.active
        if moves_peaks(task):
            inner, highest = found.state.inner, verdict.peaks[:, :1]
            active = jnp.where(inner.mass > inner.slack, found.state.peaks, highest)
        new = _Leads(found.plan, verdict.sensitivity, verdict.entries, verdict.peaks, active)
        return (
            _either(jnp.isfinite(found.value) & (number >= 0), new, leads),
            _either(better, found, kept),
            history.at[number].set(jnp.stack([found.value, found.bound, steps])),
            number + 1,
        )

    def unfinished(carry: tuple) -> Array:
        _, kept, _, number = carry
        hopeful = basis.resolved | (number <= 0)
        return usable(basis) & hopeful & (kept.bound < goal) & (number < effort.rounds)

    number = jnp.array(0, int) if near is None else -(near.bound >= goal).astype(int)
    blank = near
    if near is None:
        blank = attempt.eval_shape(set_up.eval_shape(first), care_for(number, jnp.zeros(())))[0]
    history = jnp.full((effort.rounds, 3), jnp.nan)
    return jax.lax.while_loop(unfinished, advance, (first, zeros(blank), history, number))[1:3]
