"""The built-in models. Each takes its parameters, and `known`: those that are not estimated."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ._problem.builtin import BUILTINS, build
from ._problem.formula import formula_model
from ._problem.model import Model

__all__ = [
    "beta",
    "emax",
    "exponential",
    "formula",
    "linear",
    "logistic",
    "loglinear",
    "michaelis_menten",
    "polynomial",
    "quadratic",
    "sigmoid_emax",
]


def _model(name: str, known: Iterable[str], *values: ArrayLike) -> Model:
    return build(name, dict(zip(BUILTINS[name].parameters, values, strict=True)), known)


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
        return jnp.asarray(self.weight(t)) * BUILTINS["polynomial"](t, parameters)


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


def formula(text: str, parameters: Mapping[str, ArrayLike], *, known: Iterable[str] = ()) -> Model:
    """A model from arithmetic in the dose `t` and the parameters. `^` is a power, and
    `ifelse(t > lag, a, b)` chooses.

    Examples:
        >>> float(formula("a + b * t^2", {"a": 1, "b": 2})(3.0))
        19.0
    """
    return formula_model(text, parameters, known)
