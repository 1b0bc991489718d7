"""What fits of a regression predict, and how well they determine their parameters."""

from collections.abc import Sequence
from typing import Any, TypeVar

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
_DOSE_PADDING_STEP = 32
_MIN_PADDED_DOSES = 96

_Tree = TypeVar("_Tree")
Targets = Float[np.ndarray, "z groups sets"]
TargetGradients = Float[np.ndarray, "slots z groups sets"]
# The doses, levels or effects at which targets are wanted: a vector, or a column for each data set.
Positions = Float[np.ndarray, "z *sets"]


def _join_groups(regression: Regression, parts: Sequence[_Tree]) -> _Tree:
    """Join results that were computed for each arm alone.

    Their arrays are (rows, 1, sets), or have a first axis of parameters too, which are moved to the
    regression's slots.
    """

    def join(*by_group: np.ndarray) -> np.ndarray:
        if by_group[0].ndim == 3:
            return np.concatenate(by_group, -2)
        _, rows, _, sets = by_group[0].shape
        in_slots = regression.joined([array.reshape(len(array), -1) for array in by_group])
        return in_slots.reshape(len(in_slots), -1, rows, sets).swapaxes(1, 2)

    return jax.tree.map(join, *parts)


def fitted_cells(regression: Regression, theta: Parameters) -> CellFits:
    """The predictor, the expected response and the predictor's gradient, in each cell."""
    if not regression.separable:
        return expected(regression.system, regression.data.cells, theta)
    parts = [
        fitted_cells(regression.part(k), of_group[:, None])
        for k, of_group in enumerate(regression.by_group(theta))
    ]
    return _join_groups(regression, parts)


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
        return _join_groups(regression, parts)
    size = len(z)
    if is_curve_target(target) and size > 1:
        size = max(padded_size(size, _DOSE_PADDING_STEP), _MIN_PADDED_DOSES)
    padded_z = extended(z.reshape(len(z), 1, -1), size)
    # The log doses of one data set come from the kernel that gives their standard errors too. A
    # kernel for the values alone would take longer to compile than it could save.
    reuses_kernel = form == "values" and fits.sets == 1 and not is_curve_target(target)
    form = "standard" if reuses_kernel else form
    weights = fits.weights if form in ("standard", "variances") else None
    results = estimands(
        regression.system,
        regression.data.cells,
        target=target,
        form=form,
        theta=fits.theta,
        weights=weights,
        z=padded_z,
    )
    if reuses_kernel:
        results = results[0]
    return jax.tree.map(lambda array: array[..., : len(z), :, :], results)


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
    """Each group's target, and its whitened gradient.

    That is its gradient in parameters whose estimates have the identity as their covariance, so the
    sum of its squares is the target's variance.
    """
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
    joint = uncertainty_of(regression.system, regression.data.cells, fits, regression.bounds)
    return [
        Uncertainty(
            joint.covariance[slots][:, slots, k : k + 1],
            joint.errors[slots, k : k + 1],
            joint.on_limit[slots, k : k + 1],
            joint.separated[[k]],
        )
        for k, slots in enumerate(regression.slots)
    ]


def separated_groups(regression: Regression, fits: Estimate) -> Bool[np.ndarray, "groups sets"]:
    """Detect separation in each group's binary or count data."""
    if not regression.is_counted:
        return np.zeros(fits.variances.shape, bool)
    return np.concatenate([group.separated for group in group_uncertainties(regression, fits)])
