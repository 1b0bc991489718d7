"""The criterion on a grid, as a function of a point in the unit box, for the swarm and polish."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._runtime.linalg import cell_of, take
from .._theory.basis import Basis
from .._theory.comparison import Contrasts
from .._theory.criterion import combine, flat, grid_weights, scenario_values
from .._theory.information import Plan, earlier, invert, moments, variance_of
from .._theory.mesh import coarse_cells, thinned
from .._theory.task import INTERVAL, Atoms, Task
from .newton.start import for_groups


class Position(NamedTuple):
    """A plan as a point in the unit box.

    Attributes:
        places: Each support point's position along its mesh, from 0 to 1.
        weights: The designs' weights, before they are normalised to sum to 1.
        allocation: The groups' shares, before they are normalised. Empty if they are fixed.
    """

    places: Float[Array, "designs slots"]
    weights: Float[Array, "designs slots"]
    allocation: Float[Array, " shares"]


class Landscape(NamedTuple):
    """The parts of the grid criterion that do not depend on the position.

    Attributes:
        plan: Supplies the designs that are not searched for: fixed ones, and those on dose lists.
        spaces: The mesh along which each design's points lie.
        earlier: M_0, the information of the earlier observations.
        rest: The moments of the designs that are not searched for.
        c: The contrasts' gradients c on the grid.
        measure: λ on the grid, for all contrasts in a row.
    """

    plan: Plan
    spaces: Float[Array, "designs mesh"]
    earlier: Float[Array, "scenarios blocks rows rows"]
    rest: Float[Array, "scenarios groups rows rows"] | None
    c: Contrasts
    measure: Float[Array, " atoms"]


def survey(task: Task, basis: Basis, plan: Plan, cells: int | None) -> Landscape:
    """Compute the landscape around `plan`, on a grid of at most `cells` cells."""
    c, grid = basis.c, basis.region
    if task.measure is None:
        c, grid = (thinned(each, cells or coarse_cells(task)) for each in (c, grid))
    held = Atoms(plan.designs.points, plan.designs.weights * ~task.of_kind(INTERVAL))
    spaces = thinned(jnp.asarray(basis.spaces), coarse_cells(task))
    return Landscape(
        plan=plan,
        spaces=jnp.broadcast_to(spaces, (task.designs, spaces.shape[1])),
        earlier=earlier(task, basis),
        rest=None if task.lists is None else moments(task, basis, held),
        c=c,
        measure=grid_weights(task, grid),
    )


def _searched_part(task: Task, land: Landscape, position: Position) -> Plan:
    """The plan of a position, with weights of 0 in the designs that are not searched for."""
    cells = land.spaces.shape[1] - 1
    along = position.places * cells
    cell = jnp.minimum(along.astype(jnp.int32), cells - 1)
    points = take(land.spaces, cell) + take(jnp.diff(land.spaces), cell) * (along - cell)
    weights = position.weights / position.weights.sum(1, keepdims=True)
    if task.lists is not None:
        is_searched = task.of_kind(INTERVAL)[: task.designs]
        points = jnp.where(is_searched, points, land.plan.designs.points[: task.designs, :1])
        weights = weights * is_searched
    shares = position.allocation if task.free_allocation else task.allocation
    return Plan(Atoms(points, weights), shares / shares.sum())


def plan_at(task: Task, land: Landscape, position: Position) -> Plan:
    """The plan at a position, including the designs that are not searched for."""
    (points, weights), allocation = _searched_part(task, land, position)
    points = jnp.clip(points, land.spaces[:, :1], land.spaces[:, -1:])
    is_searched = task.of_kind(INTERVAL)[: task.designs]
    slots = points.shape[1]
    old = [each[: task.designs] for each in land.plan.designs]
    found = (
        jnp.concatenate([jnp.where(is_searched, new, each[:, :slots]), each[:, slots:]], -1)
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
    return Position(places, weights, land.plan.allocation[: task.groups * task.free_allocation])


def grid_criterion(
    task: Task, basis: Basis, land: Landscape, position: Position, softness: float = 0.0
) -> Float[Array, ""]:
    """A position's criterion on the grid, or infinity if it is singular.

    A `softness` above 0 smooths each maximum, by using the norm with p = 1 / softness.
    """
    designs, allocation = _searched_part(task, land, position)
    by_group = moments(task, basis, designs)
    if land.rest is not None:
        by_group += land.rest
    precision = invert(task, basis, land.earlier, by_group, allocation)
    variance = flat(variance_of(task, precision, land.c))
    value = combine(task, scenario_values(task, variance, land.measure, softness), softness)
    return jnp.where(precision.regular & (value > 0), value, jnp.inf)
