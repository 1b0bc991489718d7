"""Each row's residual from the curve of its own experimental unit, for the outlier test.

This is a robust linear mixed model. The units' curves differ from their group's by random effects,
one for each direction in which a curve can move. The variance of each effect is estimated, so units
that do not differ keep their group's curve. Rows get Huber's weights, and each row is compared with
what the others predict for it.
"""

import numpy as np
from jaxtyping import Float, Int, Shaped

from ..._estimation.estimate import Estimate
from ..._estimation.predictions import expected_responses, fitted_cells
from ..._estimation.regression import Regression
from ..._estimation.tolerances import TINY

# The median of |z| for a standard normal z.
NORMAL_MEDIAN_DEVIATION = 0.6745
# Huber's constant in standard deviations, which keeps 95% efficiency for normal errors.
HUBER_CONSTANT = 1.345
# The weights and variances are estimated in turn, until no residual moves by this share of a
# standard deviation.
_CONVERGENCE_TOLERANCE = 0.01
_MAX_ITERATIONS = 20
# The relative step in a parameter that shows how the curve's gradient changes with it.
_CURVATURE_STEP = 0.25
# A change of the gradient below this share of its size is rounding: the parameter is linear.
_LINEARITY_TOLERANCE = 1e-8
# Bounds for the variance of an effect over that of a row, which keep the equations well posed.
_MIN_EFFECT_VARIANCE = 1e-6
_MAX_EFFECT_VARIANCE = 1e8
# Where the variance follows the mean, a unit's mean counts as within this factor of its group's.
_MAX_MEAN_RATIO = 3.0


def _effect_directions(
    regression: Regression, theta: Float[np.ndarray, "slots groups 1"]
) -> Float[np.ndarray, "effects cells groups"]:
    """How the predictor can move: by a constant, and with each parameter to the second order."""
    gradients = fitted_cells(regression, theta).gradient[..., 0]
    directions = [np.ones_like(gradients[0]), *gradients]
    for slot, gradient in enumerate(gradients):
        moved = theta.copy()
        moved[slot] *= 1 + _CURVATURE_STEP
        change = np.nan_to_num(
            fitted_cells(regression, moved).gradient[slot, ..., 0] - gradient, posinf=0, neginf=0
        )
        if np.abs(change).max() > _LINEARITY_TOLERANCE * np.abs(gradient).max():
            directions.append(change)
    return np.array(directions)


def _leave_one_out_errors(
    residual: Float[np.ndarray, " rows"],
    columns: Float[np.ndarray, "rows effects"],
    curve: Int[np.ndarray, " rows"],
    group: Int[np.ndarray, " rows"],
    min_scale: Float[np.ndarray, " groups"],
) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, " rows"]]:
    """Fit the random effects, and predict each row from the other rows of its curve.

    Args:
        residual: Each row's residual from its group's curve.
        columns: The regressors of the random effects.
        curve: A number for each group in each unit, from 0 up.
        group: The position of each row's group.
        min_scale: The smallest standard deviation that each group's rows can have.

    Returns:
        Each row's prediction error, and the variance of that error over the variance of a row.
    """
    from scipy.sparse import csr_array

    row_count, effect_count = columns.shape
    sum_by_curve = csr_array((np.ones(row_count), (curve, np.arange(row_count))))
    effect_variances = np.ones(effect_count)
    weights = np.ones(row_count)
    previous_distance = np.full(row_count, np.inf)
    for _ in range(_MAX_ITERATIONS):
        # The best linear unbiased predictions of each curve's effects.
        weighted = columns * weights[:, None]
        information = np.stack(
            [sum_by_curve @ (weighted * column[:, None]) for column in columns.T], 1
        )
        covariance = np.linalg.inv(information + np.diag(1 / effect_variances))
        scores = sum_by_curve @ (weighted * residual[:, None])
        effects = np.einsum("cij,cj->ci", covariance, scores)

        # A residual over one minus its leverage is the error of the fit without that row.
        fit_variance = sum(
            (covariance[curve, k] * columns).sum(1) * columns[:, k] for k in range(effect_count)
        )
        one_minus_leverage = np.maximum(1 - weights * fit_variance, 1 / _MAX_EFFECT_VARIANCE)
        error = (residual - (columns * effects[curve]).sum(1)) / one_minus_leverage
        error_variance = 1 + fit_variance / one_minus_leverage
        distance = np.abs(error) / np.sqrt(error_variance)
        medians = np.array([np.median(distance[group == k]) for k in range(min_scale.size)])
        scale = np.maximum(medians / NORMAL_MEDIAN_DEVIATION, min_scale)[group] + TINY
        if (np.abs(distance - previous_distance) <= _CONVERGENCE_TOLERANCE * scale).all():
            break
        previous_distance = distance

        weights = HUBER_CONSTANT / np.maximum(distance / scale, HUBER_CONSTANT)
        # The update of Fellner and Schall: each effect's squares over its degrees of freedom.
        degrees_of_freedom = (1 - np.einsum("cii->ci", covariance) / effect_variances).sum(0)
        curve_scales = (sum_by_curve @ scale) / sum_by_curve.sum(1)
        squares = ((effects / curve_scales[:, None]) ** 2).sum(0)
        effect_variances = np.clip(
            squares / np.maximum(degrees_of_freedom, TINY),
            _MIN_EFFECT_VARIANCE,
            _MAX_EFFECT_VARIANCE,
        )
    return error, error_variance


