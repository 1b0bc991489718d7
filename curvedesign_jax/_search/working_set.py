"""Long lists of arms: solve on a working set, score every arm, take the best in, and repeat."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._runtime.linalg import best, take
from .._theory.basis import Basis, lists_of, usable
from .._theory.bound import Verdict, assess
from .._theory.factors import factors
from .._theory.information import Plan
from .._theory.task import KEPT_ARMS, WORKING_ARMS, Atoms, Task
from .newton.rounds import Effort, Finish, finish, witness_of
from .newton.start import for_groups


def _on_arms_of(task: Task, basis: Basis, plan: Plan) -> tuple[Task, Basis]:
    """The task and its basis, with the arms of a plan as the working sets."""
    assert task.arms is not None
    lists = lists_of(task, plan.designs.points.shape[1])
    numbers = plan.designs.points[:, :WORKING_ARMS]
    is_earlier = np.tri(WORKING_ARMS, k=-1, dtype=bool)
    is_repeat = ((numbers[..., None] == numbers[:, None]) & is_earlier).any(-1)
    is_repeat &= np.array(task.arms.are_long)[:, None]
    upper = lists.upper.at[:, :WORKING_ARMS].multiply(~is_repeat)
    task = dataclasses.replace(task, lists=lists._replace(doses=plan.designs.points, upper=upper))
    return task, basis._replace(h=factors(task, plan.designs.points))


def _with_best_arms(task: Task, plan: Plan, verdict: Verdict) -> Plan:
    """The same designs on new working sets: their support, its rivals, and the best of all arms."""
    assert task.arms is not None and verdict.entries is not None
    points, weights = (each[: task.designs] for each in plan.designs)
    level = verdict.sensitivity / verdict.sensitivity.max(-1, keepdims=True)
    level *= lists_of(task, points.shape[1]).upper[: task.designs]
    kept = best(jnp.where(weights > 0, 2 + weights, level)[:, :WORKING_ARMS], KEPT_ARMS)
    new_points = jnp.concatenate(
        [take(points, kept), verdict.entries, points[:, WORKING_ARMS:]], -1
    )
    new_weights = jnp.zeros_like(weights).at[:, :KEPT_ARMS].set(take(weights, kept))
    new_weights /= new_weights.sum(-1, keepdims=True)
    is_long = np.array(task.arms.are_long)[: task.designs, None]
    designs = Atoms(
        jnp.where(is_long, new_points, points), jnp.where(is_long, new_weights, weights)
    )
    return Plan(for_groups(task, designs), plan.allocation)


def _one_pass(
    task: Task, basis: Basis, effort: Effort, plan: Plan, goal: Array
) -> tuple[Finish, Float[Array, "rounds 3"]]:
    """The optimum on a plan's working sets, with its bound among all arms.

    Its plan lies on the next working sets.
    """
    task, basis = _on_arms_of(task, basis, plan)
    assert task.arms is not None
    as_if_whole = dataclasses.replace(task.arms, are_long=(False,) * task.groups)
    found, history = finish(dataclasses.replace(task, arms=as_if_whole), basis, effort, plan, goal)
    witness = witness_of(found.end.setting, found.state)
    verdict = assess(task, basis, found.plan, witness, effort.peaks, effort.crowds)
    return found._replace(
        plan=_with_best_arms(task, found.plan, verdict),
        value=jnp.where(usable(basis), verdict.value, found.value),
        bound=jnp.minimum(found.bound, verdict.bound),
    ), history


def finish_on_all_arms(
    task: Task, basis: Basis, effort: Effort, plan: Plan, goal: Array
) -> tuple[Finish, Float[Array, "rounds 3"]]:
    """`finish` for a task with long lists, in up to `effort.passes` passes over them."""

    @jax.jit(inline=True)
    def next_pass(plan: Plan) -> tuple[Finish, Array]:
        return _one_pass(task, basis, effort, plan, goal)

    def is_unfinished(carry: tuple[Finish, Array, Array]) -> Array:
        found, _, number = carry
        return jnp.isfinite(found.value) & (found.bound < goal) & (number < effort.passes)

    def advance(carry: tuple[Finish, Array, Array]) -> tuple[Finish, Array, Array]:
        found, history = next_pass(carry[0].plan)
        return found, history, carry[2] + 1

    blank, history = jax.tree.map(jnp.zeros_like, next_pass.eval_shape(plan))
    first = blank._replace(plan=plan), history, jnp.zeros((), int)
    return jax.lax.while_loop(is_unfinished, advance, first)[:2]
