"""The options that analysis and simulation have in common."""

import dataclasses
import statistics
from typing import Any

import numpy as np

from .._problem import limits
from .._problem.values import choice, numbers, positive, whole
from .._runtime.errors import CurveDesignError, brief

TESTS = ("band", "pointwise", "bootstrap")
BANDS = ("wald", "likelihood")
_OF_CURVES = {"band": "the simultaneous band", "pointwise": "the pointwise bounds"}
_OF_NUMBERS = {"band": "the simultaneous intervals", "pointwise": "the one-sided bounds"}


def name_of_test(test: str, target: str = "curve", band: str = "wald") -> str:
    """A test in words."""
    name = (_OF_CURVES if target == "curve" else _OF_NUMBERS).get(test, "the bootstrap test")
    return name.replace("simultaneous", "simultaneous likelihood") if band == "likelihood" else name


@dataclasses.dataclass(frozen=True)
class Settings:
    """The checked options of an analysis. `target` is `"function"` for one of the user's."""

    margin: float | None
    alpha: float
    replicates: int
    seed: int
    band: str
    target: str

    @classmethod
    def checked(
        cls,
        margin: Any,
        alpha: Any,
        replicates: Any,
        seed: Any,
        band: Any = "wald",
        target: Any = "curve",
    ) -> "Settings":
        """The settings, or the error that names a bad one."""
        if not 0 < numbers("alpha", alpha, 0) < 0.5:
            raise CurveDesignError(
                f"alpha must be between 0 and 0.5, such as 0.05, not {brief(alpha)}."
            )
        found = cls(
            None if margin is None else float(positive("margin", margin)),
            float(alpha),
            whole("replicates", replicates, int(np.ceil(1 / alpha - 1 - 1e-9)), limits.REPLICATES),
            whole("seed", seed, 0, 2**53),
            choice("band", band, BANDS),
            str(target) if isinstance(target, str) else "function",
        )
        if found.ratios and found.margin is not None and found.margin <= 1:
            raise CurveDesignError(
                f"The margin of a ratio is a factor above 1, not {margin:g}. For 0.8 to 1.25, "
                "give 1.25."
            )
        return found

    @property
    def ratios(self) -> bool:
        """Whether doses are compared, by their logarithms."""
        return self.target in ("potency", "target_dose")

    @property
    def reach(self) -> float:
        """The margin on the scale of the contrasts; 0 if there is none."""
        return (
            0.0
            if self.margin is None
            else float(np.log(self.margin))
            if self.ratios
            else self.margin
        )

    def checked_test(self, test: Any) -> str:
        """The name of a test that suits the target."""
        if (name := choice("test", test, TESTS)) == "bootstrap" and self.target != "curve":
            raise CurveDesignError(
                "The bootstrap test is about the largest difference of curves. For this target, "
                "use the test band or pointwise."
            )
        return name

    def random(self, stream: int) -> np.random.Generator:
        """A stream of its own for each use, so that one result does not depend on another."""
        return np.random.default_rng([self.seed, stream])

    @property
    def quantile(self) -> float:
        """The normal quantile of a one-sided bound."""
        return statistics.NormalDist().inv_cdf(1 - self.alpha)
