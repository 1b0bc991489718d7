"""The best fit whose contrast of curves just touches the margin of similarity.

This is the maximum likelihood fit under the null hypothesis "not similar", from which the bootstrap
test in `margin_test` draws its data.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._estimation.data import Data
from ..._estimation.descent import PseudoObservation
from ..._estimation.estimate import Estimate
from ..._estimation.refits import local_fits
from ..._estimation.regression import Regression
from ..contrasts import Comparison, contrasts_with_errors
from ..dose_grid import thinned_grid
from ..options.margins import Margin

# The penalty on missing the constraint has this many times the weight that the data give the
# contrast. Each correction then divides the miss by about as much.
_PENALTY_FACTOR = 1e4
# A standard error counts as at least this share of the margin, which keeps the penalty finite.
_MIN_RELATIVE_ERROR = 1e-6
# A constraint is met when it is missed by no more than this share of the margin. A fit that has not
# met it after so many corrections has failed.
_CONSTRAINT_TOLERANCE = 1e-7
_MAX_CORRECTIONS = 12
# The dose at which the fit touches the margin is first sought among this many. Each refinement then
# divides the gaps on both sides of the best dose into so many steps.
_COARSE_DOSES = 32
_STEPS_PER_SIDE = 4


class _ConstrainedFits(NamedTuple):
    """For each of several constraints, the fit of each data set.

    Attributes:
        loss: The deviance plus the penalty; infinite where the fit failed.
    """

    theta: Float[np.ndarray, "slots groups constraints sets"]
    loss: Float[np.ndarray, "constraints sets"]


def _fit_with_constraints(
    regression: Regression,
    comparison: Comparison,
    data: Data,
    fits: Estimate,
    *,
    doses: Float[np.ndarray, "constraints sets"],
    values: Float[np.ndarray, "constraints sets"],
    start: Float[np.ndarray, "slots groups sets"],
    exact: bool = False,
) -> _ConstrainedFits:
    """Fit each data set under each constraint "the contrast has this value at this dose".

    A constraint is a quadratic penalty, in the form of a heavily weighted pseudo-observation. That
    comes close enough to rank the constraints. For `exact` fits, the pseudo-observation is shifted
    by the remaining miss until there is none: the augmented Lagrangian method.
    """
    source = np.tile(np.arange(fits.sets), len(doses))
    required = values.ravel()
    _, error = contrasts_with_errors(regression, comparison.at(doses), fits)
    error = np.maximum(error.ravel(), _MIN_RELATIVE_ERROR * np.abs(required))
    penalty = PseudoObservation(
        z=doses.ravel(),
        coefficients=comparison.weights.T,
        value=required,
        weight=_PENALTY_FACTOR / error**2,
    )
    data = data.pick(source)
    weights = fits.weights[..., source]
    theta = start[..., source]
    for _ in range(_MAX_CORRECTIONS if exact else 1):
        fitted = local_fits(
            regression, data, theta, weights, penalty=penalty, passes=3 if exact else 1
        )
        theta = fitted.theta
        miss = required - fitted.contrast
        is_met = np.abs(miss) <= _CONSTRAINT_TOLERANCE * np.abs(required)
        if is_met.all():
            break
        penalty = penalty._replace(value=penalty.value + miss)
    loss = fitted.misfit.sum(0) + penalty.weight * miss**2
    succeeded = (is_met | (not exact)) & ~np.isnan(loss)
    return _ConstrainedFits(
        theta=theta.reshape(*theta.shape[:2], *doses.shape),
        loss=np.where(succeeded, loss, np.inf).reshape(doses.shape),
    )


def fit_on_margin(
    regression: Regression,
    comparison: Comparison,
    data: Data,
    fits: Estimate,
    margin: Margin,
    refinements: int,
) -> Float[np.ndarray, "slots groups sets"]:
    """Find the best parameters whose contrast touches the margin, by a search over the dose.

    It is enough to constrain the contrast at one dose at a time, and take the best of those fits.
    If that fit crossed the margin at another dose, some fit between it and the unconstrained one
    would touch the margin there, and be better.

    Args:
        regression: The groups that the contrast can move.
        comparison: One contrast of curves, with the doses to search among.
        data: The data sets.
        fits: Their unconstrained fits, whose contrast must lie inside the margin.
        margin: The limits, of which the fit may touch either.
        refinements: How often the search is refined around the best dose.

    Returns:
        The parameters; NaN for a data set whose constraint could not be met.
    """
    problem = (regression, comparison, data, fits)
    sets = np.arange(fits.sets)
    coarse = thinned_grid(comparison.z, _COARSE_DOSES)
    # Each coarse dose is tried with the upper limit, and then with the lower.
    doses = np.tile(coarse, 2)[:, None] + np.zeros(fits.sets)
    limits = np.repeat([margin.upper, margin.lower], coarse.size)[:, None] + np.zeros(fits.sets)
    theta, loss = _fit_with_constraints(*problem, doses=doses, values=limits, start=fits.theta)
    best = loss.argmin(0)
    limit = limits[best, sets]
    best_theta = theta[..., best, sets]
    best_dose = doses[best, sets]
    position = best % coarse.size
    below, above = (coarse[np.clip(position + side, 0, coarse.size - 1)] for side in (-1, 1))

    for _ in range(refinements):
        left = np.linspace(below, best_dose, _STEPS_PER_SIDE + 1)
        right = np.linspace(best_dose, above, _STEPS_PER_SIDE + 1)
        doses = np.concatenate([left[:-1], right])
        limits = limit + np.zeros(doses.shape)
        theta, loss = _fit_with_constraints(*problem, doses=doses, values=limits, start=best_theta)
        best = loss.argmin(0)
        best_theta = theta[..., best, sets]
        below, best_dose, above = (
            doses[np.clip(best + side, 0, len(doses) - 1), sets] for side in (-1, 0, 1)
        )

    theta, loss = _fit_with_constraints(
        *problem, doses=best_dose[None], values=limit[None], start=best_theta, exact=True
    )
    return np.where(np.isfinite(loss[0]), theta[:, :, 0], np.nan)
