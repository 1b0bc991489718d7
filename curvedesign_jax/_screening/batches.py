"""Pooling a screen's wells into cells, and stacking compounds with similar doses into batches."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._estimation.data import Cells, Data
from .._estimation.tolerances import TINY
from .._runtime.padding import padded_size
from .wells import ScreenWells, Wells

# A compound's cells are padded to a multiple of this, so that batches share compiled programs.
CELL_PADDING = 4
# About this many cells are fitted at once, which bounds the memory and gives every thread work.
_CELLS_PER_BATCH = 50_000
# Fewer compounds than this do not repay a batch for their own dilution series.
_MIN_GROUPS_PER_SERIES = 8
# Compounds share one list of doses only if it is at most this many times as long as the longest of
# their own. Otherwise most cells would be empty.
_MAX_COMMON_DOSES_RATIO = 2


class DoseRanges(NamedTuple):
    """The range of each group's doses. Without a dose above 0, `lowest_positive` is `highest`."""

    lowest: Float[np.ndarray, " groups"]
    lowest_positive: Float[np.ndarray, " groups"]
    highest: Float[np.ndarray, " groups"]

    def select(self, groups: Int[np.ndarray, " chosen"]) -> "DoseRanges":
        """The ranges of some groups."""
        return DoseRanges(*(doses[groups] for doses in self))


class ScreenCells(NamedTuple):
    """Every group's cells in one list, sorted by group and then by dose.

    Attributes:
        counts: The observations, trials or exposure in each cell, which are its mean's weight.
        rows: How many independent responses each cell has.
        means: The mean response in each cell.
        within: The sum of squares about that mean.
        offsets: The cells of group k are those from `offsets[k]` up to `offsets[k + 1]`.
        is_possible: Whether the family allows all of a group's responses.
        cell_of_well: The cell of each of the compounds' wells.
    """

    doses: Float[np.ndarray, " cells"]
    counts: Float[np.ndarray, " cells"]
    rows: Float[np.ndarray, " cells"]
    means: Float[np.ndarray, " cells"]
    within: Float[np.ndarray, " cells"]
    offsets: Int[np.ndarray, " groups+1"]
    is_possible: Bool[np.ndarray, " groups"]
    cell_of_well: Int[np.ndarray, " wells"]

    @property
    def cells_per_group(self) -> Int[np.ndarray, " groups"]:
        """The number of each group's distinct doses."""
        return np.diff(self.offsets)

    @property
    def lowest_doses(self) -> Float[np.ndarray, " groups"]:
        """Each group's lowest dose."""
        return self.doses[self.offsets[:-1]]

    def dose_ranges(self) -> DoseRanges:
        """The range of each group's doses."""
        highest = self.doses[self.offsets[1:] - 1]
        positive_doses = np.where(self.doses > 0, self.doses, np.inf)
        lowest_positive = np.minimum.reduceat(positive_doses, self.offsets[:-1])
        return DoseRanges(self.lowest_doses, np.minimum(lowest_positive, highest), highest)


class Batch(NamedTuple):
    """Compounds that are fitted together, each as one data set.

    Attributes:
        groups: The number of each set's compound in the screen.
        span: Doses that cover the range of all sets. The model and the space of its parameters are
            scaled to them.
    """

    groups: Int[np.ndarray, " sets"]
    data: Data
    span: Float[np.ndarray, " doses"]

    @property
    def top_dose(self) -> float:
        """The largest absolute dose of the batch."""
        return np.abs(self.span).max()


def pool_into_cells(wells: ScreenWells, group_count: int) -> ScreenCells:
    """Pool each compound's wells by dose. Its controls join it at dose 0."""
    joined = wells.compounds
    if wells.pooled_controls.group.size:
        columns = zip(wells.compounds, wells.pooled_controls, strict=True)
        joined = Wells(*map(np.concatenate, columns))
    # NumPy sorts complex numbers by their real and then their imaginary part. Unlike `lexsort`,
    # that is faster on a table that is nearly sorted already.
    order = np.argsort(joined.group + 1j * joined.dose, kind="stable")
    group = joined.group[order]
    dose = joined.dose[order]
    starts_cell = np.append(True, (np.diff(group) != 0) | (np.diff(dose) != 0))
    cell = np.empty_like(order)
    cell[order] = np.cumsum(starts_cell) - 1
    counts = np.bincount(cell, joined.size)
    means = np.bincount(cell, joined.size * joined.mean) / counts
    return ScreenCells(
        doses=dose[starts_cell],
        counts=counts,
        rows=np.bincount(cell, joined.rows),
        means=means,
        within=np.bincount(cell, joined.spread + joined.size * (joined.mean - means[cell]) ** 2),
        offsets=np.searchsorted(group[starts_cell], np.arange(group_count + 1)),
        is_possible=np.bincount(joined.group[~joined.is_possible], minlength=group_count) == 0,
        cell_of_well=cell[: wells.compounds.group.size],
    )


