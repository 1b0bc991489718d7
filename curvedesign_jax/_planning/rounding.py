"""From weights to whole subjects."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from .._formats.output.display import Tabular, finite_or_none
from .._problem import tolerances
from .._problem.design import Design, shares
from .._problem.problem import Problem, rebuilt
from .._problem.study_writer import FORMAT
from .._runtime import sizes
from .._runtime.compiled import plain_values_only
from .._runtime.errors import CurveDesignError
from .._runtime.isolation import in_any_program
from .._runtime.linalg import gram
from .._runtime.precision import float64, traced
from .._runtime.values import Numbers, namespace, whole
from .._scoring.plans import (
    DesignsLike,
    VectorLike,
    atoms_of,
    by_group,
    check_problem,
    design_from,
    distinct,
    numbered,
    on_list,
    support,
    unnumbered,
)
from .._scoring.scores import plan_of, scores
from .._theory.basis import Basis
from .._theory.information import Plan
from .._theory.sensitivity import sensitivity
from .._theory.tables import earlier_table, h_tables, list_of
from .._theory.task import LIMITED, Atoms, Task
from .listing import design_dicts, design_rows
from .outlook import Outlook, left_out, outlook
from .printing import Printed, printed_doses
from .schedule import mixed_model_note
from .scoring import stated

# A product such as 0.2 * 15 must count as a whole number despite its rounding error.
_COUNT_TOLERANCE = 1e-9
# How far a group's size may move from its share of n to meet its limits, tried in this order.
_WINDOWS = (1, 4, 16, 64, 256)
# A dose is needed for a fit if the others give less than this share of its information.
_UNEXPLAINED = 1e-4


class RoundingError(CurveDesignError):
    """n is too small, or does not suit the limits on the weights."""


def _adjust_by_one_subject(
    counts: Float[Numbers, " points"],
    weights: Float[Numbers, " points"],
    n: int,
    least: Float[Numbers, "..."],
    most: Float[Numbers, "..."],
) -> Float[Numbers, " points"]:
    """One step of efficient rounding: add or remove the subject that brings the sum nearer to n."""
    xp = namespace(counts)
    safe = xp.maximum(weights, 1e-30)
    need = xp.where(counts < most, (counts + (weights == 0)) / safe, np.inf)
    # Among doses with no subject yet, the heaviest comes first.
    taker = xp.argmax((need <= need.min() * (1 + 1e-12)) * xp.where(need.min() == 0, weights, 1))
    spare = xp.where(counts > least, (counts - 1) / safe, -1.0)
    giver = xp.argmax((spare >= spare.max() * (1 - 1e-12)) / xp.where(spare.max() == 0, safe, 1))
    missing = xp.sign(n - counts.sum())
    return counts + missing * (np.arange(counts.size) == xp.where(missing > 0, taker, giver))


def _apportion(
    weights: Float[Numbers, " points"],
    n: int,
    least: Float[Numbers, "..."] = 0,
    most: Float[Numbers, "..."] = np.inf,
) -> Int[Numbers, " points"]:
    """Efficient rounding to counts that sum to `n`, each between `least` and `most`."""
    xp = namespace(weights)
    counts = xp.clip(xp.ceil((n - (weights > 0).sum() / 2) * weights * (1 - 1e-14)), least, most)
    step = functools.partial(_adjust_by_one_subject, weights=weights, n=n, least=least, most=most)
    if xp is np:
        while counts.sum() != n:
            counts = step(counts)
        return counts.astype(int)
    # The first counts miss n by less than one for each dose, so this many steps are enough.
    counts = jax.lax.fori_loop(0, counts.size, lambda _, kept: step(kept), counts)
    # Only weights that are NaN fail to reach n.
    return xp.where(counts.sum() == n, counts, 0).astype(int)


@in_any_program
def efficient_rounding(weights: ArrayLike | list[float], n: int) -> Int[np.ndarray, " points"]:
    """Round weights to counts that sum to `n`, by the efficient rounding of Pukelsheim and Rieder.

    Every positive weight gets at least one subject, if `n` allows. The weights can be traced by
    JAX, but `n` cannot.

    Args:
        weights: Shares that sum to 1, or whole numbers that give a ratio.
        n: The total number of subjects.

    Returns:
        An integer count for each weight. Traced weights that are NaN, as from a failed solve, give
        zeros.

    Raises:
        CurveDesignError: If the weights are negative or neither sum to 1 nor are whole numbers, or
            `n` is traced or not a whole number from 0 up.

    Examples:
        >>> cd.efficient_rounding([0.2, 0.3, 0.5], n=12).tolist()
        [2, 4, 6]
    """
    with float64():
        given = shares("weights", weights)
        constant = jax.lax.stop_gradient(given) if traced(given) else given
        return _apportion(constant, whole("n", n, 0, sizes.SUBJECTS))


def count_limits(
    task: Task, group: int, size: Int[Numbers, "..."]
) -> tuple[Float[Numbers, "..."], Float[Numbers, "..."]]:
    """The fewest and most subjects at each listed dose, in a group of `size`."""
    if task.kinds[group] != LIMITED:
        return 0, np.inf
    lower, upper = (each * size for each in list_of(task, group)[1:])
    return np.ceil(lower - _COUNT_TOLERANCE), np.floor(upper + _COUNT_TOLERANCE)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ExactDesign(Tabular):
    """An exact design: a whole number of subjects at each dose. It prints as a table.

    It is the result of `round_design` and of `exact_design`.

    Attributes:
        designs: Each group's doses, with weights in proportion to its counts.
        counts: Each group's number of subjects at each of its doses. Over all groups they sum to
            `n`.
        allocation: Each group's share of the subjects.
        value: The criterion of the exact design.
        efficiency: The efficiency of the exact design relative to the designs that were rounded.
        problem: The problem, with `n` set to the total number of subjects.

    Examples:
        >>> a = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.25), name="a")
        >>> b = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.5), name="b")
        >>> problem = cd.Problem((a, b), space=(0, 1))
        >>> exact = cd.round_design(problem, cd.Design([0, 0.2, 1]), n=120)
        >>> exact.designs[0].points.tolist(), exact.counts[0].tolist()
        ([0.0, 0.2, 1.0], [20, 20, 20])
        >>> round(exact.expected_width, 2)
        1.62
    """

    designs: tuple[Design, ...]
    counts: tuple[Int[np.ndarray, " support"], ...]
    allocation: Float[np.ndarray, " groups"]
    value: float
    efficiency: float
    problem: Problem
    # A warning for each dose that was moved off a kink of its curve.
    _kink_warnings: tuple[str, ...] = ()

    @functools.cached_property
    def _counted(self) -> list[Atoms]:
        """Each group's doses or arms, with their subjects."""
        pairs = zip(self.designs, self.counts, strict=True)
        return [Atoms(np.asarray(atoms_of(self.problem, x).points), counts) for x, counts in pairs]

    @functools.cached_property
    def _outlook(self) -> Outlook:
        return outlook(self.problem, self._counted)

    @functools.cached_property
    def _printed(self) -> Printed:
        designs = [atoms_of(self.problem, design) for design in self.designs]
        return printed_doses(self.problem, designs, self.allocation)

    @property
    def _idle_groups(self) -> list[str]:
        """A sentence for each group that gets no subjects, and so is missing from the table."""
        pairs = zip(self.problem.groups, self.counts, strict=True)
        return [f"Group {group.name} gets no new subjects." for group, c in pairs if not c.any()]

    @property
    def expected_width(self) -> float:
        """The greatest width of the 95% band by large-sample theory, in the response's unit.

        For a dose target it is the fold-width: the upper end of an interval over its lower end.
        """
        return self._outlook.width

    @property
    def warnings(self) -> list[str]:
        """Why large-sample theory is doubtful at this n, if it is, and what to do about it."""
        return [*filter(None, [self._outlook.caution]), *left_out(self.problem)]

    def to_dict(self) -> dict[str, Any]:
        """Convert the exact design to plain JSON types.

        Returns:
            The figures and warnings, and `designs` with each group's points, weights and counts.
        """
        figures = {
            "value": self.value,
            "efficiency": self.efficiency,
            "allocation": self.allocation.tolist(),
            "expected_width": finite_or_none(self.expected_width),
            "warnings": [*self._kink_warnings, *self._printed.warnings, *self.warnings],
        }
        return (
            {"format": FORMAT}
            | figures
            | {"designs": design_dicts(self.problem, self.designs, self.counts)}
        )

    def _lead(self) -> list[str]:
        return [
            f"{self.problem.n} subjects, with an efficiency of {self.efficiency:.2%} (value "
            f"{self.value:.6g}).",
            *self._printed.remarks,
            *self._idle_groups,
            *self._outlook.sentences,
            *mixed_model_note(self.problem),
            *self._kink_warnings,
            *self._printed.warnings,
            *self.warnings,
        ]

    def _tables(self) -> list[list[dict[str, Any]]]:
        rows = design_rows(
            self.problem, self.designs, self.allocation, self.counts, self._printed.doses
        )
        return [rows, self._outlook.rows] if len(self._outlook.rows) > 1 else [rows]


