"""Running a sweep's kernels on a device, in batches that suit it and fit its memory."""

import dataclasses
import itertools
import operator
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from .._runtime.padding import extended
from .._runtime.precision import float64, pack
from .._runtime.threads import cores, on_threads
from .._search.effort import LEAN, effort_for, working_entries
from .._theory.task import Task
from . import kernel
from .job import Job
from .kernel import Recipe, Result

# A CPU's lanes fill its vectors of 8 numbers. A power of two would have arrays clash in its cache.
_CPU_LANES = (56, 24)
# The most `working_entries` of all lanes, beyond which that cache no longer holds a block.
_CPU_ENTRIES = 2_000_000
_CPU_BLOCKS = 16
_CPU_ROWS = 64
_FUSED_ROWS = 512
_FEW_PARAMETERS = 3
# An accelerator's batches: a narrow one takes as long as a single row would.
NARROW = 4096
_FEW_LANES = 256
_WIDEST = 2**17
# Above what XLA's memory analysis gives for each of `working_entries`.
_BYTES_AN_ENTRY = 24
# A batch takes at most half of a device's memory, which is taken to be this if it does not say.
_UNKNOWN_MEMORY = 8 * 2**30
# What a function raises through a callback, as `equinox.error_if` does.
MODEL_ERRORS = (RuntimeError, ValueError)

_turn = itertools.count()
_thread = threading.local()


class Shape(NamedTuple):
    """A batch of `rows`, of which `lanes` run side by side. With one lane it may be `fused`."""

    rows: int
    lanes: int
    fused: bool = False


def device_of_thread() -> Any:
    """This thread's device. Threads take the devices in turn."""
    if not hasattr(_thread, "number"):
        _thread.number = next(_turn)
    devices = jax.local_devices()
    return devices[_thread.number % len(devices)]


def on_accelerator() -> bool:
    """Whether the sweep runs on another device than a CPU."""
    return jax.default_backend() != "cpu"


def free_memory() -> int:
    """The bytes that a batch may take on this thread's device."""
    return (device_of_thread().memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY) // 2


def is_arithmetic(task: Task) -> bool:
    """Whether no model has a loop or a library call, and so none can raise an error."""
    return all(curves.elementary for curves in task.all_curves)


def _has_long_rows(task: Task) -> bool:
    """Whether a row's doses fill a CPU's vectors, so that lanes would only crowd its cache."""
    has_nodes = not task.supremum and task.measure is None
    return has_nodes or (task.moves_points and task.most_parameters > _FEW_PARAMETERS)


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


def launch(work: Any, recipe: Recipe, shape: Shape, common: Any, own: Any, count: int) -> Result:
    """One call of a kernel."""
    compiled = kernel.one_after_another if shape.lanes == 1 else kernel.side_by_side
    if shape.fused:
        compiled = kernel.as_one_function
    return compiled(work, recipe, shape.lanes, common, own, np.int64(count))


class Batches:
    """Runs the kernels of a frozen job, for its rows with p = ∞ or for the others."""

    def __init__(self, job: Job, task: Task, supremum: bool) -> None:
        self.job = job
        self.task = dataclasses.replace(task, supremum=supremum) if "p" in job.paths else task
        self._supremum = supremum
        self._compiling = threading.Lock()
        self._compiled: set[Any] = set()
        self._bare = pack((job.problem, None, None))
        self._with_designs = pack((job.problem, job.designs, job.allocation))

    def recipe(self, level: int, *, scoring: bool = False) -> Recipe:
        """The recipe of a kernel that starts from no seed."""
        layout = (self._with_designs if scoring else self._bare)[0]
        return Recipe(layout, self.job.paths, self._supremum, level)

    def _shape(self, level: int, count: int, *, in_step: bool) -> Shape:
        """`in_step` says that all rows take about as many steps, so that a CPU's lanes pay."""
        entries = working_entries(self.task, effort_for(self.task, level))
        if on_accelerator():
            room = max(free_memory() // (_BYTES_AN_ENTRY * entries), 2)
            most = min(room, _WIDEST, max(self.job.chunk_size, NARROW), self.job.rows)
            lanes = most if count > 4 * NARROW else min(most, NARROW)
            if not in_step and count <= _FEW_LANES:
                lanes = min(lanes, _FEW_LANES)
            return Shape(lanes, lanes)
        if in_step and level == LEAN and _has_long_rows(self.task):
            return Shape(_FUSED_ROWS, 1, fused=True)
        fitting = [lanes for lanes in _CPU_LANES if lanes * entries <= _CPU_ENTRIES]
        if in_step and fitting and is_arithmetic(self.task):
            return Shape(_CPU_BLOCKS * fitting[0], fitting[0])
        return Shape(_CPU_ROWS, 1)

    def least_lanes(self, level: int) -> int:
        """How many rows take no longer than one, if they start from seeds."""
        return self._shape(level, 1, in_step=True).lanes

    def run(
        self,
        work: Any,
        recipe: Recipe,
        common: tuple,
        own: tuple,
        *,
        in_step: bool,
        seeds: bool = False,
    ) -> Iterator[tuple[np.ndarray, Result]]:
        """A kernel's results in batches, each with its rows' positions. A row may have none.

        Args:
            work: The kernel.
            recipe: Its recipe.
            common: Its arguments that all rows share, after the problem's numbers.
            own: Those with an entry for each row.
            in_step: Whether all rows take about as many steps.
            seeds: Whether to fetch what other rows could start from.
        """
        count = len(own[0])
        device = device_of_thread()
        shape = self._shape(recipe.level, count, in_step=in_step)
        vector = (self._bare if recipe.layout is self._bare[0] else self._with_designs)[1]

        def call(index: np.ndarray, count: int) -> Result:
            rows = jax.tree.map(operator.itemgetter(extended(index, shape.rows)), own)
            with float64():
                rows = jax.device_put(rows, device)
                return launch(work, recipe, shape, (vector, *common), rows, count)

        def fetched(index: np.ndarray) -> Result:
            found = call(index, index.size)
            if not seeds:
                found = found._replace(seed=None, moved=None)
            return jax.tree.map(lambda each: np.asarray(each)[: index.size], found)

        key = (work, recipe, shape, device)
        if count and not on_accelerator() and key not in self._compiled:
            # The other threads wait for this compilation, and do not repeat it.
            with self._compiling:
                jax.block_until_ready(call(np.zeros(1, int), 0))
                self._compiled.add(key)

        def spared(index: np.ndarray) -> list[tuple[np.ndarray, Result]]:
            return list(sparing_faults(fetched, index, not is_arithmetic(self.task)))

        # Chunks wait for their seeds, so the cores are free to share those.
        threads = cores() if seeds and not on_accelerator() else 1
        size = min(shape.rows, shape.lanes * -(-max(count, 1) // (shape.lanes * threads)))
        parts = [np.arange(start, min(start + size, count)) for start in range(0, count, size)]
        found = map(spared, parts) if threads == 1 else on_threads(spared, parts, threads)
        return itertools.chain.from_iterable(found)
