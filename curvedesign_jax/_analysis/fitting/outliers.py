"""Outliers, by the ROUT rule of Motulsky and Brown, on the residuals of a robust fit."""

import numpy as np
from jaxtyping import Float

from ..._estimation.arm import Arm
from ..._estimation.estimate import Estimate
from ..._estimation.predictions import expected_responses
from ..._estimation.refits import local_fits
from ..._estimation.regression import Regression
from .unit_residuals import residuals_within_units

# The rate of false discoveries, and the largest share of the rows that can be outliers.
_FALSE_RATE = 0.01
_MOST = 0.3
# Huber's constant in units of the median absolute residual, and the rounds of his weights.
_HUBER = 1.345 / 0.6745
_ROUNDS = 10
# They end when no residual changes by more than this share of the median one.
_SETTLED = 0.1
# A group's own scale is noisy, so that of all groups replaces it, up to this factor.
_BORROWED = 1.5
_MIN_DEGREES_OF_FREEDOM = 4


def has_single_rows(arm: Arm) -> bool:
    """Whether each row is one response with a spread: no summary, and no mere 0 or 1."""
    assert arm.rows is not None
    return arm.family.are_single_responses(arm.rows.size)


def _residuals(regression: Regression, fits: Estimate, theta: np.ndarray) -> list[np.ndarray]:
    """Each arm's deviance residuals."""
    expected = expected_responses(regression, theta)[..., 0]
    relative = np.broadcast_to(fits.relative[..., 0], expected.shape)
    found = []
    for k, arm in enumerate(regression.arms):
        assert arm.rows is not None
        cell, response, size, _ = arm.rows
        deviance = size[:, 0] * arm.family.deviance(response[:, 0], expected[cell, k])
        distance = np.sqrt(np.maximum(np.nan_to_num(deviance), 0) * relative[cell, k])
        found.append(np.copysign(distance, response[:, 0] - expected[cell, k]))
    return found


def _robust_fit(regression: Regression, fits: Estimate) -> tuple[np.ndarray, list[np.ndarray]]:
    """The parameters of a fit with Huber's weights, and each arm's residuals."""
    theta = fits.theta
    counts = regression.data.cells.counts.copy()
    means = regression.data.means.copy()
    found = _residuals(regression, fits, theta)
    for _ in range(_ROUNDS):
        pairs = zip(regression.arms, map(np.abs, found), strict=True)
        for k, (arm, residuals) in enumerate(pairs):
            assert arm.rows is not None
            cell, response, size, _ = arm.rows
            limit = _HUBER * np.quantile(residuals, 0.5) + 1e-300
            weights = size[:, 0] * limit / np.maximum(residuals, limit)
            totals = np.bincount(cell, weights) + 1e-300
            counts[: totals.size, k, 0] = totals
            means[: totals.size, k, 0] = np.bincount(cell, weights * response[:, 0]) / totals
        data = regression.data._replace(
            cells=regression.data.cells._replace(counts=counts), means=means
        )
        theta = local_fits(regression, data, theta, fits.weights, passes=1).theta
        before = np.concatenate(found)
        found = _residuals(regression, fits, theta)
        if np.abs(np.concatenate(found) - before).max() <= _SETTLED * np.median(np.abs(before)):
            break
    return theta, found


def outlier_scores(
    regression: Regression, fits: Estimate, units: list[np.ndarray] | None = None
) -> list[Float[np.ndarray, " rows"]]:
    """For each arm's rows, an outlier's distance from the curve in standard deviations; else 0.

    With `units`, the experimental unit of each arm's rows, that is the curve of the row's unit.
    """
    from scipy.special import stdtr

    sizes = [len(arm.rows.cell) for arm in regression.arms if arm.rows is not None]
    degrees_of_freedom = sum(sizes) - regression.parameters
    if not all(
        map(has_single_rows, regression.arms)
    ) or degrees_of_freedom < _MIN_DEGREES_OF_FREEDOM * len(sizes):
        return [np.zeros(size) for size in sizes]
    theta, residuals = _robust_fit(regression, fits)
    if units is not None:
        robust = fits._replace(theta=theta)
        residuals = residuals_within_units(regression, robust, residuals, units)
    residuals = [np.abs(each) for each in residuals]
    count = sum(sizes)
    common = np.quantile(np.concatenate(residuals), 0.6827)
    scores = []
    for arm, own in zip(regression.arms, residuals, strict=True):
        alone = np.quantile(own, 0.6827)
        scale = common if regression.pooled else np.clip(common, alone, _BORROWED * alone)
        scale = max(scale * count / degrees_of_freedom, arm.family.least_scale or 0.1 * own.mean())
        scores.append(own / (scale + 1e-300))
    ranked = np.sort(np.concatenate(scores))[::-1][: int(_MOST * count)]
    is_out = (
        2 * stdtr(degrees_of_freedom, -ranked) < _FALSE_RATE * np.arange(1, ranked.size + 1) / count
    )
    least = ranked[is_out].min(initial=np.inf)
    return [np.where(each >= least, each, 0.0) for each in scores]
