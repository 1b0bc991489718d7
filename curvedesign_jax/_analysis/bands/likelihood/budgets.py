"""Dividing the excess deviance that a likelihood band allows among the groups of a contrast.

If the groups share no parameter, their deviances add up. So each group can be given a budget, a
part of the critical value C, and its term of the contrast bounded on that budget alone. An edge of
the band is the most extreme sum of the terms' bounds, over all ways to divide C.

Bounds are held as signed bounds: minus the lower bound, and then the upper bound. On both sides a
larger value is then a wider band, so one maximum finds both edges.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ...._runtime.values import Numbers, namespace

# Turns lower and upper bounds into signed bounds and back, in arrays of four axes.
SIGNS = np.array([-1.0, 1.0])[:, None, None, None]


def budget_shares(groups: int, steps: int) -> Float[np.ndarray, " budgets"]:
    """The `steps + 1` shares of C, from 0 to 1, that each group of a contrast may be given.

    Shares whose positions add up to `steps`, one for each group, add up to 1.
    """
    even = np.linspace(0, 1, steps + 1)
    # A bound grows as the root of its budget. For two groups the roots lie on a quarter circle,
    # which equal angles cover best.
    return np.sin(even * np.pi / 2) ** 2 if groups == 2 else even


def widest_edges(
    signed_bounds: Sequence[Float[Numbers, "2 budgets z sets"]],
) -> Float[Numbers, "2 z sets"]:
    """The lower and the upper edge of a contrast, from the best division of C among its groups.

    `signed_bounds` has those of each group's term, for each of the `budget_shares`. The division is
    found by dynamic programming, which adds one group at a time.
    """
    xp = namespace(signed_bounds)
    # For each budget, the widest bounds of the groups so far that have this budget between them.
    widest, *others = signed_bounds
    if not others:
        return SIGNS[:, 0] * widest[:, -1]
    for bounds in others[:-1]:
        divisions = [
            widest[:, : budget + 1] + bounds[:, budget::-1] for budget in range(widest.shape[1])
        ]
        widest = xp.stack([sums.max(1) for sums in divisions], 1)
    # The last group gets whatever the others leave.
    return SIGNS[:, 0] * (widest + others[-1][:, ::-1]).max(1)
