"""Estimating the noise from the residuals of a fit."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._curves.noise import MAX_POWER, Noise
from .._runtime.blocks import arrays
from .._runtime.values import Numbers
from .data import Cells, Data
from .estimate import Estimate
from .tolerances import MIN_DEGREES_OF_FREEDOM, TINY

ByCell = Float[np.ndarray, "cells groups sets"]
ByGroup = Float[Numbers, "groups sets"]

# `"auto"` estimates the dispersion where Pearson's test rejects 1 at this level.
DISPERSION_TEST_LEVEL = 0.05
# A response with less variance than this is certain, as that of a control can be.
NO_VARIANCE = 1e-100
# A fitted mean can pass through 0 on the way to a fit. For its weight, it counts as at least these
# shares of the smallest observed mean and of the largest fitted one.
_MIN_SHARE_OF_SMALLEST_MEAN = 0.2
_MIN_SHARE_OF_LARGEST_MEAN = 1e-12
# Newton's steps for the power of the mean start at 1. These are enough to reach either end of its
# range, and short enough not to overshoot where the likelihood is nearly linear.
_POWER_STEPS = 8
_MAX_POWER_STEP = 0.5
# Where all means are equal the likelihood is flat in the power, and this keeps the step finite.
_MIN_CURVATURE = 1e-12


def squares(data: Data, expected: ByCell) -> ByCell:
    """The sum of squares of each cell's rows about their expected response."""
    return data.within + data.cells.counts * (data.means - expected) ** 2


def _floored_magnitudes(data: Data, expected: ByCell) -> ByCell:
    """The absolute expected responses, kept away from 0 so that no weight is infinite."""
    smallest_observed = np.where(data.cells.counts > 0, abs(data.means), np.inf).min(0)
    floor = np.maximum(
        _MIN_SHARE_OF_SMALLEST_MEAN * smallest_observed,
        _MIN_SHARE_OF_LARGEST_MEAN * abs(expected).max(0),
    )
    return np.maximum(abs(expected), floor)


def reaches_zero(data: Data) -> Bool[np.ndarray, "groups sets"]:
    """Whether the observed means include 0, or lie on both sides of it."""
    is_empty = data.cells.counts == 0
    all_positive = ((data.means > 0) | is_empty).all(0)
    all_negative = ((data.means < 0) | is_empty).all(0)
    return ~(all_positive | all_negative)


def _estimate_power(data: Data, expected: ByCell, pooled: bool) -> Float[np.ndarray, " sets"]:
    """Estimate the power of the mean in the variance, by pseudo-likelihood.

    That maximises the normal likelihood with the means held. With each sigma profiled out, and the
    log means centred, it minimises n log Σ (squares / mean^power), which is convex in the power.
    """
    log_means = np.log(_floored_magnitudes(data, expected))
    cell_squares = squares(data, expected)
    rows = data.cells.rows
    axes_of_one_sigma = (0, 1) if pooled else 0

    def total(by_cell: ByCell) -> ByCell:
        return by_cell.sum(axes_of_one_sigma, keepdims=True)

    sizes = total(rows)
    log_means = log_means - total(rows * log_means) / sizes
    power = np.ones(expected.shape[-1])
    for _ in range(_POWER_STEPS):
        # The derivatives are the mean and the variance of the log means, weighted by these shares.
        shares = cell_squares * np.exp(-power * log_means) + TINY
        shares /= total(shares)
        centre = total(shares * log_means)
        slope = (sizes * centre).sum((0, 1))
        curvature = (sizes * shares * (log_means - centre) ** 2).sum((0, 1))
        step = np.clip(slope / (curvature + _MIN_CURVATURE), -_MAX_POWER_STEP, _MAX_POWER_STEP)
        power = np.clip(power + step, 0.0, MAX_POWER)
    return power


