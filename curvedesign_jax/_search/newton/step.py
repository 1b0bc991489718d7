"""One primal-dual Newton direction for the weights, the allocation, the points and the measure.

The objective is log μ. Both of its levels are a soft maximum, max_ρ Σ ρ g - KL(ρ ‖ λ) / p: over
the region with g = log φ, and over the scenarios with p = 1 (average) or p = ∞ (maximin). Terms of
the Hessian that vanish at the optimum are left out, which keeps it positive semidefinite and the
convergence quadratic.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._problem import tolerances
from ..._runtime.compiled import stored
from ..._runtime.linalg import eliminate, gram, product
from ..._theory.basis import Basis
from ..._theory.criterion import TINY
from ..._theory.features import features
from ..._theory.information import invert
from ..._theory.task import Task


class Dual(NamedTuple):
    """The measure of a soft maximum, and how far below the maximum each of its atoms lies."""

    mass: Float[Array, "... atoms"]
    slack: Float[Array, "... atoms"]


class Iterate(NamedTuple):
    """The unknowns. A common design has one row of slots, and otherwise each group has one.

    Attributes:
        shares: The slots' weights, and then the allocation if it is free.
        below: The multipliers of the shares' lower limits.
        above: Those of their upper limits.
        peaks: The doses at which φ is watched: its peaks for p = ∞, or the nodes of λ.
    """

    points: Float[Array, "designs slots"]
    shares: Float[Array, " shares"]
    below: Float[Array, " shares"]
    above: Float[Array, " shares"]
    peaks: Float[Array, "scenarios atoms"]
    inner: Dual
    outer: Dual


class Frame(NamedTuple):
    """What stays the same through a run of Newton steps.

    Attributes:
        before: M_0.
        rest: Each group's moments outside its slots: a fixed design, or the rest of a dose list.
        free: Which shares may change.
        spans: The lower and upper limits of the points; equal for a point that may not move.
        cells: The same for the peaks.
        measure: λ at the peaks.
    """

    before: Float[Array, "scenarios blocks rows rows"]
    rest: Float[Array, "scenarios 2 rows rows"]
    lower: Float[Array, " shares"]
    upper: Float[Array, " shares"]
    free: Bool[Array, " shares"]
    spans: Float[Array, "2 designs slots"]
    cells: Float[Array, "2 scenarios atoms"]
    measure: Float[Array, "scenarios atoms"]


class Reach(NamedTuple):
    """How far each dose may move left and right in one step, and the step of its differences."""

    left: Array
    right: Array
    stencil: Array


class Pulls(NamedTuple):
    """The barrier's force on each multiplier: the value that its partner is pulled towards."""

    below: Array
    above: Array
    inner: Array
    outer: Array


class Direction(NamedTuple):
    """A Newton step, and what it shows.

    Attributes:
        peaks: Where the peaks are after their own Newton steps.
        dragged: How much further the whole step moves them.
        strain: How much the step changes the information, relative to itself.
        unrest: How far the points are from the peaks of their sensitivity.
        gain: About how much the step lowers log μ.
        leverage: Each slot's share of the information, for each unit of weight.
        directions: h at the slots, and then at the two ends of the space, where M is the identity.
    """

    change: Iterate
    peaks: Float[Array, "scenarios atoms"]
    dragged: Float[Array, "scenarios atoms"]
    strain: Float[Array, ""]
    unrest: Float[Array, ""]
    gain: Float[Array, ""]
    leverage: Float[Array, "designs slots"]
    directions: Float[Array, "designs slots+2 features"]


class _Level(NamedTuple):
    """A soft maximum linearised: its mass changes by `base + stiffness * (centred @ step)`."""

    base: Array
    stiffness: Array
    centred: Array
    residual: Array


def moves_points(task: Task) -> bool:
    """Whether any support point is free to move."""
    return any(arm.continuous for arm in task.arms)


def moves_peaks(task: Task) -> bool:
    """Whether the watched doses follow the peaks of φ."""
    return task.supremum and task.measure is None


def has_caps(task: Task) -> bool:
    """Whether any weight has an upper limit."""
    return any(arm.limits is not None for arm in task.arms)


def split(task: Task, state: Iterate) -> tuple[Float[Array, "designs slots"], Float[Array, "2"]]:
    """The weights and the allocation."""
    weights = state.shares[: state.points.size].reshape(state.points.shape)
    return weights, state.shares[-2:] if task.free_allocation else task.allocation


