"""Derivatives of the optimum, from its optimality conditions and not from the search.

At a root, the Newton map has no derivative in its starting point, so its derivative in the problem
is -H⁻¹ ∂F: the implicit function theorem. Two more such steps make second derivatives exact as
well. The value's derivative is that of the Lagrangian alone (the envelope theorem).
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._runtime.linalg import take
from .._runtime.precision import Layout, unpack
from .._theory.basis import Basis
from .._theory.criterion import norm, stretched
from .._theory.information import Plan, earlier, moments, precision_of, variance_at
from .._theory.task import Atoms, Task
from .newton.path import reaches
from .newton.rounds import Finish, spans_of
from .newton.step import Dual, Iterate, Pulls, direction, split
from .newton.support import both, outside, placed, rows

_STEPS = 3


def _inside(found: Finish) -> Array:
    """The shares that are strictly between their limits."""
    frame, shares = found.frame, found.state.shares
    return frame.free & (shares > frame.lower) & (shares < frame.upper)


def _carried(task: Task, base: Task, found: Finish, state: Iterate) -> tuple[Iterate, Plan]:
    """The state, and its plan, with all that sits on a limit of `base` moved to that of `task`."""
    weights = split(task, state)[0]
    inside = _inside(found)[: weights.size].reshape(weights.shape)
    points, shares, designs = [], [], []
    for row in rows(task):
        new, old, design = task.arms[row], base.arms[row], found.plan.designs[row]
        x, w, index = state.points[row], weights[row], found.place[row]
        if new.continuous:
            at_end = found.state.points[row] == found.frame.spans[:, row]
            x += ((new.ends - old.ends)[:, None] * at_end).sum(0)
        elif new.doses is not None and old.doses is not None:
            x += take(new.doses - old.doses, index)
        if new.limits is not None and old.limits is not None:
            at_lower = design.weights == old.limits[0]
            at_upper = (design.weights == old.limits[1]) & ~at_lower & (old.limits[1] < 1)
            moved = (new.limits[0] - old.limits[0]) * at_lower + (
                new.limits[1] - old.limits[1]
            ) * at_upper
            design = Atoms(design.points, design.weights + moved)
            w += take(moved, index) - moved.sum() * inside[row] / jnp.maximum(inside[row].sum(), 1)
        points.append(x)
        shares.append(w)
        designs.append(design)
    state = state._replace(
        points=jnp.stack(points),
        shares=jnp.concatenate([*shares, state.shares[weights.size :]]),
        peaks=stretched(task, base, state.peaks),
    )
    weights, allocation = split(task, state)
    return state, Plan(
        placed(task, Plan(both(designs), allocation), found.place, state.points, weights),
        allocation,
    )


def _measure(task: Task, found: Finish) -> Array:
    if task.measure is None or task.supremum:
        return found.frame.measure
    return jnp.broadcast_to(task.measure.weights, found.frame.measure.shape)


def _stepped(task: Task, basis: Basis, found: Finish) -> Iterate:
    """The optimum as a function of the problem, near the problem that was solved."""
    base = jax.lax.stop_gradient(task)
    state, plan = _carried(task, base, found, found.state)
    # A point at an end is left out of the equations: the slope of t**hill at 0 can be infinite.
    at_end = (found.state.points == found.frame.spans).any(0)
    frame = found.frame._replace(
        before=earlier(task, basis),
        rest=moments(task, basis, outside(task, plan, found.place)),
        free=_inside(found),
        spans=jnp.where(at_end, state.points, spans_of(task, state.points)),
        cells=stretched(task, base, found.frame.cells),
        measure=_measure(task, found),
    )
    room = reaches(task, basis, found.state, (1.0, 1.0))
    pulls = Pulls(state.below, state.above, state.inner.slack, state.outer.slack)

    def step(state: Iterate, _: None) -> tuple[Iterate, None]:
        change = direction(task, basis, frame, state, pulls, room).change
        # The optimum is kept as it was certified; only the step's derivative is taken.
        new = jax.tree.map(lambda at, by: at + (by - jax.lax.stop_gradient(by)), state, change)
        return new._replace(
            below=state.below,
            above=state.above,
            inner=Dual(new.inner.mass, state.inner.slack),
            outer=Dual(new.outer.mass, state.outer.slack),
        ), None

    return jax.lax.scan(step, state, length=_STEPS)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _optimum(layout: Layout, vector: Array, basis: Basis, found: Finish) -> Iterate:
    return found.state


@_optimum.defjvp
def _optimum_jvp(
    layout: Layout, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Iterate, Iterate]:
    vector, basis, found = primals
    _, tangent = jax.jvp(
        lambda v: _stepped(unpack(layout, v), basis, found), (vector,), tangents[:1]
    )
    return _optimum(layout, *primals), tangent


def _values(
    task: Task, base: Task, basis: Basis, found: Finish, state: Iterate
) -> Float[Array, " scenarios"]:
    state, plan = _carried(task, base, found, state)
    variance = variance_at(task, precision_of(task, basis, plan), state.peaks)
    if task.supremum:
        return (state.inner.mass * variance).sum(-1)
    return norm(variance, _measure(task, found), task.softness)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _value(layout: Layout, vector: Array, basis: Basis, found: Finish, state: Iterate) -> Array:
    return found.value


@_value.defjvp
def _value_jvp(
    layout: Layout, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Array, Array]:
    vector, basis, found, state = primals

    def lagrangian(moved: Array) -> Array:
        task = unpack(layout, moved)
        shares = state.outer.mass / task.reference if task.maximin else task.prior
        return (shares * _values(task, unpack(layout, vector), basis, found, state)).sum()

    return _value(layout, *primals), jax.jvp(lagrangian, (vector,), tangents[:1])[1]


@functools.partial(jax.jit, static_argnums=0)
def attach(layout: Layout, vector: Array, basis: Basis, found: Finish) -> Finish:
    """`found`, which solves the packed task, with its plan and values made differentiable in it."""
    task = unpack(layout, vector)
    state = _optimum(layout, vector, basis, found)
    rest = _carried(task, jax.lax.stop_gradient(task), found, found.state)[1]
    weights, allocation = split(task, state)
    values = _values(task, task, basis, found, state)
    return found._replace(
        plan=Plan(placed(task, rest, found.place, state.points, weights), allocation),
        value=_value(layout, vector, basis, found, state),
        values=found.values + (values - jax.lax.stop_gradient(values)),
    )
