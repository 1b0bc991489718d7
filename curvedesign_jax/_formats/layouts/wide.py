"""Wide tables, as Prism and plate readers export them: a dose column, and columns of responses."""

import dataclasses
import itertools
import re
from typing import NamedTuple

import numpy as np

from ..._runtime.errors import CurveDesignError
from ..._runtime.names import matches, plain
from ..files.cells import holds_words, labels_of, rough_numbers
from ..files.reading import OpenTable
from ..files.table import Table, listed, named, unknown_column
from .extra_rows import first_row, has_units_row, is_surely_blank, without_first_row, without_totals
from .headings import REPLICATE, are_numbered, groups_of, statistic_in, stem_of
from .options import Block, ReadOptions

_SUMMARY_LAYOUTS = {"mean-sd-n": ("mean", "sd", "n"), "mean-sem-n": ("mean", "se", "n")}
LAYOUTS = ("groups", "replicates", *_SUMMARY_LAYOUTS)
_NOTES = re.compile(r"notes?|comments?|remarks?", re.IGNORECASE)
# Headings of what is often repeated independently, whose numbers are no responses.
UNIT_HEADING = re.compile(
    r"(?:experimental|assay|bio(?:logical)?)?(?:unit|plate|run|batch|day|date|experiment|exp|"
    r"subject|subj|usubj|patient|participant|donor|animal|mouse|rat|tank|cage|litter|tube|series|"
    r"block|cluster|prep(?:aration)?)(?:id|no|nr|num|number|#)?|id|biorep(?:licate)?"
)
# A column is worked out from others if it agrees with that to this share of its range.
_ROUNDED = 0.002
# Blank wells stay within this share of the other responses' range, above the lowest of those.
_BLANK_SHARE = 0.1


class _Column(NamedTuple):
    """A column of responses. `statistic` is None for a replicate."""

    key: str
    heading: str
    statistic: str | None

    @property
    def label(self) -> str:
        return self.key.partition(": ")[2] or f"column {self.key.partition(':')[0]}"


def _lacks_long_columns(options: ReadOptions, header: list[str]) -> bool:
    """Whether a header has neither the group nor the response of a spelled-out request."""
    groups = list(options.group or ())
    responses = list(options.response or ())
    is_named = any(matches(name, header) for name in (*groups, *responses))
    return not is_named and len(responses) < 2 and bool(groups or options.wide)


def has_wide_header(source: OpenTable, given: ReadOptions) -> bool:
    """Whether a table is wide, although the request names the columns of a long one."""
    is_wide = False
    for header in source.possible_headers():
        if not matches(given.dose, header):
            continue
        options = given.spelled_out(header)
        if all(matches(x, header) for x in (*(options.group or ()), *(options.response or ()))):
            return False
        is_wide = is_wide or _lacks_long_columns(options, header)
    return is_wide


def _as_wide(given: ReadOptions, header: list[str]) -> ReadOptions:
    """The request without the names of a long table's columns, if this header has none of them.

    A call may name a group and a response that a wide table lacks. But where the table has one of
    the two, the other is misspelt.
    """
    own = given.spelled_out(header)
    if _lacks_long_columns(own, header):
        return dataclasses.replace(own, group=[], response=[])
    # Prism repeats a heading for each replicate, so only the first of each is looked for.
    named(*(own.response or ()))(list(dict.fromkeys(header)))
    return own


def _read_all(
    source: OpenTable, given: ReadOptions
) -> tuple[Table, ReadOptions, list[str], CurveDesignError | None]:
    """The table, the request as it applies to that, and the columns that it does not name.

    Last comes the error to give if the table turns out to be a long one with misnamed columns.
    """
    options = given
    misnamed = None
    others: dict[str, int] = {}

    def choose(header: list[str]) -> dict[str, int]:
        nonlocal options, others, misnamed
        own = _as_wide(given, header)
        found = dataclasses.replace(own, response=[]).places(header)
        if len(header) < 2:
            raise CurveDesignError("It is not a wide table.")
        # A position keeps columns of the same name apart. pandas names an empty heading.
        headings = (re.sub(r"^Unnamed: \d+$", "", name.strip()) for name in header)
        others = {f"{k + 1}: {x}": k for k, x in enumerate(headings) if k not in found.values()}
        options = own
        if given.response and not given.wide:
            group = next(iter(given.spelled_out(header).group or ()), "")
            misnamed = source.with_file_name(unknown_column(group, header))
        return found | others

    table = source.read(choose)
    return table, options, list(others), misnamed


