"""The constructors' checks, made again on a problem whose numbers were replaced."""

from typing import TypeVar

import equinox as eqx

from .._curves.builtin import check_domain
from .._curves.model import values_of
from .._curves.shape import shape_of
from .._runtime.values import numbers
from .group import Group
from .problem import Problem, checked_subjects, rebuilt

_Part = TypeVar("_Part", bound=eqx.Module | None)


def _constructed(part: _Part, **changes: object) -> _Part:
    """A part of a problem, passed through its constructor."""
    if part is None:
        return part
    return type(part)(**{key: getattr(part, key) for key in part.__dataclass_fields__} | changes)


def _checked_group(group: Group) -> Group:
    values = {name: numbers(name, value) for name, value in values_of(group.model).items()}
    if shape := shape_of(group.model):
        check_domain(shape, values)
    return _constructed(
        group, design=_constructed(group.design), observed=_constructed(group.observed)
    )


def check_again(problem: Problem) -> None:
    """Pass a problem and all its parts through their constructors. It may be traced or frozen."""
    checked_subjects(problem.n)
    rebuilt(
        problem,
        groups=[_checked_group(group) for group in problem.groups],
        measure=_constructed(problem.measure),
        scenarios=[_constructed(scenario) for scenario in problem.scenarios],
        # A constructor takes neither a traced n nor a frozen target. From here on, the checks ask
        # only whether there is an n, and whether the target is a function.
        n=None if problem.n is None else 1,
        target=problem.target if isinstance(problem.target, str) else abs,
    )
