"""Choosing ρ for a design that the user brings, so that its efficiency bound is large.

The bound has the form L² / N (see `_theory/bound.py`), where L and N are piecewise linear in ρ.
Since L² / N = max over t of 2 t L - t² N, the best ρ for a fixed t solves a linear program. This
module alternates between ρ and t, from a few values of t. Any ρ gives a true bound, so the result
needs no check of its own.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._scoring.plans import by_group, numbered, support
from .._theory.basis import Basis
from .._theory.information import Plan
from .._theory.sensitivity import sensitivity
from .._theory.tables import beside, earlier_table, h_tables, list_of, space_mesh, subdivided
from .._theory.task import FIXED, INTERVAL, LIMITED, Task

_ALTERNATIONS = 6
_FIRST_SCALES = (1.0, 0.5, 0.05)
# The linear program loses its accuracy outside this range of t.
_SCALE_LIMITS = (1e-4, 1e3)
# The sensitivity is constrained at about this many doses, divided among the groups' intervals.
_DOSES = 600
_LEAST_DOSES = 100


class _Traces(NamedTuple):
    """What one unit of mass on each atom of ρ adds to the parts of the bound.

    Attributes:
        own: Its part of L = tr(M⁻¹ B).
        before: Its part of tr(M⁻¹ B M⁻¹ M_0), which the earlier observations add to N.
        sensitivity: For each group, its part of the sensitivity at each candidate dose.
    """

    own: Float[np.ndarray, "blocks atoms"]
    before: Float[np.ndarray, "blocks atoms"]
    sensitivity: list[Float[np.ndarray, "doses atoms"]]


def _candidate_doses(
    task: Task, basis: Basis, plan: Plan, group: int, promising: Sequence[np.ndarray]
) -> np.ndarray:
    """The doses at which a group's sensitivity is constrained: its list, or a mesh.

    Of a long list, they are the design's own arms and the `promising` ones.
    """
    if task.arms is not None and task.arms.are_long[group]:
        own = numbered(task, group, support(by_group(plan.designs)[group])).points
        return np.unique(np.concatenate([own, *(each[group] for each in promising)]))
    if task.kinds[group] != INTERVAL:
        return list_of(task, group)[0]
    mesh = space_mesh(basis, group)
    used = np.unique(plan.designs.points[group])
    cells = max(_DOSES // max(task.groups, 2), _LEAST_DOSES)
    return np.concatenate([subdivided(mesh, cells), beside(mesh, used, [0.1, 0.01, 1e-3])])


def columns(
    task: Task,
    basis: Basis,
    plan: Plan,
    root: np.ndarray,
    targets: Float[np.ndarray, "scenarios blocks atoms rows rows"],
    promising: Sequence[Float[np.ndarray, "designs arms"]],
) -> _Traces:
    """The linear program's coefficients, for atoms that each add one of `targets` to B.

    `targets` are in coordinates in which M = I, and `root` is R with R M Rᵀ = I. `promising` has
    the best arms of long lists under earlier measures.
    """

    def traces(matrices: np.ndarray) -> np.ndarray:
        return np.einsum("sbaij,sbij->bsa", targets, matrices).reshape(targets.shape[1], -1)

    doses = [
        _candidate_doses(task, basis, plan, k % task.designs, promising) for k in range(task.groups)
    ]
    tables = []
    for group, whitened in enumerate(h_tables(task, basis, doses)):
        h = root[:, group % task.blocks] @ whitened
        own = targets[:, group % task.blocks]
        tables.append(sensitivity(h[:, :, None], own).reshape(-1, h.shape[-1]).T)
    identity = np.broadcast_to(np.eye(task.width), root.shape)
    return _Traces(traces(identity), traces(root @ earlier_table(task, basis) @ root.mT), tables)


def _by_design(task: Task, allocation: np.ndarray, tables: list[np.ndarray]) -> list[np.ndarray]:
    return [np.tensordot(allocation, tables, 1)] if task.common else tables


def _max_sensitivity_integral(task: Task, design: int, values: np.ndarray) -> float:
    """The largest integral of a sensitivity over the feasible designs on its doses."""
    if task.kinds[design] not in (LIMITED, FIXED):
        return values.max()
    _, lower, upper = list_of(task, design)
    order = np.argsort(-values)
    room = (upper - lower)[order]
    added = np.clip(1 - lower.sum() - (np.cumsum(room) - room), 0, room)
    return lower @ values + added @ values[order]


def _solve_linear_program(
    task: Task, allocation: np.ndarray, table: _Traces, scales: np.ndarray, sums: np.ndarray
) -> np.ndarray | None:
    """The masses that maximise Σ 2 t L - t² N for t = `scales`, or None if the solver fails.

    Each row of `sums` marks masses that must sum to 1.
    """
    from scipy import optimize, sparse  # JAX itself depends on SciPy.

    squares = np.broadcast_to(scales**2, task.groups)
    scaled = [square * rows for square, rows in zip(squares, table.sensitivity, strict=True)]
    # The unknowns are the masses, each design's largest integral of its sensitivity, the total of
    # those, and the dual variables of any weight limits.
    count = task.designs
    atoms = table.own.shape[1]
    of_mass = []
    of_most = []
    of_duals = []
    bounds = []
    for k, rows in enumerate(_by_design(task, allocation, scaled)):
        own = -np.eye(1, count + 1, k)
        duals = np.zeros((0, 0))
        if task.kinds[k] == FIXED:
            rows = list_of(task, k)[1][None] @ rows
        most = own.repeat(len(rows), 0)
        if task.kinds[k] == LIMITED:
            _, lower, upper = list_of(task, k)
            room = np.append(1 - lower.sum(), upper - lower)[None]
            below = sparse.hstack([np.ones((len(rows), 1)), sparse.eye_array(len(rows))])
            duals = sparse.vstack([-below, room])
            bounds += [(None, None)] + [(0, None)] * len(rows)
            rows = np.vstack([rows, lower @ rows])
            most = np.vstack([0 * most, own])
        of_mass.append(sparse.coo_array(rows))
        of_most.append(most)
        of_duals.append(duals if duals.size else sparse.coo_array((len(rows), 0)))
    mixes = np.eye(count) if task.free_allocation or task.common else allocation[None]
    parts: list[Any] = [
        sparse.vstack([*of_mass, sparse.coo_array((len(mixes), atoms))]),
        np.vstack([*of_most, np.c_[mixes, -np.ones(len(mixes))]]),
    ]
    if bounds:
        parts.append(sparse.block_diag([*of_duals, sparse.coo_array((len(mixes), 0))]))
    matrix = sparse.hstack([sparse.coo_array(part) for part in parts])
    cost = np.zeros(matrix.shape[1])
    cost[:atoms] = scales**2 @ table.before - 2 * scales @ table.own
    cost[atoms + count] = 1.0
    if not (np.isfinite(cost).all() and np.isfinite(matrix.data).all()):
        return None
    result = optimize.linprog(
        cost,
        matrix,
        np.zeros(matrix.shape[0]),
        np.pad(sums, ((0, 0), (0, cost.size - atoms))),
        np.ones(len(sums)),
        [(0, None)] * atoms + [(None, None)] * (count + 1) + bounds,
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    return None if result.x is None else np.maximum(result.x[:atoms], 0.0)


def _best_scales(
    task: Task, allocation: np.ndarray, table: _Traces, mass: np.ndarray
) -> np.ndarray:
    """The best t for these masses, which is L / N, in each block."""
    own = table.own @ mass
    before = table.before @ mass
    tables = _by_design(task, allocation, [rows @ mass for rows in table.sensitivity])
    most = np.maximum(
        [_max_sensitivity_integral(task, k, each) for k, each in enumerate(tables)], 1e-100
    )
    if task.common or task.shared:
        total = most.max() if task.common or task.free_allocation else allocation @ most
        return np.full(len(own), own.sum() / (before.sum() + total))
    gains = own / np.sqrt(most) + 1e-100
    shares = gains / gains.sum() if task.free_allocation else allocation
    return np.where(own > 0, own / np.maximum(before + shares * most, 1e-100), 1.0)


def masses(
    task: Task, allocation: np.ndarray, table: _Traces
) -> Iterator[Float[np.ndarray, "scenarios atoms"]]:
    """Yield candidate masses for the atoms of ρ, one for each linear program solved.

    For a nearly optimal design, the first is the best.
    """
    atoms = table.own.shape[1]
    sums = np.ones((1, atoms))
    if not task.maximin:
        sums = np.repeat(np.eye(task.scenarios), atoms // task.scenarios, 1)
    for first in _FIRST_SCALES:
        scales = np.full(len(table.own), first)
        for _ in range(_ALTERNATIONS):
            if (mass := _solve_linear_program(task, allocation, table, scales, sums)) is None:
                break
            yield mass.reshape(task.scenarios, -1)
            new = np.clip(_best_scales(task, allocation, table, mass), *_SCALE_LIMITS)
            if np.allclose(new, scales, 1e-4, 0):
                break
            scales = new
