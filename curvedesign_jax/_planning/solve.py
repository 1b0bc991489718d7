"""`solve`: the certified optimal designs of a problem."""

from typing import Any

import jax
import numpy as np

from .._problem import limits, tolerances
from .._problem.design import unchecked
from .._problem.model import replace
from .._problem.problem import Problem
from .._problem.values import choice, namespace, numbers, traced, whole
from .._runtime.compiled import transforming
from .._runtime.errors import CurveDesignError, at_most, brief
from .._runtime.precision import float64, to_host
from .._search.pipeline import (
    OPTIMAL,
    UNCERTIFIED,
    Outcome,
    Search,
    effort_for,
    shortcut,
    solve_task,
)
from .._theory.task import Task, make_task
from .diagnosis import check_size, explain
from .plans import as_design, as_start, check_problem, support
from .solution import Solution

METHODS = ("swarm", "newton")
_LEVELS = 3
# Mass of ρ below this is the barrier's trace; a weight below it is a singular optimum's.
_TRACE = 1e-9


def key_data(key: Any) -> Any:
    """The raw words of a JAX key, a whole number, or None for the default."""
    if key is None or isinstance(key, (int, np.integer)):
        seed = int(key or 0) % 2**64
        return np.array([seed >> 32, seed % 2**32], np.uint32)
    if isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    if getattr(key, "dtype", None) != np.uint32 or key.ndim != 1:
        raise CurveDesignError(
            f"key must be a whole number or jax.random.key(...), not {brief(key)}."
        )
    return key[-2:]


def goal_of(tolerance: Any) -> float:
    """The efficiency bound that counts as optimal."""
    if (
        not 0
        < (tolerance if isinstance(tolerance, float) else numbers("tolerance", tolerance, 0))
        < 1
    ):
        raise CurveDesignError(f"tolerance must be between 0 and 1, not {brief(tolerance)}.")
    return 1 - float(tolerance)


def cells_of(mesh: int | None) -> int | None:
    """The checked number of mesh cells."""
    return None if mesh is None else whole("mesh", mesh, 24, limits.MESH)


def in_order(task: Task, rows: Any) -> Any:
    """Rows by scenario, in the order in which the problem lists them."""
    return rows[np.argsort(task.order)]


def measure_of(points: Any, beta: Any) -> Any:
    """ρ as a design: for several scenarios, the mixture of theirs."""
    points, mass = points.reshape(-1), beta.reshape(-1) / beta.sum()
    if traced(points, mass):
        return unchecked(points, mass)
    order = points.argsort()
    order = order[~(mass[order] <= _TRACE)]
    points, mass = points[order], mass[order]
    # Neighbouring cells can hold the same peak, each to its own rounding.
    first = np.ones(points.size, bool)
    first[1:] = points[1:] - points[:-1] > 1e-7 * (points[1:] - points[0])
    return unchecked(points[first], np.add.reduceat(mass / mass.sum(), first.nonzero()[0]))


def _solution(problem: Problem, task: Task, found: Outcome) -> Solution:
    efficiencies = None
    if problem.scenarios:
        optima = found.values if found.optima is None else found.optima
        efficiencies = in_order(task, namespace(found).minimum(optima / found.values, 1.0))
    return replace(
        object.__new__(Solution),
        designs=tuple(as_design(*each) for each in zip(task.arms, found.plan.designs, strict=True)),
        allocation=found.plan.allocation,
        value=found.value,
        efficiency_bound=found.bound,
        status_code=found.code,
        rho=measure_of(found.peaks, found.beta),
        scenario_efficiencies=efficiencies,
        problem=problem,
    )


def _check_support(problem: Problem, task: Task, found: Outcome) -> None:
    """Too few points of comparison, all inside the space, draw every observation to themselves."""
    if task.measure is None or task.shared:
        return
    count = len(support(task.measure).points)
    for side, (group, design) in enumerate(zip(problem.groups, found.plan.designs, strict=True)):
        weights = support(design).weights
        alone = task.arms[side].observed is None and task.arms[side].fixed is None
        if alone and count < task.parameters[side] > (weights > 100 * _TRACE).sum():
            raise CurveDesignError(
                f"measure has {count} points, fewer than group {group.name!r} has parameters, and "
                "the optimum is singular: it cannot estimate the curve. Add points to measure."
            )


