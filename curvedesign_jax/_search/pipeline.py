"""The stages in a row: prepare, explore, finish. All of it can be traced, so none of it raises.

Each compiled stage takes a task packed as a layout, which decides what is compiled, and a vector.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._problem import tolerances
from .._runtime.batching import in_any_lane, one_by_one
from .._runtime.compiled import Compiled, transforming, without_derivatives
from .._runtime.lanes import still_unless
from .._runtime.options import TUNED
from .._runtime.precision import Layout, Parcel, pack, to_host, unpack
from .._theory.basis import Basis, prepare
from .._theory.information import Plan
from .._theory.mesh import Meshes
from .._theory.task import Task
from .effort import Search, is_plain
from .implicit import attach
from .landscape import plan_at, position_of, survey
from .newton.nearby import Seed, seed_of
from .newton.rounds import Effort, Finish, finish, zeros
from .newton.start import first_plan
from .outcome import INVALID, OPTIMAL, Outcome, is_answered, outcome_of
from .polish import polish
from .swarm import swarm

# The basis, the finish and its history.
Searched = tuple[Basis, Finish, Array]


class Neighbour(NamedTuple):
    """What a solved task leaves for a similar one to start from."""

    found: Finish
    meshes: Meshes
    region: Array

    def only_if(self, close: Array) -> "Neighbour":
        """One that is not close counts as uncertified, and so is not started from."""
        return self._replace(
            found=self.found._replace(bound=self.found.bound * close),
            meshes=self.meshes._replace(resolved=self.meshes.resolved & close),
        )


class Inputs(NamedTuple):
    """What a search takes beside its task: the swarm's key, the bound to reach, and any start."""

    key: Any
    goal: Any
    start: Plan | None


def _begin(layout: Layout, effort: Effort, vector: Array) -> tuple[Basis, Plan]:
    task = unpack(layout, vector)
    basis = prepare(task, effort.cells)
    return basis, first_plan(task, basis, effort.slots)


def _explore(
    layout: Layout, search: Search, slots: int, vector: Array, basis: Basis, plan: Plan, key: Array
) -> tuple[Plan, Array]:
    task = unpack(layout, vector)
    land = survey(task, basis, plan, search.grid)
    position = position_of(task, land, slots)
    histories = []
    if search.swarm_steps:
        position, history = swarm(
            task, basis, land, position, key, search.particles, search.swarm_steps
        )
        histories.append(history)
    if search.polish_steps:
        position, history = polish(task, basis, land, position, search.polish_steps)
        histories.append(history)
    return plan_at(task, land, position), jnp.concatenate(histories)


def _conclude(
    layout: Layout, effort: Effort, vector: Array, basis: Basis, plan: Plan, goal: Array
) -> Outcome:
    task = unpack(layout, vector)
    return outcome_of(task, basis, *finish(task, basis, effort, plan, goal), goal)


def _lean(layout: Layout, effort: Effort, vector_and_goal: Array) -> Parcel:
    vector = vector_and_goal[:-1]
    goal = vector_and_goal[-1]
    found = _conclude(layout, effort, vector, *_begin(layout, effort, vector), goal)
    return Parcel.of(found)


def _attempts(
    layout: Layout,
    effort: Effort,
    search: Search | None,
    vector: Array,
    basis: Basis,
    inputs: Inputs,
    near: Neighbour | None,
) -> tuple[Finish, Array]:
    """The finish with its history: from the cheap start, from the swarm's, or the better one."""
    task = unpack(layout, vector)
    nearby = None if near is None else (near.found, near.region)

    @functools.partial(jax.jit, inline=True)
    def cheap_start() -> Plan:
        return inputs.start or first_plan(task, basis, effort.slots)

    def finish_from(start: Callable[[], Plan]) -> tuple[Finish, Array]:
        return finish(task, basis, effort, start, inputs.goal, nearby)

    if search is None:
        return finish_from(cheap_start)

    def swarm_start() -> Plan:
        return _explore(layout, search, effort.slots, vector, basis, cheap_start(), inputs.key)[0]

    if search.always:
        return finish_from(swarm_start)

    # Both attempts are turns of one loop, so that the finish is compiled once.
    @functools.partial(jax.jit, inline=True)
    def attempt(number: Any) -> tuple[Finish, Array]:
        return finish_from(lambda: jax.lax.cond(number == 0, cheap_start, swarm_start))

    def needs_swarm(kept: Finish) -> Array:
        return (kept.bound < inputs.goal) & basis.finite

    # All lanes of a `vmap` share this test, and so `number`. Its `cond` then runs one branch.
    def unfinished(carry: tuple) -> Array:
        (kept, _), number = carry
        return (number == 0) | ((number == 1) & in_any_lane(needs_swarm(kept)))

    def again(carry: tuple) -> tuple:
        kept, number = carry
        found = attempt(number)
        is_better = (needs_swarm(kept[0]) & (found[0].bound > kept[0].bound)) | (number == 0)
        return jax.lax.cond(is_better, lambda: found, lambda: kept), number + 1

    return jax.lax.while_loop(unfinished, again, (zeros(attempt.eval_shape(0)), 0))[0]


