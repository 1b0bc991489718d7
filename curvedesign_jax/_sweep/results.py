"""A chunk's results, as they are gathered and as the table that a sweep gives."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._runtime.padding import padded
from .._search.outcome import INVALID, UNCERTIFIED
from .._theory.information import Plan
from .._theory.task import Atoms
from .kernel import Result

if TYPE_CHECKING:
    import pyarrow as pa

# The names of the status codes in a sweep that only scores designs, in place of `STATUSES`.
SCORED_STATUSES = ("scored", "unresolved", "invalid", "singular")
# Designs are padded to a few sizes, so that few kernels are compiled.
_POINT_PADDING = 4


class Optima:
    """The best result so far for each row of a chunk. Designs are padded with weights of 0."""

    def __init__(self, count: int, groups: int) -> None:
        self.value = np.full(count, np.nan)
        self.bound = np.zeros(count)
        self.code = np.full(count, INVALID)
        self.is_resolved = np.ones(count, bool)
        self.may_improve = np.zeros(count, bool)
        self.shares = np.full((count, groups), np.nan)
        self._designs = np.zeros((2, count, groups, 1))

    def keep(self, where: np.ndarray, found: Result) -> None:
        """Store results for the rows `where`, if they raise the bound or replace a failure."""
        assert found.plan is not None
        self.is_resolved[where] = found.is_resolved
        self.may_improve[where] = found.may_improve
        is_better = (found.bound > self.bound[where]) | (self.code[where] > UNCERTIFIED)
        better = np.flatnonzero(is_better)
        rows = where[better]
        size = found.plan.designs.points.shape[-1]
        self.value[rows] = found.value[better]
        self.bound[rows] = found.bound[better]
        self.code[rows] = found.code[better]
        self.shares[rows] = found.plan.allocation.take(better, 0)
        if (extra := size - self._designs.shape[-1]) > 0:
            self._designs = np.pad(self._designs, [(0, 0)] * 3 + [(0, extra)])
        self._designs[:, rows, :, size:] = 0.0
        for kept, new in zip(self._designs, found.plan.designs, strict=True):
            kept[rows, :, :size] = new.take(better, 0)

    def void(self, row: int) -> None:
        """Mark a row as invalid."""
        self.code[row] = INVALID
        self.value[row] = np.nan
        self.bound[row] = 0.0
        self.may_improve[row] = False
        self.shares[row] = np.nan
        self._designs[:, row] = 0.0

    def plans(self, where: np.ndarray) -> Plan:
        """The plans of the rows `where`. Padding repeats a used dose, where the model is finite."""
        points, weights = padded(self._designs[:, where], _POINT_PADDING, -1, "constant")
        heaviest = np.take_along_axis(points, weights.argmax(-1, keepdims=True), -1)
        return Plan(Atoms(np.where(weights > 0, points, heaviest), weights), self.shares[where])

    def columns(
        self, group: int, as_arms: "Callable[[np.ndarray, np.ndarray], pa.Array] | None" = None
    ) -> list["np.ndarray | pa.ListArray"]:
        """A group's share, and its points and weights, sorted and without the empty ones.

        `as_arms(rows, numbers)` gives the arms that some numbers stand for in some rows.
        """
        import pyarrow as pa

        own = self._designs[:, :, group]
        points, weights = np.take_along_axis(own, own[:1].argsort(-1), -1)
        used = weights > 0
        offsets = pa.array(np.concatenate([[0], used.sum(1).cumsum()]), pa.int32())
        points = points[used] if as_arms is None else as_arms(used.nonzero()[0], points[used])
        lists = [pa.ListArray.from_arrays(offsets, each) for each in (points, weights[used])]
        return [self.shares[:, group], *lists]


def column_names(
    paths: Sequence[str], groups: Sequence[str], *, scored: bool, optimised: bool
) -> list[str]:
    """The columns of a sweep's results."""
    figures = ["value"]
    if optimised:
        figures += (
            ["efficiency", "efficiency_bound", "optimal_value"] if scored else ["efficiency_bound"]
        )
    if "n" in paths:
        figures.append("expected_width")
    own = [f"{name}.{key}" for name in groups for key in ("share", "points", "weights")]
    return [*paths, *figures, "status", *(own if optimised else [])]
