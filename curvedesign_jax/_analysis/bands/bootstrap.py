"""The parametric bootstrap, and the critical value of Dette and Schorning's Wald band."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._estimation.data import Data
from ..._estimation.drawing import FreshDraws, draw_data
from ..._estimation.estimate import Estimate
from ..._estimation.predictions import expected_responses
from ..._estimation.refits import refit
from ..._estimation.regression import Regression
from ..._estimation.tolerances import TINY
from ..._formats.output.progress import progress_bar
from ..._runtime.blocks import pick
from ..contrasts import ByContrast, Comparison, contrast_values, contrasts_with_errors
from ..options.comparing import CompareOptions
from .floors import NEGLIGIBLE_ERROR, error_floors

# The size of the largest array for one block of replicates, which bounds the memory.
_MAX_NUMBERS_PER_BLOCK = 4_000_000
# About the size of a band's grid, for the same bound.
_DOSES_PER_CURVE = 100
# With more refits times cells than this, the wait is long enough for a progress bar.
_MIN_WORK_FOR_PROGRESS = 4_000_000
# Keeps a rank that is whole but for rounding from being raised to the next.
_ROUNDING = 1e-9


class Replicates(NamedTuple):
    """A block of bootstrap data sets.

    Attributes:
        source: For each data set, the position of the fit that it was drawn from.
        true_fits: For each data set, that fit itself.
    """

    source: Int[np.ndarray, " sets"]
    true_fits: Estimate
    data: Data


def draw_replicates(
    regression: Regression,
    fits: Estimate,
    count: int,
    random: np.random.Generator,
    curves_per_replicate: int = 1,
    means: Float[np.ndarray, "cells groups fits"] | None = None,
) -> Iterator[Replicates]:
    """Draw data sets for a parametric bootstrap, in blocks that fit in memory.

    Args:
        regression: Gives the doses, their counts and the distribution of the responses.
        fits: The parameters and the noise to draw from.
        count: How many data sets to draw from each fit. Those of one fit come one after another.
        random: The source of the draws.
        curves_per_replicate: How many curves on a dose grid the caller holds for each data set.
            More of them make the blocks smaller.
        means: The expected responses, if they are not those of the fits.
    """
    total = fits.sets * count
    means = expected_responses(regression, fits.theta) if means is None else means
    cells = means[..., 0].size
    numbers_per_replicate = max(cells, _DOSES_PER_CURVE * curves_per_replicate)
    block_size = max(_MAX_NUMBERS_PER_BLOCK // numbers_per_replicate, 1)
    is_long = total * cells > _MIN_WORK_FOR_PROGRESS
    with progress_bar(f"{total:,} refits", total, shown=None if is_long else False) as update:
        for start in range(0, total, block_size):
            source = np.arange(start, min(start + block_size, total)) // count
            true_fits = pick(fits, source)
            data = draw_data(regression, means[..., source], true_fits, FreshDraws(random))
            yield Replicates(source, true_fits, data)
            update(advance=source.size)


def upper_quantiles(
    statistics: Float[np.ndarray, "fits replicates"], alpha: float
) -> tuple[Float[np.ndarray, " fits"], Int[np.ndarray, " fits"]]:
    """The critical value of a Monte Carlo test at level `alpha`, for each row of statistics.

    Returns:
        Among a row's n finite entries, the one of rank ⌈(1 - alpha)(n + 1)⌉, or infinity if they
        are too few for that; and the number of entries that are not finite, from failed refits.
    """
    count = statistics.shape[1]
    ordered = np.sort(np.where(np.isfinite(statistics), statistics, np.nan))
    finite_count = np.isfinite(ordered).sum(1)
    rank = np.ceil((1 - alpha) * (finite_count + 1) - _ROUNDING).astype(int)
    at_rank = ordered[np.arange(len(rank)), np.minimum(rank, count) - 1]
    return np.where(rank <= finite_count, at_rank, np.inf), count - finite_count


def largest_studentised_errors(
    regression: Regression, comparison: Comparison, fits: Estimate, truth: ByContrast
) -> Float[np.ndarray, " sets"]:
    """Each fit's largest |estimate - truth| / standard error, over all contrasts and z.

    Each standard error is raised to its floor, as it is in the band. A failed fit gives NaN.
    """
    estimate, error = contrasts_with_errors(regression, comparison, fits)
    error = np.maximum(error, error_floors(error, regression, comparison, fits))
    # Where shared parameters force the curves together, the ratio would be one of rounding errors.
    error = np.maximum(error, NEGLIGIBLE_ERROR * error.max((0, 1)) + TINY)
    largest = (np.abs(estimate - truth) / error).max((0, 1))
    return np.where(fits.converged, largest, np.nan)


def wald_critical_values(
    regression: Regression,
    comparison: Comparison,
    fits: Estimate,
    options: CompareOptions,
    random: np.random.Generator,
) -> tuple[Float[np.ndarray, " sets"], Int[np.ndarray, " sets"]]:
    """The critical value of each fit's Wald band, by a studentised parametric bootstrap.

    Returns:
        The 1 - alpha quantile of the replicates' `largest_studentised_errors`, and how many refits
        failed.
    """
    truth = contrast_values(regression, comparison, fits)
    contrasts, groups = comparison.weights.shape
    blocks = draw_replicates(
        regression,
        fits,
        options.replicates,
        random,
        curves_per_replicate=max(contrasts, groups // 2),
    )
    statistics = []
    for source, true_fits, data in blocks:
        refits = refit(regression, data, true_fits)
        statistics.append(
            largest_studentised_errors(regression, comparison, refits, truth[..., source])
        )
    by_fit = np.concatenate(statistics).reshape(-1, options.replicates)
    return upper_quantiles(by_fit, options.alpha)
