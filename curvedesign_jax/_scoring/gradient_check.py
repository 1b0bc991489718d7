"""Checking the gradients of the user's functions, at the doses that a certificate relies on."""

import contextlib
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._curves.curves import Curve, Curves, with_random_parameters
from .._curves.gradient_check import Subject, check_gradient, doses_between
from .._curves.targets import DOSE_TARGETS
from .._problem.problem import Problem
from .._problem.scenario_table import sampled_scenarios
from .._runtime.compiled import without_derivatives
from .._runtime.padding import extended
from .._runtime.precision import traced, unpack
from .._runtime.values import Numbers, namespace
from .._theory.task import INTERVAL, Task

# Enough that every subinterval wider than a hundredth of the whole contains a checked dose.
_DOSES_OF_SPACE = 160
_DOSES_OF_REGION = 96

# Of a table of scenarios, a plain call checks this many rows.
_CHECKED_ROWS = 200


def _functions_to_check(curve: Curve, target: str | Callable[..., object]) -> Iterator[Subject]:
    """Yield the curve's model, and its target function if it has one."""
    yield Subject(
        with_random_parameters(curve), in_dose=isinstance(target, str) and target in DOSE_TARGETS
    )
    if curve.target is not None:
        yield Subject(curve.model, curve.target)


def _doses_to_check(task: Task, group: int) -> Float[Numbers, " doses"]:
    """The doses at which a group can be observed or compared, with a sample of any interval."""
    parts = []
    if task.lists is not None:
        listed = task.lists.doses[group]
        parts.append(listed if task.arms is None else task.arms.at(group, listed))
    if task.observed is not None:
        parts.append(task.observed.points[group])
    if task.arms is not None and task.arms.form.has_several_variables:
        parts += [] if task.arms.compared is None else [task.arms.compared]
        return namespace(parts).concatenate([x.reshape(-1, x.shape[-1]) for x in parts])
    parts = [each.reshape(-1) for each in parts]
    if task.kinds[group] == INTERVAL or task.targets is not None:
        parts.append(doses_between(task.ends[group], _DOSES_OF_SPACE))
    if task.targets is None and task.measure is not None:
        parts.append(task.measure.points)
    elif task.targets is None and not (task.region_is_space and task.kinds[group] == INTERVAL):
        parts.append(doses_between(task.region, _DOSES_OF_REGION))
    return namespace(parts).concatenate(parts)


def _placeholder_curve(curves: Curves) -> Curve:
    """A curve with the structure of `curves`, and zeros for all its numbers."""
    return unpack(curves.layout, np.zeros(curves.values.shape[-1]))


def doubtful_subjects(problem: Problem, task: Task) -> list[Subject]:
    """The task's functions whose gradients could be wrong, with zeros for their parameters."""
    return [
        subject
        for curves in task.all_curves
        if not curves.smooth or task.targets is not None
        for subject in _functions_to_check(_placeholder_curve(curves), problem.target)
        if subject.needs_check
    ]


def _check_stack(
    problem: Problem, task: Task, curves: Curves, scenarios: tuple[int, ...], where: str
) -> list[Bool[Array, "..."]]:
    """Check a stack of curves with the same model, in each of its groups and scenarios."""
    doses = [_doses_to_check(task, group) for group in curves.groups]

    def check(
        values: Float[Numbers, " numbers"], own_doses: Float[Numbers, " doses"], whose: str = ""
    ) -> list[Bool[Numbers, "..."]]:
        subjects = _functions_to_check(curves.curve(values), problem.target)
        return [check_gradient(subject, own_doses, whose) for subject in subjects]

    if traced(curves.values, doses):
        # All in one call, so that the model is compiled once.
        padded = jnp.stack([extended(each, max(map(len, doses))) for each in doses])
        return jax.vmap(jax.vmap(check), (0, None))(curves.values, padded)
    sampled = set(sampled_scenarios(problem.scenarios, _CHECKED_ROWS) or [0])
    for scenario, by_group in zip(scenarios, curves.values, strict=False):
        if scenario not in sampled:
            continue
        under = f" in scenario {scenario + 1}" if problem.scenarios else ""
        for group, values, own in zip(curves.groups, by_group, doses, strict=True):
            name = problem.groups[group].name
            check(np.asarray(values), own, f" of group {name!r}{under}{where}")
    return []


def check_gradients(problem: Problem, task: Task, where: str = "") -> list[Bool[Array, "..."]]:
    """Raise an error if a gradient is wrong. Call this in float64.

    Args:
        problem: Gives the groups' names and the target.
        task: The task whose models are checked, under every scenario.
        where: Words to add to the error, after the group and the scenario.

    Returns:
        Whether each gradient is right, if the task is traced and so cannot raise. Otherwise an
        empty list.
    """
    if not doubtful_subjects(problem, task):
        return []
    are_right = []
    scenarios = task.order
    with (
        without_derivatives(task) if traced(task) else contextlib.nullcontext((task,)) as (
            constant_task,
        )
    ):
        for run in constant_task.curves:
            for curves in run:
                are_right += _check_stack(problem, constant_task, curves, scenarios, where)
            scenarios = scenarios[len(run[0].values) :]
    return are_right
