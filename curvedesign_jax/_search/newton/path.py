"""Newton steps along the central path, each damped to stay where its model can be trusted."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..._problem import tolerances
from ..._runtime.linalg import cell_of, product, take
from ..._theory.basis import Basis
from ..._theory.breaks import Breaks
from ..._theory.criterion import flat
from ..._theory.task import Task
from .step import Step, newton_step
from .terms import gaps
from .unknowns import Central, Iterate, Limits, Measure, Setting, Shares, TrustRegion

# Mesh cells that a dose may cross in one step.
_CELLS = 4
# The most that one step may change the information, relative to itself.
_LARGEST_CHANGE = 0.8
FIRST_BARRIER = 0.01
# With many scenarios: the length from which a step counts as long, and the least factor by which
# the barrier is then multiplied. After a short step it still falls a little, so that a run ends.
_LONG_STEP = 0.7
_FASTEST_FALL = 0.2
_SLOWEST_FALL = 0.97


class _Radius(NamedTuple):
    """Each dose's share of a full trust region, and its last move."""

    share: Array
    moved: Array


class Schedule(NamedTuple):
    """How a run of Newton steps starts and ends.

    Attributes:
        barrier: Where on the central path it starts.
        release: The barrier at which the points start to move.
        radius: Their largest share of a full trust region.
        tolerance: It ends with a step this small,
        steps: or after this many.
        reserve: The share of the reserve design that a singular optimum keeps.
    """

    barrier: Float[ArrayLike, ""]
    release: Float[ArrayLike, ""]
    radius: Float[ArrayLike, ""]
    tolerance: Float[ArrayLike, ""]
    steps: Int[ArrayLike, ""]
    reserve: Float[ArrayLike, ""]


class Run(NamedTuple):
    """The state of a run of Newton steps.

    Attributes:
        reserved: Each group's share of the reserve design, if the optimum may be singular.
        standardiser: That of the last step, which makes M the identity.
        h: h at the slots in that step, in those coordinates.
    """

    state: Iterate
    barrier: Float[Array, ""]
    error: Float[Array, ""]
    steps: Array
    radii: tuple[_Radius, _Radius]
    reserved: Float[Array, " groups"] | None
    standardiser: Float[Array, "scenarios blocks rows rows"]
    h: Float[Array, "rank scenarios groups rows slots"]


def _region(
    mesh: Float[Array, "meshes mesh"], breaks: Breaks | None, t: Array, share: ArrayLike
) -> TrustRegion:
    """A trust region of a few cells around each dose. One mesh may serve all."""
    widths = jnp.diff(mesh)
    beyond = np.arange(1.0, _CELLS + 1)
    longer = jnp.concatenate(
        [mesh[:, :1] - widths[:, :1] * beyond[::-1], mesh, mesh[:, -1:] + widths[:, -1:] * beyond],
        -1,
    )
    cell = cell_of(mesh, t.reshape(len(mesh), -1))
    left = t - take(longer, cell + 1).reshape(t.shape)
    right = take(longer, cell + 2 * _CELLS).reshape(t.shape) - t
    spacing = tolerances.STENCIL / _CELLS * jnp.minimum(left, right) * jnp.minimum(1.0, 20 * share)
    walls = None if breaks is None else breaks.walls(t)
    return TrustRegion(left * share, right * share, spacing, walls)


def trust_regions(
    task: Task, basis: Basis, state: Iterate, shares: tuple[Any, Any]
) -> tuple[TrustRegion, TrustRegion]:
    """How far the points and the atoms may move."""
    points, atoms = (TrustRegion(*[jnp.ones_like(t)] * 3) for t in (state.points, state.atoms))
    if basis.spaces is not None:
        points = _region(basis.coarse_spaces(task), basis.space_breaks, state.points, shares[0])
    if task.moves_peaks:
        atoms = _region(
            basis.coarse_region(task)[None], basis.region_breaks, state.atoms, shares[1]
        )
    return points, atoms


