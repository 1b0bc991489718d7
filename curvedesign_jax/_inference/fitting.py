"""The fitting engine: bounded maximum likelihood for every family, for many data sets at once.

It takes Levenberg-Marquardt steps on the deviance, with Fisher's information as the Hessian and a
secant estimate of the curvature that this leaves out. For a normal response the linear parameters
are solved exactly after each step (variable projection).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy
from jaxtyping import Array, Bool, Float

from .._runtime.compiled import Compiled
from .._runtime.options import TUNED
from .kernels import (
    Cells,
    Shape,
    by_family,
    information,
    inverse_root,
    pooled,
    predictors,
    targets,
    total,
)

# A fit has converged when it expects to gain less than this share of its deviance.
_CONVERGED = 1e-15
# A fit that stops short counts as found if it expects to gain less than this share.
_CLOSE = 1e-8


class Pin(NamedTuple):
    """A pseudo-observation of a contrast of the groups' targets at z."""

    z: Float[Any, " sets"]
    coefficients: Float[Any, "groups sets"]
    value: Float[Any, " sets"]
    weight: Float[Any, " sets"]


class Fits(NamedTuple):
    """What to fit, for each data set.

    Attributes:
        weights: One over each group's variance.
        floor: The part of the deviance that no fit changes.
    """

    start: Float[Any, "slots groups sets"]
    lower: Float[Any, "slots groups sets"]
    upper: Float[Any, "slots groups sets"]
    means: Float[Any, "cells groups sets"]
    weights: Float[Any, "groups sets"]
    floor: Float[Any, " sets"]
    pin: Pin | None


class Fitted(NamedTuple):
    """The estimates.

    Attributes:
        misfit: Each group's weighted deviance from its cells' means.
        pinned: The value of the pinned contrast.
        unfinished: Whether the steps ran out.
        held_back: About how much lower the deviance would be without the limits.
    """

    theta: Float[Any, "slots groups sets"]
    misfit: Float[Any, "groups sets"]
    converged: Bool[Any, " sets"]
    pinned: Float[Any, " sets"]
    unfinished: Bool[Any, " sets"]
    held_back: Float[Any, " sets"]


class _Point(NamedTuple):
    """Parameters with their loss, half its gradient and Hessian in the data, and the pin's part."""

    theta: Array
    loss: Array
    misfit: Array
    slope: Array
    matrix: Array
    pinned: Array
    pin_slope: Array | None


class _State(NamedTuple):
    """The best point, and how to step from it. `hope` is the share that the last step expected."""

    point: _Point
    damping: Array
    curvature: Array
    hope: Array
    going: Array
    steps: Array


def _saturated(family: str, means: Array) -> Array:
    """Half the deviance's term that depends on the data alone."""
    if family == "binomial":
        return xlogy(means, means) + xlogy(1 - means, 1 - means)
    return xlogy(means, means) - means if family == "poisson" else 0 * means


def _deviance(family: str, predictor: Array, means: Array, saturated: Array) -> Array:
    if family == "normal":
        return (predictor - means) ** 2
    if family == "poisson":
        return 2 * (jnp.exp(predictor) - means * predictor + saturated)
    softplus = jnp.maximum(predictor, 0) + jnp.log1p(jnp.exp(-jnp.abs(predictor)))
    return 2 * (softplus - means * predictor + saturated)


def _dot(first: Array, second: Array) -> Array:
    return total(total(first * second))


