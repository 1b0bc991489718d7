"""Rows of a table that hold no data: units under the header, totals, and blank wells."""

import re
from collections.abc import Callable, Collection, Sequence

import numpy as np
from jaxtyping import Bool

from ..files.cells import MISSING, is_text, labels_of, rough_numbers
from ..files.table import Table, listed

_TOTAL = re.compile(
    r"(?:.*\s)?(?:sub)?totals?:?|(?:total|sum|mean|average)(?:\s.*)?:?|sd|stdev|avg|summe|gesamt",
    re.IGNORECASE,
)
_TOTAL_CLUE = "total|sum|mean|average|sd|stdev|avg|gesamt"
_SUM = re.compile(r"(?:grand\s|sub)?totals?:?|sum", re.IGNORECASE)
_BLANK_IN_FULL = r"blanks?|cell[\s_-]*free|no[\s_-]*cells?|medi(?:um|a)[\s_-]*only"
_BLANK_WORDS = rf"{_BLANK_IN_FULL}|blk|background|bkgd?"
_BLANK = re.compile(
    rf"(?:.*[\s_-])?(?:{_BLANK_WORDS})(?:[\s_-]*(?:wells?|controls?|ctrl|[0-9]+))?", re.IGNORECASE
)
# A label with this many doses is a curve of its own, as total binding is.
_A_SERIES = 3


def is_blank_well(label: str) -> bool:
    """Whether a cell may name a well without cells or sample, which is no control."""
    return bool(_BLANK.fullmatch(label.strip()))


def is_surely_blank(label: str) -> bool:
    """Whether a cell names such a well in words that have no other common meaning."""
    return is_blank_well(label) and bool(re.search(_BLANK_IN_FULL, label, re.IGNORECASE))


def first_row(table: Table) -> dict[str, str]:
    """The text of the first row, by column."""
    return {name: labels_of(cells[:1])[0] for name, cells in table.cells.items()}


def has_units_row(table: Table, names: Sequence[str]) -> bool:
    """Whether the first row has only words, such as units, where numbers belong."""
    first = first_row(table)
    filled = [first[name] for name in names if first[name].lower() not in {*MISSING, "-"}]
    with_digit = [text for text in filled if re.match(r"[-+<>]?[.,]?[0-9]", text)]
    if not filled:
        # A dash stands for no unit.
        return len(names) > 1 and all(first[name] == "-" for name in names)
    return all(map(is_text, filled)) and not with_digit


def without_first_row(table: Table) -> Table:
    """The table without a row that belongs to its header."""
    table.notes.append(f"Row {table.rows[0]} is taken as a part of the header.")
    return table.only(slice(1, None))


def without_empty_rows(table: Table) -> Table:
    """The table without the rows that hold nothing, which a data frame keeps and a file skips."""
    rows = np.arange(table.rows.size)
    for name in sorted(table.cells, key=lambda name: table.cells[name].dtype == object):
        cells = table.cells[name][rows]
        rows = rows[cells == "" if cells.dtype == object else np.isnan(cells)]
    for column in table.others.values():
        rows = rows[column.only(rows).cells() == ""]
    return table.only(np.delete(np.arange(table.rows.size), rows)) if rows.size else table


def _dose_count(cells: np.ndarray) -> int:
    """The number of different doses in some cells."""
    return sum(text.lower() not in MISSING for text in set(labels_of(cells)))


def _is_series(doses: np.ndarray, rows: Bool[np.ndarray, " rows"]) -> bool:
    """Whether some rows have a series of doses: three, or both if the table has only two."""
    count = _dose_count(doses[rows])
    return count >= _A_SERIES or 1 < count == _dose_count(doses)


def _labelled_without_series(
    table: Table,
    column: str,
    dose: str,
    test: Callable[[str], bool],
    clue: str,
    wanted: Collection[str],
) -> Bool[np.ndarray, " rows"]:
    """The rows whose label passes a test, unless it was asked for or has a series of doses."""
    asked = {name.casefold() for name in wanted}
    rows = table.where_text(column, lambda x: test(x) and x.strip().casefold() not in asked, clue)
    if not rows.any():
        return rows
    positions = table.distinct(column).positions
    for label in np.unique(positions[rows]):
        if _is_series(table.cells[dose], own := positions == label):
            rows &= ~own
    return rows


def _totals_by_other_columns(table: Table, dose: str) -> Bool[np.ndarray, " rows"]:
    """The rows that an unused column calls totals, and whose dose is missing or can be a sum."""
    marked = np.zeros(table.rows.size, bool)
    for column in table.others.values():
        marked |= column.where(lambda text: _SUM.fullmatch(text.strip()), "total|sum")
    doses = table.cells[dose]
    if not marked.any() or marked.all() or _is_series(doses, marked):
        return np.zeros_like(marked)
    sizes = np.abs(rough_numbers(doses))
    largest = np.nan_to_num(sizes[~marked]).max()
    return marked & ((labels_of(doses) == "") | (sizes > largest))


def without_totals(
    table: Table, dose: str, groups: Sequence[str] = (), wanted: Collection[str] = ()
) -> Table:
    """The table without its rows of totals or means."""

    def is_total(text: str) -> bool:
        return bool(_TOTAL.fullmatch(text.strip()))

    totals = table.where_text(dose, is_total) | _totals_by_other_columns(table, dose)
    for column in groups:
        totals |= _labelled_without_series(table, column, dose, is_total, _TOTAL_CLUE, wanted)
    if not totals.any():
        return table
    table.notes.append(f"Rows of totals are left out: {listed(table.rows[totals])}.")
    return table.only(~totals)


def without_blank_wells(
    table: Table, dose: str, groups: Sequence[str], wanted: Collection[str]
) -> tuple[Table, int]:
    """The table without its blank and cell-free wells, and the number of their rows."""
    blank = table.where_text(dose, is_blank_well, _BLANK_WORDS)
    words = set(table.cells[dose][blank])
    for column in groups:
        rows = _labelled_without_series(table, column, dose, is_blank_well, _BLANK_WORDS, wanted)
        words.update(table.cells[column][rows])
        blank |= rows
    if not words:
        return table, 0
    table.notes.append(
        f"{blank.sum()} rows of blank wells ({listed(sorted(words))}) are left out: they are no "
        "controls. They were not subtracted from the responses."
    )
    return table.only(~blank), int(blank.sum())
