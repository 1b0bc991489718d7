"""Estimating the noise from the residuals of a fit."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._curves.noise import HIGHEST_POWER, Noise
from .._runtime.blocks import arrays
from .data import Cells, Data
from .estimate import Estimate

ByCell = Float[np.ndarray, "cells groups sets"]
ByGroup = Float[Any, "groups sets"]

# `"auto"` estimates the dispersion where the data reject 1 at this level.
DISPERSED = 0.05
# A response with less variance than this is certain, as that of a control can be.
NO_VARIANCE = 1e-100
_NEWTON_STEPS = 8
# On the way to a fit, a mean counts as at least this share of the least one observed.
_FLOOR = 0.2


def squares(data: Data, expected: ByCell) -> ByCell:
    """The sum of squares of each cell's rows about their expected response."""
    return data.within + data.cells.counts * (data.means - expected) ** 2


def size_of_mean(data: Data, expected: ByCell) -> ByCell:
    """The size of the expected responses, kept from 0 so that no weight is infinite."""
    least = np.where(data.cells.counts > 0, abs(data.means), np.inf).min(0)
    return np.maximum(abs(expected), np.maximum(_FLOOR * least, 1e-12 * abs(expected).max(0)))


def reaches_zero(data: Data) -> Bool[np.ndarray, "groups sets"]:
    """Whether the observed means include 0, or lie on both sides of it."""
    is_empty = data.cells.counts == 0
    return ~(((data.means > 0) | is_empty).all(0) | ((data.means < 0) | is_empty).all(0))


def likeliest_power(data: Data, expected: ByCell, pooled: bool) -> Float[np.ndarray, " sets"]:
    """The power of the mean that maximises the normal likelihood, with the means held.

    With each sigma profiled out, minus that likelihood is convex in the power.
    """
    logs = np.log(size_of_mean(data, expected))
    residuals = squares(data, expected)
    rows = data.cells.rows
    axes = (0, 1) if pooled else 0
    sizes = rows.sum(axes, keepdims=True)
    logs = logs - (rows * logs).sum(axes, keepdims=True) / sizes
    power = np.ones(expected.shape[-1])
    for _ in range(_NEWTON_STEPS):
        shares = residuals * np.exp(-power * logs) + 1e-300
        shares /= shares.sum(axes, keepdims=True)
        mean = (shares * logs).sum(axes, keepdims=True)
        slope = (sizes * mean).sum((0, 1))
        bend = (sizes * shares * (logs - mean) ** 2).sum((0, 1))
        power = np.clip(power + np.clip(slope / (bend + 1e-12), -0.5, 0.5), 0.0, HIGHEST_POWER)
    return power


class NoiseModel(NamedTuple):
    """The noise of some groups, and how their residuals estimate it.

    A cell's `counts` are the weight of its mean. Its part in the noise comes from its `rows` and
    its sum of squares `within`. Noise that is not `by_cell` can be traced.

    Attributes:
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
        """Whether the noise is estimated with a variance that differs between cells."""
        return any(noise.variance is not None or noise.dispersed for noise in self.noises)

    @property
    def has_variance_function(self) -> bool:
        """Whether the cells of some group have different weights."""
        return any(noise.variance is not None for noise in self.noises)

    def variances(self, sums_of_squares: ByGroup) -> ByGroup:
        """The unbiased variances that go with these weighted sums of squares."""
        xp = arrays()
        degrees_of_freedom = xp.maximum(self.degrees_of_freedom, 0.5)
        if self.pooled:
            sums_of_squares = (sums_of_squares * self.scaled).sum(0)
            degrees_of_freedom = xp.maximum((self.degrees_of_freedom * self.scaled).sum(0), 1)
        return xp.where(self.scaled, sums_of_squares / degrees_of_freedom, 1.0)

    def family_variances(self, expected: ByCell) -> ByCell:
        """The variance that its family gives one observation; infinite for a certain response."""
        found = np.ones_like(expected)
        for k, noise in enumerate(self.noises):
            found[:, k] = noise.family.variance(expected[:, k])
        return np.where(found > NO_VARIANCE, found, np.inf)

    def relative_weights(
        self, cells: Cells, means: ByCell, power: Float[np.ndarray, " sets"] | None = None
    ) -> ByCell:
        """One over each variance function, at these means and any estimated power."""
        found = np.ones_like(means)
        for k, noise in enumerate(self.noises):
            if noise.variance is not None:
                found[:, k] = noise.variance.weights(cells.doses[:, k], means[:, k], power)
        return found

    def estimate(
        self,
        data: Data,
        theta: Float[Any, "slots groups sets"],
        misfits: ByGroup,
        converged: Bool[Any, " sets"],
        responses: Callable[[Any], ByCell],
    ) -> Estimate:
        """Fits with the noise that their residuals show. `responses(theta)` are those expected."""
        if not self.by_cell:
            variances = self.variances(data.within.sum(0) + misfits)
            relative = arrays().ones((1, *misfits.shape))
            return Estimate(theta, misfits, variances, relative, converged)
        expected = responses(theta)
        power = None
        if any(noise.estimates_power for noise in self.noises):
            power = likeliest_power(data, expected, self.pooled)
        vanishes = [[noise.vanishes_at_zero] for noise in self.noises]
        means = np.where(vanishes, size_of_mean(data, expected), expected)
        relative = self.relative_weights(data.cells, means, power)
        pearson = squares(data, expected) * relative / self.family_variances(expected)
        about_means = (data.cells.counts * relative * (data.means - expected) ** 2).sum(0)
        misfits = np.where([[each.family.is_counted] for each in self.noises], misfits, about_means)
        return Estimate(theta, misfits, self.variances(pearson.sum(0)), relative, converged, power)
