"""Rows of a table that hold no data: units under the header, totals, and blank wells."""

import re
from collections.abc import Callable, Collection, Sequence

import numpy as np

from .cells import MISSING, is_text, labels_of
from .columns import Columns, listed

_TOTAL = re.compile(
    r"(?:.*\s)?(?:sub)?totals?:?|(?:total|sum|mean|average)(?:\s.*)?:?|sd|stdev|avg|summe|gesamt",
    re.IGNORECASE,
)
_TOTAL_CLUE = "total|sum|mean|average|sd|stdev|avg|gesamt"
_BLANK_WORDS = (
    r"blanks?|blk|cell[\s_-]*free|no[\s_-]*cells?|medi(?:um|a)[\s_-]*only|background|bkgd?"
)
_BLANK = re.compile(
    rf"(?:.*[\s_-])?(?:{_BLANK_WORDS})(?:[\s_-]*(?:wells?|controls?|ctrl|[0-9]+))?", re.IGNORECASE
)
# A label with this many doses is a curve of its own, as total binding is.
_A_CURVE = 3


def is_blank_well(label: str) -> bool:
    """Whether a cell names a well without cells or sample, which is no control."""
    return bool(_BLANK.fullmatch(label.strip()))


def first_row(table: Columns) -> dict[str, str]:
    """The text of the first row, by column."""
    return {name: labels_of(cells[:1])[0] for name, cells in table.cells.items()}


def has_units_row(table: Columns, names: Sequence[str]) -> bool:
    """Whether the first row has only words, such as units, where numbers belong."""
    first = first_row(table)
    filled = [first[name] for name in names if first[name].lower() not in {*MISSING, "-"}]
    with_digit = [text for text in filled if re.match(r"[-+<>]?[.,]?[0-9]", text)]
    if not filled:
        # A dash stands for no unit.
        return len(names) > 1 and all(first[name] == "-" for name in names)
    return all(map(is_text, filled)) and not with_digit


def without_first_row(table: Columns) -> Columns:
    """The table without a row that belongs to its header."""
    table.notes.append(f"Row {table.rows[0]} is taken as a part of the header.")
    return table.only(slice(1, None))


def _labelled(
    table: Columns, column: str, test: Callable[[str], bool], clue: str, wanted: Collection[str]
) -> np.ndarray:
    asked = {name.casefold() for name in wanted}
    rows = table.where_text(column, test, clue)
    if not asked:
        return rows
    return rows & ~table.where_text(column, lambda text: text.strip().casefold() in asked)


def without_totals(
    table: Columns, dose: str, groups: Sequence[str] = (), wanted: Collection[str] = ()
) -> Columns:
    """The table without its rows of totals or means."""

    def is_total(text: str) -> bool:
        return bool(_TOTAL.fullmatch(text.strip()))

    totals = table.where_text(dose, is_total)
    for column in groups:
        rows = _labelled(table, column, is_total, _TOTAL_CLUE, wanted)
        for label in set(table.cells[column][rows]):
            own = table.cells[column] == label
            if len(set(table.cells[dose][own])) < _A_CURVE:
                totals |= own
    if not totals.any():
        return table
    table.notes.append(f"Rows of totals are left out: {listed(table.rows[totals])}.")
    return table.only(~totals)


def without_blank_wells(
    table: Columns, dose: str, groups: Sequence[str], wanted: Collection[str]
) -> tuple[Columns, int]:
    """The table without its blank and cell-free wells, and the number of their rows."""
    blank = np.zeros(table.rows.size, bool)
    words: set[str] = set()
    for column in (dose, *groups):
        rows = _labelled(table, column, is_blank_well, _BLANK_WORDS, wanted)
        words.update(table.cells[column][rows])
        blank |= rows
    if not words:
        return table, 0
    table.notes.append(
        f"{blank.sum()} rows of blank wells ({listed(sorted(words))}) are left out: they are no "
        "controls. They were not subtracted from the responses."
    )
    return table.only(~blank), int(blank.sum())
