"""Finding the table in a CSV, TSV, spreadsheet or Parquet file as people save them."""

import collections
import contextlib
import csv
import dataclasses
import functools
import itertools
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._runtime import sizes
from ..._runtime.errors import CurveDesignError, brief, unknown
from ..._runtime.names import AmbiguousError, meant
from .distinct import Distinct
from .frames import PARQUET, all_columns, as_pandas, frame_columns, read_parquet
from .sheets import WORKBOOKS, Markup, NumberedRows, Sheet, letter_of, sheets_of
from .table import MOST_LABELS, Chooser, Table, listed, unchosen
from .text import decode, read_bytes

# How far down a header is looked for, below any title.
_TITLE_ROWS = 50
# In this order, because a file of tabs or semicolons often has commas too, and any has spaces.
_SEPARATORS = ("\t", ";", ",", "|", " ")
# A field in quotes that runs over more lines than this has lost its closing mark.
_LINES_A_FIELD = 20
# Rows are turned into columns this many at a time, which keeps the garbage collector's work small.
_CHUNK = 500
_ROW_NAMES = ""

_Source = Callable[[], NumberedRows]


class _Header(NamedTuple):
    """The number of the header's row, its count of fields, the chosen columns and the others."""

    number: int
    width: int
    places: dict[str, int]
    others: dict[str, int]


class _NoHeader(NamedTuple):
    """Why the likeliest row, which has so many `words`, is not the header."""

    words: int
    error: CurveDesignError


