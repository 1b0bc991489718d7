"""What is compared: contrasts of the groups' targets, with their standard errors."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._curves.targets import function_target, is_curve_target, target_snapshot
from .._estimation.estimate import Estimate
from .._estimation.gradient_check import check_target
from .._estimation.predictions import parameter_gradients, target_values, target_variances
from .._estimation.regression import Regression
from .._problem.comparison import contrasts_of
from .._runtime.precision import float64, in_float64
from .options.comparing import CompareOptions

ByContrast = Float[np.ndarray, "contrasts z sets"]


class Comparison(NamedTuple):
    """Contrasts of a target at some z.

    Attributes:
        target: As in a study; or `"function"`; or `"shift"`, for the log dose at which each curve
            reaches a response.
        z: The doses, levels, effects, entries or responses; a vector, or a column for each set.
    """

    weights: Float[np.ndarray, "contrasts groups"]
    target: str
    z: Float[np.ndarray, " z"]

    @property
    def is_of_curves(self) -> bool:
        """Whether z are doses."""
        return is_curve_target(self.target)

    @property
    def is_of_doses(self) -> bool:
        """Whether the target is the logarithm of a dose."""
        return not self.is_of_curves and self.target != "function"

    def at(self, z: np.ndarray) -> "Comparison":
        """The same contrasts at other z."""
        return self._replace(z=z)

    def only(self, contrasts: Any, groups: Any = slice(None)) -> "Comparison":
        """Some of the contrasts, for a regression of some of the groups."""
        return self._replace(weights=self.weights[contrasts][:, groups])

    def combined(self, by_group: Float[np.ndarray, "z groups sets"], power: int = 1) -> ByContrast:
        """Sums over the groups, with a power of the weights. One with the weight 0 may be NaN."""
        found = np.zeros((len(self.weights), len(by_group), by_group.shape[-1]))
        for contrast, group in zip(*np.nonzero(self.weights), strict=True):
            found[contrast] += self.weights[contrast, group] ** power * by_group[:, group]
        return found


def contrast_matrix(compare: Any, names: Sequence[str]) -> Float[np.ndarray, "contrasts groups"]:
    """Each contrast's weight for each group."""
    contrasts = contrasts_of(compare, names)
    return np.array([[each.get(name, 0.0) for name in names] for each in contrasts], float)


def target_positions(regression: Regression, options: CompareOptions) -> np.ndarray:
    """The z of a target other than the curve: its levels, effects, or entries' positions."""
    if regression.target is None:
        return options.positions
    arm = regression.arms[0]
    with float64():
        function = target_snapshot(regression.target, arm.model)
    return np.arange(float(in_float64(function_target, arm.frozen, function)[0].size))


def check_target_gradients(regression: Regression, target: str, fit: Estimate) -> None:
    """Raise an error if a user's function gives the target a wrong gradient at the fit."""
    for arm, theta in zip(regression.arms, regression.by_group(fit.theta), strict=True):
        with float64():
            function = regression.target and target_snapshot(regression.target, arm.model)
        check_target(arm.frozen, function or target, arm.doses, theta[:, 0])


def differences(regression: Regression, comparison: Comparison, fits: Estimate) -> ByContrast:
    """The fitted contrasts."""
    return comparison.combined(target_values(regression, fits, comparison.target, comparison.z))


def jackknife_contrasts(
    regression: Regression, comparison: Comparison, fits: Estimate
) -> tuple[ByContrast, Float[np.ndarray, "contrasts z units"]]:
    """The contrasts of one data set, and how each moves when an experimental unit is left out."""
    assert fits.jackknife is not None
    values, gradients = parameter_gradients(regression, fits, comparison.target, comparison.z)
    by_group = np.einsum("szg,usg->zgu", gradients[..., 0], fits.jackknife[..., 0])
    return comparison.combined(values), comparison.combined(by_group)


def contrasts_with_errors(
    regression: Regression, comparison: Comparison, fits: Estimate
) -> tuple[ByContrast, ByContrast]:
    """The fitted contrasts, and their standard errors."""
    if fits.jackknife is not None and comparison.z.ndim > 1:
        flat = contrasts_with_errors(regression, comparison.at(comparison.z.ravel()), fits)
        return tuple(each.reshape(len(each), *comparison.z.shape) for each in flat)  # type: ignore[return-value]
    if fits.jackknife is not None:
        estimate, jackknife = jackknife_contrasts(regression, comparison, fits)
        return estimate, np.linalg.norm(jackknife, axis=-1, keepdims=True)
    values, own, shared = target_variances(regression, fits, comparison.target, comparison.z)
    variance = comparison.combined(own, 2) + sum(comparison.combined(each) ** 2 for each in shared)
    return comparison.combined(values), np.sqrt(variance)
