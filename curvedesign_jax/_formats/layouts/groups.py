"""Sorting rows into groups by their labels, allowing for the ways in which people type them."""

import collections
import contextlib
import re
from collections.abc import Collection

import numpy as np

from ..._runtime import sizes
from ..._runtime.errors import CurveDesignError, at_most, brief, unknown
from ..._runtime.names import meant
from ..aliases import Labels, NumberColumn, RowIndices, RowMask
from ..files.cells import MISSING
from ..files.distinct import Distinct
from .doses import is_control

# A table may hold many more groups than one analysis compares, since the user can pick some.
_MAX_LABELS = 100 * sizes.GROUPS
# A second spelling is a group of its own, and not a typing error, if it has this many doses and
# this fraction of the doses of the commonest spelling.
_MIN_DOSES_OF_GROUP = 3
_MIN_FRACTION_OF_DOSES = 0.75
_GROUPS_IN_MESSAGE = 12


def filled_down(labels: Labels) -> Labels | None:
    """Repeat each label in the empty cells below it, if labels only head their blocks of rows.

    Return None if the empty cells look more like missing values: the first cell is empty, a label
    is repeated in the next row, or most cells are filled.
    """
    is_filled = labels != ""
    is_repeated = (is_filled[1:] & (labels[1:] == labels[:-1])).any()
    if not is_filled[0] or is_repeated or 2 * is_filled.sum() > is_filled.size:
        return None
    return labels[np.maximum.accumulate(np.where(is_filled, np.arange(labels.size), 0))]


def _sort_key(label: str) -> tuple[float, str, str]:
    """Sort numbers by their value, and after them words in alphabetical order."""
    if not label[:1].isalpha():
        with contextlib.suppress(ValueError):
            return float(label) if label.lower() not in MISSING else np.inf, label, label
    return np.inf, label.casefold(), label


def _label_with_same_number(name: str, labels: Collection[str]) -> str | None:
    """The label that is the same whole number as `name`, as 1.0 is for 1, if just one is."""

    def without_zero_decimals(text: str) -> str:
        return re.sub(r"^([0-9]+)[.,]0+$", r"\1", text)

    same = [x for x in labels if without_zero_decimals(x) == without_zero_decimals(name)]
    return same[0] if len(same) == 1 else None


def _rows_by_label(labels: Distinct[str], rows: RowIndices) -> dict[str, RowIndices]:
    """Split some rows by their labels, which keep the order in which they first appear."""
    # One sort serves all labels, of which a screen may have a million.
    codes = labels.positions[rows]
    counts = np.bincount(codes)
    used = np.flatnonzero(counts)
    rows = rows[np.argsort(codes, kind="stable")]
    starts = (np.cumsum(counts) - counts)[used]
    spans = np.array([used, starts, starts + counts[used]])[:, rows[starts].argsort()]
    return {
        labels.values[code]: rows[start:stop]
        for code, start, stop in zip(*spans.tolist(), strict=True)
    }


