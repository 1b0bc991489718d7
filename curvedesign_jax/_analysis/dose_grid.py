"""The doses at which fitted curves are compared, which follow the curves and the tested doses."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from .._theory.tables import subdivided

# Doses from the curves' mesh, spread evenly on the scale, and from those tested.
_FOLLOWING = 56
_EVEN = 24
_TESTED = 14
_ZOOMS = 4
_ZOOM_POINTS = 32
_PEAKS = 4


def is_dilution_series(doses: Float[np.ndarray, " doses"]) -> bool:
    """Whether a group's doses rise by about equal factors, or span three decades."""
    positive = np.unique(doses[doses > 0])
    if doses.min() < 0 or positive.size < 4:
        return False
    steps = np.diff(np.log(positive))
    span = positive[-1] / positive[0]
    even = steps.max() / steps.min()
    return bool(
        (span >= 1000 and positive.size <= 100)
        or (span >= 30 and even <= 2.5)
        or (span >= 15 and even <= 1.1)
    )


def _some(doses: np.ndarray, count: int) -> np.ndarray:
    return (
        doses[np.unique(np.linspace(0, doses.size - 1, count).round().astype(int))]
        if doses.size
        else doses
    )


def dose_grid(mesh: np.ndarray, tested: np.ndarray, log: bool) -> Float[np.ndarray, " grid"]:
    """About a hundred doses: along the mesh, on the scale, and where subjects were observed.

    A refit can put its steep part elsewhere than the fit, so the low decades are always covered.
    """
    lower, upper = mesh[[0, -1]]
    tested = np.unique(tested[(tested >= lower) & (tested <= upper)])
    if lower == upper:
        return mesh
    if log and lower > 0:
        even = np.geomspace(lower, upper, _EVEN)
    else:
        first = min(
            1e-4, (tested[tested > lower].min(initial=upper) - lower) / (upper - lower) / 100
        )
        shares = np.geomspace(first, 1, _EVEN if log else _EVEN // 2)
        shares = shares if log else np.append(shares, np.linspace(0, 1, _EVEN // 2))
        even = lower * (1 - shares) + upper * shares
    found = np.unique(
        np.concatenate([_some(mesh, _FOLLOWING), even, _some(tested, _TESTED)]).clip(lower, upper)
    )
    # Twins that differ by rounding would make the grid depend on the unit of dose.
    found = found[np.diff(found, append=np.inf) > 1e-9 * np.abs(found)]
    for dose in _some(tested, _TESTED):
        found[np.abs(found - dose).argmin()] = dose
    return found


def thinned_grid(grid: np.ndarray, count: int) -> Float[np.ndarray, " count"]:
    """At most `count` of a grid's doses, with its ends."""
    return _some(grid, count)


def highest(
    function: Callable[[np.ndarray], np.ndarray], mesh: np.ndarray
) -> tuple[Float[np.ndarray, " functions"], Float[np.ndarray, " functions"]]:
    """The largest value of each of some functions that a mesh resolves, and its dose.

    `function` takes doses as (doses, columns), and gives values as (functions, doses, columns).
    """
    doses = subdivided(mesh, _ZOOM_POINTS * -(-2 * mesh.size // _ZOOM_POINTS) - 1)
    values = function(doses.reshape(-1, _ZOOM_POINTS).T).swapaxes(1, 2)
    values = np.nan_to_num(values.reshape(len(values), -1), nan=-np.inf)
    beside = np.pad(values, ((0, 0), (1, 1)), constant_values=-np.inf)
    summits = np.where((values >= beside[:, 2:]) & (values > beside[:, :-2]), values, -np.inf)
    top = np.argsort(-summits, kind="stable")[:, :_PEAKS].ravel()
    lower, upper = (doses[np.clip(top + side, 0, doses.size - 1)] for side in (-1, 1))
    columns = np.arange(top.size)
    for _ in range(_ZOOMS):
        t = np.linspace(lower, upper, _ZOOM_POINTS)
        own = np.nan_to_num(function(t)[columns // _PEAKS, :, columns].T, nan=-np.inf)
        top = own.argmax(0)
        lower, upper = (t[np.clip(top + side, 0, _ZOOM_POINTS - 1), columns] for side in (-1, 1))
    heights, where = (each[top, columns].reshape(-1, _PEAKS) for each in (own, t))
    return heights.max(1), where[np.arange(len(where)), heights.argmax(1)]
