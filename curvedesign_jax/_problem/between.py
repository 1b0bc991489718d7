"""The variation between subjects that a group states, and what goes with it in its noise."""

from collections.abc import Mapping
from typing import NamedTuple

from jaxtyping import Float

from .._curves.model import Model, values_of
from .._runtime.errors import CurveDesignError, brief, unknown
from .._runtime.values import Numbers, numbers, require

# The last part of the path of a deviation that is a share of its parameter's guess.
RELATIVE = ".cv"


class Relative(NamedTuple):
    """A standard deviation as a share of its parameter's guess: a coefficient of variation."""

    cv: Float[Numbers, ""]


Between = dict[str, Float[Numbers, ""] | Relative]


def deviation(key: str, value: object) -> Float[Numbers, ""]:
    """A checked standard deviation."""
    number = numbers(key, value, 0)
    require(
        lambda x: x >= 0,
        f"{key} is a standard deviation, and cannot be {{}}. Give one from 0 up.",
        number,
    )
    return number


def read_deviation(key: str, given: object) -> Float[Numbers, ""] | Relative:
    """A standard deviation in its parameter's unit, or from text such as "30%" a relative one."""
    if isinstance(given, Relative):
        return Relative(deviation(key, given.cv))
    if not isinstance(given, str):
        return deviation(key, given)
    text = given.strip()
    try:
        number = float(text.removesuffix("%").replace(",", "." if text.endswith("%") else ","))
    except ValueError:
        raise CurveDesignError(
            f'{key} must be a standard deviation, or a percentage such as "30%", not '
            f"{brief(given)}."
        ) from None
    return Relative(deviation(key, number) / 100) if text.endswith("%") else deviation(key, number)


def checked_between(given: object, model: Model) -> Between | None:
    """The standard deviations between subjects of some of a model's parameters, or None."""
    if not isinstance(given, Mapping | None):
        raise CurveDesignError(
            'between must give standard deviations by parameter, such as { e0 = 2, ed50 = "30%" }, '
            f"not {brief(given)}."
        )
    found = {}
    for name, value in (given or {}).items():
        if str(name) not in model.names:
            raise unknown("parameter in between:", name, model.names)
        found[str(name)] = own = read_deviation(f"between.{name}", value)
        if isinstance(own, Relative):
            require(
                lambda guess: guess != 0,
                f"between.{name} is a percentage of the guess, which is 0. Give the standard "
                "deviation itself.",
                values_of(model)[str(name)],
            )
    return found or None


def checked_autocorrelation(given: object) -> Float[Numbers, ""] | None:
    """The correlation of two errors one unit apart, or None."""
    if given is None:
        return None
    number = numbers("autocorrelation", given, 0)
    require(
        lambda x: (x >= 0) & (x < 1), "autocorrelation must be from 0 to below 1, not {}.", number
    )
    return number


def in_parameter_units(between: Between | None, model: Model) -> dict[str, Numbers] | None:
    """Every deviation in the unit of its parameter."""
    if between is None:
        return None
    guess = values_of(model)
    return {
        name: own.cv * abs(guess[name]) if isinstance(own, Relative) else own
        for name, own in between.items()
    }


def as_written(between: Between) -> dict[str, float | str]:
    """The deviations as a study file gives them."""
    return {
        name: f"{100 * float(own.cv):.15g}%" if isinstance(own, Relative) else float(own)
        for name, own in between.items()
    }
