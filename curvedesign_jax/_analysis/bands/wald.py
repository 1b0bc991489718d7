"""Wald bands: the estimate plus or minus a critical value times its standard error."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float

from ..._estimation.data import Data
from ..._estimation.estimate import Estimate
from ..._estimation.jackknife import UnitCounts
from ..._estimation.predictions import whitened_gradients
from ..._estimation.regression import Regression
from ..contrasts import Comparison, contrasts_with_errors
from ..dose_grid import maxima_over_doses
from .base import BandMethod, Bands, FittedContrasts
from .bootstrap import wald_critical_values
from .floors import Floors, floored_errors
from .intervals import t_field_quantile


def wald_extremes(
    regression: Regression,
    comparison: Comparison,
    fit: Estimate,
    mesh: Float[np.ndarray, " mesh"],
    factor: Float[np.ndarray, "..."],
    floors: Floors,
    trusted: Bool[np.ndarray, "contrasts 1 1"],
) -> Float[np.ndarray, "2 contrasts"]:
    """The lowest and highest value of each contrast of curves ± `factor` standard errors.

    The extremes are sought between the doses of `mesh` too. The standard errors are raised to
    `floors`, and a contrast whose errors are not `trusted` has infinite extremes.
    """

    def signed_edges(
        doses: Float[np.ndarray, "doses columns"],
    ) -> Float[np.ndarray, "edges doses columns"]:
        """Minus the lower edges and then the upper edges, so that every extreme is a maximum."""
        difference, error = contrasts_with_errors(regression, comparison.at(doses), fit)
        half_width = factor * floored_errors(error, floors)
        return np.concatenate([half_width - difference, half_width + difference])

    is_finite = np.isfinite(factor).all()
    maxima = maxima_over_doses(signed_edges, mesh)[0].reshape(2, -1) if is_finite else np.inf
    return np.where(trusted.ravel(), maxima, np.inf) * [[-1], [1]]


class WaldBand(BandMethod):
    """A band that is a multiple of the standard error. Subclasses find the multiple."""

    needs_standard_errors = True

    def extremes(
        self, data: Data, fit: Estimate, bands: Bands, mesh: Float[np.ndarray, " mesh"]
    ) -> Float[np.ndarray, "2 contrasts"]:
        return wald_extremes(
            self.regression,
            self.comparison,
            fit,
            mesh,
            factor=bands.critical,
            floors=bands.floors,
            trusted=bands.trusted,
        )


class BootstrapBand(WaldBand):
    """Dette and Schorning's band for curves, with a critical value by parametric bootstrap."""

    def bands(self, data: Data, fits: Estimate, random: np.random.Generator) -> Bands:
        contrasts = self._contrasts_of_curves(fits)
        critical, failed = wald_critical_values(
            self.regression, self.comparison, fits, self.options, random
        )
        return self._build_bands(fits, contrasts, critical, int(failed.sum()))


class TIntervals(WaldBand):
    """Simultaneous t intervals for a few numbers, such as log potencies. They need no refit."""

    def bands(self, data: Data, fits: Estimate, random: np.random.Generator) -> Bands:
        return self._build_bands(fits, *self._t_intervals(fits, self.effort.draws, random))


@dataclasses.dataclass(eq=False)
class JackknifeBand(WaldBand):
    """The band for one data set with experimental units.

    Its standard errors come from leaving out one unit at a time. Its critical value is the quantile
    of the largest of correlated t statistics with the units' degrees of freedom.
    """

    units: UnitCounts

    def _contrasts_and_quantile(
        self, fits: Estimate, random: np.random.Generator
    ) -> tuple[FittedContrasts, Float[np.ndarray, "1"]]:
        """The fitted contrasts with jackknife errors, and the quantile of their largest |t|."""
        regression = self.regression
        comparison = self.comparison
        _, gradients = whitened_gradients(regression, fits, comparison.target, comparison.z)
        degrees = np.array([self.units.degrees_of_freedom(row) for row in comparison.weights])
        critical = t_field_quantile(
            regression, comparison, gradients[..., 0], degrees.min(), self.options.alpha, random
        )
        estimate, error = contrasts_with_errors(regression, comparison, fits)
        return FittedContrasts(estimate, error, degrees[:, None, None]), np.array([critical])

    def bands(self, data: Data, fits: Estimate, random: np.random.Generator) -> Bands:
        return self._build_bands(fits, *self._contrasts_and_quantile(fits, random))
