"""Scoring the user's own designs against the optimum."""

import dataclasses
import functools
import math
import warnings
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from .._formats.output.display import Tabular, finite_or_none
from .._problem.design import Design
from .._problem.problem import Problem, names_of, rebuilt
from .._problem.scenario import changes_of
from .._problem.scenario_table import is_table
from .._problem.spaces import compares_curves
from .._problem.study_writer import FORMAT
from .._runtime import sizes
from .._runtime.compiled import plain_values_only
from .._runtime.errors import CurveDesignError
from .._runtime.isolation import in_any_program
from .._runtime.precision import float64, traced
from .._runtime.values import namespace
from .._scoring.allowed import infeasibility
from .._scoring.plans import DesignsLike, VectorLike, atoms_of, by_group, design_from, support
from .._scoring.scores import scores
from .._theory.information import Plan
from .._theory.task import Atoms, in_order
from .listing import design_dicts, design_rows
from .outlook import Outlook, outlook
from .printing import printed_doses
from .scenario_summary import printed_scenarios
from .schedule import mixed_model_note
from .scoring import criterion, stated
from .solution import Solution
from .solve import solve
from .worst_rows import is_long_maximin, scorer_of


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


@in_any_program
def efficiency(
    problem: Problem, designs: DesignsLike, *, allocation: VectorLike | None = None
) -> Float[Array, ""]:
    """Compute the efficiency of given designs: the optimum's criterion divided by theirs.

    It solves the problem, and warns if the optimum could not be certified. It composes with
    `jax.jit`, `jax.vmap` and `jax.grad`.

    Args:
        problem: The design problem: the groups' curves, the doses allowed, and what is compared.
        designs: One `Design` for all groups, a list with one for each group, or a result that holds
            designs, such as a `Solution`. In a list, None stands for the group's fixed design.
        allocation: Each group's share of the subjects. The default is the allocation of a result
            passed as `designs`, or else the problem's. If the problem's is `"optimal"`, the best
            one for these designs is found.

    Returns:
        The efficiency, from 0 for singular designs to 1 for optimal ones.

    Raises:
        CurveDesignError: If the problem does not allow the designs or the allocation, or a model is
            not finite or cannot be estimated. Traced values are not checked in this way.

    Examples:
        >>> a = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.25), name="a")
        >>> b = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.5), name="b")
        >>> problem = cd.Problem((a, b), space=(0, 1))
        >>> evenly_spaced = cd.Design([0, 0.25, 0.5, 0.75, 1])
        >>> round(float(cd.efficiency(problem, evenly_spaced)), 2)
        0.6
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
    """The result of `evaluate`: given designs compared with the optimal ones. It prints as a table.

    Attributes:
        designs: The design of each group that was evaluated.
        allocation: Each group's share of the subjects under those designs.
        value: The criterion of the designs.
        efficiency: The optimum's criterion divided by `value`.
        widening: How much wider the confidence band is than with the optimal designs, as a
            fraction: `efficiency**-0.5 - 1`.
        extra_share: How many more subjects the designs need to match the optimum, as a fraction.
        extra_subjects: The number of those extra subjects, or None if the problem has no `n`.
        optimum: The problem's `Solution`.
        scenarios: A dict for each scenario, with its number (`scenario`), its `changes`, the
            `efficiency` and the `widening` against `optimum`, and the `own_efficiency` against the
            best design for that scenario alone.

    Examples:
        >>> a = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.25), name="a")
        >>> b = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.5), name="b")
        >>> problem = cd.Problem((a, b), space=(0, 1))
        >>> evaluation = cd.evaluate(problem, cd.Design([0, 0.25, 0.5, 0.75, 1]))
        >>> round(evaluation.value, 1), round(float(evaluation.optimum.value), 1)
        (19.9, 11.9)
        >>> round(evaluation.extra_share, 2)
        0.67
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
        pairs = zip((atoms_of(problem, x) for x in self.designs), self.allocation, strict=True)
        if problem.n is None:
            return None
        counted = [Atoms(x, weights * share * problem.n) for (x, weights), share in pairs]
        return outlook(problem, counted)

    @property
    def expected_width(self) -> float | None:
        """The greatest width of the 95% band by large-sample theory; None without `n`.

        It is in the unit of the response. For a potency or a target dose it is the fold-width: the
        upper end of an interval divided by its lower end.
        """
        return None if self._outlook is None else self._outlook.width

    @property
    def warnings(self) -> list[str]:
        """Why large-sample theory is doubtful for these designs at this n, if it is."""
        caution = self._outlook and self._outlook.caution
        return [caution] if caution else []

    def to_dict(self) -> dict[str, Any]:
        """Convert the evaluation to plain JSON types.

        Returns:
            The figures and the `designs`, with the `optimum` and the `study` that reproduces them.
        """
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
            *mixed_model_note(self.optimum.problem),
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
        listed = "By scenario"
        if len(self.scenarios) < len(self.optimum.problem.scenarios):
            listed = f"In the {len(self.scenarios)} scenarios in which these designs do worst"
        return [f"That is for {which}. {listed}, it is from {least:.1%} to {most:.1%} wider."]

    def _tables(self) -> list[list[dict[str, Any]]]:
        problem = self.optimum.problem
        optimum = self.optimum
        best = [atoms_of(problem, design) for design in optimum.designs]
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
    best = np.asarray(optimum.scenario_efficiencies)
    if is_long_maximin(problem):
        ratios = 1 / (best * scorer_of(problem).ratios(by_group(plan.designs), plan.allocation))
    else:
        values = []
        with float64():
            for designs, shares in ((optimum, None), (by_group(plan.designs), plan.allocation)):
                task, basis, scored = stated(rebuilt(problem, robust="average"), designs, shares)
                values.append(in_order(task, scores(task, basis, scored)[1]))
        ratios = values[0] / values[1]
    listed = printed_scenarios(ratios * best) if is_table(problem.scenarios) else range(len(ratios))
    return tuple(
        {
            "scenario": k + 1,
            "changes": changes_of(problem.scenarios[k], names_of(problem)),
            "efficiency": float(ratio),
            "widening": float(ratio**-0.5 - 1),
            "own_efficiency": float(ratio * best[k]),
        }
        for k, ratio in zip(listed, ratios[list(listed)], strict=True)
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
    """Compare given designs with the optimum, in efficiency, band width and subjects needed.

    Args:
        problem: The design problem: the groups' curves, the doses allowed, and what is compared.
        designs: One `Design` for all groups, a list with one for each group, or a result that holds
            designs, such as a `Solution`. In a list, None stands for the group's fixed design.
        allocation: Each group's share of the subjects. The default is the allocation of a result
            passed as `designs`, or else the problem's. If the problem's is `"optimal"`, the best
            one for these designs is found.

    Returns:
        The comparison, which also holds the optimal designs.

    Raises:
        CurveDesignError: If the designs are singular, the problem does not allow them or the
            allocation, a model is not finite or cannot be estimated, or the call is inside a JAX
            transformation.

    Examples:
        >>> a = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.25), name="a")
        >>> b = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.5), name="b")
        >>> problem = cd.Problem((a, b), space=(0, 1), n=120)
        >>> evaluation = cd.evaluate(problem, cd.Design([0, 0.25, 0.5, 0.75, 1]))
        >>> round(evaluation.efficiency, 2), round(evaluation.widening, 2)
        (0.6, 0.29)
        >>> evaluation.extra_subjects
        81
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
        tuple(design_from(problem, support(design)) for design in by_group(plan.designs)),
        np.asarray(plan.allocation),
        float(value),
        float(ratio),
        float(ratio**-0.5 - 1),
        share,
        None if n is None else max(math.ceil(n * (share - 1e-6)), 0),
        optimum,
        _scenario_rows(problem, plan, optimum),
    )
