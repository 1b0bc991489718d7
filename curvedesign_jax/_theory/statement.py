"""From a `Problem`, with its names and options, to the arrays of its `Task`."""

import dataclasses
import functools
from typing import Any

import numpy as np

from .._problem.comparison import contrasts_of
from .._problem.frozen import frozen_problem, target_snapshot
from .._problem.functions import Snapshot
from .._problem.group import Group
from .._problem.model import is_elementary, is_smooth, own_mean
from .._problem.problem import Problem, guesses, names_of
from .._problem.spaces import compares_curves, dose_list, dose_range, region_of, weight_limits
from .._problem.values import namespace
from .._runtime.precision import pack, traced
from .targets import target_gradients
from .task import FIXED, INTERVAL, LIMITED, LIST, Atoms, Curves, Lists, Task


def _rows(groups: tuple[Group, ...], shared: tuple[str, ...]) -> list[tuple[int, ...]]:
    """For each group, the row of each estimated parameter in its block."""
    if not shared:
        return [tuple(range(len(group.model.estimated))) for group in groups]
    rows: dict[Any, int] = {}
    return [
        tuple(
            rows.setdefault(name if name in shared else (k, name), len(rows))
            for name in group.model.estimated
        )
        for k, group in enumerate(groups)
    ]


def _nature(group: Group) -> dict[str, Any]:
    """What a mesh needs to know of a group's functions."""
    model, mean = group.model, own_mean(group.model)
    programs = [each.program for each in (model.fn, group.variance) if isinstance(each, Snapshot)]
    smooth = is_smooth(model) and group.variance is None
    # A built-in curve's steps show in the gradient of its linear parameters; a bump does not.
    evident = smooth and group.family == "normal" and not model.known
    written = [*(mean.landmarks if mean else ()), *(x for each in programs for x in each.literals)]
    return {
        "smooth": smooth,
        "elementary": all(each.elementary for each in programs),
        "inspected": is_elementary(model) and not evident,
        "landmarks": tuple(written),
    }


def _alike(keys: list[Any]) -> list[list[int]]:
    """The positions of equal keys."""
    found: dict[Any, list[int]] = {}
    for index, key in enumerate(keys):
        found.setdefault(key, []).append(index)
    return list(found.values())


def _curves(problem: Problem) -> tuple[tuple[tuple[Curves, ...], ...], tuple[int, ...]]:
    """The curves, stacked where they differ in numbers only, and the order of their scenarios."""
    guessed, functions = guesses(problem), problem.target

    def packed(group: Group) -> Any:
        target = None if isinstance(functions, str) else target_snapshot(functions, group.model)
        return pack((group.model, group.sigma, group.variance, target))

    parts = [[packed(group) for group in groups] for groups in guessed]
    runs = _alike([tuple(each[0] for each in own) for own in parts]) if len(parts) > 1 else [[0]]

    def stacked(run: list[int]) -> tuple[Curves, ...]:
        groups, layouts = guessed[run[0]], [each[0] for each in parts[run[0]]]
        rows, found = _rows(groups, problem.shared), []
        for members in _alike([(layouts[k], g.family) for k, g in enumerate(groups)]):
            values = [[parts[scenario][k][1] for k in members] for scenario in run]
            found.append(
                Curves(
                    namespace(values).array(values),
                    layouts[members[0]],
                    groups[members[0]].family,
                    tuple(members),
                    tuple(rows[k] for k in members),
                    **_nature(groups[members[0]]),
                )
            )
        return tuple(found)

    return tuple(map(stacked, runs)), tuple(index for run in runs for index in run)


def stacked_atoms(rows: list[Any], size: int = 0) -> list[Any]:
    """Doses and what belongs to them, of different lengths for each group, as padded matrices."""
    size, xp = max(size, *(len(row[0]) for row in rows)), namespace(rows)

    def padded(column: Any, mode: Any) -> Any:
        return column if len(column) == size else xp.pad(column, (0, size - len(column)), mode)

    return [
        xp.stack([padded(column, "constant" if k else "edge") for column in columns])
        for k, columns in enumerate(zip(*rows, strict=True))
    ]


