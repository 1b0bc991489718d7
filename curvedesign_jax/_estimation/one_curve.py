"""The fit of one curve, from its rows to its statistics, as a function that JAX can transform."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._curves.families import Family
from .._curves.model import Model
from .._curves.noise import Noise
from .._curves.roles import Range
from .._runtime.blocks import arrays, either
from .._runtime.compiled import transforming
from .._runtime.lanes import stop_gradient_where_failed
from .._runtime.values import Numbers
from .data import Data, Rows, pooled_rows
from .descent import Bounds
from .estimate import Estimate, Uncertainty, uncertainty_of
from .fitting import fit_with_noise, gain_over_constant, noise_model_of_one, system_of_one
from .implicit import FitInputs, differentiable_fit
from .limits import parameter_space
from .system import System, expected
from .tolerances import TINY

STATUSES = ("converged", "unconverged", "invalid", "singular")
CONVERGED, UNCONVERGED, INVALID, SINGULAR = range(4)


class FitStatistics(NamedTuple):
    """What is reported of one group's fits.

    Attributes:
        errors: The standard errors.
        variance: The unbiased sigma², or the dispersion.
        deviance: The residual sum of squares, or the deviance of counted rows.
        separated: Whether binary or count data show separation.
        flagged: Whether anything makes the standard errors doubtful.
        code: The position of the status in `STATUSES`.
    """

    theta: Float[Numbers, "parameters sets"]
    covariance: Float[Numbers, "parameters parameters sets"]
    errors: Float[Numbers, "parameters sets"]
    on_limit: Bool[Numbers, "parameters sets"]
    variance: Float[Numbers, " sets"]
    deviance: Float[Numbers, " sets"]
    aic: Float[Numbers, " sets"]
    separated: Bool[Numbers, " sets"]
    flagged: Bool[Numbers, " sets"]
    code: Int[Numbers, " sets"]


def _deviance_and_aic(
    family: Family, rows: Rows, data: Data, fits: Estimate
) -> tuple[Float[Numbers, " sets"], Float[Numbers, " sets"], Bool[Numbers, " sets"]]:
    """The deviance of the rows, the AIC, and whether a constant response has as low an AIC."""
    xp = arrays()
    parameters = len(fits.theta)
    counts = data.cells.counts
    misfit = fits.misfits[0]
    gain = gain_over_constant(family, data, fits)
    # What the AIC charges for the parameters that a constant lacks.
    penalty = 2 * (parameters - 1)
    if family.is_counted:
        # The misfit is measured from the cells' means, and the deviance from the rows themselves.
        saturated_rows = (rows.size * family.saturated(rows.response)).sum(0)
        deviance = misfit + saturated_rows - (counts * family.saturated(data.means)).sum((0, 1))
        best_possible = family.saturated_log_likelihood(rows.response, rows.size).sum(0)
        aic = deviance - 2 * best_possible + 2 * parameters
        return deviance, aic, gain <= penalty * fits.variances[0]
    if not family.has_sigma:
        return misfit, misfit + 2 * parameters, gain <= penalty
    n = xp.maximum(counts.sum((0, 1)), 1)
    deviance = misfit + (data.within * fits.relative).sum((0, 1))
    # Sigma counts as one more parameter.
    aic = n * (xp.log(2 * np.pi * xp.maximum(deviance, TINY) / n) + 1) + 2 * (parameters + 1)
    aic -= (counts * xp.log(fits.relative)).sum((0, 1))
    return deviance, aic, gain <= deviance * xp.expm1(penalty / n)


def fit_statistics(
    family: Family,
    rows: Rows,
    data: Data,
    fits: Estimate,
    uncertainty: Uncertainty,
    *,
    is_nonlinear: bool,
) -> FitStatistics:
    """The statistics of one group's fits, from arrays that hold that group alone.

    If the model `is_nonlinear`, a fit that is no better than a constant is flagged: a flat curve
    does not determine its nonlinear parameters.
    """
    xp = arrays()
    deviance, aic, is_flat = _deviance_and_aic(family, rows, data, fits)
    is_singular = xp.isinf(uncertainty.errors).any((0, 1))
    is_doubtful = is_singular | uncertainty.on_limit.any((0, 1)) | uncertainty.separated[0]
    return FitStatistics(
        theta=fits.theta[:, 0],
        covariance=uncertainty.covariance[:, :, 0],
        errors=uncertainty.errors[:, 0],
        on_limit=uncertainty.on_limit[:, 0],
        variance=fits.variances[0],
        deviance=deviance,
        aic=aic,
        separated=uncertainty.separated[0],
        flagged=is_doubtful | ~fits.converged | (is_flat & (is_nonlinear and len(fits.theta) > 1)),
        code=xp.where(is_singular, SINGULAR, xp.where(fits.converged, CONVERGED, UNCONVERGED)),
    )


def _has_enough_data(family: Family, data: Data, parameters: int) -> Bool[Numbers, " sets"]:
    """Whether there is a distinct dose for each parameter, and one more observation for sigma."""
    xp = arrays()
    doses = data.cells.doses[:, 0]
    counts = data.cells.counts[:, 0]
    # The doses are sorted, so one is new if it is above all that were observed before it.
    observed = xp.where(counts > 0, doses, -np.inf)
    highest_so_far = np.maximum.accumulate(observed) if xp is np else jax.lax.cummax(observed)
    distinct_doses = (counts[0] > 0) + (observed[1:] > highest_so_far[:-1]).sum(0)
    return (distinct_doses >= parameters) & (family.is_counted | (counts.sum(0) > parameters))


def _summarise(
    system: System, rows: Rows, data: Data, fits: Estimate, bounds: Bounds, *, is_nonlinear: bool
) -> FitStatistics:
    uncertainty = uncertainty_of(system, data.cells, fits, bounds)
    return fit_statistics(
        system.families[0], rows, data, fits, uncertainty, is_nonlinear=is_nonlinear
    )


def _with_derivatives(
    inputs: FitInputs,
    within: Float[Numbers, "cells 1 sets"],
    fits: Estimate,
    succeeded: Bool[Numbers, " sets"],
) -> tuple[FitInputs, Data, Estimate]:
    """Rebuild the fits as differentiable functions of their inputs.

    A set that has not `succeeded` gets derivatives of 0, so that its NaN cannot reach the others.

    Returns:
        The inputs and the data, with the gradients of such sets stopped, and the fits.
    """
    xp = arrays()
    sets = succeeded.size
    if sets > 1:
        inputs = jax.tree.map(lambda leaf: xp.broadcast_to(leaf, (*leaf.shape[:-1], sets)), inputs)
    inputs = stop_gradient_where_failed(succeeded, inputs)
    data = Data(inputs.cells, inputs.means, stop_gradient_where_failed(succeeded, within))
    theta = stop_gradient_where_failed(succeeded, differentiable_fit(inputs, fits.theta))
    family = inputs.system.families[0]
    predictor, response, _ = expected(inputs.system, inputs.cells, theta)
    unit_deviances = family.misfit(predictor, inputs.means) + family.saturated(inputs.means)
    misfits = (inputs.cells.counts * unit_deviances).sum(0)
    noise = noise_model_of_one(Noise(family), data, len(theta))
    return inputs, data, noise.estimate(data, theta, misfits, fits.converged, lambda _: response)


def fit_curve(
    model: Model,
    family: Family,
    doses: Float[Numbers, " cells"],
    rows: Rows,
    given: Mapping[str, Range],
    valid: Bool[Numbers, " sets"],
) -> tuple[FitStatistics, Data]:
    """Fit a frozen model to each data set, with a constant sigma or a dispersion of 1.

    Args:
        model: The model.
        family: The family of the responses.
        doses: The sorted doses of the cells.
        rows: The responses, with the cell of each.
        given: The user's limits, by parameter.
        valid: Whether each set's numbers passed the caller's checks.

    Returns:
        The statistics, and the data pooled into cells. A set that is not valid, or that cannot be
        fitted, has the code `INVALID` and NaN for its statistics.
    """
    xp = arrays()
    noise = Noise(family)
    space = parameter_space(model, family, doses, given)
    system = system_of_one(model, noise, space, top=abs(doses).max())
    data = pooled_rows(rows, doses, covariates=np.zeros((0, len(doses))), family=family)
    best = fit_with_noise(model, noise, system, space, data)
    valid = valid & best.found & _has_enough_data(family, data, len(space.roles))
    # The status decides which sets get derivatives, so the statistics are first found without any.
    constants = (system, rows, data, best.estimate, best.bounds)
    if transforming():
        constants = jax.lax.stop_gradient(constants)
    is_nonlinear = not space.enters_linearly.all()
    statistics = _summarise(*constants, is_nonlinear=is_nonlinear)
    code = xp.where(valid, statistics.code, INVALID)
    if transforming():
        succeeded = code == CONVERGED
        inputs = FitInputs(system, data.cells, data.means, best.bounds)
        inputs, masked_data, fits = _with_derivatives(inputs, data.within, best.estimate, succeeded)
        statistics = _summarise(
            inputs.system, rows, masked_data, fits, inputs.bounds, is_nonlinear=is_nonlinear
        )
        statistics = stop_gradient_where_failed(succeeded, statistics)
    with_nan = jax.tree.map(lambda leaf: np.nan if leaf.dtype.kind == "f" else leaf, statistics)
    statistics = either(valid, statistics, with_nan)
    return statistics._replace(code=code, flagged=statistics.flagged | ~valid), data
