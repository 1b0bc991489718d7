"""A vector function of the dose as a piecewise polynomial, with a measured error.

The polynomial of each cell goes through six of the function's values, and is checked against five
more that lie between them. A cell that fails is split, so cells crowd at kinks, and close in on a
jump until it lies between two neighbouring floating-point numbers.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

_DEGREE = 5
# Chebyshev-Lobatto nodes on [0, 1]. The even ones define a polynomial, and the odd ones check it.
_NODES = (1 - np.cos(np.linspace(0, np.pi, 2 * _DEGREE + 1))) / 2
# From a function's rises over the first node to the coefficients of u, u², and so on.
_TO_COEFFICIENTS = np.linalg.inv(_NODES[2::2, None] ** np.arange(1, _DEGREE + 1))
_TO_CHECKED_RISES = _NODES[1::2, None] ** np.arange(1, _DEGREE + 1) @ _TO_COEFFICIENTS
# Between its nodes, a cell with a kink or a jump errs by less than this multiple of what they show.
_SAFETY = 4
_PARTS = 4
_CELLS_A_BATCH = 16
_GOLDEN_RATIO = (1 + 5**0.5) / 2
# XLA flushes the numbers next to 0 to zero, so this one stands for the first dose beside it.
_BESIDE_ZERO = 1e-200


class Spline(NamedTuple):
    """The cells of a function, in the order of their doses. Unused ones start at infinity.

    Attributes:
        coefficients: Those of each cell's polynomial in u = (dose - lower) / (upper - lower).
        error: A bound on each column's error; infinite if the function could not be tabulated.
    """

    lower: Float[Array, " cells"]
    upper: Float[Array, " cells"]
    coefficients: Float[Array, "cells powers columns"]
    error: Float[Array, " columns"]

    def at(self, dose: Float[Array, ""]) -> Float[Array, " columns"]:
        """The function at a dose, or NaN outside the table."""
        cell = jnp.maximum(jnp.searchsorted(self.lower, dose, "right") - 1, 0)
        lower, upper = self.lower[cell], self.upper[cell]
        u = (dose - lower) / jnp.where(upper > lower, upper - lower, 1.0)
        *lower_powers, value = self.coefficients[cell]
        for coefficient in reversed(lower_powers):
            value = value * u + coefficient
        return jnp.where((lower <= dose) & (dose <= upper), value, jnp.nan)


class _Queue(NamedTuple):
    """Cells in the order of their making. Those from `head` to `tail` wait to be checked.

    Attributes:
        is_kept: Whether a cell has passed its check.
        scale: The largest size of each column so far.
        error: The largest error of each column in a cell that passed.
    """

    lower: Float[Array, " cells"]
    upper: Float[Array, " cells"]
    coefficients: Float[Array, "cells powers columns"]
    is_kept: Bool[Array, " cells"]
    head: Int[Array, ""]
    tail: Int[Array, ""]
    scale: Float[Array, " columns"]
    error: Float[Array, " columns"]


def next_dose(dose: Float[Array, "..."]) -> Float[Array, "..."]:
    """The least dose above this one."""
    return jnp.where(dose == 0, _BESIDE_ZERO, jnp.nextafter(dose, np.inf))


def _doses_in(
    lower: Float[Array, " cells"], upper: Float[Array, " cells"], shares: Float[np.ndarray, " n"]
) -> Float[Array, "cells n"]:
    """Doses at these shares of each cell. The share 1 gives exactly its upper end."""
    lower, upper = lower[:, None], upper[:, None]
    return jnp.where(shares == 1, upper, jnp.minimum(lower + (upper - lower) * shares, upper))


def _check_batch(
    function: Callable[[Float[Array, " doses"]], Float[Array, "doses columns"]],
    end: Float[Array, ""],
    tolerance: float,
    queue: _Queue,
) -> _Queue:
    """Check the first cells that wait: keep those that pass, and append the others' parts."""
    capacity = queue.lower.size
    positions = queue.head + np.arange(_CELLS_A_BATCH)
    waits = positions < queue.tail
    lower, upper = (each[jnp.minimum(positions, queue.tail - 1)] for each in queue[:2])
    doses = _doses_in(lower, upper, _NODES)
    values = function(doses.reshape(-1)).reshape(*doses.shape, -1)
    scale = jnp.maximum(queue.scale, jnp.abs(values).max((0, 1)))

    # A cell with no dose inside is only ever asked for its lower end.
    has_inside = upper > next_dose(lower)
    rises = jnp.where(has_inside[:, None, None], values - values[:, :1], 0.0)
    coefficients = jnp.concatenate([values[:, :1], _TO_COEFFICIENTS @ rises[:, 2::2]], 1)
    errors = jnp.abs(_TO_CHECKED_RISES @ rises[:, 2::2] - rises[:, 1::2]).max(1)
    passes = (errors <= tolerance * scale).all(-1)
    # The top dose has a cell of its own, since every other cell leaves its upper end to the next.
    is_kept = waits & passes & ((upper > lower) | (lower == end))

    fails = waits & ~passes
    edges = _doses_in(lower, upper, np.linspace(0, 1, _PARTS + 1))
    first_part = queue.tail + _PARTS * (jnp.cumsum(fails) - 1)
    parts = jnp.where(fails, first_part, capacity)[:, None] + np.arange(_PARTS)
    return _Queue(
        queue.lower.at[parts].set(edges[:, :-1], mode="drop"),
        queue.upper.at[parts].set(edges[:, 1:], mode="drop"),
        queue.coefficients.at[positions].set(coefficients, mode="drop"),
        queue.is_kept.at[positions].set(is_kept, mode="drop"),
        queue.head + waits.sum(),
        queue.tail + _PARTS * fails.sum(),
        scale,
        jnp.maximum(queue.error, jnp.where(is_kept[:, None], errors, 0.0).max(0)),
    )


