"""Sharing the deviance that a likelihood band allows among the groups of a contrast.

Groups that share no parameter each reach some way with what they are given. The band's edge is the
best sum of those reaches.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from ...._runtime.values import namespace

SIGNS = np.array([-1.0, 1.0])[:, None, None, None]


def budget_shares(groups: int, steps: int) -> Float[np.ndarray, " budgets"]:
    """Shares of the deviance from 0 to 1, of which any two that mirror each other sum to 1."""
    even = np.linspace(0, 1, steps + 1)
    # For two groups they are even in the angle, since a reach is the root of its budget.
    return np.sin(even * np.pi / 2) ** 2 if groups == 2 else even


def best_edges(reaches: Sequence[Float[Any, "2 budgets z sets"]]) -> Float[Any, "2 z sets"]:
    """Both edges, from how far down and how far up each group's term can get on each budget."""
    xp = namespace(reaches)
    total, *others = reaches
    for own in others[:-1]:
        sums = [total[:, : b + 1] + own[:, b::-1] for b in range(total.shape[1])]
        total = xp.stack([each.max(1) for each in sums], 1)
    return SIGNS[:, 0] * ((total + others[-1][:, ::-1]).max(1) if others else total[:, -1])
