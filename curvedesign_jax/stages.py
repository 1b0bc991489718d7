"""The stages of `solve`, each usable alone and with its history."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ._planning import plans, scoring
from ._planning.solve import key_data, solve_with
from ._problem import tolerances
from ._problem.design import Design
from ._problem.problem import Problem
from ._runtime import sizes
from ._runtime.errors import CurveDesignError, at_most
from ._runtime.precision import Parcel, float64, pack, to_host, traced
from ._runtime.values import whole
from ._search import pipeline
from ._search.driver import ColdStart
from ._search.effort import Search, effort_for
from ._theory.mesh import default_cells
from ._theory.statement import make_task

__all__ = ["Stage", "newton", "polish", "swarm"]


class Stage(eqx.Module):
    """Where a stage ended. Pass it to the next stage, or to `certify`.

    Attributes:
        designs: A design for each group.
        allocation: The groups' shares.
        value: Their true criterion.
        history: The criterion after each step: on the stage's grid for the swarm and the polish,
            and after each certified round for the Newton finish.
        name: Which stage it was.
    """

    designs: tuple[Design, ...]
    allocation: Float[Array, " groups"]
    value: Float[Array, ""]
    history: Float[Array, " steps"]
    name: str = eqx.field(static=True)


def _search(name: str, problem: Problem, search: Search, key: Any, start: Any) -> Stage:
    plans.check_problem(problem)
    with float64():
        task = make_task(problem)
        if not task.moves_points:
            raise CurveDesignError(
                f"The {name} moves points on an interval, and this problem has none. Use newton."
            )
        cells = default_cells(task)
        if search.grid is not None:
            cells = search.grid * -(-cells // search.grid)
        at_most(
            "Particles times scenarios times grid",
            search.particles * task.scenarios * task.contrasts * cells,
            sizes.WORKSPACE,
        )
        basis = scoring.basis_of(problem, task, cells)
        effort = effort_for(task, 0, cells)
        task = scoring.referenced(task)
        layout, vector = pack(task)
        if start is None:
            plan = pipeline.start_for(layout, effort, vector, None).opened().plan
            slots = effort.slots
        else:
            plan, slots = plans.as_start(problem, task, start, effort.slots)
        first = Parcel.of(ColdStart(basis, plan))
        found, history = pipeline.explore(layout, search, slots, vector, first, key_data(key))
        plan = found.opened().plan
        value = scoring.scores(
            task, basis, scoring.plan_of(task, plans.by_group(plan.designs), plan.allocation)
        )[0]
        return Stage(
            plans.designs_of(task, plan),
            plan.allocation,
            value,
            to_host(history),
            name,
        )


def _grid(grid: int | None) -> int | None:
    return None if grid is None else whole("grid", grid, 2, sizes.MESH)


def swarm(
    problem: Problem,
    *,
    key: Any = None,
    particles: int = 64,
    steps: int = 200,
    grid: int | None = None,
) -> Stage:
    """The particle swarm, with the criterion on `grid` cells of the region."""
    counts = (
        whole("particles", particles, 2, sizes.PARTICLES),
        whole("steps", steps, 1, sizes.STEPS),
    )
    return _search("swarm", problem, Search(*counts, 0, _grid(grid)), key, None)


def polish(
    problem: Problem, designs: Any = None, *, steps: int = 200, grid: int | None = None
) -> Stage:
    """Adam from optax on sigmoid points and softmax weights, from `designs` or a cheap start."""
    return _search(
        "polish",
        problem,
        Search(1, 0, whole("steps", steps, 1, sizes.STEPS), _grid(grid)),
        None,
        designs,
    )


def newton(
    problem: Problem, designs: Any = None, *, tolerance: float = tolerances.CERTIFIED
) -> Stage:
    """The Newton finish, from `designs` or a cheap start. `solve` gives its certificate as well."""
    solution, outcome = solve_with(problem, None, None, tolerance, designs, None)
    history = outcome.history[:, 0]
    history = history if traced(history) else history[~np.isnan(history)]
    return Stage(solution.designs, solution.allocation, solution.value, history, "newton")
