"""How a group's responses scatter about its curve."""

import abc
import dataclasses
import inspect
import re
from collections.abc import Callable
from typing import ClassVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from .._runtime.errors import CurveDesignError, brief
from .._runtime.padding import padded
from .._runtime.precision import float64, in_float64
from .._runtime.values import Numbers, namespace, require, static
from .families import NORMAL, Family
from .functions import Snapshot, as_pytree, call_at_point, one_real_number, snapshot

# Matches "mean", "mean^1.5" and "mean**1.5", and captures the power.
_POWER_OF_MEAN = re.compile(r"mean\s*(?:(?:\^|\*\*)\s*([0-9]*\.?[0-9]+(?:e-?[0-9]+)?))?")
ByCell = Float[np.ndarray, "cells sets"]
# The power of the mean that was estimated for each data set; None if it is not estimated.
FittedPower = Float[np.ndarray, " sets"] | None
# A variance as a user's group holds it: a `VarianceFunction`, a function of theirs, or None.
Variance = Callable[..., Numbers] | None
# The cells of all data sets are padded to a multiple of this, so that few sizes are compiled.
_CELLS_PER_SIZE = 4096
# Beyond this power, the standard deviation would grow faster than the square of the mean.
MAX_POWER = 4.0


class VarianceFunction(abc.ABC):
    """How the variance of one observation changes with the dose and the mean, apart from sigma².

    A subclass is a dataclass that is registered as a pytree, and needs only `__call__`.
    """

    # Whether it depends on the mean, so that a fit must estimate its weights.
    follows_mean: ClassVar[bool] = True
    # Whether it is 0 where the mean is, so that it suits only responses of one sign.
    vanishes_at_zero: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(self, dose: Numbers, mean: Numbers) -> Numbers:
        """The relative variance at each dose with its mean. The arrays may be traced."""

    @property
    def estimates_power(self) -> bool:
        """Whether the function has a power of the mean that a fit estimates."""
        return False

    def power_of_mean(self, estimated: FittedPower) -> Numbers:
        """The power of the mean to which the variance is proportional; 0 if there is none."""
        return 0.0

    def weights(self, doses: ByCell, means: ByCell, estimated: FittedPower) -> ByCell:
        """One over the relative variance in each cell of some data sets."""
        with float64():
            return 1 / np.asarray(self(doses, means))

    def as_fitted(self, estimated: FittedPower) -> "str | VarianceFunction":
        """The function with any estimated power filled in, as `checked_variance` takes it."""
        return self


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PowerOfMean(VarianceFunction):
    """A variance in proportion to a power of the mean.

    With the power 2, the coefficient of variation is constant. If the power is `estimated`, a fit
    replaces it.
    """

    power: Numbers
    estimated: bool = static(default=False)

    vanishes_at_zero = True

    def __call__(self, dose: Numbers, mean: Numbers) -> Numbers:
        return namespace(mean).abs(mean) ** self.power

    @property
    def estimates_power(self) -> bool:
        return self.estimated

    def power_of_mean(self, estimated: FittedPower) -> Numbers:
        return self.power if estimated is None else estimated

    def weights(self, doses: ByCell, means: ByCell, estimated: FittedPower) -> ByCell:
        return np.abs(means) ** -self.power_of_mean(estimated)

    def as_fitted(self, estimated: FittedPower) -> str:
        return str(PowerOfMean(np.asarray(self.power_of_mean(estimated)).item()))

    def __str__(self) -> str:
        return "cv" if self.power == 2 else f"mean^{float(self.power)!r}".removesuffix(".0")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OfDose(VarianceFunction):
    """A variance in proportion to the user's function of one dose."""

    function: Snapshot

    follows_mean = False

    def __call__(self, dose: Numbers, mean: Numbers) -> Numbers:
        return self.function(dose)

    def weights(self, doses: ByCell, means: ByCell, estimated: FittedPower) -> ByCell:
        flat = doses.ravel()
        return 1 / in_float64(variances_at, self, flat, np.zeros_like(flat)).reshape(doses.shape)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OfDoseAndMean(OfDose):
    """A variance in proportion to the user's function of one dose and the mean response there."""

    follows_mean = True

    def __call__(self, dose: Numbers, mean: Numbers) -> Numbers:
        return self.function(dose, mean)

    def weights(self, doses: ByCell, means: ByCell, estimated: FittedPower) -> ByCell:
        flat = [padded(x.ravel(), _CELLS_PER_SIZE) for x in np.broadcast_arrays(doses, means)]
        variances = in_float64(variances_at, self, *flat)[: means.size].reshape(means.shape)
        return 1 / np.where(variances > 0, variances, np.nan)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Noise:
    """The variance of one observation is sigma² × the variance function × the family's variance.

    Attributes:
        sigma: The scale of the noise. For counted responses, the square root of the dispersion.
        variance: The variance function, `variance(dose, mean)`; None for a constant variance.
        dispersed: Whether a fit of counted responses estimates their dispersion.
        background: A standard deviation that is added to the error's in quadrature.
        between: The standard deviation between subjects of some parameters, by name.
        autocorrelation: That of two errors of one subject, one unit of the visited variable apart.
    """

    family: Family = static(default=NORMAL)
    sigma: Float[Numbers, ""] = 1.0
    variance: VarianceFunction | None = None
    dispersed: bool = static(default=False)
    background: Float[Numbers, ""] | None = None
    between: dict[str, Float[Numbers, ""]] | None = None
    autocorrelation: Float[Numbers, ""] | None = None

    @property
    def is_constant(self) -> bool:
        """Whether the variance is the same at every dose, apart from the family's own."""
        return self.variance is None and self.between is None

    @property
    def has_scale(self) -> bool:
        """Whether a fit estimates sigma or the dispersion."""
        return self.dispersed or self.family.has_sigma

    @property
    def follows_mean(self) -> bool:
        """Whether the variance function depends on the mean, so that a fit moves its weights."""
        return self.variance is not None and self.variance.follows_mean

    @property
    def vanishes_at_zero(self) -> bool:
        """Whether the variance is 0 where the mean is, so that the mean must keep its sign."""
        return self.variance is not None and self.variance.vanishes_at_zero

    @property
    def estimates_power(self) -> bool:
        """Whether a fit estimates the power of the mean in the variance function."""
        return self.variance is not None and self.variance.estimates_power

    def spread(self, dose: Numbers, mean: Numbers) -> Numbers:
        """The standard deviation of one error, apart from its family's variance."""
        if self.background is not None:
            relative = 1.0 if self.variance is None else self.variance(dose, mean)
            return (self.background**2 + self.sigma**2 * relative) ** 0.5
        if self.variance is None:
            return self.sigma
        return self.sigma * self.variance(dose, mean) ** 0.5

    def is_valid(self) -> Bool[Numbers, ""]:
        """What a group's constructor checks, for numbers that were traced and so could not be."""
        valid = self.sigma > 0
        for each in jax.tree.leaves((self.background, self.between, self.autocorrelation)):
            valid &= each >= 0
        return valid if self.autocorrelation is None else valid & (self.autocorrelation < 1)

    def stays_positive(self, means: Float[Array, " doses"]) -> Bool[Numbers, ""]:
        """Whether the error's variance stays above 0 on a curve that passes through these means."""
        if not self.vanishes_at_zero:
            return True
        keeps_sign = (means > 0).all() | (means < 0).all()
        return keeps_sign if self.background is None else keeps_sign | (self.background > 0)


