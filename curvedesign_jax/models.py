"""The built-in models. Each takes its parameters, and `known`: those that are not estimated."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ._curves.builtin import SHAPES, build
from ._curves.formula import formula_model
from ._curves.model import Model
from ._runtime.errors import CurveDesignError, brief

__all__ = [
    "beta",
    "brain_cousens",
    "emax",
    "exponential",
    "formula",
    "linear",
    "log_logistic",
    "log_normal",
    "logistic",
    "loglinear",
    "michaelis_menten",
    "polynomial",
    "quadratic",
    "sigmoid_emax",
    "weibull",
]


def _model(name: str, known: Iterable[str], *values: ArrayLike) -> Model:
    return build(name, dict(zip(SHAPES[name].parameters, values, strict=True)), known)


def linear(e0: ArrayLike, slope: ArrayLike, *, known: Iterable[str] = ()) -> Model:
    """`e0 + slope t`."""
    return _model("linear", known, e0, slope)


def quadratic(e0: ArrayLike, b1: ArrayLike, b2: ArrayLike, *, known: Iterable[str] = ()) -> Model:
    """`e0 + b1 t + b2 t²`."""
    return _model("quadratic", known, e0, b1, b2)


@dataclasses.dataclass(frozen=True)
class _Weighted:
    weight: Callable[[Any], Any]

    def __call__(self, t: Any, parameters: Any) -> Any:
        return jnp.asarray(self.weight(t)) * SHAPES["polynomial"](t, parameters)


def polynomial(
    *coefficients: ArrayLike,
    weight: Callable[[Any], Any] | None = None,
    known: Iterable[str] = (),
    **named: ArrayLike,
) -> Model:
    """`b0 + b1 t + ...` of any degree, times `weight(t)` if that is given.

    Give the coefficients in order, as one list, or by name.
    """
    listed: Any = coefficients
    if len(coefficients) == 1 and np.ndim(coefficients[0]) == 1:
        listed = coefficients[0]
    model = build("polynomial", {f"b{k}": b for k, b in enumerate(listed)} | named, known)
    return model if weight is None else Model(_Weighted(weight), model.parameters, model.known)


def michaelis_menten(vmax: ArrayLike, km: ArrayLike, *, known: Iterable[str] = ()) -> Model:
    """`vmax t / (km + t)`."""
    return _model("michaelis_menten", known, vmax, km)


def emax(e0: ArrayLike, emax: ArrayLike, ed50: ArrayLike, *, known: Iterable[str] = ()) -> Model:
    """`e0 + emax t / (ed50 + t)`."""
    return _model("emax", known, e0, emax, ed50)


def sigmoid_emax(
    e0: ArrayLike, emax: ArrayLike, ed50: ArrayLike, hill: ArrayLike, *, known: Iterable[str] = ()
) -> Model:
    """`e0 + emax t^hill / (ed50^hill + t^hill)`."""
    return _model("sigmoid_emax", known, e0, emax, ed50, hill)


def exponential(
    base: ArrayLike, scale: ArrayLike, delta: ArrayLike, *, known: Iterable[str] = ()
) -> Model:
    """`base + scale exp(t / delta)`."""
    return _model("exponential", known, base, scale, delta)


def loglinear(
    e0: ArrayLike, slope: ArrayLike, offset: ArrayLike, *, known: Iterable[str] = ()
) -> Model:
    """`e0 + slope log(t + offset)`."""
    return _model("loglinear", known, e0, slope, offset)


def logistic(
    e0: ArrayLike, emax: ArrayLike, ed50: ArrayLike, delta: ArrayLike, *, known: Iterable[str] = ()
) -> Model:
    """`e0 + emax / (1 + exp((ed50 - t) / delta))`."""
    return _model("logistic", known, e0, emax, ed50, delta)


def beta(
    e0: ArrayLike,
    emax: ArrayLike,
    delta1: ArrayLike,
    delta2: ArrayLike,
    scal: ArrayLike,
    *,
    known: Iterable[str] = (),
) -> Model:
    """`e0 + emax B (t/scal)^delta1 (1 - t/scal)^delta2`, which peaks at `e0 + emax`.

    `scal` is always known.
    """
    return _model("beta", known, e0, emax, delta1, delta2, scal)


def log_logistic(
    bottom: ArrayLike,
    top: ArrayLike,
    ed50: ArrayLike | None = None,
    hill: ArrayLike = 1.0,
    *,
    location: ArrayLike | None = None,
    asymmetry: ArrayLike | None = None,
    known: Iterable[str] = (),
) -> Model:
    """`bottom + (top - bottom) / (1 + (ed50 / t)^hill)`: drc's LL.4. A negative hill falls.

    With `location` in place of `ed50`, the divisor has the power `asymmetry`: LL.5. For a binary
    or count response, this and drc's other shapes give the probability or the rate itself.
    """
    if ed50 is not None and location is None and asymmetry is None:
        return _model("LL.4", known, bottom, top, ed50, hill)
    if ed50 is not None or location is None or asymmetry is None:
        raise CurveDesignError(
            "log_logistic needs ed50, or else location and asymmetry: an asymmetric curve is not "
            "half way up at its location."
        )
    return _model("LL.5", known, bottom, top, location, hill, asymmetry)


def weibull(
    bottom: ArrayLike,
    top: ArrayLike,
    location: ArrayLike,
    hill: ArrayLike,
    *,
    kind: int = 1,
    known: Iterable[str] = (),
) -> Model:
    """`bottom + (top - bottom) s`: drc's W1.4, or W2.4 for `kind` 2.

    s is `exp(-(location / t)^hill)` for the first kind, and `1 - exp(-(t / location)^hill)` for
    the second.
    """
    if kind not in (1, 2):
        raise CurveDesignError(f"kind must be 1 or 2, not {brief(kind)}.")
    return _model(f"W{kind:.0f}.4", known, bottom, top, location, hill)


def log_normal(
    bottom: ArrayLike,
    top: ArrayLike,
    ed50: ArrayLike,
    hill: ArrayLike,
    *,
    known: Iterable[str] = (),
) -> Model:
    """`bottom + (top - bottom) Φ(hill log(t / ed50))`: drc's LN.4, the probit model."""
    return _model("LN.4", known, bottom, top, ed50, hill)


def brain_cousens(
    bottom: ArrayLike,
    top: ArrayLike,
    location: ArrayLike,
    hill: ArrayLike,
    hormesis: ArrayLike,
    *,
    known: Iterable[str] = (),
) -> Model:
    """`bottom + (top - bottom + hormesis t / location) / (1 + (location / t)^hill)`: drc's BC.5.

    With a hill below -1 it rises from `top` at low doses, and then falls to `bottom`.
    """
    return _model("BC.5", known, bottom, top, location, hill, hormesis)


def formula(text: str, parameters: Mapping[str, ArrayLike], *, known: Iterable[str] = ()) -> Model:
    """A model from arithmetic in the dose `t` and the parameters. `^` is a power, and
    `ifelse(t > lag, a, b)` chooses.

    Examples:
        >>> float(formula("a + b * t^2", {"a": 1, "b": 2})(3.0))
        19.0
    """
    return formula_model(text, parameters, known)
