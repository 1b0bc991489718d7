"""Reading the table of a sweep, in which each column gives the values of one setting."""

import warnings

from ..._problem.between import RELATIVE
from ..._runtime.errors import unknown
from ..._runtime.names import AmbiguousError, meant
from ..aliases import NumberColumn
from ..files.columns import Notation, holds_words, labels_of, number_columns
from ..files.reading import OpenTable, TableSource
from ..files.table import Table
from .extra_rows import has_units_row, without_first_row, without_totals


def _path_of(table: Table, heading: str) -> str:
    """The path that a column sets. Between subjects, a percentage is of the parameter's guess."""
    if ".between." in heading and any("%" in label for label in labels_of(table.cells[heading])):
        return heading.removesuffix(RELATIVE) + RELATIVE
    return heading


def read_sweep_table(paths: list[str], data: TableSource) -> dict[str, NumberColumn]:
    """Read the values of each setting that is swept. A column of text is left out, with a warning.

    Args:
        paths: The settings that a column may name, such as `"a.ed50"`.
        data: The table.
    """

    def choose(header: list[str]) -> dict[str, int]:
        # Our own CSV files put an apostrophe before a name that looks like a formula.
        headings = [name.strip().removeprefix("'") for name in header]
        names = [meant(heading, paths) or heading for heading in headings]
        if not set(names) & set(paths):
            raise unknown("path", next(filter(None, headings), ""), paths)
        if repeated := [name for name in paths if names.count(name) > 1]:
            raise AmbiguousError(f"Two columns have the same path, {repeated[0]}. Remove one.")
        return {name: k for k, name in enumerate(names) if name}

    table = OpenTable(data).read(choose)
    swept = [name for name in table.cells if name in paths]
    if has_units_row(table, swept):
        table = without_first_row(table)
    table = without_totals(table, swept[0])
    for name in [each for each in table.cells if each not in swept]:
        # Numbers under an unknown heading are more likely a misspelt setting than a comment.
        if not holds_words(table.cells[name]) and (labels_of(table.cells[name]) != "").any():
            raise unknown("path", name, paths)
        table.notes.append(f"Column {name!r} holds no numbers, and is not swept.")
    values = dict(zip(swept, number_columns(table, swept, Notation(infinite=True)), strict=True))
    for note in table.notes:
        warnings.warn(note, stacklevel=2)
    return {_path_of(table, name): column for name, column in values.items()}
