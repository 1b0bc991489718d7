"""The likelihood band: its critical value C, simulated from the fit, and its edges."""

import statistics

import numpy as np
from jaxtyping import Float, Int

from .._estimation.data import Data
from .._estimation.estimate import Estimate
from .bootstrap import replicates, upper_quantiles
from .comparison import ByContrast, Comparison, differences
from .profile import Edges, Profile, edges
from .regression import Regression
from .settings import Settings
from .tabulated import Tables, can_tabulate


class Likelihood:
    """The likelihood band of a comparison. Tables may give it, for data near the fit `near`."""

    def __init__(
        self, regression: Regression, comparison: Comparison, near: Estimate | None
    ) -> None:
        self.regression = regression
        self.comparison = comparison
        self.tables = None
        if near is not None and comparison.target == "curve" and can_tabulate(regression):
            self.tables = Tables(regression, comparison, near)

    def _profiles(self, data: Data, fits: Estimate) -> list[Profile]:
        contrasts = range(len(self.comparison.weights))
        return [Profile(self.regression, self.comparison.only([k]), data, fits) for k in contrasts]

    def statistic(
        self, data: Data, source: Estimate, truth: ByContrast
    ) -> Float[np.ndarray, " sets"]:
        """The largest W at the true contrasts, of data drawn from `source`; NaN if a fit failed."""
        if self.tables is not None:
            return self.tables.statistic(data, truth)
        fits = self.regression.refit(data, source)
        each = zip(self._profiles(data, fits), self.comparison.weights, truth, strict=True)
        found = [
            profile.statistic(own, self.regression.for_contrast(weights, source)[2].theta)
            for profile, weights, own in each
        ]
        return np.where(fits.converged, np.max(found, 0), np.nan)

    def critical_values(
        self, fits: Estimate, settings: Settings, random: np.random.Generator
    ) -> tuple[Float[np.ndarray, " sets"], Int[np.ndarray, " sets"]]:
        """C for each fit, and how many replicates failed."""
        truth = differences(self.regression, self.comparison, fits)
        width = len(truth) * (1 if self.tables else 8)
        drawn = replicates(self.regression, fits, settings.replicates, random, width)
        parts = [self.statistic(data, source, truth[..., number]) for number, source, data in drawn]
        by_fit = np.concatenate(parts).reshape(-1, settings.replicates)
        critical, failed = upper_quantiles(by_fit, settings.alpha)
        # A fit at which every response is 0 or 1 draws the same data each time, and would give 0.
        return np.maximum(
            critical, statistics.NormalDist().inv_cdf(settings.alpha / 2) ** 2
        ), failed

    def edges(self, data: Data, fits: Estimate, critical: np.ndarray, starts: int) -> Edges:
        """The bands, as (2, contrasts, z, sets). Without tables, C may be by contrast and z too."""
        if self.tables is not None:
            found = self.tables.edges(data, critical)
            return Edges(found, np.zeros(found.shape, bool))
        shape = (len(self.comparison.weights), len(self.comparison.z), fits.sets)
        pairs = zip(self._profiles(data, fits), np.broadcast_to(critical, shape), strict=True)
        parts = [edges(profile, own, starts) for profile, own in pairs]
        return Edges(*(np.stack(each, 1) for each in zip(*parts, strict=True)))