def _offsets(t: Array, ends: Array, step: Array) -> Array:
    """Two offsets for differences at `t`: one on each side, or both on one side near an end."""
    t, ends = jax.lax.stop_gradient((t, ends))
    first = jnp.where(t + step > ends[1], -2 * step, step)
    return jnp.stack([first, jnp.where(t - step < ends[0], 2 * step, -step)])


def _stencil(t: Array, offsets: Array | None) -> Array:
    return t if offsets is None else jnp.concatenate([t, t + offsets[0], t + offsets[1]], -1)


def _derivatives(values: Array, offsets: Array) -> tuple[Array, Array, Array]:
    """A function and its first two derivatives, from its values on a stencil."""
    at, first, second = jnp.split(values, 3, -1)
    a, b = jnp.where(
        offsets == 0, np.array([1.0, -1.0]).reshape(2, *[1] * (offsets.ndim - 1)), offsets
    )
    slope_a, slope_b = (first - at) / a, (second - at) / b
    bend = (slope_a - slope_b) / (a - b)
    return stored(at), stored(slope_a - bend * a), stored(2 * bend)


def _level(
    values: Array, slopes: Array, dual: Dual, prior: Array, softness: Array, pull: Array
) -> _Level:
    stiffness = dual.mass / (dual.slack + softness + tolerances.STIFFNESS * dual.mass)
    residual = values - softness * jnp.log(dual.mass / jnp.maximum(prior, TINY)) + pull
    share = stiffness / stiffness.sum(-1, keepdims=True)
    # Centred twice: the stiffness would magnify the rounding error that one pass leaves.
    centred = residual - (share * residual).sum(-1, keepdims=True)
    base = stiffness * (centred - (share * centred).sum(-1, keepdims=True))
    base += share * (1 - dual.mass.sum(-1, keepdims=True))
    return _Level(
        base, stiffness, slopes - (share[..., None] * slopes).sum(-2, keepdims=True), residual
    )


def _dual_change(level: _Level, dual: Dual, pull: Array, step: Array) -> Dual:
    mass = level.base + level.stiffness * (level.centred * step).sum(-1)
    return Dual(mass, pull - dual.slack * (1 + mass / dual.mass))


def _follow_peaks(
    frame: Frame, t: Array, jets: tuple[Array, ...], reach: Reach
) -> tuple[Array, ...]:
    """Move each peak by its own Newton step. Returns it, c and c' there, and its 1 / curvature."""
    c, slope, bend = jets
    size = (c * c).sum((1, 2)) + TINY
    rise = 2 * (c * slope).sum((1, 2)) / size
    room = jnp.where(rise > 0, reach.right, reach.left) + 1e-100
    fall = -2 * (slope * slope + c * bend).sum((1, 2)) / size
    curvature = jnp.maximum(fall, jnp.abs(rise) / room + 1e-9 / room**2)
    wanted = t + rise / curvature
    pinned = (wanted <= frame.cells[0]) | (wanted >= frame.cells[1])
    moved = jnp.clip(wanted, frame.cells[0], frame.cells[1])
    shift = (moved - t)[:, None, None]
    return moved, c + shift * (slope + shift * bend / 2), slope + shift * bend, ~pinned / curvature


def _outer(first: Array, second: Array) -> Array:
    """Outer products of columns, flattened: (..., rows, n) twice gives (..., rows², n)."""
    pairs = stored(first)[..., :, None, :] * stored(second)[..., None, :, :]
    return stored(pairs).reshape(*first.shape[:-2], -1, first.shape[-1])


def _spread(task: Task, by_group: Float[Array, "scenarios 2 entries n"], tied: bool) -> Array:
    """Each group's variables as changes of all blocks: (scenarios, blocks * entries, variables)."""
    scenarios, _, entries, count = by_group.shape
    if tied:
        return (by_group.sum(1) if task.shared else by_group).reshape(scenarios, -1, count)
    if task.shared:
        return by_group.swapaxes(1, 2).reshape(scenarios, entries, 2 * count)
    apart = stored(stored(by_group)[:, :, :, None] * np.eye(2)[:, None, :, None])
    return apart.reshape(scenarios, 2 * entries, -1)


