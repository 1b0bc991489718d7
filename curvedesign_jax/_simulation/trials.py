"""Simulated trials of one design: their true contrasts, and the band that each would give."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .._analysis.bands.base import FOR_SIMULATION
from .._analysis.bands.bootstrap import standardised_errors, upper_quantiles
from .._analysis.bands.floors import error_floors_of_fits
from .._analysis.bands.likelihood.methods import LikelihoodBand
from .._analysis.bands.methods import band_method
from .._analysis.contrasts import (
    Comparison,
    contrast_matrix,
    contrasts_with_errors,
    differences,
    target_positions,
)
from .._analysis.dose_grid import dose_grid, is_dilution_series, thinned_grid
from .._analysis.fitting.candidates import Candidates, check_plateaus
from .._analysis.options.comparing import CompareOptions
from .._analysis.options.fitting import FitOptions
from .._curves.builtin import as_model
from .._curves.model import values_of
from .._estimation.arm import Arm
from .._estimation.best_fit import fit_separately
from .._estimation.data import Cells, Data
from .._estimation.drawing import RandomSource, draw_data
from .._estimation.estimate import Estimate
from .._estimation.given_limits import check_truth_is_held
from .._estimation.predictions import expected_responses
from .._estimation.refits import refit
from .._estimation.regression import Regression
from .._planning.outlook import responding
from .._problem.group import Group, noise_of
from .._problem.problem import Problem, names_of
from .._problem.spaces import compares_curves, region_of
from .._runtime.blocks import pick
from .._runtime.errors import CurveDesignError
from .._runtime.precision import float64
from .._theory.curve_mesh import curve_mesh
from .._theory.task import Atoms

_LIKELIHOOD_DOSES = 28
# A quantile from the true parameters is the mean of those at these multiples of alpha.
_SMOOTHED = np.linspace(0.6, 1.4, 9)


def true_doses(problem: Problem, groups: Sequence[Group], tested: np.ndarray) -> np.ndarray | None:
    """The doses at which simulated bands are given; None for a target other than the curve."""
    if not compares_curves(problem):
        return None
    if problem.measure is not None:
        return np.unique(problem.measure.points)
    log = problem.scale == "log" or is_dilution_series(tested)
    return dose_grid(
        curve_mesh([(g.model, g.family) for g in groups], np.asarray(region_of(problem)), log),
        tested,
        log,
    )


def _planned_arm(group: Group, counted: Atoms, given: Any) -> tuple[Arm, np.ndarray]:
    """The arm of a group's doses and counts, which has no data yet, and its true parameters."""
    check_truth_is_held(str(group.name), group.model, given)
    points = counted.points
    counts = np.diff(np.cumsum(counted.weights).round(), prepend=0)
    if group.observed is not None:
        points = np.append(points, group.observed.points)
        counts = np.append(counts, np.round(group.observed.counts))
    doses, index = np.unique(points[counts > 0], return_inverse=True)
    counts = np.bincount(index, counts[counts > 0])[:, None, None]
    cells = Cells(doses[:, None, None], counts, counts, np.zeros((0, *counts.shape)))
    with float64():
        noise = noise_of(group)
    arm = Arm(str(group.name), group.model, noise, Data(cells, 0 * counts, 0 * counts), None, given)
    truth = np.array([values_of(group.model)[key] for key in arm.names])
    arm = arm.with_limits_around(truth)
    for key, value, (lower, upper) in zip(arm.names, truth, arm.ranges, strict=True):
        if not lower <= value <= upper:
            raise CurveDesignError(
                f"{arm.name}.{key} = {value:g} is outside the limits of its fit, {lower:g} to "
                f"{upper:g}. Give limits that hold it."
            )
    return arm, truth[:, None]


def _planned(
    problem: Problem, groups: Sequence[Group], counted: Sequence[Atoms], fit_options: FitOptions
) -> tuple[Regression, Estimate]:
    """The regression of a trial with doses and counts, and the truth: these groups' guesses."""
    given = fit_options.limits_of({str(group.name): group.model for group in groups})
    answered = [responding(problem, *each) for each in zip(groups, counted, strict=True)]
    arms, truths = zip(*map(_planned_arm, groups, answered, given.values()), strict=True)
    target = problem.target if callable(problem.target) else None
    regression = Regression(arms, problem.shared, False, target)
    regression.check_data(as_candidate=bool(fit_options.candidates))
    theta = regression.joined(truths)
    variances = np.array([[float(arm.noise.sigma) ** 2] for arm in arms])
    relative = np.ones((1, *variances.shape))
    if regression.by_cell:
        relative = regression.noise.relative_weights(
            regression.data.cells, expected_responses(regression, theta)
        )
    return regression, Estimate(theta, 0 * variances, variances, relative, np.ones(1, bool))


