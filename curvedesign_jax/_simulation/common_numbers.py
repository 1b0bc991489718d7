"""Judging designs by their expected band width, on the same random numbers for all of them.

A group's subjects stand in a row by dose, and each keeps its own error in every design. Designs
that are alike then see nearly the same data, and their difference is known far better than either.
"""

import copy
import functools
from typing import Any

import numpy as np

from .._analysis.settings import Settings
from .._estimation.data import Data
from .._planning.plans import has_too_many_doses
from .._planning.rounding import ExactDesign
from .._planning.solution import Solution
from .._planning.solve import solve
from .._problem.problem import Problem, guesses, rebuilt, under
from .._runtime.errors import CurveDesignError
from .._theory.task import Atoms
from .trials import Fitting, Trials, true_doses

# Trials for the critical value and for the width: when they are cheap, and when each needs fits.
_TRIALS = {True: (3072, 384), False: (384, 64)}
# A larger group's subjects share this many errors, and more scenarios are sampled down to this.
_MOST_ERRORS = 400
_MOST_SCENARIOS = 6


def _counted(design: ExactDesign) -> list[Atoms]:
    return [Atoms(d.points, c) for d, c in zip(design.designs, design.counts, strict=True)]


def _sampled(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The scenarios that are simulated, and their shares: all, or a systematic sample."""
    if np.count_nonzero(weights) <= _MOST_SCENARIOS:
        return np.flatnonzero(weights), weights[weights > 0] / weights.sum()
    marks = (np.arange(_MOST_SCENARIOS) + 0.5) / _MOST_SCENARIOS
    chosen, counts = np.unique(
        np.searchsorted(np.cumsum(weights) / weights.sum(), marks), return_counts=True
    )
    return chosen, counts / _MOST_SCENARIOS


class WidthEstimator:
    """Gives designs their expected width, on one set of random numbers.

    Attributes:
        truths: The groups under each scenario that is simulated.
        shares: Those scenarios' weights.
        quick: Whether a trial's band is cheap.
    """

    def __init__(
        self,
        problem: Problem,
        solution: Solution,
        settings: Settings,
        fitting: Fitting,
        known: list[Any],
    ) -> None:
        self.problem = problem
        self.settings = settings
        self.fitting = fitting
        self._stream = 5
        self._more = 1
        weights = np.array([float(each.weight) for each in problem.scenarios] or [1.0])
        chosen, self.shares = _sampled(
            np.ones(weights.size) if problem.robust == "maximin" else weights
        )
        self.truths = [guesses(problem)[k] for k in chosen]
        tested = np.concatenate([design.points for design in solution.designs])
        self._doses = [true_doses(problem, groups, tested) for groups in self.truths]
        self._units = np.ones(chosen.size)
        # Over candidates, a scenario's own optimum is no yardstick: it cannot tell shapes apart.
        self._is_maximin = problem.robust == "maximin" and not fitting.candidates
        if self._is_maximin:
            alone = (rebuilt(under(problem, groups), max_doses=None) for groups in self.truths)
            self._units = np.sqrt([float(solve(each).value) for each in alone])
        first = self.trials(next(filter(self._can_fit, known), known[0]))
        self.quick = first.tabulated or settings.band == "wald"
        self._seen: dict[Any, float] = {}

    def _can_fit(self, design: ExactDesign | None) -> bool:
        try:
            return design is not None and bool(self.trials(design))
        except CurveDesignError:
            return False

    def with_new_draws(self) -> "WidthEstimator":
        """A judge with other random numbers, and more of them."""
        other = copy.copy(self)
        vars(other).pop("_numbers", None)
        other._stream = 6
        other._more = 4 if self.quick else 2
        other._seen = {}
        return other

    def trials(self, design: ExactDesign, scenario: int = 0) -> Trials:
        """The trials of a design under one scenario."""
        return Trials(
            self.problem,
            self.truths[scenario],
            _counted(design),
            self._doses[scenario],
            self.settings,
            self.fitting,
        )

    @property
    def _counts(self) -> tuple[int, int]:
        many, few = (self._more * count // len(self.truths) for count in _TRIALS[self.quick])
        return max(many, 256), max(few, 32)

    @functools.cached_property
    def _numbers(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """By group, the running sums of its subjects' errors, and a quantile for its variance."""
        random = self.settings.random(self._stream)
        shape = (_MOST_ERRORS, self._counts[0])
        return [
            (
                np.pad(random.standard_normal(shape, np.float32).cumsum(0), ((1, 0), (0, 0))),
                random.uniform(size=shape[1]),
            )
            for _ in self.problem.groups
        ]

    def data(self, trials: Trials) -> Data:
        """The data of a design's trials, from the common random numbers."""
        from scipy import special

        regression = trials.regression
        means = np.zeros((*trials.expected.shape[:2], self._counts[0]))
        within = np.zeros_like(means)
        for k, (arm, (sums, quantile)) in enumerate(
            zip(regression.arms, self._numbers, strict=True)
        ):
            cells = arm.doses.size
            if cells > _MOST_ERRORS // 2:
                raise CurveDesignError("A design has too many doses to simulate.")
            ends = (arm.counts.cumsum() / arm.counts.sum() * (_MOST_ERRORS - cells)).round()
            edges = np.append(0, ends).astype(int) + np.arange(cells + 1)
            errors = np.diff(sums[edges].astype(float), axis=0) / np.sqrt(np.diff(edges))[:, None]
            expected = trials.expected[:cells, k]
            scale = 1 / trials.true_fit.weights[:cells, k]
            means[:cells, k] = arm.family.at_scores(errors, expected, arm.counts[:, None], scale)
            if arm.noise.has_scale and (degrees_of_freedom := arm.counts.sum() - cells):
                # Only their sum enters the estimate of sigma, so each cell gets its share of that.
                squares = 2 * special.gammaincinv(degrees_of_freedom / 2, quantile)
                shares = (arm.counts[:, None] - 1) / degrees_of_freedom
                within[:cells, k] = squares * shares * scale * arm.family.variance(expected)
        within = within if regression.by_cell else within.sum(0, keepdims=True)
        return Data(regression.data.cells, means, within)

    def width(self, design: ExactDesign | None) -> float:
        """The mean of the band's greatest width; infinite for a design that cannot be analysed."""
        if design is None or has_too_many_doses(self.problem, design.designs):
            return np.inf
        key = tuple(tuple(np.append(*each)) for each in _counted(design))
        if key not in self._seen:
            try:
                each = [self.trials(design, k) for k in range(len(self.truths))]
                widths = [own.quick_widths(self.data(own), self._counts[1]) for own in each]
            except CurveDesignError:
                return np.inf
            # A trial without a band counts as the widest that has one.
            means = np.array(
                [
                    np.where(np.isfinite(w), w, w[np.isfinite(w)].max(initial=0) or np.inf).mean()
                    for w in widths
                ]
            )
            self._seen[key] = float(
                (means / self._units).max() if self._is_maximin else self.shares @ means
            )
        return self._seen[key]
