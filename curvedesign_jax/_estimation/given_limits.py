"""The limits that a user gives for parameters. Equal ends *hold* a parameter at that value."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from .._curves.builtin import check_domain
from .._curves.model import Model, values_of, with_values
from .._curves.roles import Range
from .._curves.shape import shape_of
from .._runtime.errors import CurveDesignError, brief, unknown
from .._runtime.precision import traced
from .._runtime.values import Numbers, numbers, replace

# Values that differ by less than this share differ by rounding.
_SAME_VALUE = 1e-9


def _checked_range(parameter: str, given: Numbers) -> Range:
    """The user's limits of one parameter, as a pair of floats. Traced ends pass unchecked."""
    if traced(given):
        return given[0], given[1]
    try:
        lower, upper = (float(end) for end in given)
    except (TypeError, ValueError):
        lower = upper = np.nan
    if not (lower < upper or (lower == upper and np.isfinite(lower))):
        raise CurveDesignError(
            f"limits of {parameter} must be (lower, upper) in that order, or one finite value "
            f"twice to hold it there, not {brief(given)}."
        )
    return lower, upper


def limits_by_group(limits: object, models: Mapping[str, Model]) -> dict[str, dict[str, Range]]:
    """Check the user's `limits`, and sort them by group and then by parameter.

    A key is a parameter's name, which applies to every group that has it, or a path such as
    `"a.ed50"`, which applies to one group and overrides the name.
    """
    if not isinstance(limits, Mapping | None):
        raise CurveDesignError(f'limits must be like {{"ed50": (0.01, 2)}}, not {brief(limits)}.')
    keys_by_parameter = {
        (group, parameter): (parameter, f"{group}.{parameter}")
        for group, model in models.items()
        for parameter in model.estimated
    }
    valid_keys = dict.fromkeys(key for keys in keys_by_parameter.values() for key in keys)
    for key in limits or {}:
        if key not in valid_keys:
            raise unknown("parameter in limits:", key, valid_keys)
    by_group: dict[str, dict[str, Range]] = {group: {} for group in models}
    for (group, parameter), keys in keys_by_parameter.items():
        for key in keys:
            if limits and limits.get(key) is not None:
                by_group[group][parameter] = _checked_range(parameter, limits[key])
    return by_group


def held_values(limits: Mapping[str, Range]) -> dict[str, Float[Numbers, ""]]:
    """The values of the parameters whose limits are equal.

    Traced ends cannot be compared, so they count as equal only if they are the same object.
    """
    return {
        parameter: numbers(f"limits of {parameter}", lower, 0)
        for parameter, (lower, upper) in limits.items()
        if (lower is upper if traced(lower, upper) else lower == upper)
    }


def with_held_parameters_known(model: Model, limits: Mapping[str, Range]) -> Model:
    """Return the model with each parameter that has equal limits made known, at that value."""
    held = {name: value for name, value in held_values(limits).items() if name in model.estimated}
    if not held:
        return model
    if len(held) == len(model.estimated):
        raise CurveDesignError(
            f"limits hold every parameter of the model: {', '.join(held)}. Leave at least one "
            "to estimate."
        )
    if (shape := shape_of(model)) is not None:
        check_domain(shape, held)
    known = tuple(name for name in model.names if name in model.known or name in held)
    return replace(with_values(model, held), known=known)


def check_held_at_truth(name: str, model: Model, limits: Mapping[str, Range]) -> None:
    """Refuse to simulate a group whose limits hold a parameter at other than its true value."""
    for parameter, held in held_values(limits).items():
        true_value = float(values_of(model)[parameter])
        if not np.isclose(true_value, held, rtol=_SAME_VALUE, atol=0):
            raise CurveDesignError(
                f"{name}.{parameter} = {true_value:g} is outside the limits of its fit, which hold "
                f"it at {held:g}. Give the study and the limits the same value."
            )
