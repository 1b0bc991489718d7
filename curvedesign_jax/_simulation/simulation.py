"""What a design buys, by simulating the trial and its analysis."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from .._analysis.bands.margin_test import MarginTest
from .._analysis.options.comparing import TESTS, CompareOptions
from .._analysis.options.fitting import FitOptions
from .._estimation.drawing import FreshDraws
from .._formats.layouts.options import names_in
from .._keywords.declarations import DECLARATIONS
from .._keywords.signatures import with_keywords
from .._planning.exchange import as_run
from .._planning.outlook import LISTED_SCENARIOS
from .._planning.rounding import ExactDesign, round_design, rounded, with_subjects
from .._planning.solution import Solution
from .._planning.solve import solve
from .._problem.group import Group
from .._problem.problem import Problem, guesses, names_of
from .._problem.scenario import changes_of
from .._runtime import sizes
from .._runtime.blocks import pick
from .._runtime.errors import CurveDesignError, at_most
from .._runtime.values import whole
from .._theory.task import Atoms
from .result import Simulation
from .trials import Trials, simulation_options, true_doses

# The default numbers of simulated trials, and of bootstrap samples in each.
TRIALS = 1000
REPLICATES = 199
_TRIALS_A_BLOCK = 256
_FEWEST_TRIALS = 50


def _share(hits: np.ndarray) -> tuple[float, float]:
    return float(hits.mean()), float(np.sqrt(hits.mean() * (1 - hits.mean()) / hits.size))


def _block(trials: Trials, count: int, names: Sequence[str], streams: list[Any]) -> dict[str, Any]:
    """What some trials show, for those of them that have a fit and a band."""
    options = trials.options
    data = trials.draw(count, FreshDraws(streams[2]))
    fits = trials.fit(data)
    if not fits.converged.any():
        return {}
    data = data.pick(fits.converged)
    fits = pick(fits, fits.converged)
    with np.errstate(invalid="ignore", over="ignore"):
        bands = trials.method.bands(data, fits, streams[0])
        shown: dict[str, Any] = {
            "pointwise": options.contrast_margin.holds(*bands.pointwise_bounds).all((0, 1))
        }
    ends = bands.ends
    failed = bands.failed
    good = np.isfinite(ends).all((0, 1, 2))
    trusted = bands.trusted.all((0, 1))
    shown["band"] = (
        trusted | (not trials.method.needs_standard_errors)
    ) & options.contrast_margin.holds(*ends).all((0, 1))
    if "bootstrap" in names:
        test = MarginTest(trials.regression, trials.comparison, data, fits, options)
        p, _, lost = test.at(options.contrast_margin, streams[1])
        shown["bootstrap"] = trusted & (p.max(0) <= options.alpha)
        failed += int(lost.sum())
    lower, upper = ends = ends[..., good]
    width = (upper - lower).max((0, 1))
    covered = (np.maximum(lower - trials.truth, trials.truth - upper) <= 1e-9 * width).all((0, 1))
    figures = {"width": width, "covered": covered, "edges": ends.sum(-1), "failed": failed}
    return figures | {name: hits[good] for name, hits in shown.items()}


class TrialOptions(NamedTuple):
    """How many trials to simulate, how to analyse each, and which tests' power to find."""

    fit_options: FitOptions
    options: CompareOptions
    tests: list[str]
    trials: int

    @classmethod
    def checked(
        cls, problem: Problem, tests: Sequence[str], trials: object, keywords: Mapping[str, object]
    ) -> "TrialOptions":
        """Check the keywords of `simulate`."""
        fit_options, options = simulation_options(problem, keywords)
        count = whole("trials", trials, 2, sizes.REPLICATES)
        at_most("trials times replicates", count * options.replicates, 1000 * sizes.REPLICATES)
        tests = options.tests if tests is TESTS else tests
        names = [options.checked_test(test) for test in names_in(tests)]
        return cls(fit_options, options, [] if options.margin is None else names, count)


def in_subjects(problem: Problem, designs: Any, allocation: Any, plan: TrialOptions) -> ExactDesign:
    """The designs as they would be run; the optimal ones, for None."""
    designs = solve(problem) if designs is None else designs
    if isinstance(designs, Solution):
        return as_run(problem, designs, allocation)
    if plan.fit_options.candidates:
        # The band over candidates needs no fit of the true shape, which may have too few doses.
        return rounded(problem, designs, allocation)
    return round_design(problem, designs, allocation=allocation)


