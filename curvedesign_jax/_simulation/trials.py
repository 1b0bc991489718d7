"""Simulated trials of one design: their true contrasts, and the band that each would give."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._analysis.bands.bootstrap import draw, standardised_errors, upper_quantiles
from .._analysis.bands.floors import error_floors_of_fits
from .._analysis.bands.methods import FOR_SIMULATION, Banding
from .._analysis.contrasts import (
    Comparison,
    contrast_matrix,
    contrasts_with_errors,
    differences,
    target_positions,
)
from .._analysis.dose_grid import curve_mesh, dose_grid, is_dilution_series, thinned_grid
from .._analysis.fitting.candidates import Candidates, check_plateaus
from .._analysis.options import SHARED_WITH_CANDIDATES, checked_candidates, limits_for
from .._analysis.settings import Settings
from .._curves.builtin import as_model
from .._curves.model import Model, values_of
from .._estimation.arm import Arm
from .._estimation.best_fit import fit_separately
from .._estimation.data import Cells, Data
from .._estimation.estimate import Estimate
from .._estimation.given_limits import check_truth_is_held, limits_by_group
from .._estimation.regression import Regression
from .._planning.outlook import responding
from .._problem.group import Group, noise_of
from .._problem.problem import Problem, names_of
from .._problem.spaces import compares_curves, region_of
from .._runtime.blocks import pick
from .._runtime.errors import CurveDesignError
from .._runtime.precision import float64
from .._theory.task import Atoms

_LIKELIHOOD_DOSES = 28
# A quantile from the true parameters is the mean of those at these multiples of alpha.
_SMOOTHED = np.linspace(0.6, 1.4, 9)


class Fitting(NamedTuple):
    """How simulated trials are fitted: within the user's limits, and as any candidates."""

    limits: Any
    candidates: Mapping[str, Any]

    @classmethod
    def checked(cls, problem: Problem, limits: Any, candidates: Any) -> "Fitting":
        """The options, or the error that names a bad one."""
        shapes = checked_candidates(candidates, limits, names_of(problem))
        if shapes and problem.shared:
            raise CurveDesignError(SHARED_WITH_CANDIDATES)
        return cls(limits, shapes)

    def limits_of(self, models: Mapping[str, Model]) -> dict[str, Any]:
        """Each group's limits, if it has this model."""
        return limits_by_group(
            limits_for(self.limits, models) if self.candidates else self.limits, models
        )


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
    problem: Problem, groups: Sequence[Group], counted: Sequence[Atoms], fitting: Fitting
) -> tuple[Regression, Estimate]:
    """The regression of a trial with doses and counts, and the truth: these groups' guesses."""
    given = fitting.limits_of({str(group.name): group.model for group in groups})
    answered = [responding(problem, *each) for each in zip(groups, counted, strict=True)]
    arms, truths = zip(*map(_planned_arm, groups, answered, given.values()), strict=True)
    target = problem.target if callable(problem.target) else None
    regression = Regression(arms, problem.shared, False, target)
    regression.check_data(as_candidate=bool(fitting.candidates))
    theta = regression.joined(truths)
    variances = np.array([[float(arm.noise.sigma) ** 2] for arm in arms])
    relative = np.ones((1, *variances.shape))
    if regression.by_cell:
        relative = regression.relative_weights(np.abs(regression.expected(theta)[1]))
    return regression, Estimate(theta, 0 * variances, variances, relative, np.ones(1, bool))


