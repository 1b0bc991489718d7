"""Has a compound any effect, and if so, do the model and the variance function describe it?"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._curves.families import Family
from .._estimation.data import Data
from .._estimation.noise_model import ByCell, squares
from .._estimation.system import expected
from .fits import BatchFits, CurveModel
from .patterns import Residuals, f_test, pattern_p_values

# The significance levels at which the model, and any other pattern, must beat a constant. Together
# they give about 1% of inert compounds an effect; at 5%, a thousand would have fifty.
_MODEL_EFFECT_ALPHA = 0.01
_PATTERN_EFFECT_ALPHA = 0.005
# An effect below this share of the response is rounding error.
_ROUNDING_ERROR = 1e-12
# The significance level of the test for lack of fit.
_LACK_OF_FIT_ALPHA = 0.005
# Close replicates reject nearly any model. So a poor fit must also miss some mean by this share of
# the range of the means.
_LARGE_RESIDUAL = 0.1
# A power of the mean gives nearly all weight to responses near 0, where it is often wrong. It is
# rejected if a constant variance makes the data this many times as likely. By Markov's inequality,
# a right one is then rejected about once in as many curves, at most.
_MAX_LIKELIHOOD_RATIO = 200.0


class FittedCells(NamedTuple):
    """What fitted curves predict in each cell.

    Attributes:
        responses: The expected response.
        gradient: The derivative of the expected response in each parameter.
        weights: One over the variance of an observation, apart from sigma or the dispersion.
    """

    responses: Float[np.ndarray, "cells 1 sets"]
    gradient: Float[np.ndarray, "parameters cells 1 sets"]
    weights: Float[np.ndarray, "cells 1 sets"]


def _inverse_variances(
    family: Family, responses: ByCell, relative_weights: ByCell | float
) -> ByCell:
    """The weights of observations with these means; 0 where the family's variance is 0.

    `relative_weights` are one over the variance function.
    """
    variance = family.variance(responses) * np.ones_like(responses)
    return relative_weights / np.where(variance > 0, variance, np.inf)


def fitted_cells(family: Family, fits: BatchFits, data: Data) -> FittedCells:
    """Evaluate the fitted curves at the doses of their data."""
    predictor, responses, gradient = expected(fits.system, data.cells, fits.estimate.theta)
    weights = _inverse_variances(family, responses, fits.estimate.relative)
    return FittedCells(responses, gradient * family.slope(predictor), weights)


def _fit_constants(curve_model: CurveModel, fits: BatchFits, data: Data) -> FittedCells:
    """Fit the model of no effect, which is the weighted mean of each compound's responses."""
    # Around a constant, a power of the mean is a constant variance too.
    relative_weights = 1.0 if curve_model.noise.vanishes_at_zero else fits.estimate.relative
    counts = data.cells.counts * relative_weights
    ones = np.ones_like(data.means)
    responses = ones * (counts * data.means).sum(0) / counts.sum(0)
    weights = _inverse_variances(curve_model.family, responses, relative_weights)
    return FittedCells(responses, gradient=ones[None], weights=weights)


def _scaled_residuals(
    family: Family, fits: BatchFits, data: Data, fitted: FittedCells
) -> Residuals:
    """The residuals of the cells' means from `fitted`, scaled to one variance in all cells."""
    counts = data.cells.counts
    scale = np.sqrt(counts * fitted.weights)
    values = scale * (data.means - fitted.responses)
    if family.is_counted:
        # Where events are rare, Pearson's residual has too long a tail on one side, and the
        # deviance residual on the other. So the smaller of the two is taken.
        deviances = np.maximum(family.deviance(data.means, fitted.responses), 0)
        values = np.sign(values) * np.fmin(np.abs(values), np.sqrt(counts * deviances))
    return Residuals(
        values=values[:, 0],
        scale=scale[:, 0],
        gradient=(scale * fitted.gradient)[:, :, 0],
        pure_error=(data.within * fitted.weights).sum((0, 1)),
        pure_error_df=np.where(scale > 0, data.cells.rows - 1, 0.0).sum((0, 1)),
        is_variance_known=np.isinf(fits.degrees_of_freedom),
    )


def _favours_constant_variance(data: Data, fitted: FittedCells) -> Bool[np.ndarray, " sets"]:
    """Whether the scatter about the curve is far likelier with a constant variance.

    This is the ratio of two normal likelihoods, each at its own best sigma.
    """
    rows = data.cells.rows
    scatter = squares(data, fitted.responses)
    weighted_over_plain = (scatter * fitted.weights).sum((0, 1)) / scatter.sum((0, 1))
    log_weights = np.where(rows > 0, rows * np.log(fitted.weights), 0.0).sum((0, 1))
    log_likelihood_ratio = (rows.sum((0, 1)) * np.log(weighted_over_plain) - log_weights) / 2
    return log_likelihood_ratio > np.log(_MAX_LIKELIHOOD_RATIO)


def _has_large_residual(data: Data, fitted: FittedCells) -> Bool[np.ndarray, " sets"]:
    """Whether the curve misses some cell's mean by a large share of the range of the means."""
    is_observed = data.cells.counts > 0
    highest = data.means.max((0, 1), where=is_observed, initial=-np.inf)
    lowest = data.means.min((0, 1), where=is_observed, initial=np.inf)
    largest = np.abs(data.means - fitted.responses).max((0, 1), where=is_observed, initial=0.0)
    return largest > _LARGE_RESIDUAL * (highest - lowest)


def find_flat_and_poor_fits(
    curve_model: CurveModel, fits: BatchFits, data: Data, fitted: FittedCells
) -> tuple[Bool[np.ndarray, " sets"], Bool[np.ndarray, " sets"]]:
    """Test each compound for an effect, and its fit for lack of fit.

    An effect shows in the F test of the model against a constant. One that the model cannot follow,
    such as a bell, shows as a pattern in the constant's residuals.

    Returns:
        Which compounds have no effect, and which have one that their fit does not describe.
    """
    family = curve_model.family
    counts = data.cells.counts
    constant = _fit_constants(curve_model, fits, data)
    between_squares = (counts * (data.means - constant.responses) ** 2).sum((0, 1))
    varies = between_squares > _ROUNDING_ERROR**2 * (counts * data.means**2).sum((0, 1))
    model_p_value = f_test(
        fits.deviance_drop,
        numerator_df=max(len(fits.estimate.theta) - 1, 1),
        variance=fits.estimate.variances[0],
        denominator_df=fits.degrees_of_freedom,
    )
    model_has_effect = varies & (model_p_value < _MODEL_EFFECT_ALPHA)
    pattern_p_value = pattern_p_values(
        _scaled_residuals(family, fits, data, constant), needed=varies & ~model_has_effect
    )
    is_flat = ~model_has_effect & ~(pattern_p_value < _PATTERN_EFFECT_ALPHA)

    lack_of_fit_p_value = pattern_p_values(
        _scaled_residuals(family, fits, data, fitted),
        needed=model_has_effect & _has_large_residual(data, fitted),
    )
    is_poor = ~model_has_effect | (lack_of_fit_p_value < _LACK_OF_FIT_ALPHA)
    if curve_model.noise.vanishes_at_zero:
        is_poor |= fits.variance_reaches_zero | _favours_constant_variance(data, fitted)
    return is_flat, is_poor & ~is_flat
