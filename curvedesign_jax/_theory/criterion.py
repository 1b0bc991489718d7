"""The criterion: μ_p = (∫ φ^p dλ)^(1/p), with μ_∞ = sup φ, combined over the scenarios."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._runtime.linalg import cell_of, take
from .basis import Basis
from .information import Precision, squared_length, variance_at
from .mesh import coarse_cells, thinned
from .peaks import Peaks, climb
from .quadrature import quadrature
from .task import Task

# In place of a weight of 0, whose logarithm is needed.
TINY = 1e-200


def peak_count(task: Task) -> int:
    """More than the local maxima that φ usually has."""
    return task.parameters[0] + task.parameters[1] + 1


def variance_peaks(task: Task, basis: Basis, precision: Precision, count: int) -> Peaks:
    """The highest local maxima of φ on the region."""
    values = squared_length(precision, basis.c)
    mesh = jnp.broadcast_to(basis.region, values.shape)
    if task.measure is not None:
        return Peaks(mesh, values, values.max(-1))
    return climb(lambda t: variance_at(task, precision, t), mesh, values, count)


def norm(
    values: Float[Array, "... nodes"], weights: Float[Array, "... nodes"], softness: Array
) -> Float[Array, "..."]:
    """(Σ weights values^p)^(1/p) for p = 1 / softness, which cannot overflow."""
    values = jnp.where(weights > 0, values, 0.0)
    top = jax.lax.stop_gradient(values.max(-1, keepdims=True))
    softness = jnp.maximum(softness, 1e-14)
    powers = jnp.exp(jnp.log(jnp.maximum(values / top, TINY)) / softness)
    return top[..., 0] * (weights * powers).sum(-1) ** softness


def combine(task: Task, values: Float[Array, "... scenarios"]) -> Float[Array, "..."]:
    """The weighted average over the scenarios, or the worst ratio to their own optima."""
    return (values / task.reference).max(-1) if task.maximin else (task.prior * values).sum(-1)


def stretched(task: Task, base: Task, t: Float[Array, "... doses"]) -> Array:
    """Doses in the region of `base`, carried along to that of `task`."""
    if task.measure is not None and base.measure is not None:
        return t + (task.measure.points - base.measure.points)
    lower, upper = base.region
    share = (t - lower) / jnp.where(upper > lower, upper - lower, 1.0)
    moved = task.region - base.region
    return t + moved[0] * (1 - share) + moved[1] * share


def _tracked(task: Task, basis: Basis, precision: Precision, t: Array) -> Array:
    """Peaks that stay peaks under differentiation, so that second derivatives are right too."""
    coarse = thinned(basis.region, coarse_cells(task))
    still = jax.lax.stop_gradient(t)
    step = 0.01 * take(jnp.diff(coarse)[None], cell_of(coarse, still))
    inner = (still - step > coarse[0]) & (still + step < coarse[-1])
    step = jnp.where(inner, step, 0.0)
    left, middle, right = variance_at(task, precision, t + step * np.arange(-1, 2))[
        :, :, None
    ].swapaxes(0, 1)
    bend = 2 * middle - left - right
    curved = inner & (bend > 1e-12 * middle)
    shift = jnp.where(curved, step * (right - left) / 2 / jnp.where(curved, bend, 1.0), 0.0)
    return t + (shift - jax.lax.stop_gradient(shift))


def by_scenario(task: Task, basis: Basis, precision: Precision) -> Float[Array, " scenarios"]:
    """μ_p under each scenario; infinite for a singular design. Differentiable."""
    still, frozen = jax.lax.stop_gradient((task, precision))
    peaks = variance_peaks(still, basis, frozen, peak_count(task))
    if not task.supremum:
        nodes, weights = quadrature(task, basis, peaks.points, fine=True)
        values = norm(
            variance_at(task, precision, stretched(task, still, nodes)), weights, task.softness
        )
    elif task.measure is not None:
        values = variance_at(task, precision, stretched(task, still, peaks.points)).max(-1)
    else:
        highest = stretched(
            task, still, take(peaks.points, peaks.heights.argmax(-1, keepdims=True))
        )
        values = variance_at(task, precision, _tracked(task, basis, precision, highest))[:, 0]
    return jnp.where(precision.regular, values, jnp.inf)
