"""The best fit of one curve with its noise, to each of some data sets.

`fit`, `analyze` and `screen` all get their fits from `fit_with_noise`.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._curves.curves import Curve
from .._curves.families import Family
from .._curves.model import Model
from .._curves.noise import Noise
from .._runtime.blocks import arrays, either
from .._runtime.compiled import transforming
from .data import Data
from .descent import BestFits, Bounds, LocalFits, descend
from .dispersion import pearson_test, shows_dispersion, uncertain_rows
from .estimate import Estimate
from .limits import ParameterSpace, bounds_of, choices
from .noise_model import DISPERSED, ByCell, NoiseModel, reaches_zero
from .search import explains_data, flat_misfit, search
from .system import INFINITE_PREDICTOR, System, expected, system_of
from .weighting import ROUNDS_FOR_DATA, Parameters, WeightedFitter

# Weights that agree to this share change no figure in its first five digits.
_SETTLED = 1e-6
# Weights that differ by less than this factor leave the best start and the limits as they are.
_EVEN = 2.0


class CurveFits(NamedTuple):
    """The fits of one curve.

    Attributes:
        bounds: The limits that each fit ended with.
        degrees_of_freedom: Of sigma or the dispersion; infinite if that is known.
        gain: How much lower the deviance is than a constant's, on the scale of the `estimate`'s
            variances. Over those and the parameters that a constant lacks, it is an F statistic.
        impossible: Where the model is certain of a response of 0 or 1, and another was observed.
        variance_fails: Whether the variance is a power of a mean that reaches 0. Such a set is
            fitted with a constant variance.
    """

    estimate: Estimate
    bounds: Bounds
    degrees_of_freedom: Float[Any, " sets"]
    gain: Float[Any, " sets"]
    impossible: Bool[Any, "cells 1 sets"]
    variance_fails: Bool[Any, " sets"]

    @property
    def found(self) -> Bool[Any, " sets"]:
        """Whether each set has a fit at all."""
        return arrays().isfinite(self.estimate.misfits[0]) & ~self.impossible.any((0, 1))


def system_of_one(model: Model, noise: Noise, space: ParameterSpace, top: Any) -> System:
    """The system of one frozen model, whose highest dose is `top`."""
    linear = space.linear(noise.family)[:, None, None]
    return system_of([Curve(model, noise)], [range(len(linear))], linear, len(linear), top)


def noise_of_one(noise: Noise, data: Data, parameters: int) -> NoiseModel:
    """The noise of one curve with so many parameters, for each data set."""
    return NoiseModel([noise], data.cells.rows.sum(0) - parameters)


def _weighted(data: Data, weights: ByCell) -> Data:
    cells = data.cells._replace(counts=data.cells.counts * weights)
    return Data(cells, data.means, data.within * weights)


def gain_over_constant(family: Family, data: Data, fits: Estimate) -> Float[Any, " sets"]:
    """How much lower one curve's weighted deviance is than that of a constant response."""
    return (flat_misfit(family, _weighted(data, fits.relative)) - fits.misfits)[0]


