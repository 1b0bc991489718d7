"""The compiled parts of a sweep. Each is written for one row, and `batch` runs it on many."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._curves.functions import Snapshot
from .._problem import tolerances
from .._problem.problem import Problem
from .._runtime.batching import by_rows
from .._runtime.compiled import Compiled
from .._runtime.options import BALANCED, ONE_THREAD, TUNED
from .._runtime.precision import Layout, Parcel, as_traced, pack, unpack
from .._runtime.saturation import first_order
from .._runtime.values import Numbers, replace
from .._scoring.expected_width import expected_width
from .._scoring.plans import read_designs
from .._scoring.scores import plan_of, referenced, score
from .._search.driver import Optimum, cheap_start, optimise
from .._search.effort import LEAN, Search, effort_for
from .._search.newton.warm_start import Attempt, WarmStart, change_from, seed_of
from .._search.outcome import INVALID, OPTIMAL, SINGULAR, UNCERTIFIED, lone_dose
from .._search.pipeline import explore
from .._search.scenarios import own_optima
from .._theory.basis import Basis, prepare, usable
from .._theory.information import Plan
from .._theory.statement import make_task
from .._theory.tabulation import with_tables
from .._theory.task import Task
from .paths import with_row


class Recipe(NamedTuple):
    """What decides the compiled code.

    Attributes:
        layout: That of the problem, and of the designs to score if there are any.
        level: The effort of the Newton finish.
        seed: The layout of a seed, for a kernel that starts from one.
        peaks: How many peaks of each function such a kernel refines; 0 for all.
        own_guess: Whether the scenarios are left out.
        cells: Those of the meshes; None for as many as the level has.
        table_cells: The spare cells of the tables that stand in for costly models; 0 for no tables.
        has_swarm: Whether a cold start goes through the swarm.
    """

    layout: Layout
    paths: tuple[str, ...]
    supremum: bool
    level: int
    seed: Layout | None = None
    peaks: int = 0
    own_guess: bool = False
    cells: int | None = None
    table_cells: int = 0
    has_swarm: bool = False


class Seeds(NamedTuple):
    """Solved rows, as a kernel takes them.

    Attributes:
        vectors: Each one's packed `Seed`, or its `Meshes` if nothing is solved.
        slopes: Those of its packed `Iterate` in each swept number.
    """

    rows: Float[Numbers, "seeds paths"]
    vectors: Float[Numbers, "seeds numbers"]
    slopes: Float[Numbers, "seeds paths unknowns"]


class Result(NamedTuple):
    """What a kernel finds for a row.

    Attributes:
        steps: The Newton steps of its first round.
        seed: What other rows can start from.
        moved: How far its optimum is from that of its own seed.
        is_resolved: Whether its meshes resolved the models.
        may_improve: Whether more effort could certify it.
    """

    value: Float[Numbers, "*rows"]
    code: Int[Numbers, "*rows"]
    seed: Any
    bound: Float[Numbers, "*rows"] = None
    plan: Plan | None = None
    steps: Float[Numbers, "*rows"] = None
    moved: Float[Numbers, "*rows unknowns"] = None
    is_resolved: Bool[Numbers, "*rows"] | None = None
    may_improve: Bool[Numbers, "*rows"] | None = None


# A kernel: it takes a recipe, the problem's numbers, what all rows share, and one row's own.
Work = Callable[..., Result]


def is_arithmetic(problem: Problem) -> bool:
    """Whether no function of a frozen problem has a loop or a library call."""
    parts = jax.tree.leaves(problem, lambda part: isinstance(part, Snapshot))
    return all(part.program.elementary for part in parts if isinstance(part, Snapshot))


def _problem(recipe: Recipe, vector: Array, row: Array) -> Problem:
    return with_row(unpack(recipe.layout, vector)[0], recipe.paths, row, recipe.supremum)


def _task(recipe: Recipe, vector: Array, row: Array) -> Task:
    """A row's task as the solver sees it."""
    task = make_task(_problem(recipe, vector, row))
    if not recipe.table_cells:
        return task
    return with_tables(as_traced(task), effort_for(task).cells, recipe.table_cells)


def _result(task: Task, optimum: Optimum, goal: Array) -> Result:
    basis = optimum.basis
    found = optimum.outcome(task, goal)
    has_answer = usable(basis) & ~lone_dose(task).any() & (basis.c != 0).any()
    return Result(
        found.value,
        found.code,
        Parcel.of(seed_of(task, basis, optimum.finish)),
        found.bound,
        found.plan,
        steps=found.history[0, 2],
        is_resolved=basis.resolved,
        may_improve=has_answer & (tolerances.ROUNDING / basis.independence.min() <= 1 - goal),
    )


