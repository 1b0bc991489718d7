"""Newton steps along the central path, each damped to stay where its model can be trusted."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..._problem import tolerances
from ..._runtime.compiled import stored
from ..._runtime.linalg import cell_of, take
from ..._theory.basis import Basis
from ..._theory.mesh import coarse_cells, thinned
from ..._theory.task import Task
from .step import (
    Direction,
    Dual,
    Frame,
    Iterate,
    Pulls,
    Reach,
    direction,
    has_caps,
    moves_peaks,
)

# Mesh cells that a dose may cross in one step.
_STRIDE = 4
# The most that one step may change the information, relative to itself.
_STRAIN = 0.8
FIRST_BARRIER = 0.01


class _Trust(NamedTuple):
    """Each dose's share of a full stride, and its last move."""

    share: Array
    moved: Array


class Care(NamedTuple):
    """How cautious a run is.

    Attributes:
        barrier: Where on the central path it starts.
        release: The barrier at which the points start to move.
        stride: Their largest share of a stride.
        settled: It ends with a step this small,
        steps: or after this many.
    """

    barrier: Float[ArrayLike, ""]
    release: Float[ArrayLike, ""]
    stride: Float[ArrayLike, ""]
    settled: Float[ArrayLike, ""]
    steps: Int[ArrayLike, ""]


class Run(NamedTuple):
    """The state of a run of Newton steps, with what its last direction saw of the slots."""

    state: Iterate
    barrier: Float[Array, ""]
    error: Float[Array, ""]
    steps: Array
    trusts: tuple[_Trust, _Trust]
    leverage: Float[Array, "designs slots"]
    directions: Float[Array, "designs slots+2 features"]


def _reach(
    mesh: Float[Array, "rows mesh"], t: Float[Array, "rows doses"], trust: Array | float
) -> Reach:
    widths = jnp.diff(mesh)
    beyond = np.arange(1.0, _STRIDE + 1)
    longer = jnp.concatenate(
        [mesh[:, :1] - widths[:, :1] * beyond[::-1], mesh, mesh[:, -1:] + widths[:, -1:] * beyond],
        -1,
    )
    cell = cell_of(mesh, t)
    left, right = t - take(longer, cell + 1), take(longer, cell + 2 * _STRIDE) - t
    stencil = tolerances.STENCIL / _STRIDE * jnp.minimum(left, right) * jnp.minimum(1.0, 20 * trust)
    return Reach(left * trust, right * trust, stencil)


def reaches(
    task: Task, basis: Basis, state: Iterate, trusts: tuple[Array | float, ...]
) -> tuple[Reach, Reach]:
    """How far the points and the peaks may move."""
    spaces = thinned(basis.spaces[: state.points.shape[0]], coarse_cells(task))
    room = _reach(spaces, state.points, trusts[0])
    if not moves_peaks(task):
        return room, Reach(*[jnp.ones_like(state.peaks)] * 3)
    return room, _reach(thinned(basis.region[None], coarse_cells(task)), state.peaks, trusts[1])


def _learn(trust: _Trust, moved: Array, most: ArrayLike) -> _Trust:
    """Halve the stride of a dose that swings back and forth, as it does across a kink."""
    swings = (moved * trust.moved < 0) & (jnp.abs(moved) > 0.7 * jnp.abs(trust.moved))
    onwards = moved * trust.moved > 0
    share = trust.share * jnp.where(swings, 0.3, jnp.where(onwards, 1.3, 1.0))
    return _Trust(jnp.clip(share, 1e-8, most), moved)


def _gaps(frame: Frame, shares: Array) -> tuple[Array, Array]:
    return jnp.where(frame.free, shares - frame.lower, 1.0), jnp.where(
        frame.free, frame.upper - shares, 1.0
    )


def _pulls(task: Task, frame: Frame, state: Iterate, barrier: Array) -> Pulls:
    to_lower, to_upper = _gaps(frame, state.shares)
    each = barrier * frame.free / state.shares.size
    inner, outer = (
        barrier / (dual.mass.shape[-1] * dual.mass) for dual in (state.inner, state.outer)
    )
    return Pulls(each / to_lower, each / to_upper * has_caps(task), inner, outer)


