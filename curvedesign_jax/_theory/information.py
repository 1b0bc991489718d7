"""The information matrix M = M_0 + Σ γ_i ∫ H_i H_iᵀ dξ_i, and the variance φ = cᵀ M⁻¹ c."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._problem import tolerances
from .._runtime.linalg import gram, inverse_root, product
from .._runtime.values import Numbers
from .basis import Basis
from .comparison import Contrasts, contrasts_at, pool, transformed
from .factors import factors
from .gradients import idle_rows
from .task import Atoms, Task


class Plan(NamedTuple):
    """A design ξ for each group, padded with weights of 0, and the groups' shares γ."""

    designs: Atoms
    allocation: Float[Numbers, " groups"]


class Precision(NamedTuple):
    """The inverse of an information matrix, as factors.

    Attributes:
        root: R with R M Rᵀ = I, for M in whitened coordinates.
        standardiser: R times the whitener. It takes h and c to coordinates in which M = I, so
            that φ is the squared length of c.
        regular: Whether M is invertible in every scenario.
    """

    root: Float[Array, "scenarios blocks rows rows"]
    standardiser: Float[Array, "scenarios blocks rows rows"]
    regular: Bool[Array, ""]


def moments(task: Task, basis: Basis, designs: Atoms) -> Float[Array, "scenarios groups rows rows"]:
    """Each group's information for one observation, ∫ H Hᵀ dξ, in whitened coordinates."""
    h = product(basis.whitener, factors(task, designs.points))
    return gram(h, designs.weights).sum(0)


def earlier(task: Task, basis: Basis) -> Float[Array, "scenarios blocks rows rows"]:
    """M_0, the information of the earlier observations.

    Rows that only pad a block get 1 on the diagonal, so that M stays invertible.
    """
    padding = idle_rows(task)[..., None] * np.eye(task.width)
    if task.observed is None:
        return jnp.asarray(padding)
    return padding + pool(task, moments(task, basis, task.observed))


def invert(
    task: Task, basis: Basis, before: Array, by_group: Array, allocation: Array
) -> Precision:
    """Invert M = M_0 + Σ γ_i M_i, for M_0 = `before`, M_i = `by_group` and γ = `allocation`."""
    root, pivot = inverse_root(before + pool(task, by_group * allocation[:, None, None]))
    return Precision(root, product(root, basis.whitener), (pivot > tolerances.SINGULAR).all())


def precision_of(task: Task, basis: Basis, plan: Plan) -> Precision:
    """The inverse of a plan's information matrix."""
    by_group = moments(task, basis, plan.designs)
    return invert(task, basis, earlier(task, basis), by_group, plan.allocation)


def squared_length(c: Contrasts) -> Float[Array, "scenarios contrasts doses"]:
    """The variance φ = cᵀ c, for c in coordinates in which M = I."""
    return (c * c).sum((2, 3))


def variance_of(
    task: Task, precision: Precision, c: Contrasts
) -> Float[Array, "scenarios contrasts doses"]:
    """The variance φ = cᵀ M⁻¹ c of each contrast, from its gradient c."""
    return squared_length(transformed(task, precision.standardiser, c))


def variance_at(
    task: Task, precision: Precision, z: Float[Array, "scenarios contrasts doses"]
) -> Float[Array, "scenarios contrasts doses"]:
    """The variance φ of each scenario and contrast, each at its own doses or levels `z`."""
    return variance_of(task, precision, contrasts_at(task, z))
