"""The stages in a row, on a packed task. All of it can be traced, so none of it raises."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._runtime.compiled import TUNED, Compiled, can_fuse, fused, transforming
from .._runtime.precision import Layout, Parcel, pack, to_host, unpack
from .._theory.basis import Basis, prepare, usable
from .._theory.criterion import peak_count
from .._theory.information import Plan
from .._theory.mesh import default_cells
from .._theory.task import Task, single
from .implicit import attach
from .landscape import plan_at, position_of, survey
from .newton.rounds import Effort, Finish, finish
from .newton.step import has_caps, moves_points
from .newton.support import first_plan, slot_count
from .polish import polish
from .swarm import swarm

STATUSES = ("optimal", "uncertified", "invalid", "singular")
OPTIMAL, UNCERTIFIED, INVALID, SINGULAR = range(4)
# The level of effort with no spare slot or node, which is fastest and enough for most problems.
LEAN = -1
# Up to this p the mesh alone resolves φ^p.
_GENTLE = 8


class Search(NamedTuple):
    """The sizes of the stages before the Newton finish. No steps means no stage."""

    particles: int = 64
    swarm_steps: int = 20
    polish_steps: int = 20
    grid: int | None = None


class Outcome(NamedTuple):
    """What a solve gives. `values`, `optima` and the measure have a row for each scenario."""

    plan: Plan
    value: Float[Array, ""]
    bound: Float[Array, ""]
    code: Int[Array, ""]
    resolved: Bool[Array, ""]
    peaks: Float[Array, "scenarios atoms"]
    beta: Float[Array, "scenarios atoms"]
    values: Float[Array, " scenarios"]
    history: Float[Array, "rounds 3"]
    optima: Float[Array, " scenarios"] | None = None


def effort_for(task: Task, level: int = 0, cells: int | None = None) -> Effort:
    """The sizes of the Newton finish; each `level` above 0 is for problems that beat the last."""
    if level == LEAN:
        return Effort(cells or default_cells(task), slot_count(task, 0), 3, 30, 0)
    spare = 1 + level * (task.most_parameters + 1) * (1 + (task.scenarios > 1))
    rounds = (80 if has_caps(task) else 16) * (1 + 2 * level)
    cells = cells or default_cells(task)
    return Effort(cells, slot_count(task, spare), rounds, 60 * (1 + level), peak_count(task))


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


def lone_dose(task: Task) -> Bool[Array, "2"]:
    """For each group, whether the region is one dose at which it could put all its observations."""
    lower, upper = task.region
    found = []
    for group, arm in enumerate(task.arms):
        helped = arm.fixed is not None or arm.observed is not None or task.parameters[group] == 1
        allowed = (arm.ends[0] <= lower) & (lower <= arm.ends[1])
        if arm.doses is not None:
            here = arm.doses == lower
            allowed = (
                here.any()
                if arm.limits is None
                else (here & (arm.limits[1] >= 1)).any() & (arm.limits[0] * ~here == 0).all()
            )
        found.append((lower == upper) & allowed & (not helped))
    return jnp.stack(found)


def _report(task: Task, basis: Basis, found: Finish, history: Array, goal: Array) -> Outcome:
    regular = usable(basis) & ~lone_dose(task).any() & jnp.isfinite(found.value)
    code = jnp.where(found.bound >= goal, OPTIMAL, UNCERTIFIED)
    code = jnp.where(basis.finite, jnp.where(regular, code, SINGULAR), INVALID)
    # A factor, so that the derivatives of a lane without an answer are NaN as well.
    answered = jnp.where(regular, 1.0, jnp.nan)
    plan, value, values = jax.tree.map(
        lambda each: each * answered, (found.plan, found.value, found.values)
    )
    bound = jnp.where(regular, found.bound, 0.0)
    return Outcome(
        plan, value, bound, code, basis.resolved, found.state.peaks, found.beta, values, history
    )


def _conclude(
    layout: Layout,
    effort: Effort,
    smooth: bool,
    vector: Array,
    basis: Basis,
    plan: Plan,
    goal: Array,
) -> Outcome:
    task = unpack(layout, jax.lax.stop_gradient(vector))
    found, history = finish(task, basis, effort, plan, goal)
    if smooth:
        found = attach(layout, vector, basis, found)
    return _report(task, basis, found, history, goal)


def newton_alone(
    layout: Layout, effort: Effort, vector: Array, goal: Array, *, smooth: bool = False
) -> Outcome:
    """The Newton finish from the cheap start."""
    return _conclude(
        layout, effort, smooth, vector, *_begin(layout, effort, jax.lax.stop_gradient(vector)), goal
    )


def newton_after(
    task: Task, effort: Effort, goal: Array, near: Finish | None
) -> tuple[Outcome, Finish]:
    """The Newton finish from the optimum of a similar task, and what the next one starts from."""
    basis = prepare(task, effort.cells)
    found, history = finish(task, basis, effort, first_plan(task, basis, effort.slots), goal, near)
    return _report(task, basis, found, history, goal), found


def is_plain(task: Task) -> bool:
    """Whether this is the paper's problem for built-in models, which can be compiled `fused`."""
    options = (
        task.shared or task.common or task.free_allocation or task.maximin or task.scenarios > 1
    )
    arms = all(arm.continuous and arm.observed is None for arm in task.arms)
    small = task.most_parameters <= 5 and all(curves.smooth for curves in task.curves[0])
    gentle = task.supremum or bool(task.softness >= 1 / _GENTLE)
    return task.measure is None and arms and small and gentle and not options


