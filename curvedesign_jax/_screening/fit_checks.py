"""Has a compound any effect, and if so, do the model and the variance function describe it?"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._curves.families import Family
from .._estimation.data import Data
from .._estimation.noise_model import squares
from .._estimation.system import expected
from .fits import CurveModel, Fits
from .patterns import Residuals, f_test, pattern_p_values

# The levels at which the model, and any other pattern, must beat a constant. Together they give
# about 1% of inert compounds an effect; at 5%, a thousand would have fifty.
_EFFECT_OF_MODEL = 0.01
_EFFECT_OF_PATTERN = 0.005
# An effect below this share of the response is rounding error.
_ROUNDING = 1e-12
# The level of the test for lack of fit.
_LACK_OF_FIT = 0.005
# Close replicates reject nearly any model. So a poor fit must also miss some mean by this share of
# the range of the means.
_LARGE_MISS = 0.1
# A power of the mean gives nearly all weight to responses near 0, where it is often wrong. It is
# rejected if a constant variance makes the data this many times as likely. By Markov's inequality,
# a right one is then rejected about once in as many curves, at most.
_LIKELIHOOD_RATIO = 200.0


class FittedCells(NamedTuple):
    """A curve's expected response in each cell, and its gradient in the parameters.

    Attributes:
        weights: One over the variance of an observation, apart from sigma or the dispersion.
    """

    responses: Float[np.ndarray, "cells 1 sets"]
    gradient: Float[np.ndarray, "parameters cells 1 sets"]
    weights: Float[np.ndarray, "cells 1 sets"]


def _weights(family: Family, responses: np.ndarray, relative: np.ndarray | float) -> np.ndarray:
    """One over the variance at some responses; 0 where the family leaves no doubt of them."""
    variance = family.variance(responses) * np.ones_like(responses)
    return relative / np.where(variance > 0, variance, np.inf)


def weighted_cells(family: Family, fits: Fits, data: Data) -> FittedCells:
    """The fitted curves in their cells."""
    predictor, responses, gradient = expected(fits.system, data.cells, fits.estimate.theta)
    weights = _weights(family, responses, fits.estimate.relative)
    return FittedCells(responses, gradient * family.slope(predictor), weights)


def _constant(curve_model: CurveModel, fits: Fits, data: Data) -> FittedCells:
    """The best constants. Around a constant, a power of the mean is a constant variance too."""
    relative = 1.0 if curve_model.noise.vanishes_at_zero else fits.estimate.relative
    counts = data.cells.counts * relative
    ones = np.ones_like(data.means)
    responses = ones * (counts * data.means).sum(0) / counts.sum(0)
    return FittedCells(responses, ones[None], _weights(curve_model.family, responses, relative))


def _residuals(family: Family, fits: Fits, data: Data, curve: FittedCells) -> Residuals:
    counts = data.cells.counts
    scale = np.sqrt(counts * curve.weights)
    values = scale * (data.means - curve.responses)
    if family.is_counted:
        # Where events are rare, Pearson's residual has too long a tail on one side, and the
        # deviance residual on the other.
        by_deviance = np.sqrt(counts * np.maximum(family.deviance(data.means, curve.responses), 0))
        values = np.sign(values) * np.fmin(np.abs(values), by_deviance)
    return Residuals(
        values=values[:, 0],
        scale=scale[:, 0],
        gradient=(scale * curve.gradient)[:, :, 0],
        pure_error=(data.within * curve.weights).sum((0, 1)),
        pure_error_df=np.where(scale > 0, data.cells.rows - 1, 0.0).sum((0, 1)),
        is_known=np.isinf(fits.degrees_of_freedom),
    )


def _contradicts_variance(data: Data, curve: FittedCells) -> Bool[np.ndarray, " sets"]:
    """Whether the scatter about the curve is far likelier with a constant variance."""
    rows = data.cells.rows
    total = rows.sum((0, 1))
    scatter = squares(data, curve.responses)
    ratio = (scatter * curve.weights).sum((0, 1)) / scatter.sum((0, 1))
    log_weights = np.where(rows > 0, rows * np.log(curve.weights), 0.0).sum((0, 1))
    return (total * np.log(ratio) - log_weights) / 2 > np.log(_LIKELIHOOD_RATIO)


def _misses_widely(data: Data, curve: FittedCells) -> Bool[np.ndarray, " sets"]:
    is_observed = data.cells.counts > 0
    highest = data.means.max((0, 1), where=is_observed, initial=-np.inf)
    lowest = data.means.min((0, 1), where=is_observed, initial=np.inf)
    miss = np.abs(data.means - curve.responses).max((0, 1), where=is_observed, initial=0.0)
    return miss > _LARGE_MISS * (highest - lowest)


def flat_and_poor(
    curve_model: CurveModel, fits: Fits, data: Data, curve: FittedCells
) -> tuple[Bool[np.ndarray, " sets"], Bool[np.ndarray, " sets"]]:
    """Which compounds show no effect, and which have one that their fit does not describe."""
    family = curve_model.family
    constant = _constant(curve_model, fits, data)
    between = data.cells.counts * (data.means - constant.responses) ** 2
    varies = between.sum((0, 1)) > _ROUNDING**2 * (data.cells.counts * data.means**2).sum((0, 1))
    extra = max(len(fits.estimate.theta) - 1, 1)
    model_p = f_test(fits.gain, extra, fits.estimate.variances[0], fits.degrees_of_freedom)
    model_has_effect = varies & (model_p < _EFFECT_OF_MODEL)
    pattern_p = pattern_p_values(
        _residuals(family, fits, data, constant), varies & ~model_has_effect
    )
    is_flat = ~model_has_effect & ~(pattern_p < _EFFECT_OF_PATTERN)

    lack_of_fit_p = pattern_p_values(
        _residuals(family, fits, data, curve), model_has_effect & _misses_widely(data, curve)
    )
    is_poor = ~model_has_effect | (lack_of_fit_p < _LACK_OF_FIT)
    if curve_model.noise.vanishes_at_zero:
        is_poor |= fits.variance_fails | _contradicts_variance(data, curve)
    return is_flat, is_poor & ~is_flat
