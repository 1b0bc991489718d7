"""Converting the designs that users pass into the form that the package uses, and back."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from .._problem.arm_checks import check_plain
from .._problem.arms import arm_form
from .._problem.design import Design, coerce, unchecked
from .._problem.group import is_counted
from .._problem.problem import Problem, checked_shares, names_of
from .._runtime.errors import CurveDesignError, brief
from .._runtime.linalg import segment_sum
from .._runtime.names import meant, order_by_name
from .._runtime.precision import traced
from .._runtime.values import Numbers, namespace
from .._theory.information import Plan
from .._theory.task import FIXED, INTERVAL, Atoms, Task
from .typed_doses import snap_typed_doses


class HasDesigns(Protocol):
    """A result that holds designs, such as a `Solution` or an `ExactDesign`."""

    @property
    def designs(self) -> tuple[Design, ...]: ...

    @property
    def allocation(self) -> Float[Numbers, " groups"]: ...


# A list of numbers as the user gives it: doses, weights or an allocation.
VectorLike = ArrayLike | Sequence[float]
# One group's design as the user gives it: a `Design`, a mapping with "points" and "weights", or
# those two as a pair. None stands for the group's fixed design.
DesignLike = Design | Mapping[str, object] | Sequence[VectorLike] | None
# Designs as the user gives them: one for all groups, one for each group, or a result.
DesignsLike = Design | Mapping[str, object] | Sequence[DesignLike] | HasDesigns


def check_problem(problem: object) -> None:
    """Raise an error unless `problem` is a single `Problem`, and not a batch of them."""
    if not isinstance(problem, Problem):
        raise CurveDesignError(
            f"Expected a Problem, not {brief(problem)}. Use Problem.from_dict or load for a study."
        )
    if np.ndim(problem.groups[0].sigma):
        raise CurveDesignError(
            "This Problem holds a batch. Call it through jax.vmap, or use sweep."
        )


def _in_groups_order(problem: Problem, given: Any) -> tuple[Any, Any]:
    """Put the designs in the order of the problem's groups, matching by name where possible.

    Returns:
        The designs, and their allocation if `given` is a result that has one, or else None.
    """
    names = names_of(problem)
    if not hasattr(given, "designs"):
        is_list = isinstance(given, (tuple, list)) and len(given) > 0
        if is_list and all(isinstance(each, Mapping) and "name" in each for each in given):
            listed = [str(each["name"]) for each in given]
            given = [given[k] for k in order_by_name(listed, names, "The list of designs")]
        return given, None
    source = getattr(given, "optimum", getattr(given, "design", given))
    listed = names_of(source.problem) if hasattr(source, "problem") else names
    if listed == names or len(listed) != len(names):
        return given.designs, given.allocation
    found = [meant(name, names) for name in listed]
    if all(match in (None, name) for match, name in zip(found, names, strict=True)):
        unnamed = [f"group{k + 1}" for k in range(len(names))]
        if None in found and unnamed not in (listed, names):
            warnings.warn(
                f"The designs of {', '.join(listed)} are taken for {', '.join(names)}, in that "
                "order. If that is meant, pass the result's designs and allocation themselves.",
                stacklevel=4,
            )
        return given.designs, given.allocation
    order = order_by_name(listed, names, "The result")
    return [given.designs[k] for k in order], given.allocation[np.array(order)]


def atoms_of(problem: Problem, design: Design, key: str = "The design") -> Atoms:
    """A design as the package works with it: on doses, or on arms as coordinates."""
    if (form := arm_form(problem)) is None:
        check_plain(design.points, key)
        return Atoms(design.points, design.weights)
    return Atoms(form.coordinates(design.points, key), design.weights)


def design_from(problem: Problem, atoms: Atoms) -> Design:
    """The design that the user gets. It is the inverse of `atoms_of`."""
    form = arm_form(problem)
    return unchecked(atoms.points if form is None else form.points(atoms.points), atoms.weights)


def read_designs(
    problem: Problem, designs: DesignsLike, allocation: VectorLike | None
) -> tuple[tuple[Atoms, ...], Float[Numbers, " groups"] | None]:
    """Check the user's designs, and return one for each group together with the allocation.

    The allocation is the first that exists of: the argument, that of a result passed as `designs`,
    and the problem's fixed one. It is None if it is left to be optimised.
    """
    check_problem(problem)
    designs, own_allocation = _in_groups_order(problem, designs)
    allocation = own_allocation if allocation is None else allocation
    if isinstance(designs, Design) or (isinstance(designs, Mapping) and "points" in designs):
        designs = [group.design or designs for group in problem.groups]
    if not isinstance(designs, (tuple, list)) or len(designs) != len(problem.groups):
        raise CurveDesignError(
            f"designs must be a Design for each of the {len(problem.groups)} groups, or one for "
            f"all, not {brief(designs)}."
        )
    found = []
    for group, given in zip(problem.groups, designs, strict=True):
        if isinstance(given, Mapping):
            given = {key: value for key, value in given.items() if key not in ("name", "counts")}
        if isinstance(given, Atoms) and np.ndim(given.points) > 1:
            # These are arms that the package itself has read.
            found.append(given)
            continue
        key = f"The design of group {group.name!r}"
        if (design := coerce(Design, key, given) or group.design) is None:
            raise CurveDesignError(f"Group {group.name!r} has no design. Give one.")
        points = atoms_of(problem, design, key).points
        if points.ndim > 1 and points.shape[1] > 1 and is_counted(group):
            raise CurveDesignError(f"{key} has visits, which need a normal response. Remove them.")
        if not traced(points, problem.space, problem.doses, group.space, group.doses, group.design):
            points = snap_typed_doses(problem, group, np.asarray(points, float))
        found.append(Atoms(points, design.weights))
    if allocation is not None:
        allocation = checked_shares(allocation, len(found))
    elif not isinstance(problem.allocation, str):
        allocation = problem.allocation
    return tuple(found), allocation


def distinct(points: np.ndarray) -> tuple[np.ndarray, Int[np.ndarray, " points"]]:
    """The different doses or arms in rising order, and the place of each given one among those.

    Arms that differ only in the order of their visits are the same, and lose any padding.
    """
    if points.ndim == 1:
        return np.unique(points, return_inverse=True)
    points = points[:, np.r_[True, (points[:, 1:] != points[:, :-1]).any((0, 2))]]
    keys = np.sort(points, 1).swapaxes(1, 2).reshape(len(points), -1)
    _, first, places = np.unique(keys, return_index=True, return_inverse=True, axis=0)
    return points[first], places.ravel()


def support(design: Atoms) -> Atoms:
    """The support of an untraced design: sorted, with equal doses merged and no zero weights."""
    merged: dict[float, float] = {}
    points = np.asarray(design.points)
    weights = np.asarray(design.weights)
    used = weights != 0
    if points.ndim > 1:
        arms, places = distinct(points[used])
        return Atoms(arms, np.bincount(places, weights[used]))
    for point, weight in sorted(zip(points[used].tolist(), weights[used].tolist(), strict=True)):
        merged[point + 0.0] = merged.get(point, 0.0) + weight
    return Atoms(np.array(list(merged)), np.array(list(merged.values())))


def by_group(designs: Atoms) -> list[Atoms]:
    """Split a plan's stacked designs into one design for each group."""
    return [Atoms(designs.points[k], designs.weights[k]) for k in range(len(designs.points))]


