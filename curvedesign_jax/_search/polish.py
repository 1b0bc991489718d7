"""Refining a design with Adam. A sigmoid and a softmax keep its points and weights feasible."""

import functools
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._theory.basis import Basis
from .._theory.task import Task
from .landscape import Landscape, Position, grid_criterion

if TYPE_CHECKING:
    from optax import OptState

# The scan's carry: the current position, Adam's state, the best position and its criterion.
_State = tuple[Position, "OptState", Position, Array | float]
# p = 200 stands in for the supremum, which has no gradient at the optimum.
_SOFTNESS = 1 / 200
_LEARNING_RATE = 0.1
# A sigmoid never reaches 0 or 1, so points start this far inside. Newton's method later moves them
# onto the ends.
_EDGE = 1e-4


def polish(
    task: Task, basis: Basis, land: Landscape, first: Position, steps: int
) -> tuple[Position, Float[Array, " steps"]]:
    """The best position found from `first`, and the criterion before each step."""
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

    optimiser = optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, steps, 0.02), b1=0.7)

    def step(state: _State, _: None) -> tuple[_State, Array]:
        unconstrained, optimiser_state, best, best_value = state
        gradient, value = jax.grad(loss, has_aux=True)(unconstrained)
        updates, optimiser_state = optimiser.update(
            jax.tree.map(jnp.nan_to_num, gradient), optimiser_state
        )
        best = jax.tree.map(
            lambda new, old: jnp.where(value < best_value, new, old), unconstrained, best
        )
        return (
            optax.apply_updates(unconstrained, updates),
            optimiser_state,
            best,
            jnp.minimum(value, best_value),
        ), value

    places = jnp.clip(first.places, _EDGE, 1 - _EDGE)
    logs = [jnp.log(jnp.maximum(each, _EDGE)) for each in first[1:]]
    unconstrained = Position(jnp.log(places / (1 - places)), *logs)
    start: _State = (unconstrained, optimiser.init(unconstrained), unconstrained, jnp.inf)
    state, history = jax.lax.scan(step, start, length=steps)
    return position(state[2]), history