def _persist(
    problem: Problem,
    task: Task,
    cells: int | None,
    search: Search | None,
    key: Any,
    goal: float,
    start: Any,
    levels: int,
) -> Outcome:
    """Try again with more slots, rounds and cells for as long as that might certify."""
    if cells is None and start is None and (found := shortcut(task, search, key, goal)):
        return found
    kept = None
    for level in range(levels):
        effort = effort_for(task, level, cells)
        try:
            check_size(task, effort)
        except CurveDesignError:
            if kept is None:
                raise
            break
        plan = None if start is None or level else as_start(problem, task, start, effort.slots)
        found = to_host(solve_task(task, level, cells, search, key, goal, plan))
        if found.code == OPTIMAL:
            return found
        hopeless = level == 0 and explain(problem, task, effort) > 1 - goal
        if found.code == UNCERTIFIED and (
            kept is None or (found.bound, -found.value) > (kept.bound, -kept.value)
        ):
            kept = found
        if hopeless:
            break
        if level or not found.resolved:
            cells = min(6 * effort.cells, limits.MESH)
    if kept is None:
        raise CurveDesignError(
            "Every design tried is singular to rounding: some parameters have nearly the same "
            "effect on the space. Widen the space, or list one of them in known."
        )
    return kept


def solve_with(
    problem: Problem,
    search: Search | None,
    key: Any,
    tolerance: float,
    start: Any,
    mesh: int | None,
    levels: int = _LEVELS,
) -> tuple[Solution, Outcome]:
    """`solve`, with the solver's own record."""
    check_problem(problem)
    goal, cells, key = goal_of(tolerance), cells_of(mesh), key_data(key)
    with float64():
        task = make_task(problem)
        if search is not None:
            entries = (
                search.particles * task.scenarios * max(search.grid or 200, 10 * task.width**2)
            )
            at_most(
                "Particles times scenarios times grid, as entries in memory,",
                entries,
                limits.WORKSPACE,
            )
        if transforming():
            effort = effort_for(task, 0, cells)
            check_size(task, effort)
            plan = None if start is None else as_start(problem, task, start, effort.slots)
            found = to_host(solve_task(task, 0, cells, search, key, goal, plan))
        else:
            found = _persist(problem, task, cells, search, key, goal, start, levels)
            _check_support(problem, task, found)
        return _solution(problem, task, found), found


def solve(
    problem: Problem,
    method: str = "swarm",
    *,
    key: Any = None,
    start: Any = None,
    tolerance: float = tolerances.CERTIFIED,
    particles: int = 64,
    mesh: int | None = None,
) -> Solution:
    """Find the optimal designs, and prove how close to optimal they are.

    It composes with `jax.jit`, `jax.vmap` and `jax.grad`. There a fault in the numbers gives a
    status and NaN, where a plain call raises an error.

    Args:
        problem: What to solve.
        method: `"swarm"` runs a particle swarm, an optax polish and the Newton finish. `"newton"`
            runs the finish alone, which is several times faster.
        key: A JAX key or a whole number for the swarm. The same key gives the same result.
        start: Designs to start from.
        tolerance: The status is `"optimal"` if the efficiency bound is at least 1 - tolerance.
        particles: The size of the swarm.
        mesh: The number of cells on which peaks are sought. Raise it for a model with a feature
            narrower than a thousandth of the range.

    Examples:
        >>> import curvedesign_jax as cd
        >>> curve = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.25))
        >>> solution = cd.solve(cd.Problem((curve, curve), space=(0, 1)), "newton")
        >>> solution.status, solution.designs[0].points.round(4).tolist()
        ('optimal', [0.0, 0.1667, 1.0])
    """
    search = None
    if choice("method", method, METHODS) == "swarm":
        search = Search(whole("particles", particles, 2, limits.PARTICLES))
    return solve_with(problem, search, key, tolerance, start, mesh)[0]
