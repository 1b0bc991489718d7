"""The rows of an analysis as a plot shows them."""

import numpy as np

from ..._estimation.arm import Arm
from ..._estimation.predictions import fitted_cells
from ..results.fields import Points
from .dispersion import rows_with_spread
from .fitted_groups import FittedGroups

_PLOTTED = 2_000


def _adjusted(arm: Arm, predictor: np.ndarray, theta: np.ndarray) -> np.ndarray | None:
    """The curve at each dose, plus the mean residual there."""
    if not arm.covariates:
        return None
    effects = theta[-len(arm.covariates) :, 0] @ arm.data.cells.covariates[:, :, 0, 0]
    moved = arm.family.response(predictor - effects) - arm.family.response(predictor)
    index = np.unique(arm.doses, return_inverse=True)[1]
    sums = np.bincount(index, arm.counts * (arm.data.means[:, 0, 0] + moved))
    return np.clip(sums / np.bincount(index, arm.counts), arm.family.least, arm.family.most)


def points_of(fitted: FittedGroups) -> tuple[Points, ...]:
    """Each group's points."""
    fits = fitted.estimate
    predictor, expected, _ = (each[..., 0] for each in fitted_cells(fitted.regression, fits.theta))
    thetas = fitted.regression.by_group(fits.theta)
    weights = np.broadcast_to(fits.weights[..., 0], expected.shape)
    found = []
    for k, (arm, rows) in enumerate(zip(fitted.regression.arms, fitted.rows, strict=True)):
        cell, observed, size = rows_with_spread(arm)
        mean = expected[cell, k]
        precision = size * weights[cell, k] / (arm.family.variance(mean) + 1e-100)
        units = fitted.observations.units
        units = units[rows] if units is not None and rows.size == cell.size else None
        some = slice(None, None, 1 + cell.size // _PLOTTED)
        residual = (observed - mean) * np.sqrt(precision)
        found.append(
            Points(
                arm.doses[cell][some],
                observed[some],
                residual[some],
                None if units is None else units[some],
                _adjusted(arm, predictor[: arm.doses.size, k], thetas[k]),
            )
        )
    return tuple(found)
