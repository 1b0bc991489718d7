"""The bootstrap test of Dette, Möllenhoff, Volgushev and Bretz (2018).

It sets the largest difference against those simulated from the best fit on the margin. Several
contrasts are similar only if each is, so the p-value is the largest of theirs: an
intersection-union test, which needs no correction.
"""

import dataclasses
import statistics

import numpy as np
from jaxtyping import Float, Int

from .._estimation.data import Data
from .._estimation.descent import Pin
from .._estimation.estimate import Estimate
from .._runtime.blocks import pick
from .bootstrap import replicates
from .comparison import Comparison, differences, moves_by_unit, with_errors
from .doses import thinned_grid
from .regression import Regression
from .settings import Margin, Settings
from .units import Units

# The pin starts this much stiffer than the data, so each correction gains as many digits.
_STIFF = 1e4
_CORRECTIONS = 12
# The constraint holds when it is met to this share of the margin.
_MET = 1e-7
_COARSE = 32
_TRIES = 12
# The smallest margin is found when p is this share of its Monte Carlo error below alpha,
_PRECISE = 0.2
# or when it is known to this share of itself.
_NARROW = 1e-3
ZOOMS = 5
# A contrast this many standard errors inside the margin, and beyond the worst one, is not tested.
_INSIDE = 6.0
_BEYOND = 3.0


def _probit(p: float) -> float:
    return statistics.NormalDist().inv_cdf(min(p, 0.999))


@dataclasses.dataclass(frozen=True)
class MarginTest:
    """The test of some fits' contrasts of curves."""

    regression: Regression
    comparison: Comparison
    data: Data
    fits: Estimate
    settings: Settings
    units: Units | None = None

    def _pinned(
        self, doses: np.ndarray, values: np.ndarray, start: np.ndarray, *, exact: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Fits, with their losses, whose one contrast has values at doses, as (candidates, sets).

        A stiff pseudo-observation holds them close, which is enough to rank them. For `exact` fits
        its value is corrected until they meet the constraint (an augmented Lagrangian).
        """
        source = np.tile(np.arange(self.fits.sets), len(doses))
        wanted = values.ravel()
        error = with_errors(self.regression, self.comparison.at(doses), self.fits)[1].ravel()
        stiffness = _STIFF / np.maximum(error, 1e-6 * np.abs(wanted)) ** 2
        pin = Pin(doses.ravel(), self.comparison.weights.T, wanted, stiffness)
        data = self.data.pick(source)
        weights = self.fits.weights[..., source]
        theta = start[..., source]
        for _ in range(_CORRECTIONS if exact else 1):
            found = self.regression.descend(data, theta, weights, pin=pin, passes=3 if exact else 1)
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
        return MarginTest(regression, comparison, self.data.of(groups), fits, self.settings)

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
            self.regression, fits, self.settings.replicates, random
        ):
            refits = self.regression.refit(drawn, truth)
            parts.append(
                np.where(refits.converged & ~lost[source], self._room(refits, margin), np.nan)
            )
        return np.concatenate(parts)

    def _linear_rooms(self, margin: Margin, random: np.random.Generator) -> np.ndarray:
        """The same to first order, with the covariance that leaves one unit out, and t errors."""
        assert self.units is not None
        estimate, moves = (x[0] for x in moves_by_unit(self.regression, self.comparison, self.fits))
        if moves.shape[1] > len(moves):
            moves = np.transpose(np.linalg.qr(moves.T, "r"))
        variances = (moves**2).sum(1) + 1e-300
        room = margin.room(estimate[:, 0])
        if room.min() > 0:
            nearest = (room / np.sqrt(variances)).argmin()
            end = min(margin, key=lambda each: abs(each - estimate[nearest, 0]))
            pull = (end - estimate[nearest, 0]) / variances[nearest]
            estimate = estimate + pull * moves @ moves[nearest, :, None]
        freedom = self.units.freedom(self.comparison.weights[0])
        count = self.settings.replicates
        scales = np.sqrt(random.chisquare(freedom, count) / freedom)
        return margin.room(
            estimate + moves @ random.standard_normal((moves.shape[1], count)) / scales
        ).min(0)

    def p_values(
        self, margin: Margin, random: np.random.Generator, zooms: int = 1
    ) -> tuple[Float[np.ndarray, "contrasts sets"], Int[np.ndarray, " sets"]]:
        """Each contrast's p-value against "not within the margin", and how many refits failed."""
        difference, error = with_errors(self.regression, self.comparison, self.fits)
        inside = np.nan_to_num((margin.room(difference) / (error + 1e-300)).min(1), nan=-np.inf)
        p = np.zeros(inside.shape)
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
            p[k, sets] = (1 + (rooms >= test._room(test.fits, margin)[:, None]).sum(1)) / (
                1 + found
            )
            failed[sets] += self.settings.replicates - found
        return p, failed

    def _p_at(self, contrasts: list[int], size: float) -> np.ndarray:
        test = dataclasses.replace(self, comparison=self.comparison.only(contrasts))
        return test.p_values(Margin(-size, size), self.settings.random(1))[0][:, 0]

    def _smallest_for(self, k: int, lower: float, upper: float, most: float) -> float:
        """The probit of p is nearly a straight line in the margin, so a few bootstraps find it."""
        alpha = self.settings.alpha
        slack = _PRECISE * np.sqrt(alpha * (1 - alpha) / self.settings.replicates)
        p_lower = 0.5
        p_upper = alpha / 10
        for _ in range(_TRIES):
            if upper >= most or (p_upper := self._p_at([k], upper)[0]) <= alpha:
                break
            lower, p_lower = upper, p_upper
            upper = 2 * upper
        else:
            return np.inf
        if upper >= most:
            upper, p_upper = most, alpha / 10
        for _ in range(_TRIES):
            if p_upper > alpha - slack or upper - lower <= _NARROW * upper:
                break
            low, high, aim = (_probit(p) for p in (p_lower, p_upper, alpha - slack / 2))
            middle = lower + (upper - lower) * np.clip((aim - low) / (high - low), 0.02, 0.98)
            if (p := self._p_at([k], middle)[0]) <= alpha:
                upper, p_upper = middle, p
            else:
                lower, p_lower = middle, p
        return upper

    def smallest_margin(self, least: float, guesses: np.ndarray) -> tuple[float, float | None, int]:
        """The margin above which one data set is similar; p and the failures at the given one.

        `least` is the largest difference, and `guesses` has one at the answer for each contrast.
        """
        most = np.inf
        p = None
        failed = 0
        if self.settings.margin is not None:
            margin = self.settings.reach
            each, failures = self.p_values(margin, self.settings.random(1), ZOOMS)
            p = float(each.max())
            failed = int(failures[0])
            # The margin that is reported must agree with the verdict at the one that was asked
            # about.
            if p <= self.settings.alpha:
                most = max(-margin.lower, margin.upper)
            else:
                least = max(least, min(-margin.lower, margin.upper))
        left = np.argsort(guesses).tolist()
        while left and least < most:
            worst = left.pop()
            least = self._smallest_for(worst, least, max(guesses[worst], 1.01 * least), most)
            if left and least < most:
                others = self._p_at(left, least)
                left = [left[k] for k in np.argsort(others) if others[k] > self.settings.alpha]
        return float(least), p, failed