def residuals_within_units(
    regression: Regression,
    estimate: Estimate,
    residuals: list[Float[np.ndarray, " rows"]],
    units: list[Shaped[np.ndarray, " rows"]],
) -> list[Float[np.ndarray, " rows"]]:
    """Each group's standardised residuals from the curves of its experimental units.

    Args:
        regression: The regression of all groups.
        estimate: A robust fit of it.
        residuals: For each group, its rows' residuals from that fit.
        units: For each group, the label of each row's unit.
    """
    group_sizes = [labels.size for labels in units]
    group = np.repeat(np.arange(len(units)), group_sizes)
    unit = np.unique(np.concatenate(units).astype(str), return_inverse=True)[1]
    curve = np.unique(unit * len(units) + group, return_inverse=True)[1]
    if curve.max() + 1 == curve.size:
        # With one row in each unit, no other row can predict it.
        return residuals
    expected = expected_responses(regression, estimate.theta)[..., 0]
    relative = np.broadcast_to(estimate.relative[..., 0], expected.shape)
    directions = _effect_directions(regression, estimate.theta)
    by_group = []
    for k, arm in enumerate(regression.arms):
        assert arm.rows is not None
        cell = arm.rows.cell
        mean = expected[cell, k]
        root_weight = np.sqrt(arm.rows.size[:, 0] * arm.family.variance(mean) * relative[cell, k])
        columns = (directions[:, cell, k] * root_weight).T
        normalised = columns / (np.sqrt((columns**2).mean(0)) + TINY)
        variance = arm.noise.variance
        power = 0.0 if variance is None else variance.power_of_mean(estimate.power)
        by_group.append((normalised, root_weight * mean, power + 0 * mean))
    columns, weighted_means, powers = map(np.concatenate, zip(*by_group, strict=True))
    min_scale = np.array([arm.family.min_residual_scale for arm in regression.arms])
    residual = np.concatenate(residuals)
    error, error_variance = _leave_one_out_errors(residual, columns, curve, group, min_scale)
    # A variance that follows the mean follows the unit's own mean, as on a plate that is brighter.
    mean_ratio = 1 + (residual - error) / np.where(powers != 0, weighted_means, np.inf)
    variance_ratio = np.clip(mean_ratio, 1 / _MAX_MEAN_RATIO, _MAX_MEAN_RATIO) ** powers
    standardised = error / np.sqrt(error_variance * variance_ratio)
    return np.split(standardised, np.cumsum(group_sizes)[:-1])
