"""The fitting engine: bounded maximum likelihood for every family, for many data sets at once.

It takes Levenberg-Marquardt steps on the deviance, with Fisher's information as the Hessian and a
secant estimate of the curvature that this leaves out. Where the deviance is a sum of squares, the
linear parameters are solved exactly after each step (variable projection).
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._curves.targets import CURVE_TARGETS
from .._runtime.blocks import arrays, in_turn, where_needed
from .._runtime.compiled import Compiled, is_light_work
from .._runtime.fusion import held
from .._runtime.options import ONE_THREAD, TUNED
from .._runtime.threads import cores
from .data import Cells, Data
from .system import (
    MANY_CELLS,
    System,
    block_size,
    by_family,
    in_cells,
    independent,
    information,
    inverse_information_root,
    over_groups,
    targets,
    total,
)

# A fit has converged when it expects to gain less than this share of its deviance.
_CONVERGED = 1e-15
# It also stops at a step that fails and expected less than this share, which rounding can hide.
STALLED = 1e3 * _CONVERGED
# A fit that stops short counts as found if it expects to gain less than this share.
_CLOSE = 1e-8
# A parameter of one sign steps by a factor, of at most e to this power.
_LONGEST = 2.0
# The sets of a block wait for the slowest, so the slow ones are gathered for further passes.
# These are the steps of each pass, for one, two and three passes.
_PASSES = ((12,), (12, 30), (10, 32, 160))
_PINS_A_CALL = 64
_SETS_A_NARROW_CALL = 16


class PseudoObservation(NamedTuple):
    """A pseudo-observation of a contrast of the groups' targets at z."""

    z: Float[Any, " sets"]
    coefficients: Float[Any, "groups sets"]
    value: Float[Any, " sets"]
    weight: Float[Any, " sets"]


class Bounds(NamedTuple):
    """The limits of the parameters."""

    lower: Float[Any, "... sets"]
    upper: Float[Any, "... sets"]


class LocalFits(NamedTuple):
    """Where a descent ended.

    Attributes:
        misfit: Each group's weighted deviance from its cells' means.
        pinned: The value of the pinned contrast.
        unfinished: Whether the steps ran out.
        gain_without_limits: About how much lower the deviance would be without the limits.
    """

    theta: Float[Any, "slots groups sets"]
    misfit: Float[Any, "groups sets"]
    converged: Bool[Any, " sets"]
    pinned: Float[Any, " sets"]
    unfinished: Bool[Any, " sets"]
    gain_without_limits: Float[Any, " sets"]


class BestFits(NamedTuple):
    """The best fits. `misfit` is the deviance from the cells' means; `attempt` had their limits."""

    theta: Float[Any, "parameters 1 sets"]
    misfit: Float[Any, " sets"]
    converged: Bool[Any, " sets"]
    attempt: Int[Any, " sets"]


class _Sets(NamedTuple):
    """What each data set of a block has to itself."""

    start: Float[Any, "slots groups sets"]
    bounds: Bounds
    means: Float[Any, "cells groups sets"]
    within: Float[Any, "cells groups sets"]
    weights: Float[Any, "cells groups sets"]
    pin: PseudoObservation | None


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
    """The best point, and how to step from it. `predicted_decrease` is a share of the loss."""

    point: _Point
    damping: Array
    curvature: Array
    predicted_decrease: Array
    going: Array
    steps: Array


def _dot(first: Any, second: Any) -> Array:
    return total(total(first * second))