def _numbers_units(heading: str, cells: np.ndarray) -> bool:
    """Whether a column numbers plates or animals. Under "mouse" there may be responses too."""
    if not UNIT_HEADING.fullmatch(plain(heading)):
        return False
    numbers = rough_numbers(cells)
    distinct = np.unique(numbers[np.isfinite(numbers)])
    are_labels = (np.diff(distinct) == 1).all() or 2 * distinct.size <= numbers.size
    return bool(are_labels and not (distinct % 1).any())


def _columns(table: Table, options: ReadOptions, keys: list[str]) -> tuple[Table, list[_Column]]:
    """The table without a second row of headings, and the columns that hold numbers."""
    below = first_row(table)
    numbered = rf"(?:.*:)?{REPLICATE}?\s*[0-9]{{1,2}}"
    is_heading = [
        bool(re.fullmatch(numbered, below[key], re.IGNORECASE) or statistic_in(below[key])[1])
        for key in keys
        if below[key]
    ]
    if is_heading and all(is_heading) and not below[options.dose]:
        table = without_first_row(table)
    elif not has_units_row(table, [options.dose, *keys]):
        below = dict.fromkeys(keys, "")
    rows = without_totals(dataclasses.replace(table, notes=[]), options.dose)
    found = []
    heading = ""
    for key in keys:
        # Prism names only the first of a group's columns.
        heading = key.partition(": ")[2] or heading
        if options.response and not any(matches(x, [heading]) for x in options.response):
            continue
        cells = rows.cells[key][int(has_units_row(rows, [key])) :]
        if not heading or not (labels_of(rows.cells[key]) != "").any():
            continue
        is_unit = options.wide != "groups" and _numbers_units(heading, cells)
        if holds_words(cells) or _NOTES.fullmatch(heading) or is_unit:
            found.append(_Column(key, heading, "text"))
            continue
        stem, statistic = (heading, None) if options.wide == "groups" else statistic_in(heading)
        found.append(_Column(key, stem, statistic or statistic_in(below[key])[1]))
    return table, found


def _without_text(
    table: Table, options: ReadOptions, columns: list[_Column], misnamed: CurveDesignError | None
) -> list[_Column]:
    """The columns less those of notes. Labels that tell rows of one dose apart are no notes."""
    keys = [labels_of(table.cells[name]) for name in (*(options.group or ()), options.dose)]
    places = len(set(zip(*keys, strict=True)))
    texts = [each for each in columns if each.statistic == "text"]
    for column in texts:
        labels = labels_of(table.cells[column.key])
        divides = len(set(zip(*keys, labels, strict=True))) >= 1.5 * places
        is_unit = UNIT_HEADING.fullmatch(plain(column.heading))
        if divides and not is_unit and not _NOTES.fullmatch(column.heading):
            raise misnamed or CurveDesignError(
                f"Column {column.heading!r} holds labels. If they name groups, give --group "
                f"{','.join([*(options.group or ()), column.heading])}. Otherwise remove it."
            )
    if texts:
        table.notes.append(f"These columns hold no responses: {listed(c.label for c in texts)}.")
    return [each for each in columns if each.statistic != "text"]


def _is_derived(values: np.ndarray, before: np.ndarray, *, may_be_spread: bool = True) -> bool:
    """Whether a column is the mean, the SD, the SEM or the CV of the columns `before` it."""
    rows = np.isfinite(values + before.sum(0))
    if rows.sum() < 3 or np.ptp(before[:, rows], 0).max() == 0:
        return False
    mean = before[:, rows].mean(0)
    sd = before[:, rows].std(0, ddof=1)
    cv = sd / np.where(mean == 0, np.inf, mean)
    if np.abs(values[rows] - mean).max() <= min(_ROUNDED * np.ptp(mean), 0.05 * sd.mean()):
        return True
    spreads = (sd, sd / np.sqrt(len(before)), cv, 100 * cv) if may_be_spread else ()
    return any(np.abs(values[rows] - x).max() <= 10 * _ROUNDED * np.ptp(x) for x in spreads)


def _with_derived_marked(table: Table, columns: list[_Column]) -> list[_Column]:
    """The columns, with those marked that are worked out from the replicates on their left."""
    found: list[_Column] = []
    run: list[np.ndarray] = []
    stems: list[str] = []
    for column in columns:
        if column.statistic is None:
            values = rough_numbers(table.cells[column.key])
            # The spread of a rising group and a flat one looks like a third group's curve.
            if any(
                _is_derived(values, np.array(run[k:]), may_be_spread=len(set(stems[k:])) == 1)
                for k in range(max(len(run) - 12, 0), len(run) - 1)
            ):
                column = column._replace(statistic="other")
            else:
                run.append(values)
                stems.append(stem_of(column.heading))
        found.append(column)
    return found


