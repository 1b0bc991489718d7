"""Exact designs for small n, by exchanging subjects between doses."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .._problem.problem import Problem
from .._runtime.precision import float64
from .._theory.basis import Basis
from .._theory.tables import (
    beside,
    c_table,
    earlier_table,
    h_tables,
    list_of,
    space_mesh,
    subdivided,
)
from .._theory.task import FIXED, INTERVAL, LIMITED, Atoms, Task
from .rounding import ExactDesign, count_limits, exact_of, round_design, rounded_counts, too_few
from .scoring import scores, stated

# Rounding is poor below this efficiency. Other doses are worth it if they gain this factor.
POOR = 0.95
_WORTHWHILE = 1.002
_CANDIDATES = 32
_GRID = 200
# Restarts after a few random exchanges, and the arithmetic that they may take in all.
_KICKS = 200
_FEW_KICKS = 3
_BUDGET = 4e8
# Ranks singular designs, by how singular they are, behind all regular ones.
_RIDGE = 1e-9


class _Search:
    """Counts over all groups' candidate doses, as one vector, and the criterion on a grid."""

    def __init__(self, task: Task, basis: Basis, counted: list[Atoms], problem: Problem) -> None:
        self.task = task
        n = problem.n or 0
        self.most_doses = problem.max_doses or np.inf
        self.spent = 0.0
        self.doses = [self._candidates(basis, k, counted) for k in range(task.groups)]
        self.side = np.repeat(np.arange(task.groups), [len(each) for each in self.doses])
        self.start = np.zeros(self.side.size, int)
        self.adds = np.zeros((self.side.size, *basis.whitener.shape))
        for k, h in enumerate(h_tables(task, basis, self.doses)):
            own = np.flatnonzero(self.side == k)
            self.start[own[np.searchsorted(self.doses[k], counted[k].points)]] = counted[k].weights
            self.adds[own, :, k % task.blocks] = np.einsum("sik,sjk->ksij", h, h) / n
        if task.measure is None:
            grid = subdivided(np.asarray(basis.region), max(_GRID // task.contrasts, _GRID // 4))
            widths = np.gradient(np.log(grid) if task.log_scale else grid) + 1e-300
        else:
            grid = np.asarray(basis.region)
            widths = np.asarray(task.measure.weights)
        c = c_table(task, basis, grid)
        self.pairs = np.einsum("scbig,scbjg->scbijg", c, c).reshape(*c.shape[:2], -1, grid.size)
        self.measure = np.tile(widths / widths.sum() / task.contrasts, task.contrasts)
        self.before = earlier_table(task, basis) + _RIDGE * np.eye(task.width)

    def _candidates(self, basis: Basis, group: int, counted: list[Atoms]) -> np.ndarray:
        kind = self.task.kinds[group]
        points = (
            np.concatenate([each.points for each in counted])
            if self.task.common
            else counted[group].points
        )
        if kind == FIXED:
            return points
        if kind == INTERVAL:
            mesh = space_mesh(basis, group)
            return np.union1d(
                subdivided(mesh, _CANDIDATES), beside(subdivided(mesh, 72), points, [0.1, 0.3, 1.0])
            )
        doses = list_of(self.task, group)[0]
        if kind == LIMITED or doses.size <= 2 * _CANDIDATES:
            return doses
        near = np.searchsorted(doses, points)[:, None] + np.array([-9, -3, -1, 0, 1, 3, 9])
        return doses[
            np.union1d(
                near.clip(0, doses.size - 1),
                np.linspace(0, doses.size - 1, _CANDIDATES).astype(int),
            )
        ]

    def values(self, counts: Int[np.ndarray, "trials doses"]) -> Float[np.ndarray, " trials"]:
        """The criterion on the grid."""
        task = self.task
        found = []
        work = task.scenarios * self.measure.size
        for part in np.array_split(counts, 1 + len(counts) * work // 2_000_000):
            inverse = np.linalg.inv(self.before + np.tensordot(part, self.adds, 1))
            by_side = inverse[:, :, task.sides].reshape(len(part), *self.pairs.shape[:3])
            variance = (by_side.transpose(1, 2, 0, 3) @ self.pairs).swapaxes(1, 2)
            variance = np.maximum(variance.reshape(task.scenarios, len(part), -1), 1e-300)
            values = variance.max(-1)
            if not task.supremum:
                values = (
                    values
                    * ((variance / values[..., None]) ** (1 / task.softness) @ self.measure)
                    ** task.softness
                )
            found.append(
                (values.T / task.reference).max(-1) if task.maximin else task.prior @ values
            )
        self.spent += len(counts) * (
            work * 10 + self.side.size * task.blocks + 100 * self.before[..., 0, 0].size
        )
        return np.concatenate(found)

    def neighbours(self, counts: Int[np.ndarray, " doses"]) -> Int[np.ndarray, "trials doses"]:
        """The counts after moving one subject, or all those of a dose, in every allowed way."""
        task = self.task
        side = self.side
        movable = ~task.of_kind(FIXED)[side, 0] & (side < task.designs)
        allowed = (
            (counts > 0)[:, None]
            & movable[:, None]
            & movable
            & (task.free_allocation | (side[:, None] == side))
        )
        source, target = np.nonzero(allowed & ~np.eye(side.size, dtype=bool))
        stride = 1 + source.size * side.size // 5_000_000
        source = source[::stride]
        target = target[::stride]
        trials = np.tile(counts, (2, source.size, 1))
        for shift in len(self.doses[0]) * np.arange(task.groups // task.designs):
            for trial, moved in zip(trials, (1, counts[source + shift]), strict=True):
                trial[np.arange(source.size), source + shift] -= moved
                trial[np.arange(source.size), target + shift] += moved
        trials = np.concatenate([trials[0], trials[1][counts[source] > 1]])
        fine = (trials >= 0).all(1)
        for k in range(task.groups):
            own = trials[:, side == k]
            least, most = count_limits(task, k, own.sum(1, keepdims=True))
            fine &= ((own >= least) & (own <= most)).all(1)
            if task.kinds[k] != FIXED:
                fine &= (own > 0).sum(1) <= self.most_doses
        return trials[fine]

    def descend(self, counts: np.ndarray) -> tuple[float, np.ndarray]:
        """Make the best exchange until none helps."""
        value = self.values(counts[None])[0]
        while len(trials := self.neighbours(counts)) and self.spent < 3 * _BUDGET:
            values = self.values(trials)
            if values.min() >= value * (1 - 1e-12):
                break
            value = values.min()
            counts = trials[values.argmin()]
        return value, counts

    def best(self, kicks: int) -> list[Atoms]:
        """The best counts found by descents from the rounded design and from shaken ones."""
        random = np.random.default_rng(0)
        least, kept = self.descend(self.start)
        for _ in range(kicks):
            if self.spent > _BUDGET:
                break
            counts = kept
            for _ in range(random.integers(2, 8)):
                if len(trials := self.neighbours(counts)):
                    counts = trials[random.integers(len(trials))]
            value, counts = self.descend(counts)
            if value < least * (1 - 1e-12):
                least = value
                kept = counts
        found = [Atoms(self.doses[k], kept[self.side == k]) for k in range(self.task.groups)]
        return [Atoms(x[c > 0], c[c > 0]) if c.any() else Atoms(x[:1], c[:1]) for x, c in found]


def exchanged(
    problem: Problem, designs: Any, allocation: Any = None, kicks: int = _KICKS
) -> ExactDesign:
    """Designs rounded to the problem's n, and then improved by exchanging subjects."""
    with float64():
        task, basis, plan = stated(problem, designs, allocation)
        ideal = float(scores(task, basis, plan)[0])
        counted = rounded_counts(problem, task, basis, plan)
        improved = _Search(task, basis, counted, problem).best(kicks)
        found = min(
            (exact_of(problem, task, basis, each, ideal) for each in (counted, improved)),
            key=lambda each: each.value,
        )
    if not np.isfinite(found.value):
        raise too_few(problem)
    return found


def as_run(problem: Problem, designs: Any, allocation: Any = None) -> ExactDesign:
    """An optimum in whole subjects: rounded, and exchanged where rounding costs much."""
    rounded = round_design(problem, designs, allocation=allocation)
    if rounded.efficiency >= POOR:
        return rounded
    improved = exchanged(problem, designs, allocation, _FEW_KICKS)
    return improved if improved.efficiency > rounded.efficiency * _WORTHWHILE else rounded
