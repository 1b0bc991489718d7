"""Simultaneous t intervals for a few contrasts: of log doses, a target function, or parameters.

One interval has the t quantile, with Satterthwaite's degrees of freedom. For several, the quantile
of their largest |t| is simulated from the normal distribution of the estimates, with no refit.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .contrasts import Weights, combined
from .data_sets import Estimate
from .regression import Regression


class Intervals(NamedTuple):
    """Estimates, their standard errors and degrees of freedom, and the simultaneous quantile."""

    estimate: Float[np.ndarray, "contrasts z sets"]
    error: Float[np.ndarray, "contrasts z sets"]
    freedom: Float[np.ndarray, "contrasts z sets"]
    critical: Float[np.ndarray, " sets"]

    def one_sided(self, alpha: float) -> Float[np.ndarray, "contrasts z sets"]:
        """The distance of each 1 - alpha bound from its estimate."""
        from scipy.special import stdtrit

        return stdtrit(self.freedom, 1 - alpha) * self.error


def t_intervals(
    regression: Regression,
    weights: Weights,
    values: Float[np.ndarray, "z groups sets"],
    standard: Float[np.ndarray, "slots z groups sets"],
    alpha: float,
    draws: int,
    random: np.random.Generator,
) -> Intervals:
    """The intervals of contrasts of `values`, whose gradients times R are `standard`."""
    from scipy.special import stdtrit

    own, groups = regression.own, len(regression.curves)
    # Each group's part of each variance; that of the shared parameters is divided among them all.
    shared = np.array([combined(weights, each) for each in standard[own:]]).reshape(
        -1, len(weights), *values.shape[::2]
    )
    parts = np.where(
        weights[:, None, :, None] != 0,
        weights[:, None, :, None] ** 2 * (standard[:own] ** 2).sum(0),
        0.0,
    )
    parts += (shared**2).sum(0)[:, :, None] / groups
    variance = parts.sum(2)
    shares = parts / np.maximum(variance, 1e-300)[:, :, None]
    freedom = np.where(regression.normal, np.maximum(regression.freedom, 0.5), 1e12)
    if regression.pooled:
        shares, freedom = shares.sum(2, keepdims=True), regression.freedom.sum(0, keepdims=True)
    effective = 1 / np.maximum((shares**2 / freedom).sum(2), 1e-12)
    critical = stdtrit(effective, 1 - alpha / 2).max((0, 1))
    if variance[..., 0].size > 1:
        normal = random.standard_normal((len(standard), groups, draws))
        scales = random.chisquare(freedom, (len(freedom), draws)) / freedom
        for k in np.flatnonzero(np.isfinite(variance).all((0, 1))):
            by_group = np.einsum(
                "szg,sgd->zgd", np.nan_to_num(standard[:own, ..., k]), normal[:own]
            )
            errors = combined(weights, by_group) + np.einsum(
                "scz,sd->czd", shared[..., k], normal[own:, 0]
            )
            t = errors / np.sqrt(
                np.maximum(variance[..., k, None] * (shares[..., k] @ scales), 1e-300)
            )
            critical[k] = np.quantile(np.abs(t).max((0, 1)), 1 - alpha)
    return Intervals(combined(weights, values), np.sqrt(variance), effective, critical)


def target_intervals(
    regression: Regression,
    weights: Weights,
    fits: Estimate,
    z: np.ndarray,
    target: str,
    alpha: float,
    random: np.random.Generator,
    draws: int,
) -> Intervals:
    """The intervals of a target's contrasts, at each level or effect."""
    values, standard = regression.estimands(fits.theta, z, fits.variances, target, whole=True)
    return t_intervals(regression, weights, values, standard, alpha, draws, random)
