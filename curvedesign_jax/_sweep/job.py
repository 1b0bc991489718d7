"""A sweep's job: its problem, its paths, and what to do in each row."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._problem.frozen import frozen_problem
from .._problem.problem import Problem
from .._runtime.compiled import plain_values_only
from .._runtime.errors import CurveDesignError, brief
from .._runtime.precision import float64
from .._runtime.values import Numbers
from .._scoring.allowed import infeasibility
from .._scoring.plans import DesignsLike, VectorLike, check_problem, read_designs
from .._scoring.scores import goal_of
from .._search.effort import check_size, effort_for
from .._theory.statement import make_task
from .._theory.task import Atoms, Task
from .checks import are_allowed
from .gradient_check import check_sampled_rows
from .paths import places_of, with_row
from .table import Rows, TableLike, read_table

# The most seeds, which are rows solved first so that the others can start from their optima.
MOST_SEEDS = 4096
# The fields that say which designs are allowed.
_CONSTRAINT_FIELDS = ("space", "doses", "min_weights", "max_weights", "design")


class Job(NamedTuple):
    """Everything that defines a sweep, except the rows of its table.

    Attributes:
        problem: The problem that each row changes.
        paths: The names of the table's columns, such as `"weekly.ed50"`.
        rows: The number of rows in the table.
        sample: A random sample of the rows, from which the seeds are taken.
        tolerance: How far below 1 an efficiency bound may be for the status `"optimal"`.
        designs: The designs to score in each row, if any.
        allocation: Their allocation, or None if it is swept or left to be optimised.
        optimise: Whether each row is solved.
    """

    problem: Problem
    paths: tuple[str, ...]
    rows: int
    sample: Float[np.ndarray, "seeds paths"]
    tolerance: float
    designs: tuple[Atoms, ...] | None = None
    allocation: Float[Numbers, " groups"] | None = None
    optimise: bool = True


def frozen_job(job: Job) -> Job:
    """The job with snapshots for its Python functions, as its kernels need it."""
    with float64():
        return job._replace(problem=frozen_problem(job.problem))


def task_of(job: Job) -> Task:
    """The task of the job's own problem. Every row's task has arrays of the same shapes."""
    with float64():
        return make_task(job.problem)


def _extreme_rows(job: Job, rows: Rows, columns: list[int]) -> Float[np.ndarray, "rows columns"]:
    """The valid rows in which one of `columns` is least or greatest, cut to those columns."""
    problem = frozen_job(job).problem
    found = np.empty((0, len(columns)))
    for part in rows.parts():
        found = np.concatenate([found, part[are_allowed(problem, job.paths, part)][:, columns]])
        if len(found):
            found = found[np.concatenate([found.argmin(0), found.argmax(0)])]
    return np.unique(found, axis=0)


def _check_designs(job: Job, rows: Rows, allocation: Float[Numbers, " groups"] | None) -> None:
    """Raise an error if a valid row forbids the designs. Only the extreme rows are checked."""
    assert job.designs is not None
    places = places_of(job.problem)
    constraint_paths = tuple(
        path
        for path in job.paths
        if any(step in _CONSTRAINT_FIELDS for place in places[path] for step in place.steps)
    )
    columns = [job.paths.index(path) for path in constraint_paths]
    for row in _extreme_rows(job, rows, columns) if constraint_paths else np.empty((1, 0)):
        problem = with_row(job.problem, constraint_paths, row, True)
        task = task_of(job._replace(problem=problem))
        if fault := infeasibility(problem, task, job.designs, allocation):
            where = ", ".join(
                f"{path} = {x:g}" for path, x in zip(constraint_paths, row, strict=True)
            )
            raise CurveDesignError(f"With {where}: {fault}" if constraint_paths else fault)


def make_job(
    problem: Problem,
    table: TableLike,
    designs: DesignsLike | None,
    allocation: VectorLike | None,
    tolerance: float,
    optimise: bool = True,
) -> tuple[Job, Rows]:
    """Check the arguments of a sweep, and return its job and the rows of its table."""
    check_problem(problem)
    plain_values_only("sweep", "Use jax.vmap(solve) there.")
    goal_of(tolerance)
    if not isinstance(optimise, (bool, np.bool_)):
        raise CurveDesignError(f"optimise must be true or false, not {brief(optimise)}.")
    if problem.max_doses is not None and optimise:
        raise CurveDesignError(
            "A sweep cannot search subsets for max_doses. Solve once, and list the doses it chose."
        )
    if designs is None and not optimise:
        raise CurveDesignError("A sweep that does not optimise needs designs to score. Give some.")
    paths, rows = read_table(problem, table)
    job = Job(
        problem, paths, len(rows), rows.sample(MOST_SEEDS), tolerance, optimise=bool(optimise)
    )
    check_size(task := task_of(job), effort_for(task))
    check_sampled_rows(problem, task, paths, job.sample)
    if designs is None:
        return job, rows
    designs, allocation = read_designs(problem, designs, allocation)
    is_swept = any(path.partition(".")[0] == "allocation" for path in paths)
    job = job._replace(designs=designs, allocation=None if is_swept else allocation)
    _check_designs(job, rows, allocation)
    return job, rows
