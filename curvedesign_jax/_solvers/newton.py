"""The Newton finish: rounds of Newton steps, each certified, and new points as needed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._theory.basis import Basis, usable
from .._theory.bound import Verdict, Witness, assess
from .._theory.criterion import peak_count, quadrature
from .._theory.information import Plan, earlier, moments
from .._theory.linalg import best, cell_of, take
from .._theory.mesh import coarse_cells, thinned
from .._theory.peaks import scatter
from .._theory.task import Task
from .direction import Frame, Iterate, moves_peaks, split
from .interior import Care, descend, start
from .support import Slots, open_slots, outside, placed, rows, settle

# Each round's stride. Short ones come with fine differences, which close in on a kink.
_STRIDES = (1.0, 1.0, 1.0, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)


class Effort(NamedTuple):
    """The sizes of a search, which are fixed when it is compiled."""

    cells: int
    slots: int
    rounds: int
    steps: int


class Finish(NamedTuple):
    """A round's plan and certificate, with what implicit differentiation needs.

    Attributes:
        values: The criterion under each scenario.
        beta: The certificate's measure, on `state.peaks`.
        place: The slots' positions in their dose lists.
    """

    plan: Plan
    value: Float[Array, ""]
    bound: Float[Array, ""]
    values: Float[Array, " scenarios"]
    beta: Float[Array, "scenarios atoms"]
    state: Iterate
    frame: Frame
    place: Int[Array, "designs slots"]


class _Leads(NamedTuple):
    """What the last round found, for the next to start from."""

    plan: Plan
    sensitivity: tuple[Array, ...]
    entries: Array
    peaks: Array
    active: Array


def _watch(task: Task, basis: Basis, leads: _Leads) -> tuple[Array, Array, Array]:
    """The doses at which φ is watched, the cell that each may move in, and λ."""
    if not moves_peaks(task):
        nodes, weights = quadrature(task, basis, leads.peaks[:, : peak_count(task)], fine=False)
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


def _set_up(task: Task, basis: Basis, leads: _Leads, slots: Slots) -> tuple[Frame, Iterate]:
    def flat(of_slots: Array, of_allocation: Array | float) -> Array:
        extra = [jnp.broadcast_to(of_allocation, 2)] if task.free_allocation else []
        return jnp.concatenate([of_slots.reshape(-1), *extra])

    peaks, cells, measure = _watch(task, basis, leads)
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
    return frame, start(task, frame, slots.points, shares, peaks)


def _round(
    task: Task, basis: Basis, effort: Effort, leads: _Leads, care: Care
) -> tuple[Finish, Verdict, Array]:
    slots = open_slots(task, basis, leads.plan, leads.sensitivity, leads.entries, effort.slots)
    frame, state = _set_up(task, basis, leads, slots)
    run = descend(task, basis, frame, state, care, effort.steps)
    points, shares = settle(task, frame, run)
    state = run.state._replace(points=points, shares=shares)
    weights, allocation = split(task, state)
    plan = Plan(placed(task, leads.plan, slots.place, points, weights), allocation)
    witness = Witness(state.peaks, state.inner.mass, frame.measure, state.outer.mass)
    verdict = assess(task, basis, plan, witness, leads.entries.shape[-1])
    found = Finish(
        plan, verdict.value, verdict.bound, verdict.values, verdict.beta, state, frame, slots.place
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


def finish(
    task: Task, basis: Basis, effort: Effort, plan: Plan, goal: Array
) -> tuple[Finish, Array]:
    """Improve a plan until its bound reaches `goal`. Logs each round's value, bound and steps."""
    attempt = jax.jit(lambda leads, care: _round(task, basis, effort, leads, care), inline=True)

    def advance(carry: tuple) -> tuple:
        leads, kept, history, number = carry
        release = jnp.where(number == 0, 1.0, 0.01 * jnp.clip(1 - kept.bound, 1e-7, 0.1))
        found, verdict, steps = attempt(
            leads, Care(release, jnp.array(_STRIDES)[number % len(_STRIDES)])
        )
        better = (
            (number == 0)
            | (found.bound > kept.bound)
            | ((kept.bound == 0) & (found.value < kept.value))
        )
        active = leads.active
        if moves_peaks(task):
            inner, highest = found.state.inner, verdict.peaks[:, :1]
            active = jnp.where(inner.mass > inner.slack, found.state.peaks, highest)
        new = _Leads(
            found.plan,
            verdict.sensitivity,
            verdict.entries,
            verdict.peaks,
            active,
        )
        return (
            jax.tree.map(lambda a, b: jnp.where(jnp.isfinite(found.value), a, b), new, leads),
            jax.tree.map(lambda a, b: jnp.where(better, a, b), found, kept),
            history.at[number].set(jnp.stack([found.value, found.bound, steps])),
            number + 1,
        )

    def unfinished(carry: tuple) -> Array:
        _, kept, _, number = carry
        hopeful = basis.resolved | (number == 0)
        return usable(basis) & hopeful & (kept.bound < goal) & (number < effort.rounds)

    leads = _first_leads(task, basis, effort, plan)
    zero = jnp.array(0, int)
    blank = jax.tree.map(
        lambda each: jnp.zeros(each.shape, each.dtype),
        attempt.eval_shape(leads, Care(jnp.ones(()), jnp.ones(())))[0],
    )
    history = jnp.full((effort.rounds, 3), jnp.nan)
    return jax.lax.while_loop(unfinished, advance, (leads, blank, history, zero))[1:3]
