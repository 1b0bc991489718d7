"""Linear algebra for small matrices, in plain array operations.

LAPACK under `vmap` is slow at these sizes, and can deadlock on the CPU. Vectors are columns, so
that the long axis of doses comes last and is the one that gets vectorised.
"""

from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

_AnyArray = TypeVar("_AnyArray", Array, np.ndarray)
# Up to this inner size a fused multiply-and-sum beats a call to the matrix-product library.
_LARGEST_FUSED = 8
# Up to this many entries, comparing with every position beats a sort or a scatter.
_FEW_ENTRIES = 64


def product(
    a: Float[_AnyArray, "... m k"], b: Float[_AnyArray, "... k n"]
) -> Float[_AnyArray, "... m n"]:
    """The matrix product, of JAX's arrays or of NumPy's."""
    if a.shape[-1] > _LARGEST_FUSED or (isinstance(a, np.ndarray) and isinstance(b, np.ndarray)):
        return a @ b
    return (a[..., None] * b[..., None, :, :]).sum(-2)


def gram(
    columns: Float[_AnyArray, "... d n"], weights: Float[_AnyArray, "... n"]
) -> Float[_AnyArray, "... d d"]:
    """The weighted sum of the columns' outer products."""
    return product(columns * weights[..., None, :], columns.mT)


def outer(
    first: Float[Array, "... d n"], second: Float[Array, "... d n"]
) -> Float[Array, "... d*d n"]:
    """The outer product of each pair of columns, flattened."""
    pairs = first[..., :, None, :] * second[..., None, :, :]
    return pairs.reshape(*first.shape[:-2], -1, first.shape[-1])


def stack_rows(rows: Sequence[Float[Array, "... n"]]) -> Float[Array, "... rows n"]:
    """`jnp.stack(rows, -2)` by `jnp.where`, the only form in which XLA vectorises exponentials."""
    found = jnp.zeros(())
    for k, row in enumerate(rows):
        found = jnp.where((jnp.arange(len(rows)) == k)[:, None], row[..., None, :], found)
    return found


def quadratic_through(at: Array, first: Array, second: Array, a: Array, b: Array) -> list[Array]:
    """The value, slope and second derivative at 0 of a parabola through three points.

    The points are (0, `at`), (`a`, `first`) and (`b`, `second`).
    """
    slope_a = (first - at) / a
    slope_b = (second - at) / b
    curvature = (slope_a - slope_b) / (a - b)
    return [at, slope_a - curvature * a, 2 * curvature]


def select(array: Array, index: np.ndarray, axis: int) -> Array:
    """`jnp.take` at positions known when tracing, as a slice if they are consecutive."""
    first = int(index.flat[0])
    if (index.ravel() != first + np.arange(index.size)).any():
        return jnp.take(array, index, axis, mode="clip")
    part = jax.lax.slice_in_dim(jnp.asarray(array), first, first + index.size, axis=axis)
    return part.reshape(*array.shape[:axis], *index.shape, *array.shape[axis + 1 :])


def _sum_at_known_segments(
    values: Float[Array, "entries ..."], segments: Int[np.ndarray, " entries"], count: int
) -> Float[Array, "count ..."]:
    """A segment sum for untraced segments. Those of equal length are summed as one matrix."""
    order = np.argsort(segments, kind="stable")
    lengths = np.bincount(segments, minlength=count)
    starts = np.cumsum(lengths) - lengths
    sums = [
        values[order[starts[lengths == length, None] + np.arange(length)]].sum(1)
        for length in np.unique(lengths)
    ]
    return jnp.concatenate(sums)[np.argsort(np.argsort(lengths, kind="stable"))]


def _sum_at_traced_segments(
    values: Float[Array, "entries ..."], segments: Int[Array, " entries"], count: int
) -> Float[Array, "count ..."]:
    """A segment sum for traced segments: a sort, then a prefix sum within each segment."""
    order = jnp.argsort(segments)
    segments = segments[order]
    by_entry = (-1, *[1] * (values.ndim - 1))

    def add_stride(power: Int[Array, ""], sums: Array) -> Array:
        earlier = jnp.arange(len(segments)) - 2**power
        is_same = (earlier >= 0) & (segments[earlier] == segments)
        return sums + jnp.where(is_same.reshape(by_entry), sums[earlier], 0.0)

    sums = jax.lax.fori_loop(0, (len(segments) - 1).bit_length(), add_stride, values[order])
    last = jnp.searchsorted(segments, np.arange(count), "right") - 1
    return jnp.where((segments[last] == np.arange(count)).reshape(by_entry), sums[last], 0.0)


