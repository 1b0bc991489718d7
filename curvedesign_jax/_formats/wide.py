"""Wide tables, as Prism and plate readers export them: a dose column, and columns of responses."""

import collections
import re
from typing import Any

import numpy as np

from .._runtime.errors import CurveDesignError
from .cells import label_column, read_number
from .tables import Chooser, Columns, named, plain

LAYOUTS = ("groups", "replicates")
_MARKED = r"(?:rep(?:licate)?|well|y)"
_NUMBERED = re.compile(
    rf"(.*?)(?:[\s_.:#(-]+({_MARKED})|(rep(?:licate)?))?[\s_.:#(-]*([0-9]+)\)?", re.IGNORECASE
)
_SUMMARY = re.compile(r"(?:.*[\s_.:(-])?(?:sd|sem?|stde?v?|n)\)?", re.IGNORECASE)


def wide_chooser(dose: str, absent: list[str]) -> Chooser:
    """Choose every column of a header that has the dose's, and none of those in `absent`."""

    def choose(header: list[str]) -> dict[str, int]:
        found = named(dose)(header)
        if len(header) < 2 or {plain(name) for name in header} & set(map(plain, absent)):
            raise CurveDesignError("It is not a wide table.")
        # A position keeps columns of the same name apart. pandas names an empty heading.
        names = (re.sub(r"^Unnamed: \d+$", "", name.strip()) for name in header)
        return found | {f"{k + 1}: {name}": k for k, name in enumerate(names) if k != found[dose]}

    return choose


def _groups_of(names: list[str], layout: str | None, wanted: list[str]) -> list[str]:
    """The group of each column: its own name, or that without the number of a replicate."""
    matches = [_NUMBERED.fullmatch(name) for name in names]
    stems = [
        (match[1] or "data") if match else name for match, name in zip(matches, names, strict=True)
    ]
    asked, numbers = {name.casefold() for name in wanted}, collections.defaultdict(list)
    for stem, match in zip(stems, matches, strict=True):
        numbers[stem.casefold()].append(int(match[4]) if match else 0)
    if layout is not None or (asked and asked <= set(numbers)):
        return names if layout == "groups" else stems
    series = [
        len(own) > 1 and own == list(range(min(own[0], 1), min(own[0], 1) + len(own)))
        for own in map(sorted, numbers.values())
    ]
    if not any(series) or (asked and asked <= {name.casefold() for name in names}):
        return names
    marked = all(match and (match[2] or match[3]) for match in matches)
    if marked or (all(series) and len(series) > 1):
        return stems
    raise CurveDesignError(
        f"The columns {', '.join(names[:6])} may each be a group, or be numbered replicates of "
        "fewer groups. Give --wide groups or --wide replicates."
    )


def _is_label(table: Columns, key: str) -> bool:
    """Whether a column holds text or a few codes, and so is no response."""
    cells = set(label_column(table, key))
    texts = [cell for cell in cells if read_number(cell)[0] is None and not re.match(r"[<>]", cell)]
    return 2 * len(texts) > len(cells) or (len(cells) <= len(table.rows) / 4 and cells != {""})


def response_columns(
    table: Columns, dose: str, layout: str | None, wanted: list[str], sure: bool
) -> tuple[Columns, dict[str, str]] | None:
    """The table without a row of replicate numbers, and each response column's group.

    None if it is more likely a long table whose columns were misnamed, unless the user is `sure`.
    """
    keys = [key for key in table.cells if key != dose]
    first: list[Any] = [str(next(iter(table.cells[key]))).strip() for key in (dose, *keys)]
    if not first[0] and all(
        re.fullmatch(rf"(?:.*:)?{_MARKED}?\s*[0-9]{{1,2}}", x, re.IGNORECASE) for x in first[1:]
    ):
        table = Columns(
            {key: list(cells)[1:] for key, cells in table.cells.items()},
            table.rows[1:],
            table.semicolons,
        )
    names, last = {}, ""
    for key in keys:
        # Prism names only the first of a group's columns.
        last = key.partition(": ")[2] or last
        if last and np.any(label_column(table, key) != ""):
            names[key] = last
    repeated = len(set(label_column(table, dose))) < len(table.rows)
    if not names or (
        not (sure or layout) and repeated and any(_is_label(table, key) for key in names)
    ):
        return None
    if summaries := [name for name in names.values() if _SUMMARY.fullmatch(name)] * (
        layout is None
    ):
        raise CurveDesignError(
            f"Column {summaries[0]!r} looks like a summary, and not like responses. Give summary "
            "data with a row for each group and dose, and name --response, --sd and --n. If it is "
            "a group, give --wide groups."
        )
    distinct = list(dict.fromkeys(names.values()))
    headed_once = len(distinct) < len(names) and layout is None
    groups = dict(
        zip(
            distinct, distinct if headed_once else _groups_of(distinct, layout, wanted), strict=True
        )
    )
    return table, {key: groups[name] for key, name in names.items()}
