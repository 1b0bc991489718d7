"""The compiled part of a sweep: a batch of rows in, a vector of results for each out."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._planning.scoring import criterion
from .._runtime.compiled import Compiled
from .._runtime.options import TUNED
from .._runtime.precision import Layout, unpack
from .._search.effort import effort_for
from .._search.newton.rounds import zeros
from .._search.pipeline import Neighbour, own_optima, run_after
from .._theory.statement import make_task
from .table import with_row


class Recipe(NamedTuple):
    """What decides the compiled code.

    Attributes:
        layout: That of the problem, and of the designs to score if there are any.
        level: The effort of the Newton finish; None to score the designs.
        in_step: Whether rows run side by side under `vmap`, and not one after another.
        chained: Whether a row may start from the optimum of the one before it.
    """

    layout: Layout
    paths: tuple[str, ...]
    supremum: bool
    level: int | None
    in_step: bool
    chained: bool


def _row(
    recipe: Recipe, vector: Array, goal: Array, row: Array, near: Neighbour | None = None
) -> tuple[Any, Neighbour | None]:
    """A row's results, and what the next row starts from if they are chained."""
    problem, designs, allocation = unpack(recipe.layout, vector)
    problem = with_row(problem, recipe.paths, row, recipe.supremum)
    if recipe.level is None:
        return criterion(problem, designs, allocation=allocation), None
    task = make_task(problem)
    if task.maximin:
        optima, bounds = own_optima(task, recipe.level, goal, differentiable=False)
        task = dataclasses.replace(task, reference=optima, trust=bounds.min())
    found, near = run_after(task, effort_for(task, recipe.level), goal, near)
    return (found.value, found.bound, found.code, found.plan), near if recipe.chained else None


def batch(
    recipe: Recipe,
    vector: Array,
    goal: Array,
    rows: Float[Array, "batch paths"],
    close: Bool[Array, " batch"],
    count: Array,
) -> Any:
    """Results for the first `count` rows. In a chain, a `close` one follows the row before it.

    A CPU is fastest on one row after another, since under `vmap` every lane waits for the slowest.
    """
    one = jax.jit(lambda *arguments: _row(recipe, *arguments), inline=True)
    if recipe.in_step:
        return jax.vmap(one, (None, None, 0))(vector, goal, rows)[0]

    def fill(k: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        found, near = one(vector, goal, rows[k], carry[1] and carry[1].only_if(close[k]))
        put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=k, axis=0)
        return jax.tree.map(put, carry[0], found), near

    shapes, near = one.eval_shape(vector, goal, rows[0], None)
    results = jax.tree.map(lambda s: jnp.zeros((len(rows), *s.shape), s.dtype), shapes)
    return jax.lax.fori_loop(0, count, fill, (results, zeros(near)))[0]


compiled_batch = Compiled(batch, static=1)
fused_batch = Compiled(batch, static=1, options=TUNED, whole=True)
