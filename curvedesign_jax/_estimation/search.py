"""The global search for the best fit of one curve to each data set, with fixed weights.

`multistart` does the main work. In a plain call two last resorts follow it: starts in other units
for a user's model, and a line search for curves that jump.
"""

import functools

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._curves.model import Model, is_elementary, values_of
from .._curves.roles import Exponent
from .._curves.shape import gives_response
from .._runtime.blocks import arrays, either, lanes_as_sets
from .._runtime.compiled import transforming
from .._runtime.values import Numbers
from .data import Data, binned
from .descent import BestFits, Bounds
from .fit_quality import explains_data
from .gradient_check import check_fits
from .limits import ParameterSpace, bounds_of, limit_choices
from .multistart import (
    SEARCH_BINS,
    STARTS_FOR_ONE_SET,
    Attempts,
    SearchSettings,
    best_descent,
    bounds_of_attempt,
    multistart,
)
from .starts.grid import starts_within
from .starts.rescaling import rescaled_starts
from .steep import finish_steep_fits
from .system import System
from .tolerances import TINY

# With an exponent of this size, a curve is nearly a step.
_STEEP_EXPONENT = 10.0
# An estimate that differs from its guess by this factor suggests a guess in other units.
_OTHER_UNITS_FACTOR = 1000.0
# If most of several data sets suggest that, each is fitted from this many rescaled starts.
_RESCALED_STARTS_PER_SET = 16
# A fit from rescaled starts must lower the misfit by this share to replace one that converged.
_MIN_RESCALED_GAIN = 0.01


def _slope_sign(model: Model, data: Data) -> Float[Numbers, " sets"]:
    """1 where the response moves from the curve's bottom to its top as the dose rises, or -1.

    The trend is the covariance of the response with the rank of the dose. The top is taken to lie
    above the bottom, unless a known value of either says otherwise.
    """
    xp = arrays()
    counts = data.cells.counts[:, 0]
    total = xp.maximum(counts.sum(0), TINY)
    mean = (counts * data.means[:, 0]).sum(0) / total
    midranks = xp.cumsum(counts, 0) - counts / 2
    trend = (counts * midranks * (data.means[:, 0] - mean)).sum(0)
    known = {name: values_of(model)[name] for name in model.known}
    height = known.get("top", mean) - known.get("bottom", mean)
    return xp.where((trend < 0) == (height < 0), 1.0, -1.0)


def _retry_in_other_units(
    system: System,
    space: ParameterSpace,
    data: Data,
    bounds: Bounds,
    best: BestFits,
    wanted: Bool[np.ndarray, " sets"],
) -> BestFits:
    """Try doubtful fits of a user's model again, in case its guesses are in other units."""
    guess = abs(np.array(space.guess, float))[:, None]
    estimate = abs(best.theta[:, 0])
    # One parameter that had to go far suggests others that are stuck where they have no effect.
    differs = np.maximum(estimate, guess) > _OTHER_UNITS_FACTOR * np.minimum(estimate, guess)
    went_far = ((guess > 0) & differs).any(0)
    is_good_fit = best.converged & explains_data(system.families[0], data, best.misfit)
    needed = wanted & (went_far | ~is_good_fit)
    if not needed.any():
        return best
    few_cells = data if len(data.means) <= SEARCH_BINS else binned(data, SEARCH_BINS)
    if needed.size == 1:
        count = STARTS_FOR_ONE_SET
    else:
        count = _RESCALED_STARTS_PER_SET if went_far.mean() > 0.5 else 1
    with np.errstate(all="ignore"):
        starts = rescaled_starts(system, space, few_cells, count, needed)
        rough = best_descent(system, few_cells, starts, bounds, needed)
        retried = best_descent(system, data, rough.theta, bounds, needed)
    is_better = needed & (retried.misfit < best.misfit * (1 - _MIN_RESCALED_GAIN * best.converged))
    return either(is_better, retried.as_best_fits(best.attempt), best)


def search(
    model: Model,
    system: System,
    space: ParameterSpace,
    data: Data,
    wanted: Bool[np.ndarray, " sets"] | None = None,
) -> tuple[BestFits, Bounds]:
    """Find the best fit of one curve to each data set.

    Args:
        model: The frozen model.
        system: The model as the kernels take it.
        space: The limits of its parameters. Default limits are widened when a test rejects them.
        data: The data sets, with any weights folded into their counts.
        wanted: Which sets to fit; by default all.

    Returns:
        The fits, which carry no derivative, and the limits that each ended with, which do. The
        misfit is infinite for a set that is not wanted, or at whose fit the model's gradient is
        wrong.
    """
    xp = arrays()
    choices = limit_choices(space)
    settings = SearchSettings(
        enters_linearly=tuple(space.enters_linearly.tolist()),
        steep_from=tuple(
            _STEEP_EXPONENT if isinstance(role, Exponent) else np.inf for role in space.roles
        ),
        is_builtin=space.is_builtin,
        gives_response=gives_response(model),
        is_wide=tuple(choice.is_wide for choice in choices),
        directions=tuple(choice.direction for choice in choices),
    )
    bounds_by_attempt = jax.tree.map(
        lambda *ends: xp.stack(ends), *(bounds_of(choice.ranges) for choice in choices)
    )
    starts = xp.stack([starts_within(space, choice.ranges) for choice in choices])[..., None]
    direction = _slope_sign(model, data) if any(settings.directions) else xp.zeros(1)
    wanted = np.ones(1, bool) if wanted is None else wanted
    arguments = (system, data, Attempts(bounds_by_attempt, starts), direction, wanted)
    run = functools.partial(multistart, settings)
    if transforming():
        # Derivatives come from the implicit function theorem, and not through the search.
        constants = jax.tree.map(xp.asarray, jax.lax.stop_gradient(arguments))
        best = lanes_as_sets(run)(*constants)
    else:
        best = run(*arguments)
    chosen_bounds = bounds_of_attempt(bounds_by_attempt, best.attempt)
    with_group_axis = Bounds(*(end[:, None] for end in chosen_bounds))
    # A model with a loop, such as an ODE solver, may take very long at values far from its guess.
    if not transforming() and not space.is_builtin and is_elementary(model):
        best = _retry_in_other_units(system, space, data, chosen_bounds, best, wanted)
    # A trace would hold the descent twice more, for fits whose slope has no derivative anyway.
    if not transforming() and not best.converged.all():
        # In a user's model, any nonlinear parameter may be a slope.
        is_slope = np.isfinite(settings.steep_from) if space.is_builtin else ~space.enters_linearly
        slopes = np.flatnonzero(is_slope).tolist()
        # Newton's steps crawl only where the noise is small beside the effect.
        is_good_fit = explains_data(system.families[0], data, best.misfit)
        best = finish_steep_fits(system, data, with_group_axis, best, slopes, wanted=is_good_fit)
    if (is_gradient_right := check_fits(model, data, best.theta, best.misfit)) is not None:
        misfit = xp.where(is_gradient_right, best.misfit, np.inf)
        best = best._replace(misfit=misfit, converged=best.converged & is_gradient_right)
    return best, with_group_axis
