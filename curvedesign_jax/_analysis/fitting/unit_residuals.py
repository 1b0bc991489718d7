"""Each row's residual from the curve of its own experimental unit.

The units' curves differ from their group's by random effects, one for each way in which a curve can
move. The variance of each is estimated, so units that do not differ keep their group's curve. Rows
get Huber's weights, and each is compared with what the others predict for it.
"""

import numpy as np
from jaxtyping import Float, Int

from ..._estimation.estimate import Estimate
from ..._estimation.predictions import expected_responses, fitted_cells
from ..._estimation.regression import Regression

# The median of |z|, and Huber's constant, for a standard normal z.
_MEDIAN = 0.6745
_HUBER = 1.345
# The weights and variances are estimated in turn, until no residual moves by this share of a
# standard deviation.
_ROUNDS = 20
_SETTLED = 0.01
# The relative step in a parameter that shows how the curve bends with it.
_STEP = 0.25
# A change of the gradient below this share of its size is rounding: the parameter is linear.
_LINEAR = 1e-8
# Bounds for the variance of an effect over that of a row, which keep the equations well posed.
_VARIANCES = (1e-6, 1e8)
# A unit's mean counts as within this factor of its group's when it sets the variance.
_GAIN = 3.0


def _directions(
    regression: Regression, theta: np.ndarray
) -> Float[np.ndarray, "ways cells groups"]:
    """How the predictor can move: by a constant, and with each parameter to the second order."""
    gradients = fitted_cells(regression, theta).gradient[..., 0]
    found = [np.ones_like(gradients[0]), *gradients]
    for slot, gradient in enumerate(gradients):
        moved = theta.copy()
        moved[slot] *= 1 + _STEP
        change = np.nan_to_num(
            fitted_cells(regression, moved).gradient[slot, ..., 0] - gradient, posinf=0, neginf=0
        )
        if np.abs(change).max() > _LINEAR * np.abs(gradient).max():
            found.append(change)
    return np.array(found)


def _left_out(
    residual: Float[np.ndarray, " rows"],
    columns: Float[np.ndarray, "rows ways"],
    curve: Int[np.ndarray, " rows"],
    group: Int[np.ndarray, " rows"],
    least_scale: Float[np.ndarray, " groups"],
) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, " rows"]]:
    """Each row's error when it is left out of its curve, and that error's variance over a row's."""
    from scipy.sparse import csr_array

    size, ways = columns.shape
    members = csr_array((np.ones(size), (curve, np.arange(size))))
    variances = np.ones(ways)
    weights = np.ones(size)
    before = np.full(size, np.inf)
    for _ in range(_ROUNDS):
        weighted = columns * weights[:, None]
        information = np.stack([members @ (weighted * each[:, None]) for each in columns.T], 1)
        covariance = np.linalg.inv(information + np.diag(1 / variances))
        effects = np.einsum("cij,cj->ci", covariance, members @ (weighted * residual[:, None]))
        spread = sum((covariance[curve, k] * columns).sum(1) * columns[:, k] for k in range(ways))
        kept = np.maximum(1 - weights * spread, 1 / _VARIANCES[1])
        error = (residual - (columns * effects[curve]).sum(1)) / kept
        inflation = 1 + spread / kept
        distance = np.abs(error) / np.sqrt(inflation)
        medians = np.array([np.median(distance[group == k]) for k in range(least_scale.size)])
        scale = np.maximum(medians / _MEDIAN, least_scale)[group] + 1e-300
        if (np.abs(distance - before) <= _SETTLED * scale).all():
            break
        before = distance
        weights = _HUBER / np.maximum(distance / scale, _HUBER)
        # The update of Fellner and Schall: each effect's squares over its degrees of freedom.
        degrees_of_freedom = (1 - np.einsum("cii->ci", covariance) / variances).sum(0)
        scales = (members @ scale) / members.sum(1)
        squares = ((effects / scales[:, None]) ** 2).sum(0)
        variances = np.clip(squares / np.maximum(degrees_of_freedom, 1e-300), *_VARIANCES)
    return error, inflation


def residuals_within_units(
    regression: Regression,
    fits: Estimate,
    residuals: list[Float[np.ndarray, " rows"]],
    units: list[np.ndarray],
) -> list[Float[np.ndarray, " rows"]]:
    """Each arm's standardised residuals within its units, from its residuals about `fits`."""
    group = np.repeat(np.arange(len(units)), [own.size for own in units])
    unit = np.unique(np.concatenate(units).astype(str), return_inverse=True)[1]
    curve = np.unique(unit * len(units) + group, return_inverse=True)[1]
    if curve.max() + 1 == curve.size:
        return residuals
    expected = expected_responses(regression, fits.theta)[..., 0]
    relative = np.broadcast_to(fits.relative[..., 0], expected.shape)
    directions = _directions(regression, fits.theta)
    parts = []
    for k, arm in enumerate(regression.arms):
        assert arm.rows is not None
        cell = arm.rows.cell
        mean = expected[cell, k]
        root = np.sqrt(arm.rows.size[:, 0] * arm.family.variance(mean) * relative[cell, k])
        columns = (directions[:, cell, k] * root).T
        variance = arm.noise.variance
        power = 0.0 if variance is None else variance.power_of_mean(fits.power)
        parts.append(
            (columns / (np.sqrt((columns**2).mean(0)) + 1e-300), root * mean, power + 0 * mean)
        )
    columns, means, powers = map(np.concatenate, zip(*parts, strict=True))
    least_scale = np.array([arm.family.least_scale for arm in regression.arms])
    residual = np.concatenate(residuals)
    error, inflation = _left_out(residual, columns, curve, group, least_scale)
    # A variance that follows the mean follows that of the unit, as on a plate that is brighter.
    gain = 1 + (residual - error) / np.where(powers != 0, means, np.inf)
    found = error / np.sqrt(inflation * np.clip(gain, 1 / _GAIN, _GAIN) ** powers)
    return np.split(found, np.cumsum([own.size for own in units])[:-1])
