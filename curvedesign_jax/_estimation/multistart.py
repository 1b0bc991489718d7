"""Descents of one curve from many starts, within default limits and then wide ones.

An *attempt* is one choice of limits, with the starts that cover it. A single data set is fitted
from many starts side by side. Each of several is fitted from its best start, and from others only
where that fit is doubtful. All of this can be traced.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._runtime.blocks import arrays, either, in_turn, tiled
from .._runtime.compiled import transforming
from .._runtime.values import Numbers
from .data import Data, binned
from .descent import BestFits, Bounds
from .fit_quality import MAX_UNEXPLAINED, gain_needed_to_widen, misfit_of_constant
from .levenberg_marquardt import descend
from .starts.ranking import best_starts, means_on_model_scale
from .system import System

# Data with more cells than this are pooled into so many bins to find a start.
SEARCH_BINS = 200
# A single data set is fitted from this many ranked starts, which fill one block of the kernel.
STARTS_FOR_ONE_SET = 128
# A grid that cannot be ranked is thinned to this many starts: for a single set, and for several.
_UNRANKED_STARTS_FOR_ONE_SET = 4 * STARTS_FOR_ONE_SET
_UNRANKED_STARTS_PER_SET = 8
# One Newton step can underestimate what wide limits gain, so they are tried if it predicts this
# share of the gain that they need.
_PROMISING_SHARE_OF_GAIN = 0.25
# Two fits whose misfits differ by less than this share are the same.
_SAME_MISFIT = 1e-7
# Two starts that end on the same fit confirm it, if its misfit is below this share of a constant's.
# Many starts can end on a flat curve without that being the best.
_MAX_CONFIRMED_SHARE = 0.9
# A fit that ended as a step is tried again with its exponent at this size.
_GENTLE_EXPONENT = 2.0


class SearchSettings(NamedTuple):
    """The static part of a search, which is known before its numbers are.

    Attributes:
        enters_linearly: For each parameter, whether it enters the model linearly.
        steep_from: For each parameter, the size from which the curve is nearly a step; infinite
            unless it is an exponent.
        gives_response: Whether the model gives a probability or rate, and not its logit or log.
        is_wide: For each attempt, whether its limits are wide ones.
        directions: For each attempt, the sign of the slope that its limits allow; 0 for any.
    """

    enters_linearly: tuple[bool, ...]
    steep_from: tuple[float, ...]
    is_builtin: bool
    gives_response: bool
    is_wide: tuple[bool, ...]
    directions: tuple[int, ...]


class Attempts(NamedTuple):
    """Limits, and the starts within them. A first axis, if there is one, runs over the attempts."""

    bounds: Bounds
    starts: Float[Numbers, "*attempts parameters starts sets"]


class _Labels(NamedTuple):
    """What kind each attempt is. `choice` is the position of its limits among all choices."""

    choice: Int[Numbers, "*attempts"]
    is_wide: Bool[Numbers, "*attempts"]
    direction: Int[Numbers, "*attempts"]


class _Progress(NamedTuple):
    """The best fits so far, and what is left to try.

    Attributes:
        misfit_to_beat: What a fit within wide limits must get below; 0 where those are not worth
            trying.
        is_settled: Whether no other start is needed within the default limits.
    """

    best: BestFits
    misfit_to_beat: Float[Numbers, " sets"]
    is_settled: Bool[Numbers, " sets"]


class Descent(NamedTuple):
    """The best descent of each set, with the fields of `LocalFits` that a search needs."""

    theta: Float[Numbers, "parameters 1 sets"]
    misfit: Float[Numbers, " sets"]
    converged: Bool[Numbers, " sets"]
    gain_without_limits: Float[Numbers, " sets"]

    def as_best_fits(self, attempt: Int[Numbers, " sets"]) -> BestFits:
        """These fits, labelled with the attempt whose limits they had."""
        return BestFits(self.theta, self.misfit, self.converged, attempt)


def best_descent(
    system: System,
    data: Data,
    starts: Float[Numbers, "parameters starts sets"],
    bounds: Bounds,
    needed: Bool[Numbers, " sets"],
) -> Descent:
    """Descend from each start of each `needed` set, and keep the best descent of each set."""
    xp = arrays()
    parameters, count = starts.shape[:2]
    sets = needed.size
    starts = xp.broadcast_to(starts, (parameters, count, sets))
    # Each pair of a start and a set becomes a set of its own.
    with_group_axis = Bounds(*(end[:, None] for end in bounds))
    system, data, bounds = tiled((system, data, with_group_axis), count)
    fits = descend(
        system,
        data,
        start=starts.reshape(parameters, 1, -1),
        bounds=bounds,
        weights=xp.ones((1, 1, 1)),
        needed=xp.tile(needed, count),
    )
    misfit = xp.nan_to_num(fits.misfit[0], nan=np.inf, posinf=np.inf)
    descents = Descent(fits.theta, misfit, fits.converged, fits.gain_without_limits)
    if count == 1:
        return descents
    # Of two fits that are the same, one that converged is preferred.
    scores = (misfit * xp.where(fits.converged, 1.0, 1 + _SAME_MISFIT)).reshape(count, -1)
    best = scores.argmin(0) * sets + np.arange(sets)
    return Descent(*(field[..., best] for field in descents))


def bounds_of_attempt(bounds_by_attempt: Bounds, attempt: Int[Numbers, " sets"]) -> Bounds:
    """Each set's limits as (parameters, sets), taken from the attempt that gave its fit."""
    xp = arrays()
    lower, upper = (
        xp.take_along_axis(xp.asarray(end), attempt[None, None], 0)[0] for end in bounds_by_attempt
    )
    return Bounds(lower, upper)