def _list(problem: Problem, group: Group) -> tuple[str, Any]:
    """The kind of a group's design, and its doses with the limits of their weights."""
    if group.design is not None:
        return FIXED, (group.design.points, group.design.weights, group.design.weights)
    if (doses := dose_list(problem, group)) is None:
        return INTERVAL, (dose_range(problem, group)[:1], _NOTHING, _NOTHING)
    limits = weight_limits(problem, group)
    xp = namespace(doses, limits)
    order = xp.argsort(doses)
    if limits is None:
        return LIST, (xp.asarray(doses)[order], np.zeros(doses.size), np.ones(doses.size))
    return LIMITED, tuple(xp.asarray(each)[order] for each in (doses, *limits))


_NOTHING = np.zeros(1)


def _observed(problem: Problem, lists: tuple[Any, ...]) -> Atoms | None:
    if problem.n is None or all(group.observed is None for group in problem.groups):
        return None
    rows = [
        (own[0][:1], _NOTHING) if seen is None else (seen.points, seen.counts / problem.n)
        for seen, own in zip((group.observed for group in problem.groups), lists, strict=True)
    ]
    return Atoms(*stacked_atoms(rows))


def contrast_table(compare: Any, names: tuple[str, ...]) -> tuple[Any, Any]:
    """The groups in each contrast and their weights, padded with weights of 0."""
    contrasts = contrasts_of(compare, names)
    size = max(map(len, contrasts))
    members = [[names.index(name) for name in each] for each in contrasts]
    weights = [[*each.values(), *[0.0] * (size - len(each))] for each in contrasts]
    return (
        tuple((*own, *own[:1] * (size - len(own))) for own in members),
        namespace(weights).array(weights),
    )


_named_contrasts = functools.lru_cache(contrast_table)


def make_task(problem: Problem) -> Task:
    """The arrays of a problem. Numbers stay traced if they are. Call this in float64."""
    problem = frozen_problem(problem)
    groups, (curves, order) = problem.groups, _curves(problem)
    weights = [problem.scenarios[index].weight for index in order] if problem.scenarios else [1.0]
    prior = namespace(weights).array(weights)
    free = isinstance(problem.allocation, str)
    kinds, lists = zip(*(_list(problem, group) for group in groups), strict=True)
    ends = [dose_range(problem, group) for group in groups]
    table = _named_contrasts if isinstance(problem.compare, str) else contrast_table
    members, coefficients = table(problem.compare, tuple(names_of(problem)))
    region, one_space = region_of(problem), all(each is ends[0] for each in ends)
    task = Task(
        curves=curves,
        ends=namespace(ends).array(ends),
        lists=None if set(kinds) == {INTERVAL} else Lists(*stacked_atoms(list(lists))),
        observed=_observed(problem, lists),
        coefficients=coefficients,
        targets=None,
        region=region,
        measure=None
        if problem.measure is None
        else Atoms(problem.measure.points, problem.measure.weights),
        softness=1 / problem.p,
        allocation=np.full(len(groups), 1 / len(groups)) if free else problem.allocation,
        prior=prior / prior.sum(),
        reference=np.ones(len(order)),
        trust=1.0,
        kinds=kinds,
        lengths=tuple(len(each[0]) for each in lists),
        members=members,
        width=max(max(own) + 1 for run in curves for each in run for own in each.rows),
        supremum=not traced(problem.p) and bool(problem.p == np.inf),
        free_allocation=free,
        common=problem.common_design,
        shared=bool(problem.shared),
        maximin=problem.robust == "maximin",
        log_scale=problem.scale == "log",
        order=order,
        one_space=one_space or problem.common_design,
        region_is_space=one_space and problem.region is None and problem.measure is None,
    )
    if compares_curves(problem):
        return task
    goals = problem.effects if problem.levels is None else problem.levels
    targets = target_gradients(task, problem.target, goals)
    count = targets.shape[-1]
    levels = Atoms(np.arange(float(count)), np.full(count, 1 / count))
    return dataclasses.replace(task, targets=targets, measure=levels, region_is_space=False)
