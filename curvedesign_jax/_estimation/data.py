"""Data sets, reduced to what a likelihood needs of them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from .._curves.families import Family
from .._runtime.blocks import arrays, pick, pick_unshared
from .._runtime.linalg import segment_sum
from .._runtime.padding import extended

# Up to this size, a matrix product adds up the rows of traced data faster than a sort.
_BY_PRODUCT = 1_000_000


class Cells(NamedTuple):
    """Where responses were observed. A cell is a dose with one value of each covariate.

    Each array may have one entry on its last axis, which then serves every set.

    Attributes:
        counts: The observations, trials or exposure, which are the weight of the cell's mean. 0 is
            padding, or a missing well.
        rows: How many independent responses those came as, which give degrees of freedom.
    """

    doses: Float[Any, "cells groups sets"]
    counts: Float[Any, "cells groups sets"]
    rows: Float[Any, "cells groups sets"]
    covariates: Float[Any, "covariates cells groups sets"]


class Data(NamedTuple):
    """Each cell's mean response, and the sum of squares around it.

    Where all of a group's cells have one variance, `within` may be their sum, as one row.
    """

    cells: Cells
    means: Float[Any, "cells groups sets"]
    within: Float[Any, "cells groups sets"]

    @property
    def sets(self) -> int:
        """The number of data sets."""
        return self.means.shape[-1]

    def pick(self, sets: Any) -> "Data":
        """Some of the data sets."""
        return Data(pick_unshared(self.cells, sets), *pick((self.means, self.within), sets))

    def of(self, groups: Sequence[int]) -> "Data":
        """The data of some groups."""
        return jax.tree.map(lambda each: each[..., list(groups), :], self)


def side_by_side(parts: Sequence[Data], size: int) -> Data:
    """The data of several groups as one, each padded to `size` cells."""

    def joined(*by_group: Any) -> Any:
        return np.concatenate([extended(each, size, -3, "constant") for each in by_group], -2)

    def widened(data: Data) -> Data:
        own = data.cells.covariates
        extra = np.zeros((most - len(own), *own.shape[1:]))
        return data._replace(cells=data.cells._replace(covariates=np.concatenate([own, extra])))

    most = max(len(each.cells.covariates) for each in parts)
    found = jax.tree.map(joined, *map(widened, parts))
    doses = np.concatenate([extended(each.cells.doses, size) for each in parts], -2)
    return found._replace(cells=found.cells._replace(doses=doses))


class Rows(NamedTuple):
    """The rows of one group.

    Attributes:
        cell: The cell of each.
        response: Its mean response; 0 where it is missing.
        size: The observations, trials or exposure behind that; 0 where it is missing.
        spread: The sum of squares within it, if it is a summary.
    """

    cell: Int[Any, " rows"]
    response: Float[Any, "rows sets"]
    size: Float[Any, "rows sets"]
    spread: Float[Any, "rows 1"]


def _by_cell(cell: Any, count: int, values: Float[Any, "rows sets"]) -> Float[Any, "cells sets"]:
    xp = arrays()
    if count == len(values):
        return values[cell.argsort()]
    if xp is np:
        order = np.argsort(cell, kind="stable")
        return np.add.reduceat(values[order], np.searchsorted(cell[order], np.arange(count)))
    if count * len(values) <= _BY_PRODUCT:
        return xp.asarray(cell == np.arange(count)[:, None], float) @ values
    return segment_sum(values, cell, count)


def pooled_rows(
    rows: Rows,
    doses: Float[Any, " cells"],
    covariates: Float[Any, "covariates cells"],
    family: Family,
) -> Data:
    """Pool one group's rows into its cells."""
    xp = arrays()

    def total(values: Any) -> Any:
        return _by_cell(rows.cell, len(doses), values)

    counts = total(rows.size)
    means = total(rows.size * rows.response) / xp.where(counts > 0, counts, 1.0)
    within = total(rows.spread + rows.size * (rows.response - means[rows.cell]) ** 2)
    responses = total(family.independent_responses(rows.size))
    cells = Cells(
        doses[:, None, None], counts[:, None], responses[:, None], covariates[..., None, None]
    )
    return Data(cells, means[:, None], within[:, None])


def binned(data: Data, bins: int) -> Data:
    """Data with many cells, pooled into few by their order, and without their covariates."""
    xp = arrays()
    width = -(-len(data.means) // bins)

    def folded(values: Any, mode: str = "constant") -> Any:
        return extended(values, bins * width, 0, mode).reshape(bins, width, *values.shape[1:])

    counts = folded(data.cells.counts)
    totals = counts.sum(1)
    means = (counts * folded(data.means)).sum(1) / xp.where(totals > 0, totals, 1.0)
    between = (counts * (folded(data.means) - means[:, None]) ** 2).sum(1)
    doses = folded(data.cells.doses, "edge").mean(1)
    nothing = xp.zeros((len(data.cells.covariates), bins, 1, 1))
    cells = Cells(doses, totals, folded(data.cells.rows).sum(1), nothing)
    return Data(cells, means, (between.sum(0) + data.within.sum(0))[None])
