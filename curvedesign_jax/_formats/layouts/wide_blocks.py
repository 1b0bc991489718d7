"""Assigning the columns of a wide table to groups, as replicates or as a mean with its SD and N."""

import itertools

import numpy as np

from ..._runtime.errors import CurveDesignError
from ..files.columns import numbers_or_nan
from ..files.table import Table, listed
from .extra_rows import is_surely_blank
from .headings import are_numbered_replicates, groups_of, without_replicate_number
from .options import SUMMARY_LAYOUTS, Block, ReadOptions
from .wide_columns import WideColumn, data_rows

# Blank wells read no higher than the lowest other response plus this fraction of their range.
_BLANK_CEILING = 0.1
# Even a small N may vary by this much between doses, when wells are lost.
_LOST_REPLICATES = 2


def _looks_like_mean_spread_n(table: Table, columns: list[WideColumn]) -> bool:
    """Whether three columns look more like a mean, its SD or SEM, and N than like replicates."""
    mean, spread, size = (numbers_or_nan(table.cells[column.key]) for column in columns)
    size = size[np.isfinite(size)]
    is_count = size.size and (size >= 1).all() and not (size % 1).any()
    if not is_count or (spread < 0).any():
        return False
    is_nearly_constant = np.ptp(size) <= max(size.max() / 2, _LOST_REPLICATES)
    others_have_decimals = np.nansum(mean % 1) > 0 and np.nansum(spread % 1) > 0
    return bool(is_nearly_constant or others_have_decimals)


def _name_statistics(
    table: Table, layout: str | None, columns: list[WideColumn]
) -> list[WideColumn]:
    """Label the adjacent columns under one heading as mean, spread and N, if `--wide` says so."""
    if any(column.statistic is not None for column in columns):
        return columns
    heading = columns[0].heading
    if layout in SUMMARY_LAYOUTS:
        if len(columns) != 3:
            raise CurveDesignError(
                f"--wide {layout} needs three columns under each heading, and {heading!r} has "
                f"{len(columns)}. Correct the table."
            )
        pairs = zip(columns, SUMMARY_LAYOUTS[layout], strict=True)
        return [column._replace(statistic=statistic) for column, statistic in pairs]
    if layout is None and len(columns) == 3 and _looks_like_mean_spread_n(table, columns):
        raise CurveDesignError(
            f"The three columns under {heading!r} look like a mean, its SD or SEM, and N, and "
            "nothing says which. Give --wide mean-sd-n or --wide mean-sem-n; or --wide "
            "replicates, if that is what they are."
        )
    return columns


def _summary_block(columns: list[WideColumn]) -> Block | None:
    """The mean, spread and N among the columns under one heading; None if they are no summary.

    A single column that names no statistic is taken as the mean, as in `A`, `A_sem`, `A_n`.
    """
    statistics = [column.statistic or "mean" for column in columns]
    keys = {statistic: column.key for statistic, column in zip(statistics, columns, strict=True)}
    if statistics.count("mean") != 1 or not keys.keys() & {"sd", "se", "n"}:
        return None
    if "n" not in keys or not keys.keys() & {"sd", "se"}:
        raise CurveDesignError(
            f"The columns {listed(column.label for column in columns)} look like a summary, which "
            "needs a mean, its SD or SEM, and N. Add what is missing. If each column is a group, "
            "give --wide groups."
        )
    se = None if "sd" in keys else keys["se"]
    return Block(keys["mean"], columns[0].heading or "data", keys["n"], keys.get("sd"), se)


def _replicate_blocks(options: ReadOptions, columns: list[WideColumn]) -> list[Block]:
    """Make a block of each column of single responses, with the group that its heading names."""
    headings = list(dict.fromkeys(column.heading or "data" for column in columns))
    has_repeated_headings = len(headings) < len(columns)
    if options.group and headings and options.wide != "groups":
        # A column already names the groups, so these are replicates or else subgroups.
        if not (options.wide or are_numbered_replicates(headings) or has_repeated_headings):
            raise CurveDesignError(
                f"Name the column of responses, as --response. If {listed(headings)} are "
                "replicates, give --wide replicates."
            )
        are_replicates = options.wide or len(set(map(without_replicate_number, headings))) == 1
        groups = ["data"] * len(headings) if are_replicates else headings
    elif has_repeated_headings and options.wide is None:
        groups = headings
    else:
        groups = groups_of(headings, options.wide, options.wanted)
    group_of = dict(zip(headings, groups, strict=True))
    return [Block(each.key, group_of[each.heading or "data"], options.total) for each in columns]


def response_blocks(table: Table, options: ReadOptions, columns: list[WideColumn]) -> list[Block]:
    """Make a block of each summary and each replicate. Summaries beside replicates are left out."""
    by_heading: dict[str, list[WideColumn]] = {}
    for heading, adjacent in itertools.groupby(columns, lambda column: column.heading):
        named = _name_statistics(table, options.wide, list(adjacent))
        by_heading.setdefault(heading, []).extend(named)
    groups_with_replicates = {
        without_replicate_number(column.heading)
        for column in itertools.chain(*by_heading.values())
        if column.statistic is None
    }
    summaries: list[Block] = []
    responses: list[WideColumn] = []
    unused: list[WideColumn] = []
    for heading, members in by_heading.items():
        replicates = [column for column in members if column.statistic is None]
        # "A mean" summarises A_1 and A_2, and a bare "mean" summarises whatever replicates exist.
        has_source = heading in groups_with_replicates or (groups_with_replicates and not heading)
        if has_source and not replicates:
            unused += members
        elif block := _summary_block(members):
            summaries.append(block)
        else:
            # Means that come without replicates, a spread or N are used as single responses.
            used = replicates or [column for column in members if column.statistic == "mean"]
            responses += used
            unused += [column for column in members if column not in used]
    if unused:
        labels = listed(column.label for column in unused)
        table.notes.append(f"These columns summarise others, and are left out: {labels}.")
    return summaries + _replicate_blocks(options, responses)


def without_blank_columns(table: Table, options: ReadOptions, blocks: list[Block]) -> list[Block]:
    """Remove the blocks that are called blank and that read as low as blanks do at every dose."""
    called_blank = [
        block
        for block in blocks
        if is_surely_blank(str(block.group)) and block.group not in options.wanted
    ]
    if not called_blank or len(called_blank) == len(blocks):
        return blocks
    rows = data_rows(table, options.dose)
    readings = {block: numbers_or_nan(rows.cells[block.response]) for block in blocks}
    others = np.concatenate([readings[block] for block in blocks if block not in called_blank])
    others = others[np.isfinite(others)]
    ceiling = others.min() + _BLANK_CEILING * np.ptp(others) if others.size else -np.inf
    expected_completers = {
        block.group for block in called_blank if (readings[block] > ceiling).any()
    }
    blank = [block for block in called_blank if block.group not in expected_completers]
    if blank:
        names = listed(dict.fromkeys(repr(block.group) for block in blank))
        table.notes.append(
            f"The blank wells of {names} are not controls, and are left out. If they are a group, "
            "give them another name."
        )
    return [block for block in blocks if block not in blank]
