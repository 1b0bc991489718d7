"""The width that a band should have at a given n, by the tube formula of Hotelling and Naiman."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._problem.comparison import is_dose_target
from .._problem.problem import Problem
from .._runtime.values import Numbers, namespace
from .._theory.basis import Basis
from .._theory.comparison import contrasts_on, transformed
from .._theory.information import Plan, precision_of
from .._theory.task import Task

ALPHA = 0.05
# The band is evaluated on a grid of this many cells over the region.
CELLS = 96
_NEWTON_STEPS = 5


def _critical_value(
    cosines: Float[Numbers, "contrasts cells"], continuous: bool
) -> Float[Numbers, ""]:
    """The 95% quantile of the largest standardised error.

    Args:
        cosines: The correlation between a contrast's errors at neighbouring doses.
        continuous: Whether the band covers the whole interval between the doses. If not, the
            quantile is Bonferroni's.
    """
    xp = namespace(cosines)
    erfc: Callable[[Numbers], Numbers] = math.erfc if xp is np else jax.lax.erfc
    count = len(cosines) * (1 if continuous else cosines.shape[1] + 1)
    cosines = xp.abs(cosines)
    angles = xp.where(cosines > 0, xp.arccos(xp.minimum(cosines, 1)), 0.0)
    tube = angles.sum() / np.pi if continuous else 0.0
    # Newton's method works on the log of the tail probability, which is nearly linear in `square`.
    square = 2 * xp.log((count + tube) / ALPHA)
    for _ in range(_NEWTON_STEPS):
        density = xp.exp(-square / 2)
        tail = count * erfc(xp.sqrt(square / 2)) + tube * density
        slope = density * (count / xp.sqrt(2 * np.pi * square) + tube / 2)
        square += xp.log(tail / ALPHA) * tail / slope
    return xp.sqrt(square)


def band_widths(
    c: Float[Numbers, "contrasts rows doses"], *, continuous: bool
) -> Float[Numbers, "contrasts doses"]:
    """The width of the simultaneous 95% band at each dose. It works on NumPy's arrays too.

    Args:
        c: The contrasts' gradients, in coordinates in which the estimates have unit covariance.
        continuous: Whether the band covers the whole interval, and not only these doses.
    """
    errors = namespace(c).sqrt((c * c).sum(1))
    cosines = (c[..., 1:] * c[..., :-1]).sum(1) / (errors[:, 1:] * errors[:, :-1])
    return 2 * _critical_value(cosines, continuous) * errors


def expected_width(problem: Problem, task: Task, basis: Basis, plan: Plan) -> Float[Array, ""]:
    """The greatest width of the 95% band at the problem's n, for a plan with unrounded weights.

    It is `Outlook.width` in a form that can be compiled. The task must have one scenario.
    """
    assert problem.n is not None
    z = basis.region
    if task.measure is None:
        along = np.linspace(0, z.size - 1, CELLS + 1)
        cell = np.minimum(along.astype(int), z.size - 2)
        z = z[cell] + (along - cell) * (z[cell + 1] - z[cell])
    precision = precision_of(task, basis, plan)
    c = transformed(task, precision.standardiser, contrasts_on(task, z))
    widths = band_widths(c.reshape(task.contrasts, -1, z.size), continuous=task.measure is None)
    found = widths.max() / jnp.sqrt(problem.n)
    found = jnp.where(precision.regular, found, jnp.inf)
    return jnp.exp(found) if is_dose_target(problem.target) else found
