"""The likelihood band: its critical value C, simulated from the fit, and its edges.

With candidates, the shape is one more parameter of each group, and C is simulated from the fits
with the least AIC. W comes from tables where the curves allow, and otherwise from constrained fits.

Where the curves are pinned, W is no more than the squared distance from the estimate in units of
the floor: see `floors`. So the band there reaches at least √C floors to each side.
"""

import copy
import statistics

import numpy as np
from jaxtyping import Float, Int

from ...._estimation.data import Data
from ...._estimation.estimate import Estimate
from ...._estimation.refits import refit
from ...._estimation.regression import Regression
from ...contrasts import ByContrast, Comparison, differences
from ...fitting.candidates import Candidates
from ...options.comparing import CompareOptions
from ..bootstrap import replicates, upper_quantiles
from ..floors import Floors, error_floors_of_fits
from .nodes import has_nodes
from .profile import Edges, Profile, edges
from .shape_profile import ShapeProfiles
from .tabulated import NodeTables


class LikelihoodRatio:
    """The likelihood band of a comparison. Tables may give it, for data near the fit `near`."""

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
        self.tables = None
        own = [[regression.part(k)] for k in range(len(regression.arms))]
        shapes = own if candidates is None else candidates.parts
        is_plain = not regression.by_cell and (candidates is not None or not regression.linked)
        have_nodes = all(has_nodes(part.arms[0]) for each in shapes for part in each)
        if near is not None and comparison.is_of_curves and is_plain and have_nodes:
            self.tables = NodeTables(regression, shapes, comparison, near)

    def of(self, comparison: Comparison) -> "LikelihoodRatio":
        """The same for a part of the comparison, or at other doses."""
        other = copy.copy(self)
        other.comparison = comparison
        other.tables = self.tables and self.tables.of(comparison)
        return other

    def _profiles(self, data: Data, fits: Estimate) -> list[Profile]:
        contrasts = range(len(self.comparison.weights))
        return [Profile(self.regression, self.comparison.only([k]), data, fits) for k in contrasts]

    def statistic(
        self, data: Data, source: Estimate, truth: ByContrast, floors: Floors
    ) -> Float[np.ndarray, " sets"]:
        """The largest W at the true contrasts, of data drawn from `source`; NaN if a fit failed."""
        if self.tables is not None:
            return self.tables.statistic(data, truth, floors)
        fits = refit(self.regression, data, source)
        caps = np.full(truth.shape, np.inf)
        if floors.any():
            distances = differences(self.regression, self.comparison, fits) - truth
            np.divide(
                distances**2, floors**2, out=caps, where=np.isfinite(distances) & (floors > 0)
            )
        if self.candidates is not None:
            return ShapeProfiles(self.candidates, self.comparison, data, fits).statistic(
                truth, caps
            )
        each = zip(self._profiles(data, fits), self.comparison.weights, truth, caps, strict=True)
        found = [
            profile.statistic(own, self.regression.for_contrast(weights, source)[2].theta, cap)
            for profile, weights, own, cap in each
        ]
        return np.where(fits.converged, np.max(found, 0), np.nan)

    def critical_values(
        self, data: Data, fits: Estimate, options: CompareOptions, random: np.random.Generator
    ) -> tuple[Float[np.ndarray, " sets"], Int[np.ndarray, " sets"]]:
        """C for each fit, and how many replicates failed."""
        means = None
        if self.candidates is None or self.candidates.are_chosen:
            truth = differences(self.regression, self.comparison, fits)
        else:
            candidate_fits = self.candidates.candidate_fits(data, fits)
            means, truth = self.candidates.winning(candidate_fits, self.comparison)
        width = len(truth) * (1 if self.tables else 8)
        drawn = replicates(self.regression, fits, options.replicates, random, width, means)
        floors = error_floors_of_fits(self.regression, self.comparison, fits)
        parts = [
            self.statistic(own, source, truth[..., number], floors[..., number])
            for number, source, own in drawn
        ]
        by_fit = np.concatenate(parts).reshape(-1, options.replicates)
        critical, failed = upper_quantiles(by_fit, options.alpha)
        # A fit at which every response is 0 or 1 draws the same data each time, and would give 0.
        least = statistics.NormalDist().inv_cdf(options.alpha / 2) ** 2
        return np.maximum(critical, least), failed

    def edges(self, data: Data, fits: Estimate, critical: np.ndarray, starts: int) -> Edges:
        """The bands, as (2, contrasts, z, sets). For one shape's own fits, C may be by z too."""
        floors = error_floors_of_fits(self.regression, self.comparison, fits)
        if self.tables is not None:
            found = self.tables.edges(data, critical, floors)
            return Edges(found, np.zeros(found.shape, bool))
        (lower, upper), is_open = self._by_constrained_fits(data, fits, critical, starts)
        if floors.any():
            estimate = differences(self.regression, self.comparison, fits)
            # A contrast that is known exactly has no width to add to.
            least = np.where((upper > lower) & (floors > 0), np.sqrt(critical), 0.0) * floors
            lower, upper = np.minimum(lower, estimate - least), np.maximum(upper, estimate + least)
        return Edges(np.array([lower, upper]), is_open)

    def _by_constrained_fits(
        self, data: Data, fits: Estimate, critical: np.ndarray, starts: int
    ) -> Edges:
        if self.candidates is not None:
            return ShapeProfiles(self.candidates, self.comparison, data, fits).edges(
                critical, starts
            )
        shape = (len(self.comparison.weights), len(self.comparison.z), fits.sets)
        pairs = zip(self._profiles(data, fits), np.broadcast_to(critical, shape), strict=True)
        parts = [edges(profile, own, starts) for profile, own in pairs]
        return Edges(*(np.stack(each, 1) for each in zip(*parts, strict=True)))