class _Objective:
    """The deviance of some data sets, with its pin. Parameters of one sign step by factors."""

    def __init__(self, shape: Shape, target: str, cells: Cells, fits: Fits) -> None:
        self.shape, self.target, self.cells, self.fits = shape, target, cells, fits
        self.logged = (fits.lower > 0) | (fits.upper < 0)
        self.saturated = by_family(shape, lambda family: _saturated(family, fits.means))

    def at(self, theta: Array) -> _Point:
        shape, fits, pin = self.shape, self.fits, self.fits.pin
        predictor, rows, response, variance = predictors(shape, self.cells, theta)
        weights, factors = self.cells.counts * fits.weights, jnp.where(self.logged, theta, 1.0)
        each = by_family(shape, lambda f: _deviance(f, predictor, fits.means, self.saturated))
        misfit, scores = total(weights * each), weights * (response - fits.means)
        slope = jnp.stack([total(scores * row) for row in rows]) * factors
        matrix = information(rows, weights * variance) * factors * factors[:, None]
        if pin is None:
            return _Point(theta, total(misfit), misfit, slope, matrix, 0 * fits.floor, None)
        values, rows = targets(shape, self.cells, self.target, theta, pin.z[None, None])
        used = pin.coefficients != 0
        pinned = total(jnp.where(used, values[0] * pin.coefficients, 0.0))
        loss = total(misfit) + pin.weight * (pinned - pin.value) ** 2
        pin_slope = jnp.where(used, jnp.concatenate(rows) * pin.coefficients * factors, 0.0)
        return _Point(theta, loss, misfit, slope, matrix, pinned, pin_slope)

    def slope(self, point: _Point) -> Array:
        """Half the gradient of the loss, by group."""
        if (pin := self.fits.pin) is None or point.pin_slope is None:
            return point.slope
        return point.slope + pin.weight * (point.pinned - pin.value) * point.pin_slope

    def step(self, point: _Point, free: Any, damping: Any, slots: Any = slice(None)) -> Array:
        """The damped Newton step in some slots. The pin adds a matrix of rank one."""
        chosen = np.arange(len(point.slope))[slots]
        own, groups = int((chosen < self.shape.own).sum()), point.slope.shape[1]
        root = inverse_root(own, point.matrix[slots][:, slots], free, damping)

        def standard(vector: Array) -> Array:
            return pooled(own, total((root * vector[slots]).swapaxes(0, 1)))

        slope = standard(point.slope)
        if (pin := self.fits.pin) is not None and point.pin_slope is not None:
            along = standard(point.pin_slope)
            once = along / np.where(chosen < self.shape.own, 1, groups)[:, None, None]
            missed = point.pinned - pin.value - _dot(once, slope)
            slope += along * pin.weight * missed / (1 + pin.weight * _dot(once, along))
        return -total(root * slope[:, None])

    def projected(self, theta: Array) -> _Point:
        """The point with its linear parameters solved for."""
        point, linear = self.at(theta), np.array(self.shape.linear, int)
        if not linear.size or (self.fits.pin is not None and self.target != "curve"):
            return point
        free = (self.cells.linear > 0) & (self.fits.lower < self.fits.upper)
        step = self.step(point, free[linear], 0.0, linear)
        moves = dict(zip(self.shape.linear, step, strict=True))
        return self.at(jnp.stack([row + moves.get(slot, 0.0) for slot, row in enumerate(theta)]))


def _advance(objective: _Objective, state: _State) -> _State:
    point, damping, curvature, _, going, steps = state
    theta, first, fits, logged = point.theta, steps == 0, objective.fits, objective.logged
    slope = objective.slope(point)
    falls = pooled(objective.shape.own, slope) * jnp.where(fits.upper < 0, -1, 1)
    free = ~((theta <= fits.lower) & (falls >= 0) | (theta >= fits.upper) & (falls <= 0))
    step = objective.step(point, free, damping)
    hope, taken = -_dot(step, slope), step / curvature
    moved = jnp.where(logged, theta * jnp.exp(jnp.clip(taken, -2, 2)), theta + taken)
    moved = jnp.clip(moved, fits.lower, fits.upper)
    trial = objective.projected(jnp.where(first, theta, moved))
    scale, new_slope = point.loss + fits.floor, objective.slope(trial)
    gains = (trial.loss <= point.loss + 4e-16 * scale) & jnp.isfinite(_dot(new_slope, 1.0))  # type: ignore[arg-type]
    better = first | (going & gains)
    cut = (logged & (jnp.abs(taken) > 2)) | (free & ((moved <= fits.lower) | (moved >= fits.upper)))
    whole = _dot(cut * 1.0, 1.0) == 0  # type: ignore[arg-type]
    secant = curvature * _dot(new_slope - slope, step) / jnp.maximum(hope, 1e-300)
    hope = jnp.where(first, jnp.inf, hope / jnp.maximum(scale, 1e-300))
    stalled = ~better & ((hope < 1e3 * _CONVERGED) | (damping > 1e8))
    reset = jnp.where(better, 1.0, 2 * jnp.maximum(curvature, 0.5))
    return _State(
        jax.tree.map(lambda new, old: jnp.where(better, new, old), trial, point),
        jnp.where(better, damping / 10, jnp.maximum(damping * 10, 1e-4)),
        jnp.where(better & whole & ~first, jnp.clip(secant, 0.05, 50.0), reset),
        jnp.where(going, hope, state.hope),
        going & (hope > _CONVERGED) & ~stalled,
        steps + 1,
    )


def _fit(shape: Shape, target: str, cells: Cells, most: Array, fits: Fits) -> Fitted:
    objective, zero = _Objective(shape, target, cells, fits), jnp.zeros_like(fits.floor)
    theta = jnp.clip(fits.start, fits.lower, fits.upper)
    empty = jnp.zeros_like(theta)
    matrix, pin_slope = jnp.zeros((len(theta), *theta.shape)), None if fits.pin is None else empty
    blank = _Point(theta, zero, empty[0], empty, matrix, zero, pin_slope)
    state = jax.lax.while_loop(
        lambda state: state.going.any() & (state.steps < most),
        lambda state: _advance(objective, state),
        _State(blank, zero, zero + 1, zero, zero == 0, jnp.array(0)),
    )
    point = state.point
    held_back = zero if fits.pin else -_dot(objective.step(point, True, 1e-9), point.slope)
    converged = (state.hope < _CLOSE) & jnp.isfinite(point.loss)
    return Fitted(point.theta, point.misfit, converged, point.pinned, state.going, held_back)


fit_sets = Compiled(_fit, static=2, options=TUNED)
