"""Solving one chunk of a sweep, wherever it runs: Newton first, and the swarm for what is left."""

import itertools
import operator
import threading
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._formats.display import FORMAT
from .._planning.solve import solve_with
from .._problem.problem import Problem
from .._runtime.compiled import can_fuse
from .._runtime.errors import CurveDesignError
from .._runtime.precision import float64, pack, to_host
from .._search.pipeline import (
    INVALID,
    LEAN,
    OPTIMAL,
    SINGULAR,
    STATUSES,
    UNCERTIFIED,
    Search,
    is_plain,
)
from .._theory.task import Atoms, make_task
from .kernel import Recipe, compiled_batch, fused_batch
from .table import close, tour, with_row

if TYPE_CHECKING:
    import pyarrow as pa

_CPU_BATCH, _ACCELERATOR_BATCH = 1024, 4096
# Fewer rows than this do not repay the compilation of a faster kernel, or of a second one.
_LARGE, _WORTH_A_KERNEL = 10_000, 64

_compiling = threading.Lock()
_warm: set[Any] = set()
_turn = itertools.count()
_thread = threading.local()


class Job(NamedTuple):
    """A sweep, less its rows. `designs` and `allocation` are to be scored, if given."""

    problem: Problem
    paths: tuple[str, ...]
    rows: int
    tolerance: float
    designs: tuple[Atoms, Atoms] | None
    allocation: Any


def _device() -> Any:
    """This thread's device. Threads take the devices in turn."""
    if not hasattr(_thread, "number"):
        _thread.number = next(_turn)
    devices = jax.local_devices()
    return devices[_thread.number % len(devices)]


def _run(
    job: Job, rows: np.ndarray, supremum: bool, level: int | None, fuse: bool, chained: bool
) -> Any:
    scored = (job.designs, job.allocation) if level is None else (None, None)
    layout, vector = pack((job.problem, *scored))
    device = _device()
    recipe = Recipe(layout, job.paths, supremum, level, device.platform != "cpu", chained)
    size = (
        _ACCELERATOR_BATCH // max(len(job.problem.scenarios), 1) if recipe.in_step else _CPU_BATCH
    )
    kernel, parts = fused_batch if fuse else compiled_batch, []
    follows = close(rows)
    for start in range(0, len(rows), size):
        part = rows[start : start + size]
        padded = np.pad(part, ((0, size - len(part)), (0, 0)), "edge")
        inputs = jax.device_put((padded, np.resize(follows[start : start + size], size)), device)
        arguments = (recipe, vector, np.float64(1 - job.tolerance), *inputs)
        if (key := (recipe, fuse, device)) not in _warm:
            # The other threads wait for this compilation, and do not repeat it.
            with _compiling:
                jax.block_until_ready(kernel(*arguments, np.int64(0)))
                _warm.add(key)
        found = to_host(kernel(*arguments, np.int64(len(part))))
        parts.append(jax.tree.map(operator.itemgetter(slice(len(part))), found))
    return jax.tree.map(lambda *each: np.concatenate(each), *parts)


class _Results:
    """A chunk's results so far. Designs are padded with empty points to the widest."""

    def __init__(self, count: int) -> None:
        self.value, self.bound = np.full(count, np.nan), np.zeros(count)
        self.code, self.share = np.full(count, INVALID), np.full(count, np.nan)
        self.designs = np.zeros((2, 2, count, 1))

    def keep(self, where: np.ndarray, value: Any, bound: Any, code: Any, plan: Any) -> None:
        """Take the results that are better than those in hand."""
        better = (bound > self.bound[where]) | (self.code[where] > UNCERTIFIED)
        rows = where[better]
        self.value[rows], self.bound[rows], self.code[rows] = (
            value[better],
            bound[better],
            code[better],
        )
        self.share[rows] = plan[1][better, 0]
        for side, design in enumerate(plan[0]):
            extra = design.points.shape[1] - self.designs.shape[-1]
            if extra > 0:
                self.designs = np.pad(self.designs, ((0, 0), (0, 0), (0, 0), (0, extra)))
            self.designs[side][:, rows] = 0.0
            self.designs[side][:, rows, : design.points.shape[1]] = (
                design.points[better],
                design.weights[better],
            )

    def lists(self, side: int) -> tuple["pa.Array", "pa.Array"]:
        """A group's points and weights, sorted and without the empty ones."""
        import pyarrow as pa

        points, weights = np.take_along_axis(
            self.designs[side], self.designs[side][:1].argsort(-1), -1
        )
        used = weights > 0
        offsets = pa.array(np.concatenate([[0], used.sum(1).cumsum()]), pa.int32())
        return pa.ListArray.from_arrays(offsets, points[used]), pa.ListArray.from_arrays(
            offsets, weights[used]
        )


