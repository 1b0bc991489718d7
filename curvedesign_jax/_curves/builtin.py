"""The built-in shapes. Each is one entry of `SHAPES`."""

import functools
import math
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from .._runtime import sizes
from .._runtime.errors import CurveDesignError, at_most, unknown
from .._runtime.values import numbers, require
from .model import Model
from .roles import (
    AnyDose,
    DoseLike,
    Exponent,
    Growth,
    Known,
    Level,
    Linear,
    Midpoint,
    Role,
    Slope,
    Width,
)
from .shape import Shape, safe_log

# exp(-exp(x)) is 0 from far below this x, and its derivatives do not yet overflow.
_SATURATED = 40.0


def _linear(t: Any, p: Any) -> Any:
    return p["e0"] + p["slope"] * t


def _quadratic(t: Any, p: Any) -> Any:
    return p["e0"] + (p["b1"] + p["b2"] * t) * t


def _polynomial(t: Any, p: Any) -> Any:
    total = 0.0
    for k in reversed(range(len(p))):
        total = total * t + p[f"b{k}"]
    return total


def _michaelis_menten(t: Any, p: Any) -> Any:
    return p["vmax"] * (t / (p["km"] + t))


def _emax(t: Any, p: Any) -> Any:
    return p["e0"] + p["emax"] * (t / (p["ed50"] + t))


def _share(step: Callable[[Any], Any], t: Any, middle: Any, hill: Any) -> Any:
    """A step from 0 to 1 in log dose. Written with t**hill, it would overflow in some units."""
    inside = step(hill * safe_log(t / middle))
    return jnp.where(t == 0, jnp.where(hill > 0, 0.0, 1.0), inside)


def _sigmoid_emax(t: Any, p: Any) -> Any:
    return p["e0"] + p["emax"] * _share(jax.nn.sigmoid, t, p["ed50"], p["hill"])


def _exponential(t: Any, p: Any) -> Any:
    return p["base"] + p["scale"] * jnp.exp(t / p["delta"])


def _loglinear(t: Any, p: Any) -> Any:
    return p["e0"] + p["slope"] * jnp.log(t + p["offset"])


def _logistic(t: Any, p: Any) -> Any:
    return p["e0"] + p["emax"] * jax.nn.sigmoid((t - p["ed50"]) / p["delta"])


def _beta(t: Any, p: Any) -> Any:
    a = p["delta1"]
    b = p["delta2"]
    x = t / p["scal"]
    # The division may round, so the upper end is found from t itself.
    rest = (p["scal"] - t) / p["scal"]
    log_peak = a * jnp.log(a / (a + b)) + b * jnp.log(b / (a + b))
    shape = jnp.exp(a * safe_log(x) + b * safe_log(rest) - log_peak)
    return p["e0"] + p["emax"] * jnp.where((x == 0) | (rest == 0), 0.0, shape)


def _log_logistic(x: Any, p: Any) -> Any:
    return jax.nn.sigmoid(x)


def _asymmetric(x: Any, p: Any) -> Any:
    return jnp.exp(p["asymmetry"] * jax.nn.log_sigmoid(x))


def _weibull_1(x: Any, p: Any) -> Any:
    return jnp.exp(-jnp.exp(jnp.minimum(-x, _SATURATED)))


def _weibull_2(x: Any, p: Any) -> Any:
    return -jnp.expm1(-jnp.exp(jnp.minimum(x, _SATURATED)))


def _log_normal(x: Any, p: Any) -> Any:
    return jax.lax.erfc(-x / math.sqrt(2)) / 2


def _between_plateaus(step: Callable[[Any, Any], Any], middle: str, t: Any, p: Any) -> Any:
    share = _share(lambda x: step(x, p), t, p[middle], p["hill"])
    height = p["top"] - p["bottom"]
    if "hormesis" in p:
        height += p["hormesis"] * t / p[middle]
    return p["bottom"] + height * share


def _of_drc(
    names: list[str], equation: str, step: Callable[[Any, Any], Any], middle: str, **more: Role
) -> list[Shape]:
    """A shape of drc with free plateaus, then with a bottom of 0, and then with a top of 1 too."""
    mean = functools.partial(_between_plateaus, step, middle)
    free = {
        "bottom": Level(),
        "top": Level(),
        middle: AnyDose(positive=True),
        "hill": Slope(),
    } | more
    from_zero = free | {"bottom": Known(value=0.0)}
    variants = (free, from_zero, from_zero | {"top": Known(value=1.0)})
    return [
        Shape(name, f"bottom + {equation}", mean, roles, from_zero=True, gives_response=True)
        for name, roles in zip(names, variants, strict=False)
    ]


