"""Targets other than the curve: potency, target doses, and functions of the parameters.

A dose d at which the response m(d, θ) reaches a goal y(θ) has the gradient
∇d = (∇y - ∇m) / (∂m/∂d). So it needs a root and no closed form, and any model will do.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._problem.model import (
    Model,
    gradient_of,
    is_elementary,
    mean_at,
    own_mean,
    values_of,
    with_values,
)
from .._problem.parameters import scalars_of
from .._runtime.errors import CurveDesignError
from .._runtime.lanes import where_finite
from .._runtime.precision import in_float64, pack, unpack
from .curves import differentiable, in_rows, over_curves, response_of
from .task import Curves, Task

# Where the smallest dose with an effect is sought, as multiples of the top dose.
_SCAN = np.union1d(np.r_[0.0, np.logspace(-16, 6, 177)], np.linspace(0, 2, 81))
_ZOOM, _ZOOMS = np.linspace(0, 1, 17), 6
# Multiples of the top dose that stand for infinity; the largest at which the curve is finite.
_FAR = 10.0 ** np.array([1, 2, 3, 4, 6, 9, 12, 18, 27, 40, 60, 90, 130])
# A function with a loop, such as an ODE solver, is asked for no more than this multiple.
_FARTHEST_LOOP = 1e12
# A plateau is level, and a root is met, to this share of the effect.
_LEVEL = 1e-6


def _response(model: Model, family: str, t: Any) -> Array:
    if not is_elementary(model):
        t = t + jnp.where(t == 0, 1e-150, 0.0)
    return response_of(family, mean_at(model, t))


def _responses(model: Model, family: str, doses: Array) -> Array:
    return jax.vmap(functools.partial(_response, model, family))(doses)


def plateau_dose(model: Model, family: str, top: Any) -> Float[Array, ""]:
    """A dose that stands for infinity; NaN if the curve has no plateau there."""
    doses = top * (_FAR if is_elementary(model) else _FAR[_FAR <= _FARTHEST_LOOP])
    responses = _responses(model, family, jnp.append(0.0, doses))
    last = jnp.maximum(jnp.cumprod(jnp.isfinite(responses[1:])).sum(), 2)
    effect = responses[last] - responses[0]
    level = jnp.abs(responses[last] - responses[last - 1]) < _LEVEL * jnp.abs(effect)
    return jnp.where(level, doses[last - 1], jnp.nan)


def _two_plateaus(model: Model) -> bool:
    """Whether the curve is the logistic one, whose effect counts from its plateau below dose 0."""
    return (mean := own_mean(model)) is not None and mean.study.get("model") == "logistic"


def excess(model: Model, family: str, goal: Any, far: Any, dose: Any) -> tuple[Array, Array]:
    """How far the response at `dose` is past its goal, and the effect that is wanted.

    `goal` is a share of the full effect if `far` is the plateau's dose; if that is None, an effect.
    """
    start = -far if far is not None and _two_plateaus(model) else jnp.zeros(())
    doses = jnp.stack([start, dose, *([] if far is None else [far])])
    base, reached, *plateau = _responses(model, family, doses)
    wanted = goal * (plateau[0] - base) if plateau else goal
    return reached - base - wanted, wanted


def _first_crossing(model: Model, family: str, goal: Any, far: Any, top: Any) -> Array:
    """The smallest dose that reaches the goal, to about 1e-8; NaN if there is none."""
    below, wanted = excess(model, family, goal, far, jnp.zeros(()))
    level = _response(model, family, jnp.zeros(())) - below

    def bracket(doses: Array) -> Array:
        passed = (_responses(model, family, doses) - level) * wanted >= 0
        first = passed.argmax()
        return jnp.where(passed[first] & (first > 0), doses[first + np.arange(-1, 1)], jnp.nan)

    def zoom(_: Any, ends: Array) -> Array:
        found = bracket(jnp.nan_to_num(ends[0] * (1 - _ZOOM) + ends[1] * _ZOOM))
        return jnp.where(jnp.isnan(found), ends, found)

    return jax.lax.fori_loop(0, _ZOOMS, zoom, bracket(top * _SCAN)).mean()


def log_dose(
    model: Model, family: str, target: str, goal: Any, top: Any
) -> tuple[Float[Array, ""], list[Float[Array, ""]]]:
    """The logarithm of a target dose, and its gradient in the estimated parameters.

    Both are NaN if there is no such dose.

    Args:
        model: A frozen model.
        family: Its family, which says what the response is.
        target: `"potency"`, for which `goal` is a level, or `"target_dose"`, for an effect.
        goal: The level or the effect.
        top: The highest dose of the study, which sets the scale of the search.
    """
    still, fixed_goal, top = jax.lax.stop_gradient((model, goal, top))
    far = plateau_dose(still, family, top) if target == "potency" else None
    dose = _first_crossing(still, family, fixed_goal, far, top)
    found = jnp.isfinite(dose)
    dose, far = jnp.where(found, dose, top), None if far is None else jnp.where(found, far, top)
    free = {name: jnp.asarray(values_of(model)[name], float) for name in model.estimated}

    def missed(at: tuple[Any, Array]) -> Array:
        return excess(with_values(model, at[0]), family, goal, far, at[1])[0]

    def newton(dose: Array, _: None) -> tuple[Array, tuple[Any, ...]]:
        miss, (rises, slope) = gradient_of(model, missed, (free, dose))
        return dose - miss / slope, (miss, [-rises[name] / (slope * dose) for name in free])

    # Newton's steps also carry the root's first and second derivatives.
    dose, (misses, rows) = jax.lax.scan(newton, dose, length=3)
    wanted = excess(still, family, fixed_goal, far, top)[1]
    exists = jnp.where(found & (jnp.abs(misses[-1]) <= _LEVEL * jnp.abs(wanted)), 1.0, jnp.nan)
    return jnp.log(dose) * exists, [row[-1] * exists for row in rows]


def function_target(model: Model, function: Any) -> tuple[Array, list[Float[Array, " levels"]]]:
    """The values of a target function's snapshot, and their gradients."""

    def values(changes: Any) -> Array:
        return function(scalars_of(with_values(model, changes).parameters))

    free = {name: jnp.asarray(values_of(model)[name], float) for name in model.estimated}
    rows = jax.jacfwd(values)(free)
    return values(free), [rows[name] + 0 * values(free) for name in free]


