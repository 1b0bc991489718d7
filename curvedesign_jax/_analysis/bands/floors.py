"""Floors under the standard errors, which keep a band narrow when a contrast is known at a dose.

A placebo-adjusted curve is 0 at dose 0 whatever its parameters. So is the difference of curves that
share their placebo, or pass through the origin. The docs call such curves pinned. Near that dose
the standard error vanishes, and so fast that the studentised error has heavy tails. Those doses
would set the critical value for all. A band stays valid with any positive scale that its bootstrap
uses too, so the standard error is kept above a floor.
"""

import numpy as np
from jaxtyping import Float

from ..._estimation.estimate import Estimate
from ..._estimation.predictions import expected_responses
from ..._estimation.regression import Regression
from ..contrasts import ByContrast, Comparison, contrasts_with_errors

# The floor, as a share of the typical standard error. Curves that are free at every dose stay above
# it, so their band is unchanged.
_FLOOR_SHARE = 0.25
# A standard error below this share of the largest is rounding error: the contrast is known there.
NEGLIGIBLE_ERROR = 1e-9

Floors = Float[np.ndarray, "contrasts 1 sets"]


def _typical_variances(regression: Regression, fits: Estimate) -> Float[np.ndarray, "groups sets"]:
    """Approximate the mean variance of each fitted curve at its tested doses.

    The leverages of the cells sum to the number of parameters. So this needs no gradient, and stays
    small for a fit that is poorly determined between the doses.
    """
    counts = regression.data.cells.counts
    expected = expected_responses(regression, fits.theta) if regression.is_counted else None
    variances = np.empty(fits.variances.shape)
    for k, arm in enumerate(regression.arms):
        cells = slice(arm.doses.size)
        family_variance = 1.0 if expected is None else arm.family.variance(expected[cells, k])
        # A variance function can span decades, so the typical value is its geometric mean.
        typical_weight = np.exp(np.log(fits.weights[cells, k]).mean(0))
        mean_leverage = min(len(arm.names) / arm.doses.size, 1.0)
        variances[k] = mean_leverage * (family_variance / counts[cells, k]).mean(0) / typical_weight
    return variances


def error_floors(
    errors: ByContrast, regression: Regression, comparison: Comparison, fits: Estimate
) -> Floors:
    """The floor under each contrast's standard `errors`. It is 0 unless the target is a curve."""
    largest = np.nan_to_num(errors).max(1, keepdims=True)
    if not comparison.is_of_curves:
        return np.zeros_like(largest)
    typical = np.sqrt(comparison.apply_weights(_typical_variances(regression, fits)[None], power=2))
    return _FLOOR_SHARE * np.fmin(largest, typical)


def error_floors_of_fits(regression: Regression, comparison: Comparison, fits: Estimate) -> Floors:
    """Compute the standard errors of the fits' contrasts, and return the floors under them."""
    if not comparison.is_of_curves:
        return np.zeros((len(comparison.weights), 1, fits.sets))
    _, errors = contrasts_with_errors(regression, comparison, fits)
    return error_floors(errors, regression, comparison, fits)


def floored_errors(errors: ByContrast, floors: Floors) -> ByContrast:
    """The standard errors, raised to their floors. A contrast that is known exactly keeps 0."""
    return np.where(errors == 0, 0.0, np.maximum(errors, floors))
