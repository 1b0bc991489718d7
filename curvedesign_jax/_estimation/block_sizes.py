"""How many data sets a compiled kernel takes in one call."""

import numpy as np

from .._runtime.compiled import is_light_work
from .data import Cells

# Above this many cells, as with exposures, the time goes to memory and not to arithmetic.
MANY_CELLS = 200
# The usual size of a block of data sets.
SETS_PER_CALL = 128
# The most entries in one array of a block, which keeps its memory small.
_MAX_NUMBERS_PER_CALL = 2**19
# A kernel without a loop needs this many numbers to take longer than the overhead of its call.
_MIN_NUMBERS_PER_CALL = 6144


def block_size(rows: int, groups: int, max_sets: int = SETS_PER_CALL) -> int:
    """The data sets in a block, for a kernel whose arrays are (rows, groups, sets)."""
    return int(np.clip(_MAX_NUMBERS_PER_CALL // (rows * groups), 1, max_sets))


def evaluation_block_size(cells: Cells, rows: int = 0, *, has_refits: bool = False) -> int:
    """The data sets in a block, for a kernel that only evaluates fits.

    Args:
        cells: The cells of the data.
        rows: The length of the kernel's longest array, if that is more than the number of cells.
        has_refits: Whether even light work calls the kernel for many fits, and not for one.
    """
    rows = max(rows, len(cells.doses))
    groups = cells.doses.shape[1]
    if is_light_work():
        return block_size(rows, groups, SETS_PER_CALL if has_refits else 1)
    return block_size(rows, groups, max(SETS_PER_CALL, _MIN_NUMBERS_PER_CALL // (rows * groups)))
