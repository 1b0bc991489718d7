"""The coordinates in which designs are changed, and the way back to a design that can be run.

A dose is handled as its *position* from 0 to 1: along the group's list of doses, or else along the
mesh of its curve, which is dense where the curve bends. So one step size suits every study.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._planning.rounding import ExactDesign, round_design
from .._problem.group import Group
from .._problem.problem import Problem
from .._problem.spaces import dose_list, dose_range, weight_limits
from .._runtime.errors import CurveDesignError
from .._scoring.plans import on_list, support, within_limits
from .._theory.curve_mesh import curve_mesh
from .._theory.task import Atoms

# Positions closer than this are merged into one dose, or into the end of the range.
_MERGE_DISTANCE = 0.02
# So that it can be measured out, a dose keeps this many digits of its distance from the nearer end.
_SIGNIFICANT_DIGITS = 3
# A dose whose distance from an end is below this share of itself is on that end.
_ROUNDING_ERROR = 1e-14


def _round_dose(dose: float, distance_from_end: float) -> float:
    if distance_from_end > _ROUNDING_ERROR * abs(dose):
        return round(dose, _SIGNIFICANT_DIGITS - 1 - int(np.floor(np.log10(distance_from_end))))
    return dose


class DoseAxis:
    """Converts between one group's doses and their positions from 0 to 1.

    Attributes:
        is_list: Whether the group may use only the doses of a list.
    """

    def __init__(self, problem: Problem, group: Group) -> None:
        listed = dose_list(problem, group)
        limits = weight_limits(problem, group)
        self.is_list = listed is not None
        self._weight_limits = None
        if listed is None:
            groups = problem.groups if problem.common_design else [group]
            self._doses = curve_mesh(
                [(member.model, member.family) for member in groups],
                np.asarray(dose_range(problem, group)),
                problem.scale == "log",
            )
        else:
            self._doses = np.sort(listed)
            self._weight_limits = limits and [limit[np.argsort(listed)] for limit in limits]
        self._positions = np.linspace(0, 1, self._doses.size)

    @property
    def min_step(self) -> float:
        """The shortest useful move: to the next dose of a list, and 0 in an interval."""
        return self._positions[1] if self.is_list else 0.0

    def positions(self, design: Atoms) -> Float[np.ndarray, " support"]:
        """The position of each dose of a design."""
        return np.interp(np.asarray(design.points), self._doses, self._positions)

    def nearest_design(
        self, positions: Float[np.ndarray, " points"], weights: Float[np.ndarray, " points"]
    ) -> Atoms:
        """The allowed design that is nearest to some weighted positions, in any order."""
        order = np.argsort(positions)
        positions = np.clip(positions[order], 0, 1)
        weights = weights[order] / weights.sum()
        if not self.is_list:
            return self._design_in_interval(positions, weights)
        weights = on_list(self._positions, Atoms(positions, weights))[0]
        if self._weight_limits:
            weights = within_limits(weights, *self._weight_limits)
        return support(Atoms(self._doses, weights))

    def _design_in_interval(
        self, positions: Float[np.ndarray, " points"], weights: Float[np.ndarray, " points"]
    ) -> Atoms:
        """Merge sorted positions that are close, and round their doses."""
        is_near_end = np.abs(positions - 0.5) > 0.5 - _MERGE_DISTANCE
        positions = np.where(is_near_end, positions.round(), positions)
        cluster = np.cumsum(np.diff(positions, prepend=-1.0) > _MERGE_DISTANCE) - 1
        totals = np.bincount(cluster, weights)
        is_used = totals > 0
        centres = np.bincount(cluster, weights * positions)[is_used] / totals[is_used]
        doses = np.interp(centres, self._positions, self._doses)
        lowest, highest = self._doses[[0, -1]]
        distances_from_end = np.minimum(doses - lowest, highest - doses)
        rounded = np.array(list(map(_round_dose, doses, distances_from_end)))
        return support(Atoms(rounded.clip(lowest, highest), totals[is_used]))


def dose_axes(problem: Problem) -> list[DoseAxis]:
    """The axis of each group."""
    return [DoseAxis(problem, group) for group in problem.groups]


class Proposal(NamedTuple):
    """Each group's design and share of the subjects, before they are rounded to whole subjects."""

    designs: list[Atoms]
    allocation: Float[np.ndarray, " groups"]


def round_proposal(problem: Problem, proposal: Proposal) -> ExactDesign | None:
    """Round a proposal to whole subjects; None if it cannot be rounded, or is then singular.

    Whatever the problem fixes takes precedence: a group's design, a common design, the allocation.
    """
    designs = [
        proposed if group.design is None else Atoms(group.design.points, group.design.weights)
        for group, proposed in zip(problem.groups, proposal.designs, strict=True)
    ]
    if problem.common_design:
        designs = designs[:1] * len(designs)
    allocation = proposal.allocation if isinstance(problem.allocation, str) else None
    try:
        return round_design(problem, designs, allocation=allocation)
    except CurveDesignError:
        return None