def numbered(task: Task, group: int, design: Atoms) -> Atoms:
    """A design as a task's lists hold it: each arm by its number, or NaN if it is not listed."""
    if task.arms is None:
        return design
    found = map(task.arms.of_group(group).number_of, design.points)
    return Atoms(
        np.array([np.nan if each is None else each for each in found], float), design.weights
    )


def unnumbered(task: Task, group: int, design: Atoms) -> Atoms:
    """The inverse of `numbered`."""
    if task.arms is None:
        return design
    # The numbers of a failed search are NaN, and so must its arms be.
    failed = 0 * design.points[:, None, None]
    return Atoms(task.arms.at(group, design.points) + failed, design.weights)


def designs_of(task: Task, plan: Plan) -> tuple[Design, ...]:
    """Convert a plan of the solver into the `Design` objects that the user gets."""
    designs = (
        _with_fixed_sizes(task, plan) if traced(plan) else map(support, by_group(plan.designs))
    )
    if task.arms is None:
        return tuple(unchecked(*design) for design in designs)
    arms = [unnumbered(task, k, design) for k, design in enumerate(designs)]
    arms = arms if traced(arms) else list(map(support, arms))
    return tuple(unchecked(task.arms.form.points(points), weights) for points, weights in arms)


def _with_fixed_sizes(task: Task, plan: Plan) -> list[Atoms]:
    """A traced plan's designs, which cannot change size. A list that is held whole stays so.

    Any other design is sorted, and its empty slots come last.
    """
    points, weights = plan.designs
    empty = weights <= 0
    order = jax.numpy.lexsort(jax.lax.stop_gradient((points, empty)))
    last = jax.numpy.minimum(np.arange(order.shape[1]), (~empty).sum(-1, keepdims=True) - 1)
    ordered = [jax.numpy.take_along_axis(each, order, -1) for each in plan.designs]
    ordered[0] = jax.numpy.take_along_axis(ordered[0], last, -1)
    designs = []
    for k, (kind, length) in enumerate(zip(task.kinds, task.lengths, strict=True)):
        is_sorted = kind in (INTERVAL, FIXED) or (task.arms is not None and task.arms.are_long[k])
        own = slice(None if kind == INTERVAL else length)
        designs.append(Atoms(*(each[k, own] for each in (ordered if is_sorted else plan.designs))))
    return designs


def on_list(
    doses: Float[Numbers, " doses"], design: Atoms
) -> tuple[Float[Numbers, " doses"], Float[Numbers, " points"]]:
    """Move each point of a design to the nearest dose of a sorted list.

    Returns:
        The weight at each listed dose, and the distance that each point was moved.
    """
    xp = namespace(doses, design)
    index = xp.searchsorted((doses[1:] + doses[:-1]) / 2, design.points)
    distances = abs(doses[index] - design.points)
    if xp is np:
        return np.bincount(index, design.weights, doses.size), distances
    return segment_sum(design.weights, index, doses.size), distances


def within_limits(
    weights: Float[Numbers, " doses"],
    lower: Float[Numbers, " doses"],
    upper: Float[Numbers, " doses"],
) -> Float[Numbers, " doses"]:
    """Clip weights to their limits, then restore a sum of 1 in proportion to the room left."""
    xp = namespace(weights, lower, upper)
    weights = xp.clip(weights, lower, upper)
    room = xp.where(weights.sum() < 1, upper, lower) - weights
    return weights + room * (1 - weights.sum()) / xp.where(room.sum() == 0, 1.0, room.sum())
