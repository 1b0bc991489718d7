"""One solve: the cheap start, the swarm's start if that is needed, and the derivatives.

Each compiled stage takes a task packed as a layout, which decides what is compiled, and a vector.
A plain call compiles the stages apart, so that it pays only for those that it runs.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from .._formats.output.progress import progress_bar
from .._problem import tolerances
from .._runtime.batching import one_by_one
from .._runtime.compiled import Compiled, transforming, without_derivatives
from .._runtime.lanes import stop_gradient_where_failed
from .._runtime.options import BALANCED, ONE_THREAD, TUNED
from .._runtime.precision import Layout, Parcel, pack, unpack
from .._runtime.retries import best_attempt
from .._runtime.values import Numbers
from .._theory.basis import Basis
from .._theory.information import Plan
from .._theory.task import Task
from .driver import ColdStart, Optimum, cheap_start, optimise
from .effort import Search
from .implicit import attach
from .landscape import plan_at, position_of, survey
from .newton.rounds import Effort, Finish
from .outcome import INVALID, OPTIMAL, UNCERTIFIED, Outcome, is_answered
from .polish import polish
from .swarm import swarm

Key = UInt32[Numbers, "2"]
Vector = Float[Array | np.ndarray, " numbers"]
# The solver's steps are too small to gain from XLA's threads.
_SMALL_STEPS = (*BALANCED, *ONE_THREAD)
# From this many arms on, a solve takes long enough for a progress bar.
_MANY_ARMS = 1_000_000


class Inputs(NamedTuple):
    """What a search takes beside its task: the bound to reach, the swarm's key, and any start."""

    goal: Float[Numbers, ""]
    key: Key | None = None
    plan: Plan | None = None


@functools.partial(Compiled, static=3, options=_SMALL_STEPS)
def packed_start(layout: Layout, cells: int, slots: int, vector: Vector) -> Parcel[ColdStart]:
    """The cheap start of a packed task."""
    return Parcel.of(cheap_start(unpack(layout, vector), cells, slots))


def basis_for(task: Task, effort: Effort) -> Basis:
    """A task's basis, from the program that a solve with this effort compiles anyway."""
    layout, vector = pack(task)
    return packed_start(layout, effort.cells, effort.slots, vector).opened().basis


@functools.partial(Compiled, static=3, options=TUNED)
def explore(
    layout: Layout, search: Search, slots: int, vector: Vector, start: Parcel[ColdStart], key: Key
) -> tuple[Parcel[ColdStart], Float[Array, " steps"]]:
    """A better start from the swarm and the polish, and the criterion after each of their steps."""
    task = unpack(layout, vector)
    basis, plan = start.opened()
    land = survey(task, basis, plan, search.grid)
    position = position_of(task, land, slots)
    histories = []
    if search.swarm_steps:
        position, history = swarm(
            task, basis, land, position, key, search.particles, search.swarm_steps
        )
        histories.append(history)
    if search.polish_steps:
        position, history = polish(
            task, basis, land, position, search.polish_steps, search.optimiser
        )
        histories.append(history)
    return Parcel.of(ColdStart(basis, plan_at(task, land, position))), jnp.concatenate(histories)


@functools.partial(Compiled, static=3, options=_SMALL_STEPS)
def _packed_optimum(
    layout: Layout,
    effort: Effort,
    keeps_finish: bool,
    vector_and_goal: Vector,
    start: Parcel[ColdStart],
) -> Parcel[tuple[Outcome, Finish | None]]:
    task = unpack(layout, vector_and_goal[:-1])
    goal = vector_and_goal[-1]
    optimum = optimise(task, effort, start.opened(), goal)
    return Parcel.of((optimum.outcome(task, goal), optimum.finish if keeps_finish else None))


def start_for(
    layout: Layout, effort: Effort, vector: Vector, plan: Plan | None
) -> Parcel[ColdStart]:
    """The start from a given plan, or else the cheap one."""
    start = packed_start(layout, effort.cells, effort.slots, vector)
    return start if plan is None else Parcel.of(start.opened()._replace(plan=plan))


def _needs_retry(found: tuple[Outcome, Finish | None]) -> Bool[Array, ""]:
    return (found[0].code != OPTIMAL) & (found[0].code != INVALID)