_POWER = Exponent(positive=True, limits=(0.05, 4), wide=(0.002, 100))
_LINE = {"e0": Linear(), "slope": Linear()}
_EFFECT = {"e0": Linear(), "emax": Linear()}
_ENTRIES = [
    Shape("linear", "e0 + slope * t", _linear, _LINE),
    Shape(
        "quadratic",
        "e0 + b1 * t + b2 * t^2",
        _quadratic,
        {"e0": Linear(), "b1": Linear(), "b2": Linear()},
    ),
    Shape("polynomial", "b0 + b1 * t + ...", _polynomial, {}),
    Shape(
        "michaelis_menten",
        "vmax * t / (km + t)",
        _michaelis_menten,
        {"vmax": Linear(), "km": DoseLike()},
        from_zero=True,
    ),
    Shape(
        "emax", "e0 + emax * t / (ed50 + t)", _emax, _EFFECT | {"ed50": DoseLike()}, from_zero=True
    ),
    Shape(
        "sigmoid_emax",
        "e0 + emax / (1 + (ed50 / t)^hill)",
        _sigmoid_emax,
        _EFFECT
        | {"ed50": DoseLike(positive=True), "hill": Exponent(limits=(0.5, 10), wide=(0.02, 100))},
        from_zero=True,
    ),
    Shape(
        "exponential",
        "base + scale * exp(t / delta)",
        _exponential,
        {"base": Linear(), "scale": Linear(), "delta": Growth()},
    ),
    Shape("loglinear", "e0 + slope * log(t + offset)", _loglinear, _LINE | {"offset": DoseLike()}),
    Shape(
        "logistic",
        "e0 + emax * expit((t - ed50) / delta)",
        _logistic,
        _EFFECT | {"ed50": Midpoint(), "delta": Width()},
        two_plateaus=True,
    ),
    Shape(
        "beta",
        "e0 + emax * ((1 + delta2 / delta1) * t / scal)^delta1 "
        "* ((1 + delta1 / delta2) * (1 - t / scal))^delta2",
        _beta,
        _EFFECT
        | {"delta1": _POWER, "delta2": _POWER, "scal": Known(positive=True, per_top_dose=1.2)},
        from_zero=True,
    ),
    *_of_drc(
        ["LL.4", "LL.3", "LL.2"], "(top - bottom) / (1 + (ed50 / t)^hill)", _log_logistic, "ed50"
    ),
    *_of_drc(
        ["LL.5"],
        "(top - bottom) / (1 + (location / t)^hill)^asymmetry",
        _asymmetric,
        "location",
        asymmetry=Exponent(positive=True, limits=(0.01, 100), typical=(0.2, 5)),
    ),
    *_of_drc(
        ["W1.4", "W1.3", "W1.2"],
        "(top - bottom) * exp(-(location / t)^hill)",
        _weibull_1,
        "location",
    ),
    *_of_drc(
        ["W2.4", "W2.3", "W2.2"],
        "(top - bottom) * (1 - exp(-(t / location)^hill))",
        _weibull_2,
        "location",
    ),
    *_of_drc(
        ["LN.4", "LN.3", "LN.2"],
        "(top - bottom) * (1 + erf(hill * log(t / ed50) / sqrt(2))) / 2",
        _log_normal,
        "ed50",
    ),
    *_of_drc(
        ["BC.5", "BC.4"],
        "(top - bottom + hormesis * t / location) / (1 + (location / t)^hill)",
        _log_logistic,
        "location",
        hill=Exponent(limits=(-100, -0.02), typical=(1.05, 15)),
        hormesis=Linear(),
    ),
]
SHAPES = {each.name: each for each in _ENTRIES}


def _plain(name: str) -> str:
    return re.sub(r"[\s_.()-]", "", name.lower())


_SPELLINGS = {_plain(name): name for name in SHAPES} | {
    "sigemax": "sigmoid_emax",
    "betamod": "beta",
    "linlog": "loglinear",
    "mm": "michaelis_menten",
}


def find(name: object) -> Shape:
    """A built-in shape by its name, in any case, or by the name that DoseFinding gives it."""
    if not isinstance(name, str) or _plain(name) not in _SPELLINGS:
        raise unknown("model", name, SHAPES)
    return SHAPES[_SPELLINGS[_plain(name)]]


def check_domain(shape: Shape, values: Mapping[str, Any]) -> None:
    """Refuse values that a shape's parameters cannot have."""
    for key, value in values.items():
        if shape.role(key).positive:
            require(lambda x: x > 0, f"parameters.{key} must be above 0, not {{}}.", value)


def build(name: str, parameters: Mapping[str, Any], known: Iterable[str] = ()) -> Model:
    """A built-in model with its parameters checked."""
    shape = find(name)
    at_most("The number of parameters", len(parameters), sizes.PARAMETERS)
    names = shape.parameters or tuple(f"b{k}" for k in range(max(len(parameters), 1)))
    fixed = {key: role for key, role in shape.roles.items() if isinstance(role, Known)}
    given: dict[str, Any] = {}
    for key, value in parameters.items():
        if str(key).lower() not in names:
            raise unknown(f"parameter of the {shape.name} model:", key, names)
        if str(key).lower() in given:
            raise CurveDesignError(f"parameters.{key} is given twice. Remove one.")
        given[str(key).lower()] = numbers(f"parameters.{key}", value, 0)
    for key, role in fixed.items():
        if role.value is not None:
            given.setdefault(key, numbers(key, role.value))
    if missing := [key for key in names if key not in given]:
        raise CurveDesignError(
            f"parameters of the {shape.name} model lack {', '.join(missing)}. "
            f"Give each of {', '.join(names)}."
        )
    check_domain(shape, {key: given[key] for key in names})
    held = [str(each).lower() for each in ([known] if isinstance(known, str) else known)]
    return Model(shape, {key: given[key] for key in names}, (*held, *fixed))


def as_model(model: Any, top_dose: Any) -> Model:
    """A model to fit, from itself or from its name. A name's values are placeholders."""
    if isinstance(model, Model):
        return model
    shape = find(model)
    if not shape.parameters:
        raise CurveDesignError(
            "polynomial needs a degree. Use linear or quadratic, or pass models.polynomial(0, "
            "0, 0, 0)."
        )
    values: dict[str, Any] = dict.fromkeys(shape.parameters, 1.0)
    for key, role in shape.roles.items():
        if isinstance(role, Known):
            scaled = role.per_top_dose * (top_dose + (top_dose == 0))
            values[key] = scaled if role.value is None else role.value
    return build(shape.name, values)
