"""Tables in workbooks: which sheet holds the table, and what its merged and hidden cells mean."""

import dataclasses

import numpy as np

from ..._runtime.errors import CurveDesignError, unknown
from ..._runtime.names import meant
from .header import Header, NoHeader, collect_columns, find_header, likeliest_error, rows_below
from .sheets import Formatting, Sheet, column_letter, read_sheets
from .table import ColumnChooser, Table, listed


def sheets_to_search(content: bytes, wanted: str | None) -> dict[str, Sheet]:
    """The sheet that the user named, or else all sheets of a workbook."""
    sheets = read_sheets(content)
    if wanted is None:
        return sheets
    if (name := meant(wanted, list(sheets))) is None:
        raise unknown("sheet", wanted, sheets)
    return {name: sheets[name]}


def _fill_merged_cells(table: Table, header: Header, formatting: Formatting) -> Table:
    """Copy the value of each merged range into all its rows. A file stores it in the first only."""
    merged: dict[str, str] = {}
    name_at = {position: name for name, position in header.chosen.items()}
    for top, bottom, left, right in formatting.merged:
        start, stop = np.searchsorted(table.row_numbers, [top, bottom + 1])
        if top > header.row_number and left in name_at and stop > start + 1:
            cells = table.cells[name_at[left]]
            cells[start:stop] = cells[start]
            address = f"{column_letter(left)}{top}:{column_letter(right)}{bottom}"
            merged.setdefault(name_at[left], address)
    return dataclasses.replace(table, merged=merged)


def _formatting_notes(table: Table, header: Header, formatting: Formatting) -> list[str]:
    """Tell the user where the data differ from what the sheet shows on the screen."""

    def chosen_letters(positions: set[int]) -> str:
        return listed(column_letter(k) for k in sorted(positions & set(header.chosen.values())))

    notes = []
    if hidden := sorted(formatting.hidden_rows.intersection(table.row_numbers.tolist())):
        notes.append(
            f"Rows that are hidden in the sheet are used: {listed(hidden)}. Delete any that "
            "should not count."
        )
    if columns := chosen_letters(formatting.hidden_columns):
        notes.append(f"Columns that are hidden in the sheet are read: {columns}.")
    if columns := chosen_letters(formatting.percent_columns):
        notes.append(
            f"Cells formatted as percentages are read as proportions, 45% as 0.45: {columns}."
        )
    if not formatting.is_complete:
        notes.append(
            "In this format, hidden rows are used, and error cells are read as empty ones. Save "
            "the file as xlsx to have both checked."
        )
    return notes


def _table_from_sheet(sheet: Sheet, header: Header) -> Table:
    """Read the chosen columns below a sheet's header, ignoring the cells beside the table."""
    rows = ((number, row[: header.width]) for number, row in rows_below(sheet.rows, header))
    table = collect_columns(rows, header)
    formatting = sheet.formatting()
    table = _fill_merged_cells(table, header, formatting)
    table = table.select(np.any([cells != "" for cells in table.cells.values()], 0))
    table.notes.extend(_formatting_notes(table, header, formatting))
    letters = {name: column_letter(position) for name, position in header.chosen.items()}
    return dataclasses.replace(table, letters=letters)


def table_from_sheets(sheets: dict[str, Sheet], wanted: str | None, choose: ColumnChooser) -> Table:
    """Read the chosen columns from the one sheet that has them, preferring a visible sheet.

    Args:
        sheets: The sheets to search, by name.
        wanted: The name of the sheet, if the user gave one.
        choose: Finds the wanted columns in a header.
    """
    outcomes = {name: find_header(sheet.rows, choose) for name, sheet in sheets.items()}
    headers = {name: each for name, each in outcomes.items() if isinstance(each, Header)}
    if not headers:
        raise likeliest_error([each for each in outcomes.values() if isinstance(each, NoHeader)])
    name, *others = [name for name in headers if sheets[name].is_visible] or headers
    if others:
        raise CurveDesignError(
            f"Sheets {name!r} and {others[0]!r} both have these columns. Name the sheet."
        )
    table = _table_from_sheet(sheets[name], headers[name])
    if len(headers) > 1 or not (sheets[name].is_visible or wanted):
        table.notes.append(f"The data are from sheet {name!r}. The workbook has hidden sheets.")
    return table
