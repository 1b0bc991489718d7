"""The user's designs as a plan for the search to start from."""

import numpy as np
from jaxtyping import Float

from .._problem.problem import Problem
from .._runtime.errors import CurveDesignError
from .._runtime.precision import traced
from .._runtime.values import namespace
from .._search.newton.start import plan_size
from .._theory.information import Plan
from .._theory.statement import stacked_atoms
from .._theory.tables import list_of
from .._theory.task import FIXED, INTERVAL, KEPT_ARMS, LIMITED, Atoms, Task
from .plans import DesignsLike, numbered, on_list, read_designs, support, within_limits


def _start_on_arms(
    problem: Problem, task: Task, group: int, design: Atoms
) -> tuple[Float[np.ndarray, " arms"], Atoms]:
    """A starting design by the numbers of its arms, and a list or working set that holds them."""
    assert task.arms is not None
    if traced(task.arms, design):
        raise CurveDesignError("A start on arms needs plain doses and designs. Leave start out.")
    design = numbered(task, group, support(design))
    if np.isnan(design.points).any() or (
        task.arms.are_long[group] and len(design.points) > KEPT_ARMS
    ):
        raise CurveDesignError(
            f"start of group {problem.groups[group].name!r} must have only arms that doses and "
            f"visits allow, and for a long list at most {KEPT_ARMS}. Change it, or leave it out."
        )
    listed = list_of(task, group)[0]
    others = np.setdiff1d(listed, design.points)[: listed.size - design.points.size]
    return np.union1d(design.points, others), design


def as_start(problem: Problem, task: Task, designs: DesignsLike, slots: int) -> tuple[Plan, int]:
    """Turn the user's designs into a feasible starting plan for the search.

    Returns:
        The plan, and the number of slots for support points, raised if the designs need more.
    """
    given, allocation = read_designs(problem, designs, None)
    given = given[:1] * task.groups if task.common else given
    found = []
    for k, (kind, design) in enumerate(zip(task.kinds, given, strict=True)):
        if kind == INTERVAL:
            slots = max(slots, design.points.size + 1)
            inside = namespace(task, design).clip(design.points, *task.ends[k])
            found.append((inside, design.weights))
            continue
        doses, lower, upper = list_of(task, k)
        if task.arms is not None and kind != FIXED:
            doses, design = _start_on_arms(problem, task, k, design)
        weights = lower if kind == FIXED else on_list(doses, design)[0]
        found.append((doses, within_limits(weights, lower, upper) if kind == LIMITED else weights))
    shares = task.allocation if allocation is None or not task.free_allocation else allocation
    return Plan(Atoms(*stacked_atoms(found, plan_size(task, slots))), shares), slots
