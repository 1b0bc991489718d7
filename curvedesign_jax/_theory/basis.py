"""What is worked out once for a problem: its meshes, h and c on them, and their whitening."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._problem import tolerances
from .._runtime.linalg import orthonormalise
from .breaks import Breaks
from .comparison import Contrasts, contrasts_on
from .factors import factors
from .gradients import are_sane, idle_rows
from .mesh import Meshes, Outline, coarse_cells, follow, thinned
from .task import INTERVAL, Lists, Task


class Basis(NamedTuple):
    """A problem's fixed scaffolding. No result depends on it, so it carries no derivative.

    Attributes:
        spaces: The mesh of each group's space, or one for all; None if no group has an interval.
        region: The mesh of the region, or the points of the measure.
        candidates: Each group's mesh, list or fixed design, padded with its last dose.
        h: h at the candidates.
        c: c on `region`.
        whitener: Makes h orthonormal over the candidates, which leaves φ unchanged.
        independence: The share of each parameter's gradient that survives the whitening.
        finite: Whether the numbers make sense and the models are finite.
        resolved: Whether the meshes resolve the models.
        space_outline: The coarse meshes and the breaks of the spaces, if the models may have any.
        region_outline: Those of the region.
    """

    spaces: Float[Array, "spaces mesh"] | None
    region: Float[Array, " doses"]
    candidates: Float[Array, "groups candidates"]
    h: Float[Array, "rank scenarios groups rows candidates"]
    c: Contrasts
    whitener: Float[Array, "scenarios blocks rows rows"]
    independence: Float[Array, "scenarios blocks rows"]
    finite: Bool[Array, ""]
    resolved: Bool[Array, ""]
    space_outline: Outline | None
    region_outline: Outline | None

    @property
    def meshes(self) -> Meshes:
        """The meshes, for a similar task to start from."""
        resolved = self.resolved & self.finite
        return Meshes(self.spaces, self.region, resolved, self.space_outline, self.region_outline)

    @property
    def may_jump(self) -> bool:
        """Whether the models are of a kind that can jump, and the meshes fine enough to show it."""
        return self.space_outline is not None or self.region_outline is not None

    @property
    def space_breaks(self) -> Breaks | None:
        """The jumps and kinks of the gradients on each space."""
        return None if self.space_outline is None else self.space_outline.breaks

    @property
    def region_breaks(self) -> Breaks | None:
        """The jumps and kinks of the gradients on the region."""
        return None if self.region_outline is None else self.region_outline.breaks

    def coarse_spaces(self, task: Task) -> Float[Array, "spaces coarse"]:
        """The meshes of the spaces whose cells give the scale of a search."""
        if self.space_outline is None:
            return thinned(jnp.asarray(self.spaces), coarse_cells(task))
        return self.space_outline.coarse

    def coarse_region(self, task: Task) -> Float[Array, " coarse"]:
        """The mesh of the region whose cells give the scale of a search."""
        if self.region_outline is None:
            return thinned(self.region, coarse_cells(task))
        return self.region_outline.coarse[0]

    def without_gradients(self) -> "Basis":
        """Only the meshes and the whitening, which is all that a derivative needs."""
        unused: dict[str, Any] = dict.fromkeys(("h", "c", "candidates"))
        return self._replace(**unused)


def widened(array: Any, size: int, mode: str = "constant") -> Array:
    """A matrix with at least `size` columns: zeros are added, or with "edge" its last column."""
    extra = size - array.shape[-1]
    return jnp.pad(array, ((0, 0), (0, extra)), mode) if extra > 0 else jnp.asarray(array)


def lists_of(task: Task, size: int) -> Lists:
    """The task's lists, padded to `size` doses."""
    doses, lower, upper = task.lists or Lists(task.ends[:, :1], *np.zeros((2, task.groups, 1)))
    return Lists(widened(doses, size, "edge"), widened(lower, size), widened(upper, size))


def _candidates(task: Task, spaces: Array | None) -> Float[Array, "groups candidates"]:
    if spaces is None:
        return lists_of(task, 0).doses
    if task.lists is None:
        return jnp.broadcast_to(spaces, (task.groups, spaces.shape[1]))
    doses = lists_of(task, spaces.shape[1]).doses
    return jnp.where(task.of_kind(INTERVAL), widened(spaces, doses.shape[1], "edge"), doses)


