"""The sheets of a workbook: their rows, and which of their cells are merged or hidden.

The values of an xlsx file are streamed by openpyxl, so a stray cell far from the table costs almost
nothing. Older and rarer formats, such as xls and ods, go through calamine, which does not report
hidden rows and gives an error cell as an empty one.
"""

import contextlib
import dataclasses
import functools
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple
from xml.etree import ElementTree

from ..._runtime import sizes
from ..._runtime.errors import CurveDesignError
from .header import NumberedRows, RowSource

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

# The first bytes of a zip archive (xlsx, xlsb, ods) and of an OLE file (xls).
WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# Replaces a formula that has no result. It looks like an error value, and so is refused like one.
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
# A workbook writes the characters that XML forbids, and the underscore, as _x0007_ and so on. Only
# those are undone. openpyxl has already undone the underscore in shared strings, so any other
# escape may be what the user typed.
_ESCAPE = re.compile(r"_x(00[01][0-9A-F]|005F|FFF[EF])_", re.IGNORECASE)


class MergedRange(NamedTuple):
    """A range of merged cells, ends included. Rows count from 1, and columns from 0."""

    top: int
    bottom: int
    left: int
    right: int


@dataclasses.dataclass(frozen=True)
class Formatting:
    """What the values of a sheet's cells do not show. Rows count from 1, and columns from 0.

    Attributes:
        percent_columns: The columns in which some number is displayed as a percentage.
        is_complete: False if the file's format reveals only the merged ranges.
    """

    merged: list[MergedRange]
    hidden_rows: set[int] = dataclasses.field(default_factory=set)
    hidden_columns: set[int] = dataclasses.field(default_factory=set)
    percent_columns: set[int] = dataclasses.field(default_factory=set)
    is_complete: bool = True


@dataclasses.dataclass(frozen=True)
class Sheet:
    """A sheet, which is read only on demand. Read its rows before asking for its formatting."""

    rows: RowSource
    formatting: Callable[[], Formatting]
    is_visible: bool


def column_letter(column: int) -> str:
    """The letter by which a spreadsheet names a column: A for column 0."""
    from openpyxl.utils import get_column_letter

    return get_column_letter(column + 1)


@contextlib.contextmanager
def _library_errors_explained() -> Iterator[None]:
    """Give one clear error for the many that a damaged file causes. Hide warnings about styles."""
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

    def __init__(
        self, stream: "ReadOnlyWorksheet", load_book: Callable[[], "Workbook"], is_stale: bool
    ) -> None:
        self._stream = stream
        self._load_book = load_book
        # A program that cannot calculate puts 0 for each result, and marks the workbook as stale.
        self._no_result = (None, 0) if is_stale else (None,)
        self._percent_columns: set[int] = set()

    def _is_uncalculated(self, cell: "ReadOnlyCell") -> bool:
        """Whether a cell holds a formula whose result was never stored."""
        # The type "str" marks a formula whose result is text, which may be empty.
        if cell.value not in self._no_result or cell.data_type == "str":
            return False
        return self._load_book()[self._stream.title].cell(cell.row, cell.column).data_type == "f"

    def _value(self, cell: "ReadOnlyCell") -> object:
        """The value of a cell, with "" for an empty one. Percentages are recorded on the way."""
        # Gaps between the stored cells are filled with a placeholder, which has no position.
        if not hasattr(cell, "row"):
            return ""
        if self._is_uncalculated(cell):
            return UNCALCULATED
        if isinstance(cell.value, (int, float)) and "%" in (cell.number_format or ""):
            self._percent_columns.add(cell.column - 1)
        if isinstance(cell.value, str):
            return _ESCAPE.sub(lambda escape: chr(int(escape[1], 16)), cell.value)
        return "" if cell.value is None else cell.value

    def rows(self) -> NumberedRows:
        """Stream the values of each row that the file stores."""
        # The size that a file states may be wrong, or reach to a stray cell.
        self._stream.reset_dimensions()
        rows = ((number, row) for number, row in enumerate(self._stream.iter_rows(), 1) if row)
        while True:
            # The filter on warnings must not stay in force while the caller has the row.
            with _library_errors_explained():
                number, row = next(rows, (0, ()))
                values = [self._value(cell) for cell in row]
            if not number:
                return
            yield number, values

    def formatting(self) -> Formatting:
        """The merged and hidden cells, and the percentages in the rows that have been read."""
        with _library_errors_explained():
            sheet = self._load_book()[self._stream.title]
        merged = [
            MergedRange(cells.min_row, cells.max_row, cells.min_col - 1, cells.max_col - 1)
            for cells in sheet.merged_cells.ranges
        ]
        hidden_spans = [span for span in sheet.column_dimensions.values() if span.hidden]
        return Formatting(
            merged=sorted(merged),
            hidden_rows={number for number, row in sheet.row_dimensions.items() if row.hidden},
            hidden_columns={k for span in hidden_spans for k in range(span.min - 1, span.max)},
            percent_columns=self._percent_columns,
        )


