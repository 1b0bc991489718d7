"""The criterion: μ_p = (∫ φ^p dλ)^(1/p), with μ_∞ = sup φ, combined over the scenarios.

λ is uniform over the contrasts, times its measure on z.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._runtime.linalg import cell_of, take
from .._runtime.values import Numbers, namespace
from .basis import Basis
from .information import Precision, variance_at, variance_of
from .mesh import coarse_cells, thinned
from .peaks import Peaks, climb
from .quadrature import quadrature
from .task import Atoms, Task

# Stands in for a weight of 0 where its logarithm or reciprocal is needed.
TINY = 1e-200
# The least 1 / p. A norm with a larger p equals the maximum to within rounding error.
_LEAST_SOFTNESS = 1e-14


def log_of_share(share: Float[Numbers, "*shape"]) -> Float[Numbers, "*shape"]:
    """log(max(share, TINY)), with derivatives of every order that are 0 below `TINY`."""
    xp = namespace(share)
    is_tiny = share < TINY
    return xp.where(is_tiny, np.log(TINY), xp.log(xp.where(is_tiny, 1.0, share)))


def peak_count(task: Task) -> int:
    """How many peaks of φ to track for each contrast: more than it usually has."""
    most = max(sum(task.parameters[group] for group in set(own)) for own in task.members)
    return min(max(most, task.most_parameters + 1), 4 * task.most_parameters) + 1


def flat(
    by_contrast: Float[Numbers, "scenarios contrasts doses"],
) -> Float[Numbers, "scenarios atoms"]:
    """Merge the axes of contrasts and doses into one axis of atoms."""
    return by_contrast.reshape(len(by_contrast), -1)


def variance_peaks(task: Task, basis: Basis, precision: Precision, count: int) -> Peaks:
    """The highest local maxima of each contrast's φ on the region."""
    values = variance_of(task, precision, basis.c)
    mesh = jnp.broadcast_to(basis.region, values.shape)
    if task.measure is not None:
        return Peaks(mesh, values, values.max(-1))
    shape = values.shape[:2]
    size = values.shape[2]
    found = climb(
        lambda t: variance_at(task, precision, t.reshape(*shape, -1)).reshape(t.shape),
        mesh.reshape(-1, size),
        values.reshape(-1, size),
        count,
        may_jump=basis.may_jump,
    )
    return Peaks(*(each.reshape(*shape, *each.shape[1:]) for each in found))


def norm(
    values: Float[Numbers, "... nodes"],
    weights: Float[Numbers, "... nodes"],
    softness: Float[Numbers, ""],
) -> Float[Numbers, "..."]:
    """The weighted norm (Σ weights values^p)^(1/p) for p = 1 / softness, without overflow."""
    xp = namespace(values, weights, softness)
    values = xp.where(weights > 0, values, 0.0)
    top = values.max(-1, keepdims=True)
    top = top if xp is np else jax.lax.stop_gradient(top)
    softness = xp.maximum(softness, _LEAST_SOFTNESS)
    powers = xp.exp(log_of_share(values / top) / softness)
    return top[..., 0] * (weights * powers).sum(-1) ** softness


def scenario_values(
    task: Task,
    variance: Float[Numbers, "... scenarios atoms"],
    weights: Float[Numbers, "... atoms"] | None,
    softness: float = 0.0,
) -> Float[Numbers, "... scenarios"]:
    """μ_p under each scenario, from φ at some atoms. It works on NumPy's arrays too.

    Args:
        task: Gives the exponent p.
        variance: φ at the atoms of all contrasts, in a row.
        weights: λ at the atoms. A maximum needs none.
        softness: The least 1 / p to use. Above 0, it smooths the maximum for a gradient method.
    """
    if task.supremum and not softness:
        return variance.max(-1)
    return norm(variance, weights, namespace(task.softness).maximum(task.softness, softness))