def exact_of(
    problem: Problem, task: Task, basis: Basis, counted: list[Atoms], ideal: float
) -> ExactDesign:
    """Score doses with counts as an `ExactDesign`. `ideal` is the criterion before rounding."""
    sizes = np.array([each.weights.sum() for each in counted])
    designs = [
        Atoms(x, c / size if size else np.full(c.size, 1 / c.size))
        for (x, c), size in zip(counted, sizes, strict=True)
    ]
    value = float(scores(task, basis, plan_of(task, designs, sizes / sizes.sum()))[0])
    return ExactDesign(
        tuple(design_from(problem, design) for design in designs),
        tuple(np.asarray(each.weights).astype(int) for each in counted),
        sizes / sizes.sum(),
        value,
        ideal / value if np.isfinite(value) else 0.0,
        problem,
    )


def _can_split_within_limits(task: Task, group: int, size: int) -> bool:
    """Whether `size` subjects can be split over a group's doses within its weight limits."""
    least, most = count_limits(task, group, size)
    return bool(size >= 0 and np.all(least <= most) and np.sum(least) <= size <= np.sum(most))


def _nearest_feasible_sizes(task: Task, sizes: np.ndarray) -> np.ndarray:
    """The nearest sizes with the same sum that every group can split within its limits."""
    for window in (
        _WINDOWS
        if not all(_can_split_within_limits(task, *each) for each in enumerate(sizes))
        else ()
    ):
        # For each total of the changes so far, the least sum of their squares, and the changes.
        best: dict[int, tuple[int, list[int]]] = {0: (0, [])}
        for group, size in enumerate(sizes):
            steps = [
                d
                for d in range(-window, window + 1)
                if _can_split_within_limits(task, group, size + d)
            ]
            tried = (
                (t + d, (c + d * d, [*made, d])) for t, (c, made) in best.items() for d in steps
            )
            best = dict(sorted((x for x in tried if abs(x[0]) <= window), key=lambda x: -x[1][0]))
        if 0 in best:
            return sizes + best[0][1]
    return sizes


