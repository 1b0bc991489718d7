"""The parametric bootstrap, and the critical value of the paper's band."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from .contrasts import Weights, differences, with_errors
from .data_sets import Data, Estimate, draw, pick
from .regression import Regression

# Numbers in one block of replicates, to bound the memory.
_BLOCK = 4_000_000


def replicates(
    regression: Regression, fits: Estimate, count: int, random: np.random.Generator, width: int = 1
) -> Iterator[tuple[Int[np.ndarray, " sets"], Data]]:
    """`count` data sets drawn from each fit, in blocks, with the fit that each came from.

    `width` is how many curves of a hundred doses the caller holds for each.
    """
    total, means = fits.theta.shape[-1] * count, regression.expected(fits.theta)[1]
    size = max(_BLOCK // max(sum(map(len, means)), 100 * width), 1)
    for start in range(0, total, size):
        source = np.arange(start, min(start + size, total)) // count
        yield (
            source,
            draw(regression.curves, pick(means, source), fits.variances[:, source], random),
        )


def upper_quantiles(
    statistics: Float[np.ndarray, "fits replicates"], alpha: float
) -> tuple[Float[np.ndarray, " fits"], Int[np.ndarray, " fits"]]:
    """Each row's 1 - alpha quantile among its finite entries, and how many are not finite."""
    statistics, count = (
        np.sort(np.where(np.isfinite(statistics), statistics, np.nan)),
        statistics.shape[1],
    )
    found = np.isfinite(statistics).sum(1)
    rank = np.ceil((1 - alpha) * (found + 1) - 1e-9).astype(int)
    at_rank = statistics[np.arange(len(rank)), np.minimum(rank, count) - 1]
    return np.where(rank <= found, at_rank, np.inf), count - found


def standardised_errors(
    regression: Regression,
    weights: Weights,
    fits: Estimate,
    z: np.ndarray,
    truth: np.ndarray,
    target: str = "curve",
) -> Float[np.ndarray, " sets"]:
    """The largest |Δ - truth| / se of each fit over the contrasts and z; NaN if it failed."""
    difference, error = with_errors(regression, weights, fits, z, target)
    # Where shared parameters force the curves together, there is no error to standardise.
    error = np.maximum(error, 1e-9 * error.max((0, 1)) + 1e-300)
    return np.where(fits.converged, (np.abs(difference - truth) / error).max((0, 1)), np.nan)


def critical_values(
    regression: Regression,
    weights: Weights,
    fits: Estimate,
    grid: np.ndarray,
    alpha: float,
    count: int,
    random: np.random.Generator,
) -> tuple[Float[np.ndarray, " sets"], Int[np.ndarray, " sets"]]:
    """For each fit, the 1 - alpha quantile of sup |Δ* - Δ| / se*, and how many refits failed."""
    centre, parts = differences(regression, weights, fits.theta, grid), []
    for source, data in replicates(
        regression, fits, count, random, max(len(weights), weights.shape[1] // 2)
    ):
        refits = regression.refit(data, fits.theta[..., source])
        parts.append(standardised_errors(regression, weights, refits, grid, centre[..., source]))
    return upper_quantiles(np.concatenate(parts).reshape(-1, count), alpha)
