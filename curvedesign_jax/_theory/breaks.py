"""The breaks of a model: the doses at which its gradient has a jump or a kink.

They are found from values alone. When the step shrinks eightfold, a second difference shrinks
64-fold where the function is smooth, eightfold at a kink, and not at all at a jump.

Breaks guide the search and the quadrature. The certificate's maxima do not rest on them, so one
that is missed or mistaken can cost a certificate but cannot make a false one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._problem import tolerances
from .._runtime.linalg import best, take

# The most breaks on one mesh. The largest are kept.
_MOST_BREAKS = 32
# A zoom cuts a bracket into this many steps, and keeps two of them.
_STEPS = 16
# After this many zooms a kink stands out from curvature, and is still far above rounding error.
_TELLING_ZOOMS = 3
# This many take a cell down to neighbouring floats.
_ZOOMS = 20
# Of its first second difference, a kink then keeps 8**-3, and a smooth function 8**-6.
_KEPT_BY_KINK = 8.0 ** -(_TELLING_ZOOMS + 1)
# A jump keeps all of it, except what came from a kink at the same dose.
_KEPT_BY_JUMP = 0.1


class Breaks(NamedTuple):
    """The breaks of each mesh in rising order, padded with infinity.

    Attributes:
        at: The last dose before each break.
        below: A dose that is before it however a model's arithmetic is rounded.
        above: One that is after it.
        is_jump: Whether the gradient jumps there. Otherwise only its slope does.
    """

    at: Float[Array, "meshes breaks"]
    below: Float[Array, "meshes breaks"]
    above: Float[Array, "meshes breaks"]
    is_jump: Bool[Array, "meshes breaks"]

    def _beside(self, t: Float[Array, "..."]) -> Float[Array, "meshes doses 1"]:
        """The doses of each mesh, to compare with its breaks. One mesh may serve all."""
        return t.reshape(len(self.at), -1, 1)

    def walls(self, t: Float[Array, "*shape"]) -> Float[Array, "2 *shape"]:
        """The ends of the smooth stretch around each dose; infinite where no break ends it."""
        is_past = self._beside(t) > self.at[:, None]
        lower = jnp.where(is_past, self.above[:, None], -jnp.inf).max(-1)
        upper = jnp.where(is_past, jnp.inf, self.below[:, None]).min(-1)
        return jnp.stack([lower, upper]).reshape(2, *t.shape)

    def jumps_before(self, t: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
        """How many jumps lie before each dose."""
        is_past = self._beside(t) > self.at[:, None]
        return (is_past & self.is_jump[:, None]).sum(-1).reshape(t.shape)

    def sides_replaced(
        self,
        t: Float[Array, "*shape"],
        below: Float[Array, "meshes breaks"],
        above: Float[Array, "meshes breaks"],
    ) -> Float[Array, "*shape"]:
        """The doses, with each on a side of a break replaced by its new value, if finite."""
        own = self._beside(t)
        new = jnp.where(own == self.above[:, None], above[:, None], jnp.inf)
        new = jnp.where(own == self.below[:, None], below[:, None], new).min(-1).reshape(t.shape)
        return jnp.where(new < jnp.inf, new, t)

    def across_kinks(self, t: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The doses, with each that is on one side of a kink moved to its other side."""
        swapped = (jnp.where(self.is_jump, jnp.inf, side) for side in (self.above, self.below))
        return self.sides_replaced(t, *swapped)


def unless_parted(
    pairs: Bool[Array, "... m n"],
    breaks: Breaks | None,
    first: Float[Array, "... m"],
    second: Float[Array, "... n"],
) -> Bool[Array, "... m n"]:
    """Some pairs of doses, less those that have a jump between them."""
    if breaks is None:
        return pairs
    before_first, before_second = breaks.jumps_before(first), breaks.jumps_before(second)
    return pairs & (before_first[..., None] == before_second[..., None, :])


def departures(t: Float[Array, "... doses"], values: Float[Array, "... doses"]) -> Array:
    """How far each inner value is from the straight line between its neighbours."""
    part = (t[..., 1:-1] - t[..., :-2]) / (t[..., 2:] - t[..., :-2] + 1e-300)
    rise = values[..., 2:] - values[..., :-2]
    return jnp.abs(values[..., 1:-1] - values[..., :-2] - part * rise)


