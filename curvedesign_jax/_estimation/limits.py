"""The limits of one curve's parameters, and the values at which its fit may start."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from .._curves.families import Family
from .._curves.model import Model, values_of
from .._curves.roles import UNLIMITED, Level, Range, Role, Slope, Span
from .._curves.shape import Shape, gives_response, shape_of
from .._runtime.blocks import arrays
from .data import Cells
from .descent import Bounds

# A probability or a rate stays this far inside its range, where its logit or logarithm is finite.
_INSIDE = 1e-10


class ParameterSpace(NamedTuple):
    """A curve's estimated parameters, and then its covariates. Doses and limits may be traced.

    Attributes:
        roles: What each does; for a user's model, nothing is known.
        ranges: Each one's default limits, and then the others that it may have. An end may have a
            value for each data set.
        guess: The model's own values.
        span: That of the doses.
    """

    roles: list[Role]
    ranges: list[list[Range]]
    guess: list[Any]
    span: Span
    is_builtin: bool

    @property
    def enters_linearly(self) -> Bool[np.ndarray, " parameters"]:
        """Whether each is known to enter the model linearly."""
        return np.array([role.linear for role in self.roles])

    def linear(self, family: Family) -> Bool[np.ndarray, " parameters"]:
        """Whether least squares can solve for each exactly."""
        unlimited = np.array([own[0] is UNLIMITED for own in self.ranges])
        return self.enters_linearly & unlimited & (not family.is_counted)


def _ranges(role: Role, span: Span, bounded_by: Family | None) -> list[Range]:
    if isinstance(role, Level) and bounded_by is not None:
        return [(bounded_by.least + _INSIDE, bounded_by.most - _INSIDE)]
    if isinstance(role, Slope):
        return [role.limits, (-role.limits[1], -role.limits[0])]
    return role.ranges(span)


def _span_of_each(shape: Shape, cells: Cells) -> Span:
    """The span of the doses at which each data set has a response."""
    doses = cells.doses[:, 0]
    is_tested = (cells.counts[:, 0] > 0) & ((doses > 0) | (not shape.log_base))
    highest = np.where(is_tested, doses, doses.min()).max(0)
    return shape.span(np.where(is_tested, doses, highest))


def parameter_space(
    model: Model,
    family: Family,
    doses: Any,
    given: Mapping[str, Range],
    covariates: int = 0,
    cells: Cells | None = None,
) -> ParameterSpace:
    """The unknowns of a model at some doses. The `given` limits replace all others.

    With the `cells` of several data sets, each has the default limits of its own doses.
    """
    shape = shape_of(model)
    span = Span.of(doses) if shape is None else shape.span(doses)
    own_span = span if shape is None or cells is None else _span_of_each(shape, cells)
    roles = [Role() if shape is None else shape.role(name) for name in model.estimated]
    bounded_by = family if family.is_counted and gives_response(model) else None
    ranges = [
        [given[name]] if name in given else _ranges(role, own_span, bounded_by)
        for name, role in zip(model.estimated, roles, strict=True)
    ]
    return ParameterSpace(
        roles + [Level()] * covariates,
        ranges + [[UNLIMITED]] * covariates,
        [values_of(model)[name] for name in model.estimated] + [0.0] * covariates,
        span,
        shape is not None,
    )


def bounds_of(ranges: list[Range]) -> Bounds:
    """One range for each parameter, as arrays of (parameters, sets)."""
    xp = arrays()
    ends = xp.broadcast_arrays(*(xp.asarray(end, float) for own in ranges for end in own))
    table = xp.stack(ends).reshape(len(ranges), 2, -1)
    return Bounds(table[:, 0], table[:, 1])


class Choice(NamedTuple):
    """Limits to try. They are `wide`, or are for data that go in one `direction`, or neither."""

    ranges: list[Range]
    wide: bool
    direction: int


def choices(space: ParameterSpace) -> list[Choice]:
    """The default limits, and then each set of wide ones."""
    pairs = list(zip(space.roles, space.ranges, strict=True))
    if any(isinstance(role, Slope) and len(own) > 1 for role, own in pairs):
        rising = [own[0] for _, own in pairs]
        falling = [own[-1] if isinstance(role, Slope) else own[0] for role, own in pairs]
        return [Choice(rising, False, 1), Choice(falling, False, -1)]
    found = [Choice([own[0] for _, own in pairs], False, 0)]
    if any(len(own) > 1 for _, own in pairs):
        wide = itertools.product(*(own[1:] or own for _, own in pairs))
        found += [Choice(list(each), True, 0) for each in wide]
    return found
