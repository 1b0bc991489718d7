"""Doses that were typed to a few digits, as the listed doses that they stand for."""

import numpy as np

from .._problem import tolerances
from .._problem.arms import arm_form
from .._problem.group import Group
from .._problem.points import Points
from .._problem.problem import Problem
from .._problem.spaces import dose_list, dose_range

# A typed dose stands for a listed one if it is that one rounded to this many digits or more.
_DIGITS = range(4, 16)


def snap_typed_doses(problem: Problem, group: Group, points: np.ndarray) -> np.ndarray:
    """Replace each rounded dose by the listed dose, or end of the space, that it stands for.

    For example, a typed 33.3333 becomes the listed 100/3. In arms, each variable is taken alone.
    """
    exact = dose_list(problem, group) if group.design is None else group.design.points
    if exact is None:
        ends = np.asarray(dose_range(problem, group))
        return _snapped(points, ends, (points < ends[0]) | (points > ends[1]))
    if (form := arm_form(problem)) is None:
        return _snapped(points, np.asarray(exact), ~np.isin(points, exact))
    by_name = (
        dict(zip(exact.names, exact.columns, strict=True)) if isinstance(exact, Points) else {}
    )
    columns = []
    for k, name in enumerate(form.headings):
        values, listed = points[..., k].ravel(), np.ravel(by_name.get(name, exact))
        columns.append(_snapped(values, listed, ~np.isin(values, listed)))
    return np.stack(columns, -1).reshape(points.shape)


def _snapped(points: np.ndarray, exact: np.ndarray, is_disallowed: np.ndarray) -> np.ndarray:
    """The points, in which each that is disallowed becomes the exact value that it stands for."""
    points = np.array(points)
    for k in np.flatnonzero(is_disallowed):
        near = exact[np.abs(exact - points[k]).argmin()]
        rounded = any(float(f"{near:.{digits}g}") == points[k] for digits in _DIGITS)
        # A float32 program gives its designs in its own precision.
        rounded = rounded or np.float32(near) == points[k]
        # A relative tolerance is empty at dose 0, so the smallest other dose sets the scale.
        scale = abs(near) or np.abs(exact[exact != 0]).min(initial=np.ptp(exact))
        if rounded or abs(near - points[k]) <= tolerances.SAME_DOSE * scale:
            points[k] = near
    return points
