"""Spreading a sweep's chunks over cores, devices or a Dask cluster."""

import concurrent.futures
import contextlib
import itertools
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import jax
import numpy as np

from .._runtime.devices import gpu_count, usable_devices
from .._runtime.threads import cores
from .batches import LEAST_ROWS
from .chunk import Solver
from .cluster import Cluster, Workers, explaining_failures
from .device_sizes import NARROW, WIDE, device_sizes
from .job import Job, frozen_job, task_of
from .kernel import is_arithmetic

if TYPE_CHECKING:
    import pyarrow as pa
    from distributed import Client

# Seconds after which to look for new workers, if no chunk has finished.
_PATIENCE = 1.0
_OF_LIGHT_ROWS = 2**14
_OF_HEAVY_ROWS = 2**8
_FEW_SCENARIOS = 8


def default_chunk(job: Job, client: "Client | None") -> int:
    """Rows for a fraction of a second of work, on the devices that will do it.

    It does not depend on the number of cores, and gives every GPU a part of the table.
    """
    scenarios = max(len(job.problem.scenarios), 1)
    is_light = is_arithmetic(frozen_job(job).problem)
    if gpus := gpu_count() if client is None else Workers(client).gpu_count():
        most = WIDE if is_light and scenarios <= _FEW_SCENARIOS else NARROW
        return min(most, -(-job.rows // gpus))
    if (task := task_of(job)).maximin or task.has_long_lists or job.rows < LEAST_ROWS:
        return max(min(_OF_HEAVY_ROWS // scenarios, job.rows // 8), 8)
    most = _OF_LIGHT_ROWS if is_light else _OF_HEAVY_ROWS
    return max(min(most // scenarios, max(job.rows // 8, LEAST_ROWS)), 8)


class _Threads:
    """This machine's cores or devices, as a pool like `Cluster`."""

    def __init__(self, job: Job) -> None:
        self._solver = Solver(frozen_job(job))
        # JAX keeps this setting for each thread, so the pool's threads must be told.
        self._default_device = jax.default_device.value
        self._executor = concurrent.futures.ThreadPoolExecutor(self.threads())

    def threads(self) -> int:
        devices = len(usable_devices())
        sizes = device_sizes()
        share = -(-cores() // devices)
        return devices * int(np.clip(share, sizes.least_threads, sizes.most_threads))

    def _solve(self, rows: np.ndarray) -> "pa.Table":
        with jax.default_device(self._default_device):
            return self._solver.chunk(rows)

    def submit(self, rows: np.ndarray) -> concurrent.futures.Future:
        return self._executor.submit(self._solve, rows)

    def close(self) -> None:
        self._executor.shutdown(wait=False)


def run_chunks(
    job: Job, chunks: Iterable[tuple[int, np.ndarray]], client: "Client | None"
) -> Iterator[tuple[int, "pa.Table"]]:
    """Each numbered chunk's result, as it finishes. Few are in flight, to bound the memory."""
    pool = _Threads(job) if client is None else Cluster(client, job)
    waiting = iter(chunks)
    running: dict[concurrent.futures.Future, int] = {}
    try:
        with contextlib.nullcontext() if client is None else explaining_failures(client):
            while True:
                room = max(2 * pool.threads() - len(running), 0)
                for number, part in itertools.islice(waiting, room):
                    running[pool.submit(part)] = number
                if not running:
                    return
                for future in concurrent.futures.wait(running, _PATIENCE, "FIRST_COMPLETED").done:
                    yield running.pop(future), future.result()
    finally:
        with contextlib.suppress(Exception):
            for future in running:
                future.cancel()
            pool.close()