class NoiseModel(NamedTuple):
    """The noise of some groups, and how their residuals estimate it.

    A cell's `counts` are the weight of its mean. Its part in the noise comes from its `rows` and
    its sum of squares `within`. Noise that is not `by_cell` can be traced.

    Attributes:
        noises: Each group's family and variance function.
        degrees_of_freedom: Each group's residual degrees of freedom.
        pooled: Whether the groups have one sigma or dispersion.
    """

    noises: Sequence[Noise]
    degrees_of_freedom: ByGroup
    pooled: bool = False

    @property
    def scaled(self) -> Bool[np.ndarray, "groups 1"]:
        """Whether each group's sigma or dispersion is estimated."""
        return np.array([[noise.has_scale] for noise in self.noises])

    @property
    def by_cell(self) -> bool:
        """Whether the variance differs between cells, so that each needs its own sum of squares."""
        return any(noise.variance is not None or noise.dispersed for noise in self.noises)

    @property
    def has_variance_function(self) -> bool:
        """Whether the cells of some group have different weights."""
        return any(noise.variance is not None for noise in self.noises)

    def variances(self, sums_of_squares: ByGroup) -> ByGroup:
        """Each group's unbiased sigma² or dispersion, from weighted sums of squares; 1 if known."""
        xp = arrays()
        degrees_of_freedom = xp.maximum(self.degrees_of_freedom, MIN_DEGREES_OF_FREEDOM)
        if self.pooled:
            sums_of_squares = (sums_of_squares * self.scaled).sum(0)
            degrees_of_freedom = xp.maximum((self.degrees_of_freedom * self.scaled).sum(0), 1)
        return xp.where(self.scaled, sums_of_squares / degrees_of_freedom, 1.0)

    def family_variances(self, expected: ByCell) -> ByCell:
        """The variance that its family gives one observation in each cell.

        A certain response gets infinity in place of 0, so that a division leaves its cell out.
        """
        variances = np.ones_like(expected)
        for k, noise in enumerate(self.noises):
            variances[:, k] = noise.family.variance(expected[:, k])
        return np.where(variances > NO_VARIANCE, variances, np.inf)

    def relative_weights(
        self, cells: Cells, means: ByCell, power: Float[np.ndarray, " sets"] | None = None
    ) -> ByCell:
        """One over each group's variance function, at these means and any estimated power."""
        weights = np.ones_like(means)
        for k, noise in enumerate(self.noises):
            if noise.variance is not None:
                weights[:, k] = noise.variance.weights(cells.doses[:, k], means[:, k], power)
        return weights

    def estimate(
        self,
        data: Data,
        theta: Float[Numbers, "slots groups sets"],
        misfits: ByGroup,
        converged: Bool[Numbers, " sets"],
        responses: Callable[[Float[Numbers, "slots groups sets"]], ByCell],
    ) -> Estimate:
        """Complete fitted parameters with the noise that their residuals show.

        Args:
            data: The data that were fitted.
            theta: The fitted parameters.
            misfits: Each group's misfit. For noise that is `by_cell`, that of a normal response is
                computed again with the new weights.
            converged: Whether each fit converged.
            responses: Gives the expected responses at `theta`. It is called only if needed.
        """
        if not self.by_cell:
            variances = self.variances(data.within.sum(0) + misfits)
            relative = arrays().ones((1, *misfits.shape))
            return Estimate(theta, misfits, variances, relative, converged)
        expected = responses(theta)
        power = None
        if any(noise.estimates_power for noise in self.noises):
            power = _estimate_power(data, expected, self.pooled)
        vanishes_at_zero = [[noise.vanishes_at_zero] for noise in self.noises]
        means = np.where(vanishes_at_zero, _floored_magnitudes(data, expected), expected)
        relative = self.relative_weights(data.cells, means, power)
        pearson_squares = squares(data, expected) * relative / self.family_variances(expected)
        normal_misfits = (data.cells.counts * relative * (data.means - expected) ** 2).sum(0)
        is_counted = [[noise.family.is_counted] for noise in self.noises]
        return Estimate(
            theta=theta,
            misfits=np.where(is_counted, misfits, normal_misfits),
            variances=self.variances(pearson_squares.sum(0)),
            relative=relative,
            converged=converged,
            power=power,
        )
