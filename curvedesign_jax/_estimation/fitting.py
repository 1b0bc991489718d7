"""The best fit of one curve with its noise, to each of some data sets.

`fit`, `analyze` and `screen` all get their fits from `fit_with_noise`.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._curves.curves import Curve
from .._curves.families import Family
from .._curves.model import Model
from .._curves.noise import Noise
from .._runtime.blocks import arrays, either
from .._runtime.compiled import transforming
from .._runtime.values import Numbers
from .curve_values import INFINITE_PREDICTOR
from .data import Data
from .descent import BestFits, Bounds, LocalFits
from .dispersion import pearson_test, shows_dispersion, uncertain_rows
from .estimate import Estimate
from .fit_quality import explains_data, misfit_of_constant
from .levenberg_marquardt import descend
from .limits import ParameterSpace, bounds_of, limit_choices
from .noise_model import DISPERSION_TEST_LEVEL, ByCell, NoiseModel, reaches_zero
from .search import search
from .system import System, expected, system_of
from .tolerances import MIN_VARIANCE
from .weighting import ROUNDS_FOR_DATA, Parameters, WeightedFitter

# Weights that agree to this share change no figure in its first five digits.
_WEIGHT_TOLERANCE = 1e-6
# Weights that differ by less than this factor leave the best start and the limits as they are.
_MAX_EVEN_WEIGHT_RATIO = 2.0


class CurveFits(NamedTuple):
    """The fits of one curve to some data sets.

    Attributes:
        bounds: The limits that each fit ended with.
        degrees_of_freedom: The degrees of freedom of sigma or the dispersion; infinite if that is
            known.
        gain: How much lower the deviance is than that of a constant response. Divided by the
            `estimate`'s variance and by the number of further parameters, it is an F statistic.
        impossible: Where the model is certain of a response of 0 or 1, and another was observed.
        variance_reaches_zero: Whether the variance is a power of a mean that reaches 0. Such a set
            is fitted with a constant variance.
    """

    estimate: Estimate
    bounds: Bounds
    degrees_of_freedom: Float[Numbers, " sets"]
    gain: Float[Numbers, " sets"]
    impossible: Bool[Numbers, "cells 1 sets"]
    variance_reaches_zero: Bool[Numbers, " sets"]

    @property
    def found(self) -> Bool[Numbers, " sets"]:
        """Whether each set has a fit at all."""
        return arrays().isfinite(self.estimate.misfits[0]) & ~self.impossible.any((0, 1))


def system_of_one(
    model: Model, noise: Noise, space: ParameterSpace, top: Float[Numbers, ""]
) -> System:
    """The system of one frozen model, whose highest dose is `top`."""
    is_linear = space.linear(noise.family)[:, None, None]
    parameters = len(is_linear)
    return system_of(
        [Curve(model, noise)],
        [range(parameters)],
        is_linear=is_linear,
        own_slots=parameters,
        top_dose=top,
    )


def noise_model_of_one(noise: Noise, data: Data, parameters: int) -> NoiseModel:
    """The noise model of one curve with this many parameters, for each data set."""
    return NoiseModel([noise], degrees_of_freedom=data.cells.rows.sum(0) - parameters)


def _with_weights(data: Data, weights: ByCell) -> Data:
    """Fold weights into the data, so that an unweighted fit of the result is a weighted fit."""
    cells = data.cells._replace(counts=data.cells.counts * weights)
    return Data(cells, data.means, data.within * weights)


def gain_over_constant(family: Family, data: Data, fits: Estimate) -> Float[Numbers, " sets"]:
    """How much lower one curve's weighted deviance is than that of a constant response."""
    return (misfit_of_constant(family, _with_weights(data, fits.relative)) - fits.misfits)[0]


