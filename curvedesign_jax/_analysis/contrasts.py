"""What is compared: contrasts of the groups' targets, with their standard errors.

A target is a function of one group's parameters, such as its response at a dose or its log ED50. A
contrast is a weighted sum of the groups' targets, most often the difference of two. The doses,
levels or effects at which a target is evaluated are called z throughout.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._curves.targets import function_target, is_curve_target, target_snapshot
from .._estimation.estimate import Estimate
from .._estimation.gradient_check import check_target
from .._estimation.predictions import parameter_gradients, target_values, target_variances
from .._estimation.regression import Regression
from .._problem.comparison import contrasts_of
from .._runtime.precision import float64, in_float64
from .options.comparing import CompareOptions

# One number for each contrast, z and data set.
ByContrast = Float[np.ndarray, "contrasts z sets"]


class Comparison(NamedTuple):
    """Contrasts of a target at some z.

    Attributes:
        weights: The weight of each group in each contrast.
        target: One of the names that `Problem` takes; or `"function"`, for the user's own; or
            `"shift"`, for the log dose at which each curve reaches a response.
        z: The doses, levels, effects, positions in a function's result, or responses. It is a
            vector, or has a column for each data set.
    """

    weights: Float[np.ndarray, "contrasts groups"]
    target: str
    z: Float[np.ndarray, " z"]

    @property
    def is_of_curves(self) -> bool:
        """Whether the target is a curve, so that z are doses."""
        return is_curve_target(self.target)

    @property
    def is_of_doses(self) -> bool:
        """Whether the target is the logarithm of a dose."""
        return not self.is_of_curves and self.target != "function"

    def at(self, z: Float[np.ndarray, "z *sets"]) -> "Comparison":
        """A copy that evaluates the contrasts at other z."""
        return self._replace(z=z)

    def only(
        self,
        contrasts: list[int],
        groups: list[int] | Int[np.ndarray, " groups"] | slice = slice(None),
    ) -> "Comparison":
        """Select contrasts by position. For a regression of fewer groups, select those too."""
        return self._replace(weights=self.weights[contrasts][:, groups])

    def apply_weights(
        self, by_group: Float[np.ndarray, "z groups sets"], power: int = 1
    ) -> ByContrast:
        """Apply the contrasts to the groups' values; with `power=2`, to their variances.

        A group with the weight 0 is skipped, so a NaN there does not spoil the contrast.
        """
        sums = np.zeros((len(self.weights), len(by_group), by_group.shape[-1]))
        for contrast, group in zip(*np.nonzero(self.weights), strict=True):
            sums[contrast] += self.weights[contrast, group] ** power * by_group[:, group]
        return sums


def contrast_matrix(
    compare: str | Sequence[Mapping[str, float]], names: Sequence[str]
) -> Float[np.ndarray, "contrasts groups"]:
    """The weight of each named group in each contrast that the option `compare` asks for."""
    contrasts = contrasts_of(compare, names)
    return np.array([[weights.get(name, 0.0) for name in names] for weights in contrasts], float)


def target_positions(regression: Regression, options: CompareOptions) -> Float[np.ndarray, " z"]:
    """The z of a target other than the curve: levels, effects, or positions in its result."""
    if regression.target is None:
        return options.positions
    arm = regression.arms[0]
    with float64():
        function = target_snapshot(regression.target, arm.model)
    values = in_float64(function_target, arm.frozen, function)[0]
    return np.arange(float(values.size))


def check_target_gradients(regression: Regression, target: str, fit: Estimate) -> None:
    """Raise an error if a user's function gives the target a wrong gradient at the fit."""
    for arm, theta in zip(regression.arms, regression.by_group(fit.theta), strict=True):
        with float64():
            function = regression.target and target_snapshot(regression.target, arm.model)
        check_target(arm.frozen, function or target, arm.doses, theta[:, 0])


def contrast_values(regression: Regression, comparison: Comparison, fits: Estimate) -> ByContrast:
    """The value of each contrast at the fitted parameters."""
    return comparison.apply_weights(
        target_values(regression, fits, comparison.target, comparison.z)
    )


def jackknife_contrasts(
    regression: Regression, comparison: Comparison, fits: Estimate
) -> tuple[ByContrast, Float[np.ndarray, "contrasts z units"]]:
    """The contrasts of one data set, and how each changes when an experimental unit is left out.

    The changes are to first order, and scaled so that their squares sum to the jackknife variance.
    """
    assert fits.jackknife is not None
    values, gradients = parameter_gradients(regression, fits, comparison.target, comparison.z)
    changes = np.einsum("szg,usg->zgu", gradients[..., 0], fits.jackknife[..., 0])
    return comparison.apply_weights(values), comparison.apply_weights(changes)


def contrasts_with_errors(
    regression: Regression, comparison: Comparison, fits: Estimate
) -> tuple[ByContrast, ByContrast]:
    """The fitted contrasts, and their standard errors by the delta method.

    With experimental units, the covariance of the parameters is the jackknife's.
    """
    if fits.jackknife is not None and comparison.z.ndim > 1:
        # The jackknife has one data set, and takes z only as a vector.
        as_vector = comparison.at(comparison.z.ravel())
        estimate, error = contrasts_with_errors(regression, as_vector, fits)
        shape = (len(estimate), *comparison.z.shape)
        return estimate.reshape(shape), error.reshape(shape)
    if fits.jackknife is not None:
        estimate, changes = jackknife_contrasts(regression, comparison, fits)
        return estimate, np.linalg.norm(changes, axis=-1, keepdims=True)
    values, own_variances, shared_gradients = target_variances(
        regression, fits, comparison.target, comparison.z
    )
    # A shared parameter moves all groups at once, so its effects are summed before squaring.
    from_shared = sum(comparison.apply_weights(gradient) ** 2 for gradient in shared_gradients)
    variance = comparison.apply_weights(own_variances, power=2) + from_shared
    return comparison.apply_weights(values), np.sqrt(variance)
