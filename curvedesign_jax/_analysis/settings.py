"""The options that analysis and simulation have in common."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from .._curves.targets import is_curve_target
from .._problem.comparison import is_dose_target
from .._runtime import sizes
from .._runtime.errors import CurveDesignError, brief
from .._runtime.values import choice, numbers, positive, whole

TESTS = ("band", "pointwise", "bootstrap")
BANDS = ("wald", "likelihood")
TESTS_NEED_ONE_SHAPE = (
    "The pointwise and the bootstrap test take the shape as known, and cannot allow for its choice "
    "among candidates."
)
_OF_CURVES = {"band": "the simultaneous band", "pointwise": "the pointwise bounds"}
_OF_NUMBERS = {"band": "the simultaneous intervals", "pointwise": "the one-sided bounds"}


def name_of_test(test: str, target: str = "curve", band: str = "wald") -> str:
    """A test in words."""
    name = (_OF_CURVES if is_curve_target(target) else _OF_NUMBERS).get(test, "the bootstrap test")
    return name.replace("simultaneous", "simultaneous likelihood") if band == "likelihood" else name


class Margin(NamedTuple):
    """The lowest and highest contrast that is similar, on the contrasts' own scale."""

    lower: float
    upper: float

    def holds(self, lower: Any, upper: Any) -> Any:
        """Whether bounds lie within it. One that is NaN does not."""
        return (self.lower < lower) & (upper < self.upper)

    def room(self, contrast: Any) -> Any:
        """How far contrasts lie inside it; negative for those outside."""
        return np.minimum(contrast - self.lower, self.upper - contrast)


def margin_ends(margin: Any, ratios: bool) -> tuple[float, float]:
    """The user's margin as a pair, on the scale that they gave it on."""
    if isinstance(margin, (tuple, list)):
        return margin[0], margin[1]
    return (1 / margin if ratios else -margin), margin


def margin_text(margin: Any) -> str:
    """A margin as it was given."""
    return f"{margin[0]:g} to {margin[1]:g}" if isinstance(margin, (tuple, list)) else f"{margin:g}"


def _checked_margin(margin: Any, ratios: bool) -> Any:
    given = numbers("margin", margin)
    if given.shape == (2,):
        if not (0 < given[0] < 1 < given[1] if ratios else given[0] < 0 < given[1]):
            example = "1, as 0.8 and 1.2 do" if ratios else "0, as -0.2 and 0.3 do"
            raise CurveDesignError(
                f"A margin's lower and upper limit must lie on both sides of {example}, unlike "
                f"{brief(margin)}."
            )
        return tuple(given.tolist())
    given = float(positive("margin", margin))
    if ratios and given <= 1:
        raise CurveDesignError(
            f"The margin of a ratio is a factor above 1, not {given:g}. For 0.8 to 1.25, give 1.25."
        )
    return given


@dataclasses.dataclass(frozen=True)
class Settings:
    """The checked options of an analysis. `target` is `"function"` for one of the user's."""

    margin: Any
    alpha: float
    replicates: int
    seed: int
    band: str
    target: str
    over_shapes: bool = False

    @classmethod
    def checked(
        cls,
        margin: Any,
        alpha: Any,
        replicates: Any,
        seed: Any,
        band: Any = "wald",
        target: Any = "curve",
        over_shapes: bool = False,
    ) -> "Settings":
        """The settings, or the error that names a bad one."""
        if not 0 < numbers("alpha", alpha, 0) < 0.5:
            raise CurveDesignError(
                f"alpha must be between 0 and 0.5, such as 0.05, not {brief(alpha)}."
            )
        band = choice("band", band, BANDS)
        if over_shapes and not isinstance(target, str):
            raise CurveDesignError(
                "A target function has no meaning with candidates, whose parameters differ. Use "
                "the target curve or target_dose."
            )
        return cls(
            None if margin is None else _checked_margin(margin, is_dose_target(target)),
            float(alpha),
            whole("replicates", replicates, int(np.ceil(1 / alpha - 1 - 1e-9)), sizes.REPLICATES),
            whole("seed", seed, 0, 2**53),
            "likelihood" if over_shapes else band,
            str(target) if isinstance(target, str) else "function",
            over_shapes,
        )

    @property
    def ratios(self) -> bool:
        """Whether doses are compared, by their logarithms."""
        return self.target in ("potency", "target_dose")

    @property
    def reach(self) -> Margin:
        """The margin on the scale of the contrasts; without one, a margin that holds nothing."""
        if self.margin is None:
            return Margin(0.0, 0.0)
        ends = margin_ends(self.margin, self.ratios)
        return Margin(*(np.log(ends) if self.ratios else ends))

    @property
    def tests(self) -> tuple[str, ...]:
        """Those that apply."""
        return TESTS[: 1 if self.over_shapes else 3 if is_curve_target(self.target) else 2]

    def checked_test(self, test: Any) -> str:
        """The name of a test that suits the target."""
        name = choice("test", test, TESTS)
        if self.over_shapes and name != "band":
            raise CurveDesignError(f"{TESTS_NEED_ONE_SHAPE} Use the test band, or one model.")
        if name == "bootstrap" and not is_curve_target(self.target):
            raise CurveDesignError(
                "The bootstrap test is about the largest difference of curves. For this target, "
                "use the test band or pointwise."
            )
        return name

    def random(self, stream: int) -> np.random.Generator:
        """A stream of its own for each use, so that one result does not depend on another."""
        return np.random.default_rng([self.seed, stream])
