"""How a group's responses scatter about its curve."""

import dataclasses
import re
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._runtime.errors import CurveDesignError, brief
from .._runtime.precision import in_float64
from .._runtime.values import namespace, require, static
from .families import NORMAL, Family
from .functions import Snapshot, as_pytree, one_real_number, snapshot

_POWER = re.compile(r"mean\s*(?:(?:\^|\*\*)\s*([0-9]*\.?[0-9]+(?:e-?[0-9]+)?))?")
ByCell = Float[np.ndarray, "cells sets"]
# Beyond this power, the standard deviation would grow faster than the square of the mean.
HIGHEST_POWER = 4.0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PowerOfMean:
    """A variance in proportion to a power of the mean. With the power 2, the CV is constant."""

    power: Any
    estimated: bool = static(default=False)
    follows_mean: ClassVar[bool] = True

    def __call__(self, dose: Any, mean: Any) -> Any:
        return namespace(mean).abs(mean) ** self.power

    def weights(self, doses: ByCell, sizes: ByCell, power: Any) -> ByCell:
        """One over the function, at means of these sizes. `power` is the estimated one, if any."""
        return sizes ** -(power if self.estimated else self.power)

    def __str__(self) -> str:
        return "cv" if self.power == 2 else f"mean^{float(self.power)!r}".removesuffix(".0")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OfDose:
    """A variance in proportion to the user's function of the dose."""

    function: Snapshot
    estimated: ClassVar[bool] = False
    follows_mean: ClassVar[bool] = False

    def __call__(self, dose: Any, mean: Any) -> Any:
        return self.function(dose)

    def weights(self, doses: ByCell, sizes: ByCell, power: Any) -> ByCell:
        """One over the function at these doses."""
        return 1 / in_float64(variance_at_doses, self, doses.ravel()).reshape(doses.shape)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Noise:
    """The variance of one observation is sigma² × the variance function × the family's variance.

    Attributes:
        sigma: For counted responses, the root of the dispersion.
        variance: `variance(dose, mean)`; None for a constant.
        dispersed: Whether a fit of counted responses estimates their dispersion.
    """

    family: Family = static(default=NORMAL)
    sigma: Any = 1.0
    variance: PowerOfMean | OfDose | None = None
    dispersed: bool = static(default=False)

    @property
    def has_scale(self) -> bool:
        """Whether a fit estimates sigma."""
        return self.dispersed or self.family.has_sigma

    @property
    def follows_mean(self) -> bool:
        """Whether the variance function depends on the mean, so that a fit moves its weights."""
        return self.variance is not None and self.variance.follows_mean

    @property
    def estimates_power(self) -> bool:
        """Whether a fit estimates the power of the mean in the variance function."""
        return self.variance is not None and self.variance.estimated

    def spread(self, dose: Any, mean: Any) -> Any:
        """The standard deviation at one dose, apart from the family's own."""
        if self.variance is None:
            return self.sigma
        return self.sigma * self.variance(dose, mean) ** 0.5


def _is_power(power: Float[Any, ""]) -> Bool[Any, ""]:
    return (power >= 0) & (power <= HIGHEST_POWER)


def checked_variance(given: Any, *, may_estimate: bool = False) -> Any:
    """The user's `variance`: None for a constant, a `PowerOfMean`, or a function of the dose."""
    if isinstance(given, PowerOfMean) and not may_estimate:
        require(_is_power, "variance must be a power from 0 to 4, not {}.", given.power)
    if given is None or isinstance(given, PowerOfMean):
        return given
    if callable(given):
        return as_pytree(given)
    text = given.strip().lower() if isinstance(given, str) else ""
    if text == "constant":
        return None
    if text == "cv" or (text == "power" and may_estimate):
        return PowerOfMean(np.float64(2), estimated=text == "power")
    match = _POWER.fullmatch(text)
    if match is None or not _is_power(float(match[1] or 1)):
        estimated = ', "power"' if may_estimate else ""
        raise CurveDesignError(
            f'variance must be "constant", "cv"{estimated}, a power of the mean from 0 to 4 such '
            "as "
            f'"mean^1.5", or a function of the dose, not {brief(given)}. For a constant, use sigma.'
        )
    power = np.float64(match[1] or 1)
    return PowerOfMean(power) if power else None


def frozen_variance(variance: Any) -> PowerOfMean | OfDose | None:
    """A checked variance, with a snapshot for a function of the user's. Call this in float64."""
    if variance is None or isinstance(variance, (PowerOfMean, OfDose)):
        return variance
    return OfDose(snapshot(variance, 1, lambda own, t: one_real_number("variance", own(t[0]))))


def variance_at_doses(variance: Any, doses: Float[Any, " doses"]) -> Float[Any, " doses"]:
    """The user's variance function at each dose."""
    return jax.vmap(variance)(doses, doses)


# A variance as a group or an option holds it: a variance function, a user's function, or None.
Variance = Callable[..., Any] | None
