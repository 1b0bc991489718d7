"""The constrained bootstrap test of Dette, Möllenhoff, Volgushev and Bretz (2018).

The null hypothesis is that a contrast of curves reaches the margin at some dose. The statistic is
the slack: the least distance, over the doses, by which the fitted contrast lies inside the margin.
It is negative if the contrast leaves the margin. Its null distribution is simulated from the best
fit that touches the margin, and a slack that is large beside those shows similarity.

Several contrasts are similar only if each is, so the p-value is the largest of theirs. This is an
intersection-union test, which needs no correction for multiplicity.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._estimation.data import Data
from ..._estimation.estimate import Estimate
from ..._estimation.jackknife import UnitCounts
from ..._estimation.refits import refit
from ..._estimation.regression import Regression
from ..._estimation.tolerances import TINY
from ..._runtime.blocks import pick
from ..contrasts import Comparison, contrast_values, contrasts_with_errors, jackknife_contrasts
from ..options.comparing import CompareOptions
from ..options.margins import Margin
from .bootstrap import draw_replicates, upper_quantiles
from .margin_fits import fit_on_margin

# The stream of the seed. Every margin is tested with the same random numbers, so that the p-value
# changes smoothly with the margin.
_STREAM = 1
# How often the dose of the fit on the margin is refined, for a p-value that is reported.
_REFINEMENTS_FOR_P_VALUE = 5

# A contrast cannot have the largest p-value, and is not tested, if it lies this many standard
# errors inside the margin, and so many further inside than the contrast that is closest to it.
_CLEARLY_INSIDE = 6.0
_CLEARLY_FURTHER = 3.0

# The search for the smallest margin ends after this many bootstraps; or when p is below alpha by
# less than this share of its Monte Carlo error; or when the margin has this relative precision.
_MAX_SEARCH_STEPS = 20
_P_VALUE_TOLERANCE = 0.2
_MARGIN_TOLERANCE = 1e-3
# The slope of the surplus in the margin is about 1. A noisy secant is kept within these limits.
_SLOPE_LIMITS = (0.1, 3.0)
# The first margin that is tried is at least this many times one that is known to be too small.
_MIN_FIRST_STEP = 1.01


class MarginResults(NamedTuple):
    """The bootstrap test of each contrast, at one margin.

    Attributes:
        p: The p-value; 0 for a contrast that was not tested, since another one decides.
        surplus: The observed slack less its critical value. It is positive where p ≤ alpha, and
            unlike p it is continuous in the margin.
        failed: How many refits failed.
    """

    p: Float[np.ndarray, "contrasts sets"]
    surplus: Float[np.ndarray, "contrasts sets"]
    failed: Int[np.ndarray, " sets"]


@dataclasses.dataclass(frozen=True)
class MarginTest:
    """The bootstrap test that contrasts of curves lie within a margin, for some data sets.

    Attributes:
        fits: The unconstrained fit of each data set.
        units: The experimental units of a single data set, if it has any. The null distribution
            then comes from the jackknife covariance, and not from refits.
    """

    regression: Regression
    comparison: Comparison
    data: Data
    fits: Estimate
    options: CompareOptions
    units: UnitCounts | None = None

    def on_margin(
        self, margin: Margin, refinements: int = _REFINEMENTS_FOR_P_VALUE
    ) -> Float[np.ndarray, "slots groups sets"]:
        """The best parameters whose single contrast touches the margin; NaN if none is found."""
        return fit_on_margin(
            self.regression, self.comparison, self.data, self.fits, margin, refinements
        )

    def _for_sets(self, sets: Int[np.ndarray, " chosen"]) -> "MarginTest":
        """The test of some of the data sets."""
        return dataclasses.replace(self, data=self.data.pick(sets), fits=pick(self.fits, sets))

    def _for_contrast(self, contrast: int) -> "MarginTest":
        """The test of one contrast, which refits only the groups that the contrast can move."""
        if self.units is not None:
            return dataclasses.replace(self, comparison=self.comparison.only([contrast]))
        weights = self.comparison.weights[contrast]
        groups, regression, fits = self.regression.for_contrast(weights, self.fits)
        comparison = self.comparison.only([contrast], groups)
        return MarginTest(regression, comparison, self.data.of_groups(groups), fits, self.options)

    def _slack(self, fits: Estimate, margin: Margin) -> Float[np.ndarray, " sets"]:
        """The test statistic of each fit, for a single contrast."""
        (contrast,) = contrast_values(self.regression, self.comparison, fits)
        return margin.slack(contrast).min(0)

    def _null_slacks_by_refits(
        self, margin: Margin, random: np.random.Generator, refinements: int
    ) -> Float[np.ndarray, "sets replicates"]:
        """Simulate the slack by a parametric bootstrap under the null; NaN where a fit failed."""
        # A fit that leaves the margin satisfies the null hypothesis as it is.
        null_theta = self.fits.theta.copy()
        inside = np.flatnonzero(self._slack(self.fits, margin) > 0)
        if inside.size:
            null_theta[..., inside] = self._for_sets(inside).on_margin(margin, refinements)
        has_no_null = np.isnan(null_theta).any((0, 1))
        null_fits = self.fits._replace(theta=np.where(has_no_null, self.fits.theta, null_theta))
        blocks = draw_replicates(self.regression, null_fits, self.options.replicates, random)
        slacks = []
        for source, true_fits, data in blocks:
            refits = refit(self.regression, data, true_fits)
            succeeded = refits.converged & ~has_no_null[source]
            slacks.append(np.where(succeeded, self._slack(refits, margin), np.nan))
        return np.concatenate(slacks).reshape(self.fits.sets, -1)

    def _null_slacks_by_jackknife(
        self, units: UnitCounts, margin: Margin, random: np.random.Generator
    ) -> Float[np.ndarray, "1 replicates"]:
        """Simulate the slack of one data set with experimental units, without refits.

        The contrast is drawn from a multivariate t distribution with the jackknife covariance and
        the units' degrees of freedom, centred on the linearised fit on the margin.
        """
        # The covariance of the contrast between doses is root @ root.T.
        (centre,), (root,) = jackknife_contrasts(self.regression, self.comparison, self.fits)
        if root.shape[1] > len(root):
            # With more units than doses, a square root of the same covariance needs fewer draws.
            root = np.transpose(np.linalg.qr(root.T, "r"))
        variances = (root**2).sum(1) + TINY
        slack_by_dose = margin.slack(centre[:, 0])
        if slack_by_dose.min() > 0:
            # The contrast moves onto the margin at the dose that is fewest standard errors from it,
            # and at the other doses by their regression on that one.
            nearest = (slack_by_dose / np.sqrt(variances)).argmin()
            limit = min(margin, key=lambda end: abs(end - centre[nearest, 0]))
            multiplier = (limit - centre[nearest, 0]) / variances[nearest]
            centre = centre + multiplier * root @ root[nearest, :, None]
        degrees_of_freedom = units.degrees_of_freedom(self.comparison.weights[0])
        count = self.options.replicates
        scales = np.sqrt(random.chisquare(degrees_of_freedom, count) / degrees_of_freedom)
        errors = root @ random.standard_normal((root.shape[1], count)) / scales
        return margin.slack(centre + errors).min(0, keepdims=True)

    def _needs_test(self, margin: Margin) -> Bool[np.ndarray, "contrasts sets"]:
        """Whether a contrast could have the largest p-value of its data set."""
        estimate, error = contrasts_with_errors(self.regression, self.comparison, self.fits)
        # The slack of each contrast in standard errors.
        distance = np.nan_to_num((margin.slack(estimate) / (error + TINY)).min(1), nan=-np.inf)
        least = distance.min(0)
        is_close = distance <= np.maximum(_CLEARLY_INSIDE, least + _CLEARLY_FURTHER)
        # With few units, even many standard errors are no certainty.
        is_in_doubt = is_close | (self.units is not None)
        # If any contrast leaves the margin, the one that is furthest outside decides alone.
        is_worst = np.arange(len(distance))[:, None] == distance.argmin(0)
        return is_in_doubt & ((least >= 0) | is_worst)

    def at(
        self, margin: Margin, random: np.random.Generator, refinements: int = 1
    ) -> MarginResults:
        """Test each contrast of each data set at a margin.

        More `refinements` locate the dose at which the null fit touches the margin more exactly.
        """
        needs_test = self._needs_test(margin)
        p = np.zeros(needs_test.shape)
        surplus = np.full(needs_test.shape, np.inf)
        failed = np.zeros(needs_test.shape[1], int)
        for contrast, is_needed in enumerate(needs_test):
            sets = np.flatnonzero(is_needed)
            if not sets.size:
                continue
            test = self._for_sets(sets)._for_contrast(contrast)
            if self.units is None:
                simulated = test._null_slacks_by_refits(margin, random, refinements)
            else:
                simulated = test._null_slacks_by_jackknife(self.units, margin, random)
            succeeded = np.isfinite(simulated).sum(1)
            observed = test._slack(test.fits, margin)
            as_extreme = (simulated >= observed[:, None]).sum(1)
            p[contrast, sets] = (1 + as_extreme) / (1 + succeeded)
            critical, _ = upper_quantiles(simulated, self.options.alpha)
            surplus[contrast, sets] = observed - critical
            failed[sets] += self.options.replicates - succeeded
        return MarginResults(p, surplus, failed)

    def _at_symmetric_margin(self, contrasts: list[int], size: float) -> MarginResults:
        """Test some of the contrasts at the margin from -size to size."""
        test = dataclasses.replace(self, comparison=self.comparison.only(contrasts))
        return test.at(Margin(-size, size), self.options.random(_STREAM))

    def _smallest_margin_of(self, contrast: int, lower: float, upper: float, guess: float) -> float:
        """Find the smallest symmetric margin at which one contrast of one data set is similar.

        This is the root of the surplus. That rises about as fast as the margin, so a few secant
        steps from `guess` find it. They fall back on bisection if they leave the bracket from
        `lower` to `upper`, or on doubling while `upper` is infinite.
        """
        alpha = self.options.alpha
        p_tolerance = _P_VALUE_TOLERANCE * np.sqrt(alpha * (1 - alpha) / self.options.replicates)
        slope = 1.0
        last_size = last_surplus = np.nan
        for _ in range(_MAX_SEARCH_STEPS):
            if upper - lower <= _MARGIN_TOLERANCE * lower:
                break
            fallback = (lower + upper) / 2 if np.isfinite(upper) else 2 * lower
            size = guess if lower < guess < upper else fallback
            tested = self._at_symmetric_margin([contrast], size)
            p, surplus = tested.p.item(), tested.surplus.item()
            if np.isfinite(surplus + last_surplus):
                secant = (surplus - last_surplus) / (size - last_size)
                slope = float(np.clip(secant, *_SLOPE_LIMITS))
            if p <= alpha:
                if p > alpha - p_tolerance or surplus <= _MARGIN_TOLERANCE * size * slope:
                    return size
                upper = size
            else:
                lower = size
            last_size, last_surplus = size, surplus
            # The step aims just above the root, since only a margin that passes ends the search.
            guess = size * (1 + _MARGIN_TOLERANCE / 2) - surplus / slope
        return upper

    def smallest_margin(
        self, max_difference: float, guesses: Float[np.ndarray, " contrasts"]
    ) -> tuple[float, float | None, int]:
        """Test one data set at the user's margin, and find the smallest margin that it supports.

        Args:
            max_difference: The largest absolute contrast of the fit, which the answer exceeds.
            guesses: A first guess at each contrast's own smallest margin.

        Returns:
            The smallest symmetric margin at which every contrast is similar; the p-value at the
            user's margin, or None without one; and how many refits failed for that p-value.
        """
        lower, upper = max_difference, np.inf
        p = None
        failed = 0
        if self.options.margin is not None:
            margin = self.options.contrast_margin
            tested = self.at(margin, self.options.random(_STREAM), _REFINEMENTS_FOR_P_VALUE)
            p = float(tested.p.max())
            failed = int(tested.failed[0])
            # The smallest margin must agree with the verdict at the user's margin.
            if p <= self.options.alpha:
                upper = max(-margin.lower, margin.upper)
            else:
                lower = max(lower, min(-margin.lower, margin.upper))
        # The worst contrast is searched first. Most others then pass at its margin, in one test.
        remaining = np.argsort(guesses).tolist()
        while remaining and lower < upper:
            worst = remaining.pop()
            guess = max(guesses[worst], _MIN_FIRST_STEP * lower)
            lower = self._smallest_margin_of(worst, lower, upper, guess)
            if remaining and lower < upper:
                p_values = self._at_symmetric_margin(remaining, lower).p[:, 0]
                remaining = [
                    remaining[k] for k in np.argsort(p_values) if p_values[k] > self.options.alpha
                ]
        return float(lower), p, failed
