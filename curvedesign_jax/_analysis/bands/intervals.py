"""Simultaneous t intervals for a few contrasts: of log doses, a target function, or parameters.

One interval has the t quantile, with Satterthwaite's degrees of freedom. For several, the quantile
of their largest |t| is simulated from the normal distribution of the estimates, with no refit.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._estimation.regression import Regression
from ..contrasts import ByContrast, Comparison

# A t field with more degrees of freedom than this is simulated with these, and then rescaled.
_MAX_DEGREES_OF_FREEDOM = 30
_FIELDS = 4000


class Intervals(NamedTuple):
    """Estimates, their standard errors and degrees of freedom, and the simultaneous quantile."""

    estimate: ByContrast
    error: ByContrast
    degrees_of_freedom: ByContrast
    critical: Float[np.ndarray, " sets"]


def t_quantile(degrees_of_freedom: np.ndarray | float, share: float) -> np.ndarray:
    """That of Student's distribution."""
    from scipy.special import stdtrit

    return stdtrit(degrees_of_freedom, share)


def _largest(values: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """The maximum over the contrasts and z that exist. One that does not is NaN."""
    return np.nan_to_num(values, nan=0.0, posinf=np.inf).max(axes)


def _errors(
    regression: Regression, comparison: Comparison, standard: np.ndarray, normal: np.ndarray
) -> Float[np.ndarray, "contrasts z draws"]:
    """The errors of one data set's contrasts, from normal numbers by slot and group."""
    is_shared = np.arange(len(normal)) >= regression.own
    normal = np.where(is_shared[:, None, None], normal[:, :1], normal)
    return comparison.combined((standard.T @ normal.swapaxes(0, 1)).swapaxes(0, 1))


def t_intervals(
    regression: Regression,
    comparison: Comparison,
    values: Float[np.ndarray, "z groups sets"],
    standard: Float[np.ndarray, "slots z groups sets"],
    alpha: float,
    draws: int,
    random: np.random.Generator,
) -> Intervals:
    """The intervals of contrasts of `values`, whose gradients times R are `standard`."""
    weights = comparison.weights[:, None, :, None]
    groups = len(regression.arms)
    # Each group's part of each variance; that of the shared parameters is divided among them all.
    parts = np.where(weights != 0, weights**2 * (standard[: regression.own] ** 2).sum(0), 0.0)
    for each in standard[regression.own :]:
        parts += comparison.combined(each)[:, :, None] ** 2 / groups
    variance = parts.sum(2)
    shares = parts / np.maximum(variance, 1e-300)[:, :, None]
    degrees_of_freedom = np.where(
        regression.scaled, np.maximum(regression.degrees_of_freedom, 0.5), 1e12
    )
    if regression.pooled and regression.scaled.all():
        shares = shares.sum(2, keepdims=True)
        degrees_of_freedom = regression.degrees_of_freedom.sum(0, keepdims=True)
    effective = 1 / np.maximum((shares**2 / degrees_of_freedom).sum(2), 1e-12)
    critical = _largest(t_quantile(effective, 1 - alpha / 2), (0, 1))
    if variance[..., 0].size > 1:
        normal = random.standard_normal((len(standard), groups, draws))
        scales = (
            random.chisquare(degrees_of_freedom, (len(degrees_of_freedom), draws))
            / degrees_of_freedom
        )
        for k in np.flatnonzero(np.isfinite(variance).sum((0, 1)) > 1):
            errors = _errors(regression, comparison, standard[..., k], normal)
            estimated = np.maximum(variance[..., k, None] * (shares[..., k] @ scales), 1e-300)
            critical[k] = np.quantile(
                _largest(np.abs(errors) / np.sqrt(estimated), (0, 1)), 1 - alpha
            )
    return Intervals(comparison.combined(values), np.sqrt(variance), effective, critical)


def t_field_quantile(
    regression: Regression,
    comparison: Comparison,
    standard: Float[np.ndarray, "slots z groups"],
    degrees_of_freedom: float,
    alpha: float,
    random: np.random.Generator,
) -> float:
    """The quantile of the largest |t|, where each has a standard error of its own from few units.

    The estimates, and the units' errors, are correlated as the model's are.
    """
    from scipy.special import stdtr

    if len(comparison.weights) * standard.shape[1] == 1:
        return float(t_quantile(degrees_of_freedom, 1 - alpha / 2))
    simulated = int(np.clip(degrees_of_freedom + 1e-9, 1, _MAX_DEGREES_OF_FREEDOM))
    normal = random.standard_normal((len(standard), standard.shape[2], (simulated + 1) * _FIELDS))
    largest = np.zeros(_FIELDS)
    for k, weights in enumerate(comparison.weights):
        used = np.flatnonzero(weights)
        if regression.shared:
            used = np.union1d(0, used)
        errors = _errors(
            regression, comparison.only([k], used), standard[..., used], normal[:, used]
        )
        errors = errors.reshape(-1, simulated + 1, _FIELDS)
        variances = np.einsum("zuf,zuf->zf", errors[:, 1:], errors[:, 1:]) / simulated
        kept = variances > 1e-18 * np.nan_to_num(variances).max()
        t = np.abs(errors[:, 0]) / np.sqrt(np.where(kept, variances, np.inf))
        largest = np.maximum(largest, _largest(t, (0,)))
    return float(
        -t_quantile(degrees_of_freedom, stdtr(simulated, -np.quantile(largest, 1 - alpha)))
    )