def start(task: Task, frame: Frame, points: Array, shares: Array, peaks: Array) -> Iterate:
    """An iterate whose multipliers are centred."""
    inner = (frame.measure + 1 / peaks.shape[-1]) / 2
    outer = (task.prior + 1 / task.scenarios) / 2
    state = Iterate(points, shares, shares, shares, peaks, Dual(inner, inner), Dual(outer, outer))
    pulls = _pulls(task, frame, state, jnp.array(10 * FIRST_BARRIER))
    return state._replace(
        below=pulls.below,
        above=pulls.above,
        inner=Dual(inner, pulls.inner),
        outer=Dual(outer, pulls.outer),
    )


def _length(task: Task, frame: Frame, state: Iterate, found: Direction, barrier: Array) -> Array:
    """The longest step, up to 1, that keeps everything positive and the information near."""
    change = found.change
    to_lower, to_upper = _gaps(frame, state.shares)
    pairs = [
        (to_lower, change.shares),
        (state.below, change.below),
        *zip(state.inner, change.inner, strict=True),
    ]
    if has_caps(task):
        pairs += [(to_upper, -change.shares), (state.above, change.above)]
    if task.scenarios > 1:
        pairs += zip(state.outer, change.outer, strict=True)
    shrink = jnp.concatenate(
        [stored(-delta / (value + 1e-300)).reshape(-1) for value, delta in pairs]
    ).max()
    margin = 1 - jnp.clip(barrier, 1e-4, 0.01)
    return 1 / jnp.maximum(jnp.maximum(shrink / margin, found.strain / _STRAIN), 1.0)


def descend(task: Task, basis: Basis, frame: Frame, state: Iterate, care: Care) -> Run:
    """Follow the central path from `state`.

    The points stay where they are until the barrier is below `care.release`. Till then the problem
    is convex, and a point that was added for a small gain is not swept away before it can show it.
    """

    def advance(run: Run) -> Run:
        state = run.state
        room, peak_room = reaches(task, basis, state, tuple(trust.share for trust in run.trusts))
        held = frame._replace(
            spans=jnp.where(run.barrier > care.release, state.points, frame.spans)
        )
        found = direction(
            task, basis, held, state, _pulls(task, frame, state, run.barrier), (room, peak_room)
        )
        length = _length(task, frame, state, found, run.barrier)
        new = jax.tree.map(lambda value, delta: value + length * delta, state, found.change)
        points = jnp.clip(new.points, state.points - room.left, state.points + room.right)
        peaks = found.peaks + jnp.clip(length * found.dragged, -peak_room.left, peak_room.right)
        new = new._replace(
            points=jnp.clip(points, *frame.spans), peaks=jnp.clip(peaks, *frame.cells)
        )
        drift = jnp.abs(found.change.peaks) / (peak_room.right / run.trusts[1].share + 1e-100)
        drift = 0.1 * (state.inner.mass * state.outer.mass[:, None] * drift).sum()
        error = jnp.maximum(jnp.maximum(found.strain, found.unrest), drift)
        sound = jnp.isfinite(length + error)
        # The barrier falls as fast as the steps allow, and never far below what is still wrong.
        barrier = run.barrier * jnp.maximum(
            (1 - length) ** 2, jnp.minimum(0.1, jnp.sqrt(run.barrier))
        )
        barrier = jnp.minimum(jnp.maximum(barrier, 0.05 * (found.gain + drift**2)), run.barrier)
        last = run.barrier <= tolerances.BARRIER
        return Run(
            jax.tree.map(lambda a, b: jnp.where(sound, a, b), new, state),
            jnp.maximum(barrier, tolerances.BARRIER),
            jnp.where(sound, jnp.where(last & (length > 0.9), error, 1.0), 0.0),
            run.steps + 1,
            (
                _learn(run.trusts[0], new.points - state.points, care.stride),
                _learn(run.trusts[1], found.change.peaks, care.stride),
            ),
            found.leverage,
            found.directions,
        )

    trusts = (
        _Trust(jnp.full_like(state.points, care.stride), jnp.zeros_like(state.points)),
        _Trust(jnp.full_like(state.peaks, care.stride), jnp.zeros_like(state.peaks)),
    )
    size = task.scenarios * task.width * (2 if task.common else 1)
    run = Run(
        state,
        jnp.asarray(care.barrier, float),
        jnp.array(1.0),
        jnp.array(0),
        trusts,
        jnp.zeros_like(state.points),
        jnp.zeros((state.points.shape[0], state.points.shape[1] + 2, size)),
    )
    return jax.lax.while_loop(
        lambda r: (r.error > care.settled) & (r.steps < care.steps), advance, run
    )
