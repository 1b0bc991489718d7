"""The fit of the observations, with their noise modelled as the user asks and the data show."""

import contextlib
import dataclasses
import functools
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from ..._curves.model import Model
from ..._curves.noise import fitted_variance
from ..._estimation.best_fit import fit_jointly, fit_separately
from ..._estimation.estimate import Estimate
from ..._estimation.jackknife import LinearModel, UnitCounts, linear_model, with_units
from ..._estimation.noise_model import DISPERSED
from ..._estimation.one_curve import fit_statistics
from ..._estimation.predictions import group_uncertainties
from ..._estimation.regression import Regression
from ..._formats.layouts.observations import Observations
from ..._runtime.errors import CurveDesignError
from ..options.fitting import FitOptions
from ..records import DispersionTest, Outlier
from ..results.fit import CandidateRecord, Fit, fit_of
from .assembly import assemble
from .candidates import Candidates
from .dispersion import dispersion_test, with_dispersion
from .outliers import outlier_scores


@dataclasses.dataclass(frozen=True, eq=False)
class FittedGroups:
    """Observations with their regression and its best fit.

    Attributes:
        alone: Each curve's parameters, when it is fitted on its own.
        rows: The positions of each arm's rows among the observations.
        tested: The shared parameters that the user chose, and that can be tested.
        dispersion: The test of a dispersion of 1, for counted responses.
        outliers: Each one's group, row, dose, response and distance, and whether it was dropped.
        candidates: The shapes that the groups may have. The regression has those of least AIC.
        candidate_records: The fit of every candidate to every group.
    """

    observations: Observations
    models: Mapping[str, Model]
    options: FitOptions
    regression: Regression
    estimate: Estimate
    alone: list[np.ndarray]
    rows: list[np.ndarray]
    tested: list[str]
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

    def by_unit(self, labels: np.ndarray) -> LinearModel:
        """The fit as a linear model of the units that a column names."""
        return linear_model(self.regression, self.estimate, [labels[own] for own in self.rows])

    def with_units(self) -> "FittedGroups":
        """The same, with the covariance that the experimental units give, if there are any."""
        if self.observations.units is None:
            return self
        units, estimate = with_units(
            self.regression, self.estimate, self.by_unit(self.observations.units)
        )
        return dataclasses.replace(self, units=units, estimate=estimate)

    @functools.cached_property
    def separate(self) -> "FittedGroups | None":
        """The same without the `tested` parameters shared; None if that cannot be fitted."""
        if not self.tested:
            return self
        regression = self.regression.changed(
            shared=[x for x in self.regression.shared if x not in self.tested]
        )
        try:
            regression.check_data()
            estimate = fit_jointly(regression, regression.joined(self.alone))
        except CurveDesignError:
            return None
        found = dataclasses.replace(
            self, regression=regression, estimate=estimate, tested=[], units=None
        )
        # The units may be too few for separate curves. The rows can still test them.
        with contextlib.suppress(CurveDesignError):
            found = found.with_units()
        return found

    @functools.cached_property
    def fits(self) -> list[Fit]:
        """Each group's fit."""
        found = []
        regression = self.regression
        for k, (arm, uncertainty) in enumerate(
            zip(regression.arms, group_uncertainties(regression, self.estimate), strict=True)
        ):
            assert arm.rows is not None
            own = regression.fits_of([k], self.estimate._replace(jackknife=None))
            own = own._replace(relative=own.relative[: arm.doses.size])
            figures = fit_statistics(
                arm.family,
                arm.rows,
                arm.data,
                own,
                uncertainty,
                is_nonlinear=not arm.enters_linearly.all(),
            )
            fit = fit_of(arm.name, arm.model, arm.family, figures, arm.data, arm.covariates)
            dispersion = own.variances.item() if arm.noise.dispersed else None
            variance = fitted_variance(self.options.variance_of(arm.name), self.estimate.power)
            found.append(dataclasses.replace(fit, variance=variance, dispersion=dispersion))
        return found


def fit_observations(
    observations: Observations,
    models: Mapping[str, Model],
    options: FitOptions,
    alone: list[np.ndarray] | None = None,
) -> FittedGroups:
    """The evidence, before any look at outliers or units. Each curve's fit `alone` may be known."""
    regression, rows, tested, notes = assemble(observations, models, options)
    regression, apart = fit_separately(regression, alone)
    alone = regression.by_group(apart)
    estimate = fit_jointly(regression, apart)
    for arm, variance in zip(
        regression.arms, estimate.variances / estimate.relative.max(0), strict=True
    ):
        if arm.noise.has_scale and np.sqrt(variance.item()) <= 1e-12 * np.abs(arm.data.means).max():
            raise CurveDesignError(
                f"Group {arm.name!r} lies exactly on its curve, so there is no noise to judge by. "
                "Check the response column."
            )
    test = dispersion_test(regression, estimate)
    is_rejected = test is not None and test["p_value"] < DISPERSED
    if options.dispersion == "estimate" or (options.dispersion == "auto" and is_rejected):
        regression, estimate = with_dispersion(
            regression, estimate, options.dispersion == "estimate"
        )
    return FittedGroups(
        observations, models, options, regression, estimate, alone, rows, tested, notes, test
    )


def fit_with_outlier_test(
    observations: Observations,
    models: Mapping[str, Model],
    options: FitOptions,
    alone: list[np.ndarray] | None = None,
) -> FittedGroups:
    """The evidence of some groups' observations."""
    found = fit_observations(observations, models, options, alone)
    units = None if observations.units is None else [observations.units[own] for own in found.rows]
    scores = outlier_scores(found.regression, found.estimate, units)
    outliers: dict[int, Outlier] = {
        row: {
            "group": name,
            "row": int(observations.places[row]),
            "dose": float(observations.dose[row]),
            "response": float(observations.response[row]),
            "standard_deviations": float(score),
            "dropped": options.drops_outliers,
        }
        for name, rows, own in zip(models, found.rows, scores, strict=True)
        for row, score in zip(rows[own > 0], own[own > 0], strict=True)
    }
    if outliers and options.drops_outliers:
        out = list(outliers)
        groups = {name: rows[~np.isin(rows, out)] for name, rows in observations.groups.items()}
        kept = observations._replace(
            groups=groups, controls=observations.controls[~np.isin(observations.controls, out)]
        )
        found = fit_observations(kept, models, options)
    return dataclasses.replace(found, outliers=tuple(outliers.values())).with_units()
