"""The number of subjects for a width by large-sample theory, where trials cannot be simulated."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from .._planning.outlook import outlook
from .._planning.rounding import ExactDesign, RoundingError, rounded, with_subjects
from .._planning.solve import solve
from .._problem.comparison import is_dose_target
from .._problem.problem import Problem, guesses, under
from .._problem.scenario_table import scenario_weights
from .._problem.study_writer import describe
from .._scoring.plans import DesignsLike, VectorLike


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LargeSampleSize(ExactDesign):
    """The smallest plan whose expected width reaches a goal. `sample_size` returns it.

    Attributes:
        width: The greatest width that was compared with the goal; for a dose target, in log dose.
        wanted: The goal.
    """

    width: float = np.nan
    wanted: float = np.nan

    @property
    def n(self) -> int:
        """The number of new subjects."""
        return int(sum(each.sum() for each in self.counts))

    @property
    def design(self) -> ExactDesign:
        """The plan, under the name that a `Simulation` has for it."""
        return self

    def to_dict(self) -> dict[str, Any]:
        """The plan in plain JSON types, with `n`, `width` and its `study`."""
        return super().to_dict() | {
            "n": self.n,
            "width": self.width,
            "study": describe(self.problem),
        }

    def _lead(self) -> list[str]:
        answer = (
            f"A greatest width of {self.wanted:g} needs {self.n:,} subjects, by large-sample "
            "theory. No trial was simulated."
        )
        return [answer, *super()._lead()]


def _width(plan: ExactDesign, over: str, alpha: float) -> float:
    """A plan's greatest width: under the study's guess, or the worst or mean of its scenarios."""
    problem = plan.problem
    truths = [problem.groups] if over == "guess" else guesses(problem)
    widths = np.array([outlook(under(problem, x), plan._counted, alpha).width for x in truths])
    widths = np.log(widths) if is_dose_target(problem.target) else widths
    return (
        np.average(widths, weights=scenario_weights(problem.scenarios))
        if over == "mean"
        else widths.max()
    )


def plan_for_width(
    problem: Problem,
    designs: DesignsLike | None,
    allocation: VectorLike | None,
    wanted: float,
    over: str,
    alpha: float,
) -> Callable[[int], LargeSampleSize | None]:
    """A function that gives the plan for a number of subjects, or None if its band is too wide."""

    def try_n(n: int) -> LargeSampleSize | None:
        sized = with_subjects(problem, n)
        given = solve(sized) if designs is None else designs
        try:
            plan = rounded(sized, given, allocation)
        except RoundingError:
            return None
        if not np.isfinite(plan.value) or not (width := _width(plan, over, alpha)) <= wanted:
            return None
        fields = {each.name: getattr(plan, each.name) for each in dataclasses.fields(plan)}
        return LargeSampleSize(**fields, width=float(width), wanted=wanted)

    return try_n