def _text_rows(text: str, delimiter: str) -> NumberedRows:
    """The fields of each row of a text."""
    lines = (match[0] for match in re.finditer(r".*\n|.+", text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")
    start = 1
    try:
        for row in reader:
            if reader.line_num > start + _LINES_A_FIELD:
                raise csv.Error("a quotation mark is never closed")
            yield start, row
            start = reader.line_num + 1
    except csv.Error as error:
        raise AmbiguousError(
            f"Row {start} cannot be read: {error}. Check its quotation marks."
        ) from None


def rows_by_separator(text: str) -> dict[str, _Source]:
    """The rows of a text under each separator that it may have, the likeliest first.

    The caller takes the first that gives what it is looking for. `csv.Sniffer` cannot choose,
    since a title, a footer, R's row names or rows of unequal length each mislead it.
    """
    present = [separator for separator in _SEPARATORS if separator in text]
    # A single column has no separator. Splitting it at tabs leaves its commas and spaces alone.
    return {each: functools.partial(_text_rows, text, each) for each in [*present, "\t"]}


def _is_empty(cells: Sequence[Any]) -> bool:
    return not any(cell.strip() if isinstance(cell, str) else True for cell in cells)


def _top_rows(source: _Source) -> Iterator[tuple[int, list[str]]]:
    filled = (each for each in source() if not _is_empty(each[1]))
    for number, row in itertools.islice(filled, _TITLE_ROWS):
        yield number, [str(cell) for cell in row]


def _header(source: _Source, choose: Chooser) -> _Header | _NoHeader:
    likeliest = _NoHeader(
        0, CurveDesignError("It has no header row. Put the columns' names above them.")
    )
    for number, headings in _top_rows(source):
        try:
            places = choose(headings)
            return _Header(number, len(headings), places, unchosen(headings, places.values()))
        except AmbiguousError:
            raise
        except CurveDesignError as error:
            words = sum(bool(re.match(r"\s*[^\W\d]", cell)) for cell in headings)
            if words > likeliest.words:
                likeliest = _NoHeader(words, error)
    return likeliest


def _body(source: _Source, header: _Header) -> NumberedRows:
    return (each for each in source() if each[0] > header.number and not _is_empty(each[1]))


def _has_row_names(rows: NumberedRows, width: int) -> bool:
    """Whether each row starts with an R row name, for which the header has no field."""
    names = set()
    last_is_used = False
    for _, row in rows:
        if len(row) != width + 1 or row[0] in names:
            return False
        names.add(row[0])
        last_is_used = last_is_used or not _is_empty(row[-1:])
    return last_is_used


def _within_width(rows: NumberedRows, width: int) -> NumberedRows:
    for number, row in rows:
        if len(row) > width and not _is_empty(row[width:]):
            raise CurveDesignError(
                f"Row {number} has {len(row)} fields, and the header has {width}: column "
                f"{width + 1} holds {brief(row[width])}. Put quotes around values that contain "
                "the separator."
            )
        yield number, row


class _FewDistinct:
    """Gathers a column as its distinct cells."""

    def __init__(self) -> None:
        self.codes: dict[Any, int] = collections.defaultdict(itertools.count().__next__)
        self._positions: list[np.ndarray] = []

    def extend(self, cells: Sequence[Any]) -> None:
        self._positions.append(np.fromiter(map(self.codes.__getitem__, cells), np.int32))

    def column(self) -> Distinct:
        return Distinct(np.concatenate(self._positions), list(self.codes))


def _collect(rows: NumberedRows, header: _Header) -> Table:
    """The rows below a header as columns."""
    numbers: list[int] = []
    chosen: dict[str, list[Any]] = {name: [] for name in header.places}
    others = {name: _FewDistinct() for name in header.others}
    while chunk := list(itertools.islice(rows, _CHUNK)):
        numbers += [number for number, _ in chunk]
        columns = list(itertools.zip_longest(*(row for _, row in chunk), fillvalue=""))
        columns += [("",) * len(chunk)] * (header.width - len(columns))
        for name, cells in chosen.items():
            cells += columns[header.places[name]]
        for name, other in others.items():
            other.extend(columns[header.others[name]])
        others = {name: each for name, each in others.items() if len(each.codes) <= MOST_LABELS}
    if not numbers:
        raise CurveDesignError("It has a header and no rows. Check that it is the right file.")
    found = {name: other.column() for name, other in others.items()}
    return Table(
        {name: np.array(cells, object) for name, cells in chosen.items()},
        np.array(numbers),
        row_names=found.pop(_ROW_NAMES).cells() if _ROW_NAMES in found else None,
        others=found,
    )


def _after_row_names(header: _Header) -> _Header:
    """The header of rows that start with R's row names."""
    places, others = ({x: k + 1 for x, k in own.items()} for own in (header.places, header.others))
    return _Header(header.number, header.width + 1, places, others | {_ROW_NAMES: 0})


def _likeliest_error(misses: list[_NoHeader]) -> CurveDesignError:
    nothing = _NoHeader(0, CurveDesignError("It holds no table. Check that it is the right file."))
    return max(reversed(misses), key=lambda each: each.words, default=nothing).error


def _delimited(text: str, choose: Chooser) -> Table:
    sources = rows_by_separator(text)
    misses = []
    for delimiter, source in sources.items():
        header = _header(source, choose)
        if isinstance(header, _Header) and header.width > 1:
            break
        # Split at spaces, a title has more words than the header.
        if isinstance(header, _NoHeader) and delimiter != " " and delimiter in text:
            misses.append(header)
    else:
        delimiter, source = "\t", sources["\t"]
        header = _header(source, choose)
    if isinstance(header, _NoHeader):
        raise _likeliest_error(misses or [header])
    if _has_row_names(_body(source, header), header.width):
        header = _after_row_names(header)
    table = _collect(_within_width(_body(source, header), header.width), header)
    return dataclasses.replace(table, semicolons=delimiter == ";")


def _within_table(source: _Source, header: _Header) -> NumberedRows:
    """A sheet's rows below the header, without the cells beside the table."""
    return ((number, row[: header.width]) for number, row in _body(source, header))


def _unmerged(table: Table, header: _Header, markup: Markup) -> Table:
    """The table with the value of each merged range in all its rows."""
    merged: dict[str, str] = {}
    names = {place: name for name, place in header.places.items()}
    for top, bottom, left, right in markup.merged:
        first, last = np.searchsorted(table.rows, [top, bottom + 1])
        if top > header.number and left in names and last > first + 1:
            cells = table.cells[names[left]]
            cells[first:last] = cells[first]
            merged.setdefault(names[left], f"{letter_of(left)}{top}:{letter_of(right)}{bottom}")
    return dataclasses.replace(table, merged=merged)


def _markup_notes(table: Table, header: _Header, markup: Markup) -> list[str]:
    def letters(places: set[int]) -> str:
        return listed(letter_of(k) for k in sorted(places & set(header.places.values())))

    notes = []
    if hidden := sorted(markup.hidden_rows.intersection(table.rows.tolist())):
        notes.append(
            f"Rows that are hidden in the sheet are used: {listed(hidden)}. Delete any that "
            "should not count."
        )
    if columns := letters(markup.hidden_columns):
        notes.append(f"Columns that are hidden in the sheet are read: {columns}.")
    if columns := letters(markup.percentages):
        notes.append(f"Cells formatted as percentages are read as shares, 45% as 0.45: {columns}.")
    if not markup.complete:
        notes.append(
            "In this format, hidden rows are used, and error cells are read as empty ones. Save "
            "the file as xlsx to have both checked."
        )
    return notes


def _sheets(content: bytes, wanted: str | None) -> dict[str, Sheet]:
    sheets = sheets_of(content)
    if wanted is not None:
        if (name := meant(wanted, list(sheets))) is None:
            raise unknown("sheet", wanted, sheets)
        sheets = {name: sheets[name]}
    return sheets


def _workbook(sheets: dict[str, Sheet], wanted: str | None, choose: Chooser) -> Table:
    headers = {name: _header(sheet.rows, choose) for name, sheet in sheets.items()}
    found = {name: each for name, each in headers.items() if isinstance(each, _Header)}
    if not found:
        raise _likeliest_error([each for each in headers.values() if isinstance(each, _NoHeader)])
    name, *others = [each for each in found if sheets[each].visible] or found
    if others:
        raise CurveDesignError(
            f"Sheets {name!r} and {others[0]!r} both have these columns. Name the sheet."
        )
    sheet = sheets[name]
    header = found[name]
    table = _unmerged(_collect(_within_table(sheet.rows, header), header), header, sheet.markup())
    table = table.only(np.any([cells != "" for cells in table.cells.values()], 0))
    table.notes.extend(_markup_notes(table, header, sheet.markup()))
    if len(found) > 1 or not (sheet.visible or wanted):
        table.notes.append(f"The data are from sheet {name!r}. The workbook has hidden sheets.")
    letters = {key: letter_of(place) for key, place in header.places.items()}
    return dataclasses.replace(table, letters=letters)


def is_path(data: Any) -> bool:
    """Whether the data are in a file."""
    return isinstance(data, (str, os.PathLike))


class OpenTable:
    """A file or a data frame whose header has yet to be found."""

    def __init__(self, data: Any, sheet: str | None = None) -> None:
        content = read_bytes(data, sizes.DATA_BYTES) if is_path(data) else b""
        if sheet is not None and not content.startswith(WORKBOOKS):
            raise CurveDesignError(
                "sheet is for a workbook, and these data are in none. Remove it."
            )
        self._data = data
        self._sources: Iterable[_Source]
        self._read: Callable[[Chooser], Table]
        if content.startswith(WORKBOOKS):
            with self._naming_file():
                sheets = _sheets(content, sheet)
            self._sources = [each.rows for each in sheets.values()]
            self._read = functools.partial(_workbook, sheets, sheet)
        elif is_path(data) and not content.startswith(PARQUET):
            text = decode(content, data)
            self._sources = rows_by_separator(text).values()
            self._read = functools.partial(_delimited, text)
        else:
            with self._naming_file():
                frame = read_parquet(content) if content else as_pandas(data)
            self._sources = [lambda: iter([(0, [name for name, _ in all_columns(frame)])])]
            self._read = functools.partial(frame_columns, frame)

    def with_file_name(self, error: CurveDesignError) -> CurveDesignError:
        """An error with the file's name before its message, if the table is in a file."""
        return type(error)(f"{self._data}: {error}") if is_path(self._data) else error

    @contextlib.contextmanager
    def _naming_file(self) -> Iterator[None]:
        try:
            yield
        except CurveDesignError as error:
            raise self.with_file_name(error) from None

    def possible_headers(self) -> Iterator[list[str]]:
        """Each row that may be the header."""
        with self._naming_file():
            for source in self._sources:
                yield from (row for _, row in _top_rows(source))

    def read(self, choose: Chooser) -> Table:
        """The chosen columns."""
        with self._naming_file():
            return self._read(choose)


def read_table(data: Any, choose: Chooser, sheet: str | None = None) -> Table:
    """The chosen columns of a file, a data frame or a mapping of columns."""
    return OpenTable(data, sheet).read(choose)
