"""The statistic W by constrained fits, where the shape is one more parameter of each group.

The groups share nothing, so each is constrained on its own, once for each candidate shape. To
choose among the combinations of shapes without fitting them all, each candidate is linearised at
its fit. It then has an excess deviance D, an estimate m of its target, and a variance v of that.
With the contrast's weights a, and one candidate for each group,

    W(z, δ) ≈ Σ D + (Σ a m - δ)² / Σ a² v.

D, a m and a² v are a candidate's terms, and are stacked on the first axis of one array.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...._estimation.data import Data
from ...._estimation.estimate import Estimate
from ...._estimation.tolerances import TINY
from ...._runtime.blocks import pick
from ...contrasts import ByContrast, Comparison
from ...fitting.candidates import Candidates
from ..base import Edges
from .budgets import SIGNS, budget_shares, widest_edges
from .edge_search import find_edges
from .profile import PENALTY_FACTOR, RETRY_SHARE, Profile

# The shapes are chosen by coordinate descent, with this many sweeps over the groups.
_SWEEPS = 2
# Every budget and candidate needs a search of its own. So C is divided in coarser steps than it is
# with tables, and each search gets fewer extra starting values than that for a known shape.
_BUDGET_STEPS = 12
_MAX_STARTS = 4
# Keeps a budget of 0 positive, for the search.
_MIN_BUDGET = 1e-9
# Stands for an open bound while bounds are added up, where infinities of both signs would give NaN.
_OPEN_BOUND = 1e100
# A weighted sum above this holds an open bound, however small its weight.
_MIN_OPEN_SUM = _OPEN_BOUND**0.5

_Terms = Float[np.ndarray, "3 candidates z sets"]


class _GroupInContrast(NamedTuple):
    """A group's weight in a contrast, with the profile and the terms of each of its candidates."""

    weight: float
    profiles: list[Profile]
    terms: _Terms


def _linearised_terms(
    weight: float, profiles: list[Profile], excess: Float[np.ndarray, "candidates sets"]
) -> _Terms:
    """D, a m and a² v of one group's candidates. D is infinite where a target does not exist."""
    estimate = weight * np.array([profile.estimate for profile in profiles])
    variance = (weight * np.array([profile.scale for profile in profiles])) ** 2
    exists = np.isfinite(estimate + variance)
    excess = np.where(exists, excess[:, None], np.inf)
    return np.array([excess, np.where(exists, estimate, 0.0), np.where(exists, variance, 1.0)])


def _chosen_terms(
    terms: _Terms, chosen: Int[np.ndarray, "z sets"]
) -> Float[np.ndarray, "3 z sets"]:
    """The terms of the candidate that is chosen at each z and for each data set."""
    return np.take_along_axis(terms, chosen[None, None], 1)[:, 0]


def _likeliest_shapes(
    groups: list[_GroupInContrast], truth: Float[np.ndarray, "z sets"]
) -> Int[np.ndarray, "groups z sets"]:
    """Choose a candidate for each group so as to minimise the linearised W at the true contrast."""
    chosen = np.array([group.terms[0].argmin(0) for group in groups])
    for _ in range(_SWEEPS):
        for k, group in enumerate(groups):
            others = (
                _chosen_terms(other.terms, chosen[j]) for j, other in enumerate(groups) if j != k
            )
            sum_of_others = sum(others, np.zeros((3, *truth.shape)))
            excess, estimate, variance = group.terms + sum_of_others[:, None]
            statistic = excess + (estimate - truth) ** 2 / (variance + TINY)
            chosen[k] = np.nan_to_num(statistic, nan=np.inf).argmin(0)
    return chosen


def _statistic_for_shapes(
    groups: list[_GroupInContrast],
    chosen: Int[np.ndarray, "groups z sets"],
    truth: Float[np.ndarray, "z sets"],
    is_needed: Bool[np.ndarray, "z sets"],
) -> Float[np.ndarray, "z sets"]:
    """W at the true contrast for the `chosen` candidates, or a little more; infinite if not needed.

    The groups are fitted in turn. For each, the later groups are linearised, and so act as one
    pseudo-observation with their summed variance. The last group must make up all that remains.
    """
    terms = np.array(
        [_chosen_terms(group.terms, shapes) for group, shapes in zip(groups, chosen, strict=True)]
    )
    statistic = np.where(is_needed, terms[:, 0].sum(0), np.inf)
    remaining = truth.copy()
    for k, (weight, profiles, _) in enumerate(groups):
        _, later_estimate, later_variance = terms[k + 1 :].sum(0)
        for candidate, profile in enumerate(profiles):
            points = np.nonzero(np.isfinite(statistic + remaining) & (chosen[k] == candidate))
            z_index, sets = points
            if not sets.size:
                continue
            value = (remaining - later_estimate)[points] / weight
            min_variance = profile.scale[points] ** 2 / PENALTY_FACTOR
            penalty_weight = 1 / (later_variance[points] / weight**2 + min_variance)
            start = profile.fits.theta[..., sets]
            _, reached, excess = profile.fit_constrained(
                z_index, sets, value, start, passes=1, penalty_weight=penalty_weight
            )
            if k == len(groups) - 1:
                # The slope of the penalty extrapolates W over the miss, as in `Profile.statistic`.
                excess += 2 * penalty_weight * (reached - value) ** 2
            statistic[points] += excess
            remaining[points] -= weight * reached
    return np.nan_to_num(statistic, nan=np.inf, posinf=np.inf)


