"""The simultaneous band or intervals of fitted contrasts, in analyses and simulations alike."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._estimation.data import Data
from ..._estimation.estimate import Estimate
from ..._estimation.jackknife import UnitCounts
from ..._estimation.regression import Regression
from ..contrasts import ByContrast, Comparison, contrasts_with_errors
from ..dose_grid import thinned_grid
from ..fitting.candidates import Candidates
from ..settings import Settings
from .bootstrap import critical_values
from .floors import Floors, error_floors, scales
from .intervals import t_field_quantile, t_intervals, t_quantile
from .likelihood.profile import Edges
from .likelihood.ratio import Likelihood


class BandEffort(NamedTuple):
    """How much work a band gets.

    Attributes:
        starts: Other starts of each curve from which the edge of a likelihood band is tried.
        draws: Those for a quantile of several t.
        calibrated: The doses at which that band's critical value is simulated; all, if None.
            The edges for one shape then come from constrained fits, and not from tables.
    """

    starts: int
    draws: int
    calibrated: int | None


FOR_ANALYSIS = BandEffort(24, 50_000, 32)
FOR_SIMULATION = BandEffort(4, 2000, None)


class Bands(NamedTuple):
    """The bands of some data sets.

    Attributes:
        ends: The lower and the upper edge.
        is_open: Whether the data set no bound at an edge.
        one_sided: The standard errors by which each 1 - alpha bound lies from its estimate.
        critical: The half width in standard errors, or the greatest excess deviance within.
        failed: The bootstrap refits that were left out.
        floors: The least standard error that the band allows for: see `floors`.
        trusted: Whether a contrast's standard errors mean anything: no group of it is separated.
    """

    estimate: ByContrast
    error: ByContrast
    ends: Float[np.ndarray, "2 contrasts z sets"]
    is_open: Bool[np.ndarray, "2 contrasts z sets"]
    one_sided: ByContrast
    critical: Float[np.ndarray, " sets"]
    failed: int
    floors: Floors
    trusted: Bool[np.ndarray, "contrasts 1 sets"]

    @property
    def bounds(self) -> Float[np.ndarray, "2 contrasts z sets"]:
        """The one-sided pointwise bounds."""
        half = np.where(self.trusted, self.one_sided * self.error, np.inf)
        return np.array([self.estimate - half, self.estimate + half])


class Banding:
    """Gives fits of one regression their bands. The data are to lie near the fit `near`."""

    def __init__(
        self,
        regression: Regression,
        comparison: Comparison,
        settings: Settings,
        near: Estimate,
        effort: BandEffort,
        units: UnitCounts | None = None,
        candidates: Candidates | None = None,
    ) -> None:
        self.regression = regression
        self.comparison = comparison
        self.settings = settings
        self.effort = effort
        self.units = units
        self.likelihood = None
        if settings.band == "likelihood":
            if comparison.is_of_curves and effort.calibrated:
                comparison = comparison.at(thinned_grid(comparison.z, effort.calibrated))
            self.likelihood = Likelihood(
                regression, comparison, None if units else near, candidates
            )

    def _spread(self, fits: Estimate, random: np.random.Generator) -> tuple[np.ndarray, ...]:
        """Estimates, errors and degrees of freedom; and a critical value that needs no refit."""
        regression = self.regression
        comparison = self.comparison
        alpha = self.settings.alpha
        if self.units is None and comparison.is_of_curves:
            dispersed = all(arm.noise.dispersed for arm in regression.arms)
            degrees_of_freedom = np.array(
                regression.degrees_of_freedom.sum() if dispersed else np.inf
            )
            return (
                *contrasts_with_errors(regression, comparison, fits),
                degrees_of_freedom,
                np.empty(0),
            )
        values, standard = regression.estimands(fits, comparison.target, comparison.z, "standard")
        if self.units is None:
            draws = 1 if self.likelihood else self.effort.draws
            return t_intervals(regression, comparison, values, standard, alpha, draws, random)
        degrees_of_freedom = np.array(
            [self.units.degrees_of_freedom(each) for each in comparison.weights]
        )
        critical = t_field_quantile(
            regression, comparison, standard[..., 0], degrees_of_freedom.min(), alpha, random
        )
        return (
            *contrasts_with_errors(regression, comparison, fits),
            degrees_of_freedom[:, None, None],
            np.array([critical]),
        )

    def edges(
        self, data: Data, fits: Estimate, critical: np.ndarray, comparison: Comparison | None = None
    ) -> Edges:
        """The edges of likelihood bands, perhaps for a part of the comparison or at other doses."""
        assert self.likelihood is not None
        if comparison is None and not self.effort.calibrated:
            return self.likelihood.edges(data, fits, critical, self.effort.starts)
        comparison = comparison or self.comparison
        if self.likelihood.candidates is not None:
            return self.likelihood.of(comparison).edges(data, fits, critical, self.effort.starts)
        if self.units is not None:
            # The deviance knows no units, so it is scaled by how much they add to each variance.
            true, assumed = (
                contrasts_with_errors(self.regression, comparison, each)[1]
                for each in (fits, fits._replace(jackknife=None))
            )
            critical = critical * np.nan_to_num(true / (assumed + 1e-300)) ** 2
        return Likelihood(self.regression, comparison, None).edges(
            data, fits, critical, self.effort.starts
        )

    def __call__(self, data: Data, fits: Estimate, random: np.random.Generator) -> Bands:
        regression = self.regression
        comparison = self.comparison
        settings = self.settings
        estimate, error, degrees_of_freedom, critical = self._spread(fits, random)
        floors = error_floors(error, regression, comparison, fits)
        failed = np.zeros(1, int)
        if self.likelihood is not None:
            if self.units is None:
                critical, failed = self.likelihood.critical_values(data, fits, settings, random)
            else:
                critical = critical**2
            ends, is_open = self.edges(data, fits, critical)
        else:
            if not critical.size:
                critical, failed = critical_values(regression, comparison, fits, settings, random)
            half = np.where(error == 0, 0.0, critical) * scales(error, floors)
            ends = np.array([estimate - half, estimate + half])
            is_open = np.zeros(ends.shape, bool)
        trusted = ~((comparison.weights != 0) @ regression.is_separated(fits))
        one_sided = np.broadcast_to(
            t_quantile(degrees_of_freedom, 1 - settings.alpha), estimate.shape
        )
        return Bands(
            estimate,
            error,
            ends,
            is_open,
            one_sided,
            critical,
            int(failed.sum()),
            floors,
            trusted[:, None],
        )