def _adapted(radius: _Radius, moved: Array, most: ArrayLike) -> _Radius:
    """Shrink the trust region of a dose that swings back and forth, as it does across a kink."""
    swings = (moved * radius.moved < 0) & (jnp.abs(moved) > 0.7 * jnp.abs(radius.moved))
    onwards = moved * radius.moved > 0
    share = radius.share * jnp.where(swings, 0.3, jnp.where(onwards, 1.3, 1.0))
    return _Radius(jnp.clip(share, 1e-8, most), moved)


def _past_kinks(breaks: Breaks | None, t: Array, limits: Float[Array, "2 ..."]) -> Array:
    """Let each dose that a kink has stopped try its other side in the next step.

    One whose peak is the kink is stopped on both sides, and so stays. Crossing a jump would change
    the information at once, so that is left to the next round, which can put a new dose there.
    """
    return t if breaks is None else jnp.clip(breaks.across_kinks(t), *limits)


def _central(task: Task, setting: Setting, state: Iterate, barrier: Any) -> Central:
    """The barrier is spread over the shares, and over the atoms of each measure."""
    count = state.points.size + task.groups * task.free_allocation

    def of_shares(shares: Shares, limits: Any) -> tuple[Array, Array]:
        each = barrier * limits.free / count
        to_lower, to_upper = gaps(shares, limits)
        return each / to_lower, each / to_upper * task.limited

    return Central(
        of_shares(state.weights, setting.weights),
        state.allocation and of_shares(state.allocation, setting.allocation),
        *(barrier / (each.mass.shape[-1] * each.mass) for each in (state.inner, state.outer)),
    )


def first_iterate(
    task: Task, setting: Setting, points: Array, weights: Array, allocation: Array, atoms: Array
) -> Iterate:
    """An iterate whose multipliers are centred."""
    inner = (flat(setting.measure) + 1 / atoms[0].size) / 2
    outer = (task.prior + 1 / task.scenarios) / 2
    shares = Shares(*[allocation] * 3) if task.free_allocation else None
    state = Iterate(
        points, Shares(*[weights] * 3), shares, atoms, Measure(inner, inner), Measure(outer, outer)
    )
    central = _central(task, setting, state, 10 * FIRST_BARRIER)
    return state._replace(
        weights=Shares(weights, *central.weights),
        allocation=central.allocation and Shares(allocation, *central.allocation),
        inner=Measure(inner, central.inner),
        outer=Measure(outer, central.outer),
    )


def _length(task: Task, setting: Setting, state: Iterate, step: Step, barrier: Array) -> Array:
    """The longest step, up to 1, that keeps everything positive and the information near."""
    change = step.change

    def of_shares(shares: Shares, limits: Limits | Any, moved: Shares | Any) -> list[tuple]:
        to_lower, to_upper = gaps(shares, limits)
        pairs = [(to_lower, moved.value), (shares.below, moved.below)]
        return pairs + [(to_upper, -moved.value), (shares.above, moved.above)] * task.limited

    pairs = of_shares(state.weights, setting.weights, change.weights)
    pairs += zip(state.inner, change.inner, strict=True)
    if state.allocation is not None:
        pairs += of_shares(state.allocation, setting.allocation, change.allocation)
    if task.scenarios > 1:
        pairs += zip(state.outer, change.outer, strict=True)
    shrink = jnp.concatenate(
        [(-delta / (value + 1e-300)).reshape(-1) for value, delta in pairs], -1
    ).max()
    margin = 1 - jnp.clip(barrier, 1e-4, 0.01)
    return 1 / jnp.maximum(
        jnp.maximum(shrink / margin, step.information_change / _LARGEST_CHANGE), 1
    )


def _next_reserve(task: Task, setting: Setting, run: Run, step: Step, schedule: Schedule) -> Any:
    """The reserve falls with the barrier, except for a group whose information needs it."""
    if setting.reserve is None or run.reserved is None:
        return None
    root = step.local.precision.root
    given = run.reserved * (product(root, setting.reserve) * root).sum((2, 3)).max(0)
    given *= task.allocation if run.state.allocation is None else run.state.allocation.value
    needed = (given.max() if task.common else given) > tolerances.RESERVE_NEEDED
    least = jnp.maximum(run.barrier, jnp.where(needed, schedule.reserve, 0.0))
    return jnp.broadcast_to(least, run.reserved.shape)


