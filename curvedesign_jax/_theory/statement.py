"""From a `Problem`, with its names and options, to the arrays of its `Task`."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float

from .._curves.curves import Curve, Curves, slots_of, stacked
from .._curves.targets import target_snapshot
from .._problem.arms import arm_form
from .._problem.comparison import Contrast, contrasts_of
from .._problem.frozen import frozen_problem
from .._problem.group import Group, noise_of
from .._problem.problem import Problem, guesses, names_of
from .._problem.scenario import apply
from .._problem.scenario_table import ScenarioTable, scenario_weights
from .._problem.spaces import (
    compared_points,
    compares_curves,
    dose_list,
    dose_range,
    region_of,
    retained_at,
    retention,
    weight_limits,
)
from .._runtime.padding import extended
from .._runtime.precision import to_host, traced
from .._runtime.values import Numbers, namespace
from .arm_lists import Arms, GivenArms, ListedArms
from .targets import target_gradients
from .task import FIXED, INTERVAL, LIMITED, LIST, WHOLE_ARMS, WORKING_ARMS, Atoms, Lists, Task

# A group's doses, followed by arrays with one entry for each dose, such as weights or their limits.
_DoseColumns = tuple[Float[Numbers, " doses"], ...]


def _parameter_rows(curves: Sequence[Curve], shared: tuple[str, ...]) -> list[tuple[int, ...]]:
    """For each group, the row of each estimated parameter in its block of the information."""
    slots = slots_of([curve.model.estimated for curve in curves], shared)
    if not shared:
        return slots
    # One block holds every group, so only the shared slots are the same rows for all.
    first_shared = max(slots[0]) + 1 - len(shared)
    rows: dict[int | tuple[int, int], int] = {}
    return [
        tuple(rows.setdefault(s if s >= first_shared else (k, s), len(rows)) for s in own)
        for k, own in enumerate(slots)
    ]


def _stacked_curves(problem: Problem) -> tuple[tuple[tuple[Curves, ...], ...], tuple[int, ...]]:
    """The curves, stacked where they differ in numbers only, and the order of their scenarios."""

    def curve_of(group: Group) -> Curve:
        if isinstance(problem.target, str):
            return Curve(group.model, noise_of(group))
        return Curve(group.model, noise_of(group), target_snapshot(problem.target, group.model))

    rows = functools.partial(_parameter_rows, shared=problem.shared)
    if isinstance(table := problem.scenarios, ScenarioTable):

        def curves_of(row: Float[Numbers, " paths"]) -> tuple[Curves, ...]:
            groups = apply(problem.groups, table.settings(row), problem.shared)
            ((_, curves),) = stacked([[curve_of(group) for group in groups]], rows)
            return jax.tree.map(lambda values: values[0], curves)

        return (to_host(jax.vmap(curves_of)(table.values)),), tuple(range(len(table)))
    runs = stacked([[curve_of(group) for group in groups] for groups in guesses(problem)], rows)
    return tuple(curves for _, curves in runs), tuple(index for run, _ in runs for index in run)


def stacked_atoms(
    rows: Sequence[_DoseColumns], size: int = 0
) -> list[Float[Numbers, "groups doses"]]:
    """Stack the groups' doses, and each array that goes with them, into matrices.

    All are padded to one length of at least `size`: doses with their last entry, the others with 0.
    Arms may stand in place of the doses, as coordinates.
    """
    size = max(size, *(len(row[0]) for row in rows))
    xp = namespace(rows)

    def padded(column: Float[Numbers, " doses"], mode: str) -> Float[Numbers, " size"]:
        if column.ndim > 1:
            column = extended(column, max(row[0].shape[1] for row in rows), 1)
        return extended(column, size, 0, mode)

    return [
        xp.stack([padded(column, "constant" if k else "edge") for column in columns])
        for k, columns in enumerate(zip(*rows, strict=True))
    ]


def arms_of(problem: Problem) -> Arms | None:
    """The numbered arms of a problem with named variables or visits, or else None."""
    if (form := arm_form(problem)) is None:
        return None
    lists: dict[int | None, ListedArms | GivenArms] = {}
    keys = []
    for k, group in enumerate(problem.groups):
        is_shared = problem.common_design or (group.design is None and group.doses is None)
        keys.append(key := None if is_shared else k)
        if group.design is not None:
            lists[key] = GivenArms(form.coordinates(group.design.points, "design"))
        elif key not in lists:
            lists[key] = ListedArms.of(form, dose_list(problem, group))
    are_long = tuple(
        lists[key].count > WHOLE_ARMS and g.design is None and weight_limits(problem, g) is None
        for key, g in zip(keys, problem.groups, strict=True)
    )
    compared = None
    if form.has_several_variables and (measure := compared_points(problem)) is not None:
        compared = form.coordinates(measure.points, "measure")[:, 0]
    by_group = tuple(map(list(lists).index, keys))
    return Arms(tuple(lists.values()), compared, form, by_group, are_long)


def _measure(problem: Problem, arms: Arms | None) -> Atoms | None:
    """The points of comparison with their weights. Those of several variables are numbered."""
    if (measure := compared_points(problem)) is None:
        return None
    if arms is None:
        return Atoms(measure.points, measure.weights)
    if arms.compared is None:
        return Atoms(arms.form.coordinates(measure.points, "measure")[:, 0, 0], measure.weights)
    return Atoms(np.arange(float(len(arms.compared))), measure.weights)


def _listed(problem: Problem, arms: Arms | None, group: int) -> Float[Numbers, " doses"] | None:
    """A group's fixed or allowed doses, or the numbers of its arms; None on an interval."""
    if arms is None:
        own = problem.groups[group]
        return dose_list(problem, own) if own.design is None else own.design.points
    own_arms = arms.of_group(group)
    if isinstance(own_arms, ListedArms) and arms.are_long[group]:
        return own_arms.sample(WORKING_ARMS).astype(float)
    return np.arange(float(own_arms.count))


