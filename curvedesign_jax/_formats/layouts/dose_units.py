"""The units of doses: how they are spelled, and where a table states them."""

import re
from typing import Any

import numpy as np
from jaxtyping import Bool

from ..._runtime.errors import CurveDesignError, brief
from ..files.cells import MISSING
from ..files.distinct import Distinct
from ..files.table import listed
from .logarithms import base_in

_POWERS = {"f": -15, "p": -12, "n": -9, "\N{MICRO SIGN}": -6, "m": -3, "d": -1, "": 0, "k": 3}
_MICRO = re.compile("^(?:u|mc|\N{GREEK SMALL LETTER MU})(?=[gml])")
_BASES = {"m": "M", "mol": "mol", "g": "g", "l": "L"}
NO_UNIT = MISSING | {"-"}
# A column with more labels than this is no column of units.
_MOST_UNITS = 20


def parse_unit(unit: str) -> tuple[str, int, str]:
    """A unit in any case: what it measures, its power of ten, and its usual spelling."""
    kinds = []
    power = 0
    spelled = []
    for k, part in enumerate(unit.casefold().split("/")):
        match = re.fullmatch(
            "([fpn\N{MICRO SIGN}mdk]?)(mol|m|g|l)", _MICRO.sub("\N{MICRO SIGN}", part)
        )
        kinds.append(_BASES[match[2]] if match else part)
        power += (-1 if k else 1) * (_POWERS[match[1]] if match else 0)
        spelled.append(match[1] + kinds[-1] if match else unit.split("/")[k])
    return "/".join(kinds).replace("mol/L", "M"), power, "/".join(spelled)


def unit_in(heading: str) -> str | None:
    """The unit in a column's name, as in `dose (nM)` or `log[agonist] M`."""
    bracketed = re.search(r"[(\[]\s*(?:log\w*\s)?([^\W\d_][^\s()\[\]]*|%)\s*[)\]]\s*$", heading)
    if "log" not in heading.casefold() and not base_in(heading):
        return bracketed and parse_unit(bracketed[1])[2]
    # In the heading of logarithms, brackets may hold the name of the drug.
    last = re.search(r"[\s,(\[]([^\s,()\[\]]+)[)\]]*\s*$", heading)
    kind, _, spelled = parse_unit(last[1]) if last else ("", 0, "")
    return spelled if kind.partition("/")[0] in _BASES.values() else None


def _is_unit(text: str) -> bool:
    """Whether a label is a unit of concentration or amount. M or L alone may be a sex or a size."""
    kinds = parse_unit(text)[0].split("/")
    return len(text) > 1 and any(kind in _BASES.values() for kind in kinds)


def unit_column_notes(columns: dict[str, Distinct], dosed: Bool[np.ndarray, " rows"]) -> list[str]:
    """A warning of each unused column that gives the dosed rows different units."""
    notes = []
    for name, column in columns.items():
        used = np.flatnonzero(np.bincount(column.positions[dosed]))
        if not 1 < used.size <= _MOST_UNITS:
            continue
        labels = [x for k in used if (x := column.values[k]).lower() not in NO_UNIT]
        units = [x for x in labels if _is_unit(x) or x == "M"]
        if 2 * len(units) > len(labels) and len({parse_unit(x)[:2] for x in units}) > 1:
            notes.append(
                f"Column {name!r} holds different units ({listed(labels)}), and the doses were not "
                f"converted. If these are their units, give --unit-column {name} "
                f'(unit_column="{name}").'
            )
    return notes


def check_unit(unit: Any) -> str | None:
    """The user's unit of dose."""
    if not isinstance(unit, str | None):
        raise CurveDesignError(f'unit must be text, such as "nM", not {brief(unit)}.')
    return unit or None
