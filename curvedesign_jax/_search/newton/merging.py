"""Removing the barrier's traces after a run: weights go to their limits, and twin points merge."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._problem import tolerances
from ..._runtime.linalg import product, take
from ..._theory.basis import Basis
from ..._theory.breaks import unless_parted
from ..._theory.task import LIMITED, Task
from .path import Run
from .support import cell_widths
from .unknowns import Iterate, Setting, allocation_of


def _leverage(task: Task, run: Run) -> Float[Array, "designs slots"]:
    """Each slot's share of the information, for each unit of weight."""
    by_group = (run.h * run.h).sum((0, -2)).max(0) * allocation_of(task, run.state)[:, None]
    return by_group.max(0, keepdims=True) if task.common else by_group


def _distances(task: Task, basis: Basis, run: Run) -> Float[Array, "designs slots slots+2"]:
    """The squared relative distance in h from each slot to the others, and to the two ends."""
    ends = product(run.standardiser, basis.h[..., np.array([0, -1])])
    h = jnp.concatenate([run.h, ends], -1)
    h = jnp.moveaxis(h, 2, 0).reshape(task.designs, -1, h.shape[-1])
    own = h[..., :-2, None]
    return ((own - h[:, :, None]) ** 2).sum(1) / ((own**2).sum(1) + 1e-300)


def _merged(
    task: Task, basis: Basis, setting: Setting, run: Run, weights: Array, leverage: Array
) -> tuple[Array, Array]:
    """Twins become one point, and a point that is as good as an end of its space goes there."""
    points = run.state.points
    lower, upper = setting.spans
    size = weights.shape[1]
    apart = _distances(task, basis, run)
    same = apart <= tolerances.SAME_POINT**2
    points = jnp.where(same[..., -2], lower, jnp.where(same[..., -1], upper, points))
    at_end = (points == lower) | (points == upper)
    offsets = points[..., None] - points[:, None]
    near = jnp.abs(offsets) < 1e-2 * (upper - lower)[..., None]
    near &= ~at_end[:, None] & ~at_end[..., None]
    near = unless_parted(near, basis.space_breaks, points, points)
    unlimited = ~task.of_kind(LIMITED)[: task.designs, None]
    apart = jnp.sqrt(apart[..., :size])
    # Moving a light point changes the information little, even if it moves further.
    harmless = (weights * leverage)[..., None] * apart <= tolerances.SAME_POINT
    twins = (harmless & (apart < 0.1)) | (near & (apart <= tolerances.NEIGHBOURS))
    # Each point joins its heaviest twin, or the one at an end, which must stay exactly there.
    claim = jnp.where(weights > 0, 1 + weights + at_end, 0.0)
    joins = jnp.where((twins & unlimited) | np.eye(size, dtype=bool), claim[:, None], -1.0).argmax(
        -1
    )
    given = weights[..., None] * (take(joins, joins)[..., None] == jnp.arange(size))
    merged = given.sum(1)
    points += (given * offsets * near).sum(1) / (merged + 1e-300)
    if task.moves_points:
        at_zero = jnp.abs(points) < tolerances.ZERO * cell_widths(task, basis, points)
        zero = jnp.zeros_like(points[:, :1])
        at_zero = unless_parted(at_zero[..., None], basis.space_breaks, points, zero)[..., 0]
        points = jnp.where(at_zero & (lower < 0) & (upper > 0), 0.0, points)
    return points, merged


def settle(task: Task, basis: Basis, setting: Setting, run: Run) -> Iterate:
    """The run's last iterate, with its weights at their limits and its twins merged."""
    state = run.state
    leverage = _leverage(task, run)
    weights, below, above = state.weights
    lower, upper, free = setting.weights
    total = weights.sum(-1, keepdims=True)
    excess = weights - lower
    idle = free & (excess < below) & (excess * leverage < tolerances.NEGLIGIBLE)
    # A group that gets next to no observations has no say in which of its doses are idle.
    idle &= excess < excess.max(-1, keepdims=True)
    full = free & (upper - weights < above)
    weights = jnp.where(idle, lower, jnp.where(full, upper, weights))
    inside = jnp.where(free & ~idle & ~full, jnp.minimum(weights - lower, upper - weights), 0.0)
    missing = total - weights.sum(-1, keepdims=True)
    weights += missing * inside / (inside.sum(-1, keepdims=True) + 1e-300)
    points, weights = _merged(task, basis, setting, run, weights, leverage)
    state = state._replace(points=points, weights=state.weights._replace(value=weights))
    if state.allocation is None:
        return state
    shares = state.allocation.value
    useless = (weights * leverage).sum(-1) < tolerances.NEGLIGIBLE
    shares = jnp.where((shares < state.allocation.below) & useless, 0.0, shares)
    return state._replace(allocation=state.allocation._replace(value=shares / shares.sum()))
