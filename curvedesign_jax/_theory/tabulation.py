"""Replacing a task's costly models by tables of their gradients.

A model with a loop or a library call would be compiled again at every place where the solver needs
a gradient. Its table is plain data, so one compiled solver serves all such models of a size.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._curves.curves import Curve, Curves, TabulatedCurve, measurement
from .._curves.table import Spline, next_dose, tabulate
from .._problem import tolerances
from .._runtime import sizes
from .._runtime.compiled import compiling_quickly
from .._runtime.failures import unless_model_raises
from .._runtime.precision import in_float64, pack
from .._runtime.programs import as_primitives
from .mesh import MOST_LANDMARKS, first_mesh, landmarks_of, thinned
from .task import Task

# Enough for some fifty jumps, such as an adaptive ODE solver leaves between its steps.
_SPARE_CELLS = 4096
_SPARE_CELLS_OF_ROW = 768
# A cell of a table has ten nodes of its own, which lie as densely as so many cells of a mesh.
_MESH_CELLS_A_CELL = 8
# The numbers in a cell, for each parameter.
_ENTRIES_A_CELL = 14


def _is_costly(curves: Curves) -> bool:
    """Whether a table should stand in. It would hide the curves from interval arithmetic."""
    return not (curves.elementary or curves.inspected or curves.is_table)


def _gains_from_tables(task: Task) -> bool:
    """Whether a task has costly models whose tables fit into memory, and could certify it.

    A singular optimum would magnify a table's error without limit. A task with no interval asks
    for its models at fewer doses than a table would.
    """
    entries = task.scenarios * task.groups * task.most_parameters * _SPARE_CELLS * _ENTRIES_A_CELL
    is_costly = any(map(_is_costly, task.all_curves))
    has_interval = (task.moves_points or task.measure is None) and task.arms is None
    return is_costly and has_interval and not task.may_be_singular and entries <= sizes.TABLES


def _first_edges(
    task: Task, cells: int, landmarks: Float[Array, " landmarks"]
) -> Float[Array, "groups edges"]:
    """The edges of each group's first cells, which span every dose that the solver asks for."""

    def for_each_group(doses: Array) -> Float[Array, "groups doses"]:
        return jnp.broadcast_to(doses, (task.groups, doses.shape[-1]))

    intervals = [task.ends]
    if not task.region_is_space and task.measure is None:
        intervals.append(task.region[None])
    meshes = [first_mesh(task, each[:, :1], each[:, 1:], cells) for each in intervals]
    marks = [*intervals, *[jnp.zeros(1)] * task.adjusted]
    if task.one_space:
        marks.append(task.ends[0])
    if task.lists is not None:
        marks.append(jnp.stack([task.lists.doses.min(-1), task.lists.doses.max(-1)], -1))
    if task.observed is not None:
        marks.append(task.observed.points)
    if task.measure is not None:
        marks.append(jnp.stack([task.measure.points.min(), task.measure.points.max()]))
    reached = jnp.concatenate([for_each_group(each) for each in marks], -1)
    # Jumps are likely at these doses, and an edge on both sides of one saves the search for it.
    likely = jnp.concatenate([reached, for_each_group(landmarks)], -1)
    parts = [likely, next_dose(likely)]
    parts += [for_each_group(thinned(mesh, cells // _MESH_CELLS_A_CELL)) for mesh in meshes]
    lowest, highest = reached.min(-1, keepdims=True), reached.max(-1, keepdims=True)
    edges = jnp.concatenate(parts, -1)
    return jnp.where((edges >= lowest) & (edges <= highest), edges, lowest)


def _columns(curve: Curve, doses: Float[Array, " doses"]) -> Float[Array, "doses columns"]:
    """h and then the gradient of the response; NaN where the mean or the noise makes no sense."""
    noise = curve.noise

    def at(dose: Float[Array, ""]) -> tuple[Float[Array, " columns"], Float[Array, ""]]:
        found = measurement(curve, dose)
        columns = jnp.outer(jnp.stack(found.scales()), jnp.stack(found.gradient))
        return columns.reshape(-1), found.predictor

    columns, predictor = jax.vmap(as_primitives(at))(doses)
    is_sane = jnp.isfinite(predictor) | noise.family.is_certain(predictor)
    is_sane &= noise.is_valid() & noise.stays_positive(predictor)
    return jnp.where(is_sane[:, None], columns, jnp.nan)


def with_tables(task: Task, cells: int, spare_cells: int) -> Task:
    """The task with a table for each costly model. It can be traced, but has no derivatives.

    Args:
        task: One with a costly model.
        cells: The models are sampled at least as densely as on a mesh of so many cells.
        spare_cells: How many cells each table may add to its first ones.
    """
    landmarks = landmarks_of(task)
    assert landmarks is not None
    edges = _first_edges(task, cells, landmarks)
    # No size depends on the number of a model's constants, or each model would compile its solver.
    capacity = edges.shape[-1] + 2 * (MOST_LANDMARKS - landmarks.size) + spare_cells
    landmarks = jnp.pad(landmarks, (0, MOST_LANDMARKS - landmarks.size), constant_values=np.nan)

    def tabulated(curves: Curves) -> Curves:
        layouts = []

        def packed_table(numbers: tuple[Array, Array]) -> Float[Array, " numbers"]:
            values, own_edges = numbers
            function = functools.partial(_columns, curves.curve(values))
            columns = 2 * len(curves.slots[0])
            table = tabulate(function, columns, own_edges, capacity, tolerances.TABLE)
            layout, vector = pack(TabulatedCurve(table, landmarks))
            layouts.append(layout)
            return vector

        def of_scenario(values: Float[Array, "members numbers"]) -> Array:
            return jax.lax.map(packed_table, (values, edges[np.array(curves.groups)]))

        values = jax.lax.map(of_scenario, curves.values)
        return dataclasses.replace(
            curves, values=values, layout=layouts[0], landmarks=(), is_table=True
        )

    runs = tuple(
        tuple(tabulated(curves) if _is_costly(curves) else curves for curves in run)
        for run in task.curves
    )
    return dataclasses.replace(task, curves=runs)


def _tables_of(task: Task) -> list[Spline]:
    return [
        curves.tabulated(values).table
        for curves in task.all_curves
        if curves.is_table
        for values in curves.values.reshape(-1, curves.values.shape[-1])
    ]


def through_tables(task: Task, cells: int) -> Task:
    """In a plain call: the task with its tables if all are accurate, and else the task itself."""
    if _gains_from_tables(task):
        with unless_model_raises():
            found = in_float64(with_tables, task, cells, _SPARE_CELLS)
            if all(np.isfinite(table.error).all() for table in _tables_of(found)):
                return found
    return task


def spare_cells_for_rows(task: Task, cells: int) -> int:
    """The spare cells for the tables of tasks like this one, or 0 if they should have no tables.

    Each row of a sweep makes its own tables, which pays only if those have few cells.
    """
    with compiling_quickly(task.is_small):
        tables = _tables_of(through_tables(task, cells))
    used = [np.isfinite(table.lower).sum() for table in tables]
    return _SPARE_CELLS_OF_ROW if 0 < max(used, default=0) <= _SPARE_CELLS_OF_ROW else 0
