"""Simulated trials of one design: their true contrasts, and the band that each would give."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._problem.group import Group
from .._problem.problem import Problem, names_of
from .._problem.spaces import compares_curves, region_of
from .._theory.task import Atoms
from .assembly import planned_regression, target_positions
from .bootstrap import critical_values, standardised_errors, upper_quantiles
from .contrasts import contrast_matrix, differences, with_errors
from .data_sets import Data, Estimate, draw, pick
from .doses import curve_mesh, dose_grid, is_dilution_series, thinned_grid
from .intervals import target_intervals
from .likelihood import BRISK, Likelihood
from .settings import Settings

# The doses of a likelihood band in a simulation, and the draws for a quantile of several t.
_LIKELIHOOD_DOSES, _DRAWS = 28, 2000
# A quantile from the true parameters is the mean of those at these multiples of alpha.
_SMOOTHED = np.linspace(0.6, 1.4, 9)


def true_doses(problem: Problem, groups: Sequence[Group], tested: np.ndarray) -> np.ndarray | None:
    """The doses at which simulated bands are given; None for a target other than the curve."""
    if not compares_curves(problem):
        return None
    if problem.measure is not None:
        return np.unique(problem.measure.points)
    log = problem.scale == "log" or is_dilution_series(tested)
    return dose_grid(curve_mesh(groups, np.asarray(region_of(problem)), log), tested, log)


class Bands(NamedTuple):
    """The bands of some trials, and their one-sided pointwise bounds."""

    ends: Float[np.ndarray, "2 contrasts z trials"]
    bounds: Float[np.ndarray, "2 contrasts z trials"]
    failed_refits: int


class Trials:
    """The trials of a design, with these groups' guesses as the truth.

    Attributes:
        z: The doses of the band, or the levels or effects.
        truth: The true contrasts there.
    """

    def __init__(
        self,
        problem: Problem,
        groups: Sequence[Group],
        counted: Sequence[Atoms],
        doses: Any,
        settings: Settings,
        limits: Any = None,
    ) -> None:
        self.regression, self.true_fit = planned_regression(problem, groups, counted, limits)
        self.weights, self.settings = contrast_matrix(problem.compare, names_of(problem)), settings
        self.z = (
            target_positions(self.regression, problem.levels, problem.effects)
            if doses is None
            else doses
        )
        self.likelihood = None
        if settings.band == "likelihood":
            self.z = (
                self.z
                if doses is None or problem.measure
                else thinned_grid(doses, _LIKELIHOOD_DOSES)
            )
            self.likelihood = Likelihood(
                self.regression, self.weights, self.true_fit, self.z, settings.target
            )
        self.truth = differences(
            self.regression, self.weights, self.true_fit.theta, self.z, settings.target
        )
        self.expected = self.regression.expected(self.true_fit.theta)[1]

    @property
    def tabulated(self) -> bool:
        """Whether bands come from tables, with no fit."""
        return self.likelihood is not None and self.likelihood.tables is not None

    def draw(self, count: int, random: np.random.Generator) -> Data:
        """The data of `count` trials."""
        return draw(
            self.regression.curves,
            self.expected,
            np.repeat(self.true_fit.variances, count, 1),
            random,
        )

    def fit(self, data: Data) -> Estimate:
        """Their fits."""
        return self.regression.refit(data, self.true_fit.theta)

    def bands(self, data: Data, fits: Estimate, random: np.random.Generator) -> Bands:
        """Each trial's band, as `analyze` finds it."""
        regression, settings, failed = self.regression, self.settings, np.zeros(1, int)
        if settings.target == "curve":
            estimate, error = with_errors(regression, self.weights, fits, self.z)
            bound = settings.quantile * error
        else:
            draws = _DRAWS if self.likelihood is None else 1
            found = target_intervals(
                regression,
                self.weights,
                fits,
                self.z,
                settings.target,
                settings.alpha,
                random,
                draws,
            )
            estimate, error, critical, bound = (
                found.estimate,
                found.error,
                found.critical,
                found.one_sided(settings.alpha),
            )
        if self.likelihood is not None:
            critical, failed = self.likelihood.critical_values(
                fits, settings.alpha, settings.replicates, random
            )
            ends = self.likelihood.edges(data, fits, critical, BRISK).ends
        else:
            if settings.target == "curve":
                critical, failed = critical_values(
                    regression,
                    self.weights,
                    fits,
                    self.z,
                    settings.alpha,
                    settings.replicates,
                    random,
                )
            ends = np.array([estimate - critical * error, estimate + critical * error])
        return Bands(ends, np.array([estimate - bound, estimate + bound]), int(failed.sum()))

    def quick_widths(self, data: Data, count: int) -> Float[np.ndarray, " count"]:
        """The greatest widths of the first `count` bands, with all these trials' critical value.

        That value is the one at the true parameters, so no trial needs a bootstrap of its own.
        """
        regression, settings, first = self.regression, self.settings, slice(count)
        theta, truth = (
            np.repeat(x, data.within.shape[1], -1) for x in (self.true_fit.theta, self.truth)
        )
        if self.likelihood is not None:
            statistics = self.likelihood.statistic(data, theta, truth)
        else:
            fits = self.fit(data)
            statistics = standardised_errors(
                regression, self.weights, fits, self.z, truth, settings.target
            )
        critical = np.mean(
            [upper_quantiles(statistics[None], settings.alpha * x)[0] for x in _SMOOTHED]
        )
        if self.likelihood is None:
            error = with_errors(
                regression, self.weights, pick(fits, first), self.z, settings.target
            )[1]
            return 2 * critical * error.max((0, 1))
        data = pick(data, first)
        some: Any = None if self.tabulated else self.fit(data)
        ends = self.likelihood.edges(data, some, np.full(count, critical), 0).ends
        return (ends[1] - ends[0]).max((0, 1))
