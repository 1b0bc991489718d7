"""`solve`: the certified optimal designs of a problem."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._problem import tolerances
from .._problem.design import Design, unchecked
from .._problem.problem import Problem, rebuilt
from .._problem.scenario_table import is_table
from .._runtime import sizes
from .._runtime.compiled import compile_effort, plain_values_only, transforming
from .._runtime.errors import CurveDesignError, at_most, brief
from .._runtime.isolation import in_any_program
from .._runtime.options import MODERATE, QUICK, Options
from .._runtime.precision import float64, for_the_caller, traced
from .._runtime.values import Numbers, choice, namespace, replace, whole
from .._scoring.arm_diagnosis import dependent_visits
from .._scoring.diagnosis import explain
from .._scoring.given_start import as_start
from .._scoring.gradient_check import check_gradients
from .._scoring.plans import DesignsLike, check_problem, designs_of, support
from .._scoring.scores import goal_of
from .._search.effort import LEAN, LEVELS, Search, check_size, effort_for, finer, is_plain
from .._search.outcome import INVALID, OPTIMAL, UNCERTIFIED, Outcome
from .._search.pipeline import Inputs, Key
from .._search.scenarios import solve_task
from .._theory.statement import make_task
from .._theory.tabulation import through_tables
from .._theory.task import FIXED, Task, in_order
from .maximin import solve_long_table
from .scoring import compared_at, index_set
from .solution import Solution
from .subsets import best_subset, with_limits
from .worst_rows import is_long_maximin

METHODS = ("swarm", "newton")
# Mass of ρ below this is the barrier's trace; a weight below it is a singular optimum's.
_TRACE = 1e-9


def key_data(key: ArrayLike | None) -> Key:
    """The raw words of a JAX key, a whole number, or None for the default."""
    if key is None or isinstance(key, (int, np.integer)):
        seed = int(key or 0) % 2**64
        return np.array([seed >> 32, seed % 2**32], np.uint32)
    if isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    if not isinstance(key, (np.ndarray, jax.Array)) or key.dtype != np.uint32 or key.ndim != 1:
        raise CurveDesignError(
            f"key must be a whole number or jax.random.key(...), not {brief(key)}."
        )
    return key[-2:]


def checked_cells(mesh: int | None) -> int | None:
    """The checked number of mesh cells."""
    return None if mesh is None else whole("mesh", mesh, 24, sizes.MESH)


def measure_of(
    problem: Problem, task: Task, atoms: Float[Numbers, "..."], beta: Float[Numbers, "..."]
) -> tuple[Design, Float[np.ndarray, "contrasts points"] | None]:
    """ρ as a design, mixed over the scenarios and contrasts; and each contrast's part."""
    points = atoms.reshape(-1)
    mass = beta.reshape(-1) / beta.sum()
    if task.targets is not None:
        points = namespace(points, problem).asarray(index_set(problem, task))[
            points.round().astype(int)
        ]
    if traced(points, mass):
        return unchecked(compared_at(task, points), mass), None
    order = points.argsort()
    order = order[~(mass[order] <= _TRACE)]
    points = points[order]
    mass = mass[order] / mass[order].sum()
    # Neighbouring cells can hold the same peak, each to its own rounding.
    first = np.ones(points.size, bool)
    first[1:] = points[1:] - points[:-1] > 1e-7 * (points[1:] - points[0])
    starts = first.nonzero()[0]
    parts = None
    if task.contrasts > 1:
        parts = np.zeros((task.contrasts, starts.size))
        np.add.at(parts, (np.unravel_index(order, beta.shape)[1], first.cumsum() - 1), mass)
    return unchecked(compared_at(task, points[first]), np.add.reduceat(mass, starts)), parts


def _solution(problem: Problem, task: Task, found: Outcome) -> Solution:
    efficiencies = None
    if problem.scenarios:
        optima = found.values if found.optima is None else found.optima
        xp = namespace(found)
        # A lane without an answer must send no NaN back through the scenarios' own optima.
        optima = xp.where(xp.isnan(found.values), np.nan, optima)
        efficiencies = in_order(task, xp.minimum(optima / found.values, 1.0))
    rho, by_contrast = measure_of(problem, task, found.atoms, found.beta)
    return replace(
        object.__new__(Solution),
        designs=designs_of(task, found.plan),
        allocation=found.plan.allocation,
        value=found.value,
        efficiency_bound=found.bound,
        status_code=found.code,
        rho=rho,
        rho_by_contrast=by_contrast,
        scenario_efficiencies=efficiencies,
        problem=problem,
    )