def _kind_and_dose_list(
    problem: Problem, group: Group, doses: Float[Numbers, " doses"] | None
) -> tuple[str, _DoseColumns]:
    """The kind of a group's design, and its `doses` with the limits of their weights."""
    if group.design is not None:
        return FIXED, (doses, group.design.weights, group.design.weights)
    if doses is None:
        return INTERVAL, (dose_range(problem, group)[:1], _ZERO_WEIGHT, _ZERO_WEIGHT)
    limits = weight_limits(problem, group)
    xp = namespace(doses, limits)
    order = xp.argsort(doses)
    if limits is None:
        return LIST, (xp.asarray(doses)[order], np.zeros(doses.size), np.ones(doses.size))
    return LIMITED, tuple(xp.asarray(each)[order] for each in (doses, *limits))


_ZERO_WEIGHT = np.zeros(1)


def _observed_shares(
    problem: Problem, arms: Arms | None, lists: Sequence[_DoseColumns]
) -> Atoms | None:
    """The earlier observations as shares of the n new ones, or None if there are none."""
    if problem.n is None or all(group.observed is None for group in problem.groups):
        return None
    rows: list[_DoseColumns] = []
    for k, (group, own) in enumerate(zip(problem.groups, lists, strict=True)):
        if (observed := group.observed) is None:
            rows.append((own[0][:1] if arms is None else arms.at(k, own[0][:1]), _ZERO_WEIGHT))
            continue
        points = observed.points
        points = points if arms is None else arms.form.coordinates(points, "observed")
        # h includes the chance of dropout, which must be undone for subjects already observed.
        rows.append((points, observed.counts / problem.n / retained_at(problem, group, points)))
    return Atoms(*stacked_atoms(rows))


def _retained_shares(problem: Problem) -> Atoms | None:
    """The share of subjects who complete the trial, by group and dose; None without dropout."""
    if all(group.dropout is None for group in problem.groups):
        return None
    return Atoms(*stacked_atoms([retention(problem, group) for group in problem.groups]))


def contrast_table(
    compare: str | tuple[Contrast, ...], names: tuple[str, ...]
) -> tuple[tuple[tuple[int, ...], ...], Float[Numbers, "contrasts members"]]:
    """The groups in each contrast and their weights, padded with weights of 0."""
    contrasts = contrasts_of(compare, names)
    size = max(map(len, contrasts))
    members = [[names.index(name) for name in each] for each in contrasts]
    weights = [[*each.values(), *[0.0] * (size - len(each))] for each in contrasts]
    return (
        tuple((*own, *own[:1] * (size - len(own))) for own in members),
        namespace(weights).array(weights),
    )


_cached_contrast_table = functools.lru_cache(contrast_table)


def make_task(problem: Problem) -> Task:
    """Convert a problem into the arrays of a `Task`, which may be traced. Call this in float64."""
    problem = frozen_problem(problem)
    groups = problem.groups
    curves, order = _stacked_curves(problem)
    prior = scenario_weights(problem.scenarios)[np.array(order)]
    # A traced weight cannot be refused, so a negative one makes the problem invalid.
    prior = namespace(prior).where(prior < 0, np.nan, prior)
    free = isinstance(problem.allocation, str)
    arms = arms_of(problem)
    listed = [_listed(problem, arms, k) for k in range(len(groups))]
    kinds, lists = zip(
        *map(functools.partial(_kind_and_dose_list, problem), groups, listed), strict=True
    )
    measure = _measure(problem, arms)
    ends = [dose_range(problem, group) for group in groups]
    table = _cached_contrast_table if isinstance(problem.compare, str) else contrast_table
    members, coefficients = table(problem.compare, tuple(names_of(problem)))
    region = region_of(problem)
    one_space = all(each is ends[0] for each in ends)
    task = Task(
        curves=curves,
        ends=namespace(ends).array(ends),
        lists=None if set(kinds) == {INTERVAL} else Lists(*stacked_atoms(list(lists))),
        arms=arms,
        observed=_observed_shares(problem, arms, lists),
        retained=_retained_shares(problem),
        coefficients=coefficients,
        targets=None,
        region=region,
        measure=measure,
        softness=1 / problem.p,
        allocation=np.full(len(groups), 1 / len(groups)) if free else problem.allocation,
        prior=prior / prior.sum(),
        reference=np.ones(len(order)),
        trust=1.0,
        kinds=kinds,
        lengths=tuple(len(each[0]) for each in lists),
        members=members,
        width=max(max(own) + 1 for run in curves for each in run for own in each.slots),
        supremum=not traced(problem.p) and bool(problem.p == np.inf),
        free_allocation=free,
        common=problem.common_design,
        shared=bool(problem.shared),
        maximin=problem.robust == "maximin",
        log_scale=problem.scale == "log",
        adjusted=isinstance(problem.target, str) and problem.target == "placebo_adjusted",
        order=order,
        one_space=one_space or problem.common_design,
        region_is_space=one_space and problem.region is None and measure is None,
    )
    if compares_curves(problem):
        return task
    goals = problem.effects if problem.levels is None else problem.levels
    targets = target_gradients(task, problem.target, goals)
    count = targets.shape[-1]
    levels = Atoms(np.arange(float(count)), np.full(count, 1 / count))
    return dataclasses.replace(task, targets=targets, measure=levels, region_is_space=False)
