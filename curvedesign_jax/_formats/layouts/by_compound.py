"""Tables with a row for each compound, and the doses as headings."""

import collections
import dataclasses
import re
from typing import Any

import numpy as np

from ..._runtime.errors import CurveDesignError
from ..._runtime.names import AmbiguousError
from ..files.cells import Notation, holds_words, number_columns
from ..files.distinct import Distinct
from ..files.reading import is_path, read_table
from ..files.table import Table, listed
from .doses import is_control, is_dose
from .extra_rows import has_units_row, without_empty_rows, without_first_row
from .options import Block, ReadOptions

# The names of the two new columns, as messages show them.
_DOSE = "doses in the headings"
_RESPONSE = "responses"


def _check_request(options: ReadOptions) -> None:
    if options.response or options.sd or options.se or options.n or options.wide:
        raise CurveDesignError(
            "Name the column of doses, as --dose. Without it the doses are the headings, and "
            "response, sd, se, n and wide have no meaning."
        )
    if not options.group:
        raise CurveDesignError(
            "Name the column of doses, as --dose. If the doses are the headings, name the column "
            "of compounds, as --group."
        )


def _check_not_renamed(headings: list[str]) -> None:
    """Refuse the headings that pandas gives to replicates: the second 10 becomes 10.1."""
    renamed = [x for x in headings if (m := re.fullmatch(r"(.+)\.[1-9]", x)) and m[1] in headings]
    doses = [x for x in headings if is_dose(x)]
    # The doses 0 and 0.1 look alike, and so may 1 and 1.1.
    suspects = [x for x in renamed if x != "0.1"]
    if any(not is_dose(x) for x in suspects) or len(suspects) >= max(2, len(doses) / 3):
        raise AmbiguousError(
            f"The headings {listed(renamed)} look like repeated doses that pandas has renamed. "
            "Give the path of the file, or give each column its own dose again."
        )


def _stacked(table: Table, doses: dict[str, str], responses: list[np.ndarray]) -> Table:
    """The table with a row for each response. `doses` has the heading of each column of those."""
    count = table.rows.size
    known = {name: table.distinct(name) for name in table.cells if name not in doses}
    labels = dataclasses.replace(table, cells={name: table.cells[name] for name in known})
    rows = np.tile(np.arange(count), len(doses))
    long = labels.only(rows)
    dose = Distinct.merged(np.repeat(np.arange(len(doses)), count), list(doses.values()))
    merged = [table.merged[name] for name in doses if name in table.merged]
    return dataclasses.replace(
        long,
        cells=long.cells | {_DOSE: dose.cells(), _RESPONSE: np.concatenate(responses)},
        known={name: column.only(rows) for name, column in known.items()} | {_DOSE: dose},
        merged={_RESPONSE: merged[0]} if merged else {},
    )


def read_by_compound(data: Any, given: ReadOptions) -> tuple[Table, ReadOptions, list[Block]]:
    """The table as a long one, the request as it applies to that, and its column of responses."""
    _check_request(given)
    options = given
    doses: dict[str, str] = {}
    unread: list[str] = []

    def choose(header: list[str]) -> dict[str, int]:
        nonlocal options, doses, unread
        options = given.spelled_out(header)
        found = options.places(header)
        others = {k: x.strip() for k, x in enumerate(header) if k not in found.values()}
        if not is_path(data):
            _check_not_renamed(list(others.values()))
        own = {k: x for k, x in others.items() if is_dose(x) or is_control(x, given.control)}
        if sum(map(is_dose, own.values())) < 2:
            raise CurveDesignError(
                "Name the column of doses, as --dose. It may be left out only where the doses are "
                "the headings, such as 0.1 or 10 nM."
            )
        counts = collections.Counter(own.values())
        places = {x if counts[x] == 1 else f"{x} (column {k + 1})": k for k, x in own.items()}
        doses = {name: own[k] for name, k in places.items()}
        unread = [x or f"column {k + 1}" for k, x in others.items() if k not in own]
        return found | places

    table = without_empty_rows(read_table(data, choose, given.sheet))
    if has_units_row(table, list(doses)):
        table = without_first_row(table)
    # A column called Solvent may name each compound's.
    worded = [x for x in doses if not is_dose(doses[x]) and holds_words(table.cells[x])]
    doses = {name: heading for name, heading in doses.items() if name not in worded}
    if unread or worded:
        table.notes.append(f"These columns are not read as doses: {listed([*unread, *worded])}.")
    notation = Notation(given.decimal, None if given.counted else 1.0, measured=True)
    long = _stacked(table, doses, number_columns(table, list(doses), notation))
    options = dataclasses.replace(options, dose=_DOSE, response=[_RESPONSE])
    return long, options, [Block(_RESPONSE, size=options.total)]
