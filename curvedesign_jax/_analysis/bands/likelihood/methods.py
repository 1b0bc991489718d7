"""The likelihood band as a band method: for known shapes, candidates, and experimental units."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from ...._estimation.data import Data
from ...._estimation.estimate import Estimate
from ...._estimation.tolerances import TINY
from ...contrasts import Comparison, contrasts_with_errors
from ...dose_grid import thinned_grid
from ...fitting.candidates import Candidates
from ..base import BandMethod, Bands, Edges
from ..wald import JackknifeBand
from .ratio import LikelihoodRatio

# A band's extreme is refined at this many doses, between the neighbours of the grid's extreme.
_FINER_DOSES = 16


def _refined_extremes(
    comparison: Comparison, bands: Bands, edges_at: Callable[[Comparison], Edges]
) -> Float[np.ndarray, "2 contrasts"]:
    """The lowest and highest point of one data set's band, also between the doses of its grid.

    `edges_at` finds the band's edges for one contrast at other doses.
    """
    grid = comparison.z
    extremes = []
    for k, ends in enumerate(bands.ends[..., 0].swapaxes(0, 1)):
        positions = np.array([[ends[0].argmin()], [ends[1].argmax()]])
        doses = np.interp(positions + np.linspace(-1, 1, _FINER_DOSES), np.arange(grid.size), grid)
        finer = edges_at(comparison.only([k]).at(doses.ravel()))
        lower, upper = np.concatenate([ends, finer.ends[:, 0, :, 0]], axis=1)
        extremes.append((lower.min(), upper.max()))
    return np.transpose(extremes)


@dataclasses.dataclass(eq=False)
class LikelihoodBand(BandMethod):
    """All values of the contrasts that a likelihood ratio test accepts.

    The critical value comes from a parametric bootstrap.

    Attributes:
        near: A fit that all data sets lie near, around which the likelihood may be tabulated.
        candidates: The candidate shapes, for the subclass `CandidatesBand`.
    """

    near: Estimate
    candidates: Candidates | None = None

    needs_standard_errors = False

    @functools.cached_property
    def ratio(self) -> LikelihoodRatio:
        """The test statistic, at the doses where the critical value is simulated."""
        comparison = self.comparison
        if comparison.is_of_curves and self.effort.calibration_doses:
            comparison = comparison.at(thinned_grid(comparison.z, self.effort.calibration_doses))
        return LikelihoodRatio(self.regression, comparison, self.near, self.candidates)

    @property
    def is_fast(self) -> bool:
        return self.ratio.tables is not None

    def _ratio_for_edges(self, comparison: Comparison) -> LikelihoodRatio:
        """The test statistic that gives the edges.

        A simulation reuses that of the critical value, with any tables. An analysis takes
        constrained fits, which are more exact.
        """
        if self.effort.calibration_doses is None:
            return self.ratio
        return LikelihoodRatio(self.regression, comparison, near=None)

    def _edges(
        self,
        data: Data,
        fits: Estimate,
        critical: Float[np.ndarray, " sets"],
        comparison: Comparison,
    ) -> Edges:
        return self._ratio_for_edges(comparison).edges(data, fits, critical, self.effort.starts)

    def bands(self, data: Data, fits: Estimate, random: np.random.Generator) -> Bands:
        if self.comparison.is_of_curves:
            contrasts = self._contrasts_of_curves(fits)
        else:
            # The t quantile is not used, so one draw for it is enough.
            contrasts, _ = self._t_intervals(fits, draws=1, random=random)
        critical, failed = self.ratio.critical_values(data, fits, self.options, random)
        edges = self._edges(data, fits, critical, self.comparison)
        return self._build_bands(fits, contrasts, critical, int(failed.sum()), edges)

    def extremes(
        self, data: Data, fit: Estimate, bands: Bands, mesh: Float[np.ndarray, " mesh"]
    ) -> Float[np.ndarray, "2 contrasts"]:
        edges_at = functools.partial(self._edges, data, fit, bands.critical)
        return _refined_extremes(self.comparison, bands, edges_at)


class CandidatesBand(LikelihoodBand):
    """The likelihood band in which each group's shape is one more unknown parameter."""

    def _ratio_for_edges(self, comparison: Comparison) -> LikelihoodRatio:
        """The test statistic that gives the edges. With candidates, an analysis uses tables too."""
        if self.effort.calibration_doses is None:
            return self.ratio
        return self.ratio.with_comparison(comparison)

    def extremes(
        self, data: Data, fit: Estimate, bands: Bands, mesh: Float[np.ndarray, " mesh"]
    ) -> Float[np.ndarray, "2 contrasts"]:
        # The tables' nodes limit the accuracy more than the doses do, so no more doses are tried.
        return np.array([bands.ends[0].min((1, 2)), bands.ends[1].max((1, 2))])


class JackknifeLikelihoodBand(JackknifeBand):
    """The likelihood band for one data set with experimental units.

    The deviance treats the rows as independent. So the critical value is the square of the
    jackknife band's, times the design effect: the factor by which the units raise each variance.
    """

    needs_standard_errors = False

    def _edges(
        self,
        data: Data,
        fits: Estimate,
        critical: Float[np.ndarray, " sets"],
        comparison: Comparison,
    ) -> Edges:
        regression = self.regression
        _, jackknife_error = contrasts_with_errors(regression, comparison, fits)
        _, model_error = contrasts_with_errors(
            regression, comparison, fits._replace(jackknife=None)
        )
        design_effect = np.nan_to_num(jackknife_error / (model_error + TINY)) ** 2
        ratio = LikelihoodRatio(regression, comparison, near=None)
        return ratio.edges(data, fits, critical * design_effect, self.effort.starts)

    def bands(self, data: Data, fits: Estimate, random: np.random.Generator) -> Bands:
        contrasts, quantile = self._contrasts_and_quantile(fits, random)
        edges = self._edges(data, fits, quantile**2, self.comparison)
        return self._build_bands(fits, contrasts, quantile**2, edges=edges)

    def extremes(
        self, data: Data, fit: Estimate, bands: Bands, mesh: Float[np.ndarray, " mesh"]
    ) -> Float[np.ndarray, "2 contrasts"]:
        edges_at = functools.partial(self._edges, data, fit, bands.critical)
        return _refined_extremes(self.comparison, bands, edges_at)
