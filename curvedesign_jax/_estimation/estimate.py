"""Fits of data sets, with the noise that they leave and how well they are determined."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._runtime.blocks import arrays
from .data import Cells
from .descent import Bounds
from .system import INFINITE_PREDICTOR, System, by_family, covariance_root, expected

# A variance this many times the square of its parameter does not determine that.
_UNDETERMINED = 1e12
# A logit or log rate that would have a standard error above this is running off to infinity.
_RUNAWAY = 300.0
# A cell that expects fewer events, or fewer without one, than this is at an end of its range.
_EXTREME = 1e-7
_ON_LIMIT = 1e-9


class Estimate(NamedTuple):
    """Fits of data sets.

    Attributes:
        misfits: Each group's deviance from its cells' means, with the `relative` weights.
        variances: The unbiased sigma², or the dispersion; 1 where the family has neither.
        relative: One over the variance function in each cell; one row of 1, for a constant.
        power: That of the mean in the variance function, where it is estimated.
        jackknife: How the parameters change when each experimental unit is left out, scaled so that
            their outer products sum to the covariance. None if every row is independent.
    """

    theta: Float[Any, "slots groups sets"]
    misfits: Float[Any, "groups sets"]
    variances: Float[Any, "groups sets"]
    relative: Float[Any, "cells groups sets"]
    converged: Bool[Any, " sets"]
    power: Float[Any, " sets"] | None = None
    jackknife: Float[Any, "units slots groups sets"] | None = None

    @property
    def weights(self) -> Float[Any, "cells groups sets"]:
        """One over the variance of an observation, apart from its family's."""
        return self.relative / arrays().maximum(self.variances, 1e-150)

    @property
    def sets(self) -> int:
        """The number of data sets."""
        return self.theta.shape[-1]


class Uncertainty(NamedTuple):
    """How well the data determine some fits.

    Attributes:
        errors: Infinite for a parameter that they do not determine.
        separated: Whether the likelihood still rises as a logit or log rate goes to infinity.
    """

    covariance: Float[Any, "slots slots groups sets"]
    errors: Float[Any, "slots groups sets"]
    on_limit: Bool[Any, "slots groups sets"]
    separated: Bool[Any, "groups sets"]


def _is_separated(system: System, cells: Cells, theta: Any, errors: Any, free: Any) -> Any:
    """Then some cell's fitted response is 0 or 1 to many digits, and nothing holds it back."""
    xp = arrays()
    if not any(family.is_counted for family in system.families):
        return xp.zeros(theta.shape[1:], bool)
    predictor, response, _ = expected(system, cells, theta)
    events = by_family(system, lambda family: family.variance(response) * cells.counts)
    extreme = (events < _EXTREME) & (cells.counts > 0) & (abs(predictor) != INFINITE_PREDICTOR)
    reach = abs(xp.where(abs(predictor) == INFINITE_PREDICTOR, 0.0, predictor)).max(0)
    loose = free & ((errors * reach > _RUNAWAY * abs(theta)) | (errors == 0))
    counted = np.array([[family.is_counted] for family in system.families])
    return counted & extreme.any(0) & loose.any(0)


def uncertainty_of(system: System, cells: Cells, fits: Estimate, bounds: Bounds) -> Uncertainty:
    """The uncertainty of fits within some limits."""
    xp = arrays()
    if fits.jackknife is None:
        # With the variances taken out, data without any noise leave every derivative finite.
        scale = xp.maximum(fits.variances.max(0), 1e-150)
        root = covariance_root(system, cells, fits.theta, fits.weights * scale)
    else:
        scale = 1.0
        root = fits.jackknife
    covariance = (root[:, :, None] * root[:, None]).sum(0) * scale
    variances = (root**2).sum(0) * scale
    errors = xp.sqrt(xp.where(variances > 0, variances, 1.0))
    on_limit = xp.any(
        xp.stack([abs(fits.theta - end) <= _ON_LIMIT * abs(fits.theta) for end in bounds]), 0
    )
    still = (fits.theta, xp.where(variances > 0, errors, 0.0))
    if xp is not np:
        system, cells, still = jax.lax.stop_gradient((system, cells, still))
    separated = _is_separated(system, cells, *still, ~on_limit)
    size = xp.maximum(abs(fits.theta), abs(bounds.upper))
    is_determined = (variances > 0) & (errors <= _UNDETERMINED**0.5 * size)
    return Uncertainty(covariance, xp.where(is_determined, errors, np.inf), on_limit, separated)
