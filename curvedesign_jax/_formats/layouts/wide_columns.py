"""What each column of a wide table holds: replicates, a summary of replicates, or no responses."""

import dataclasses
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._runtime.errors import CurveDesignError
from ..._runtime.names import matches, plain
from ..aliases import Cells, NumberColumn
from ..files.columns import holds_words, labels_of, numbers_or_nan
from ..files.table import Table
from .extra_rows import first_row, has_units_row, without_first_row, without_totals
from .headings import REPLICATE_WORD, split_statistic, without_replicate_number
from .options import ReadOptions

_COMMENT_HEADING = re.compile(r"notes?|comments?|remarks?", re.IGNORECASE)
# Headings of experimental units, as `plain` spells them. Numbers under them may be identifiers.
_UNIT_HEADING = re.compile(
    r"(?:experimental|assay|bio(?:logical)?)?(?:unit|plate|run|batch|day|date|experiment|exp|"
    r"subject|subj|usubj|patient|participant|donor|animal|mouse|rat|tank|cage|litter|tube|series|"
    r"block|cluster|prep(?:aration)?)(?:id|no|nr|num|number|#)?|id|biorep(?:licate)?"
)
# An entry in a second row of headings, such as Y1, rep 2 or A:Y3.
_REPLICATE_SUBHEADING = re.compile(rf"(?:.*:)?{REPLICATE_WORD}?\s*[0-9]{{1,2}}", re.IGNORECASE)

# A spreadsheet's means and spreads are rounded, so they match ours only to these fractions of
# their range. Spreads are smaller numbers, and keep fewer digits.
_MEAN_TOLERANCE = 0.002
_SPREAD_TOLERANCE = 0.02
# A further replicate may be near the mean too, but not within this fraction of the replicates' SD.
_MEAN_TOLERANCE_IN_SDS = 0.05
# With fewer complete rows, a column could agree with a summary by chance.
_MIN_ROWS_TO_COMPARE = 3
# A summary is looked for over at most this many replicates, which is one row of a 96-well plate.
_MAX_REPLICATES = 12
# Labels that raise the number of distinct rows by this factor name groups, and are no comments.
_MIN_SPLIT_BY_GROUPS = 1.5


class WideColumn(NamedTuple):
    """A column of a wide table that the user did not name.

    Attributes:
        key: The column's name in the table: its number and its heading, such as "3: WT mean".
        heading: The heading without any statistic, such as "WT". An empty heading is replaced by
            the one on its left.
        statistic: "mean", "sd", "se", "n" or "other" for a summary; "text" for a column without
            responses; None for a replicate.
    """

    key: str
    heading: str
    statistic: str | None

    @property
    def label(self) -> str:
        """The column's name in messages: its own heading, or else its number."""
        number, _, heading = self.key.partition(": ")
        return heading or f"column {number}"


def column_key(position: int, heading: str) -> str:
    """A unique name for a column, since replicates often repeat a heading or have none."""
    # pandas gives this name to a column without a heading.
    heading = re.sub(r"^Unnamed: \d+$", "", heading.strip())
    return f"{position + 1}: {heading}"


def data_rows(table: Table, dose: str) -> Table:
    """The table without its rows of totals. They get no note here, but when the rows are parsed."""
    return without_totals(dataclasses.replace(table, notes=[]), dose)


def _holds_unit_numbers(heading: str, cells: Cells) -> bool:
    """Whether a column numbers plates or animals. Under "mouse" there may be responses instead."""
    if not _UNIT_HEADING.fullmatch(plain(heading)):
        return False
    numbers = numbers_or_nan(cells)
    distinct = np.unique(numbers[np.isfinite(numbers)])
    are_consecutive_or_repeated = (
        np.diff(distinct) == 1
    ).all() or 2 * distinct.size <= numbers.size
    return bool(are_consecutive_or_repeated and not (distinct % 1).any())


def _take_subheadings(table: Table, dose: str, keys: list[str]) -> tuple[Table, dict[str, str]]:
    """Find each column's entry in a second row of headings, such as Y1 or SEM.

    A row of such entries is removed. A row with units stays, since the dose's unit is read later.
    """
    below = first_row(table)
    is_subheading = [
        bool(_REPLICATE_SUBHEADING.fullmatch(below[key]) or split_statistic(below[key])[1])
        for key in keys
        if below[key]
    ]
    if is_subheading and all(is_subheading) and not below[dose]:
        return without_first_row(table), below
    return table, below if has_units_row(table, [dose, *keys]) else dict.fromkeys(keys, "")


