"""Refining a design with optax. A sigmoid and a softmax keep its points and weights feasible."""

import functools
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._theory.basis import Basis
from .._theory.task import Task
from .effort import OwnOptimiser
from .landscape import Landscape, Position, grid_criterion

if TYPE_CHECKING:
    from optax import OptState

# The scan's carry: the current position, the optimiser's state, the best position and its
# criterion.
_State = tuple[Position, "OptState", Position, Array | float]
# p = 200 stands in for the supremum, which has no gradient at the optimum.
_SOFTNESS = 1 / 200
_LEARNING_RATE = 0.1
# A sigmoid never reaches 0 or 1, so points start this far inside. Newton's method later moves them
# onto the ends.
_EDGE = 1e-4


def polish(
    task: Task, basis: Basis, land: Landscape, first: Position, steps: int, own: OwnOptimiser | None
) -> tuple[Position, Float[Array, " steps"]]:
    """The best position found from `first`, and the criterion before each step.

    The optimiser is the user's `own`, or else Adam with a learning rate that falls.
    """
    import optax  # Slow to import, and needed only here.

    def position(unconstrained: Position) -> Position:
        shares = (
            jax.nn.softmax(unconstrained.allocation, 0)
            if task.free_allocation
            else unconstrained.allocation
        )
        return Position(
            jax.nn.sigmoid(unconstrained.places), jax.nn.softmax(unconstrained.weights, 1), shares
        )

    def loss(unconstrained: Position) -> tuple[Array, Array]:
        criterion = functools.partial(grid_criterion, task, basis, land, position(unconstrained))
        return jnp.log(criterion(_SOFTNESS)), criterion()

    adam = optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, steps, 0.02), b1=0.7)
    optimiser = optax.with_extra_args_support(adam if own is None else own.transformation)

    def step(state: _State, _: None) -> tuple[_State, Array]:
        unconstrained, optimiser_state, best, best_value = state
        (current, value), gradient = jax.value_and_grad(loss, has_aux=True)(unconstrained)
        gradient = jax.tree.map(jnp.nan_to_num, gradient)
        updates, optimiser_state = optimiser.update(
            gradient,
            optimiser_state,
            unconstrained,
            value=current,
            grad=gradient,
            value_fn=lambda other: loss(other)[0],
        )
        best = jax.tree.map(
            lambda new, old: jnp.where(value < best_value, new, old), unconstrained, best
        )
        return (
            optax.apply_updates(unconstrained, updates),
            optimiser_state,
            best,
            jnp.fmin(value, best_value),
        ), value

    places = jnp.clip(first.places, _EDGE, 1 - _EDGE)
    logs = [jnp.log(jnp.maximum(each, _EDGE)) for each in first[1:]]
    unconstrained = Position(jnp.log(places / (1 - places)), *logs)
    start: _State = (unconstrained, optimiser.init(unconstrained), unconstrained, jnp.inf)
    state, history = jax.lax.scan(step, start, length=steps)
    return position(state[2]), history
