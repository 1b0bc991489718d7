"""`FittedGroups`: the fit of all groups, with its dispersion, outliers and experimental units."""

import contextlib
import dataclasses
import functools
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float, Int, Shaped

from ..._curves.model import Model
from ..._curves.noise import fitted_variance
from ..._estimation.best_fit import fit_jointly, fit_separately
from ..._estimation.estimate import Estimate
from ..._estimation.jackknife import LinearModel, UnitCounts, linear_model, with_units
from ..._estimation.noise_model import DISPERSION_TEST_LEVEL
from ..._estimation.one_curve import fit_statistics
from ..._estimation.predictions import group_uncertainties
from ..._estimation.regression import Regression
from ..._formats.layouts.observations import Observations
from ..._runtime.errors import CurveDesignError
from ..options.fitting import FitOptions
from ..records import DispersionTest, Outlier
from ..results.fit import CandidateRecord, Fit, build_fit
from .assembly import assemble
from .candidates import Candidates
from .dispersion import dispersion_test, with_dispersion
from .outliers import outlier_scores

# A residual standard deviation below this share of the largest response is only rounding.
_MIN_RELATIVE_SIGMA = 1e-12

_ThetaByGroup = list[Float[np.ndarray, "parameters 1"]]


@dataclasses.dataclass(frozen=True, eq=False)
class FittedGroups:
    """Observations with their regression and its best fit.

    Attributes:
        observations: The rows that were fitted, without any outliers that were dropped.
        models: The model of each group, in the order of the results.
        options: The options of the fit.
        regression: The groups' models with their data.
        estimate: The best fit of that regression.
        individual_thetas: Each group's parameters when it is fitted on its own.
        rows: The positions of each group's rows among the observations.
        chosen_shared: The model parameters that the user chose to share, which the checks test.
            A baseline that a common control arm forces on the groups is not among them.
        notes: What the user should know about how the regression was set up.
        dispersion: The test of a dispersion of 1, for binary and count responses.
        units: Which experimental units each group has, if the standard errors come from those.
        outliers: The rows that lie far from their curve.
        candidates: The shapes that the groups may have. The regression has those of least AIC.
        candidate_records: The fit of every candidate to every group.
    """

    observations: Observations
    models: Mapping[str, Model]
    options: FitOptions
    regression: Regression
    estimate: Estimate
    individual_thetas: _ThetaByGroup
    rows: list[Int[np.ndarray, " rows"]]
    chosen_shared: list[str]
    notes: list[str]
    dispersion: DispersionTest | None
    units: UnitCounts | None = None
    outliers: tuple[Outlier, ...] = ()
    candidates: Candidates | None = None
    candidate_records: tuple[CandidateRecord, ...] = ()

    @property
    def doses(self) -> list[Float[np.ndarray, " doses"]]:
        """Each group's doses. A control arm of every group lets them all be compared at dose 0."""
        control = self.observations.dose[self.observations.controls[:1]]
        return [np.append(arm.doses, control) for arm in self.regression.arms]

    def weights_by_name(self, weights: Float[np.ndarray, " groups"]) -> dict[str, float]:
        """The weights of the groups that take part in a contrast."""
        pairs = zip(self.regression.arms, weights.tolist(), strict=True)
        return {arm.name: weight for arm, weight in pairs if weight}

    def linear_model_by(self, labels: Shaped[np.ndarray, " rows"]) -> LinearModel:
        """Linearise the fit, taking the rows with the same label as one experimental unit."""
        return linear_model(self.regression, self.estimate, [labels[rows] for rows in self.rows])

    def with_jackknife(self) -> "FittedGroups":
        """A copy whose covariance leaves out one experimental unit at a time, if there are any."""
        if self.observations.units is None:
            return self
        units, estimate = with_units(
            self.regression, self.estimate, self.linear_model_by(self.observations.units)
        )
        return dataclasses.replace(self, units=units, estimate=estimate)

    @functools.cached_property
    def separate(self) -> "FittedGroups | None":
        """The groups refitted without sharing `chosen_shared`; None if the data are too few."""
        if not self.chosen_shared:
            return self
        regression = self.regression.changed(
            shared=[name for name in self.regression.shared if name not in self.chosen_shared]
        )
        try:
            regression.check_data()
            estimate = fit_jointly(regression, regression.joined(self.individual_thetas))
        except CurveDesignError:
            return None
        separate = dataclasses.replace(
            self, regression=regression, estimate=estimate, chosen_shared=[], units=None
        )
        # The units may be too few for separate curves. The rows can still test them.
        with contextlib.suppress(CurveDesignError):
            separate = separate.with_jackknife()
        return separate

    @functools.cached_property
    def fits(self) -> list[Fit]:
        """Each group's fit, as the user sees it."""
        fits = []
        regression = self.regression
        for k, (arm, uncertainty) in enumerate(
            zip(regression.arms, group_uncertainties(regression, self.estimate), strict=True)
        ):
            assert arm.rows is not None
            padded = regression.fits_of([k], self.estimate._replace(jackknife=None))
            estimate = padded._replace(relative=padded.relative[: arm.doses.size])
            statistics = fit_statistics(
                arm.family,
                arm.rows,
                arm.data,
                estimate,
                uncertainty,
                is_nonlinear=not arm.enters_linearly.all(),
            )
            fit = build_fit(arm.name, arm.model, arm.family, statistics, arm.data, arm.covariates)
            dispersion = estimate.variances.item() if arm.noise.dispersed else None
            variance = fitted_variance(self.options.variance_of(arm.name), self.estimate.power)
            fits.append(dataclasses.replace(fit, variance=variance, dispersion=dispersion))
        return fits


