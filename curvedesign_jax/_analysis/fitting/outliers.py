"""Outliers, by the ROUT rule of Motulsky and Brown, on the residuals of a robust fit."""

import numpy as np
from jaxtyping import Float, Shaped

from ..._estimation.arm import Arm
from ..._estimation.estimate import Estimate
from ..._estimation.predictions import expected_responses
from ..._estimation.refits import local_fits
from ..._estimation.regression import Regression
from ..._estimation.tolerances import TINY
from .unit_residuals import HUBER_CONSTANT, NORMAL_MEDIAN_DEVIATION, residuals_within_units

# The rule's two settings: its rate of false discoveries, and the share of the rows that it tests.
_FALSE_DISCOVERY_RATE = 0.01
_MAX_OUTLIER_SHARE = 0.3
# This quantile of the absolute residuals estimates their standard deviation, if they are normal.
_ONE_SIGMA_QUANTILE = 0.6827
# Huber's constant in units of the median absolute residual.
_HUBER_IN_MEDIANS = HUBER_CONSTANT / NORMAL_MEDIAN_DEVIATION
# Reweighting ends when no residual changes by more than this share of the median one.
_CONVERGENCE_TOLERANCE = 0.1
_MAX_ITERATIONS = 10
# A group's own scale is noisy, so that of all groups replaces it if larger, up to this factor.
_MAX_SCALE_INCREASE = 1.5
# Many tied responses can make the quantile 0, so the scale has a floor: this share of their mean
# absolute residual.
_MIN_SHARE_OF_MEAN_RESIDUAL = 0.1
# With fewer degrees of freedom than this for each group, no row is tested.
_MIN_DEGREES_OF_FREEDOM = 4

_ByGroupAndRow = list[Float[np.ndarray, " rows"]]


def has_single_rows(arm: Arm) -> bool:
    """Whether each row is one response with a residual of its own: no summary, and no 0 or 1."""
    assert arm.rows is not None
    return arm.family.are_single_responses(arm.rows.size)


def _deviance_residuals(
    regression: Regression, estimate: Estimate, theta: Float[np.ndarray, "slots groups 1"]
) -> _ByGroupAndRow:
    """Each group's deviance residuals at `theta`, with the variance function of `estimate`."""
    expected = expected_responses(regression, theta)[..., 0]
    relative = np.broadcast_to(estimate.relative[..., 0], expected.shape)
    residuals = []
    for k, arm in enumerate(regression.arms):
        assert arm.rows is not None
        cell, response, size, _ = arm.rows
        deviance = size[:, 0] * arm.family.deviance(response[:, 0], expected[cell, k])
        distance = np.sqrt(np.maximum(np.nan_to_num(deviance), 0) * relative[cell, k])
        residuals.append(np.copysign(distance, response[:, 0] - expected[cell, k]))
    return residuals


def _robust_fit(
    regression: Regression, estimate: Estimate
) -> tuple[Float[np.ndarray, "slots groups 1"], _ByGroupAndRow]:
    """Huber's M-estimate of the parameters, by iterative reweighting, and its residuals."""
    theta = estimate.theta
    counts = regression.data.cells.counts.copy()
    means = regression.data.means.copy()
    residuals = _deviance_residuals(regression, estimate, theta)
    for _ in range(_MAX_ITERATIONS):
        for k, arm in enumerate(regression.arms):
            assert arm.rows is not None
            cell, response, size, _ = arm.rows
            distances = np.abs(residuals[k])
            threshold = _HUBER_IN_MEDIANS * np.quantile(distances, 0.5) + TINY
            weights = size[:, 0] * threshold / np.maximum(distances, threshold)
            # The fitter sees only cells, so the rows' weights go into their counts and means.
            totals = np.bincount(cell, weights) + TINY
            counts[: totals.size, k, 0] = totals
            means[: totals.size, k, 0] = np.bincount(cell, weights * response[:, 0]) / totals
        data = regression.data._replace(
            cells=regression.data.cells._replace(counts=counts), means=means
        )
        theta = local_fits(regression, data, theta, estimate.weights, passes=1).theta
        previous = np.concatenate(residuals)
        residuals = _deviance_residuals(regression, estimate, theta)
        change = np.abs(np.concatenate(residuals) - previous).max()
        if change <= _CONVERGENCE_TOLERANCE * np.median(np.abs(previous)):
            break
    return theta, residuals


def _robust_scores(
    regression: Regression, distances: _ByGroupAndRow, degrees_of_freedom: int
) -> _ByGroupAndRow:
    """Divide each group's absolute residuals by a robust estimate of their standard deviation."""
    all_distances = np.concatenate(distances)
    common_scale = np.quantile(all_distances, _ONE_SIGMA_QUANTILE)
    scores = []
    for arm, of_group in zip(regression.arms, distances, strict=True):
        scale = common_scale
        if not regression.pooled:
            own_scale = np.quantile(of_group, _ONE_SIGMA_QUANTILE)
            scale = np.clip(common_scale, own_scale, _MAX_SCALE_INCREASE * own_scale)
        min_scale = arm.family.min_residual_scale or _MIN_SHARE_OF_MEAN_RESIDUAL * of_group.mean()
        scale = max(scale * all_distances.size / degrees_of_freedom, min_scale)
        scores.append(of_group / (scale + TINY))
    return scores


def outlier_scores(
    regression: Regression,
    estimate: Estimate,
    units: list[Shaped[np.ndarray, " rows"]] | None = None,
) -> _ByGroupAndRow:
    """For each group's rows, an outlier's distance from the curve in standard deviations; else 0.

    With `units`, the experimental unit of each group's rows, that is the curve of the row's unit.
    """
    from scipy.special import stdtr

    sizes = [len(arm.rows.cell) for arm in regression.arms if arm.rows is not None]
    row_count = sum(sizes)
    degrees_of_freedom = row_count - regression.parameters
    has_enough_rows = degrees_of_freedom >= _MIN_DEGREES_OF_FREEDOM * len(sizes)
    if not (all(map(has_single_rows, regression.arms)) and has_enough_rows):
        return [np.zeros(size) for size in sizes]
    theta, residuals = _robust_fit(regression, estimate)
    if units is not None:
        robust = estimate._replace(theta=theta)
        residuals = residuals_within_units(regression, robust, residuals, units)
    distances = [np.abs(of_group) for of_group in residuals]
    scores = _robust_scores(regression, distances, degrees_of_freedom)

    # The step-up procedure of Benjamini and Hochberg, on the t tests of the largest scores.
    largest = np.sort(np.concatenate(scores))[::-1][: int(_MAX_OUTLIER_SHARE * row_count)]
    p_values = 2 * stdtr(degrees_of_freedom, -largest)
    levels = _FALSE_DISCOVERY_RATE * np.arange(1, largest.size + 1) / row_count
    threshold = largest[p_values < levels].min(initial=np.inf)
    return [np.where(of_group >= threshold, of_group, 0.0) for of_group in scores]
