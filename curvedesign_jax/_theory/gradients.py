"""The groups' curves on arrays of doses: h, and the gradient of the response.

With f the gradient of the predictor, s the slope of the response in it, and σ the noise's spread,
h = f √s / σ, and the gradient of the response is f s.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._curves.curves import Curves, predictor_of, scaled_gradient
from .._curves.model import mean_at
from .._runtime.linalg import product, select, stack_rows
from .._runtime.programs import as_primitives
from .._runtime.saturation import is_first_order
from .task import Atoms, Task


class Gradients(NamedTuple):
    """The factor h of an observation's information, and the gradient of its expected response.

    The information is H Hᵀ: the sum of the outer products along the axis `rank`. For a single
    measurement the rank is 1.
    """

    h: Float[Array, "rank scenarios groups rows doses"]
    response: Float[Array, "scenarios groups rows doses"]


def in_rows(
    curves: Curves, members: np.ndarray, width: int, rows: list[Array]
) -> Float[Array, "scenarios members rows n"]:
    """A vector by estimated parameter, placed in the rows of each member's block."""
    places = np.array(curves.slots)[members]
    if (places == np.arange(len(rows))).all():
        return stack_rows([*rows, *[jnp.zeros_like(rows[0])] * (width - len(rows))])
    return product(
        jnp.asarray(places[:, None] == np.arange(width)[:, None], float), stack_rows(rows)
    )


def _columns_in_rows(
    curves: Curves, members: tuple[int, ...], width: int, columns: list[Array]
) -> tuple[Array, Array]:
    """A table's columns as h and the gradient of the response."""
    half = len(columns) // 2
    place = functools.partial(in_rows, curves, np.array(members), width)
    return place(columns[:half]), place(columns[half:])


# Compiled apart, so that a model is traced once for each shape and not for each use.
@jax.jit(static_argnums=(0, 2, 3))
def _on_doses(
    _is_first_order: bool,
    curves: Curves,
    members: tuple[int, ...],
    width: int,
    t: Array,
) -> tuple[Array, Array]:
    def at(values: Array, dose: Array) -> list[Array] | tuple[list[Array], Array, Array]:
        if curves.is_table:
            return list(curves.tabulated(values).table.at(dose))
        return scaled_gradient(curves.curve(values), dose)

    over_doses = jax.vmap(as_primitives(at), (None, 0))
    values = select(curves.values, np.array(members), 1)
    shape = t.shape[:3]
    found = jax.vmap(over_doses)(values.reshape(-1, values.shape[-1]), t.reshape(-1, *t.shape[2:]))
    found = jax.tree.map(lambda each: each.reshape(shape), found)
    if curves.is_table:
        return _columns_in_rows(curves, members, width, found)
    rows, to_h, to_response = found
    f = in_rows(curves, np.array(members), width, rows)
    return f * to_h[:, :, None], f * to_response[:, :, None]


def over_curves(
    task: Task,
    groups: Int[np.ndarray, " groups"],
    t: Float[Array, "scenarios groups ..."],
    function: Callable[[Curves, tuple[int, ...], Array], PyTree],
) -> PyTree:
    """`function(curves, members, t)` for each model, put together by scenario and group."""
    runs = []
    start = 0
    for run in task.curves:
        stop = start + run[0].values.shape[0]
        parts = []
        done = []
        for curves in run:
            if (asked := np.flatnonzero(np.isin(groups, curves.groups))).size:
                members = tuple(curves.groups.index(group) for group in groups[asked])
                parts.append(function(curves, members, select(t[start:stop], asked, 1)))
                done += list(asked)
        order = np.argsort(done)
        runs.append(jax.tree.map(lambda *x, k=order: select(jnp.concatenate(x, 1), k, 1), *parts))
        start = stop
    return jax.tree.map(lambda *each: jnp.concatenate(each), *runs)


