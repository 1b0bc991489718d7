"""Scoring the user's own designs against the optimum."""

import dataclasses
import functools
import math
import warnings
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from .._formats.output.display import Tabular, finite_or_none
from .._problem.design import Design, unchecked
from .._problem.problem import Problem, names_of, rebuilt
from .._problem.scenario import changes_of
from .._problem.spaces import compares_curves
from .._problem.study_writer import FORMAT
from .._runtime import sizes
from .._runtime.compiled import plain_values_only
from .._runtime.errors import CurveDesignError
from .._runtime.precision import float64, traced
from .._runtime.values import namespace
from .._theory.information import Plan
from .._theory.task import Atoms, in_order
from .listing import design_dicts, design_rows
from .outlook import Outlook, outlook
from .plans import DesignsLike, VectorLike, by_group, infeasibility, support
from .printing import printed_doses
from .scoring import criterion, scores, stated
from .solution import Solution
from .solve import solve


def _score_against_optimum(
    problem: Problem, designs: DesignsLike, allocation: VectorLike | None
) -> tuple[Plan, Float[Array, ""], Float[Array, ""], Solution]:
    """The plan of the designs, its criterion, its efficiency (at most 1), and the optimum."""
    with float64():
        task, basis, plan = stated(problem, designs, allocation)
        if fault := infeasibility(problem, task, by_group(plan.designs), plan.allocation):
            raise CurveDesignError(fault)
        value = scores(task, basis, plan)[0]
        optimum = solve(problem)
        ratio = optimum.value / value
        return plan, value, namespace(ratio).where(ratio > 1, 1.0, ratio)[()], optimum


def efficiency(
    problem: Problem, designs: DesignsLike, *, allocation: VectorLike | None = None
) -> Float[Array, ""]:
    """The efficiency of the designs: the optimum's criterion divided by theirs.

    It solves the problem, and is differentiable. The arguments are those of `criterion`, and the
    designs must be ones that the problem allows.
    """
    _, _, ratio, optimum = _score_against_optimum(problem, designs, allocation)
    if not traced(optimum) and not optimum.certified:
        least = float(ratio * optimum.efficiency_bound)
        warnings.warn(
            f"The optimum is not certified, so the efficiency may be as low as {least:.6g}.",
            stacklevel=2,
        )
    return ratio


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Tabular):
    """The user's designs compared with the optimal ones.

    Attributes:
        designs: The designs that were scored.
        allocation: Their shares of the observations.
        value: Their criterion.
        efficiency: The optimum's criterion over theirs.
        widening: How much wider their band is than the optimum's, as a fraction.
        extra_share: How many more subjects they need to match the optimum, as a fraction.
        extra_subjects: `extra_share` as a number of subjects, if the problem has n.
        optimum: The problem's solution.
        scenarios: For each scenario, the `efficiency` and the `widening` against that solution,
            and the `own_efficiency` against the best design for that scenario alone.
    """

    designs: tuple[Design, ...]
    allocation: Float[np.ndarray, " groups"]
    value: float
    efficiency: float
    widening: float
    extra_share: float
    extra_subjects: int | None
    optimum: Solution
    scenarios: tuple[dict[str, Any], ...] = ()

    @functools.cached_property
    def _outlook(self) -> Outlook | None:
        problem = self.optimum.problem
        pairs = zip(self.designs, self.allocation, strict=True)
        if problem.n is None:
            return None
        return outlook(
            problem, [Atoms(d.points, d.weights * share * problem.n) for d, share in pairs]
        )

    @property
    def expected_width(self) -> float | None:
        """The greatest expected width of the 95% band, as in `ExactDesign`; None without n."""
        return None if self._outlook is None else self._outlook.width

    @property
    def warnings(self) -> list[str]:
        """Why large-sample theory is doubtful for these designs at this n, if it is."""
        caution = self._outlook and self._outlook.caution
        return [caution] if caution else []

    def to_dict(self) -> dict[str, Any]:
        """The result in plain JSON types."""
        optimum = self.optimum.to_dict()
        figures = ("value", "efficiency", "widening", "extra_share", "extra_subjects")
        return (
            {"format": FORMAT, "status": self.optimum.status}
            | {name: getattr(self, name) for name in figures}
            | {
                "allocation": self.allocation.tolist(),
                "expected_width": finite_or_none(self.expected_width),
                "warnings": self.warnings,
                "designs": design_dicts(self.optimum.problem, self.designs),
            }
            | ({"scenarios": finite_or_none(self.scenarios)} if self.scenarios else {})
            | {"study": optimum.pop("study"), "optimum": optimum}
        )

    def _lead(self) -> list[str]:
        count = (
            ""
            if self.extra_subjects is None
            else f" ({self.extra_subjects} beyond n = {self.optimum.problem.n})"
        )
        band = "band" if compares_curves(self.optimum.problem) else "interval"
        lines = [
            f"Efficiency: {self.efficiency:.2%} (value {self.value:.6g}, against the optimum's "
            f"{float(self.optimum.value):.6g}).",
            f"The confidence {band} is {self.widening:.1%} wider than with the optimal design.",
            *self._scenario_sentences(),
            f"To match it, these designs need {self.extra_share:.1%} more subjects{count}.",
            *([] if self._outlook is None else self._outlook.sentences),
            *self.warnings,
        ]
        if not self.optimum.certified:
            lines.append("The optimum is not certified, so the efficiency may be lower.")
        return lines

    def _scenario_sentences(self) -> list[str]:
        """Say which scenarios the widening refers to, and its range over them."""
        if not self.scenarios:
            return []
        which = "the weighted mean over the scenarios"
        if self.optimum.problem.robust == "maximin":
            worst = min(self.scenarios, key=lambda each: each["own_efficiency"])
            which = f"the worst scenario, number {worst['scenario']}"
        # The list is doubled so that a single scenario gives both ends.
        least, *_, most = sorted(each["widening"] for each in self.scenarios * 2)
        return [f"That is for {which}. By scenario, it is from {least:.1%} to {most:.1%} wider."]

    def _tables(self) -> list[list[dict[str, Any]]]:
        problem = self.optimum.problem
        optimum = self.optimum
        best = [Atoms(design.points, design.weights) for design in optimum.designs]
        shown = printed_doses(problem, best, optimum.allocation).doses
        both = {
            "yours": design_rows(problem, self.designs, self.allocation),
            "optimal": design_rows(problem, best, optimum.allocation, None, shown),
        }
        table = [{"design": name} | row for name, rows in both.items() for row in rows]
        by_scenario = [
            {key.replace("_", " "): x for key, x in each.items()} for each in self.scenarios
        ]
        return [table, by_scenario] if by_scenario else [table]


