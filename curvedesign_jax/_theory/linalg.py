"""Linear algebra for small matrices, in plain array operations.

LAPACK under `vmap` is slow at these sizes, and can deadlock on the CPU. Vectors are columns, so
that the long axis of doses comes last and is the one that gets vectorised.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

# Up to this inner size a fused multiply-and-sum beats a call to the matrix-product library.
_FUSED = 8
_PICKED = 64


def product(a: Float[Array, "... m k"], b: Float[Array, "... k n"]) -> Float[Array, "... m n"]:
    """The matrix product."""
    if a.shape[-1] > _FUSED:
        return a @ b
    return (a[..., None] * b[..., None, :, :]).sum(-2)


def gram(
    columns: Float[Array, "... d n"], weights: Float[Array, "... n"]
) -> Float[Array, "... d d"]:
    """The weighted sum of the columns' outer products."""
    return product(columns * weights[..., None, :], columns.mT)


def inverse_root(
    matrix: Float[Array, "... d d"],
) -> tuple[Float[Array, "... d d"], Float[Array, "..."]]:
    """R with R M Rᵀ = I, and the least Cholesky pivot relative to its diagonal entry."""
    size = matrix.shape[-1]
    rows = jnp.arange(size)[:, None]

    def eliminate(k: Array, both: Array) -> Array:
        row = jax.lax.dynamic_slice_in_dim(both, k, 1, -2)
        column = jax.lax.dynamic_slice_in_dim(both, k, 1, -1)
        return (
            both
            - jnp.where(rows > k, column / jax.lax.dynamic_slice_in_dim(row, k, 1, -1), 0) * row
        )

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
    rows = jnp.arange(size)[:, None]

    def step(k: Array, both: Array) -> Array:
        row = jax.lax.dynamic_slice_in_dim(both, k, 1, 0)
        row = row / jax.lax.dynamic_slice_in_dim(row, k, 1, 1)
        return jnp.where(rows == k, row, both - jax.lax.dynamic_slice_in_dim(both, k, 1, 1) * row)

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
        row = jax.lax.dynamic_slice_in_dim(rows, k, 1, -2)
        dots = (rows * (row * counted)).sum(-1)
        square = jax.lax.dynamic_slice_in_dim(jnp.maximum(dots, floors**2), k, 1, -1)
        taken = jnp.where(index > k, dots / square, 0.0)
        kept = jnp.where(index == k, jax.lax.rsqrt(square), 1.0)
        return rows * kept[..., None] - taken[..., None] * row

    return jax.lax.fori_loop(0, rows.shape[-2], step, rows)


def best(scores: Float[Array, "... n"], count: int) -> Int[Array, "... count"]:
    """Where the highest scores are, highest first. A few are picked faster than all are sorted."""
    if count > _PICKED:
        return jax.lax.top_k(scores, count)[1]
    positions = jnp.arange(scores.shape[-1], dtype=jnp.int32)

    def pick(left: Array, _: None) -> tuple[Array, Array]:
        index = jax.lax.argmax(left, left.ndim - 1, jnp.int32)
        return jnp.where(positions == index[..., None], -jnp.inf, left), index

    return jnp.moveaxis(jax.lax.scan(pick, scores.astype(float), length=count)[1], 0, -1)


def take(array: Float[Array, "... n"], index: Int[Array, "... k"]) -> Float[Array, "... k"]:
    """Entries along the last axis, with the index clipped into range."""
    return jnp.take_along_axis(array, jnp.maximum(index, 0), -1, mode="clip")


def cell_of(edges: Float[Array, "... n"], points: Float[Array, "... k"]) -> Int[Array, "... k"]:
    """The index of the cell between sorted edges that holds each point."""
    inner = edges[..., 1:-1]
    if edges.shape[-1] <= 256:
        return (inner[..., None, :] <= points[..., None]).sum(-1, dtype=jnp.int32)
    search = jnp.vectorize(lambda e, p: jnp.searchsorted(e, p, "right"), signature="(n),(k)->(k)")
    return search(inner, points)
