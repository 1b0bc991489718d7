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
    """The comparison of fitted groups. What no verdict needs is a function, to be called if wanted.

    Attributes:
        comparison: The contrasts that give the verdict.
        critical_value: The critical value of their band or intervals.
        band: The band of the curves.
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
    """Choose the band method, and apply it to the observed data with one stream of the seed."""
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
    """Test that all lower and upper bounds are within the margin. A NaN bound shows nothing."""
    lower = np.nan_to_num(ends[0], nan=-np.inf, neginf=-np.inf).min()
    upper = np.nan_to_num(ends[1], nan=np.inf, posinf=np.inf).max()
    similar = is_within_margin(options, lower, upper)
    figures = np.array([max(-lower, upper), lower, upper])
    with np.errstate(over="ignore"):
        smallest, lower, upper = (np.exp(figures) if options.compares_doses else figures).tolist()
    return SimilarityTest(name, similar, smallest, lower, upper, failed_refits=failed_refits)
