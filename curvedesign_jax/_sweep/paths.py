"""The paths, such as "weekly.ed50", that name a problem's numbers, and setting them from a row."""

import functools
from collections.abc import Iterator, Sized
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._curves.noise import PowerOfMean
from .._problem.arms import arm_form, variable_names
from .._problem.design import shares
from .._problem.group import Group, is_counted
from .._problem.points import Points
from .._problem.problem import Problem
from .._problem.scenario import apply, group_paths
from .._problem.scenario_table import is_table
from .._problem.spaces import compares_curves, dose_list, region_of
from .._runtime import sizes
from .._runtime.values import INFINITY, Numbers, namespace, replace

_Steps = tuple[Any, ...]


class Place(NamedTuple):
    """Where a number is in a `Problem`.

    Attributes:
        steps: The attributes, keys and positions that lead to the field.
        entry: Its position in that field, or None for all of it.
    """

    steps: _Steps
    entry: int | None = None


# The value at each dose of a field that is None.
_DEFAULTS = {"min_weights": 0.0, "max_weights": 1.0, "dropout": 0.0}


def _child(node: Any, step: Any) -> Any:
    return node[step] if isinstance(node, (tuple, dict)) else getattr(node, step)


def _replace_at(node: Any, steps: _Steps, value: Any) -> Any:
    """A copy of `node` with `value` at the end of the steps."""
    if not steps:
        return value
    step = steps[0]
    new = _replace_at(_child(node, step), steps[1:], value)
    if isinstance(node, tuple):
        return (*node[:step], new, *node[step + 1 :])
    return node | {step: new} if isinstance(node, dict) else replace(node, **{step: new})


def _entry_paths(name: str, steps: _Steps, values: Sized | None) -> Iterator[tuple[str, Place]]:
    """The paths "name.0", "name.1" and so on, one for each entry of `values`."""
    for k in range(0 if values is None or len(values) > sizes.DOSES else len(values)):
        yield f"{name}.{k}", Place(steps, k)


def _interval_paths(name: str, steps: _Steps) -> Iterator[tuple[str, Place]]:
    """The paths of an interval's two ends, by name and by position."""
    yield f"{name}.lower", Place(steps, 0)
    yield f"{name}.upper", Place(steps, 1)
    yield from _entry_paths(name, steps, range(2))


def _list_paths(
    owner: Problem | Group, steps: _Steps, names: tuple[str, ...]
) -> Iterator[tuple[str, Place]]:
    """The paths in the space and doses of a problem or group, and in its fields in `names`."""
    if owner.space is not None:
        yield from _interval_paths("space", (*steps, "space"))
    doses = owner.doses
    if not isinstance(doses, Points):
        yield from _entry_paths("doses", (*steps, "doses"), doses)
    elif doses.crossed:
        for k, (name, values) in enumerate(zip(doses.names, doses.columns, strict=True)):
            yield from _entry_paths(f"doses.{name}", (*steps, "doses", "columns", k), values)
    for name in names:
        for key, values in vars(part).items() if (part := getattr(owner, name)) else ():
            if getattr(values, "ndim", None) == 1:
                yield from _entry_paths(f"{name}.{key}", (*steps, name, key), values)


def _doses_of(problem: Problem, group: Group) -> Any:
    """The doses of a group's fixed design, or its list; None on an interval."""
    return dose_list(problem, group) if group.design is None else group.design.points


def _per_dose_paths(problem: Problem, group: Group, steps: _Steps) -> Iterator[tuple[str, Place]]:
    """The paths of a group's weight limits and dropout, for all doses at once and for each."""
    doses = _doses_of(problem, group)
    form = arm_form(problem)
    for key in _DEFAULTS if doses is not None and group.design is None else ("dropout",):
        yield key, Place((*steps, key))
        if form is None or (form.visits == 1 and key != "dropout"):
            yield from _entry_paths(key, (*steps, key), doses)


def _group_field_paths(
    problem: Problem, group: Group, steps: _Steps
) -> Iterator[tuple[str, Place]]:
    """The paths of a group's fields, without its name, other than its parameters and sigma."""
    yield from _list_paths(group, steps, ("design", "observed"))
    yield from _per_dose_paths(problem, group, steps)
    if is_counted(group):
        yield "dispersion", Place((*steps, "dispersion"))
    elif isinstance(group.variance, PowerOfMean):
        yield "variance", Place((*steps, "variance", "power"))
        yield "variance.power", Place((*steps, "variance", "power"))


