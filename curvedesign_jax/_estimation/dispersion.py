"""Testing binary and count data for overdispersion: more variance than their family allows."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .data import Data
from .noise_model import ByCell, NoiseModel, squares


class PearsonTest(NamedTuple):
    """Pearson's χ² test that the dispersion is 1. Without a degree of freedom, `p_value` is NaN."""

    statistic: Float[np.ndarray, " sets"]
    degrees_of_freedom: Float[np.ndarray, " sets"]
    p_value: Float[np.ndarray, " sets"]


def _has_trials(noise: NoiseModel) -> Bool[np.ndarray, "groups 1"]:
    return np.array([[group.family.has_trials] for group in noise.noises])


def shows_dispersion(noise: NoiseModel, data: Data) -> Bool[np.ndarray, "groups sets"]:
    """Whether each group's rows can show a dispersion. Rows of one trial each cannot."""
    return ~_has_trials(noise) | (data.cells.counts > data.cells.rows).any(0)


def uncertain_rows(noise: NoiseModel, data: Data, expected: ByCell) -> ByCell:
    """The rows of each cell that give a degree of freedom: none, where the response is certain."""
    return data.cells.rows * np.isfinite(noise.family_variances(expected))


def pearson_test(noise: NoiseModel, data: Data, expected: ByCell, parameters: int) -> PearsonTest:
    """Test all groups together for overdispersion about the `expected` responses.

    In a group whose rows are single trials, each cell counts as one row. Cells that expect too few
    events for the χ² approximation are left out. `parameters` is the number that were fitted.
    """
    from scipy.special import chdtrc

    counts = data.cells.counts
    uses_rows = shows_dispersion(noise, data)
    rows = np.where(uses_rows, data.cells.rows, counts > 0)
    data = data._replace(within=data.within * uses_rows)
    variances = noise.family_variances(expected)
    min_variance = np.array([[group.family.min_pearson_variance] for group in noise.noises])
    variance_of_events = counts * np.where(np.isfinite(variances), variances, 0.0)
    is_used = variance_of_events >= min_variance * rows
    statistic = np.where(is_used, squares(data, expected) / variances, 0.0).sum((0, 1))
    degrees_of_freedom = (rows * is_used).sum((0, 1)) - parameters
    upper_tail = chdtrc(np.maximum(degrees_of_freedom, 1), statistic)
    p_value = np.where(degrees_of_freedom >= 1, upper_tail, np.nan)
    return PearsonTest(statistic, degrees_of_freedom, p_value)
