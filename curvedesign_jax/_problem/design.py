"""Designs: doses with shares of the observations, or with observations already taken."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._runtime import sizes
from .._runtime.errors import CurveDesignError, at_most, brief, unknown
from .._runtime.precision import traced
from .._runtime.values import numbers, require
from . import tolerances
from .points import has_names, read_points, values_or_visits


def shares(key: str, value: Any) -> Any:
    """Numbers from 0 up that sum to 1. Whole numbers are a ratio, as in [2, 1]."""
    array = numbers(key, value, 1)
    require(lambda x: x >= 0, f"{key} must not be negative, as in {{}}.", array)
    require(
        lambda x: (abs(x.sum() - 1) <= tolerances.TYPED_SUM) | (x.any() & (x % 1 == 0).all()),
        f"{key} must sum to 1, and {{}} do not. Divide them by their sum, or give whole numbers.",
        array,
    )
    if not traced(array) and abs(array.sum() - 1) <= tolerances.COMPUTED_SUM:
        return array
    return array / array.sum()


def _points(points: Any, key: str, paired: Any) -> Any:
    """Checked doses, lists of visits, or rows of named variables."""
    if has_names(points):
        found: Any = read_points("points", points)
        at_most("The number of points", len(found), sizes.POINTS)
        found = found.as_rows()
    else:
        found = values_or_visits("points", points)
        at_most("The number of points", len(found), sizes.DOSES)
    if paired is not None and len(found) != len(paired):
        raise CurveDesignError(
            f"There are {len(found)} points and {paired.size} {key}. Give one for each point."
        )
    return found


class Design(eqx.Module):
    """An approximate design: doses, and the share of a group's observations at each.

    Args:
        points: The doses, or support points. With `visits`, each is a list such as `[0, 25]`. With
            named variables, each is a row such as `{"dose": 70, "time": [1, 24]}`; a data frame
            gives rows too, and a mapping of lists every combination of them. `points["time"]` is
            then a column, and `points.tolist()` the rows.
        weights: The share of the observations at each dose. They sum to 1, or are whole numbers
            that give a ratio, such as `[2, 1, 1]`. By default, the shares are equal.

    Raises:
        CurveDesignError: If a number is not finite, the weights are negative or neither sum to 1
            nor are whole numbers, or there is not one weight for each point.

    Examples:
        >>> design = cd.Design([0, 0.5, 1], weights=[2, 1, 1])
        >>> design.points.tolist(), design.weights.tolist()
        ([0.0, 0.5, 1.0], [0.5, 0.25, 0.25])
        >>> cd.Design([{"dose": 70, "time": [1, 24]}]).points["time"].tolist()
        [[1.0, 24.0]]
    """

    points: Float[Array, " support"]
    weights: Float[Array, " support"]

    def __init__(self, points: Any, weights: Any = None) -> None:
        given = None if weights is None else shares("weights", weights)
        self.points = _points(points, "weights", given)
        self.weights = np.full(len(self.points), 1 / len(self.points)) if given is None else given  # type: ignore[assignment]


class Observed(eqx.Module):
    """The doses and sample sizes of observations that a group already has.

    Given to a `Group`, they make the optimal design the best one for the next `n` subjects.

    Args:
        points: The doses that were given, in any form that `Design` takes.
        counts: The number of subjects that were measured at each dose.

    Raises:
        CurveDesignError: If a number is not finite, a count is negative, or there is not one count
            for each point.

    Examples:
        >>> pilot = cd.Observed(points=[0, 1], counts=[20, 10])
        >>> group = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.25), observed=pilot)
        >>> int(group.observed.counts.sum())
        30
    """

    points: Float[Array, " support"]
    counts: Float[Array, " support"]

    def __init__(self, points: Any, counts: ArrayLike | list[float]) -> None:
        self.counts = numbers("counts", counts, 1)
        require(lambda x: x >= 0, "counts must not be negative, as in {}.", self.counts)
        self.points = _points(points, "counts", self.counts)


def unchecked(points: Any, weights: Any) -> Design:
    """A design from the solver, which may hold NaN for a problem that is invalid."""
    design = object.__new__(Design)
    design.__dict__.update(points=points, weights=weights)
    return design


def coerce(kind: Any, key: str, value: Any) -> Any:
    """A `Design` or `Observed` from itself, a mapping or a pair; None stays None."""
    if value is None or isinstance(value, kind):
        return value
    fields = list(kind.__dataclass_fields__)
    if isinstance(value, (tuple, list)) and len(value) == len(fields):
        value = dict(zip(fields, value, strict=True))
    if not isinstance(value, Mapping) or "points" not in value:
        raise CurveDesignError(f"{key} must have {' and '.join(fields)}, not {brief(value)}.")
    for name in value:
        if name not in fields:
            raise unknown(f"key of {key}:", name, fields)
    try:
        return kind(*(value.get(name) for name in fields))
    except CurveDesignError as error:
        raise CurveDesignError(f"{key}: {error}") from None
