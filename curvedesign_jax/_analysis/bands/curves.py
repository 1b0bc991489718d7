"""Comparing whole curves: the band of their contrasts, and the three tests of similarity."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._runtime.errors import CurveDesignError
from ..._theory.curve_mesh import curve_mesh
from ..contrasts import Comparison, contrast_values, contrasts_with_errors
from ..dose_grid import dose_grid, maxima_over_doses
from ..fitting.fitted_groups import FittedGroups
from ..options.comparing import CompareOptions
from ..records import ComparisonRecord
from ..results.fields import Band, SimilarityTest
from .base import BandMethod, Bands
from .likelihood.ratio import LikelihoodRatio
from .margin_test import MarginTest
from .similarity import SimilarityResults, is_within_margin, observed_bands, similarity_test
from .wald import wald_extremes

# The stream of the seed from which the band's critical value is simulated.
_STREAM = 0
# The band of one candidate shape alone decides no verdict, so few extra starting values will do.
_STARTS_FOR_ONE_SHAPE = 2


class CurveGrid(NamedTuple):
    """The doses at which fitted curves are compared, and where they differ most.

    Attributes:
        comparison: The contrasts of the curves at the band's doses.
        mesh: Doses that resolve every feature of the curves, between which maxima are sought.
        max_differences: The largest absolute value of each contrast.
        max_doses: The dose at which each contrast reaches that value.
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
    """Find where the curves differ most in a region, and choose band doses that include it."""
    is_log = scale == "log"
    fits = [record["fit"] for record in fitted.candidate_records] or fitted.fits
    mesh = curve_mesh([(fit.model, fit.family) for fit in fits], region, is_log)
    on_mesh = Comparison(weights, options.target_name if options.compares_curves else "curve", mesh)

    def absolute_differences(
        doses: Float[np.ndarray, "doses columns"],
    ) -> Float[np.ndarray, "contrasts doses columns"]:
        return np.abs(contrast_values(fitted.regression, on_mesh.at(doses), fitted.estimate))

    max_differences, max_doses = maxima_over_doses(absolute_differences, mesh)
    doses = dose_grid(mesh, np.concatenate(fitted.doses), is_log)
    doses = np.union1d(doses, max_doses[max_differences.argmax()])
    return CurveGrid(on_mesh.at(doses), mesh, max_differences, max_doses)


def curve_band(
    fitted: FittedGroups, comparison: Comparison, options: CompareOptions
) -> tuple[BandMethod, Bands, Band]:
    """Find the simultaneous band of the curves' contrasts.

    Returns:
        The method that was chosen, the band as that method gives it, and the public `Band`.
    """
    difference, error = contrasts_with_errors(fitted.regression, comparison, fitted.estimate)
    is_finite = np.isfinite(difference + error).all((0, 2))
    if not is_finite.all():
        raise CurveDesignError(
            f"A fitted curve is not finite at dose {comparison.z[is_finite.argmin()]:.6g}. Narrow "
            "the region, so that it leaves that dose out."
        )
    method, bands = observed_bands(fitted, comparison, options, stream=_STREAM)
    # The public band of a single contrast has no axis for the contrasts.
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
    """The two tests of similarity that need no simultaneous band.

    The pointwise test (Bretz et al., 2018) checks the one-sided bounds at each dose. The bootstrap
    test is that of `margin_test`. It shows no similarity if it cannot be made, as for one group or
    for infinite bounds.
    """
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
    smallest_margin = np.inf
    p_value = None if options.margin is None else 1.0
    failed = 0
    if len(regression.arms) > 1 and np.isfinite(pointwise).all():
        test = MarginTest(
            regression, grid.comparison, regression.data, fitted.estimate, options, fitted.units
        )
        smallest_margin, p_value, failed = test.smallest_margin(
            float(grid.max_differences.max()), guesses=np.abs(pointwise).max(0)
        )
    similar = None if p_value is None else p_value <= options.alpha
    return [
        similarity_test("pointwise", options, pointwise),
        SimilarityTest(
            "bootstrap", similar, smallest_margin, p_value=p_value, failed_refits=failed
        ),
    ]


def _tests_by_shape(
    fitted: FittedGroups, comparison: Comparison, options: CompareOptions, bands: Bands
) -> tuple[SimilarityTest, ...]:
    """For each candidate, the band's test of similarity if every group had that shape."""
    if fitted.candidates is None:
        return ()
    regression = fitted.regression
    tests = []
    for candidate in range(len(fitted.options.candidates)):
        one_shape = fitted.candidates.only(candidate)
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
        comparison=comparison,
        critical_value=band.critical_value,
        tests={test.name: test for test in tests},
        comparisons=tuple(comparisons),
        band=band,
        tests_by_shape=functools.partial(_tests_by_shape, fitted, comparison, options, bands),
    )
