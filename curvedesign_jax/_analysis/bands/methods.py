"""The choice of the band method, for analyses and simulations alike."""

from ..._estimation.estimate import Estimate
from ..._estimation.jackknife import UnitCounts
from ..._estimation.regression import Regression
from ..contrasts import Comparison
from ..fitting.candidates import Candidates
from ..options.comparing import CompareOptions
from .base import BandEffort, BandMethod
from .likelihood.methods import CandidatesBand, JackknifeLikelihoodBand, LikelihoodBand
from .wald import BootstrapBand, JackknifeBand, TIntervals


def band_method(
    regression: Regression,
    comparison: Comparison,
    options: CompareOptions,
    effort: BandEffort,
    near: Estimate,
    *,
    units: UnitCounts | None = None,
    candidates: Candidates | None = None,
) -> BandMethod:
    """Choose the band method that suits the options, the target and the data.

    Args:
        regression: The groups with their models and doses.
        comparison: The contrasts that get a band.
        options: Give the kind of band, alpha and the number of bootstrap replicates.
        effort: `FOR_ANALYSIS` or `FOR_SIMULATION`.
        near: One fit that all data sets will lie near: the observed one, or a simulation's truth.
        units: The experimental units, if the data have any.
        candidates: The candidate shapes, if the shape of the curves is not known.
    """
    common = (regression, comparison, options, effort)
    if options.band == "likelihood":
        if units is not None:
            return JackknifeLikelihoodBand(*common, units)
        if candidates is not None:
            return CandidatesBand(*common, near, candidates)
        return LikelihoodBand(*common, near)
    if units is not None:
        return JackknifeBand(*common, units)
    return BootstrapBand(*common) if comparison.is_of_curves else TIntervals(*common)
