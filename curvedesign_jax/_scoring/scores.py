"""The criterion and the variance function of a plan, for a task."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._problem import tolerances
from .._problem.problem import Problem
from .._runtime import sizes
from .._runtime.compiled import Compiled, compiling_quickly
from .._runtime.errors import CurveDesignError, brief
from .._runtime.lanes import where_finite
from .._runtime.precision import Layout, pack, to_host, traced, unpack
from .._runtime.values import Numbers, namespace, numbers
from .._search.effort import LEAN, check_size, effort_for, is_plain
from .._search.pipeline import Inputs, basis_for, solve_referenced
from .._search.scenarios import with_own_optima
from .._theory.basis import Basis, usable
from .._theory.comparison import contrasts_on
from .._theory.criterion import by_scenario, combine
from .._theory.information import Plan, precision_of, variance_of
from .._theory.tables import stacked_designs
from .._theory.task import FIXED, Atoms, Lists, Task
from .diagnosis import explain

_GOAL = 1 - tolerances.CERTIFIED


def basis_of(problem: Problem, task: Task, cells: int | None = None) -> Basis:
    """The basis, on a mesh that resolves the models. In a plain call, a fault raises its error."""
    effort = effort_for(task, 0, cells)
    check_size(task, effort)
    if is_plain(task):
        # A solve of this task has compiled the basis with these slots.
        effort = effort._replace(slots=effort_for(task, LEAN).slots)
    with compiling_quickly(task.is_small):
        basis = basis_for(task, effort)
    if traced(basis):
        return basis
    if basis.finite and basis.resolved and (basis.independence > tolerances.DEPENDENT).all():
        return basis
    explain(problem, task, effort, solving=False)
    if 6 * effort.cells > sizes.MESH:
        raise CurveDesignError(
            "A model changes too abruptly for any mesh to follow. Smooth it, or narrow the space."
        )
    return basis_of(problem, task, 6 * effort.cells)


def referenced(task: Task) -> Task:
    """The task, with its scenarios' own optima if it is maximin."""
    if not task.maximin:
        return task
    found = with_own_optima(task, 0, _GOAL)
    return found if traced(found.trust) or found.trust >= _GOAL else with_own_optima(task, 1, _GOAL)


def plan_of(
    task: Task, designs: Sequence[Atoms], allocation: Float[Numbers, " groups"] | None
) -> Plan:
    """The designs with an allocation: the best one for them, if it is None."""
    stacked = stacked_designs(designs)
    if allocation is None:
        listed, arms = stacked.points, task.arms
        if arms is not None:
            listed, arms = np.indices(stacked.weights.shape, float)[1], arms.with_designs(listed)
        held = dataclasses.replace(
            task,
            lists=Lists(listed, stacked.weights, stacked.weights),
            arms=arms,
            kinds=(FIXED,) * task.groups,
            lengths=stacked.weights.shape[1:] * task.groups,
            common=False,
        )
        found = solve_referenced(held, effort_for(held), None, Inputs(_GOAL)).plan.allocation
        allocation = namespace(found).where(found == found, found, 1 / task.groups)
    return Plan(stacked, allocation)


def score(task: Task, basis: Basis, plan: Plan) -> tuple[Array, Array]:
    """`scores`, inside compiled code."""
    values = by_scenario(task, basis, precision_of(task, basis, plan)) * jnp.where(
        usable(basis), 1.0, jnp.nan
    )
    return jnp.where(jnp.isinf(values).any(), jnp.inf, combine(task, values)), values


def _criterion(layout: Layout, vector: Array, basis: Basis) -> tuple[Array, Array]:
    task, plan = unpack(layout, vector)
    return score(task, basis, plan)


def _variance(layout: Layout, vector: Array, basis: Basis) -> Array:
    task, plan, t = unpack(layout, vector)
    precision = precision_of(task, basis, plan)
    return jnp.where(
        precision.regular, variance_of(task, precision, contrasts_on(task, t)), jnp.inf
    )


def _guarded(
    function: Callable[[Layout, Array, Basis], PyTree], layout: Layout, vector: Array, basis: Basis
) -> PyTree:
    return where_finite(functools.partial(function, layout))(vector, basis)


_compiled = Compiled(_guarded, static=2)


def scores(task: Task, basis: Basis, plan: Plan) -> tuple[Array, Array]:
    """A plan's criterion, and that under each scenario."""
    with compiling_quickly(task.is_small):
        return to_host(_compiled(_criterion, *pack((task, plan)), basis))


def goal_of(tolerance: float) -> float:
    """The efficiency bound that counts as optimal."""
    if (
        not 0
        < (tolerance if isinstance(tolerance, float) else numbers("tolerance", tolerance, 0))
        < 1
    ):
        raise CurveDesignError(f"tolerance must be between 0 and 1, not {brief(tolerance)}.")
    return 1 - float(tolerance)


def variances(
    task: Task, basis: Basis, plan: Plan, z: Float[Numbers, " z"]
) -> Float[Numbers, "scenarios contrasts z"]:
    """A plan's variance function at some doses or levels."""
    return to_host(_compiled(_variance, *pack((task, plan, z)), basis))