class _Objective:
    """The deviance of some data sets, with its pin. Parameters of one sign step by factors.

    Attributes:
        floor: The part of the deviance that no fit changes, or that is only rounding.
    """

    def __init__(self, system: System, cells: Cells, target: str, sets: _Sets) -> None:
        self.system = system
        self.cells = cells
        self.target = target
        self.sets = sets
        self.logged = (sets.bounds.lower > 0) | (sets.bounds.upper < 0)
        self.weights = cells.counts * sets.weights
        self.saturated = by_family(system, lambda family: family.saturated(sets.means))
        rounding = by_family(system, lambda family: family.rounding_error(sets.means))
        self.floor = _dot(sets.within, sets.weights) + _dot(rounding, self.weights)

    def at(self, theta: Array) -> _Point:
        means = self.sets.means
        predictor, rows, response, variance = in_cells(self.system, self.cells, theta)
        weights = self.weights
        if self.system.whitener is not None:
            means, response, *rows = independent(self.system, weights, [means, response, *rows])
            predictor = response
            weights = jnp.ones(())
        factors = jnp.where(self.logged, theta, 1.0)
        each = by_family(self.system, lambda family: family.misfit(predictor, means))
        misfit = total(weights * (each + self.saturated))
        scores = weights * (response - means)
        slope = jnp.stack([total(scores * row) for row in rows]) * factors
        matrix = information(rows, weights * variance) * factors * factors[:, None]
        if (pin := self.sets.pin) is None:
            return _Point(theta, total(misfit), misfit, slope, matrix, 0 * self.floor, None)
        values, rows = targets(self.system, self.target, theta, pin.z[None, None])
        used = pin.coefficients != 0
        pinned = total(jnp.where(used, values[0] * pin.coefficients, 0.0))
        loss = total(misfit) + pin.weight * (pinned - pin.value) ** 2
        pin_slope = jnp.where(used, jnp.concatenate(rows) * pin.coefficients * factors, 0.0)
        return _Point(theta, loss, misfit, slope, matrix, pinned, pin_slope)

    def slope(self, point: _Point) -> Array:
        """Half the gradient of the loss, by group."""
        if (pin := self.sets.pin) is None or point.pin_slope is None:
            return point.slope
        return point.slope + pin.weight * (point.pinned - pin.value) * point.pin_slope

    def step(self, point: _Point, free: Any, damping: Any, slots: Any = slice(None)) -> Array:
        """The damped Newton step in some slots. The pin adds a matrix of rank one."""
        is_own = np.arange(len(point.slope))[slots] < self.system.own
        own = int(is_own.sum())
        root = inverse_information_root(own, point.matrix[slots][:, slots], free, damping)

        def standard(vector: Array) -> Array:
            return over_groups(own, total((root * vector[slots]).swapaxes(0, 1)))

        slope = standard(point.slope)
        if (pin := self.sets.pin) is not None and point.pin_slope is not None:
            along = standard(point.pin_slope)
            once = along / np.where(is_own, 1, point.slope.shape[1])[:, None, None]
            missed = point.pinned - pin.value - _dot(once, slope)
            slope += along * pin.weight * missed / (1 + pin.weight * _dot(once, along))
        return -total(root * slope[:, None])

    def projected(self, theta: Array) -> _Point:
        """The point with its linear parameters solved for."""
        point = self.at(theta)
        linear = np.array(self.system.linear_slots, int)
        if not linear.size or self.target not in CURVE_TARGETS:
            return point
        free = self.system.linear & (self.sets.bounds.lower < self.sets.bounds.upper)
        step = held(self.step(point, free[linear], 0.0, linear))
        moves = dict(zip(self.system.linear_slots, step, strict=True))
        return self.at(jnp.stack([row + moves.get(slot, 0.0) for slot, row in enumerate(theta)]))


