"""Fisher's information of several groups, and its factorisation, for many data sets at once.

The groups' own parameters do not interact, so the information of all parameters is a block arrow
matrix, with the shared ones in its border. It is kept as one small matrix for each group, and its
factor costs time in proportion to the number of groups. `own_slots` is always the number of slots
that come before the shared ones.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._runtime.values import Numbers
from .block_sizes import MANY_CELLS

# Added to a scaled information matrix, so that a parameter without effect stays where it is.
_RIDGE = 1e-14
# Only rounding can take a pivot below the ridge.
_MIN_PIVOT = 0.1 * _RIDGE
# Up to these sizes, sums are written out term by term, which XLA vectorises over the data sets.
_MAX_UNROLLED_TERMS = 16
_MAX_UNROLLED_SLOTS = 8
# A long sum is first folded into this many slices.
_FOLDS = 4

Information = Float[Array, "slots slots groups sets"]


def sum_first_axis(terms: Float[Numbers, "terms *rest"]) -> Float[Array, "*rest"]:
    """`terms.sum(0)`, in whichever form XLA runs fastest for their number."""
    if len(terms) <= _MAX_UNROLLED_TERMS:
        unrolled: Numbers = sum(terms[k] for k in range(len(terms)))
        return unrolled
    if len(terms) > MANY_CELLS and len(terms) % _FOLDS == 0:
        # XLA stores all the terms before it reduces them, but it fuses a sum of a few slices.
        terms = sum_first_axis(terms.reshape(_FOLDS, -1, *terms.shape[1:]))
    return terms.sum(0)


def information(
    gradients: list[Float[Array, "cells groups sets"]], weights: Float[Array, "cells groups sets"]
) -> Information:
    """Σ w f fᵀ over each group's cells, where `gradients` has an entry of f for each slot."""
    slots = len(gradients)
    if slots > _MAX_UNROLLED_SLOTS:
        return jnp.einsum("ickb,jckb->ijkb", jnp.stack(gradients) * weights, jnp.stack(gradients))
    upper = {
        (i, j): sum_first_axis(gradients[i] * gradients[j] * weights)
        for i in range(slots)
        for j in range(i, slots)
    }
    entries = [upper[min(i, j), max(i, j)] for i in range(slots) for j in range(slots)]
    return jnp.stack(entries).reshape(slots, slots, *entries[0].shape)


def sum_shared_slots(
    own_slots: int, by_slot: Float[Array, "slots *middle groups sets"]
) -> Float[Array, "slots *middle groups sets"]:
    """Give every group the sum over all groups in each shared slot. Own slots stay as they are."""
    if own_slots == len(by_slot):
        return by_slot
    summed = jnp.broadcast_to(by_slot[own_slots:].sum(-2, keepdims=True), by_slot[own_slots:].shape)
    return jnp.concatenate([by_slot[:own_slots], summed])


def inverse_information_root(
    own_slots: int,
    matrix: Information,
    is_free: Bool[Array, "slots groups sets"] | bool,
    damping: Float[Array, " sets"] | float = 0.0,
) -> Float[Array, "slots slots groups sets"]:
    """The inverse of the Cholesky factor of the information, in the free parameters.

    Args:
        own_slots: The number of slots before the shared ones.
        matrix: Each group's information.
        is_free: Which parameters may move. The others, and those without information, get 0.
        damping: Marquardt's damping, as a share of the diagonal.

    Returns:
        A lower triangular R for each group. The inverse of the whole information takes a vector b
        to Rᵀ `sum_shared_slots`(R b).
    """
    slots = len(matrix)
    groups = matrix.shape[2]
    diagonal = sum_shared_slots(own_slots, jnp.stack([matrix[k, k] for k in range(slots)]))
    is_used = is_free & (diagonal > 0)
    # Scaling to a unit diagonal makes the ridge and the damping independent of the units.
    scale = jnp.where(is_used, jax.lax.rsqrt(jnp.where(is_used, diagonal, 1.0)), 0.0)
    eye = np.eye(slots)[..., None, None]
    slot = np.arange(slots)[:, None, None]
    # An unused slot gets a pivot of 1. Each group adds its share to a slot that is summed later.
    added = (_RIDGE + damping + (scale == 0)) / np.where(slot < own_slots, 1, groups)
    # The row operations that factorise the left half turn the right half into R.
    augmented = jnp.concatenate([matrix * scale * scale[:, None] + eye * added, eye * scale], 1)

    def eliminate(k: Int[Array, ""], augmented: Array) -> Array:
        row = augmented[k] * jax.lax.rsqrt(jnp.maximum(augmented[k, k], _MIN_PIVOT))
        column = row[:slots, None]
        is_pivot_row = slot[:, None] == k
        reduced = augmented - jnp.where(slot[:, None] > k, column, 0) * row
        return jnp.where(is_pivot_row, row, reduced)

    if own_slots:
        augmented = jax.lax.fori_loop(0, own_slots, eliminate, augmented)
    if own_slots < slots:
        # What is left in the shared slots is each group's part of their Schur complement.
        left_half = sum_shared_slots(own_slots, augmented[:, :slots])
        augmented = jnp.concatenate([left_half, augmented[:, slots:]], 1)
        augmented = jax.lax.fori_loop(own_slots, slots, eliminate, augmented)
    return augmented[:, slots:]
