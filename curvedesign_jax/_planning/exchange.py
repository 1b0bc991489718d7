"""Exact designs for small n, by exchanging subjects between doses."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from .._problem.problem import Problem
from .._runtime.precision import float64
from .._scoring.plans import DesignsLike, VectorLike, by_group, numbered, support, unnumbered
from .._scoring.scores import scores
from .._theory.basis import Basis
from .._theory.criterion import combine, grid_weights, scenario_values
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
from .printing import Kink, off_kinks, printed_doses
from .rounding import ExactDesign, count_limits, exact_of, rounded_counts, too_few, with_subjects
from .scoring import stated
from .twins import WORTHWHILE, regrouped, without_twins

# If rounding leaves less efficiency than this, an exchange of subjects is tried too.
POOR = 0.95
# The candidate doses divide a group's space, or a long dose list, into about this many cells.
_CANDIDATE_CELLS = 32
# Cells of the grid on which the criterion is evaluated, divided among the contrasts.
_GRID_CELLS = 200
# How often the descent restarts from a random perturbation of the best design.
_RESTARTS = 200
_FEW_RESTARTS = 3
# Restarts stop after about this many arithmetic operations. A time limit would not be repeatable.
_WORK_BUDGET = 4e8
# Added to the information, so that singular designs get large finite values that can be compared.
_RIDGE = 1e-9


class _ExchangeSearch:
    """A local search over whole numbers of subjects, with the criterion evaluated on a grid.

    A design is one vector of counts, over the candidate doses of all groups in a row.
    """

    def __init__(self, task: Task, basis: Basis, counted: list[Atoms], problem: Problem) -> None:
        self.task = task
        n = problem.n or 0
        self.most_doses = problem.max_doses or np.inf
        self.work_done = 0.0
        counted = [numbered(task, k, each) for k, each in enumerate(counted)]
        self.doses = [self._candidates(basis, k, counted) for k in range(task.groups)]
        self.group_of = np.repeat(np.arange(task.groups), [len(each) for each in self.doses])
        self.start = np.zeros(self.group_of.size, int)
        self.subject_information = np.zeros((self.group_of.size, *basis.whitener.shape))
        for k, h in enumerate(h_tables(task, basis, self.doses)):
            own = np.flatnonzero(self.group_of == k)
            self.start[own[np.searchsorted(self.doses[k], counted[k].points)]] = counted[k].weights
            self.subject_information[own, :, k % task.blocks] = (
                np.einsum("rsik,rsjk->ksij", h, h) / n
            )
        grid = np.asarray(basis.region)
        if task.measure is None:
            grid = subdivided(grid, max(_GRID_CELLS // task.contrasts, _GRID_CELLS // 4))
        c = c_table(task, basis, grid)
        self.c_products = np.einsum("scbig,scbjg->scbijg", c, c).reshape(
            *c.shape[:2], -1, grid.size
        )
        self.measure = grid_weights(task, grid)
        self.earlier_information = earlier_table(task, basis) + _RIDGE * np.eye(task.width)

    def _candidates(self, basis: Basis, group: int, counted: list[Atoms]) -> np.ndarray:
        """The doses that a group's subjects may move to: a coarse grid, finer near the start."""
        kind = self.task.kinds[group]
        points = (
            np.concatenate([each.points for each in counted])
            if self.task.common
            else counted[group].points
        )
        if kind == FIXED:
            return np.sort(points)
        if kind == INTERVAL:
            mesh = space_mesh(basis, group)
            return np.union1d(
                subdivided(mesh, _CANDIDATE_CELLS),
                beside(subdivided(mesh, 72), points, [0.1, 0.3, 1.0]),
            )
        doses = list_of(self.task, group)[0]
        if self.task.arms is not None and self.task.arms.are_long[group]:
            doses = np.union1d(doses, points)
        if kind == LIMITED or doses.size <= 2 * _CANDIDATE_CELLS:
            return doses
        near = np.searchsorted(doses, points)[:, None] + np.array([-9, -3, -1, 0, 1, 3, 9])
        return doses[
            np.union1d(
                near.clip(0, doses.size - 1),
                np.linspace(0, doses.size - 1, _CANDIDATE_CELLS).astype(int),
            )
        ]

    def values(self, counts: Int[np.ndarray, "trials doses"]) -> Float[np.ndarray, " trials"]:
        """The criterion of each row of counts. This also adds the cost to `work_done`."""
        task = self.task
        found = []
        work = task.scenarios * self.measure.size
        for part in np.array_split(counts, 1 + len(counts) * work // 2_000_000):
            inverse = np.linalg.inv(
                self.earlier_information + np.tensordot(part, self.subject_information, 1)
            )
            by_side = inverse[:, :, task.sides].reshape(len(part), *self.c_products.shape[:3])
            variance = (by_side.transpose(1, 2, 0, 3) @ self.c_products).swapaxes(1, 2)
            variance = np.maximum(variance.reshape(task.scenarios, len(part), -1), 1e-300)
            found.append(
                combine(task, scenario_values(task, variance.swapaxes(0, 1), self.measure))
            )
        self.work_done += len(counts) * (
            work * 10
            + self.group_of.size * task.blocks
            + 100 * self.earlier_information[..., 0, 0].size
        )
        return np.concatenate(found)

    def neighbours(self, counts: Int[np.ndarray, " doses"]) -> Int[np.ndarray, "trials doses"]:
        """Every feasible design reached by moving one subject, or all those at one dose."""
        task = self.task
        group_of = self.group_of
        movable = ~task.of_kind(FIXED)[group_of, 0] & (group_of < task.designs)
        allowed = (
            (counts > 0)[:, None]
            & movable[:, None]
            & movable
            & (task.free_allocation | (group_of[:, None] == group_of))
        )
        source, target = np.nonzero(allowed & ~np.eye(group_of.size, dtype=bool))
        stride = 1 + source.size * group_of.size // 5_000_000
        source = source[::stride]
        target = target[::stride]
        trials = np.tile(counts, (2, source.size, 1))
        for shift in len(self.doses[0]) * np.arange(task.groups // task.designs):
            for trial, moved in zip(trials, (1, counts[source + shift]), strict=True):
                trial[np.arange(source.size), source + shift] -= moved
                trial[np.arange(source.size), target + shift] += moved
        trials = np.concatenate([trials[0], trials[1][counts[source] > 1]])
        is_feasible = (trials >= 0).all(1)
        for k in range(task.groups):
            own = trials[:, group_of == k]
            least, most = count_limits(task, k, own.sum(1, keepdims=True))
            is_feasible &= ((own >= least) & (own <= most)).all(1)
            if task.kinds[k] != FIXED:
                is_feasible &= (own > 0).sum(1) <= self.most_doses
        return trials[is_feasible]

    def descend(self, counts: np.ndarray) -> tuple[float, np.ndarray]:
        """Make the best exchange until none helps, and return the criterion and the counts."""
        value = self.values(counts[None])[0]
        while len(trials := self.neighbours(counts)) and self.work_done < 3 * _WORK_BUDGET:
            values = self.values(trials)
            if values.min() >= value * (1 - 1e-12):
                break
            value = values.min()
            counts = trials[values.argmin()]
        return value, counts

    def best(self, restarts: int) -> list[Atoms]:
        """The best design from descents that start at the rounded one and at perturbations."""
        random = np.random.default_rng(0)
        best_value, best_counts = self.descend(self.start)
        for _ in range(restarts):
            if self.work_done > _WORK_BUDGET:
                break
            counts = best_counts
            for _ in range(random.integers(2, 8)):
                if len(trials := self.neighbours(counts)):
                    counts = trials[random.integers(len(trials))]
            value, counts = self.descend(counts)
            if value < best_value * (1 - 1e-12):
                best_value = value
                best_counts = counts
        found = [
            Atoms(self.doses[k], best_counts[self.group_of == k]) for k in range(self.task.groups)
        ]
        used = [Atoms(x[c > 0], c[c > 0]) if c.any() else Atoms(x[:1], c[:1]) for x, c in found]
        return [unnumbered(self.task, k, each) for k, each in enumerate(used)]


def kinks_in(kinks: Sequence[Kink], plan: ExactDesign) -> list[Kink]:
    """The kinks at which a plan has subjects, between the kink's dose and the offered one."""
    return [
        kink
        for kink in kinks
        if any(
            plan.counts[k][kink.covers(np.asarray(plan.designs[k].points))].any()
            for k in kink.groups
        )
    ]


class _Planner:
    """Turns an approximate design into whole subjects at practical doses. Use it in float64."""

    def __init__(
        self, problem: Problem, designs: DesignsLike, allocation: VectorLike | None
    ) -> None:
        self.problem = problem
        self.task, self.basis, plan = stated(problem, designs, allocation)
        self.ideal = float(scores(self.task, self.basis, plan)[0])
        self.optimum = [support(design) for design in by_group(plan.designs)]
        self.counted = rounded_counts(problem, self.task, self.basis, plan)
        self.kinks = printed_doses(problem, self.optimum, plan.allocation).kinks

    def _scored(self, counted: list[Atoms]) -> ExactDesign:
        return exact_of(self.problem, self.task, self.basis, counted, self.ideal)

    def _make_practical(self, counted: list[Atoms], kinks: Sequence[Kink]) -> ExactDesign:
        """Move doses off the kinks, merge doses that are nearly equal, and score the result."""
        doses = off_kinks([each.points for each in counted], kinks)
        moved = [regrouped(x, each.weights) for x, each in zip(doses, counted, strict=True)]
        offered = np.array([kink.offered for kink in kinks])
        plan = self._scored(
            without_twins(self.task, moved, lambda x: self._scored(x).value, self.optimum, offered)
        )
        warnings = tuple(kink.warning for kink in kinks_in(self.kinks, plan))
        return dataclasses.replace(plan, _kink_warnings=warnings)

    def rounded(self) -> ExactDesign:
        """The exact design from efficient rounding alone."""
        return self._make_practical(self.counted, self.kinks)

    def exchanged(self, restarts: int) -> ExactDesign:
        """The exact design from efficient rounding followed by the exchange search."""
        search = _ExchangeSearch(self.task, self.basis, self.counted, self.problem)
        counted = search.best(restarts)
        # The search can come nearer to a kink than the optimum is.
        own = self._scored(counted)._printed.kinks if self.kinks else ()
        return self._make_practical(counted, [*self.kinks, *own])


def exchanged(problem: Problem, designs: DesignsLike) -> ExactDesign:
    """Designs rounded to the problem's n, and then improved by exchanging subjects."""
    with float64():
        planner = _Planner(problem, designs, None)
        found = min(planner.rounded(), planner.exchanged(_RESTARTS), key=lambda each: each.value)
    if not np.isfinite(found.value):
        raise too_few(problem)
    return found


def as_run(
    problem: Problem, designs: DesignsLike, allocation: VectorLike | None = None
) -> ExactDesign:
    """The optimum in whole subjects: rounded, and improved by exchange if rounding is `POOR`."""
    with float64():
        planner = _Planner(with_subjects(problem, None), designs, allocation)
        rounded = planner.rounded()
        if not np.isfinite(rounded.value):
            raise too_few(problem)
        if rounded.efficiency >= POOR:
            return rounded
        improved = planner.exchanged(_FEW_RESTARTS)
    return improved if improved.efficiency > rounded.efficiency * WORTHWHILE else rounded
