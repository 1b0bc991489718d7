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
    """The linear model: `e0 + slope * t` at the dose `t`.

    Args:
        e0: The mean response at dose 0.
        slope: The change in the mean for each unit of dose.
        known: Names of parameters that are held at their given values, and not estimated.

    Returns:
        The model, with the given values as the guess at its parameters.

    Raises:
        CurveDesignError: If a parameter is not a finite number, or `known` has an unknown name or
            leaves nothing to estimate.

    Examples:
        >>> model = cd.models.linear(e0=1, slope=2)
        >>> model([0, 0.5, 1]).round(2).tolist()
        [1.0, 2.0, 3.0]
    """
    return _model("linear", known, e0, slope)


def quadratic(e0: ArrayLike, b1: ArrayLike, b2: ArrayLike, *, known: Iterable[str] = ()) -> Model:
    """The quadratic model: `e0 + b1 * t + b2 * t^2` at the dose `t`.

    Args:
        e0: The mean response at dose 0.
        b1: The linear coefficient, which is the slope at dose 0.
        b2: The quadratic coefficient. If it is negative, the curve has its maximum at the dose
            `-b1 / (2 * b2)`.
        known: Names of parameters that are held at their given values, and not estimated.

    Returns:
        The model, with the given values as the guess at its parameters.

    Raises:
        CurveDesignError: If a parameter is not a finite number, or `known` has an unknown name or
            leaves nothing to estimate.

    Examples:
        >>> model = cd.models.quadratic(e0=1, b1=4, b2=-4)
        >>> model([0, 0.5, 1]).round(2).tolist()
        [1.0, 2.0, 1.0]
    """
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
    """The polynomial model of any degree: `b0 + b1 * t + b2 * t^2 + ...` at the dose `t`.

    Args:
        *coefficients: The coefficients `b0`, `b1`, ... in order of rising power, as separate
            arguments or as one list.
        weight: A JAX function of the dose by which the polynomial is multiplied. A model that has
            one cannot be written to a study file.
        known: Names of coefficients, such as `"b0"`, that are held at their given values, and not
            estimated.
        **named: Coefficients by name, such as `b2=0.5`.

    Returns:
        The model, with the given values as the guess at its coefficients.

    Raises:
        CurveDesignError: If a coefficient below the highest power is missing, a coefficient is not
            a finite number, or `known` has an unknown name or leaves nothing to estimate.

    Examples:
        >>> cubic = cd.models.polynomial(1, 0, 0, 2)
        >>> cubic.names
        ('b0', 'b1', 'b2', 'b3')
        >>> cubic([0, 1, 2]).round(2).tolist()
        [1.0, 3.0, 17.0]
    """
    listed: Any = coefficients
    if len(coefficients) == 1 and np.ndim(coefficients[0]) == 1:
        listed = coefficients[0]
    model = build("polynomial", {f"b{k}": b for k, b in enumerate(listed)} | named, known)
    return model if weight is None else Model(_Weighted(weight), model.parameters, model.known)


def michaelis_menten(vmax: ArrayLike, km: ArrayLike, *, known: Iterable[str] = ()) -> Model:
    """The Michaelis-Menten model: `vmax * t / (km + t)` at the dose `t`.

    Args:
        vmax: The maximum response, which the mean approaches at high doses.
        km: The Michaelis constant: the dose at which the mean is half of `vmax`.
        known: Names of parameters that are held at their given values, and not estimated.

    Returns:
        The model, with the given values as the guess at its parameters.

    Raises:
        CurveDesignError: If a parameter is not a finite number, or `known` has an unknown name or
            leaves nothing to estimate.

    Examples:
        >>> model = cd.models.michaelis_menten(vmax=10, km=2)
        >>> model([0, 2, 18]).round(2).tolist()
        [0.0, 5.0, 9.0]
    """
    return _model("michaelis_menten", known, vmax, km)


def emax(e0: ArrayLike, emax: ArrayLike, ed50: ArrayLike, *, known: Iterable[str] = ()) -> Model:
    """The Emax model: `e0 + emax * t / (ed50 + t)` at the dose `t`.

    Args:
        e0: The mean response at dose 0, or placebo response.
        emax: The maximum effect: the change from `e0` that the mean approaches at high doses. It is
            negative for a falling curve.
        ed50: The dose that gives half of the maximum effect.
        known: Names of parameters that are held at their given values, and not estimated.

    Returns:
        The model, with the given values as the guess at its parameters.

    Raises:
        CurveDesignError: If a parameter is not a finite number, or `known` has an unknown name or
            leaves nothing to estimate.

    Examples:
        >>> model = cd.models.emax(e0=0.2, emax=1, ed50=0.25)
        >>> model([0, 0.25, 1]).round(2).tolist()
        [0.2, 0.7, 1.0]
        >>> cd.models.emax(e0=0, emax=1, ed50=0.25, known=["e0"]).estimated
        ('emax', 'ed50')
    """
    return _model("emax", known, e0, emax, ed50)


