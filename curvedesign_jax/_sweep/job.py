"""A sweep's job: its problem, its paths, and what to do in each row."""

from typing import Any, NamedTuple

import numpy as np

from .._planning.plans import check_problem, infeasibility, read_designs
from .._planning.solve import goal_of
from .._problem.frozen import frozen_problem
from .._problem.problem import Problem
from .._runtime.compiled import plain_values_only
from .._runtime.errors import CurveDesignError
from .._runtime.precision import float64
from .._search.effort import check_size, effort_for
from .._theory.statement import make_task
from .._theory.task import Atoms, Task
from .table import read_table, with_row


class Job(NamedTuple):
    """A sweep, less its rows.

    Attributes:
        rows: How many there are in all.
        designs: With `allocation`, the designs to score, if any.
        chunk_size: The most rows that are solved at a time.
    """

    problem: Problem
    paths: tuple[str, ...]
    rows: int
    tolerance: float
    designs: tuple[Atoms, ...] | None
    allocation: Any
    chunk_size: int = 1


def frozen_job(job: Job) -> Job:
    """The job with snapshots for its Python functions, as its kernels need it."""
    with float64():
        return job._replace(problem=frozen_problem(job.problem))


def task_of(job: Job) -> Task:
    """The task of the job's own problem, whose structure every row has."""
    with float64():
        return make_task(job.problem)


def make_job(
    problem: Problem, table: Any, designs: Any, allocation: Any, tolerance: float
) -> tuple[Job, np.ndarray]:
    """The checked job, and its rows."""
    check_problem(problem)
    plain_values_only("sweep", "Use jax.vmap(solve) there.")
    goal_of(tolerance)
    if problem.max_doses is not None:
        raise CurveDesignError(
            "A sweep cannot search subsets for max_doses. Solve once, and list the doses it chose."
        )
    paths, rows = read_table(problem, table)
    job = Job(problem, paths, len(rows), tolerance, None, None)
    check_size(task := task_of(job), effort_for(task))
    if designs is None:
        return job, rows
    designs, allocation = read_designs(problem, designs, allocation)
    # The designs must be allowed in every row, and so in the narrowest space of any.
    spaces = {
        path: rows[:, k] for k, path in enumerate(paths) if path.split(".")[-2:-1] == ["space"]
    }
    ends = [(np.nanmax if path.endswith("lower") else np.nanmin)(x) for path, x in spaces.items()]
    narrowest = with_row(problem, tuple(spaces), np.array(ends), True)
    if fault := infeasibility(
        problem, task_of(job._replace(problem=narrowest)), designs, allocation
    ):
        raise CurveDesignError(fault)
    return job._replace(
        designs=designs, allocation=None if "allocation" in paths else allocation
    ), rows
