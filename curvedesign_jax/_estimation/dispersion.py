"""Whether binary and count data vary more than their family allows."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .data import Data
from .noise_model import ByCell, NoiseModel, squares


class PearsonTest(NamedTuple):
    """Pearson's test that the dispersion is 1. Without a degree of freedom, `p_value` is NaN."""

    statistic: Float[np.ndarray, " sets"]
    degrees_of_freedom: Float[np.ndarray, " sets"]
    p_value: Float[np.ndarray, " sets"]


def _has_trials(noise: NoiseModel) -> Bool[np.ndarray, "groups 1"]:
    return np.array([[each.family.has_trials] for each in noise.noises])


def shows_dispersion(noise: NoiseModel, data: Data) -> Bool[np.ndarray, "groups sets"]:
    """Whether each group's rows can show a dispersion, which rows of 0 and 1 cannot."""
    return ~_has_trials(noise) | (data.cells.counts > data.cells.rows).any(0)


def uncertain_rows(noise: NoiseModel, data: Data, expected: ByCell) -> ByCell:
    """The rows of each cell that give a degree of freedom: none, if the response is certain."""
    return data.cells.rows * np.isfinite(noise.family_variances(expected))


def pearson_test(noise: NoiseModel, data: Data, expected: ByCell, parameters: int) -> PearsonTest:
    """The test of all groups together. A cell whose rows are each 0 or 1 counts as one row."""
    from scipy.special import chdtrc

    counts = data.cells.counts
    has_spread = shows_dispersion(noise, data)
    rows = np.where(has_spread, data.cells.rows, counts > 0)
    data = data._replace(within=data.within * has_spread)
    variances = noise.family_variances(expected)
    least = np.array([[each.family.least_pearson_variance] for each in noise.noises])
    is_used = counts * np.where(np.isfinite(variances), variances, 0.0) >= least * rows
    statistic = np.where(is_used, squares(data, expected) / variances, 0.0).sum((0, 1))
    degrees_of_freedom = (rows * is_used).sum((0, 1)) - parameters
    p_value = np.where(
        degrees_of_freedom >= 1, chdtrc(np.maximum(degrees_of_freedom, 1), statistic), np.nan
    )
    return PearsonTest(statistic, degrees_of_freedom, p_value)