def _scenario_rows(problem: Problem, plan: Plan, optimum: Solution) -> tuple[dict[str, Any], ...]:
    """The entries of `Evaluation.scenarios`: the plan against the optimum in each scenario."""
    if optimum.scenario_efficiencies is None:
        return ()
    values = []
    with float64():
        for designs, shares in ((optimum, None), (by_group(plan.designs), plan.allocation)):
            task, basis, scored_plan = stated(rebuilt(problem, robust="average"), designs, shares)
            values.append(in_order(task, scores(task, basis, scored_plan)[1]))
    ratios = values[0] / values[1]
    return tuple(
        {
            "scenario": k + 1,
            "changes": changes_of(problem.scenarios[k], names_of(problem)),
            "efficiency": float(ratio),
            "widening": float(ratio**-0.5 - 1),
            "own_efficiency": float(ratio * optimum.scenario_efficiencies[k]),
        }
        for k, ratio in enumerate(ratios)
    )


def _subjects_to_match(problem: Problem, plan: Plan, target: float) -> int:
    """The least n at which the plan's variance is at most `target`, by bisection.

    The variance is not proportional to 1 / n, because earlier observations do not grow with n.
    """
    plain = rebuilt(problem, robust="average")
    lower = (problem.n or 1) - 1
    upper = sizes.SUBJECTS
    while upper - lower > 1:
        n = (lower + upper) // 2
        enough = criterion(
            rebuilt(plain, n=n), by_group(plan.designs), allocation=plan.allocation
        ) / n <= target * (1 + 1e-6)
        lower, upper = (lower, n) if enough else (n, upper)
    return upper


def evaluate(
    problem: Problem, designs: DesignsLike, *, allocation: VectorLike | None = None
) -> Evaluation:
    """Score designs against the optimum: efficiency, band width and subjects needed.

    The arguments are those of `efficiency`.
    """
    plain_values_only("evaluate", "Use efficiency or criterion there.")
    plan, value, ratio, optimum = _score_against_optimum(problem, designs, allocation)
    if not np.isfinite(value):
        raise CurveDesignError(
            "These designs are singular: they cannot estimate every curve. Give each group at "
            "least as many distinct doses as its model has parameters."
        )
    share = float(1 / ratio - 1)
    n = problem.n
    if n is not None and any(group.observed is not None for group in problem.groups):
        target = criterion(rebuilt(problem, robust="average"), optimum) / n
        share = _subjects_to_match(problem, plan, float(target)) / n - 1
    return Evaluation(
        tuple(unchecked(*support(design)) for design in by_group(plan.designs)),
        np.asarray(plan.allocation),
        float(value),
        float(ratio),
        float(ratio**-0.5 - 1),
        share,
        None if n is None else max(math.ceil(n * (share - 1e-6)), 0),
        optimum,
        _scenario_rows(problem, plan, optimum),
    )
