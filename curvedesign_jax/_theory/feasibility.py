"""Whether a plan meets the task's constraints, which the efficiency bound assumes."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._problem import tolerances
from .basis import lists_of
from .information import Plan
from .task import INTERVAL, Task


def is_feasible(task: Task, plan: Plan) -> Bool[Array, ""]:
    """Whether the doses are in their spaces, and the weights within their limits and sum to 1."""
    points, weights = plan.designs
    slack = tolerances.CARRIED_SUM
    allowed = (points >= task.ends[:, :1]) & (points <= task.ends[:, 1:])
    if task.lists is not None:
        doses, lower, upper = lists_of(task, points.shape[1])
        is_listed = (points == doses) | (weights == 0)
        within_limits = (weights >= lower - slack) & (weights <= upper + slack)
        allowed = jnp.where(task.of_kind(INTERVAL), allowed, is_listed & within_limits)
    sums = jnp.append(weights.sum(-1), plan.allocation.sum())
    are_shares = (weights >= 0).all() & (plan.allocation >= 0).all()
    return allowed.all() & are_shares & (jnp.abs(sums - 1) <= slack).all()
