"""Controls that serve only some groups, in a table whose groups are named by several columns.

With the columns cell line and compound, `L1:DMSO` is the control of every compound on line L1.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ..aliases import NumberColumn, RowIndices, RowMask
from ..files.cells import MISSING
from ..files.distinct import Distinct
from ..files.table import listed
from .doses import control_prefilter, is_control

# Says which groups a control serves. For each column that names the groups, it holds the code of
# the label that those groups have, or `_WILDCARD` if any label will do.
Pattern = tuple[int, ...]
_WILDCARD = -1


class ControlSets(NamedTuple):
    """Sets of control rows, and the groups that they serve.

    Attributes:
        rows: The indices of the rows in each set.
        set_of: For each group that has controls, the position of its set in `rows`.
        unused: The indices of the control rows that serve no group.
    """

    rows: list[RowIndices]
    set_of: dict[str, int]
    unused: RowIndices

    @classmethod
    def empty(cls) -> "ControlSets":
        """The sets of a table in which no control serves only some groups."""
        return cls([], {}, np.empty(0, int))


def _is_missing(label: str) -> bool:
    return label.lower() in MISSING


def control_patterns(
    label_parts: Sequence[Distinct[str]],
    dose: NumberColumn,
    is_eligible: RowMask,
    control_words: Collection[str],
) -> dict[Pattern, RowIndices]:
    """Find the control rows, and sort them by the pattern of the groups that they serve.

    A word such as "control" is an ordinary label if dosed rows have it too, as for a control cell
    line. Rows with a missing label are controls only if no fully labelled row has dose 0.

    Args:
        label_parts: Each row's label in each of the columns that name the groups.
        dose: Each row's dose.
        is_eligible: The rows that may be controls.
        control_words: The user's own words for the control, in lower case.
    """
    at_zero = is_eligible & (dose == 0)
    if len(label_parts) < 2 or not at_zero.any():
        return {}
    prefilter = control_prefilter(control_words)
    named = []
    unnamed = []
    for part in label_parts:
        label_is_dosed = np.zeros(len(part.values), bool)
        label_is_dosed[part.positions[np.abs(dose) > 0]] = True
        undosed = ~label_is_dosed[part.positions]
        named.append(undosed & part.where(lambda x: is_control(x, control_words), prefilter))
        unnamed.append((undosed & part.where(_is_missing)) | part.where(lambda x: not x))
    is_wildcard = np.array(named) | np.array(unnamed)
    has_wildcard = is_wildcard.any(0)
    is_control_row = has_wildcard if has_wildcard[at_zero].all() else np.any(named, 0)
    rows = np.flatnonzero(at_zero & is_control_row)
    if not rows.size:
        return {}
    codes = [part.positions[rows] for part in label_parts]
    by_row = np.where(is_wildcard[:, rows], _WILDCARD, codes).T
    patterns, index, counts = np.unique(by_row, axis=0, return_inverse=True, return_counts=True)
    members = np.split(rows[np.argsort(index.ravel(), kind="stable")], np.cumsum(counts)[:-1])
    return dict(zip(map(tuple, patterns.tolist()), members, strict=True))


def match_controls(
    patterns: dict[Pattern, RowIndices],
    label_parts: Sequence[Distinct[str]],
    groups: dict[str, RowIndices],
) -> ControlSets:
    """Give each group the control rows of all the patterns that its labels match."""
    if not patterns:
        return ControlSets.empty()
    # A row with a stray spelling may have joined a group, so the middle row represents it.
    representatives = [rows[rows.size // 2] for rows in groups.values()]
    codes = np.array([part.positions[representatives] for part in label_parts]).T
    # For each arrangement of wildcards, a group can match only one pattern, which is looked up.
    arrangements = sorted({tuple(code == _WILDCARD for code in pattern) for pattern in patterns})
    lookups = [map(tuple, np.where(each, _WILDCARD, codes).tolist()) for each in arrangements]
    set_numbers: dict[tuple[Pattern, ...], int] = {}
    set_of = {}
    for name, *candidates in zip(groups, *lookups, strict=True):
        if matched := tuple(pattern for pattern in candidates if pattern in patterns):
            set_of[name] = set_numbers.setdefault(matched, len(set_numbers))
    used = {pattern for matched in set_numbers for pattern in matched}
    unused = [rows for pattern, rows in patterns.items() if pattern not in used]
    return ControlSets(
        [np.sort(np.concatenate([patterns[each] for each in matched])) for matched in set_numbers],
        set_of,
        np.concatenate([np.empty(0, int), *unused]),
    )


def distribute_controls(
    sets: ControlSets, groups: dict[str, RowIndices]
) -> tuple[dict[str, RowIndices], str]:
    """Add each control row to just one of the groups that it serves, so that it counts once.

    Returns:
        The rows of each group with its controls, and a note for the user.
    """
    groups_served: dict[int, list[str]] = {}
    for name, number in sets.set_of.items():
        for row in sets.rows[number].tolist():
            groups_served.setdefault(row, []).append(name)
    received: dict[str, list[int]] = {name: [] for name in groups}
    for row, names in sorted(groups_served.items()):
        fewest_so_far = min((received[name] for name in names), key=len)
        fewest_so_far.append(row)
    note = (
        f"{len(groups_served)} control rows serve the groups that have their other labels: "
        f"{listed(sets.set_of)}."
    )
    if any(len(names) > 1 for names in groups_served.values()):
        note += " Rows that serve several groups are divided among them, so that each counts once."
    enlarged = {x: np.append(rows, np.array(received[x], int)) for x, rows in groups.items()}
    return enlarged, note
