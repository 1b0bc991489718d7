"""Finding the header among the rows of a text file or a sheet, and collecting the columns below."""

import collections
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ..._runtime.errors import CurveDesignError
from ..._runtime.names import AmbiguousError
from .distinct import Distinct
from .table import MAX_LABELS, ColumnChooser, Table, unchosen_columns

# Each row's number in its file, counted from 1, with its cells.
NumberedRows = Iterator[tuple[int, Sequence[object]]]
# Starts again at the first row each time that it is called.
RowSource = Callable[[], NumberedRows]

# The name under which R's row names are collected. No other column has an empty name.
ROW_NAMES = ""
# The header is looked for in this many non-empty rows, which allows for an instrument's preamble.
_MAX_TITLE_ROWS = 50
# Transposing this many rows at a time leaves few objects alive for the garbage collector to visit.
_CHUNK_ROWS = 500
_STARTS_WITH_LETTER = re.compile(r"\s*[^\W\d]")


class Header(NamedTuple):
    """The header of a table.

    Attributes:
        row_number: The number of the header's row in its file.
        width: The number of fields in the header.
        chosen: The position of each wanted column, by name.
        others: The position of each remaining column, by heading.
    """

    row_number: int
    width: int
    chosen: dict[str, int]
    others: dict[str, int]


class NoHeader(NamedTuple):
    """The outcome of a search in which no row had the wanted columns.

    Attributes:
        word_count: The number of cells with words in the row that looks most like a header.
        error: What that row lacks.
    """

    word_count: int
    error: CurveDesignError


def is_empty(cells: Sequence[object]) -> bool:
    """Whether some cells hold nothing but white space."""
    return not any(cell.strip() if isinstance(cell, str) else True for cell in cells)


def top_rows(source: RowSource) -> Iterator[tuple[int, list[str]]]:
    """The rows that are near enough to the top to be the header, with their cells as text."""
    filled = ((number, row) for number, row in source() if not is_empty(row))
    for number, row in itertools.islice(filled, _MAX_TITLE_ROWS):
        yield number, [str(cell) for cell in row]


def find_header(source: RowSource, choose: ColumnChooser) -> Header | NoHeader:
    """Find the first row that has the wanted columns, skipping any title above it."""
    likeliest = NoHeader(
        0, CurveDesignError("It has no header row. Put the columns' names above them.")
    )
    for number, headings in top_rows(source):
        try:
            chosen = choose(headings)
        except AmbiguousError:
            raise
        except CurveDesignError as error:
            word_count = sum(bool(_STARTS_WITH_LETTER.match(cell)) for cell in headings)
            if word_count > likeliest.word_count:
                likeliest = NoHeader(word_count, error)
        else:
            return Header(
                number, len(headings), chosen, unchosen_columns(headings, chosen.values())
            )
    return likeliest


def likeliest_error(failures: Sequence[NoHeader]) -> CurveDesignError:
    """Of several failed searches, the error for the row that looks most like a header."""
    if not failures:
        return CurveDesignError("It holds no table. Check that it is the right file.")
    return max(reversed(failures), key=lambda failure: failure.word_count).error


def rows_below(source: RowSource, header: Header) -> NumberedRows:
    """The non-empty rows below the header."""
    return (each for each in source() if each[0] > header.row_number and not is_empty(each[1]))


class _Factoriser:
    """Factorises a column a chunk at a time, so that repeated cells take no memory."""

    def __init__(self) -> None:
        self.codes: dict[object, int] = collections.defaultdict(itertools.count().__next__)
        self._chunks: list[Int[np.ndarray, " chunk"]] = []

    def extend(self, cells: Sequence[object]) -> None:
        self._chunks.append(np.fromiter(map(self.codes.__getitem__, cells), np.int32))

    def result(self) -> Distinct[object]:
        return Distinct(np.concatenate(self._chunks), list(self.codes))


def collect_columns(rows: NumberedRows, header: Header) -> Table:
    """Transpose the rows below a header into a table. Short rows are padded with empty cells."""
    row_numbers: list[int] = []
    chosen: dict[str, list[object]] = {name: [] for name in header.chosen}
    others = {name: _Factoriser() for name in header.others}
    while chunk := list(itertools.islice(rows, _CHUNK_ROWS)):
        row_numbers += [number for number, _ in chunk]
        columns = list(itertools.zip_longest(*(row for _, row in chunk), fillvalue=""))
        columns += [("",) * len(chunk)] * (header.width - len(columns))
        for name, cells in chosen.items():
            cells += columns[header.chosen[name]]
        for name, other in others.items():
            other.extend(columns[header.others[name]])
        others = {name: other for name, other in others.items() if len(other.codes) <= MAX_LABELS}
    if not row_numbers:
        raise CurveDesignError("It has a header and no rows. Check that it is the right file.")
    other_columns = {name: other.result() for name, other in others.items()}
    row_names = other_columns.pop(ROW_NAMES, None)
    return Table(
        {name: np.array(cells, object) for name, cells in chosen.items()},
        np.array(row_numbers),
        other_columns=other_columns,
        row_names=None if row_names is None else row_names.cells(),
    )
