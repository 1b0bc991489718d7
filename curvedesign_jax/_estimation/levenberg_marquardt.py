"""The fitting engine: bounded maximum likelihood for every family, for many data sets at once.

It takes Levenberg-Marquardt steps on the deviance, with Fisher's information as the Hessian and a
secant estimate of the curvature that this leaves out. Where the deviance is a sum of squares, the
linear parameters are solved exactly after each step (variable projection).
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._runtime.blocks import arrays, in_turn, where_needed
from .._runtime.compiled import Compiled, is_light_work
from .._runtime.fusion import held
from .._runtime.options import ONE_THREAD, TUNED
from .._runtime.threads import cores
from .._runtime.values import Numbers
from .block_sizes import MANY_CELLS, block_size
from .data import Cells, Data
from .descent import (
    ACCEPTABLE_DECREASE,
    NEGLIGIBLE_DECREASE,
    STALLED,
    Bounds,
    LocalFits,
    PseudoObservation,
)
from .information import sum_shared_slots
from .objective import DescentInputs, Objective, Point, dot
from .system import System
from .tolerances import TINY

# A step on the log scale is at most this long, since the quadratic model is poor further out.
_MAX_LOG_STEP = 2.0
# A step that raises the loss by less than this share, two roundings, is not a failure.
_LOSS_ROUNDING = 4e-16
# Marquardt's factor, by which the damping falls after a good step and rises after a failed one.
_DAMPING_FACTOR = 10
# The damping starts at 0, so a failed step raises it to at least this.
_MIN_DAMPING_AFTER_FAILURE = 1e-4
# If a step with more damping than this still fails, no step will succeed.
_MAX_DAMPING = 1e8
# Just enough damping to keep a step finite where the data do not determine a parameter.
_SLIGHT_DAMPING = 1e-9
# A secant comes from one step and can be far off, so the curvature is kept within this range.
_CURVATURE_RANGE = (0.05, 50.0)
# The sets of a block wait for the slowest, so the slow ones are gathered for further passes.
# These are the most steps in each pass, for one, two and three passes.
_STEPS_BY_PASS = ((12,), (12, 30), (10, 32, 160))
# A part-empty block costs as much as a full one, so blocks are smaller where a fit costs more or
# there are few sets: with a pseudo-observation, and for light work or many cells.
_PENALISED_SETS_PER_CALL = 64
_SETS_PER_NARROW_CALL = 16


class _State(NamedTuple):
    """The best point so far, and how to step from it.

    Attributes:
        curvature: The curvature of the loss along the last step, relative to what Fisher's
            information predicts. The next step is divided by it.
        predicted_decrease: What the last Newton step expected to gain, as a share of the deviance.
        is_running: Whether the set has yet to converge or stall.
        steps: The number of steps taken, which is the same for all sets.
    """

    point: Point
    damping: Float[Array, " sets"]
    curvature: Float[Array, " sets"]
    predicted_decrease: Float[Array, " sets"]
    is_running: Bool[Array, " sets"]
    steps: Int[Array, ""]


def _free_parameters(
    objective: Objective,
    theta: Float[Array, "slots groups sets"],
    gradient: Float[Array, "slots groups sets"],
) -> Bool[Array, "slots groups sets"]:
    """Whether each parameter may move: it may not if it is on a limit, and downhill is outwards."""
    lower, upper = objective.inputs.bounds
    # On the log scale, the gradient of a negative parameter has the opposite sign.
    slope = sum_shared_slots(objective.system.own_slots, gradient) * jnp.where(upper < 0, -1, 1)
    return ~(((theta <= lower) & (slope >= 0)) | ((theta >= upper) & (slope <= 0)))


def _take_step(objective: Objective, state: _State) -> _State:
    """Try one step for each set, keep it if it lowers the loss, and adapt the damping.

    The first step only evaluates the start. That way the compiled loop holds the objective once.
    """
    point, damping, curvature, _, is_running, steps = state
    lower, upper = objective.inputs.bounds
    theta = point.theta
    is_first_step = steps == 0
    gradient = objective.gradient(point)
    is_free = _free_parameters(objective, theta, gradient)
    # What is `held` has many uses, for each of which XLA would otherwise compute it again.
    newton_step = held(objective.newton_step(point, is_free, damping))
    decrease = -dot(newton_step, gradient)
    step = newton_step / curvature
    factor = jnp.exp(jnp.clip(step, -_MAX_LOG_STEP, _MAX_LOG_STEP))
    moved = jnp.clip(jnp.where(objective.on_log_scale, theta * factor, theta + step), lower, upper)
    trial = objective.evaluate_projected(held(jnp.where(is_first_step, theta, moved)))

    deviance = point.loss + objective.floor
    new_gradient = objective.gradient(trial)
    is_no_worse = trial.loss <= point.loss + _LOSS_ROUNDING * deviance
    succeeded = is_no_worse & jnp.isfinite(dot(new_gradient, 1.0))
    is_accepted = held(1.0 * (is_first_step | (is_running & succeeded))) > 0

    # The secant measures the curvature only if the step was taken in full.
    was_shortened = objective.on_log_scale & (jnp.abs(step) > _MAX_LOG_STEP)
    hit_limit = is_free & ((moved <= lower) | (moved >= upper))
    is_full_step = dot(was_shortened | hit_limit, 1.0) == 0
    secant = curvature * dot(new_gradient - gradient, newton_step) / jnp.maximum(decrease, TINY)
    relative_decrease = jnp.where(is_first_step, jnp.inf, decrease / jnp.maximum(deviance, TINY))
    has_stalled = ~is_accepted & ((relative_decrease < STALLED) | (damping > _MAX_DAMPING))
    # After a failure the next step is at most half as long, and no longer than Newton's.
    without_secant = jnp.where(is_accepted, 1.0, 2 * jnp.maximum(curvature, 0.5))
    return _State(
        point=jax.tree.map(lambda new, old: jnp.where(is_accepted, new, old), trial, point),
        damping=jnp.where(
            is_accepted,
            damping / _DAMPING_FACTOR,
            jnp.maximum(damping * _DAMPING_FACTOR, _MIN_DAMPING_AFTER_FAILURE),
        ),
        curvature=jnp.where(
            is_accepted & is_full_step & ~is_first_step,
            jnp.clip(secant, *_CURVATURE_RANGE),
            without_secant,
        ),
        predicted_decrease=jnp.where(is_running, relative_decrease, state.predicted_decrease),
        is_running=is_running & (relative_decrease > NEGLIGIBLE_DECREASE) & ~has_stalled,
        steps=steps + 1,
    )


def _initial_state(inputs: DescentInputs) -> _State:
    """The state at the start, whose point has placeholders until the first step evaluates it."""
    theta = jnp.clip(inputs.start, *inputs.bounds)
    zeros = jnp.zeros_like(theta)
    zero_by_set = zeros[0, 0]
    information = jnp.zeros((len(theta), *theta.shape))
    point = Point(
        theta=theta,
        loss=zero_by_set,
        misfit=zeros[0],
        misfit_gradient=zeros,
        information=information,
        contrast=zero_by_set,
        contrast_gradient=None if inputs.pseudo_observation is None else zeros,
    )
    return _State(
        point=point,
        damping=zero_by_set,
        curvature=zero_by_set + 1,
        predicted_decrease=zero_by_set,
        is_running=zero_by_set == 0,
        steps=jnp.array(0),
    )


def _descend_block(
    target: str, max_steps: Int[Array, ""], common: tuple[System, Cells], inputs: DescentInputs
) -> LocalFits:
    """The compiled kernel: step a block of data sets until all have stopped, or the steps end."""
    objective = Objective(*common, target, inputs)
    state = jax.lax.while_loop(
        lambda state: state.is_running.any() & (state.steps < max_steps),
        lambda state: _take_step(objective, state),
        _initial_state(inputs),
    )
    point = state.point
    if inputs.pseudo_observation is None:
        unbounded_step = objective.newton_step(point, is_free=True, damping=_SLIGHT_DAMPING)
        gain_without_limits = -dot(unbounded_step, point.misfit_gradient)
    else:
        gain_without_limits = jnp.zeros_like(point.loss)
    return LocalFits(
        theta=point.theta,
        misfit=point.misfit,
        converged=(state.predicted_decrease < ACCEPTABLE_DECREASE) & jnp.isfinite(point.loss),
        contrast=point.contrast,
        unfinished=state.is_running,
        gain_without_limits=gain_without_limits,
    )


_compiled_descent = Compiled(_descend_block, static=1, options=(*TUNED, *ONE_THREAD))


def descend(
    system: System,
    data: Data,
    start: Float[Numbers, "slots groups sets"],
    bounds: Bounds,
    weights: Float[Numbers, "cells groups sets"],
    *,
    penalty: PseudoObservation | None = None,
    target: str = "curve",
    passes: int = len(_STEPS_BY_PASS),
    needed: Bool[Numbers, " sets"] | None = None,
) -> LocalFits:
    """Find a local minimum of the deviance of each data set, with fixed weights.

    Args:
        system: The curves.
        data: The data sets.
        start: The starting values. They are clipped to the bounds.
        bounds: The limits of the parameters. Equal ends hold a parameter.
        weights: One over the variance of an observation, apart from its family's variance. One row
            of them may serve all cells.
        penalty: A pseudo-observation of a contrast, whose penalty is added to the deviance.
        target: The kind of target in that contrast.
        passes: From 1 to 3. Fewer passes allow fewer steps, and so give rougher fits.
        needed: Which sets to fit; by default all. The others keep their start, and get an infinite
            misfit.
    """
    xp = arrays()
    groups, sets = start.shape[1:]
    sets_per_call = block_size(len(data.means), groups)
    if penalty is not None:
        sets_per_call = min(sets_per_call, _PENALISED_SETS_PER_CALL)
    has_many_cells = len(data.means) > MANY_CELLS
    if is_light_work() or has_many_cells:
        sets_per_call = min(sets_per_call, _SETS_PER_NARROW_CALL)
    # A call on few cells is over before another thread has started.
    threads = cores() if has_many_cells else 1

    def run_pass(fits: LocalFits, max_steps: Int[Numbers, ""]) -> LocalFits:
        # Without a pseudo-observation the target plays no part, so one kernel serves all targets.
        kernel = functools.partial(
            _compiled_descent, "curve" if penalty is None else target, max_steps
        )
        common = (system, data.cells)
        inputs = DescentInputs(fits.theta, bounds, data.means, data.within, weights, penalty)
        return where_needed(
            kernel, common, inputs, sets_per_call, fits.unfinished, otherwise=fits, threads=threads
        )

    zeros = xp.zeros(sets)
    unfinished = zeros == 0 if needed is None else needed
    not_yet_fitted = LocalFits(
        theta=start,
        misfit=xp.full((groups, sets), np.inf),
        converged=zeros > 0,
        contrast=zeros,
        unfinished=unfinished,
        gain_without_limits=zeros,
    )
    return in_turn(run_pass, not_yet_fitted, np.array(_STEPS_BY_PASS[passes - 1]))
