"""Running a sweep's kernels on a device in batches, and recovering from those that fail."""

import dataclasses
import itertools
import threading
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from .._runtime.compiled import Compiled, compile_effort
from .._runtime.devices import batch_memory, exclusive_use, reserved_device
from .._runtime.errors import CurveDesignError
from .._runtime.failures import is_out_of_memory, unless_model_raises
from .._runtime.options import MODERATE, QUICK, Options
from .._runtime.padding import extended
from .._runtime.precision import float64, pack
from .._runtime.threads import on_threads
from .._search.effort import effort_for
from .._theory.tabulation import spare_cells_for_rows
from .._theory.task import Task
from . import kernel
from .batch_sizes import ROW_BY_ROW, BatchShape, BatchSizes
from .device_sizes import NARROW
from .job import Job
from .kernel import Recipe, Result, Work

# Fewer rows than this do not repay the compilation of a second kernel, which starts from seeds.
LEAST_ROWS = 500
# A kernel that runs row by row repays its optimisation only after some hundreds of rows. With
# seeds, about one row in a hundred goes through one.
_FEW_ROWS_ALONE = 160
_FEW_ROWS_WITH_SEEDS = 16_000

_Found = TypeVar("_Found")
# The positions of some rows among those that were asked for.
Positions = Int[np.ndarray, " rows"]


def skipping_model_errors(
    work: Callable[[Positions], _Found], index: Positions
) -> list[tuple[Positions, _Found]]:
    """`work(index)` in parts, halved until the rows at which a model raises are left out."""
    with unless_model_raises():
        return [(index, work(index))]
    halves = np.array_split(index, 2) if index.size > 1 else []
    return [part for half in halves for part in skipping_model_errors(work, half)]


def _program(shape: BatchShape) -> Compiled:
    return kernel.one_after_another if shape.lanes == 1 else kernel.side_by_side


def launch(
    work: Work, recipe: Recipe, shape: BatchShape, common: tuple, own: tuple, count: int
) -> Result:
    """One call of a kernel."""
    return _program(shape)(work, recipe, shape.lanes, common, own, np.int64(count))


