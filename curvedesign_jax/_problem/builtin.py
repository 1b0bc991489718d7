"""The mean functions of the built-in models."""

import dataclasses
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from .._runtime.errors import CurveDesignError, at_most, unknown
from . import limits
from .functions import Mean
from .model import Model
from .values import numbers, require


def _safe_log(x: Any) -> Any:
    """log(x), but finite at 0, where the caller discards it. A single `where` would leak NaN."""
    return jnp.log(jnp.where(x == 0, 1.0, x))


def _polynomial(t: Any, p: Any) -> Any:
    total = 0.0
    for k in reversed(range(len(p))):
        total = total * t + p[f"b{k}"]
    return total


def _sigmoid_emax(t: Any, p: Any) -> Any:
    # As a logistic in log dose, since t**hill overflows in some units.
    share = jax.nn.sigmoid(p["hill"] * _safe_log(t / p["ed50"]))
    return p["e0"] + p["emax"] * jnp.where(t == 0, jnp.where(p["hill"] > 0, 0.0, 1.0), share)


def _beta(t: Any, p: Any) -> Any:
    a, b, x = p["delta1"], p["delta2"], t / p["scal"]
    # The division may round, so the upper end is found from t itself.
    rest = (p["scal"] - t) / p["scal"]
    log_peak = a * jnp.log(a / (a + b)) + b * jnp.log(b / (a + b))
    shape = jnp.exp(a * _safe_log(x) + b * _safe_log(rest) - log_peak)
    return p["e0"] + p["emax"] * jnp.where((x == 0) | (rest == 0), 0.0, shape)


@dataclasses.dataclass(frozen=True, eq=False)
class Builtin(Mean):
    """A built-in mean function.

    Attributes:
        name: Its name in a study file.
        parameters: Its parameters' names; empty if their number is free.
        mean: The function.
        linear: How many of them, from the first, enter the mean linearly.
        positive: The parameters that must be above 0.
        known: The parameters that are never estimated.
    """

    name: str
    parameters: tuple[str, ...]
    mean: Callable[[Any, Any], Any] = dataclasses.field(repr=False)
    linear: int = dataclasses.field(default=2, repr=False)
    positive: tuple[str, ...] = dataclasses.field(default=(), repr=False)
    known: tuple[str, ...] = dataclasses.field(default=(), repr=False)
    smooth = True

    @property
    def study(self) -> dict[str, str]:  # type: ignore[override]
        return {"model": self.name}

    def __call__(self, t: Any, parameters: Any) -> Any:
        return self.mean(t, parameters)

    def __reduce__(self) -> Any:
        return find, (self.name,)


_ALL = (
    Builtin("linear", ("e0", "slope"), lambda t, p: p["e0"] + p["slope"] * t),
    Builtin("quadratic", ("e0", "b1", "b2"), lambda t, p: p["e0"] + (p["b1"] + p["b2"] * t) * t, 3),
    Builtin("polynomial", (), _polynomial, limits.PARAMETERS),
    Builtin("michaelis_menten", ("vmax", "km"), lambda t, p: p["vmax"] * (t / (p["km"] + t)), 1),
    Builtin(
        "emax", ("e0", "emax", "ed50"), lambda t, p: p["e0"] + p["emax"] * (t / (p["ed50"] + t))
    ),
    Builtin("sigmoid_emax", ("e0", "emax", "ed50", "hill"), _sigmoid_emax, positive=("ed50",)),
    Builtin(
        "exponential",
        ("base", "scale", "delta"),
        lambda t, p: p["base"] + p["scale"] * jnp.exp(t / p["delta"]),
    ),
    Builtin(
        "loglinear",
        ("e0", "slope", "offset"),
        lambda t, p: p["e0"] + p["slope"] * jnp.log(t + p["offset"]),
    ),
    Builtin(
        "logistic",
        ("e0", "emax", "ed50", "delta"),
        lambda t, p: p["e0"] + p["emax"] * jax.nn.sigmoid((t - p["ed50"]) / p["delta"]),
    ),
    Builtin(
        "beta",
        ("e0", "emax", "delta1", "delta2", "scal"),
        _beta,
        positive=("delta1", "delta2", "scal"),
        known=("scal",),
    ),
)
BUILTINS = {each.name: each for each in _ALL}


def _plain(name: str) -> str:
    return re.sub(r"[\s_.-]", "", name.lower())


_SPELLINGS = {_plain(name): name for name in BUILTINS} | {
    "sigemax": "sigmoid_emax",
    "betamod": "beta",
    "linlog": "loglinear",
    "mm": "michaelis_menten",
}


def find(name: object) -> Builtin:
    """A built-in model by its name, in any case, or by the name that DoseFinding gives it."""
    if not isinstance(name, str) or _plain(name) not in _SPELLINGS:
        raise unknown("model", name, BUILTINS)
    return BUILTINS[_SPELLINGS[_plain(name)]]


def build(name: str, parameters: Mapping[str, Any], known: Iterable[str] = ()) -> Model:
    """A built-in model with its parameters checked."""
    mean = find(name)
    at_most("The number of parameters", len(parameters), limits.PARAMETERS)
    names = mean.parameters or tuple(f"b{k}" for k in range(max(len(parameters), 1)))
    given: dict[str, Any] = {}
    for key, value in parameters.items():
        if str(key).lower() not in names:
            raise unknown(f"parameter of the {mean.name} model:", key, names)
        if str(key).lower() in given:
            raise CurveDesignError(f"parameters.{key} is given twice. Remove one.")
        given[str(key).lower()] = numbers(f"parameters.{key}", value, 0)
    if missing := [key for key in names if key not in given]:
        raise CurveDesignError(
            f"parameters of the {mean.name} model lack {', '.join(missing)}. "
            f"Give each of {', '.join(names)}."
        )
    for key in mean.positive:
        require(lambda x: x > 0, f"parameters.{key} must be above 0, not {{}}.", given[key])
    held = [str(each).lower() for each in ([known] if isinstance(known, str) else known)]
    return Model(mean, {key: given[key] for key in names}, (*held, *mean.known))
