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
from ..system import System, model_values
from .ranking import best_starts, means_on_model_scale

# A parameter is tried at this many doses, in equal ratios from the lowest to the highest.
_TRIAL_DOSES = 9
# To bound the time and the memory: the most combinations that are ranked, and the most of them
# times the cells.
_MAX_COMBINATIONS = 4096
_MAX_MODEL_VALUES = 400_000
# The fewest combinations to fit from, where they cannot be ranked.
_MIN_UNRANKED_STARTS = 64
# The gradient is inspected at this many combinations, to see which parameters are linear.
_PROBES = 24
# There, each parameter in turn is multiplied by this, which is enough to show any dependence.
_PROBE_FACTOR = 1.3
# A gradient that changes by less than this share does not depend on a parameter.
_GRADIENT_TOLERANCE = 1e-9

_TrialValues = Float[np.ndarray, "parameters values"]


def _trial_values(space: ParameterSpace, data: Data) -> _TrialValues:
    """Each parameter's guess, and then the values that it could have on other scales."""
    start, lowest, top = space.span
    doses = np.geomspace(lowest, top, _TRIAL_DOSES)
    middle = np.sqrt(lowest * top)
    # As a dose, a rate, a coefficient of the squared dose, or a response. These keep their sign.
    sizes = np.r_[doses, 1 / doses, top**-2, abs(data.means).max()]
    # As a location on the axis of doses or of log doses.
    locations = np.r_[start + top / 2, np.log10(middle), -np.log10(middle), np.log(middle)]
    guesses = np.array(space.guess, float)
    values = [np.r_[guess, -sizes if guess < 0 else sizes, locations] for guess in guesses]
    return np.clip(values, *bounds_of(space.default_ranges))


def _combinations(
    values: _TrialValues, is_varied: Bool[np.ndarray, " parameters"], max_count: int
) -> Float[np.ndarray, "parameters combinations"]:
    """All combinations of the varied parameters' values, or a random sample if they are too many.

    The other parameters keep their guess, which is their first value.
    """
    counts = np.where(is_varied, values.shape[1], 1).tolist()
    if math.prod(counts) <= max_count:
        chosen = np.indices(counts).reshape(len(counts), -1)
    else:
        random = np.random.default_rng(0)
        chosen = random.integers(counts, size=(max_count, len(counts))).T
        # Most guesses are about right, as an exponent is in any unit. So each combination goes back
        # to the guess for a random share of its parameters.
        chosen *= random.random(chosen.shape) < random.random(max_count)
    return np.take_along_axis(values, chosen, 1)


def _find_linear_parameters(
    system: System, data: Data, values: _TrialValues
) -> Bool[np.ndarray, " parameters"]:
    """Find parameters in which the model is jointly linear, by probing its gradient.

    They are jointly linear if the derivative in each of them depends on none of them.
    """
    parameters = len(values)
    probes = _combinations(values, np.ones(parameters, bool), _PROBES)[:, None]
    # Each probe as it is, and then with each parameter moved in turn. A value of 0 moves to 1.
    is_moved = np.eye(parameters, parameters + 1, 1, dtype=bool)[..., None]
    points = np.where(is_moved, _PROBE_FACTOR * probes + (probes == 0), probes)
    cells = pick_unshared(data.cells, [0])
    gradients = model_values(system, cells, points.reshape(parameters, 1, -1))[1]
    # The axes are the derivative's parameter, the cell, the moved parameter and the probe.
    gradients = gradients.reshape(parameters, -1, *points.shape[1:])
    unmoved = gradients[:, :, :1]
    tolerance = _GRADIENT_TOLERANCE * abs(unmoved).max(1, keepdims=True)
    depends_on = (abs(gradients[:, :, 1:] - unmoved) > tolerance).any((1, 3))
    is_linear = np.zeros(parameters, bool)
    for k in range(parameters):
        is_linear[k] = not (depends_on[k, k] or depends_on[k, is_linear].any())
    return is_linear


def rescaled_starts(
    system: System, space: ParameterSpace, data: Data, count: int, needed: Bool[np.ndarray, " sets"]
) -> Float[np.ndarray, "parameters starts sets"]:
    """For each needed set, about `count` starts on the scales of its doses and responses."""
    values = _trial_values(space, data)
    is_linear = _find_linear_parameters(system, data, values)
    if not is_linear.any():
        # Without a parameter to solve for there is no ranking, so more starts are tried.
        return _combinations(values, ~is_linear, max(count, _MIN_UNRANKED_STARTS))[..., None]
    max_count = min(_MAX_COMBINATIONS, _MAX_MODEL_VALUES // len(data.means))
    starts = _combinations(values, ~is_linear, max_count)[..., None]
    means = means_on_model_scale(system, data, gives_response=False)
    means = np.broadcast_to(means, (len(data.means), needed.size))
    count = min(count, starts.shape[1])
    return best_starts(system, data.cells, starts, means, is_linear, count=count, needed=needed)
