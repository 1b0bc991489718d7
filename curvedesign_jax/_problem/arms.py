"""Arms: what one subject gets in a study with named variables or several visits.

Inside the package, some arms are one array of *coordinates*, with the axes (arms, visits,
variables). An arm with fewer visits than that array repeats its last one.
"""

import dataclasses
import math
from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import Float

from .._runtime import sizes
from .._runtime.errors import CurveDesignError, brief, unknown
from .._runtime.precision import traced
from .._runtime.values import Count, Numbers, namespace, require, whole
from .fields import Fields
from .points import Points, in_order_of

Coordinates = Float[Numbers, "arms visits variables"]
# A design's points, or a list of them, as the user sees them.
GivenPoints = Points | Float[Numbers, "points ..."]
Visits = Count | dict[str, Count] | None
# The headings that a design's table has besides its variables.
_OTHER_HEADINGS = ("design", "group", "arm", "weight", "share of all", "subjects", "rho")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class ArmForm:
    """How the arms of a study are made up.

    Attributes:
        names: Those of the variables; none for a plain dose.
        visited: The position of the variable that changes between visits, if any does.
        visits: The visits of each listed arm.
    """

    names: tuple[str, ...]
    visited: int | None
    visits: int

    @property
    def has_several_variables(self) -> bool:
        """Whether a point is more than one number."""
        return len(self.names) > 1

    @property
    def headings(self) -> tuple[str, ...]:
        """What each variable is called."""
        return self.names or ("dose",)

    @property
    def headings_in_table(self) -> list[str]:
        """The same, kept apart from the other columns of a design's table."""
        return [f"{x} (variable)" if x in _OTHER_HEADINGS else x for x in self.headings]

    def columns(self, points: GivenPoints, key: str) -> tuple[Float[Numbers, "points ..."], ...]:
        """The values of each variable, with an entry for each of the user's points."""
        if not isinstance(points, Points):
            if self.has_several_variables:
                example = ", ".join(f"{name} = 1" for name in self.names)
                raise CurveDesignError(
                    f"{key} must give every variable by name, in rows such as {{ {example} }}."
                )
            return (points,)
        if not self.names:
            raise CurveDesignError(
                f"{key} has named variables, and the study has a plain dose. Give plain numbers."
            )
        return in_order_of(self.names, points, key).as_rows().columns

    def coordinates(self, points: GivenPoints, key: str) -> Coordinates:
        """Check the user's arms, and put them into one array."""
        columns = self.columns(points, key)
        for k, column in enumerate(columns):
            if column.ndim == 1 or column.shape[1] == 1:
                continue
            if k != self.visited:
                raise CurveDesignError(
                    f"{key} gives a subject several values of {self.headings[k]}. Only the "
                    "variable that visits names may have those, as in "
                    f"visits = {{ {self.headings[k]} = {column.shape[1]} }}."
                )
            require(
                lambda x: (x[:, :, None] != x[:, None]) | np.eye(x.shape[1], dtype=bool),
                f"{key} measures a subject twice at one value, in {{}}. Give different values.",
                column,
            )
        xp = namespace(columns)
        return xp.stack(xp.broadcast_arrays(*(x.reshape(len(x), -1) for x in columns)), -1)

    def points(self, arms: Coordinates) -> GivenPoints:
        """The arms as the user sees them. It is the inverse of `coordinates`."""
        has_visits = arms.shape[1] > 1
        columns = tuple(
            arms[:, :, k] if has_visits and k == self.visited else arms[:, 0, k]
            for k in range(arms.shape[2])
        )
        return Points(self.names, columns) if self.names else columns[0]


def _all_points(problem: Fields) -> list[GivenPoints]:
    """Every list of points in a problem that says what a subject may get, or got."""
    found = [problem.doses]
    for group in problem.groups:
        found += [group.doses, *(x.points for x in (group.design, group.observed) if x is not None)]
    return [each for each in found if each is not None]


def variable_names(problem: Fields) -> tuple[str, ...]:
    """The names of a problem's variables; none for a plain dose."""
    return next((each.names for each in _all_points(problem) if isinstance(each, Points)), ())


def checked_visits(visits: object, names: tuple[str, ...]) -> Visits:
    """The number of visits, under the name of the visited variable if the user gave that."""
    if visits is None:
        return None
    if isinstance(visits, Mapping) and len(visits) == 1:
        ((name, count),) = visits.items()
        if name not in (names or ("t", "dose")):
            raise unknown("variable in visits:", name, names or ("t",))
        return {name: Count(whole("visits", count, 1, sizes.VISITS))}
    if isinstance(visits, Mapping) or len(names) > 1:
        raise CurveDesignError(
            "visits must name the one variable that changes between a subject's visits, as in "
            f"visits = {{ {(names or ('t',))[-1]} = 3 }}, unlike {brief(visits)}."
        )
    return Count(whole("visits", visits, 1, sizes.VISITS))


def arm_form(problem: Fields) -> ArmForm | None:
    """How a problem's arms are made up, or None if each subject is measured once at a dose."""
    names = variable_names(problem)
    if problem.visits is None:
        return ArmForm(names, None, 1) if names else None
    visits = problem.visits if isinstance(problem.visits, dict) else {"": problem.visits}
    ((name, count),) = visits.items()
    if (
        count == 1
        and not names
        and all(np.ndim(x) == 1 for x in jax.tree.leaves(_all_points(problem)))
    ):
        return None
    return ArmForm(names, names.index(name) if name in names else 0, int(count))


def with_runs(form: ArmForm | None, doses: GivenPoints | None) -> GivenPoints | None:
    """Listed points in the form that their arms need.

    For visits, rows that differ only in the visited variable are brought together.
    """
    if form is None or doses is None or not form.names:
        return doses
    if not isinstance(doses, Points):
        doses = Points(form.names, form.columns(doses, "doses"), crossed=True)
    doses = in_order_of(form.names, doses, "doses")
    if doses.crossed or form.visits == 1 or (doses.runs is not None and traced(doses)):
        return doses
    if traced(doses):
        raise CurveDesignError(
            "With visits, rows of doses cannot be traced, since their values decide which arms "
            "there are. Give a list for each variable, or build the Problem outside."
        )
    others = np.stack([0 * x if k == form.visited else x for k, x in enumerate(doses.columns)], 1)
    _, first, run, lengths = np.unique(others, True, True, True, axis=0)
    order = np.argsort(first[run.ravel()], kind="stable")
    runs = tuple(lengths[np.argsort(first)].tolist())
    return Points(form.names, tuple(column[order] for column in doses.columns), runs=runs)


def run_lengths(form: ArmForm, doses: GivenPoints) -> dict[int, int]:
    """For each number of visited values that a subject can choose from, how often it occurs."""
    if form.visits == 1:
        return {1: len(doses)}
    if not isinstance(doses, Points):
        return {len(doses): 1}
    if doses.runs is None:
        length = len(doses.columns[form.visited or 0])
        return {length: len(doses) // length}
    lengths, counts = np.unique(doses.runs, return_counts=True)
    return dict(zip(lengths.tolist(), counts.tolist(), strict=True))


def arm_count(form: ArmForm | None, doses: GivenPoints) -> int:
    """How many different arms some listed points give, without building any."""
    if form is None:
        return len(doses)
    return sum(math.comb(size, form.visits) * n for size, n in run_lengths(form, doses).items())
