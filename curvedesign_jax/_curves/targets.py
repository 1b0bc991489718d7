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

from .._runtime.errors import CurveDesignError
from .curves import Gradient, response_of
from .families import Family
from .functions import Snapshot, snapshot
from .model import Model, gradient_of, is_elementary, is_smooth, mean_at, values_of, with_values
from .parameters import scalars_of, with_scalars
from .shape import shape_of

# The response at each dose; and the same, less that at dose 0.
CURVE_TARGETS = ("curve", "placebo_adjusted")
# The dose that has a share of the full effect; and the dose that has a given effect.
DOSE_TARGETS = ("potency", "target_dose")
# Where the smallest dose with an effect is sought, as multiples of the top dose.
_SCAN = np.union1d(np.r_[0.0, np.logspace(-16, 6, 177)], np.linspace(0, 2, 81))
_ZOOM = np.linspace(0, 1, 17)
_ZOOMS = 6
# Multiples of the top dose that stand for infinity; the largest at which the curve is finite.
_FAR = 10.0 ** np.array([1, 2, 3, 4, 6, 9, 12, 18, 27, 40, 60, 90, 130])
# A function with a loop, such as an ODE solver, is asked for no more than this multiple.
_FARTHEST_LOOP = 1e12
# A plateau is level, and a root is met, to this share of the effect.
_LEVEL = 1e-6


def is_curve_target(target: Any) -> bool:
    """Whether the target is a function of the dose, and not a few numbers of each group."""
    return isinstance(target, str) and target in CURVE_TARGETS


def _response(model: Model, family: Family, t: Any) -> Array:
    if not is_elementary(model):
        t = t + jnp.where(t == 0, 1e-150, 0.0)
    return response_of(model, family, mean_at(model, t))


def _responses(model: Model, family: Family, doses: Array) -> Array:
    return jax.vmap(functools.partial(_response, model, family))(doses)


def _moving_responses(model: Model, family: Family, doses: Array) -> Array:
    """The same, where one at an infinite logit or log rate has the derivative 0 and not NaN."""
    if not family.is_counted or is_smooth(model):
        return _responses(model, family, doses)
    still, at = jax.lax.stop_gradient((model, doses))
    held = _responses(still, family, at)
    is_certain = (held == family.min_response) | (held == family.max_response)
    moving = _responses(model, family, jnp.where(is_certain, at[is_certain.argmin()], doses))
    return jnp.where(is_certain, held, moving)


def plateau_dose(model: Model, family: Family, top: Any) -> Float[Array, ""]:
    """A dose that stands for infinity; NaN if the curve has no plateau there."""
    doses = top * (_FAR if is_elementary(model) else _FAR[_FAR <= _FARTHEST_LOOP])
    responses = _responses(model, family, jnp.append(0.0, doses))
    last = jnp.maximum(jnp.cumprod(jnp.isfinite(responses[1:])).sum(), 2)
    effect = responses[last] - responses[0]
    level = jnp.abs(responses[last] - responses[last - 1]) < _LEVEL * jnp.abs(effect)
    return jnp.where(level, doses[last - 1], jnp.nan)


def excess(
    model: Model, family: Family, target: str, goal: Any, far: Any, dose: Any
) -> tuple[Array, Array]:
    """How far the response at `dose` is past its goal, and the effect that is wanted.

    `goal` is a share of the full effect, an effect, or a response, as the target has it.
    """
    if target == "shift":
        reached, low, high = _responses(model, family, jnp.stack([dose, far / 2, far]))
        return reached - goal, high - low
    if target == "target_dose":
        base, reached = _moving_responses(model, family, jnp.stack([jnp.zeros(()), dose]))
        return reached - base - goal, goal
    shape = shape_of(model)
    from_below = shape is not None and shape.two_plateaus and not shape.log_base
    start = -far if from_below else jnp.zeros(())
    base, reached, plateau = _moving_responses(model, family, jnp.stack([start, dose, far]))
    return reached - base - goal * (plateau - base), goal * (plateau - base)