class _Zoom(NamedTuple):
    """A bracket around each suspected break, and the largest second differences found in it."""

    lower: Float[Array, "meshes breaks"]
    upper: Float[Array, "meshes breaks"]
    first: Float[Array, "meshes breaks"]
    last: Float[Array, "meshes breaks"]
    is_break: Bool[Array, "meshes breaks"]
    number: Int[Array, ""]


def _is_repeat(
    at: Float[Array, "meshes breaks"], is_jump: Bool[Array, "meshes breaks"]
) -> Bool[Array, "meshes breaks"]:
    """Of breaks so close that their sides overlap, all but one, which is a jump if any is."""
    own = at[..., None]
    overlaps = jnp.abs(own - at[:, None]) <= 2 * tolerances.BESIDE_BREAK * jnp.abs(own)
    rank = is_jump * at.shape[1] - np.arange(at.shape[1])
    return (overlaps & (rank[:, None] > rank[..., None])).any(-1)


def find_breaks(
    second_differences: Callable[[Float[Array, "meshes doses"]], Float[Array, "meshes inner"]],
    mesh: Float[Array, "meshes mesh"],
    departure: Float[Array, "meshes inner"],
    closed_in: Bool[Array, "meshes cells"],
) -> Breaks:
    """Zoom in on the mesh points where the gradients are least straight, and keep the breaks.

    Args:
        second_differences: The largest among the scaled gradients, along some rows of doses.
        mesh: Meshes that resolve the gradients.
        departure: The largest of the gradients' `departures` at each inner point of the meshes.
        closed_in: The cells that have shrunk to almost nothing around a jump or a switch between
            formulas. They hold a break, though a kink in one is too small to be seen.
    """
    beside = jnp.pad(departure, ((0, 0), (1, 1)))
    stands_out = (departure > beside[:, :-2]) & (departure >= beside[:, 2:])
    count = min(_MOST_BREAKS, departure.shape[1])
    chosen = best(jnp.where(stands_out, departure, 0.0), count)
    start, stop = take(mesh, chosen), take(mesh, chosen + 2)
    is_known = take(closed_in, chosen + 1) & (start > mesh[:, :1])
    part = np.linspace(0, 1, _STEPS + 1)

    def zoom(old: _Zoom) -> _Zoom:
        lower, upper = old.lower[..., None], old.upper[..., None]
        t = jnp.where(part == 1, upper, lower + (upper - lower) * part)
        found = second_differences(t.reshape(len(mesh), -1))
        # The last two of each bracket reach into the next one.
        found = jnp.pad(found, ((0, 0), (0, 2))).reshape(t.shape)[..., :-2]
        top = found.argmax(-1, keepdims=True)
        last = found.max(-1)
        first = jnp.where(old.number == 0, last, old.first)
        is_smooth = last <= jnp.maximum(_KEPT_BY_KINK * first, tolerances.FAINTEST_BREAK)
        is_break = old.is_break & (is_known | ~is_smooth | (old.number > _TELLING_ZOOMS))
        lower, upper = take(t, top)[..., 0], take(t, top + 2)[..., 0]
        return _Zoom(lower, upper, first, last, is_break, old.number + 1)

    found = jax.lax.while_loop(
        lambda state: state.is_break.any() & (state.number < _ZOOMS),
        zoom,
        _Zoom(start, stop, 0 * start, 0 * start, take(stands_out, chosen), jnp.array(0)),
    )
    is_jump = found.last > tolerances.FAINTEST_BREAK
    # A zoom that stays at the edge of its bracket has followed a power of the dose, such as t**0.5,
    # unless its second difference did not shrink.
    edge = tolerances.BRACKET_EDGE * (stop - start)
    is_inside = (found.lower > start + edge) & (found.upper < stop - edge)
    is_sheer = found.last > _KEPT_BY_JUMP * found.first
    at = jnp.where(found.is_break & (is_known | is_inside | is_sheer), found.lower, jnp.inf)
    at = jnp.where(_is_repeat(at, is_jump), jnp.inf, at)
    order = best(-at, count)
    at, upper, is_jump = (take(each, order) for each in (at, found.upper, is_jump))
    margin = tolerances.BESIDE_BREAK * jnp.abs(upper)
    below = jnp.maximum(at - margin, mesh[:, :1])
    above = jnp.maximum(at, jnp.minimum(upper + margin, mesh[:, -1:]))
    return Breaks(at, below, above, is_jump)
