"""Starting values for parameters that several groups share."""

import numpy as np

# The groups whose own estimates of the shared parameters are starts, and the steps to their median.
_GROUPS_TRIED = 8
_STEPS = 5


def shared_starts(first_shared: int, apart: np.ndarray) -> np.ndarray:
    """Starts for shared parameters: each group's own estimate, and on the way to their median."""
    groups = apart.shape[1]
    each = apart[
        first_shared:, np.linspace(0, groups - 1, min(groups, _GROUPS_TRIED)).astype(int), 0
    ]
    shares = np.linspace(0, 1, _STEPS)[:, None]
    middle = np.median(apart[first_shared:], 1)
    common = (each[:, None] * shares + middle[:, None] * (1 - shares)).reshape(len(each), 1, -1)
    starts = np.repeat(apart, common.shape[-1], -1)
    starts[first_shared:] = common
    return starts
