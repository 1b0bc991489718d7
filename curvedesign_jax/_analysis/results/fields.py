"""What an analysis finds, before it is put into words."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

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

# These fields are computed when first read, since they can take long and no verdict rests on them:
# the band of the curves beside a dose target, and what one shape or one unit alone would give.
_LAZY_FIELDS = ("band", "_tests_by_shape", "_ratios_by_unit")
SIMILAR_IN_WORDS = {True: "yes", False: "not shown", None: ""}


@dataclasses.dataclass(frozen=True, eq=False)
class Band:
    """A simultaneous confidence band for the difference of two curves.

    With confidence 1 - alpha, it contains the true difference at every dose at once. With several
    contrasts, it does so for all of them, and `difference`, `lower` and `upper` have a row for
    each. With one group, it is the band of that group's curve.

    Attributes:
        doses: The doses at which the band is given.
        difference: The estimated difference at each dose: the first curve minus the second.
        lower: The lower edge of the band at each dose.
        upper: The upper edge of the band at each dose.
        critical_value: For a Wald band, its half width in standard errors. The band is wider than
            that near a dose at which the difference is known exactly, as it is at dose 0 for curves
            with a shared placebo. For a likelihood band, the largest excess deviance within it.
        failed_refits: The number of bootstrap refits that did not converge, and were left out.
        method: How the band was found: `"wald"` or `"likelihood"`.

    Examples:
        >>> dose = [0, 1, 3, 10, 30, 100] * 2
        >>> y = [1, 24, 51, 76, 92, 96, 0, 10, 22, 51, 74, 92]
        >>> table = {"drug": ["a"] * 6 + ["b"] * 6, "dose": dose, "y": y}
        >>> columns = {"group": "drug", "dose": "dose", "response": "y"}
        >>> band = cd.analyze(table, **columns, models="emax", replicates=99).band
        >>> round(float(band.difference.max()), 2)
        29.24
        >>> bool(np.all(band.lower < band.upper))
        True
    """

    doses: Float[np.ndarray, " grid"]
    difference: Float[np.ndarray, "*contrasts grid"]
    lower: Float[np.ndarray, "*contrasts grid"]
    upper: Float[np.ndarray, "*contrasts grid"]
    critical_value: float
    failed_refits: int
    method: str = "wald"


class Points(NamedTuple):
    """A group's rows as plots show them, or an even sample of the rows if they are many.

    Attributes:
        dose: The dose of each row.
        response: The response of each row.
        residual: The Pearson residual of each row.
        unit: The experimental unit of each row, if one was named.
        adjusted: The mean at each distinct dose, adjusted to the values of the covariates at which
            the curves are compared; None without covariates.
    """

    dose: Float[np.ndarray, " rows"]
    response: Float[np.ndarray, " rows"]
    residual: Float[np.ndarray, " rows"]
    unit: Shaped[np.ndarray, " rows"] | None
    adjusted: Float[np.ndarray, " doses"] | None


class UnitRatio(NamedTuple):
    """A ratio of doses within one experimental unit. It is None if the unit cannot be fitted."""

    unit: str
    comparison: ComparisonRecord | None


class _LazyField:
    """A field that may be set to a function. The first read calls it, and keeps its result."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, instance: object, owner: type) -> object:
        if instance is None:
            return self
        if callable(value := vars(instance)[self._name]):
            value = vars(instance)[self._name] = value()
        return value

    def __set__(self, instance: object, value: object) -> None:
        vars(instance)[self._name] = value


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SimilarityTest(Tabular):
    """One test that every contrast of the groups lies within the margin.

    `Analysis.tests` holds one for each test that applies. For a potency or a target dose, the
    margins and the bounds are ratios of doses.

    Attributes:
        name: Which test it is: `"band"`, `"pointwise"` or `"bootstrap"`.
        similar: Whether the test shows similarity, whatever the checks of the assumptions say. It
            is None if no margin was given.
        smallest_margin: The margin above which the test would show similarity.
        lower: The lowest of the lower confidence bounds. It is None for the bootstrap test.
        upper: The highest of the upper confidence bounds. It is None for the bootstrap test.
        p_value: The p-value of the bootstrap test. It is None for the other tests, and if no margin
            was given.
        failed_refits: The number of bootstrap refits that did not converge, and were left out.

    Examples:
        >>> dose = [0, 1, 3, 10, 30, 100] * 2
        >>> y = [1, 24, 51, 76, 92, 96, 0, 10, 22, 51, 74, 92]
        >>> table = {"drug": ["a"] * 6 + ["b"] * 6, "dose": dose, "y": y}
        >>> columns = {"group": "drug", "dose": "dose", "response": "y"}
        >>> analysis = cd.analyze(table, **columns, models="emax", margin=40, replicates=99)
        >>> test = analysis.tests["pointwise"]
        >>> test.similar, round(test.smallest_margin, 2)
        (True, 31.28)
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

    def _tables(self) -> list[list[dict[str, object]]]:
        fields = {key.replace("_", " "): value for key, value in dataclasses.asdict(self).items()}
        row = {"test": fields.pop("name"), **fields, "similar": SIMILAR_IN_WORDS[self.similar]}
        return [[row]]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AnalysisFields(Tabular):
    """The fields of an `Analysis`, whose docstring describes the public ones.

    They are a class of their own so that `wording` can use them without importing `Analysis`.

    Attributes:
        _points: Each group's rows, for the plots.
        _missing: The group and the dose of each row that was dropped for a missing value.
        _tests_by_shape: With candidates, the test that each shape alone would give.
        _ratios_by_unit: For a dose target, the ratios within each experimental unit.
        _allows_candidates: Whether the other options go with candidates, so that a message may
            recommend them.
    """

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

    def __getstate__(self) -> dict[str, object]:
        # A pickle holds the results of the lazy fields, and not the functions that give them.
        return vars(self) | {name: getattr(self, name) for name in _LAZY_FIELDS}

    @property
    def _failed_checks(self) -> list[Check]:
        return [check for check in self.assumptions if check["held"] is False]

    @property
    def similar(self) -> bool | None:
        """Whether the chosen test shows similarity, and no check fails; None without a margin."""
        return self.tests[self.test].similar and not self._failed_checks

    @property
    def smallest_margin(self) -> float:
        """The margin above which the chosen test shows similarity."""
        return self.tests[self.test].smallest_margin


# They are set after the class is made, since a dataclass would take them for default values.
for _name in _LAZY_FIELDS:
    setattr(AnalysisFields, _name, _LazyField(_name))
