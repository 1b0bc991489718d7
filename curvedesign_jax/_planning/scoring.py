"""The criterion and the variance function of given designs."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._problem import limits, tolerances
from .._problem.problem import Problem
from .._problem.values import namespace, numbers, traced
from .._runtime.compiled import Compiled, transforming
from .._runtime.errors import CurveDesignError
from .._runtime.precision import Layout, float64, pack, to_host, unpack
from .._search.pipeline import begin, effort_for, run, with_own_optima
from .._theory.basis import Basis, usable
from .._theory.criterion import by_scenario, combine
from .._theory.information import Plan, precision_of, variance_at
from .._theory.tables import padded
from .._theory.task import Task, make_task
from .diagnosis import check_size, explain
from .plans import read_designs
from .solve import in_order

_GOAL = 1 - tolerances.CERTIFIED


def basis_of(problem: Problem, task: Task, cells: int | None = None) -> Basis:
    """The basis, on a mesh that resolves the models. In a plain call, a fault raises its error."""
    effort = effort_for(task, 0, cells)
    check_size(task, effort)
    layout, vector = pack(task)
    basis = begin(layout, effort, vector)[0]
    if traced(basis):
        return basis
    basis = to_host(basis)
    if basis.finite and basis.resolved and (basis.independence > tolerances.DEPENDENT).all():
        return basis
    explain(problem, task, effort, solving=False)
    if 6 * effort.cells > limits.MESH:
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


def plan_of(task: Task, designs: Any, allocation: Any) -> Plan:
    """The designs with an allocation: the best one for them, if it is None."""
    designs = tuple(each if traced(each) else padded(each) for each in designs)
    if allocation is None:
        arms = [
            arm._replace(doses=None, limits=None, fixed=d)
            for arm, d in zip(task.arms, designs, strict=True)
        ]
        held = dataclasses.replace(task, arms=(arms[0], arms[1]), common=False)
        found = to_host(run(held, effort_for(held), None, None, _GOAL).plan.allocation)
        allocation = namespace(found).where(found == found, found, 0.5)
    return Plan(designs, allocation)


def _criterion(layout: Layout, vector: Array, basis: Basis) -> tuple[Array, Array]:
    task, plan = unpack(layout, vector)
    values = by_scenario(task, basis, precision_of(task, basis, plan)) * jnp.where(
        usable(basis), 1.0, jnp.nan
    )
    return jnp.where(jnp.isinf(values).any(), jnp.inf, combine(task, values)), values


def _variance(layout: Layout, vector: Array, basis: Basis) -> Array:
    task, plan, t = unpack(layout, vector)
    precision = precision_of(task, basis, plan)
    return jnp.where(precision.regular, variance_at(task, precision, t), jnp.inf)


_compiled_criterion = Compiled(_criterion, static=1)
_compiled_variance = Compiled(_variance, static=1)


def scores(task: Task, basis: Basis, plan: Plan) -> tuple[Array, Array]:
    """A plan's criterion, and that under each scenario."""
    return to_host(_compiled_criterion(*pack((task, plan)), basis))


def stated(problem: Problem, designs: Any, allocation: Any) -> tuple[Task, Basis, Plan]:
    """All that is needed to score the user's designs. Call it in float64."""
    designs, allocation = read_designs(problem, designs, allocation)
    task = make_task(problem)
    basis = basis_of(problem, task)
    if not transforming():
        for group, design in zip(problem.groups, designs, strict=True):
            if not np.isfinite(means := group.model(design.points)).all():
                raise CurveDesignError(
                    f"The model of group {group.name!r} is not finite at dose "
                    f"{design.points[np.argmin(np.isfinite(means))]:.6g} of its design. Remove "
                    "that dose."
                )
    task = referenced(task)
    return task, basis, plan_of(task, designs, allocation)


def criterion(problem: Problem, designs: Any, *, allocation: Any = None) -> Float[Array, ""]:
    """μ_p of the designs: the norm of `variance` over the region. Smaller is better.

    It is differentiable, and infinite for a singular design.

    Args:
        problem: The curves, the region and p.
        designs: A design for each group, one for both, or a `Solution`. None stands for a group's
            fixed design.
        allocation: The groups' shares. By default they are the solution's or the problem's, and if
            that is `"optimal"`, the best for these designs.
    """
    with float64():
        return scores(*stated(problem, designs, allocation))[0]


def variance(
    problem: Problem, designs: Any, t: ArrayLike, *, allocation: Any = None
) -> Float[Array, "..."]:
    """φ(t): n times the variance of the estimated difference at the doses `t`.

    It is differentiable. With scenarios, the result has a first axis for them. The other arguments
    are those of `criterion`.
    """
    with float64():
        doses = numbers("t", t)
        task, basis, plan = stated(problem, designs, allocation)
        found = to_host(_compiled_variance(*pack((task, plan, doses.reshape(-1))), basis))
        if not traced(found) and np.isnan(found).any():
            dose = doses.reshape(-1)[np.isnan(found).any(0).argmax()]
            raise CurveDesignError(f"A model is not finite at t = {dose:.6g}. Leave that dose out.")
        found = in_order(task, found).reshape(-1, *doses.shape)
        return found if problem.scenarios else found[0]
