"""The stages of `solve`, each usable alone and with its history."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ._planning.solve import key_data, solve_with
from ._problem import tolerances
from ._problem.design import Design
from ._problem.problem import Problem
from ._runtime import sizes
from ._runtime.errors import CurveDesignError, at_most, brief
from ._runtime.isolation import in_any_program
from ._runtime.precision import Parcel, float64, pack, to_host, traced
from ._runtime.values import whole
from ._scoring import plans
from ._scoring.given_start import as_start
from ._scoring.scores import basis_of, plan_of, referenced, scores
from ._search import pipeline
from ._search.driver import ColdStart
from ._search.effort import OwnOptimiser, Search, effort_for
from ._theory.mesh import default_cells
from ._theory.statement import make_task

if TYPE_CHECKING:
    from optax import GradientTransformation

__all__ = ["Stage", "newton", "polish", "swarm"]


class Stage(eqx.Module):
    """The result of one stage of the search. Pass it to the next stage, or to `certify`.

    Attributes:
        designs: The design of each group at the end of the stage.
        allocation: Each group's share of the subjects.
        value: The criterion of the designs, computed in full and not on the stage's grid.
        history: The criterion at each step. For the swarm and the polish it is approximated on the
            stage's grid. For Newton's method there is one value for each round.
        name: The stage that made it: `"swarm"`, `"polish"` or `"newton"`.

    Examples:
        >>> a = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.25), name="a")
        >>> b = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.5), name="b")
        >>> problem = cd.Problem((a, b), space=(0, 1))
        >>> stage = cd.stages.swarm(problem, steps=50)
        >>> stage.name, len(stage.designs), len(stage.history)
        ('swarm', 2, 50)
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
        basis = basis_of(problem, task, cells)
        effort = effort_for(task, 0, cells)
        task = referenced(task)
        layout, vector = pack(task)
        if start is None:
            plan = pipeline.start_for(layout, effort, vector, None).opened().plan
            slots = effort.slots
        else:
            plan, slots = as_start(problem, task, start, effort.slots)
        first = Parcel.of(ColdStart(basis, plan))
        found, history = pipeline.explore(layout, search, slots, vector, first, key_data(key))
        plan = found.opened().plan
        value = scores(task, basis, plan_of(task, plans.by_group(plan.designs), plan.allocation))[0]
        return Stage(
            plans.designs_of(task, plan),
            plan.allocation,
            value,
            to_host(history),
            name,
        )


def _grid(grid: int | None) -> int | None:
    return None if grid is None else whole("grid", grid, 2, sizes.MESH)


@in_any_program
def swarm(
    problem: Problem,
    *,
    key: Any = None,
    particles: int = 64,
    steps: int = 200,
    grid: int | None = None,
) -> Stage:
    """Search for good designs by particle swarm optimisation, the first stage of `solve`.

    Args:
        problem: The design problem. At least one group must have a free design on an interval.
        key: A JAX random key or an integer seed. The same key gives the same result, and None is
            the seed 0.
        particles: The number of particles, from 2 up.
        steps: The number of iterations.
        grid: The number of cells into which the region is divided to approximate the criterion. By
            default it is chosen from the problem.

    Returns:
        The best designs found, with the best criterion after each iteration as `history`.

    Raises:
        CurveDesignError: If no design is free on an interval, a size is out of range, or a model is
            not finite or cannot be estimated.

    Examples:
        >>> a = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.25), name="a")
        >>> b = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.5), name="b")
        >>> problem = cd.Problem((a, b), space=(0, 1))
        >>> rough = cd.stages.swarm(problem, key=0, steps=50)
        >>> bool(cd.efficiency(problem, rough) > 0.8)
        True
    """
    counts = (
        whole("particles", particles, 2, sizes.PARTICLES),
        whole("steps", steps, 1, sizes.STEPS),
    )
    return _search("swarm", problem, Search(*counts, 0, _grid(grid)), key, None)


@in_any_program
def polish(
    problem: Problem,
    designs: Any = None,
    *,
    steps: int = 200,
    grid: int | None = None,
    optimiser: "GradientTransformation | None" = None,
) -> Stage:
    """Improve designs by gradient descent with optax, the second stage of `solve`.

    A sigmoid keeps the doses inside the space, and a softmax keeps the weights summing to 1.

    Args:
        problem: The design problem. At least one group must have a free design on an interval.
        designs: Designs to start from: one `Design` for all groups, a list with one for each group,
            or a result such as a `Stage`. By default, the solver's own starting designs.
        steps: The number of gradient steps.
        grid: The number of cells into which the region is divided to approximate the criterion. By
            default it is chosen from the problem.
        optimiser: Any optax optimiser, also one that needs the value and the function, as
            `optax.lbfgs` does. It minimises the logarithm of the criterion. The default is Adam.

    Returns:
        The best designs found, with the criterion before each step as `history`.

    Raises:
        CurveDesignError: If no design is free on an interval, a size is out of range, or a model is
            not finite or cannot be estimated.

    Examples:
        >>> a = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.25), name="a")
        >>> b = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.5), name="b")
        >>> problem = cd.Problem((a, b), space=(0, 1))
        >>> start = cd.Design([0, 0.5, 1])
        >>> polished = cd.stages.polish(problem, start)
        >>> bool(polished.value < cd.criterion(problem, start))
        True
    """
    search = Search(1, 0, whole("steps", steps, 1, sizes.STEPS), _grid(grid))
    if optimiser is not None:
        if not all(callable(getattr(optimiser, name, None)) for name in ("init", "update")):
            raise CurveDesignError(
                f"optimiser must be one of optax, such as optax.adam(0.05), not {brief(optimiser)}."
            )
        search = search._replace(optimiser=OwnOptimiser(optimiser))
    return _search("polish", problem, search, None, designs)


@in_any_program
def newton(
    problem: Problem, designs: Any = None, *, tolerance: float = tolerances.CERTIFIED
) -> Stage:
    """Converge to the optimal designs by Newton's method, the last stage of `solve`.

    The result has no certificate. Use `solve` or `certify` for one.

    Args:
        problem: The design problem: the groups' curves, the doses allowed, and what is compared.
        designs: Designs to start from: one `Design` for all groups, a list with one for each group,
            or a result such as a `Stage`. By default, the solver's own starting designs.
        tolerance: The search stops once the efficiency bound is at least `1 - tolerance`.

    Returns:
        The best designs found, with the criterion after each round as `history`.

    Raises:
        CurveDesignError: If the problem has `max_doses`, `tolerance` is not between 0 and 1, or a
            model is not finite or cannot be estimated.

    Examples:
        >>> a = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.25), name="a")
        >>> b = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.5), name="b")
        >>> problem = cd.Problem((a, b), space=(0, 1))
        >>> finished = cd.stages.newton(problem)
        >>> finished.designs[0].points.round(2).tolist()
        [0.0, 0.17, 1.0]
    """
    solution, outcome = solve_with(problem, None, None, tolerance, designs, None)
    history = outcome.history[:, 0]
    history = history if traced(history) else history[~np.isnan(history)]
    return Stage(solution.designs, solution.allocation, solution.value, history, "newton")