def _solve(
    job: Job, rows: np.ndarray, where: np.ndarray, supremum: bool, results: _Results
) -> None:
    task = make_task(job.problem)
    large = job.rows >= _LARGE and jax.default_backend() == "cpu"
    fuse = large and is_plain(task) and "p" not in job.paths and can_fuse()
    chained = large and task.scenarios == 1 and not task.maximin
    where = where[tour(rows[where])]
    for level in (LEAN, 0) if fuse else (0,):
        results.keep(where, *_run(job, rows[where], supremum, level, fuse, chained))
        # Past the lean level, a finite p sorts its nodes.
        fuse &= task.supremum
        where = where[np.isin(results.code[where], (UNCERTIFIED, SINGULAR))]
        if where.size < _WORTH_A_KERNEL:
            break
    for index in where:
        try:
            problem = with_row(job.problem, job.paths, rows[index], supremum)
            found = solve_with(problem, Search(), None, job.tolerance, None, None)[1]
        except CurveDesignError:
            if results.code[index] == UNCERTIFIED:
                results.code[index], results.value[index], results.bound[index] = (
                    INVALID,
                    np.nan,
                    0.0,
                )
                results.share[index], results.designs[:, :, index] = np.nan, 0.0
            continue
        one = jax.tree.map(
            lambda each: np.asarray(each)[None], (found.value, found.bound, found.code, found.plan)
        )
        results.keep(np.array([index]), *one)


def solve_chunk(job: Job, rows: Float[np.ndarray, "rows paths"]) -> "pa.Table":
    """The rows with their results. They do not depend on where or when the chunk runs."""
    import pyarrow as pa

    results, scored = _Results(len(rows)), np.full(len(rows), np.nan)
    is_p = np.array([path == "p" for path in job.paths])
    infinite = (rows[:, is_p] == np.inf).any(1)
    valid = (np.isfinite(rows) | (is_p & (rows == np.inf))).all(1) & (rows[:, is_p] >= 1).all(1)
    with float64():
        for supremum in (True, False):
            if (where := np.flatnonzero(valid & (infinite == supremum))).size:
                _solve(job, rows, where, supremum, results)
                if job.designs is not None:
                    scored[where] = _run(job, rows[where], supremum, None, False, False)
    columns: dict[str, Any] = dict(zip(job.paths, rows.T, strict=True))
    if job.designs is None:
        columns |= {"value": results.value, "efficiency_bound": results.bound}
    else:
        efficiency = np.minimum(results.value / scored, 1.0)
        bound = np.nan_to_num(efficiency * results.bound)
        columns |= {
            "value": scored,
            "efficiency": efficiency,
            "efficiency_bound": bound,
            "optimal_value": results.value,
        }
        results.code[(results.code == OPTIMAL) & np.isnan(scored)] = INVALID
    columns["status"] = np.array(STATUSES)[results.code]
    for side, group in enumerate(job.problem.groups):
        columns[f"{group.name}.share"] = 1 - results.share if side else results.share
        columns[f"{group.name}.points"], columns[f"{group.name}.weights"] = results.lists(side)
    return pa.table(columns, metadata={"curvedesign_format": str(FORMAT)})
