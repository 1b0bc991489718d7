"""Ranking the starts of one curve by how well they fit, without any descent.

At each start the nonlinear parameters are held, and the linear ones are solved for by least squares
(variable projection). `means` are always those of `means_on_model_scale`.
"""

import functools
import operator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._runtime.blocks import arrays, in_blocks, tiled, where_needed
from ..._runtime.compiled import transforming
from ..._runtime.values import Numbers
from ..data import Cells, Data
from ..system import System, model_values, whitened
from ..tolerances import TINY

# A scaled column that is shorter than this after orthogonalisation depends on those before it.
_RANK_TOLERANCE = 1e-10
# Stands in for a model value that is not finite. It ranks its start last, and can still be squared.
_HUGE = 1e100
# The most entries in an array of one block: starts times data sets, or times their cells too.
_MAX_BLOCK_ENTRIES = 200_000
# The most data sets in a block: in a plain call, and under a transformation, which pads each block.
_MAX_SETS_PER_BLOCK = 1024
_MAX_TRACED_SETS_PER_BLOCK = 128
# With a projection common to all, a processor's cache holds the arrays of this many data sets.
_MAX_SETS_IN_CACHE = 64

_Means = Float[Numbers, "cells sets"]
_Starts = Float[Numbers, "parameters starts sets"]
_IsLinear = Bool[np.ndarray, " parameters"]


class Projection(NamedTuple):
    """The least squares problem in the linear parameters at each start, factorised.

    Attributes:
        basis: An orthonormal basis of the linear parameters' weighted columns.
        back: For each basis vector, the change of the linear parameters that moves the curve by it.
        offset: The weighted curve at the start, before any such change.
    """

    starts: _Starts
    basis: Float[Numbers, "linear cells starts sets"]
    back: Float[Numbers, "linear linear starts sets"]
    offset: Float[Numbers, "cells starts sets"]


def projection(
    system: System, cells: Cells, starts: _Starts, enters_linearly: _IsLinear
) -> Projection:
    """Factorise the linear part of one curve at each start, by modified Gram-Schmidt."""
    xp = arrays()
    count = starts.shape[1]
    inputs = (starts, *cells, *(stack.values for stack in system.curves))
    sets = max(array.shape[-1] for array in inputs)
    starts = xp.broadcast_to(starts, (len(starts), count, sets))
    value, gradients = model_values(
        *tiled((system, cells), count), starts.reshape(len(starts), 1, -1)
    )
    root_weights = xp.sqrt(cells.counts)
    offset = xp.where(xp.isfinite(value), value, _HUGE).reshape(-1, count, sets) * root_weights
    offset = whitened(system, offset)
    basis: list[Numbers] = []
    back: list[Numbers] = []
    unit_vectors = np.eye(enters_linearly.sum())
    for gradient, unit_vector in zip(gradients[enters_linearly], unit_vectors, strict=True):
        column = xp.nan_to_num(gradient, posinf=0, neginf=0).reshape(offset.shape) * root_weights
        column = whitened(system, column)
        scale = abs(column).max(0) + TINY
        column = column / scale
        change = unit_vector[:, None, None] / scale
        for earlier_vector, earlier_change in zip(basis, back, strict=True):
            overlap = (earlier_vector * column).sum(0)
            column = column - overlap * earlier_vector
            change = change - overlap * earlier_change
        length = xp.sqrt((column**2).sum(0))
        # A dependent column becomes 0, so that its parameter stays at its start.
        length = xp.where(length > _RANK_TOLERANCE, length, np.inf)
        basis.append(column / length)
        back.append(change / length)
    return Projection(starts, xp.stack(basis), xp.stack(back), offset)


def _add_to_linear(
    starts: Float[Numbers, "parameters *rest"],
    enters_linearly: _IsLinear,
    changes: Float[Numbers, "linear *rest"],
) -> Float[Numbers, "parameters *rest"]:
    """The starts, with these changes added to their linear parameters."""
    by_parameter = dict(zip(np.flatnonzero(enters_linearly).tolist(), changes, strict=True))
    return arrays().stack([row + by_parameter.get(k, 0.0) for k, row in enumerate(starts)])


