"""From the designs that users pass to plans, and from plans back to designs."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from .._problem.design import Design, coerce, unchecked
from .._problem.problem import Problem
from .._problem.values import namespace, shares, traced
from .._runtime.errors import CurveDesignError, brief
from .._theory.information import Plan
from .._theory.task import Arm, Atoms, Task

# Typed doses and shares match computed ones this closely, relative to their range.
_TYPED = 1e-9


def check_problem(problem: Any) -> None:
    """Refuse anything but one problem."""
    if not isinstance(problem, Problem):
        raise CurveDesignError(
            f"Expected a Problem, not {brief(problem)}. Use Problem.from_dict or load for a study."
        )
    if np.ndim(problem.groups[0].sigma):
        raise CurveDesignError(
            "This Problem holds a batch. Call it through jax.vmap, or use sweep."
        )


def read_designs(
    problem: Problem, designs: Any, allocation: Any
) -> tuple[tuple[Atoms, Atoms], Any]:
    """A design for each group, and the allocation: the given one, a result's own, or the problem's.

    The allocation is None if it is left to be optimised.
    """
    check_problem(problem)
    if hasattr(designs, "designs"):
        allocation = designs.allocation if allocation is None else allocation
        designs = designs.designs
    if isinstance(designs, Design) or (isinstance(designs, Mapping) and "points" in designs):
        designs = [group.design or designs for group in problem.groups]
    if not isinstance(designs, (tuple, list)) or len(designs) != 2:
        raise CurveDesignError(
            "designs must be a Design for each of the two groups, or one for both, not "
            f"{brief(designs)}."
        )
    found = []
    for group, given in zip(problem.groups, designs, strict=True):
        if isinstance(given, Mapping):
            given = {key: value for key, value in given.items() if key not in ("name", "counts")}
        design = coerce(Design, f"The design of group {group.name!r}", given) or group.design
        if design is None:
            raise CurveDesignError(f"Group {group.name!r} has no design. Give one.")
        found.append(Atoms(design.points, design.weights))
    if allocation is not None:
        allocation = shares("allocation", allocation)
        if allocation.shape != (2,):
            raise CurveDesignError(f"allocation must be two shares, not {brief(allocation)}.")
    elif not isinstance(problem.allocation, str):
        allocation = problem.allocation
    return (found[0], found[1]), allocation


def support(design: Atoms) -> Atoms:
    """A plain design sorted, with equal points merged and empty ones dropped."""
    merged: dict[float, float] = {}
    for point, weight in sorted(
        zip(np.asarray(design.points).tolist(), np.asarray(design.weights).tolist(), strict=True)
    ):
        if weight != 0:
            merged[point + 0.0] = merged.get(point, 0.0) + weight
    return Atoms(np.array(list(merged)), np.array(list(merged.values())))


def as_design(arm: Arm, design: Atoms) -> Design:
    """A design for the user. A traced one keeps its size, with its empty slots last."""
    if not traced(design):
        return unchecked(*support(design))
    if arm.doses is not None:
        return unchecked(*design)
    empty = design.weights <= 0
    order = jax.numpy.lexsort(jax.lax.stop_gradient((design.points, empty)))
    points = design.points[order]
    return unchecked(
        points[jax.numpy.minimum(np.arange(order.size), (~empty).sum() - 1)], design.weights[order]
    )


def on_list(doses: Any, design: Atoms) -> tuple[Any, Any]:
    """A design's weights on a sorted dose list, and the distance of each point from the list."""
    xp = namespace(doses, design)
    index = xp.searchsorted((doses[1:] + doses[:-1]) / 2, design.points)
    return xp.bincount(
        index, design.weights, **{"minlength" if xp is np else "length": doses.size}
    ), abs(doses[index] - design.points)


def _equal(first: Atoms, second: Atoms, scale: float) -> bool:
    a, b = support(first), support(second)
    return (
        a.points.shape == b.points.shape
        and np.allclose(a.points, b.points, 0, _TYPED * scale)
        and np.allclose(a.weights, b.weights, 0, _TYPED)
    )


def infeasibility(
    problem: Problem, task: Task, designs: tuple[Atoms, Atoms], allocation: Any
) -> str | None:
    """What the problem forbids in these designs, if anything."""
    if traced(task, designs, allocation):
        return None
    for group, arm, design in zip(problem.groups, task.arms, map(support, designs), strict=True):
        whose, (lower, upper) = f"The design of group {group.name!r}", np.asarray(arm.ends)
        slack = _TYPED * (upper - lower)
        if arm.fixed is not None:
            if not _equal(design, arm.fixed, upper - lower):
                return f"{whose} is fixed by the problem, and this is another. Pass None for it."
        elif arm.doses is not None:
            weights, distance = on_list(np.asarray(arm.doses), design)
            if distance.max() > slack:
                return (
                    f"{whose} has the dose {design.points[distance.argmax()]:.6g}, which is not "
                    "in doses. Add it to them."
                )
            if (
                arm.limits is not None
                and ((weights < arm.limits[0] - _TYPED) | (weights > arm.limits[1] + _TYPED)).any()
            ):
                return f"{whose} breaks min_weights or max_weights. Change it or the limits."
        elif design.points[0] < lower - slack or design.points[-1] > upper + slack:
            return (
                f"{whose} has doses outside its space [{lower:.6g}, {upper:.6g}]. Widen the space."
            )
    if task.common and not _equal(*designs, float(np.ptp(task.arms[0].ends))):
        return "The two designs differ, and the problem has common_design. Give one for both."
    if not task.free_allocation and not np.allclose(allocation, task.allocation, 0, _TYPED):
        return (
            f"allocation {brief(allocation)} is not the problem's. Give the problem this one, "
            'or "optimal".'
        )
    return None


def as_start(problem: Problem, task: Task, designs: Any, slots: int) -> Plan:
    """The user's designs as a plan to search from, moved into the space if they are outside it."""
    given, allocation = read_designs(problem, designs, None)
    xp = namespace(task, given)
    slots = max(
        [
            slots,
            *(d.points.size + 1 for arm, d in zip(task.arms, given, strict=True) if arm.continuous),
        ]
    )
    found = []
    for arm, design in zip(task.arms, given[:1] * 2 if task.common else given, strict=True):
        if arm.fixed is not None:
            found.append(arm.fixed)
        elif arm.doses is None:
            extra = (0, slots - design.points.size)
            found.append(
                Atoms(
                    xp.pad(xp.clip(design.points, *arm.ends), extra, "edge"),
                    xp.pad(design.weights, extra),
                )
            )
        else:
            weights = on_list(arm.doses, design)[0]
            if arm.limits is not None:
                weights = xp.clip(weights, *arm.limits)
                room = xp.where(weights.sum() < 1, arm.limits[1], arm.limits[0]) - weights
                weights = weights + room * (1 - weights.sum()) / xp.where(
                    room.sum() == 0, 1.0, room.sum()
                )
            found.append(Atoms(arm.doses, weights))
    return Plan(
        (found[0], found[1]),
        task.allocation if allocation is None or not task.free_allocation else allocation,
    )
