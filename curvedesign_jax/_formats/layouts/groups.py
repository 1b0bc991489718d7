"""Which group each row belongs to, from labels as people type them."""

import collections
import contextlib
import re
from collections.abc import Collection

import numpy as np

from ..._runtime import sizes
from ..._runtime.errors import CurveDesignError, at_most, brief, unknown
from ..._runtime.names import meant
from ..files.cells import MISSING
from ..files.distinct import Distinct
from .doses import is_control


def filled_down(cells: np.ndarray) -> np.ndarray | None:
    """Labels for every row, if each stands only at the top of its block, as in merged cells."""
    given = cells != ""
    repeated = (given[1:] & (cells[1:] == cells[:-1])).any()
    if not given[0] or repeated or 2 * given.sum() > given.size:
        return None
    return cells[np.maximum.accumulate(np.where(given, np.arange(cells.size), 0))]


def _order(label: str) -> tuple[float, str, str]:
    """Numbers by their size, and then words by the alphabet."""
    if not label[:1].isalpha():
        with contextlib.suppress(ValueError):
            return float(label) if label.lower() not in MISSING else np.inf, label, label
    return np.inf, label.casefold(), label


def _same_number(name: str, labels: Collection[str]) -> str | None:
    """The one label that is the same whole number as a name, as 1.0 is for 1."""

    def whole(text: str) -> str:
        return re.sub(r"^([0-9]+)[.,]0+$", r"\1", text)

    found = [label for label in labels if whole(label) == whole(name)]
    return found[0] if len(found) == 1 else None


class Labels:
    """The rows of each label, among the complete ones.

    Attributes:
        rows: The positions of each group's rows.
        controls: Those of a control arm that belongs to no one group.
        notes: What was decided about the labels, in words.
    """

    def __init__(
        self, labels: Distinct, doses: np.ndarray, complete: np.ndarray, most: int
    ) -> None:
        places = np.flatnonzero(complete)
        positions = labels.positions[places]
        counts = np.bincount(positions)
        used = np.flatnonzero(counts)
        self._most = most
        self._check_count("distinct group labels", used.size, max(100 * sizes.GROUPS, most))
        places = places[np.argsort(positions, kind="stable")]
        starts = (np.cumsum(counts) - counts)[used]
        spans = np.array([used, starts, starts + counts[used]])[:, places[starts].argsort()]
        self.rows: dict[str, np.ndarray] = {
            labels.values[k]: places[start:stop]
            for k, start, stop in zip(*spans.tolist(), strict=True)
        }
        self._doses = doses
        self.controls = np.empty(0, int)
        self.notes: list[str] = []

    def _check_count(self, what: str, count: int, most: int) -> None:
        try:
            at_most(f"The number of {what}", count, most)
        except CurveDesignError as error:
            if most == sizes.CURVES:
                raise
            raise CurveDesignError(f"{error} To fit each group alone, use screen.") from None

    def _dose_count(self, label: str) -> int:
        return np.unique(self._doses[self.rows[label]]).size

    def take_controls(self, words: Collection[str], wanted: list[str]) -> None:
        """Set aside arms at dose 0 that are named as controls, or are unnamed and the only ones."""
        if not (is_zero := self._doses == 0).any():
            return
        at_zero = [
            label for label, rows in self.rows.items() if is_zero[rows[-1]] and is_zero[rows].all()
        ]
        zeros = is_zero[np.concatenate(list(self.rows.values()))].sum() if at_zero else 0
        for label in at_zero:
            unnamed = label.lower() in MISSING and self.rows[label].size == zeros
            if (is_control(label, words) or unnamed) and label not in wanted and len(self.rows) > 1:
                self.controls = np.append(self.controls, self.rows.pop(label))

    def drop_unlabelled(self, wanted: list[str]) -> int:
        """Drop rows whose label is missing, and count them. NA may also be North America."""
        if MISSING.isdisjoint(map(str.lower, self.rows)):
            return 0
        named = [rows.size for label, rows in self.rows.items() if label.lower() not in MISSING]
        dropped = 0
        for label in [each for each in self.rows if each.lower() in MISSING and each not in wanted]:
            whole = self._dose_count(label) > 1 and 2 * self.rows[label].size >= min(
                named, default=0
            )
            if label and (len(named) == 1 or whole) and not wanted:
                self.notes.append(
                    f"The label {label!r} is taken as a group, and not as a missing value."
                )
            else:
                dropped += self.rows.pop(label).size
        return dropped

    def merge_spellings(self, wanted: list[str]) -> None:
        """Join labels that differ only in case, unless each is a whole group, like AA and aa."""
        if len(set(map(str.casefold, self.rows))) == len(self.rows):
            return
        spellings = collections.defaultdict(list)
        for label in sorted(
            self.rows, key=lambda label: (label not in wanted, -self.rows[label].size)
        ):
            spellings[label.casefold()].append(label)
        for main, *others in spellings.values():
            for label in others:
                alike = self._dose_count(label) >= max(3, 0.75 * self._dose_count(main))
                if label in wanted or (alike and 2 * self.rows[label].size >= self.rows[main].size):
                    self.notes.append(
                        f"{label!r} and {main!r} differ only in case, and are taken as two groups."
                    )
                    continue
                self.notes.append(
                    f"{self.rows[label].size} rows labelled {label!r} are taken as group {main!r}."
                )
                self.rows[main] = np.sort(np.append(self.rows[main], self.rows.pop(label)))

    def choose(self, wanted: list[str], column: str) -> int:
        """Keep the wanted groups in their order, or else all, sorted. Count the other rows."""
        if not self.rows:
            raise CurveDesignError(
                f"No row is complete and has a label in column {column!r}. Check the columns."
            )
        chosen: dict[str, np.ndarray] = {}
        for name in wanted or sorted(self.rows, key=_order):
            label = name if name in self.rows else meant(name, list(self.rows))
            label = label or _same_number(name, self.rows)
            if label is None:
                raise unknown(
                    f"group with complete rows in column {column!r}:",
                    name,
                    sorted({*self.rows, *chosen}),
                )
            chosen[name] = self.rows.pop(label)
        self._check_count(f"groups in column {column!r}", len(chosen), self._most)
        unused = {label: rows.size for label, rows in self.rows.items()}
        self.rows = chosen
        if unused:
            listed = ", ".join(
                f"{count} of {brief(label)}" for label, count in list(unused.items())[:12]
            )
            if rest := list(unused.values())[12:]:
                listed += f", and {sum(rest)} of {len(rest)} more"
            self.notes.append(
                f"Rows of groups that models does not name are not used: {listed}. For a control "
                "arm of every group, give its label with --control."
            )
        return sum(unused.values())
