"""Whether a problem allows the designs that a user brings, and if not, why."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .._problem import tolerances
from .._problem.design import Design
from .._problem.points import as_json
from .._problem.problem import Problem
from .._runtime.errors import brief
from .._runtime.precision import traced
from .._runtime.values import Numbers
from .._theory.tables import list_of
from .._theory.task import FIXED, INTERVAL, Atoms, Task
from .plans import numbered, on_list, support, unnumbered


def _are_same_design(first: Atoms, second: Atoms) -> bool:
    a, b = (support(Atoms(np.sort(x, 1) if x.ndim > 1 else x, w)) for x, w in (first, second))
    return (
        a.points.shape == b.points.shape
        and np.allclose(a.points, b.points, tolerances.SAME_DOSE, 0)
        and np.allclose(a.weights, b.weights, 0, tolerances.TYPED_SHARE)
    )


def _violation(task: Task, group: int, design: Atoms) -> str | None:
    """The rest of an error message if the task forbids this group's design, or else None."""
    kind = task.kinds[group]
    lower, upper = task.ends[group]
    if kind == INTERVAL:
        if design.points[0] < lower or design.points[-1] > upper:
            return f"has doses outside its space [{lower:.6g}, {upper:.6g}]. Widen the space."
        return None
    doses, least, most = list_of(task, group)
    if kind == FIXED:
        same = _are_same_design(design, unnumbered(task, group, Atoms(doses, least)))
        return None if same else "is fixed by the problem, and this is another. Pass None for it."
    if task.arms is not None:
        if (count := design.points.shape[1]) != task.arms.form.visits:
            return (
                f"measures a subject {count} times, and visits is {task.arms.form.visits}. Change "
                "visits, or score the design with criterion, which takes any."
            )
        arms, design = design.points, numbered(task, group, design)
        if (is_unlisted := np.isnan(design.points)).any():
            (arm,) = as_json(task.arms.form.points(arms[is_unlisted][:1]))
            return f"has the arm {arm}, which doses and visits do not allow. Change it or them."
        if task.arms.are_long[group]:
            return None
    weights, distance = on_list(doses, design)
    if distance.any():
        dose = design.points[distance.argmax()]
        return f"has the dose {dose:.8g}, which is not in doses. Add it to them."
    if np.maximum(least - weights, weights - most).max() > tolerances.TYPED_SHARE:
        return "breaks min_weights or max_weights. Change it or the limits."
    return None


def has_too_many_doses(problem: Problem, designs: Sequence[Design | Atoms]) -> bool:
    """Whether any group without a fixed design uses more than `max_doses` doses."""
    pairs = zip(problem.groups, designs, strict=True)
    counts = [np.count_nonzero(each.weights) for group, each in pairs if group.design is None]
    return problem.max_doses is not None and int(max(counts, default=0)) > problem.max_doses


def infeasibility(
    problem: Problem, task: Task, designs: Sequence[Atoms], allocation: Float[Numbers, " groups"]
) -> str | None:
    """An error message if the problem forbids these designs or this allocation, or else None.

    Traced values cannot be checked, and give None.
    """
    if traced(task, designs, allocation):
        return None
    for k, (group, design) in enumerate(zip(problem.groups, designs, strict=True)):
        if fault := _violation(task, k, support(design)):
            return f"The design of group {group.name!r} {fault}"
    if has_too_many_doses(problem, designs):
        return f"A design has more than max_doses = {problem.max_doses} doses. Raise max_doses."
    if task.common and not all(_are_same_design(designs[0], other) for other in designs[1:]):
        return "The designs differ, and the problem has common_design. Give one for all groups."
    if not task.free_allocation and not np.allclose(
        allocation, task.allocation, 0, tolerances.TYPED_SHARE
    ):
        return (
            f"allocation {brief(allocation)} is not the problem's. Give the problem this one, "
            'or "optimal".'
        )
    return None
