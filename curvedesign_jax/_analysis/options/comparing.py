"""What to compare, on which doses, and by which band and test."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._curves.targets import is_curve_target
from ..._keywords.declarations import CompareKeywords
from ..._keywords.signatures import declared_in
from ..._problem.comparison import SCALES, checked_target, is_dose_target
from ..._problem.problem import Problem
from ..._runtime import sizes
from ..._runtime.errors import CurveDesignError, brief, unknown
from ..._runtime.names import meant
from ..._runtime.values import choice, interval, numbers, whole
from ..dose_grid import is_dilution_series
from .fitting import FitOptions
from .margins import GivenMargin, Margin, checked_margin, checked_slope_margin, margin_ends

TESTS = ("band", "pointwise", "bootstrap")
BANDS = ("wald", "likelihood")
TESTS_NEED_ONE_SHAPE = (
    "The pointwise and the bootstrap test take the shape as known, and cannot allow for its choice "
    "among candidates."
)
_TESTS_OF_CURVES = {"band": "the simultaneous band", "pointwise": "the pointwise bounds"}
_TESTS_OF_NUMBERS = {"band": "the simultaneous intervals", "pointwise": "the one-sided bounds"}
# Seeds up to this survive a round trip through JSON.
_MAX_SEED = 2**53


def name_of_test(test: str, target: str = "curve", band: str = "wald") -> str:
    """The name of a test of similarity, for a sentence."""
    names = _TESTS_OF_CURVES if is_curve_target(target) else _TESTS_OF_NUMBERS
    name = names.get(test, "the bootstrap test")
    return name.replace("simultaneous", "simultaneous likelihood") if band == "likelihood" else name


def checked_alpha(alpha: object) -> float:
    """Check a significance level."""
    if not 0 < (level := float(numbers("alpha", alpha, 0))) < 0.5:
        raise CurveDesignError(
            f"alpha must be between 0 and 0.5, such as 0.05, not {brief(alpha)}."
        )
    return level


def _with_defaults_of(study: Problem, given: CompareKeywords) -> CompareKeywords:
    """The keywords, with a study's values for those that are not set."""
    defaults = {name: getattr(study, name) for name in ("region", "compare", "target")}
    defaults["scale"] = "log" if study.scale == "log" else None
    if given.target in (None, study.target):
        defaults |= {"levels": study.levels, "effects": study.effects}
    unset = {name: value for name, value in defaults.items() if getattr(given, name) is None}
    return dataclasses.replace(given, **unset)