@dataclasses.dataclass(frozen=True)
class _CurveFitter:
    """The stages of `fit_with_noise`, with what they all need."""

    model: Model
    system: System
    space: ParameterSpace
    data: Data
    noise: NoiseModel

    @property
    def _group_noise(self) -> Noise:
        return self.noise.noises[0]

    def _responses(self, theta: Parameters) -> ByCell:
        return expected(self.system, self.data.cells, theta).response

    def _search(
        self, weights: ByCell | None, wanted: Bool[np.ndarray, " sets"] | None = None
    ) -> tuple[BestFits, Bounds]:
        """The best fits from many starts with fixed weights, and the limits that they needed."""
        data = self.data if weights is None else _with_weights(self.data, weights)
        return search(self.model, self.system, self.space, data, wanted)

    def _estimate_noise(self, best: BestFits, noise: NoiseModel) -> Estimate:
        """Complete the fits of a search with their noise. A set with no fit stays without one."""
        xp = arrays()
        misfits = best.misfit[None]
        fits = noise.estimate(self.data, best.theta, misfits, best.converged, self._responses)
        return fits._replace(misfits=xp.where(xp.isfinite(best.misfit), fits.misfits, np.inf))

    def _reweight(
        self, fits: Estimate, bounds: Bounds, rounds: int, needed: Bool[np.ndarray, " sets"]
    ) -> Estimate:
        """Continue the `needed` fits by iteratively reweighted least squares."""

        def local_fits(
            data: Data, start: Parameters, weights: ByCell, needed: Bool[np.ndarray, " sets"]
        ) -> LocalFits:
            return descend(self.system, data, start, bounds, weights, needed=needed)

        fitter = WeightedFitter(self.noise, local_fits, self._responses)
        return fitter.fit(
            self.data, fits.theta, rounds, near=fits, tolerance=_WEIGHT_TOLERANCE, needed=needed
        )

    def fit_with_initial_weights(self) -> tuple[Estimate, Bounds]:
        """Search with the weights that a constant response would have, which need no fit."""
        noise = self.noise
        if self._group_noise.follows_mean:
            noise = noise._replace(noises=[Noise()])
        weights = None
        if noise.has_variance_function:
            weights = noise.relative_weights(self.data.cells, np.ones_like(self.data.means))
        best, bounds = self._search(weights)
        return self._estimate_noise(best, noise), bounds

    def _needs_weighted_search(self, fits: Estimate) -> Bool[np.ndarray, " sets"]:
        """Whether a search with the weights of these local fits could end elsewhere.

        It could if the weights are uneven, and the fit is poor, unconverged, or at or beyond a
        default limit that has a wide alternative.
        """
        weights = np.where(self.data.cells.counts > 0, fits.relative, np.nan)
        is_uneven = np.fmax.reduce(weights)[0] > _MAX_EVEN_WEIGHT_RATIO * np.fmin.reduce(weights)[0]
        weighted = _with_weights(self.data, fits.relative)
        is_good_fit = explains_data(self._group_noise.family, weighted, fits.misfits[0])
        default, *others = limit_choices(self.space)
        if any(choice.is_wide for choice in others):
            lower, upper = bounds_of(default.ranges)
            is_good_fit &= ((lower < fits.theta[:, 0]) & (fits.theta[:, 0] < upper)).all(0)
        return is_uneven & ~(is_good_fit & fits.converged)

    def refit_with_fitted_weights(
        self, unweighted: Estimate, first_bounds: Bounds, needed: Bool[np.ndarray, " sets"]
    ) -> tuple[Estimate, Bounds]:
        """Refit the `needed` sets with a variance that follows the mean. The others stay as given.

        The weights decide which start is best, and whether the limits must be widened. So the
        `unweighted` fits only give the first weights, with which doubtful sets are searched again.
        """
        with_first_weights = self.noise.estimate(
            self.data, unweighted.theta, unweighted.misfits, unweighted.converged, self._responses
        )
        rough = self._reweight(with_first_weights, first_bounds, rounds=1, needed=needed)
        start = rough
        bounds = first_bounds
        is_doubtful = needed & self._needs_weighted_search(rough)
        if is_doubtful.any():
            max_weight = np.where(self.data.cells.counts > 0, rough.relative, 0.0).max(0)
            weights = np.where(is_doubtful, rough.relative / max_weight, 1.0)
            best, bounds = self._search(weights, wanted=is_doubtful)
            has_other_limits = np.any(np.not_equal(bounds, first_bounds), (0, 1, 2))
            is_better = best.misfit * max_weight[0] < rough.misfits[0]
            is_taken = is_doubtful & (has_other_limits | is_better)
            searched = (self._estimate_noise(best, self.noise), bounds)
            start, bounds = either(is_taken, searched, (rough, first_bounds))
        fits = self._reweight(start, bounds, rounds=ROUNDS_FOR_DATA, needed=needed)
        if fits.power is not None:
            # `either` needs two trees of the same structure.
            unweighted = unweighted._replace(power=np.full_like(fits.power, np.nan))
        return either(needed, (fits, bounds), (unweighted, first_bounds))

    def estimate_dispersion(
        self, fits: Estimate, *, always: bool
    ) -> tuple[Estimate, Float[np.ndarray, " sets"]]:
        """Estimate the dispersion from Pearson's residuals, where the rows can show one.

        Unless `always`, that is done only where Pearson's test rejects a dispersion of 1.

        Returns:
            The fits with their dispersion, and its degrees of freedom: infinite where it stays 1.
        """
        responses = self._responses(fits.theta)
        parameters = len(fits.theta)
        degrees_of_freedom = uncertain_rows(self.noise, self.data, responses).sum(0) - parameters
        is_estimated = (shows_dispersion(self.noise, self.data) & (degrees_of_freedom >= 1))[0]
        if not always:
            test = pearson_test(self.noise, self.data, responses, parameters)
            is_estimated &= test.p_value < DISPERSION_TEST_LEVEL
        with_dispersion = dataclasses.replace(self._group_noise, dispersed=True)
        dispersed = NoiseModel([with_dispersion], degrees_of_freedom).estimate(
            self.data, fits.theta, fits.misfits, fits.converged, lambda _: responses
        )
        fits = fits._replace(variances=np.where(is_estimated, dispersed.variances, 1.0))
        return fits, np.where(is_estimated, degrees_of_freedom[0], np.inf)

    def impossible_cells(self, theta: Parameters) -> Bool[Numbers, "cells 1 sets"]:
        """The cells in which the model is certain of a response of 0 or 1, and the data differ."""
        if not self._group_noise.family.is_counted:
            return np.zeros((1, 1, 1), bool)
        arguments = (self.system, self.data.cells, theta)
        if transforming():
            arguments = jax.lax.stop_gradient(arguments)
        predictor = expected(*arguments).predictor
        data_differ = self.data.means != (predictor > 0)
        return (abs(predictor) == INFINITE_PREDICTOR) & data_differ & (self.data.cells.counts > 0)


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
        space: The limits of its parameters. Default limits are widened when a test rejects them.
        data: The data sets.
        dispersion: For counted responses: `"1"`, `"estimate"`, or `"auto"`, which estimates it
            where the data reject 1.
    """
    noise_model = noise_model_of_one(noise, data, len(space.roles))
    fitter = _CurveFitter(model, system, space, data, noise_model)
    fits, bounds = fitter.fit_with_initial_weights()
    # The gain tests a constant response, under which these weights are right for any variance.
    gain = gain_over_constant(noise.family, data, fits)
    variance_reaches_zero = np.zeros(data.sets, bool)
    if noise.follows_mean:
        variance_reaches_zero = reaches_zero(data)[0] & noise.vanishes_at_zero
        # The refit changes the scale of the variance, and the gain must keep its ratio to that.
        gain_per_variance = gain / np.maximum(fits.variances[0], MIN_VARIANCE)
        needed = ~variance_reaches_zero & np.isfinite(fits.misfits[0])
        fits, bounds = fitter.refit_with_fitted_weights(fits, bounds, needed)
        gain = gain_per_variance * np.maximum(fits.variances[0], MIN_VARIANCE)
    degrees_of_freedom = arrays().where(noise.has_scale, noise_model.degrees_of_freedom[0], np.inf)
    if noise.family.is_counted and dispersion != "1":
        fits, degrees_of_freedom = fitter.estimate_dispersion(fits, always=dispersion == "estimate")
    return CurveFits(
        estimate=fits,
        bounds=bounds,
        degrees_of_freedom=degrees_of_freedom,
        gain=gain,
        impossible=fitter.impossible_cells(fits.theta),
        variance_reaches_zero=variance_reaches_zero,
    )
