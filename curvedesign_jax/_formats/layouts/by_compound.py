"""Tables with one row for each compound, and the doses as headings."""

import collections
import dataclasses
import re

import numpy as np

from ..._runtime.errors import CurveDesignError
from ..._runtime.names import AmbiguousError
from ..aliases import NumberColumn
from ..files.columns import Notation, holds_words, number_columns
from ..files.distinct import Distinct
from ..files.reading import OpenTable, TableSource, is_path
from ..files.table import Table, listed
from .doses import is_control, is_dose
from .extra_rows import has_units_row, without_empty_rows, without_first_row
from .options import Block, ReadOptions

# The names of the two columns that stacking creates, chosen to read well in messages.
_DOSE = "doses in the headings"
_RESPONSE = "responses"


def _check_options(options: ReadOptions) -> None:
    """Refuse options which suggest that the user has merely forgotten to name the dose column."""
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
    """Refuse the headings that pandas gives to repeated columns: a second 10 becomes 10.1."""
    renamed = [x for x in headings if (m := re.fullmatch(r"(.+)\.[1-9]", x)) and m[1] in headings]
    dose_count = sum(map(is_dose, headings))
    # 0 and 0.1 are usual doses, and 1 and 1.1 are possible ones. So it takes a heading such as
    # 0.5.1, which is no number, or a good part of all the doses.
    suspects = [heading for heading in renamed if heading != "0.1"]
    if not all(map(is_dose, suspects)) or len(suspects) >= max(2, dose_count / 3):
        raise AmbiguousError(
            f"The headings {listed(renamed)} look like repeated doses that pandas has renamed. "
            "Give the path of the file, or give each column its own dose again."
        )


def _stack(table: Table, doses: dict[str, str], responses: list[NumberColumn]) -> Table:
    """Reshape the table to a long one, with a column of doses and a column of responses.

    Args:
        table: The table with a row for each compound.
        doses: The dose, as its heading gives it, of each column of responses.
        responses: The numbers in those columns.
    """
    labels = {name: table.distinct(name) for name in table.cells if name not in doses}
    rows = np.tile(np.arange(table.row_count), len(doses))
    long = dataclasses.replace(table, cells={x: table.cells[x] for x in labels}).select(rows)
    dose = Distinct.merged(np.repeat(np.arange(len(doses)), table.row_count), list(doses.values()))
    merged = [table.merged[name] for name in doses if name in table.merged]
    return dataclasses.replace(
        long,
        cells=long.cells | {_DOSE: dose.cells(), _RESPONSE: np.concatenate(responses)},
        factorised={name: column.select(rows) for name, column in labels.items()} | {_DOSE: dose},
        merged={_RESPONSE: merged[0]} if merged else {},
    )


def read_by_compound(
    data: TableSource, given: ReadOptions
) -> tuple[Table, ReadOptions, list[Block]]:
    """Read a table whose headings are doses, and reshape it to a long one.

    Returns:
        The long table, options that name its columns, and the block of its responses.
    """
    _check_options(given)
    options = given
    doses: dict[str, str] = {}
    ignored: list[str] = []

    def choose(header: list[str]) -> dict[str, int]:
        nonlocal options, doses, ignored
        options = given.spelled_out(header)
        named = options.places(header)
        others = {k: x.strip() for k, x in enumerate(header) if k not in named.values()}
        if not is_path(data):
            _check_not_renamed(list(others.values()))
        dose_at = {k: x for k, x in others.items() if is_dose(x) or is_control(x, given.control)}
        if sum(map(is_dose, dose_at.values())) < 2:
            raise CurveDesignError(
                "Name the column of doses, as --dose. It may be left out only where the doses are "
                "the headings, such as 0.1 or 10 nM."
            )
        counts = collections.Counter(dose_at.values())
        positions = {
            x if counts[x] == 1 else f"{x} (column {k + 1})": k for k, x in dose_at.items()
        }
        doses = {name: dose_at[k] for name, k in positions.items()}
        ignored = [x or f"column {k + 1}" for k, x in others.items() if k not in dose_at]
        return named | positions

    table = without_empty_rows(OpenTable(data, given.sheet).read(choose))
    if has_units_row(table, list(doses)):
        table = without_first_row(table)
    # A column headed Solvent may hold the control's responses, or the name of each solvent.
    text_columns = [x for x in doses if not is_dose(doses[x]) and holds_words(table.cells[x])]
    doses = {name: heading for name, heading in doses.items() if name not in text_columns}
    if not_doses := [*ignored, *text_columns]:
        table.notes.append(f"These columns are not read as doses: {listed(not_doses)}.")
    notation = Notation(given.decimal, None if given.counted else 1.0, is_data=True)
    long = _stack(table, doses, number_columns(table, list(doses), notation))
    options = dataclasses.replace(options, dose=_DOSE, response=[_RESPONSE])
    return long, options, [Block(_RESPONSE, size=options.total)]