def _convert_strict_ooxml(archive: zipfile.ZipFile) -> bytes:
    """Rewrite a Strict OOXML workbook with the usual namespaces."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as copy:
        for name in archive.namelist():
            part = archive.read(name)
            for strict, usual in _USUAL_NAMESPACES.items():
                part = part.replace(strict, usual)
            copy.writestr(name, part)
    return content.getvalue()


def _xlsx_sheets(content: bytes, archive: zipfile.ZipFile) -> dict[str, Sheet]:
    """Open the sheets of an xlsx file with openpyxl. `archive` is `content`, opened as a zip."""
    import openpyxl

    if _STRICT in archive.read(_WORKBOOK):
        content = _convert_strict_ooxml(archive)
        archive = zipfile.ZipFile(io.BytesIO(content))
    streams = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    load_book = functools.cache(
        lambda: openpyxl.load_workbook(io.BytesIO(content), keep_links=False)
    )
    # openpyxl reports fullCalcOnLoad as true where the file does not have it at all.
    settings = ElementTree.fromstring(archive.read(_WORKBOOK)).iterfind("{*}calcPr")
    is_stale = any(each.get("fullCalcOnLoad") in ("1", "true") for each in settings)
    sheets = {}
    for stream in streams.worksheets:
        sheet = _XlsxSheet(stream, load_book, is_stale)
        sheets[stream.title] = Sheet(sheet.rows, sheet.formatting, stream.sheet_state == "visible")
    return sheets


def _calamine_sheets(content: bytes) -> dict[str, Sheet]:
    """Open the sheets of an xls, xlsb or ods file with calamine."""
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    loaded = functools.cache(_library_errors_explained()(book.get_sheet_by_name))

    def rows(name: str) -> NumberedRows:
        sheet = loaded(name)
        # calamine leaves out the empty columns on the left, which would shift the letters.
        margin = [""] * (sheet.start[1] if sheet.start else 0)
        for number, row in enumerate(sheet.iter_rows() if sheet.height else (), 1):
            yield number, margin + row

    def formatting(name: str) -> Formatting:
        ranges = loaded(name).merged_cell_ranges or ()
        merged = [
            MergedRange(first[0] + 1, last[0] + 1, first[1], last[1]) for first, last in ranges
        ]
        return Formatting(merged, is_complete=False)

    return {
        each.name: Sheet(
            functools.partial(rows, each.name),
            functools.partial(formatting, each.name),
            each.visible == SheetVisibleEnum.Visible,
        )
        for each in book.sheets_metadata
    }


def read_sheets(content: bytes) -> dict[str, Sheet]:
    """Open the sheets of a workbook in any format, by name."""
    with _library_errors_explained():
        if not content.startswith(b"PK"):
            return _calamine_sheets(content)
        archive = zipfile.ZipFile(io.BytesIO(content))
        if sum(each.file_size for each in archive.infolist()) > sizes.DATA_BYTES:
            raise CurveDesignError(
                "It unpacks to more than the limit for a data file. Save it as CSV."
            )
        if _WORKBOOK in archive.namelist():
            return _xlsx_sheets(content, archive)
        return _calamine_sheets(content)
