"""The criterion on a grid, as the swarm and the polish see it: cheap, and only nearly right."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._problem import tolerances
from .._runtime.linalg import cell_of, inverse_root, product, take
from .._theory.basis import Basis
from .._theory.criterion import combine, norm
from .._theory.features import features, pool
from .._theory.information import Plan, earlier, moments
from .._theory.mesh import coarse_cells, thinned
from .._theory.task import Atoms, Task
from .newton.support import both, rows

# Matrices up to this size are inverted entry by entry.
_UNROLLED = 5


class Position(NamedTuple):
    """Plans in the unit box: points along the mesh, and weights and shares up to a factor.

    The particles come last, because that is the axis that a CPU vectorises.
    """

    places: Float[Array, "designs slots particles"]
    weights: Float[Array, "designs slots particles"]
    allocation: Float[Array, "shares particles"]


class Landscape(NamedTuple):
    """What is the same for every position.

    Attributes:
        plan: Supplies the designs that are not searched for: fixed ones, and those on dose lists.
        pairs: The upper triangle of c cᵀ on the grid, so that φ on all of it is one matrix product.
    """

    plan: Plan
    spaces: Float[Array, "designs mesh"]
    before: Float[Array, "scenarios blocks rows rows"]
    rest: Float[Array, "scenarios 2 rows rows"]
    pairs: Float[Array, "scenarios entries grid"]
    measure: Float[Array, " grid"]


def survey(task: Task, basis: Basis, plan: Plan, cells: int | None) -> Landscape:
    """The landscape on a grid of at most `cells` cells."""
    c = basis.c
    if task.measure is None:
        cells = cells or coarse_cells(task)
        c, widths = thinned(c, cells), jnp.diff(thinned(basis.region, cells)) + 1e-300
        measure = jnp.pad(widths, (0, 1)) + jnp.pad(widths, (1, 0))
    else:
        measure = task.measure.weights
    c, (i, j) = product(basis.whitener, c), np.triu_indices(task.width)
    held = tuple(
        None if arm.continuous else d for arm, d in zip(task.arms, plan.designs, strict=True)
    )
    return Landscape(
        plan,
        thinned(basis.spaces[: len(rows(task))], coarse_cells(task)),
        earlier(task, basis),
        moments(task, basis, held),
        (c[:, :, i] * c[:, :, j] * np.where(i == j, 1.0, 2.0)[:, None]).reshape(
            task.scenarios, -1, c.shape[-1]
        ),
        measure / measure.sum(),
    )


def _decode(task: Task, land: Landscape, position: Position) -> tuple[Array, Array, Array]:
    cells = land.spaces.shape[1] - 1
    along = position.places.reshape(len(land.spaces), -1) * cells
    cell = jnp.minimum(along.astype(jnp.int32), cells - 1)
    points = take(land.spaces, cell) + take(jnp.diff(land.spaces), cell) * (along - cell)
    shares = position.allocation if task.free_allocation else task.allocation[:, None]
    weights = position.weights / position.weights.sum(1, keepdims=True)
    return points.reshape(weights.shape), weights, shares / shares.sum(0)


def plan_at(task: Task, land: Landscape, position: Position) -> Plan:
    """The plan of the first particle."""
    points, weights, allocation = (each[..., 0] for each in _decode(task, land, position))
    points = jnp.clip(points, land.spaces[:, :1], land.spaces[:, -1:])
    found = [
        Atoms(points[k], weights[k]) if task.arms[k].continuous else land.plan.designs[k]
        for k in rows(task)
    ]
    return Plan(both(found), allocation)


def position_of(task: Task, land: Landscape, slots: int) -> Position:
    """The position of the landscape's own plan."""
    idle = Atoms(jnp.zeros(slots), jnp.ones(slots))
    designs = [land.plan.designs[k] if task.arms[k].continuous else idle for k in rows(task)]
    points, weights = (jnp.stack(each) for each in zip(*designs, strict=True))
    cell = cell_of(land.spaces, points)
    part = (points - take(land.spaces, cell)) / (take(jnp.diff(land.spaces), cell) + 1e-300)
    places = (cell + jnp.clip(part, 0, 1)) / (land.spaces.shape[1] - 1)
    return Position(
        places[..., None],
        weights[..., None],
        land.plan.allocation[: 2 * task.free_allocation, None],
    )


def _invert(matrix: Float[Array, "scenarios blocks rows rows particles"]) -> tuple[Array, Array]:
    """The inverses' upper triangles, by the sweep operator, and which particles are regular."""
    size, regular = matrix.shape[2], jnp.array(True)
    diagonal = [matrix[:, :, k, k] for k in range(size)]
    if size > _UNROLLED:
        root, pivot = inverse_root(jnp.moveaxis(matrix, -1, 0))
        return jnp.moveaxis((root.mT @ root)[..., *np.triu_indices(size)], 0, -1), (
            pivot > tolerances.SINGULAR
        ).all((1, 2))
    entry = {(i, j): matrix[:, :, i, j] for i in range(size) for j in range(i, size)}
    for k in range(size):
        regular &= entry[k, k] > tolerances.SINGULAR * diagonal[k]
        column = [entry[min(i, k), max(i, k)] for i in range(size)]
        scale = 1 / entry[k, k]
        for i, j in entry:
            if k not in (i, j):
                entry[i, j] -= column[i] * column[j] * scale
            else:
                entry[i, j] = -scale if i == j else entry[i, j] * scale
    return -jnp.stack(list(entry.values()), 2), regular.all((0, 1))


def heights(
    task: Task, basis: Basis, land: Landscape, position: Position, softness: float = 0.0
) -> Float[Array, " particles"]:
    """Each particle's criterion; infinite if it is singular. `softness` smooths the maxima."""
    points, weights, allocation = _decode(task, land, position)
    designs, slots, particles = points.shape
    points = jnp.broadcast_to(points.reshape(designs, -1), (2, slots * particles))
    raw = features(task, points, None)[0]
    h = sum(basis.whitener[..., k, None] * raw[:, :, k, None] for k in range(task.width))
    searched = np.array([arm.continuous for arm in task.arms])
    h = jnp.where(searched[:, None, None], h, 0.0).reshape(task.scenarios, 2, -1, slots, particles)
    weighted = h * weights[:, None]
    by_group = sum(weighted[:, :, :, None, k] * h[:, :, None, :, k] for k in range(slots))
    information = pool(task, (land.rest[..., None] + by_group) * allocation[:, None, None])
    inverse, regular = _invert(land.before[..., None] + information)
    inverse = inverse.reshape(task.scenarios, -1, particles)
    if task.width > _UNROLLED:
        variance = (land.pairs.mT @ inverse).mT
    else:
        terms = (land.pairs[:, k, :, None] * inverse[:, k, None] for k in range(inverse.shape[1]))
        variance = jnp.asarray(sum(terms)).mT
    if task.supremum and not softness:
        values = variance.max(-1)
    else:
        values = norm(variance, land.measure, jnp.maximum(task.softness, softness))
    if task.maximin and softness:
        even = jnp.full(task.scenarios, 1 / task.scenarios)
        value = norm(values.T / task.reference, even, jnp.array(softness))
    else:
        value = combine(task, values.T)
    return jnp.where(regular & (value > 0), value, jnp.inf)