class _CellIndices(NamedTuple):
    """Where the cells of some chosen groups are.

    Attributes:
        in_screen: Each cell's index in the `ScreenCells`.
        data_set: The position of its group among the chosen ones.
        in_group: Its position among the cells of that group.
    """

    in_screen: Int[np.ndarray, " cells"]
    data_set: Int[np.ndarray, " cells"]
    in_group: Int[np.ndarray, " cells"]


def _cell_indices(cells: ScreenCells, groups: Int[np.ndarray, " sets"]) -> _CellIndices:
    starts = cells.offsets[groups]
    sizes = cells.offsets[groups + 1] - starts
    data_set = np.repeat(np.arange(groups.size), sizes)
    in_group = np.arange(data_set.size) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return _CellIndices(starts[data_set] + in_group, data_set, in_group)


def copy_to_cells(
    target: Float[np.ndarray, " cells"],
    cells: ScreenCells,
    batch: Batch,
    values: Float[np.ndarray, "batch_cells 1 sets"],
) -> None:
    """Copy `values` of a batch's cells into `target`, which has an entry for each of `cells`."""
    is_observed = batch.data.cells.counts[:, 0].T > 0
    target[_cell_indices(cells, batch.groups).in_screen] = values[:, 0].T[is_observed]


def _stack_groups(
    cells: ScreenCells,
    groups: Int[np.ndarray, " sets"],
    *,
    common_doses: Float[np.ndarray, " common"] | None,
    span: Float[np.ndarray, " doses"],
) -> Batch:
    """Make a batch of some groups, at their `common_doses` or, for None, each at its own doses.

    A cell in which a group has no well has the count 0. Padding repeats the highest dose.
    """
    sizes = cells.cells_per_group[groups]
    in_screen, data_set, in_batch = _cell_indices(cells, groups)
    if common_doses is None:
        length = padded_size(int(sizes.max()), CELL_PADDING)
        in_group = np.minimum(np.arange(length)[:, None], sizes - 1)
        doses = cells.doses[cells.offsets[groups] + in_group]
    else:
        length = padded_size(common_doses.size, CELL_PADDING)
        doses = common_doses.take(np.arange(length), mode="clip")[:, None]
        in_batch = np.searchsorted(common_doses, cells.doses[in_screen])
    stacked = np.zeros((4, length, 1, groups.size))
    stacked[:, in_batch, 0, data_set] = [
        values[in_screen] for values in (cells.counts, cells.rows, cells.means, cells.within)
    ]
    counts, rows, means, within = stacked
    batch_cells = Cells(doses[:, None], counts, rows, covariates=np.zeros((0, length, 1, 1)))
    return Batch(groups, Data(batch_cells, means, within), span)


def _partition_by(keys: Float[np.ndarray, "keys groups"]) -> list[Int[np.ndarray, " members"]]:
    """Partition the column numbers of `keys` into classes of equal columns."""
    order = np.lexsort(keys)
    return np.split(order, np.flatnonzero(np.diff(keys[:, order]).any(0)) + 1)


def batches_of(cells: ScreenCells, wanted: Bool[np.ndarray, " groups"]) -> Iterator[Batch]:
    """Divide the `wanted` groups into batches.

    Compounds of one dilution series get a single list of doses, so that whatever depends only on
    the doses is computed once for them all. The rest are batched with others of a similar range.
    """
    sizes = cells.cells_per_group
    ranges = cells.dose_ranges()
    series_ends = np.stack([ranges.lowest_positive, ranges.highest])
    is_pending = wanted.copy()

    def split_by_size(groups: Int[np.ndarray, " sets"]) -> list[Int[np.ndarray, " part"]]:
        batch_count = -(-sizes[groups].sum() // _CELLS_PER_BATCH)
        return np.array_split(groups, min(batch_count, groups.size))

    for members in _partition_by(series_ends):
        groups = members[wanted[members]]
        if groups.size < _MIN_GROUPS_PER_SERIES:
            continue
        doses = np.unique(cells.doses[_cell_indices(cells, groups).in_screen])
        if doses.size <= _MAX_COMMON_DOSES_RATIO * sizes[groups].max():
            is_pending[groups] = False
            for part in split_by_size(groups):
                yield _stack_groups(cells, part, common_doses=doses, span=doses)

    others = np.flatnonzero(is_pending)
    if not others.size:
        return
    # These go together if their doses, and the numbers of those, differ by less than twofold.
    octaves = np.floor(np.log2(np.abs([*series_ends[:, others], sizes[others]]) + TINY))
    for members in _partition_by(octaves):
        groups = others[members]
        lowest, lowest_positive, highest = ranges.select(groups)
        span = np.array([lowest.min(), lowest_positive.min(), highest.max()])
        for part in split_by_size(groups):
            yield _stack_groups(cells, part, common_doses=None, span=span)
