"""Simultaneous t intervals for a few contrasts: of log doses, a target function, or parameters.

One interval has the t quantile, with Satterthwaite's degrees of freedom. For several, the quantile
of their largest |t| is simulated from the normal distribution of the estimates, with no refit.

The gradients here are whitened: they are taken in parameters whose estimates are independent with
variance 1. Their product with standard normal numbers is thus a draw of the estimation error.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._estimation.regression import Regression
from ..._estimation.tolerances import TINY
from ..contrasts import ByContrast, Comparison

# Stands for the infinite degrees of freedom of a known variance, in formulas that need a number.
_KNOWN_VARIANCE_DEGREES = 1e12
# A group that has spent all its degrees of freedom still needs some for its t and χ² distributions.
_MIN_DEGREES_OF_FREEDOM = 0.5

# A t field is drawn this many times.
_FIELD_DRAWS = 4000
# Each degree of freedom of a t field costs a normal field. One with more than this is simulated
# with these, and its quantile is then converted.
_MAX_SIMULATED_DEGREES = 30
# Keeps degrees of freedom that are whole but for rounding from being cut to the number below.
_ROUNDING = 1e-9
# A variance below this share of the largest is rounding error, at a dose where the contrast is
# known exactly.
_NEGLIGIBLE_VARIANCE = 1e-18


class Intervals(NamedTuple):
    """Simultaneous intervals, each `critical` standard errors to either side of its estimate.

    Attributes:
        error: The standard error of each estimate.
        degrees_of_freedom: The degrees of freedom of each standard error.
        critical: For each data set, the 1 - alpha quantile of the largest |t|.
    """

    estimate: ByContrast
    error: ByContrast
    degrees_of_freedom: ByContrast
    critical: Float[np.ndarray, " sets"]


def t_quantile(
    degrees_of_freedom: Float[np.ndarray, "..."] | float, share: float
) -> Float[np.ndarray, "..."]:
    """The quantile of Student's t distribution that has the probability `share` below it."""
    from scipy.special import stdtrit

    return stdtrit(degrees_of_freedom, share)


def _max_ignoring_nan(
    values: Float[np.ndarray, "..."], axes: tuple[int, ...]
) -> Float[np.ndarray, "..."]:
    """The maximum of values that are at least 0. NaN marks a contrast that does not exist."""
    return np.nan_to_num(values, nan=0.0, posinf=np.inf).max(axes)


def _simulated_errors(
    regression: Regression,
    comparison: Comparison,
    gradients: Float[np.ndarray, "slots z groups"],
    normal: Float[np.ndarray, "slots groups draws"],
) -> Float[np.ndarray, "contrasts z draws"]:
    """Turn standard normal numbers into estimation errors of one data set's contrasts."""
    # A shared parameter has one error for all groups, so they all take the first group's numbers.
    is_shared = np.arange(len(normal)) >= regression.own_slots
    normal = np.where(is_shared[:, None, None], normal[:, :1], normal)
    by_group = gradients.T @ normal.swapaxes(0, 1)
    return comparison.apply_weights(by_group.swapaxes(0, 1))


def _variances_by_group(
    regression: Regression,
    comparison: Comparison,
    gradients: Float[np.ndarray, "slots z groups sets"],
) -> Float[np.ndarray, "contrasts z groups sets"]:
    """Each group's part of each contrast's variance. Shared parameters count equally for all."""
    weights = comparison.weights[:, None, :, None]
    own_variances = (gradients[: regression.own_slots] ** 2).sum(0)
    parts = np.where(weights != 0, weights**2 * own_variances, 0.0)
    for shared_gradient in gradients[regression.own_slots :]:
        parts += comparison.apply_weights(shared_gradient)[:, :, None] ** 2 / len(regression.arms)
    return parts


