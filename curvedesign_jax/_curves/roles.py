"""What a built-in shape's parameters do, and so which values a fit may give them.

The default limits steady a fit that the data do not determine. Wide ones take their place where the
data are clearly against them. All is plain arithmetic, so that limits can follow traced doses.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._runtime.values import namespace

Range = tuple[Any, Any]
UNLIMITED = (-np.inf, np.inf)


class Span(NamedTuple):
    """How far some doses reach. Those below 0 are centred or logarithms, and count from `start`.

    Attributes:
        lowest: The distance from `start` to the next dose.
        top: That to the highest.
    """

    start: Any
    lowest: Any
    top: Any

    @classmethod
    def of(cls, doses: Float[Any, "doses ..."]) -> "Span":
        """The span of the doses; with a column for each data set, that of each."""
        xp = namespace(doses)
        start = xp.where(doses.min(0) < 0, doses.min(0), 0.0)
        top = xp.where(doses.max(0) > start, doses.max(0) - start, 1.0)
        return cls(start, xp.where(doses > start, doses - start, top).min(0), top)

    @property
    def least(self) -> Any:
        """A dose that is clearly below every tested one."""
        return namespace(self).minimum(0.001 * self.top, 0.02 * self.lowest)


@dataclasses.dataclass(frozen=True)
class Role:
    """A parameter without limits.

    Attributes:
        positive: Whether it must be above 0.
        linear: Whether it enters the mean linearly.
        is_dose: Whether it is a dose, so that a limit on it is a limit on the potency.
    """

    positive: bool = False
    linear = False
    is_dose = False

    def ranges(self, span: Span) -> list[Range]:
        """Its default limits, and then each wide range to try."""
        return [UNLIMITED]

    def usual(self, span: Span) -> Range:
        """The sizes among which a fit starts, as far as its limits allow."""
        return UNLIMITED


class Linear(Role):
    """A parameter that enters the mean linearly."""

    linear = True


class Level(Linear):
    """A plateau of the response itself, which must be one that the family can have."""


class DoseLike(Role):
    """A dose above 0, such as an ED50."""

    is_dose = True

    def ranges(self, span: Span) -> list[Range]:
        start, _, top = span
        return [
            (span.least - start, 1.5 * top - start),
            (1e-3 * span.least - start, 1e4 * top - start),
        ]

    def usual(self, span: Span) -> Range:
        return span.least - span.start, 30 * span.top - span.start


class AnyDose(DoseLike):
    """A dose with wide limits from the first, since drc sets none."""

    def ranges(self, span: Span) -> list[Range]:
        return super().ranges(span)[1:]

    def usual(self, span: Span) -> Range:
        return 0.1 * span.lowest, 10 * span.top


class Midpoint(Role):
    """A place on the dose axis, of either sign."""

    is_dose = True

    def ranges(self, span: Span) -> list[Range]:
        start, _, top = span
        lower = namespace(span).where(start < 0, start - 0.5 * top, span.least)
        return [(lower, start + 1.5 * top), (start - 3 * top, start + 4 * top)]


class Width(Role):
    """The stretch of dose over which a step rises."""

    def ranges(self, span: Span) -> list[Range]:
        narrowest = namespace(span).minimum(0.01 * span.top, 0.2 * span.lowest)
        return [(narrowest, 0.5 * span.top), (0.01 * span.lowest, 20 * span.top)]


class Growth(Role):
    """The stretch of dose over which an exponential grows by e, or decays if it is negative."""

    def ranges(self, span: Span) -> list[Range]:
        top = span.top
        slowest = 1e4 * span.top
        return [(0.1 * top, 2 * top), (0.004 * top, slowest), (-slowest, -0.05 * span.lowest)]


@dataclasses.dataclass(frozen=True)
class Exponent(Role):
    """A power. Without `wide` limits, `limits` are all that it has, and it starts in `typical`."""

    limits: Range = (0.5, 10.0)
    wide: Range | None = None
    typical: Range = UNLIMITED

    def ranges(self, span: Span) -> list[Range]:
        return [self.limits] if self.wide is None else [self.limits, self.wide]

    def usual(self, span: Span) -> Range:
        return self.typical


@dataclasses.dataclass(frozen=True)
class Slope(Exponent):
    """A power whose sign says whether the curve rises or falls. A fit takes that from the data."""

    limits: Range = (0.02, 100.0)
    typical: Range = (0.3, 15.0)


@dataclasses.dataclass(frozen=True)
class Known(Role):
    """A parameter that is never estimated: `value`, unless it is given.

    Attributes:
        per_top_dose: Its multiple of the top dose in a fit, if it has no `value`.
    """

    value: float | None = None
    per_top_dose: float = 0.0
