"""H and the response's gradient, for what a task's numbers stand for: doses, arms or points."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._curves.curves import Curves, measurement
from .._runtime.linalg import select
from .._runtime.padding import extended
from .._runtime.programs import as_primitives
from .._runtime.saturation import is_first_order
from .gradients import gradients, in_rows, over_curves
from .task import Task
from .visits import Visits, factor_of_visits

Factor = Float[Array, "rank scenarios groups rows points"]


# Compiled apart, so that a model is traced once for each shape and not for each use.
@jax.jit(static_argnums=(0, 2, 3, 4))
def _on_points(
    _is_first_order: bool,
    curves: Curves,
    members: tuple[int, ...],
    width: int,
    effect_count: int,
    t: Float[Array, "scenarios members points *variables"],
) -> tuple[Array, list[Array], Array]:
    def at(values: Array, point: Array) -> tuple[list[Array], list[Array]]:
        return measurement(curves.curve(values), point).standardised()

    def autocorrelation(values: Array) -> Array:
        found = curves.curve(values).noise.autocorrelation
        return jnp.zeros(1) if found is None else found[None]

    values = select(curves.values, np.array(members), 1)
    over_points = jax.vmap(as_primitives(at), (None, 0))
    flat = values.reshape(-1, values.shape[-1]), t.reshape(-1, *t.shape[2:])
    rows, effects = jax.tree.map(lambda x: x.reshape(t.shape[:3]), jax.vmap(over_points)(*flat))
    effects += [jnp.zeros(t.shape[:3])] * (effect_count - len(effects))
    gradient = in_rows(curves, np.array(members), width, rows)
    return gradient, effects, jax.vmap(jax.vmap(autocorrelation))(values)


def visits_at(
    task: Task, points: Float[Array, "*groups points variables"], groups: Int[np.ndarray, " groups"]
) -> Visits:
    """A visit at each of some points, with the axes (scenarios, groups) first."""
    assert task.arms is not None
    form = task.arms.form
    t = jnp.broadcast_to(points, (task.scenarios, groups.size, *points.shape[-2:]))
    count = max(curves.effect_count for curves in task.all_curves)
    gradient, effects, autocorrelation = over_curves(
        task,
        groups,
        t if form.has_several_variables else t[..., 0],
        lambda curves, own, t: _on_points(is_first_order(), curves, own, task.width, count, t),
    )
    if task.retained is not None:
        gradient *= jnp.sqrt(select(task.retained.weights, groups, 0)[:, :1, None])
    is_correlated = any(curves.is_correlated for curves in task.all_curves)
    time = points[..., form.visited or 0]
    return Visits(gradient, effects, time, autocorrelation if is_correlated else None)


def arms_at(task: Task, numbers: Float[Array, "*groups n"]) -> Float[Array, "groups n visits v"]:
    """Each group's arms with its own numbers, padded to the same number of visits."""
    assert task.arms is not None
    numbers = jnp.broadcast_to(numbers, (task.groups, numbers.shape[-1]))
    if len(task.arms.lists) == 1:
        return task.arms.at(0, numbers)
    own = [task.arms.at(group, numbers[group]) for group in range(task.groups)]
    return jnp.stack([extended(each, task.arms.rank, 1) for each in own])


def factors(task: Task, t: Float[Array, "*groups n"] | Float[Array, "groups n visits v"]) -> Factor:
    """H of each group: at doses, at the arms with these numbers, or at these arms themselves."""
    if task.arms is None:
        return gradients(task, t).h
    arms = jnp.asarray(t if t.ndim == 4 else arms_at(task, t)).swapaxes(1, 2)
    found = visits_at(task, arms.reshape(task.groups, -1, arms.shape[-1]), np.arange(task.groups))
    return factor_of_visits(found, arms.shape[1])


def responses(
    task: Task, z: Float[Array, "*scenarios_and_groups n"], groups: np.ndarray | None = None
) -> Float[Array, "scenarios groups rows n"]:
    """The gradient of the expected response: at doses, or at the points with these numbers."""
    if task.arms is not None and task.arms.compared is not None:
        z = jnp.take(task.arms.compared, jnp.round(z).astype(int), 0, mode="clip")
    return gradients(task, z, groups).response
