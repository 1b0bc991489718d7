"""W of a contrast by constrained fits, where the shape is one more parameter of each group.

The groups share nothing, so each is pinned on its own, as each of its candidates.
"""

import numpy as np
from jaxtyping import Float, Int

from ...._estimation.data import Data
from ...._estimation.estimate import Estimate
from ...._runtime.blocks import pick
from ...contrasts import ByContrast, Comparison
from ...fitting.candidates import Candidates
from .budgets import SIGNS, best_edges, budget_shares
from .profile import STIFF, Edges, Profile, edges

_SWEEPS = 2
_BUDGETS = 12
_MOST_STARTS = 4
# Stands for an open end while reaches are added up, where infinities would cancel.
_OPEN = 1e100


class ShapeProfiles:
    """The profiles of every group's candidates, for some data sets."""

    def __init__(
        self, candidates: Candidates, comparison: Comparison, data: Data, noise: Estimate
    ) -> None:
        self._parts = candidates.parts
        self._comparison = comparison
        self._data = data
        self._contest = candidates.candidate_fits(data, noise)

    def _profile(self, group: int, candidate: int, sets: np.ndarray) -> Profile:
        return Profile(
            self._parts[group][candidate],
            self._comparison._replace(weights=np.ones((1, 1))),
            self._data.of([group]).pick(sets),
            pick(self._contest.fits[group][candidate], sets),
        )

    def _likeliest(
        self, terms: list[np.ndarray], truth: Float[np.ndarray, "z sets"]
    ) -> Int[np.ndarray, "members z sets"]:
        """The candidates with the least W, were each one linear. `terms` have D, a m and a² v."""
        chosen = np.array([own[0].argmin(0) for own in terms])
        for k in list(range(len(terms))) * _SWEEPS:
            others = (_taken(own, chosen[j]) for j, own in enumerate(terms) if j != k)
            excess, response, spread = terms[k] + sum(others, np.zeros((3, *truth.shape)))[:, None]
            value = excess + (response - truth) ** 2 / (spread + 1e-300)
            chosen[k] = np.nan_to_num(value, nan=np.inf).argmin(0)
        return chosen

    def _pinned(
        self,
        members: list[tuple[float, list[Profile], np.ndarray]],
        chosen: Int[np.ndarray, "members z sets"],
        truth: Float[np.ndarray, "z sets"],
        needed: np.ndarray,
    ) -> Float[np.ndarray, "z sets"]:
        """W with these candidates, or a little more: each group leaves the rest to the next."""
        terms = np.array([_taken(own, x) for (*_, own), x in zip(members, chosen, strict=True)])
        total = np.where(needed, terms[:, 0].sum(0), np.inf)
        left = truth.copy()
        for k, (weight, profiles, _) in enumerate(members):
            _, response, spread = terms[k + 1 :].sum(0)
            for number, profile in enumerate(profiles):
                lanes = np.nonzero(np.isfinite(total + left) & (chosen[k] == number))
                if not lanes[0].size:
                    continue
                value = (left - response)[lanes] / weight
                stiffness = 1 / (spread[lanes] / weight**2 + profile.scale[lanes] ** 2 / STIFF)
                start = profile.fits.theta[..., lanes[1]]
                _, reached, excess = profile.at(lanes[0], lanes[1], value, start, 1, stiffness)
                if k == len(members) - 1:
                    excess += 2 * stiffness * (reached - value) ** 2
                total[lanes] += excess
                left[lanes] -= weight * reached
        return np.nan_to_num(total, nan=np.inf, posinf=np.inf)

    def statistic(self, truth: ByContrast, caps: ByContrast) -> Float[np.ndarray, " sets"]:
        """The largest W at the true contrasts, where each is no more than its cap."""
        every = np.arange(self._data.sets)
        profiles = [
            [self._profile(k, number, every) for number in range(len(own))]
            for k, own in enumerate(self._parts)
        ]
        largest = np.zeros(every.size)
        for weights, own, cap in zip(self._comparison.weights, truth, caps, strict=True):
            groups = np.flatnonzero(weights)
            members = [
                (weights[k], profiles[k], _terms(weights[k], profiles[k], self._contest.excess[k]))
                for k in groups
            ]
            is_forced = np.all([each.forced for k in groups for each in profiles[k]], 0)
            needed = ~is_forced & ~np.isnan(own)
            likeliest = self._likeliest([terms for *_, terms in members], own)
            least = np.where(needed, self._pinned(members, likeliest, own, needed), 0.0)
            least = np.minimum(least, cap)
            # Another choice can matter only where W could be the largest of its data set.
            winners = np.broadcast_to(self._contest.winner[groups, None], likeliest.shape)
            needed &= (winners != likeliest).any(0) & (least >= 0.6 * least.max(0))
            least = np.minimum(least, self._pinned(members, winners, own, needed))
            largest = np.maximum(largest, least.max(0))
        return largest

    def _reach(
        self, group: int, spent: Float[np.ndarray, "budgets sets"], starts: int
    ) -> np.ndarray:
        """How far down and up a group's target gets on each budget, as (2, budgets, z, sets)."""
        count = len(self._comparison.z)
        found = np.full((2, count, *spent.shape), -np.inf)
        for number, excess in enumerate(self._contest.excess[group]):
            budgets, sets = np.nonzero(spent >= excess)
            if not sets.size:
                continue
            left = np.tile((spent - excess)[budgets, sets] + 1e-9, (count, 1))
            ends, is_open = edges(
                self._profile(group, number, sets), left, min(starts, _MOST_STARTS)
            )
            reach = SIGNS[:, 0] * ends
            if self._comparison.is_of_doses:
                # A candidate that stands, and never reaches the effect, leaves the dose unbounded.
                reach = np.where(is_open | (np.isnan(ends) & (SIGNS[:, 0] > 0)), _OPEN, reach)
            found[..., budgets, sets] = np.fmax(found[..., budgets, sets], reach.clip(None, _OPEN))
        return found.swapaxes(1, 2)

    def edges(self, critical: Float[np.ndarray, " sets"], starts: int) -> Edges:
        """The bands, as (2, contrasts, z, sets)."""
        reaches: dict[tuple[int, int], np.ndarray] = {}
        found = []
        for weights in self._comparison.weights:
            groups = np.flatnonzero(weights)
            shares = budget_shares(groups.size, _BUDGETS if groups.size > 1 else 1)
            terms = []
            for k in groups.tolist():
                if (key := (k, min(groups.size, 3))) not in reaches:
                    reaches[key] = self._reach(k, shares[:, None] * critical, starts)
                terms.append(abs(weights[k]) * reaches[key][:: int(np.sign(weights[k]))])
            found.append(best_edges(terms))
        ends = np.stack(found, 1)
        is_open = ~(np.abs(ends) < _OPEN**0.5)
        return Edges(np.where(is_open, SIGNS * np.inf, ends), is_open)


def _terms(
    weight: float, profiles: list[Profile], excess: Float[np.ndarray, "candidates sets"]
) -> Float[np.ndarray, "3 candidates z sets"]:
    response = weight * np.array([each.estimate for each in profiles])
    spread = (weight * np.array([each.scale for each in profiles])) ** 2
    exists = np.isfinite(response + spread)
    excess = np.where(exists, excess[:, None], np.inf)
    return np.array([excess, np.where(exists, response, 0.0), np.where(exists, spread, 1.0)])


def _taken(terms: np.ndarray, chosen: Int[np.ndarray, "z sets"]) -> Float[np.ndarray, "3 z sets"]:
    return np.take_along_axis(terms, chosen[None, None], 1)[:, 0]
