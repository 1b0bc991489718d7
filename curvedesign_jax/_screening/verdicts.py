"""Each curve's effective dose with its interval, or the reason why it has none."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._analysis.options.comparing import CompareOptions
from .._estimation.data import Data
from .._estimation.system import estimands
from .batches import Batch
from .fit_checks import FittedCells, flat_and_poor
from .fits import CurveModel, Fits
from .patterns import KNOWN_VARIANCE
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
FITTED, FLAT, POOR_FIT, NO_PLATEAU, OUTSIDE, TOO_FEW, FAILED = range(len(STATUSES))


class Verdicts(NamedTuple):
    """`code` is a position in `STATUSES`. Only a fitted curve has a dose and its interval."""

    code: Int[np.ndarray, " sets"]
    doses: Float[np.ndarray, "3 sets"]


def _with_errors(fits: Fits, data: Data, target: str, z: np.ndarray) -> tuple[np.ndarray, ...]:
    """A target at each z, and its standard error."""
    theta = fits.estimate.theta
    found = estimands(fits.system, data.cells, target, "standard", theta, fits.estimate.relative, z)
    return found[0][:, 0], np.sqrt((found[1] ** 2).sum(0)[:, 0] * fits.estimate.variances)


def _between_neighbours(data: Data, dose: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """The tested doses on both sides of the one that is nearest to each `dose`."""
    doses = np.where((data.cells.counts > 0) & (data.cells.doses > 0), data.cells.doses, np.nan)[
        :, 0
    ]
    apart = np.nan_to_num(np.abs(np.log(doses / dose)), nan=np.inf)
    nearest = np.take_along_axis(doses, apart.argmin(0)[None], 0)
    lower = np.where(doses < nearest, doses, 0.0).max(0)
    return np.stack([lower, np.where(doses > nearest, doses, ranges[2] * np.inf).min(0)])


def verdicts(
    curve_model: CurveModel,
    batch: Batch,
    fits: Fits,
    curve: FittedCells,
    ranges: Float[np.ndarray, "3 sets"],
    options: CompareOptions,
) -> Verdicts:
    """Each curve's status and dose.

    `ranges` are each curve's lowest dose, its lowest above 0, and its highest.
    """
    from scipy.special import stdtrit

    data = batch.data
    z = np.full((1, 1, 1), options.positions[0])
    (log_dose,), (error,) = _with_errors(fits, data, options.target_name, z)
    dose = np.exp(log_dose)
    degrees_of_freedom, index = np.unique(
        np.minimum(fits.degrees_of_freedom, KNOWN_VARIANCE), return_inverse=True
    )
    half = stdtrit(degrees_of_freedom, 1 - options.alpha / 2)[index] * error
    ends = np.exp([log_dose - half, log_dose + half])
    # A curve that jumps between two doses has no standard error: its ED may be anywhere there.
    is_step = fits.nonlinear_on_limit | fits.uncertainty.separated[0] | ~np.isfinite(ends[1])
    gap = _between_neighbours(data, dose, ranges)
    is_usable = np.isfinite(ends[1]) & (ends[0] >= ranges[1]) & (ends[1] <= ranges[2])
    wider = np.stack([np.minimum(gap[0], ends[0]), np.maximum(gap[1], ends[1])])
    ends = np.where(is_step, np.where(is_usable, wider, gap), ends)

    is_level = options.target_name == "potency"
    is_bounded = (ends[0] > 0) & np.isfinite(ends[1])
    is_flat, is_poor = flat_and_poor(curve_model, fits, data, curve)
    reasons = {
        FAILED: ~fits.found,
        FLAT: is_flat,
        POOR_FIT: is_poor,
        OUTSIDE: (dose < ranges[1]) | (dose > ranges[2]) | (np.isnan(dose) & (not is_level)),
        NO_PLATEAU: is_level & (np.isnan(dose) | ~is_bounded),
    }
    code = np.where((fits.estimate.converged | is_step) & is_bounded, FITTED, FAILED)
    if is_level:
        is_open = ~np.any(list(reasons.values()), 0)
        reasons[NO_PLATEAU] |= lacks_plateau(curve_model, batch, fits, is_open)
    for reason, holds in reversed(reasons.items()):
        code = np.where(holds, reason, code)
    return Verdicts(code, np.where(code == FITTED, [dose, *ends], np.nan))