def _dot_over_cells(
    vectors: Float[Numbers, "*lead cells starts sets"], means: _Means
) -> Float[Numbers, "*lead sets starts"]:
    """Inner products with the means. The starts come last, where NumPy finds the best fastest."""
    if vectors.shape[-1] == 1:
        return means.T @ vectors[..., 0]
    return (vectors * means[:, None]).sum(-3).mT


def _rank_and_solve(
    table: Projection, means: _Means, enters_linearly: _IsLinear, count: int
) -> Float[Numbers, "parameters count sets"]:
    """The `count` best starts of each set, with their linear parameters solved for."""
    xp = arrays()
    coordinates = _dot_over_cells(table.basis, means)
    # A start's gain is the means' own sum of squares less the residual one, so more is better.
    gains = xp.zeros(())
    # The offset is 0 unless some linear parameter is known.
    has_offset = transforming() or table.offset.any()
    if has_offset:
        coordinates -= (table.basis * table.offset).sum(1).mT
        gains = 2 * _dot_over_cells(table.offset, means) - (table.offset**2).sum(0).T
    # NumPy adds in place here, which saves a large array for each term.
    explained = functools.reduce(operator.iadd, (entry * entry for entry in coordinates))
    gains = gains + explained if has_offset else explained
    best = gains.argmax(1)[None] if count == 1 else (-gains).argsort(1)[:, :count].T
    sets = np.arange(means.shape[-1])
    set_in_table = sets if table.offset.shape[-1] > 1 else 0
    changes = (table.back[:, :, best, set_in_table] * coordinates[:, None, sets, best]).sum(0)
    return _add_to_linear(table.starts[:, best, set_in_table], enters_linearly, changes)


def _rank_and_solve_reweighted(
    table: Projection,
    means: _Means,
    weight_shares: Float[Numbers, "cells sets"],
    enters_linearly: _IsLinear,
) -> Float[Numbers, "parameters 1 sets"]:
    """The best start of each set that has only `weight_shares` of the table's weight in its cells.

    The table's basis is not orthonormal under such weights. So the normal equations are formed in
    that basis, and solved by an LDLᵀ factorisation for all sets and starts at once.
    """
    xp = arrays()
    basis = list(table.basis[..., 0])
    offset = table.offset[..., 0]
    weighted_means = means * xp.sqrt(weight_shares)
    right_side = [weighted_means.T @ vector for vector in basis]
    # The residual sum of squares, less the means' own, which is the same at every start.
    squares = xp.zeros(right_side[0].shape)
    if transforming() or offset.any():
        squares = weight_shares.T @ offset**2 - 2 * weighted_means.T @ offset
        right_side = [
            entry - weight_shares.T @ (vector * offset)
            for entry, vector in zip(right_side, basis, strict=True)
        ]
    # The lower triangle. Elimination replaces its diagonal by the reciprocals of the pivots.
    gram = [
        [weight_shares.T @ (vector * other) for other in basis[: k + 1]]
        for k, vector in enumerate(basis)
    ]
    size = len(basis)
    for k in range(size):
        gram[k][k] = 1 / (gram[k][k] + _RANK_TOLERANCE)
        squares -= right_side[k] ** 2 * gram[k][k]
        for i in range(k + 1, size):
            factor = gram[i][k] * gram[k][k]
            right_side[i] -= factor * right_side[k]
            for j in range(k + 1, i + 1):
                gram[i][j] -= factor * gram[j][k]
    best = squares.argmin(1)
    # Only the best start of each set needs the back substitution.
    at_best = (np.arange(means.shape[-1]), best)
    coordinates: dict[int, Numbers] = {}
    for k in reversed(range(size)):
        solved_part = sum(gram[i][k][at_best] * value for i, value in coordinates.items())
        coordinates[k] = (right_side[k][at_best] - solved_part) * gram[k][k][at_best]
    changes = sum(table.back[k][:, best, 0] * value for k, value in coordinates.items())
    return _add_to_linear(table.starts[:, best, 0], enters_linearly, changes)[:, None]


