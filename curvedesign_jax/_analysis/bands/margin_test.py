"""The bootstrap test of Dette, Möllenhoff, Volgushev and Bretz (2018).

It sets the largest difference against those simulated from the best fit on the margin. Several
contrasts are similar only if each is, so the p-value is the largest of theirs: an
intersection-union test, which needs no correction.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._estimation.data import Data
from ..._estimation.descent import PseudoObservation
from ..._estimation.estimate import Estimate
from ..._estimation.jackknife import UnitCounts
from ..._estimation.refits import local_fits, refit
from ..._estimation.regression import Regression
from ..._runtime.blocks import pick
from ..contrasts import Comparison, contrasts_with_errors, differences, jackknife_contrasts
from ..dose_grid import thinned_grid
from ..options.comparing import CompareOptions
from ..options.margins import Margin
from .bootstrap import replicates, upper_quantiles

# The pin starts this much stiffer than the data, so each correction gains as many digits.
_STIFF = 1e4
_CORRECTIONS = 12
# The constraint holds when it is met to this share of the margin.
_MET = 1e-7
_COARSE = 32
_TRIES = 20
# The smallest margin is found when p is this share of its Monte Carlo error below alpha,
_PRECISE = 0.2
# or when it is known to this share of itself.
_NARROW = 1e-3
# The least and the most that the spare room is taken to rise, for each unit of the margin.
_SLOPES = (0.1, 3.0)
ZOOMS = 5
# A contrast this many standard errors inside the margin, and beyond the worst one, is not tested.
_INSIDE = 6.0
_BEYOND = 3.0


class MarginResults(NamedTuple):
    """The tests of contrasts against "not within the margin".

    Attributes:
        spare: How much more room the fit leaves than the test needs; positive where p ≤ alpha.
        failed: How many refits failed.
    """

    p: Float[np.ndarray, "contrasts sets"]
    spare: Float[np.ndarray, "contrasts sets"]
    failed: Int[np.ndarray, " sets"]


@dataclasses.dataclass(frozen=True)
class MarginTest:
    """The test of some fits' contrasts of curves."""

    regression: Regression
    comparison: Comparison
    data: Data
    fits: Estimate
    options: CompareOptions
    units: UnitCounts | None = None

    def _pinned(
        self, doses: np.ndarray, values: np.ndarray, start: np.ndarray, *, exact: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Fits, with their losses, whose one contrast has values at doses, as (candidates, sets).

        A stiff pseudo-observation holds them close, which is enough to rank them. For `exact` fits
        its value is corrected until they meet the constraint (an augmented Lagrangian).
        """
        source = np.tile(np.arange(self.fits.sets), len(doses))
        wanted = values.ravel()
        error = contrasts_with_errors(self.regression, self.comparison.at(doses), self.fits)[
            1
        ].ravel()
        stiffness = _STIFF / np.maximum(error, 1e-6 * np.abs(wanted)) ** 2
        pin = PseudoObservation(doses.ravel(), self.comparison.weights.T, wanted, stiffness)
        data = self.data.pick(source)
        weights = self.fits.weights[..., source]
        theta = start[..., source]
        for _ in range(_CORRECTIONS if exact else 1):
            found = local_fits(
                self.regression, data, theta, weights, pin=pin, passes=3 if exact else 1
            )
            theta = found.theta
            missed = wanted - found.pinned
            if (met := np.abs(missed) <= _MET * np.abs(wanted)).all():
                break
            pin = pin._replace(value=pin.value + missed)
        loss = found.misfit.sum(0) + pin.weight * missed**2
        loss = np.where((met | (not exact)) & ~np.isnan(loss), loss, np.inf)
        return theta.reshape(*theta.shape[:2], *doses.shape), loss.reshape(doses.shape)

    def on_margin(
        self, margin: Margin, zooms: int = ZOOMS
    ) -> Float[np.ndarray, "slots groups sets"]:
        """The best fits whose one contrast reaches the margin; NaN where there is none.

        The plain fits lie inside it. So the answer is the best of the fits that reach it at some
        dose: were it further out at another dose, a fit on the way to it would be better.
        """
        sets = np.arange(self.fits.sets)
        coarse = thinned_grid(self.comparison.z, _COARSE)
        doses = np.tile(coarse, 2)[:, None] + 0.0 * sets
        values = np.repeat(margin[::-1], coarse.size)[:, None] + 0.0 * sets
        theta, loss = self._pinned(doses, values, self.fits.theta)
        top = loss.argmin(0)
        value = values[top, sets]
        kept = theta[..., top, sets]
        centre = doses[top, sets]
        lower, upper = (
            coarse[np.clip(top % coarse.size + side, 0, coarse.size - 1)] for side in (-1, 1)
        )
        for _ in range(zooms):
            doses = np.concatenate(
                [np.linspace(lower, centre, 5)[:-1], np.linspace(centre, upper, 5)]
            )
            theta, loss = self._pinned(doses, value + 0 * doses, kept)
            top = loss.argmin(0)
            kept = theta[..., top, sets]
            lower, centre, upper = (doses[np.clip(top + side, 0, 8), sets] for side in (-1, 0, 1))
        theta, loss = self._pinned(centre[None], value[None], kept, exact=True)
        return np.where(np.isfinite(loss[0]), theta[:, :, 0], np.nan)

    def _of_sets(self, sets: np.ndarray) -> "MarginTest":
        return dataclasses.replace(self, data=self.data.pick(sets), fits=pick(self.fits, sets))

    def _of_contrast(self, k: int) -> "MarginTest":
        """The test of one contrast, on just the groups that it can move."""
        if self.units is not None:
            return dataclasses.replace(self, comparison=self.comparison.only([k]))
        groups, regression, fits = self.regression.for_contrast(
            self.comparison.weights[k], self.fits
        )
        comparison = self.comparison.only([k], groups)
        return MarginTest(regression, comparison, self.data.of(groups), fits, self.options)

    def _room(self, fits: Estimate, margin: Margin) -> Float[np.ndarray, " sets"]:
        return margin.room(differences(self.regression, self.comparison, fits)[0]).min(0)

    def _refitted_rooms(
        self, margin: Margin, random: np.random.Generator, zooms: int
    ) -> np.ndarray:
        """The room of data drawn from the fit on the margin; NaN where a fit failed."""
        null = self.fits.theta.copy()
        if (inside := np.flatnonzero(self._room(self.fits, margin) > 0)).size:
            null[..., inside] = self._of_sets(inside).on_margin(margin, zooms)
        lost = np.isnan(null).any((0, 1))
        fits = self.fits._replace(theta=np.where(lost, self.fits.theta, null))
        parts = []
        for source, truth, drawn in replicates(
            self.regression, fits, self.options.replicates, random
        ):
            refits = refit(self.regression, drawn, truth)
            parts.append(
                np.where(refits.converged & ~lost[source], self._room(refits, margin), np.nan)
            )
        return np.concatenate(parts)

    def _linear_rooms(self, margin: Margin, random: np.random.Generator) -> np.ndarray:
        """The same to first order, with the covariance that leaves one unit out, and t errors."""
        assert self.units is not None
        estimate, jackknife = (
            x[0] for x in jackknife_contrasts(self.regression, self.comparison, self.fits)
        )
        if jackknife.shape[1] > len(jackknife):
            jackknife = np.transpose(np.linalg.qr(jackknife.T, "r"))
        variances = (jackknife**2).sum(1) + 1e-300
        room = margin.room(estimate[:, 0])
        if room.min() > 0:
            nearest = (room / np.sqrt(variances)).argmin()
            end = min(margin, key=lambda each: abs(each - estimate[nearest, 0]))
            pull = (end - estimate[nearest, 0]) / variances[nearest]
            estimate = estimate + pull * jackknife @ jackknife[nearest, :, None]
        degrees_of_freedom = self.units.degrees_of_freedom(self.comparison.weights[0])
        count = self.options.replicates
        scales = np.sqrt(random.chisquare(degrees_of_freedom, count) / degrees_of_freedom)
        return margin.room(
            estimate + jackknife @ random.standard_normal((jackknife.shape[1], count)) / scales
        ).min(0)

    def at(self, margin: Margin, random: np.random.Generator, zooms: int = 1) -> MarginResults:
        """The test of each contrast at a margin."""
        difference, error = contrasts_with_errors(self.regression, self.comparison, self.fits)
        inside = np.nan_to_num((margin.room(difference) / (error + 1e-300)).min(1), nan=-np.inf)
        p = np.zeros(inside.shape)
        spare = np.full(inside.shape, np.inf)
        failed = np.zeros(inside.shape[1], int)
        for k, own in enumerate(inside):
            # With few units, even many standard errors are no certainty.
            is_tested = (own <= np.maximum(_INSIDE, inside.min(0) + _BEYOND)) | bool(self.units)
            # A contrast that is outside the margin decides alone.
            sets = np.flatnonzero(is_tested & ((inside.min(0) >= 0) | (inside.argmin(0) == k)))
            if not sets.size:
                continue
            test = self._of_sets(sets)._of_contrast(k)
            drawn = (
                test._linear_rooms(margin, random)
                if self.units
                else test._refitted_rooms(margin, random, zooms)
            )
            rooms = drawn.reshape(sets.size, -1)
            found = np.isfinite(rooms).sum(1)
            observed = test._room(test.fits, margin)
            p[k, sets] = (1 + (rooms >= observed[:, None]).sum(1)) / (1 + found)
            spare[k, sets] = observed - upper_quantiles(rooms, self.options.alpha)[0]
            failed[sets] += self.options.replicates - found
        return MarginResults(p, spare, failed)

    def _at_size(self, contrasts: list[int], size: float) -> MarginResults:
        test = dataclasses.replace(self, comparison=self.comparison.only(contrasts))
        return test.at(Margin(-size, size), self.options.random(1))

    def _smallest_for(self, k: int, lower: float, upper: float, guess: float) -> float:
        """The spare room rises about as fast as the margin, so a few secant steps find its root."""
        alpha = self.options.alpha
        slack = _PRECISE * np.sqrt(alpha * (1 - alpha) / self.options.replicates)
        slope = 1.0
        last = None
        for _ in range(_TRIES):
            if upper - lower <= _NARROW * lower:
                break
            halfway = (lower + upper) / 2 if np.isfinite(upper) else 2 * lower
            size = guess if lower < guess < upper else halfway
            p, spare, _ = (each.item() for each in self._at_size([k], size))
            if last is not None and np.isfinite(spare + last[1]):
                slope = float(np.clip((spare - last[1]) / (size - last[0]), *_SLOPES))
            if p <= alpha and (p > alpha - slack or spare <= _NARROW * size * slope):
                return size
            lower, upper = (lower, size) if p <= alpha else (size, upper)
            last = (size, spare)
            guess = size * (1 + _NARROW / 2) - spare / slope
        return upper

    def smallest_margin(self, least: float, guesses: np.ndarray) -> tuple[float, float | None, int]:
        """The margin above which one data set is similar; p and the failures at the given one.

        `least` is the largest difference, and `guesses` has one at the answer for each contrast.
        """
        most = np.inf
        p = None
        failed = 0
        if self.options.margin is not None:
            margin = self.options.contrast_margin
            tested = self.at(margin, self.options.random(1), ZOOMS)
            p = float(tested.p.max())
            failed = int(tested.failed[0])
            # The margin that is reported must agree with the verdict at the one that was asked
            # about.
            if p <= self.options.alpha:
                most = max(-margin.lower, margin.upper)
            else:
                least = max(least, min(-margin.lower, margin.upper))
        left = np.argsort(guesses).tolist()
        while left and least < most:
            worst = left.pop()
            least = self._smallest_for(worst, least, most, max(guesses[worst], 1.01 * least))
            if left and least < most:
                others = self._at_size(left, least).p[:, 0]
                left = [left[k] for k in np.argsort(others) if others[k] > self.options.alpha]
        return float(least), p, failed
