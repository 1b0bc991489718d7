"""Comparing two fitted curves: the band for their difference, and three tests of similarity."""

import dataclasses
import statistics
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .._formats.display import FORMAT, Tabular, finite_or_none
from .._problem import limits as size_limits
from .._problem.problem import Problem
from .._problem.values import choice, interval, numbers, positive, whole
from .._runtime.errors import CurveDesignError, brief
from .bootstrap import critical_values, dose_grid, highest, p_values
from .curve import Curve, Sample, as_model, check_limits
from .fit import Fit, fits_of
from .regression import Data, Estimate, Regression

TESTS = ("band", "pointwise", "bootstrap")
TEST_NAMES = {
    "band": "the simultaneous band",
    "pointwise": "the pointwise bounds",
    "bootstrap": "the bootstrap test",
}
_BISECTIONS = 10


@dataclasses.dataclass(frozen=True)
class Settings:
    """The checked options of an analysis."""

    margin: float | None
    alpha: float
    replicates: int
    seed: int

    @classmethod
    def checked(cls, margin: Any, alpha: Any, replicates: Any, seed: Any) -> "Settings":
        """The settings, or the error that names a bad one."""
        if not 0 < numbers("alpha", alpha, 0) < 0.5:
            raise CurveDesignError(
                f"alpha must be between 0 and 0.5, such as 0.05, not {brief(alpha)}."
            )
        return cls(
            None if margin is None else float(positive("margin", margin)),
            float(alpha),
            whole(
                "replicates", replicates, int(np.ceil(1 / alpha - 1 - 1e-9)), size_limits.REPLICATES
            ),
            whole("seed", seed, 0, 2**53),
        )

    def random(self, stream: int) -> np.random.Generator:
        """A stream of its own for each use, so that one result does not depend on another."""
        return np.random.default_rng([self.seed, stream])

    @property
    def quantile(self) -> float:
        """The normal quantile of a one-sided bound."""
        return statistics.NormalDist().inv_cdf(1 - self.alpha)


