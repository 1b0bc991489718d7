"""The limits that a user gives for parameters. Equal ends hold a parameter at that value."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._curves.builtin import check_domain
from .._curves.model import Model, values_of, with_values
from .._curves.roles import Range
from .._curves.shape import shape_of
from .._runtime.errors import CurveDesignError, brief, unknown
from .._runtime.precision import traced
from .._runtime.values import numbers, replace

# Values that differ by less than this share differ by rounding.
_SAME_VALUE = 1e-9


def _checked_range(key: str, given: Any) -> Range:
    if traced(given):
        return given[0], given[1]
    try:
        lower, upper = (float(end) for end in given)
    except (TypeError, ValueError):
        lower = upper = np.nan
    if not (lower < upper or (lower == upper and np.isfinite(lower))):
        raise CurveDesignError(
            f"limits of {key} must be (lower, upper) in that order, or one finite value twice to "
            f"hold it there, not {brief(given)}."
        )
    return lower, upper


def limits_by_group(limits: Any, models: Mapping[str, Model]) -> dict[str, dict[str, Range]]:
    """Each group's limits, from limits by parameter name or path, each of which must name one."""
    if not isinstance(limits, Mapping | None):
        raise CurveDesignError(f'limits must be like {{"ed50": (0.01, 2)}}, not {brief(limits)}.')
    paths = {
        (name, key): (key, f"{name}.{key}") for name, m in models.items() for key in m.estimated
    }
    valid = dict.fromkeys(path for both in paths.values() for path in both)
    for path in limits or {}:
        if path not in valid:
            raise unknown("parameter in limits:", path, valid)
    found: dict[str, dict[str, Range]] = {name: {} for name in models}
    for (name, key), both in paths.items():
        for path in both:
            if limits and limits.get(path) is not None:
                found[name][key] = _checked_range(key, limits[path])
    return found


def held_values(limits: Mapping[str, Range]) -> dict[str, Any]:
    """The values of the parameters whose limits are equal. Traced ends must be one object."""
    return {
        key: numbers(f"limits of {key}", lower, 0)
        for key, (lower, upper) in limits.items()
        if (lower is upper if traced(lower, upper) else lower == upper)
    }


def with_held_known(model: Model, limits: Mapping[str, Range]) -> Model:
    """The model, in which each parameter with equal limits is known to have that value."""
    values = {key: x for key, x in held_values(limits).items() if key in model.estimated}
    if not values:
        return model
    if len(values) == len(model.estimated):
        raise CurveDesignError(
            f"limits hold every parameter of the model: {', '.join(values)}. Leave at least one "
            "to estimate."
        )
    if (shape := shape_of(model)) is not None:
        check_domain(shape, values)
    known = tuple(name for name in model.names if name in model.known or name in values)
    return replace(with_values(model, values), known=known)


def check_truth_is_held(name: str, model: Model, limits: Mapping[str, Range]) -> None:
    """Refuse to simulate a curve whose fits would hold a parameter at a value that it lacks."""
    for key, held in held_values(limits).items():
        if not np.isclose(value := float(values_of(model)[key]), held, rtol=_SAME_VALUE, atol=0):
            raise CurveDesignError(
                f"{name}.{key} = {value:g} is outside the limits of its fit, which hold it at "
                f"{held:g}. Give the study and the limits the same value."
            )
