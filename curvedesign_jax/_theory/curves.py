"""Evaluating the groups' curves: the gradient f of each model, and what its family makes of it.

| family   | h            | gradient of the response |
|----------|--------------|--------------------------|
| normal   | f / σ        | f                        |
| binomial | f √(π(1-π))  | f π(1-π)                 |
| poisson  | f √r         | f r                      |
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._problem.functions import Snapshot
from .._problem.model import Model, mean_and_gradient, mean_at
from .._runtime.differences import differenced
from .._runtime.fusion import fusing
from .._runtime.linalg import product, select, stack_rows
from .._runtime.precision import unpack
from .task import Curves, Task


class Gradients(NamedTuple):
    """h, whose outer products are the information, and the gradient of the expected response."""

    h: Float[Array, "scenarios groups rows doses"]
    response: Float[Array, "scenarios groups rows doses"]


def response_of(family: str, mean: Any) -> Any:
    """The expected response: the mean itself, the probability, or the rate."""
    return {"binomial": jax.nn.sigmoid, "poisson": jnp.exp}.get(family, jnp.asarray)(mean)


def is_certain(family: str, mean: Any) -> Any:
    """Whether a logit or log rate is infinite, as that of a control can be: nothing is learnt."""
    return ((family != "normal") & (mean == -np.inf)) | ((family == "binomial") & (mean == np.inf))


def spread_of(variance: Any, doses: Float[Array, " doses"]) -> Float[Array, " doses"]:
    """The standard deviation at some doses, in units of sigma, from a variance function."""
    return jnp.sqrt(jax.vmap(variance)(doses))


def differentiable(model: Model, function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """A function that takes a model's gradient, in a form that can be differentiated again."""
    once = isinstance(model.fn, Snapshot) and model.fn.program.once
    return differenced(function) if once else function


def _at_dose(curves: Curves, values: Array, t: Array) -> tuple[list[Array], Array, Array]:
    """f, and the factors that turn it into h and into the gradient of the response."""
    model, sigma, variance, _ = unpack(curves.layout, values)
    if curves.elementary:
        mean, gradient = mean_and_gradient(model, t)
    else:
        mean, gradient = differentiable(
            model, lambda x: mean_and_gradient(unpack(curves.layout, x[1:])[0], x[0])
        )(jnp.append(t, values))
    if curves.family == "normal":
        spread = sigma if variance is None else sigma * jnp.sqrt(variance(t))
        return gradient, 1 / spread, jnp.ones(())
    certain = is_certain(curves.family, mean)
    mean, *gradient = (jnp.where(certain, 0.0, each) for each in (mean, *gradient))
    # The square root of π(1 - π), or of the rate, in a form whose derivative stays finite.
    root = jnp.exp((mean if curves.family == "poisson" else mean - 2 * jax.nn.softplus(mean)) / 2)
    return gradient, root, root**2


def in_rows(
    curves: Curves, members: np.ndarray, width: int, rows: list[Array]
) -> Float[Array, "scenarios members rows n"]:
    """A vector by estimated parameter, placed in the rows of each member's block."""
    places = np.array(curves.rows)[members]
    if (places == np.arange(len(rows))).all():
        return stack_rows([*rows, *[jnp.zeros_like(rows[0])] * (width - len(rows))])
    return product(
        jnp.asarray(places[:, None] == np.arange(width)[:, None], float), stack_rows(rows)
    )


# Compiled apart, so that a model is traced once for each shape and not for each use.
@jax.jit(static_argnums=(0, 2, 3))
def _on_doses(
    _fused: bool, curves: Curves, members: tuple[int, ...], width: int, t: Array
) -> Gradients:
    over_doses = jax.vmap(lambda values, dose: _at_dose(curves, values, dose), (None, 0))
    values, shape = select(curves.values, np.array(members), 1), t.shape
    found = jax.vmap(over_doses)(values.reshape(-1, values.shape[-1]), t.reshape(-1, shape[-1]))
    rows, to_h, to_response = jax.tree.map(lambda each: each.reshape(shape), found)
    f = in_rows(curves, np.array(members), width, rows)
    return Gradients(f * to_h[:, :, None], f * to_response[:, :, None])


def over_curves(
    task: Task,
    groups: Int[np.ndarray, " groups"],
    t: Float[Array, "scenarios groups ..."],
    function: Callable[[Curves, tuple[int, ...], Array], Any],
) -> Any:
    """`function(curves, members, t)` for each model, put together by scenario and group."""
    runs, start = [], 0
    for run in task.curves:
        stop, parts, done = start + run[0].values.shape[0], [], []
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
    """The gradients of every group, or of the listed ones, each at its own doses."""
    groups = np.arange(task.groups) if groups is None else groups
    t = jnp.broadcast_to(t, (task.scenarios, groups.size, t.shape[-1]))
    return over_curves(
        task,
        groups,
        t,
        lambda curves, members, own: _on_doses(fusing(), curves, members, task.width, own),
    )


def idle_rows(task: Task) -> Bool[np.ndarray, "scenarios blocks rows"]:
    """The rows of the information that only pad a block to the common size."""
    parts = []
    for run in task.curves:
        idle = np.ones((run[0].values.shape[0], task.blocks, task.width), bool)
        for curves in run:
            for group, rows in zip(curves.groups, curves.rows, strict=True):
                idle[:, group % task.blocks, rows] = False
        parts.append(idle)
    return np.concatenate(parts)


def are_sane(task: Task, t: Float[Array, "groups doses"]) -> Bool[Array, ""]:
    """Whether each sigma is positive, and each mean is a number at exactly these doses."""

    def check(curves: Curves, _: Any, doses: Array) -> Array:
        def one(values: Array, own: Array) -> Array:
            model, sigma, _, _ = unpack(curves.layout, values)
            # A built-in model's gradient is finite only where it is, except as a limit at 0.
            means = jax.vmap(lambda dose: mean_at(model, dose))(own[:1] if curves.smooth else own)
            return (sigma > 0) & (jnp.isfinite(means) | is_certain(curves.family, means)).all()

        return jax.vmap(jax.vmap(one))(curves.values, doses)

    t = jnp.broadcast_to(t, (task.scenarios, *t.shape))
    return over_curves(task, np.arange(task.groups), t, check).all()