@dataclasses.dataclass(frozen=True, eq=False)
class Band:
    """The simultaneous confidence band for the first curve minus the second.

    Attributes:
        doses: Where it is given.
        difference: The estimated difference.
        lower: The band's lower edge.
        upper: Its upper edge.
        critical_value: Its half width in standard errors.
        failed_refits: Bootstrap refits that did not converge, and were left out.
    """

    doses: Float[np.ndarray, " grid"]
    difference: Float[np.ndarray, " grid"]
    lower: Float[np.ndarray, " grid"]
    upper: Float[np.ndarray, " grid"]
    critical_value: float
    failed_refits: int


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SimilarityTest(Tabular):
    """One test that the curves differ by less than a margin everywhere.

    Attributes:
        name: `"band"`, `"pointwise"` or `"bootstrap"`.
        similar: Whether it shows that; None without a margin.
        smallest_margin: The margin above which it would.
        lower: The lowest of the lower bounds, for the first two tests.
        upper: The highest of the upper bounds.
        p_value: That of the bootstrap test.
        failed_refits: Bootstrap refits that did not converge, and were left out.
    """

    name: str
    similar: bool | None
    smallest_margin: float
    lower: float | None = None
    upper: float | None = None
    p_value: float | None = None
    failed_refits: int = 0

    def _lead(self) -> list[str]:
        return [
            f"By {TEST_NAMES[self.name]}, the data support any margin above "
            f"{self.smallest_margin:.4g}."
        ]

    def _tables(self) -> list[list[dict[str, Any]]]:
        fields = {key.replace("_", " "): value for key, value in dataclasses.asdict(self).items()}
        return [
            [
                {"test": fields.pop("name")}
                | fields
                | {"similar": {True: "yes", False: "not shown", None: ""}[self.similar]}
            ]
        ]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Analysis(Tabular):
    """Two fitted curves, and whether they are similar.

    Attributes:
        fits: The fit of each group.
        max_difference: The largest absolute difference of the fitted curves on the region.
        max_difference_dose: Where it is.
        band: The simultaneous band.
        tests: The three tests, by name.
        test: The one that gives the verdict.
        margin: The margin of similarity, if one was given.
        alpha: The level of the tests; the band's confidence is 1 - alpha.
        region: The doses on which the curves are compared.
        shared: The parameters that they have in common.
        replicates: The size of each bootstrap.
        seed: What reproduces it.
        dropped_rows: Rows left out for a missing value.
    """

    fits: tuple[Fit, ...]
    max_difference: float
    max_difference_dose: float
    band: Band
    tests: dict[str, SimilarityTest]
    test: str
    margin: float | None
    alpha: float
    region: tuple[float, float]
    shared: tuple[str, ...]
    replicates: int
    seed: int
    dropped_rows: int

    @property
    def similar(self) -> bool | None:
        """Whether the chosen test shows similarity; None without a margin."""
        return self.tests[self.test].similar

    @property
    def smallest_margin(self) -> float:
        """The margin above which the chosen test shows similarity."""
        return self.tests[self.test].smallest_margin

    @property
    def verdict(self) -> str:
        """The result in a sentence."""
        how = f"by {TEST_NAMES[self.test]} at level {self.alpha:g}"
        least = f"The smallest margin that the data support is {self.smallest_margin:.4g}"
        if self.margin is None:
            return f"{least}, {how}."
        shown = "show" if self.similar else "do not show"
        return (
            f"The data {shown} that the curves are similar within a margin of {self.margin:g}, "
            f"{how}. {least}."
        )

    def to_problem(self, **options: Any) -> Problem:
        """The next trial's problem, with the estimates as guesses. `options` go to `Problem`."""
        doses = np.concatenate([each.doses for each in self.fits])
        space: dict[str, Any] = {} if "doses" in options else {"space": (doses.min(), doses.max())}
        region: dict[str, Any] = (
            {} if options.keys() & {"space", "doses", "measure"} else {"region": self.region}
        )
        options.setdefault("shared", self.shared)
        return Problem([each.to_group() for each in self.fits], **(space | region | options))

    def to_dict(self) -> dict[str, Any]:
        """The result in plain JSON types."""
        result = {
            "format": FORMAT,
            "verdict": self.verdict,
            "similar": self.similar,
            "smallest_margin": self.smallest_margin,
        }
        result |= {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        result |= {
            "fits": [each.to_dict() for each in self.fits],
            "band": dataclasses.asdict(self.band),
        }
        return finite_or_none(
            result
            | {"tests": {name: dataclasses.asdict(each) for name, each in self.tests.items()}}
        )

    def _lead(self) -> list[str]:
        first, second = (each.name for each in self.fits)
        lines = [
            self.verdict,
            f"The fitted curves differ most at dose {self.max_difference_dose:.4g}, by "
            f"{self.max_difference:.6g}. "
            f"Bounds are for {first} minus {second}, on doses {self.region[0]:g} to "
            f"{self.region[1]:g}.",
            *(line for each in self.fits for line in each._lead()),
        ]
        return lines + [f"Rows dropped for a missing value: {self.dropped_rows}."] * (
            self.dropped_rows > 0
        )

    def _tables(self) -> list[list[dict[str, Any]]]:
        return [
            [row for each in results for row in each._tables()[0]]
            for results in (self.tests.values(), self.fits)
        ]


def _by_bounds(
    name: str,
    regression: Regression,
    fits: Estimate,
    grid: np.ndarray,
    factor: float,
    margin: float | None,
    failed: int,
) -> SimilarityTest:
    def reach(sign: int) -> float:
        def edge(doses: np.ndarray) -> np.ndarray:
            difference, error = regression.difference(fits.theta, doses, fits.variances)
            return (sign * difference + factor * error)[:, 0]

        return highest(edge, grid)[0] if np.isfinite(factor) else np.inf

    lower, upper = -reach(-1), reach(1)
    least = max(-lower, upper)
    return SimilarityTest(
        name, None if margin is None else least < margin, least, lower, upper, None, failed
    )


def _by_bootstrap(
    regression: Regression,
    data: Data,
    fits: Estimate,
    grid: np.ndarray,
    settings: Settings,
    bracket: tuple[float, float],
) -> SimilarityTest:
    def test(margin: float, zooms: int = 1) -> tuple[float, int]:
        p, failed = p_values(
            regression, data, fits, grid, margin, settings.replicates, settings.random(1), zooms
        )
        return float(p[0]), int(failed[0])

    (lower, upper), p, failed = bracket, None, 0
    for _ in range(_BISECTIONS):
        if test(upper)[0] <= settings.alpha:
            break
        lower, upper = upper, 2 * upper
    else:
        upper = np.inf
    if settings.margin is not None:
        p, failed = test(settings.margin, 5)
        # The margin that is reported must agree with the verdict at the one that was asked about.
        lower, upper = (
            (lower, min(upper, settings.margin))
            if p <= settings.alpha
            else (max(lower, settings.margin), upper)
        )
    for _ in range(_BISECTIONS if lower < upper < np.inf else 0):
        middle = (lower + upper) / 2
        lower, upper = (lower, middle) if test(middle)[0] <= settings.alpha else (middle, upper)
    return SimilarityTest(
        "bootstrap", None if p is None else p <= settings.alpha, float(upper), None, None, p, failed
    )


def compare(
    samples: Mapping[str, Sample],
    models: Sequence[Any],
    settings: Settings,
    test: str,
    region: Any,
    shared: Sequence[str],
    limits: Any,
    dropped: int,
) -> Analysis:
    """The analysis of two groups' data."""
    test = choice("test", test, TESTS)
    named = [
        (name, as_model(model, samples[name].doses))
        for name, model in zip(samples, models, strict=True)
    ]
    limits = check_limits(limits, named)
    regression = Regression(
        [Curve(name, model, *samples[name][:2], limits, len(shared)) for name, model in named],
        shared,
    )
    if region is None:
        region = (
            max(each.doses[0] for each in samples.values()),
            min(each.doses[-1] for each in samples.values()),
        )
        if region[0] > region[1]:
            raise CurveDesignError(
                "The groups' doses do not overlap. Give the region on which to compare them."
            )
    region = interval("region", region, point=True)
    data = Data(
        tuple(each.means for each in samples.values()),
        np.array([each.within for each in samples.values()]),
    )
    estimate, grid = regression.fit(data), dose_grid(region)
    fits = fits_of(regression, data, estimate, single=True)
    for each in fits:
        if each.sigma <= 1e-12 * np.abs(each.means).max():
            raise CurveDesignError(
                f"Group {each.name!r} lies exactly on its curve, so there is no noise to judge "
                "by. Check the response column."
            )
    difference, error = (
        each[:, 0] for each in regression.difference(estimate.theta, grid, estimate.variances)
    )
    if not np.isfinite(difference + error).all():
        raise CurveDesignError(
            "A fitted curve is not finite at dose "
            f"{grid[np.argmin(np.isfinite(difference + error))]:.6g}. Narrow the region."
        )
    distance, where = highest(
        lambda t: np.abs(regression.difference(estimate.theta, t)[:, 0]), grid
    )
    critical, failed = (
        each[0].item()
        for each in critical_values(
            regression, estimate, grid, settings.alpha, settings.replicates, settings.random(0)
        )
    )
    half = np.where(error > 0, critical, 0.0) * error
    tests = [
        _by_bounds("band", regression, estimate, grid, critical, settings.margin, failed),
        _by_bounds("pointwise", regression, estimate, grid, settings.quantile, settings.margin, 0),
    ]
    tests.append(
        _by_bootstrap(
            regression, data, estimate, grid, settings, (distance, 1.2 * tests[1].smallest_margin)
        )
    )
    return Analysis(
        tuple(fits),
        distance,
        where,
        Band(grid, difference, difference - half, difference + half, critical, failed),
        {each.name: each for each in tests},
        test,
        settings.margin,
        settings.alpha,
        (float(region[0]), float(region[1])),
        tuple(shared),
        settings.replicates,
        settings.seed,
        dropped,
    )
