"""h, c and the information at an iterate, and how they change with the unknowns.

Everything is in coordinates in which M = I. Derivatives in the dose are differences, so that a
model needs only its gradient in the parameters, and may have kinks and jumps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._runtime.linalg import gram, outer, product, quadratic_through, select
from ..._theory.basis import Basis
from ..._theory.bound import second_moment
from ..._theory.comparison import Contrasts, h_and_c, transformed
from ..._theory.factors import factors
from ..._theory.information import Precision, invert, squared_length
from ..._theory.task import Task
from .unknowns import Iterate, Setting, TrustRegion, allocation_of

# For an atom at which c is 0. Derivatives take up to its third power, which must not underflow.
_LEAST_VARIANCE = 1e-90


class Jet(NamedTuple):
    """A function of the dose with its first two derivatives; None for doses that do not move."""

    value: Array
    slope: Array | None = None
    bend: Array | None = None


class Linearisation(NamedTuple):
    """The problem near an iterate.

    Attributes:
        atoms: Where the peaks of φ are, after a Newton step of their own.
        flatness: One over the curvature of log φ at each; 0 for one that may not move.
        mass: The weight of each atom in the objective: ρ times its scenario's share.
        target: B = Σ mass c cᵀ / φ.
        changes: ∂M for each unknown of a block, flattened.
        slopes: The gradient of log φ at each atom, in the unknowns of its contrast's blocks.
        peak_slopes: That of ∂ log φ / ∂z.
    """

    precision: Precision
    h: Jet
    atoms: Float[Array, "scenarios contrasts atoms"]
    flatness: Float[Array, "scenarios contrasts atoms"] | None
    variance: Float[Array, "scenarios contrasts atoms"]
    mass: Float[Array, "scenarios contrasts atoms"]
    target: Float[Array, "scenarios blocks rows rows"]
    changes: Float[Array, "scenarios blocks entries unknowns"]
    slopes: Float[Array, "scenarios contrasts unknowns atoms"]
    peak_slopes: Float[Array, "scenarios contrasts unknowns atoms"] | None


def _offsets(t: Array, lower: Array, upper: Array, region: TrustRegion) -> Array:
    """Two offsets for differences at `t`: one on each side, or both away from an end or a wall."""
    t, lower, upper = jax.lax.stop_gradient((t, lower, upper))
    spacing = region.spacing
    if region.walls is not None:
        lower, upper = jnp.clip(region.walls, lower, upper)
        spacing = jnp.clip((upper - lower) / 4, 0.0, spacing)
    first = jnp.where(t + spacing > upper, -2 * spacing, spacing)
    return jnp.stack([first, jnp.where(t - spacing < lower, 2 * spacing, -spacing)])


def _stencil(t: Array, offsets: Array | None) -> Array:
    return t if offsets is None else jnp.concatenate([t, t + offsets[0], t + offsets[1]], -1)


def _jet(values: Array, offsets: Array | None) -> Jet:
    """A function's jet, from its values on a stencil."""
    if offsets is None:
        return Jet(values)
    a, b = (jnp.where(offsets[k] == 0, sign, offsets[k]) for k, sign in enumerate((1.0, -1.0)))
    at, first, second = jnp.split(values, 3, -1)
    return Jet(*quadratic_through(at, first, second, a, b))


def safe_curvature(curvature: Array, slope: Array, region: TrustRegion) -> Array:
    """The curvature, raised so that a Newton step up this slope stays in the trust region."""
    room = jnp.where(slope > 0, region.right, region.left) + 1e-100
    return jnp.maximum(curvature, jnp.abs(slope) / room + 1e-9 / room**2)


def _follow_peaks(
    setting: Setting, z: Array, c: Jet, region: TrustRegion
) -> tuple[Array, Array, Jet]:
    """Move each atom towards its peak of log φ by a Newton step of its own."""
    value, slope, bend = (jnp.asarray(each) for each in c)
    variance = squared_length(value) + _LEAST_VARIANCE
    rise = 2 * (value * slope).sum((2, 3)) / variance
    fall = -2 * (slope * slope + value * bend).sum((2, 3)) / variance
    curvature = safe_curvature(fall, rise, region)
    wanted = z + rise / curvature
    lower, upper = region.narrowed(setting.cells)
    pinned = (wanted <= lower) | (wanted >= upper)
    moved = jnp.clip(wanted, lower, upper)
    shift = (moved - z)[:, :, None, None]
    return (
        moved,
        ~pinned / curvature,
        Jet(value + shift * (slope + shift * bend / 2), slope + shift * bend),
    )


