"""Solving the chunks of a sweep, wherever they run: in waves, and then with retries."""

import functools
import threading
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float

from .._problem.problem import names_of
from .._problem.study_writer import FORMAT
from .._runtime.devices import reserve_device, usable_devices
from .._runtime.precision import float64
from .._search.outcome import INVALID, OPTIMAL, STATUSES, UNCERTIFIED
from . import kernel
from .arm_column import arm_column
from .batches import Batches
from .checks import are_allowed
from .job import Job, task_of
from .results import SCORED_STATUSES, Optima, column_names
from .retries import retry
from .scores import Scores
from .seeds import waves_for

if TYPE_CHECKING:
    import pyarrow as pa


class _Kind:
    """What works on a job's rows with p = ∞, or on its others. It holds their seeds."""

    def __init__(self, batches: Batches, sample: np.ndarray) -> None:
        job = batches.job
        self.waves = waves_for(batches, sample) if job.optimise else None
        self.criterion = Scores(batches, kernel.criterion, sample) if job.designs else None
        self.width = Scores(batches, kernel.width, sample) if "n" in job.paths else None


class Solver:
    """Solves the chunks of a frozen job, in any thread. A row's results are the same in all."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self._task = task_of(job)
        self._kinds: dict[bool, _Kind] = {}
        self._seeding = threading.Lock()

    def _are_of_kind(self, rows: np.ndarray, supremum: bool) -> Bool[np.ndarray, " rows"]:
        infinite = (rows[:, np.array(self.job.paths) == "p"] == np.inf).any(1)
        of_kind = infinite == supremum
        return of_kind & (of_kind.any() and are_allowed(self.job.problem, self.job.paths, rows))

    def _kind(self, supremum: bool) -> _Kind:
        with self._seeding:
            if supremum not in self._kinds:
                sample = self.job.sample[self._are_of_kind(self.job.sample, supremum)]
                self._kinds[supremum] = _Kind(Batches(self.job, self._task, supremum), sample)
        return self._kinds[supremum]

    def _columns(self, rows: np.ndarray) -> list["np.ndarray | pa.Array"]:
        """The results' columns after the table's own."""
        import pyarrow as pa

        job = self.job
        optima = Optima(len(rows), self._task.groups)
        scored = np.full(len(rows), np.nan)
        width = np.full(len(rows), np.nan)
        code = np.full(len(rows), INVALID)
        for supremum in (True, False):
            if not (where := np.flatnonzero(self._are_of_kind(rows, supremum))).size:
                continue
            kind = self._kind(supremum)
            if kind.waves:
                for index, found in kind.waves.solve(rows[where]):
                    optima.keep(where[index], found)
                retry(kind.waves, rows, where, optima)
            if kind.criterion:
                scored[where], code[where] = kind.criterion.of(rows[where])
            if kind.width:
                plans = None if job.designs else optima.plans(where)
                width[where] = kind.width.of(rows[where], plans)[0]
        widths = [width] if "n" in job.paths else []
        if not job.optimise:
            return [scored, *widths, pa.array(SCORED_STATUSES).take(code)]
        figures = [optima.value, optima.bound]
        if job.designs:
            efficiency = np.minimum(optima.value / scored, 1.0)
            figures = [scored, efficiency, np.nan_to_num(efficiency * optima.bound), optima.value]
            optima.code[(optima.code == OPTIMAL) & np.isnan(scored)] = INVALID
            optima.code[(optima.code == OPTIMAL) & (code == UNCERTIFIED)] = UNCERTIFIED
        designs = []
        for group in range(self._task.groups):
            as_arms = functools.partial(arm_column, job, rows, group)
            designs += optima.columns(group, as_arms if self._task.arms else None)
        return [*figures, *widths, pa.array(STATUSES).take(optima.code), *designs]

    def chunk(self, rows: Float[np.ndarray, "rows paths"]) -> "pa.Table":
        """Some rows with their results."""
        import pyarrow as pa

        job = self.job
        scored = job.designs is not None
        names = column_names(
            job.paths, names_of(job.problem), scored=scored, optimised=job.optimise
        )
        with float64(), reserve_device(usable_devices()):
            columns = [*rows.T, *self._columns(rows)]
        return pa.table(columns, names, metadata={"curvedesign_format": str(FORMAT)})


def values_of_few(job: Job, rows: Float[np.ndarray, "rows paths"]) -> Float[np.ndarray, " rows"]:
    """The column `value` of a frozen job in a few rows, without the work of its seeds."""
    return Solver(job._replace(rows=len(rows), sample=rows)).chunk(rows)["value"].to_numpy()
