"""Each curve's effective dose with its interval, or the reason why it has none."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._estimation.data import Data
from .._estimation.system import estimands
from .fits import Fits

STATUSES = (
    "fitted",
    "flat",
    "no plateau",
    "ED outside the tested doses",
    "too few doses",
    "failed",
)
FITTED, FLAT, NO_PLATEAU, OUTSIDE, TOO_FEW, FAILED = range(6)
# A curve is flat unless it beats a constant at this level. Of a thousand, 5% would be fifty.
_EFFECT = 0.01
# A plateau is not seen if the doses stop more than this share of the effect short of it,
_SHORT = 0.2
# and the full effect has a standard error above this share of itself.
_UNSURE = 0.1
# This multiple of the highest dose stands for infinity.
_FAR = 1e12
# An effect below this share of the response is rounding error.
_ROUNDING = 1e-12


class Question(NamedTuple):
    """The dose for a level (`"potency"`) or for an effect (`"target_dose"`)."""

    target: str
    goal: float
    alpha: float


class Verdicts(NamedTuple):
    """`code` is a position in `STATUSES`. Only a fitted curve has a dose and its interval."""

    code: Int[np.ndarray, " sets"]
    doses: Float[np.ndarray, "3 sets"]


def _with_errors(fits: Fits, data: Data, target: str, z: np.ndarray) -> tuple[np.ndarray, ...]:
    """A target at each z, and its standard error."""
    theta = fits.estimate.theta
    found = estimands(fits.system, data.cells, target, "standard", theta, fits.estimate.relative, z)
    return found[0][:, 0], np.sqrt((found[1] ** 2).sum(0)[:, 0] * fits.estimate.variances)


def _is_flat(fits: Fits, data: Data) -> Bool[np.ndarray, " sets"]:
    from scipy.special import fdtrc

    more = max(len(fits.estimate.theta) - 1, 1)
    ratio = np.maximum(fits.gain, 0.0) / more / fits.estimate.variances[0]
    size = (data.cells.counts * fits.estimate.relative * data.means**2).sum((0, 1))
    is_clear = fdtrc(more, np.minimum(fits.freedom, 1e9), ratio) < _EFFECT
    return ~is_clear | (fits.gain <= _ROUNDING**2 * size)


def _lacks_plateau(fits: Fits, data: Data, ranges: np.ndarray) -> Bool[np.ndarray, " sets"]:
    z = np.stack([np.maximum(ranges[0], 0.0), ranges[2], _FAR * ranges[2]])[:, None]
    (first, last, full), errors = _with_errors(fits, data, "placebo_adjusted", z)
    is_short = (first / full > _SHORT) | (last / full < 1 - _SHORT)
    return is_short & ~(errors[2] <= _UNSURE * np.abs(full))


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
    fits: Fits, data: Data, ranges: Float[np.ndarray, "3 sets"], question: Question
) -> Verdicts:
    """`ranges` are each curve's lowest dose, its lowest above 0, and its highest."""
    from scipy.special import stdtrit

    z = np.full((1, 1, 1), question.goal)
    (log_dose,), (error,) = _with_errors(fits, data, question.target, z)
    dose = np.exp(log_dose)
    freedom, index = np.unique(np.minimum(fits.freedom, 1e9), return_inverse=True)
    half = stdtrit(freedom, 1 - question.alpha / 2)[index] * error
    ends = np.exp([log_dose - half, log_dose + half])
    # A curve that jumps between two doses has no standard error: its ED may be anywhere there.
    is_step = fits.bent_to_limit | fits.doubts.separated[0] | ~np.isfinite(ends[1])
    gap = _between_neighbours(data, dose, ranges)
    is_usable = np.isfinite(ends[1]) & (ends[0] >= ranges[1]) & (ends[1] <= ranges[2])
    wider = np.stack([np.minimum(gap[0], ends[0]), np.maximum(gap[1], ends[1])])
    ends = np.where(is_step, np.where(is_usable, wider, gap), ends)

    is_level = question.target == "potency"
    is_bounded = (ends[0] > 0) & np.isfinite(ends[1])
    reasons = {
        FAILED: ~fits.found,
        FLAT: _is_flat(fits, data),
        OUTSIDE: (dose < ranges[1]) | (dose > ranges[2]) | (np.isnan(dose) & (not is_level)),
        NO_PLATEAU: is_level
        and (np.isnan(dose) | _lacks_plateau(fits, data, ranges) | ~is_bounded),
    }
    code = np.where((fits.estimate.converged | is_step) & is_bounded, FITTED, FAILED)
    for reason, holds in reversed(reasons.items()):
        code = np.where(holds, reason, code)
    return Verdicts(code, np.where(code == FITTED, [dose, *ends], np.nan))
