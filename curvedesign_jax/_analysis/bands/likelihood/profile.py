"""The profile likelihood ratio statistic W of one contrast, for any model, by constrained fits.

The constraint "the contrast at z is δ" is a quadratic penalty, in the form of a heavily weighted
pseudo-observation. A penalised fit ends a little short of δ. But it has the least deviance for the
value that it does end on, whatever the penalty's weight, so it is an exact point of W.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...._estimation.data import Data
from ...._estimation.descent import PseudoObservation
from ...._estimation.estimate import Estimate
from ...._estimation.refits import local_fits
from ...._estimation.regression import Regression
from ...._estimation.tolerances import TINY
from ...contrasts import Comparison, contrasts_with_errors
from ..floors import NEGLIGIBLE_ERROR

# The penalty has this many times the weight that the data give the contrast. A fit then falls short
# of its constraint by about the inverse of this, as a share of the distance from the estimate.
PENALTY_FACTOR = 300.0
# Only the largest W of a data set counts, and a second attempt can only lower a W. So one below
# this share of the largest gets none.
RETRY_SHARE = 0.6
# The scales of one contrast differ by no more than this factor, which keeps each penalty finite.
_MIN_RELATIVE_SCALE = 1e-6
# A standard error vanishes at a fitted probability of 0 or 1, although the data allow other values.
# So for binary and count data the scale is at least this share of the typical one.
_MIN_RELATIVE_SCALE_OF_COUNTS = 0.03


class ProfilePoints(NamedTuple):
    """Constrained fits, each of which is a point of the profile likelihood.

    Attributes:
        contrast: The value that the fit's contrast ended on.
        excess: The fit's excess deviance, which is W at that value; infinite if the fit failed.
    """

    theta: Float[np.ndarray, "slots groups points"]
    contrast: Float[np.ndarray, " points"]
    excess: Float[np.ndarray, " points"]


class Profile:
    """The profile likelihood of one contrast, at each z and for each of some data sets.

    Args:
        whole: The regression of all groups.
        comparison: A single contrast.
        data: The data sets.
        fits: Their unconstrained fits.

    Attributes:
        regression: The regression of only those groups that the contrast can move. The attributes
            `comparison`, `data` and `fits` are cut down to the same groups.
        weights: Each of these groups' weight in the contrast.
        min_deviances: Each group's deviance at the unconstrained fit, as (groups, sets).
        estimate: The fitted contrast, as (z, sets).
        scale: Its standard error, kept within sensible limits. This sets the weight of the penalty
            and the first step of a search, and is no part of W.
        is_fixed: Whether the contrast has the same value for all parameters, as the difference of
            curves with a shared placebo has at dose 0.
    """

    def __init__(
        self, whole: Regression, comparison: Comparison, data: Data, fits: Estimate
    ) -> None:
        groups, self.regression, self.fits = whole.for_contrast(comparison.weights[0], fits)
        self.comparison = comparison.only([0], groups)
        self.weights = self.comparison.weights[0]
        self.data = data.of_groups(groups)
        self.min_deviances = self.fits.misfits / self.fits.variances
        # The deviance treats the rows as independent, so its scale must not be the jackknife's.
        (self.estimate,), (error,) = contrasts_with_errors(
            self.regression, self.comparison, self.fits._replace(jackknife=None)
        )
        largest = np.nan_to_num(error).max(0)
        self.is_fixed = (error <= NEGLIGIBLE_ERROR * largest) & (not whole.is_counted)
        self.scale = self._limited_errors(error, largest, is_counted=whole.is_counted)

    def _limited_errors(
        self,
        error: Float[np.ndarray, "z sets"],
        largest: Float[np.ndarray, " sets"],
        is_counted: bool,
    ) -> Float[np.ndarray, "z sets"]:
        """Keep standard errors above 0, and no larger than a typical one.

        At a fit on a limit, a standard error can be far too large. The typical one is the median
        over the doses for a curve, 1 for a log dose, and the `largest` for a user's function.
        """
        is_of_curves = self.comparison.is_of_curves
        typical = np.nan_to_num(np.median(error, 0), nan=1.0) if is_of_curves else 1.0
        if is_counted and is_of_curves:
            one_event = 1 / max(arm.counts.sum() for arm in self.regression.arms)
            typical = np.maximum(typical, one_event)
            error = np.maximum(error, _MIN_RELATIVE_SCALE_OF_COUNTS * typical)
        if self.comparison.target == "function":
            typical = largest
        else:
            typical = np.maximum(typical, _MIN_RELATIVE_SCALE * largest)
        error = np.nan_to_num(error, nan=np.inf)
        return np.clip(error, _MIN_RELATIVE_SCALE * typical, typical) + TINY

    def fit_constrained(
        self,
        z_index: Int[np.ndarray, " points"],
        sets: Int[np.ndarray, " points"],
        value: Float[np.ndarray, " points"],
        start: Float[np.ndarray, "slots groups points"],
        passes: int = 2,
        penalty_weight: Float[np.ndarray, " points"] | None = None,
    ) -> ProfilePoints:
        """Fit data sets with a penalty that holds the contrast near a value, many at once.

        Args:
            z_index: For each fit, the position of the z at which the contrast is constrained.
            sets: For each fit, the position of its data set.
            value: The value that the penalty pulls the contrast towards.
            start: The starting values of the parameters.
            passes: The passes of the optimiser. One gives a rougher fit than two.
            penalty_weight: The factor of the squared miss; by default `PENALTY_FACTOR / scale²`.
        """
        if penalty_weight is None:
            penalty_weight = PENALTY_FACTOR / self.scale[z_index, sets] ** 2
        penalty = PseudoObservation(
            z=self.comparison.z[z_index],
            coefficients=np.repeat(self.weights[:, None], sets.size, 1),
            value=value,
            weight=penalty_weight,
        )
        fitted = local_fits(
            self.regression,
            self.data.pick(sets),
            start,
            self.fits.weights[..., sets],
            penalty=penalty,
            target=self.comparison.target,
            passes=passes,
        )
        excess = np.maximum(fitted.misfit.sum(0) - self.min_deviances[:, sets].sum(0), 0.0)
        succeeded = np.isfinite(excess + fitted.contrast)
        return ProfilePoints(fitted.theta, fitted.contrast, np.where(succeeded, excess, np.inf))

    def statistic(
        self,
        truth: Float[np.ndarray, "z sets"],
        true_theta: Float[np.ndarray, "slots groups sets"],
        caps: Float[np.ndarray, "z sets"],
    ) -> Float[np.ndarray, " sets"]:
        """The largest W over z at the true contrast, where each W is no more than its cap.

        A local minimum would overstate W. So the constrained fits start from the true parameters,
        and those that could matter start again from the unconstrained fit.
        """
        z_index, sets = (index.ravel() for index in np.indices(self.estimate.shape))
        value = truth.ravel()
        statistics = np.full(z_index.size, np.inf)
        # A contrast that does not exist at the true parameters takes no part.
        is_skipped = (self.is_fixed | np.isnan(truth)).ravel()
        for start in (true_theta, self.fits.theta):
            largest = statistics.reshape(truth.shape).max(0)[sets]
            points = np.flatnonzero((statistics >= RETRY_SHARE * largest) & ~is_skipped)
            statistics[is_skipped] = 0.0
            if not points.size:
                break
            fitted = self.fit_constrained(
                z_index[points], sets[points], value[points], start[..., sets[points]], passes=1
            )
            # At a penalised optimum, W has the slope of the penalty with the sign reversed. That
            # extrapolates W over the remaining miss.
            miss = (fitted.contrast - value[points]) / self.scale.ravel()[points]
            at_truth = fitted.excess + 2 * PENALTY_FACTOR * miss**2
            statistics[points] = np.fmin(np.minimum(statistics, caps.ravel())[points], at_truth)
        return statistics.reshape(truth.shape).max(0)
