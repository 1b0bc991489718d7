"""The solved rows that the others start from, and which of them lies nearest to a row."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from .._runtime.devices import reserved_device
from .._runtime.precision import Layout
from .job import MOST_SEEDS
from .kernel import Seeds

_QUANTILES = np.linspace(0, 1, 33)
_MOST_NUMBERS = 4_000_000
_ALIGNMENT = 64
# A column counts for at least this share of the one that moves the optimum most.
_LEAST_IMPORTANCE = 0.01
# Numbers are ranked as if they were no larger than this, so that their differences are finite.
_LARGEST = 1e150
# A unit of rank is at most this many times a number's own size plus its column's interquartile
# range. Otherwise one huge entry would set the unit of all the rows in its cell.
_LONGEST_UNIT = 100


class Ranks:
    """Each column on a scale on which its values are evenly spread, be they over many decades."""

    def __init__(self, sample: Float[np.ndarray, "rows paths"]) -> None:
        finite = np.clip(np.nan_to_num(sample, posinf=0.0), -_LARGEST, _LARGEST)
        self._knots = [
            np.unique(each) for each in np.quantile(finite, _QUANTILES, 0, method="nearest").T
        ]

    def of(self, rows: Float[np.ndarray, "rows paths"]) -> Float[np.ndarray, "rows paths"]:
        """The ranks, from 0 to 1."""
        pairs = zip(rows.T, self._knots, strict=True)
        return np.stack([np.interp(x, k, np.linspace(0, 1, k.size)) for x, k in pairs], 1)

    def units(self, rows: Float[np.ndarray, "rows paths"]) -> Float[np.ndarray, "rows paths"]:
        """How much each number changes there for a unit of rank, towards the middle one."""
        found = np.zeros_like(rows)
        for k, knots in enumerate(self._knots):
            if knots.size > 1:
                cell = np.searchsorted(knots[1:-1], rows[:, k])
                inwards = np.where(rows[:, k] < knots[knots.size // 2], 1, -1)
                spread = np.ptp(np.quantile(knots, [0.25, 0.75], method="lower")) or np.inf
                longest = _LONGEST_UNIT * (np.minimum(np.abs(rows[:, k]), _LARGEST) + spread)
                found[:, k] = np.minimum(np.diff(knots)[cell] * (knots.size - 1), longest) * inwards
        return found


def capacity(numbers: int) -> int:
    """How many seeds of this many numbers an atlas holds."""
    return max(min(MOST_SEEDS, _MOST_NUMBERS // max(numbers, 1)), 32)


def _pad_aligned(array: np.ndarray, size: int) -> np.ndarray:
    """The array with rows of 0 up to `size`. It is aligned, so that a CPU does not copy them."""
    count = size * array[0].size
    memory = np.zeros(count + _ALIGNMENT)
    start = -memory.ctypes.data % _ALIGNMENT // memory.itemsize
    found = memory[start : start + count].reshape(size, *array.shape[1:])
    found[: len(array)] = array
    return found


class Atlas:
    """Seeds, padded to one size so that their kernel compiles once.

    Args:
        seeds: At least one.
        layout: That of each of their vectors.
        ranks: The scale on which they are sought.
        importance: How much each column counts in a distance.
    """

    def __init__(self, seeds: Seeds, layout: Layout, ranks: Ranks, importance: Any = 1.0) -> None:
        from scipy.spatial import KDTree

        self.layout = layout
        self.size = capacity(seeds.vectors[0].size + seeds.slopes[0].size)
        self.seeds = Seeds(*(each[: self.size] for each in seeds))
        self._ranks = ranks
        self._importance = np.maximum(importance / (np.max(importance) or 1.0), _LEAST_IMPORTANCE)
        self._tree = KDTree(self._coordinates(self.seeds.rows))
        self._on_devices: dict[Any, Seeds] = {}

    def _coordinates(self, rows: np.ndarray) -> np.ndarray:
        return self._ranks.of(rows) * self._importance

    def nearest(
        self, rows: Float[np.ndarray, "rows paths"], places: range = range(1)
    ) -> tuple[Float[np.ndarray, " tries"], Int[np.ndarray, " tries"]]:
        """The distances and numbers of the seeds at these places in each row's order of distance.

        All the rows' seeds at the first place come first.
        """
        wanted = [min(place + 1, self._tree.n) for place in places]
        distances, numbers = self._tree.query(self._coordinates(rows), wanted)
        return distances.T.ravel(), numbers.T.ravel()

    def on_device(self) -> Seeds:
        """The seeds on the device where this chunk's kernels run."""
        if (device := reserved_device()) not in self._on_devices:
            whole = Seeds(*(_pad_aligned(each, self.size) for each in self.seeds))
            self._on_devices[device] = jax.device_put(whole, device)
        return self._on_devices[device]
