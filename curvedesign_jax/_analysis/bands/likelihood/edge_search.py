"""The edges of one contrast's likelihood band, by a root search along its profile likelihood.

√W is nearly linear in the distance from the estimate. So each edge is bracketed by extrapolation,
and then found by regula falsi with an occasional bisection.

A fit that stops in a local minimum makes W too large, and the band too narrow. So each edge is
tried again from starting values that cover the plausible values of each curve's nonlinear
parameters.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...._estimation.descent import Bounds
from ...._estimation.refits import local_fits
from ..base import Edges
from .profile import PENALTY_FACTOR, Profile

# An edge is found when √W is this close to √C, or when its bracket has this relative width.
_TOLERANCE = 1e-4
_MAX_STEPS = 30
# Regula falsi can stall at one end of its bracket, so one step in this many is a bisection.
_STEPS_PER_BISECTION = 4
# Where W is flat, an extrapolation would go too far. It multiplies the distance by this at most.
_MAX_GROWTH = 4.0
# A step that adds less than this share to the distance shows that the contrast can go no further.
_MIN_PROGRESS = 1e-6

# How often the search may move an edge to a better local minimum, and go on from there.
_MAX_RESTARTS = 4
# This many of a model's starting values are screened, for each one that is wanted.
_SCREENED_PER_START = 16
# A restart aims at the first multiple of the edge's distance, and counts if it passes the second.
_RESTART_AIM = 1.002
_RESTART_MIN_GAIN = 1.001

# An edge is open if a ratio of doses is still accepted this far from its estimate; or if √W stays
# below this share of √C; or if a dose parameter is on its limit, to this relative tolerance.
_MAX_LOG_RATIO = np.log(1e8)
_MIN_SHARE_OF_CRITICAL = 0.98
_ON_LIMIT = 1e-6

# Positions in the flat arrays of `_EdgeSearch`.
_EdgeIndices = Int[np.ndarray, " edges"]


class _Starts(NamedTuple):
    """Extra starting values for one group's curve.

    Attributes:
        sets: The data set that each start belongs to, in increasing order.
    """

    group: int
    theta: Float[np.ndarray, "parameters starts"]
    sets: Int[np.ndarray, " starts"]


def _plausible_starts(
    profile: Profile, group: int, critical: Float[np.ndarray, " sets"], count: int
) -> _Starts:
    """Up to `count` parameter values of one group for each data set, with an excess deviance ≤ C.

    They are chosen from a sample of the model's own starting values. For a built-in model, only the
    linear parameters of each are fitted. A user's model is fitted in full.
    """
    arm = profile.regression.arms[group]
    sets = np.arange(critical.size)
    # The seed is fixed, so that the edges do not depend on the user's.
    shuffled = np.random.default_rng(0).permutation(arm.starts.shape[1])
    sample = arm.starts[:, shuffled[: _SCREENED_PER_START * count]]
    source = sets.repeat(sample.shape[1])
    is_linear = arm.enters_linearly[:, None]
    fitted_theta = profile.regression.by_group(profile.fits.theta)[group]
    start = np.where(is_linear, fitted_theta[:, source], np.tile(sample, sets.size))
    is_held = ~is_linear & arm.space.is_builtin
    screened = local_fits(
        profile.regression.part(group),
        profile.data.of_groups([group]).pick(source),
        start[:, None],
        profile.fits.weights[:, [group]][..., source],
        Bounds(*(np.where(is_held, start, limit)[:, None] for limit in arm.bounds)),
        passes=1 if arm.space.is_builtin else 2,
    )
    max_deviance = (profile.min_deviances[group] + critical)[source]
    is_plausible = (screened.misfit[0] <= max_deviance).reshape(sets.size, -1)

    # The starts are spread evenly over the plausible ones, sorted by the first nonlinear parameter.
    first_nonlinear = screened.theta[np.argmin(arm.enters_linearly), 0].reshape(is_plausible.shape)
    order = np.argsort(np.where(is_plausible, first_nonlinear, np.inf))
    last_rank = np.maximum(is_plausible.sum(1, keepdims=True) - 1, 0)
    ranks = (np.linspace(0, 1, count) * last_rank).round().astype(int)
    chosen = np.unique(np.take_along_axis(order, ranks, 1) + sample.shape[1] * sets[:, None])
    chosen = chosen[is_plausible.ravel()[chosen]]
    return _Starts(group, screened.theta[:, 0, chosen], source[chosen])


class _EdgeSearch:
    """The state of the searches for all edges of one contrast, which advance together.

    There is an edge for each side, z and data set. Every array has one entry for each edge, on its
    last axis. A distance is measured from the estimate, outwards.

    Attributes:
        z_index: The position of the edge's z.
        sets: The position of its data set.
        sign: -1 for a lower edge, and 1 for an upper one.
        root_critical: √C.
        inside: The furthest distance that is known to be in the band, and √W there, as two rows.
        outside: The nearest distance that is known to be beyond the band, and √W there. Both are
            infinite until the edge is bracketed.
        theta: The parameters of the fit at `inside`, from which the next fit starts.
        is_searched: Whether the contrast exists and can vary, and C is finite.
    """

    def __init__(self, profile: Profile, critical: Float[np.ndarray, "z sets"]) -> None:
        self.profile = profile
        self.shape = (2, *profile.estimate.shape)
        side, self.z_index, self.sets = (index.ravel() for index in np.indices(self.shape))
        self.sign = 2.0 * side - 1
        self.root_critical = np.sqrt(critical)[self.z_index, self.sets]
        self.estimate = profile.estimate[self.z_index, self.sets]
        self.scale = profile.scale[self.z_index, self.sets]
        self.theta = profile.fits.theta[..., self.sets]
        self.inside = np.zeros((2, side.size))
        self.outside = np.full((2, side.size), np.inf)
        is_fixed = profile.is_fixed[self.z_index, self.sets]
        self.is_searched = ~is_fixed & np.isfinite(self.estimate + self.root_critical)
        self.max_distance = _MAX_LOG_RATIO if profile.comparison.is_of_doses else np.inf

    def _predicted_distance(self, edges: _EdgeIndices) -> Float[np.ndarray, " edges"]:
        """The distance at which √W reaches √C, if it is linear through the points known so far."""
        inner, inner_root = self.inside[:, edges]
        outer, outer_root = self.outside[:, edges]
        goal = self.root_critical[edges]
        with np.errstate(all="ignore"):
            # A failed fit has an infinite W, which leaves only bisection.
            share = np.where(
                np.isfinite(outer_root), (goal - inner_root) / (outer_root - inner_root), 0.5
            )
            interpolated = inner + (outer - inner) * share
            growth = np.minimum(goal / inner_root, _MAX_GROWTH)
            # The first step goes to the edge of a Wald band.
            extrapolated = np.where(inner > 0, inner * growth, goal * self.scale[edges])
        return np.where(np.isfinite(outer), interpolated, extrapolated)

    def _fit_at(
        self,
        edges: _EdgeIndices,
        distance: Float[np.ndarray, " edges"],
        start: Float[np.ndarray, "slots groups edges"],
    ) -> tuple[
        Float[np.ndarray, "slots groups edges"],
        Float[np.ndarray, " edges"],
        Float[np.ndarray, " edges"],
    ]:
        """Fit with the contrast held near a distance from its estimate.

        Returns:
            The parameters, the distance that each fit ended at, and √W there.
        """
        sign, estimate, scale = self.sign[edges], self.estimate[edges], self.scale[edges]
        # A penalised fit near the edge falls short by about this much, so it aims further by it.
        shortfall = (self.root_critical[edges] * scale) ** 2 / (
            PENALTY_FACTOR * np.maximum(distance, scale)
        )
        value = estimate + sign * (distance + shortfall)
        fitted = self.profile.fit_constrained(self.z_index[edges], self.sets[edges], value, start)
        reached = np.where(
            np.isfinite(fitted.excess), sign * (fitted.contrast - estimate), distance
        )
        return fitted.theta, reached, np.sqrt(fitted.excess)

    def converge(self, edges: _EdgeIndices) -> None:
        """Bracket some edges, and narrow each bracket until its edge is found or cannot move."""
        for step in range(1, _MAX_STEPS + 1):
            if not edges.size:
                return
            inner = self.inside[0, edges]
            outer = self.outside[0, edges]
            distance = self._predicted_distance(edges)
            if step % _STEPS_PER_BISECTION == 0:
                distance = np.where(np.isfinite(outer), (inner + outer) / 2, distance)
            theta, reached, root = self._fit_at(edges, distance, self.theta[..., edges])

            is_in_band = root <= self.root_critical[edges] + _TOLERANCE
            new_inner = is_in_band & (reached > inner)
            new_outer = ~is_in_band & (reached < outer)
            self.theta[..., edges[new_inner]] = theta[..., new_inner]
            self.inside[:, edges[new_inner]] = reached[new_inner], root[new_inner]
            self.outside[:, edges[new_outer]] = (
                np.maximum(reached, inner)[new_outer],
                root[new_outer],
            )

            is_stuck = is_in_band & (reached <= inner * (1 + _MIN_PROGRESS))
            is_too_far = self.inside[0, edges] > self.max_distance
            is_on_edge = np.abs(root - self.root_critical[edges]) <= _TOLERANCE
            is_narrow = self.outside[0, edges] <= self.inside[0, edges] * (1 + _TOLERANCE)
            edges = edges[~(is_stuck | is_too_far | is_on_edge | is_narrow)]

    def restart(self, edges: _EdgeIndices, starts_by_group: list[_Starts]) -> _EdgeIndices:
        """Look for a better local minimum just beyond some edges, from other starting values.

        Returns:
            The edges that moved outwards. They have lost their brackets, and must converge again.
        """
        regression = self.profile.regression
        before = self.inside[0].copy()
        for group, start_theta, start_sets in starts_by_group:
            # Each edge is tried once from every start of its data set.
            first_start = np.searchsorted(start_sets, self.sets[edges])
            counts = np.bincount(start_sets, minlength=self.sets.max() + 1)[self.sets[edges]]
            tried = edges.repeat(counts)
            if not tried.size:
                continue
            first_try = counts.cumsum() - counts
            start_of_try = np.arange(tried.size) + (first_start - first_try).repeat(counts)
            start = self.theta[..., tried]
            start[regression.slots[group], group] = start_theta[:, start_of_try]
            # Shared parameters must start from the same value in every group.
            start[regression.own_slots :] = start[regression.own_slots :, [group]]

            distance = self.inside[0, tried]
            theta, reached, root = self._fit_at(tried, _RESTART_AIM * distance, start)
            is_in_band = root < self.root_critical[tried]
            better = np.flatnonzero(is_in_band & (reached > _RESTART_MIN_GAIN * distance))
            # Of several tries at one edge the last is kept, so the least W comes last.
            better = better[np.argsort(-root[better])]
            self.theta[..., tried[better]] = theta[..., better]
            self.outside[:, tried[better]] = np.inf
            self.inside[:, tried[better]] = reached[better], root[better]
        return np.flatnonzero(self.inside[0] > before)

    def ends(self) -> Float[np.ndarray, "2 z sets"]:
        """The value of the contrast at each edge, interpolated within its bracket if it has one."""
        is_bracketed = np.isfinite(self.outside).all(0)
        predicted = self._predicted_distance(np.arange(self.sign.size))
        interpolated = np.clip(predicted, self.inside[0], self.outside[0])
        distance = np.where(is_bracketed, interpolated, self.inside[0])
        distance = np.where(np.isfinite(self.root_critical), distance, np.inf)
        return (self.estimate + self.sign * distance).reshape(self.shape)

    def is_open(self) -> Bool[np.ndarray, "2 z sets"]:
        """Whether the data fail to bound each edge.

        They do if W never reaches C, or does so only with a dose parameter, such as an ED50, on one
        of its limits.
        """
        regression = self.profile.regression
        by_group = [[[role.is_dose] for role in arm.space.roles] for arm in regression.arms]
        is_dose = regression.joined([np.array(flags) for flags in by_group]) > 0
        is_in_contrast = (self.profile.weights != 0)[:, None]
        is_on_limit = np.any(
            [np.isclose(self.theta, limit, rtol=_ON_LIMIT, atol=0) for limit in regression.bounds],
            axis=0,
        )
        has_dose_on_limit = (is_on_limit & is_dose & is_in_contrast).any((0, 1))
        distance, root = self.inside
        # The tolerance is for an edge whose C is next to 0, which is found at the estimate itself.
        falls_short = root < _MIN_SHARE_OF_CRITICAL * self.root_critical - _TOLERANCE
        is_unbounded = falls_short | (distance > self.max_distance) | has_dose_on_limit
        return (self.is_searched & is_unbounded).reshape(self.shape)


def find_edges(profile: Profile, critical: Float[np.ndarray, "z sets"], starts: int) -> Edges:
    """Find the lowest and the highest value of one contrast with W ≤ `critical`, at each z.

    Each edge is tried again from up to `starts` other starting values of each nonlinear curve.
    """
    search = _EdgeSearch(profile, critical)
    starts_by_group = [
        _plausible_starts(profile, group, critical.max(0), starts)
        for group, arm in enumerate(profile.regression.arms)
        if starts and profile.weights[group] and not arm.enters_linearly.all()
    ]
    edges: _EdgeIndices = np.flatnonzero(search.is_searched)
    for _ in range(_MAX_RESTARTS):
        search.converge(edges)
        edges = search.restart(edges, starts_by_group)
        if not edges.size:
            break
    search.converge(edges)
    return Edges(search.ends(), search.is_open())
