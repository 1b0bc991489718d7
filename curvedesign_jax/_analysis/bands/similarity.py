"""What comparing curves and comparing targets have in common."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..contrasts import Comparison
from ..fitting.fitted_groups import FittedGroups
from ..options.comparing import CompareOptions
from ..records import ComparisonRecord, TargetDose
from ..results.fields import Band, SimilarityTest, UnitRatio
from .base import FOR_ANALYSIS, BandMethod, Bands
from .methods import band_method


class SimilarityResults(NamedTuple):
    """The bands, intervals and tests that compare the fitted groups.

    A part that the verdict does not need is held as a function, so it is computed only on demand.

    Attributes:
        comparison: The contrasts that give the verdict.
        critical_value: The critical value of their band or intervals.
        tests: The tests of similarity, by name.
        comparisons: A record for each contrast; for a target, at each level or effect.
        band: The band of the curves.
        target_doses: For a dose target, each group's own dose with its interval.
        tests_by_shape: With candidates, the test that each shape alone would give.
        ratios_by_unit: For a dose target, the comparisons within each experimental unit.
    """

    comparison: Comparison
    critical_value: float
    tests: dict[str, SimilarityTest]
    comparisons: tuple[ComparisonRecord, ...]
    band: Band | Callable[[], Band]
    target_doses: tuple[TargetDose, ...] = ()
    tests_by_shape: Callable[[], tuple[SimilarityTest, ...]] = tuple
    ratios_by_unit: Callable[[], tuple[UnitRatio, ...]] = tuple


def observed_bands(
    fitted: FittedGroups, comparison: Comparison, options: CompareOptions, stream: int
) -> tuple[BandMethod, Bands]:
    """Choose the band method, and apply it to the observed data.

    `stream` selects one of the independent streams of random numbers that the user's seed gives.
    """
    method = band_method(
        fitted.regression,
        comparison,
        options,
        FOR_ANALYSIS,
        fitted.estimate,
        units=fitted.units,
        candidates=fitted.candidates,
    )
    with np.errstate(over="ignore", invalid="ignore"):
        return method, method.bands(fitted.regression.data, fitted.estimate, options.random(stream))


def is_within_margin(options: CompareOptions, lower: float, upper: float) -> bool | None:
    """Whether two confidence bounds lie within the margin; None without a margin."""
    return None if options.margin is None else bool(options.contrast_margin.holds(lower, upper))


def similarity_test(
    name: str, options: CompareOptions, ends: Float[np.ndarray, "2 ..."], failed_refits: int = 0
) -> SimilarityTest:
    """Test similarity by checking that all confidence bounds lie within the margin.

    `ends` holds the lower and the upper bounds, and a NaN among them counts as infinite. For a dose
    target they are logarithms, and the result has ratios.
    """
    lower = np.nan_to_num(ends[0], nan=-np.inf, neginf=-np.inf).min()
    upper = np.nan_to_num(ends[1], nan=np.inf, posinf=np.inf).max()
    similar = is_within_margin(options, lower, upper)
    figures = np.array([max(-lower, upper), lower, upper])
    if options.compares_doses:
        with np.errstate(over="ignore"):
            figures = np.exp(figures)
    smallest_margin, lower, upper = figures.tolist()
    return SimilarityTest(name, similar, smallest_margin, lower, upper, failed_refits=failed_refits)
