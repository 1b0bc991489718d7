"""Gradient descent with optax, on sigmoid points and softmax weights."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._theory.basis import Basis
from .._theory.task import Task
from .landscape import Landscape, Position, grid_criterion

# p = 200 stands in for the supremum, which has no gradient at the optimum.
_SOFTNESS = 1 / 200
_RATE = 0.1
# A sigmoid reaches neither end. The Newton finish puts these points exactly there.
_EDGE = 1e-4


def polish(
    task: Task, basis: Basis, land: Landscape, first: Position, steps: int
) -> tuple[Position, Float[Array, " steps"]]:
    """The best position found from `first`, and the criterion before each step."""
    import optax  # Slow to import, and needed only here.

    def position(free: Position) -> Position:
        shares = jax.nn.softmax(free.allocation, 0) if task.free_allocation else free.allocation
        return Position(jax.nn.sigmoid(free.places), jax.nn.softmax(free.weights, 1), shares)

    def loss(free: Position) -> tuple[Array, Array]:
        criterion = functools.partial(grid_criterion, task, basis, land, position(free))
        return jnp.log(criterion(_SOFTNESS)), criterion()

    optimiser = optax.adam(optax.cosine_decay_schedule(_RATE, steps, 0.02), b1=0.7)

    def step(state: tuple[Any, ...], _: None) -> tuple[tuple[Any, ...], Array]:
        free, memory, kept, least = state
        gradient, value = jax.grad(loss, has_aux=True)(free)
        updates, memory = optimiser.update(jax.tree.map(jnp.nan_to_num, gradient), memory)
        kept = jax.tree.map(lambda new, old: jnp.where(value < least, new, old), free, kept)
        return (optax.apply_updates(free, updates), memory, kept, jnp.minimum(value, least)), value

    places = jnp.clip(first.places, _EDGE, 1 - _EDGE)
    logs = [jnp.log(jnp.maximum(each, _EDGE)) for each in first[1:]]
    free = Position(jnp.log(places / (1 - places)), *logs)
    state, history = jax.lax.scan(step, (free, optimiser.init(free), free, jnp.inf), length=steps)
    return position(state[2]), history
