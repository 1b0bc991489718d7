"""One primal-dual Newton step for the weights, the points, the allocation and the measures.

The objective is log μ: a soft maximum over the scenarios, of a soft maximum of log φ over the
contrasts and atoms. The step linearises, adds up the terms, minimises, and substitutes back.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._runtime.linalg import product
from ..._theory.basis import Basis
from ..._theory.criterion import flat
from ..._theory.task import Task
from . import terms
from .linearisation import Linearisation, linearise
from .soft_maximum import measure_step, soft_maximum
from .system import minimise, total
from .unknowns import Central, Iterate, Measure, Setting, TrustRegion, by_unknown


class Step(NamedTuple):
    """A Newton step, and how large it is.

    Attributes:
        change: That of every unknown. The atoms' is their own step towards the peaks of φ.
        atom_response: How much further the step moves those peaks.
        information_change: The most that it changes a block of M, relative to itself.
        point_change: How far it moves the points, in the metric of their curvature.
        decrease: About how much it lowers log μ.
    """

    change: Iterate
    atom_response: Float[Array, "scenarios contrasts atoms"]
    information_change: Float[Array, ""]
    point_change: Float[Array, ""]
    decrease: Float[Array, ""]
    local: Linearisation


def _sizes(task: Task, local: Linearisation, step: Array, points: Array) -> tuple[Array, ...]:
    """`information_change`, `point_change` and `decrease`, from the points' part of the last."""
    moved = product(local.changes, step.reshape(task.blocks, -1, 1)).reshape(local.target.shape)
    decrease = (moved * product(local.target, moved)).sum() + points
    return jnp.sqrt((moved**2).sum((2, 3)).max()), jnp.sqrt(points), decrease


def newton_step(
    task: Task,
    basis: Basis,
    setting: Setting,
    state: Iterate,
    central: Central,
    regions: tuple[TrustRegion, TrustRegion],
    reserved: Array | None = None,
) -> Step:
    """The Newton step at `state`, towards the point `central` of the central path."""
    local = linearise(task, basis, setting, state, regions, reserved)
    slots = state.points.shape[1]
    inner = soft_maximum(
        flat(jnp.log(local.variance)),
        state.inner,
        flat(setting.measure),
        task.softness,
        central.inner,
    )
    weights = state.weights, setting.weights, central.weights
    allocation: Any = state.allocation and (
        state.allocation,
        setting.allocation,
        central.allocation,
    )
    model = [
        terms.information_term(local),
        terms.criterion_term(task, local, state, inner),
        terms.limit_term(
            task, terms.barrier_parts(*weights), allocation and terms.barrier_parts(*allocation)
        ),
    ]
    if task.moves_peaks:
        model.append(terms.peak_term(task, local))
    if task.scenarios > 1:
        values = (state.inner.mass * inner.residual).sum(-1) - jnp.log(task.reference)
        outer = soft_maximum(values, state.outer, task.prior, 1.0 - task.maximin, central.outer)
        model.append(
            terms.scenario_term(task, outer, terms.weighted_slopes(task, local, state.inner.mass))
        )
    sensitivity = terms.sensitivity_at_points(local)
    curvature = jnp.zeros_like(state.points)
    movable = False
    if task.moves_points:
        slope, curvature = terms.point_curvature(task, state, sensitivity, regions[0])
        lower, upper = regions[0].narrowed(setting.spans)
        movable = jnp.where(slope > 0, state.points < upper, state.points > lower)  # type: ignore[assignment]
        model.append(terms.point_term(task, curvature))
    if task.common and task.free_allocation:
        model.append(terms.common_allocation_term(task, state, sensitivity))

    free_shares = setting.allocation is not None and setting.allocation.free
    free = by_unknown(
        task, slots, setting.weights.free, movable & (state.weights.value > 0), free_shares
    )
    step = minimise(task, total(model), free, slots)

    points = step[: task.designs, slots : 2 * slots] if task.moves_points else 0 * curvature
    rises = flat(terms.along(task, local.slopes, step))
    means = (state.inner.mass * rises).sum(-1)
    rho = measure_step(inner, state.inner, central.inner, rises)
    if task.supremum:
        rho = rho._replace(mass=rho.mass + state.inner.mass * (rises - means[:, None]))
    change = Iterate(
        points,
        terms.shares_step(*weights, step[: task.designs, :slots]),
        allocation and terms.shares_step(allocation[0], allocation[1], allocation[2], step[:, -1]),
        local.atoms - state.atoms,
        rho,
        measure_step(outer, state.outer, central.outer, means)
        if task.scenarios > 1
        else Measure(jnp.zeros(1), jnp.zeros(1)),
    )
    response = jnp.zeros_like(state.atoms)
    if local.flatness is not None and local.peak_slopes is not None:
        response = local.flatness * terms.along(task, local.peak_slopes, step)
    information, distance, decrease = _sizes(task, local, step, (curvature * points**2).sum())
    return Step(change, response, information, distance, decrease, local)
