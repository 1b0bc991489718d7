"""Exact designs for small n, by exchanging subjects between doses."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .._problem.problem import Problem
from .._runtime.precision import float64
from .._theory.basis import Basis
from .._theory.tables import beside, c_table, earlier_table, h_table, subdivided
from .._theory.task import Atoms, Task
from .rounding import ExactDesign, count_limits, exact_of, rounded_counts, too_few, with_subjects
from .scoring import stated
from .solve import solve

_CANDIDATES, _GRID = 32, 200
# Restarts after a few random exchanges, and the arithmetic that they may take in all.
_KICKS, _BUDGET = 200, 4e8
# Ranks singular designs, by how singular they are, behind all regular ones.
_RIDGE = 1e-9


class _Search:
    """Counts over both groups' candidate doses, as one vector, and the criterion on a grid."""

    def __init__(self, task: Task, basis: Basis, counted: list[Atoms], n: int) -> None:
        self.task, self.n, self.spent = task, n, 0.0
        self.doses = [self._candidates(basis, k, counted) for k in range(2)]
        self.side = np.repeat([0, 1], [len(each) for each in self.doses])
        self.start = np.zeros(self.side.size, int)
        self.adds = np.zeros((self.side.size, *basis.whitener.shape))
        for k, (points, counts) in enumerate(counted):
            own = np.flatnonzero(self.side == k)
            self.start[own[np.searchsorted(self.doses[k], points)]] = counts
            h = h_table(task, basis, k, self.doses[k])
            self.adds[own, :, 0 if task.shared else k] = np.einsum("sik,sjk->ksij", h, h) / n
        grid = (
            np.asarray(basis.region)
            if task.measure is not None
            else subdivided(np.asarray(basis.region), _GRID)
        )
        widths = (
            np.gradient(grid) + 1e-300 if task.measure is None else np.asarray(task.measure.weights)
        )
        c = c_table(task, basis, grid)
        self.pairs = np.einsum("sbig,sbjg->sbijg", c, c).reshape(task.scenarios, -1, grid.size)
        self.measure, self.before = (
            widths / widths.sum(),
            earlier_table(task, basis) + _RIDGE * np.eye(task.width),
        )

    def _candidates(self, basis: Basis, group: int, counted: list[Atoms]) -> np.ndarray:
        arm, points = self.task.arms[group], np.asarray(counted[group].points)
        if arm.fixed is not None:
            return points
        if arm.doses is None:
            mesh = np.asarray(basis.spaces[group])
            return np.union1d(
                subdivided(mesh, _CANDIDATES), beside(subdivided(mesh, 72), points, [0.1, 0.3, 1.0])
            )
        doses = np.asarray(arm.doses)
        if arm.limits is not None or doses.size <= 2 * _CANDIDATES:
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
        task, found = self.task, []
        for part in np.array_split(counts, 1 + len(counts) * self.pairs[:, 0].size // 2_000_000):
            inverse = np.linalg.inv(self.before + np.tensordot(part, self.adds, 1))
            variance = np.maximum(
                inverse.reshape(len(part), task.scenarios, -1).swapaxes(0, 1) @ self.pairs, 1e-300
            )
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
        self.spent += len(counts) * (self.pairs[:, 0].size * 10 + self.side.size)
        return np.concatenate(found)

    def neighbours(self, counts: Int[np.ndarray, " doses"]) -> Int[np.ndarray, "trials doses"]:
        """The counts after moving one subject, or all those of a dose, in every allowed way."""
        task, side = self.task, self.side
        movable = np.array([arm.fixed is None for arm in task.arms])[side] & ~(
            task.common & (side == 1)
        )
        allowed = (
            (counts > 0)[:, None]
            & movable[:, None]
            & movable
            & (task.free_allocation | (side[:, None] == side))
        )
        source, target = np.nonzero(allowed & ~np.eye(side.size, dtype=bool))
        stride = 1 + source.size * side.size // 5_000_000
        source, target = source[::stride], target[::stride]
        trials = np.tile(counts, (2, source.size, 1))
        for shift in (0, len(self.doses[0]))[: 1 + task.common]:
            for trial, moved in zip(trials, (1, counts[source + shift]), strict=True):
                trial[np.arange(source.size), source + shift] -= moved
                trial[np.arange(source.size), target + shift] += moved
        trials = np.concatenate([trials[0], trials[1][counts[source] > 1]])
        fine = (trials >= 0).all(1)
        for k, arm in enumerate(task.arms):
            own = trials[:, side == k]
            least, most = count_limits(arm, own.sum(1, keepdims=True))
            fine &= ((own >= least) & (own <= most)).all(1)
        return trials[fine]

    def descend(self, counts: np.ndarray) -> tuple[float, np.ndarray]:
        """Make the best exchange until none helps."""
        value = self.values(counts[None])[0]
        while len(trials := self.neighbours(counts)) and self.spent < 3 * _BUDGET:
            values = self.values(trials)
            if values.min() >= value * (1 - 1e-12):
                break
            value, counts = values.min(), trials[values.argmin()]
        return value, counts

    def best(self) -> list[Atoms]:
        """The best counts found by descents from the rounded design and from shaken ones."""
        random, (least, kept) = np.random.default_rng(0), self.descend(self.start)
        for _ in range(_KICKS):
            if self.spent > _BUDGET:
                break
            counts = kept
            for _ in range(random.integers(2, 8)):
                if len(trials := self.neighbours(counts)):
                    counts = trials[random.integers(len(trials))]
            value, counts = self.descend(counts)
            if value < least * (1 - 1e-12):
                least, kept = value, counts
        found = [Atoms(self.doses[k], kept[self.side == k]) for k in range(2)]
        return [Atoms(x[c > 0], c[c > 0]) if c.any() else Atoms(x[:1], c[:1]) for x, c in found]


def exact_design(problem: Problem, n: int | None = None, *, solution: Any = None) -> ExactDesign:
    """The best whole numbers of subjects found by rounding the optimum and exchanging subjects.

    The search is seeded and local, so it proves nothing; the result's `efficiency`, against the
    certified approximate optimum, shows how little could still be gained.

    Args:
        problem: What to design for.
        n: The subjects in all; the problem's by default.
        solution: The problem's solution, if it is at hand.
    """
    problem = with_subjects(problem, n)
    solution = solve(problem) if solution is None else solution
    with float64():
        task, basis, plan = stated(problem, solution, None)
        counted = rounded_counts(problem, task, plan)
        improved = _Search(task, basis, counted, problem.n or 0).best()
        found = min(
            (
                exact_of(problem, task, basis, each, float(solution.value))
                for each in (counted, improved)
            ),
            key=lambda each: each.value,
        )
    if not np.isfinite(found.value):
        raise too_few(problem)
    return found
