"""Margins of similarity, as users give them and as tests use them."""

from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float

from ..._runtime.errors import CurveDesignError, brief
from ..._runtime.values import numbers, positive

# One number, for a difference either way or a ratio either way; or the lower and the upper limit.
GivenMargin = float | tuple[float, float]
_Values = TypeVar("_Values", float, np.ndarray)


class Margin(NamedTuple):
    """The lowest and the highest contrast that count as similar. For ratios, their logarithms."""

    lower: float
    upper: float

    def holds(self, lower: _Values, upper: _Values) -> Bool[np.ndarray, "..."]:
        """Whether confidence bounds lie within the margin. A bound that is NaN does not."""
        return np.logical_and(self.lower < lower, upper < self.upper)

    def slack(self, contrast: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        """How far contrasts lie inside the margin; negative for those outside."""
        return np.minimum(contrast - self.lower, self.upper - contrast)


def margin_ends(margin: GivenMargin, of_ratios: bool) -> tuple[float, float]:
    """The lower and the upper limit of a margin, on the scale that the user gave it on."""
    if isinstance(margin, (tuple, list)):
        return margin[0], margin[1]
    return (1 / margin if of_ratios else -margin), margin


def margin_text(margin: GivenMargin) -> str:
    """A margin as it was given, for a sentence."""
    return f"{margin[0]:g} to {margin[1]:g}" if isinstance(margin, (tuple, list)) else f"{margin:g}"


def checked_margin(margin: object, of_ratios: bool) -> GivenMargin | None:
    """Check that a margin lies on both sides of no difference."""
    if margin is None:
        return None
    ends = numbers("margin", margin)
    if ends.shape == (2,):
        if not (0 < ends[0] < 1 < ends[1] if of_ratios else ends[0] < 0 < ends[1]):
            example = "1, as 0.8 and 1.2 do" if of_ratios else "0, as -0.2 and 0.3 do"
            raise CurveDesignError(
                f"A margin's lower and upper limit must lie on both sides of {example}, unlike "
                f"{brief(margin)}."
            )
        return float(ends[0]), float(ends[1])
    size = float(positive("margin", margin))
    if of_ratios and size <= 1:
        raise CurveDesignError(
            f"The margin of a ratio is a factor above 1, not {size:g}. For 0.8 to 1.25, give 1.25."
        )
    return size


def checked_slope_margin(margin: object) -> tuple[float, float] | None:
    """Check the limits for a ratio of slopes. One number is a factor either way."""
    if margin is None:
        return None
    ends = numbers("slope_margin", margin)
    if ends.shape == () and ends > 1:
        ends = np.array([1 / ends, ends])
    if ends.shape != (2,) or not 0 < ends[0] < 1 < ends[1] < np.inf:
        raise CurveDesignError(
            "slope_margin must give limits for a ratio on both sides of 1, such as 0.8 and 1.25, "
            f"or one factor above 1, not {brief(margin)}."
        )
    return float(ends[0]), float(ends[1])
