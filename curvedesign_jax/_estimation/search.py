"""The best fit of one curve to each data set: from many starts, with limits that give way.

A single data set is fitted from many starts side by side. Each of several is fitted from its best
start, and from others only where that leaves a doubt.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._curves.families import Family
from .._curves.model import Model, is_elementary, values_of
from .._curves.roles import Exponent
from .._curves.shape import gives_response
from .._runtime.blocks import arrays, either, in_turn, lanes_as_sets, tiled
from .._runtime.compiled import transforming
from .data import Data, binned
from .descent import BestFits, Bounds, descend
from .gradient_check import check_fits
from .limits import ParameterSpace, bounds_of, choices
from .starts.grid import starts_within
from .starts.ranking import best_starts, on_model_scale
from .starts.rescaling import rescaled_starts
from .steep import finish_steep_fits
from .system import System

# Data with more cells than this are pooled into so many bins to find a start.
BINS = 200
_TRIED = 128
# Default limits give way if a test of them has a p-value below this.
_CLEARLY = 0.02
# The linear estimate of what wide limits gain can be too small, so this share is enough to look.
_WORTH_A_LOOK = 0.25
# A fit is settled if it leaves less than this share of what a constant leaves.
_EXPLAINED = 0.05
# Two fits whose deviances differ by less than this share are the same.
_SAME = 1e-7
# An estimate that differs from its guess by this factor shows a guess in other units.
_FAR = 1000.0
# If most of several data sets show that, each is fitted from so many starts on other scales.
_TRIED_IF_FAR = 16
# A fit from other starts must lower the deviance by this share to replace one from the guesses.
_CLEARLY_LOWER = 0.01
# A fit with a power as large as the first is tried again from the second.
_STEEP = 10.0
_GENTLE = 2.0


class _Recipe(NamedTuple):
    """What is known of a search before its numbers are. `wide` and `directions` are by attempt.

    Attributes:
        steep: For each parameter that is a power, the size from which the curve is nearly a step.
    """

    enters_linearly: tuple[bool, ...]
    steep: tuple[float, ...]
    is_builtin: bool
    gives_response: bool
    wide: tuple[bool, ...]
    directions: tuple[int, ...]


class _Attempt(NamedTuple):
    """Limits, and the starts within them."""

    bounds: Bounds
    starts: Float[Any, "... parameters starts sets"]


class _Progress(NamedTuple):
    """The best fits so far, and what more to try.

    Attributes:
        goal: The misfit that wide limits must get below; 0 where they are not worth trying.
        settled: Whether no other start is needed.
    """

    found: BestFits
    goal: Float[Any, " sets"]
    settled: Bool[Any, " sets"]


@functools.cache
def _critical_values() -> tuple[np.ndarray, np.ndarray]:
    """The quantile of F with one degree of freedom, by the reciprocal of the other degrees."""
    from scipy.special import fdtri

    degrees_of_freedom = np.r_[1e9, 1000, 300, np.arange(120.0, 0, -1)]
    return 1 / degrees_of_freedom, fdtri(1, degrees_of_freedom, 1 - _CLEARLY)


def _needed_gain(family: Family, data: Data, parameters: int, misfit: Any) -> Any:
    """How much wide limits must lower the deviance for the default ones to give way."""
    xp = arrays()
    if not family.has_sigma:
        return _critical_values()[1][0]
    degrees_of_freedom = xp.maximum(data.cells.rows.sum((0, 1)) - parameters, 1)
    ratio = xp.interp(1 / degrees_of_freedom, *_critical_values()) / degrees_of_freedom
    return (data.within.sum((0, 1)) + misfit) * ratio / (1 + ratio)


def flat_misfit(family: Family, data: Data) -> Float[Any, "groups sets"]:
    """The deviance of the cells' means from a constant."""
    counts = data.cells.counts
    mean = (counts * data.means).sum(0) / arrays().maximum(counts.sum(0), 1e-300)
    return (counts * family.deviance(data.means, mean)).sum(0)


def explains_data(family: Family, data: Data, misfit: Float[Any, " sets"]) -> Bool[Any, " sets"]:
    """Whether a fit leaves so little of what a constant leaves that no other start is needed."""
    return misfit <= _EXPLAINED * flat_misfit(family, data)[0]


def _direction(model: Model, data: Data) -> Float[Any, " sets"]:
    """1 where the response moves from the curve's bottom to its top as the dose rises, or -1."""
    xp = arrays()
    counts = data.cells.counts[:, 0]
    total = xp.maximum(counts.sum(0), 1e-300)
    mean = (counts * data.means[:, 0]).sum(0) / total
    rank = xp.cumsum(counts, 0) - counts / 2
    trend = (counts * rank * (data.means[:, 0] - mean)).sum(0)
    known = {name: values_of(model)[name] for name in model.known}
    height = known.get("top", mean) - known.get("bottom", mean)
    return xp.where((trend < 0) == (height < 0), 1.0, -1.0)


