"""The likelihood ratio statistic W of a comparison, its critical value C, and the band's edges.

C is simulated from the fit, by a parametric bootstrap. With candidates, the shape is one more
parameter of each group, and C is simulated from the shapes with the least AIC. W comes from tables
where the models allow, and otherwise from constrained fits.

For the reason given in `floors`, W is capped at (estimate - δ)² / floor². So the band extends at
least √C floors to each side of the estimate.
"""

import copy
from statistics import NormalDist

import numpy as np
from jaxtyping import Float, Int

from ...._estimation.data import Data
from ...._estimation.estimate import Estimate
from ...._estimation.refits import refit
from ...._estimation.regression import Regression
from ...contrasts import ByContrast, Comparison, contrast_values
from ...fitting.candidates import Candidates
from ...options.comparing import CompareOptions
from ..base import Edges
from ..bootstrap import draw_replicates, upper_quantiles
from ..floors import Floors, error_floors_of_fits
from .edge_search import find_edges
from .nodes import has_nodes
from .profile import Profile
from .shape_profile import ShapeProfiles
from .tabulated import TabulatedLikelihood

# Constrained fits hold parameters for every dose, and so take about this many times the memory.
_MEMORY_OF_CONSTRAINED_FITS = 8


class LikelihoodRatio:
    """The likelihood ratio test of a comparison's contrasts, and the band that inverts it.

    Args:
        regression: The groups with their models and doses.
        comparison: The contrasts, and the z at which they are tested.
        near: A fit that all data sets lie near, around which the likelihood is tabulated if the
            models allow. With None it never is.
        candidates: The candidate shapes, if the shape of the curves is not known.

    Attributes:
        tables: The tabulated likelihood; None if W comes from constrained fits.
    """

    def __init__(
        self,
        regression: Regression,
        comparison: Comparison,
        near: Estimate | None,
        candidates: Candidates | None = None,
    ) -> None:
        self.regression = regression
        self.comparison = comparison
        self.candidates = candidates
        self.tables: TabulatedLikelihood | None = None
        known_shapes = [[regression.part(k)] for k in range(len(regression.arms))]
        shapes_by_group = known_shapes if candidates is None else candidates.parts
        are_independent = candidates is not None or not regression.linked
        have_nodes = all(has_nodes(shape.arms[0]) for shapes in shapes_by_group for shape in shapes)
        can_tabulate = are_independent and have_nodes and not regression.by_cell
        if near is not None and comparison.is_of_curves and can_tabulate:
            self.tables = TabulatedLikelihood(regression, shapes_by_group, comparison, near)

    def with_comparison(self, comparison: Comparison) -> "LikelihoodRatio":
        """A copy for other contrasts or doses, which keeps the nodes of any tables."""
        other = copy.copy(self)
        other.comparison = comparison
        if self.tables is not None:
            other.tables = self.tables.with_comparison(comparison)
        return other

    def _profiles(self, data: Data, fits: Estimate) -> list[Profile]:
        """The profile likelihood of each contrast."""
        contrasts = range(len(self.comparison.weights))
        return [Profile(self.regression, self.comparison.only([k]), data, fits) for k in contrasts]

    def _caps(self, fits: Estimate, truth: ByContrast, floors: Floors) -> ByContrast:
        """The caps that the floors put on W at the true contrasts; infinite without a floor."""
        caps = np.full(truth.shape, np.inf)
        if floors.any():
            errors = contrast_values(self.regression, self.comparison, fits) - truth
            np.divide(errors**2, floors**2, out=caps, where=np.isfinite(errors) & (floors > 0))
        return caps

    def statistic(
        self, data: Data, source: Estimate, truth: ByContrast, floors: Floors
    ) -> Float[np.ndarray, " sets"]:
        """The largest W at the true contrasts, for each simulated data set; NaN if its fit failed.

        Args:
            data: The simulated data sets.
            source: The fit that each was drawn from.
            truth: The true contrasts of each.
            floors: The floors under the standard errors of `source`.
        """
        if self.tables is not None:
            return self.tables.statistic(data, truth, floors)
        fits = refit(self.regression, data, source)
        caps = self._caps(fits, truth, floors)
        if self.candidates is not None:
            profiles = ShapeProfiles(self.candidates, self.comparison, data, fits)
            return profiles.statistic(truth, caps)
        by_contrast = []
        for k, profile in enumerate(self._profiles(data, fits)):
            *_, true_fits = self.regression.for_contrast(self.comparison.weights[k], source)
            by_contrast.append(profile.statistic(truth[k], true_fits.theta, caps[k]))
        return np.where(fits.converged, np.max(by_contrast, 0), np.nan)

    def critical_values(
        self, data: Data, fits: Estimate, options: CompareOptions, random: np.random.Generator
    ) -> tuple[Float[np.ndarray, " sets"], Int[np.ndarray, " sets"]]:
        """Simulate C for each fit by a parametric bootstrap, and count the failed replicates."""
        means = None
        if self.candidates is None or self.candidates.are_chosen:
            truth = contrast_values(self.regression, self.comparison, fits)
        else:
            candidate_fits = self.candidates.candidate_fits(data, fits)
            means, truth = self.candidates.least_aic_predictions(candidate_fits, self.comparison)
        memory = _MEMORY_OF_CONSTRAINED_FITS if self.tables is None else 1
        blocks = draw_replicates(
            self.regression,
            fits,
            options.replicates,
            random,
            curves_per_replicate=len(truth) * memory,
            means=means,
        )
        floors = error_floors_of_fits(self.regression, self.comparison, fits)
        statistics = [
            self.statistic(drawn, true_fits, truth[..., source], floors[..., source])
            for source, true_fits, drawn in blocks
        ]
        by_fit = np.concatenate(statistics).reshape(-1, options.replicates)
        critical, failed = upper_quantiles(by_fit, options.alpha)
        # A fit at which every response is 0 or 1 draws the same data each time, and would give 0.
        # So C is at least the χ² quantile of a single interval.
        pointwise = NormalDist().inv_cdf(options.alpha / 2) ** 2
        return np.maximum(critical, pointwise), failed

    def edges(
        self,
        data: Data,
        fits: Estimate,
        critical: Float[np.ndarray, "*contrasts_and_z sets"],
        starts: int,
    ) -> Edges:
        """Find the edges of each data set's band.

        Args:
            data: The data sets.
            fits: Their fits.
            critical: C for each data set. Without tables or candidates, it may also differ between
                the contrasts and z.
            starts: How many extra starting values per curve the constrained fits try.
        """
        floors = error_floors_of_fits(self.regression, self.comparison, fits)
        if self.tables is not None:
            ends = self.tables.edges(data, critical, floors)
            return Edges(ends, is_open=np.zeros(ends.shape, bool))
        (lower, upper), is_open = self._edges_by_constrained_fits(data, fits, critical, starts)
        if floors.any():
            estimate = contrast_values(self.regression, self.comparison, fits)
            # A contrast that is known exactly keeps its width of 0.
            has_floor = (upper > lower) & (floors > 0)
            min_half_width = np.where(has_floor, np.sqrt(critical), 0.0) * floors
            lower = np.minimum(lower, estimate - min_half_width)
            upper = np.maximum(upper, estimate + min_half_width)
        return Edges(np.array([lower, upper]), is_open)

    def _edges_by_constrained_fits(
        self,
        data: Data,
        fits: Estimate,
        critical: Float[np.ndarray, "*contrasts_and_z sets"],
        starts: int,
    ) -> Edges:
        """The edges at which W reaches C, before any floor widens them."""
        if self.candidates is not None:
            profiles = ShapeProfiles(self.candidates, self.comparison, data, fits)
            return profiles.edges(critical, starts)
        shape = (len(self.comparison.weights), len(self.comparison.z), fits.sets)
        critical = np.broadcast_to(critical, shape)
        by_contrast = [
            find_edges(profile, critical[k], starts)
            for k, profile in enumerate(self._profiles(data, fits))
        ]
        return Edges(
            ends=np.stack([edges.ends for edges in by_contrast], 1),
            is_open=np.stack([edges.is_open for edges in by_contrast], 1),
        )
