"""The grid of doses at which fitted curves are compared, and the search for maxima between them."""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from .._theory.tables import subdivided

# A grid takes this many doses from the curves' mesh, from an even spacing, and from those tested.
# Together they stay within the 96 doses that the kernels are compiled for.
_MESH_DOSES = 56
_SPACED_DOSES = 24
_TESTED_DOSES = 14
# The grid starts no further than this share of the region from its lower end, and at least this
# many times closer to it than the first tested dose, where a refit may put its steep part.
_MAX_FIRST_STEP = 1e-4
_FACTOR_BELOW_TESTED = 100
# Doses that agree to this relative tolerance differ only by rounding.
_SAME_DOSE = 1e-9

# A maximum is refined this many times, each with this many points between the neighbours of the
# best one so far. Several peaks are refined, since the highest on the mesh need not stay so.
_REFINEMENTS = 4
_POINTS_PER_REFINEMENT = 32
_REFINED_PEAKS = 4

# Fewer positive doses than this show no pattern.
_MIN_SERIES_DOSES = 4
# Doses whose highest is this many times their lowest are a dilution series however they are spaced,
# unless there are so many that they were measured rather than chosen.
_WIDE_SPAN = 1000
_MAX_SERIES_DOSES = 100
# For narrower spans: the least span, and the most that the largest step in log dose may be as a
# multiple of the smallest. The narrower the span, the more even the steps must be.
_SPANS_AND_STEP_RATIOS = ((30, 2.5), (15, 1.1))


def is_dilution_series(doses: Float[np.ndarray, " doses"]) -> bool:
    """Whether a group's doses rise by about equal factors, or span three decades."""
    positive = np.unique(doses[doses > 0])
    if doses.min() < 0 or positive.size < _MIN_SERIES_DOSES:
        return False
    log_steps = np.diff(np.log(positive))
    span = positive[-1] / positive[0]
    step_ratio = log_steps.max() / log_steps.min()
    if span >= _WIDE_SPAN and positive.size <= _MAX_SERIES_DOSES:
        return True
    return any(
        span >= min_span and step_ratio <= max_ratio
        for min_span, max_ratio in _SPANS_AND_STEP_RATIOS
    )


def thinned_grid(grid: Float[np.ndarray, " grid"], count: int) -> Float[np.ndarray, " count"]:
    """At most `count` of a grid's doses, at evenly spaced positions that include both ends."""
    if not grid.size:
        return grid
    positions = np.linspace(0, grid.size - 1, count).round().astype(int)
    return grid[np.unique(positions)]


def _spaced_doses(
    lower: float, upper: float, tested: Float[np.ndarray, " tested"], log: bool
) -> Float[np.ndarray, " doses"]:
    """Doses that cover a region whatever the curves are.

    A refit can put its steep part elsewhere than the fit, so even on a linear scale half of the
    doses cover the decades above the lower end.
    """
    if log and lower > 0:
        return np.geomspace(lower, upper, _SPACED_DOSES)
    first_tested = tested[tested > lower].min(initial=upper)
    below_tested = (first_tested - lower) / (upper - lower) / _FACTOR_BELOW_TESTED
    first_step = min(_MAX_FIRST_STEP, below_tested)
    if log:
        shares = np.geomspace(first_step, 1, _SPACED_DOSES)
    else:
        half = _SPACED_DOSES // 2
        shares = np.append(np.geomspace(first_step, 1, half), np.linspace(0, 1, half))
    return lower * (1 - shares) + upper * shares


def dose_grid(
    mesh: Float[np.ndarray, " mesh"], tested: Float[np.ndarray, " tested"], log: bool
) -> Float[np.ndarray, " grid"]:
    """Choose the doses of a band, about a hundred, in increasing order.

    Args:
        mesh: Doses that resolve the curves, from `curve_mesh`. Its ends are those of the grid.
        tested: The doses at which responses were observed.
        log: Whether the dose axis is logarithmic.
    """
    lower, upper = mesh[[0, -1]]
    if lower == upper:
        return mesh
    tested = np.unique(tested[(tested >= lower) & (tested <= upper)])
    kept_tested = thinned_grid(tested, _TESTED_DOSES)
    parts = [thinned_grid(mesh, _MESH_DOSES), _spaced_doses(lower, upper, tested, log), kept_tested]
    grid = np.unique(np.concatenate(parts).clip(lower, upper))
    # Pairs that differ only by rounding would make the grid depend on the unit of dose.
    grid = grid[np.diff(grid, append=np.inf) > _SAME_DOSE * np.abs(grid)]
    # The one that was dropped from such a pair may have been the exact tested dose.
    for dose in kept_tested:
        grid[np.abs(grid - dose).argmin()] = dose
    return grid


def maxima_over_doses(
    function: Callable[
        [Float[np.ndarray, "doses columns"]], Float[np.ndarray, "functions doses columns"]
    ],
    mesh: Float[np.ndarray, " mesh"],
) -> tuple[Float[np.ndarray, " functions"], Float[np.ndarray, " functions"]]:
    """Maximise several functions of the dose, by a grid search that is refined around its peaks.

    Args:
        function: Evaluates all the functions on a matrix of doses. NaN counts as -inf.
        mesh: Doses that are close enough together to show every peak.

    Returns:
        The maximum of each function, and the dose at which it is reached.
    """
    points = _POINTS_PER_REFINEMENT
    # The first search is twice as fine as the mesh, in columns as long as those of a refinement.
    doses = subdivided(mesh, points * math.ceil(2 * mesh.size / points) - 1)
    values = function(doses.reshape(-1, points).T).swapaxes(1, 2)
    values = np.nan_to_num(values.reshape(len(values), -1), nan=-np.inf)
    padded = np.pad(values, ((0, 0), (1, 1)), constant_values=-np.inf)
    is_peak = (values >= padded[:, 2:]) & (values > padded[:, :-2])
    peak_values = np.where(is_peak, values, -np.inf)
    best = np.argsort(-peak_values, kind="stable")[:, :_REFINED_PEAKS].ravel()
    lower, upper = (doses[np.clip(best + side, 0, doses.size - 1)] for side in (-1, 1))

    # From here on, each column refines one peak of one function.
    columns = np.arange(best.size)
    function_of_column = columns // _REFINED_PEAKS
    for _ in range(_REFINEMENTS):
        doses = np.linspace(lower, upper, points)
        values = np.nan_to_num(function(doses)[function_of_column, :, columns].T, nan=-np.inf)
        best = values.argmax(0)
        lower, upper = (doses[np.clip(best + side, 0, points - 1), columns] for side in (-1, 1))
    heights = values[best, columns].reshape(-1, _REFINED_PEAKS)
    peak_doses = doses[best, columns].reshape(-1, _REFINED_PEAKS)
    return heights.max(1), peak_doses[np.arange(len(peak_doses)), heights.argmax(1)]
