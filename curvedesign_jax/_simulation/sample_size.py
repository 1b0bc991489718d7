"""`sample_size`: the smallest trial that gives a wanted width or power."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar, cast

import numpy as np
from jaxtyping import Float

from .._analysis.options.comparing import CompareOptions, checked_alpha, name_of_test
from .._analysis.options.margins import margin_text
from .._keywords.declarations import DECLARATIONS
from .._keywords.signatures import keywords_of
from .._planning.rounding import ExactDesign, with_subjects
from .._planning.solve import solve
from .._problem.problem import Problem, guesses, not_analysed_yet
from .._problem.scenario_table import scenario_weights
from .._runtime import sizes
from .._runtime.errors import CurveDesignError, at_most, brief
from .._runtime.values import choice, numbers, positive
from .._scoring.expected_width import ALPHA
from .._scoring.plans import DesignsLike, VectorLike, check_problem
from .large_sample_size import LargeSampleSize, plan_for_width
from .result import Simulation
from .settings import REPLICATES, TRIALS, CandidateShapes, TrialSettings
from .simulation import design_to_run, run_trials, with_scenarios

# The first n that is tried has this many subjects for each two groups, enough to fit most models.
_FIRST_N = 400
# Until the goal is reached, n grows by this factor, which halves the width of the band.
_GROWTH_FACTOR = 4
# The search ends when n is known to this share, far inside the Monte Carlo error.
_RELATIVE_TOLERANCE = 0.002

_Found = TypeVar("_Found")


def _checked_goal(width: float | None, power: float | None, margin: object) -> float:
    """Check that either a width or a power is wanted, and return it."""
    if width is not None and power is None:
        positive("width", width)
        return width
    if width is not None or power is None:
        raise CurveDesignError("Give the wanted width or the wanted power, and not both.")
    if not 0 < numbers("power", power, 0) < 1:
        raise CurveDesignError(f"power must be between 0 and 1, such as 0.8, not {brief(power)}.")
    if margin is None:
        raise CurveDesignError("power needs the margin of similarity. Give margin.")
    return power


def _checked_over(problem: Problem, over: str) -> str:
    """Check whose figure must reach the goal."""
    if (over := choice("over", over, ("guess", "worst", "mean"))) != "guess":
        if not problem.scenarios:
            raise CurveDesignError(f'over = "{over}" needs scenarios. Add some, or remove over.')
        at_most("The number of scenarios to simulate", len(problem.scenarios), sizes.SCENARIOS)
    return over


def _check_truth_is_similar(simulation: Simulation, options: CompareOptions) -> None:
    """Refuse to look for a power if the true difference is not within the margin."""
    difference = simulation.difference
    if options.margin is not None and options.contrast_margin.slack(difference).min() <= 0:
        largest = np.abs(difference).max()
        differ_by = (
            f"doses differ by a factor of {np.exp(largest):.4g}"
            if options.compares_doses
            else f"curves differ by {largest:.4g}"
        )
        raise CurveDesignError(
            f"The true {differ_by}, so no n shows them within margin "
            f"{margin_text(options.margin)}. Widen the margin."
        )


def _mean_over_scenarios(
    simulations: Sequence[Simulation], weights: Float[np.ndarray, " scenarios"]
) -> Simulation:
    """The weighted mean of the figures. The band and the difference are the heaviest scenario's."""
    shares = weights / weights.sum()

    def mean(values: Iterable[float]) -> float:
        return float(shares @ list(values))

    heaviest = simulations[int(weights.argmax())]
    tests = list(heaviest.power)
    # The scenarios have the same random numbers, so their errors are averaged as if they were
    # perfectly correlated.
    return dataclasses.replace(
        heaviest,
        truth="the mean over the scenarios",
        width=mean(run.width for run in simulations),
        width_error=mean(run.width_error for run in simulations),
        median_width=mean(run.median_width for run in simulations),
        coverage=mean(run.coverage for run in simulations),
        coverage_error=mean(run.coverage_error for run in simulations),
        power={test: mean(run.power[test] for run in simulations) for test in tests},
        power_error={test: mean(run.power_error[test] for run in simulations) for test in tests},
    )