class GroupRows:
    """The rows of each group. The methods remove, merge and select groups in place.

    Each method's `wanted` lists the groups that the user asked for. Those are always kept as they
    are, whatever their labels look like.

    Args:
        labels: Each row's label.
        doses: Each row's dose.
        is_included: The rows to sort into groups.
        max_groups: The limit on the number of groups that are kept.

    Attributes:
        rows: The indices of each group's rows.
        controls: The indices of the rows of a control arm that is common to all groups.
        notes: Sentences that tell the user how the labels were read.
    """

    def __init__(
        self, labels: Distinct[str], doses: NumberColumn, is_included: RowMask, max_groups: int
    ) -> None:
        self._doses = doses
        self._max_groups = max_groups
        label_count = int(np.count_nonzero(np.bincount(labels.positions[is_included])))
        self._check_count("distinct group labels", label_count, max(_MAX_LABELS, max_groups))
        self.rows = _rows_by_label(labels, np.flatnonzero(is_included))
        self.controls = np.empty(0, int)
        self.notes: list[str] = []

    @staticmethod
    def _check_count(what: str, count: int, limit: int) -> None:
        """Refuse too many groups, and suggest a screen unless this is one already."""
        try:
            at_most(f"The number of {what}", count, limit)
        except CurveDesignError as error:
            if limit == sizes.CURVES:
                raise
            raise CurveDesignError(f"{error} To fit each group alone, use screen.") from None

    def _dose_count(self, label: str) -> int:
        return np.unique(self._doses[self.rows[label]]).size

    def set_controls_aside(self, control_words: Collection[str], wanted: list[str]) -> None:
        """Move control arms from `rows` to `controls`.

        A control arm has only dose 0. It is named like a control, or else it has no label and
        holds all the rows at dose 0.
        """
        if not (is_zero := self._doses == 0).any():
            return
        # Looking at the last row first rules out most groups at little cost.
        undosed = [
            label for label, rows in self.rows.items() if is_zero[rows[-1]] and is_zero[rows].all()
        ]
        zero_count = is_zero[np.concatenate(list(self.rows.values()))].sum() if undosed else 0
        for label in undosed:
            is_unnamed_control = label.lower() in MISSING and self.rows[label].size == zero_count
            is_arm = is_control(label, control_words) or is_unnamed_control
            if is_arm and label not in wanted and len(self.rows) > 1:
                self.controls = np.append(self.controls, self.rows.pop(label))

    def drop_unlabelled(self, wanted: list[str]) -> int:
        """Drop the rows whose label is missing, and return their number.

        NA may also be North America. So it stays a group if it is about as large as the others, or
        if there would otherwise be nothing to compare.
        """
        if MISSING.isdisjoint(map(str.lower, self.rows)):
            return 0
        named_sizes = [rows.size for x, rows in self.rows.items() if x.lower() not in MISSING]
        dropped = 0
        for label in [x for x in self.rows if x.lower() in MISSING and x not in wanted]:
            is_large = 2 * self.rows[label].size >= min(named_sizes, default=0)
            is_group = len(named_sizes) == 1 or (is_large and self._dose_count(label) > 1)
            if label and is_group and not wanted:
                self.notes.append(
                    f"The label {label!r} is taken as a group, and not as a missing value."
                )
            else:
                dropped += self.rows.pop(label).size
        return dropped

    def _is_separate_group(self, label: str, main: str) -> bool:
        """Whether a second spelling has enough doses and rows to be a curve of its own."""
        min_doses = max(_MIN_DOSES_OF_GROUP, _MIN_FRACTION_OF_DOSES * self._dose_count(main))
        is_large = 2 * self.rows[label].size >= self.rows[main].size
        return is_large and self._dose_count(label) >= min_doses

    def merge_spellings(self, wanted: list[str]) -> None:
        """Merge labels that differ only in case, unless each is a whole group, like AA and aa."""
        if len(set(map(str.casefold, self.rows))) == len(self.rows):
            return
        spellings = collections.defaultdict(list)
        # The main spelling is one that was asked for, or else the commonest.
        for label in sorted(self.rows, key=lambda x: (x not in wanted, -self.rows[x].size)):
            spellings[label.casefold()].append(label)
        for main, *others in spellings.values():
            for label in others:
                if label in wanted or self._is_separate_group(label, main):
                    self.notes.append(
                        f"{label!r} and {main!r} differ only in case, and are taken as two groups."
                    )
                    continue
                self.notes.append(
                    f"{self.rows[label].size} rows labelled {label!r} are taken as group {main!r}."
                )
                self.rows[main] = np.sort(np.append(self.rows[main], self.rows.pop(label)))

    def keep_wanted(self, wanted: list[str], column: str) -> int:
        """Keep the wanted groups in the user's order, or all groups, sorted, if none is named.

        `column` names the column of groups in messages. Return the number of rows left out.
        """
        if not self.rows:
            raise CurveDesignError(
                f"No row is complete and has a label in column {column!r}. Check the columns."
            )
        kept: dict[str, RowIndices] = {}
        for name in wanted or sorted(self.rows, key=_sort_key):
            label = name if name in self.rows else meant(name, list(self.rows))
            label = label or _label_with_same_number(name, self.rows)
            if label is None:
                raise unknown(
                    f"group with complete rows in column {column!r}:",
                    name,
                    sorted({*self.rows, *kept}),
                )
            kept[name] = self.rows.pop(label)
        self._check_count(f"groups in column {column!r}", len(kept), self._max_groups)
        unused = {label: rows.size for label, rows in self.rows.items()}
        self.rows = kept
        if unused:
            self.notes.append(_unused_groups_note(unused))
        return sum(unused.values())


def _unused_groups_note(row_counts: dict[str, int]) -> str:
    """Tell the user which groups were left out, and how many rows each has."""
    shown = list(row_counts.items())[:_GROUPS_IN_MESSAGE]
    text = ", ".join(f"{count} of {brief(label)}" for label, count in shown)
    if rest := list(row_counts.values())[_GROUPS_IN_MESSAGE:]:
        text += f", and {sum(rest)} of {len(rest)} more"
    return (
        f"Rows of groups that models does not name are not used: {text}. For a control arm of "
        "every group, give its label with --control."
    )