def _with_triples_named(table: Table, layout: str | None, run: list[_Column]) -> list[_Column]:
    """The columns under one heading, as a mean, a spread and n if the layout says so."""
    unnamed = all(each.statistic is None for each in run)
    if layout in _SUMMARY_LAYOUTS and unnamed:
        if len(run) != 3:
            raise CurveDesignError(
                f"--wide {layout} needs three columns under each heading, and {run[0].heading!r} "
                f"has {len(run)}. Correct the table."
            )
        kinds = _SUMMARY_LAYOUTS[layout]
        return [each._replace(statistic=kind) for each, kind in zip(run, kinds, strict=True)]
    if layout is None and unnamed and len(run) == 3:
        mean, spread, size = (rough_numbers(table.cells[each.key]) for each in run)
        size = size[np.isfinite(size)]
        is_count = size.size and (size >= 1).all() and not (size % 1).any()
        is_steady = size.size and (np.ptp(size) <= size.max() / 2 or np.ptp(size) <= 2)
        has_fractions = np.nansum(mean % 1) > 0 and np.nansum(spread % 1) > 0
        if is_count and not (spread < 0).any() and (is_steady or has_fractions):
            raise CurveDesignError(
                f"The three columns under {run[0].heading!r} look like a mean, its SD or SEM, and "
                "N, and nothing says which. Give --wide mean-sd-n or --wide mean-sem-n; or --wide "
                "replicates, if that is what they are."
            )
    return run


def _summary_block(columns: list[_Column]) -> Block | None:
    """The summary that some columns under one heading give. A lone response is the mean."""
    kinds = [each.statistic or "mean" for each in columns]
    keys = {kind: each.key for kind, each in zip(kinds, columns, strict=True)}
    if kinds.count("mean") != 1 or not keys.keys() & {"sd", "se", "n"}:
        return None
    if "n" not in keys or not keys.keys() & {"sd", "se"}:
        raise CurveDesignError(
            f"The columns {listed(each.label for each in columns)} look like a summary, which "
            "needs a mean, its SD or SEM, and N. Add what is missing. If each column is a group, "
            "give --wide groups."
        )
    se = None if "sd" in keys else keys["se"]
    return Block(keys["mean"], columns[0].heading or "data", keys["n"], keys.get("sd"), se)


def _blocks(table: Table, options: ReadOptions, columns: list[_Column]) -> list[Block]:
    by_heading: dict[str, list[_Column]] = {}
    for heading, run in itertools.groupby(columns, lambda each: each.heading):
        own = _with_triples_named(table, options.wide, list(run))
        by_heading.setdefault(heading, []).extend(own)
    every = itertools.chain(*by_heading.values())
    stems = {stem_of(each.heading) for each in every if each.statistic is None}
    summaries: list[Block] = []
    replicates: list[_Column] = []
    unused: list[_Column] = []
    for heading, own in by_heading.items():
        plain_ones = [each for each in own if each.statistic is None]
        beside_replicates = not plain_ones and (heading in stems or (stems and not heading))
        if not beside_replicates and (block := _summary_block(own)):
            summaries.append(block)
            continue
        # Means with nothing else stand for their groups.
        used = [] if beside_replicates else plain_ones or [c for c in own if c.statistic == "mean"]
        replicates += used
        unused += [each for each in own if each not in used]
    if unused:
        table.notes.append(
            f"These columns summarise others, and are left out: {listed(c.label for c in unused)}."
        )
    headings = list(dict.fromkeys(each.heading or "data" for each in replicates))
    if options.group and headings and options.wide != "groups":
        if not (options.wide or are_numbered(headings) or len(headings) < len(replicates)):
            raise CurveDesignError(
                f"Name the column of responses, as --response. If {listed(headings)} are "
                "replicates, give --wide replicates."
            )
        is_one = options.wide or len({stem_of(each) for each in headings}) == 1
        names = ["data"] * len(headings) if is_one else headings
    elif len(headings) < len(replicates) and options.wide is None:
        names = headings
    else:
        names = groups_of(headings, options.wide, options.wanted)
    groups = dict(zip(headings, names, strict=True))
    return summaries + [
        Block(each.key, groups[each.heading or "data"], options.total) for each in replicates
    ]