class _Success(NamedTuple):
    """The simulations of a design that reaches the goal.

    Attributes:
        decisive: The one whose figure counts: the guess's, the worst scenario's, or their mean.
        by_scenario: Those of the scenarios by their index; empty if only the guess counts.
    """

    decisive: Simulation
    by_scenario: dict[int, Simulation]


class _Goal:
    """The width or the power that a trial must reach, and the truths under which it must.

    Args:
        wanted: The largest mean width, or if `is_power` the lowest power.
        over: `"guess"`, `"worst"` or `"mean"`.
    """

    def __init__(
        self, problem: Problem, settings: TrialSettings, wanted: float, *, is_power: bool, over: str
    ) -> None:
        self._over = over
        self._wanted = wanted
        self._is_power = is_power
        self._settings = settings
        self._truths = [problem.groups] if self._over == "guess" else guesses(problem)
        self._weights = scenario_weights(problem.scenarios)
        self._order_of_truths = list(range(len(self._truths)))

    def _shortfall(self, simulation: Simulation) -> float:
        """How far a simulation falls short of the goal; 0 or less if it reaches it."""
        if self._is_power:
            return self._wanted - simulation.power[self._settings.tests[0]]
        return simulation.width - self._wanted

    def headline(self, simulation: Simulation) -> str:
        """The goal and the sample size that reaches it, in a sentence."""
        needs = f"needs {simulation.n:,} subjects"
        if not self._is_power:
            return f"A greatest width of {self._wanted:g} on average {needs}."
        options = self._settings.options
        test = self._settings.tests[0]
        return (
            f"A power of {100 * self._wanted:g}% {needs}. With them, "
            f"{simulation.power[test]:.1%} of the simulated trials show similarity by "
            f"{name_of_test(test, options.target_name, options.band)}."
        )

    def try_design(self, design: ExactDesign) -> _Success | None:
        """Simulate a design. The result is None as soon as it is known to fall short."""
        simulations = {}
        for k in self._order_of_truths:
            simulations[k] = run_trials(design, self._truths[k], self._settings)
            # A mean power can reach the goal even if some scenario's curves are not similar.
            if self._is_power and (self._over != "mean" or len(self._truths) == 1):
                _check_truth_is_similar(simulations[k], self._settings.options)
            if self._over != "mean" and self._shortfall(simulations[k]) > 0:
                # This scenario is the likeliest to fail the next design too, so it goes first.
                self._order_of_truths.sort(key=lambda other: other != k)
                return None
        if self._over == "guess":
            return _Success(simulations[0], {})
        if self._over == "mean":
            mean = _mean_over_scenarios(list(simulations.values()), self._weights)
            return _Success(mean, simulations) if self._shortfall(mean) <= 0 else None
        worst = max(simulations, key=lambda k: self._shortfall(simulations[k]))
        truth = f"scenario {worst + 1}, the worst"
        return _Success(dataclasses.replace(simulations[worst], truth=truth), simulations)


def _search_smallest_n(try_n: Callable[[int], _Found | None], first_n: int) -> _Found:
    """Raise n until `try_n` succeeds, then bisect. Returns the success at the smallest n."""
    too_few = 0
    enough = first_n
    while (smallest := try_n(enough)) is None:
        too_few = enough
        enough *= _GROWTH_FACTOR
        if enough > sizes.SUBJECTS:
            raise CurveDesignError(
                f"Even {too_few:,} subjects do not reach that goal. Ask for a wider band or a "
                "lower power."
            )
    while enough - too_few > max(1, _RELATIVE_TOLERANCE * enough):
        middle = (too_few + enough) // 2
        try:
            success = try_n(middle)
        except CurveDesignError:
            # All else was checked at a larger n, so this one is too small to fit or to round to.
            success = None
        if success is None:
            too_few = middle
        else:
            enough = middle
            smallest = success
    return smallest


