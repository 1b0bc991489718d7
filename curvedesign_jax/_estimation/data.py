"""Data sets, reduced to the sufficient statistics of each cell."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from .._curves.families import Family
from .._runtime.blocks import arrays, pick, pick_unshared
from .._runtime.linalg import segment_sum
from .._runtime.padding import extended
from .._runtime.values import Numbers

# Up to this many cells times rows, a matrix product sums traced rows faster than a sort does.
_MAX_INDICATOR_SIZE = 1_000_000


class Cells(NamedTuple):
    """Where responses were observed, and how many.

    Attributes:
        counts: The observations, trials or exposure, which are the weight of the cell's mean. 0 is
            padding, or a missing well.
        rows: The number of independent responses in the cell, which give degrees of freedom.
    """

    doses: Float[Numbers, "cells groups sets"]
    counts: Float[Numbers, "cells groups sets"]
    rows: Float[Numbers, "cells groups sets"]
    covariates: Float[Numbers, "covariates cells groups sets"]


class Data(NamedTuple):
    """The responses in some cells.

    Attributes:
        means: Each cell's mean response.
        within: The sum of squares about that mean. If all of a group's cells have one variance,
            this may be summed over the cells, and then has one row.
    """

    cells: Cells
    means: Float[Numbers, "cells groups sets"]
    within: Float[Numbers, "cells groups sets"]

    @property
    def sets(self) -> int:
        """The number of data sets."""
        return self.means.shape[-1]

    def pick(self, sets: Numbers | slice) -> "Data":
        """The data sets that an array of positions, a mask or a slice selects."""
        return Data(pick_unshared(self.cells, sets), *pick((self.means, self.within), sets))

    def of_groups(self, groups: Sequence[int]) -> "Data":
        """The data of the groups at these positions."""
        return jax.tree.map(lambda array: array[..., list(groups), :], self)


def concatenate_groups(parts: Sequence[Data], cells: int) -> Data:
    """Join the data of several groups, each padded with empty cells up to `cells` of them."""
    max_covariates = max(len(part.cells.covariates) for part in parts)

    def pad_covariates(data: Data) -> Data:
        covariates = data.cells.covariates
        zeros = np.zeros((max_covariates - len(covariates), *covariates.shape[1:]))
        padded = np.concatenate([covariates, zeros])
        return data._replace(cells=data.cells._replace(covariates=padded))

    def pad_cells_and_join(*by_group: np.ndarray) -> np.ndarray:
        return np.concatenate([extended(array, cells, -3, "constant") for array in by_group], -2)

    joined = jax.tree.map(pad_cells_and_join, *map(pad_covariates, parts))
    # Empty cells repeat the last dose, since a model need not be finite at 0.
    doses = np.concatenate([extended(part.cells.doses, cells) for part in parts], -2)
    return joined._replace(cells=joined.cells._replace(doses=doses))


class Rows(NamedTuple):
    """The rows of one group, before they are pooled into cells.

    Attributes:
        cell: The position of each row's cell.
        response: The row's mean response; 0 where it is missing.
        size: The observations, trials or exposure behind that mean; 0 where it is missing.
        spread: The sum of squares within the row, if it summarises several observations.
    """

    cell: Int[Numbers, " rows"]
    response: Float[Numbers, "rows sets"]
    size: Float[Numbers, "rows sets"]
    spread: Float[Numbers, "rows 1"]


def _sum_by_cell(
    cell_of_row: Int[Numbers, " rows"], cells: int, values: Float[Numbers, "rows sets"]
) -> Float[Numbers, "cells sets"]:
    """Sum the rows of each cell, in the fastest way for their number. Every cell has a row."""
    xp = arrays()
    if cells == len(values):
        return values[cell_of_row.argsort()]
    if xp is np:
        order = np.argsort(cell_of_row, kind="stable")
        first_rows = np.searchsorted(cell_of_row[order], np.arange(cells))
        return np.add.reduceat(values[order], first_rows)
    if cells * len(values) <= _MAX_INDICATOR_SIZE:
        indicator = xp.asarray(cell_of_row == np.arange(cells)[:, None], float)
        return indicator @ values
    return segment_sum(values, cell_of_row, cells)


def pooled_rows(
    rows: Rows,
    doses: Float[Numbers, " cells"],
    covariates: Float[Numbers, "covariates cells"],
    family: Family,
) -> Data:
    """Pool one group's rows into the cells that have these doses and covariates."""
    xp = arrays()

    def sum_by_cell(values: Float[Numbers, "rows sets"]) -> Float[Numbers, "cells sets"]:
        return _sum_by_cell(rows.cell, len(doses), values)

    counts = sum_by_cell(rows.size)
    means = sum_by_cell(rows.size * rows.response) / xp.where(counts > 0, counts, 1.0)
    within = sum_by_cell(rows.spread + rows.size * (rows.response - means[rows.cell]) ** 2)
    independent_responses = sum_by_cell(family.independent_responses(rows.size))
    cells = Cells(
        doses=doses[:, None, None],
        counts=counts[:, None],
        rows=independent_responses[:, None],
        covariates=covariates[..., None, None],
    )
    return Data(cells, means[:, None], within[:, None])


def binned(data: Data, bins: int) -> Data:
    """Pool runs of neighbouring cells into `bins` cells, whose covariates are all 0."""
    xp = arrays()
    cells_per_bin = -(-len(data.means) // bins)

    def by_bin(
        values: Float[Numbers, "cells groups sets"], padding: str = "constant"
    ) -> Float[Numbers, "bins cells_per_bin groups sets"]:
        padded = extended(values, bins * cells_per_bin, 0, padding)
        return padded.reshape(bins, cells_per_bin, *values.shape[1:])

    counts = by_bin(data.cells.counts)
    totals = counts.sum(1)
    means = (counts * by_bin(data.means)).sum(1) / xp.where(totals > 0, totals, 1.0)
    between_cells = (counts * (by_bin(data.means) - means[:, None]) ** 2).sum(1)
    doses = by_bin(data.cells.doses, "edge").mean(1)
    covariates = xp.zeros((len(data.cells.covariates), bins, 1, 1))
    cells = Cells(doses, counts=totals, rows=by_bin(data.cells.rows).sum(1), covariates=covariates)
    return Data(cells, means, within=(between_cells.sum(0) + data.within.sum(0))[None])
