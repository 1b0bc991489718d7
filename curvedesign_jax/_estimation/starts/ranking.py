"""Ranking the starts of one curve, with its straight parameters solved for at each."""

import functools
import operator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._runtime.blocks import arrays, in_blocks, tiled, where_needed
from ..._runtime.compiled import transforming
from ..data import Cells, Data
from ..system import System, as_given, whitened

# A column with less than this share of its length left, beside those before it, adds nothing.
_DEPENDENT = 1e-10
# Starts times data sets, or times their cells too, in one block.
_BLOCK = 200_000
# Data sets whose arrays by start a processor's cache holds.
_IN_CACHE = 64


class Projection(NamedTuple):
    """Least squares in the straight parameters, with the others at each start.

    Attributes:
        basis: An orthonormal basis of their weighted columns.
        back: For each vector of it, the change of the straight parameters that gives that.
        offset: The weighted mean before they are changed.
    """

    starts: Float[Any, "parameters starts sets"]
    basis: Float[Any, "straight cells starts sets"]
    back: Float[Any, "straight straight starts sets"]
    offset: Float[Any, "cells starts sets"]


def projection(
    system: System,
    cells: Cells,
    starts: Float[Any, "parameters starts sets"],
    enters_linearly: Bool[np.ndarray, " parameters"],
) -> Projection:
    """The projection of a system of one curve."""
    xp = arrays()
    count = starts.shape[1]
    sets = max(each.shape[-1] for each in (starts, *cells, *(x.values for x in system.curves)))
    starts = xp.broadcast_to(starts, (len(starts), count, sets))
    value, rows = as_given(*tiled((system, cells), count), starts.reshape(len(starts), 1, -1))
    root = xp.sqrt(cells.counts)
    offset = xp.where(xp.isfinite(value), value, 1e100).reshape(-1, count, sets) * root
    offset = whitened(system, offset)
    basis: list[Any] = []
    back: list[Any] = []
    for row, unit in zip(rows[enters_linearly], np.eye(enters_linearly.sum()), strict=True):
        column = xp.nan_to_num(row, posinf=0, neginf=0).reshape(offset.shape) * root
        column = whitened(system, column)
        scale = abs(column).max(0) + 1e-300
        column = column / scale
        change = unit[:, None, None] / scale
        for vector, its_change in zip(basis, back, strict=True):
            along = (vector * column).sum(0)
            column = column - along * vector
            change = change - along * its_change
        length = xp.sqrt((column**2).sum(0))
        length = xp.where(length > _DEPENDENT, length, np.inf)
        basis.append(column / length)
        back.append(change / length)
    return Projection(starts, xp.stack(basis), xp.stack(back), offset)


def _moved(starts: Any, enters_linearly: np.ndarray, changes: Any) -> Float[Any, "parameters ..."]:
    """The starts, with these changes of their straight parameters."""
    moves = dict(zip(np.flatnonzero(enters_linearly).tolist(), changes, strict=True))
    return arrays().stack([row + moves.get(k, 0.0) for k, row in enumerate(starts)])


def _over_cells(
    table: Float[Any, "... cells starts sets"], values: Float[Any, "cells sets"]
) -> Float[Any, "... sets starts"]:
    """Sums of products. The starts come last, where NumPy finds the least of them fastest."""
    if table.shape[-1] == 1:
        return values.T @ table[..., 0]
    return (table * values[:, None]).sum(-3).mT


def _best(
    table: Projection, target: Float[Any, "cells sets"], enters_linearly: np.ndarray, count: int
) -> Float[Any, "parameters count sets"]:
    xp = arrays()
    along = _over_cells(table.basis, target)
    gains = xp.zeros(())
    # The offset is 0 unless some straight parameter is known.
    if has_offset := transforming() or table.offset.any():
        along -= (table.basis * table.offset).sum(1).mT
        gains = 2 * _over_cells(table.offset, target) - (table.offset**2).sum(0).T
    fitted = functools.reduce(operator.iadd, (each * each for each in along))
    gains = gains + fitted if has_offset else fitted
    choice = gains.argmax(1)[None] if count == 1 else (-gains).argsort(1)[:, :count].T
    sets = np.arange(target.shape[-1])
    of_table = sets if table.offset.shape[-1] > 1 else 0
    changes = (table.back[:, :, choice, of_table] * along[:, None, sets, choice]).sum(0)
    return _moved(table.starts[:, choice, of_table], enters_linearly, changes)


