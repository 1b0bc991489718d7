"""The parametric bootstrap, and the critical value of the paper's band."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from ..._estimation.data import Data
from ..._estimation.drawing import FreshDraws, draw_data
from ..._estimation.estimate import Estimate
from ..._estimation.predictions import expected_responses
from ..._estimation.refits import refit
from ..._estimation.regression import Regression
from ..._formats.output.progress import progress_bar
from ..._runtime.blocks import pick
from ..contrasts import Comparison, contrasts_with_errors, differences
from ..options.comparing import CompareOptions
from .floors import error_floors

# Numbers in one block of replicates, to bound the memory.
_BLOCK = 4_000_000
# Refits times cells, from which a terminal shows their progress.
_LONG = 4_000_000


def replicates(
    regression: Regression,
    fits: Estimate,
    count: int,
    random: np.random.Generator,
    width: int = 1,
    means: np.ndarray | None = None,
) -> Iterator[tuple[Int[np.ndarray, " sets"], Estimate, Data]]:
    """`count` data sets drawn from each fit, in blocks, each with its fit's number and that fit.

    `width` is how many curves of a hundred doses the caller holds for each. `means` are the
    expected responses, if they are not those of the fits.
    """
    total = fits.sets * count
    means = expected_responses(regression, fits.theta) if means is None else means
    size = max(_BLOCK // max(means[..., 0].size, 100 * width), 1)
    is_long = total * means[..., 0].size > _LONG
    with progress_bar(f"{total:,} refits", total, None if is_long else False) as update:
        for start in range(0, total, size):
            source = np.arange(start, min(start + size, total)) // count
            truth = pick(fits, source)
            yield (
                source,
                truth,
                draw_data(regression, means[..., source], truth, FreshDraws(random)),
            )
            update(advance=source.size)


def upper_quantiles(
    statistics: Float[np.ndarray, "fits replicates"], alpha: float
) -> tuple[Float[np.ndarray, " fits"], Int[np.ndarray, " fits"]]:
    """Each row's 1 - alpha quantile among its finite entries, and how many are not finite."""
    count = statistics.shape[1]
    statistics = np.sort(np.where(np.isfinite(statistics), statistics, np.nan))
    found = np.isfinite(statistics).sum(1)
    rank = np.ceil((1 - alpha) * (found + 1) - 1e-9).astype(int)
    at_rank = statistics[np.arange(len(rank)), np.minimum(rank, count) - 1]
    return np.where(rank <= found, at_rank, np.inf), count - found


def standardised_errors(
    regression: Regression, comparison: Comparison, fits: Estimate, truth: np.ndarray
) -> Float[np.ndarray, " sets"]:
    """The largest |Δ - truth| / se of each fit over the contrasts and z; NaN if it failed.

    Each standard error is raised to its floor, as it is in the band.
    """
    difference, error = contrasts_with_errors(regression, comparison, fits)
    error = np.maximum(error, error_floors(error, regression, comparison, fits))
    # Where shared parameters force the curves together, there is no error to standardise.
    error = np.maximum(error, 1e-9 * error.max((0, 1)) + 1e-300)
    return np.where(fits.converged, (np.abs(difference - truth) / error).max((0, 1)), np.nan)


def critical_values(
    regression: Regression,
    comparison: Comparison,
    fits: Estimate,
    options: CompareOptions,
    random: np.random.Generator,
) -> tuple[Float[np.ndarray, " sets"], Int[np.ndarray, " sets"]]:
    """For each fit, the 1 - alpha quantile of sup |Δ* - Δ| / se*, and how many refits failed."""
    centre = differences(regression, comparison, fits)
    contrasts, groups = comparison.weights.shape
    drawn = replicates(regression, fits, options.replicates, random, max(contrasts, groups // 2))
    parts = [
        standardised_errors(
            regression, comparison, refit(regression, data, truth), centre[..., source]
        )
        for source, truth, data in drawn
    ]
    return upper_quantiles(np.concatenate(parts).reshape(-1, options.replicates), options.alpha)
