"""Spreading a sweep's chunks over cores, devices or a Dask cluster."""

import concurrent.futures
import contextlib
import itertools
import os
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._search.effort import is_light
from .chunk import solve_chunk
from .cluster import Cluster
from .job import Job, frozen_job, task_of

if TYPE_CHECKING:
    import pyarrow as pa

# Seconds after which to look for new workers, if no chunk has finished.
_PATIENCE = 1.0


def default_chunk(job: Job) -> int:
    """Rows for about a second of work. It does not depend on the machine."""
    most = 16_384 if is_light(task_of(job)) or jax.default_backend() != "cpu" else 256
    return max(min(most // max(len(job.problem.scenarios), 1), job.rows // 8), 8)


class _Threads:
    """This machine's cores or devices, as a pool like `Cluster`."""

    def __init__(self, job: Job) -> None:
        self._job = frozen_job(job)
        self._executor = concurrent.futures.ThreadPoolExecutor(self.threads())

    def threads(self) -> int:
        if jax.default_backend() != "cpu":
            return jax.local_device_count()
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return max(cores or 1, jax.local_device_count())

    def submit(self, rows: np.ndarray) -> concurrent.futures.Future:
        return self._executor.submit(solve_chunk, self._job, rows)

    def close(self) -> None:
        self._executor.shutdown(wait=False)

    def explained(self, error: BaseException) -> BaseException:
        return error


def run_chunks(
    job: Job, rows: np.ndarray, chunks: Iterable[tuple[int, np.ndarray]], client: Any
) -> Iterator[tuple[int, "pa.Table"]]:
    """Each numbered chunk's result, as it finishes. Few are in flight, to bound the memory."""
    pool = _Threads(job) if client is None else Cluster(client, job, rows)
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
