"""The sheets of a workbook, with what their cells' values do not show.

An xlsx file is streamed, so a stray cell far from the table costs nothing. The older and rarer
formats go through calamine, which shows no hidden rows, and gives an error cell as an empty one.
"""

import contextlib
import dataclasses
import functools
import io
import posixpath
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from typing import Any
from xml.etree import ElementTree
from xml.parsers import expat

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
    formulas: set[tuple[int, int]] = dataclasses.field(default_factory=set)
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


def _scan(archive: zipfile.ZipFile, part: str) -> Markup:
    """The markup of an xlsx sheet, which openpyxl does not give while it streams."""
    from openpyxl.utils import coordinate_to_tuple, range_boundaries

    found = Markup()
    at: dict[str, Any] = {"row": 0, "cell": None, "column": 0}

    def start(tag: str, attributes: dict[str, str]) -> None:
        name = tag.rpartition(":")[2]
        hidden = attributes.get("hidden") in ("1", "true")
        if name == "c":
            at.update(cell=attributes, column=at["column"] + 1)
        elif name == "row":
            at.update(row=int(attributes.get("r", at["row"] + 1)), column=0)
            if hidden:
                found.hidden_rows.add(at["row"])
        elif name == "f" and at["cell"] is not None and at["cell"].get("t") != "str":
            column = coordinate_to_tuple(at["cell"]["r"])[1] if "r" in at["cell"] else at["column"]
            found.formulas.add((at["row"], column - 1))
        elif name == "col" and hidden:
            found.hidden_columns.update(range(int(attributes["min"]) - 1, int(attributes["max"])))
        elif name == "mergeCell":
            left, top, right, bottom = range_boundaries(attributes["ref"])
            found.merged.append((top, bottom, left - 1, right - 1))

    def end(tag: str) -> None:
        if tag.endswith("sheetData"):
            at["cell"] = None

    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    parser.EndElementHandler = end
    with _reading(), archive.open(part) as file:
        parser.ParseFile(file)
    return found


def _xlsx_rows(sheet: Any, markup: Callable[[], Markup], stale: bool) -> NumberedRows:
    """The rows. In a `stale` workbook, its writer has put 0 for each formula's result."""
    marks = markup()
    no_result = (None, 0) if stale else (None,)

    def value_of(cell: Any, row: int, column: int) -> Any:
        if (row, column) in marks.formulas and cell.value in no_result:
            return UNCALCULATED
        if isinstance(cell.value, (int, float)) and "%" in (cell.number_format or ""):
            marks.percentages.add(column)
        if isinstance(cell.value, str):
            return _ESCAPE.sub(lambda escape: chr(int(escape[1], 16)), cell.value)
        return "" if cell.value is None else cell.value

    # The size that a file states may be wrong, or reach to a stray cell.
    sheet.reset_dimensions()
    rows = ((number, row) for number, row in enumerate(sheet.iter_rows(), 1) if row)
    while True:
        with _reading():
            number, row = next(rows, (0, ()))
            values = [value_of(cell, number, k) for k, cell in enumerate(row)]
        if not number:
            return
        yield number, values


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
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    tree = ElementTree.fromstring(archive.read(_WORKBOOK))
    relations = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {each.get("Id"): each.attrib["Target"] for each in relations}
    parts = {
        each.get("name"): posixpath.join("/xl", targets[value]).lstrip("/")
        for each in tree.iterfind(".//{*}sheet")
        for key, value in each.items()
        if key.endswith("}id")
    }
    stale = any(each.get("fullCalcOnLoad") in ("1", "true") for each in tree.iterfind("{*}calcPr"))
    found = {}
    for sheet in book.worksheets:
        markup = functools.cache(functools.partial(_scan, archive, parts[sheet.title]))
        rows = functools.partial(_xlsx_rows, sheet, markup, stale)
        found[sheet.title] = Sheet(rows, markup, sheet.sheet_state == "visible")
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
