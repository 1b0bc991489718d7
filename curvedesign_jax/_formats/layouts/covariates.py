"""Covariates: reading them, and coding them as centred columns of a linear model."""

import re
from typing import NamedTuple

import numpy as np

from ..._runtime.errors import CurveDesignError, at_most
from ..aliases import Labels, NumberColumn, RowIndices, RowMask
from ..files.cells import MISSING
from ..files.columns import Notation, holds_words, label_column, number_columns
from ..files.table import Table

# Each column adds a parameter to the model, and more than this suggests a column of identifiers.
_MAX_COLUMNS = 50
# A covariate with at most this many values, all whole numbers, may be the codes of categories.
_MAX_CODES = 30

# The mean of a numeric covariate, or the proportion in each category of a categorical one.
CovariateMean = float | dict[str, float]


class Covariate(NamedTuple):
    """A covariate as it was read.

    Attributes:
        name: The name of its column.
        values: Each row's number or category.
        is_present: False in the rows where the value is missing.
    """

    name: str
    values: NumberColumn | Labels
    is_present: RowMask

    @property
    def is_categorical(self) -> bool:
        """Whether the values are the names of categories."""
        return self.values.dtype == object


def column_of(covariate: str) -> str:
    """The name of a covariate's column: `site` for both `site` and `factor(site)`."""
    return re.sub(r"^factor\((.*)\)$", r"\1", covariate.strip())


def read_covariate(table: Table, covariate: str, notation: Notation) -> Covariate:
    """Read a covariate. It is categorical if it is declared so or if most values are words."""
    name = column_of(covariate)
    is_declared = name != covariate.strip() or name in table.categorical
    if not is_declared and not holds_words(table.cells[name]):
        values = number_columns(table, [name], notation._replace(percent=1.0))[0]
        return Covariate(name, values, np.isfinite(values))
    labels = label_column(table, name).cells()
    # Labels that differ only in case are one category, under the spelling that sorts first.
    spelling = {label.casefold(): label for label in sorted(set(labels), reverse=True)}
    labels = np.array([spelling[label.casefold()] for label in labels], object)
    # "None" is a usual category, as of prior treatment.
    missing = [label for label in spelling.values() if label.lower() in MISSING - {"none"}]
    return Covariate(name, labels, ~np.isin(labels, missing))


def level_columns(
    name: str, labels: Labels, rows: RowIndices, sizes: NumberColumn
) -> tuple[dict[str, NumberColumn], dict[str, float]]:
    """Code a categorical covariate as centred indicators, one for each category but the first.

    Args:
        name: The covariate's name, which starts the name of each column.
        labels: Each row's category.
        rows: The rows from which the categories and their proportions are taken.
        sizes: Each row's weight in those proportions.

    Returns:
        The columns by name, for all rows, and the proportion in each category.
    """
    levels = np.unique(labels[rows])
    shares = {x: float(np.average(labels[rows] == x, weights=sizes[rows])) for x in levels}
    return {f"{name}[{level}]": (labels == level) - shares[level] for level in levels[1:]}, shares


def centred_columns(
    covariates: list[Covariate], rows: RowIndices, sizes: NumberColumn
) -> tuple[dict[str, NumberColumn], dict[str, CovariateMean], list[str]]:
    """Code the covariates as columns that are centred on their weighted means over `rows`.

    Returns:
        The columns by name, the mean of each covariate, and notes for the user.
    """
    columns: dict[str, NumberColumn] = {}
    means: dict[str, CovariateMean] = {}
    notes = []
    for covariate in covariates:
        name, values, _ = covariate
        distinct = np.unique(values[rows])
        if distinct.size < 2:
            raise CurveDesignError(
                f"Covariate {name!r} has one value only. Leave it out of covariates."
            )
        if covariate.is_categorical:
            at_most(f"The number of categories of {name!r}", distinct.size, _MAX_COLUMNS)
            indicators, means[name] = level_columns(name, values, rows, sizes)
            columns |= indicators
            continue
        mean = float(np.average(values[rows], weights=sizes[rows]))
        means[name] = mean
        columns[name] = values - mean
        # With two values, a slope and a factor give the same fit.
        if 2 < distinct.size <= _MAX_CODES and not (distinct % 1).any():
            notes.append(
                f"Covariate {name} is taken as a number. For categories, write factor({name})."
            )
    at_most("The number of the covariates' columns", len(columns), _MAX_COLUMNS)
    return columns, means, notes
