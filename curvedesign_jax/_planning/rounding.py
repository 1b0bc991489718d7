"""From weights to whole subjects."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from .._formats.display import FORMAT, Tabular
from .._problem import limits
from .._problem.design import Design, unchecked
from .._problem.problem import Problem, rebuilt
from .._problem.values import shares, whole
from .._runtime.errors import CurveDesignError
from .._runtime.precision import float64
from .._theory.basis import Basis
from .._theory.information import Plan
from .._theory.task import Arm, Atoms, Task
from .plans import check_problem, on_list, support
from .scoring import plan_of, scores, stated
from .solution import design_dicts, design_rows

# Products such as 0.2 * 15 are whole numbers, whatever the last digit says.
_FUZZ = 1e-9


def _apportion(
    weights: np.ndarray, n: int, least: Any = 0, most: Any = np.inf
) -> Int[np.ndarray, " points"]:
    counts = np.clip(
        np.ceil((n - np.count_nonzero(weights) / 2) * weights * (1 - 1e-14)), least, most
    )
    safe = np.maximum(weights, 1e-30)
    while excess := int(counts.sum() - n):
        if excess < 0:
            need = np.where(counts < most, (counts + (weights == 0)) / safe, np.inf)
            tied = need <= need.min() * (1 + 1e-12)
            # Among doses with no subject yet, the heaviest comes first.
            counts[np.argmax(tied * (weights if need.min() == 0 else 1))] += 1
        else:
            spare = np.where(counts > least, (counts - 1) / safe, -1.0)
            tied = spare >= spare.max() * (1 - 1e-12)
            counts[np.argmax(tied / (safe if spare.max() == 0 else 1))] -= 1
    return counts.astype(int)


def efficient_rounding(weights: ArrayLike | list[float], n: int) -> Int[np.ndarray, " points"]:
    """Counts that sum to `n`, by the efficient rounding of Pukelsheim and Rieder.

    Examples:
        >>> efficient_rounding([1 / 6, 1 / 3, 1 / 2], 8).tolist()
        [1, 3, 4]
    """
    return _apportion(shares("weights", weights), whole("n", n, 0, limits.SUBJECTS))


def count_limits(arm: Arm, size: Any) -> tuple[Any, Any]:
    """The fewest and most subjects at each listed dose, in a group of `size`."""
    if arm.limits is None:
        return 0, np.inf
    lower, upper = (np.asarray(each) * size for each in arm.limits)
    return np.ceil(lower - _FUZZ), np.floor(upper + _FUZZ)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ExactDesign(Tabular):
    """Whole numbers of subjects.

    Attributes:
        designs: Each group's doses, with its counts as weights.
        counts: The subjects at those doses. They sum to n over both groups.
        allocation: The groups' shares of the subjects.
        value: The criterion.
        efficiency: That of these counts against the designs that were rounded.
    """

    designs: tuple[Design, Design]
    counts: tuple[Int[np.ndarray, " support"], ...]
    allocation: Float[np.ndarray, "2"]
    value: float
    efficiency: float
    problem: Problem

    def to_dict(self) -> dict[str, Any]:
        """The result in plain JSON types."""
        figures = {
            "value": self.value,
            "efficiency": self.efficiency,
            "allocation": self.allocation.tolist(),
        }
        return (
            {"format": FORMAT}
            | figures
            | {"designs": design_dicts(self.problem, self.designs, self.counts)}
        )

    def _lead(self) -> list[str]:
        return [
            f"{self.problem.n} subjects, with an efficiency of {self.efficiency:.2%} (value "
            f"{self.value:.6g})."
        ]

    def _tables(self) -> list[list[dict[str, Any]]]:
        return [design_rows(self.problem, self.designs, self.allocation, self.counts)]


def exact_of(
    problem: Problem, task: Task, basis: Basis, counted: list[Atoms], ideal: float
) -> ExactDesign:
    """The result for doses with counts, whose efficiency is against the value `ideal`."""
    sizes = np.array([each.weights.sum() for each in counted])
    designs = [
        Atoms(x, c / size if size else np.full(c.size, 1 / c.size))
        for (x, c), size in zip(counted, sizes, strict=True)
    ]
    value = float(scores(task, basis, plan_of(task, designs, sizes / sizes.sum()))[0])
    return ExactDesign(
        (unchecked(*designs[0]), unchecked(*designs[1])),
        tuple(np.asarray(each.weights).astype(int) for each in counted),
        sizes / sizes.sum(),
        value,
        ideal / value if np.isfinite(value) else 0.0,
        problem,
    )


def _fits(arm: Arm, size: int) -> bool:
    least, most = count_limits(arm, size)
    return bool(np.all(least <= most) and np.sum(least) <= size <= np.sum(most))


def rounded_counts(problem: Problem, task: Task, plan: Plan) -> list[Atoms]:
    """Each group's doses with their counts. The groups' sizes are rounded first."""
    n, designs = problem.n or 0, [support(design) for design in plan.designs]
    needed = np.array([d.points.size for d in designs]) * (np.asarray(plan.allocation) > 0)
    sizes = _apportion(
        np.asarray(plan.allocation), n, needed if task.free_allocation and needed.sum() <= n else 0
    )
    if task.free_allocation:
        nearest = (
            sizes + step * np.array([side, -side])
            for step in range(min(n, 1000))
            for side in (1, -1)
        )
        sizes = next((s for s in nearest if s.min() >= 0 and all(map(_fits, task.arms, s))), sizes)
    counted = []
    for group, arm, design, size in zip(problem.groups, task.arms, designs, sizes, strict=True):
        if not _fits(arm, size):
            raise CurveDesignError(
                f"n = {n} gives group {group.name!r} {size} subjects, which cannot be split within "
                "its min_weights and max_weights. Change n or the limits."
            )
        points, weights = (
            design if arm.limits is None else (arm.doses, on_list(arm.doses, design)[0])
        )
        counts = _apportion(np.asarray(weights), size, *count_limits(arm, size))
        used = (weights > 0) | (counts > 0)
        counted.append(Atoms(np.asarray(points)[used], counts[used]))
    return counted


def with_subjects(problem: Problem, n: int | None) -> Problem:
    """The problem with `n` subjects, or with its own n."""
    check_problem(problem)
    if n is None and problem.n is None:
        raise CurveDesignError("The number of subjects is missing. Give n.")
    return problem if n is None else rebuilt(problem, n=n)


def too_few(problem: Problem) -> CurveDesignError:
    """The error for an n at which no design that was tried is regular."""
    return CurveDesignError(
        f"n = {problem.n} is too few subjects to estimate both curves with these designs. Raise n."
    )


def round_design(
    problem: Problem, designs: Any, n: int | None = None, *, allocation: Any = None
) -> ExactDesign:
    """Round designs to `n` subjects in all, by efficient rounding within any limits on the weights.

    `n` is the problem's by default. The other arguments are those of `criterion`.
    """
    problem = with_subjects(problem, n)
    with float64():
        task, basis, plan = stated(problem, designs, allocation)
        exact = exact_of(
            problem,
            task,
            basis,
            rounded_counts(problem, task, plan),
            float(scores(task, basis, plan)[0]),
        )
    if not np.isfinite(exact.value):
        raise too_few(problem)
    return exact