def _check_support(problem: Problem, task: Task, found: Outcome) -> None:
    """Too few points of comparison, all inside the space, draw every observation to themselves."""
    if task.measure is None or task.shared or task.may_be_singular:
        return
    count = len(support(task.measure).points)
    for k, (group, design) in enumerate(
        zip(problem.groups, designs_of(task, found.plan), strict=True)
    ):
        alone = group.observed is None and task.kinds[k] != FIXED
        if alone and count < task.parameters[k] > (design.weights > 100 * _TRACE).sum():
            raise CurveDesignError(
                f"measure has {count} points, fewer than group {group.name!r} has parameters, and "
                "the optimum is singular: it cannot estimate the curve. Add points to measure."
            )


def _attempt(
    problem: Problem,
    task: Task,
    level: int,
    cells: int | None,
    start: DesignsLike | None,
    search: Search | None,
    inputs: Inputs,
) -> Outcome:
    """One search at a level of effort, from the user's designs if there are any."""
    effort = effort_for(task, level, cells)
    if start is not None:
        plan, slots = as_start(problem, task, start, effort.slots)
        effort = effort_for(task, level, cells, slots)
        inputs = inputs._replace(plan=plan)
    return solve_task(task, level, effort, search, inputs)


def _with_retries(
    problem: Problem,
    task: Task,
    cells: int | None,
    start: DesignsLike | None,
    search: Search | None,
    inputs: Inputs,
) -> Outcome:
    """Try the cheap ways first, and then more slots, rounds and cells while that might certify."""
    if cells is None and start is None and is_plain(task) and not (search and search.always):
        found = _attempt(problem, task, LEAN, None, None, None, inputs)
        if found.code == OPTIMAL:
            return found
    tabulated = through_tables(task, effort_for(task, 0, cells).cells)
    if tabulated is not task:
        check_size(task, effort_for(task, 0, cells))
        found = _attempt(problem, tabulated, 0, cells, start, search, inputs)
        if found.code == OPTIMAL:
            return found
    kept = None
    for level in range(LEVELS):
        effort = effort_for(task, level, cells)
        try:
            check_size(task, effort)
        except CurveDesignError:
            if kept is None:
                raise
            break
        found = _attempt(problem, task, level, cells, None if level else start, search, inputs)
        if found.code == OPTIMAL:
            return found
        is_hopeless = level == 0 and explain(problem, task, effort) > 1 - inputs.goal
        if found.code == INVALID and task.has_long_lists:
            raise dependent_visits()
        if found.code == UNCERTIFIED and (
            kept is None or (found.bound, -found.value) > (kept.bound, -kept.value)
        ):
            kept = found
        if is_hopeless:
            break
        if level or not found.resolved:
            cells = finer(effort.cells)
    if kept is None:
        raise CurveDesignError(
            "Every design tried is singular to rounding: some parameters have nearly the same "
            "effect on the space. Widen the space, or list one of them in known."
        )
    return kept


def _invalid_unless(checks: list[Bool[Array, "..."]], found: Outcome) -> Outcome:
    """The outcome, with no answer in a lane that fails any of the traced checks."""
    if not checks:
        return found
    passed = jnp.stack([jnp.all(each) for each in checks]).all()
    plan, value, values = jax.tree.map(
        lambda each: jnp.where(passed, each, np.nan), (found.plan, found.value, found.values)
    )
    bound = jnp.where(passed, found.bound, 0.0)
    code = jnp.where(passed, found.code, INVALID)
    return found._replace(plan=plan, value=value, values=values, bound=bound, code=code)


def _compile_options(task: Task, search: Search | None) -> Options:
    """Less optimisation for a small problem, by how the call is meant to be used.

    The default call asks for a single answer. Newton's method alone may be called many times, but
    its arrays are too short to gain from the highest level. Only the swarm's are long enough.
    """
    if not task.is_small or (search is not None and search.always):
        return ()
    return MODERATE if search is None else QUICK


