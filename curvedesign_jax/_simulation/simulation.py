"""`simulate`: the width, coverage and power that a design gives, by Monte Carlo simulation."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._analysis.bands.margin_test import MarginTest
from .._analysis.options.comparing import TESTS
from .._estimation.drawing import FreshDraws
from .._keywords.declarations import DECLARATIONS
from .._keywords.signatures import with_keywords
from .._planning.exchange import as_run
from .._planning.outlook import LISTED_SCENARIOS
from .._planning.rounding import ExactDesign, round_design, rounded, with_subjects
from .._planning.solution import Solution
from .._planning.solve import solve
from .._problem.group import Group
from .._problem.problem import Problem, guess, names_of
from .._problem.scenario import changes_of
from .._problem.scenario_table import sampled_scenarios
from .._runtime.blocks import pick
from .._runtime.errors import CurveDesignError
from .._scoring.plans import DesignsLike, VectorLike
from . import streams
from .records import ScenarioFigures
from .result import Simulation
from .settings import REPLICATES, TRIALS, TrialSettings
from .trials import Trials, band_doses

# Trials are analysed this many at a time, which bounds the memory of their bootstraps.
_TRIALS_PER_BLOCK = 256
# Many scenarios share the trials of `LISTED_SCENARIOS`, but each gets at least this many.
_MIN_TRIALS_PER_SCENARIO = 50
# A band covers the truth if it misses it by at most this share of its width. That allows for
# rounding where the band has no width, as at dose 0 with a shared placebo.
_COVERAGE_TOLERANCE = 1e-9


class _Generators(NamedTuple):
    """The random numbers of a simulation, which run on from one block of trials to the next."""

    data: np.random.Generator
    bands: np.random.Generator
    bootstrap_test: np.random.Generator


class _Block(NamedTuple):
    """The results of those trials of a block that have a fit and a finite band.

    Attributes:
        widths: The greatest width of each band.
        covers: Whether each band contains the true contrasts everywhere.
        shows_similarity: Whether each trial shows similarity, by the name of the test.
        edge_sums: The lower and the upper edge of the band, summed over the trials.
        failed_refits: How many bootstrap refits did not converge.
    """

    widths: Float[np.ndarray, " trials"]
    covers: Bool[np.ndarray, " trials"]
    shows_similarity: dict[str, Bool[np.ndarray, " trials"]]
    edge_sums: Float[np.ndarray, "2 contrasts z"]
    failed_refits: int


def _simulate_block(
    trials: Trials, count: int, tests: Sequence[str], random: _Generators
) -> _Block | None:
    """Draw and analyse `count` trials. The result is None if no fit converges."""
    options = trials.options
    margin = options.contrast_margin
    data = trials.draw(count, FreshDraws(random.data))
    fits = trials.fit(data)
    if not fits.converged.any():
        return None
    data = data.pick(fits.converged)
    fits = pick(fits, fits.converged)
    shows_similarity = {}
    with np.errstate(invalid="ignore", over="ignore"):
        bands = trials.method.bands(data, fits, random.bands)
        shows_similarity["pointwise"] = margin.holds(*bands.pointwise_bounds).all((0, 1))
    failed_refits = bands.failed
    has_trusted_errors = bands.trusted.all((0, 1))
    is_band_valid = has_trusted_errors | (not trials.method.needs_standard_errors)
    shows_similarity["band"] = is_band_valid & margin.holds(*bands.ends).all((0, 1))
    if "bootstrap" in tests:
        test = MarginTest(trials.regression, trials.comparison, data, fits, options)
        p_values, _, failed_in_test = test.at(margin, random.bootstrap_test)
        shows_similarity["bootstrap"] = has_trusted_errors & (p_values.max(0) <= options.alpha)
        failed_refits += int(failed_in_test.sum())

    is_finite = np.isfinite(bands.ends).all((0, 1, 2))
    lower, upper = edges = bands.ends[..., is_finite]
    widths = (upper - lower).max((0, 1))
    distances_outside = np.maximum(lower - trials.true_contrasts, trials.true_contrasts - upper)
    return _Block(
        widths=widths,
        covers=(distances_outside <= _COVERAGE_TOLERANCE * widths).all((0, 1)),
        shows_similarity={
            name: np.compress(is_finite, shown) for name, shown in shows_similarity.items()
        },
        edge_sums=edges.sum(-1),
        failed_refits=failed_refits,
    )


def _proportion(
    successes_by_block: Iterable[Bool[np.ndarray, " trials"]], trial_count: int
) -> tuple[float, float]:
    """The share of successes among `trial_count` trials, and its binomial standard error.

    A trial that is in no block, because its fit or its band failed, counts as no success.
    """
    share = sum(int(successes.sum()) for successes in successes_by_block) / trial_count
    return share, float(np.sqrt(share * (1 - share) / trial_count))


def design_to_run(
    problem: Problem,
    designs: DesignsLike | None,
    allocation: VectorLike | None,
    settings: TrialSettings,
) -> ExactDesign:
    """Round designs to the problem's number of subjects. None stands for the optimal designs."""
    designs = solve(problem) if designs is None else designs
    if isinstance(designs, Solution):
        return as_run(problem, designs, allocation)
    if settings.fit_options.candidates:
        # The band over candidates needs no fit of the true shape, which may have too few doses.
        return rounded(problem, designs, allocation)
    return round_design(problem, designs, allocation=allocation)


