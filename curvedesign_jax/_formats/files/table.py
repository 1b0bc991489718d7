"""A table as its columns of cells, and how the wanted ones are chosen by their headings."""

import collections
import dataclasses
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from ..._runtime.errors import CurveDesignError, unknown
from ..._runtime.names import AmbiguousError, matches
from .distinct import Distinct

# Given a row, the positions of the wanted columns by name; an error if it is not the header.
Chooser = Callable[[list[str]], dict[str, int]]
# An unused column with more distinct cells than this holds readings or serial numbers. Giving up
# on it there keeps the cost of a large table to that of its used columns.
MOST_LABELS = 50_000
# Up to here, a float holds every whole number.
LARGEST_EXACT = 2**53


@dataclasses.dataclass(frozen=True)
class Table:
    """Cells by column: floats, or objects with "" for an empty cell.

    Attributes:
        rows: Each row's number in its file.
        semicolons: Whether fields were split at semicolons, which hints at decimal commas.
        categorical: The columns that a data frame marks as categories.
        letters: Each column's letter, in a spreadsheet.
        merged: For each column with cells that were merged downwards, the first such range.
        notes: What was decided in reading, in words. Tables made from this one add to it.
        known: The distinct cells of the columns for which they have been found.
        headings: The heading of each column that has another name in `cells`.
        others: The columns that were not chosen, by heading, if they have at most `MOST_LABELS`
            distinct cells.
        row_names: A data frame's index or R's row names, unless they only count the rows.
    """

    cells: dict[str, np.ndarray]
    rows: Int[np.ndarray, " rows"]
    semicolons: bool = False
    categorical: frozenset[str] = frozenset()
    letters: dict[str, str] = dataclasses.field(default_factory=dict)
    merged: dict[str, str] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)
    known: dict[str, Distinct] = dataclasses.field(default_factory=dict)
    headings: dict[str, str] = dataclasses.field(default_factory=dict)
    others: dict[str, Distinct] = dataclasses.field(default_factory=dict)
    row_names: np.ndarray | None = None

    def __post_init__(self) -> None:
        if not self.rows.size:
            raise CurveDesignError("The table has no rows of data. Check that it is the right one.")

    def distinct(self, name: str) -> Distinct:
        """A column's distinct cells."""
        if name not in self.known:
            self.known[name] = Distinct.of(self.cells[name])
        return self.known[name]

    def where_text(
        self, name: str, test: Callable[[str], Any], clue: str = ""
    ) -> Bool[np.ndarray, " rows"]:
        """The rows whose cell in a column is text that passes a test: see `Distinct.where`."""
        if self.cells[name].dtype != object:
            return np.zeros(self.rows.size, bool)
        return self.distinct(name).where(test, clue)

    def only(self, kept: Any) -> "Table":
        """The table with some of its rows."""
        return dataclasses.replace(
            self,
            cells={name: column[kept] for name, column in self.cells.items()},
            rows=self.rows[kept],
            known={},
            others={name: column.only(kept) for name, column in self.others.items()},
            row_names=None if self.row_names is None else self.row_names[kept],
        )

    def with_column(self, name: str, cells: np.ndarray) -> "Table":
        """The table with other cells in one column."""
        return dataclasses.replace(self, cells=self.cells | {name: cells}, known={})

    def place(self, name: str, row: int) -> str:
        """Where a cell is, by its position among the rows."""
        cell = f" (cell {self.letters[name]}{self.rows[row]})" if name in self.letters else ""
        return f"Row {self.rows[row]}, column {name!r}{cell}"

    def fault(self, name: str, row: int, message: str) -> CurveDesignError:
        """The error for a cell."""
        return CurveDesignError(f"{self.place(name, row)}: {message}")


def listed(items: Any, most: int = 8) -> str:
    """Some rows or names, short enough for a message."""
    texts = [str(each) for each in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def unchosen(header: Sequence[str], chosen: Collection[int]) -> dict[str, int]:
    """The positions of the other columns, each under a name of its own."""
    headings = [each.strip() for each in header]
    counts = collections.Counter(headings)
    return {
        heading if heading and counts[heading] == 1 else f"{heading} (column {k + 1})".strip(): k
        for k, heading in enumerate(headings)
        if k not in chosen
    }


def unknown_column(name: str, header: Sequence[str]) -> CurveDesignError:
    """The error for a column that the header lacks."""
    return unknown("column", name, [each.strip()[:40] for each in header if each.strip()])


def named(*wanted: str) -> Chooser:
    """Choose columns by name."""

    def choose(header: list[str]) -> dict[str, int]:
        found = {name: matches(name, header) for name in wanted}
        for name, places in found.items():
            if not places:
                raise unknown_column(name, header)
        for name, places in found.items():
            if len(places) > 1:
                raise AmbiguousError(
                    f"Columns {places[0] + 1} and {places[1] + 1} are both named {name!r}. Rename "
                    "one."
                )
        chosen = {name: places[0] for name, places in found.items()}
        if len(set(chosen.values())) < len(wanted):
            raise AmbiguousError(
                "group, dose, response and the other columns must all be different."
            )
        return chosen

    return choose
