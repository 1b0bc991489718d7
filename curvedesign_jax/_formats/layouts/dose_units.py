"""Units of dose: how they are spelled, and where a table states them."""

import re
from typing import NamedTuple

import numpy as np

from ..._runtime.errors import CurveDesignError, brief
from ..aliases import RowMask
from ..files.cells import MISSING
from ..files.distinct import Distinct
from ..files.table import listed
from .logarithms import base_in

# The power of ten of each SI prefix.
_PREFIXES = {"f": -15, "p": -12, "n": -9, "\N{MICRO SIGN}": -6, "m": -3, "d": -1, "": 0, "k": 3}
_OTHER_SPELLINGS_OF_MICRO = re.compile("^(?:u|mc|\N{GREEK SMALL LETTER MU})(?=[gml])")
# The symbol of each base unit, by its spelling in lower case.
_BASE_UNITS = {"m": "M", "mol": "mol", "g": "g", "l": "L"}
_PREFIXED_UNIT = re.compile("([fpn\N{MICRO SIGN}mdk]?)(mol|m|g|l)")
# What a column of units holds where a dose has none.
NO_UNIT = MISSING | {"-"}
# A column with more distinct labels than this is not a column of units.
_MAX_UNITS = 20


class Unit(NamedTuple):
    """A unit of dose. For ug/ml, the fields are "g/L", -3 and "µg/mL".

    Attributes:
        dimension: The unit without its prefixes. Only units of one dimension can be converted.
        power: The power of ten by which the prefixes multiply it.
        symbol: The usual spelling.
    """

    dimension: str
    power: int
    symbol: str

    @property
    def scale(self) -> tuple[str, int]:
        """The dimension and the power, which are equal for two spellings of one unit."""
        return self.dimension, self.power


UNKNOWN_UNIT = Unit("", 0, "")


def parse_unit(text: str) -> Unit:
    """Parse a unit, ignoring case. A part that is not a known unit is kept as it was written."""
    dimensions = []
    power = 0
    symbols = []
    for k, written in enumerate(text.split("/")):
        part = written.casefold()
        match = _PREFIXED_UNIT.fullmatch(_OTHER_SPELLINGS_OF_MICRO.sub("\N{MICRO SIGN}", part))
        if match is None:
            dimensions.append(part)
            symbols.append(written)
            continue
        prefix, base = match[1], _BASE_UNITS[match[2]]
        dimensions.append(base)
        symbols.append(prefix + base)
        is_denominator = k > 0
        power += -_PREFIXES[prefix] if is_denominator else _PREFIXES[prefix]
    return Unit("/".join(dimensions).replace("mol/L", "M"), power, "/".join(symbols))


def unit_in_heading(heading: str) -> str | None:
    """The unit in a heading such as `dose (nM)` or `log[agonist] M`, if it has one."""
    if "log" not in heading.casefold() and not base_in(heading):
        bracketed = re.search(r"[(\[]\s*([^\W\d_][^\s()\[\]]*|%)\s*[)\]]\s*$", heading)
        return parse_unit(bracketed[1]).symbol if bracketed else None
    # In a heading of logarithms, brackets may hold the drug's name, so only a known unit counts.
    last_word = re.search(r"[\s,(\[]([^\s,()\[\]]+)[)\]]*\s*$", heading)
    unit = parse_unit(last_word[1]) if last_word else UNKNOWN_UNIT
    return unit.symbol if unit.dimension.partition("/")[0] in _BASE_UNITS.values() else None


def _is_unit(text: str) -> bool:
    """Whether a label is a unit of concentration or amount. M or L alone may be a sex or a size."""
    dimensions = parse_unit(text).dimension.split("/")
    return len(text) > 1 and any(each in _BASE_UNITS.values() for each in dimensions)


def mixed_unit_notes(unused: dict[str, Distinct[str]], is_dosed: RowMask) -> list[str]:
    """Warn of each unused column that seems to give the doses different units."""
    notes = []
    for name, column in unused.items():
        present = np.flatnonzero(np.bincount(column.positions[is_dosed])).tolist()
        if not 1 < len(present) <= _MAX_UNITS:
            continue
        labels = [label for k in present if (label := column.values[k]).lower() not in NO_UNIT]
        units = [label for label in labels if _is_unit(label) or label == "M"]
        if 2 * len(units) > len(labels) and len({parse_unit(x).scale for x in units}) > 1:
            notes.append(
                f"Column {name!r} holds different units ({listed(labels)}), and the doses were not "
                f"converted. If these are their units, give --unit-column {name} "
                f'(unit_column="{name}").'
            )
    return notes


def check_unit(unit: object) -> str | None:
    """Check the user's option `unit`. Return None if it is empty."""
    if not isinstance(unit, str | None):
        raise CurveDesignError(f'unit must be text, such as "nM", not {brief(unit)}.')
    return unit or None