def _looks_long(table: Table, options: ReadOptions, columns: list[_Column]) -> bool:
    """Whether doses repeat beside a column of a few codes, which name groups."""
    rows = table.rows.size
    if options.group or len(set(labels_of(table.cells[options.dose]))) == rows:
        return False
    numbers = (each for each in columns if each.statistic is None)
    return any(len(set(labels_of(table.cells[each.key]))) <= rows / 4 for each in numbers)


def _check_summaries(table: Table, columns: list[_Column]) -> None:
    """Refuse a column that only its heading makes a summary of others: SD is a strain of rat."""
    plain_ones = [each for each in columns if each.statistic is None]
    has_replicates = len({stem_of(each.heading) for each in plain_ones}) < len(plain_ones)
    bare = [each for each in columns if each.statistic and not each.heading]
    for column in bare if plain_ones else ():
        after = columns[columns.index(column) + 1 :][:1]
        is_repeated = any(x in bare and x.statistic == column.statistic for x in after)
        if has_replicates and not is_repeated:
            continue
        values = rough_numbers(table.cells[column.key])
        if not _is_derived(
            values, np.array([rough_numbers(table.cells[x.key]) for x in plain_ones])
        ):
            raise CurveDesignError(
                f"Column {column.label!r} may be a group, or a summary of other columns. If it is "
                "a group, give --wide groups. Otherwise remove it."
            )


def _without_blank_wells(table: Table, options: ReadOptions, blocks: list[Block]) -> list[Block]:
    """The blocks less those that are called blank, and read as low as blanks do at every dose."""
    called = [b for b in blocks if is_surely_blank(str(b.group)) and b.group not in options.wanted]
    if not called or len(called) == len(blocks):
        return blocks
    rows = without_totals(dataclasses.replace(table, notes=[]), options.dose)
    readings = {block: rough_numbers(rows.cells[block.response]) for block in blocks}
    others = np.concatenate([x[np.isfinite(x)] for b, x in readings.items() if b not in called])
    ceiling = others.min() + _BLANK_SHARE * np.ptp(others) if others.size else -np.inf
    responding = {block.group for block in called if (readings[block] > ceiling).any()}
    blank = [block for block in called if block.group not in responding]
    if blank:
        table.notes.append(
            f"The blank wells of {listed(dict.fromkeys(repr(b.group) for b in blank))} are no "
            "controls, and are left out. If they are a group, give them another name."
        )
    return [block for block in blocks if block not in blank]


def read_wide(source: OpenTable, given: ReadOptions) -> tuple[Table, ReadOptions, list[Block]]:
    """The table, the request as it applies to that, and the columns of its responses."""
    table, options, keys, misnamed = _read_all(source, given)
    table, columns = _columns(table, options, keys)
    labels = {each.key: each.label for each in columns if each.statistic == "text"}
    columns = _without_text(table, options, columns, misnamed)
    lacks_group = given.group and not (options.group or given.wide)
    no_group = misnamed or CurveDesignError(
        f"Unknown column {given.group!r}, and the other columns are not those of several groups. "
        "Check --group."
    )
    if not columns:
        raise misnamed or CurveDesignError(
            "The table has no columns of responses. Name one, as --response."
        )
    if lacks_group and _looks_long(table, options, columns):
        raise no_group
    if options.wide is None:
        if not options.group:
            _check_summaries(table, columns)
        columns = _with_derived_marked(table, columns)
    blocks = _without_blank_wells(table, options, _blocks(table, options, columns))
    if not blocks:
        raise misnamed or CurveDesignError(
            "The table has only summaries. Add the responses, or their means."
        )
    groups = [str(block.group) for block in blocks]
    if lacks_group and len(set(groups)) == 1:
        raise no_group
    counts = ", ".join(f"{name} ({groups.count(name)})" for name in dict.fromkeys(groups))
    if options.group and len(set(groups)) == 1:
        blocks = [block._replace(group=None) for block in blocks]
        table.notes.append(f"Read with {len(blocks)} responses in each row.")
    else:
        table.notes.append(
            f"Read as a wide table, with these groups and numbers of columns: {counts}."
        )
    if any(block.sd or block.se for block in blocks):
        table.notes.append("Read as summary data: means, each with its SD or SEM and its N.")
    kept = {*labels, *(name for block in blocks for name in block.columns)}
    cells = {name: x for name, x in table.cells.items() if name in kept or name not in keys}
    return dataclasses.replace(table, cells=cells, headings=labels), options, blocks