def _all_at_once(layout: Layout, effort: Effort, vector_and_goal: Array) -> Parcel:
    return fused(
        lambda both: Parcel(*pack(newton_alone(layout, effort, both[:-1], both[-1]))[::-1]),
        vector_and_goal,
    )


all_at_once = Compiled(_all_at_once, static=2, options=TUNED)
begin = Compiled(_begin, static=2)
explore = Compiled(_explore, static=3, options=TUNED)
conclude = Compiled(_conclude, static=3)


def run(
    task: Task,
    effort: Effort,
    search: Search | None,
    key: Array | None,
    goal: float,
    start: Plan | None = None,
    *,
    smooth: bool = True,
) -> Outcome:
    """Solve a task whose `reference` is set. With `smooth`, a traced result is differentiable."""
    layout, vector = pack(task)
    traced = transforming()
    still = jax.lax.stop_gradient(vector) if traced else vector
    basis, plan = begin(layout, effort, still)
    if start is not None:
        plan = jax.lax.stop_gradient(start) if traced else start
    # On dose lists the problem is convex in the weights, and there is no basin to find.
    if search is not None and moves_points(task):
        plan, _ = explore(layout, search, effort.slots, still, basis, plan, key)
    return conclude(layout, effort, smooth and traced, vector, basis, plan, goal)


def shortcut(task: Task, search: Search | None, key: Any, goal: float) -> Outcome | None:
    """The certified optimum from a leaner kernel, if there is one for this task and it succeeds."""
    if not (can_fuse() and is_plain(task)):
        return None
    if search is None:
        layout, vector = pack(task)
        found = all_at_once(layout, effort_for(task, LEAN), np.append(vector, goal)).opened()
    elif task.supremum:
        return None
    else:
        found = to_host(run(task, effort_for(task)._replace(crowds=0), search, key, goal))
    return found if found.code == OPTIMAL else None


def _own_optima(
    layout: Layout, level: int, smooth: bool, vector: Array, goal: Array
) -> tuple[Array, Array]:
    task = unpack(layout, vector)
    parts = []
    for pair in task.curves:

        def alone(values: tuple[Array, Array], pair: tuple = pair) -> tuple[Array, Array]:
            one = single(task, pair, values)
            inner, packed = pack(one)
            found = newton_alone(inner, effort_for(one, level), packed, goal, smooth=smooth)
            return found.value, found.bound

        parts.append(jax.lax.map(alone, (pair[0].values, pair[1].values)))
    return jax.tree.map(lambda *each: jnp.concatenate(each), *parts)


_compiled_own_optima = Compiled(_own_optima, static=3)


def with_own_optima(task: Task, level: int, goal: float, *, smooth: bool = True) -> Task:
    """The task with each scenario's own optimum as its `reference`."""
    layout, vector = pack(task)
    # Their gaps add to that of a maximin design, so they get a tenth of the allowance.
    values, bounds = to_host(
        _compiled_own_optima(layout, level, smooth and transforming(), vector, 1 - (1 - goal) / 10)
    )
    return dataclasses.replace(task, reference=values, trust=bounds.min())


def solve_task(
    task: Task,
    level: int,
    cells: int | None,
    search: Search | None,
    key: Array | None,
    goal: float,
    start: Plan | None = None,
    *,
    smooth: bool = True,
) -> Outcome:
    """Solve any task, finding the scenarios' own optima first if it has several."""
    effort = effort_for(task, level, cells)
    if start is not None:
        sizes = [
            d.points.size for arm, d in zip(task.arms, start.designs, strict=True) if arm.continuous
        ]
        effort = effort._replace(slots=max([effort.slots, *sizes]))
    if task.scenarios == 1 and not task.maximin:
        return run(task, effort, search, key, goal, start, smooth=smooth)
    referenced = with_own_optima(task, level, goal, smooth=smooth)
    found = run(
        referenced if task.maximin else task, effort, search, key, goal, start, smooth=smooth
    )
    return found._replace(optima=referenced.reference)
