"""Simulated trials of one design: their true contrasts, and the band that each would give."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .._analysis.bands.base import FOR_SIMULATION
from .._analysis.bands.bootstrap import largest_studentised_errors, upper_quantiles
from .._analysis.bands.floors import error_floors_of_fits
from .._analysis.bands.likelihood.methods import LikelihoodBand
from .._analysis.bands.methods import band_method
from .._analysis.contrasts import (
    Comparison,
    contrast_matrix,
    contrast_values,
    contrasts_with_errors,
    target_positions,
)
from .._analysis.dose_grid import dose_grid, is_dilution_series, thinned_grid
from .._analysis.fitting.candidates import check_plateaus
from .._analysis.options.comparing import CompareOptions
from .._analysis.options.fitting import FitOptions
from .._estimation.data import Data
from .._estimation.drawing import RandomSource, draw_data
from .._estimation.estimate import Estimate
from .._estimation.predictions import expected_responses
from .._estimation.refits import refit
from .._planning.rounding import ExactDesign
from .._problem.group import Group
from .._problem.problem import Problem, names_of
from .._problem.spaces import compares_curves, region_of
from .._runtime.blocks import pick
from .._theory.curve_mesh import curve_mesh
from .._theory.task import Atoms
from .planned import planned_candidates, planned_regression

# Each dose of a likelihood band costs constrained fits, so a simulated one has only this many.
_LIKELIHOOD_BAND_DOSES = 28
# A single order statistic is noisy. So the critical value at the true parameters is the mean of the
# quantiles at these multiples of alpha.
_ALPHA_MULTIPLES = np.linspace(0.6, 1.4, 9)


def doses_and_counts(design: ExactDesign) -> list[Atoms]:
    """Each group's doses, with its numbers of subjects as their weights."""
    return [
        Atoms(group_design.points, counts)
        for group_design, counts in zip(design.designs, design.counts, strict=True)
    ]


def band_doses(
    problem: Problem, truth: Sequence[Group], tested: Float[np.ndarray, " tested"]
) -> Float[np.ndarray, " grid"] | None:
    """The doses at which simulated bands are given; None if curves are not what is compared."""
    if not compares_curves(problem):
        return None
    if problem.measure is not None:
        return np.unique(problem.measure.points)
    is_log = problem.scale == "log" or is_dilution_series(tested)
    curves = [(group.model, group.family) for group in truth]
    return dose_grid(curve_mesh(curves, np.asarray(region_of(problem)), is_log), tested, is_log)


class Trials:
    """Draws and analyses the trials of one design under one truth.

    Args:
        problem: Gives the shared parameters, the contrasts and the dropout.
        truth: The groups from whose guesses the data are drawn.
        design: The doses and subjects of each trial.
        doses: The result of `band_doses`.
        options: Which band to give each trial.
        fit_options: What to fit to each trial.

    Attributes:
        true_fit: The true parameters and noise, in the form of a fit.
        true_contrasts: The contrasts of the true curves, at the band's doses, levels or effects.
        method: Gives each trial its band, as `analyze` finds it.
    """

    def __init__(
        self,
        problem: Problem,
        truth: Sequence[Group],
        design: ExactDesign,
        doses: Float[np.ndarray, " grid"] | None,
        options: CompareOptions,
        fit_options: FitOptions,
    ) -> None:
        self.options = options
        self.regression, self.true_fit = planned_regression(
            problem, truth, doses_and_counts(design), fit_options
        )
        if doses is None:
            doses = target_positions(self.regression, options)
        elif options.band == "likelihood" and problem.measure is None:
            doses = thinned_grid(doses, _LIKELIHOOD_BAND_DOSES)
        weights = contrast_matrix(problem.compare, names_of(problem))
        self.comparison = Comparison(weights, options.target_name, doses)
        candidates = None
        if fit_options.candidates:
            candidates = planned_candidates(self.regression, self.true_fit, fit_options)
            check_plateaus(candidates, list(fit_options.candidates), self.comparison, self.true_fit)
        self.method = band_method(
            self.regression,
            self.comparison,
            options,
            FOR_SIMULATION,
            self.true_fit,
            candidates=candidates,
        )
        self.true_contrasts = contrast_values(self.regression, self.comparison, self.true_fit)
        self._true_responses = expected_responses(self.regression, self.true_fit.theta)

    def _repeated_true_fit(self, count: int) -> Estimate:
        return pick(self.true_fit, np.zeros(count, int))

    def draw(self, count: int, source: RandomSource) -> Data:
        """Draw the data of `count` trials."""
        expected = self._true_responses.repeat(count, -1)
        return draw_data(self.regression, expected, self._repeated_true_fit(count), source)

    def fit(self, data: Data) -> Estimate:
        """Fit the model to the data of each trial."""
        return refit(self.regression, data, self._repeated_true_fit(data.sets))

    def approximate_widths(self, data: Data, count: int) -> Float[np.ndarray, " count"]:
        """The greatest width of the band of each of the first `count` trials, without a bootstrap.

        The trials are drawn from the true parameters, so together they give the distribution of the
        band's statistic there. Its quantile serves as every trial's critical value.
        """
        truth = self.true_contrasts.repeat(data.sets, -1)
        if not isinstance(self.method, LikelihoodBand):
            fits = self.fit(data)
            statistics = largest_studentised_errors(self.regression, self.comparison, fits, truth)
            first_fits = pick(fits, slice(count))
            errors = contrasts_with_errors(self.regression, self.comparison, first_fits)[1]
            return 2 * self._critical_value(statistics) * errors.max((0, 1))
        ratio = self.method.ratio
        floors = error_floors_of_fits(self.regression, self.comparison, self.true_fit)
        true_fits = self._repeated_true_fit(data.sets)
        statistics = ratio.statistic(data, true_fits, truth, floors.repeat(data.sets, -1))
        data = data.pick(slice(count))
        # A fast band comes from tables, and needs no fit to start from.
        fits = self._repeated_true_fit(count) if self.method.is_fast else self.fit(data)
        critical = np.full(count, self._critical_value(statistics))
        other_starts = 0
        lower, upper = ratio.edges(data, fits, critical, other_starts).ends
        return (upper - lower).max((0, 1))

    def _critical_value(self, statistics: Float[np.ndarray, " sets"]) -> float:
        """A smoothed upper alpha quantile of the statistics."""
        alphas = self.options.alpha * _ALPHA_MULTIPLES
        return float(np.mean([upper_quantiles(statistics[None], alpha)[0] for alpha in alphas]))
