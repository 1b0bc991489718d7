"""The limits of one curve's parameters.

A built-in shape has *default* limits, which keep a poorly determined fit at plausible values, and
*wide* ones, which replace them when a test rejects them. The user's limits replace both.
"""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._curves.families import Family
from .._curves.model import Model, values_of
from .._curves.roles import UNLIMITED, Level, Range, Role, Slope, Span
from .._curves.shape import Shape, gives_response, shape_of
from .._runtime.blocks import arrays
from .._runtime.values import Numbers
from .data import Cells
from .descent import Bounds

# A probability or a rate stays this far inside its range, where its logit or logarithm is finite.
_RANGE_MARGIN = 1e-10


class ParameterSpace(NamedTuple):
    """A curve's estimated parameters, and then its covariates. Doses and limits may be traced.

    Attributes:
        roles: What each parameter does in the model. For a user's model, nothing is known.
        ranges: For each parameter, its default limits and then the others that it may have. An end
            may have a value for each data set.
        guess: The values that the model was given.
        span: How far the doses extend.
    """

    roles: list[Role]
    ranges: list[list[Range]]
    guess: list[Float[Numbers, ""]]
    span: Span
    is_builtin: bool

    @property
    def default_ranges(self) -> list[Range]:
        """The default limits of each parameter."""
        return [allowed[0] for allowed in self.ranges]

    @property
    def enters_linearly(self) -> Bool[np.ndarray, " parameters"]:
        """Whether each parameter is known to enter the model linearly."""
        return np.array([role.linear for role in self.roles])

    def linear(self, family: Family) -> Bool[np.ndarray, " parameters"]:
        """Whether linear least squares can solve for each parameter exactly.

        It must enter linearly and have no limits, and the deviance must be a sum of squares.
        """
        is_unlimited = np.array([limits is UNLIMITED for limits in self.default_ranges])
        return self.enters_linearly & is_unlimited & (not family.is_counted)


def _allowed_ranges(role: Role, span: Span, bounded_by: Family | None) -> list[Range]:
    """A parameter's default limits and its alternatives: wide limits, or a slope's other sign.

    `bounded_by` is the family whose range the curve's plateaus must stay in, if there is one.
    """
    if isinstance(role, Level) and bounded_by is not None:
        return [(bounded_by.min_response + _RANGE_MARGIN, bounded_by.max_response - _RANGE_MARGIN)]
    if isinstance(role, Slope):
        return [role.limits, (-role.limits[1], -role.limits[0])]
    return role.ranges(span)


def _span_of_each_set(shape: Shape, cells: Cells) -> Span:
    """The span of the doses at which each data set has a response."""
    doses = cells.doses[:, 0]
    is_tested = (cells.counts[:, 0] > 0) & ((doses > 0) | (not shape.log_base))
    highest = np.where(is_tested, doses, doses.min()).max(0)
    # A repeat of the highest dose does not change a span, so it stands in for the others.
    return shape.span(np.where(is_tested, doses, highest))


def parameter_space(
    model: Model,
    family: Family,
    doses: Float[Numbers, " doses"],
    given: Mapping[str, Range],
    covariates: int = 0,
    cells: Cells | None = None,
) -> ParameterSpace:
    """Describe the parameters of a model that is to be fitted at some doses.

    Args:
        model: The model.
        family: The family of the responses.
        doses: The doses, which set the default limits and the starting values.
        given: The user's limits by parameter, which replace all others.
        covariates: The number of covariates, whose coefficients follow the model's parameters.
        cells: The cells of several data sets. If given, each set gets the default limits of the
            doses at which it has responses.
    """
    shape = shape_of(model)
    span = Span.of(doses) if shape is None else shape.span(doses)
    span_for_limits = span if shape is None or cells is None else _span_of_each_set(shape, cells)
    roles = [Role() if shape is None else shape.role(name) for name in model.estimated]
    bounded_by = family if family.is_counted and gives_response(model) else None
    ranges = [
        [given[name]] if name in given else _allowed_ranges(role, span_for_limits, bounded_by)
        for name, role in zip(model.estimated, roles, strict=True)
    ]
    return ParameterSpace(
        roles=roles + [Level()] * covariates,
        ranges=ranges + [[UNLIMITED]] * covariates,
        guess=[values_of(model)[name] for name in model.estimated] + [0.0] * covariates,
        span=span,
        is_builtin=shape is not None,
    )


def bounds_of(ranges: list[Range]) -> Bounds:
    """Turn one range for each parameter into arrays of (parameters, sets)."""
    xp = arrays()
    ends = xp.broadcast_arrays(*(xp.asarray(end, float) for limits in ranges for end in limits))
    table = xp.stack(ends).reshape(len(ranges), 2, -1)
    return Bounds(table[:, 0], table[:, 1])


class LimitChoice(NamedTuple):
    """One range for each parameter, within which a search may fit.

    Attributes:
        is_wide: Whether they replace the default limits only if a test rejects those.
        direction: The sign of the slope that they allow; 0 if the model has no signed slope.
    """

    ranges: list[Range]
    is_wide: bool
    direction: int


def limit_choices(space: ParameterSpace) -> list[LimitChoice]:
    """The limits that a search may try, with the default ones first.

    A model whose slope may have either sign has one choice for each sign. Any other has its default
    limits, and then every combination of wide ones.
    """
    parameters = list(zip(space.roles, space.ranges, strict=True))
    if any(isinstance(role, Slope) and len(allowed) > 1 for role, allowed in parameters):
        falling = [
            allowed[-1] if isinstance(role, Slope) else allowed[0] for role, allowed in parameters
        ]
        return [
            LimitChoice(space.default_ranges, is_wide=False, direction=1),
            LimitChoice(falling, is_wide=False, direction=-1),
        ]
    choices = [LimitChoice(space.default_ranges, is_wide=False, direction=0)]
    if any(len(allowed) > 1 for allowed in space.ranges):
        combinations = itertools.product(*(allowed[1:] or allowed for allowed in space.ranges))
        choices += [LimitChoice(list(ranges), is_wide=True, direction=0) for ranges in combinations]
    return choices