def allowed(task: Task, basis_size: int) -> Bool[Array, "groups candidates"]:
    """Which candidates may have a weight above 0."""
    return task.of_kind(INTERVAL) | (lists_of(task, basis_size).upper > 0)


def side_by_side(h: Float[Array, "rank ... n"]) -> Float[Array, "... rank*n"]:
    """The columns of H for all doses or arms, with those of each visit together."""
    return jnp.concatenate(list(h), -1)


def _usable(task: Task, h: Array) -> Array:
    """The columns of H wherever a group can have, or already has, an observation."""
    if task.lists is not None:
        h = h * allowed(task, h.shape[-1])[:, None]
    if task.observed is None:
        return side_by_side(h)
    earlier = factors(task, task.observed.points) * (task.observed.weights > 0)[:, None]
    new = h * (task.allocation > 0)[:, None, None]
    return jnp.concatenate([side_by_side(new), side_by_side(earlier)], -1)


def _whiten(task: Task, rows: Array) -> tuple[Array, Array]:
    if task.shared:
        rows = rows.swapaxes(1, 2).reshape(task.scenarios, 1, task.width, -1)
    count = rows.shape[-1]
    idle = idle_rows(task)
    scale = jnp.abs(rows).max(-1, keepdims=True)
    scale = jnp.where(scale > 0, scale, 1.0)
    rows = rows / scale
    lengths = jnp.sqrt((rows**2).sum(-1))
    eye = jnp.broadcast_to(jnp.eye(task.width), (*rows.shape[:-1], task.width))
    done = orthonormalise(jnp.concatenate([rows, eye], -1), count, np.where(idle, 1.0, 1e-100))
    whitener = done[..., count:] / scale.mT * np.sqrt(count)
    cancelled = (jnp.abs(done[..., count:]) * jnp.maximum(lengths, 1.0)[..., None, :]).sum(-1)
    return whitener, jnp.where(idle, 1.0, 1 / cancelled)


def _valid(task: Task) -> Bool[Array, ""]:
    """What the constructors check, for numbers that were traced and so could not be."""
    checks = [
        task.region[0] <= task.region[1],
        (task.softness >= 0) & (task.softness <= 1),
        (task.allocation >= 0).all() & (task.prior >= 0).all(),
        (~task.of_kind(INTERVAL)[:, 0] | (task.ends[:, 0] < task.ends[:, 1])).all(),
    ]
    if task.log_scale:
        checks.append((task.ends >= 0).all() & ((task.region[0] > 0) | (task.measure is not None)))
    if task.observed is not None:
        checks.append((task.observed.weights >= 0).all())
    if task.retained is not None:
        checks.append((task.retained.weights <= 1).all())
    if task.lists is not None:
        _, lower, upper = task.lists
        excess = jnp.maximum(lower.sum(-1) - 1, 1 - upper.sum(-1)) * ~task.of_kind(INTERVAL)[:, 0]
        checks += [((lower >= 0) & (lower <= upper)).all(), excess.max() <= tolerances.COMPUTED_SUM]
    return jnp.stack(checks).all()


def prepare(task: Task, cells: int, near: Meshes | None = None, anew: Any = False) -> Basis:
    """The basis of a task, on the meshes that `follow` gives."""
    task = jax.lax.stop_gradient(task)
    spaces, region, resolved, *outlines = follow(task, cells, near, anew)
    if task.measure is not None:
        points, weights = task.measure
        region = jnp.where(weights > 0, points, points[weights.argmax()])
    assert region is not None
    asked = candidates = _candidates(task, spaces)
    h = factors(task, candidates)
    c = contrasts_on(task, region)
    informative = _usable(task, h)
    whitener, independence = _whiten(task, informative)
    if task.targets is None and not all(curves.smooth for curves in task.all_curves):
        asked = jnp.concatenate([asked, jnp.broadcast_to(region, (task.groups, region.size))], -1)
    finite = jnp.isfinite(informative).all() & jnp.isfinite(c).all()
    finite &= _valid(task) & are_sane(task, asked)
    return Basis(
        spaces, region, candidates, h, c, whitener, independence, finite, resolved, *outlines
    )


def usable(basis: Basis) -> Bool[Array, ""]:
    """Whether the models are finite and every parameter can be estimated."""
    return basis.finite & (basis.independence > tolerances.DEPENDENT).all()
