"""Solving rows in waves: each starts from its nearest seed, and those that fail try again together.

The seeds belong to the job and to no chunk. So a row's result depends on neither its place in the
table nor the rows that are solved with it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from .._search.newton.warm_start import Attempt
from .._search.outcome import INVALID, OPTIMAL, UNCERTIFIED
from . import kernel
from .atlas import Atlas
from .batches import Batches
from .kernel import Recipe, Result

# A higher barrier lets a row have other active limits and peaks than its seed.
RETRY = Attempt(barrier=1e-7, steps=8)
# The same, where seeds lie so far apart that most rows need it.
FROM_AFAR = Attempt(barrier=1e-3, steps=20)

Found = Iterator[tuple[np.ndarray, Result]]


def joined(parts: list[PyTree]) -> PyTree:
    """Results of several batches as one."""
    return jax.tree.map(lambda *each: np.concatenate(each), *parts)


class Waves(NamedTuple):
    """The solver of a job's rows with p = ∞, or of its others.

    Attributes:
        level: The effort of the Newton finish.
        atlas: The seeds; None if every row starts cold.
        peaks: How many peaks of each function the first wave's certificate refines.
        first: How that wave is run.
    """

    batches: Batches
    level: int
    atlas: Atlas | None = None
    peaks: int = 0
    first: Attempt = FROM_AFAR

    def cold(self, rows: np.ndarray, *, seeds: bool = False, goal: float | None = None) -> Found:
        """Results from the cheap start. With `seeds`, they hold what others can start from."""
        return self.batches.cold(self.batches.recipe(self.level), rows, seeds=seeds, goal=goal)

    def _warm_recipe(self, *, is_first: bool) -> Recipe:
        assert self.atlas is not None
        peaks = (
            0 if self.batches.sizes.device.retries_with_all_peaks and not is_first else self.peaks
        )
        return self.batches.recipe(self.level)._replace(seed=self.atlas.layout, peaks=peaks)

    def least_lanes(self) -> int:
        """How many rows take no longer than one, if they try again from seeds."""
        recipe = self._warm_recipe(is_first=False)
        return self.batches.sizes.shape(kernel.warm, recipe, 1, in_step=True).lanes

    def warm(
        self, rows: np.ndarray, numbers: np.ndarray, attempt: Attempt, *, seeds: bool = False
    ) -> Found:
        """Results from the seeds with these numbers."""
        assert self.atlas is not None
        recipe = self._warm_recipe(is_first=attempt is self.first and not seeds)
        goal = np.float64(1 - self.batches.job.tolerance)
        common = (goal, self.atlas.on_device(), jax.tree.map(np.asarray, attempt))
        own = (rows, numbers)
        return self.batches.run(kernel.warm, recipe, common, own, in_step=True, seeds=seeds)

    def wave(
        self, rows: np.ndarray, places: range, attempt: Attempt, code: np.ndarray, *, seeds: bool
    ) -> Found:
        """Each row that certifies, from the first of its nearest seeds in `places` that does.

        A row that certifies is marked so in `code`. One that is invalid from these seeds, or whose
        model raises, is marked invalid, and is left to a cold start.
        """
        assert self.atlas is not None
        distances, numbers = self.atlas.nearest(rows, places)
        # Rows that lie near their seeds need few steps, and so should share their blocks.
        order = np.argsort(distances) if len(places) == 1 else np.arange(numbers.size)
        tried = order % len(rows)
        raised = np.ones(len(rows), bool)
        for index, found in self.warm(rows.take(tried, 0), numbers[order], attempt, seeds=seeds):
            own = tried[index]
            raised[own] = False
            code[own[found.code == INVALID]] = INVALID
            done = np.flatnonzero((found.code == OPTIMAL) & (code[own] != OPTIMAL))
            if len(places) > 1:
                done = done[np.unique(own[done], return_index=True)[1]]
            code[own[done]] = OPTIMAL
            found = found._replace(moved=None)
            yield own[done], jax.tree.map(lambda each, done=done: each.take(done, 0), found)
        code[raised] = INVALID

    def solve(self, rows: Float[np.ndarray, "rows paths"], *, seeds: bool = False) -> Found:
        """Results in batches, each with its rows' positions. A row is in one batch at most."""
        code = np.full(len(rows), UNCERTIFIED)
        tries = self.batches.sizes.device.tries
        places = range(1)
        attempt = self.first
        while self.atlas and places and (left := np.flatnonzero(code == UNCERTIFIED)).size:
            own = code[left]
            for index, found in self.wave(rows.take(left, 0), places, attempt, own, seeds=seeds):
                yield left[index], found
            code[left] = own
            # A part-empty batch costs as much as a full one, so few rows try many seeds at once.
            room = self.least_lanes() // max((own == UNCERTIFIED).sum(), 1)
            first = places.stop if attempt in (RETRY, FROM_AFAR) else 0
            places = range(first, min(first + max(room, 1), tries))
            attempt = FROM_AFAR if self.first is FROM_AFAR else RETRY
        left = np.flatnonzero(code != OPTIMAL)
        for index, found in self.cold(rows[left], seeds=seeds):
            yield left[index], found
