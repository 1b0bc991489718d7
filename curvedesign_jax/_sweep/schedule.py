"""Spreading a sweep's chunks over cores, devices or a Dask cluster."""

import concurrent.futures
import contextlib
import itertools
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._runtime.threads import cores
from .batches import is_arithmetic, on_accelerator
from .chunk import Solver
from .cluster import Cluster
from .job import Job, frozen_job, task_of
from .seeds import LEAST_ROWS

if TYPE_CHECKING:
    import pyarrow as pa

# Seconds after which to look for new workers, if no chunk has finished.
_PATIENCE = 1.0
_ON_ACCELERATOR = 2**17
_OF_LIGHT_ROWS = 2**14
_OF_HEAVY_ROWS = 2**8


def default_chunk(job: Job) -> int:
    """Rows for a fraction of a second of work. It does not depend on the number of cores."""
    scenarios = max(len(job.problem.scenarios), 1)
    if on_accelerator():
        return max(_ON_ACCELERATOR // scenarios, 8)
    task = task_of(job)
    if task.maximin or job.rows < LEAST_ROWS:
        return max(min(_OF_HEAVY_ROWS // scenarios, job.rows // 8), 8)
    most = _OF_LIGHT_ROWS if is_arithmetic(task) else _OF_HEAVY_ROWS
    return max(min(most // scenarios, max(job.rows // 8, LEAST_ROWS)), 8)


class _Threads:
    """This machine's cores or devices, as a pool like `Cluster`."""

    def __init__(self, job: Job) -> None:
        self._solver = Solver(frozen_job(job))
        self._executor = concurrent.futures.ThreadPoolExecutor(self.threads())

    def threads(self) -> int:
        if on_accelerator():
            return jax.local_device_count()
        return max(cores(), jax.local_device_count())

    def submit(self, rows: np.ndarray) -> concurrent.futures.Future:
        return self._executor.submit(self._solver.chunk, rows)

    def close(self) -> None:
        self._executor.shutdown(wait=False)

    def explained(self, error: BaseException) -> BaseException:
        return error


def run_chunks(
    job: Job, chunks: Iterable[tuple[int, np.ndarray]], client: Any
) -> Iterator[tuple[int, "pa.Table"]]:
    """Each numbered chunk's result, as it finishes. Few are in flight, to bound the memory."""
    pool = _Threads(job) if client is None else Cluster(client, job)
    waiting = iter(chunks)
    running: dict[concurrent.futures.Future, int] = {}
    try:
        while True:
            for number, part in itertools.islice(
                waiting, max(2 * pool.threads() - len(running), 0)
            ):
                running[pool.submit(part)] = number
            if not running:
                return
            for future in concurrent.futures.wait(running, _PATIENCE, "FIRST_COMPLETED").done:
                yield running.pop(future), future.result()
    except Exception as error:
        if (clear := pool.explained(error)) is error:
            raise
        raise clear from None
    finally:
        with contextlib.suppress(Exception):
            for future in running:
                future.cancel()
            pool.close()