def _drop_unneeded_doses(task: Task, basis: Basis, designs: list[Atoms]) -> list[Atoms]:
    """Drop the vanishing weights of a singular optimum, except those needed to fit the curves."""
    tables = h_tables(task, basis, [design.points for design in designs])
    kept = [design.weights >= tolerances.VANISHING for design in designs]
    while not all(each.all() for each in kept):
        information = earlier_table(task, basis) + 1e-3 * _UNEXPLAINED * np.eye(task.width)
        for group, (h, is_kept) in enumerate(zip(tables, kept, strict=True)):
            information[:, group % task.blocks] += gram(h, is_kept).sum(0)
        inverse = np.linalg.inv(information)
        needs = [
            sensitivity(h, inverse[:, group % task.blocks]).max(0) * ~is_kept
            for group, (h, is_kept) in enumerate(zip(tables, kept, strict=True))
        ]
        if needs[group := int(np.argmax([each.max() for each in needs]))].max() < 1 / _UNEXPLAINED:
            break
        for each in kept if task.common else [kept[group]]:
            each[needs[group].argmax()] = True
    return [
        Atoms(x[is_kept], w[is_kept] / w[is_kept].sum())
        for (x, w), is_kept in zip(designs, kept, strict=True)
    ]


def sorted_arms(counted: Atoms) -> Atoms:
    """Different doses or arms with their subjects, in the order of `support`."""
    points, places = distinct(counted.points)
    return Atoms(points, counted.weights[np.argsort(places)])