@dataclasses.dataclass(frozen=True)
class _Fitter:
    """The steps of a fit of one curve to some data sets."""

    model: Model
    system: System
    space: ParameterSpace
    data: Data
    noise: NoiseModel

    def responses(self, theta: Parameters) -> ByCell:
        return expected(self.system, self.data.cells, theta).response

    def searched(self, weights: ByCell | None, wanted: Any = None) -> tuple[BestFits, Bounds]:
        """The best fits with fixed weights, and their limits."""
        data = self.data if weights is None else _weighted(self.data, weights)
        return search(self.model, self.system, self.space, data, wanted)

    def estimate(self, found: BestFits, noise: NoiseModel) -> Estimate:
        """The fits with this noise. Where the search found none, the misfit is infinite."""
        xp = arrays()
        figures = (found.theta, found.misfit[None], found.converged)
        fits = noise.estimate(self.data, *figures, self.responses)
        return fits._replace(misfits=xp.where(xp.isfinite(found.misfit), fits.misfits, np.inf))

    def reweighted(self, fits: Estimate, bounds: Bounds, rounds: int, needed: Any) -> Estimate:
        def local_fits(data: Data, start: Parameters, weights: ByCell, needed: Any) -> LocalFits:
            return descend(self.system, data, start, bounds, weights, needed=needed)

        fitter = WeightedFitter(self.noise, local_fits, self.responses)
        return fitter.fit(self.data, fits.theta, rounds, fits, _SETTLED, needed)

    def for_constant_mean(self) -> tuple[Estimate, Bounds]:
        """The fits with the weights of a constant response, which need no fit to be known."""
        noise = self.noise
        if noise.noises[0].follows_mean:
            noise = noise._replace(noises=[Noise()])
        weights = None
        if noise.has_variance_function:
            weights = noise.relative_weights(self.data.cells, np.ones_like(self.data.means))
        found, bounds = self.searched(weights)
        return self.estimate(found, noise), bounds

    def _needs_weighted_search(self, fits: Estimate) -> Bool[np.ndarray, " sets"]:
        """Whether a search with the weights of these local fits could end elsewhere."""
        weights = np.where(self.data.cells.counts > 0, fits.relative, np.nan)
        is_uneven = np.fmax.reduce(weights)[0] > _EVEN * np.fmin.reduce(weights)[0]
        weighted = _weighted(self.data, fits.relative)
        is_settled = explains_data(self.noise.noises[0].family, weighted, fits.misfits[0])
        default, *others = choices(self.space)
        if any(each.wide for each in others):
            lower, upper = bounds_of(default.ranges)
            is_settled &= ((lower < fits.theta[:, 0]) & (fits.theta[:, 0] < upper)).all(0)
        return is_uneven & ~(is_settled & fits.converged)

    def with_fitted_weights(
        self, unweighted: Estimate, first_bounds: Bounds, needed: Bool[np.ndarray, " sets"]
    ) -> tuple[Estimate, Bounds]:
        """The `needed` fits with a variance that follows the mean. The others stay as they are.

        The weights decide which start is best and whether limits give way. So the `unweighted`
        fits only give the first weights, with which a search that left a doubt is made again.
        """
        figures = (unweighted.theta, unweighted.misfits, unweighted.converged)
        first = self.noise.estimate(self.data, *figures, self.responses)
        rough = self.reweighted(first, first_bounds, 1, needed)
        start = rough
        bounds = first_bounds
        if (again := needed & self._needs_weighted_search(rough)).any():
            scale = np.where(self.data.cells.counts > 0, rough.relative, 0.0).max(0)
            found, bounds = self.searched(np.where(again, rough.relative / scale, 1.0), again)
            has_other_limits = np.any(np.not_equal(bounds, first_bounds), (0, 1, 2))
            is_taken = again & (has_other_limits | (found.misfit * scale[0] < rough.misfits[0]))
            searched = (self.estimate(found, self.noise), bounds)
            start, bounds = either(is_taken, searched, (rough, first_bounds))
        fits = self.reweighted(start, bounds, ROUNDS_FOR_DATA, needed)
        if fits.power is not None:
            unweighted = unweighted._replace(power=np.full_like(fits.power, np.nan))
        return either(needed, (fits, bounds), (unweighted, first_bounds))

    def with_dispersion(self, fits: Estimate, always: bool) -> tuple[Estimate, Any]:
        """The fits with a dispersion where the rows can show one, and its degrees of freedom."""
        means = self.responses(fits.theta)
        count = len(fits.theta)
        degrees_of_freedom = uncertain_rows(self.noise, self.data, means).sum(0) - count
        is_used = (shows_dispersion(self.noise, self.data) & (degrees_of_freedom >= 1))[0]
        if not always:
            is_used &= pearson_test(self.noise, self.data, means, count).p_value < DISPERSED
        noise = NoiseModel(
            [dataclasses.replace(self.noise.noises[0], dispersed=True)], degrees_of_freedom
        )
        found = noise.estimate(self.data, fits.theta, fits.misfits, fits.converged, lambda _: means)
        variances = np.where(is_used, found.variances, 1.0)
        return fits._replace(variances=variances), np.where(is_used, degrees_of_freedom[0], np.inf)

    def impossible_cells(self, theta: Parameters) -> Bool[Any, "cells 1 sets"]:
        if not self.noise.noises[0].family.is_counted:
            return np.zeros((1, 1, 1), bool)
        arguments = (self.system, self.data.cells, theta)
        predictor = expected(
            *jax.lax.stop_gradient(arguments) if transforming() else arguments
        ).predictor
        is_other = self.data.means != (predictor > 0)
        return (abs(predictor) == INFINITE_PREDICTOR) & is_other & (self.data.cells.counts > 0)


def fit_with_noise(
    model: Model,
    noise: Noise,
    system: System,
    space: ParameterSpace,
    data: Data,
    dispersion: str = "1",
) -> CurveFits:
    """The best fit of a frozen model to each data set, with the noise that its residuals show.

    Without a variance function or a dispersion, this can be traced.

    Args:
        model: The model.
        noise: Its family and variance function.
        system: The model as the kernels take it.
        space: Its parameters' limits, of which the default ones give way to the data.
        data: The data sets.
        dispersion: For counted responses: `"1"`, `"estimate"`, or `"auto"`, which estimates it
            where the data reject 1.
    """
    fitter = _Fitter(model, system, space, data, noise_of_one(noise, data, len(space.roles)))
    fits, bounds = fitter.for_constant_mean()
    # Under a constant response these weights are right, whatever the variance function is.
    gain = gain_over_constant(noise.family, data, fits)
    variance_fails = np.zeros(data.sets, bool)
    if noise.follows_mean:
        variance_fails = reaches_zero(data)[0] & noise.vanishes_at_zero
        gain = gain / np.maximum(fits.variances[0], 1e-150)
        needed = ~variance_fails & np.isfinite(fits.misfits[0])
        fits, bounds = fitter.with_fitted_weights(fits, bounds, needed)
        gain = gain * np.maximum(fits.variances[0], 1e-150)
    degrees_of_freedom = arrays().where(noise.has_scale, fitter.noise.degrees_of_freedom[0], np.inf)
    if noise.family.is_counted and dispersion != "1":
        fits, degrees_of_freedom = fitter.with_dispersion(fits, always=dispersion == "estimate")
    return CurveFits(
        fits, bounds, degrees_of_freedom, gain, fitter.impossible_cells(fits.theta), variance_fails
    )