def sigmoid_emax(
    e0: ArrayLike, emax: ArrayLike, ed50: ArrayLike, hill: ArrayLike, *, known: Iterable[str] = ()
) -> Model:
    """The sigmoid Emax model: `e0 + emax * t^hill / (ed50^hill + t^hill)` at the dose `t`.

    Args:
        e0: The mean response at dose 0, or placebo response.
        emax: The maximum effect: the change from `e0` that the mean approaches at high doses. It is
            negative for a falling curve.
        ed50: The dose that gives half of the maximum effect. It must be positive.
        hill: The Hill coefficient, normally positive. A larger one makes the curve steeper, and 1
            gives the Emax model.
        known: Names of parameters that are held at their given values, and not estimated.

    Returns:
        The model, with the given values as the guess at its parameters.

    Raises:
        CurveDesignError: If `ed50` is not positive, a parameter is not a finite number, or `known`
            has an unknown name or leaves nothing to estimate.

    Examples:
        >>> model = cd.models.sigmoid_emax(e0=0, emax=1, ed50=10, hill=2)
        >>> model([0, 10, 30]).round(2).tolist()
        [0.0, 0.5, 0.9]
    """
    return _model("sigmoid_emax", known, e0, emax, ed50, hill)


def exponential(
    base: ArrayLike, scale: ArrayLike, delta: ArrayLike, *, known: Iterable[str] = ()
) -> Model:
    """The exponential model: `base + scale * exp(t / delta)` at the dose `t`.

    Args:
        base: The asymptote of the curve. The mean at dose 0 is `base + scale`.
        scale: The size of the exponential term at dose 0.
        delta: The increase in dose that multiplies the exponential term by e. If it is negative,
            the curve decays to `base`.
        known: Names of parameters that are held at their given values, and not estimated.

    Returns:
        The model, with the given values as the guess at its parameters.

    Raises:
        CurveDesignError: If a parameter is not a finite number, or `known` has an unknown name or
            leaves nothing to estimate.

    Examples:
        >>> model = cd.models.exponential(base=1, scale=1, delta=0.5)
        >>> model([0, 0.5, 1]).round(2).tolist()
        [2.0, 3.72, 8.39]
    """
    return _model("exponential", known, base, scale, delta)


def loglinear(
    e0: ArrayLike, slope: ArrayLike, offset: ArrayLike, *, known: Iterable[str] = ()
) -> Model:
    """The linear model in log dose: `e0 + slope * log(t + offset)` at the dose `t`.

    Args:
        e0: The intercept: the mean response where `t + offset` is 1.
        slope: The change in the mean for each unit of the natural logarithm of `t + offset`.
        offset: A constant that is added to the dose, so that dose 0 has a logarithm. It is
            estimated unless it is listed in `known`.
        known: Names of parameters that are held at their given values, and not estimated.

    Returns:
        The model, with the given values as the guess at its parameters.

    Raises:
        CurveDesignError: If a parameter is not a finite number, or `known` has an unknown name or
            leaves nothing to estimate.

    Examples:
        >>> model = cd.models.loglinear(e0=1, slope=2, offset=1, known=["offset"])
        >>> model([0, 1, 9]).round(2).tolist()
        [1.0, 2.39, 5.61]
    """
    return _model("loglinear", known, e0, slope, offset)


