"""The yardsticks by which a search decides whether to try more starts or wider limits."""

import functools

import numpy as np
from jaxtyping import Bool, Float

from .._curves.families import Family
from .._runtime.blocks import arrays
from .._runtime.values import Numbers
from .data import Data
from .tolerances import TINY

# A fit whose misfit is at most this share of a constant's leaves little for another start to gain.
MAX_UNEXPLAINED = 0.05
# Default limits are widened if a test of them has a p-value below this.
_WIDENING_LEVEL = 0.02
# The degrees of freedom at which F quantiles are tabulated. The first stands for infinity.
_TABULATED_DEGREES_OF_FREEDOM = np.r_[1e9, 1000, 300, np.arange(120.0, 0, -1)]


def misfit_of_constant(family: Family, data: Data) -> Float[Numbers, "groups sets"]:
    """The misfit of the best constant response, which is the null deviance of the cells' means."""
    counts = data.cells.counts
    mean = (counts * data.means).sum(0) / arrays().maximum(counts.sum(0), TINY)
    return (counts * family.deviance(data.means, mean)).sum(0)


def explains_data(
    family: Family, data: Data, misfit: Float[Numbers, " sets"]
) -> Bool[Numbers, " sets"]:
    """Whether one curve fits so much better than a constant that no other start is needed."""
    return misfit <= MAX_UNEXPLAINED * misfit_of_constant(family, data)[0]


@functools.cache
def _f_quantile_table() -> tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, " nodes"]]:
    """Values of 1/ν, and the critical value of F(1, ν) at each. JAX has no F quantile to trace."""
    from scipy.special import fdtri

    quantiles = fdtri(1, _TABULATED_DEGREES_OF_FREEDOM, 1 - _WIDENING_LEVEL)
    return 1 / _TABULATED_DEGREES_OF_FREEDOM, quantiles


def gain_needed_to_widen(
    family: Family, data: Data, parameters: int, misfit: Float[Numbers, " sets"]
) -> Float[Numbers, " sets"]:
    """How much wide limits must lower `misfit` for a test to reject the default ones.

    The test has one degree of freedom. It is an F test if sigma is estimated, and else a χ² test.
    """
    xp = arrays()
    reciprocals, quantiles = _f_quantile_table()
    if not family.has_sigma:
        return quantiles[0]
    degrees_of_freedom = xp.maximum(data.cells.rows.sum((0, 1)) - parameters, 1)
    # The test rejects if the gain is this multiple of the sum of squares that is left after it.
    ratio = xp.interp(1 / degrees_of_freedom, reciprocals, quantiles) / degrees_of_freedom
    return (data.within.sum((0, 1)) + misfit) * ratio / (1 + ratio)
