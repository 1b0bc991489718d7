"""The Newton finish: rounds of Newton steps, each certified, and new points as needed."""

import functools
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..._problem import tolerances
from ..._runtime.linalg import best, cell_of, take
from ..._theory.basis import Basis, usable
from ..._theory.bound import Verdict, Witness, assess
from ..._theory.breaks import unless_parted
from ..._theory.comparison import contrasts_at
from ..._theory.criterion import peak_count
from ..._theory.feasibility import is_feasible
from ..._theory.information import Plan, earlier, moments
from ..._theory.peaks import scatter
from ..._theory.quadrature import quadrature
from ..._theory.task import INTERVAL, Atoms, Task
from .merging import settle
from .path import FIRST_BARRIER, Schedule, first_iterate, follow_path
from .start import first_plan
from .support import OUT_OF_REACH, moments_outside, open_slots, placed, with_reserve
from .unknowns import Iterate, Limits, Setting, allocation_of

_Tree = TypeVar("_Tree")

# Each round's trust region. Small ones come with fine differences, which close in on a kink.
_RADII = (1.0, 1.0, 1.0, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)


class Effort(NamedTuple):
    """The sizes of a search, which are fixed when it is compiled.

    Attributes:
        cells: The cells of each mesh.
        slots: The most points of each design that a round can move.
        rounds: The most rounds.
        steps: The most Newton steps in a round.
        crowds: For finite p, how many peaks of φ get quadrature nodes of their own.
        peaks: How many peaks of each function the certificate refines.
        passes: The most passes over long lists of arms.
    """

    cells: int
    slots: int
    rounds: int
    steps: int
    crowds: int
    peaks: int
    passes: int = 1


class Origin(NamedTuple):
    """What a run of Newton steps starts from.

    Attributes:
        designs: The designs in which the slots have their `place`.
        reserve: The reserve design, if the optimum may be singular.
        reserved: Each group's share of it.
    """

    designs: Atoms
    place: Int[Array, "designs slots"]
    setting: Setting
    state: Iterate
    reserve: Atoms | None
    reserved: Float[Array, " groups"] | None


class Finish(NamedTuple):
    """A round's plan and certificate.

    Attributes:
        values: The criterion under each scenario.
        beta: The certificate's measure, on `state.atoms`.
        state: The iterate that gave the plan.
        end: Where the run ended, before `settle`: a similar problem can start there.
    """

    plan: Plan
    value: Float[Array, ""]
    bound: Float[Array, ""]
    values: Float[Array, " scenarios"]
    beta: Float[Array, "scenarios contrasts atoms"]
    state: Iterate
    end: Origin


class _Findings(NamedTuple):
    """What the last round found, for the next to start from.

    Attributes:
        entries: The peaks of the sensitivity.
        peaks: Those of φ.
        active: The atoms that held mass.
    """

    plan: Plan
    sensitivity: Array
    entries: Array | None
    peaks: Array
    active: Array


def _watched(task: Task, basis: Basis, found: _Findings, crowds: int) -> tuple[Array, Array, Array]:
    """The atoms at which φ is watched, the cell that each may move in, and λ."""
    if not task.moves_peaks:
        nodes, weights = quadrature(task, basis, found.peaks[..., :crowds], fine=False)
        even = jnp.full_like(weights, 1 / weights[0].size)
        return nodes, jnp.stack([nodes, nodes]), even if task.supremum else weights
    # The highest peak, the doses that held mass before, and then the other peaks; none twice.
    mesh = basis.region
    coarse = basis.coarse_region(task)
    offered = jnp.concatenate([found.peaks[..., :1], found.active, found.peaks[..., 1:]], -1)
    order = np.arange(offered.shape[-1])
    near = 0.02 * jnp.minimum(jnp.diff(coarse)[cell_of(coarse, offered)], offered - mesh[0])
    close = jnp.abs(offered[..., None] - offered[..., None, :]) <= near[..., None]
    close = unless_parted(close, basis.region_breaks, offered, offered)
    repeated = (close & (order < order[:, None])).any(-1)
    atoms = take(offered, best(-(repeated * order.size + order), found.active.shape[-1]))
    # Each atom keeps to the doses that are nearest to it, so that together they cover the region.
    others = atoms[..., None, :]
    own = atoms[..., None]
    before, after = (
        unless_parted(side, basis.region_breaks, atoms, atoms)
        for side in (others < own, others > own)
    )
    lower = jnp.where(before, (others + own) / 2, mesh[0]).max(-1)
    upper = jnp.where(after, (others + own) / 2, mesh[-1]).min(-1)
    return atoms, jnp.stack([lower, upper]), jnp.full_like(atoms, 1 / atoms[0].size)


