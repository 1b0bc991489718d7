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
from ..dose_grid import highest
from .base import BandMethod, Bands, FittedContrasts
from .bootstrap import critical_values
from .floors import Floors, scales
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
    """The lowest and highest value of each contrast of curves ± `factor` standard errors."""

    def distances_from_zero(doses: np.ndarray) -> np.ndarray:
        difference, error = contrasts_with_errors(regression, comparison.at(doses), fit)
        half = factor * scales(error, floors)
        return np.concatenate([half - difference, half + difference])

    is_finite = np.isfinite(factor).all()
    distances = highest(distances_from_zero, mesh)[0].reshape(2, -1) if is_finite else np.inf
    return np.where(trusted.ravel(), distances, np.inf) * [[-1], [1]]


class WaldBand(BandMethod):
    """A band that is a multiple of the standard error. Subclasses find the multiple."""

    needs_standard_errors = True

    def extremes(
        self, data: Data, fit: Estimate, bands: Bands, mesh: Float[np.ndarray, " mesh"]
    ) -> Float[np.ndarray, "2 contrasts"]:
        return wald_extremes(
            self.regression, self.comparison, fit, mesh, bands.critical, bands.floors, bands.trusted
        )


class BootstrapBand(WaldBand):
    """The paper's band for curves, whose critical value comes from a parametric bootstrap."""

    def bands(self, data: Data, fits: Estimate, random: np.random.Generator) -> Bands:
        contrasts = self._contrasts_of_curves(fits)
        critical, failed = critical_values(
            self.regression, self.comparison, fits, self.options, random
        )
        return self._collected(fits, contrasts, critical, int(failed.sum()))


class TIntervals(WaldBand):
    """Simultaneous t intervals for a few numbers, such as log potencies. They need no refit."""

    def bands(self, data: Data, fits: Estimate, random: np.random.Generator) -> Bands:
        return self._collected(fits, *self._t_intervals(fits, self.effort.draws, random))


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
        regression = self.regression
        comparison = self.comparison
        gradients = whitened_gradients(regression, fits, comparison.target, comparison.z)[1]
        by_contrast = np.array([self.units.degrees_of_freedom(x) for x in comparison.weights])
        critical = t_field_quantile(
            regression, comparison, gradients[..., 0], by_contrast.min(), self.options.alpha, random
        )
        estimate, error = contrasts_with_errors(regression, comparison, fits)
        return FittedContrasts(estimate, error, by_contrast[:, None, None]), np.array([critical])

    def bands(self, data: Data, fits: Estimate, random: np.random.Generator) -> Bands:
        return self._collected(fits, *self._contrasts_and_quantile(fits, random))