def gradients(
    task: Task, t: Float[Array, "*scenarios_and_groups doses"], groups: np.ndarray | None = None
) -> Gradients:
    """The gradients of every group, or of the listed ones, each at its own doses.

    Points of several variables have a last axis for those.
    """
    groups = np.arange(task.groups) if groups is None else groups
    own_axes = 1 + (task.arms is not None and task.arms.form.has_several_variables)
    t = jnp.broadcast_to(t, (task.scenarios, groups.size, *t.shape[-own_axes:]))
    asked = jnp.concatenate([t, jnp.zeros_like(t[..., :1])], -1) if task.adjusted else t
    h, response = over_curves(
        task,
        groups,
        asked,
        lambda curves, members, own: _on_doses(is_first_order(), curves, members, task.width, own),
    )
    if task.adjusted:
        h = h[..., :-1]
        response = response[..., :-1] - response[..., -1:]
    if task.retained is not None and task.arms is None:
        h *= jnp.sqrt(_retained_at(task.retained, groups, t))[:, :, None]
    return Gradients(h[None], response)


def table_errors(task: Task) -> tuple[Array, Array]:
    """Bounds on the errors of h and of the response's gradient, as (scenarios, groups, rows, 1)."""

    def of_curves(curves: Curves, members: tuple[int, ...], zeros: Array) -> tuple[Array, Array]:
        columns = [zeros] * (2 * len(curves.slots[0]))
        if curves.is_table:
            errors = jax.vmap(jax.vmap(lambda x: curves.tabulated(x).table.error))(curves.values)
            columns = list(jnp.moveaxis(errors, -1, 0)[..., None])
        return _columns_in_rows(curves, members, task.width, columns)

    zeros = jnp.zeros((task.scenarios, task.groups, 1))
    return over_curves(task, np.arange(task.groups), zeros, of_curves)


def _retained_at(retained: Atoms, groups: np.ndarray, t: Array) -> Array:
    """The share that responds, on straight lines between the doses that have one."""
    doses, kept = (select(each, groups, 0)[:, None] for each in retained)
    gaps = jnp.diff(doses)
    passed = jnp.clip((t[..., None] - doses[..., :-1]) / jnp.where(gaps > 0, gaps, 1.0), 0, 1)
    return kept[..., 0] + (passed * jnp.where(gaps > 0, jnp.diff(kept), 0.0)).sum(-1)


def idle_rows(task: Task) -> Bool[np.ndarray, "scenarios blocks rows"]:
    """The rows of the information that only pad a block to the common size."""
    parts = []
    for run in task.curves:
        idle = np.ones((run[0].values.shape[0], task.blocks, task.width), bool)
        for curves in run:
            for group, rows in zip(curves.groups, curves.slots, strict=True):
                idle[:, group % task.blocks, rows] = False
        parts.append(idle)
    return np.concatenate(parts)


def are_sane(task: Task, t: Float[Array, "groups doses"]) -> Bool[Array, ""]:
    """Whether each mean is a number at exactly these doses, and each variance is above 0."""

    def check(curves: Curves, _: tuple[int, ...], doses: Array) -> Array:
        def one(values: Array, own: Array) -> Array:
            if curves.is_table:
                # The model was checked at the table's nodes.
                return jnp.isfinite(curves.tabulated(values).table.error).all()
            model, noise, _ = curves.curve(values)
            if task.arms is not None:
                # Nothing lies between listed arms, so their information shows every other fault.
                return noise.is_valid()
            # A built-in model's gradient is finite only where it is, except as a limit at 0.
            asked = own[:1] if curves.smooth else own
            means = predictor_of(model, noise.family, jax.vmap(lambda t: mean_at(model, t))(asked))
            is_finite = (jnp.isfinite(means) | noise.family.is_certain(means)).all()
            return noise.is_valid() & is_finite & noise.stays_positive(means)

        return jax.vmap(jax.vmap(one))(curves.values, doses)

    t = jnp.broadcast_to(t, (task.scenarios, *t.shape))
    return over_curves(task, np.arange(task.groups), t, check).all()