def rounded_counts(problem: Problem, task: Task, basis: Basis, plan: Plan) -> list[Atoms]:
    """Each group's doses with their counts. The groups' sizes are rounded first."""
    n = problem.n or 0
    designs = [support(design) for design in by_group(plan.designs)]
    if task.may_be_singular:
        designs = _drop_unneeded_doses(task, basis, designs)
    allocation = np.asarray(plan.allocation)
    needed = np.array([len(d.points) for d in designs]) * (allocation > 0)
    sizes = _apportion(allocation, n, needed if task.free_allocation and needed.sum() <= n else 0)
    if task.free_allocation:
        sizes = _nearest_feasible_sizes(task, sizes)
    counted = []
    for k, (group, (points, weights), size) in enumerate(
        zip(problem.groups, designs, sizes, strict=True)
    ):
        if not _can_split_within_limits(task, k, size):
            raise RoundingError(
                f"n = {n} gives group {group.name!r} {size} subjects, which cannot be split within "
                "its min_weights and max_weights. Change n or the limits."
            )
        if task.kinds[k] == LIMITED:
            if np.isnan((own := numbered(task, k, designs[k])).points).any():
                raise CurveDesignError(
                    f"The design of group {group.name!r} has an arm that is not listed, and so no "
                    "limits for it. Add it to doses, or remove min_weights and max_weights."
                )
            listed = list_of(task, k)[0]
            points, weights = unnumbered(task, k, Atoms(listed, on_list(listed, own)[0]))
        counts = _apportion(np.asarray(weights), size, *count_limits(task, k, size))
        used = (weights > 0) | (counts > 0)
        counted.append(sorted_arms(Atoms(np.asarray(points)[used], counts[used])))
    return counted


def with_subjects(problem: Problem, n: int | None) -> Problem:
    """The problem with its n replaced by `n`, if that is given.

    It raises an error if there is no n at all, or under a JAX transformation.
    """
    plain_values_only("A design in whole subjects", "Use efficient_rounding there.")
    check_problem(problem)
    if n is None and problem.n is None:
        raise CurveDesignError("The number of subjects is missing. Give n.")
    return problem if n is None else rebuilt(problem, n=n)


def too_few(problem: Problem) -> CurveDesignError:
    """The error to raise when every design that was tried at this n is singular."""
    return RoundingError(
        f"n = {problem.n} is too few subjects to estimate every curve with these designs. Raise n."
    )


def round_design(
    problem: Problem,
    designs: DesignsLike,
    n: int | None = None,
    *,
    allocation: VectorLike | None = None,
) -> ExactDesign:
    """Round approximate designs to whole subjects, by efficient rounding.

    The groups' sizes are rounded first, and then each group's weights, within any `min_weights` and
    `max_weights`. The doses are not checked against the problem's.

    Args:
        problem: The design problem: the groups' curves, the doses allowed, and what is compared.
        designs: One `Design` for all groups, a list with one for each group, or a result that holds
            designs, such as a `Solution`. In a list, None stands for the group's fixed design.
        n: The total number of new subjects. By default, the problem's `n`.
        allocation: Each group's share of the subjects. The default is the allocation of a result
            passed as `designs`, or else the problem's. If the problem's is `"optimal"`, the best
            one for these designs is found.

    Returns:
        The number of subjects at each dose, with the efficiency relative to the given designs.

    Raises:
        CurveDesignError: If there is no `n`, the rounded designs are singular, `n` does not suit
            the limits on the weights, or the call is inside a JAX transformation.

    Examples:
        >>> a = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.25), name="a")
        >>> b = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.5), name="b")
        >>> problem = cd.Problem((a, b), space=(0, 1))
        >>> exact = cd.round_design(problem, cd.Design([0, 0.2, 1], [0.2, 0.3, 0.5]), n=24)
        >>> [counts.tolist() for counts in exact.counts]
        [[2, 4, 6], [2, 4, 6]]
    """
    problem = with_subjects(problem, n)
    exact = rounded(problem, designs, allocation)
    if not np.isfinite(exact.value):
        raise too_few(problem)
    return exact


def rounded(problem: Problem, designs: DesignsLike, allocation: VectorLike | None) -> ExactDesign:
    """Round designs to the problem's n. Unlike `round_design`, it accepts a singular result."""
    with float64():
        task, basis, plan = stated(problem, designs, allocation)
        counted = rounded_counts(problem, task, basis, plan)
        return exact_of(problem, task, basis, counted, float(scores(task, basis, plan)[0]))
