"""Opening a table, whether it is in a text file, a workbook, a Parquet file or a data frame."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Protocol, TypeGuard

from ..._runtime import sizes
from ..._runtime.errors import CurveDesignError
from ..aliases import FilePath
from .delimited import rows_by_separator, table_from_text
from .frames import PARQUET_SIGNATURE, as_pandas, header_row, read_parquet, table_from_frame
from .header import RowSource, top_rows
from .sheets import WORKBOOK_SIGNATURES
from .table import ColumnChooser, Table
from .text import decode, read_bytes
from .workbook import sheets_to_search, table_from_sheets


class DataFrameLike(Protocol):
    """A table of pandas, polars, pyarrow or another library that narwhals supports."""

    @property
    def columns(self) -> object: ...


# What a user may give as a table: a path, a data frame, or a mapping of headings to columns.
TableSource = FilePath | DataFrameLike | Mapping[str, object]


def is_path(data: object) -> TypeGuard[FilePath]:
    """Whether the data are given as the path of a file."""
    return isinstance(data, (str, os.PathLike))


class OpenTable:
    """A file or a data frame whose header has yet to be found.

    A file's format is told from its first bytes, because its suffix is often wrong.

    Args:
        data: The table.
        sheet: The name of the sheet to read, if the table is in a workbook.
    """

    def __init__(self, data: TableSource, sheet: str | None = None) -> None:
        self._path = data if is_path(data) else None
        self._sources: Iterable[RowSource]
        self._read: Callable[[ColumnChooser], Table]
        content = b"" if self._path is None else read_bytes(self._path, sizes.DATA_BYTES)
        if content.startswith(WORKBOOK_SIGNATURES):
            with self._naming_file():
                sheets = sheets_to_search(content, sheet)
            self._sources = [each.rows for each in sheets.values()]
            self._read = functools.partial(table_from_sheets, sheets, sheet)
        elif sheet is not None:
            raise CurveDesignError(
                "sheet is for a workbook, and these data are not one. Remove it."
            )
        elif self._path is None or content.startswith(PARQUET_SIGNATURE):
            with self._naming_file():
                frame = as_pandas(data) if self._path is None else read_parquet(content)
            self._sources = [functools.partial(header_row, frame)]
            self._read = functools.partial(table_from_frame, frame)
        else:
            text = decode(content, self._path)
            self._sources = rows_by_separator(text).values()
            self._read = functools.partial(table_from_text, text)

    def with_file_name(self, error: CurveDesignError) -> CurveDesignError:
        """Put the file's name before an error's message, if the table is in a file."""
        return error if self._path is None else type(error)(f"{self._path}: {error}")

    @contextlib.contextmanager
    def _naming_file(self) -> Iterator[None]:
        try:
            yield
        except CurveDesignError as error:
            raise self.with_file_name(error) from None

    def possible_headers(self) -> Iterator[list[str]]:
        """Every row that may be the header, in any sheet or under any separator."""
        with self._naming_file():
            for source in self._sources:
                yield from (row for _, row in top_rows(source))

    def read(self, choose: ColumnChooser) -> Table:
        """Find the header, and read the columns that `choose` picks from it."""
        with self._naming_file():
            return self._read(choose)
