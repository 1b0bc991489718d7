"""True maxima of functions that a mesh resolves. No derivative is used, so kinks are safe."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._problem import tolerances
from .._runtime.linalg import best, is_among, take

_SIDE = 8
_GRADES = 3.0 ** -np.arange(1, 11)
_LEAST_ZOOMS = 3
_MOST_ZOOMS = 14
# Between the sides of a jump, a function rises by less than this many times its rise beside them.
_RISE_AT_JUMP = 100.0


class Peaks(NamedTuple):
    """The highest local maxima of some functions, and then other doses, evenly spread.

    Attributes:
        ceiling: A number that the function does not exceed anywhere.
    """

    points: Float[Array, "functions count"]
    heights: Float[Array, "functions count"]
    ceiling: Float[Array, " functions"]


def scatter(size: int) -> Float[np.ndarray, " size"]:
    """Scores in (0, 1) whose highest few are evenly spread: the ends, the middle, and so on."""
    order = [0, size - 1][:size]
    spans = [(0, size - 1)]
    for lower, upper in spans:
        if upper - lower > 1:
            middle = (lower + upper) // 2
            order.append(middle)
            spans += [(lower, middle), (middle, upper)]
    scores = np.empty(size)
    scores[order] = np.linspace(1, 0, size + 2)[1:-1]
    return scores


def _rises(
    mesh: Float[Array, "functions mesh"], values: Float[Array, "functions mesh"], may_jump: bool
) -> Float[Array, "functions cells"]:
    """The rise across each cell, without the jumps that the mesh has closed in on.

    A jump says nothing of how high the function reaches beside it. Counted as a slope, it would
    rank its own peak above all that are truly higher.
    """
    rise = jnp.diff(values)
    if not may_jump:
        return rise
    beside = jnp.pad(jnp.abs(rise), ((0, 0), (1, 1)))
    most = _RISE_AT_JUMP * (beside[:, 2:] + beside[:, :-2])
    is_narrow = jnp.diff(mesh) < tolerances.JUMP * jnp.minimum(
        jnp.abs(mesh[:, 1:]), mesh[:, -1:] - mesh[:, :1]
    )
    return jnp.where(is_narrow, jnp.clip(rise, -most, most), rise)


def summits(
    values: Float[Array, "... mesh"], rise: Float[Array, "... cells"] | None = None
) -> tuple[Bool[Array, "... mesh"], Float[Array, "... mesh"]]:
    """Where the local maxima are, one for each plateau, and how high each might reach.

    The reach is judged by `rise`, which by default is the difference of the values.
    """
    change = jnp.diff(values)
    rise = change if rise is None else rise
    climbs = change > 1e-12 * values[..., 1:]
    edge = jnp.ones_like(climbs, shape=(*values.shape[:-1], 1))
    summit = jnp.concatenate([edge, climbs], -1) & jnp.concatenate([~climbs, edge], -1)
    steps = jnp.abs(jnp.concatenate([rise[..., :1], rise, rise[..., -1:]], -1))
    return summit, values + steps[..., 1:] + steps[..., :-1]


def _shoulders(
    values: Float[Array, "functions mesh"], rise: Float[Array, "functions cells"]
) -> Float[Array, "functions mesh"]:
    """How far above each point a peak may hide that is no local maximum on the mesh.

    An optimum that splits a support point has twin peaks, with a dip too short for the mesh. A
    cubic has such a dip only in a cell whose rise is below a third of its third difference.
    """
    inner = rise[:, 1:-1]
    third = jnp.abs(jnp.diff(rise, 2))
    flat = (2 * jnp.abs(inner) < third) & (third > tolerances.PEAK * values[:, 1:-2])
    # It is sought from the cell's higher end.
    falls, climbs = (jnp.where(flat & side, third / 4, 0.0) for side in (inner <= 0, inner > 0))
    return jnp.pad(falls, ((0, 0), (1, 2))) + jnp.pad(climbs, ((0, 0), (2, 1)))


def ranking(summit: Bool[Array, "... mesh"], reach: Array) -> Float[Array, "... mesh"]:
    """Scores above 2 for the summits, by their reach, and below 1 for all other points."""
    height = reach / (reach.max(-1, keepdims=True) + 1e-300)
    return jnp.where(summit, 2 + height, scatter(reach.shape[-1]))


def _graded(function: Callable[[Array], Array], mesh: Array, values: Array) -> tuple[Array, Array]:
    """The mesh with its end cells cut finer: beside a peak at an end, t**hill can hide another."""
    lower = mesh[:, :1] + (mesh[:, 1:2] - mesh[:, :1]) * _GRADES[::-1]
    upper = mesh[:, -1:] - (mesh[:, -1:] - mesh[:, -2:-1]) * _GRADES
    doses = jnp.concatenate([lower, upper], -1)

    def joined(old: Array, new: Array) -> Array:
        parts = [
            old[:, :1],
            new[:, : _GRADES.size],
            old[:, 1:-1],
            new[:, _GRADES.size :],
            old[:, -1:],
        ]
        return jnp.concatenate(parts, -1)

    return joined(mesh, doses), joined(values, function(doses))


def climb(
    function: Callable[[Float[Array, "functions doses"]], Float[Array, "functions doses"]],
    mesh: Float[Array, "functions mesh"],
    values: Float[Array, "functions mesh"],
    count: int,
    closeness: Float[ArrayLike, ""] = tolerances.PEAK,
    *,
    may_jump: bool = False,
) -> Peaks:
    """Refine the `count` highest local maxima of each function, by sampling ever closer.

    It stops when the ceiling is within the share `closeness` of the highest sample.
    """
    shoulder = _shoulders(values, _rises(mesh, values, may_jump))
    shoulder = jnp.pad(shoulder, ((0, 0), (_GRADES.size, _GRADES.size)))
    mesh, values = _graded(function, mesh, values)
    rows, size = values.shape
    summit, reach = summits(values, _rises(mesh, values, may_jump))
    reach += shoulder
    summit |= (shoulder > 0) & (reach >= values.max(-1, keepdims=True))
    chosen = best(ranking(summit, reach), count)
    refined = is_among(chosen, size)
    unrefined = jnp.where(summit & ~refined, reach, values).max(-1)
    part = np.linspace(-1, 1, 2 * _SIDE + 1)
    around = np.arange(-1, 2)

    def zoom(state: tuple[Array, ...]) -> tuple[Array, Array, Array, Array]:
        bracket, _, _, zooms = state
        left = bracket[..., :1]
        centre = bracket[..., 1:2]
        right = bracket[..., 2:]
        # At an end, crowd the samples towards it: t**hill changes on every scale near 0.
        centre = jnp.where(centre == left, left + (right - left) / 16, centre)
        centre = jnp.where(centre == right, right - (right - left) / 16, centre)
        t = jnp.where(
            part < 0, left + (centre - left) * (1 + part), right - (right - centre) * (1 - part)
        )
        sampled = function(t.reshape(rows, -1)).reshape(t.shape)
        # Without its sign a NaN comes first, and so reaches the ceiling.
        top = best(jnp.abs(sampled), 1)
        near = take(sampled, jnp.clip(top, 1, 2 * _SIDE - 1) + around)
        # A concave function exceeds its best sample by less than this second difference.
        left_drop = near[..., 1] - near[..., 0]
        right_drop = near[..., 1] - near[..., 2]
        margin = jnp.where(
            zooms < _MOST_ZOOMS, left_drop + right_drop, jnp.minimum(left_drop, right_drop)
        )
        return (
            take(t, top + around),
            take(sampled, top)[..., 0],
            jnp.maximum(margin, 0.0),
            zooms + 1,
        )

    def unsettled(state: tuple[Array, ...]) -> Array:
        _, heights, margin, zooms = state
        above = heights + margin > heights.max(-1, keepdims=True) * (1 + closeness)
        return (zooms <= _LEAST_ZOOMS) | (above.any() & (zooms <= _MOST_ZOOMS))

    bracket = take(mesh, (chosen[..., None] + around).reshape(rows, -1)).reshape(rows, count, 3)
    zero = jnp.zeros((rows, count))
    bracket, heights, margin, _ = jax.lax.while_loop(
        unsettled, zoom, (bracket, zero, zero, jnp.array(1))
    )
    return Peaks(bracket[..., 1], heights, jnp.maximum((heights + margin).max(-1), unrefined))
