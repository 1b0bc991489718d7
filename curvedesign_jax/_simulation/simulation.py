"""What a design buys, by simulating the trial and its analysis."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._analysis.bands.margin_test import MarginTest
from .._analysis.settings import TESTS, Settings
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
from .trials import Fitting, Trials, true_doses

_TRIALS_A_BLOCK = 256
_FEWEST_TRIALS = 50


def _share(hits: np.ndarray) -> tuple[float, float]:
    return float(hits.mean()), float(np.sqrt(hits.mean() * (1 - hits.mean()) / hits.size))


def _block(trials: Trials, count: int, names: Sequence[str], streams: list[Any]) -> dict[str, Any]:
    """What some trials show, for those of them that have a fit and a band."""
    settings = trials.settings
    data = trials.draw(count, streams[2])
    fits = trials.fit(data)
    if not fits.converged.any():
        return {}
    data = data.pick(fits.converged)
    fits = pick(fits, fits.converged)
    with np.errstate(invalid="ignore", over="ignore"):
        bands = trials.banding(data, fits, streams[0])
        shown = {"pointwise": settings.reach.holds(*bands.bounds).all((0, 1))}
    ends = bands.ends
    failed = bands.failed
    good = np.isfinite(ends).all((0, 1, 2))
    trusted = bands.trusted.all((0, 1))
    shown["band"] = (trusted | (settings.band == "likelihood")) & settings.reach.holds(*ends).all(
        (0, 1)
    )
    if "bootstrap" in names:
        test = MarginTest(trials.regression, trials.comparison, data, fits, settings)
        p, _, lost = test.at(settings.reach, streams[1])
        shown["bootstrap"] = trusted & (p.max(0) <= settings.alpha)
        failed += int(lost.sum())
    lower, upper = ends = ends[..., good]
    width = (upper - lower).max((0, 1))
    covered = (np.maximum(lower - trials.truth, trials.truth - upper) <= 1e-9 * width).all((0, 1))
    figures = {"width": width, "covered": covered, "edges": ends.sum(-1), "failed": failed}
    return figures | {name: hits[good] for name, hits in shown.items()}


class TrialOptions(NamedTuple):
    """The checked options of a simulation. `tests` are those to run."""

    settings: Settings
    fitting: Fitting
    tests: list[str]
    trials: int

    @classmethod
    def checked(
        cls,
        problem: Problem,
        margin: Any,
        tests: Any,
        band: str,
        candidates: Any,
        *,
        alpha: float = 0.05,
        trials: int = 1000,
        replicates: int = 199,
        limits: Any = None,
        seed: int = 0,
    ) -> "TrialOptions":
        """The options, or the error that names a bad one."""
        fitting = Fitting.checked(problem, limits, candidates)
        over_shapes = bool(fitting.candidates)
        settings = Settings.checked(
            margin, alpha, replicates, seed, band, problem.target, over_shapes
        )
        trials = whole("trials", trials, 2, sizes.REPLICATES)
        at_most("trials times replicates", trials * settings.replicates, 1000 * sizes.REPLICATES)
        tests = settings.tests if tests is TESTS else tests
        names = [settings.checked_test(x) for x in ([tests] if isinstance(tests, str) else tests)]
        return cls(settings, fitting, [] if margin is None else names, trials)


def in_subjects(
    problem: Problem, designs: Any, allocation: Any, options: TrialOptions
) -> ExactDesign:
    """The designs as they would be run; the optimal ones, for None."""
    designs = solve(problem) if designs is None else designs
    if isinstance(designs, Solution):
        return as_run(problem, designs, allocation)
    if options.fitting.candidates:
        # The band over candidates needs no fit of the true shape, which may have too few doses.
        return rounded(problem, designs, allocation)
    return round_design(problem, designs, allocation=allocation)


def simulated(exact: ExactDesign, groups: Sequence[Group], options: TrialOptions) -> Simulation:
    """The simulation of a design, with these groups as the truth."""
    problem = exact.problem
    settings, fitting, names, trials = options
    counted = [
        Atoms(d.points, counts) for d, counts in zip(exact.designs, exact.counts, strict=True)
    ]
    doses = true_doses(problem, groups, np.concatenate([each.points for each in counted]))
    drawn = Trials(problem, groups, counted, doses, settings, fitting)
    streams = [settings.random(k) for k in range(3)]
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
        settings.margin,
        settings.alpha,
        settings.replicates,
        settings.seed,
        settings.band,
        tuple(fitting.candidates),
    )


def with_scenarios(
    found: Simulation, options: TrialOptions, known: Mapping[int, Simulation]
) -> Simulation:
    """The simulation with the figures of each scenario, of which some may be `known`."""
    problem = found.design.problem
    count = len(problem.scenarios)
    fewer = max(options.trials * LISTED_SCENARIOS // max(count, 1), _FEWEST_TRIALS)
    options = options._replace(trials=min(options.trials, fewer))
    rows = []
    for k, groups in enumerate(guesses(problem)[:count]):
        row: dict[str, Any] = {"scenario": k + 1}
        row["changes"] = changes_of(problem.scenarios[k], names_of(problem))
        try:
            own = known.get(k) or simulated(found.design, groups, options)
            row |= {key: getattr(own, key) for key in ("width", "coverage", "power", "trials")}
        except CurveDesignError as error:
            row |= {"width": np.nan, "coverage": np.nan, "fault": str(error)}
            row["power"] = dict.fromkeys(options.tests, np.nan)
        rows.append(row)
    return dataclasses.replace(found, scenarios=tuple(rows))


def simulate(
    problem: Problem,
    designs: Any = None,
    n: int | None = None,
    *,
    allocation: Any = None,
    margin: Any = None,
    alpha: float = 0.05,
    tests: Sequence[str] = TESTS,
    trials: int = 1000,
    replicates: int = 199,
    limits: Mapping[str, Any] | None = None,
    seed: int = 0,
    band: str = "wald",
    candidates: Any = None,
) -> Simulation:
    """Simulate trials under the problem's guess and each scenario, and analyse as `analyze` would.

    Args:
        problem: The true curves. Observations already taken are simulated too.
        designs: The designs, which are rounded to whole subjects; the optimal ones by default.
        n: The new subjects in all; the problem's by default.
        allocation: As for `criterion`.
        margin: The margin of similarity at which to find the tests' power, or its two limits.
        alpha: The level of the tests; the band's confidence is 1 - alpha.
        tests: Which of `"band"`, `"pointwise"` and `"bootstrap"` to run. The last is for curves.
        trials: How many trials.
        replicates: The size of the bootstrap in each.
        limits: Limits for the fits, as for `fit`.
        seed: The same seed gives the same result.
        band: `"wald"`, the paper's, or `"likelihood"`.
        candidates: The shapes over which each trial is analysed, as for `analyze`.
    """
    problem = with_subjects(problem, n)
    options = TrialOptions.checked(
        problem,
        margin,
        tests,
        band,
        candidates,
        alpha=alpha,
        trials=trials,
        replicates=replicates,
        limits=limits,
        seed=seed,
    )
    exact = in_subjects(problem, designs, allocation, options)
    return with_scenarios(simulated(exact, problem.groups, options), options, {})
