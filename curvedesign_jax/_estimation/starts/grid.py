"""Starting values that cover the limits of a curve's parameters, whatever its responses are."""

import itertools
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._curves.roles import Exponent, Range, Role, Span
from ..._runtime.blocks import arrays
from ..limits import ParameterSpace, bounds_of

# Starts along the first, second and third nonlinear parameter: in equal ratios, and equal steps.
_NODES = ((40, 16), (8, 4), (4, 1))
_SHAKEN = 32


def _axis(role: Role, limits: Range, span: Span, counts: tuple[int, int]) -> Float[Any, " nodes"]:
    """Values that cover the limits of a nonlinear parameter, as far as it usually goes."""
    xp = arrays()
    unit = 1.0 if isinstance(role, Exponent) else span.top
    lower, upper = limits
    upper = xp.where(xp.isfinite(upper), upper, xp.maximum(100 * unit, 10 * lower))
    lower = xp.where(xp.isfinite(lower), lower, xp.minimum(-unit, upper - unit))
    far = xp.maximum(abs(lower), abs(upper))
    near = xp.minimum(abs(lower), abs(upper))
    near = xp.where(near > 0, near, 1e-6 * far)
    first, last = (xp.clip(end, near, far) for end in role.usual(span))
    is_narrow = last < 2 * first
    first = xp.where(is_narrow, near, first)
    last = xp.where(is_narrow, far, last)
    ratios = first * (last / first) ** np.linspace(0, 1, counts[0])
    steps = first + (last - first) * np.linspace(0, 1, counts[1] + 2)[1:-1]
    one_sided = xp.where(upper <= 0, -1, 1) * xp.concatenate([ratios, steps])
    across = lower + (upper - lower) * np.linspace(0, 1, sum(counts))
    return xp.where((lower < 0) & (upper > 0), across, one_sided)


def _on_grid(space: ParameterSpace, ranges: list[Range]) -> Float[Any, "parameters starts"]:
    xp = arrays()
    counts = itertools.chain(_NODES, itertools.repeat(_NODES[-1]))
    axes = [
        xp.zeros(1) if role.linear else _axis(role, limits, space.span, next(counts))
        for role, limits in zip(space.roles, ranges, strict=True)
    ]
    return xp.stack([each.ravel() for each in xp.meshgrid(*axes, indexing="ij")])


def _around_guess(space: ParameterSpace) -> Float[Any, "parameters starts"]:
    """The guess; then with each parameter as a dose or its logarithm, as it may be; then shaken."""
    xp = arrays()
    guess = xp.array(space.guess, float)[:, None]
    start, lowest, top = space.span
    middle = xp.sqrt(lowest * top)
    doses = [start + middle, start + top / 2, start + 2 * lowest, xp.log10(middle), xp.log(middle)]
    alone = np.eye(len(guess), dtype=bool)[:, ~space.enters_linearly]
    factors = np.exp(np.random.default_rng(0).normal(size=(_SHAKEN, len(guess))).T)
    as_doses = [xp.where(alone, dose, guess) for dose in doses]
    return xp.concatenate([guess, *as_doses, guess * factors], 1)


def starts_within(space: ParameterSpace, ranges: list[Range]) -> Float[Any, "parameters starts"]:
    """Starting values that cover some limits; for a user's model, values around its own."""
    bounds = bounds_of(ranges)
    # One set of starts serves all data sets, so it covers the limits of any.
    lower = bounds.lower.min(1)
    upper = bounds.upper.max(1)
    widest = list(zip(lower, upper, strict=True))
    found = _on_grid(space, widest) if space.is_builtin else _around_guess(space)
    return arrays().clip(found, lower[:, None], upper[:, None])
