"""Controls of some groups only, in a table whose groups are named by several columns.

With the columns cell line and compound, `L1:DMSO` is the control of every compound on line L1.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..files.cells import MISSING
from ..files.distinct import Distinct
from ..files.table import listed
from .doses import control_clue, is_control

# In a pattern, this stands for any label of that column.
_ANY = -1

Rows = Int[np.ndarray, " members"]
# For each column of groups, the position of the label that a served group has, or `_ANY`.
Pattern = tuple[int, ...]


class ControlSets(NamedTuple):
    """The rows of each set of controls, and the set of each group that has one.

    Attributes:
        unused: The rows of controls that serve no group.
    """

    rows: list[Rows]
    set_of: dict[str, int]
    unused: Rows


def _is_missing(label: str) -> bool:
    return label.lower() in MISSING


def control_patterns(
    parts: Sequence[Distinct],
    dose: Float[np.ndarray, " rows"],
    eligible: Bool[np.ndarray, " rows"],
    words: Collection[str],
) -> dict[Pattern, Rows]:
    """The control rows among the `eligible`, by the labels of the groups that they serve.

    A word such as "control" that dosed rows have too is an ordinary label of its column. Rows
    without a label are controls if no other rows have dose 0.
    """
    at_zero = eligible & (dose == 0)
    if len(parts) < 2 or not at_zero.any():
        return {}
    named = []
    unnamed = []
    for part in parts:
        is_dosed = np.zeros(len(part.values), bool)
        is_dosed[part.positions[np.abs(dose) > 0]] = True
        undosed = ~is_dosed[part.positions]
        named.append(undosed & part.where(lambda x: is_control(x, words), control_clue(words)))
        unnamed.append((undosed & part.where(_is_missing)) | part.where(lambda x: not x))
    is_free = np.array(named) | np.array(unnamed)
    is_arm = is_free.any(0) if is_free.any(0)[at_zero].all() else np.any(named, 0)
    rows = np.flatnonzero(at_zero & is_arm)
    if not rows.size:
        return {}
    by_row = np.where(is_free[:, rows], _ANY, [part.positions[rows] for part in parts]).T
    patterns, index, counts = np.unique(by_row, axis=0, return_inverse=True, return_counts=True)
    members = np.split(rows[np.argsort(index.ravel(), kind="stable")], np.cumsum(counts)[:-1])
    return dict(zip(map(tuple, patterns.tolist()), members, strict=True))


def control_sets(
    patterns: dict[Pattern, Rows], parts: Sequence[Distinct], groups: dict[str, Rows]
) -> ControlSets:
    """Each group's controls: the rows of all the patterns that its labels match."""
    if not patterns:
        return ControlSets([], {}, np.empty(0, int))
    # A stray spelling may have joined a group, so its middle row speaks for it.
    sample = [rows[rows.size // 2] for rows in groups.values()]
    labels = np.array([part.positions[sample] for part in parts]).T
    free_columns = {tuple(k == _ANY for k in pattern) for pattern in patterns}
    keys = [map(tuple, np.where(free, _ANY, labels).tolist()) for free in sorted(free_columns)]
    numbers: dict[tuple[Pattern, ...], int] = {}
    set_of = {}
    for name, *own in zip(groups, *keys, strict=True):
        if matched := tuple(key for key in own if key in patterns):
            set_of[name] = numbers.setdefault(matched, len(numbers))
    used = {pattern for matched in numbers for pattern in matched}
    idle = [rows for pattern, rows in patterns.items() if pattern not in used]
    return ControlSets(
        [np.sort(np.concatenate([patterns[each] for each in matched])) for matched in numbers],
        set_of,
        np.concatenate([np.empty(0, int), *idle]),
    )


def dealt_out(sets: ControlSets, groups: dict[str, Rows]) -> tuple[dict[str, Rows], str]:
    """The groups with their controls, of which each row goes to one group only; and a note."""
    served: dict[int, list[str]] = {}
    for name, number in sets.set_of.items():
        for row in sets.rows[number].tolist():
            served.setdefault(row, []).append(name)
    shares: dict[str, list[int]] = {name: [] for name in groups}
    for row, names in sorted(served.items()):
        min((shares[name] for name in names), key=len).append(row)
    note = (
        f"{len(served)} control rows serve the groups that have their other labels: "
        f"{listed(sets.set_of)}."
    )
    if any(len(names) > 1 for names in served.values()):
        note += " Those of several groups are dealt out to them in turn, so that each counts once."
    return {x: np.append(own, np.array(shares[x], int)) for x, own in groups.items()}, note
