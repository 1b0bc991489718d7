"""The criterion and the variance function of given designs."""

import dataclasses

import numpy as np
from jaxtyping import Array, Float

from .._curves.functions import point_text
from .._problem.arms import GivenPoints, arm_form, variable_names
from .._problem.points import PointsLike, has_names, read_points
from .._problem.problem import Problem
from .._problem.spaces import compares_curves
from .._runtime.compiled import compiling_quickly, transforming
from .._runtime.errors import CurveDesignError, brief
from .._runtime.isolation import in_any_program
from .._runtime.precision import float64, for_the_caller, traced
from .._runtime.values import Numbers, namespace, numbers, replace
from .._scoring.diagnosis import check_finite_at
from .._scoring.gradient_check import check_gradients
from .._scoring.plans import DesignsLike, VectorLike, read_designs
from .._scoring.scores import basis_of, plan_of, referenced, scores, variances
from .._search.effort import effort_for
from .._theory.basis import Basis
from .._theory.information import Plan
from .._theory.statement import make_task
from .._theory.tabulation import through_tables
from .._theory.task import Task, in_order
from .worst_rows import is_long_maximin, worst_rows_for


def stated(
    problem: Problem,
    designs: DesignsLike,
    allocation: VectorLike | None,
    *,
    may_tabulate: bool = False,
) -> tuple[Task, Basis, Plan]:
    """All that is needed to score the user's designs. Call it in float64.

    With `may_tabulate`, tables stand in for costly models. That is for a plain call with designs
    that the problem allows, where a few digits of the scores are enough.
    """
    designs, allocation = read_designs(problem, designs, allocation)
    problem = worst_rows_for(problem, designs, allocation)
    task = make_task(problem)
    if not transforming():
        check_gradients(problem, task)
    if may_tabulate:
        with compiling_quickly(task.is_small):
            task = through_tables(task, effort_for(task).cells)
    basis = basis_of(problem, task)
    if not transforming() and not task.has_tables:
        check_finite_at(problem, designs)
    task = referenced(task)
    return task, basis, plan_of(task, designs, allocation)


@in_any_program
def criterion(
    problem: Problem, designs: DesignsLike, *, allocation: VectorLike | None = None
) -> Float[Array, ""]:
    """Compute the design criterion μ_p: the L_p norm of the variance function over the region.

    By default, this is n times the largest variance of the estimated difference of the curves. With
    scenarios it is the weighted mean over them, or for a maximin problem one over the worst
    efficiency. It composes with `jax.jit`, `jax.vmap` and `jax.grad`.

    Args:
        problem: The design problem, which gives the curves, the region and `p`. The designs need
            not keep to its doses or its limits on the weights.
        designs: One `Design` for all groups, a list with one for each group, or a result that holds
            designs, such as a `Solution`. In a list, None stands for the group's fixed design.
        allocation: Each group's share of the subjects. The default is the allocation of a result
            passed as `designs`, or else the problem's. If the problem's is `"optimal"`, the best
            one for these designs is found.

    Returns:
        The criterion. Smaller is better, and it is infinite for singular designs.

    Raises:
        CurveDesignError: If a group has no design, or a model is not finite or cannot be estimated.
            Traced values are not checked in this way.

    Examples:
        >>> a = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.25), name="a")
        >>> b = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.5), name="b")
        >>> problem = cd.Problem((a, b), space=(0, 1))
        >>> round(float(cd.criterion(problem, cd.Design([0, 0.2, 1]))), 1)
        12.0
    """
    with float64():
        return for_the_caller(scores(*stated(problem, designs, allocation))[0])