def segment_sum(
    values: Float[Array, "entries ..."], segments: Int[Array | np.ndarray, " entries"], count: int
) -> Float[Array, "count ..."]:
    """`jax.ops.segment_sum`, but in a fixed order, which a scatter does not have on a GPU."""
    if isinstance(segments, np.ndarray):
        return _sum_at_known_segments(jnp.asarray(values), segments, count)
    return _sum_at_traced_segments(jnp.asarray(values), segments, count)


def sum_into(array: Array, index: np.ndarray, size: int, axis: int) -> Array:
    """The transpose of `select`: add the entries of the axes from `axis` into `size` positions."""
    flat = array.reshape(*array.shape[:axis], index.size, *array.shape[axis + index.ndim :])
    if index.size == size and (index.ravel() == np.arange(size)).all():
        return flat
    if size == 1:
        return flat.sum(axis, keepdims=True)
    if size * index.size > _FEW_ENTRIES**2:
        return jnp.moveaxis(segment_sum(jnp.moveaxis(flat, axis, 0), index.ravel(), size), 0, axis)
    chosen = jnp.asarray(index.ravel() == np.arange(size)[:, None], float)
    found = product(chosen, flat.reshape(*flat.shape[: axis + 1], -1))
    return found.reshape(*flat.shape[:axis], size, *flat.shape[axis + 1 :])


def _slice_at(array: Array, index: Array, axis: int) -> Array:
    return jax.lax.dynamic_slice_in_dim(array, index, 1, axis, allow_negative_indices=False)


def inverse_root(
    matrix: Float[Array, "... d d"],
) -> tuple[Float[Array, "... d d"], Float[Array, "..."]]:
    """The inverse Cholesky factor R, with R M Rᵀ = I, and a measure of how regular M is.

    That measure is the least ratio of a pivot to its diagonal entry, and is 0 for a singular M.
    """
    size = matrix.shape[-1]
    rows = jnp.arange(size)[:, None]

    def eliminate(k: Array, both: Array) -> Array:
        row = _slice_at(both, k, -2)
        column = _slice_at(both, k, -1)
        return both - jnp.where(rows > k, column / _slice_at(row, k, -1), 0) * row

    eye = jnp.eye(size)
    both = jnp.concatenate([matrix, jnp.broadcast_to(eye, matrix.shape)], -1)
    both = jax.lax.fori_loop(0, size - 1, eliminate, both)
    pivots = (both[..., :size] * eye).sum(-1)
    least = (pivots / (matrix * eye).sum(-1)).min(-1)
    return both[..., size:] * jax.lax.rsqrt(pivots)[..., None], least


def eliminate(augmented: Float[Array, "... n n+k"]) -> Float[Array, "... n k"]:
    """Solve A X = B, given [A B], by Gauss-Jordan elimination in the order of the rows.

    That needs no pivoting if A is positive definite, even with a border of constraints last.
    """
    size = augmented.shape[-2]

    def step(k: Array, both: Array) -> Array:
        row = _slice_at(both, k, -2)
        row = row / _slice_at(row, k, -1)
        cleared = both - _slice_at(both, k, -1) * row
        return jax.lax.dynamic_update_slice_in_dim(
            cleared, row, k, both.ndim - 2, allow_negative_indices=False
        )

    return jax.lax.fori_loop(0, size, step, augmented)[..., size:]


def orthonormalise(
    rows: Float[Array, "... d n"], count: int, floor: Float[ArrayLike, "... d"]
) -> Float[Array, "... d n"]:
    """Modified Gram-Schmidt on the rows, with inner products over their first `count` entries.

    The other entries undergo the same row operations. No row is divided by less than `floor`.
    """
    index = jnp.arange(rows.shape[-2])
    counted = jnp.arange(rows.shape[-1]) < count
    floors = jnp.broadcast_to(floor, rows.shape[:-1])

    def step(k: Array, rows: Array) -> Array:
        row = _slice_at(rows, k, -2)
        dots = (rows * (row * counted)).sum(-1)
        square = _slice_at(jnp.maximum(dots, floors**2), k, -1)
        taken = jnp.where(index > k, dots / square, 0.0)
        kept = jnp.where(index == k, jax.lax.rsqrt(square), 1.0)
        return rows * kept[..., None] - taken[..., None] * row

    return jax.lax.fori_loop(0, rows.shape[-2], step, rows)


