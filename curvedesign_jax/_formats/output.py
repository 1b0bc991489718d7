"""Writing text and CSV files."""

import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._runtime.errors import CurveDesignError
from .._runtime.files import atomic

if TYPE_CHECKING:
    import pandas as pd


def check_output(path: Any, inputs: Iterable[Any] = ()) -> None:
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


def write_text(text: str, path: Any) -> None:
    """Write UTF-8 text."""
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def _inert(value: Any) -> Any:
    """Text with an apostrophe before it if a spreadsheet would take it for a formula."""
    if isinstance(value, np.ndarray):
        return json.dumps(value.tolist())
    return (
        f"'{value}"
        if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        else value
    )


def csv_text(frame: "pd.DataFrame", *, header: bool = True) -> str:
    """A table as CSV that is safe to open in a spreadsheet."""
    safe = frame.apply(lambda column: column if column.dtype.kind in "fiub" else column.map(_inert))
    return safe.rename(columns=_inert).to_csv(index=False, header=header, lineterminator="\n")


def write_csv(frame: "pd.DataFrame", path: Any) -> None:
    """Write a table as CSV."""
    write_text(csv_text(frame), path)
