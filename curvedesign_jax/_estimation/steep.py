"""Finishing fits that steepen ever more slowly, as those of a jump between two doses do.

With one dose inside the jump, the midpoint must close in on that dose as the slope rises. Newton's
steps crawl along such a narrow, curved valley. With the slope held the rest is an easy fit, so the
valley is followed by a line search on the slope's profile.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from .._runtime.blocks import either
from .data import Data
from .descent import BestFits, Bounds, descend
from .system import System

# The first step in the slope's logarithm, which leaves the other parameters near their optimum.
_FIRST_STEP = 0.25
# From this close to the best slope, Newton's steps converge.
_LAST_STEP = 0.002
# Enough to go from a slope of 3 to the limit of 100, or part of the way and then to close in.
_STEPS = 24
# A step is no worse if it adds less than this share to the misfit,
_SAME = 1e-9
# or this share of the responses' sum of squares, which is rounding.
_ROUNDING = 1e-24


def finish_steep_fits(
    system: System,
    data: Data,
    bounds: Bounds,
    fits: BestFits,
    slopes: Sequence[int],
    wanted: Bool[np.ndarray, " sets"],
) -> BestFits:
    """Carry on with unconverged fits, along the profile of each parameter that may be a slope."""
    rounding = _ROUNDING * (data.cells.counts * data.means**2).sum((0, 1))

    def improved(
        fits: BestFits, start: np.ndarray, limits: Bounds, needed: np.ndarray
    ) -> tuple[BestFits, Bool[np.ndarray, " sets"]]:
        found = descend(system, data, start, limits, np.ones((1, 1, 1)), needed=needed)
        is_no_worse = needed & (found.misfit[0] <= fits.misfit * (1 + _SAME) + rounding)
        new = BestFits(found.theta, found.misfit[0], found.converged, fits.attempt)
        return either(is_no_worse, new, fits), is_no_worse

    for slot in slopes:
        is_slope = (np.arange(len(fits.theta)) == slot)[:, None, None]
        step = np.where(wanted & ~fits.converged, _FIRST_STEP, 0.0)
        has_moved = np.zeros(step.size, bool)
        for _ in range(_STEPS):
            start = np.clip(np.where(is_slope, np.exp(step) * fits.theta, fits.theta), *bounds)
            needed = (abs(step) >= _LAST_STEP) & (start != fits.theta)[slot, 0]
            if not needed.any():
                break
            held = Bounds(*(np.where(is_slope, start, end) for end in bounds))
            fits, is_taken = improved(fits, start, held, needed)
            step = np.where(is_taken, step, -step / 2) * needed
            has_moved |= is_taken
        # Only a fit in which the slope is free can count as converged.
        fits = fits._replace(converged=fits.converged & ~has_moved)
        if has_moved.any():
            fits = improved(fits, fits.theta, bounds, has_moved)[0]
    return fits