def _best_reweighted(
    table: Projection, enters_linearly: np.ndarray, target: Float[Any, "cells sets"], kept: Any
) -> Float[Any, "parameters 1 sets"]:
    """`_best`, for sets that have only the share `kept` of the table's weight in each cell.

    Their normal equations are products with the table, and are eliminated for all starts at once.
    """
    xp = arrays()
    basis = list(table.basis[..., 0])
    offset = table.offset[..., 0]
    rooted = target * xp.sqrt(kept)
    right = [rooted.T @ each for each in basis]
    squares = xp.zeros(right[0].shape)
    if transforming() or offset.any():
        squares = kept.T @ offset**2 - 2 * rooted.T @ offset
        right = [own - kept.T @ (each * offset) for own, each in zip(right, basis, strict=True)]
    matrix = [[kept.T @ (a * b) for b in basis[: k + 1]] for k, a in enumerate(basis)]
    count = len(basis)
    for k in range(count):
        matrix[k][k] = 1 / (matrix[k][k] + _DEPENDENT)
        squares -= right[k] ** 2 * matrix[k][k]
        for i in range(k + 1, count):
            factor = matrix[i][k] * matrix[k][k]
            right[i] -= factor * right[k]
            for j in range(k + 1, i + 1):
                matrix[i][j] -= factor * matrix[j][k]
    choice = squares.argmin(1)
    chosen = (np.arange(target.shape[-1]), choice)
    along: dict[int, Any] = {}
    for k in reversed(range(count)):
        known = sum(matrix[i][k][chosen] * each for i, each in along.items())
        along[k] = (right[k][chosen] - known) * matrix[k][k][chosen]
    changes: Any = sum(table.back[k][:, choice, 0] * each for k, each in along.items())
    return _moved(table.starts[:, choice, 0], enters_linearly, changes)[:, None]


def on_model_scale(system: System, direct: bool, data: Data) -> Float[Any, "cells sets"]:
    """The weighted means as the model gives them. `direct` is for one that gives the response."""
    family = system.families[0]
    counts = data.cells.counts[:, 0]
    means = family.smoothed(data.means[:, 0], counts)
    means = means if direct else family.predictor(means)
    return whitened(system, means * arrays().sqrt(counts))


def ranked(
    table: Projection, target: Any, enters_linearly: np.ndarray
) -> Float[Any, "parameters 1 sets"]:
    """Each data set's best start, from a projection that serves them all."""
    size = min(max(_BLOCK // table.starts.shape[1], 1), _IN_CACHE, target.shape[-1])
    return in_blocks(lambda _, own: _best(table, own, enters_linearly, 1), (), target, size)


def best_starts(
    system: System,
    cells: Cells,
    starts: Float[Any, "parameters starts sets"],
    target: Float[Any, "cells sets"],
    enters_linearly: Bool[np.ndarray, " parameters"],
    count: int,
    needed: Bool[Any, " sets"],
) -> Float[Any, "parameters count sets"]:
    """For each needed data set, the `count` starts that fit best.

    Sets with the same doses have one projection, also where wells are missing.
    """
    xp = arrays()
    found = xp.zeros((len(starts), count, needed.size))
    size = int(
        np.clip(_BLOCK // starts.shape[1], 1, min(needed.size, 128 if transforming() else 1024))
    )
    full = cells._replace(counts=cells.counts.max(-1, keepdims=True), rows=cells.rows[..., :1])
    numbers = (starts, cells.doses, cells.covariates, *(x.values for x in system.curves))
    if all(each.shape[-1] == 1 for each in numbers):
        table = projection(system, full, starts, enters_linearly)
        is_full = (cells.counts == full.counts).all((0, 1))

        def shared(_: Any, own: Any) -> Any:
            return _best(table, own, enters_linearly, count)

        found = where_needed(shared, (), target, min(size, _IN_CACHE), needed & is_full, found)
        needed = needed & ~is_full
        if cells.counts.shape[-1] == 1:
            return found
        if count == 1 and system.whitener is None:
            kept = (cells.counts / xp.maximum(full.counts, 1e-300))[:, 0]

            def reweighted(_: Any, own: Any) -> Any:
                return _best_reweighted(table, enters_linearly, *own)

            return where_needed(reweighted, (), (target, kept), min(size, _IN_CACHE), needed, found)

    def alone(common: tuple[System, Cells, Any], own: Any) -> Any:
        return _best(projection(*common, enters_linearly), own, enters_linearly, count)

    size = max(size // len(target), 1) if starts.shape[1] * len(target) * size > _BLOCK else size
    return where_needed(alone, (system, cells, starts), target, size, needed, found)
