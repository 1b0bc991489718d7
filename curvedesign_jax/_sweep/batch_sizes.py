"""How many rows of a sweep run at a time, for the kind of device and within its memory."""

import math
from collections.abc import Callable
from typing import NamedTuple

from .._search.effort import effort_for, working_entries
from .._theory.task import Task
from .device_sizes import NARROW, SMALL, WIDE, device_sizes
from .kernel import Recipe, Work

# The most `working_entries` of all lanes, beyond which that cache no longer holds a block.
_CPU_ENTRIES = 2_000_000
_CPU_BLOCKS = 16
_CPU_ROWS = 64
# Rows are run in up to this many batches of one size, before the next size is used.
_MOST_BATCHES = 4
# A batch that exhausts the memory shrinks by this factor. Smaller steps would each be compiled.
_SHRINKING = 4


class BatchShape(NamedTuple):
    """A batch of `rows`, of which `lanes` run side by side."""

    rows: int
    lanes: int


ROW_BY_ROW = BatchShape(_CPU_ROWS, 1)


def _lanes_for(count: int, choices: tuple[int, ...]) -> int:
    return next((size for size in choices if count <= _MOST_BATCHES * size), choices[-1])


def _power_of_two_below(number: float) -> int:
    return 2 ** math.floor(math.log2(max(number, 1)))


class BatchSizes:
    """Chooses the shapes of one job's batches, and remembers which were too large.

    Args:
        task: The job's task.
        rows: How many rows the job has in all.
        is_arithmetic: Whether its functions are plain arithmetic.
    """

    def __init__(self, task: Task, rows: int, *, is_arithmetic: bool) -> None:
        self.device = device_sizes()
        self._task = task
        self._rows = rows
        self._is_arithmetic = is_arithmetic
        self._most_lanes: dict[tuple[Work, Recipe], int] = {}
        self._bytes_a_lane: dict[Work, float] = {}

    def _within_cache(self, level: int, *, in_step: bool) -> BatchShape:
        entries = working_entries(self._task, effort_for(self._task, level))
        fitting = [lanes for lanes in self.device.lanes if lanes * entries <= _CPU_ENTRIES]
        if in_step and fitting and self._is_arithmetic:
            return BatchShape(_CPU_BLOCKS * fitting[-1], fitting[-1])
        return ROW_BY_ROW

    def shape(self, work: Work, recipe: Recipe, count: int, *, in_step: bool) -> BatchShape:
        """The shape for `count` rows. `in_step` says that they all take about as many steps."""
        most = self._most_lanes.get((work, recipe), WIDE)
        if self.device.is_cache_bound:
            shape = self._within_cache(recipe.level, in_step=in_step)
            return shape if shape.lanes <= most else ROW_BY_ROW
        least = min(_lanes_for(self._rows, self.device.lanes), NARROW if in_step else SMALL)
        # A retry has far larger arrays, and few rows.
        least = least if recipe.level <= 0 else 1
        lanes = min(max(_lanes_for(count, self.device.lanes), least), most)
        return BatchShape(lanes, lanes) if lanes > 1 else ROW_BY_ROW

    def fit_into(
        self,
        memory: int,
        work: Work,
        recipe: Recipe,
        shape: BatchShape,
        bytes_needed: Callable[[], int],
    ) -> bool:
        """Whether a shape fits into `memory` bytes. If it does not, later shapes are narrower.

        `bytes_needed` compiles the kernel. So it is not called for a shape that is too large by
        the measure of this kernel's other shapes, or else by that of the job's other kernels.
        """
        if shape.lanes == 1:
            return True
        known = self._bytes_a_lane.get(work, max(self._bytes_a_lane.values(), default=0.0))
        if known * shape.lanes <= memory:
            known = self._bytes_a_lane[work] = bytes_needed() / shape.lanes
        if known * shape.lanes <= memory:
            return True
        self._limit(work, recipe, _power_of_two_below(memory / known))
        return False

    def shrink(self, work: Work, recipe: Recipe, shape: BatchShape) -> None:
        """Keep later shapes well below this one, for which the memory ran out."""
        self._limit(work, recipe, max(shape.lanes // _SHRINKING, 1))

    def _limit(self, work: Work, recipe: Recipe, lanes: int) -> None:
        self._most_lanes[work, recipe] = min(lanes, self._most_lanes.get((work, recipe), WIDE))