def tabulate(
    function: Callable[[Float[Array, " doses"]], Float[Array, "doses columns"]],
    columns: int,
    edges: Float[Array, " edges"],
    capacity: int,
    tolerance: float,
) -> Spline:
    """The table of a function, from the least of `edges` to the greatest.

    Its error is infinite if the function is not finite there, or needs more cells than it may have.

    Args:
        function: It is compiled once.
        columns: How many numbers it gives for a dose.
        edges: Those of the first cells, in any order.
        capacity: How many cells there may be, with those that fail and are split.
        tolerance: The share of each column's largest value by which a cell may err.
    """
    edges = jnp.sort(edges)
    count = edges.size
    spare_cells = capacity - count
    # Errors are relative to the largest value so far, so the first batch should span all doses.
    scattered = np.argsort(np.arange(count) * _GOLDEN_RATIO % 1)
    queue = _Queue(
        jnp.pad(edges[scattered], (0, spare_cells)),
        jnp.pad(edges[np.minimum(scattered + 1, count - 1)], (0, spare_cells)),
        jnp.zeros((capacity, _DEGREE + 1, columns)),
        jnp.zeros(capacity, bool),
        jnp.zeros((), int),
        jnp.full((), count, int),
        jnp.zeros(columns),
        jnp.zeros(columns),
    )

    def can_succeed(queue: _Queue) -> Bool[Array, ""]:
        return (queue.tail <= capacity) & jnp.isfinite(queue.scale).all()

    queue = jax.lax.while_loop(
        lambda queue: (queue.head < queue.tail) & can_succeed(queue),
        lambda queue: _check_batch(function, edges[-1], tolerance, queue),
        queue,
    )
    lower = jnp.where(queue.is_kept, queue.lower, np.inf)
    order = jnp.argsort(lower)
    error = _SAFETY * (queue.error + np.finfo(float).eps * queue.scale)
    error = jnp.where(can_succeed(queue), error, np.inf)
    return Spline(lower[order], queue.upper[order], queue.coefficients[order], error)
