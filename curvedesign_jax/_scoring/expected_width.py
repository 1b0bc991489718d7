"""The width that a band should have at a given n, by the tube formula of Hotelling and Naiman."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._problem.comparison import is_dose_target
from .._problem.problem import Problem
from .._runtime.values import Numbers, namespace, special
from .._theory.basis import Basis
from .._theory.comparison import contrasts_on, transformed
from .._theory.information import Plan, precision_of
from .._theory.task import Task

ALPHA = 0.05
# The band is evaluated on a grid of this many cells over the region.
CELLS = 96
_NEWTON_STEPS = 5
# With several variables, the critical value comes from so many directions and at most so many
# points, which gives it to about 0.5%. Its bisection then has far more digits.
_DIRECTIONS = 4096
_MOST_POINTS = 2048
_HALVINGS = 16


def _critical_value(
    cosines: Float[Numbers, "contrasts cells"], continuous: bool, alpha: float
) -> Float[Numbers, ""]:
    """The quantile 1 - `alpha` of the largest standardised error.

    Args:
        cosines: The correlation between a contrast's errors at neighbouring doses.
        continuous: Whether the band covers the whole interval between the doses. If not, the
            quantile is Bonferroni's.
        alpha: The significance level.
    """
    xp = namespace(cosines)
    erfc: Callable[[Numbers], Numbers] = math.erfc if xp is np else jax.lax.erfc
    count = len(cosines) * (1 if continuous else cosines.shape[1] + 1)
    cosines = xp.abs(cosines)
    angles = xp.where(cosines > 0, xp.arccos(xp.minimum(cosines, 1)), 0.0)
    tube = angles.sum() / np.pi if continuous else 0.0
    # Newton's method works on the log of the tail probability, which is nearly linear in `square`.
    square = 2 * xp.log((count + tube) / alpha)
    for _ in range(_NEWTON_STEPS):
        density = xp.exp(-square / 2)
        tail = count * erfc(xp.sqrt(square / 2)) + tube * density
        slope = density * (count / xp.sqrt(2 * np.pi * square) + tube / 2)
        square += xp.log(tail / alpha) * tail / slope
    return xp.sqrt(square)


def _critical_value_of_points(c: Float[Numbers, "rows points"], alpha: float) -> Float[Numbers, ""]:
    """The same quantile for points that lie on no line, from their gradients c of length 1 or 0.

    The errors are c times a random direction times a chi-distributed radius. The chance that the
    largest exceeds a value is exact in the radius, and is averaged over fixed directions.
    """
    xp = namespace(c)
    directions = np.random.default_rng(0).normal(size=(_DIRECTIONS, len(c)))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    largest = xp.abs(directions @ c).max(1)
    tail = functools.partial(special(c).gammaincc, len(c) / 2)
    # The answer lies between 0 and Scheffé's value, which is far below this.
    value = step = np.sqrt(len(c)) + np.sqrt(-2 * np.log(alpha))
    for _ in range(_HALVINGS):
        step /= 2
        value += xp.where(tail((value / largest) ** 2 / 2).mean() > alpha, step, -step)
    return value


def band_widths(
    task: Task, c: Float[Numbers, "contrasts rows doses"], alpha: float = ALPHA
) -> Float[Numbers, "contrasts doses"]:
    """The width of the simultaneous band at each dose. It works on NumPy's arrays too.

    Args:
        task: Says whether the band covers an interval, or only some points.
        c: The contrasts' gradients, in coordinates in which the estimates have unit covariance.
        alpha: The significance level.
    """
    xp = namespace(c)
    errors = xp.sqrt((c * c).sum(1))
    if task.arms is not None and task.arms.compared is not None:
        units = (
            (c / xp.where(errors > 0, errors, 1.0)[:, None]).swapaxes(0, 1).reshape(c.shape[1], -1)
        )
        if units.shape[1] > _MOST_POINTS:
            units = units[:, np.random.default_rng(0).choice(units.shape[1], _MOST_POINTS, False)]
        return 2 * _critical_value_of_points(units, alpha) * errors
    cosines = (c[..., 1:] * c[..., :-1]).sum(1) / (errors[:, 1:] * errors[:, :-1])
    return 2 * _critical_value(cosines, task.measure is None, alpha) * errors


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
    if task.arms is not None:
        # Contrasts that have a group in common are correlated, so all need the same coordinates.
        c = jnp.einsum("scjrz,cjb->scbrz", c, np.eye(task.blocks)[task.sides])
    widths = band_widths(task, c.reshape(task.contrasts, -1, z.size))
    found = widths.max() / jnp.sqrt(problem.n)
    found = jnp.where(precision.regular, found, jnp.inf)
    return jnp.exp(found) if is_dose_target(problem.target) else found
