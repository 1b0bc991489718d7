"""Padding arrays to a few sizes, so that similar sizes compile once."""

from typing import Any

import numpy as np

from .values import namespace

# From here on, the work on the padding takes longer than one more compilation would.
_LARGE = 1024


def padded_size(count: int, step: int) -> int:
    """The next of 1, 2, 3, 4, 6, 8, 12, 16, ... times `step`. Large sizes lie closer together."""
    digits = 4 if count > _LARGE else 2
    step *= 2 ** max((count // step).bit_length() - digits, 0)
    return max(count + -count % step, step)


def extended(array: Any, size: int, axis: int = 0, mode: str = "edge") -> Any:
    """The array with `size` entries on an axis: its last is repeated, or `"constant"` adds 0."""
    if size <= array.shape[axis]:
        return array
    xp = namespace(array)
    if xp is np:
        # NumPy's pad takes ten times as long.
        found = np.asarray(array).take(np.arange(size), axis, mode="clip")
        if mode != "edge":
            found.swapaxes(0, axis)[array.shape[axis] :] = 0
        return found
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, size - array.shape[axis])
    return xp.pad(array, widths, mode)


def padded(array: Any, step: int, axis: int = 0, mode: str = "edge") -> Any:
    """The array `extended` to its `padded_size`."""
    return extended(array, padded_size(array.shape[axis], step), axis, mode)
