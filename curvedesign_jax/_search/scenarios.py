"""Tasks with several scenarios, each of which is first solved on its own."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._runtime.compiled import Compiled, transforming, without_derivatives
from .._runtime.precision import Layout, as_traced, pack, to_host, unpack
from .._runtime.values import Numbers
from .._theory.task import Task, single
from .driver import Optimum, optimise
from .effort import Search, effort_for
from .newton.rounds import Effort
from .outcome import Outcome
from .pipeline import Inputs, differentiable, solve_referenced, traced_optimum

_Result = TypeVar("_Result")


def _map_scenarios(
    task: Task, function: Callable[..., _Result], *others: Sequence[PyTree]
) -> list[_Result]:
    """Call `function` on each scenario's own task, and on that scenario's entries of `others`.

    Scenarios with the same models form a run, and share one `lax.map`. The result, like each of
    `others`, has one entry for each run, stacked over its scenarios.
    """

    def solve_one(curves: tuple, numbers: tuple) -> _Result:
        values, targets, own = numbers
        return function(single(task, curves, values, targets), *own)

    parts = []
    start = 0
    for k, curves in enumerate(task.curves):
        stop = start + curves[0].values.shape[0]
        targets = None if task.targets is None else task.targets[start:stop]
        numbers = [each.values for each in curves], targets, [each[k] for each in others]
        parts.append(jax.lax.map(functools.partial(solve_one, curves), numbers))
        start = stop
    return parts


def _concatenate_runs(parts: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    return jax.tree.map(lambda *each: jnp.concatenate(each), *parts)


def _scenario_goal(goal: Float[Numbers, ""]) -> Float[Numbers, ""]:
    """The efficiency bound that each scenario's own optimum must reach.

    Its gap adds to that of a maximin design, so it gets a tenth of the tolerance.
    """
    return 1 - (1 - goal) / 10


def own_optima(task: Task, level: int, goal: Float[Numbers, ""]) -> tuple[Array, Array]:
    """The optimal value and efficiency bound of each scenario alone, inside compiled code."""

    def solve_one(one: Task) -> tuple[Array, Array]:
        one = as_traced(one)
        found = optimise(one, effort_for(one, level), None, _scenario_goal(goal)).outcome(one, goal)
        return found.value, found.bound

    return _concatenate_runs(_map_scenarios(task, solve_one))


def _own_optima(layout: Layout, level: int, vector: Array, goal: Array) -> tuple[Array, Array]:
    return own_optima(unpack(layout, vector), level, goal)


def _own_searches(layout: Layout, level: int, vector: Array, goal: Array) -> list[Optimum]:
    """Search for each scenario's own optimum, without derivatives."""

    def solve_one(one: Task) -> Optimum:
        own_layout, own = pack(one)
        return traced_optimum(
            own_layout, effort_for(one, level), None, own, Inputs(_scenario_goal(goal))
        )

    return _map_scenarios(unpack(layout, vector), solve_one)


def _own_differentiable(
    layout: Layout, vector: Array, searches: list[Optimum], goal: Array
) -> tuple[Array, Array]:
    """The values and bounds of `_own_searches`, with derivatives in `vector` attached."""

    def solve_one(one: Task, searched: Optimum) -> tuple[Array, Array]:
        found = differentiable(*pack(one), searched, _scenario_goal(goal))
        return found.value, found.bound

    return _concatenate_runs(_map_scenarios(unpack(layout, vector), solve_one, searches))


_compiled_own_optima = Compiled(_own_optima, static=2)
_compiled_own_searches = Compiled(_own_searches, static=2)
_compiled_own_differentiable = Compiled(_own_differentiable, static=1)


def with_own_optima(task: Task, level: int, goal: Float[Numbers, ""]) -> Task:
    """The task with each scenario's own optimum as its `reference`."""
    layout, vector = pack(task)
    if transforming():
        with without_derivatives(vector, goal) as constants:
            searches = _compiled_own_searches(layout, level, *constants)
        values, bounds = _compiled_own_differentiable(layout, vector, searches, goal)
    else:
        values, bounds = to_host(_compiled_own_optima(layout, level, vector, goal))
    return dataclasses.replace(task, reference=values, trust=bounds.min())


def solve_task(
    task: Task, level: int, effort: Effort, search: Search | None, inputs: Inputs
) -> Outcome:
    """Solve any task, finding the scenarios' own optima first if it has several."""
    if task.scenarios == 1 and not task.maximin:
        return solve_referenced(task, effort, search, inputs)
    referenced = with_own_optima(task, level, inputs.goal)
    found = solve_referenced(referenced if task.maximin else task, effort, search, inputs)
    return found._replace(optima=referenced.reference)