def _from_each(
    system: System, data: Data, starts: Any, bounds: Bounds, needed: Any
) -> tuple[Any, ...]:
    """For each set, the best descent from its starts: theta, misfit, converged and held back."""
    xp = arrays()
    count = starts.shape[1]
    starts = xp.broadcast_to(starts, (len(starts), count, needed.size))
    system, data, bounds = tiled((system, data, Bounds(*(end[:, None] for end in bounds))), count)
    flat = starts.reshape(len(starts), 1, -1)
    found = descend(system, data, flat, bounds, xp.ones((1, 1, 1)), needed=xp.tile(needed, count))
    misfit = xp.nan_to_num(found.misfit[0], nan=np.inf, posinf=np.inf)
    figures = (found.theta, misfit, found.converged, found.gain_without_limits)
    if count == 1:
        return figures
    scores = (misfit * xp.where(found.converged, 1.0, 1 + _SAME)).reshape(count, -1)
    best = scores.argmin(0) * needed.size + np.arange(needed.size)
    return tuple(each[..., best] for each in figures)


def _search(
    recipe: _Recipe, system: System, data: Data, attempts: _Attempt, direction: Any, wanted: Any
) -> BestFits:
    xp = arrays()
    family = system.families[0]
    enters_linearly = np.array(recipe.enters_linearly)
    sets = max(each.shape[-1] for each in jax.tree.leaves((system, data, attempts, direction)))
    is_single = sets == 1
    can_rank = recipe.is_builtin and enters_linearly.any()
    labels = (np.arange(len(recipe.wide)), np.array(recipe.wide), np.array(recipe.directions))
    if not recipe.is_builtin and not is_single:
        # Each start is an attempt of its own, for the sets that are not yet settled.
        attempts = _Attempt(attempts.bounds, attempts.starts[0].swapaxes(0, 1)[:, :, None])
        again = np.zeros(len(attempts.starts), int)
        attempts = attempts._replace(bounds=Bounds(*(end[again] for end in attempts.bounds)))
        labels = (again, again > 0, again)
    target = on_model_scale(system, recipe.gives_response, data)
    target = xp.broadcast_to(target, (len(target), sets))
    flat = flat_misfit(family, data)[0]

    def best_of(attempt: _Attempt, needed: Any) -> tuple[Any, ...]:
        starts = attempt.starts
        if can_rank:
            count = min(_TRIED, starts.shape[1]) if is_single else 1
            starts = best_starts(system, data.cells, starts, target, enters_linearly, count, needed)
        elif recipe.is_builtin:
            starts = starts[:, :: 1 + starts.shape[1] // (4 * _TRIED if is_single else 8)]
        return _from_each(system, data, starts, attempt.bounds, needed)

    def step(progress: _Progress, item: tuple[_Attempt, tuple[Any, ...]]) -> _Progress:
        attempt, (number, is_wide, its_direction) = item
        kept, goal, settled = progress
        needed = xp.where(is_wide, goal > 0, ~settled & (its_direction * direction >= 0))
        if not transforming() and not needed.any():
            return progress
        theta, misfit, converged, gain_without_limits = best_of(attempt, needed)
        is_better = needed & (misfit < xp.where(is_wide, goal, kept.misfit * (1 - _SAME)))
        found = either(
            is_better, BestFits(theta, misfit, converged, number + 0 * kept.attempt), kept
        )
        gain = _needed_gain(family, data, enters_linearly.size, misfit)
        is_held_back = is_single | (gain_without_limits > _WORTH_A_LOOK * gain)
        first_goal = xp.where(is_held_back, xp.maximum(misfit - gain, 0.0), 0.0)
        goal = xp.where(is_better, xp.where(is_wide, misfit, first_goal), goal)
        is_repeated = (abs(misfit - kept.misfit) <= _SAME * misfit) & (misfit < 0.9 * flat)
        is_close = is_better & (misfit <= _EXPLAINED * flat)
        return _Progress(found, goal, settled | (needed & converged & (is_close | is_repeated)))

    nothing = xp.full(sets, np.inf)
    theta = xp.full((enters_linearly.size, 1, sets), np.nan)
    blank = BestFits(theta, nothing, nothing < 0, xp.zeros(sets, int))
    begun = _Progress(blank, xp.where(wanted, nothing, 0.0), (nothing < 0) | ~wanted)
    found = in_turn(step, begun, (attempts, labels)).found
    if is_single or np.isinf(recipe.steep).all():
        return found
    return _less_steep(recipe, system, data, attempts.bounds, found)


def _less_steep(
    recipe: _Recipe, system: System, data: Data, bounds_by_attempt: Bounds, found: BestFits
) -> BestFits:
    """Fits that ended as steps, tried again. From one start, a step can hide a better slope."""
    xp = arrays()
    is_steep = abs(found.theta) >= np.array(recipe.steep)[:, None, None]
    needed = is_steep.any((0, 1))
    if not transforming() and not needed.any():
        return found
    start = xp.where(is_steep, xp.sign(found.theta) * _GENTLE, found.theta)
    bounds = _chosen(bounds_by_attempt, found.attempt)
    theta, misfit, converged, _ = _from_each(system, data, start, bounds, needed)
    is_better = needed & (misfit < found.misfit * (1 - _SAME))
    return either(is_better, BestFits(theta, misfit, converged, found.attempt), found)


def _in_two_stages(
    recipe: _Recipe, system: System, data: Data, attempts: _Attempt, direction: Any, wanted: Any
) -> BestFits:
    """The search; for data with many cells, on few bins and then once on all."""
    with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
        if len(data.means) <= BINS:
            return _search(recipe, system, data, attempts, direction, wanted)
        rough = _search(recipe, system, binned(data, BINS), attempts, direction, wanted)
        bounds = _chosen(attempts.bounds, rough.attempt)
        needed = wanted & (rough.attempt >= 0)
        theta, misfit, converged, _ = _from_each(system, data, rough.theta, bounds, needed)
        return BestFits(theta, misfit, converged, rough.attempt)


def _on_other_scales(
    system: System, space: ParameterSpace, data: Data, bounds: Bounds, found: BestFits, wanted: Any
) -> BestFits:
    """Doubtful fits of a user's model, tried again in case its guesses are in other units."""
    guess = abs(np.array(space.guess, float))[:, None]
    size = abs(found.theta[:, 0])
    # One parameter that had to go far suggests others that are stuck where they have no effect.
    is_far = ((guess > 0) & (np.maximum(size, guess) > _FAR * np.minimum(size, guess))).any(0)
    is_close = found.converged & explains_data(system.families[0], data, found.misfit)
    needed = wanted & (is_far | ~is_close)
    if not needed.any():
        return found
    few_cells = data if len(data.means) <= BINS else binned(data, BINS)
    count = _TRIED if needed.size == 1 else _TRIED_IF_FAR if is_far.mean() > 0.5 else 1
    with np.errstate(all="ignore"):
        starts = rescaled_starts(system, space, few_cells, count, needed)
        theta = _from_each(system, few_cells, starts, bounds, needed)[0]
        theta, misfit, converged, _ = _from_each(system, data, theta, bounds, needed)
    is_better = needed & (misfit < found.misfit * (1 - _CLEARLY_LOWER * found.converged))
    return either(is_better, BestFits(theta, misfit, converged, found.attempt), found)


def _chosen(bounds_by_attempt: Bounds, attempt: Int[Any, " sets"]) -> Bounds:
    xp = arrays()
    return Bounds(
        *(
            xp.take_along_axis(xp.asarray(end), attempt[None, None], 0)[0]
            for end in bounds_by_attempt
        )
    )


def search(
    model: Model,
    system: System,
    space: ParameterSpace,
    data: Data,
    wanted: Bool[np.ndarray, " sets"] | None = None,
) -> tuple[BestFits, Bounds]:
    """The best fits of a system of one curve, and their limits. Only these carry a derivative.

    A set at whose fit the model's gradient is wrong has no fit, and an infinite misfit. Nor
    has one that is not `wanted`.
    """
    xp = arrays()
    listed = choices(space)
    recipe = _Recipe(
        tuple(space.enters_linearly.tolist()),
        tuple(_STEEP if isinstance(role, Exponent) else np.inf for role in space.roles),
        space.is_builtin,
        gives_response(model),
        tuple(each.wide for each in listed),
        tuple(each.direction for each in listed),
    )
    bounds_by_attempt = jax.tree.map(
        lambda *x: xp.stack(x), *(bounds_of(each.ranges) for each in listed)
    )
    starts = xp.stack([starts_within(space, each.ranges) for each in listed])[..., None]
    direction = _direction(model, data) if any(recipe.directions) else xp.zeros(1)
    wanted = np.ones(1, bool) if wanted is None else wanted
    arguments = (system, data, _Attempt(bounds_by_attempt, starts), direction, wanted)
    work = functools.partial(_in_two_stages, recipe)
    if transforming():
        found = lanes_as_sets(work)(*jax.tree.map(xp.asarray, jax.lax.stop_gradient(arguments)))
    else:
        found = work(*arguments)
    chosen = _chosen(bounds_by_attempt, found.attempt)
    bounds = Bounds(*(end[:, None] for end in chosen))
    # A model with a loop, such as an ODE solver, may take very long at values far from its own.
    if not transforming() and not space.is_builtin and is_elementary(model):
        found = _on_other_scales(system, space, data, chosen, found, wanted)
    # A trace would hold the descent twice more, for fits whose slope has no derivative anyway.
    if not transforming() and not found.converged.all():
        is_slope = np.isfinite(recipe.steep) if space.is_builtin else ~space.enters_linearly
        slopes = np.flatnonzero(is_slope).tolist()
        # The valley is narrow only where the noise is small beside the effect.
        is_close = explains_data(system.families[0], data, found.misfit)
        found = finish_steep_fits(system, data, bounds, found, slopes, is_close)
    if (are_right := check_fits(model, data, found.theta, found.misfit)) is not None:
        misfit = xp.where(are_right, found.misfit, np.inf)
        found = found._replace(misfit=misfit, converged=found.converged & are_right)
    return found, bounds