def search_from(
    layout: Layout,
    effort: Effort,
    search: Search | None,
    vector: Vector,
    start: Parcel[ColdStart],
    inputs: Inputs,
    *,
    keeps_finish: bool = False,
) -> tuple[Outcome, Finish | None]:
    """Solve from a start, and then from the swarm's if that did not certify.

    With `search.always`, only the swarm's start is used. With no `search`, it never is.
    """
    starts = [] if search is not None and search.always else [lambda: start]
    if search is not None:
        starts.append(lambda: explore(layout, search, effort.slots, vector, start, inputs.key)[0])
    numbers = pack((vector, inputs.goal))[1]

    def attempt(own: Parcel[ColdStart]) -> tuple[Outcome, Finish | None]:
        return _packed_optimum(layout, effort, keeps_finish, numbers, own).opened()

    return best_attempt(
        starts, attempt, _needs_retry, lambda new, old: new[0].bound >= old[0].bound
    )


def _optimum_of_lane(
    layout: Layout, effort: Effort, search: Search | None, vector: Vector, inputs: Inputs
) -> Optimum:
    start = start_for(layout, effort, vector, inputs.plan)
    outcome, finish = search_from(layout, effort, search, vector, start, inputs, keeps_finish=True)
    assert finish is not None
    return Optimum(start.opened().basis.without_gradients(), finish, outcome.history)


def traced_optimum(
    layout: Layout, effort: Effort, search: Search | None, vector: Vector, inputs: Inputs
) -> Optimum:
    """The whole search inside a transformation. It must not be differentiated."""
    return one_by_one(functools.partial(_optimum_of_lane, layout, effort, search))(vector, inputs)


def differentiable(
    layout: Layout, vector: Vector, optimum: Optimum, goal: Float[Array, ""]
) -> Outcome:
    """The outcome of a search, with the derivatives of its optimum attached."""
    basis, found, _ = optimum
    task = unpack(layout, jax.lax.stop_gradient(vector))
    is_near = found.bound >= jnp.minimum(goal, tolerances.DIFFERENTIABLE)
    succeeded = is_answered(task, basis, found) & is_near
    moving = attach(layout, stop_gradient_where_failed(succeeded, vector), basis, found)
    plan, value, values = stop_gradient_where_failed(
        succeeded, (moving.plan, moving.value, moving.values)
    )
    found = found._replace(plan=plan, value=value, values=values)
    return optimum._replace(finish=found).outcome(task, goal)


_compiled_traced_optimum = Compiled(traced_optimum, static=3)
_compiled_differentiable = Compiled(differentiable, static=1)


def _pass_by_pass(task: Task, effort: Effort, start: Parcel[ColdStart], inputs: Inputs) -> Outcome:
    """Solve a task with long lists, returning to Python after each pass to show the progress."""
    assert task.arms is not None
    layout, vector = pack(task)
    count = max(each.count for each in task.arms.lists)
    # The bar measures the digits of the efficiency bound that are proven.
    digits = -np.log10(1 - inputs.goal)
    with progress_bar(f"{count:,} arms", digits, None if count >= _MANY_ARMS else False) as update:
        for _ in range(effort.passes):
            found = search_from(layout, effort._replace(passes=1), None, vector, start, inputs)[0]
            update(completed=-np.log10(1 - min(found.bound, inputs.goal)))
            if found.code != UNCERTIFIED:
                break
            start = Parcel.of(start.opened()._replace(plan=found.plan))
    return found


def solve_referenced(task: Task, effort: Effort, search: Search | None, inputs: Inputs) -> Outcome:
    """Solve a task whose `reference` is set. A traced result is differentiable."""
    layout, vector = pack(task)
    # On dose lists the problem is convex in the weights, and there is no basin to find.
    search = search if task.moves_points else None
    if not transforming():
        start = start_for(layout, effort, vector, inputs.plan)
        if task.has_long_lists:
            return _pass_by_pass(task, effort, start, inputs)
        return search_from(layout, effort, search, vector, start, inputs)[0]
    with without_derivatives(vector, inputs) as constants:
        find = _compiled_traced_optimum if transforming() else _optimum_of_lane
        optimum = find(layout, effort, search, *constants)
    return _compiled_differentiable(layout, vector, optimum, jnp.asarray(inputs.goal, float))