def means_on_model_scale(system: System, data: Data, *, gives_response: bool) -> _Means:
    """One curve's observed means, on the scale of its model and weighted for least squares.

    That scale is the response itself if the model `gives_response`, and else the predictor.
    """
    family = system.families[0]
    counts = data.cells.counts[:, 0]
    means = family.smoothed(data.means[:, 0], counts)
    means = means if gives_response else family.predictor(means)
    return whitened(system, means * arrays().sqrt(counts))


def best_start_from_table(
    table: Projection, means: _Means, enters_linearly: _IsLinear
) -> Float[Numbers, "parameters 1 sets"]:
    """Each data set's best start, from a projection that serves them all."""
    max_sets = max(_MAX_BLOCK_ENTRIES // table.starts.shape[1], 1)
    size = min(max_sets, _MAX_SETS_IN_CACHE, means.shape[-1])

    def rank_block(_: tuple[()], block: _Means) -> _Starts:
        return _rank_and_solve(table, block, enters_linearly, count=1)

    return in_blocks(rank_block, (), means, size)


def best_starts(
    system: System,
    cells: Cells,
    starts: _Starts,
    means: _Means,
    enters_linearly: _IsLinear,
    *,
    count: int,
    needed: Bool[Numbers, " sets"],
) -> Float[Numbers, "parameters count sets"]:
    """For each `needed` data set, the `count` starts that fit best. Other sets get zeros.

    Sets with the same doses use one projection, also where wells are missing. Any others need a
    projection each.
    """
    xp = arrays()
    best = xp.zeros((len(starts), count, needed.size))
    max_sets = _MAX_TRACED_SETS_PER_BLOCK if transforming() else _MAX_SETS_PER_BLOCK
    size = int(np.clip(_MAX_BLOCK_ENTRIES // starts.shape[1], 1, min(needed.size, max_sets)))
    complete = cells._replace(counts=cells.counts.max(-1, keepdims=True), rows=cells.rows[..., :1])
    inputs = (starts, cells.doses, cells.covariates, *(stack.values for stack in system.curves))
    if all(array.shape[-1] == 1 for array in inputs):
        table = projection(system, complete, starts, enters_linearly)
        is_complete = (cells.counts == complete.counts).all((0, 1))
        cached_size = min(size, _MAX_SETS_IN_CACHE)

        def rank_complete(_: tuple[()], block: _Means) -> _Starts:
            return _rank_and_solve(table, block, enters_linearly, count)

        best = where_needed(rank_complete, (), means, cached_size, needed & is_complete, best)
        needed = needed & ~is_complete
        if cells.counts.shape[-1] == 1:
            return best
        if count == 1 and system.whitener is None:
            weight_shares = (cells.counts / xp.maximum(complete.counts, TINY))[:, 0]

            def rank_incomplete(_: tuple[()], block: tuple[_Means, Numbers]) -> _Starts:
                return _rank_and_solve_reweighted(table, *block, enters_linearly)

            per_set = (means, weight_shares)
            return where_needed(rank_incomplete, (), per_set, cached_size, needed, best)

    def project_and_rank(common: tuple[System, Cells, _Starts], block: _Means) -> _Starts:
        return _rank_and_solve(projection(*common, enters_linearly), block, enters_linearly, count)

    # Each set now has arrays by start and by cell, so fewer sets may fit in a block.
    if starts.shape[1] * len(means) * size > _MAX_BLOCK_ENTRIES:
        size = max(size // len(means), 1)
    return where_needed(project_and_rank, (system, cells, starts), means, size, needed, best)