def combine(
    task: Task, values: Float[Numbers, "... scenarios"], softness: float = 0.0
) -> Float[Numbers, "..."]:
    """The weighted average over the scenarios, or the worst ratio to their own optima.

    A `softness` above 0 smooths that maximum, as in `scenario_values`.
    """
    if not task.maximin:
        return (task.prior * values).sum(-1)
    ratios = values / task.reference
    even = np.full(task.scenarios, 1 / task.scenarios)
    return norm(ratios, even, softness) if softness else ratios.max(-1)


def values_at(task: Task, precision: Precision, atoms: Atoms) -> Float[Array, " scenarios"]:
    """μ_p under each scenario, from the peaks of φ or from the nodes of a quadrature."""
    variance = flat(variance_at(task, precision, atoms.points))
    return scenario_values(task, variance, None if task.supremum else flat(atoms.weights))


def grid_weights(task: Task, grid: Float[Numbers, " doses"]) -> Float[Numbers, " atoms"]:
    """λ for all contrasts in a row: the task's own measure, or the trapezoid rule on a grid."""
    xp = namespace(task, grid)
    if task.measure is None:
        # The least width keeps the weights of a region of one dose from being 0 / 0.
        widths = xp.diff(xp.log(grid) if task.log_scale else grid) + TINY
        weights = xp.pad(widths, (0, 1)) + xp.pad(widths, (1, 0))
    else:
        weights = task.measure.weights
    return xp.tile(weights / weights.sum() / task.contrasts, task.contrasts)


def stretched(task: Task, base: Task, z: Float[Array, "... doses"]) -> Array:
    """Map doses from the region of `base` to the same relative places in the region of `task`.

    With `base` a constant copy of `task`, this makes the doses follow the region in a derivative.
    """
    if task.measure is not None and base.measure is not None:
        return z + (task.measure.points - base.measure.points)
    axis: Callable[[Numbers], Array] = jnp.log if task.log_scale else jnp.asarray
    lower, upper = axis(base.region)
    moved = axis(task.region) - axis(base.region)
    share = (axis(z) - lower) / jnp.where(upper > lower, upper - lower, 1.0)
    shift = moved[0] * (1 - share) + moved[1] * share
    return z * jnp.exp(shift) if task.log_scale else z + shift


def _differentiable_peaks(task: Task, basis: Basis, precision: Precision, t: Array) -> Array:
    """The peaks `t` of φ, with the derivatives of their locations attached.

    These come from the vertex of a parabola through φ. Second derivatives of the maximum need them.
    """
    coarse = thinned(basis.region, coarse_cells(task))
    constant_t = jax.lax.stop_gradient(t)
    step = 0.01 * jnp.diff(coarse)[cell_of(coarse, constant_t)]
    inner = (constant_t - step > coarse[0]) & (constant_t + step < coarse[-1])
    step = jnp.where(inner, step, 0.0)
    left, middle, right = jnp.split(
        variance_at(task, precision, t + step * np.arange(-1, 2)), 3, -1
    )
    curvature = 2 * middle - left - right
    curved = inner & (curvature > 1e-12 * middle)
    shift = jnp.where(curved, step * (right - left) / 2 / jnp.where(curved, curvature, 1.0), 0.0)
    return t + (shift - jax.lax.stop_gradient(shift))


def by_scenario(task: Task, basis: Basis, precision: Precision) -> Float[Array, " scenarios"]:
    """The criterion μ_p under each scenario, or infinity if M is singular. It is differentiable."""
    constant_task, constant_precision = jax.lax.stop_gradient((task, precision))
    peaks = variance_peaks(constant_task, basis, constant_precision, peak_count(task))
    if not task.supremum:
        points, weights = quadrature(task, basis, peaks.points, fine=True)
    elif task.measure is not None:
        points, weights = peaks.points, None
    else:
        points, weights = take(peaks.points, peaks.heights.argmax(-1, keepdims=True)), None
    points = stretched(task, constant_task, points)
    if task.moves_peaks:
        points = _differentiable_peaks(task, basis, precision, points)
    return jnp.where(precision.regular, values_at(task, precision, Atoms(points, weights)), jnp.inf)