def spans_of(task: Task, points: Float[Array, "designs slots"]) -> Float[Array, "2 designs slots"]:
    """The limits of each slot's point."""
    own = slice(task.designs)
    return jnp.where(task.of_kind(INTERVAL)[own], task.ends[own].T[..., None], points)


def renewed(task: Task, basis: Basis, origin: Origin) -> Origin:
    """The origin with those parts of its setting that come from the models."""
    setting = origin.setting._replace(
        earlier=earlier(task, basis),
        rest=moments_outside(task, basis, origin.designs, origin.place),
        reserve=origin.reserve and moments(task, basis, origin.reserve),
        c=None if task.moves_peaks else contrasts_at(task, origin.state.atoms),
    )
    return origin._replace(setting=setting)


def _set_up(task: Task, basis: Basis, effort: Effort, found: _Findings, reserve: Any) -> Origin:
    designs, allocation = found.plan
    slots = open_slots(task, basis, designs, found.sensitivity, found.entries, effort.slots)
    atoms, cells, measure = _watched(task, basis, found, effort.crowds)
    every = jnp.ones(task.groups)
    shares = Limits(0 * every, OUT_OF_REACH * every, every > 0) if task.free_allocation else None
    spans = spans_of(task, slots.points)
    setting = Setting(every, None, None, slots.limits, shares, spans, cells, measure, None)
    inside = 0.9 * allocation + 0.1 / task.groups
    state = first_iterate(task, setting, slots.points, slots.weights, inside, atoms)
    reserved = None if reserve is None else FIRST_BARRIER * every
    return renewed(task, basis, Origin(designs, slots.place, setting, state, reserve, reserved))


def plan_from(task: Task, origin: Origin, state: Iterate) -> Plan:
    """The plan of an iterate, with the reserve in the groups that need it."""
    designs = placed(task, origin.designs, origin.place, state.points, state.weights.value)
    reserve = origin.reserve
    if reserve is not None and origin.reserved is not None:
        kept = jnp.where(origin.reserved > 10 * tolerances.BARRIER, origin.reserved, 0.0)
        reserve = Atoms(reserve.points, reserve.weights * kept[:, None])
    designs = with_reserve(task, designs, reserve, origin.place.shape[1])
    return Plan(designs, allocation_of(task, state))


def witness_of(setting: Setting, state: Iterate) -> Witness:
    """The measure that certifies an iterate, which is its multipliers."""
    mass = state.inner.mass.reshape(setting.measure.shape)
    return Witness(state.atoms, mass, setting.measure, state.outer.mass)


def one_round(
    task: Task,
    basis: Basis,
    effort: Effort,
    origin: Origin,
    schedule: Schedule,
    closeness: Float[ArrayLike, ""] = tolerances.PEAK,
) -> tuple[Finish, Verdict, Array]:
    """A run of Newton steps, its certificate, and how many steps it took."""
    run = follow_path(task, basis, origin.setting, origin.state, schedule, origin.reserved)
    state = settle(task, basis, origin.setting, run)
    end = origin._replace(state=run.state, reserved=run.reserved)
    plan = plan_from(task, end, state)
    witness = witness_of(origin.setting, state)
    verdict = assess(task, basis, plan, witness, effort.peaks, effort.crowds, closeness)
    bound = jnp.where(is_feasible(task, plan), verdict.bound, 0.0)
    found = Finish(plan, verdict.value, bound, verdict.values, verdict.beta, state, end)
    return found, verdict, run.steps


