"""What an analysis finds, before it is put into words."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._formats.output.display import Tabular
from ..._problem.comparison import Contrast
from ..options.comparing import name_of_test
from ..options.margins import GivenMargin
from ..records import (
    Check,
    ComparisonRecord,
    DispersionTest,
    HypothesisTest,
    Outlier,
    SharingTest,
    SourceFile,
    TargetDose,
)
from .fit import CandidateRecord, Fit

# No verdict rests on the band of a dose target, or on what one shape or one unit alone would give.
_DEFERRED = ("band", "_tests_by_shape", "_ratios_by_unit")
SIMILAR_IN_WORDS = {True: "yes", False: "not shown", None: ""}


@dataclasses.dataclass(frozen=True, eq=False)
class Band:
    """The simultaneous confidence band for the first curve minus the second.

    With several contrasts, `difference`, `lower` and `upper` have a row for each.

    Attributes:
        doses: Where it is given.
        difference: The estimated difference.
        lower: The band's lower edge.
        upper: Its upper edge.
        critical_value: Its half width in standard errors; for a likelihood band, the greatest
            excess deviance within it. Near a dose at which the curves are pinned, it is wider.
        failed_refits: Bootstrap refits that did not converge, and were left out.
        method: `"wald"` or `"likelihood"`.
    """

    doses: Float[np.ndarray, " grid"]
    difference: Float[np.ndarray, "*contrasts grid"]
    lower: Float[np.ndarray, "*contrasts grid"]
    upper: Float[np.ndarray, "*contrasts grid"]
    critical_value: float
    failed_refits: int
    method: str = "wald"


class Points(NamedTuple):
    """A group's rows, or a sample of them if they are many.

    Attributes:
        residual: Pearson's.
        unit: The experimental unit of each, if that was named.
        adjusted: The mean at each distinct dose, moved to the covariates at which the curves are
            compared; None without covariates.
    """

    dose: np.ndarray
    response: np.ndarray
    residual: np.ndarray
    unit: np.ndarray | None
    adjusted: np.ndarray | None


class UnitRatio(NamedTuple):
    """A ratio of doses within one experimental unit; None if that cannot be fitted alone."""

    unit: str
    comparison: ComparisonRecord | None


class _OnFirstUse:
    """A field that may be given as a function, which is called when someone first looks at it."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type) -> Any:
        if instance is None:
            return self
        if callable(value := vars(instance)[self._name]):
            value = vars(instance)[self._name] = value()
        return value

    def __set__(self, instance: Any, value: Any) -> None:
        vars(instance)[self._name] = value


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SimilarityTest(Tabular):
    """One test that every contrast is within a margin. For a dose target, all figures are ratios.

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
            f"By {name_of_test(self.name)}, the data support any margin above "
            f"{self.smallest_margin:.4g}."
        ]

    def _tables(self) -> list[list[dict[str, Any]]]:
        fields = {key.replace("_", " "): value for key, value in dataclasses.asdict(self).items()}
        return [
            [{"test": fields.pop("name")} | fields | {"similar": SIMILAR_IN_WORDS[self.similar]}]
        ]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AnalysisFields(Tabular):
    """The fields of an `Analysis`, whose docstring says what each is."""

    fits: tuple[Fit, ...]
    max_difference: float
    max_difference_dose: float
    band: Band
    tests: dict[str, SimilarityTest]
    test: str
    margin: GivenMargin | None
    alpha: float
    region: tuple[float, float]
    shared: tuple[str, ...]
    replicates: int
    seed: int
    dropped_rows: int
    comparisons: tuple[ComparisonRecord, ...] = ()
    target_doses: tuple[TargetDose, ...] = ()
    compare: str | tuple[Contrast, ...] = "reference"
    target: str | Callable[..., object] = "curve"
    levels: Float[np.ndarray, " levels"] | None = None
    effects: Float[np.ndarray, " effects"] | None = None
    scale: str = "linear"
    unit: str | None = None
    interval_method: str = "wald"
    pooled: bool = False
    covariates: dict[str, float | dict[str, float]] = dataclasses.field(default_factory=dict)
    lack_of_fit: HypothesisTest | None = None
    parallelism: SharingTest | None = None
    dispersion: DispersionTest | None = None
    unused_rows: int = 0
    notes: tuple[str, ...] = ()
    assumptions: tuple[Check, ...] = ()
    outliers: tuple[Outlier, ...] = ()
    experimental_unit: str | None = None
    units: int | None = None
    source: SourceFile | None = None
    options: dict[str, object] = dataclasses.field(default_factory=dict)
    candidates: tuple[CandidateRecord, ...] = ()
    _points: tuple[Points, ...] = ()
    _missing: tuple[tuple[str, float], ...] = ()
    _tests_by_shape: tuple[SimilarityTest, ...] = ()
    _ratios_by_unit: tuple[UnitRatio, ...] = ()
    _allows_candidates: bool = True

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {name: getattr(self, name) for name in _DEFERRED}

    @property
    def _failed(self) -> list[Check]:
        return [each for each in self.assumptions if each["held"] is False]

    @property
    def similar(self) -> bool | None:
        """Whether the chosen test shows similarity, and no check fails; None without a margin."""
        return self.tests[self.test].similar and not self._failed

    @property
    def smallest_margin(self) -> float:
        """The margin above which the chosen test shows similarity."""
        return self.tests[self.test].smallest_margin


for _name in _DEFERRED:
    setattr(AnalysisFields, _name, _OnFirstUse(_name))