def classify_columns(
    table: Table, options: ReadOptions, keys: list[str]
) -> tuple[Table, list[WideColumn]]:
    """Tell what each non-empty column holds from its headings and its cells.

    Returns:
        The table without any second row of headings, and the columns.
    """
    table, subheadings = _take_subheadings(table, options.dose, keys)
    rows = data_rows(table, options.dose)
    each_is_group = options.wide == "groups"
    columns = []
    heading = ""
    for key in keys:
        # Prism names only the first of a group's columns.
        heading = key.partition(": ")[2] or heading
        if options.response and not any(matches(name, [heading]) for name in options.response):
            continue
        if not heading or not (labels_of(rows.cells[key]) != "").any():
            continue
        cells = rows.cells[key][1:] if has_units_row(rows, [key]) else rows.cells[key]
        is_unit = not each_is_group and _holds_unit_numbers(heading, cells)
        if holds_words(cells) or _COMMENT_HEADING.fullmatch(heading) or is_unit:
            columns.append(WideColumn(key, heading, "text"))
            continue
        name, statistic = (heading, None) if each_is_group else split_statistic(heading)
        columns.append(WideColumn(key, name, statistic or split_statistic(subheadings[key])[1]))
    return table, columns


def find_group_labels(
    table: Table, options: ReadOptions, text_columns: list[WideColumn]
) -> WideColumn | None:
    """Find a column of text that tells apart the rows of one dose, and so may name groups."""
    keys = [labels_of(table.cells[name]) for name in (*(options.group or ()), options.dose)]
    distinct_rows = len(set(zip(*keys, strict=True)))
    for column in text_columns:
        is_unit = _UNIT_HEADING.fullmatch(plain(column.heading))
        if is_unit or _COMMENT_HEADING.fullmatch(column.heading):
            continue
        labels = labels_of(table.cells[column.key])
        if len(set(zip(*keys, labels, strict=True))) >= _MIN_SPLIT_BY_GROUPS * distinct_rows:
            return column
    return None


def _is_summary_of(
    values: NumberColumn,
    replicates: Float[np.ndarray, "columns rows"],
    *,
    may_be_spread: bool = True,
) -> bool:
    """Whether a column equals the mean, the SD, the SEM or the CV of some replicate columns."""
    is_complete = np.isfinite(values + replicates.sum(0))
    values, replicates = values[is_complete], replicates[:, is_complete]
    if values.size < _MIN_ROWS_TO_COMPARE or np.ptp(replicates, 0).max() == 0:
        return False
    mean = replicates.mean(0)
    sd = replicates.std(0, ddof=1)
    tolerance = min(_MEAN_TOLERANCE * np.ptp(mean), _MEAN_TOLERANCE_IN_SDS * sd.mean())
    if np.abs(values - mean).max() <= tolerance:
        return True
    cv = sd / np.where(mean == 0, np.inf, mean)
    return may_be_spread and any(
        np.abs(values - spread).max() <= _SPREAD_TOLERANCE * np.ptp(spread)
        for spread in (sd, sd / np.sqrt(len(replicates)), cv, 100 * cv)
    )


def mark_computed_columns(table: Table, columns: list[WideColumn]) -> list[WideColumn]:
    """Mark as a summary each column that was computed from the replicates on its left."""
    marked: list[WideColumn] = []
    replicates: list[NumberColumn] = []
    groups: list[str] = []
    for column in columns:
        if column.statistic is None:
            values = numbers_or_nan(table.cells[column.key])
            starts = range(max(len(replicates) - _MAX_REPLICATES, 0), len(replicates) - 1)
            # The SD across a rising group and a flat one looks like the curve of a third group, so
            # a spread counts only over the replicates of one group.
            if any(
                _is_summary_of(
                    values, np.array(replicates[k:]), may_be_spread=len(set(groups[k:])) == 1
                )
                for k in starts
            ):
                column = column._replace(statistic="other")
            else:
                replicates.append(values)
                groups.append(without_replicate_number(column.heading))
        marked.append(column)
    return marked


def check_bare_statistics(table: Table, columns: list[WideColumn]) -> None:
    """Refuse a column headed just "SD" or the like that may be a group: SD is a strain of rat."""
    replicates = [column for column in columns if column.statistic is None]
    if not replicates:
        return
    groups = {without_replicate_number(column.heading) for column in replicates}
    bare = [column for column in columns if column.statistic and not column.heading]
    for column in bare:
        following = columns[columns.index(column) + 1 :][:1]
        is_repeated = any(each in bare and each.statistic == column.statistic for each in following)
        # Where groups have several columns each, a single column is not another group.
        if len(groups) < len(replicates) and not is_repeated:
            continue
        responses = np.array([numbers_or_nan(table.cells[each.key]) for each in replicates])
        if not _is_summary_of(numbers_or_nan(table.cells[column.key]), responses):
            raise CurveDesignError(
                f"Column {column.label!r} may be a group, or a summary of other columns. If it is "
                "a group, give --wide groups. Otherwise remove it."
            )