class ShapeProfiles:
    """The profile likelihoods of every group's candidate shapes, for some data sets.

    Args:
        candidates: The shapes that each group may have.
        comparison: The contrasts, and the z at which they are tested.
        data: The data sets.
        noise: Their fits. Every candidate is fitted with the weights of these.
    """

    def __init__(
        self, candidates: Candidates, comparison: Comparison, data: Data, noise: Estimate
    ) -> None:
        self._shapes_by_group = candidates.parts
        self._comparison = comparison
        self._data = data
        self._candidate_fits = candidates.candidate_fits(data, noise)

    def _profile(self, group: int, candidate: int, sets: Int[np.ndarray, " chosen"]) -> Profile:
        """The profile likelihood of one group's own target, if it has one candidate shape."""
        return Profile(
            self._shapes_by_group[group][candidate],
            self._comparison._replace(weights=np.ones((1, 1))),
            self._data.of_groups([group]).pick(sets),
            pick(self._candidate_fits.fits[group][candidate], sets),
        )

    def statistic(self, truth: ByContrast, caps: ByContrast) -> Float[np.ndarray, " sets"]:
        """The largest W at the true contrasts, where each W is no more than its cap."""
        all_sets = np.arange(self._data.sets)
        profiles = [
            [self._profile(group, candidate, all_sets) for candidate in range(len(shapes))]
            for group, shapes in enumerate(self._shapes_by_group)
        ]
        excess = self._candidate_fits.excess
        largest = np.zeros(all_sets.size)
        for weights, true_value, cap in zip(self._comparison.weights, truth, caps, strict=True):
            used = np.flatnonzero(weights)
            groups = []
            for k in used:
                terms = _linearised_terms(weights[k], profiles[k], excess[k])
                groups.append(_GroupInContrast(weights[k], profiles[k], terms))
            is_fixed = np.all([profile.is_fixed for k in used for profile in profiles[k]], 0)
            is_needed = ~is_fixed & ~np.isnan(true_value)
            likeliest = _likeliest_shapes(groups, true_value)
            statistic = _statistic_for_shapes(groups, likeliest, true_value, is_needed)
            statistic = np.minimum(np.where(is_needed, statistic, 0.0), cap)

            # The linearisation can mislead, so the shapes with the least AIC get a second attempt.
            winners = np.broadcast_to(self._candidate_fits.winner[used, None], likeliest.shape)
            could_be_largest = statistic >= RETRY_SHARE * statistic.max(0)
            is_retried = is_needed & (winners != likeliest).any(0) & could_be_largest
            retried = _statistic_for_shapes(groups, winners, true_value, is_retried)
            largest = np.maximum(largest, np.minimum(statistic, retried).max(0))
        return largest

    def _signed_bounds(
        self, group: int, budgets: Float[np.ndarray, "budgets sets"], starts: int
    ) -> Float[np.ndarray, "2 budgets z sets"]:
        """The widest signed bounds of one group's target that any candidate has, on each budget."""
        z_count = len(self._comparison.z)
        signs = SIGNS[:, 0]
        widest = np.full((2, z_count, *budgets.shape), -np.inf)
        for candidate, excess in enumerate(self._candidate_fits.excess[group]):
            # A candidate first pays for fitting worse than the best, and is searched on the rest.
            # Each pair of a budget and a data set that can afford it is one data set of the search.
            budget_index, sets = np.nonzero(budgets >= excess)
            if not sets.size:
                continue
            rest = (budgets - excess)[budget_index, sets] + _MIN_BUDGET
            ends, is_open = find_edges(
                self._profile(group, candidate, sets),
                critical=np.tile(rest, (z_count, 1)),
                starts=min(starts, _MAX_STARTS),
            )
            bounds = signs * ends
            if self._comparison.is_of_doses:
                # If a plausible shape never reaches the effect, the dose has no upper bound.
                never_reaches = np.isnan(ends) & (signs > 0)
                bounds = np.where(is_open | never_reaches, _OPEN_BOUND, bounds)
            bounds = bounds.clip(None, _OPEN_BOUND)
            widest[..., budget_index, sets] = np.fmax(widest[..., budget_index, sets], bounds)
        return widest.swapaxes(1, 2)

    def edges(self, critical: Float[np.ndarray, " sets"], starts: int) -> Edges:
        """Find the edges of every contrast, by dividing `critical` among its groups."""
        known_bounds: dict[tuple[int, int], Float[np.ndarray, "2 budgets z sets"]] = {}
        by_contrast = []
        for weights in self._comparison.weights:
            groups = np.flatnonzero(weights)
            shares = budget_shares(groups.size, _BUDGET_STEPS if groups.size > 1 else 1)
            weighted_bounds = []
            for group in groups.tolist():
                # Contrasts of three or more groups have the same shares, and so the same bounds.
                key = (group, min(groups.size, 3))
                if key not in known_bounds:
                    budgets = shares[:, None] * critical
                    known_bounds[key] = self._signed_bounds(group, budgets, starts)
                # A negative weight turns the lower bound into the upper one.
                bounds = known_bounds[key] if weights[group] > 0 else known_bounds[key][::-1]
                weighted_bounds.append(abs(weights[group]) * bounds)
            by_contrast.append(widest_edges(weighted_bounds))
        ends = np.stack(by_contrast, 1)
        is_open = ~(np.abs(ends) < _MIN_OPEN_SUM)
        return Edges(np.where(is_open, SIGNS * np.inf, ends), is_open)
