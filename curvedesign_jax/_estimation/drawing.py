"""Simulated data sets, for the bootstrap and for simulated trials."""

from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from .arm import Arm
from .data import Data
from .estimate import Estimate
from .noise_model import ByCell
from .regression import Regression

BySet = Float[np.ndarray, "sets cells"]


class RandomSource(Protocol):
    """The random numbers behind simulated data. `group` is the position of the `arm`."""

    def means(self, group: int, arm: Arm, expected: BySet, scale: BySet) -> BySet:
        """Draw the mean of each cell. An observation has `scale` times its family's variance."""

    def chi_squares(
        self, group: int, degrees_of_freedom: Float[np.ndarray, " cells"], sets: int
    ) -> BySet:
        """Draw the sum of squares within each cell, for observations with variance 1."""


class FreshDraws(NamedTuple):
    """Independent random numbers from a generator."""

    random: np.random.Generator

    def means(self, group: int, arm: Arm, expected: BySet, scale: BySet) -> BySet:
        return arm.family.draw(self.random, expected, arm.counts, scale)

    def chi_squares(
        self, group: int, degrees_of_freedom: Float[np.ndarray, " cells"], sets: int
    ) -> BySet:
        # NumPy's own χ² refuses 0 degrees of freedom, which a cell with one row has.
        return 2 * self.random.standard_gamma(
            degrees_of_freedom / 2, (sets, degrees_of_freedom.size)
        )


def draw_data(
    regression: Regression, expected: ByCell, truth: Estimate, source: RandomSource
) -> Data:
    """Draw a data set for each set of expected responses, with the noise of `truth`.

    Only the sufficient statistics are drawn: each cell's mean, and the sums of squares within cells
    if a fit will estimate sigma or the dispersion from them.
    """
    cells = regression.data.cells
    means = np.zeros(expected.shape)
    within = np.zeros(expected.shape if regression.by_cell else (1, *expected.shape[1:]))
    for k, arm in enumerate(regression.arms):
        unpadded = slice(arm.doses.size)
        true_means = expected[unpadded, k].T
        scale = 1 / truth.weights[unpadded, k].T
        means[unpadded, k] = source.means(k, arm, true_means, scale).T
        if arm.noise.has_scale:
            degrees_of_freedom = np.maximum(cells.rows[unpadded, k, 0] - 1, 0)
            if not regression.by_cell:
                degrees_of_freedom = degrees_of_freedom.sum(keepdims=True)
            chi_squares = source.chi_squares(k, degrees_of_freedom, len(true_means))
            within[unpadded, k] = (chi_squares * scale * arm.family.variance(true_means)).T
    if (root := regression.correlation_root) is not None:
        # The means were drawn independently. Standardise their errors, correlate those, and undo
        # the standardising.
        root_weights = np.sqrt(cells.counts)
        independent = ((means - expected) * root_weights).reshape(len(root), -1)
        correlated = (root @ independent).reshape(means.shape)
        means = expected + correlated / np.where(root_weights > 0, root_weights, np.inf)
    return Data(cells, means, within)
