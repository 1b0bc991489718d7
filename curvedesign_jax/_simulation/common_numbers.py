"""Judging designs by their expected band width, on the same random numbers for all of them.

A group's subjects stand in a row by dose, and each keeps its own error in every design. Designs
that are alike then see nearly the same data, and their difference is known far better than either.
"""

import copy
import functools
from typing import Any

import numpy as np
from jaxtyping import Float

from .._analysis.options.comparing import CompareOptions
from .._analysis.options.fitting import FitOptions
from .._estimation.arm import Arm
from .._estimation.drawing import BySet
from .._planning.plans import has_too_many_doses
from .._planning.rounding import ExactDesign
from .._planning.solution import Solution
from .._planning.solve import solve
from .._problem.problem import Problem, guesses, rebuilt, under
from .._runtime.errors import CurveDesignError
from .._theory.task import Atoms
from .trials import Trials, true_doses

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


class _CommonDraws:
    """A `RandomSource` that gives each subject of a group the same error in every design."""

    def __init__(self, random: np.random.Generator, groups: int, trials: int) -> None:
        self._running_sums = []
        self._variance_quantiles = []
        for _ in range(groups):
            errors = random.standard_normal((_MOST_ERRORS, trials), np.float32)
            self._running_sums.append(np.pad(errors.cumsum(0), ((1, 0), (0, 0))))
            self._variance_quantiles.append(random.uniform(size=trials))

    def means(self, group: int, arm: Arm, expected: BySet, scale: BySet) -> BySet:
        cells = arm.doses.size
        if cells > _MOST_ERRORS // 2:
            raise CurveDesignError("A design has too many doses to simulate.")
        ends = (arm.counts.cumsum() / arm.counts.sum() * (_MOST_ERRORS - cells)).round()
        edges = np.append(0, ends).astype(int) + np.arange(cells + 1)
        sums = np.diff(self._running_sums[group][edges].astype(float), axis=0)
        return arm.family.at_scores(sums.T / np.sqrt(np.diff(edges)), expected, arm.counts, scale)

    def chi_squares(
        self, group: int, degrees_of_freedom: Float[np.ndarray, " cells"], sets: int
    ) -> BySet:
        from scipy.special import gammaincinv

        if not (total := degrees_of_freedom.sum()):
            return np.zeros((sets, degrees_of_freedom.size))
        # Only their sum enters the estimate of sigma, so each cell gets its share of that.
        squares = 2 * gammaincinv(total / 2, self._variance_quantiles[group])
        return np.outer(squares, degrees_of_freedom / total)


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
        options: CompareOptions,
        fit_options: FitOptions,
        known: list[Any],
    ) -> None:
        self.problem = problem
        self.options = options
        self.fit_options = fit_options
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
        self._is_maximin = problem.robust == "maximin" and not fit_options.candidates
        if self._is_maximin:
            alone = (rebuilt(under(problem, groups), max_doses=None) for groups in self.truths)
            self._units = np.sqrt([float(solve(each).value) for each in alone])
        first = self.trials(next(filter(self._can_fit, known), known[0]))
        self.quick = first.method.is_fast
        self._seen: dict[Any, float] = {}

    def _can_fit(self, design: ExactDesign | None) -> bool:
        try:
            return design is not None and bool(self.trials(design))
        except CurveDesignError:
            return False

    def with_new_draws(self) -> "WidthEstimator":
        """A judge with other random numbers, and more of them."""
        other = copy.copy(self)
        vars(other).pop("_draws", None)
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
            self.options,
            self.fit_options,
        )

    @property
    def _counts(self) -> tuple[int, int]:
        many, few = (self._more * count // len(self.truths) for count in _TRIALS[self.quick])
        return max(many, 256), max(few, 32)

    @functools.cached_property
    def _draws(self) -> _CommonDraws:
        random = self.options.random(self._stream)
        return _CommonDraws(random, len(self.problem.groups), self._counts[0])

    def width(self, design: ExactDesign | None) -> float:
        """The mean of the band's greatest width; infinite for a design that cannot be analysed."""
        if design is None or has_too_many_doses(self.problem, design.designs):
            return np.inf
        key = tuple(tuple(np.append(*each)) for each in _counted(design))
        if key not in self._seen:
            try:
                each = [self.trials(design, k) for k in range(len(self.truths))]
                widths = [
                    own.quick_widths(own.draw(self._counts[0], self._draws), self._counts[1])
                    for own in each
                ]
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