def _sort_keys(scores: Float[Array, "... n"]) -> tuple[Int[Array, "... n"], int]:
    """Integers ordered like the scores, with each position in the low bits, and those bits' mask.

    A CPU finds the largest of eight integers at once, but compares floats one after another.
    """
    bits = jax.lax.bitcast_convert_type(scores.astype(jnp.float64), jnp.int64)
    mask = 2 ** (scores.shape[-1] - 1).bit_length() - 1
    ordered = jnp.where(bits < 0, bits ^ jnp.iinfo(jnp.int64).max, bits)
    return (ordered | mask) - np.arange(scores.shape[-1]), mask


def is_among(index: Int[Array, "rows k"], size: int) -> Bool[Array, "rows size"]:
    """For each row, a mask of length `size` that is true at the positions in `index`."""
    return (index[..., None] == jnp.arange(size)).any(1)


def best(scores: Float[Array, "... n"], count: int) -> Int[Array, "... count"]:
    """The indices of the `count` highest scores, highest first.

    For a small count, taking the maximum repeatedly is faster than `lax.top_k`.
    """
    if count > _FEW_ENTRIES:
        return jax.lax.top_k(scores, count)[1]
    keys, mask = _sort_keys(scores)
    limits = jnp.iinfo(jnp.int64)

    def pick(last: Array, _: None) -> tuple[Array, Array]:
        top = jnp.where(keys < last[..., None], keys, limits.min).max(-1)
        return top, top

    tops = jax.lax.scan(pick, jnp.full(keys.shape[:-1], limits.max), length=count)[1]
    return (
        jnp.where(tops == limits.min, 0, ~tops & mask)
        .astype(jnp.int32)
        .transpose(*range(1, keys.ndim), 0)
    )


def take(array: Float[Array, "... n"], index: Int[Array, "... k"]) -> Float[Array, "... k"]:
    """Entries along the last axis, with the index clipped into range."""
    return jnp.take_along_axis(array, jnp.maximum(index, 0), -1, mode="clip")


def cell_of(edges: Float[Array, "... n"], points: Float[Array, "... k"]) -> Int[Array, "... k"]:
    """The index of the cell between sorted edges that holds each point."""
    inner = edges[..., 1:-1]
    if edges.shape[-1] <= 256:
        return (inner[..., None, :] <= points[..., None]).sum(-1)
    if edges.ndim == 1:
        return jnp.searchsorted(inner, points, "right")
    search = jnp.vectorize(lambda e, p: jnp.searchsorted(e, p, "right"), signature="(n),(k)->(k)")
    return search(inner, points)


def amounts_before(scores: Float[Array, "... n"], amounts: Float[Array, "... n"]) -> Array:
    """For each entry, the sum of the amounts whose scores are higher, or equal and earlier."""
    position = np.arange(scores.shape[-1])
    if position.size <= _FEW_ENTRIES:
        own = scores[..., None]
        others = scores[..., None, :]
        ahead = (others > own) | ((others == own) & (position < position[:, None]))
        return jnp.where(ahead, amounts[..., None, :], 0.0).sum(-1)
    order = jnp.argsort(-scores)
    ordered = jnp.take_along_axis(amounts, order, -1)
    return jnp.take_along_axis(jnp.cumsum(ordered, -1) - ordered, jnp.argsort(order), -1)


def put(array: Float[Array, "rows n"], index: Int[Array, "rows k"], values: ArrayLike) -> Array:
    """Set each row's entries at `index` to `values`, ignoring positions past the end.

    The positions in a row must be distinct.
    """
    if array.shape[-1] <= _FEW_ENTRIES:
        hit = index[..., None] == np.arange(array.shape[-1])
        values = jnp.broadcast_to(values, index.shape)
        return jnp.where(hit.any(1), jnp.where(hit, values[..., None], 0.0).sum(1), array)
    return array.at[np.arange(len(array))[:, None], index].set(values, mode="drop")