@in_any_program
def variance(
    problem: Problem, designs: DesignsLike, t: PointsLike, *, allocation: VectorLike | None = None
) -> Float[Array, "..."]:
    """Compute the variance function φ(t): n times the variance of the estimated difference.

    This is the large-sample variance. It composes with `jax.jit`, `jax.vmap` and `jax.grad`.

    Args:
        problem: The design problem, which gives the curves and what is compared.
        designs: One `Design` for all groups, a list with one for each group, or a result that holds
            designs, such as a `Solution`. In a list, None stands for the group's fixed design.
        t: The doses at which the curves are compared. For a potency or a target dose, some of the
            problem's levels or effects; for a target function, positions in its result. Named
            variables come in the forms of `doses`, and a mapping gives an axis for each.
        allocation: Each group's share of the subjects. The default is the allocation of a result
            passed as `designs`, or else the problem's. If the problem's is `"optimal"`, the best
            one for these designs is found.

    Returns:
        An array with the shape of `t`, which is infinite for singular designs. With scenarios it
        has a first axis for them, and with several contrasts an axis for those next.

    Raises:
        CurveDesignError: If a group has no design, a model is not finite or cannot be estimated, or
            `t` is not among the levels or effects. Traced values are not checked in this way.

    Examples:
        >>> a = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.25), name="a")
        >>> b = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.5), name="b")
        >>> problem = cd.Problem((a, b), space=(0, 1))
        >>> cd.variance(problem, cd.Design([0, 0.2, 1]), [0, 0.5, 1]).round(1).tolist()
        [12.0, 8.4, 12.0]
    """
    with float64():
        asked, shape = _asked_points(problem, t)
        if is_long_maximin(problem):
            # The variance is wanted under every row, and does not depend on how they are combined.
            designs, allocation = read_designs(problem, designs, allocation)
            problem = replace(problem, robust="average")
        task, basis, plan = stated(problem, designs, allocation)
        z = asked if compares_curves(problem) else _positions(problem, task, asked)
        if task.arms is not None and asked.ndim > 1:
            task = dataclasses.replace(task, arms=dataclasses.replace(task.arms, compared=asked))
            z = np.arange(float(len(asked)))
        found = variances(task, basis, plan, z)
        if not traced(found) and np.isnan(found).any():
            point = asked[np.isnan(found).any((0, 1)).argmax()]
            where = point_text(variable_names(problem) or ("t",), point)
            raise CurveDesignError(f"A model is not finite at {where}. Leave that dose out.")
        axes = [task.scenarios] if problem.scenarios else []
        if task.contrasts > 1:
            axes.append(task.contrasts)
        return for_the_caller(in_order(task, found).reshape((*axes, *shape))[()])


def index_set(problem: Problem, task: Task) -> Float[Numbers, " levels"]:
    """What the user calls each level of a target: the level, the effect, or its position."""
    assert task.measure is not None
    goals = (problem.levels, problem.effects, task.measure.points)
    return next(each for each in goals if each is not None)


def compared_at(task: Task, z: Float[Numbers, " z"]) -> GivenPoints:
    """The points of comparison that a task's values of z stand for, as the user sees them."""
    if task.arms is None or task.targets is not None:
        return z
    if task.arms.compared is None:
        return task.arms.form.points(z[:, None, None])
    xp = namespace(task.arms, z)
    return task.arms.form.points(xp.take(task.arms.compared, z.round().astype(int), 0)[:, None])


def _asked_points(
    problem: Problem, t: object
) -> tuple[Float[Numbers, "points *variables"], tuple[int, ...]]:
    """The points or levels at which the user wants the variance, and the shape of the answer."""
    form = arm_form(problem)
    if (
        not compares_curves(problem)
        or form is None
        or not (has_names(t) or form.has_several_variables)
    ):
        asked = numbers("t", t)
        return asked.reshape(-1), asked.shape
    points = read_points("t", t) if has_names(t) else numbers("t", t)
    arms = form.coordinates(points, "t")
    if arms.shape[1] > 1:
        raise CurveDesignError("t lists single points, and no visits. Give each alone.")
    shape = tuple(map(len, points.columns)) if points.crossed else (len(points),)
    return arms[:, 0] if form.has_several_variables else arms[:, 0, 0], shape


def _positions(
    problem: Problem, task: Task, asked: Float[Numbers, "..."]
) -> Float[Numbers, " asked"]:
    goals = index_set(problem, task)
    distances = abs(asked.reshape(-1, 1) - goals)
    if not traced(distances) and not (distances.min(1) <= 1e-9 * abs(asked.reshape(-1))).all():
        raise CurveDesignError(
            f"For this target, t must be among {brief(goals)}, and {brief(asked)} is not. Add it "
            "to the problem's levels or effects."
        )
    return distances.argmin(1).astype(float)
