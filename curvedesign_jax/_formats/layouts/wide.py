"""Wide tables, as Prism and plate readers export them: a dose column, and columns of responses."""

import dataclasses
from typing import NamedTuple

from ..._runtime.errors import CurveDesignError
from ..._runtime.names import matches
from ..files.columns import labels_of
from ..files.reading import OpenTable
from ..files.table import Table, listed, named, unknown_column
from .options import Block, ReadOptions
from .wide_blocks import response_blocks, without_blank_columns
from .wide_columns import (
    WideColumn,
    check_bare_statistics,
    classify_columns,
    column_key,
    find_group_labels,
    mark_computed_columns,
)

# A column of numbers in which each value fills this many rows holds codes, and not responses.
_MIN_ROWS_PER_CODE = 4


class _WideHeader(NamedTuple):
    """What the header of a wide table says.

    Attributes:
        options: The options, with their column names spelled out for this table.
        keys: The names, in the table, of the columns that the options do not name.
        misnamed: If the user asked for a long table, the error that its group column is unknown.
            That is the more helpful error if the table turns out not to be wide either.
    """

    options: ReadOptions
    keys: list[str]
    misnamed: CurveDesignError | None


def _lacks_long_columns(options: ReadOptions, header: list[str]) -> bool:
    """Whether a header has neither the group nor the response column that the options name.

    A wide table has neither. If a table has one of the two, the other is misspelt.
    """
    groups = list(options.group or ())
    responses = list(options.response or ())
    has_either = any(matches(name, header) for name in (*groups, *responses))
    return not has_either and len(responses) < 2 and bool(groups or options.wide)


def has_wide_header(source: OpenTable, given: ReadOptions) -> bool:
    """Whether a table is wide, although the options name the columns of a long one."""
    is_wide = False
    for header in source.possible_headers():
        if not matches(given.dose, header):
            continue
        options = given.spelled_out(header)
        if all(matches(x, header) for x in (*(options.group or ()), *(options.response or ()))):
            return False
        # This row may be a title that mentions the dose, with a long table's header further down.
        is_wide = is_wide or _lacks_long_columns(options, header)
    return is_wide


def _options_for_header(given: ReadOptions, header: list[str]) -> ReadOptions:
    """Spell out the options' column names, dropping the group and response if both are absent."""
    options = given.spelled_out(header)
    if _lacks_long_columns(options, header):
        return dataclasses.replace(options, group=[], response=[])
    # This only checks that the responses exist. Prism repeats a heading for each replicate.
    named(*(options.response or ()))(list(dict.fromkeys(header)))
    return options


def _read_all_columns(source: OpenTable, given: ReadOptions) -> tuple[Table, _WideHeader]:
    """Read every column of a table, since any that the options do not name may hold responses."""
    found = _WideHeader(given, [], None)

    def choose(header: list[str]) -> dict[str, int]:
        nonlocal found
        options = _options_for_header(given, header)
        chosen = dataclasses.replace(options, response=[]).places(header)
        if len(header) < 2:
            raise CurveDesignError("It is not a wide table.")
        others = {column_key(k, x): k for k, x in enumerate(header) if k not in chosen.values()}
        misnamed = None
        if given.response and not given.wide:
            group = next(iter(given.spelled_out(header).group or ()), "")
            misnamed = source.with_file_name(unknown_column(group, header))
        found = _WideHeader(options, list(others), misnamed)
        return chosen | others

    table = source.read(choose)
    return table, found


def _looks_long(table: Table, options: ReadOptions, columns: list[WideColumn]) -> bool:
    """Whether the doses repeat beside a column of a few numeric codes, which would name groups."""
    if options.group or len(set(labels_of(table.cells[options.dose]))) == table.row_count:
        return False
    return any(
        _MIN_ROWS_PER_CODE * len(set(labels_of(table.cells[column.key]))) <= table.row_count
        for column in columns
        if column.statistic is None
    )


def _without_text_columns(
    table: Table, header: _WideHeader, columns: list[WideColumn]
) -> list[WideColumn]:
    """Leave out the columns of comments and identifiers. Refuse one that may name groups."""
    text_columns = [column for column in columns if column.statistic == "text"]
    if labels := find_group_labels(table, header.options, text_columns):
        raise header.misnamed or CurveDesignError(
            f"Column {labels.heading!r} holds labels. If they name groups, give --group "
            f"{','.join([*(header.options.group or ()), labels.heading])}. Otherwise remove it."
        )
    if text_columns:
        names = listed(column.label for column in text_columns)
        table.notes.append(f"These columns hold no responses: {names}.")
    return [column for column in columns if column.statistic != "text"]


def read_wide(source: OpenTable, given: ReadOptions) -> tuple[Table, ReadOptions, list[Block]]:
    """Read a wide table.

    Returns:
        The table, the options with their column names spelled out for it, and a block for each
        column of responses.
    """
    table, header = _read_all_columns(source, given)
    options, keys, misnamed = header
    table, columns = classify_columns(table, options, keys)
    text_headings = {column.key: column.label for column in columns if column.statistic == "text"}
    columns = _without_text_columns(table, header, columns)
    if not columns:
        raise misnamed or CurveDesignError(
            "The table has no columns of responses. Name one, as --response."
        )
    lacks_group_column = given.group and not (options.group or given.wide)
    unknown_group = misnamed or CurveDesignError(
        f"Unknown column {given.group!r}, and the other columns are not those of several groups. "
        "Check --group."
    )
    if lacks_group_column and _looks_long(table, options, columns):
        raise unknown_group
    if options.wide is None:
        if not options.group:
            check_bare_statistics(table, columns)
        columns = mark_computed_columns(table, columns)

    blocks = without_blank_columns(table, options, response_blocks(table, options, columns))
    if not blocks:
        raise misnamed or CurveDesignError(
            "The table has only summaries. Add the responses, or their means."
        )
    groups = [str(block.group) for block in blocks]
    is_one_group = len(set(groups)) == 1
    if lacks_group_column and is_one_group:
        raise unknown_group
    if options.group and is_one_group:
        blocks = [block._replace(group=None) for block in blocks]
        table.notes.append(f"Read with {len(blocks)} responses in each row.")
    else:
        counts = ", ".join(f"{name} ({groups.count(name)})" for name in dict.fromkeys(groups))
        table.notes.append(
            f"Read as a wide table, with these groups and numbers of columns: {counts}."
        )
    if any(block.sd or block.se for block in blocks):
        table.notes.append("Read as summary data: means, each with its SD or SEM and its N.")

    # Columns of text stay, since a plate or a day in one of them matters to the analysis's checks.
    kept = {*text_headings, *(name for block in blocks for name in block.columns)}
    cells = {name: each for name, each in table.cells.items() if name in kept or name not in keys}
    return dataclasses.replace(table, cells=cells, headings=text_headings), options, blocks
