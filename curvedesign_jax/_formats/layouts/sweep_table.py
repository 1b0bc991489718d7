"""The table of a sweep, from a file or a data frame."""

import warnings
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._runtime.errors import unknown
from ..._runtime.names import AmbiguousError, meant
from ..files.cells import Notation, holds_words, labels_of, number_columns
from ..files.reading import read_table
from .extra_rows import has_units_row, without_first_row, without_totals


def read_sweep_table(paths: list[str], data: Any) -> dict[str, Float[np.ndarray, " rows"]]:
    """Each path's numbers. A column of text is left out, with a warning."""

    def choose(header: list[str]) -> dict[str, int]:
        # An exported name that looks like a formula starts with an apostrophe.
        headings = [name.strip().removeprefix("'") for name in header]
        names = [meant(heading, paths) or heading for heading in headings]
        if not set(names) & set(paths):
            raise unknown("path", next(filter(None, headings), ""), paths)
        if twice := [name for name in paths if names.count(name) > 1]:
            raise AmbiguousError(f"Two columns have the same path, {twice[0]}. Remove one.")
        return {name: k for k, name in enumerate(names) if name}

    table = read_table(data, choose)
    swept = [name for name in table.cells if name in paths]
    if has_units_row(table, swept):
        table = without_first_row(table)
    table = without_totals(table, swept[0])
    for name in [each for each in table.cells if each not in swept]:
        if not holds_words(table.cells[name]) and (labels_of(table.cells[name]) != "").any():
            raise unknown("path", name, paths)
        table.notes.append(f"Column {name!r} holds no numbers, and is not swept.")
    found = dict(zip(swept, number_columns(table, swept, Notation(infinite=True)), strict=True))
    for note in table.notes:
        warnings.warn(note, stacklevel=2)
    return found