def _gradients(task: Task, target: str | None, goals: Array | None) -> Array:
    sizes = set()

    def of_curves(curves: Curves, members: tuple[int, ...], top: Array) -> Array:
        def at_goal(packed: Array) -> list[Array]:
            model = unpack(curves.layout, packed[2:])[0]
            return log_dose(model, curves.family, str(target), packed[0], packed[1])[1]

        def one(values: Array, top: Array) -> list[Array]:
            model, _, _, function = unpack(curves.layout, values)
            if goals is None:
                return function_target(model, function)[1]
            solve = differentiable(model, at_goal)
            return jax.vmap(lambda goal: solve(jnp.append(jnp.stack([goal, top]), values)))(goals)

        rows = jax.vmap(jax.vmap(one))(curves.values, top)
        sizes.add(rows[0].shape[-1])
        if len(sizes) > 1 or 0 in sizes:
            raise CurveDesignError(
                f"The target gives {sorted(sizes)} numbers. Give as many for each group, from 1 up."
            )
        return in_rows(curves, np.array(members), task.width, rows)

    tops = jnp.broadcast_to(jnp.abs(task.ends).max(-1), (task.scenarios, task.groups))
    return over_curves(task, np.arange(task.groups), tops, of_curves)


def _guarded(task: Task, target: str | None, goals: Array | None) -> Array:
    layout, vector = pack((task, target, goals))
    return where_finite(lambda numbers: _gradients(*unpack(layout, numbers)))(vector)


def target_gradients(
    task: Task, target: Any, goals: Any
) -> Float[Array, "scenarios groups rows levels"]:
    """The gradient of each group's target, at each level, effect or entry of a function."""
    return in_float64(_guarded, task, target if isinstance(target, str) else None, goals)
