"""Solving one chunk of a sweep, wherever it runs: Newton first, and the swarm for what is left."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Float

from .._planning.solve import solve_with
from .._problem.study_writer import FORMAT
from .._runtime.errors import CurveDesignError
from .._runtime.precision import float64
from .._search.effort import LEAN, Search, is_light
from .._search.outcome import INVALID, OPTIMAL, SINGULAR, STATUSES, UNCERTIFIED
from .._theory.task import Task
from .batches import MODEL_ERRORS, run_rows
from .job import Job, task_of
from .table import tour, with_row

if TYPE_CHECKING:
    import pyarrow as pa

# Fewer rows than this do not repay the compilation of a faster kernel, or of a second one.
_LARGE = 10_000
_WORTH_A_KERNEL = 256


class _Results:
    """A chunk's results so far. Designs are padded with empty points to the widest."""

    def __init__(self, count: int, groups: int) -> None:
        self.value = np.full(count, np.nan)
        self.bound = np.zeros(count)
        self.code = np.full(count, INVALID)
        self.shares = np.full((count, groups), np.nan)
        self.designs = np.zeros((2, count, groups, 1))

    def keep(self, where: np.ndarray, value: Any, bound: Any, code: Any, plan: Any) -> None:
        """Take the results that are better than those in hand."""
        better = (bound > self.bound[where]) | (self.code[where] > UNCERTIFIED)
        rows = where[better]
        size = plan.designs.points.shape[-1]
        self.value[rows] = value[better]
        self.bound[rows] = bound[better]
        self.code[rows] = code[better]
        self.shares[rows] = plan.allocation[better]
        if (extra := size - self.designs.shape[-1]) > 0:
            self.designs = np.pad(self.designs, [(0, 0)] * 3 + [(0, extra)])
        self.designs[:, rows] = 0.0
        self.designs[:, rows, :, :size] = [each[better] for each in plan.designs]

    def void(self, row: int) -> None:
        """Mark a row as invalid."""
        self.code[row] = INVALID
        self.value[row] = np.nan
        self.bound[row] = 0.0
        self.shares[row] = np.nan
        self.designs[:, row] = 0.0

    def lists(self, group: int) -> list["pa.Array"]:
        """A group's points and weights, sorted and without the empty ones."""
        import pyarrow as pa

        own = self.designs[:, :, group]
        points, weights = np.take_along_axis(own, own[:1].argsort(-1), -1)
        used = weights > 0
        offsets = pa.array(np.concatenate([[0], used.sum(1).cumsum()]), pa.int32())
        return [pa.ListArray.from_arrays(offsets, each[used]) for each in (points, weights)]


def _solve(
    job: Job, task: Task, rows: np.ndarray, where: np.ndarray, supremum: bool, results: _Results
) -> None:
    large = job.rows >= _LARGE and jax.default_backend() == "cpu"
    lean = large and is_light(task) and "p" not in job.paths
    chained = large and task.scenarios == 1 and not task.maximin
    where = where[tour(rows[where])]
    for level in (LEAN, 0) if lean else (0,):
        for index, found in run_rows(
            job, task, rows[where], supremum, level, fuse=lean, chained=chained
        ):
            results.keep(where[index], *found)
        where = where[np.isin(results.code[where], (UNCERTIFIED, SINGULAR))]
        if where.size < _WORTH_A_KERNEL:
            break
    for row in where:
        try:
            problem = with_row(job.problem, job.paths, rows[row], supremum)
            found = solve_with(problem, Search(), None, job.tolerance, None, None)[1]
        except CurveDesignError:
            if results.code[row] == UNCERTIFIED:
                results.void(row)
        except MODEL_ERRORS:
            if all(curves.elementary for curves in task.all_curves):
                raise
        else:
            one = (found.value, found.bound, found.code, found.plan)
            results.keep(np.array([row]), *jax.tree.map(lambda x: np.asarray(x)[None], one))


def column_names(paths: Any, groups: Any, *, scored: bool) -> list[str]:
    """The columns of a sweep's results."""
    figures = ["value", "efficiency_bound"]
    if scored:
        figures = ["value", "efficiency", "efficiency_bound", "optimal_value"]
    own = [f"{name}.{key}" for name in groups for key in ("share", "points", "weights")]
    return [*paths, *figures, "status", *own]


def solve_chunk(job: Job, rows: Float[np.ndarray, "rows paths"]) -> "pa.Table":
    """A frozen job's rows with their results. They do not depend on where the chunk runs."""
    import pyarrow as pa

    task = task_of(job)
    names = [group.name for group in job.problem.groups]
    results = _Results(len(rows), task.groups)
    scored = np.full(len(rows), np.nan)
    is_p = np.array([path == "p" for path in job.paths])
    infinite = (rows[:, is_p] == np.inf).any(1)
    valid = (np.isfinite(rows) | (is_p & (rows == np.inf))).all(1) & (rows[:, is_p] >= 1).all(1)
    with float64():
        for supremum in (True, False):
            if (where := np.flatnonzero(valid & (infinite == supremum))).size:
                _solve(job, task, rows, where, supremum, results)
            if where.size and job.designs is not None:
                for index, found in run_rows(
                    job, task, rows[where], supremum, None, fuse=False, chained=False
                ):
                    scored[where[index]] = found
    figures = [results.value, results.bound]
    if job.designs is not None:
        efficiency = np.minimum(results.value / scored, 1.0)
        figures = [scored, efficiency, np.nan_to_num(efficiency * results.bound), results.value]
        results.code[(results.code == OPTIMAL) & np.isnan(scored)] = INVALID
    columns = [*rows.T, *figures, pa.array(STATUSES).take(results.code)]
    for group in range(task.groups):
        columns += [results.shares[:, group], *results.lists(group)]
    return pa.table(
        dict(
            zip(
                column_names(job.paths, names, scored=job.designs is not None), columns, strict=True
            )
        ),
        metadata={"curvedesign_format": str(FORMAT)},
    )
