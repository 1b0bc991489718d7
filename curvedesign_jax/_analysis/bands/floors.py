"""The least scale of a band, which keeps it narrow where the curves are pinned.

A placebo-adjusted curve is 0 at dose 0 whatever its parameters. So is the difference of curves that
share their placebo, or pass through the origin. Near such a dose the standard error vanishes, and
so fast that the error in standard errors has heavy tails. Those doses would set the critical value
for all. A band stays valid with any positive scale that its bootstrap uses too, so the scale is
kept above a floor.
"""

import numpy as np
from jaxtyping import Float

from ..._estimation.estimate import Estimate
from ..._estimation.predictions import expected_responses
from ..._estimation.regression import Regression
from ..contrasts import ByContrast, Comparison, contrasts_with_errors

# The floor, as a share of the usual standard error. Curves that are free at every dose stay above
# it, and so keep the plain band.
_SHARE = 0.25

Floors = Float[np.ndarray, "contrasts 1 sets"]


def _usual_variances(regression: Regression, fits: Estimate) -> Float[np.ndarray, "groups sets"]:
    """About the mean variance of each fitted curve at its own doses.

    The leverages of the cells sum to the number of parameters. So this needs no gradient, and is
    not large for a fit that the data leave open between the doses.
    """
    counts = regression.data.cells.counts
    expected = expected_responses(regression, fits.theta) if regression.is_counted else None
    found = np.empty(fits.variances.shape)
    for k, arm in enumerate(regression.arms):
        cells = slice(arm.doses.size)
        of_family = 1.0 if expected is None else arm.family.variance(expected[cells, k])
        # A variance function can span decades, so the typical value is its geometric mean.
        weight = np.exp(np.log(fits.weights[cells, k]).mean(0))
        leverage = min(len(arm.names) / arm.doses.size, 1.0)
        found[k] = leverage * (of_family / counts[cells, k]).mean(0) / weight
    return found


def error_floors(
    errors: ByContrast, regression: Regression, comparison: Comparison, fits: Estimate
) -> Floors:
    """The floor of each contrast's standard errors. Only curves have one above 0."""
    largest = np.nan_to_num(errors).max(1, keepdims=True)
    if not comparison.is_of_curves:
        return np.zeros_like(largest)
    usual = np.sqrt(comparison.combined(_usual_variances(regression, fits)[None], 2))
    return _SHARE * np.fmin(largest, usual)


def error_floors_of_fits(regression: Regression, comparison: Comparison, fits: Estimate) -> Floors:
    """The floors of some fits, whose standard errors are not at hand."""
    if not comparison.is_of_curves:
        return np.zeros((len(comparison.weights), 1, fits.sets))
    return error_floors(
        contrasts_with_errors(regression, comparison, fits)[1], regression, comparison, fits
    )


def scales(errors: ByContrast, floors: Floors) -> ByContrast:
    """The standard errors, raised to their floors. A contrast that is known exactly keeps 0."""
    return np.where(errors == 0, 0.0, np.maximum(errors, floors))
