"""Running a sweep's kernel on a device, in batches that fit its memory."""

import dataclasses
import itertools
import operator
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from .._runtime.padding import extended
from .._runtime.precision import pack, to_host
from .._search.effort import effort_for, working_entries
from .._theory.task import Task
from .job import Job
from .kernel import Recipe, compiled_batch, fused_batch
from .table import close

_CPU_BATCH = 1024
_MOST_LANES = 4096
# Above what XLA's memory analysis gives for each of `working_entries`.
_BYTES_AN_ENTRY = 24
# A batch takes at most half of a device's memory, which is taken to be this if it does not say.
_UNKNOWN_MEMORY = 8 * 2**30
# What a function raises through a callback, as `equinox.error_if` does.
MODEL_ERRORS = (RuntimeError, ValueError)

_compiling = threading.Lock()
_warm: set[Any] = set()
_turn = itertools.count()
_thread = threading.local()


def _device() -> Any:
    """This thread's device. Threads take the devices in turn."""
    if not hasattr(_thread, "number"):
        _thread.number = next(_turn)
    devices = jax.local_devices()
    return devices[_thread.number % len(devices)]


def lanes_for(job: Job, task: Task, memory: int | None) -> int:
    """How many rows an accelerator solves side by side: no more than it has, or has room for."""
    each = _BYTES_AN_ENTRY * working_entries(task, effort_for(task))
    room = max((memory or _UNKNOWN_MEMORY) // 2 // each, 1)
    return min(_MOST_LANES, 2 ** (room.bit_length() - 1), job.chunk_size, job.rows)


def sparing_faults(
    work: Callable[[np.ndarray], Any], index: np.ndarray, may_raise: bool
) -> Iterator[tuple[np.ndarray, Any]]:
    """`work(index)` in parts, halved until the rows at which a model raises are left out."""
    try:
        found = work(index)
    except MODEL_ERRORS:
        if not may_raise:
            raise
        for half in np.array_split(index, 2) if index.size > 1 else ():
            yield from sparing_faults(work, half, may_raise)
    else:
        yield index, found


def run_rows(
    job: Job,
    task: Task,
    rows: np.ndarray,
    supremum: bool,
    level: int | None,
    *,
    fuse: bool,
    chained: bool,
) -> Iterator[tuple[np.ndarray, Any]]:
    """The kernel's results in batches, each with its rows' positions. A row may have none."""
    scored = (job.designs, job.allocation) if level is None else (None, None)
    layout, vector = pack((job.problem, *scored))
    device = _device()
    size = _CPU_BATCH
    recipe = Recipe(layout, job.paths, supremum, level, device.platform != "cpu", chained)
    if recipe.in_step:
        widest = dataclasses.replace(
            task, supremum=task.supremum and (supremum or "p" not in job.paths)
        )
        size = lanes_for(job, widest, (device.memory_stats() or {}).get("bytes_limit"))
    kernel = fused_batch if fuse else compiled_batch
    follows = close(rows)

    def call(index: np.ndarray, count: int) -> Any:
        padded = extended(index, size)
        inputs = jax.device_put((rows[padded], follows[padded]), device)
        return kernel(recipe, vector, np.float64(1 - job.tolerance), *inputs, np.int64(count))

    def work(index: np.ndarray) -> Any:
        found = to_host(call(index, index.size))
        return jax.tree.map(operator.itemgetter(slice(index.size)), found)

    may_raise = not all(curves.elementary for curves in task.all_curves)
    if not recipe.in_step and (key := (recipe, fuse, device)) not in _warm:
        # The other threads wait for this compilation, and do not repeat it.
        with _compiling:
            jax.block_until_ready(call(np.zeros(1, int), 0))
            _warm.add(key)
    for start in range(0, len(rows), size):
        yield from sparing_faults(work, np.arange(start, min(start + size, len(rows))), may_raise)