def _first_crossing(
    model: Model, family: Family, target: str, goal: Any, far: Any, top: Any
) -> Array:
    """The smallest dose that reaches the goal, to about 1e-8; NaN if there is none."""
    below, wanted = excess(model, family, target, goal, far, jnp.zeros(()))
    level = goal if target == "shift" else _response(model, family, jnp.zeros(())) - below

    def have_passed(doses: Array) -> Array:
        return (_responses(model, family, doses) - level) * wanted >= 0

    def bracket(doses: Array, passed: Array) -> Array:
        # `passed` is read once: XLA may work it out again for a second use, with other rounding.
        first = passed.argmax()
        return jnp.where(first > 0, doses[first + np.arange(-1, 1)], jnp.nan)

    def zoom(_: Any, ends: Array) -> Array:
        doses = ends[0] * (1 - _ZOOM) + ends[1] * _ZOOM
        # The ends keep their sides. If one is the root itself, rounding could put it on the other.
        passed = (have_passed(jnp.nan_to_num(doses)) | (_ZOOM == 1)) & (_ZOOM > 0)
        return bracket(doses, passed)

    doses = top * _SCAN
    return jax.lax.fori_loop(0, _ZOOMS, zoom, bracket(doses, have_passed(doses))).mean()


def log_dose(
    model: Model, family: Family, target: str, goal: Any, top: Any
) -> tuple[Float[Array, ""], Gradient]:
    """The logarithm of a target dose, and its gradient in the estimated parameters.

    Both are NaN if there is no such dose.

    Args:
        model: A frozen model.
        family: Its family, which says what the response is.
        target: `"potency"`, `"target_dose"`, or `"shift"` for the dose of a response.
        goal: The level, the effect or the response.
        top: The highest dose of the study, which sets the scale of the search.
    """
    still, fixed_goal, top = jax.lax.stop_gradient((model, goal, top))
    far = plateau_dose(still, family, top) if target == "potency" else top
    dose = _first_crossing(still, family, target, fixed_goal, far, top)
    found = jnp.isfinite(dose)
    dose = jnp.where(found, dose, top)
    far = jnp.where(found, far, top)
    free = {name: jnp.asarray(values_of(model)[name], float) for name in model.estimated}

    def missed(at: tuple[Any, Array]) -> Array:
        return excess(with_values(model, at[0]), family, target, goal, far, at[1])[0]

    def newton(dose: Array, _: None) -> tuple[Array, tuple[Any, ...]]:
        miss, (rises, slope) = gradient_of(model, missed, (free, dose))
        return dose - miss / slope, (miss, [-rises[name] / (slope * dose) for name in free])

    # Newton's steps also carry the root's first and second derivatives.
    dose, (misses, rows) = jax.lax.scan(newton, dose, length=3)
    wanted = excess(still, family, target, fixed_goal, far, top)[1]
    exists = jnp.where(found & (jnp.abs(misses[-1]) <= _LEVEL * jnp.abs(wanted)), 1.0, jnp.nan)
    return jnp.log(dose) * exists, [row[-1] * exists for row in rows]


def function_target(model: Model, function: Any) -> tuple[Array, list[Float[Array, " levels"]]]:
    """The values of a target function's snapshot, and their gradients."""

    def values(changes: Any) -> Array:
        return function(scalars_of(with_values(model, changes).parameters))

    free = {name: jnp.asarray(values_of(model)[name], float) for name in model.estimated}
    rows = jax.jacfwd(values)(free)
    return values(free), [rows[name] + 0 * values(free) for name in free]


def target_snapshot(target: Any, model: Model) -> Snapshot:
    """A target function as one of a model's scalar parameters, with a vector as its result."""
    if isinstance(target, dict):
        return target[str(model.names)]

    def call(function: Any, scalars: list[Any]) -> Any:
        try:
            found = function(with_scalars(model.parameters, scalars, jnp.stack))
        except (KeyError, AttributeError) as error:
            raise CurveDesignError(
                f"The target asks for {error}, and a model has only {', '.join(model.names)}. "
                "Use parameters that every group has."
            ) from None
        return jnp.asarray(found, float).reshape(-1)

    return snapshot(target, len(model.names), call, jax.tree.structure(model.parameters))
