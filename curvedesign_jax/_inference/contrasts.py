"""Contrasts of the groups' fitted targets, with their standard errors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .._problem.comparison import contrasts_of
from .data_sets import Estimate
from .regression import Regression

Weights = Float[np.ndarray, "contrasts groups"]


def contrast_matrix(compare: Any, names: Sequence[str]) -> Weights:
    """Each contrast's weight for each group."""
    return np.array(
        [[each.get(n, 0.0) for n in names] for each in contrasts_of(compare, names)], float
    )


def combined(
    weights: Weights, by_group: Float[np.ndarray, "z groups sets"]
) -> Float[np.ndarray, "contrasts z sets"]:
    """Weighted sums over the groups. A group with the weight 0 may be NaN."""
    found = np.zeros((len(weights), len(by_group), by_group.shape[-1]))
    for contrast, group in zip(*np.nonzero(weights), strict=True):
        found[contrast] += weights[contrast, group] * by_group[:, group]
    return found


def differences(
    regression: Regression,
    weights: Weights,
    theta: np.ndarray,
    z: np.ndarray,
    target: str = "curve",
) -> Float[np.ndarray, "contrasts z sets"]:
    """The contrasts at some parameters."""
    return combined(weights, regression.estimands(theta, z, None, target))


def with_errors(
    regression: Regression, weights: Weights, fits: Estimate, z: np.ndarray, target: str = "curve"
) -> tuple[Float[np.ndarray, "contrasts z sets"], Float[np.ndarray, "contrasts z sets"]]:
    """The fitted contrasts, and their asymptotic standard errors."""
    values, own, shared = regression.estimands(fits.theta, z, fits.variances, target)
    variance = sum((combined(weights, each) ** 2 for each in shared), combined(weights**2, own))
    return combined(weights, values), np.sqrt(variance)
