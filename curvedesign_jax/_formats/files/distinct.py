"""A column as its distinct cells, so that each is read once however many rows have it."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

# A column of text this short is done long before pandas would be imported.
_SHORT = 10_000


class Distinct(NamedTuple):
    """Each row's position among the distinct cells, and those cells. A gap is empty text."""

    positions: Int[np.ndarray, " rows"]
    values: list[Any]

    @classmethod
    def of(cls, cells: np.ndarray) -> "Distinct":
        """The distinct cells, in the order of the rows."""
        if cells.size <= _SHORT and all(isinstance(cell, str) for cell in cells):
            return cls.merged(np.arange(cells.size), cells.tolist())
        import pandas as pd

        positions, values = pd.factorize(cells, use_na_sentinel=False)
        return cls(np.asarray(positions), ["" if x != x else x for x in values.tolist()])

    @classmethod
    def merged(cls, positions: Int[np.ndarray, " rows"], values: list[Any]) -> "Distinct":
        """The same column, from values of which some may be equal."""
        if len(set(values)) == len(values):
            return cls(positions, values)
        places: dict[Any, int] = {}
        moved = [places.setdefault(value, len(places)) for value in values]
        return cls(np.array(moved)[positions], list(places))

    @classmethod
    def joined(cls, columns: Sequence["Distinct"]) -> "Distinct":
        """One label from those of several columns, with colons between; empty if any is."""
        found, *others = columns
        for other in others:
            count = len(other.values)
            codes = found.positions * count + other.positions
            pairs, positions = np.unique(codes, return_inverse=True)
            parts = [(found.values[k // count], other.values[k % count]) for k in pairs.tolist()]
            found = cls.merged(positions, [":".join(x) if all(x) else "" for x in parts])
        return found

    def only(self, rows: Any) -> "Distinct":
        """Some rows of the column. Its values may then include some that no row has."""
        return Distinct(self.positions[rows], self.values)

    def cells(self, rows: Any = slice(None)) -> np.ndarray:
        """The cell of each of some rows."""
        return np.array(self.values, object)[self.positions[rows]]

    def where(self, test: Callable[[str], Any], clue: str = "") -> Bool[np.ndarray, " rows"]:
        """The rows whose cell is text that passes a test.

        `clue` is a pattern that all such text contains in lower case. One search for it spares
        the test of thousands of labels.
        """
        texts = [cell for cell in self.values if isinstance(cell, str)]
        if not re.search(clue, "\n".join(texts).casefold()):
            return np.zeros(self.positions.size, bool)
        passed = [isinstance(cell, str) and bool(test(cell)) for cell in self.values]
        return np.array(passed, bool)[self.positions]
