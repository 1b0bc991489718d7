"""Starts for a user's model whose guesses are orders of magnitude from the data.

Nothing says which parameter is a dose, a rate or a response. So each is tried on all those scales,
in every combination, and those that enter the model linearly are solved for.
"""

import math

import numpy as np
from jaxtyping import Bool, Float

from ..._runtime.blocks import pick_unshared
from ..data import Data
from ..limits import ParameterSpace, bounds_of
from ..system import System, as_given
from .ranking import best_starts, on_model_scale

# Doses from the lowest to the highest, in equal ratios, that a parameter is tried at.
_DOSES = 9
# The most combinations that are ranked, and the most of them times the cells.
_MOST_COMBINATIONS = 4096
_MOST_VALUES = 400_000
# The fewest combinations to fit from, where they cannot be ranked.
_UNRANKED = 64
# The combinations at which the gradient shows which parameters are linear.
_PROBES = 24
# A gradient that changes by less than this share does not depend on a parameter.
_UNCHANGED = 1e-9


def _scales(space: ParameterSpace, data: Data) -> Float[np.ndarray, "parameters scales"]:
    """Each parameter's guess, and then the values that it would have on other scales."""
    start, lowest, top = space.span
    doses = np.geomspace(lowest, top, _DOSES)
    middle = np.sqrt(lowest * top)
    sizes = np.r_[doses, 1 / doses, top**-2, abs(data.means).max()]
    places = np.r_[start + top / 2, np.log10(middle), -np.log10(middle), np.log(middle)]
    guesses = np.array(space.guess, float)
    scales = [np.r_[each, -sizes if each < 0 else sizes, places] for each in guesses]
    return np.clip(scales, *bounds_of([own[0] for own in space.ranges]))


def _combinations(
    scales: Float[np.ndarray, "parameters scales"],
    varied: Bool[np.ndarray, " parameters"],
    most: int,
) -> Float[np.ndarray, "parameters combinations"]:
    """All combinations of the `varied` parameters' scales, or a sample if they are too many."""
    sizes = np.where(varied, scales.shape[1], 1).tolist()
    if math.prod(sizes) <= most:
        chosen = np.indices(sizes).reshape(len(sizes), -1)
    else:
        random = np.random.default_rng(0)
        chosen = random.integers(sizes, size=(most, len(sizes))).T
        # Most guesses are about right, as that of a power is in any unit.
        chosen *= random.random(chosen.shape) < random.random(most)
    return np.take_along_axis(scales, chosen, 1)


def _linear_parameters(
    system: System, data: Data, scales: Float[np.ndarray, "parameters scales"]
) -> Bool[np.ndarray, " parameters"]:
    """Parameters in which the model is jointly linear: no one's gradient depends on any of them."""
    count = len(scales)
    probes = _combinations(scales, np.ones(count, bool), _PROBES)
    is_moved = np.eye(count, count + 1, 1, dtype=bool)[..., None]
    points = np.where(is_moved, 1.3 * probes[:, None] + (probes[:, None] == 0), probes[:, None])
    rows = as_given(system, pick_unshared(data.cells, [0]), points.reshape(count, 1, -1))[1]
    rows = rows.reshape(count, -1, *points.shape[1:])
    before = rows[:, :, :1]
    has_changed = abs(rows[:, :, 1:] - before) > _UNCHANGED * abs(before).max(1, keepdims=True)
    depends = has_changed.any((1, 3))
    is_linear = np.zeros(count, bool)
    for k in range(count):
        is_linear[k] = not (depends[k, k] or depends[k, is_linear].any())
    return is_linear


def rescaled_starts(
    system: System, space: ParameterSpace, data: Data, count: int, needed: Bool[np.ndarray, " sets"]
) -> Float[np.ndarray, "parameters starts sets"]:
    """For each needed set, up to `count` starts on the scales of its doses and responses."""
    scales = _scales(space, data)
    is_linear = _linear_parameters(system, data, scales)
    if not is_linear.any():
        # Without a parameter to solve for there is no ranking, so more starts are tried.
        return _combinations(scales, ~is_linear, max(count, _UNRANKED))[..., None]
    most = min(_MOST_COMBINATIONS, _MOST_VALUES // len(data.means))
    starts = _combinations(scales, ~is_linear, most)[..., None]
    target = np.broadcast_to(on_model_scale(system, False, data), (len(data.means), needed.size))
    count = min(count, starts.shape[1])
    return best_starts(system, data.cells, starts, target, is_linear, count, needed)
