"""The criterion on a grid, as the swarm and the polish see it: cheap, and only nearly right."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._problem import tolerances
from .._runtime.linalg import cell_of, inverse_root, select, take
from .._theory.basis import Basis
from .._theory.comparison import pool, transformed
from .._theory.criterion import combine, norm
from .._theory.gradients import gradients
from .._theory.information import Plan, earlier, moments
from .._theory.mesh import coarse_cells, thinned
from .._theory.task import INTERVAL, Atoms, Task
from .newton.start import for_groups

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
    rest: Float[Array, "scenarios groups rows rows"] | None
    pairs: Float[Array, "scenarios contrasts entries grid"]
    measure: Float[Array, " grid"]


def survey(task: Task, basis: Basis, plan: Plan, cells: int | None) -> Landscape:
    """The landscape on a grid of at most `cells` cells."""
    c = basis.c
    if task.measure is None:
        cells = cells or coarse_cells(task)
        c = thinned(c, cells)
        grid = thinned(basis.region, cells)
        widths = jnp.diff(jnp.log(grid) if task.log_scale else grid) + 1e-300
        measure = jnp.pad(widths, (0, 1)) + jnp.pad(widths, (1, 0))
    else:
        measure = task.measure.weights
    c = transformed(task, basis.whitener, c)
    i, j = np.triu_indices(task.width)
    pairs = c[..., i, :] * c[..., j, :] * np.where(i == j, 1.0, 2.0)[:, None]
    held = Atoms(plan.designs.points, plan.designs.weights * ~task.of_kind(INTERVAL))
    spaces = thinned(jnp.asarray(basis.spaces), coarse_cells(task))
    return Landscape(
        plan,
        jnp.broadcast_to(spaces, (task.designs, spaces.shape[1])),
        earlier(task, basis),
        None if task.lists is None else moments(task, basis, held),
        pairs.reshape(task.scenarios, task.contrasts, -1, c.shape[-1]),
        jnp.tile(measure / measure.sum() / task.contrasts, task.contrasts),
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
    free = task.of_kind(INTERVAL)[: task.designs]
    slots = points.shape[1]
    old = [each[: task.designs] for each in land.plan.designs]
    found = (
        jnp.concatenate([jnp.where(free, new, each[:, :slots]), each[:, slots:]], -1)
        for new, each in zip((points, weights), old, strict=True)
    )
    return Plan(for_groups(task, Atoms(*found)), allocation)


def position_of(task: Task, land: Landscape, slots: int) -> Position:
    """The position of the landscape's own plan."""
    points, weights = (each[: task.designs, :slots] for each in land.plan.designs)
    weights = jnp.where(task.of_kind(INTERVAL)[: task.designs], weights, 1.0)
    cell = cell_of(land.spaces, points)
    part = (points - take(land.spaces, cell)) / (take(jnp.diff(land.spaces), cell) + 1e-300)
    places = (cell + jnp.clip(part, 0, 1)) / (land.spaces.shape[1] - 1)
    return Position(
        places[..., None],
        weights[..., None],
        land.plan.allocation[: task.groups * task.free_allocation, None],
    )


def _invert(matrix: Float[Array, "scenarios blocks rows rows particles"]) -> tuple[Array, Array]:
    """The inverses' upper triangles, by the sweep operator, and which particles are regular."""
    size = matrix.shape[2]
    regular = jnp.array(True)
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
    raw = gradients(task, points.reshape(designs, -1)).h[0]
    if task.width > 2 * _UNROLLED:
        h: Any = basis.whitener @ raw
    else:
        h = sum(basis.whitener[..., k, None] * raw[:, :, k, None] for k in range(task.width))
    h = jnp.where(task.of_kind(INTERVAL)[..., None], h, 0.0)
    h = h.reshape(task.scenarios, task.groups, -1, slots, particles)
    weighted = h * weights[:, None]
    by_group = sum(weighted[:, :, :, None, k] * h[:, :, None, :, k] for k in range(slots))
    if land.rest is not None:
        by_group += land.rest[..., None]
    inverse, regular = _invert(
        land.before[..., None] + pool(task, by_group * allocation[:, None, None])
    )
    inverse = select(inverse, task.sides, 1).reshape(task.scenarios, task.contrasts, -1, particles)
    if task.width > _UNROLLED or inverse.shape[2] > 2 * _UNROLLED**2:
        variance = land.pairs.mT @ inverse
    else:
        count = inverse.shape[2]
        terms = [land.pairs[:, :, k, :, None] * inverse[:, :, k, None] for k in range(count)]
        variance = sum(terms[1:], terms[0])
    variance = variance.reshape(task.scenarios, -1, particles).mT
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
