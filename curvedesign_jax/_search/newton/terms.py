"""The terms of the quadratic model of log μ. A new kind of constraint is a new term.

Terms of the Hessian that vanish at the optimum are left out. That keeps it positive semidefinite,
and the convergence quadratic.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._runtime.linalg import gram, product, select, sum_into
from ..._theory.sensitivity import by_design, sensitivity
from ..._theory.task import Task
from .linearisation import Linearisation, safe_curvature
from .soft_maximum import SoftMaximum
from .system import Quadratic
from .unknowns import Iterate, Limits, Shares, TrustRegion, allocation_of, by_unknown


class Sensitivity(NamedTuple):
    """hᵀ B h at each group's points, and its first two derivatives in the dose."""

    value: Float[Array, "groups slots"]
    slope: Float[Array, "groups slots"]
    bend: Float[Array, "groups slots"]


def weighted_slopes(
    task: Task, local: Linearisation, weights: Array
) -> Float[Array, "scenarios groups unknowns"]:
    """Σ weights ∇ log φ over each scenario's contrasts and atoms."""
    summed = (local.slopes * weights.reshape(local.variance.shape)[:, :, None]).sum(-1)
    by_block = sum_into(
        summed.reshape(task.scenarios, *task.sides.shape, -1), task.sides, task.blocks, 1
    )
    return by_block.reshape(task.scenarios, task.groups, -1)


def along(task: Task, slopes: Array, step: Array) -> Float[Array, "scenarios contrasts atoms"]:
    """slopes · step, for each atom."""
    own = select(step.reshape(task.blocks, -1), task.sides, 0).reshape(task.contrasts, 1, -1)
    return product(own, slopes)[:, :, 0]


def _squares(task: Task, slopes: Array, weights: Array) -> Float[Array, "contrasts v v"]:
    """Σ weights slopes slopesᵀ over the scenarios and atoms, for each contrast's unknowns."""
    if task.shared:
        return gram(
            slopes.transpose(2, 0, 1, 3).reshape(1, slopes.shape[2], -1), weights.reshape(-1)
        )
    columns = slopes.transpose(1, 2, 0, 3).reshape(*slopes.shape[1:3], -1)
    return gram(columns, weights.swapaxes(0, 1).reshape(task.contrasts, -1))


def information_term(local: Linearisation) -> Quadratic:
    """The curvature of M⁻¹: 2 tr(∂M B ∂M)."""
    changes = local.changes
    target = local.target
    bent = product(target, changes.reshape(*target.shape[:3], -1)).reshape(changes.shape)
    left, right = (x.swapaxes(0, 1).reshape(x.shape[1], -1, x.shape[3]) for x in (changes, bent))
    return Quadratic(blocks=2 * product(left.mT, right))


def criterion_term(
    task: Task, local: Linearisation, state: Iterate, inner: SoftMaximum
) -> Quadratic:
    """The soft maximum of log φ over the contrasts and atoms, with ρ eliminated."""
    share = state.outer.mass[:, None]
    stiffness = share * inner.stiffness
    curvature = stiffness.reshape(local.mass.shape)
    if not task.supremum:
        # That of the logarithm. For p = ∞ it moves ρ only, and `newton_step` adds it there.
        curvature -= local.mass
    return Quadratic(
        gradient=weighted_slopes(task, local, share * (state.inner.mass + inner.base)).sum(0),
        contrasts=_squares(task, local.slopes, curvature),
        vectors=(weighted_slopes(task, local, stiffness),),
        scales=(-1 / stiffness.sum(-1),),
    )


def peak_term(task: Task, local: Linearisation) -> Quadratic:
    """The peaks of φ, eliminated: a peak that moves with the design rises a little more."""
    assert local.peak_slopes is not None and local.flatness is not None
    return Quadratic(contrasts=_squares(task, local.peak_slopes, local.mass * local.flatness))