def run_trials(design: ExactDesign, truth: Sequence[Group], settings: TrialSettings) -> Simulation:
    """Simulate and analyse the trials of a design, with data drawn from the groups `truth`."""
    problem = design.problem
    fit_options, options, tests, trial_count = settings
    tested = np.concatenate([group_design.points for group_design in design.designs])
    doses = band_doses(problem, truth, tested)
    trials = Trials(problem, truth, design, doses, options, fit_options)
    random = _Generators(
        data=options.random(streams.TRIAL_DATA),
        bands=options.random(streams.BANDS),
        bootstrap_test=options.random(streams.BOOTSTRAP_TEST),
    )
    block_sizes = np.diff([*range(0, trial_count, _TRIALS_PER_BLOCK), trial_count])
    attempts = [_simulate_block(trials, size, tests, random) for size in block_sizes]
    blocks = [block for block in attempts if block is not None]
    if sum(block.widths.size for block in blocks) < 2:
        raise CurveDesignError(
            "Nearly every simulated trial failed to fit. Use more subjects, or give limits for "
            "the parameters."
        )

    widths = np.concatenate([block.widths for block in blocks])
    coverage, coverage_error = _proportion((block.covers for block in blocks), trial_count)
    power = {}
    power_error = {}
    for test in tests:
        successes = [block.shows_similarity[test] for block in blocks]
        power[test], power_error[test] = _proportion(successes, trial_count)
    # A single contrast has no axis of its own in the result.
    contrasts = slice(None) if len(trials.true_contrasts) > 1 else 0
    lower, upper = np.sum([block.edge_sums for block in blocks], 0)[:, contrasts] / widths.size
    return Simulation(
        design=design,
        doses=trials.comparison.z,
        difference=trials.true_contrasts[contrasts, :, 0],
        lower=lower,
        upper=upper,
        width=float(widths.mean()),
        width_error=float(widths.std(ddof=1) / np.sqrt(widths.size)),
        median_width=float(np.median(widths)),
        coverage=coverage,
        coverage_error=coverage_error,
        power=power,
        power_error=power_error,
        failed_fits=trial_count - widths.size,
        failed_refits=sum(block.failed_refits for block in blocks),
        n=problem.n or 0,
        trials=trial_count,
        margin=options.margin,
        alpha=options.alpha,
        replicates=options.replicates,
        seed=options.seed,
        band=options.band,
        candidates=tuple(fit_options.candidates),
    )


def with_scenarios(
    simulation: Simulation, settings: TrialSettings, already_run: Mapping[int, Simulation]
) -> Simulation:
    """Add to a simulation the figures of its design under each scenario of the problem.

    `already_run` holds the simulations that need not be repeated, by the index of their scenario.
    """
    problem = simulation.design.problem
    listed = sampled_scenarios(problem.scenarios, LISTED_SCENARIOS)
    trials_per_scenario = max(
        settings.trials * LISTED_SCENARIOS // max(len(listed), 1), _MIN_TRIALS_PER_SCENARIO
    )
    settings = settings._replace(trials=min(settings.trials, trials_per_scenario))
    rows = []
    for k in listed:
        truth = guess(problem, k)
        changes = changes_of(problem.scenarios[k], names_of(problem))
        try:
            result = already_run.get(k) or run_trials(simulation.design, truth, settings)
        except CurveDesignError as error:
            row = ScenarioFigures(
                scenario=k + 1,
                changes=changes,
                width=np.nan,
                coverage=np.nan,
                fault=str(error),
                power=dict.fromkeys(settings.tests, np.nan),
            )
        else:
            row = ScenarioFigures(
                scenario=k + 1,
                changes=changes,
                width=result.width,
                coverage=result.coverage,
                power=result.power,
                trials=result.trials,
            )
        rows.append(row)
    return dataclasses.replace(simulation, scenarios=tuple(rows))


@with_keywords(*DECLARATIONS)
def simulate(
    problem: Problem,
    designs: DesignsLike | None = None,
    n: int | None = None,
    *,
    allocation: VectorLike | None = None,
    tests: Sequence[str] = TESTS,
    trials: int = TRIALS,
    replicates: int = REPLICATES,
    **keywords: object,
) -> Simulation:
    """Simulate trials of a design, to find the width and coverage of its band, and its power.

    Data are drawn from the problem's own guess, and then from each of its scenarios. Each trial is
    fitted and gets its band and tests as in `analyze`, but without the checks of assumptions.

    Args:
        problem: The study, whose curves and noise are taken as the truth. Observations that it has
            already taken are drawn anew in each trial.
        designs: The designs, which are rounded to whole subjects; the optimal ones by default.
        n: The number of new subjects in all groups together; the problem's by default.
        allocation: Each group's share of the subjects; by default the designs' own, or the study's.
        tests: Which tests of similarity to run if there is a margin, out of `"band"`, `"pointwise"`
            and `"bootstrap"`. By default, all that apply.
        trials: How many trials to simulate. With more than 20 scenarios, each of those gets fewer.
        replicates: The number of bootstrap samples in each trial.
        **keywords: How each trial is analysed.

    Returns:
        The mean band, its greatest width, its coverage and the power of each test, with Monte Carlo
        standard errors; and the main figures under each scenario.

    Raises:
        CurveDesignError: If n is missing or too small for the designs, the options do not go
            together, a true parameter lies outside its limits, or nearly every trial fails to fit.

    Examples:
        >>> lines = [cd.Group(cd.models.linear(0, 1), sigma=0.1, name=name) for name in "ab"]
        >>> problem = cd.Problem(lines, space=(0, 1))
        >>> simulation = cd.simulate(
        ...     problem, cd.Design([0, 1]), n=40, margin=0.5, trials=30, replicates=39
        ... )
        >>> round(simulation.width, 1), simulation.power["band"]
        (0.2, 1.0)
    """
    problem = with_subjects(problem, n)
    settings = TrialSettings.checked(problem, tests, trials, keywords | {"replicates": replicates})
    design = design_to_run(problem, designs, allocation, settings)
    return with_scenarios(run_trials(design, problem.groups, settings), settings, already_run={})