def t_intervals(
    regression: Regression,
    comparison: Comparison,
    values: Float[np.ndarray, "z groups sets"],
    standard: Float[np.ndarray, "slots z groups sets"],
    alpha: float,
    draws: int,
    random: np.random.Generator,
) -> Intervals:
    """Simultaneous t intervals for the contrasts of some estimates.

    Args:
        regression: Gives the degrees of freedom, and tells which parameters are shared.
        comparison: Gives the weights of the contrasts.
        values: Each group's estimates.
        standard: The whitened gradients of `values`.
        alpha: The probability that any interval misses its true value.
        draws: How often the largest |t| is simulated, if there are several intervals.
        random: The source of those draws.
    """
    parts = _variances_by_group(regression, comparison, standard)
    variance = parts.sum(2)
    shares = parts / np.maximum(variance, TINY)[:, :, None]
    # The degrees of freedom of each estimate of sigma: one for each group, or one for all.
    sigma_degrees = np.where(
        regression.scaled,
        np.maximum(regression.degrees_of_freedom, _MIN_DEGREES_OF_FREEDOM),
        _KNOWN_VARIANCE_DEGREES,
    )
    if regression.pooled and regression.scaled.all():
        shares = shares.sum(2, keepdims=True)
        sigma_degrees = regression.degrees_of_freedom.sum(0, keepdims=True)
    satterthwaite = 1 / np.maximum((shares**2 / sigma_degrees).sum(2), 1 / _KNOWN_VARIANCE_DEGREES)
    critical = _max_ignoring_nan(t_quantile(satterthwaite, 1 - alpha / 2), (0, 1))
    if variance[..., 0].size > 1:
        normal = random.standard_normal((len(standard), len(regression.arms), draws))
        # Draws of each estimated sigma² over the true one.
        ratios = random.chisquare(sigma_degrees, (len(sigma_degrees), draws)) / sigma_degrees
        has_several_intervals = np.isfinite(variance).sum((0, 1)) > 1
        for k in np.flatnonzero(has_several_intervals):
            errors = _simulated_errors(regression, comparison, standard[..., k], normal)
            estimated_variance = np.maximum(
                variance[..., k, None] * (shares[..., k] @ ratios), TINY
            )
            largest_t = _max_ignoring_nan(np.abs(errors) / np.sqrt(estimated_variance), (0, 1))
            critical[k] = np.quantile(largest_t, 1 - alpha)
    return Intervals(comparison.apply_weights(values), np.sqrt(variance), satterthwaite, critical)


def t_field_quantile(
    regression: Regression,
    comparison: Comparison,
    gradients: Float[np.ndarray, "slots z groups"],
    degrees_of_freedom: float,
    alpha: float,
    random: np.random.Generator,
) -> float:
    """The 1 - alpha quantile of the largest |t| over all contrasts and z, for jackknife errors.

    With few experimental units, each standard error has a random error of its own, and not only
    that of a common sigma. The t statistics then form a t field: one normal field over z, divided
    by the root mean square of `degrees_of_freedom` more. Each of these fields is simulated with the
    correlations that the model's whitened `gradients` give.
    """
    from scipy.special import stdtr

    slots, z_count, groups = gradients.shape
    if len(comparison.weights) * z_count == 1:
        return float(t_quantile(degrees_of_freedom, 1 - alpha / 2))
    simulated_degrees = int(np.clip(degrees_of_freedom + _ROUNDING, 1, _MAX_SIMULATED_DEGREES))
    normal = random.standard_normal((slots, groups, (simulated_degrees + 1) * _FIELD_DRAWS))
    largest_t = np.zeros(_FIELD_DRAWS)
    for k, weights in enumerate(comparison.weights):
        used = np.flatnonzero(weights)
        if regression.shared:
            # Every contrast must draw the shared parameters from the same, first group's numbers.
            used = np.union1d(0, used)
        fields = _simulated_errors(
            regression, comparison.only([k], used), gradients[..., used], normal[:, used]
        ).reshape(-1, simulated_degrees + 1, _FIELD_DRAWS)
        errors, residuals = fields[:, 0], fields[:, 1:]
        variances = np.einsum("zuf,zuf->zf", residuals, residuals) / simulated_degrees
        varies = variances > _NEGLIGIBLE_VARIANCE * np.nan_to_num(variances).max()
        t = np.abs(errors) / np.sqrt(np.where(varies, variances, np.inf))
        largest_t = np.maximum(largest_t, _max_ignoring_nan(t, (0,)))
    # The quantile is converted to the real degrees of freedom at the same pointwise probability.
    tail_probability = stdtr(simulated_degrees, -np.quantile(largest_t, 1 - alpha))
    return float(-t_quantile(degrees_of_freedom, tail_probability))