def cold(recipe: Recipe, vector: Array, goal: Array, row: Array) -> Result:
    """Solve a row from the cheap start, or from the swarm's."""
    task = _task(recipe, vector, row)
    if task.maximin:
        optima, bounds = own_optima(task, recipe.level, goal)
        task = dataclasses.replace(task, reference=optima, trust=bounds.min())
    layout, numbers = pack(task)
    task = unpack(layout, numbers)
    effort = effort_for(task, recipe.level, recipe.cells)
    start = cheap_start(task, effort.cells, effort.slots)
    if recipe.has_swarm:
        key = np.zeros(2, np.uint32)
        start = explore(layout, Search(), effort.slots, numbers, Parcel.of(start), key)[0].opened()
    return _result(task, optimise(task, effort, start, goal), goal)


def warm(
    recipe: Recipe,
    vector: Array,
    goal: Array,
    seeds: Seeds,
    attempt: Attempt,
    row: Array,
    number: Int[Array, ""],
) -> Result:
    """Solve a row from the optimum that the seed of this number predicts for it."""
    assert recipe.seed is not None
    task = as_traced(_task(recipe, vector, row))
    there, numbers, slopes = (each[number] for each in seeds)
    seed = unpack(recipe.seed, numbers)
    way = jnp.where(row == there, 0.0, row - there)
    change = unpack(pack(seed.origin.state)[0], (way[:, None] * slopes).sum(0))
    effort = effort_for(task, recipe.level)
    effort = effort._replace(peaks=recipe.peaks or effort.peaks)
    optimum = optimise(task, effort, WarmStart(seed, change, attempt), goal)
    moved = change_from(task, optimum.basis, seed, optimum.finish)
    return _result(task, optimum, goal)._replace(moved=pack(moved)[1])


def _prepared(recipe: Recipe, problem: Problem, seed: Array | None) -> tuple[Task, Basis]:
    if recipe.own_guess:
        problem = replace(problem, scenarios=(), robust="average")
    task = as_traced(make_task(problem))
    near = None if recipe.seed is None or seed is None else unpack(recipe.seed, seed)
    return task, prepare(task, effort_for(task, recipe.level).cells, near)


def _given(recipe: Recipe, vector: Array, problem: Problem, task: Task) -> Plan:
    _, designs, allocation = unpack(recipe.layout, vector)
    return plan_of(task, *read_designs(problem, designs, allocation))


def _scored(value: Array, basis: Basis) -> Result:
    code = jnp.where(basis.resolved, OPTIMAL, UNCERTIFIED)
    code = jnp.where(usable(basis) & ~jnp.isinf(value), code, SINGULAR)
    code = jnp.where(basis.finite & ~(usable(basis) & jnp.isnan(value)), code, INVALID)
    return Result(jnp.where(usable(basis), value, jnp.nan), code, Parcel.of(basis.meshes))


def meshes(recipe: Recipe, vector: Array, row: Array) -> Result:
    """A row's meshes, as a seed."""
    return _scored(jnp.zeros(()), _prepared(recipe, _problem(recipe, vector, row), None)[1])


def criterion(
    recipe: Recipe, vector: Array, seeds: Seeds | None, row: Array, number: Array
) -> Result:
    """The criterion of the given designs."""
    problem = _problem(recipe, vector, row)
    task, basis = _prepared(recipe, problem, seeds and seeds.vectors[number])
    task = referenced(task)
    found = _scored(score(task, basis, _given(recipe, vector, problem, task))[0], basis)
    return found._replace(seed=None)


def width(
    recipe: Recipe, vector: Array, seeds: Seeds | None, row: Array, number: Array, plan: Plan | None
) -> Result:
    """The expected width of a plan, or else of the given designs."""
    problem = _problem(recipe, vector, row)
    task, basis = _prepared(recipe, problem, seeds and seeds.vectors[number])
    plan = plan or _given(recipe, vector, problem, referenced(make_task(problem)))
    return _scored(expected_width(problem, task, basis, plan), basis)._replace(seed=None)


def batch(
    work: Work, recipe: Recipe, lanes: int, common: tuple, own: tuple, count: Array
) -> Result:
    """`work(recipe, *common, *row)` for the first `count` rows of the arrays `own`."""
    of_row = functools.partial(work, recipe, *common)
    is_plain = is_arithmetic(unpack(recipe.layout, common[0])[0]) and not recipe.has_swarm
    with first_order(recipe.level == LEAN):
        return by_rows(lambda row: of_row(*row), own, count, lanes, is_arithmetic=is_plain)


one_after_another = Compiled(batch, static=3, options=(*BALANCED, *ONE_THREAD))
side_by_side = Compiled(batch, static=3, options=(*TUNED, *ONE_THREAD))
