"""A screen's groups as batches of data sets, in each of which the doses are alike."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._estimation.data import Cells, Data
from .._runtime.padding import padded_size
from .wells import ScreenWells, Wells

CELLS_A_SIZE = 4
_CELLS_A_BATCH = 50_000
# Fewer groups than this do not repay a batch of their own.
_LEAST_GROUPS = 8


class Pooled(NamedTuple):
    """Every group's cells in one list, by group and then by dose.

    Attributes:
        rows: How many independent responses each cell has.
        first: Where each group's cells start, and then where the last group's end.
        possible: Whether the family allows all of a group's responses.
        of_wells: The cell of each of the compounds' own wells.
    """

    doses: Float[np.ndarray, " cells"]
    counts: Float[np.ndarray, " cells"]
    rows: Float[np.ndarray, " cells"]
    means: Float[np.ndarray, " cells"]
    within: Float[np.ndarray, " cells"]
    first: Int[np.ndarray, " groups+1"]
    possible: Bool[np.ndarray, " groups"]
    of_wells: Int[np.ndarray, " wells"]


class Batch(NamedTuple):
    """Some groups as data sets. The limits of their parameters follow the doses of `span`."""

    groups: Int[np.ndarray, " sets"]
    data: Data
    span: Float[np.ndarray, " doses"]


def pooled(wells: ScreenWells, groups: int) -> Pooled:
    """The cells of each group, with its controls at dose 0."""
    joined = wells.own
    if wells.baselines.group.size:
        joined = Wells(*map(np.concatenate, zip(wells.own, wells.baselines, strict=True)))
    # NumPy sorts complex numbers by both parts and, unlike `lexsort`, gains from their order.
    order = np.argsort(joined.group + 1j * joined.dose, kind="stable")
    group = joined.group[order]
    dose = joined.dose[order]
    is_first = np.append(True, (np.diff(group) != 0) | (np.diff(dose) != 0))
    cell = np.empty_like(order)
    cell[order] = np.cumsum(is_first) - 1
    counts = np.bincount(cell, joined.size)
    means = np.bincount(cell, joined.size * joined.mean) / counts
    return Pooled(
        doses=dose[is_first],
        counts=counts,
        rows=np.bincount(cell, joined.rows),
        means=means,
        within=np.bincount(cell, joined.spread + joined.size * (joined.mean - means[cell]) ** 2),
        first=np.searchsorted(group[is_first], np.arange(groups + 1)),
        possible=np.bincount(joined.group[~joined.possible], minlength=groups) == 0,
        of_wells=cell[: wells.own.group.size],
    )


def copy_to_cells(
    target: Float[np.ndarray, " cells"],
    cells: Pooled,
    batch: Batch,
    values: Float[np.ndarray, "cells 1 sets"],
) -> None:
    """Copy a value for each cell of a batch to that cell's place among all cells."""
    is_observed = batch.data.cells.counts[:, 0].T > 0
    target[_cells_of(cells, batch.groups)[0]] = values[:, 0].T[is_observed]


def _cells_of(cells: Pooled, groups: np.ndarray) -> tuple[Int[np.ndarray, " cells"], ...]:
    """These groups' cells; for each, its group's position among them and its own in that group."""
    starts = cells.first[groups]
    sizes = cells.first[groups + 1] - starts
    column = np.repeat(np.arange(groups.size), sizes)
    place = np.arange(column.size) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return starts[column] + place, column, place


def _batch(cells: Pooled, groups: np.ndarray, common: np.ndarray | None, span: np.ndarray) -> Batch:
    """These groups at the `common` doses, or else each at its own."""
    sizes = np.diff(cells.first)[groups]
    cell, column, place = _cells_of(cells, groups)
    size = padded_size(int(sizes.max()) if common is None else common.size, CELLS_A_SIZE)
    if common is None:
        doses = cells.doses[cells.first[groups] + np.minimum(np.arange(size)[:, None], sizes - 1)]
    else:
        doses = common.take(np.arange(size), mode="clip")[:, None]
        place = np.searchsorted(common, cells.doses[cell])
    counts, rows, means, within = table = np.zeros((4, size, 1, groups.size))
    table[:, place, 0, column] = [
        x[cell] for x in (cells.counts, cells.rows, cells.means, cells.within)
    ]
    own = Cells(doses[:, None], counts, rows, np.zeros((0, size, 1, 1)))
    return Batch(groups, Data(own, means, within), span)


def _alike(keys: Float[np.ndarray, "keys groups"]) -> list[Int[np.ndarray, " members"]]:
    order = np.lexsort(keys)
    return np.split(order, np.flatnonzero(np.diff(keys[:, order]).any(0)) + 1)


def dose_ranges(cells: Pooled) -> Float[np.ndarray, "3 groups"]:
    """Each group's lowest dose, its lowest above 0, and its highest."""
    starts = cells.first[:-1]
    highest = cells.doses[cells.first[1:] - 1]
    positive = np.minimum.reduceat(np.where(cells.doses > 0, cells.doses, np.inf), starts)
    return np.stack([cells.doses[starts], np.minimum(positive, highest), highest])


def batches_of(cells: Pooled, wanted: Bool[np.ndarray, " groups"]) -> Iterator[Batch]:
    """The wanted groups. Those with one dilution series share their doses, and so much work."""
    sizes = np.diff(cells.first)
    ranges = dose_ranges(cells)
    left = wanted.copy()

    def parts(groups: np.ndarray) -> list[np.ndarray]:
        return np.array_split(groups, min(-(-sizes[groups].sum() // _CELLS_A_BATCH), groups.size))

    for members in _alike(ranges[1:]):
        if (groups := members[wanted[members]]).size >= _LEAST_GROUPS:
            common = np.unique(cells.doses[_cells_of(cells, groups)[0]])
            if common.size <= 2 * sizes[groups].max():
                left[groups] = False
                yield from (_batch(cells, part, common, common) for part in parts(groups))
    if not (others := np.flatnonzero(left)).size:
        return
    # The others go together if their doses, and the numbers of those, differ by less than twofold.
    octaves = np.floor(np.log2(np.abs([*ranges[1:, others], sizes[others]]) + 1e-300))
    for members in _alike(octaves):
        groups = others[members]
        span = np.array([*ranges[:2, groups].min(1), ranges[2, groups].max()])
        yield from (_batch(cells, part, None, span) for part in parts(groups))
