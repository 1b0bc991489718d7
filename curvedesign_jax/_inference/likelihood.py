"""The likelihood band: its critical value C, simulated from the fit, and its edges."""

import statistics

import numpy as np
from jaxtyping import Float, Int

from .bootstrap import replicates, upper_quantiles
from .contrasts import Weights, differences
from .data_sets import Data, Estimate
from .profile import Edges, Profile, edges
from .regression import Regression
from .tabulated import Tables, can_tabulate

# Other starts of each curve from which an edge is tried: for one analysis, and in a simulation.
THOROUGH, BRISK = 24, 4


class Likelihood:
    """The likelihood band of a regression's contrasts at `z`.

    For data drawn near the fit `near`, it comes from tables where it can.
    """

    def __init__(
        self,
        regression: Regression,
        weights: Weights,
        near: Estimate | None,
        z: np.ndarray,
        target: str,
    ) -> None:
        self.regression, self.weights, self.z, self.target = regression, weights, z, target
        self.tables = None
        if near is not None and target == "curve" and can_tabulate(regression):
            self.tables = Tables(regression, regression.expected(near.theta)[1], near.variances, z)

    def statistic(
        self, data: Data, theta: np.ndarray, truth: Float[np.ndarray, "contrasts z sets"]
    ) -> Float[np.ndarray, " sets"]:
        """The largest W at the true contrasts, of data drawn from `theta`; NaN if a fit failed."""
        if self.tables is not None:
            return self.tables.statistic(self.weights, data, truth)
        fits, found = self.regression.refit(data, theta), []
        for weights, own in zip(self.weights, truth, strict=True):
            start = self.regression.for_contrast(weights, fits._replace(theta=theta))[2].theta
            found.append(
                Profile(self.regression, weights, data, fits, self.z, self.target).statistic(
                    own, start
                )
            )
        return np.where(fits.converged, np.max(found, 0), np.nan)

    def critical_values(
        self, fits: Estimate, alpha: float, count: int, random: np.random.Generator
    ) -> tuple[Float[np.ndarray, " sets"], Int[np.ndarray, " sets"]]:
        """C for each fit, and how many replicates failed."""
        truth = differences(self.regression, self.weights, fits.theta, self.z, self.target)
        width = len(self.weights) * (1 if self.tables else 8)
        parts = [
            self.statistic(data, fits.theta[..., source], truth[..., source])
            for source, data in replicates(self.regression, fits, count, random, width)
        ]
        critical, failed = upper_quantiles(np.concatenate(parts).reshape(-1, count), alpha)
        # A fit at which every response is 0 or 1 draws the same data each time, and would give 0.
        return np.maximum(critical, statistics.NormalDist().inv_cdf(alpha / 2) ** 2), failed

    def edges(
        self,
        data: Data,
        fits: Estimate,
        critical: np.ndarray,
        starts: int,
        z: np.ndarray | None = None,
    ) -> Edges:
        """The bands as (2, contrasts, z, sets); at other doses `z`, from constrained fits."""
        if self.tables is not None and z is None:
            found = self.tables.edges(self.weights, data, critical)
            return Edges(found, np.zeros(found.shape, bool))
        z = self.z if z is None else z
        parts = [
            edges(Profile(self.regression, weights, data, fits, z, self.target), critical, starts)
            for weights in self.weights
        ]
        return Edges(*(np.stack(each, 1) for each in zip(*parts, strict=True)))
