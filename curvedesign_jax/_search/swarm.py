"""A particle swarm, which finds the basin of the optimum."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt32

from .._runtime.batching import map_last_axis
from .._theory.basis import Basis
from .._theory.task import Task
from .landscape import Landscape, Position, grid_criterion

# The constriction coefficients of Clerc and Kennedy, with which a swarm converges.
_INERTIA = 0.7298
_ACCELERATION = 1.4962
# Weights stay above 0, so that they can always be normalised.
_LEAST_WEIGHT = 1e-3


def swarm(
    task: Task,
    basis: Basis,
    land: Landscape,
    first: Position,
    key: UInt32[Array, "2"],
    particles: int,
    steps: int,
) -> tuple[Position, Float[Array, " steps"]]:
    """Run the swarm, and return its best position and the best value after each step.

    One particle starts at `first`, and the others at random.
    """
    start = jnp.concatenate([each.reshape(-1) for each in first])
    count = first.places.size
    floor = jnp.where(jnp.arange(start.size) < count, 0.0, _LEAST_WEIGHT)[:, None]
    draws = jax.random.uniform(
        jax.random.wrap_key_data(key, impl="threefry2x32"), (5, start.size, particles), jnp.float32
    ).astype(float)

    def position(place: Float[Array, " coordinates"]) -> Position:
        places, weights, allocation = jnp.split(place, [count, 2 * count])
        shape = first.places.shape
        return Position(places.reshape(shape), weights.reshape(shape), allocation)

    criteria = map_last_axis(
        lambda place: grid_criterion(task, basis, land, position(place)),
        is_arithmetic=task.is_arithmetic,
    )

    def global_best(personal_best: Array, personal_best_value: Array) -> Array:
        return jax.lax.dynamic_slice_in_dim(personal_best, personal_best_value.argmin(), 1, 1)

    def advance(state: tuple[Array, ...], step: Array) -> tuple[tuple[Array, ...], Array]:
        place, velocity, personal_best, personal_best_value = state
        value = criteria(place)
        better = value < personal_best_value
        personal_best = jnp.where(better, place, personal_best)
        personal_best_value = jnp.where(better, value, personal_best_value)
        # The numbers (a + step b) mod 1, for uniform a and b, are pairwise independent, and far
        # cheaper than new draws.
        uniforms = draws[1:3] + step * draws[3:]
        uniforms -= jnp.floor(uniforms)
        velocity = _INERTIA * velocity + _ACCELERATION * (
            uniforms[0] * (personal_best - place)
            + uniforms[1] * (global_best(personal_best, personal_best_value) - place)
        )
        return (
            jnp.clip(place + velocity, floor, 1.0),
            velocity,
            personal_best,
            personal_best_value,
        ), personal_best_value.min()

    place = jnp.maximum(draws[0].at[:, 0].set(start), floor)
    state: tuple[Array, ...] = (place, jnp.zeros_like(place), place, jnp.full(particles, jnp.inf))
    (_, _, personal_best, personal_best_value), history = jax.lax.scan(
        advance, state, jnp.arange(float(steps))
    )
    return position(global_best(personal_best, personal_best_value)[:, 0]), history
