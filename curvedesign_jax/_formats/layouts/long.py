"""Long tables: one row for each observation or summary, in columns that the user names."""

from ..._runtime.errors import CurveDesignError
from ..._runtime.names import plain
from ..files.columns import labels_of
from ..files.reading import OpenTable
from ..files.table import Table
from .options import Block, ReadOptions

# The usual headings of the columns that go with a mean, as `plain` spells them.
_SUMMARY_HEADINGS = {
    "sd": ("sd", "stdev", "std", "stddev", "standarddeviation"),
    "se": ("se", "sem", "stderr", "standarderror"),
    "n": ("n", "count", "replicates", "total", "trials"),
}
_STATISTIC_OF = {name: key for key, names in _SUMMARY_HEADINGS.items() for name in names}


def _has_one_row_per_dose(table: Table, options: ReadOptions) -> bool:
    """Whether no combination of group and dose is repeated, as in a table of means."""
    keys = [labels_of(table.cells[name]) for name in (*(options.group or ()), options.dose)]
    return len(set(zip(*keys, strict=True))) == table.row_count


def _response_block(
    table: Table, options: ReadOptions, response: str, summary_columns: list[str]
) -> Block:
    """Pair the response with its columns of sd, se and n, if the rows are means.

    The columns that the user named come first. `summary_columns` have the usual headings, and
    supply the rest if the table is evidently one of means. Otherwise they only cause a note.
    """
    given = Block(response, None, options.n or options.total, options.sd, options.se)
    usual = {_STATISTIC_OF[plain(name)]: name for name in summary_columns}
    has_spread = bool(given.sd or given.se)
    if not usual or options.total or options.estimates or (has_spread and given.size):
        return given
    block = given._replace(size=given.size or usual.get("n"))
    if not has_spread:
        block = block._replace(sd=usual.get("sd"), se=None if "sd" in usual else usual.get("se"))
    are_means = has_spread or given.size or _has_one_row_per_dose(table, options)
    if not options.counted and block.size and (block.sd or block.se) and are_means:
        table.notes.append(
            f"Read as summary data: each row is a mean, with its {'sd' if block.sd else 'se'} in "
            f"{block.sd or block.se!r} and its n in {block.size!r}."
        )
        return block
    flags = "--total" if options.counted else "--sd or --se, and --n"
    table.notes.append(
        "Each row is taken as one observation, though the table has "
        f"{' and '.join(map(repr, usual.values()))}. If its rows stand for several, give {flags}."
    )
    return given


def read_long(source: OpenTable, given: ReadOptions) -> tuple[Table, ReadOptions, list[Block]]:
    """Read a long table.

    Returns:
        The table, the options with their column names spelled out for it, and a block for each
        column of responses.
    """
    options = given
    summary_columns: dict[str, int] = {}

    def choose(header: list[str]) -> dict[str, int]:
        nonlocal options, summary_columns
        named = given.spelled_out(header).places(header)
        options = given.spelled_out(header)
        summary_columns = {
            heading.strip(): k
            for k, heading in enumerate(header)
            if k not in named.values() and heading.strip() not in named
            if plain(heading) in _STATISTIC_OF
        }
        return named | summary_columns

    table = source.read(choose)
    responses = list(options.response or ())
    if len(responses) > 1:
        if options.sd or options.se or options.n or options.estimates:
            raise CurveDesignError("Summary data have one column of means. Name one response.")
        return table, options, [Block(name, size=options.total) for name in responses]
    present = [name for name in summary_columns if name in table.cells]
    block = _response_block(table, options, responses[0], present)
    has_n = bool(block.size and not options.total)
    if (block.sd and (block.se or not has_n)) or (has_n and not (block.sd or block.se)):
        raise CurveDesignError(
            "Summary data need the column n, and one of sd and se. Give both, or neither; or se "
            "alone, for estimates from an earlier model."
        )
    return table, options, [block]