def scenario_term(
    task: Task, outer: SoftMaximum, slopes: Float[Array, "scenarios groups unknowns"]
) -> Quadratic:
    """The soft maximum over the scenarios, with their shares eliminated."""
    gradient = (outer.base[:, None, None] * slopes).sum(0)
    if task.supremum and not task.maximin:
        # The shares' curvature cancels that of each scenario's logarithm, which `criterion_term`
        # leaves out for p = ∞.
        return Quadratic(gradient)
    mean = (outer.stiffness[:, None, None] * slopes).sum(0) / outer.stiffness.sum()
    return Quadratic(gradient, vectors=(slopes - mean,), scales=(outer.stiffness,))


def gaps(shares: Shares, limits: Limits) -> tuple[Array, Array]:
    """The distances of some shares from their lower and upper limits; 1 for those that are held."""
    return (
        jnp.where(limits.free, shares.value - limits.lower, 1.0),
        jnp.where(limits.free, limits.upper - shares.value, 1.0),
    )


def barrier_parts(
    shares: Shares, limits: Limits, central: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The gradient and curvature that limits add, with their multipliers eliminated."""
    to_lower, to_upper = gaps(shares, limits)
    return central[1] - central[0], shares.below / to_lower + shares.above / to_upper


def shares_step(
    shares: Shares, limits: Limits, central: tuple[Array, Array], step: Array
) -> Shares:
    """A step of some shares, with the changes of their multipliers."""
    to_lower, to_upper = gaps(shares, limits)
    return Shares(
        step,
        central[0] - shares.below * (1 + step / to_lower),
        central[1] - shares.above * (1 - step / to_upper),
    )


def limit_term(task: Task, weights: tuple[Array, Array], allocation: tuple | None) -> Quadratic:
    """The barrier on the weights and on the allocation, from their `barrier_parts`."""
    # Each group has a copy of a common design's unknowns, and the copies' terms are added up.
    copies = task.groups // task.designs
    slots = weights[0].shape[1]
    gradient, diagonal = (
        by_unknown(task, slots, of_weights / copies, 0.0, of_allocation)
        for of_weights, of_allocation in zip(weights, allocation or (0.0, 0.0), strict=True)
    )
    return Quadratic(gradient, diagonal)


def sensitivity_at_points(local: Linearisation) -> Sensitivity:
    """The sensitivity where the slots are."""
    h, slope, bend = local.h

    def paired(first: Array, second: Array) -> Array:
        return sensitivity(first, local.target, second).sum(0)

    value = paired(h, h)
    if slope is None or bend is None:
        return Sensitivity(value, 0 * value, 0 * value)
    return Sensitivity(value, 2 * paired(h, slope), 2 * (paired(h, bend) + paired(slope, slope)))


def point_curvature(
    task: Task, state: Iterate, at_points: Sensitivity, region: TrustRegion
) -> tuple[Array, Array]:
    """The slope of each design's sensitivity at its points, and the curvature that they get."""
    gamma = allocation_of(task, state)
    slope, bend = (
        by_design(task, gamma, each) if task.common else gamma[:, None] * each
        for each in at_points[1:]
    )
    return slope, state.weights.value * safe_curvature(jnp.abs(bend), slope, region)


def point_term(task: Task, curvature: Float[Array, "designs slots"]) -> Quadratic:
    """The curvature of the sensitivity, at whose peaks the points must lie."""
    copies = task.groups // task.designs
    return Quadratic(diagonal=by_unknown(task, curvature.shape[1], 0.0, curvature / copies, 0.0))


def common_allocation_term(task: Task, state: Iterate, at_points: Sensitivity) -> Quadratic:
    """The product of a free allocation and a common design bends M even at the optimum."""
    weights = state.weights.value
    cross = by_unknown(task, weights.shape[1], at_points.value, at_points.slope * weights, 0.0)
    half = cross[:, :, None] * by_unknown(task, weights.shape[1], 0.0, 0.0, 1.0)[:, None]
    return Quadratic(blocks=-half - half.mT)