def _changes(task: Task, state: Iterate, h: Jet, root: Array, moments: Array) -> Array:
    """∂M: γ h hᵀ for a weight, γ w (h h'ᵀ + h' hᵀ) for a point, and M_i for a share."""
    gamma = allocation_of(task, state)[:, None, None]
    parts = [outer(h.value, h.value * gamma).sum(0)]
    if h.slope is not None:
        pushed = h.slope * gamma * state.weights.value[:, None]
        parts.append((outer(h.value, pushed) + outer(pushed, h.value)).sum(0))
    if task.free_allocation:
        parts.append(product(product(root, moments), root.mT).reshape(*moments.shape[:2], -1, 1))
    by_group = jnp.concatenate(parts, -1)
    if not task.shared:
        return by_group
    return by_group.swapaxes(1, 2).reshape(task.scenarios, 1, by_group.shape[2], -1)


def _slopes(task: Task, changes: Array, pairs: Contrasts) -> Array:
    """-aᵀ ∂M b for each unknown, from the flattened outer products a bᵀ on each side."""
    found = -product(select(changes, task.sides, 1).mT, pairs)
    return found.reshape(task.scenarios, task.contrasts, -1, pairs.shape[-1])


def linearise(
    task: Task,
    basis: Basis,
    setting: Setting,
    state: Iterate,
    regions: tuple[TrustRegion, TrustRegion],
    reserved: Float[Array, " groups"] | None,
) -> Linearisation:
    """The problem near `state`. `reserved` is each group's share of the reserve design."""
    x_offsets = z_offsets = flatness = None
    if task.moves_points:
        ends = task.ends[: task.designs, :, None]
        x_offsets = _offsets(state.points, ends[:, 0], ends[:, 1], regions[0])
    x = _stencil(state.points, x_offsets)
    atoms = state.atoms
    if setting.c is None:
        z_offsets = _offsets(atoms, task.region[0], task.region[1], regions[1])
        raw_h, raw_c = h_and_c(task, x, _stencil(atoms, z_offsets))
    else:
        raw_h = factors(task, x)
        raw_c = setting.c

    slots = state.points.shape[1]
    moments = gram(product(basis.whitener, raw_h[..., :slots]), state.weights.value).sum(0)
    if setting.rest is not None:
        moments += setting.rest
    if setting.reserve is not None and reserved is not None:
        moments += setting.reserve * reserved[:, None, None]
    precision = invert(task, basis, setting.earlier, moments, allocation_of(task, state))

    standard_h = product(precision.standardiser, raw_h)
    h = _jet(standard_h, None if x_offsets is None else x_offsets[:, :, None])
    standard_c = transformed(task, precision.standardiser, raw_c)
    c = _jet(standard_c, None if z_offsets is None else z_offsets[:, :, :, None, None])
    if z_offsets is not None:
        atoms, flatness, c = _follow_peaks(setting, atoms, c, regions[1])
    variance = squared_length(c.value) + _LEAST_VARIANCE
    mass = (state.inner.mass * state.outer.mass[:, None]).reshape(variance.shape)

    changes = _changes(task, state, h, precision.root, moments)
    unit = c.value / variance[:, :, None, None]
    pairs = [outer(c.value, unit), *([] if c.slope is None else [2 * outer(c.slope, unit)])]
    slopes = _slopes(task, changes, jnp.concatenate(pairs, -1))
    count = np.shape(atoms)[-1]
    return Linearisation(
        precision,
        h,
        atoms,
        flatness,
        variance,
        mass,
        second_moment(task, c.value, mass / variance),
        changes,
        slopes[..., :count],
        None if c.slope is None else slopes[..., count:],
    )
