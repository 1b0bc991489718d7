"""Is the noise as it was modelled? The test of equal variance."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._estimation.noise_model import squares
from ..._estimation.predictions import expected_responses
from ..fitting.fitted_groups import FittedGroups

# Bartlett's test takes the cells with this many degrees of freedom, in which ties are rare.
_BARTLETT = 3
# A cell's variance counts as at least this share of its group's, since rounding can make it 0.
_ROUNDED = 0.02


class VarianceTest(NamedTuple):
    """The test of equal variance.

    Attributes:
        ratio: About how many times the smallest standard deviation the largest is.
        grows: Whether it clearly grows with the size of the response.
    """

    p_value: float
    ratio: float
    grows: bool


def _bartlett(
    sums: Float[np.ndarray, "cells strata"], degrees_of_freedom: np.ndarray
) -> tuple[float, float] | None:
    """The p-value of equal variances within each stratum, and the largest ratio of their roots."""
    from scipy.special import chdtrc

    degrees_of_freedom = np.where(degrees_of_freedom >= _BARTLETT, degrees_of_freedom, 0.0)
    degrees_of_freedom = np.where((degrees_of_freedom > 0).sum(0) > 1, degrees_of_freedom, 0.0)
    used = degrees_of_freedom > 0
    if not used.any():
        return None
    totals = degrees_of_freedom.sum(0)
    common = (sums * used).sum(0) / np.maximum(totals, 1) + 1e-300
    relative = np.maximum(sums / np.maximum(degrees_of_freedom, 1) / common, _ROUNDED)[used]
    count = used.sum() - used.any(0).sum()
    correction = 1 + ((1 / degrees_of_freedom[used]).sum() - (1 / totals[totals > 0]).sum()) / (
        3 * count
    )
    statistic = max(-degrees_of_freedom[used] @ np.log(relative), 0.0) / correction
    return float(chdtrc(count, statistic)), float(np.sqrt(relative.max() / relative.min()))


def _trend(
    sums: Float[np.ndarray, "cells strata"], degrees_of_freedom: np.ndarray, means: np.ndarray
) -> tuple[float, float]:
    """The score of a variance that changes with the mean, and the ratio of roots it implies."""
    totals = np.maximum(degrees_of_freedom.sum(0), 1e-300)
    centred = np.where(
        degrees_of_freedom > 0, means - (degrees_of_freedom * means).sum(0) / totals, 0.0
    )
    centred /= np.abs(centred).max(0) + 1e-300
    information = (degrees_of_freedom * centred**2).sum() + 1e-300
    score = (sums * totals / (sums.sum(0) + 1e-300) * centred).sum()
    return score / np.sqrt(2 * information), np.exp(abs(score) / information * np.ptp(centred) / 2)


def variance_test(fitted: FittedGroups) -> VarianceTest:
    """Whether normal responses scatter alike at every dose, once they are weighted."""
    from scipy.special import ndtr

    regression = fitted.regression
    fits = fitted.estimate
    data = regression.by_cell_data
    expected = expected_responses(regression, fits.theta)
    counts = data.cells.counts[..., 0]
    pure = (data.within * fits.relative)[..., 0]
    degrees_of_freedom = np.maximum(counts - 1, 0)
    # The spread within the cells shows the noise even where the curve is wrong.
    sums = pure
    sizes = degrees_of_freedom
    if 3 * degrees_of_freedom.sum() < counts.sum():
        sums = (squares(data, expected) * fits.relative)[..., 0]
        sizes = counts
    tables = [pure, degrees_of_freedom, sums, sizes, np.abs(expected[..., 0])]
    found = []
    if regression.pooled:
        found.append(_bartlett(sums.sum(0)[:, None], sizes.sum(0)[:, None]))
        tables = [each.reshape(-1, 1) for each in tables]
    score, ratio = _trend(*tables[2:])
    found += [_bartlett(*tables[:2]), (2 * ndtr(-abs(score)), ratio)]
    made = [each for each in found if each is not None]
    p, ratio = min(made)
    return VarianceTest(min(len(made) * float(p), 1.0), float(ratio), bool(score > 2))
