"""Comparing whole curves: the band of their contrasts, and the three tests of similarity."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._runtime.errors import CurveDesignError
from ..._theory.curve_mesh import curve_mesh
from ..contrasts import Comparison, contrasts_with_errors, differences
from ..dose_grid import dose_grid, highest
from ..fitting.fitted_groups import FittedGroups
from ..options.comparing import CompareOptions
from ..records import ComparisonRecord
from ..results.fields import Band, SimilarityTest
from .base import BandMethod, Bands
from .likelihood.ratio import LikelihoodRatio
from .margin_test import MarginTest
from .similarity import SimilarityResults, is_within_margin, observed_bands, similarity_test
from .wald import wald_extremes

# Other starts of each curve that are tried for the band of one shape alone, which is only shown.
_STARTS_FOR_ONE_SHAPE = 2


class CurveGrid(NamedTuple):
    """The doses at which fitted curves are compared, and where they differ most.

    Attributes:
        comparison: The contrasts of the curves at the band's doses.
        mesh: Doses that resolve every feature of the curves, between which maxima are sought.
        max_differences: The largest absolute value of each contrast.
        max_doses: The dose at which each has it.
    """

    comparison: Comparison
    mesh: Float[np.ndarray, " mesh"]
    max_differences: Float[np.ndarray, " contrasts"]
    max_doses: Float[np.ndarray, " contrasts"]

    @property
    def max_difference_dose(self) -> float:
        """The dose of the largest difference of all."""
        return float(self.max_doses[self.max_differences.argmax()])


def curve_grid(
    fitted: FittedGroups,
    weights: Float[np.ndarray, "contrasts groups"],
    options: CompareOptions,
    region: Float[np.ndarray, "2"],
    scale: str,
) -> CurveGrid:
    """Choose the doses of the band, which include that of the largest difference."""
    is_log = scale == "log"
    fits = [each["fit"] for each in fitted.candidate_records] or fitted.fits
    mesh = curve_mesh([(fit.model, fit.family) for fit in fits], region, is_log)
    on_mesh = Comparison(weights, options.target_name if options.compares_curves else "curve", mesh)

    def absolute_differences(doses: np.ndarray) -> np.ndarray:
        return np.abs(differences(fitted.regression, on_mesh.at(doses), fitted.estimate))

    largest, where = highest(absolute_differences, mesh)
    doses = dose_grid(mesh, np.concatenate(fitted.doses), is_log)
    return CurveGrid(on_mesh.at(np.union1d(doses, where[largest.argmax()])), mesh, largest, where)


def curve_band(
    fitted: FittedGroups, comparison: Comparison, options: CompareOptions
) -> tuple[BandMethod, Bands, Band]:
    """The band of the curves' contrasts: its method, its arrays, and what the user sees of it."""
    difference, error = contrasts_with_errors(fitted.regression, comparison, fitted.estimate)
    if not (is_finite := np.isfinite(difference + error).all((0, 2))).all():
        raise CurveDesignError(
            f"A fitted curve is not finite at dose {comparison.z[is_finite.argmin()]:.6g}. Narrow "
            "the region."
        )
    method, bands = observed_bands(fitted, comparison, options, stream=0)
    rows = slice(None) if len(bands.estimate) > 1 else 0
    band = Band(
        doses=comparison.z,
        difference=bands.estimate[rows, :, 0],
        lower=bands.ends[0, rows, :, 0],
        upper=bands.ends[1, rows, :, 0],
        critical_value=bands.critical.item(),
        failed_refits=bands.failed,
        method=options.band,
    )
    return method, bands, band


def _pointwise_and_bootstrap_tests(
    fitted: FittedGroups, grid: CurveGrid, options: CompareOptions, bands: Bands
) -> list[SimilarityTest]:
    regression = fitted.regression
    pointwise = wald_extremes(
        regression,
        grid.comparison,
        fitted.estimate,
        grid.mesh,
        factor=bands.one_sided[:, :1],
        floors=np.zeros_like(bands.floors),
        trusted=bands.trusted,
    )
    smallest = np.inf
    p_value = None if options.margin is None else 1.0
    failed = 0
    if len(regression.arms) > 1 and np.isfinite(pointwise).all():
        test = MarginTest(
            regression, grid.comparison, regression.data, fitted.estimate, options, fitted.units
        )
        smallest, p_value, failed = test.smallest_margin(
            float(grid.max_differences.max()), np.abs(pointwise).max(0)
        )
    similar = None if p_value is None else p_value <= options.alpha
    return [
        similarity_test("pointwise", options, pointwise),
        SimilarityTest("bootstrap", similar, smallest, p_value=p_value, failed_refits=failed),
    ]


def _tests_by_shape(
    fitted: FittedGroups, comparison: Comparison, options: CompareOptions, bands: Bands
) -> tuple[SimilarityTest, ...]:
    """The band's test if every group were known to have each candidate shape in turn."""
    if fitted.candidates is None:
        return ()
    regression = fitted.regression
    tests = []
    for number in range(len(fitted.options.candidates)):
        one_shape = fitted.candidates.only(number)
        ratio = LikelihoodRatio(regression, comparison, fitted.estimate, one_shape)
        edges = ratio.edges(regression.data, fitted.estimate, bands.critical, _STARTS_FOR_ONE_SHAPE)
        tests.append(similarity_test("band", options, edges.ends))
    return tuple(tests)


def compare_curves(
    fitted: FittedGroups, grid: CurveGrid, options: CompareOptions
) -> SimilarityResults:
    """Find the band of the curves' contrasts, and test whether they are within the margin."""
    comparison = grid.comparison
    method, bands, band = curve_band(fitted, comparison, options)
    extremes = method.extremes(fitted.regression.data, fitted.estimate, bands, grid.mesh)
    tests = [similarity_test("band", options, extremes, bands.failed)]
    if not options.has_candidates:
        tests += _pointwise_and_bootstrap_tests(fitted, grid, options, bands)
    comparisons: list[ComparisonRecord] = [
        {
            "weights": fitted.weights_by_name(comparison.weights[k]),
            "max_difference": float(grid.max_differences[k]),
            "dose": float(grid.max_doses[k]),
            "lower": lower,
            "upper": upper,
            "similar": is_within_margin(options, lower, upper),
        }
        for k, (lower, upper) in enumerate(extremes.T.tolist())
    ]
    return SimilarityResults(
        comparison,
        band.critical_value,
        {each.name: each for each in tests},
        tuple(comparisons),
        band,
        tests_by_shape=functools.partial(_tests_by_shape, fitted, comparison, options, bands),
    )