def _check_not_exact(regression: Regression, estimate: Estimate) -> None:
    """Refuse data without any noise, from which no interval can be found."""
    smallest_variances = estimate.variances / estimate.relative.max(0)
    for arm, variance in zip(regression.arms, smallest_variances, strict=True):
        rounding = _MIN_RELATIVE_SIGMA * np.abs(arm.data.means).max()
        if arm.noise.has_scale and np.sqrt(variance.item()) <= rounding:
            raise CurveDesignError(
                f"Group {arm.name!r} lies exactly on its curve, so there is no noise to estimate "
                "its variance from. Check the response column."
            )


def fit_observations(
    observations: Observations,
    models: Mapping[str, Model],
    options: FitOptions,
    individual_thetas: _ThetaByGroup | None = None,
) -> FittedGroups:
    """Fit the groups and any dispersion, taking all rows as independent and none as an outlier.

    `individual_thetas` are each group's parameters when it is fitted on its own. If they are known,
    the search for them is skipped.
    """
    assembly = assemble(observations, models, options)
    regression, individual = fit_separately(assembly.regression, individual_thetas)
    individual_thetas = regression.by_group(individual)
    estimate = fit_jointly(regression, individual)
    _check_not_exact(regression, estimate)
    test = dispersion_test(regression, estimate)
    is_requested = options.dispersion == "estimate"
    is_rejected = test is not None and test["p_value"] < DISPERSION_TEST_LEVEL
    if is_requested or (options.dispersion == "auto" and is_rejected):
        regression, estimate = with_dispersion(regression, estimate, is_requested=is_requested)
    return FittedGroups(
        observations=observations,
        models=models,
        options=options,
        regression=regression,
        estimate=estimate,
        individual_thetas=individual_thetas,
        rows=assembly.rows,
        chosen_shared=assembly.chosen_shared,
        notes=assembly.notes,
        dispersion=test,
    )


def _find_outliers(fitted: FittedGroups) -> dict[int, Outlier]:
    """The record of each outlier, by its position among the observations."""
    observations = fitted.observations
    labels = observations.units
    units = None if labels is None else [labels[rows] for rows in fitted.rows]
    scores_by_group = outlier_scores(fitted.regression, fitted.estimate, units)
    return {
        row: {
            "group": name,
            "row": int(observations.places[row]),
            "dose": float(observations.dose[row]),
            "response": float(observations.response[row]),
            "standard_deviations": float(score),
            "dropped": fitted.options.drops_outliers,
        }
        for name, rows, scores in zip(fitted.models, fitted.rows, scores_by_group, strict=True)
        for row, score in zip(rows[scores > 0], scores[scores > 0], strict=True)
    }


def _without_rows(observations: Observations, dropped: list[int]) -> Observations:
    groups = {name: rows[~np.isin(rows, dropped)] for name, rows in observations.groups.items()}
    controls = observations.controls[~np.isin(observations.controls, dropped)]
    return observations._replace(groups=groups, controls=controls)


def fit_with_outlier_test(
    observations: Observations,
    models: Mapping[str, Model],
    options: FitOptions,
    individual_thetas: _ThetaByGroup | None = None,
) -> FittedGroups:
    """Fit the groups, find outliers and drop them if asked, and allow for experimental units."""
    fitted = fit_observations(observations, models, options, individual_thetas)
    outliers = _find_outliers(fitted)
    if outliers and options.drops_outliers:
        fitted = fit_observations(_without_rows(observations, list(outliers)), models, options)
    return dataclasses.replace(fitted, outliers=tuple(outliers.values())).with_jackknife()