def _one_lane(
    layout: Layout,
    effort: Effort,
    search: Search | None,
    near: Neighbour | None,
    close: Any,
    vector: Array,
    inputs: Inputs,
) -> tuple[Searched, Neighbour]:
    """All the stages for one task, and what the next lane may start from."""
    task = unpack(layout, vector)
    if near is not None:
        near = near.only_if(close)
    basis = prepare(task, effort.cells, near and near.meshes)
    found, history = _attempts(layout, effort, search, vector, basis, inputs, near)
    # The derivatives need the meshes and the whitening, and a batch need not hold the rest.
    unused: Any = dict.fromkeys(("h", "c", "candidates"))
    return (basis._replace(**unused), found, history), Neighbour(found, basis.meshes, task.region)


def whole_search(
    layout: Layout, effort: Effort, search: Search | None, vector: Array, inputs: Inputs
) -> Searched:
    """The whole search as one program, which is never differentiated."""
    starts_cheaply = inputs.start is None and not (search and search.always)
    lane = functools.partial(_one_lane, layout, effort, search)
    chained = starts_cheaply and is_plain(unpack(layout, vector))
    return one_by_one(lane, chained=chained)(vector, inputs)


def differentiable(layout: Layout, vector: Array, searched: Searched, goal: Array) -> Outcome:
    """What a search found, with the optimum's derivatives attached."""
    basis, found, history = searched
    task = unpack(layout, jax.lax.stop_gradient(vector))
    is_near = found.bound >= jnp.minimum(goal, tolerances.DIFFERENTIABLE)
    sound = is_answered(task, basis, found) & is_near
    moving = attach(layout, still_unless(sound, vector), basis, found)
    plan, value, values = still_unless(sound, (moving.plan, moving.value, moving.values))
    found = found._replace(plan=plan, value=value, values=values)
    return outcome_of(task, basis, found, history, goal)


begin = Compiled(_begin, static=2)
explore = Compiled(_explore, static=3, options=TUNED)
_compiled_conclude = Compiled(_conclude, static=2)
_compiled_lean = Compiled(_lean, static=2)
_compiled_search = Compiled(whole_search, static=3)
_compiled_differentiable = Compiled(differentiable, static=1)


def _searched(
    layout: Layout, effort: Effort, search: Search | None, vector: Array, inputs: Inputs
) -> Searched:
    with without_derivatives(vector, inputs) as (still, inputs):
        # Where the numbers are known, the swarm need not be compiled unless it must run.
        if not transforming() and search is not None and not search.always:
            alone = _compiled_search(layout, effort, None, still, inputs)
            if alone[1].bound >= inputs.goal:
                return alone
        return _compiled_search(layout, effort, search, still, inputs)


def run(
    task: Task,
    effort: Effort,
    search: Search | None,
    key: Any,
    goal: float,
    start: Plan | None = None,
) -> Outcome:
    """Solve a task whose `reference` is set. A traced result is differentiable."""
    layout, vector = pack(task)
    # On dose lists the problem is convex in the weights, and there is no basin to find.
    search = search if task.moves_points else None
    if transforming():
        inputs = Inputs(key, jnp.asarray(goal, float), start)
        searched = _searched(layout, effort, search, vector, inputs)
        return _compiled_differentiable(layout, vector, searched, inputs.goal)
    basis, plan = begin(layout, effort, vector)
    plan = start or plan

    def conclude(plan: Plan) -> Outcome:
        return to_host(_compiled_conclude(layout, effort, vector, basis, plan, goal))

    alone = None if search is not None and search.always else conclude(plan)
    if alone is not None and (search is None or alone.code in (OPTIMAL, INVALID)):
        return alone
    found = conclude(explore(layout, search, effort.slots, vector, basis, plan, key)[0])
    return alone if alone is not None and alone.bound > found.bound else found


def run_lean(task: Task, effort: Effort, goal: float) -> Outcome:
    """The Newton finish from the cheap start, as one program with one argument and one result."""
    layout, vector = pack(task)
    return _compiled_lean(layout, effort, np.append(vector, goal)).opened()


def run_cold(task: Task, effort: Effort, goal: Array) -> tuple[Outcome, Seed]:
    """The Newton finish from the cheap start, inside compiled code."""
    task = unpack(*pack(task))
    basis = prepare(task, effort.cells)
    found, history = finish(task, basis, effort, None, goal)
    return outcome_of(task, basis, found, history, goal), seed_of(task, basis, found)
