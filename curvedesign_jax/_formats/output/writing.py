"""Writing text files, and tables as CSV, Parquet or xlsx."""

import json
import math
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..._runtime.errors import CurveDesignError
from ..._runtime.files import atomic
from ..aliases import FilePath

if TYPE_CHECKING:
    import pandas as pd

TABLE_SUFFIXES = (".csv", ".parquet", ".xlsx")
# A workbook writes a character that XML forbids or alters as an escape such as _x0007_. Text that
# happens to look like such an escape has its underscore escaped in turn.
_NEEDS_ESCAPE = re.compile(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")


def check_output(path: FilePath, inputs: Iterable[FilePath | None] = ()) -> None:
    """Refuse, before any work is done, an output that cannot be written or is one of the inputs."""
    target = Path(path)
    if target.exists() and any(
        each is not None and Path(each).exists() and target.samefile(each) for each in inputs
    ):
        raise CurveDesignError(
            f"{path} is an input, and would be lost. Choose another name for the output."
        )
    if target.is_dir() or not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
        raise CurveDesignError(
            f"Cannot write {path}. Name a file in a folder that exists and may be written to."
        )


def write_text(text: str, path: FilePath) -> None:
    """Write a text file in UTF-8, whole or not at all."""
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def _safe_for_spreadsheet(value: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run. Write an array as JSON."""
    if isinstance(value, (np.ndarray, list)):
        return json.dumps(value if isinstance(value, list) else value.tolist())
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"
    return value


def csv_text(frame: "pd.DataFrame", *, header: bool = True) -> str:
    """Format a table as CSV that is safe to open in a spreadsheet."""
    safe = frame.apply(
        lambda column: column if column.dtype.kind in "fiub" else column.map(_safe_for_spreadsheet)
    )
    return safe.rename(columns=_safe_for_spreadsheet).to_csv(
        index=False, header=header, lineterminator="\n"
    )


def write_csv(frame: "pd.DataFrame", path: FilePath) -> None:
    """Write a table as CSV."""
    write_text(csv_text(frame), path)


def _write_workbook(frame: "pd.DataFrame", path: FilePath) -> None:
    """Write a table as xlsx. Text stays text, even if it looks like a formula, date or number.

    A workbook cannot store infinity, so it is written as the text inf, as in a CSV file.
    """
    import openpyxl
    import pandas as pd
    from openpyxl.cell import WriteOnlyCell

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("results")

    def cell(value: str | float) -> object:
        if pd.isna(value):
            return None
        if not isinstance(value, str) and math.isfinite(value):
            return value
        text = WriteOnlyCell(sheet, _NEEDS_ESCAPE.sub(lambda x: f"_x{ord(x[0]):04X}_", str(value)))
        text.data_type = "s"
        text.number_format = "@"
        return text

    sheet.append([cell(name) for name in frame.columns])
    for row in frame.itertuples(index=False):
        sheet.append([cell(value) for value in row])
    book.save(path)


def write_table(frame: "pd.DataFrame", path: FilePath) -> None:
    """Write a table in the format that its suffix names, which is one of `TABLE_SUFFIXES`."""
    suffix = Path(path).suffix.lower()
    if suffix == ".csv":
        write_csv(frame, path)
        return
    with atomic(path) as temporary:
        if suffix == ".xlsx":
            _write_workbook(frame, temporary)
        else:
            frame.to_parquet(temporary, index=False)
