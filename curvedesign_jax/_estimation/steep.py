"""Finishing fits that steepen ever more slowly, as those of a jump between two doses do.

With one dose inside the jump, the midpoint must close in on that dose as the slope rises. Newton's
steps crawl along such a narrow, curved valley. With the slope held the rest is an easy fit, so the
valley is followed by a line search on the slope's profile.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from .._runtime.blocks import either
from .data import Data
from .descent import BestFits, Bounds
from .levenberg_marquardt import descend
from .system import System

# The first step in the slope's logarithm, which leaves the other parameters near their optimum.
_FIRST_LOG_STEP = 0.25
# From this close to the best slope, Newton's steps converge.
_MIN_LOG_STEP = 0.002
# Enough to go from a slope of 3 to the limit of 100, or part of the way and then to close in.
_MAX_STEPS = 24
# A step counts as no worse if it adds less than this share to the misfit.
_MISFIT_TOLERANCE = 1e-9
# A misfit below this share of the responses' sum of squares is only rounding.
_MISFIT_ROUNDING = 1e-24


def finish_steep_fits(
    system: System,
    data: Data,
    bounds: Bounds,
    fits: BestFits,
    slopes: Sequence[int],
    wanted: Bool[np.ndarray, " sets"],
) -> BestFits:
    """Continue the `wanted` unconverged fits along the profile of each slot in `slopes`."""
    rounding = _MISFIT_ROUNDING * (data.cells.counts * data.means**2).sum((0, 1))

    def refit_if_no_worse(
        fits: BestFits,
        start: Float[np.ndarray, "parameters 1 sets"],
        limits: Bounds,
        needed: Bool[np.ndarray, " sets"],
    ) -> tuple[BestFits, Bool[np.ndarray, " sets"]]:
        local = descend(system, data, start, limits, weights=np.ones((1, 1, 1)), needed=needed)
        is_no_worse = needed & (local.misfit[0] <= fits.misfit * (1 + _MISFIT_TOLERANCE) + rounding)
        refits = BestFits(local.theta, local.misfit[0], local.converged, fits.attempt)
        return either(is_no_worse, refits, fits), is_no_worse

    for slot in slopes:
        is_slope = (np.arange(len(fits.theta)) == slot)[:, None, None]
        log_step = np.where(wanted & ~fits.converged, _FIRST_LOG_STEP, 0.0)
        has_moved = np.zeros(log_step.size, bool)
        for _ in range(_MAX_STEPS):
            start = np.clip(np.where(is_slope, np.exp(log_step) * fits.theta, fits.theta), *bounds)
            needed = (abs(log_step) >= _MIN_LOG_STEP) & (start != fits.theta)[slot, 0]
            if not needed.any():
                break
            with_slope_held = Bounds(*(np.where(is_slope, start, end) for end in bounds))
            fits, is_taken = refit_if_no_worse(fits, start, with_slope_held, needed)
            log_step = np.where(is_taken, log_step, -log_step / 2) * needed
            has_moved |= is_taken
        # Only a fit in which the slope is free can count as converged.
        fits = fits._replace(converged=fits.converged & ~has_moved)
        if has_moved.any():
            fits = refit_if_no_worse(fits, fits.theta, bounds, has_moved)[0]
    return fits
