"""A screen's groups as batches of data sets, in each of which the doses are alike."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._analysis.arm import bad_counts, bad_totals
from .._curves.families import Family
from .._estimation.data import Cells, Data
from .._formats.observations import Observations
from .._runtime.padding import padded_size

_CELLS_A_SIZE = 4
_CELLS_A_BATCH = 50_000
# Fewer groups than this do not repay a batch of their own.
_LEAST_GROUPS = 8


class Pooled(NamedTuple):
    """Every group's cells in one list, by group and then by dose.

    Attributes:
        rows: How many independent responses each cell has.
        first: Where each group's cells start, and then where the last group's end.
        possible: Whether the family allows all of a group's responses.
    """

    doses: Float[np.ndarray, " cells"]
    counts: Float[np.ndarray, " cells"]
    rows: Float[np.ndarray, " cells"]
    means: Float[np.ndarray, " cells"]
    within: Float[np.ndarray, " cells"]
    first: Int[np.ndarray, " groups+1"]
    possible: Bool[np.ndarray, " groups"]


class Batch(NamedTuple):
    """Some groups as data sets. The limits of their parameters follow the doses of `span`."""

    groups: Int[np.ndarray, " sets"]
    data: Data
    span: Float[np.ndarray, " doses"]


def pooled(seen: Observations, family: Family) -> Pooled:
    """The cells of each group, with the controls that serve them all."""
    parts = list(seen.groups.values())
    numbers = np.arange(len(parts))
    group = np.append(
        np.repeat(numbers, list(map(len, parts))), np.repeat(numbers, seen.controls.size)
    )
    row = np.concatenate([*parts, np.tile(seen.controls, len(parts))])
    # NumPy sorts complex numbers by both parts and, unlike `lexsort`, gains from their order.
    row = row[np.argsort(group + 1j * seen.dose[row], kind="stable")]
    group = np.sort(group, kind="stable")
    dose, response, size, spread = (
        each[row] for each in (seen.dose, seen.response, seen.size, seen.spread)
    )
    possible = np.ones(len(parts), bool)
    if family.is_counted:
        bad = bad_totals(family, size) | bad_counts(family, response, size)
        possible[group[bad]] = False
        size = np.where(bad, 1.0, size)
        response = np.where(bad, 0.0, response) / size
    is_first = np.append(True, (np.diff(group) != 0) | (np.diff(dose) != 0))
    cell = np.cumsum(is_first) - 1
    counts = np.bincount(cell, size)
    means = np.bincount(cell, size * response) / counts
    within = np.bincount(cell, spread + size * (response - means[cell]) ** 2)
    rows = counts if family.has_sigma else np.bincount(cell) * 1.0
    first = np.searchsorted(group[is_first], np.arange(len(parts) + 1))
    return Pooled(dose[is_first], counts, rows, means, within, first, possible)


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
    size = padded_size(int(sizes.max()) if common is None else common.size, _CELLS_A_SIZE)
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
