"""Rows of a table that hold no data: units under the header, totals, and blank wells."""

import re
from collections.abc import Callable, Collection, Sequence

import numpy as np

from ..aliases import Cells, RowMask
from ..files.cells import MISSING, is_word
from ..files.columns import labels_of, numbers_or_nan
from ..files.table import Table, listed

# What the dose or the group of a row of totals or means may be called.
_TOTAL = re.compile(
    r"(?:.*\s)?(?:sub)?totals?:?|(?:total|sum|mean|average)(?:\s.*)?:?|sd|stdev|avg|summe|gesamt",
    re.IGNORECASE,
)
_TOTAL_PREFILTER = "total|sum|mean|average|sd|stdev|avg|gesamt"
# An unused column may hold any comment, so fewer words count there.
_SUM = re.compile(r"(?:grand\s|sub)?totals?:?|sum", re.IGNORECASE)
_CLEAR_BLANK_WORDS = r"blanks?|cell[\s_-]*free|no[\s_-]*cells?|medi(?:um|a)[\s_-]*only"
# These have other meanings too: BLK is a kinase, and a mouse has a genetic background.
_BLANK_WORDS = rf"{_CLEAR_BLANK_WORDS}|blk|background|bkgd?"
_BLANK = re.compile(
    rf"(?:.*[\s_-])?(?:{_BLANK_WORDS})(?:[\s_-]*(?:wells?|controls?|ctrl|[0-9]+))?", re.IGNORECASE
)
# A label with this many doses is a curve, whatever it is called. Total binding is an example.
_MIN_DOSES_IN_SERIES = 3


def is_blank_well(label: str) -> bool:
    """Whether a label may name a well without cells or sample. Such a well is not a control."""
    return bool(_BLANK.fullmatch(label.strip()))


def is_surely_blank(label: str) -> bool:
    """Whether a label names a blank well in words that have no other common meaning."""
    return is_blank_well(label) and bool(re.search(_CLEAR_BLANK_WORDS, label, re.IGNORECASE))


def first_row(table: Table) -> dict[str, str]:
    """The text in the first row of each column."""
    return {name: labels_of(cells[:1])[0] for name, cells in table.cells.items()}


def has_units_row(table: Table, names: Sequence[str]) -> bool:
    """Whether the first row has only words, such as units, in some columns of numbers."""
    first = first_row(table)
    filled = [first[name] for name in names if first[name].lower() not in {*MISSING, "-"}]
    if not filled:
        # A dash stands for no unit.
        return len(names) > 1 and all(first[name] == "-" for name in names)
    # A cell such as "10 nM" is not a number, but it is data.
    starts_with_number = any(re.match(r"[-+<>]?[.,]?[0-9]", text) for text in filled)
    return all(map(is_word, filled)) and not starts_with_number


def without_first_row(table: Table) -> Table:
    """Remove a first row that belongs to the header, and add a note that says so."""
    table.notes.append(f"Row {table.row_numbers[0]} is taken as a part of the header.")
    return table.select(slice(1, None))


def without_empty_rows(table: Table) -> Table:
    """Remove the rows that hold nothing, so that a data frame is read as its file would be."""
    all_rows = empty = np.arange(table.row_count)
    # Columns of floats come first, because they rule out rows fastest.
    for name in sorted(table.cells, key=lambda name: table.cells[name].dtype == object):
        cells = table.cells[name][empty]
        empty = empty[cells == "" if cells.dtype == object else np.isnan(cells)]
    for column in table.other_columns.values():
        empty = empty[column.cells(empty) == ""]
    return table.select(np.delete(all_rows, empty)) if empty.size else table


def _dose_count(cells: Cells) -> int:
    """The number of different doses in some cells."""
    return sum(text.lower() not in MISSING for text in set(labels_of(cells)))


def _has_dose_series(doses: Cells, rows: RowMask) -> bool:
    """Whether some rows have a series of doses: three or more, or both if the table has two."""
    count = _dose_count(doses[rows])
    return count >= _MIN_DOSES_IN_SERIES or 1 < count == _dose_count(doses)


def _labelled_without_series(
    table: Table,
    column: str,
    dose: str,
    test: Callable[[str], bool],
    prefilter: str,
    wanted: Collection[str],
) -> RowMask:
    """Mark the rows whose label passes a test, unless it was asked for or has a series of doses."""
    asked = {name.casefold() for name in wanted}
    marked = table.where_text(
        column, lambda label: test(label) and label.strip().casefold() not in asked, prefilter
    )
    if not marked.any():
        return marked
    codes = table.distinct(column).positions
    for code in np.unique(codes[marked]):
        has_label = codes == code
        if _has_dose_series(table.cells[dose], has_label):
            marked &= ~has_label
    return marked


def _totals_in_unused_columns(table: Table, dose: str) -> RowMask:
    """Mark the rows that an unused column calls totals, if their dose is empty or may be a sum."""
    marked = np.zeros(table.row_count, bool)
    for column in table.other_columns.values():
        marked |= column.where(lambda text: _SUM.fullmatch(text.strip()), "total|sum")
    doses = table.cells[dose]
    if not marked.any() or marked.all() or _has_dose_series(doses, marked):
        return np.zeros_like(marked)
    magnitudes = np.abs(numbers_or_nan(doses))
    largest_dose = np.nan_to_num(magnitudes[~marked]).max()
    return marked & ((labels_of(doses) == "") | (magnitudes > largest_dose))


def _is_total(text: str) -> bool:
    return bool(_TOTAL.fullmatch(text.strip()))


def without_totals(
    table: Table, dose: str, groups: Sequence[str] = (), wanted: Collection[str] = ()
) -> Table:
    """Remove the rows of totals or means, and add a note that lists them.

    Args:
        table: The table.
        dose: The name of the dose column.
        groups: The names of the columns that name the groups.
        wanted: The groups that the user asked for, which are kept whatever they are called.
    """
    totals = table.where_text(dose, _is_total) | _totals_in_unused_columns(table, dose)
    for column in groups:
        totals |= _labelled_without_series(table, column, dose, _is_total, _TOTAL_PREFILTER, wanted)
    if not totals.any():
        return table
    table.notes.append(f"Rows of totals are left out: {listed(table.row_numbers[totals])}.")
    return table.select(~totals)


def without_blank_wells(
    table: Table, dose: str, groups: Sequence[str], wanted: Collection[str]
) -> tuple[Table, int]:
    """Remove the rows of blank and cell-free wells. Return the table and the number removed.

    Args:
        table: The table.
        dose: The name of the dose column.
        groups: The names of the columns that name the groups.
        wanted: The groups that the user asked for, which are kept whatever they are called.
    """
    blank = table.where_text(dose, is_blank_well, _BLANK_WORDS)
    words = set(table.cells[dose][blank])
    for column in groups:
        rows = _labelled_without_series(table, column, dose, is_blank_well, _BLANK_WORDS, wanted)
        words.update(table.cells[column][rows])
        blank |= rows
    if not words:
        return table, 0
    table.notes.append(
        f"{blank.sum()} rows of blank wells ({listed(sorted(words))}) are left out: they are not "
        "controls. They were not subtracted from the responses."
    )
    return table.select(~blank), int(blank.sum())
