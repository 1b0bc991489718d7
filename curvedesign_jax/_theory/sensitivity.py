"""The sensitivity tr(B H Hᵀ): what one more observation at a dose would gain.

Everything here is in coordinates in which M = I, and works on JAX's arrays and on NumPy's.
"""

from jaxtyping import Float

from .._runtime.linalg import product
from .._runtime.values import Numbers
from .task import Task

Factor = Float[Numbers, "rank *blocks rows doses"]


def sensitivity(
    h: Factor, target: Float[Numbers, "*blocks rows rows"], other: Factor | None = None
) -> Float[Numbers, "*blocks doses"]:
    """tr(Hᵀ B H) at each dose, for B = `target`.

    `other` replaces the first H, which gives the mixed terms of a derivative in the dose.
    """
    return ((h if other is None else other) * product(target, h)).sum((0, -2))


def by_design(
    task: Task, allocation: Float[Numbers, " groups"], by_group: Float[Numbers, "groups doses"]
) -> Float[Numbers, "designs doses"]:
    """Convert a function of the dose from one for each group to one for each design.

    A common design gets the mean of the groups' functions, weighted by the allocation.
    """
    return (allocation[:, None] * by_group).sum(0, keepdims=True) if task.common else by_group
