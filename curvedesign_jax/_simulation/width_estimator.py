"""The objective of `simulated_design`: a design's expected band width, by simulation."""

import copy
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._analysis.options.comparing import CompareOptions
from .._analysis.options.fitting import FitOptions
from .._planning.rounding import ExactDesign
from .._planning.solution import Solution
from .._planning.solve import solve
from .._problem.problem import Problem, guess, rebuilt, under
from .._problem.scenario_table import scenario_weights
from .._runtime.errors import CurveDesignError
from .._scoring.allowed import has_too_many_doses
from . import streams
from .common_numbers import CommonDraws
from .trials import Trials, band_doses, doses_and_counts


class SearchEffort(NamedTuple):
    """How much simulation the search for a design gets. Trials are split among the scenarios.

    Attributes:
        critical_trials: The trials from which a design's critical value is estimated.
        width_trials: How many of those trials get a band, whose widths are averaged.
        finalist_factor: The finalists are compared on this many times as many trials of both kinds.
        quantiles: For each q here, designs are proposed that mix the optima at the quantiles q and
            1 - q of the estimates.
        changes: How many changed designs the local search tries, for two groups and one scenario.
        reported_trials: The trials behind the figures that the user gets.
        reported_replicates: The bootstrap samples in each of those.
    """

    critical_trials: int
    width_trials: int
    finalist_factor: int
    quantiles: tuple[float, ...]
    changes: int
    reported_trials: int
    reported_replicates: int


# A band is slow if each of its edges needs constrained fits.
_FOR_FAST_BANDS = SearchEffort(
    critical_trials=3072,
    width_trials=384,
    finalist_factor=4,
    quantiles=(0.3, 0.18, 0.08),
    changes=170,
    reported_trials=1000,
    reported_replicates=99,
)
_FOR_SLOW_BANDS = SearchEffort(
    critical_trials=384,
    width_trials=64,
    finalist_factor=2,
    quantiles=(0.18,),
    changes=16,
    reported_trials=240,
    reported_replicates=39,
)
# However many scenarios share the trials, each needs enough for a tail quantile and for a mean.
_MIN_CRITICAL_TRIALS = 256
_MIN_WIDTH_TRIALS = 32
# Every design is simulated under every scenario, so more than this are sampled down.
_MAX_SCENARIOS = 6


def _sample_scenarios(
    weights: Float[np.ndarray, " scenarios"],
) -> tuple[Int[np.ndarray, " chosen"], Float[np.ndarray, " chosen"]]:
    """The indices and shares of the scenarios to simulate: all of them, or a systematic sample."""
    if np.count_nonzero(weights) <= _MAX_SCENARIOS:
        return np.flatnonzero(weights), weights[weights > 0] / weights.sum()
    quantiles = (np.arange(_MAX_SCENARIOS) + 0.5) / _MAX_SCENARIOS
    sample = np.searchsorted(np.cumsum(weights) / weights.sum(), quantiles)
    chosen, counts = np.unique(sample, return_counts=True)
    return chosen, counts / _MAX_SCENARIOS


def _mean_width(widths: Float[np.ndarray, " trials"]) -> float:
    """The mean width, in which a trial without a band counts as the widest that has one."""
    is_finite = np.isfinite(widths)
    widest = widths[is_finite].max(initial=0) or np.inf
    return np.where(is_finite, widths, widest).mean()


