"""The seeds of a sweep, which are solved rows that others start from, and the nearest to a row."""

import jax
import numpy as np
from jaxtyping import Float, Int

from .._runtime.devices import reserved_device
from .._runtime.precision import Layout
from .job import MOST_SEEDS
from .kernel import Seeds

_QUANTILES = np.linspace(0, 1, 33)
# A limit on the memory that the seeds take, in floats.
_MOST_NUMBERS = 4_000_000
# In bytes. JAX on a CPU uses an array with this alignment without copying it.
_ALIGNMENT = 64
# In a distance, every column weighs at least this share of the most important one.
_LEAST_IMPORTANCE = 0.01
# Values are clipped to this before they are ranked, so that their differences are finite.
_LARGEST = 1e150
# A unit of rank is at most this many times a number's own size plus its column's interquartile
# range. Otherwise one huge entry would set the unit of all the rows in its cell.
_LONGEST_UNIT = 100


class Ranks:
    """Maps each column to its quantiles, so that distances do not depend on the columns' scales."""

    def __init__(self, sample: Float[np.ndarray, "rows paths"]) -> None:
        finite = np.clip(np.nan_to_num(sample, posinf=0.0), -_LARGEST, _LARGEST)
        self._knots = [
            np.unique(each) for each in np.quantile(finite, _QUANTILES, 0, method="nearest").T
        ]

    def of(self, rows: Float[np.ndarray, "rows paths"]) -> Float[np.ndarray, "rows paths"]:
        """The quantile of each value within its column, from 0 to 1."""
        pairs = zip(rows.T, self._knots, strict=True)
        return np.stack([np.interp(x, k, np.linspace(0, 1, k.size)) for x, k in pairs], 1)

    def units(self, rows: Float[np.ndarray, "rows paths"]) -> Float[np.ndarray, "rows paths"]:
        """The change in each value per unit of rank, signed to point to its column's median."""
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
    """How many seeds an atlas holds, if each takes `numbers` floats."""
    return max(min(MOST_SEEDS, _MOST_NUMBERS // max(numbers, 1)), 32)


def _pad_aligned(array: np.ndarray, size: int) -> np.ndarray:
    """Pad an array to `size` rows with zeros, aligned so that JAX on a CPU need not copy it."""
    count = size * array[0].size
    memory = np.zeros(count + _ALIGNMENT)
    start = -memory.ctypes.data % _ALIGNMENT // memory.itemsize
    found = memory[start : start + count].reshape(size, *array.shape[1:])
    found[: len(array)] = array
    return found


class Atlas:
    """Seeds with a nearest-neighbour index, padded to one size so that their kernel compiles once.

    Args:
        seeds: The solved rows. There must be at least one.
        layout: The layout of each seed's packed vector.
        ranks: The scale on which distances between rows are measured.
        importance: The weight of each column in a distance.
    """

    def __init__(
        self,
        seeds: Seeds,
        layout: Layout,
        ranks: Ranks,
        importance: Float[np.ndarray, " paths"] | float = 1.0,
    ) -> None:
        from scipy.spatial import KDTree

        self.layout = layout
        self.size = capacity(seeds.vectors[0].size + seeds.slopes[0].size)
        self.seeds = Seeds(*(each[: self.size] for each in seeds))
        self._ranks = ranks
        self._importance = np.maximum(importance / (np.max(importance) or 1.0), _LEAST_IMPORTANCE)
        self._tree = KDTree(self._coordinates(self.seeds.rows))
        self._on_devices: dict[jax.Device, Seeds] = {}

    def _coordinates(self, rows: np.ndarray) -> np.ndarray:
        return self._ranks.of(rows) * self._importance

    def nearest(
        self, rows: Float[np.ndarray, "rows paths"], places: range = range(1)
    ) -> tuple[Float[np.ndarray, " tries"], Int[np.ndarray, " tries"]]:
        """The distances and indices of each row's nearest seeds.

        `places` selects the neighbours: 0 is the nearest, 1 the next, and so on. The results hold
        every row's neighbour at the first place, then every row's at the second.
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