def follow_path(
    task: Task, basis: Basis, setting: Setting, state: Iterate, schedule: Schedule, reserved: Any
) -> Run:
    """Follow the central path from `state`.

    The points stay where they are until the barrier is below `schedule.release`. Till then the
    problem is convex, and a point that was added for a small gain is not swept away before it can
    show it.
    """

    def advance(run: Run) -> Run:
        state = run.state
        point_radius, atom_radius = run.radii
        regions = trust_regions(task, basis, state, (point_radius.share, atom_radius.share))
        spans = jnp.where(run.barrier > schedule.release, state.points, setting.spans)
        central = _central(task, setting, state, run.barrier)
        step = newton_step(
            task, basis, setting._replace(spans=spans), state, central, regions, run.reserved
        )
        length = _length(task, setting, state, step, run.barrier)
        new = jax.tree.map(lambda value, delta: value + length * delta, state, step.change)
        error = jnp.maximum(step.information_change, step.point_change)
        drift = 0.0
        radii = run.radii
        if task.moves_points:
            points = jnp.clip(
                new.points, state.points - regions[0].left, state.points + regions[0].right
            )
            points = jnp.clip(points, *regions[0].narrowed(setting.spans))
            new = new._replace(points=_past_kinks(basis.space_breaks, points, setting.spans))
            radii = _adapted(point_radius, points - state.points, schedule.radius), radii[1]
        if task.moves_peaks:
            further = jnp.clip(length * step.atom_response, -regions[1].left, regions[1].right)
            atoms = jnp.clip(step.local.atoms + further, *regions[1].narrowed(setting.cells))
            new = new._replace(atoms=_past_kinks(basis.region_breaks, atoms, setting.cells))
            moved = jnp.abs(step.change.atoms) / (regions[1].right / atom_radius.share + 1e-100)
            drift = 0.1 * (step.local.mass * moved).sum()  # type: ignore[assignment]
            error = jnp.maximum(error, drift)
            radii = radii[0], _adapted(atom_radius, step.change.atoms, schedule.radius)
        sound = jnp.isfinite(length + error)
        # The barrier falls as fast as the steps allow, and never far below what is still wrong.
        fall = jnp.maximum((1 - length) ** 2, jnp.minimum(0.1, jnp.sqrt(run.barrier)))
        if task.has_many_scenarios:
            # A scenario that is left off the path blocks every later step, so wait for a long one.
            fall = jnp.where(length > _LONG_STEP, jnp.maximum(fall, _FASTEST_FALL), _SLOWEST_FALL)
        barrier = jnp.clip(0.05 * (step.decrease + drift**2), run.barrier * fall, run.barrier)
        last = (run.barrier <= tolerances.BARRIER) & (length > 0.9)
        reserved = _next_reserve(task, setting, run, step, schedule)
        if reserved is not None:
            last &= (reserved == run.reserved).all()
        return Run(
            jax.tree.map(lambda a, b: jnp.where(sound, a, b), new, state),
            jnp.maximum(barrier, tolerances.BARRIER),
            jnp.where(sound, jnp.where(last, error, 1.0), 0.0),
            run.steps + 1,
            radii,
            reserved,
            step.local.precision.standardiser,
            step.local.h.value,
        )

    point_radius, atom_radius = (
        _Radius(jnp.full_like(t, schedule.radius), jnp.zeros_like(t))
        for t in (state.points, state.atoms)
    )
    run = Run(
        state,
        jnp.asarray(schedule.barrier, float),
        jnp.array(1.0),
        jnp.array(0),
        (point_radius, atom_radius),
        reserved,
        jnp.zeros_like(basis.whitener),
        jnp.zeros((*basis.h.shape[:-1], state.points.shape[1])),
    )
    return jax.lax.while_loop(
        lambda r: (r.error > schedule.tolerance) & (r.steps < schedule.steps), advance, run
    )
