"""Columns stored by their distinct values, so that each value is parsed only once."""

import re
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Int

from ..aliases import Cells, RowMask, RowSelection

# Up to this length, a column of text is factorised in less time than pandas takes to import.
_SHORT_COLUMN = 10_000

_Value = TypeVar("_Value", covariant=True)
_Other = TypeVar("_Other")


class Distinct(NamedTuple, Generic[_Value]):
    """A column as its distinct values and a code for each row, like a factor in R.

    Attributes:
        positions: For each row, the position of its value in `values`.
        values: The distinct values. An empty cell is the empty string.
    """

    positions: Int[np.ndarray, " rows"]
    values: Sequence[_Value]

    @staticmethod
    def of(cells: Cells) -> "Distinct[object]":
        """Factorise a column. The values are in the order in which they first appear."""
        if cells.size <= _SHORT_COLUMN and all(isinstance(cell, str) for cell in cells):
            return Distinct.merged(np.arange(cells.size), cells.tolist())
        import pandas as pd

        positions, values = pd.factorize(cells, use_na_sentinel=False)
        # Only NaN differs from itself.
        return Distinct(np.asarray(positions), ["" if x != x else x for x in values.tolist()])

    @staticmethod
    def merged(positions: Int[np.ndarray, " rows"], values: Sequence[_Other]) -> "Distinct[_Other]":
        """Build a column from positions in a list of values, merging values that are equal."""
        if len(set(values)) == len(values):
            return Distinct(positions, values)
        codes: dict[_Other, int] = {}
        new_positions = [codes.setdefault(value, len(codes)) for value in values]
        return Distinct(np.array(new_positions)[positions], list(codes))

    @staticmethod
    def joined(columns: Sequence["Distinct[str]"]) -> "Distinct[str]":
        """Join each row's labels in several columns with colons. One empty label empties all."""
        joined, *others = columns
        for other in others:
            count = len(other.values)
            codes = joined.positions * count + other.positions
            used, positions = np.unique(codes, return_inverse=True)
            pairs = [(joined.values[k // count], other.values[k % count]) for k in used.tolist()]
            labels = [":".join(pair) if all(pair) else "" for pair in pairs]
            joined = Distinct.merged(positions, labels)
        return joined

    def select(self, rows: RowSelection) -> "Distinct[_Value]":
        """Keep some rows. `values` is unchanged, so it may then list values that no row has."""
        return Distinct(self.positions[rows], self.values)

    def cells(self, rows: RowSelection = slice(None)) -> Cells:
        """The value in each row, or in each of the selected rows."""
        return np.array(self.values, object)[self.positions[rows]]

    def first_rows(self) -> Int[np.ndarray, " values"]:
        """The first row that holds each value, in a column from which no rows were removed."""
        return np.unique(self.positions, return_index=True)[1]

    def where(self, test: Callable[[str], object], prefilter: str = "") -> RowMask:
        """Mark the rows whose value is text that passes a test.

        Args:
            test: Is applied once to each distinct text.
            prefilter: A regular expression that every passing text contains once it is in lower
                case. If no text contains it, one search replaces thousands of tests.
        """
        texts = [value for value in self.values if isinstance(value, str)]
        if not re.search(prefilter, "\n".join(texts).casefold()):
            return np.zeros(self.positions.size, bool)
        passed = [isinstance(value, str) and bool(test(value)) for value in self.values]
        return np.array(passed, bool)[self.positions]