def _candidates(regression: Regression, truth: Estimate, fitting: Fitting) -> Candidates:
    """The candidates of a trial, with the limits and the fits that typical data would give them."""
    means = regression.expected(truth.theta)[1]
    squares = np.maximum(regression.data.cells.counts - 1, 0) / truth.weights
    arms = []
    starts = []
    for name, shape in fitting.candidates.items():
        models = {arm.name: as_model(shape, np.abs(arm.doses).max()) for arm in regression.arms}
        given = fitting.limits_of(models)
        typical = []
        for k, arm in enumerate(regression.arms):
            own = slice(arm.doses.size), [k]
            data = Data(arm.data.cells, means[own], squares[own])
            changes: Any = {"model": models[arm.name], "given": given[arm.name], "held": None}
            typical.append(dataclasses.replace(arm, data=data, **changes))
        try:
            as_shape = Regression(typical, frame=regression.frame)
            as_shape.check_data(as_candidate=True)
            as_shape, theta = fit_separately(as_shape)
        except CurveDesignError as error:
            raise CurveDesignError(f"With the candidate {name}: {error}") from None
        arms.append(as_shape.arms)
        starts.append(as_shape.by_group(theta))
    return Candidates.of(arms, starts, regression.frame)


class Trials:
    """The trials of a design, with these groups' guesses as the truth.

    Attributes:
        truth: The true contrasts, at the doses of the band or at the levels or effects.
        banding: Gives each trial its band, as `analyze` finds it.
    """

    def __init__(
        self,
        problem: Problem,
        groups: Sequence[Group],
        counted: Sequence[Atoms],
        doses: Any,
        settings: Settings,
        fitting: Fitting,
    ) -> None:
        self.settings = settings
        self.regression, self.true_fit = _planned(problem, groups, counted, fitting)
        if doses is None:
            doses = target_positions(self.regression, problem.levels, problem.effects)
        elif settings.band == "likelihood" and problem.measure is None:
            doses = thinned_grid(doses, _LIKELIHOOD_DOSES)
        weights = contrast_matrix(problem.compare, names_of(problem))
        self.comparison = Comparison(weights, settings.target, doses)
        candidates = None
        if fitting.candidates:
            candidates = _candidates(self.regression, self.true_fit, fitting)
            check_plateaus(candidates, list(fitting.candidates), self.comparison, self.true_fit)
        self.banding = Banding(
            self.regression,
            self.comparison,
            settings,
            self.true_fit,
            FOR_SIMULATION,
            None,
            candidates,
        )
        self.truth = differences(self.regression, self.comparison, self.true_fit)
        self.expected = self.regression.expected(self.true_fit.theta)[1]

    @property
    def tabulated(self) -> bool:
        """Whether bands come from tables, with no fit."""
        return self.banding.likelihood is not None and self.banding.likelihood.tables is not None

    def _true_fits(self, count: int) -> Estimate:
        return pick(self.true_fit, np.zeros(count, int))

    def draw(self, count: int, random: np.random.Generator) -> Data:
        """The data of `count` trials."""
        return draw(
            self.regression, self.expected.repeat(count, -1), self._true_fits(count), random
        )

    def fit(self, data: Data) -> Estimate:
        """Their fits."""
        return self.regression.refit(data, self._true_fits(data.sets))

    def quick_widths(self, data: Data, count: int) -> Float[np.ndarray, " count"]:
        """The greatest widths of the first `count` bands, with all these trials' critical value.

        That value is the one at the true parameters, so no trial needs a bootstrap of its own.
        """
        likelihood = self.banding.likelihood
        truth = self.truth.repeat(data.sets, -1)
        if likelihood is None:
            fits = self.fit(data)
            statistics = standardised_errors(self.regression, self.comparison, fits, truth)
        else:
            floors = error_floors_of_fits(self.regression, self.comparison, self.true_fit).repeat(
                data.sets, -1
            )
            statistics = likelihood.statistic(data, self._true_fits(data.sets), truth, floors)
        alphas = self.settings.alpha * _SMOOTHED
        critical = np.mean([upper_quantiles(statistics[None], alpha)[0] for alpha in alphas])
        if likelihood is None:
            error = contrasts_with_errors(
                self.regression, self.comparison, pick(fits, slice(count))
            )[1]
            return 2 * critical * error.max((0, 1))
        data = data.pick(slice(count))
        some = self._true_fits(count) if self.tabulated else self.fit(data)
        ends = likelihood.edges(data, some, np.full(count, critical), 0).ends
        return (ends[1] - ends[0]).max((0, 1))
