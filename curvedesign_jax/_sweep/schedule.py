"""Spreading a sweep's chunks over cores, devices or a Dask cluster."""

import concurrent.futures
import itertools
import os
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._planning.diagnosis import check_size
from .._planning.plans import check_problem, infeasibility, read_designs
from .._planning.solve import goal_of
from .._problem.problem import Problem
from .._runtime.compiled import transforming
from .._runtime.errors import CurveDesignError
from .._search.pipeline import effort_for, is_plain
from .._theory.task import make_task
from .chunk import Job, solve_chunk
from .table import read_table, with_row

if TYPE_CHECKING:
    import pyarrow as pa


def make_job(
    problem: Problem, table: Any, designs: Any, allocation: Any, tolerance: float
) -> tuple[Job, np.ndarray]:
    """The checked job, and its rows."""
    check_problem(problem)
    if transforming():
        raise CurveDesignError(
            "sweep needs plain values. Inside jit, vmap or grad, use jax.vmap(solve)."
        )
    goal_of(tolerance)
    paths, rows = read_table(problem, table)
    task = make_task(problem)
    check_size(task, effort_for(task))
    if designs is not None:
        designs, allocation = read_designs(problem, designs, allocation)
        # The designs must be allowed in every row, and so in the narrowest space of any.
        spaces = [
            k for k, path in enumerate(paths) if path.endswith(("space.lower", "space.upper"))
        ]
        ends = np.array(
            [(np.nanmax if paths[k].endswith("lower") else np.nanmin)(rows[:, k]) for k in spaces]
        )
        narrowest = make_task(with_row(problem, tuple(paths[k] for k in spaces), ends, True))
        if fault := infeasibility(problem, narrowest, designs, allocation):
            raise CurveDesignError(fault)
        if "allocation" in paths:
            allocation = None
    return Job(problem, paths, len(rows), tolerance, designs, allocation), rows


def default_chunk(job: Job) -> int:
    """Rows for about a second of work. It does not depend on the machine."""
    most = 4096 if is_plain(make_task(job.problem)) or jax.default_backend() != "cpu" else 256
    return max(min(most // max(len(job.problem.scenarios), 1), job.rows // 8), 8)


def _local_threads() -> int:
    if jax.default_backend() != "cpu":
        return jax.local_device_count()
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    return max(cores, jax.local_device_count())


def run_chunks(
    job: Job, chunks: Iterable[tuple[int, np.ndarray]], client: Any
) -> Iterator[tuple[int, "pa.Table"]]:
    """Each numbered chunk's result, as it finishes. Few are in flight, to bound the memory."""
    threads = _local_threads() if client is None else max(sum(client.nthreads().values()), 8)
    pool = (
        concurrent.futures.ThreadPoolExecutor(threads)
        if client is None
        else client.get_executor(pure=False)
    )
    waiting = iter(chunks)
    running: dict[concurrent.futures.Future, int] = {}
    try:
        while True:
            for number, rows in itertools.islice(waiting, 2 * threads - len(running)):
                running[pool.submit(solve_chunk, job, rows)] = number
            if not running:
                return
            for future in concurrent.futures.wait(running, return_when="FIRST_COMPLETED").done:
                yield running.pop(future), future.result()
    finally:
        for future in running:
            future.cancel()
        pool.shutdown(wait=False)