class WidthEstimator:
    """Estimates the expected band width of any design, on common random numbers.

    Args:
        problem: The study, with its number of subjects.
        solution: The large-sample optimum, whose doses set the grid of every design's band.
        options: Which band the analysis will use, and the seed.
        fit_options: What the analysis will fit.
        examples: Designs to try in turn. The first that can be fitted shows if the band is fast.

    Attributes:
        truths: The groups under each scenario that is simulated.
        shares: The weight of each of those scenarios.
        is_fast: Whether a trial's band is cheap.
        effort: How much simulation the search can afford with this band.
    """

    def __init__(
        self,
        problem: Problem,
        solution: Solution,
        options: CompareOptions,
        fit_options: FitOptions,
        examples: list[ExactDesign],
    ) -> None:
        self.problem = problem
        self.options = options
        self.fit_options = fit_options
        self._stream = streams.WIDTHS_IN_SEARCH
        self._trial_factor = 1
        self._known_widths: dict[tuple[tuple[float, ...], ...], float] = {}

        weights = scenario_weights(problem.scenarios)
        chosen, self.shares = _sample_scenarios(
            np.ones(weights.size) if problem.robust == "maximin" else weights
        )
        self.truths = [guess(problem, k) for k in chosen]
        tested = np.concatenate([design.points for design in solution.designs])
        self._band_doses = [band_doses(problem, truth, tested) for truth in self.truths]

        # A maximin study measures each scenario's width against that of the scenario's own optimum.
        # With candidates that optimum is no yardstick, since it cannot tell the shapes apart.
        self._is_maximin = problem.robust == "maximin" and not fit_options.candidates
        self._yardsticks = np.ones(chosen.size)
        if self._is_maximin:
            problems = (rebuilt(under(problem, truth), max_doses=None) for truth in self.truths)
            # The criterion is a variance, so its root is in proportion to a width.
            self._yardsticks = np.sqrt([float(solve(single).value) for single in problems])

        example = next(filter(self._can_fit, examples), examples[0])
        self.is_fast = self.trials(example).method.is_fast
        self.effort = _FOR_FAST_BANDS if self.is_fast else _FOR_SLOW_BANDS

    def _can_fit(self, design: ExactDesign) -> bool:
        try:
            self.trials(design)
        except CurveDesignError:
            return False
        return True

    def with_new_draws(self) -> "WidthEstimator":
        """A copy with other random numbers and more trials, to compare the finalists."""
        other = copy.copy(self)
        vars(other).pop("_draws", None)
        other._stream = streams.WIDTHS_OF_FINALISTS
        other._trial_factor = self.effort.finalist_factor
        other._known_widths = {}
        return other

    def trials(self, design: ExactDesign, scenario: int = 0) -> Trials:
        """The trials of a design under one of the `truths`."""
        return Trials(
            self.problem,
            self.truths[scenario],
            design,
            self._band_doses[scenario],
            self.options,
            self.fit_options,
        )

    def _per_scenario(self, trial_count: int) -> int:
        return self._trial_factor * trial_count // len(self.truths)

    @property
    def _critical_trials(self) -> int:
        return max(self._per_scenario(self.effort.critical_trials), _MIN_CRITICAL_TRIALS)

    @property
    def _width_trials(self) -> int:
        return max(self._per_scenario(self.effort.width_trials), _MIN_WIDTH_TRIALS)

    @functools.cached_property
    def _draws(self) -> CommonDraws:
        random = self.options.random(self._stream)
        return CommonDraws(random, len(self.problem.groups), self._critical_trials)

    def _widths_by_scenario(self, design: ExactDesign) -> Float[np.ndarray, " scenarios"]:
        by_scenario = [self.trials(design, k) for k in range(len(self.truths))]
        means = []
        for trials in by_scenario:
            data = trials.draw(self._critical_trials, self._draws)
            means.append(_mean_width(trials.approximate_widths(data, self._width_trials)))
        return np.array(means)

    def width(self, design: ExactDesign | None) -> float:
        """The mean of the band's greatest width, averaged over the scenarios.

        In a maximin study it is the worst scenario's, relative to that scenario's own optimum. It
        is infinite for None, and for a design that has too many doses or cannot be analysed.
        """
        if design is None or has_too_many_doses(self.problem, design.designs):
            return np.inf
        key = tuple(tuple(np.append(doses, counts)) for doses, counts in doses_and_counts(design))
        if key not in self._known_widths:
            try:
                widths = self._widths_by_scenario(design)
            except CurveDesignError:
                return np.inf
            self._known_widths[key] = float(
                (widths / self._yardsticks).max() if self._is_maximin else self.shares @ widths
            )
        return self._known_widths[key]
