"""The information matrix M = M_0 + Σ γ_i ∫ h_i h_iᵀ dξ_i, and the variance function."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._problem import tolerances
from .._runtime.linalg import gram, inverse_root, product
from .basis import Basis
from .features import features, idle_rows, of_group, pool
from .task import Atoms, Task


class Plan(NamedTuple):
    """A design for each group, and the groups' shares."""

    designs: tuple[Atoms, Atoms]
    allocation: Float[Array, "2"]


class Precision(NamedTuple):
    """The inverse of an information matrix, as factors.

    Attributes:
        root: R with R M Rᵀ = I, for M in whitened coordinates.
        focus: R times the whitener, so that φ(t) is the squared length of `focus` c(t).
        regular: Whether M is invertible in every scenario.
    """

    root: Float[Array, "scenarios blocks rows rows"]
    focus: Float[Array, "scenarios blocks rows rows"]
    regular: Bool[Array, ""]


def of_block(task: Task, array: Float[Array, "scenarios blocks ..."], group: int) -> Array:
    """The block that holds a group's parameters."""
    return array[:, 0 if task.shared else group]


def moments(
    task: Task, basis: Basis, designs: tuple[Atoms | None, ...]
) -> Float[Array, "scenarios 2 rows rows"]:
    """Each group's ∫ h hᵀ dξ, whitened. None stands for no observations."""
    parts = []
    for group, design in enumerate(designs):
        whitener = of_block(task, basis.whitener, group)
        if design is None:
            parts.append(jnp.zeros_like(whitener))
        else:
            parts.append(
                gram(product(whitener, of_group(task, group, design.points).h), design.weights)
            )
    return jnp.stack(parts, 1)


def earlier(task: Task, basis: Basis) -> Float[Array, "scenarios blocks rows rows"]:
    """M_0, with ones on the rows that only pad a block."""
    padding = idle_rows(task)[..., None] * np.eye(task.width)
    if all(arm.observed is None for arm in task.arms):
        return jnp.asarray(padding)
    return padding + pool(task, moments(task, basis, tuple(arm.observed for arm in task.arms)))


def invert(
    task: Task, basis: Basis, before: Array, by_group: Array, allocation: Float[Array, "2"]
) -> Precision:
    """The precision of M_0 = `before` and the groups' moments under an allocation."""
    root, pivot = inverse_root(before + pool(task, by_group * allocation[:, None, None]))
    return Precision(root, product(root, basis.whitener), (pivot > tolerances.SINGULAR).all())


def precision_of(task: Task, basis: Basis, plan: Plan) -> Precision:
    """The precision of a plan."""
    return invert(
        task, basis, earlier(task, basis), moments(task, basis, plan.designs), plan.allocation
    )


def squared_length(
    precision: Precision, c: Float[Array, "scenarios blocks rows doses"]
) -> Float[Array, "scenarios doses"]:
    """φ = cᵀ M⁻¹ c."""
    return (product(precision.focus, c) ** 2).sum((1, 2))


def variance_at(
    task: Task, precision: Precision, t: Float[Array, "*scenarios doses"]
) -> Float[Array, "scenarios doses"]:
    """φ at the doses `t`."""
    return squared_length(precision, features(task, None, t)[1])