def _first_findings(task: Task, basis: Basis, effort: Effort, plan: Plan) -> _Findings:
    """Evenly spread doses, in place of the peaks that no certificate has found yet."""
    size = effort.cells + 1
    count = effort.peaks
    spread = np.argsort(-scatter(size))[:count]
    watched = count if task.scenarios == 1 else min(count, peak_count(task) + effort.slots // 8)
    peaks = basis.region[:count] if task.measure is not None else basis.region[spread]
    rows = (task.scenarios, task.contrasts)
    entries = None
    if basis.spaces is not None:
        entries = jnp.broadcast_to(basis.spaces[:, np.roll(spread, -2)], (task.designs, count))
    return _Findings(
        plan,
        jnp.zeros((task.designs, basis.h.shape[-1])),
        entries,
        jnp.broadcast_to(peaks, (*rows, peaks.size)),
        jnp.full((*rows, watched), peaks[0]),
    )


def _either(condition: Array, first: _Tree, second: _Tree) -> _Tree:
    """One of two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def reserve_for(goal: Array) -> Array:
    """The share of the reserve design that a singular optimum can keep, and still reach `goal`."""
    return tolerances.RESERVE * jnp.clip(1 - goal, 1e-9, tolerances.CERTIFIED)


def _schedule(effort: Effort, goal: Array, number: Array, bound: Array) -> Schedule:
    """How the round of this number runs, after rounds whose best bound is `bound`."""
    release = jnp.where(number == 0, 1.0, 0.01 * jnp.clip(1 - bound, 1e-7, 0.1))
    radius = jnp.array(_RADII)[number % len(_RADII)]
    reserve = reserve_for(goal)
    return Schedule(FIRST_BARRIER, release, radius, tolerances.SETTLED, effort.steps, reserve)


def finish(
    task: Task, basis: Basis, effort: Effort, plan: Plan, goal: Array
) -> tuple[Finish, Float[Array, "rounds 3"]]:
    """Improve a plan until its bound reaches `goal`.

    Returns:
        The best round, and each round's value, bound and number of Newton steps.
    """
    reserve = first_plan(task, basis, effort.slots).designs if task.may_be_singular else None

    # Jitted, so that asking for the shapes of its results does not trace it a second time.
    @functools.partial(jax.jit, inline=True)
    def next_round(
        findings: _Findings, number: Array, bound: Array
    ) -> tuple[Origin, Finish, Verdict, Array]:
        origin = _set_up(task, basis, effort, findings, reserve)
        schedule = _schedule(effort, goal, number, bound)
        return origin, *one_round(task, basis, effort, origin, schedule)

    def advance(carry: tuple) -> tuple:
        findings, kept, history, number = carry
        origin, found, verdict, steps = next_round(findings, number, kept.bound)
        state = found.state
        active = findings.active
        if task.moves_peaks:
            held = (state.inner.mass > state.inner.slack).reshape(active.shape)
            active = jnp.where(held, state.atoms, verdict.peaks[..., :1])
        designs = placed(task, origin.designs, origin.place, state.points, state.weights.value)
        new = _Findings(
            Plan(designs, found.plan.allocation),
            verdict.sensitivity,
            verdict.entries,
            verdict.peaks,
            active,
        )
        better = (found.bound > kept.bound) | ((kept.bound == 0) & (found.value < kept.value))
        return (
            _either(jnp.isfinite(found.value), new, findings),
            _either(better | (number == 0), found, kept),
            history.at[number].set(jnp.stack([found.value, found.bound, steps])),
            number + 1,
        )

    def unfinished(carry: tuple) -> Array:
        _, kept, _, number = carry
        hopeful = basis.resolved | (number == 0)
        return usable(basis) & hopeful & (kept.bound < goal) & (number < effort.rounds)

    first = _first_findings(task, basis, effort, plan)
    number = jnp.zeros((), int)
    blank = jax.tree.map(jnp.zeros_like, next_round.eval_shape(first, number, jnp.zeros(()))[1])
    history = jnp.full((effort.rounds, 3), jnp.nan)
    return jax.lax.while_loop(unfinished, advance, (first, blank, history, number))[1:3]