def _advance(objective: _Objective, state: _State) -> _State:
    point, damping, curvature, _, going, steps = state
    lower, upper = objective.sets.bounds
    theta = point.theta
    is_first_step = steps == 0
    slope = objective.slope(point)
    falls = over_groups(objective.system.own, slope) * jnp.where(upper < 0, -1, 1)
    free = ~((theta <= lower) & (falls >= 0) | (theta >= upper) & (falls <= 0))
    # What is `held` has many users, for each of which XLA would work it out again.
    step = held(objective.step(point, free, damping))
    predicted_decrease = -_dot(step, slope)
    taken = step / curvature
    factor = jnp.exp(jnp.clip(taken, -_LONGEST, _LONGEST))
    moved = jnp.clip(jnp.where(objective.logged, theta * factor, theta + taken), lower, upper)
    trial = objective.projected(held(jnp.where(is_first_step, theta, moved)))

    scale = point.loss + objective.floor
    new_slope = objective.slope(trial)
    gains = (trial.loss <= point.loss + 4e-16 * scale) & jnp.isfinite(_dot(new_slope, 1.0))
    better = held(1.0 * (is_first_step | (going & gains))) > 0
    too_long = objective.logged & (jnp.abs(taken) > _LONGEST)
    stopped = free & ((moved <= lower) | (moved >= upper))
    is_whole_step = _dot(too_long | stopped, 1.0) == 0
    secant = curvature * _dot(new_slope - slope, step) / jnp.maximum(predicted_decrease, 1e-300)
    predicted_decrease = jnp.where(
        is_first_step, jnp.inf, predicted_decrease / jnp.maximum(scale, 1e-300)
    )
    stalled = ~better & ((predicted_decrease < STALLED) | (damping > 1e8))
    reset = jnp.where(better, 1.0, 2 * jnp.maximum(curvature, 0.5))
    return _State(
        jax.tree.map(lambda new, old: jnp.where(better, new, old), trial, point),
        jnp.where(better, damping / 10, jnp.maximum(damping * 10, 1e-4)),
        jnp.where(better & is_whole_step & ~is_first_step, jnp.clip(secant, 0.05, 50.0), reset),
        jnp.where(going, predicted_decrease, state.predicted_decrease),
        going & (predicted_decrease > _CONVERGED) & ~stalled,
        steps + 1,
    )


def _descend(target: str, most: Array, common: tuple[System, Cells], sets: _Sets) -> LocalFits:
    objective = _Objective(*common, target, sets)
    theta = jnp.clip(sets.start, *sets.bounds)
    empty = jnp.zeros_like(theta)
    zero = empty[0, 0]
    matrix = jnp.zeros((len(theta), *theta.shape))
    blank = _Point(theta, zero, empty[0], empty, matrix, zero, None if sets.pin is None else empty)
    state = jax.lax.while_loop(
        lambda state: state.going.any() & (state.steps < most),
        lambda state: _advance(objective, state),
        _State(blank, zero, zero + 1, zero, zero == 0, jnp.array(0)),
    )
    point = state.point
    gain_without_limits = (
        zero if sets.pin else -_dot(objective.step(point, True, 1e-9), point.slope)
    )
    converged = (state.predicted_decrease < _CLOSE) & jnp.isfinite(point.loss)
    return LocalFits(
        point.theta, point.misfit, converged, point.pinned, state.going, gain_without_limits
    )


_compiled = Compiled(_descend, static=1, options=(*TUNED, *ONE_THREAD))


def descend(
    system: System,
    data: Data,
    start: Float[Any, "slots groups sets"],
    bounds: Bounds,
    weights: Float[Any, "cells groups sets"],
    *,
    pin: PseudoObservation | None = None,
    target: str = "curve",
    passes: int = len(_PASSES),
    needed: Bool[Any, " sets"] | None = None,
) -> LocalFits:
    """Local fits with fixed weights, of the `needed` sets. Fewer `passes` give rougher ones.

    `weights` are one over the variance of an observation, apart from its family's. One row of them
    may serve all cells.
    """
    xp = arrays()
    groups, count = start.shape[1:]
    size = block_size(len(data.means), groups)
    if pin is not None:
        size = min(size, _PINS_A_CALL)
    has_many_cells = len(data.means) > MANY_CELLS
    if is_light_work() or has_many_cells:
        size = min(size, _SETS_A_NARROW_CALL)
    # A call on few cells is over before another thread has started.
    threads = cores() if has_many_cells else 1

    def one_pass(found: LocalFits, steps: Any) -> LocalFits:
        kernel = functools.partial(_compiled, "curve" if pin is None else target, steps)
        sets = _Sets(found.theta, bounds, data.means, data.within, weights, pin)
        common = (system, data.cells)
        return where_needed(kernel, common, sets, size, found.unfinished, found, threads)

    zero = xp.zeros(count)
    unfinished = zero == 0 if needed is None else needed
    blank = LocalFits(start, xp.full((groups, count), np.inf), zero > 0, zero, unfinished, zero)
    return in_turn(one_pass, blank, np.array(_PASSES[passes - 1]))
