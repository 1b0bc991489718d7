"""Fits of data sets, with their estimated noise and the uncertainty of their parameters."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._runtime.blocks import arrays
from .._runtime.values import Numbers
from .curve_values import INFINITE_PREDICTOR
from .data import Cells
from .descent import Bounds
from .system import System, by_family, covariance_root, expected
from .tolerances import MIN_VARIANCE

# A standard error this many times the size of its parameter comes from a singular information.
_MAX_RELATIVE_ERROR = 1e6
# A logit or log rate that would have a standard error above this is running off to infinity.
_MAX_PREDICTOR_ERROR = 300.0
# A cell that expects fewer events than this, or fewer trials without one, is fitted as certain.
_MIN_EXPECTED_EVENTS = 1e-7
# A parameter within this share of a limit is on it, to the precision of a fit.
_ON_LIMIT_TOLERANCE = 1e-9


class Estimate(NamedTuple):
    """The fitted parameters and noise of some data sets.

    Attributes:
        misfits: Each group's deviance from its cells' means, with the `relative` weights.
        variances: The unbiased sigma², or the dispersion; 1 where the family has neither.
        relative: The relative weights: one over the variance function in each cell. For a constant
            variance, one row of 1.
        power: The power of the mean in the variance function, if that is estimated.
        jackknife: How the parameters change when each experimental unit is left out, scaled so that
            their outer products sum to the covariance. None if every row is independent.
    """

    theta: Float[Numbers, "slots groups sets"]
    misfits: Float[Numbers, "groups sets"]
    variances: Float[Numbers, "groups sets"]
    relative: Float[Numbers, "cells groups sets"]
    converged: Bool[Numbers, " sets"]
    power: Float[Numbers, " sets"] | None = None
    jackknife: Float[Numbers, "units slots groups sets"] | None = None

    @property
    def weights(self) -> Float[Numbers, "cells groups sets"]:
        """One over the variance of an observation, apart from its family's variance."""
        return self.relative / arrays().maximum(self.variances, MIN_VARIANCE)

    @property
    def sets(self) -> int:
        """The number of data sets."""
        return self.theta.shape[-1]


class Uncertainty(NamedTuple):
    """How well the data determine the parameters of some fits.

    Attributes:
        errors: The standard errors; infinite for a parameter that the data do not determine.
        separated: Whether the likelihood still rises as a logit or log rate goes to infinity.
    """

    covariance: Float[Numbers, "slots slots groups sets"]
    errors: Float[Numbers, "slots groups sets"]
    on_limit: Bool[Numbers, "slots groups sets"]
    separated: Bool[Numbers, "groups sets"]


def _is_separated(
    system: System,
    cells: Cells,
    theta: Float[Numbers, "slots groups sets"],
    errors: Float[Numbers, "slots groups sets"],
    is_free: Bool[Numbers, "slots groups sets"],
) -> Bool[Numbers, "groups sets"]:
    """Detect separation in binary or count data.

    It takes a cell whose fitted response is 0 or 1 to many digits, and a parameter that neither the
    data nor a limit holds back. `errors` is 0 for a parameter without any information.
    """
    xp = arrays()
    if not any(family.is_counted for family in system.families):
        return xp.zeros(theta.shape[1:], bool)
    predictor, response, _ = expected(system, cells, theta)
    # Near an end of the range, this variance is the expected number of the rarer outcome.
    rare_events = by_family(system, lambda family: family.variance(response) * cells.counts)
    is_extreme = (rare_events < _MIN_EXPECTED_EVENTS) & (cells.counts > 0)
    # A response that the model itself makes certain, as at a control, is no sign of separation.
    is_extreme = is_extreme & (abs(predictor) != INFINITE_PREDICTOR)
    largest_predictor = abs(xp.where(abs(predictor) == INFINITE_PREDICTOR, 0.0, predictor)).max(0)
    # A parameter's relative error, times the predictor, is roughly the error that it gives that.
    is_runaway = errors * largest_predictor > _MAX_PREDICTOR_ERROR * abs(theta)
    is_unrestrained = is_free & (is_runaway | (errors == 0))
    is_counted = np.array([[family.is_counted] for family in system.families])
    return is_counted & is_extreme.any(0) & is_unrestrained.any(0)


def uncertainty_of(system: System, cells: Cells, fits: Estimate, bounds: Bounds) -> Uncertainty:
    """The covariance of fits, from their jackknife or else from Fisher's information."""
    xp = arrays()
    if fits.jackknife is None:
        # With the variances taken out, data without any noise leave every derivative finite.
        scale = xp.maximum(fits.variances.max(0), MIN_VARIANCE)
        root = covariance_root(system, cells, fits.theta, fits.weights * scale)
    else:
        scale = 1.0
        root = fits.jackknife
    covariance = (root[:, :, None] * root[:, None]).sum(0) * scale
    variances = (root**2).sum(0) * scale
    # The root of 0 has no finite derivative.
    errors = xp.sqrt(xp.where(variances > 0, variances, 1.0))
    on_each_end = [abs(fits.theta - end) <= _ON_LIMIT_TOLERANCE * abs(fits.theta) for end in bounds]
    on_limit = xp.any(xp.stack(on_each_end), 0)
    theta_and_errors = (fits.theta, xp.where(variances > 0, errors, 0.0))
    if xp is not np:
        system, cells, theta_and_errors = jax.lax.stop_gradient((system, cells, theta_and_errors))
    separated = _is_separated(system, cells, *theta_and_errors, is_free=~on_limit)
    size = xp.maximum(abs(fits.theta), abs(bounds.upper))
    is_determined = (variances > 0) & (errors <= _MAX_RELATIVE_ERROR * size)
    return Uncertainty(covariance, xp.where(is_determined, errors, np.inf), on_limit, separated)
