"""The vectors h(t), whose outer products are the information, and c(t), the estimand's gradient."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._problem.model import mean_and_gradient, mean_at
from .._runtime.compiled import stored
from .._runtime.precision import unpack
from .task import Curves, Task


class Features(NamedTuple):
    """h and c, with the rows of the information on the last axis but one."""

    h: Float[Array, "... rows doses"]
    c: Float[Array, "... rows doses"]


def _at_dose(curves: Curves, values: Array, t: Array) -> tuple[list[Array], Array, Array]:
    """The gradient of the model, and the factors that turn it into h and c."""
    model, sigma, variance = unpack(curves.layout, values)
    mean, gradient = mean_and_gradient(model, t)
    rows = [gradient[k] if k >= 0 else jnp.zeros(()) for k in curves.columns]
    if curves.family == "normal":
        return (
            rows,
            1 / (sigma if variance is None else sigma * jnp.sqrt(variance(t))),
            jnp.ones(()),
        )
    # The square root of π(1 - π), or of the rate, in a form whose derivative stays finite.
    log_slope = mean if curves.family == "poisson" else mean - 2 * jax.nn.softplus(mean)
    root = jnp.exp(log_slope / 2)
    return rows, root, root**2


# Compiled apart, so that the user's function is traced once for each shape and not for each use.
@jax.jit
def _on_doses(curves: Curves, t: Float[Array, "scenarios doses"]) -> tuple[Array, Array]:
    over_doses = jax.vmap(lambda values, dose: _at_dose(curves, values, dose), (None, 0))
    rows, to_h, to_c = jax.vmap(over_doses)(curves.values, t)
    # Selected and not stacked: XLA vectorises the model's exponentials only in this form.
    gradient = jnp.zeros(())
    for k, row in enumerate(rows):
        gradient = jnp.where((jnp.arange(len(rows)) == k)[:, None], row[:, None], gradient)
    gradient = stored(gradient)
    return gradient * to_h[:, None], gradient * to_c[:, None]


def of_group(task: Task, group: int, t: Float[Array, "*scenarios doses"]) -> Features:
    """One group's features under every scenario. The second group's c has a minus sign."""
    t = jnp.broadcast_to(t, (task.scenarios, t.shape[-1]))
    parts, start = [], 0
    for pair in task.curves:
        stop = start + pair[group].values.shape[0]
        parts.append(_on_doses(pair[group], t[start:stop]))
        start = stop
    h, c = (jnp.concatenate(each) for each in zip(*parts, strict=True))
    return Features(h, -c if group else c)


def pool(
    task: Task, by_group: Float[Array, "scenarios 2 ..."]
) -> Float[Array, "scenarios blocks ..."]:
    """From groups to blocks: with shared parameters, the two groups add up in one."""
    return by_group.sum(1, keepdims=True) if task.shared else by_group


def features(
    task: Task, x: Float[Array, "2 points"] | None, z: Float[Array, "*scenarios doses"] | None
) -> tuple[Float[Array, "scenarios 2 rows points"], Float[Array, "scenarios blocks rows doses"]]:
    """h at each group's points `x` and c at the doses `z`, from one evaluation of each model."""
    count = 0 if x is None else x.shape[-1]
    sides = []
    for group in range(2):
        doses = [each for each in (None if x is None else x[group], z) if each is not None]
        t = jnp.concatenate([jnp.broadcast_to(d, (task.scenarios, d.shape[-1])) for d in doses], -1)
        sides.append(of_group(task, group, t))
    h = jnp.stack([side.h[..., :count] for side in sides], 1)
    return h, pool(task, jnp.stack([side.c[..., count:] for side in sides], 1))


def idle_rows(task: Task) -> Bool[np.ndarray, "scenarios blocks rows"]:
    """The rows of the information that only pad a block to the common size."""
    idle = np.concatenate(
        [
            np.broadcast_to(
                np.array([curves.columns for curves in pair]) < 0,
                (pair[0].values.shape[0], 2, task.width),
            )
            for pair in task.curves
        ]
    )
    return idle[:, :1] & idle[:, 1:] if task.shared else idle


def sane(curves: Curves, t: Float[Array, " doses"]) -> Bool[Array, ""]:
    """Whether sigma is positive and the mean is finite at exactly these doses."""

    def check(values: Any) -> Array:
        model, sigma, _ = unpack(curves.layout, values)
        return (sigma > 0) & jnp.isfinite(jax.vmap(lambda dose: mean_at(model, dose))(t)).all()

    return jax.vmap(check)(curves.values).all()
