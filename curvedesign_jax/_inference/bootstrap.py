"""The parametric bootstrap: the band's critical value, and the test of Dette et al. (2018)."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from .least_squares import Pin
from .regression import Data, Estimate, Regression, pick

_GRID = 64
# Numbers in one block of replicates, to bound the memory.
_BLOCK = 4_000_000
# The pin starts this much stiffer than the data, so each correction gains as many digits.
_STIFF, _CORRECTIONS, _ZOOMS = 1e4, 12, 5
# The constraint holds when it is met to this share of the margin.
_MET = 1e-7


def dose_grid(region: Any, cells: int = _GRID) -> Float[np.ndarray, " grid"]:
    """Even doses, and more towards the lower end, where dose responses change fastest."""
    shares = np.union1d(np.linspace(0, 1, cells + 1), np.geomspace(1e-4, 0.2, cells // 2))
    return region[0] * (1 - shares) + region[1] * shares


def highest(function: Callable[[np.ndarray], np.ndarray], grid: np.ndarray) -> tuple[float, float]:
    """The largest value of a function near a grid, and its dose."""
    doses = grid
    for _ in range(4):
        values = function(doses)
        top = int(np.nanargmax(values))
        found = float(values[top]), float(doses[top])
        doses = np.linspace(doses[max(top - 1, 0)], doses[min(top + 1, doses.size - 1)], grid.size)
    return found


def _replicates(
    regression: Regression,
    theta: np.ndarray,
    variances: np.ndarray,
    count: int,
    random: np.random.Generator,
) -> Iterator[tuple[np.ndarray, Estimate]]:
    """`count` refits for each column of `theta`, in blocks, with the column that each came from."""
    total, means = theta.shape[1] * count, regression.means(theta)
    size = max(_BLOCK // max(regression.doses, 100), 1)
    for start in range(0, total, size):
        source = np.arange(start, min(start + size, total)) // count
        data = regression.draw(pick(means, source), variances[:, source], random)
        yield source, regression.refit(data, theta[:, source])


def _kept(estimate: Estimate, statistic: np.ndarray) -> np.ndarray:
    return np.where(estimate.converged & np.isfinite(statistic), statistic, np.nan)


def critical_values(
    regression: Regression,
    fits: Estimate,
    grid: np.ndarray,
    alpha: float,
    count: int,
    random: np.random.Generator,
) -> tuple[Float[np.ndarray, " sets"], np.ndarray]:
    """For each fit, the 1 - alpha quantile of sup |Δ* - Δ| / se*, and how many refits failed."""
    centre, parts = regression.difference(fits.theta, grid), []
    for source, refits in _replicates(regression, fits.theta, fits.variances, count, random):
        difference, error = regression.difference(refits.theta, grid, refits.variances)
        # Where shared parameters force the curves together, there is no error to standardise.
        error = np.maximum(error, 1e-9 * error.max(0) + 1e-300)
        parts.append(_kept(refits, (np.abs(difference - centre[:, source]) / error).max(0)))
    statistics = np.sort(np.concatenate(parts).reshape(-1, count), 1)
    found = np.isfinite(statistics).sum(1)
    rank = np.ceil((1 - alpha) * (found + 1) - 1e-9).astype(int)
    critical = np.where(
        rank <= found, statistics[np.arange(len(rank)), np.minimum(rank, count) - 1], np.inf
    )
    return critical, count - found


def _pinned(
    regression: Regression,
    data: Data,
    fits: Estimate,
    doses: np.ndarray,
    targets: np.ndarray,
    start: np.ndarray,
    *,
    exact: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Fits that differ by `targets` at `doses`, both (candidates, sets), and their losses.

    A stiff pseudo-observation holds them close, which is enough to rank them. For `exact` fits its
    target is corrected until they meet the constraint (an augmented Lagrangian).
    """
    source = np.tile(np.arange(doses.shape[1]), len(doses))
    data, fits, theta, wanted = (
        pick(data, source),
        pick(fits, source),
        start[:, source],
        targets.ravel(),
    )
    error = regression.difference(fits.theta, doses.reshape(1, -1), fits.variances)[1][0]
    pin: Any = Pin(doses.ravel(), wanted, _STIFF / np.maximum(error, 1e-6 * np.abs(wanted)) ** 2)  # type: ignore[arg-type]
    for _ in range(_CORRECTIONS if exact else 1):
        found = regression.descend(data, theta, 1 / fits.variances, pin, rough=not exact)
        theta, missed = np.asarray(found.theta), wanted - np.asarray(found.pinned)
        if (met := np.abs(missed) <= _MET * np.abs(wanted)).all():
            break
        pin = pin._replace(target=pin.target + missed)
    loss = np.where(met | (not exact), found.misfit.sum(0) + pin.weight * missed**2, np.inf)
    return theta.reshape(-1, *doses.shape), np.where(np.isnan(loss), np.inf, loss).reshape(
        doses.shape
    )


