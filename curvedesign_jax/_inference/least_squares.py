"""Bounded least squares for many data sets at once.

Levenberg-Marquardt steps, with the linear parameters solved exactly after each (variable
projection) and a secant estimate of the curvature that Gauss-Newton leaves out. The data sets are
the last axis, which a CPU vectorises.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._problem.model import Model, mean_and_gradient, with_values
from .._runtime.compiled import TUNED, Compiled
from .._runtime.precision import Layout, unpack

# A fit has converged when it expects to gain less than this share of its sum of squares.
_CONVERGED = 1e-15
# A fit that stops short counts as found if it expects to gain less than this share.
_CLOSE = 1e-8
# Added to a scaled normal matrix, so that a parameter without effect stays where it is.
_RIDGE = 1e-14
_UNROLLED = 8


class Shape(NamedTuple):
    """The structure of a regression of one or two curves.

    Attributes:
        layout: That of the models, their doses with counts, and the limits.
        places: For each curve, where its estimated parameters are in the vector of all.
        linear: The parameters that enter linearly and have no limits.
        logged: Whether each parameter is positive, and steps by factors.
    """

    layout: Layout
    places: tuple[tuple[int, ...], ...]
    linear: tuple[int, ...]
    logged: tuple[bool, ...]


class Pin(NamedTuple):
    """A pseudo-observation of the difference of two curves."""

    dose: Float[Array, " sets"]
    target: Float[Array, " sets"]
    weight: Float[Array, " sets"]


class Fitted(NamedTuple):
    """Estimates, each curve's weighted squares about its means, and the pinned difference."""

    theta: Float[Array, "parameters sets"]
    misfit: Float[Array, "curves sets"]
    converged: Bool[Array, " sets"]
    pinned: Float[Array, " sets"]
    unfinished: Bool[Array, " sets"]


class _Point(NamedTuple):
    theta: Array
    loss: Array
    slope: Array
    normal: Array
    misfit: Array
    pinned: Array


def _total(terms: Array) -> Array:
    """The sum over the first axis, written out while it is short so that it is vectorised."""
    return sum(terms[k] for k in range(len(terms))) if len(terms) <= 2 * _UNROLLED else terms.sum(0)  # type: ignore[return-value]


def _curve(
    model: Model, places: tuple[int, ...], theta: Array, doses: Array
) -> tuple[Array, dict[int, Array]]:
    """The mean and its derivatives by place, as (doses, sets). `doses` broadcasts to that."""

    def at(values: list[Array], t: Array) -> Any:
        return mean_and_gradient(
            with_values(model, dict(zip(model.estimated, values, strict=True))), t
        )

    shape = (len(doses), theta.shape[1])
    values = [jnp.broadcast_to(theta[place], shape) for place in places]
    mean, gradient = jax.vmap(jax.vmap(at))(values, jnp.broadcast_to(doses, shape))
    return mean, dict(zip(places, gradient, strict=True))


def _difference(
    shape: Shape, models: Any, theta: Array, doses: Array
) -> tuple[Array, dict[int, Array]]:
    (first, up), (second, down) = (
        _curve(model, places, theta, doses)
        for model, places in zip(models, shape.places, strict=True)
    )
    return first - second, {place: up.get(place, 0.0) - down.get(place, 0.0) for place in up | down}  # type: ignore[misc]


def _normal(size: int, blocks: list[tuple[dict[int, Array], Array]]) -> Array:
    """JᵀWJ, from blocks of rows with their weights."""
    if size > _UNROLLED:
        dense = [
            (jnp.stack([rows.get(i, 0 * next(iter(rows.values()))) for i in range(size)]), w)
            for rows, w in blocks
        ]
        return sum(jnp.einsum("ikb,jkb->ijb", rows * w, rows) for rows, w in dense)  # type: ignore[return-value]
    zero = jnp.zeros(next(iter(blocks[0][0].values())).shape[1])
    upper = {
        (i, j): sum(
            (_total(rows[i] * rows[j] * w) for rows, w in blocks if i in rows and j in rows), zero
        )
        for i in range(size)
        for j in range(i, size)
    }
    return jnp.stack(
        [upper[min(i, j), max(i, j)] for i in range(size) for j in range(size)]
    ).reshape(size, size, -1)


def _solve(normal: Array, right: Array, free: Array, damping: Array | float) -> Array:
    """Solve (normal + damping diag) x = right, shaped (size, k, sets), in the free parameters."""
    size = len(normal)
    eye, diagonal = np.eye(size)[..., None], jnp.stack([normal[k, k] for k in range(size)])
    scale = jnp.where(free & (diagonal > 0), jax.lax.rsqrt(diagonal), 0.0)
    matrix = jnp.where(eye > 0, 1 + _RIDGE + damping, normal * scale * scale[:, None])

    def eliminate(k: Any, both: Array) -> Array:
        row = both[k] / both[k, k]
        return jnp.where((jnp.arange(size) == k)[:, None, None], row, both - both[:, k, None] * row)

    both = jax.lax.fori_loop(
        0, size, eliminate, jnp.concatenate([matrix, right * scale[:, None]], 1)
    )
    return both[:, size:] * scale[:, None]


