"""The smallest trial that gives a wanted width or power."""

import dataclasses
import inspect
from typing import Any

import numpy as np

from .._analysis.options.comparing import CompareOptions, name_of_test
from .._analysis.options.margins import margin_text
from .._planning.plans import check_problem
from .._planning.rounding import ExactDesign, with_subjects
from .._planning.solve import solve
from .._problem.problem import Problem, guesses
from .._runtime import sizes
from .._runtime.errors import CurveDesignError, brief
from .._runtime.values import choice, numbers, positive
from .result import Simulation
from .simulation import (
    REPLICATES,
    TRIALS,
    TrialOptions,
    in_subjects,
    simulate,
    simulated,
    with_scenarios,
)

_FIRST_TRY = 400
# The search ends when n is known to this share, far inside the Monte Carlo error.
_RESOLUTION = 0.002


def _check_goal(width: Any, power: Any, margin: Any) -> None:
    if (width is None) == (power is None):
        raise CurveDesignError("Give the wanted width or the wanted power, and not both.")
    if power is None:
        positive("width", width)
        return
    if not 0 < numbers("power", power, 0) < 1:
        raise CurveDesignError(f"power must be between 0 and 1, such as 0.8, not {brief(power)}.")
    if margin is None:
        raise CurveDesignError("power needs the margin of similarity. Give margin.")


def _check_reachable(found: Simulation, options: CompareOptions) -> None:
    distance = np.abs(found.difference).max()
    if options.margin is not None and options.contrast_margin.room(found.difference).min() <= 0:
        what = (
            f"doses differ by a factor of {np.exp(distance):.4g}"
            if options.compares_doses
            else f"curves differ by {distance:.4g}"
        )
        raise CurveDesignError(
            f"The true {what}, so no n shows them within margin {margin_text(options.margin)}. "
            "Widen it."
        )


def _mean(by_scenario: list[Simulation], weights: np.ndarray) -> Simulation:
    """The weighted mean of the figures. The band and the difference are the heaviest scenario's."""
    shares = weights / weights.sum()

    def mean(key: str, test: str | None = None) -> float:
        values = [getattr(each, key) for each in by_scenario]
        return float(shares @ [x if test is None else x[test] for x in values])

    # The scenarios have the same random numbers, so their errors are added as if they were one.
    keys = ("width", "width_error", "median_width", "coverage", "coverage_error")
    first = by_scenario[weights.argmax()]
    figures: dict[str, Any] = {key: mean(key) for key in keys}
    figures |= {key: {x: mean(key, x) for x in first.power} for key in ("power", "power_error")}
    return dataclasses.replace(first, truth="the mean over the scenarios", **figures)


class _Goal:
    """What a trial must reach, and under which truths."""

    def __init__(
        self, problem: Problem, over: str, width: Any, power: Any, plan: TrialOptions
    ) -> None:
        self.over = choice("over", over, ("guess", "worst", "mean"))
        if self.over != "guess" and not problem.scenarios:
            raise CurveDesignError(f'over = "{over}" needs scenarios. Add some, or remove over.')
        self.width = width
        self.power = power
        self.plan = plan
        self.truths = [problem.groups] if self.over == "guess" else guesses(problem)
        self.weights = np.array([float(each.weight) for each in problem.scenarios])
        self.order = list(range(len(self.truths)))

    def shortfall(self, found: Simulation) -> float:
        if self.power is None:
            return found.width - self.width
        return self.power - found.power[self.plan.tests[0]]

    def headline(self, found: Simulation) -> str:
        """The goal and the sample size that reaches it, in a sentence."""
        options = self.plan.options
        if self.power is None:
            return f"A greatest width of {self.width:g} on average needs {found.n:,} subjects."
        name = self.plan.tests[0]
        return (
            f"A power of {100 * self.power:g}% needs {found.n:,} subjects. With them, "
            f"{found.power[name]:.1%} of the simulated trials show similarity by "
            f"{name_of_test(name, options.target_name, options.band)}."
        )

    def met_by(self, exact: ExactDesign) -> tuple[Simulation, dict[int, Simulation]] | None:
        """The simulation that counts, and each scenario's; None if it falls short."""
        each = {}
        for k in self.order:
            each[k] = simulated(exact, self.truths[k], self.plan)
            if self.power is not None and (self.over != "mean" or len(self.truths) == 1):
                _check_reachable(each[k], self.plan.options)
            if self.over != "mean" and self.shortfall(each[k]) > 0:
                # The scenario that failed goes first next time.
                self.order.sort(key=lambda other: other != k)
                return None
        if self.over == "guess":
            return each[0], {}
        if self.over == "mean":
            mean = _mean(list(each.values()), self.weights)
            return (mean, each) if self.shortfall(mean) <= 0 else None
        worst = max(each, key=lambda k: self.shortfall(each[k]))
        return dataclasses.replace(each[worst], truth=f"scenario {worst + 1}, the worst"), each


def sample_size(
    problem: Problem,
    designs: Any = None,
    *,
    width: float | None = None,
    power: float | None = None,
    margin: Any = None,
    test: str = "band",
    band: str = "wald",
    over: str = "guess",
    candidates: Any = None,
    **options: Any,
) -> Simulation:
    """The simulation at the smallest n that reaches a goal. Its `n` is the answer.

    Every n is simulated from the same seed, and the answer has the Monte Carlo error of the figure.

    Args:
        problem: The true curves.
        designs: The designs; the optimal ones by default.
        width: The wanted mean of the band's greatest width; for a dose target, in log dose.
        power: The wanted power, in place of `width`.
        margin: The margin of similarity.
        test: The test whose power counts.
        band: `"wald"`, the paper's, or `"likelihood"`.
        over: Whose figure must reach the goal: the study's own `"guess"`, its `"worst"` scenario,
            or the weighted `"mean"` of its scenarios.
        candidates: As for `simulate`.
        **options: Those of `simulate`.
    """
    check_problem(problem)
    _check_goal(width, power, margin)
    allocation = options.pop("allocation", None)
    keywords = {"margin": margin, "band": band, "candidates": candidates, "replicates": REPLICATES}
    keywords |= options
    inspect.signature(simulate).bind(problem, **keywords)
    checked = TrialOptions.checked(problem, [test], keywords.pop("trials", TRIALS), keywords)
    goal = _Goal(problem, over, width, power, checked)
    if designs is None and all(group.observed is None for group in problem.groups):
        designs = solve(problem)

    def attempt(n: int) -> tuple[Simulation, dict[int, Simulation]] | None:
        return goal.met_by(in_subjects(with_subjects(problem, n), designs, allocation, checked))

    lower = 0
    upper = _FIRST_TRY * max(len(problem.groups) // 2, 1)
    while (kept := attempt(upper)) is None:
        lower = upper
        upper = 4 * upper
        if upper > sizes.SUBJECTS:
            raise CurveDesignError(f"Even {lower:,} subjects do not reach that goal. Ask for less.")
    while upper - lower > max(1, _RESOLUTION * upper):
        middle = (lower + upper) // 2
        try:
            found = attempt(middle)
        except CurveDesignError:
            # All else was checked at a larger n, so this one is too small to fit or to round to.
            found = None
        lower, upper, kept = (middle, upper, kept) if found is None else (lower, middle, found)
    sized = dataclasses.replace(kept[0], _goal=goal.headline(kept[0]))
    return with_scenarios(sized, checked, kept[1])