def solve_with(
    problem: Problem,
    search: Search | None,
    key: ArrayLike | None,
    tolerance: float,
    start: DesignsLike | None,
    mesh: int | None,
) -> tuple[Solution, Outcome]:
    """`solve`, with the solver's own record."""
    check_problem(problem)
    inputs = Inputs(goal_of(tolerance), key_data(key))
    cells = checked_cells(mesh)
    if problem.max_doses is not None:
        raise CurveDesignError("A stage alone cannot keep to max_doses. Use solve, or remove it.")
    with float64():
        task = make_task(problem)
        if search is not None and task.moves_points:
            grid = (200 if task.measure is None else task.measure.points.size) * task.contrasts
            entries = search.particles * task.scenarios * max(grid, 5 * task.groups * task.width**2)
            if entries > sizes.WORKSPACE and not search.always and is_table(problem.scenarios):
                # Nobody asked for the swarm, and a long table leaves no room for it.
                search, entries = None, 0
            at_most(
                "Particles times scenarios times grid, as entries in memory,",
                entries,
                sizes.WORKSPACE,
            )
        gradients_are_right = check_gradients(problem, task)
        if transforming():
            check_size(task, effort_for(task, 0, cells))
            found = _attempt(problem, task, 0, cells, start, search, inputs)
            found = _invalid_unless(gradients_are_right, found)
        else:
            with compile_effort(_compile_options(task, search)):
                found = _with_retries(problem, task, cells, start, search, inputs)
            _check_support(problem, task, found)
        return for_the_caller(_solution(problem, task, found)), found


@in_any_program
def _solve(
    problem: Problem,
    search: Search | None,
    key: ArrayLike | None,
    tolerance: float,
    start: DesignsLike | None,
    mesh: int | None,
) -> Solution:
    """Solve a long maximin table, a problem with `max_doses`, or any other."""
    check_problem(problem)
    if is_long_maximin(problem):
        goal_of(tolerance)
        return solve_long_table(
            problem, tolerance, lambda rows, own: solve_with(rows, search, key, own, start, mesh)[0]
        )
    if problem.max_doses is None or all(group.design is not None for group in problem.groups):
        whole_list = problem if problem.max_doses is None else rebuilt(problem, max_doses=None)
        return solve_with(whole_list, search, key, tolerance, start, mesh)[0]
    plain_values_only("max_doses", "Give the chosen doses as the list there.")
    # The whole list has the faults of its models explained, before any subset hides them.
    solve_with(with_limits(problem), None, key, tolerance, start, mesh)
    with float64():
        return _solution(problem, *best_subset(problem, goal_of(tolerance), checked_cells(mesh)))


def solve(
    problem: Problem,
    method: str = "swarm",
    *,
    key: ArrayLike | None = None,
    start: DesignsLike | None = None,
    tolerance: float = tolerances.CERTIFIED,
    particles: int = 64,
    mesh: int | None = None,
) -> Solution:
    """Find the optimal designs, and prove how close to optimal they are.

    It composes with `jax.jit`, `jax.vmap` and `jax.grad`. There, numbers that cannot be used give
    NaN and the status `"invalid"` or `"singular"`, where a plain call raises an error.

    Args:
        problem: The design problem: the groups' curves, the doses allowed, and what is compared.
        method: `"swarm"` runs a particle swarm, then Adam from optax, then Newton's method. Without
            a `key` it first tries Newton's method alone, and stops there if the result is
            certified; a small problem is then compiled quickly. `"newton"` never runs the swarm,
            and is compiled to be called many times.
        key: A JAX random key or an integer seed for the swarm. The same key gives the same result.
        start: Designs to start from: one `Design` for all groups, a list with one for each group,
            or an earlier result.
        tolerance: The status is `"optimal"` if the efficiency bound is at least `1 - tolerance`.
        particles: The number of particles in the swarm.
        mesh: The number of cells of the dose grid on which maxima are sought. By default it is
            chosen from the problem. Raise it for a function with a loop or a library call that has
            a very narrow feature.

    Returns:
        The designs and the allocation, with their criterion and a proven lower bound on their
        efficiency. With the status `"uncertified"` they are the best found, and the bound still
        holds.

    Raises:
        CurveDesignError: If an option is out of range, a model is not finite or has a wrong
            derivative, a parameter cannot be estimated, or a problem with `max_doses` is solved
            inside a JAX transformation.

    Examples:
        >>> a = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.25), name="a")
        >>> b = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.5), name="b")
        >>> problem = cd.Problem((a, b), space=(0, 1))
        >>> solution = cd.solve(problem)
        >>> solution.status
        'optimal'
        >>> [design.points.round(2).tolist() for design in solution.designs]
        [[0.0, 0.17, 1.0], [0.0, 0.24, 1.0]]
    """
    search = None
    if choice("method", method, METHODS) == "swarm":
        search = Search(whole("particles", particles, 2, sizes.PARTICLES), always=key is not None)
    solution = _solve(problem, search, key, tolerance, start, mesh)
    if getattr(solution.efficiency_bound, "dtype", None) != np.float32:
        return solution
    # Rounding to float32 may have raised the bound above what was proven.
    lowered = jnp.nextafter(jax.lax.stop_gradient(solution.efficiency_bound), np.float32(0))
    return replace(solution, efficiency_bound=lowered)