def simulated(exact: ExactDesign, groups: Sequence[Group], plan: TrialOptions) -> Simulation:
    """The simulation of a design, with these groups as the truth."""
    problem = exact.problem
    fit_options, options, names, trials = plan
    counted = [
        Atoms(d.points, counts) for d, counts in zip(exact.designs, exact.counts, strict=True)
    ]
    doses = true_doses(problem, groups, np.concatenate([each.points for each in counted]))
    drawn = Trials(problem, groups, counted, doses, options, fit_options)
    streams = [options.random(k) for k in range(3)]
    counts = np.diff([*range(0, trials, _TRIALS_A_BLOCK), trials])
    blocks = [found for size in counts if (found := _block(drawn, size, names, streams))]
    widths = np.concatenate([[], *(block["width"] for block in blocks)])
    if widths.size < 2:
        raise CurveDesignError(
            "Nearly every simulated trial failed to fit. Use more subjects, or give limits for "
            "the parameters."
        )
    shares = {
        key: _share(
            np.concatenate([*(block[key] for block in blocks), np.zeros(trials - widths.size)])
        )
        for key in ("covered", *names)
    }
    rows = slice(None) if len(drawn.truth) > 1 else 0
    lower, upper = np.sum([block["edges"] for block in blocks], 0)[:, rows] / widths.size
    return Simulation(
        exact,
        drawn.comparison.z,
        drawn.truth[rows, :, 0],
        lower,
        upper,
        float(widths.mean()),
        float(widths.std(ddof=1) / np.sqrt(widths.size)),
        float(np.median(widths)),
        shares["covered"][0],
        shares["covered"][1],
        {name: shares[name][0] for name in names},
        {name: shares[name][1] for name in names},
        trials - widths.size,
        sum(block["failed"] for block in blocks),
        problem.n or 0,
        trials,
        options.margin,
        options.alpha,
        options.replicates,
        options.seed,
        options.band,
        tuple(fit_options.candidates),
    )


def with_scenarios(
    found: Simulation, plan: TrialOptions, known: Mapping[int, Simulation]
) -> Simulation:
    """The simulation with the figures of each scenario, of which some may be `known`."""
    problem = found.design.problem
    count = len(problem.scenarios)
    fewer = max(plan.trials * LISTED_SCENARIOS // max(count, 1), _FEWEST_TRIALS)
    plan = plan._replace(trials=min(plan.trials, fewer))
    rows = []
    for k, groups in enumerate(guesses(problem)[:count]):
        row: dict[str, Any] = {"scenario": k + 1}
        row["changes"] = changes_of(problem.scenarios[k], names_of(problem))
        try:
            own = known.get(k) or simulated(found.design, groups, plan)
            row |= {key: getattr(own, key) for key in ("width", "coverage", "power", "trials")}
        except CurveDesignError as error:
            row |= {"width": np.nan, "coverage": np.nan, "fault": str(error)}
            row["power"] = dict.fromkeys(plan.tests, np.nan)
        rows.append(row)
    return dataclasses.replace(found, scenarios=tuple(rows))


@with_keywords(*DECLARATIONS)
def simulate(
    problem: Problem,
    designs: Any = None,
    n: int | None = None,
    *,
    allocation: ArrayLike | None = None,
    tests: Sequence[str] = TESTS,
    trials: int = TRIALS,
    replicates: int = REPLICATES,
    **keywords: object,
) -> Simulation:
    """Simulate trials under the problem's guess and each scenario, and analyse as `analyze` would.

    Args:
        problem: The true curves. Observations already taken are simulated too.
        designs: The designs, which are rounded to whole subjects; the optimal ones by default.
        n: The new subjects in all; the problem's by default.
        allocation: Each group's share of the subjects; by default the designs' own, or the study's.
        tests: Which of `"band"`, `"pointwise"` and `"bootstrap"` to run, if there is a margin.
        trials: How many trials to simulate.
        replicates: The number of bootstrap samples in each trial.
        **keywords: How each trial is analysed.
    """
    problem = with_subjects(problem, n)
    plan = TrialOptions.checked(problem, tests, trials, keywords | {"replicates": replicates})
    exact = in_subjects(problem, designs, allocation, plan)
    return with_scenarios(simulated(exact, problem.groups, plan), plan, {})