def _constraints(task: Task, shape: tuple[int, ...], size: int) -> np.ndarray:
    """Each design's weights keep their sum, and so does the allocation."""
    rows = np.zeros((shape[0] + task.free_allocation, size))
    rows[: shape[0], : shape[0] * shape[1]] = np.repeat(np.eye(shape[0]), shape[1], 1)
    rows[shape[0] :, shape[0] * shape[1] : shape[0] * shape[1] + 2] = 1.0
    return rows


def _solve(
    hessian: Array, gradient: Array, diagonal: Array, free: Array, rows: np.ndarray
) -> Array:
    """Minimise the quadratic model in the free variables, with `rows @ step = 0`."""
    eye, gradient, diagonal = np.eye(gradient.size), stored(gradient), stored(diagonal)
    free = stored(free * 1.0) > 0
    # The constraints' own square changes no solution, and makes the matrix definite without them.
    hessian = hessian * (1 + tolerances.RIDGE * eye) + eye * diagonal + rows.T @ rows
    hessian = stored(jnp.where(free & free[:, None], hessian, eye))
    border = rows * free
    unused = np.eye(len(rows), len(rows) + 1) * (border.sum(1, keepdims=True) == 0)
    top = jnp.concatenate([hessian, border.T, jnp.where(free, -gradient, 0.0)[:, None]], 1)
    return eliminate(jnp.concatenate([top, jnp.concatenate([border, unused], 1)]))[
        : gradient.size, 0
    ]