def _fit(
    shape: Shape,
    vector: Array,
    most: Array,
    start: Array,
    means: Any,
    weights: Array,
    floor: Array,
    pin: Pin | None,
) -> Fitted:
    models, samples, lower, upper = unpack(shape.layout, vector)
    lower, upper, size = lower[:, None], upper[:, None], len(start)
    logged, linear = np.array(shape.logged)[:, None], np.array(shape.linear, int)

    def look(theta: Array) -> _Point:
        blocks, pinned = [], jnp.zeros_like(floor)
        for k, (model, (doses, counts)) in enumerate(zip(models, samples, strict=True)):
            mean, rows = _curve(model, shape.places[k], theta, doses[:, None])
            blocks.append((mean - means[k], rows, counts[:, None] * weights[k]))
        if pin is not None:
            difference, rows = _difference(shape, models, theta, pin.dose[None])
            blocks.append((difference - pin.target, rows, pin.weight[None]))
            pinned = difference[0]
        blocks = [
            (r, {i: row * theta[i] if shape.logged[i] else row for i, row in rows.items()}, w)
            for r, rows, w in blocks
        ]
        squares = [_total(r * r * w) for r, _, w in blocks]
        slope = [
            sum(_total(r * w * rows[i]) for r, rows, w in blocks if i in rows) for i in range(size)
        ]
        normal = _normal(size, [(rows, w) for _, rows, w in blocks])
        return _Point(
            theta,
            jnp.asarray(sum(squares)),
            jnp.stack(slope),
            normal,
            jnp.stack(squares[: len(models)]),
            pinned,
        )

    def projected(theta: Array) -> _Point:
        point = look(theta)
        if not linear.size:
            return point
        step = _solve(
            point.normal[linear][:, linear], -point.slope[linear, None], jnp.array(True), 0.0
        )[:, 0]
        return look(
            jnp.stack(
                [
                    theta[i] + step[shape.linear.index(i)] if i in shape.linear else theta[i]
                    for i in range(size)
                ]
            )
        )

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        point, damping, bend, _, going, steps = state
        theta, first = point.theta, steps == 0
        free = ~((theta <= lower) & (point.slope > 0) | (theta >= upper) & (point.slope < 0))
        step = _solve(point.normal, -point.slope[:, None], free, damping)[:, 0]
        hope = -_total(step * point.slope)
        taken = step / bend
        moved = jnp.clip(
            jnp.where(logged, theta * jnp.exp(jnp.clip(taken, -2, 2)), theta + taken), lower, upper
        )
        trial = projected(jnp.where(first, theta, moved))
        scale = point.loss + floor
        better = first | (
            going & (trial.loss <= point.loss + 4e-16 * scale) & jnp.isfinite(_total(trial.slope))
        )
        whole = (
            _total(
                (logged & (jnp.abs(taken) > 2))
                + 0.0
                + (moved <= lower) * free
                + (moved >= upper) * free
            )
            == 0
        )
        secant = bend * _total((trial.slope - point.slope) * step) / jnp.maximum(hope, 1e-300)
        hope = jnp.where(first, jnp.inf, hope / jnp.maximum(scale, 1e-300))
        stalled = ~better & ((hope < 1e3 * _CONVERGED) | (damping > 1e8))
        return (
            jax.tree.map(lambda new, old: jnp.where(better, new, old), trial, point),
            jnp.where(better, damping / 10, jnp.maximum(damping * 10, 1e-4)),
            jnp.where(
                better & whole & ~first,
                jnp.clip(secant, 0.05, 50.0),
                jnp.where(better, 1.0, 2 * jnp.maximum(bend, 0.5)),
            ),
            jnp.where(going, hope, state[3]),
            going & (hope > _CONVERGED) & ~stalled,
            steps + 1,
        )

    zero = jnp.zeros_like(floor)
    blank = _Point(
        jnp.clip(start, lower, upper),
        zero,
        start * 0,
        jnp.zeros((size, *start.shape)),
        weights * 0,
        zero,
    )
    state = (blank, zero, zero + 1, zero, zero == 0, jnp.array(0))
    point, _, _, hope, going, _ = jax.lax.while_loop(
        lambda s: s[4].any() & (s[5] < most), advance, state
    )
    return Fitted(
        point.theta, point.misfit, (hope < _CLOSE) & jnp.isfinite(point.loss), point.pinned, going
    )


def _covariance(shape: Shape, vector: Array, theta: Array, weights: Array) -> Array:
    models, samples, _, _ = unpack(shape.layout, vector)
    blocks = [
        (_curve(model, shape.places[k], theta, doses[:, None])[1], counts[:, None] * weights[k])
        for k, (model, (doses, counts)) in enumerate(zip(models, samples, strict=True))
    ]
    normal = _normal(len(theta), blocks)
    return _solve(
        normal, jnp.broadcast_to(np.eye(len(theta))[..., None], normal.shape), jnp.array(True), 0.0
    )


def _spread(shape: Shape, vector: Array, theta: Array, weights: Array | None, doses: Array) -> Any:
    difference, rows = _difference(shape, unpack(shape.layout, vector)[0], theta, doses)
    if weights is None:
        return difference
    covariance = _covariance(shape, vector, theta, weights)
    apart = not set(shape.places[0]) & set(shape.places[1])
    blocks = shape.places if apart else [tuple(rows)]
    variance = sum(
        rows[i] * sum(covariance[i, j] * rows[j] for j in block) for block in blocks for i in block
    )
    return difference, jnp.sqrt(jnp.maximum(variance, 0.0))


def _means(shape: Shape, vector: Array, theta: Array) -> list[Array]:
    models, samples, _, _ = unpack(shape.layout, vector)
    return [
        _curve(m, places, theta, own[0][:, None])[0]
        for m, places, own in zip(models, shape.places, samples, strict=True)
    ]


means_of = Compiled(_means, static=1)
fit_sets = Compiled(_fit, static=1, options=TUNED)
covariance_of = Compiled(_covariance, static=1)
difference_of = Compiled(_spread, static=1, options=TUNED)
