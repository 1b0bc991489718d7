"""Merging neighbouring doses of an exact design, where keeping both gains almost no efficiency."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from .._scoring.plans import distinct, on_list
from .._theory.tables import list_of
from .._theory.task import FIXED, INTERVAL, Atoms, Task
from .rounding import count_limits

# An extra dose takes work to prepare, so it must raise the efficiency by at least this factor.
WORTHWHILE = 1.002
# Two doses are twins if they differ by less than this share of the larger one.
_TWIN_SHARE_OF_DOSE = 0.1
# Near dose 0 a relative difference says little, so this share of the group's range counts too.
_TWIN_SHARE_OF_RANGE = 0.01


def regrouped(doses: np.ndarray, counts: np.ndarray) -> Atoms:
    """Sum the subjects at each distinct dose, and drop the doses that have none.

    A group with no subjects keeps one dose, so that it can still be scored.
    """
    different, places = distinct(doses)
    totals = np.bincount(places, counts).astype(int)
    used = totals > 0 if totals.any() else np.arange(totals.size) == 0
    return Atoms(different[used], totals[used])


def _are_twins(task: Task, group: int, lower: float, upper: float) -> bool:
    near = max(
        _TWIN_SHARE_OF_DOSE * max(abs(lower), abs(upper)),
        _TWIN_SHARE_OF_RANGE * np.ptp(task.ends[group]),
    )
    return bool(upper - lower < near)


def _keeps_limits(task: Task, group: int, counted: Atoms) -> bool:
    if task.kinds[group] == INTERVAL:
        return True
    counts = on_list(list_of(task, group)[0], counted)[0]
    least, most = count_limits(task, group, counts.sum())
    return bool(((counts >= least) & (counts <= most)).all())


def _merged_plans(
    task: Task, counted: list[Atoms], groups: Sequence[int], pair: np.ndarray, pinned: np.ndarray
) -> Iterator[list[Atoms]]:
    """Yield the feasible plans in which these groups get one dose in place of the two in `pair`."""
    subjects = sum(counted[k].weights @ (counted[k].points[:, None] == pair) for k in groups)
    mean = np.average(pair, weights=subjects)
    if task.kinds[groups[0]] != INTERVAL:
        listed = list_of(task, groups[0])[0]
        mean = listed[np.abs(listed - mean).argmin()]
    # An end of the dose range, such as placebo, or a pinned dose must not move.
    staying = np.intersect1d(pair, np.append(pinned, task.ends[groups[0]]))
    for dose in staying if staying.size else np.union1d(pair, mean):
        trial = list(counted)
        for k in groups:
            doses, counts = counted[k]
            moved = np.array(doses)
            moved[np.isin(doses, pair)] = dose
            trial[k] = regrouped(moved, counts)
        if all(_keeps_limits(task, k, trial[k]) for k in groups):
            yield trial


def without_twins(
    task: Task,
    counted: Sequence[Atoms],
    value_of: Callable[[list[Atoms]], float],
    optimum: Sequence[Atoms],
    pinned: np.ndarray,
) -> list[Atoms]:
    """Merge neighbouring doses, closest first, unless keeping both is `WORTHWHILE`.

    Twins, which are nearly equal doses, are always tried. On an interval, doses further apart are
    tried too if an exchange of subjects has left a group with more doses than its optimum.

    Args:
        task: The problem, whose dose lists, limits, fixed and common designs are kept.
        counted: Each group's doses with their subjects.
        value_of: Gives the criterion of any doses with their subjects.
        optimum: The designs that the plan was rounded from.
        pinned: Doses that may take their neighbour's subjects, but do not move.
    """
    plan = [regrouped(*each) for each in counted]
    if task.arms is not None:
        # No arm lies between two others.
        return plan
    value = value_of(plan)
    free = [k for k in range(task.groups) if task.kinds[k] != FIXED]

    def first_merger(groups: list[int]) -> tuple[float, list[Atoms]] | None:
        doses = np.unique(np.concatenate([plan[k].points[plan[k].weights > 0] for k in groups]))
        is_interval = task.kinds[groups[0]] == INTERVAL
        has_extra_doses = is_interval and doses.size > optimum[groups[0]].points.size
        for j in np.argsort(np.diff(doses)):
            pair = doses[j : j + 2]
            if has_extra_doses or _are_twins(task, groups[0], *pair):
                trials = [(value_of(x), x) for x in _merged_plans(task, plan, groups, pair, pinned)]
                if cheap := [each for each in trials if each[0] <= WORTHWHILE * value]:
                    return min(cheap, key=lambda each: each[0])
        return None

    # A merger in one group can make one in another cheap, so the groups take turns until none has.
    is_changing = bool(free) and np.isfinite(value)
    while is_changing:
        is_changing = False
        for groups in [free] if task.common else [[k] for k in free]:
            while found := first_merger(groups):
                value, plan = found
                is_changing = True
    return plan