def _study_paths(problem: Problem) -> Iterator[tuple[str, Place]]:
    """The paths of the fields that belong to the whole problem."""
    yield "p", Place(("p",))
    yield "n", Place(("n",))
    if len(problem.groups) > 1:
        yield "allocation", Place(("allocation",), 0)
        yield from _entry_paths("allocation", ("allocation",), problem.groups)
    yield from _list_paths(problem, (), ("measure",))
    is_listed = problem.region is None and variable_names(problem)
    if problem.measure is None and compares_curves(problem) and not is_listed:
        yield from _interval_paths("region", ("region",))
    yield from _entry_paths("levels", ("levels",), problem.levels)
    yield from _entry_paths("effects", ("effects",), problem.effects)
    for k, contrast in enumerate(() if isinstance(problem.compare, str) else problem.compare):
        yield from ((f"compare.{k}.{name}", Place(("compare", k, name))) for name in contrast)
    for k, scenario in enumerate(() if is_table(problem.scenarios) else problem.scenarios):
        yield f"scenarios.{k}.weight", Place(("scenarios", k, "weight"))
        for path in (each for each in scenario.set if not each.endswith(".model")):
            yield f"scenarios.{k}.set.{path}", Place(("scenarios", k, "set", path))


def places_of(problem: Problem) -> dict[str, list[Place]]:
    """Every path that a sweep can vary, with the places in the problem that it sets.

    A parameter or a part of the noise has no places, because `apply` sets it as in a scenario.
    """
    found: dict[str, list[Place]] = {
        path: []
        for group in problem.groups
        for path in group_paths([group])
        if not is_counted(group) or path != f"{group.name}.sigma"
    }
    for path, place in _study_paths(problem):
        found.setdefault(path, [place])
    for k, group in enumerate(problem.groups):
        for path, place in _group_field_paths(problem, group, ("groups", k)):
            found.setdefault(f"{group.name}.{path}", [place])
        for path, place in _per_dose_paths(problem, group, ("groups", k)):
            found.setdefault(path, []).append(place)
    return found


def _field_values(problem: Problem, steps: _Steps) -> Float[Numbers, " entries"]:
    """A field's entries as an array, with its default filled in if the problem leaves it unset."""
    found: Any = functools.reduce(_child, steps, problem)
    if steps == ("region",):
        return region_of(problem)
    if isinstance(found, str):
        return np.ones(len(problem.groups))
    if steps[-1] not in _DEFAULTS:
        return found
    group = problem.groups[steps[1]]
    doses = _doses_of(problem, group)
    return (_DEFAULTS[steps[-1]] if found is None else found) * np.ones(len(doses))


def _with_entries(
    old: Float[Numbers, " entries"], entries: dict[int, Float[Numbers, ""]], *, are_shares: bool
) -> Float[Numbers, " entries"]:
    """A copy of `old` with some entries replaced.

    With `are_shares`, the other entries are rescaled so that the sum is 1 and their ratios are
    kept.
    """
    xp = namespace(old, entries)
    is_set = np.isin(np.arange(len(old)), list(entries))
    new = xp.zeros(len(old))
    for k, value in entries.items():
        new = xp.where(np.arange(len(old)) == k, value, new)
    if not are_shares:
        return xp.where(is_set, new, old)
    if is_set.all():
        return shares("shares", new)
    others = xp.where(is_set, 0.0, old + 1e-300)
    return new + (1 - new.sum()) * others / others.sum()


def with_row(
    problem: Problem, paths: tuple[str, ...], row: Float[Numbers, " paths"], supremum: bool
) -> Problem:
    """The problem with one row's values at `paths`. They may be traced, and are not checked.

    `are_allowed` checks rows. With `supremum`, a swept p is set to infinity, whatever the row
    holds.
    """
    places = places_of(problem)
    fields: dict[_Steps, dict[Any, Any]] = {}
    for k, path in enumerate(paths):
        for place in places[path]:
            fields.setdefault(place.steps, {})[place.entry] = row[k]
    # The default region follows the doses, so it comes last.
    for steps in sorted(fields, key=lambda each: each == ("region",)):
        entries = fields[steps]
        if (value := entries.pop(None, None)) is not None:
            problem = _replace_at(
                problem, steps, INFINITY if steps == ("p",) and supremum else value
            )
        if entries:
            are_shares = steps[-1] in ("allocation", "weights")
            value = _with_entries(_field_values(problem, steps), entries, are_shares=are_shares)
            problem = _replace_at(problem, steps, value)
    settings = {path: row[k] for k, path in enumerate(paths) if not places[path]}
    return replace(problem, groups=apply(problem.groups, settings, problem.shared))