@dataclasses.dataclass(frozen=True, kw_only=True)
class CompareOptions(CompareKeywords):
    """The checked `CompareKeywords`. `region` and `scale` may be None until the doses are known.

    Attributes:
        has_candidates: Whether the band must allow for the choice among candidate shapes.
    """

    margin: GivenMargin | None = None
    slope_margin: tuple[float, float] | None = None
    compare: str | Sequence[Mapping[str, float]] = "reference"
    target: str | Callable[..., object] = "curve"
    levels: Float[np.ndarray, " levels"] | None = None
    effects: Float[np.ndarray, " effects"] | None = None
    has_candidates: bool = False

    @classmethod
    def checked(cls, keywords: Mapping[str, object], fit_options: FitOptions) -> "CompareOptions":
        """Check those of a user's keywords that are about the comparison."""
        given = CompareKeywords(**declared_in(CompareKeywords, keywords))
        if fit_options.study is not None:
            given = _with_defaults_of(fit_options.study, given)
        has_candidates = bool(fit_options.candidates)
        target, levels, effects = checked_target(
            given.target or "curve", given.levels, given.effects
        )
        alpha = checked_alpha(given.alpha)
        band = choice("band", given.band, BANDS)
        # With fewer, even the largest bootstrap statistic would be below the quantile.
        min_replicates = int(np.ceil(1 / alpha - 1 - 1e-9))
        values: dict[str, Any] = vars(given) | {
            "margin": checked_margin(given.margin, is_dose_target(target)),
            "slope_margin": checked_slope_margin(given.slope_margin),
            "alpha": alpha,
            "band": "likelihood" if has_candidates else band,
            "compare": "reference" if given.compare is None else given.compare,
            "target": target,
            "levels": levels,
            "effects": effects,
            "scale": None if given.scale is None else choice("scale", given.scale, SCALES),
            "replicates": whole("replicates", given.replicates, min_replicates, sizes.REPLICATES),
            "seed": whole("seed", given.seed, 0, _MAX_SEED),
        }
        options = cls(**values, has_candidates=has_candidates)
        options._check_combinations()
        return dataclasses.replace(options, test=options.checked_test(given.test))

    def _check_combinations(self) -> None:
        if self.has_candidates and self.target_name == "function":
            raise CurveDesignError(
                "A target function has no meaning with candidates, whose parameters differ. Use "
                "the target curve or target_dose."
            )
        if self.slope_margin is not None and self.target_name != "potency":
            raise CurveDesignError(
                "slope_margin judges parallelism, which only a relative potency needs. Give the "
                "target potency, or remove it."
            )
        if self.slope_margin is not None and self.has_candidates:
            raise CurveDesignError(
                "slope_margin has no meaning with candidates, whose slopes are not the same "
                "parameter. Give one model, or remove it."
            )

    def checked_test(self, test: object) -> str:
        """Check that a test of similarity suits the target and the models."""
        name = choice("test", test, TESTS)
        if self.has_candidates and name != "band":
            raise CurveDesignError(f"{TESTS_NEED_ONE_SHAPE} Use the test band, or one model.")
        if name == "bootstrap" and not self.compares_curves:
            raise CurveDesignError(
                "The bootstrap test is about the largest difference of curves. For this target, "
                "use the test band or pointwise."
            )
        return name

    @property
    def target_name(self) -> str:
        """The name of the target, which is `"function"` for one of the user's."""
        return str(self.target) if isinstance(self.target, str) else "function"

    @property
    def compares_curves(self) -> bool:
        """Whether whole curves are compared, with or without their placebo."""
        return is_curve_target(self.target_name)

    @property
    def compares_doses(self) -> bool:
        """Whether potencies or target doses are compared, which is done by their logarithms."""
        return is_dose_target(self.target)

    @property
    def positions(self) -> Float[np.ndarray, " z"]:
        """For a dose target, its levels or its effects."""
        return np.asarray(self.effects if self.levels is None else self.levels)

    @property
    def needs_one_shape(self) -> bool:
        """Whether the test, the target or a margin for slopes takes each shape as known."""
        return self.test != "band" or self.target_name == "function" or bool(self.slope_margin)

    @property
    def contrast_margin(self) -> Margin:
        """The margin on the scale of the contrasts. If none was given, nothing lies within it."""
        if self.margin is None:
            return Margin(0.0, 0.0)
        ends = margin_ends(self.margin, self.compares_doses)
        return Margin(*(np.log(ends) if self.compares_doses else ends))

    @property
    def tests(self) -> tuple[str, ...]:
        """The tests of similarity that apply."""
        if self.has_candidates:
            return ("band",)
        return TESTS if self.compares_curves else ("band", "pointwise")

    def random(self, stream: int) -> np.random.Generator:
        """A random generator. Each use has its own stream, so that no result depends on another."""
        return np.random.default_rng([self.seed, stream])

    def with_reference_first(self, groups: list[str]) -> list[str]:
        """The groups in the order of the results."""
        if self.reference is None:
            return groups
        if (first := meant(self.reference, groups)) is None:
            raise unknown("reference group", self.reference, groups)
        return [first, *(name for name in groups if name != first)]

    def region_and_scale(
        self, doses: Sequence[Float[np.ndarray, " doses"]]
    ) -> tuple[Float[np.ndarray, "2"], str]:
        """The region and the scale, with the defaults that follow from each group's doses.

        A log scale that the user asks for leaves dose 0 out of the region, as it does in a study.
        One that is recognised from a dilution series keeps the controls in.
        """
        is_log = self.scale == "log"
        if is_log and any(each.min() < 0 or not each.any() for each in doses):
            raise CurveDesignError(
                'scale = "log" needs doses from 0 up. If they are logarithms already, give '
                "log_dose."
            )
        region = self.region
        if region is None:
            lowest = max(each[each > 0].min() if is_log else each.min() for each in doses)
            highest = min(each.max() for each in doses)
            if lowest > highest and self.compares_curves:
                raise CurveDesignError(
                    "The groups' doses do not overlap. Give the region on which to compare them."
                )
            region = sorted([lowest, highest])
        scale = self.scale or ("log" if all(map(is_dilution_series, doses)) else "linear")
        return interval("region", region, point=True), str(scale)
