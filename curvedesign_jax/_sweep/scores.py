"""A figure of given plans in many rows. Each row's mesh starts from that of its nearest seed."""

import operator

import jax
import numpy as np
from jaxtyping import Float, Int

from .._search.effort import LEAN, is_light
from .._search.outcome import INVALID, OPTIMAL, UNCERTIFIED
from .._theory.information import Plan
from . import kernel
from .atlas import Atlas, Ranks
from .batches import LEAST_ROWS, Batches
from .kernel import Seeds, Work
from .waves import joined

_SEEDS = 128


class Scores:
    """Works out one figure for a job's rows with p = ∞, or for its others.

    Args:
        batches: What runs the job's kernels.
        work: `kernel.criterion` or `kernel.width`.
        sample: Those rows of the job's sample.
    """

    def __init__(
        self, batches: Batches, work: Work, sample: Float[np.ndarray, "rows paths"]
    ) -> None:
        self._batches = batches
        self._work = work
        self._plain = batches.recipe(0, scoring=True)._replace(own_guess=work is kernel.width)
        self._seeded = self._plain._replace(level=LEAN if is_light(batches.task) else 0)
        self._atlas = self._meshes(sample[:_SEEDS]) if batches.job.rows >= LEAST_ROWS else None

    def _meshes(self, rows: np.ndarray) -> Atlas | None:
        batches = self._batches.run(
            kernel.meshes, self._seeded, (), (rows,), in_step=False, seeds=True
        )
        parts = [(rows[index], found.code == OPTIMAL, found.seed) for index, found in batches]
        if not any(resolved.any() for _, resolved, _ in parts):
            return None
        rows, resolved, seed = joined(parts)
        seeds = Seeds(rows[resolved], seed.vector[resolved], np.zeros((resolved.sum(), 0, 0)))
        return Atlas(seeds, seed.layout, Ranks(rows))

    def of(
        self, rows: Float[np.ndarray, "rows paths"], *others: Plan | None
    ) -> tuple[Float[np.ndarray, " rows"], Int[np.ndarray, " rows"]]:
        """Each row's figure and status. `others` are the kernel's further arguments, by row."""
        value = np.full(len(rows), np.nan)
        code = np.full(len(rows), INVALID)
        left = np.arange(len(rows))
        for atlas in (self._atlas, None) if self._atlas else (None,):
            recipe = self._seeded._replace(seed=atlas.layout) if atlas else self._plain
            numbers = atlas.nearest(rows)[1] if atlas else np.zeros(len(rows), int)
            own = jax.tree.map(operator.itemgetter(left), (rows, numbers, *others))
            common = (atlas and atlas.on_device(),)
            for index, found in self._batches.run(
                self._work, recipe, common, own, in_step=bool(atlas)
            ):
                value[left[index]] = found.value
                code[left[index]] = found.code
            left = left[code[left] == UNCERTIFIED]
        return value, code
