"""What is worked out once for a problem: its meshes, its features on them, and their whitening."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._problem import tolerances
from .._runtime.linalg import orthonormalise
from .features import idle_rows, of_group, pool, sane
from .mesh import follow
from .task import Arm, Task


class Basis(NamedTuple):
    """A problem's fixed scaffolding. No result depends on it, so it carries no derivative.

    Attributes:
        spaces: The mesh of each group's space.
        region: The mesh of the region, or the points of the measure.
        h: For each group, h at its candidate doses: the mesh, its list, or its fixed design.
        c: c on `region`.
        whitener: Makes the features orthonormal over the candidates, which leaves φ unchanged.
        independence: The share of each parameter's gradient that survives the whitening.
        finite: Whether the numbers make sense and the models are finite.
        resolved: Whether the meshes resolve the models.
    """

    spaces: Float[Array, "2 mesh"]
    region: Float[Array, " doses"]
    h: tuple[Float[Array, "scenarios rows candidates"], ...]
    c: Float[Array, "scenarios blocks rows doses"]
    whitener: Float[Array, "scenarios blocks rows rows"]
    independence: Float[Array, "scenarios blocks rows"]
    finite: Bool[Array, ""]
    resolved: Bool[Array, ""]


def candidates(arm: Arm, mesh: Float[Array, " mesh"]) -> Float[Array, " candidates"]:
    """The doses on which a group's sensitivity is tabulated."""
    if arm.fixed is not None:
        return arm.fixed.points
    return mesh if arm.doses is None else arm.doses


def _usable(task: Task, group: int, h: Array) -> Array:
    """h wherever the group can have, or already has, an observation."""
    arm = task.arms[group]
    if arm.fixed is not None or arm.limits is not None:
        h = h * ((arm.fixed or arm.limits)[1] > 0)  # type: ignore[index]
    if arm.observed is None:
        return h
    earlier = of_group(task, group, arm.observed.points).h * (arm.observed.weights > 0)
    return jnp.concatenate([h * (task.allocation[group] > 0), earlier], -1)


def _whiten(task: Task, tables: list[Array]) -> tuple[Array, Array]:
    longest = max(table.shape[-1] for table in tables)
    if task.shared:
        rows = jnp.concatenate(tables, -1)[:, None]
    else:
        padded = [jnp.pad(t, ((0, 0), (0, 0), (0, longest - t.shape[-1]))) for t in tables]
        rows = jnp.stack(padded, 1)
    count, idle = rows.shape[-1], idle_rows(task)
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
    ]
    for arm in task.arms:
        if arm.continuous:
            checks.append(arm.ends[0] < arm.ends[1])
        checks += [(atoms.weights >= 0).all() for atoms in (arm.fixed, arm.observed) if atoms]
        if arm.limits is not None:
            lower, upper = arm.limits
            excess = jnp.maximum(lower.sum() - 1, 1 - upper.sum())
            checks.append((lower <= upper).all() & (excess <= tolerances.COMPUTED_SUM))
    return jnp.stack(checks).all()


def prepare(task: Task, cells: int) -> Basis:
    """The basis of a task, on meshes of `cells` cells."""
    task = jax.lax.stop_gradient(task)
    meshes = follow(task, cells)
    region = meshes.points[2]
    if task.measure is not None:
        points, weights = task.measure
        region = jnp.where(weights > 0, points, points[weights.argmax()])
    doses = [candidates(arm, meshes.points[k]) for k, arm in enumerate(task.arms)]
    h = tuple(of_group(task, k, doses[k]).h for k in range(2))
    c = pool(task, jnp.stack([of_group(task, k, region).c for k in range(2)], 1))
    tables = [_usable(task, k, h[k]) for k in range(2)]
    whitener, independence = _whiten(task, tables)
    checks = [_valid(task), *(jnp.isfinite(table).all() for table in (*tables, c))]
    for pair in task.curves:
        for curves, own in zip(pair, doses, strict=True):
            # The gradient at dose 0 is a limit, which can be finite where the mean is not.
            asked = [own[:1]] if curves.smooth else [own, region]
            checks.append(sane(curves, jnp.concatenate(asked)))
    finite = jnp.stack(checks).all()
    return Basis(meshes.points[:2], region, h, c, whitener, independence, finite, meshes.resolved)


def usable(basis: Basis) -> Bool[Array, ""]:
    """Whether the models are finite and every parameter can be estimated."""
    return basis.finite & (basis.independence > tolerances.DEPENDENT).all()
