"""Linear algebra for small matrices, in plain array operations.

LAPACK under `vmap` is slow at these sizes, and can deadlock on the CPU. Vectors are columns, so
that the long axis of doses comes last and is the one that gets vectorised.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .compiled import fusing, stored

# Up to this inner size a fused multiply-and-sum beats a call to the matrix-product library.
_FUSED = 8
_PICKED = 64
_TILE = 32


def _tiled(a: Array, b: Array) -> Array:
    """In fused code XLA vectorises a product only if its inner size is small enough to unroll."""
    starts = range(0, a.shape[-1], _TILE)
    parts = [a[..., k : k + _TILE] @ b[..., k : k + _TILE, :] for k in starts]
    return sum(parts[1:], parts[0])


def product(a: Float[Array, "... m k"], b: Float[Array, "... k n"]) -> Float[Array, "... m n"]:
    """The matrix product."""
    if a.shape[-1] > _FUSED:
        return _tiled(a, b) if fusing() else a @ b
    if not fusing():
        return (a[..., None] * b[..., None, :, :]).sum(-2)
    # Written out, since every call of a program allocates for each reduction in it.
    a, b = stored(a), stored(b)
    terms = [a[..., k : k + 1] * b[..., k : k + 1, :] for k in range(a.shape[-1])]
    return stored(sum(terms[1:], terms[0]))


def gram(
    columns: Float[Array, "... d n"], weights: Float[Array, "... n"]
) -> Float[Array, "... d d"]:
    """The weighted sum of the columns' outer products."""
    return product(columns * weights[..., None, :], columns.mT)


def _at(array: Array, index: Array, axis: int) -> Array:
    return jax.lax.dynamic_slice_in_dim(array, index, 1, axis, allow_negative_indices=False)


def inverse_root(
    matrix: Float[Array, "... d d"],
) -> tuple[Float[Array, "... d d"], Float[Array, "..."]]:
    """R with R M Rᵀ = I, and the least Cholesky pivot relative to its diagonal entry."""
    size = matrix.shape[-1]
    rows = jnp.arange(size)[:, None]

    def eliminate(k: Array, both: Array) -> Array:
        row = _at(both, k, -2)
        column = _at(both, k, -1)
        return both - jnp.where(rows > k, column / _at(row, k, -1), 0) * row

    eye = jnp.eye(size)
    both = jnp.concatenate([matrix, jnp.broadcast_to(eye, matrix.shape)], -1)
    both = jax.lax.fori_loop(0, size - 1, eliminate, both)
    pivots = (both[..., :size] * eye).sum(-1)
    least = (pivots / (matrix * eye).sum(-1)).min(-1)
    return both[..., size:] * jax.lax.rsqrt(pivots)[..., None], least


def eliminate(augmented: Float[Array, "n n+k"]) -> Float[Array, "n k"]:
    """Solve A X = B, given [A B], by Gauss-Jordan elimination in the order of the rows.

    That needs no pivoting if A is positive definite, even with a border of constraints last.
    """
    size = augmented.shape[0]

    def step(k: Array, both: Array) -> Array:
        row = _at(both, k, 0)
        row = stored(row / _at(row, k, 1))
        cleared = both - stored(_at(both, k, 1)) * row
        return jax.lax.dynamic_update_slice_in_dim(cleared, row, k, 0, allow_negative_indices=False)

    return jax.lax.fori_loop(0, size, step, augmented)[:, size:]


def orthonormalise(
    rows: Float[Array, "... d n"], count: int, floor: Float[ArrayLike, "... d"]
) -> Float[Array, "... d n"]:
    """Modified Gram-Schmidt on the rows, judged by their first `count` entries.

    No row is divided by less than `floor`.
    """
    index = jnp.arange(rows.shape[-2])
    counted = jnp.arange(rows.shape[-1]) < count
    floors = jnp.broadcast_to(floor, rows.shape[:-1])

    def step(k: Array, rows: Array) -> Array:
        row = stored(_at(rows, k, -2))
        dots = (rows * (row * counted)).sum(-1)
        square = _at(jnp.maximum(dots, floors**2), k, -1)
        taken = jnp.where(index > k, dots / square, 0.0)
        kept = jnp.where(index == k, jax.lax.rsqrt(square), 1.0)
        return rows * stored(kept)[..., None] - stored(taken)[..., None] * row

    return jax.lax.fori_loop(0, rows.shape[-2], step, rows)


def _keys(scores: Float[Array, "... n"]) -> tuple[Int[Array, "... n"], int]:
    """Integers in the order of the scores, with the position in the last bits, and their mask.

    A CPU finds the largest of eight integers at once, but compares floats one after another.
    """
    bits = jax.lax.bitcast_convert_type(scores.astype(jnp.float64), jnp.int64)
    mask = 2 ** (scores.shape[-1] - 1).bit_length() - 1
    ordered = jnp.where(bits < 0, bits ^ jnp.iinfo(jnp.int64).max, bits)
    return stored((ordered | mask) - np.arange(scores.shape[-1])), mask


def best(scores: Float[Array, "... n"], count: int) -> Int[Array, "... count"]:
    """Where the highest scores are, highest first. A few are picked faster than all are sorted."""
    if count > _PICKED:
        return jax.lax.top_k(scores, count)[1]
    keys, mask = _keys(scores)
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
        return stored((stored(inner)[..., None, :] <= stored(points)[..., None]).sum(-1))
    search = jnp.vectorize(lambda e, p: jnp.searchsorted(e, p, "right"), signature="(n),(k)->(k)")
    return search(inner, points)