def sample_size(
    problem: Problem,
    designs: DesignsLike | None = None,
    *,
    width: float | None = None,
    power: float | None = None,
    margin: float | Sequence[float] | None = None,
    test: str = "band",
    band: str = "wald",
    over: str = "guess",
    candidates: CandidateShapes | None = None,
    **options: object,
) -> Simulation | LargeSampleSize:
    """Find by simulation the smallest number of subjects that gives a wanted width or power.

    The search is a bisection in which every n is simulated from the same seed. The answer inherits
    the Monte Carlo error of the width or the power, which more trials reduce.

    A study with named variables, `visits`, `between` or `background` cannot be simulated yet. Its
    `width` is the expected one of the Wald band, by large-sample theory, and it has no `power`.

    Args:
        problem: The study, whose curves and noise are taken as the truth.
        designs: The designs, which are rounded to each n; the optimal ones by default.
        width: The wanted mean of the band's greatest width; for a potency or a target dose, in log
            dose.
        power: In place of `width`, the wanted chance of showing similarity, such as 0.8.
        margin: The largest difference that counts as similar; for a potency or a target dose, the
            largest ratio. A pair gives the lower and the upper limit. `power` needs it.
        test: The test of similarity whose power counts: `"band"`, `"pointwise"` or `"bootstrap"`.
        band: `"wald"`, for the estimate plus or minus a multiple of its standard error; or
            `"likelihood"`, for the likelihood ratio band.
        over: Whose figure must reach the goal: the study's own `"guess"`, its `"worst"` scenario,
            or the weighted `"mean"` of its scenarios.
        candidates: The shapes that each group's curve may have, by name or as `Model`s, if the
            analysis will not take the shape as known. The band is then the likelihood band.
        **options: `trials`, the number of trials at each n (1000); `replicates`, the number of
            bootstrap samples in each (199); `alpha`, the significance level (0.05); `seed` (0);
            `allocation`, each group's share of the subjects; and `limits`, the bounds
            `(lower, upper)` of the fits by parameter name.

    Returns:
        The simulation at the smallest number of subjects that reaches the goal, which is its `n`.
        By large-sample theory it is an `ExactDesign`, which also has `n` and `width`.

    Raises:
        CurveDesignError: If not exactly one of `width` and `power` is given, `power` lacks a margin
            that contains the true difference, `over` lacks scenarios, or no n reaches the goal.

    Examples:
        >>> lines = [cd.Group(cd.models.linear(0, 1), sigma=0.1, name=name) for name in "ab"]
        >>> problem = cd.Problem(lines, space=(0, 1))
        >>> needed = cd.sample_size(problem, cd.Design([0, 1]), width=0.1, trials=30, replicates=39)
        >>> 130 < needed.n < 230, needed.width <= 0.1
        (True, True)
    """
    check_problem(problem)
    wanted = _checked_goal(width, power, margin)
    allocation = cast("VectorLike | None", options.pop("allocation", None))
    keywords = {
        "margin": margin,
        "band": band,
        "candidates": candidates,
        "replicates": REPLICATES,
        **options,
    }
    allowed = {"trials", "replicates", *(x.name for x in keywords_of("simulate", *DECLARATIONS))}
    if unexpected := sorted(keywords.keys() - allowed):
        raise TypeError(f"sample_size() got an unexpected keyword argument {unexpected[0]!r}")
    over = _checked_over(problem, over)
    first_n = _FIRST_N * max(len(problem.groups) // 2, 1)
    trials = keywords.pop("trials", TRIALS)
    is_wald_width = power is None and margin is None and candidates is None and band == "wald"
    is_by_theory = is_wald_width and not_analysed_yet(problem)
    settings = None if is_by_theory else TrialSettings.checked(problem, [test], trials, keywords)
    # Without earlier observations the optimum does not depend on n, so it is found only once.
    if designs is None and all(group.observed is None for group in problem.groups):
        designs = solve(problem)
    if settings is None:
        alpha = checked_alpha(options.get("alpha", ALPHA))
        return _search_smallest_n(
            plan_for_width(problem, designs, allocation, wanted, over, alpha), first_n
        )
    goal = _Goal(problem, settings, wanted, is_power=power is not None, over=over)

    def try_n(n: int) -> _Success | None:
        design = design_to_run(with_subjects(problem, n), designs, allocation, settings)
        return goal.try_design(design)

    simulation, by_scenario = _search_smallest_n(try_n, first_n)
    simulation = dataclasses.replace(simulation, _headline=goal.headline(simulation))
    return with_scenarios(simulation, settings, already_run=by_scenario)
