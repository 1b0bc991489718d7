"""Estimating the noise from the residuals of a fit."""

from typing import Any

from jaxtyping import Float

from .._curves.noise import HIGHEST_POWER
from .._runtime.blocks import arrays
from .data import Data

# `"auto"` estimates the dispersion where the data reject 1 at this level.
DISPERSED = 0.05
_NEWTON_STEPS = 8
# On the way to a fit, a mean counts as at least this share of the least one observed.
_FLOOR = 0.2


def squares(
    data: Data, expected: Float[Any, "cells groups sets"]
) -> Float[Any, "cells groups sets"]:
    """The sum of squares of each cell's rows about their expected response."""
    return data.within + data.cells.counts * (data.means - expected) ** 2


def size_of_mean(data: Data, expected: Any) -> Float[Any, "cells groups sets"]:
    """The size of the expected responses, kept from 0 so that no weight is infinite."""
    xp = arrays()
    least = xp.where(data.cells.counts > 0, abs(data.means), xp.inf).min(0)
    return xp.maximum(abs(expected), xp.maximum(_FLOOR * least, 1e-12 * abs(expected).max(0)))


def likeliest_power(data: Data, expected: Any, pooled: bool) -> Float[Any, " sets"]:
    """The power of the mean that maximises the normal likelihood, with the means held.

    With each sigma profiled out, minus that likelihood is convex in the power.
    """
    xp = arrays()
    logs = xp.log(size_of_mean(data, expected))
    residuals = squares(data, expected)
    counts = data.cells.counts
    axes = (0, 1) if pooled else 0
    sizes = counts.sum(axes, keepdims=True)
    logs = logs - (counts * logs).sum(axes, keepdims=True) / sizes
    power = xp.ones(expected.shape[-1])
    for _ in range(_NEWTON_STEPS):
        shares = residuals * xp.exp(-power * logs) + 1e-300
        shares /= shares.sum(axes, keepdims=True)
        mean = (shares * logs).sum(axes, keepdims=True)
        slope = (sizes * mean).sum((0, 1))
        bend = (sizes * shares * (logs - mean) ** 2).sum((0, 1))
        power = xp.clip(power + xp.clip(slope / (bend + 1e-12), -0.5, 0.5), 0.0, HIGHEST_POWER)
    return power