def _is_allowed_power(power: Float[Numbers, ""]) -> Bool[Numbers, ""]:
    return (power >= 0) & (power <= MAX_POWER)


def checked_variance(given: object, *, may_estimate: bool = False) -> Variance:
    """Check and parse the user's `variance`.

    Args:
        given: `"constant"`, `"cv"`, a power such as `"mean^1.5"`, a function of the dose, a
            `VarianceFunction`, or None.
        may_estimate: Whether data will be fitted. That also allows `"power"`, an estimated power.

    Returns:
        None for a constant variance, a `VarianceFunction`, or the user's function as a pytree.
    """
    if isinstance(given, PowerOfMean) and not may_estimate:
        require(_is_allowed_power, "variance must be a power from 0 to 4, not {}.", given.power)
    if given is None or isinstance(given, VarianceFunction):
        return given
    if callable(given):
        return as_pytree(given)
    text = given.strip().lower() if isinstance(given, str) else ""
    if text == "constant":
        return None
    if text == "cv" or (text == "power" and may_estimate):
        return PowerOfMean(np.float64(2), estimated=text == "power")
    match = _POWER_OF_MEAN.fullmatch(text)
    if match is None or not _is_allowed_power(float(match[1] or 1)):
        or_power = ', "power"' if may_estimate else ""
        raise CurveDesignError(
            f'variance must be "constant", "cv"{or_power}, a power of the mean from 0 to 4 such as '
            f'"mean^1.5", or a function, not {brief(given)}. For a constant, use sigma.'
        )
    power = np.float64(match[1] or 1)
    return PowerOfMean(power) if power else None


def _takes_mean(function: Callable[..., Numbers]) -> bool:
    """Whether a user's variance function needs a second argument, besides the dose."""
    try:
        inspect.signature(function).bind(0.0)
    except TypeError:
        return True
    except ValueError:
        # A function that is written in C may have no signature.
        return False
    return False


def frozen_variance(variance: Variance, variables: tuple[str, ...] = ()) -> VarianceFunction | None:
    """Make a checked variance ready for compiled code. Call this in float64.

    A user's function is replaced by a snapshot of its present state. It gets any named
    `variables` as a dict, in place of the dose.
    """
    if variance is None or isinstance(variance, VarianceFunction):
        return variance

    def call(function: Callable[..., Numbers], arguments: list[Numbers]) -> Numbers:
        return one_real_number("variance", call_at_point(function, variables, *arguments))

    if _takes_mean(variance):
        return OfDoseAndMean(snapshot(variance, 2, call, variables=variables))
    return OfDose(snapshot(variance, 1, call, variables=variables))


def variances_at(
    variance: VarianceFunction, doses: Float[Array, " doses"], means: Float[Array, " doses"]
) -> Float[Array, " doses"]:
    """The relative variance at each dose with its mean, evaluated for one dose at a time."""
    return jax.vmap(variance)(doses, means)


def fitted_variance(variance: Variance, estimated: FittedPower) -> str | Variance:
    """A checked variance with any `estimated` power filled in, in a form that a `Group` takes."""
    return variance.as_fitted(estimated) if isinstance(variance, VarianceFunction) else variance
