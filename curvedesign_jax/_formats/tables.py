"""Columns of text from CSV, TSV and spreadsheet files as people save them."""

import csv
import functools
import io
import itertools
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from .._problem import limits
from .._runtime.errors import CurveDesignError, brief, unknown
from .text import decode, read_bytes

# How far down a header is looked for, below any title.
_TITLE_ROWS = 50
_DELIMITERS = ("\t", ";", ",", "|", " ")
_SPREADSHEETS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

_Rows = Iterator[tuple[int, Sequence[Any]]]
# Given a row, the positions of the wanted columns by name; an error if it is not the header.
Chooser = Callable[[list[str]], dict[str, int]]


class Columns(NamedTuple):
    """Cells by column, with each row's number in its file.

    Attributes:
        semicolons: Whether fields were split at semicolons, which hints at decimal commas.
    """

    cells: dict[str, Any]
    rows: Any
    semicolons: bool = False


class AmbiguousError(CurveDesignError):
    """The header was found, and can be read in more than one way."""


def plain(name: object) -> str:
    """A column name without its case, spaces and the dots that R puts for them."""
    return re.sub(r"[\s._]+", "", str(name)).casefold()


def named(*wanted: str) -> Chooser:
    """Choose columns by name. An exact match wins over one in another case."""

    def choose(header: list[str]) -> dict[str, int]:
        matches = {
            name: [k for k, each in enumerate(header) if each.strip() == name.strip()]
            or [k for k, each in enumerate(header) if plain(each) == plain(name)]
            for name in wanted
        }
        for name, found in matches.items():
            if not found:
                raise unknown(
                    "column", name, [each.strip()[:40] for each in header if each.strip()]
                )
        for name, found in matches.items():
            if len(found) > 1:
                raise AmbiguousError(
                    f"Columns {found[0] + 1} and {found[1] + 1} are both named {name!r}. Rename "
                    "one."
                )
        return {name: found[0] for name, found in matches.items()}

    return choose


def _text_rows(text: str, delimiter: str) -> _Rows:
    lines = (match[0] for match in re.finditer(r".*\n|.+", text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")
    start = 1
    try:
        for row in reader:
            if reader.line_num > start + 20:
                raise csv.Error("a quotation mark is never closed")
            yield start, row
            start = reader.line_num + 1
    except csv.Error as error:
        raise AmbiguousError(
            f"Row {start} cannot be read: {error}. Check its quotation marks."
        ) from None


def _numbered(sheet: Any) -> _Rows:
    return enumerate(sheet.iter_rows(), 1)


def _sheet_rows(content: bytes, sheet: str | None) -> dict[str, Callable[[], _Rows]]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if (
            content.startswith(b"PK")
            and sum(each.file_size for each in zipfile.ZipFile(io.BytesIO(content)).infolist())
            > limits.DATA_BYTES
        ):
            raise CurveDesignError(
                "It unpacks to more than the limit for a data file. Save it as CSV."
            )
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if sheet is not None and sheet not in book.sheet_names:
            raise unknown("sheet", sheet, book.sheet_names)
        sheets = {
            name: book.get_sheet_by_name(name) for name in book.sheet_names if sheet in (None, name)
        }
    except (CalamineError, zipfile.BadZipFile) as error:
        raise CurveDesignError(
            f"It is not a spreadsheet that can be read ({error}). Save it again as xlsx or CSV."
        ) from None
    return {
        name: functools.partial(_numbered, each) for name, each in sheets.items() if each.height
    }


def _blank(cells: Sequence[Any]) -> bool:
    return not any(cell.strip() if isinstance(cell, str) else True for cell in cells)


def _header(
    rows: _Rows, choose: Chooser
) -> tuple[int, dict[str, int]] | tuple[int, CurveDesignError]:
    """The header's width and chosen columns, with `rows` left after it; or the best error."""
    likeliest: tuple[int, Any] = (
        0,
        CurveDesignError("It has no header row. Put the columns' names above them."),
    )
    for _, row in itertools.islice((each for each in rows if not _blank(each[1])), _TITLE_ROWS):
        header = [str(cell) for cell in row]
        try:
            return len(header), choose(header)
        except AmbiguousError:
            raise
        except CurveDesignError as error:
            filled = sum(bool(re.match(r"\s*[^\W\d]", cell)) for cell in header)
            likeliest = max(likeliest, (filled, error), key=lambda each: each[0])
    return likeliest


def _offset(rows: _Rows, width: int) -> int:
    """1 if each row starts with an R row name, for which the header has no field."""
    names, count, last = set(), 0, False
    for _, row in rows:
        if not _blank(row):
            if len(row) != width + 1:
                return 0
            names.add(row[0])
            count, last = count + 1, last or not _blank(row[-1:])
    return int(last and len(names) == count)


def _collect(source: Callable[[], _Rows], choose: Chooser, semicolons: bool) -> Columns:
    rows, again = source(), source()
    (width, places), _ = _header(rows, choose), _header(again, choose)
    assert isinstance(places, dict)
    offset, found = _offset(again, width), Columns({name: [] for name in places}, [], semicolons)
    columns = [(found.cells[name], place + offset) for name, place in places.items()]
    for number, row in rows:
        if _blank(row):
            continue
        if len(row) > width + offset and not _blank(row[width + offset :]):
            raise CurveDesignError(
                f"Row {number} has {len(row)} fields, and the header has {width}: column "
                f"{width + 1} holds {brief(row[width])}. Put quotes around values that contain "
                "the separator."
            )
        found.rows.append(number)
        for cells, place in columns:
            cells.append(row[place] if place < len(row) else "")
    if not found.rows:
        raise CurveDesignError("It has a header and no rows. Check that it is the right file.")
    return found


def read_columns(path: Any, choose: Chooser, sheet: str | None = None) -> Columns:
    """The chosen columns of a table file."""
    content = read_bytes(path, limits.DATA_BYTES)
    spreadsheet = content.startswith(_SPREADSHEETS)
    text = "" if spreadsheet else decode(content, path)
    try:
        sources = (
            _sheet_rows(content, sheet)
            if spreadsheet
            else {d: functools.partial(_text_rows, text, d) for d in _DELIMITERS}
        )
        matching, errors = (
            [],
            [(0, CurveDesignError("It holds no table. Check that it is the right file."))],
        )
        for key, source in sources.items():
            width, outcome = _header(source(), choose)
            if isinstance(outcome, dict):
                matching.append((key, width))
            elif key != " ":
                errors.insert(0, (width, outcome))
            if matching and not spreadsheet and width > 1:
                break
        if not matching:
            raise max(errors, key=lambda each: each[0])[1]
        if spreadsheet and len(matching) > 1:
            raise CurveDesignError(
                f"Sheets {matching[0][0]!r} and {matching[1][0]!r} both have these columns. Name "
                "the sheet."
            )
        key = max(matching, key=lambda each: each[1])[0]
        return _collect(sources[key], choose, key == ";")
    except CurveDesignError as error:
        raise CurveDesignError(f"{path}: {error}") from None


def columns_of(data: Any, choose: Chooser, sheet: str | None = None) -> Columns:
    """The chosen columns of a file, a DataFrame or a mapping of columns."""
    if not hasattr(data, "keys"):
        return read_columns(data, choose, sheet)
    import pandas as pd

    try:
        frame = pd.DataFrame(data)
    except ValueError as error:
        raise CurveDesignError(
            f"The data are not a table: {error}. Give columns of equal length."
        ) from None
    places = choose([str(name) for name in frame.columns])
    return Columns(
        {name: frame.iloc[:, place] for name, place in places.items()}, range(1, len(frame) + 1)
    )
