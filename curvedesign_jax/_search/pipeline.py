"""The stages in a row: prepare, explore, finish. All of it can be traced, so none of it raises.

Each compiled stage takes a task packed as a layout, which decides what is compiled, and a vector.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._runtime.batching import one_by_one
from .._runtime.compiled import TUNED, WHOLE, Compiled, transforming
from .._runtime.precision import Layout, Parcel, pack, to_host, unpack
from .._theory.basis import Basis, prepare
from .._theory.information import Plan
from .._theory.mesh import Meshes
from .._theory.task import Task, single
from .effort import Search, effort_for, is_plain
from .implicit import attach
from .landscape import plan_at, position_of, survey
from .newton.rounds import Effort, Finish, finish, zeros
from .newton.start import first_plan
from .outcome import INVALID, OPTIMAL, Outcome, outcome_of
from .polish import polish
from .swarm import swarm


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


def _begin(layout: Layout, effort: Effort, vector: Array) -> tuple[Basis, Plan]:
    task = unpack(layout, vector)
    basis = prepare(task, effort.cells)
    return basis, first_plan(task, basis, effort.slots)


def _explore(
    layout: Layout, search: Search, slots: int, vector: Array, basis: Basis, plan: Plan, key: Array
) -> tuple[Plan, Array]:
    task = unpack(layout, vector)
    land = survey(task, basis, plan, search.grid)
    position, histories = position_of(task, land, slots), []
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
    vector, goal = vector_and_goal[:-1], vector_and_goal[-1]
    found = _conclude(layout, effort, vector, *_begin(layout, effort, vector), goal)
    return Parcel(*pack(found)[::-1])


def _differentiable(
    layout: Layout,
    effort: Effort,
    search: Search | None,
    vector: Array,
    key: Any,
    goal: Any,
    start: Any,
) -> Outcome:
    """All the stages as one program, with the derivatives attached."""

    def stages(near: Any, close: Any, vector: Array, key: Array, goal: Array, start: Any) -> Any:
        task, near = unpack(layout, vector), near and near.only_if(close)
        basis = prepare(task, effort.cells, near and near.meshes)
        first = jax.jit(lambda: start or first_plan(task, basis, effort.slots), inline=True)

        def explored() -> Plan:
            assert search is not None
            return _explore(layout, search, effort.slots, vector, basis, first(), key)[0]

        @functools.partial(jax.jit, inline=True)
        def attempt(number: Any) -> tuple[Finish, Array]:
            plan: Any = functools.partial(jax.lax.cond, number == 0, first, explored)
            if search is None or search.always:
                plan = first if search is None else explored
            return finish(task, basis, effort, plan, goal, near and (near.found, near.region))

        def again(carry: tuple) -> tuple:
            kept, number = carry
            found = attempt(number)
            better = (found[0].bound > kept[0].bound) | (number == 0)
            return jax.lax.cond(better, lambda: found, lambda: kept), number + 1

        if search is None or search.always:
            found = attempt(0)
        else:
            found = jax.lax.while_loop(
                lambda carry: (carry[0][0].bound < goal) & (carry[1] < 2),
                again,
                (zeros(attempt.eval_shape(0)), 0),
            )[0]
        # The derivatives need the meshes and the whitening, and a batch need not hold the rest.
        unused: Any = dict.fromkeys(("h", "c", "candidates"))
        return (basis._replace(**unused), *found), Neighbour(found[0], basis.meshes, task.region)

    still, goal, start = jax.lax.stop_gradient((vector, jnp.asarray(goal, float), start))
    cheap = start is None and not (search and search.always)
    chained = cheap and is_plain(unpack(layout, still))
    basis, found, history = one_by_one(stages, chained=chained)(still, key, goal, start)
    found = attach(layout, vector, basis, found)
    return outcome_of(unpack(layout, still), basis, found, history, goal)


begin = Compiled(_begin, static=2)
explore = Compiled(_explore, static=3, options=TUNED)
_compiled_conclude = Compiled(_conclude, static=2)
_compiled_lean = Compiled(_lean, static=2, options=WHOLE)
_compiled_lean_in_parts = Compiled(_lean, static=2)
_compiled_differentiable = Compiled(_differentiable, static=3)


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
        return _compiled_differentiable(layout, effort, search, vector, key, goal, start)
    basis, plan = begin(layout, effort, vector)
    plan = start or plan

    def conclude(plan: Plan) -> Outcome:
        return to_host(_compiled_conclude(layout, effort, vector, basis, plan, goal))

    alone = None if search is not None and search.always else conclude(plan)
    if alone is not None and (search is None or alone.code in (OPTIMAL, INVALID)):
        return alone
    found = conclude(explore(layout, search, effort.slots, vector, basis, plan, key)[0])
    return alone if alone is not None and alone.bound > found.bound else found


def run_lean(task: Task, effort: Effort, goal: float, *, whole: bool) -> Outcome:
    """The Newton finish from the cheap start, as one program with one argument and one result.

    Compiled `whole`, it runs about a quarter faster, and takes three times as long to compile.
    """
    layout, vector = pack(task)
    program = _compiled_lean if whole else _compiled_lean_in_parts
    return program(layout, effort, np.append(vector, goal)).opened()


def run_after(
    task: Task, effort: Effort, goal: Array, near: Neighbour | None
) -> tuple[Outcome, Neighbour]:
    """The Newton finish from the optimum of a similar task, inside compiled code."""
    task = unpack(*pack(task))
    basis = prepare(task, effort.cells, near and near.meshes)
    found, history = finish(task, basis, effort, None, goal, near and (near.found, near.region))
    return outcome_of(task, basis, found, history, goal), Neighbour(
        found, basis.meshes, task.region
    )


def own_optima(task: Task, level: int, goal: Any, *, differentiable: bool) -> tuple[Array, Array]:
    """Each scenario's own optimum and its efficiency bound, inside compiled code."""

    def alone(curves: tuple, numbers: tuple) -> tuple[Array, Array]:
        one = single(task, curves, *numbers)
        effort = effort_for(one, level)
        # Their gaps add to that of a maximin design, so they get a tenth of the allowance.
        tighter = 1 - (1 - goal) / 10
        if differentiable:
            found = run(one, effort, None, None, tighter)
        else:
            found = run_after(one, effort, tighter, None)[0]
        return found.value, found.bound

    parts, start = [], 0
    for curves in task.curves:
        stop = start + curves[0].values.shape[0]
        targets = None if task.targets is None else task.targets[start:stop]
        numbers = [each.values for each in curves], targets
        parts.append(jax.lax.map(functools.partial(alone, curves), numbers))
        start = stop
    return jax.tree.map(lambda *each: jnp.concatenate(each), *parts)


def _own_optima(layout: Layout, level: int, smooth: bool, vector: Array, goal: Array) -> Any:
    return own_optima(unpack(layout, vector), level, goal, differentiable=smooth)


_compiled_own_optima = Compiled(_own_optima, static=3)


def with_own_optima(task: Task, level: int, goal: float) -> Task:
    """The task with each scenario's own optimum as its `reference`."""
    layout, vector = pack(task)
    values, bounds = to_host(_compiled_own_optima(layout, level, transforming(), vector, goal))
    return dataclasses.replace(task, reference=values, trust=bounds.min())


def solve_task(
    task: Task,
    level: int,
    effort: Effort,
    search: Search | None,
    key: Any,
    goal: float,
    start: Plan | None = None,
) -> Outcome:
    """Solve any task, finding the scenarios' own optima first if it has several."""
    if task.scenarios == 1 and not task.maximin:
        return run(task, effort, search, key, goal, start)
    referenced = with_own_optima(task, level, goal)
    found = run(referenced if task.maximin else task, effort, search, key, goal, start)
    return found._replace(optima=referenced.reference)
