"""What fits of a regression predict, and how well they determine their parameters."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._curves.targets import is_curve_target
from .._runtime.padding import extended, padded_size
from .estimate import Estimate, Uncertainty, uncertainty_of
from .noise_model import ByCell
from .regression import Regression
from .system import CellFits, estimands, expected
from .weighting import Parameters

# To compile once, a grid is padded to a multiple of the first size, and to at least the second.
_DOSES_A_SIZE = 32
_MIN_DOSES = 96

Targets = Float[np.ndarray, "z groups sets"]
TargetGradients = Float[np.ndarray, "slots z groups sets"]
# The doses, levels or effects at which targets are wanted: a vector, or a column for each data set.
Positions = Float[np.ndarray, "z *sets"]


def _joined_groups(regression: Regression, parts: Sequence[Any]) -> Any:
    """Join the arrays of each arm alone. Those by parameter go to the regression's slots."""

    def joined(*by_group: np.ndarray) -> np.ndarray:
        if by_group[0].ndim == 3:
            return np.concatenate(by_group, -2)
        _, rows, _, sets = by_group[0].shape
        flat = regression.joined([each.reshape(len(each), -1) for each in by_group])
        return flat.reshape(len(flat), -1, rows, sets).swapaxes(1, 2)

    return jax.tree.map(joined, *parts)


def fitted_cells(regression: Regression, theta: Parameters) -> CellFits:
    """The predictor, the expected response and the predictor's gradient, in each cell."""
    if not regression.separable:
        return expected(regression.system, regression.data.cells, theta)
    thetas = regression.by_group(theta)
    parts = [fitted_cells(regression.part(k), own[:, None]) for k, own in enumerate(thetas)]
    return _joined_groups(regression, parts)


def expected_responses(regression: Regression, theta: Parameters) -> ByCell:
    """The expected response in each cell."""
    return fitted_cells(regression, theta).response


def _estimands(regression: Regression, fits: Estimate, target: str, z: Positions, form: str) -> Any:
    """Each group's target, in one of the forms of `system.estimands`."""
    if regression.separable:
        fits = fits._replace(jackknife=None)
        parts = [
            _estimands(regression.part(k), regression.fits_of([k], fits), target, z, form)
            for k in range(len(regression.arms))
        ]
        return _joined_groups(regression, parts)
    is_grid = is_curve_target(target) and len(z) > 1
    size = max(padded_size(len(z), _DOSES_A_SIZE), _MIN_DOSES) if is_grid else len(z)
    padded = extended(z.reshape(len(z), 1, -1), size)
    # For one data set, a second kernel for a dose would take longer to compile than it could save.
    reuses_kernel = form == "values" and fits.sets == 1 and not is_curve_target(target)
    form = "standard" if reuses_kernel else form
    weights = fits.weights if form in ("standard", "variances") else None
    cells = regression.data.cells
    found = estimands(regression.system, cells, target, form, fits.theta, weights, padded)
    return jax.tree.map(
        lambda each: each[..., : len(z), :, :], found[0] if reuses_kernel else found
    )


def target_values(regression: Regression, fits: Estimate, target: str, z: Positions) -> Targets:
    """Each group's response at doses, log dose for levels or effects, or target function."""
    return _estimands(regression, fits, target, z, "values")


def parameter_gradients(
    regression: Regression, fits: Estimate, target: str, z: Positions
) -> tuple[Targets, TargetGradients]:
    """Each group's target, and its gradient in the parameters."""
    return _estimands(regression, fits, target, z, "gradients")


def whitened_gradients(
    regression: Regression, fits: Estimate, target: str, z: Positions
) -> tuple[Targets, TargetGradients]:
    """Each group's target, and its gradient in parameters whose estimates have the covariance I."""
    return _estimands(regression, fits, target, z, "standard")


def target_variances(
    regression: Regression, fits: Estimate, target: str, z: Positions
) -> tuple[Targets, Targets, list[Targets]]:
    """Each group's target, and the parts of its variance.

    Returns:
        The targets; the variance that each has from its group's own parameters; and the whitened
        gradients in each shared parameter, which make the groups' targets correlated.
    """
    return _estimands(regression, fits, target, z, "variances")


def group_uncertainties(regression: Regression, fits: Estimate) -> list[Uncertainty]:
    """How well each group's parameters are determined, in the order of its model."""
    if regression.separable:
        return [
            group_uncertainties(regression.part(k), regression.fits_of([k], fits))[0]
            for k in range(len(regression.arms))
        ]
    whole = uncertainty_of(regression.system, regression.data.cells, fits, regression.bounds)
    return [
        Uncertainty(
            whole.covariance[slots][:, slots, k : k + 1],
            whole.errors[slots, k : k + 1],
            whole.on_limit[slots, k : k + 1],
            whole.separated[[k]],
        )
        for k, slots in enumerate(regression.slots)
    ]


def separated_groups(regression: Regression, fits: Estimate) -> Bool[np.ndarray, "groups sets"]:
    """Detect separation in each group's binary or count data."""
    if not regression.is_counted:
        return np.zeros(fits.variances.shape, bool)
    return np.concatenate([each.separated for each in group_uncertainties(regression, fits)])