def _candidates(regression: Regression, truth: Estimate, fit_options: FitOptions) -> Candidates:
    """The candidates of a trial, with the limits and the fits that typical data would give them."""
    means = expected_responses(regression, truth.theta)
    squares = np.maximum(regression.data.cells.counts - 1, 0) / truth.weights
    arms = []
    starts = []
    for name, shape in fit_options.candidates.items():
        models = {arm.name: as_model(shape, np.abs(arm.doses).max()) for arm in regression.arms}
        given = fit_options.limits_of(models)
        typical = []
        for k, arm in enumerate(regression.arms):
            own = slice(arm.doses.size), [k]
            data = Data(arm.data.cells, means[own], squares[own])
            changes: Any = {"model": models[arm.name], "given": given[arm.name], "held": None}
            typical.append(dataclasses.replace(arm, data=data, **changes))
        try:
            as_shape = Regression(typical, sizes=regression.sizes)
            as_shape.check_data(as_candidate=True)
            as_shape, theta = fit_separately(as_shape)
        except CurveDesignError as error:
            raise CurveDesignError(f"With the candidate {name}: {error}") from None
        arms.append(as_shape.arms)
        starts.append(as_shape.by_group(theta))
    return Candidates.of(arms, starts, regression.sizes)


def simulation_options(
    problem: Problem, keywords: Mapping[str, object]
) -> tuple[FitOptions, CompareOptions]:
    """Check how simulated trials are to be analysed. The study gives the models and the target."""
    fit_options = FitOptions.checked({**keywords, "models": problem})
    fit_options.check_limits_of_candidates(names_of(problem))
    return fit_options, CompareOptions.checked(keywords, fit_options)


class Trials:
    """The trials of a design, with these groups' guesses as the truth.

    Attributes:
        truth: The true contrasts, at the doses of the band or at the levels or effects.
        method: Gives each trial its band, as `analyze` finds it.
    """

    def __init__(
        self,
        problem: Problem,
        groups: Sequence[Group],
        counted: Sequence[Atoms],
        doses: Any,
        options: CompareOptions,
        fit_options: FitOptions,
    ) -> None:
        self.options = options
        self.regression, self.true_fit = _planned(problem, groups, counted, fit_options)
        if doses is None:
            doses = target_positions(self.regression, options)
        elif options.band == "likelihood" and problem.measure is None:
            doses = thinned_grid(doses, _LIKELIHOOD_DOSES)
        weights = contrast_matrix(problem.compare, names_of(problem))
        self.comparison = Comparison(weights, options.target_name, doses)
        candidates = None
        if fit_options.candidates:
            candidates = _candidates(self.regression, self.true_fit, fit_options)
            check_plateaus(candidates, list(fit_options.candidates), self.comparison, self.true_fit)
        self.method = band_method(
            self.regression,
            self.comparison,
            options,
            FOR_SIMULATION,
            self.true_fit,
            candidates=candidates,
        )
        self.truth = differences(self.regression, self.comparison, self.true_fit)
        self.expected = expected_responses(self.regression, self.true_fit.theta)

    def _true_fits(self, count: int) -> Estimate:
        return pick(self.true_fit, np.zeros(count, int))

    def draw(self, count: int, source: RandomSource) -> Data:
        """Draw the data of `count` trials."""
        expected = self.expected.repeat(count, -1)
        return draw_data(self.regression, expected, self._true_fits(count), source)

    def fit(self, data: Data) -> Estimate:
        """Their fits."""
        return refit(self.regression, data, self._true_fits(data.sets))

    def quick_widths(self, data: Data, count: int) -> Float[np.ndarray, " count"]:
        """The greatest widths of the first `count` bands, with all these trials' critical value.

        That value is the one at the true parameters, so no trial needs a bootstrap of its own.
        """
        truth = self.truth.repeat(data.sets, -1)
        if not isinstance(self.method, LikelihoodBand):
            fits = self.fit(data)
            statistics = standardised_errors(self.regression, self.comparison, fits, truth)
            first_fits = pick(fits, slice(count))
            errors = contrasts_with_errors(self.regression, self.comparison, first_fits)[1]
            return 2 * self._smoothed_quantile(statistics) * errors.max((0, 1))
        ratio = self.method.ratio
        floors = error_floors_of_fits(self.regression, self.comparison, self.true_fit)
        true_fits = self._true_fits(data.sets)
        statistics = ratio.statistic(data, true_fits, truth, floors.repeat(data.sets, -1))
        data = data.pick(slice(count))
        fits = self._true_fits(count) if self.method.is_fast else self.fit(data)
        critical = np.full(count, self._smoothed_quantile(statistics))
        lower, upper = ratio.edges(data, fits, critical, 0).ends
        return (upper - lower).max((0, 1))

    def _smoothed_quantile(self, statistics: Float[np.ndarray, " sets"]) -> float:
        alphas = self.options.alpha * _SMOOTHED
        return float(np.mean([upper_quantiles(statistics[None], alpha)[0] for alpha in alphas]))
