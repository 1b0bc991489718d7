"""The point at which a model fails, in a study with named variables or visits."""

import numpy as np
from jaxtyping import Array, Bool, Float

from .._curves.functions import point_text
from .._problem.problem import Problem, guess
from .._runtime.errors import CurveDesignError
from .._runtime.padding import padded
from .._runtime.precision import in_float64
from .._theory.arm_lists import GivenArms
from .._theory.factors import visits_at
from .._theory.gradients import gradients
from .._theory.task import Task

# Points, times scenarios, are checked in batches of this many.
_BATCH = 2**18
_POINTS_A_SIZE = 256


def _are_finite(
    task: Task, group: int, is_measured: bool, points: Float[Array, "points variables"]
) -> Bool[Array, "scenarios points"]:
    """Whether a group's information, or else its response's gradient, is finite at each point."""
    assert task.arms is not None
    if not is_measured:
        t = points if task.arms.form.has_several_variables else points[:, 0]
        total = gradients(task, t, np.array([group])).response.sum(2)
    else:
        visit = visits_at(task, points, np.array([group]))
        total = sum(visit.effects, visit.gradient.sum(2))
    return abs(total[:, 0]) < np.inf


def _check_points(
    problem: Problem,
    task: Task,
    group: int,
    points: Float[np.ndarray, "points variables"],
    key: str,
) -> None:
    assert task.arms is not None
    are_finite = in_float64(
        _are_finite, task, group, key != "region", padded(points, _POINTS_A_SIZE)
    )
    if are_finite.all():
        return
    row, position = np.argwhere(~are_finite)[0]
    own = guess(problem, task.order[row])[group]
    point = points[position] if task.arms.form.has_several_variables else points[position, 0]
    whose = f"of group {own.name!r}" + (
        f" in scenario {task.order[row] + 1}" * bool(problem.scenarios)
    )
    where = point_text(task.arms.form.names, point)
    if key != "region" and own.variance is not None and own.model(point) == 0:
        raise CurveDesignError(
            f"The mean {whose} is 0 at {where}, and so is its variance: one observation there "
            "would be exact. Give background, the standard deviation of a blank, or leave that "
            f"point out of {key}."
        )
    raise CurveDesignError(
        f"The model {whose}, its gradient or its variance is not finite at {where}. Change its "
        f"parameters, or leave that point out of {key}."
    )


def dependent_visits() -> CurveDesignError:
    """The error for an information that is not finite, though every model is."""
    return CurveDesignError(
        "Two visits of a subject are so strongly correlated that rounding error decides their "
        "information. Lower between or autocorrelation, or raise sigma or background."
    )


def check_finite_arms(problem: Problem, task: Task, region: Float[np.ndarray, " z"]) -> None:
    """Raise an error that names a point at which some model is not finite, if there is one."""
    assert task.arms is not None
    step = max(_BATCH // task.scenarios, _POINTS_A_SIZE)
    variables = len(task.arms.form.headings)
    for group in range(task.groups):
        arms = task.arms.of_group(group)
        if isinstance(arms, GivenArms):
            _check_points(problem, task, group, arms.arms.reshape(-1, variables), "design")
        else:
            for start in range(0, count := len(arms.listed), step):
                points = arms.points(np.arange(start, min(start + step, count)))
                _check_points(problem, task, group, points, "doses")
        if task.observed is not None:
            points = task.observed.points[group].reshape(-1, variables)
            _check_points(problem, task, group, points, "observed")
        if task.targets is None:
            points = region[:, None] if task.arms.compared is None else task.arms.compared
            _check_points(problem, task, group, points, "region")
