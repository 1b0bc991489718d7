"""Covariates as columns that enter the mean linearly, centred where the curves are compared."""

import re
from typing import Any, NamedTuple

import numpy as np

from ..._runtime.errors import CurveDesignError, at_most
from ..files.cells import MISSING, Notation, holds_words, label_column, number_columns
from ..files.table import Table

_MOST_COLUMNS = 50
# So few whole numbers may be the codes of categories.
_FEW_CODES = 30


class Covariate(NamedTuple):
    """A covariate as it was read: numbers, or labels. `present` is False where it is missing."""

    name: str
    values: np.ndarray
    present: np.ndarray


def column_of(covariate: str) -> str:
    """The column of a covariate, which `factor(...)` marks as categorical."""
    return re.sub(r"^factor\((.*)\)$", r"\1", covariate.strip())


def read_covariate(table: Table, covariate: str, notation: Notation) -> Covariate:
    """A covariate: numeric if most of its cells are numbers, and otherwise categorical."""
    name = column_of(covariate)
    is_marked = name != covariate.strip() or name in table.categorical
    if not is_marked and not holds_words(table.cells[name]):
        values = number_columns(table, [name], notation._replace(percent=1.0))[0]
        return Covariate(name, values, np.isfinite(values))
    labels = label_column(table, name).cells()
    spelled = {label.casefold(): label for label in sorted(set(labels), reverse=True)}
    labels = np.array([spelled[label.casefold()] for label in labels], object)
    missing = [label for label in spelled.values() if label.lower() in MISSING - {"none"}]
    return Covariate(name, labels, ~np.isin(labels, missing))


def level_columns(
    name: str, labels: np.ndarray, rows: np.ndarray, sizes: np.ndarray
) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """A column for each category in some rows but the first, centred there; and their shares."""
    levels = np.unique(labels[rows])
    shares = {x: float(np.average(labels[rows] == x, weights=sizes[rows])) for x in levels}
    return {f"{name}[{x}]": (labels == x) - shares[x] for x in levels[1:]}, shares


def centred_columns(
    covariates: list[Covariate], rows: np.ndarray, sizes: np.ndarray
) -> tuple[dict[str, np.ndarray], dict[str, Any], list[str]]:
    """Columns for all rows, centred on their means over `rows`; those means; and any notes."""
    columns: dict[str, np.ndarray] = {}
    at = {}
    notes = []
    for name, values, _ in covariates:
        distinct = np.unique(values[rows])
        if distinct.size < 2:
            raise CurveDesignError(
                f"Covariate {name!r} has one value only. Leave it out of covariates."
            )
        if values.dtype == object:
            at_most(f"The number of categories of {name!r}", distinct.size, _MOST_COLUMNS)
            own, at[name] = level_columns(name, values, rows, sizes)
            columns |= own
            continue
        at[name] = float(np.average(values[rows], weights=sizes[rows]))  # type: ignore[assignment]
        columns[name] = values - at[name]
        if 2 < distinct.size <= _FEW_CODES and not (distinct % 1).any():
            notes.append(
                f"Covariate {name} is taken as a number. For categories, write factor({name})."
            )
    at_most("The number of the covariates' columns", len(columns), _MOST_COLUMNS)
    return columns, at, notes
