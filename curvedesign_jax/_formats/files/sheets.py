"""The sheets of a workbook, with what their cells' values do not show.

The values of an xlsx file are streamed, so a stray cell far from the table costs nothing. The older
and rarer formats go through calamine, which shows no hidden rows, and gives an error cell as an
empty one.
"""

import contextlib
import dataclasses
import functools
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from typing import Any
from xml.etree import ElementTree

from ..._runtime import sizes
from ..._runtime.errors import CurveDesignError

WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# Stands for a formula that has no result, and is refused wherever an error cell is.
UNCALCULATED = "#UNCALCULATED!"
_WORKBOOK = "xl/workbook.xml"
# Strict OOXML has the usual elements in other namespaces, which openpyxl does not know.
_STRICT = b"http://purl.oclc.org/ooxml/"
_USUAL_NAMESPACES = {
    _STRICT + b"spreadsheetml/main": b"http://schemas.openxmlformats.org/spreadsheetml/2006/main",
    _STRICT + b"officeDocument/relationships": (
        b"http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    ),
}
# The escapes of an underscore and of what XML forbids. openpyxl has already undone the first in
# shared strings, so any other may be what the user typed.
_ESCAPE = re.compile(r"_x(00[01][0-9A-F]|005F|FFF[EF])_", re.IGNORECASE)

NumberedRows = Iterator[tuple[int, Sequence[Any]]]


@dataclasses.dataclass
class Markup:
    """What a sheet says of its cells. Rows count from 1, and columns from 0.

    Attributes:
        merged: Each range's first and last row, and its first and last column.
        percentages: The columns in which a number is shown as a percentage.
        complete: Whether the format tells all this.
    """

    merged: list[tuple[int, int, int, int]] = dataclasses.field(default_factory=list)
    hidden_rows: set[int] = dataclasses.field(default_factory=set)
    hidden_columns: set[int] = dataclasses.field(default_factory=set)
    percentages: set[int] = dataclasses.field(default_factory=set)
    complete: bool = True


@dataclasses.dataclass(frozen=True)
class Sheet:
    """A sheet, which is read only when its rows or its markup are asked for."""

    rows: Callable[[], NumberedRows]
    markup: Callable[[], Markup]
    visible: bool


def letter_of(column: int) -> str:
    """A column's letter."""
    from openpyxl.utils import get_column_letter

    return get_column_letter(column + 1)


@contextlib.contextmanager
def _reading() -> Iterator[None]:
    """The readers fail on a damaged file in many ways, and warn of styles that do not matter."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            yield
    except (CurveDesignError, MemoryError):
        raise
    except Exception as error:
        raise CurveDesignError(
            f"It is not a spreadsheet that can be read ({error}). Save it again as xlsx or CSV."
        ) from None


class _XlsxSheet:
    """One sheet of an xlsx file.

    openpyxl gives a formula or its result, never both, and gives merged and hidden cells only if
    it loads the whole workbook. So the results come from a stream, and all else from a full load.
    """

    def __init__(self, stream: Any, load_book: Callable[[], Any], is_stale: bool) -> None:
        self._stream = stream
        self._load_book = load_book
        # A program that cannot calculate puts 0 for each result, and marks the workbook as stale.
        self._no_result = (None, 0) if is_stale else (None,)
        self._percentages: set[int] = set()

    def _is_uncalculated(self, cell: Any) -> bool:
        # The type "str" marks a formula whose result is text, which may be empty.
        if cell.value not in self._no_result or cell.data_type == "str":
            return False
        return self._load_book()[self._stream.title].cell(cell.row, cell.column).data_type == "f"

    def _value(self, cell: Any) -> Any:
        # Gaps between the stored cells are filled with a placeholder, which has no position.
        if not hasattr(cell, "row"):
            return ""
        if self._is_uncalculated(cell):
            return UNCALCULATED
        if isinstance(cell.value, (int, float)) and "%" in (cell.number_format or ""):
            self._percentages.add(cell.column - 1)
        if isinstance(cell.value, str):
            return _ESCAPE.sub(lambda escape: chr(int(escape[1], 16)), cell.value)
        return "" if cell.value is None else cell.value

    def rows(self) -> NumberedRows:
        # The size that a file states may be wrong, or reach to a stray cell.
        self._stream.reset_dimensions()
        rows = ((number, row) for number, row in enumerate(self._stream.iter_rows(), 1) if row)
        while True:
            with _reading():
                number, row = next(rows, (0, ()))
                values = [self._value(cell) for cell in row]
            if not number:
                return
            yield number, values

    def markup(self) -> Markup:
        with _reading():
            sheet = self._load_book()[self._stream.title]
        merged = [
            (cells.min_row, cells.max_row, cells.min_col - 1, cells.max_col - 1)
            for cells in sheet.merged_cells.ranges
        ]
        hidden_spans = [span for span in sheet.column_dimensions.values() if span.hidden]
        return Markup(
            merged=sorted(merged),
            hidden_rows={number for number, row in sheet.row_dimensions.items() if row.hidden},
            hidden_columns={k for span in hidden_spans for k in range(span.min - 1, span.max)},
            percentages=self._percentages,
        )


def _with_usual_namespaces(archive: zipfile.ZipFile) -> bytes:
    """A strict OOXML workbook as an ordinary one."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as copy:
        for name in archive.namelist():
            part = archive.read(name)
            for strict, usual in _USUAL_NAMESPACES.items():
                part = part.replace(strict, usual)
            copy.writestr(name, part)
    return content.getvalue()


def _xlsx_sheets(content: bytes, archive: zipfile.ZipFile) -> dict[str, Sheet]:
    import openpyxl

    if _STRICT in archive.read(_WORKBOOK):
        content = _with_usual_namespaces(archive)
        archive = zipfile.ZipFile(io.BytesIO(content))
    streams = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    load_book = functools.cache(
        lambda: openpyxl.load_workbook(io.BytesIO(content), keep_links=False)
    )
    # openpyxl reports fullCalcOnLoad as true where the file does not have it at all.
    settings = ElementTree.fromstring(archive.read(_WORKBOOK)).iterfind("{*}calcPr")
    is_stale = any(each.get("fullCalcOnLoad") in ("1", "true") for each in settings)
    found = {}
    for stream in streams.worksheets:
        sheet = _XlsxSheet(stream, load_book, is_stale)
        found[stream.title] = Sheet(sheet.rows, sheet.markup, stream.sheet_state == "visible")
    return found


def _other_sheets(content: bytes) -> dict[str, Sheet]:
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    loaded = functools.cache(_reading()(book.get_sheet_by_name))

    def rows(name: str) -> NumberedRows:
        sheet = loaded(name)
        margin = [""] * (sheet.start[1] if sheet.start else 0)
        for number, row in enumerate(sheet.iter_rows() if sheet.height else (), 1):
            yield number, margin + row

    def markup(name: str) -> Markup:
        ranges = loaded(name).merged_cell_ranges or ()
        merged = [(first[0] + 1, last[0] + 1, first[1], last[1]) for first, last in ranges]
        return Markup(merged, complete=False)

    return {
        each.name: Sheet(
            functools.partial(rows, each.name),
            functools.partial(markup, each.name),
            each.visible == SheetVisibleEnum.Visible,
        )
        for each in book.sheets_metadata
    }


def sheets_of(content: bytes) -> dict[str, Sheet]:
    """The sheets of a workbook, by name."""
    with _reading():
        if not content.startswith(b"PK"):
            return _other_sheets(content)
        archive = zipfile.ZipFile(io.BytesIO(content))
        if sum(each.file_size for each in archive.infolist()) > sizes.DATA_BYTES:
            raise CurveDesignError(
                "It unpacks to more than the limit for a data file. Save it as CSV."
            )
        if _WORKBOOK in archive.namelist():
            return _xlsx_sheets(content, archive)
        return _other_sheets(content)
