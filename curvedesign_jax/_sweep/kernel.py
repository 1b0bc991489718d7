"""The compiled part of a sweep: a batch of rows in, a vector of results for each out."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._solvers.pipeline import solve_task
from .._solvers.scoring import criterion
from .._spec.compiled import TUNED, Compiled, fused
from .._spec.precision import Layout, unpack
from .._theory.task import make_task
from .table import with_row


class Recipe(NamedTuple):
    """What decides the compiled code.

    Attributes:
        layout: That of the problem, and of the designs to score if there are any.
        level: The effort of the Newton finish; None to score the designs.
        in_step: Whether rows run side by side under `vmap`, and not one after another.
    """

    layout: Layout
    paths: tuple[str, ...]
    supremum: bool
    level: int | None
    in_step: bool


def _row(recipe: Recipe, vector: Array, goal: Array, row: Array) -> Any:
    problem, designs, allocation = unpack(recipe.layout, vector)
    problem = with_row(problem, recipe.paths, row, recipe.supremum)
    if recipe.level is None:
        return criterion(problem, designs, allocation=allocation)
    found = solve_task(make_task(problem), recipe.level, None, None, None, goal, smooth=False)  # type: ignore[arg-type]
    return found.value, found.bound, found.code, found.plan


def batch(
    recipe: Recipe, vector: Array, goal: Array, rows: Float[Array, "batch paths"], count: Array
) -> Any:
    """Results for the first `count` rows.

    A CPU is fastest on one row after another, since under `vmap` every lane waits for the slowest.
    """
    one = jax.jit(lambda vector, goal, row: _row(recipe, vector, goal, row), inline=True)
    if recipe.in_step:
        return jax.vmap(one, (None, None, 0))(vector, goal, rows)

    def fill(k: Array, results: Any) -> Any:
        found = one(vector, goal, rows[k])
        return jax.tree.map(
            lambda into, each: jax.lax.dynamic_update_index_in_dim(into, each, k, 0), results, found
        )

    shapes = one.eval_shape(vector, goal, rows[0])
    return jax.lax.fori_loop(
        0, count, fill, jax.tree.map(lambda s: jnp.zeros((len(rows), *s.shape), s.dtype), shapes)
    )


def _fused_batch(recipe: Recipe, *arguments: Array) -> Any:
    return fused(lambda *inner: batch(recipe, *inner), *arguments)


compiled_batch = Compiled(batch, static=1)
fused_batch = Compiled(_fused_batch, static=1, options=TUNED)
