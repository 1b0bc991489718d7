"""The fit of one curve, from its rows to its figures, as a function that JAX can transform."""

from collections.abc import Mapping
from typing import Any, NamedTuple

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
from .data import Data, Rows, pooled_rows
from .descent import Bounds
from .estimate import Estimate, Uncertainty, uncertainty_of
from .fitting import fit_with_noise, gain_over_constant, noise_of_one, system_of_one
from .implicit import Inputs, differentiable_fit
from .limits import parameter_space
from .system import System, expected

STATUSES = ("converged", "unconverged", "invalid", "singular")
CONVERGED, UNCONVERGED, INVALID, SINGULAR = range(4)


class FitStatistics(NamedTuple):
    """What is reported of one group's fits.

    Attributes:
        deviance: The residual sum of squares, or the deviance of counted rows.
        flagged: Whether anything makes the standard errors doubtful.
        code: The position of the status in `STATUSES`.
    """

    theta: Float[Any, "parameters sets"]
    covariance: Float[Any, "parameters parameters sets"]
    errors: Float[Any, "parameters sets"]
    on_limit: Bool[Any, "parameters sets"]
    variance: Float[Any, " sets"]
    deviance: Float[Any, " sets"]
    aic: Float[Any, " sets"]
    separated: Bool[Any, " sets"]
    flagged: Bool[Any, " sets"]
    code: Int[Any, " sets"]


def fit_statistics(
    family: Family,
    rows: Rows,
    data: Data,
    fits: Estimate,
    uncertainty: Uncertainty,
    *,
    is_nonlinear: bool,
) -> FitStatistics:
    """The figures of one group, from arrays that hold that group alone.

    Data that are flat flag the fit only if the model `is_nonlinear`.
    """
    xp = arrays()
    count = len(fits.theta)
    counts = data.cells.counts
    misfit = fits.misfits[0]
    gain = gain_over_constant(family, data, fits)
    if family.is_counted:
        within = (rows.size * family.saturated(rows.response)).sum(0)
        deviance = misfit + within - (counts * family.saturated(data.means)).sum((0, 1))
        aic = deviance - 2 * family.log_chance(rows.response, rows.size).sum(0) + 2 * count
        is_featureless = gain <= 2 * (count - 1) * fits.variances[0]
    elif not family.has_sigma:
        deviance = misfit
        aic = deviance + 2 * count
        is_featureless = gain <= 2 * (count - 1)
    else:
        n = xp.maximum(counts.sum((0, 1)), 1)
        deviance = misfit + (data.within * fits.relative).sum((0, 1))
        aic = n * (xp.log(2 * np.pi * xp.maximum(deviance, 1e-300) / n) + 1) + 2 * (count + 1)
        aic -= (counts * xp.log(fits.relative)).sum((0, 1))
        is_featureless = gain <= deviance * xp.expm1(2 * (count - 1) / n)
    is_singular = xp.isinf(uncertainty.errors).any((0, 1))
    is_doubtful = is_singular | uncertainty.on_limit.any((0, 1)) | uncertainty.separated[0]
    return FitStatistics(
        fits.theta[:, 0],
        uncertainty.covariance[:, :, 0],
        uncertainty.errors[:, 0],
        uncertainty.on_limit[:, 0],
        fits.variances[0],
        deviance,
        aic,
        uncertainty.separated[0],
        is_doubtful | ~fits.converged | (is_featureless & (is_nonlinear and count > 1)),
        xp.where(is_singular, SINGULAR, xp.where(fits.converged, CONVERGED, UNCONVERGED)),
    )


def _has_enough(family: Family, data: Data, parameters: int) -> Bool[Any, " sets"]:
    """Whether there is a dose for each parameter, and an observation more for sigma."""
    xp = arrays()
    doses = data.cells.doses[:, 0]
    counts = data.cells.counts[:, 0]
    observed = xp.where(counts > 0, doses, -np.inf)
    highest = np.maximum.accumulate(observed) if xp is np else jax.lax.cummax(observed)
    distinct = (counts[0] > 0) + (observed[1:] > highest[:-1]).sum(0)
    return (distinct >= parameters) & (family.is_counted | (counts.sum(0) > parameters))


def _figures(
    system: System, rows: Rows, data: Data, fits: Estimate, bounds: Bounds, is_nonlinear: bool
) -> FitStatistics:
    uncertainty = uncertainty_of(system, data.cells, fits, bounds)
    return fit_statistics(
        system.families[0], rows, data, fits, uncertainty, is_nonlinear=is_nonlinear
    )


def _with_derivatives(
    inputs: Inputs, within: Float[Any, "cells 1 sets"], fits: Estimate, sound: Bool[Any, " sets"]
) -> tuple[Inputs, Data, Estimate]:
    """The fits as functions of their inputs. Those of a set that is not sound are constants."""
    xp = arrays()
    if sound.size > 1:
        inputs = jax.tree.map(lambda x: xp.broadcast_to(x, (*x.shape[:-1], sound.size)), inputs)
    inputs = stop_gradient_where_failed(sound, inputs)
    data = Data(inputs.cells, inputs.means, stop_gradient_where_failed(sound, within))
    theta = stop_gradient_where_failed(sound, differentiable_fit(inputs, fits.theta))
    family = inputs.system.families[0]
    predictor, response, _ = expected(inputs.system, inputs.cells, theta)
    each = family.misfit(predictor, inputs.means) + family.saturated(inputs.means)
    misfits = (inputs.cells.counts * each).sum(0)
    noise = noise_of_one(Noise(family), data, len(theta))
    return inputs, data, noise.estimate(data, theta, misfits, fits.converged, lambda _: response)


def fit_curve(
    model: Model,
    family: Family,
    doses: Float[Any, " cells"],
    rows: Rows,
    given: Mapping[str, Range],
    valid: Bool[Any, " sets"],
) -> tuple[FitStatistics, Data]:
    """The fits of a frozen model to rows at some sorted doses, within the `given` limits.

    A set that is not `valid`, or that cannot be fitted, has NaN for its figures.
    """
    xp = arrays()
    noise = Noise(family)
    space = parameter_space(model, family, doses, given)
    system = system_of_one(model, noise, space, abs(doses).max())
    data = pooled_rows(rows, doses, np.zeros((0, len(doses))), family)
    best = fit_with_noise(model, noise, system, space, data)
    valid = valid & best.found & _has_enough(family, data, len(space.roles))
    still: Any = (system, rows, data, best.estimate, best.bounds)
    if transforming():
        still = jax.lax.stop_gradient(still)
    is_nonlinear = not space.enters_linearly.all()
    figures = _figures(*still, is_nonlinear)  # type: ignore[call-arg]
    code = xp.where(valid, figures.code, INVALID)
    if transforming():
        sound = code == CONVERGED
        inputs = Inputs(system, data.cells, data.means, best.bounds)
        inputs, moving, fits = _with_derivatives(inputs, data.within, best.estimate, sound)
        figures = stop_gradient_where_failed(
            sound, _figures(inputs.system, rows, moving, fits, inputs.bounds, is_nonlinear)
        )
    lost = jax.tree.map(lambda x: np.nan if x.dtype.kind == "f" else x, figures)
    figures = either(valid, figures, lost)
    return figures._replace(code=code, flagged=figures.flagged | ~valid), data