def direction(
    task: Task,
    basis: Basis,
    frame: Frame,
    state: Iterate,
    pulls: Pulls,
    reaches: tuple[Reach, Reach],
) -> Direction:
    """The Newton direction at `state`, towards the point of the central path that `pulls` name."""
    weights, allocation = split(task, state)
    shape, scenarios = (2, weights.shape[1]), task.scenarios
    ends = jnp.stack([arm.ends for arm in task.arms[: len(weights)]], 1)[..., None]
    x_offsets = _offsets(state.points, ends, reaches[0].stencil) if moves_points(task) else None
    z_offsets = (
        _offsets(state.peaks, task.region, reaches[1].stencil) if moves_peaks(task) else None
    )
    doses = _stencil(state.points, x_offsets)
    h, c = features(
        task, jnp.broadcast_to(doses, (2, doses.shape[1])), _stencil(state.peaks, z_offsets)
    )
    by_group = frame.rest + gram(product(basis.whitener, h[..., : shape[1]]), weights)
    precision = invert(task, basis, frame.before, by_group, allocation)

    # From here on M is the identity.
    h, c = product(precision.focus, h), product(precision.focus, c)
    peaks = state.peaks
    if z_offsets is not None:
        jets = _derivatives(c, z_offsets[:, :, None, None])
        peaks, c, c_slope, give = _follow_peaks(frame, peaks, jets, reaches[1])
    if x_offsets is not None:
        h, h_slope, h_bend = _derivatives(h, x_offsets[:, :, None])
    variance = (c * c).sum((1, 2)) + TINY
    unit = c / variance[:, None, None]
    mass = state.inner.mass * state.outer.mass[:, None]
    target = gram(c, (mass / variance)[:, None])
    gamma = allocation[:, None, None]

    changes = [_spread(task, _outer(h, h * gamma), task.common)]
    if task.free_allocation:
        whole = product(product(precision.root, by_group), precision.root.mT)
        changes.append(_spread(task, whole.reshape(scenarios, 2, -1, 1), False))
    if x_offsets is not None:
        pushed = h_slope * gamma * weights[:, None]
        changes.append(_spread(task, _outer(h, pushed) + _outer(pushed, h), task.common))
    change = stored(jnp.concatenate([stored(each) for each in changes], -1))
    size, atoms = change.shape[-1], variance.shape[-1]
    probes = _outer(c, unit)
    if z_offsets is not None:
        probes = jnp.concatenate([probes, 2 * _outer(c_slope, unit)], -1)
    probed = -product(stored(probes).reshape(scenarios, change.shape[1], -1).mT, change)
    slopes = probed[:, :atoms]

    inner = _level(
        jnp.log(variance), slopes, state.inner, frame.measure, task.softness, pulls.inner
    )
    alpha = state.outer.mass[:, None]
    gradient = ((mass + alpha * inner.base)[..., None] * slopes).sum((0, 1))
    bent = product(target, change.reshape(*target.shape[:3], -1)).reshape(change.shape)
    terms = [
        (change, 2 * bent),
        (inner.centred, inner.centred * (alpha * inner.stiffness)[..., None]),
    ]
    mean = (state.inner.mass[..., None] * slopes).sum(1)
    if not task.supremum:
        terms.append((slopes, -mass[..., None] * slopes))
    if z_offsets is not None:
        terms.append((probed[:, atoms:], probed[:, atoms:] * (mass * give)[..., None]))
    if scenarios > 1:
        values = (state.inner.mass * inner.residual).sum(-1) - jnp.log(task.reference)
        outer = _level(
            values, mean, state.outer, task.prior, jnp.array(1.0 - task.maximin), pulls.outer
        )
        gradient += outer.base @ mean
        terms.append((outer.centred, outer.centred * outer.stiffness[:, None]))
    left, right = (
        jnp.concatenate([stored(term[k]).reshape(-1, size) for term in terms]) for k in range(2)
    )
    hessian = product(left.T, right)

    to_lower, to_upper = state.shares - frame.lower, frame.upper - state.shares
    to_lower, to_upper = jnp.where(frame.free, to_lower, 1.0), jnp.where(frame.free, to_upper, 1.0)
    count = state.shares.size
    diagonal, free = state.below / to_lower + state.above / to_upper, frame.free
    gradient += jnp.pad(pulls.above - pulls.below, (0, size - count))
    aimed = product(target, h)
    crossed = [(h * aimed).sum((0, 2))]
    if x_offsets is not None:
        rise = 2 * (h_slope * aimed).sum((0, 2))
        bend = 2 * (h_bend * aimed + h_slope * product(target, h_slope)).sum((0, 2))
        crossed.append(rise * weights)
        rise, bend = rise * gamma[:, 0], bend * gamma[:, 0]
        if task.common:
            rise, bend = rise.sum(0, keepdims=True), bend.sum(0, keepdims=True)
        room = jnp.where(rise > 0, reaches[0].right, reaches[0].left) + 1e-100
        curvature = weights * jnp.maximum(jnp.abs(bend), jnp.abs(rise) / room + 1e-9 / room**2)
        blocked = jnp.where(
            rise > 0, state.points >= frame.spans[1], state.points <= frame.spans[0]
        )
        diagonal = jnp.concatenate([diagonal, curvature.reshape(-1)])
        free = jnp.concatenate([free, (~blocked & (weights > 0)).reshape(-1)])
    if task.common and task.free_allocation:
        # Here the product of allocation and design bends the information even at the optimum.
        cross = jnp.concatenate([crossed[0], jnp.zeros((2, 2)), *crossed[1:]], 1)
        cross = jnp.pad(cross, ((count - 2, size - count), (0, 0)))
        hessian -= cross + cross.T
    step = _solve(hessian, gradient, diagonal, free, _constraints(task, weights.shape, size))

    shares = step[:count]
    leverage = (h * h).sum(2).max(0) * gamma[:, 0]
    ends = product(
        precision.focus, jnp.stack([table[..., np.array([0, -1])] for table in basis.h], 1)
    )
    directions = jnp.concatenate([h, ends], -1).transpose(1, 3, 0, 2).reshape(2, shape[1] + 2, -1)
    strained, unrest = stored((change * step).sum(-1)), (diagonal * step**2)[count:].sum()
    if task.common:
        leverage, directions = (
            leverage.max(0, keepdims=True),
            jnp.concatenate([*directions], -1)[None],
        )
    measure = _dual_change(inner, state.inner, pulls.inner, step)
    if task.supremum:
        # The curvature of the logarithm, left out above, moves no weight or point but does move ρ.
        rises = ((slopes - mean[:, None]) * step).sum(-1)
        measure = measure._replace(mass=measure.mass + state.inner.mass * rises)
    return Direction(
        Iterate(
            jnp.zeros_like(weights) if x_offsets is None else step[count:].reshape(weights.shape),
            shares,
            pulls.below - state.below * (1 + shares / to_lower),
            pulls.above - state.above * (1 - shares / to_upper),
            peaks - state.peaks,
            measure,
            _dual_change(outer, state.outer, pulls.outer, step)
            if scenarios > 1
            else Dual(jnp.zeros(1), jnp.zeros(1)),
        ),
        peaks,
        jnp.zeros_like(peaks) if z_offsets is None else give * (probed[:, atoms:] * step).sum(-1),
        jnp.sqrt((strained**2).sum(-1).max()),
        jnp.sqrt(unrest),
        (strained * (bent * step).sum(-1)).sum() + unrest,
        leverage,
        directions,
    )