class Batches:
    """Runs the kernels of a frozen job, for its rows with p = ∞ or for the others."""

    def __init__(self, job: Job, task: Task, supremum: bool) -> None:
        self.job = job
        self.task = dataclasses.replace(task, supremum=supremum) if "p" in job.paths else task
        self.sizes = BatchSizes(
            self.task, job.rows, is_arithmetic=kernel.is_arithmetic(job.problem)
        )
        self.table_cells = spare_cells_for_rows(task, effort_for(task).cells) if job.optimise else 0
        self._supremum = supremum
        self._bare = pack((job.problem, None, None))
        self._with_designs = pack((job.problem, job.designs, job.allocation))
        self._compiling: dict[tuple, threading.Lock] = {}
        self._compiled: set[tuple] = set()

    def recipe(self, level: int, *, scoring: bool = False) -> Recipe:
        """The recipe of a kernel that starts from no seed."""
        layout = (self._with_designs if scoring else self._bare)[0]
        table_cells = 0 if scoring else self.table_cells
        return Recipe(layout, self.job.paths, self._supremum, level, table_cells=table_cells)

    def cold(
        self,
        recipe: Recipe,
        rows: Float[np.ndarray, "rows paths"],
        *,
        seeds: bool = False,
        goal: float | None = None,
    ) -> Iterator[tuple[Positions, Result]]:
        """`run` of the kernel that solves rows from no seed, by default to the job's tolerance."""
        common = (np.float64(goal or 1 - self.job.tolerance),)
        return self.run(kernel.cold, recipe, common, (rows,), in_step=False, seeds=seeds)

    def compile_options(self, work: Work, recipe: Recipe) -> Options:
        """Less optimisation for a kernel whose work in the whole job would not repay it."""
        rows = self.job.rows
        if rows > _FEW_ROWS_WITH_SEEDS or not self.task.is_small:
            return ()
        has_seeds = rows >= LEAST_ROWS and not (self.task.maximin or self.task.has_long_lists)
        is_for_few_rows = work is kernel.cold and (has_seeds or recipe.level > 0)
        is_brief = rows <= _FEW_ROWS_ALONE and self.task.is_arithmetic
        return QUICK if is_for_few_rows or is_brief else MODERATE

    def compile_once(self, key: tuple, compile_kernel: Callable[[], bool]) -> bool:
        """Call `compile_kernel` until it says that the kernel can be used. Other threads wait."""
        with self._compiling.setdefault(key, threading.Lock()):
            if key not in self._compiled and compile_kernel():
                self._compiled.add(key)
            return key in self._compiled

    def run(
        self,
        work: Work,
        recipe: Recipe,
        common: tuple,
        own: tuple,
        *,
        in_step: bool,
        seeds: bool = False,
    ) -> Iterator[tuple[Positions, Result]]:
        """A kernel's results in batches, each with its rows' positions.

        A row at which a model raises has no result. Any other error is raised.

        Args:
            work: The kernel.
            recipe: Its recipe.
            common: Its arguments that all rows share, after the problem's numbers.
            own: Those with an entry for each row.
            in_step: Whether all rows take about as many steps.
            seeds: Whether to fetch what other rows could start from.
        """
        vector = (self._bare if recipe.layout is self._bare[0] else self._with_designs)[1]
        call = _Call(self, work, recipe, (vector, *common), own, in_step, seeds)
        count = len(own[0])
        shape = call.shape()
        threads = self.sizes.device.seed_threads if seeds else 1
        size = min(shape.rows, shape.lanes * -(-max(count, 1) // (shape.lanes * threads)))
        parts = _split(np.arange(count), size)
        found = (
            map(call.results, parts) if threads == 1 else on_threads(call.results, parts, threads)
        )
        return itertools.chain.from_iterable(found)


def _split(index: Positions, size: int) -> list[Positions]:
    return [index[start : start + size] for start in range(0, index.size, size)]


@dataclasses.dataclass(frozen=True)
class _Call:
    """One request to `Batches.run`, whose arguments the fields are."""

    batches: Batches
    work: Work
    recipe: Recipe
    common: tuple
    own: tuple
    in_step: bool
    seeds: bool

    def shape(self) -> BatchShape:
        # The seeds are too few to repay the compilation of a wide kernel of their own.
        count = min(len(self.own[0]), NARROW) if self.seeds else len(self.own[0])
        return self.batches.sizes.shape(self.work, self.recipe, count, in_step=self.in_step)

    def results(self, index: Positions) -> list[tuple[Positions, Result]]:
        """The results of some rows, in smaller batches if the device's memory demands them."""
        found: list[tuple[Positions, Result]] = []
        while index.size:
            shape = self.shape()
            try:
                with compile_effort(self.batches.compile_options(self.work, self.recipe)):
                    if self._is_ready(shape):
                        found += self._without_raising_rows(shape, index[: shape.rows])
                        index = index[shape.rows :]
            except Exception as error:
                if not is_out_of_memory(error):
                    raise
                if shape.lanes == 1:
                    raise CurveDesignError(
                        f"The device {reserved_device()} ran out of memory, even for one row at a "
                        "time. Stop other programs that use it, or choose another with "
                        "jax.default_device. With a folder, the sweep then resumes."
                    ) from error
                self.batches.sizes.shrink(self.work, self.recipe, shape)
        return found

    def _without_raising_rows(
        self, shape: BatchShape, index: Positions
    ) -> list[tuple[Positions, Result]]:
        found = skipping_model_errors(lambda part: self._fetch(shape, part), index)
        raised = index.size - sum(part.size for part, _ in found)
        if raised and shape.lanes > 1 and not self.in_step:
            # Under `vmap` a row also takes the branches that it does not need, and its model may
            # have raised in one of those. Only the row alone can tell.
            left = np.setdiff1d(index, [row for part, _ in found for row in part])
            for row in _split(left, 1):
                found += self._without_raising_rows(ROW_BY_ROW, row)
        return found

    def _rows_on_device(self, shape: BatchShape, index: Positions) -> tuple:
        padded = extended(index, shape.rows)
        rows = jax.tree.map(lambda each: each.take(padded, 0), self.own)
        return jax.device_put(rows, reserved_device())

    def _is_ready(self, shape: BatchShape) -> bool:
        """Compile the kernel for a shape, and say whether that fits into the device's memory."""
        device = reserved_device()

        def bytes_needed() -> int:
            rows = self._rows_on_device(shape, np.zeros(1, int))
            structure = (self.work, self.recipe, shape.lanes)
            return _program(shape).working_memory(*structure, self.common, rows, np.int64(0))

        def compile_kernel() -> bool:
            with float64():
                sizes = self.batches.sizes
                if not sizes.device.is_cache_bound:
                    memory = batch_memory(device)
                    return sizes.fit_into(memory, self.work, self.recipe, shape, bytes_needed)
                rows = self._rows_on_device(shape, np.zeros(1, int))
                jax.block_until_ready(launch(self.work, self.recipe, shape, self.common, rows, 0))
                return True

        return self.batches.compile_once((self.work, self.recipe, shape, device), compile_kernel)

    def _fetch(self, shape: BatchShape, index: Positions) -> Result:
        with float64():
            rows = self._rows_on_device(shape, index)
            with exclusive_use(reserved_device()):
                found = launch(self.work, self.recipe, shape, self.common, rows, index.size)
                if not self.seeds:
                    found = found._replace(seed=None, moved=None)
                jax.block_until_ready(found)
        return jax.tree.map(lambda each: each[: index.size], jax.device_get(found))
