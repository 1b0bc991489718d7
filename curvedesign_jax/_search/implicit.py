"""Derivatives of the optimum, from its optimality conditions and not from the search.

At a root, the Newton map has no derivative in its starting point, so its derivative in the problem
is -H⁻¹ ∂F: the implicit function theorem. Two more such steps make second derivatives exact as
well. The value's derivative is that of the Lagrangian alone (the envelope theorem).
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._problem import tolerances
from .._runtime.linalg import take
from .._runtime.precision import Layout, float64, unpack
from .._runtime.slopes import with_slope_of
from .._theory.basis import Basis, lists_of
from .._theory.criterion import flat, stretched, values_at
from .._theory.information import precision_of, variance_at
from .._theory.task import INTERVAL, Atoms, Task
from .newton.path import trust_regions
from .newton.rounds import Finish, Origin, plan_from, renewed, spans_of
from .newton.step import newton_step
from .newton.support import placed
from .newton.unknowns import Central, Iterate, Limits, Measure, Shares

_NEWTON_STEPS = 3


def _free_between_limits(shares: Shares, limits: Limits) -> Limits:
    """The limits, with `free` true only for the shares that lie strictly between them."""
    return limits._replace(
        free=limits.free & (shares.value > limits.lower) & (shares.value < limits.upper)
    )


def _move_with_limits(task: Task, base: Task, found: Finish, state: Iterate) -> Origin:
    """The optimum at `state`, with every point and weight on a limit moved along with that limit.

    `base` is the task that was solved, and `task` is the same task with derivatives. What lies on a
    limit is not an unknown of the Newton steps, so it gets its derivative here.
    """
    origin = found.end
    solved = found.state
    own = slice(task.designs)
    at_end = (solved.points == origin.setting.spans) & task.of_kind(INTERVAL)[own]
    points = state.points + ((task.ends - base.ends)[own].T[..., None] * at_end).sum(0)
    weights = state.weights.value
    designs = placed(task, origin.designs, origin.place, solved.points, solved.weights.value)
    reserve = origin.reserve
    if task.lists is not None:
        listed = ~task.of_kind(INTERVAL)
        size = designs.points.shape[1]
        new = lists_of(task, size)
        old = lists_of(base, size)
        at_lower = designs.weights == old.lower
        at_upper = (designs.weights == old.upper) & ~at_lower & (old.upper < 1)
        shift = (new.doses - old.doses) * listed
        moved = (new.lower - old.lower) * at_lower + (new.upper - old.upper) * at_upper
        designs = Atoms(designs.points + shift, designs.weights + moved)
        reserve = reserve and Atoms(reserve.points + shift, reserve.weights)
        slotted = origin.place < size
        inside = _free_between_limits(solved.weights, origin.setting.weights).free
        compensation = moved[own].sum(-1, keepdims=True) / jnp.maximum(
            inside.sum(-1, keepdims=True), 1
        )
        points += take(shift[own], origin.place) * slotted
        weights += take(moved[own], origin.place) * slotted - compensation * inside
    state = state._replace(
        points=points,
        weights=state.weights._replace(value=weights),
        atoms=stretched(task, base, state.atoms),
    )
    return origin._replace(designs=designs, state=state, reserve=reserve)


def _measure_at_atoms(task: Task, found: Finish) -> Array:
    """λ at the atoms, taken from the task where its weights can have derivatives."""
    measure = found.end.setting.measure
    if task.measure is None or task.supremum:
        return measure
    return jnp.broadcast_to(task.measure.weights / task.contrasts, measure.shape)


def _differentiable_newton_steps(task: Task, basis: Basis, found: Finish) -> Iterate:
    """The optimum as a differentiable function of the task, near the task that was solved."""
    solved = found.state
    if task.scenarios > 1 and not task.maximin:
        # The barrier distorts the share of a scenario whose weight is near 0, so the shares are set
        # from their closed form.
        task = dataclasses.replace(task, prior=task.prior + tolerances.LEAST_PRIOR)
        shares = jax.lax.stop_gradient(task.prior * found.values)
        solved = solved._replace(outer=Measure(shares / shares.sum(), jnp.zeros_like(shares)))
    base = jax.lax.stop_gradient(task)
    origin = renewed(task, basis, _move_with_limits(task, base, found, solved))
    setting = origin.setting
    state = origin.state
    # A point at an end is left out of the equations: the slope of t**hill at 0 can be infinite.
    at_end = (solved.points == setting.spans).any(0)
    # A peak on the border of two cells must be free to move into either.
    cells = jnp.broadcast_to(task.region.reshape(2, 1, 1, 1), setting.cells.shape)
    setting = setting._replace(
        weights=_free_between_limits(solved.weights, setting.weights),
        allocation=setting.allocation
        and solved.allocation
        and _free_between_limits(solved.allocation, setting.allocation),
        spans=jnp.where(at_end, state.points, spans_of(task, state.points)),
        cells=cells,
        measure=_measure_at_atoms(task, found),
    )
    regions = trust_regions(task, basis, solved, (1.0, 1.0))
    held = (each and each[1:] for each in (state.weights, state.allocation))
    central = Central(*held, state.inner.slack, state.outer.slack)  # type: ignore[call-arg, arg-type]

    def step(state: Iterate, _: None) -> tuple[Iterate, None]:
        change = newton_step(task, basis, setting, state, central, regions, origin.reserved).change
        # The optimum is kept as it was certified; only the step's derivative is taken.
        new = jax.tree.map(lambda at, by: with_slope_of(at, at + by), state, change)
        return new._replace(
            weights=Shares(new.weights.value, *state.weights[1:]),
            allocation=state.allocation and Shares(new.allocation.value, *state.allocation[1:]),
            inner=Measure(new.inner.mass, state.inner.slack),
            outer=Measure(new.outer.mass, state.outer.slack),
        ), None

    return jax.lax.scan(jax.checkpoint(step), state, length=_NEWTON_STEPS)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _optimum(layout: Layout, vector: Array, basis: Basis, found: Finish) -> Iterate:
    """The iterate of `found`, with derivatives in `vector` from the implicit function theorem."""
    return found.state


@_optimum.defjvp
def _optimum_jvp(
    layout: Layout, primals: tuple[Array, Basis, Finish], tangents: tuple[Array, Basis, Finish]
) -> tuple[Iterate, Iterate]:
    vector, basis, found = primals
    with float64():
        _, tangent = jax.jvp(
            lambda v: _differentiable_newton_steps(unpack(layout, v), basis, found),
            (vector,),
            tangents[:1],
        )
    return _optimum(layout, *primals), tangent


def _scenario_values(
    task: Task, basis: Basis, found: Finish, at: Origin
) -> Float[Array, " scenarios"]:
    """The criterion under each scenario at `at`, in a form that can be differentiated."""
    precision = precision_of(task, basis, plan_from(task, at, at.state))
    if not task.supremum:
        return values_at(task, precision, Atoms(at.state.atoms, _measure_at_atoms(task, found)))
    # A maximum of tied peaks is not differentiable. At the optimum, their mean under ρ has the
    # derivative of the optimal value.
    return (at.state.inner.mass * flat(variance_at(task, precision, at.state.atoms))).sum(-1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _value(layout: Layout, vector: Array, basis: Basis, found: Finish, state: Iterate) -> Array:
    """The value of `found`, with derivatives in `vector` from the envelope theorem."""
    return found.value


@_value.defjvp
def _value_jvp(
    layout: Layout,
    primals: tuple[Array, Basis, Finish, Iterate],
    tangents: tuple[Array, Basis, Finish, Iterate],
) -> tuple[Array, Array]:
    vector, basis, found, state = primals

    def lagrangian(moved: Array) -> Array:
        task = unpack(layout, moved)
        shares = state.outer.mass / task.reference if task.maximin else task.prior
        at = _move_with_limits(task, unpack(layout, vector), found, state)
        return (shares * _scenario_values(task, basis, found, at)).sum()

    with float64():
        return _value(layout, *primals), jax.jvp(lagrangian, (vector,), tangents[:1])[1]


# Without the checkpoints, reverse mode would compile a long program just to store its parts.
@functools.partial(jax.jit, static_argnums=0)
@functools.partial(jax.checkpoint, static_argnums=0)
def attach(layout: Layout, vector: Array, basis: Basis, found: Finish) -> Finish:
    """Attach derivatives in the task's numbers to the plan and values of `found`, its solution."""
    task = unpack(layout, vector)
    state = _optimum(layout, vector, basis, found)
    at = _move_with_limits(task, jax.lax.stop_gradient(task), found, found.state)._replace(
        state=state
    )
    values = _scenario_values(task, basis, found, at)
    return found._replace(
        plan=plan_from(task, at, state),
        value=_value(layout, vector, basis, found, state),
        values=with_slope_of(found.values, values),
    )
