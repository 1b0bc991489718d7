"""Tables in text files, separated by tabs, semicolons, commas, bars or spaces."""

import csv
import dataclasses
import functools
import re

from ..._runtime.errors import CurveDesignError, brief
from ..._runtime.names import AmbiguousError
from .header import (
    ROW_NAMES,
    Header,
    NoHeader,
    NumberedRows,
    RowSource,
    collect_columns,
    find_header,
    is_empty,
    likeliest_error,
    rows_below,
)
from .table import ColumnChooser, Table

# In this order, because a file of tabs or semicolons often has commas too, and any has spaces.
_SEPARATORS = ("\t", ";", ",", "|", " ")
# A single column has no separator. Splitting it at tabs leaves its commas and spaces alone.
_SINGLE_COLUMN = "\t"
# A quoted field that runs over more lines than this has lost its closing quotation mark.
_MAX_LINES_IN_FIELD = 20


def _split_rows(text: str, separator: str) -> NumberedRows:
    """Split a text into rows of fields. Each row has the number of its first line."""
    lines = (match[0] for match in re.finditer(r".*\n|.+", text))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t")
    first_line = 1
    try:
        for row in reader:
            if reader.line_num > first_line + _MAX_LINES_IN_FIELD:
                raise csv.Error("a quotation mark is never closed")
            yield first_line, row
            first_line = reader.line_num + 1
    except csv.Error as error:
        raise AmbiguousError(
            f"Row {first_line} cannot be read: {error}. Check its quotation marks."
        ) from None


def rows_by_separator(text: str) -> dict[str, RowSource]:
    """The rows of a text under each separator that it may have, the likeliest first.

    The caller takes the first that gives what it is looking for. `csv.Sniffer` cannot choose,
    since a title, a footer, R's row names or rows of unequal length each mislead it.
    """
    present = [separator for separator in _SEPARATORS if separator in text]
    return {each: functools.partial(_split_rows, text, each) for each in [*present, _SINGLE_COLUMN]}


def _find_separator(text: str, choose: ColumnChooser) -> tuple[str, Header]:
    """Find the separator that splits some row into the wanted columns, and that header."""
    sources = rows_by_separator(text)
    failures = []
    for separator, source in sources.items():
        header = find_header(source, choose)
        if isinstance(header, Header) and header.width > 1:
            return separator, header
        # Split at spaces, a title has more words than the header, and would get the blame.
        if isinstance(header, NoHeader) and separator != " " and separator in text:
            failures.append(header)
    header = find_header(sources[_SINGLE_COLUMN], choose)
    if isinstance(header, NoHeader):
        raise likeliest_error(failures or [header])
    return _SINGLE_COLUMN, header


def _has_row_names(rows: NumberedRows, header_width: int) -> bool:
    """Whether every row starts with a unique name that has no heading, as R's write.table does."""
    names = set()
    # If the last field is always empty, the extra field comes from a trailing separator.
    uses_last_field = False
    for _, row in rows:
        if len(row) != header_width + 1 or row[0] in names:
            return False
        names.add(row[0])
        uses_last_field = uses_last_field or not is_empty(row[-1:])
    return uses_last_field


def _with_row_names(header: Header) -> Header:
    """Move every column of a header one to the right, to make room for R's row names."""
    chosen = {name: position + 1 for name, position in header.chosen.items()}
    others = {name: position + 1 for name, position in header.others.items()}
    return Header(header.row_number, header.width + 1, chosen, others | {ROW_NAMES: 0})


def _check_widths(rows: NumberedRows, header_width: int) -> NumberedRows:
    """Pass the rows on, refusing one that has a value beyond the last heading."""
    for number, row in rows:
        if len(row) > header_width and not is_empty(row[header_width:]):
            raise CurveDesignError(
                f"Row {number} has {len(row)} fields, and the header has {header_width}: column "
                f"{header_width + 1} holds {brief(row[header_width])}. Put quotes around values "
                "that contain the separator."
            )
        yield number, row


def table_from_text(text: str, choose: ColumnChooser) -> Table:
    """Read the chosen columns of the table in a text."""
    separator, header = _find_separator(text, choose)
    source = functools.partial(_split_rows, text, separator)
    if _has_row_names(rows_below(source, header), header.width):
        header = _with_row_names(header)
    table = collect_columns(_check_widths(rows_below(source, header), header.width), header)
    return dataclasses.replace(table, has_semicolons=separator == ";")