def logistic(
    e0: ArrayLike, emax: ArrayLike, ed50: ArrayLike, delta: ArrayLike, *, known: Iterable[str] = ()
) -> Model:
    """The logistic model: `e0 + emax / (1 + exp((ed50 - t) / delta))` at the dose `t`.

    Args:
        e0: The asymptote far below `ed50`. The mean at dose 0 is close to it only if `ed50` is
            several times `delta`.
        emax: The maximum effect: the difference between the two asymptotes. It is negative for a
            falling curve.
        ed50: The dose at which the mean is half way between the asymptotes.
        delta: The width of the rise, in units of dose, normally positive. A smaller one makes the
            curve steeper.
        known: Names of parameters that are held at their given values, and not estimated.

    Returns:
        The model, with the given values as the guess at its parameters.

    Raises:
        CurveDesignError: If a parameter is not a finite number, or `known` has an unknown name or
            leaves nothing to estimate.

    Examples:
        >>> model = cd.models.logistic(e0=0, emax=1, ed50=0.5, delta=0.1)
        >>> model([0, 0.5, 1]).round(2).tolist()
        [0.01, 0.5, 0.99]
    """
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
    """The beta model: `e0 + emax * B * (t / scal)^delta1 * (1 - t / scal)^delta2` at the dose `t`.

    The curve goes from `e0` at dose 0 to `e0 + emax` at the dose
    `scal * delta1 / (delta1 + delta2)`, and back to `e0` at the dose `scal`. The constant that
    makes it so is `B = (delta1 + delta2)^(delta1 + delta2) / (delta1^delta1 * delta2^delta2)`.

    Args:
        e0: The mean response at dose 0, or placebo response.
        emax: The maximum effect: the change from `e0` at the peak.
        delta1: The shape parameter of the rise to the peak. It must be positive.
        delta2: The shape parameter of the fall after the peak. It must be positive.
        scal: The dose at which the effect is back at 0, usually a little above the highest dose. It
            must be positive, and is never estimated.
        known: Names of further parameters that are held at their given values, and not estimated.

    Returns:
        The model, with the given values as the guess at its parameters.

    Raises:
        CurveDesignError: If `delta1`, `delta2` or `scal` is not positive, a parameter is not a
            finite number, or `known` has an unknown name or leaves nothing to estimate.

    Examples:
        >>> model = cd.models.beta(e0=0, emax=1, delta1=1, delta2=1, scal=1.2)
        >>> model([0, 0.6, 1]).round(2).tolist()
        [0.0, 1.0, 0.56]
        >>> model.known
        ('scal',)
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
    """The log-logistic model: `bottom + (top - bottom) / (1 + (ed50 / t)^hill)` at the dose `t`.

    This is the four-parameter logistic curve, LL.4 in R's drc. With `location` and `asymmetry` in
    place of `ed50`, it is the five-parameter curve LL.5:
    `bottom + (top - bottom) / (1 + (location / t)^hill)^asymmetry`.

    For a binary or count response, the formula gives the probability or the rate itself.

    Args:
        bottom: The lower asymptote.
        top: The upper asymptote.
        ed50: The dose at which the mean is half way between the asymptotes. It must be positive.
        hill: The Hill slope. The curve rises from `bottom` to `top` if it is positive, and falls
            from `top` to `bottom` if it is negative.
        location: The dose that places the five-parameter curve on the dose axis. It must be
            positive, and is the ED50 only if `asymmetry` is 1.
        asymmetry: The power of the denominator in the five-parameter curve. It must be positive.
        known: Names of parameters that are held at their given values, and not estimated.

    Returns:
        The model, with the given values as the guess at its parameters.

    Raises:
        CurveDesignError: Unless either `ed50` alone, or both `location` and `asymmetry`, are given
            and positive. Also if a parameter is not a finite number, or `known` has an unknown name
            or leaves nothing to estimate.

    Examples:
        >>> inhibition = cd.models.log_logistic(bottom=0, top=100, ed50=10, hill=-1)
        >>> inhibition([0, 10, 90]).round(2).tolist()
        [100.0, 50.0, 10.0]
        >>> cd.models.log_logistic(bottom=0, top=100, location=10, asymmetry=2).names
        ('bottom', 'top', 'location', 'hill', 'asymmetry')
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
    """The Weibull model: `bottom + (top - bottom) * s`, an asymmetric sigmoid curve in log dose.

    At the dose `t`, `s` is `exp(-(location / t)^hill)` for the first kind, and
    `1 - exp(-(t / location)^hill)` for the second. They are W1.4 and W2.4 in R's drc.

    For a binary or count response, the formula gives the probability or the rate itself.

    Args:
        bottom: The lower asymptote.
        top: The upper asymptote.
        location: The dose at the inflection point on the log scale, where `s` is 0.37 for the first
            kind and 0.63 for the second. It must be positive.
        hill: The steepness. The curve rises from `bottom` to `top` if it is positive, and falls
            from `top` to `bottom` if it is negative.
        kind: Which of the two curves: 1 or 2.
        known: Names of parameters that are held at their given values, and not estimated.

    Returns:
        The model, with the given values as the guess at its parameters.

    Raises:
        CurveDesignError: If `kind` is not 1 or 2, `location` is not positive, a parameter is not a
            finite number, or `known` has an unknown name or leaves nothing to estimate.

    Examples:
        >>> model = cd.models.weibull(bottom=0, top=1, location=10, hill=1, kind=2)
        >>> model([0, 10, 30]).round(2).tolist()
        [0.0, 0.63, 0.95]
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
    """The log-normal model: `bottom + (top - bottom) * Φ(hill * log(t / ed50))` at the dose `t`.

    Φ is the standard normal distribution function, so this is the probit model in log dose, LN.4 in
    R's drc.

    For a binary or count response, the formula gives the probability or the rate itself.

    Args:
        bottom: The lower asymptote.
        top: The upper asymptote.
        ed50: The dose at which the mean is half way between the asymptotes. It must be positive.
        hill: The slope of the probit in the natural logarithm of the dose. The curve rises from
            `bottom` to `top` if it is positive, and falls from `top` to `bottom` if it is negative.
        known: Names of parameters that are held at their given values, and not estimated.

    Returns:
        The model, with the given values as the guess at its parameters.

    Raises:
        CurveDesignError: If `ed50` is not positive, a parameter is not a finite number, or `known`
            has an unknown name or leaves nothing to estimate.

    Examples:
        >>> model = cd.models.log_normal(bottom=0, top=1, ed50=10, hill=1)
        >>> model([0, 10, 100]).round(2).tolist()
        [0.0, 0.5, 0.99]
    """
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
    """The Brain-Cousens model: a falling log-logistic curve with hormesis, a rise at low doses.

    At the dose `t` it is
    `bottom + (top - bottom + hormesis * t / location) / (1 + (location / t)^hill)`, which is BC.5
    in R's drc.

    For a binary or count response, the formula gives the probability or the rate itself.

    Args:
        bottom: The asymptote at high doses.
        top: The mean response at dose 0.
        location: The dose that places the fall on the dose axis. It must be positive, and is the
            ED50 only if `hormesis` is 0.
        hill: The steepness of the fall. It should be below -1: only then does the curve rise from
            `top` at low doses and fall to `bottom` at high ones.
        hormesis: The size of the rise, in the unit of the response. With 0, the curve is the
            log-logistic one.
        known: Names of parameters that are held at their given values, and not estimated.

    Returns:
        The model, with the given values as the guess at its parameters.

    Raises:
        CurveDesignError: If `location` is not positive, a parameter is not a finite number, or
            `known` has an unknown name or leaves nothing to estimate.

    Examples:
        >>> model = cd.models.brain_cousens(bottom=0, top=100, location=10, hill=-2, hormesis=80)
        >>> model([0, 5, 100]).round(1).tolist()
        [100.0, 112.0, 8.9]
    """
    return _model("BC.5", known, bottom, top, location, hill, hormesis)


def formula(text: str, parameters: Mapping[str, ArrayLike], *, known: Iterable[str] = ()) -> Model:
    """Make a model from a formula in the dose `t` and named parameters.

    The text is parsed, and never executed. Unlike a Python function, it can be written to a study
    file. For a study with named variables, use their names in place of `t`.

    Args:
        text: The mean response, made of numbers, `t`, `pi`, the parameters, brackets, `+ - * /`,
            and `^` or `**` for a power. A comparison is 1 or 0, and `ifelse(t > lag, a, b)` chooses
            by it. The other functions are `abs`, `atan`, `cos`, `cosh`, `erf`, `exp`, `expit`,
            `expm1`, `log`, `log10`, `log1p`, `log2`, `max`, `min`, `pow`, `sin`, `sinh`, `sqrt`,
            `tan` and `tanh`.
        parameters: The value of each parameter, by name.
        known: Names of parameters that are held at their given values, and not estimated.

    Returns:
        The model, with the given values as the guess at its parameters.

    Raises:
        CurveDesignError: If the text cannot be parsed or has an unknown name, a parameter is not in
            the text or is called `t`, a parameter is not a finite number, or `known` has an unknown
            name or leaves nothing to estimate.

    Examples:
        >>> model = cd.models.formula("top * (1 - exp(-t / tau))", {"top": 10, "tau": 2})
        >>> model([0, 2, 6]).round(2).tolist()
        [0.0, 6.32, 9.5]
    """
    return formula_model(text, parameters, known)
