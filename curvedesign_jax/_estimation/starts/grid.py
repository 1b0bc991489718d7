"""Starting values that cover the limits of a curve's parameters, whatever its responses are."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._curves.roles import Exponent, Range, Role, Span
from ..._runtime.blocks import arrays
from ..._runtime.values import Numbers
from ..limits import ParameterSpace, bounds_of


class _NodeCounts(NamedTuple):
    """How many values of a parameter are spaced in equal ratios, and how many in equal steps."""

    geometric: int
    uniform: int


# For the first, the second and any further nonlinear parameter. The grid is their product, so the
# later ones get fewer.
_NODE_COUNTS = (_NodeCounts(40, 16), _NodeCounts(8, 4), _NodeCounts(4, 1))
# A grid needs a finite end. An infinite upper limit is replaced by the larger of these multiples:
# of the parameter's natural unit, and of its lower limit.
_UPPER_END_IN_UNITS = 100
_UPPER_END_IN_LOWER_LIMITS = 10
# Equal ratios cannot reach 0, so they stop at this share of the other end.
_SMALLEST_SHARE = 1e-6
# If the limits cut a parameter's usual sizes to less than this ratio, the grid covers the limits.
_MIN_USUAL_RATIO = 2
# The starts of a user's model that are its guess times random factors.
_RANDOM_STARTS = 32


def _axis_values(
    role: Role, limits: Range, span: Span, counts: _NodeCounts
) -> Float[Numbers, " nodes"]:
    """Values of a nonlinear parameter that cover its usual sizes within its limits.

    Limits of one sign are covered in equal ratios and in equal steps. Limits on both sides of 0 are
    covered in equal steps only.
    """
    xp = arrays()
    unit = 1.0 if isinstance(role, Exponent) else span.top
    lower, upper = limits
    is_bounded_above = xp.isfinite(upper)
    finite_upper = xp.maximum(_UPPER_END_IN_UNITS * unit, _UPPER_END_IN_LOWER_LIMITS * lower)
    upper = xp.where(is_bounded_above, upper, finite_upper)
    lower = xp.where(xp.isfinite(lower), lower, xp.minimum(-unit, upper - unit))
    largest = xp.maximum(abs(lower), abs(upper))
    smallest = xp.minimum(abs(lower), abs(upper))
    smallest = xp.where(smallest > 0, smallest, _SMALLEST_SHARE * largest)
    first, last = (xp.clip(end, smallest, largest) for end in role.usual(span))
    is_narrow = last < _MIN_USUAL_RATIO * first
    first = xp.where(is_narrow, smallest, first)
    last = xp.where(is_narrow, largest, last)
    geometric = first * (last / first) ** np.linspace(0, 1, counts.geometric)
    uniform = first + (last - first) * np.linspace(0, 1, counts.uniform + 2)[1:-1]
    of_one_sign = xp.where(upper <= 0, -1, 1) * xp.concatenate([geometric, uniform])
    across_zero = lower + (upper - lower) * np.linspace(0, 1, sum(counts))
    return xp.where((lower < 0) & (upper > 0), across_zero, of_one_sign)


def _grid_starts(space: ParameterSpace, ranges: list[Range]) -> Float[Numbers, "parameters starts"]:
    """A grid over the nonlinear parameters. The linear ones are 0, and are solved for later."""
    xp = arrays()
    counts = itertools.chain(_NODE_COUNTS, itertools.repeat(_NODE_COUNTS[-1]))
    axes = [
        xp.zeros(1) if role.linear else _axis_values(role, limits, space.span, next(counts))
        for role, limits in zip(space.roles, ranges, strict=True)
    ]
    return xp.stack([values.ravel() for values in xp.meshgrid(*axes, indexing="ij")])


def _starts_around_guess(space: ParameterSpace) -> Float[Numbers, "parameters starts"]:
    """Starts for a user's model, whose parameters have no known roles.

    The guess comes first. Then each parameter in turn is set to a few typical doses and log doses,
    in case it is one. Last come random multiples of the guess, which are the same in every call.
    """
    xp = arrays()
    guess = xp.array(space.guess, float)[:, None]
    start, lowest, top = space.span
    middle = xp.sqrt(lowest * top)
    doses = [start + middle, start + top / 2, start + 2 * lowest, xp.log10(middle), xp.log(middle)]
    is_replaced = np.eye(len(guess), dtype=bool)[:, ~space.enters_linearly]
    factors = np.exp(np.random.default_rng(0).normal(size=(_RANDOM_STARTS, len(guess))).T)
    as_doses = [xp.where(is_replaced, dose, guess) for dose in doses]
    return xp.concatenate([guess, *as_doses, guess * factors], 1)


def starts_within(
    space: ParameterSpace, ranges: list[Range]
) -> Float[Numbers, "parameters starts"]:
    """Starting values that cover some limits; for a user's model, values around its guess."""
    bounds = bounds_of(ranges)
    # One set of starts serves all data sets, so it covers the limits of any.
    lower = bounds.lower.min(1)
    upper = bounds.upper.max(1)
    widest = list(zip(lower, upper, strict=True))
    starts = _grid_starts(space, widest) if space.is_builtin else _starts_around_guess(space)
    return arrays().clip(starts, lower[:, None], upper[:, None])
