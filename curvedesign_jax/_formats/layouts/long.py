"""Long tables: a row for each observation or summary, in columns that the user names."""

from ..._runtime.errors import CurveDesignError
from ..._runtime.names import plain
from ..files.cells import labels_of
from ..files.reading import OpenTable
from ..files.table import Table
from .options import Block, ReadOptions

# Headings that mark summary data, by what their columns hold.
_USUAL = {
    "sd": ("sd", "stdev", "std", "stddev", "standarddeviation"),
    "se": ("se", "sem", "stderr", "standarderror"),
    "n": ("n", "count", "replicates", "total", "trials"),
}
_USUAL_KEYS = {heading: key for key, headings in _USUAL.items() for heading in headings}


def _one_row_a_dose(table: Table, options: ReadOptions) -> bool:
    keys = [labels_of(table.cells[name]) for name in (*(options.group or ()), options.dose)]
    return len(set(zip(*keys, strict=True))) == table.rows.size


def _block(table: Table, options: ReadOptions, response: str, unnamed: list[str]) -> Block:
    """The response with its summary columns: those named, or those with the usual headings."""
    given = Block(response, None, options.n or options.total, options.sd, options.se)
    usual = {_USUAL_KEYS[plain(name)]: name for name in unnamed if plain(name) in _USUAL_KEYS}
    has_spread = bool(given.sd or given.se)
    if not usual or options.total or options.estimates or (has_spread and given.size):
        return given
    found = given._replace(size=given.size or usual.get("n"))
    if not has_spread:
        found = found._replace(sd=usual.get("sd"), se=None if "sd" in usual else usual.get("se"))
    is_meant = has_spread or given.size or _one_row_a_dose(table, options)
    if not options.counted and found.size and (found.sd or found.se) and is_meant:
        table.notes.append(
            f"Read as summary data: each row is a mean, with its {'sd' if found.sd else 'se'} in "
            f"{found.sd or found.se!r} and its n in {found.size!r}."
        )
        return found
    flags = "--total" if options.counted else "--sd or --se, and --n"
    table.notes.append(
        "Each row is taken as one observation, though the table has "
        f"{' and '.join(map(repr, usual.values()))}. If its rows stand for several, give {flags}."
    )
    return given


def read_long(source: OpenTable, given: ReadOptions) -> tuple[Table, ReadOptions, list[Block]]:
    """The table, the request as it applies to that, and the columns of its responses."""
    options = given
    unnamed: dict[str, int] = {}

    def choose(header: list[str]) -> dict[str, int]:
        nonlocal options, unnamed
        found = given.spelled_out(header).places(header)
        options = given.spelled_out(header)
        unnamed = {
            heading.strip(): k
            for k, heading in enumerate(header)
            if k not in found.values() and heading.strip() not in found
            if plain(heading) in _USUAL_KEYS
        }
        return found | unnamed

    table = source.read(choose)
    responses = list(options.response or ())
    if len(responses) > 1:
        if options.sd or options.se or options.n or options.estimates:
            raise CurveDesignError("Summary data have one column of means. Name one response.")
        return table, options, [Block(name, size=options.total) for name in responses]
    block = _block(table, options, responses[0], [name for name in unnamed if name in table.cells])
    has_n = bool(block.size and not options.total)
    if (block.sd and (block.se or not has_n)) or (has_n and not (block.sd or block.se)):
        raise CurveDesignError(
            "Summary data need the column n, and one of sd and se. Give both, or neither; or se "
            "alone, for estimates from an earlier model."
        )
    return table, options, [block]
