"""The rows of an analysis as a plot shows them."""

import numpy as np
from jaxtyping import Float

from ..._estimation.arm import Arm
from ..._estimation.noise_model import NO_VARIANCE
from ..._estimation.predictions import fitted_cells
from ..results.fields import Points
from .dispersion import rows_with_spread
from .fitted_groups import FittedGroups

# A larger group is thinned evenly, since more points would only hide one another.
_MAX_PLOTTED_ROWS = 2_000


def _adjusted_means(
    arm: Arm, predictor: Float[np.ndarray, " cells"], theta: Float[np.ndarray, "parameters 1"]
) -> Float[np.ndarray, " doses"] | None:
    """The mean response at each dose, adjusted for the covariates; None if there are none.

    That is the curve at the covariates' means, plus the mean residual at that dose.
    """
    if not arm.covariates:
        return None
    effects = theta[-len(arm.covariates) :, 0] @ arm.data.cells.covariates[:, :, 0, 0]
    adjustment = arm.family.response(predictor - effects) - arm.family.response(predictor)
    dose_index = np.unique(arm.doses, return_inverse=True)[1]
    sums = np.bincount(dose_index, arm.counts * (arm.data.means[:, 0, 0] + adjustment))
    return np.clip(
        sums / np.bincount(dose_index, arm.counts), arm.family.min_response, arm.family.max_response
    )


def plotted_points(fitted: FittedGroups) -> tuple[Points, ...]:
    """Each group's rows, with their Pearson residuals."""
    estimate = fitted.estimate
    cells = fitted_cells(fitted.regression, estimate.theta)
    predictor, expected, _ = (array[..., 0] for array in cells)
    thetas = fitted.regression.by_group(estimate.theta)
    weights = np.broadcast_to(estimate.weights[..., 0], expected.shape)
    labels = fitted.observations.units
    points = []
    for k, (arm, rows) in enumerate(zip(fitted.regression.arms, fitted.rows, strict=True)):
        cell, observed, size = rows_with_spread(arm)
        mean = expected[cell, k]
        precision = size * weights[cell, k] / (arm.family.variance(mean) + NO_VARIANCE)
        residual = (observed - mean) * np.sqrt(precision)
        shown = slice(None, None, 1 + cell.size // _MAX_PLOTTED_ROWS)
        # Rows that were pooled by cell no longer belong to one unit.
        are_pooled = rows.size != cell.size
        points.append(
            Points(
                dose=arm.doses[cell][shown],
                response=observed[shown],
                residual=residual[shown],
                unit=None if labels is None or are_pooled else labels[rows][shown],
                adjusted=_adjusted_means(arm, predictor[: arm.doses.size, k], thetas[k]),
            )
        )
    return tuple(points)