def _one_attempt_per_start(attempts: Attempts) -> tuple[Attempts, _Labels]:
    """Make each start an attempt of its own, so that a set skips the rest once it is settled.

    This is for a user's model, which has only one choice of limits.
    """
    starts = attempts.starts[0].swapaxes(0, 1)[:, :, None]
    zeros = np.zeros(len(starts), int)
    bounds = Bounds(*(end[zeros] for end in attempts.bounds))
    return Attempts(bounds, starts), _Labels(choice=zeros, is_wide=zeros > 0, direction=zeros)


def _run_attempts(
    settings: SearchSettings,
    system: System,
    data: Data,
    attempts: Attempts,
    direction: Float[Numbers, " sets"],
    wanted: Bool[Numbers, " sets"],
) -> BestFits:
    """Run the attempts in turn, each for the sets that still need it."""
    xp = arrays()
    family = system.families[0]
    enters_linearly = np.array(settings.enters_linearly)
    parameters = enters_linearly.size
    sets = max(leaf.shape[-1] for leaf in jax.tree.leaves((system, data, attempts, direction)))
    is_single = sets == 1
    can_rank = settings.is_builtin and enters_linearly.any()
    labels = _Labels(
        choice=np.arange(len(settings.is_wide)),
        is_wide=np.array(settings.is_wide),
        direction=np.array(settings.directions),
    )
    if not settings.is_builtin and not is_single:
        attempts, labels = _one_attempt_per_start(attempts)
    means = means_on_model_scale(system, data, gives_response=settings.gives_response)
    means = xp.broadcast_to(means, (len(means), sets))
    null_misfit = misfit_of_constant(family, data)[0]

    def descend_within(attempt: Attempts, needed: Bool[Numbers, " sets"]) -> Descent:
        starts = attempt.starts
        if can_rank:
            count = min(STARTS_FOR_ONE_SET, starts.shape[1]) if is_single else 1
            starts = best_starts(
                system, data.cells, starts, means, enters_linearly, count=count, needed=needed
            )
        elif settings.is_builtin:
            max_starts = _UNRANKED_STARTS_FOR_ONE_SET if is_single else _UNRANKED_STARTS_PER_SET
            starts = starts[:, :: 1 + starts.shape[1] // max_starts]
        return best_descent(system, data, starts, attempt.bounds, needed)

    def run_attempt(progress: _Progress, labelled: tuple[Attempts, _Labels]) -> _Progress:
        attempt, (choice, is_wide, allowed_direction) = labelled
        previous, misfit_to_beat, is_settled = progress
        needed = xp.where(
            is_wide, misfit_to_beat > 0, ~is_settled & (allowed_direction * direction >= 0)
        )
        if not transforming() and not needed.any():
            return progress
        descent = descend_within(attempt, needed)
        misfit = descent.misfit
        threshold = xp.where(is_wide, misfit_to_beat, previous.misfit * (1 - _SAME_MISFIT))
        is_better = needed & (misfit < threshold)
        best = either(is_better, descent.as_best_fits(choice + 0 * previous.attempt), previous)

        # Wide limits must beat the default ones by a test, and each other by any amount.
        gain = gain_needed_to_widen(family, data, parameters, misfit)
        is_promising = is_single | (descent.gain_without_limits > _PROMISING_SHARE_OF_GAIN * gain)
        to_pass_test = xp.where(is_promising, xp.maximum(misfit - gain, 0.0), 0.0)
        misfit_to_beat = xp.where(
            is_better, xp.where(is_wide, misfit, to_pass_test), misfit_to_beat
        )

        is_repeated = abs(misfit - previous.misfit) <= _SAME_MISFIT * misfit
        is_confirmed = is_repeated & (misfit < _MAX_CONFIRMED_SHARE * null_misfit)
        is_good_fit = is_better & (misfit <= MAX_UNEXPLAINED * null_misfit)
        is_settled = is_settled | (needed & descent.converged & (is_good_fit | is_confirmed))
        return _Progress(best, misfit_to_beat, is_settled)

    infinite = xp.full(sets, np.inf)
    no_fits = BestFits(
        theta=xp.full((parameters, 1, sets), np.nan),
        misfit=infinite,
        converged=infinite < 0,
        attempt=xp.zeros(sets, int),
    )
    initial = _Progress(
        best=no_fits,
        misfit_to_beat=xp.where(wanted, infinite, 0.0),
        is_settled=(infinite < 0) | ~wanted,
    )
    best = in_turn(run_attempt, initial, (attempts, labels)).best
    if is_single or np.isinf(settings.steep_from).all():
        return best
    return _retry_with_gentle_slope(settings, system, data, attempts.bounds, best)


def _retry_with_gentle_slope(
    settings: SearchSettings, system: System, data: Data, bounds_by_attempt: Bounds, best: BestFits
) -> BestFits:
    """Try again the fits that ended as steps. From one start, a step can hide a better slope."""
    xp = arrays()
    is_steep = abs(best.theta) >= np.array(settings.steep_from)[:, None, None]
    needed = is_steep.any((0, 1))
    if not transforming() and not needed.any():
        return best
    start = xp.where(is_steep, xp.sign(best.theta) * _GENTLE_EXPONENT, best.theta)
    bounds = bounds_of_attempt(bounds_by_attempt, best.attempt)
    retried = best_descent(system, data, start, bounds, needed)
    is_better = needed & (retried.misfit < best.misfit * (1 - _SAME_MISFIT))
    return either(is_better, retried.as_best_fits(best.attempt), best)


def multistart(
    settings: SearchSettings,
    system: System,
    data: Data,
    attempts: Attempts,
    direction: Float[Numbers, " sets"],
    wanted: Bool[Numbers, " sets"],
) -> BestFits:
    """The best fit of each `wanted` set over all attempts.

    Data with many cells are searched in bins, and then fitted once in full. `direction` is the sign
    of the slope that each set shows: an attempt whose limits have the other sign is skipped.
    """
    with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
        if len(data.means) <= SEARCH_BINS:
            return _run_attempts(settings, system, data, attempts, direction, wanted)
        few_cells = binned(data, SEARCH_BINS)
        rough = _run_attempts(settings, system, few_cells, attempts, direction, wanted)
        bounds = bounds_of_attempt(attempts.bounds, rough.attempt)
        # The comparison is always true. It gives `wanted` an entry for each set.
        needed = wanted & (rough.attempt >= 0)
        return best_descent(system, data, rough.theta, bounds, needed).as_best_fits(rough.attempt)
