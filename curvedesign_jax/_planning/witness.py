"""Choosing ρ for a design that the user brings, so that its efficiency bound is large.

Since L² / N = max over t of 2 t L - t² N, the best ρ for a fixed t solves a linear program. This
alternates between the two, from a few values of t. Any ρ gives a true bound, so the result needs no
check of its own.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._theory.basis import Basis
from .._theory.information import Plan
from .._theory.tables import beside, earlier_table, h_table, subdivided
from .._theory.task import Arm, Task

_ALTERNATIONS = 6
_FIRST_SCALES = (1.0, 0.5, 0.05)


class Columns(NamedTuple):
    """What one unit of mass on each atom adds to the parts of the bound."""

    own: Float[np.ndarray, "blocks atoms"]
    before: Float[np.ndarray, "blocks atoms"]
    sensitivity: list[Float[np.ndarray, "doses atoms"]]


def _doses(arm: Arm, mesh: np.ndarray, support: np.ndarray) -> np.ndarray:
    if arm.continuous:
        return np.concatenate([subdivided(mesh, 300), beside(mesh, support, [0.1, 0.01, 1e-3])])
    return np.asarray(arm.doses if arm.fixed is None else arm.fixed.points)


def columns(
    task: Task,
    basis: Basis,
    plan: Plan,
    root: np.ndarray,
    targets: Float[np.ndarray, "scenarios blocks atoms rows rows"],
) -> Columns:
    """The columns for atoms that each add one of `targets` to B, where M is the identity."""

    def traces(matrices: np.ndarray) -> np.ndarray:
        return np.einsum("sbaij,sbij->bsa", targets, matrices).reshape(targets.shape[1], -1)

    tables = []
    for group, arm in enumerate(task.arms):
        block, design = 0 if task.shared else group, plan.designs[group]
        doses = _doses(arm, np.asarray(basis.spaces[group]), np.unique(design.points))
        h = root[:, block] @ h_table(task, basis, group, doses)
        tables.append(
            np.einsum("six,saij,sjx->xsa", h, targets[:, block], h, optimize=True).reshape(
                doses.size, -1
            )
        )
    identity = np.broadcast_to(np.eye(task.width), root.shape)
    return Columns(traces(identity), traces(root @ earlier_table(task, basis) @ root.mT), tables)


def _program(
    task: Task, allocation: np.ndarray, table: Columns, scales: np.ndarray, sums: np.ndarray
) -> Any:
    """Maximise Σ 2 t L - t² N over the mass. Returns the mass and each group's largest integral."""
    from scipy import optimize, sparse  # JAX itself depends on SciPy.

    squares = np.broadcast_to(scales**2, 2)
    sides = [(task.arms[k], squares[k] * table.sensitivity[k]) for k in range(2)]
    if task.common:
        sides = [(task.arms[0], allocation[0] * sides[0][1] + allocation[1] * sides[1][1])]
    # The unknowns: the mass, each design's largest integral, their total, and for limits, the dual.
    count, atoms = len(sides), table.own.shape[1]
    extras = [rows.shape[0] + 1 if arm.limits is not None else 0 for arm, rows in sides]
    size = atoms + count + 1 + sum(extras)
    blocks, bounds, start = (
        [],
        [(0, None)] * atoms + [(None, None)] * (count + 1),
        atoms + count + 1,
    )

    def add(of_mass: np.ndarray, *entries: tuple[int, Any]) -> None:
        block = sparse.lil_array((of_mass.shape[0], size))
        block[:, :atoms] = of_mass
        for column, values in entries:
            block[:, column : column + values.shape[1]] = values
        blocks.append(block)

    for k, (arm, rows) in enumerate(sides):
        if arm.fixed is not None:
            rows = np.asarray(arm.fixed.weights)[None] @ rows
        ones = np.ones((rows.shape[0], 1))
        if arm.limits is None:
            add(rows, (atoms + k, -ones))
            continue
        lower, upper = map(np.asarray, arm.limits)
        add(rows, (start, -ones), (start + 1, -sparse.eye_array(ones.size)))
        add(
            lower[None] @ rows,
            (atoms + k, -ones[:1]),
            (start, np.append(1 - lower.sum(), upper - lower)[None]),
        )
        bounds += [(None, None)] + [(0, None)] * ones.size
        start += extras[k]
    mixes = np.eye(count) if task.free_allocation or task.common else allocation[None]
    add(np.zeros((len(mixes), atoms)), (atoms, np.c_[mixes, -np.ones(len(mixes))]))
    cost = np.zeros(size)
    cost[:atoms], cost[atoms + count] = scales**2 @ table.before - 2 * scales @ table.own, 1.0
    matrix = sparse.vstack(blocks)
    found = optimize.linprog(
        cost,
        matrix,
        np.zeros(matrix.shape[0]),
        np.pad(sums, ((0, 0), (0, size - atoms))),
        np.ones(len(sums)),
        bounds,
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    if found.x is None:
        return None
    return np.maximum(found.x[:atoms], 0.0), np.broadcast_to(
        found.x[atoms : atoms + count], 2
    ) / squares


def masses(
    task: Task, allocation: np.ndarray, table: Columns
) -> Iterator[Float[np.ndarray, "scenarios atoms"]]:
    """Good masses for the columns, the first of which is the best one near an optimal design."""
    atoms = table.own.shape[1]
    sums = (
        np.ones((1, atoms))
        if task.maximin
        else np.repeat(np.eye(task.scenarios), atoms // task.scenarios, 1)
    )
    for first in _FIRST_SCALES:
        scales = np.full(len(table.own), first)
        for _ in range(_ALTERNATIONS):
            if (found := _program(task, allocation, table, scales, sums)) is None:
                break
            mass, most = found
            yield mass.reshape(task.scenarios, -1)
            own, before = table.own @ mass, table.before @ mass
            if task.common or task.shared:
                total = most.max() if task.common or task.free_allocation else allocation @ most
                new = np.full(len(own), own.sum() / (before.sum() + total))
            else:
                pulls = own / np.sqrt(np.maximum(most, 1e-300))
                new = own / np.maximum(
                    before + (pulls / pulls.sum() if task.free_allocation else allocation) * most,
                    1e-300,
                )
            if np.allclose(new, scales, 1e-4, 0):
                break
            scales = np.maximum(new, 1e-6)