def on_margin(
    regression: Regression,
    data: Data,
    fits: Estimate,
    grid: np.ndarray,
    margin: float,
    zooms: int = _ZOOMS,
) -> Float[np.ndarray, "parameters sets"]:
    """The best fits whose largest absolute difference is `margin`; NaN where there is none.

    The plain fits lie inside the margin. So the answer is the best of the fits that reach ±margin
    at some dose: were it further apart at another dose, a fit on the way to it would be better.
    """
    sets = np.arange(fits.theta.shape[1])
    coarse = np.unique(np.append(grid[:: max(grid.size // 24, 1)], grid[-1]))
    doses = np.tile(coarse, 2)[:, None] + 0.0 * sets
    targets = np.repeat([margin, -margin], coarse.size)[:, None] + 0.0 * sets
    theta, loss = _pinned(regression, data, fits, doses, targets, fits.theta)
    top = loss.argmin(0)
    target, kept, centre = targets[top, sets], theta[:, top, sets], doses[top, sets]
    lower, upper = (
        coarse[np.clip(top % coarse.size + side, 0, coarse.size - 1)] for side in (-1, 1)
    )
    for _ in range(zooms):
        doses = np.concatenate([np.linspace(lower, centre, 5)[:-1], np.linspace(centre, upper, 5)])
        theta, loss = _pinned(regression, data, fits, doses, target + 0 * doses, kept)
        top = loss.argmin(0)
        kept = theta[:, top, sets]
        lower, centre, upper = (doses[np.clip(top + side, 0, 8), sets] for side in (-1, 0, 1))
    theta, loss = _pinned(regression, data, fits, centre[None], target[None], kept, exact=True)
    return np.where(np.isfinite(loss), theta[:, 0], np.nan)


def p_values(
    regression: Regression,
    data: Data,
    fits: Estimate,
    grid: np.ndarray,
    margin: float,
    count: int,
    random: np.random.Generator,
    zooms: int = _ZOOMS,
) -> tuple[Float[np.ndarray, " sets"], np.ndarray]:
    """For each fit, the p-value against "at least `margin` apart", and how many refits failed."""
    distance, null = np.abs(regression.difference(fits.theta, grid)).max(0), fits.theta.copy()
    if (inside := np.flatnonzero(distance < margin)).size:
        null[:, inside] = on_margin(
            regression, pick(data, inside), pick(fits, inside), grid, margin, zooms
        )
    lost = np.isnan(null).any(0)
    parts = [
        _kept(refits, np.abs(regression.difference(refits.theta, grid)).max(0))
        for _, refits in _replicates(
            regression, np.where(lost, fits.theta, null), fits.variances, count, random
        )
    ]
    statistics = np.where(lost[:, None], np.nan, np.concatenate(parts).reshape(-1, count))
    found = np.isfinite(statistics).sum(1)
    return (1 + (statistics <= distance[:, None]).sum(1)) / (1 + found), count - found
