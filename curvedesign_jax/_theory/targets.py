"""The gradients of a target other than the curve, for every group, scenario and level."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._curves.curves import Curves, differentiable
from .._curves.model import Model
from .._curves.targets import function_target, log_dose
from .._runtime.errors import CurveDesignError
from .._runtime.lanes import where_finite
from .._runtime.precision import in_float64, pack, unpack
from .._runtime.values import Numbers
from .gradients import in_rows, over_curves
from .task import Task


def _gradients(task: Task, target: str | None, goals: Array | None) -> Array:
    """The gradients of the named dose target at `goals`, or of the user's target function."""
    sizes = set()

    def of_curves(curves: Curves, members: tuple[int, ...], top: Array) -> Array:
        def at_goal(model: Model, goal: Array, top: Array) -> list[Array]:
            return log_dose(model, curves.family, str(target), goal, top)[1]

        def one(values: Array, top: Array) -> list[Array]:
            model, _, function = curves.curve(values)
            if goals is None:
                return function_target(model, function)[1]
            return jax.vmap(lambda goal: differentiable(model, at_goal, goal, top))(goals)

        rows = jax.vmap(jax.vmap(one))(curves.values, top)
        sizes.add(rows[0].shape[-1])
        if len(sizes) > 1 or 0 in sizes:
            raise CurveDesignError(
                f"The target gives {sorted(sizes)} numbers. Give as many for each group, from 1 up."
            )
        return in_rows(curves, np.array(members), task.width, rows)

    tops = jnp.broadcast_to(jnp.abs(task.ends).max(-1), (task.scenarios, task.groups))
    return over_curves(task, np.arange(task.groups), tops, of_curves)


def _gradients_where_finite(task: Task, target: str | None, goals: Array | None) -> Array:
    """`_gradients`, with derivatives of 0 if any result is not finite."""
    layout, vector = pack((task, target, goals))
    return where_finite(lambda numbers: _gradients(*unpack(layout, numbers)))(vector)


def target_gradients(
    task: Task, target: str | Callable[..., object], goals: Float[Numbers, " levels"] | None
) -> Float[Array, "scenarios groups rows levels"]:
    """The gradient of each group's target, at each level, effect or entry of a function."""
    return in_float64(
        _gradients_where_finite, task, target if isinstance(target, str) else None, goals
    )
