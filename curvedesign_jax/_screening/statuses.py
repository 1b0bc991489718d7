"""Each curve's effective dose (ED) with its interval, or the status that says why it has none."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._analysis.options.comparing import CompareOptions
from .._curves.families import Family
from .._curves.model import Model
from .._curves.shape import shape_of
from .._estimation.data import Data
from .._estimation.system import estimands
from .batches import Batch, DoseRanges, ScreenCells
from .fit_checks import FittedCells, find_flat_and_poor_fits
from .fits import BatchFits, CurveModel
from .patterns import KNOWN_VARIANCE_DF
from .plateaus import lacks_plateau

STATUSES = (
    "fitted",
    "flat",
    "poor fit",
    "no plateau",
    "ED outside the tested doses",
    "too few doses",
    "failed",
)
# Arrays hold a status as its position in `STATUSES`.
FITTED, FLAT, POOR_FIT, NO_PLATEAU, ED_OUTSIDE, TOO_FEW_DOSES, FAILED = range(len(STATUSES))


class Outcomes(NamedTuple):
    """Each curve's status, and its ED with the confidence limits. Those are NaN unless `FITTED`."""

    status: Int[np.ndarray, " sets"]
    dose: Float[np.ndarray, " sets"]
    lower: Float[np.ndarray, " sets"]
    upper: Float[np.ndarray, " sets"]


def statuses_before_fitting(
    model: Model, family: Family, cells: ScreenCells
) -> tuple[Bool[np.ndarray, " groups"], Int[np.ndarray, " groups"]]:
    """Which compounds can be fitted, and the status that each keeps if it is not."""
    parameter_count = len(model.estimated)
    has_enough_data = cells.cells_per_group >= parameter_count
    if family.has_sigma:
        # Sigma needs a degree of freedom of its own.
        has_enough_data &= np.add.reduceat(cells.rows, cells.offsets[:-1]) > parameter_count
    shape = shape_of(model)
    is_in_domain = cells.lowest_doses >= (0 if shape and shape.from_zero else -np.inf)
    can_be_fitted = has_enough_data & cells.is_possible & is_in_domain
    return can_be_fitted, np.where(has_enough_data, FAILED, TOO_FEW_DOSES)


def _delta_method_intervals(
    fits: BatchFits, data: Data, options: CompareOptions
) -> tuple[Float[np.ndarray, " sets"], Float[np.ndarray, "2 sets"]]:
    """Each curve's ED, and its t interval by the delta method on the log scale."""
    from scipy.special import stdtrit

    estimate = fits.estimate
    level_or_effect = np.full((1, 1, 1), options.positions[0])
    log_doses, whitened_gradients = estimands(
        fits.system,
        data.cells,
        options.target_name,
        "standard",
        estimate.theta,
        estimate.relative,
        level_or_effect,
    )
    log_dose = log_doses[0, 0]
    standard_error = np.sqrt((whitened_gradients**2).sum(0)[0, 0] * estimate.variances[0])
    # A quantile is slow, and a batch has few distinct degrees of freedom.
    degrees_of_freedom, index = np.unique(
        np.minimum(fits.degrees_of_freedom, KNOWN_VARIANCE_DF), return_inverse=True
    )
    half_width = stdtrit(degrees_of_freedom, 1 - options.alpha / 2)[index] * standard_error
    return np.exp(log_dose), np.exp([log_dose - half_width, log_dose + half_width])


def _neighbouring_doses(
    data: Data, dose: Float[np.ndarray, " sets"], ranges: DoseRanges
) -> Float[np.ndarray, "2 sets"]:
    """The tested doses below and above the one that is nearest to `dose` on the log scale.

    Where there is none below, the result is 0. Where there is none above, it is not finite.
    """
    is_tested = (data.cells.counts > 0) & (data.cells.doses > 0)
    tested = np.where(is_tested, data.cells.doses, np.nan)[:, 0]
    distances = np.nan_to_num(np.abs(np.log(tested / dose)), nan=np.inf)
    nearest = np.take_along_axis(tested, distances.argmin(0)[None], 0)
    below = np.where(tested < nearest, tested, 0.0).max(0)
    above = np.where(tested > nearest, tested, ranges.highest * np.inf).min(0)
    return np.stack([below, above])


def _intervals_of_steps(
    data: Data,
    dose: Float[np.ndarray, " sets"],
    t_interval: Float[np.ndarray, "2 sets"],
    ranges: DoseRanges,
) -> Float[np.ndarray, "2 sets"]:
    """Intervals for curves that jump between two doses, whose ED may be anywhere in the jump.

    An interval spans the tested doses around the ED. It also spans the t interval, if that stays
    within the tested range.
    """
    lower, upper = t_interval
    below, above = neighbours = _neighbouring_doses(data, dose, ranges)
    is_within = np.isfinite(upper) & (lower >= ranges.lowest_positive) & (upper <= ranges.highest)
    union = np.stack([np.minimum(below, lower), np.maximum(above, upper)])
    return np.where(is_within, union, neighbours)


def classify_curves(
    curve_model: CurveModel,
    batch: Batch,
    fits: BatchFits,
    fitted: FittedCells,
    ranges: DoseRanges,
    options: CompareOptions,
) -> Outcomes:
    """Find the status of each curve of a batch, and the ED of those that are `FITTED`."""
    data = batch.data
    dose, interval = _delta_method_intervals(fits, data, options)
    # These are the signs of a curve that jumps between two doses, and has no useful standard error.
    is_step = fits.nonlinear_on_limit | fits.uncertainty.separated[0] | ~np.isfinite(interval[1])
    lower, upper = np.where(is_step, _intervals_of_steps(data, dose, interval, ranges), interval)
    is_bounded = (lower > 0) & np.isfinite(upper)

    # A share of the full effect needs both plateaus. The dose for a given effect does not.
    needs_plateaus = options.target_name == "potency"
    is_flat, is_poor = find_flat_and_poor_fits(curve_model, fits, data, fitted)
    is_outside = (dose < ranges.lowest_positive) | (dose > ranges.highest)
    # Of several statuses that apply, the first counts.
    applies = {
        FAILED: ~fits.has_fit,
        FLAT: is_flat,
        POOR_FIT: is_poor,
        ED_OUTSIDE: is_outside | (np.isnan(dose) & (not needs_plateaus)),
        NO_PLATEAU: needs_plateaus & (np.isnan(dose) | ~is_bounded),
    }
    if needs_plateaus:
        # This test refits, so it is left to the curves that have passed every other.
        has_passed = ~np.any(list(applies.values()), 0)
        applies[NO_PLATEAU] |= lacks_plateau(curve_model, batch, fits, needed=has_passed)
    status = np.where((fits.estimate.converged | is_step) & is_bounded, FITTED, FAILED)
    for code, where in reversed(applies.items()):
        status = np.where(where, code, status)
    return Outcomes(status, *np.where(status == FITTED, [dose, lower, upper], np.nan))
