"""Starting values for parameters that several groups share."""

import numpy as np
from jaxtyping import Float

# Each start is a joint fit of all groups, so at most this many groups supply starts.
_MAX_GROUPS = 8
# The starts on the line from the median of all groups' estimates to one group's, ends included.
_STARTS_PER_GROUP = 5


def shared_starts(
    first_shared: int, apart: Float[np.ndarray, "slots groups 1"]
) -> Float[np.ndarray, "slots groups starts"]:
    """Starts for a joint fit, from the groups' separate fits, `apart`.

    The own parameters stay as they were fitted. The shared ones, from the slot `first_shared` on,
    take the values of one group, the median of all groups, or values in between.
    """
    groups = apart.shape[1]
    tried_groups = np.linspace(0, groups - 1, min(groups, _MAX_GROUPS)).astype(int)
    estimates = apart[first_shared:, tried_groups, 0]
    shares = np.linspace(0, 1, _STARTS_PER_GROUP)[:, None]
    median = np.median(apart[first_shared:], 1)
    blends = estimates[:, None] * shares + median[:, None] * (1 - shares)
    shared_values = blends.reshape(len(estimates), 1, -1)
    starts = np.repeat(apart, shared_values.shape[-1], -1)
    starts[first_shared:] = shared_values
    return starts
