"""A table of unparsed cells, and the choice of its columns by their headings."""

import collections
import dataclasses
from collections.abc import Callable, Collection, Iterable, Sequence

import numpy as np
from jaxtyping import Int

from ..._runtime.errors import CurveDesignError, unknown
from ..._runtime.names import AmbiguousError, matches
from ..aliases import Cells, RowMask, RowSelection
from .distinct import Distinct

# Takes a row that may be the header, and returns the positions of the wanted columns by name. It
# raises `CurveDesignError` if the row is not the header, so that the next row is tried, and
# `AmbiguousError` to end the search.
ColumnChooser = Callable[[list[str]], dict[str, int]]
# An unused column with more distinct values than this holds measurements or serial numbers.
# Dropping it keeps the cost of a large table close to that of the columns that are used.
MAX_LABELS = 50_000
# A float represents every whole number up to this one exactly.
LARGEST_EXACT_INTEGER = 2**53
# Longer headings are cut short in a message, since the row may be a paragraph of text.
_SHOWN_HEADING_LENGTH = 40


@dataclasses.dataclass(frozen=True)
class Table:
    """The chosen columns of a table, before their cells are parsed.

    Attributes:
        cells: The chosen columns by name.
        row_numbers: The number of each row in its file, counted from 1, for messages.
        has_semicolons: Whether the separator is a semicolon, which suggests decimal commas.
        categorical: Names of the columns that a data frame stores as categories.
        letters: The letter of each column, if the table is in a spreadsheet.
        merged: For each column with cells that are merged across rows, the first such range.
        notes: Sentences that tell the user how the table was read. Tables that are derived from
            this one share the list, and add to it.
        factorised: The columns that `distinct` has already factorised.
        headings: The original heading of each column that has another name in `cells`.
        other_columns: The columns that were not chosen, by heading, except those with more than
            `MAX_LABELS` distinct values.
        row_names: A data frame's index or R's row names, unless they merely number the rows.
    """

    cells: dict[str, Cells]
    row_numbers: Int[np.ndarray, " rows"]
    has_semicolons: bool = False
    categorical: frozenset[str] = frozenset()
    letters: dict[str, str] = dataclasses.field(default_factory=dict)
    merged: dict[str, str] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)
    factorised: dict[str, Distinct[object]] = dataclasses.field(default_factory=dict)
    headings: dict[str, str] = dataclasses.field(default_factory=dict)
    other_columns: dict[str, Distinct[object]] = dataclasses.field(default_factory=dict)
    row_names: Cells | None = None

    def __post_init__(self) -> None:
        if not self.row_count:
            raise CurveDesignError("The table has no rows of data. Check that it is the right one.")

    @property
    def row_count(self) -> int:
        """The number of rows below the header."""
        return self.row_numbers.size

    def distinct(self, name: str) -> Distinct[object]:
        """Factorise a column, or return the result of having done so before."""
        if name not in self.factorised:
            self.factorised[name] = Distinct.of(self.cells[name])
        return self.factorised[name]

    def where_text(self, name: str, test: Callable[[str], object], prefilter: str = "") -> RowMask:
        """Mark the rows whose cell in a column is text that passes a test: see `Distinct.where`."""
        if self.cells[name].dtype != object:
            return np.zeros(self.row_count, bool)
        return self.distinct(name).where(test, prefilter)

    def select(self, rows: RowSelection) -> "Table":
        """A table of the selected rows."""
        return dataclasses.replace(
            self,
            cells={name: column[rows] for name, column in self.cells.items()},
            row_numbers=self.row_numbers[rows],
            factorised={},
            other_columns={name: each.select(rows) for name, each in self.other_columns.items()},
            row_names=None if self.row_names is None else self.row_names[rows],
        )

    def with_column(self, name: str, cells: Cells) -> "Table":
        """A table in which the cells of one column are replaced."""
        return dataclasses.replace(self, cells=self.cells | {name: cells}, factorised={})

    def cell_error(self, name: str, row: int, message: str) -> CurveDesignError:
        """An error that says where a cell is in the file. `row` is a position, counted from 0."""
        number = self.row_numbers[row]
        address = f" (cell {self.letters[name]}{number})" if name in self.letters else ""
        return CurveDesignError(f"Row {number}, column {name!r}{address}: {message}")


def listed(items: Iterable[object], most: int = 8) -> str:
    """Join items with commas for a message, showing at most `most` and counting the rest."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def unchosen_columns(header: Sequence[str], chosen: Collection[int]) -> dict[str, int]:
    """The position of each column that was not chosen, by heading.

    A heading that is empty or repeated gets its column number, so that every name is unique.
    """
    headings = [heading.strip() for heading in header]
    counts = collections.Counter(headings)
    return {
        heading if heading and counts[heading] == 1 else f"{heading} (column {k + 1})".strip(): k
        for k, heading in enumerate(headings)
        if k not in chosen
    }


def unknown_column(name: str, header: Sequence[str]) -> CurveDesignError:
    """The error for a column that is not in the header, with the headings to choose from."""
    headings = [heading.strip()[:_SHOWN_HEADING_LENGTH] for heading in header if heading.strip()]
    return unknown("column", name, headings)


def named(*wanted: str) -> ColumnChooser:
    """Make a chooser that finds columns by name, forgiving differences in case and spacing."""

    def choose(header: list[str]) -> dict[str, int]:
        candidates = {name: matches(name, header) for name in wanted}
        for name, positions in candidates.items():
            if not positions:
                raise unknown_column(name, header)
        for name, positions in candidates.items():
            if len(positions) > 1:
                raise AmbiguousError(
                    f"Columns {positions[0] + 1} and {positions[1] + 1} are both named {name!r}. "
                    "Rename one."
                )
        chosen = {name: positions[0] for name, positions in candidates.items()}
        if len(set(chosen.values())) < len(wanted):
            raise AmbiguousError(
                "group, dose, response and the other columns must all be different."
            )
        return chosen

    return choose
