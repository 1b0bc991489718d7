"""The likelihood band for any model, by constrained fits.

W(k, z, δ) is the least deviance of any parameters within their limits whose contrast k at z is δ,
less the least deviance of all. The band runs from the least to the greatest δ with W ≤ C.

A fit with a pseudo-observation of the contrast has the least deviance for the value that it ends
on, however soft the pin. So each such fit is an exact point of W. A fit that stops in a local
minimum makes W too large, and the band too narrow. So each edge is tried again from starts that
cover the plausible values of each curve's nonlinear parameters.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...._curves.targets import is_curve_target
from ...._estimation.data import Data
from ...._estimation.descent import Bounds, PseudoObservation
from ...._estimation.estimate import Estimate
from ...._estimation.refits import local_fits
from ...._estimation.regression import Regression
from ...contrasts import Comparison, contrasts_with_errors

# The pin is this much stiffer than the data.
STIFF = 300.0
# An edge is found when √W is this close to √C.
_FOUND = 1e-4
_STEPS = 30
_ROUNDS = 4
# A ratio of doses that is still plausible this far from its estimate has no bound.
_FARTHEST_LOG = np.log(1e8)


class Edges(NamedTuple):
    """The band of one contrast. An `open` end is one that the data do not bound."""

    ends: Float[np.ndarray, "2 z sets"]
    open: Bool[np.ndarray, "2 z sets"]


class Profile:
    """W of one contrast, for some data sets, in lanes that each have a data set and a z."""

    def __init__(
        self, whole: Regression, comparison: Comparison, data: Data, fits: Estimate
    ) -> None:
        groups, self.regression, self.fits = whole.for_contrast(comparison.weights[0], fits)
        comparison = comparison.only([0], groups)
        (self.weights,), target, self.z = comparison
        self.target = target
        self.is_of_doses = comparison.is_of_doses
        self.data = data.of(groups)
        self.least = self.fits.misfits / self.fits.variances
        found = contrasts_with_errors(
            self.regression, comparison, self.fits._replace(jackknife=None)
        )
        self.estimate, error = (each[0] for each in found)
        # At a fit on a limit a standard error can be far too large, so it is capped by the usual
        # one.
        usual = np.nan_to_num(np.median(error, 0), nan=1.0) if is_curve_target(target) else 1.0
        largest = np.nan_to_num(error).max(0)
        self.forced = (error <= 1e-9 * largest) & (not whole.is_counted)
        if whole.is_counted and is_curve_target(target):
            usual = np.maximum(usual, 1 / max(arm.counts.sum() for arm in self.regression.arms))
            error = np.maximum(error, 0.03 * usual)
        usual = np.maximum(usual, 1e-6 * largest) if target != "function" else largest
        self.scale = np.clip(np.nan_to_num(error, nan=np.inf), 1e-6 * usual, usual) + 1e-300

    def at(
        self,
        row: np.ndarray,
        sets: np.ndarray,
        value: np.ndarray,
        start: np.ndarray,
        passes: int = 2,
        stiffness: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Fits pinned near `value`: their parameters, their contrast, and its W."""
        coefficients = np.repeat(self.weights[:, None], sets.size, 1)
        stiffness = STIFF / self.scale[row, sets] ** 2 if stiffness is None else stiffness
        pin = PseudoObservation(self.z[row], coefficients, value, stiffness)
        weights = self.fits.weights[..., sets]
        found = local_fits(
            self.regression,
            self.data.pick(sets),
            start,
            weights,
            pin=pin,
            target=self.target,
            passes=passes,
        )
        excess = np.maximum(found.misfit.sum(0) - self.least[:, sets].sum(0), 0.0)
        return (
            found.theta,
            found.pinned,
            np.where(np.isfinite(excess + found.pinned), excess, np.inf),
        )

    def statistic(
        self,
        truth: Float[np.ndarray, "z sets"],
        theta: np.ndarray,
        caps: Float[np.ndarray, "z sets"],
    ) -> Float[np.ndarray, " sets"]:
        """The largest W at the true contrast, from the fit and from the true parameters `theta`.

        At each z it is no more than `caps`.
        """
        row, sets = (each.ravel() for each in np.indices(self.estimate.shape))
        value = truth.ravel()
        least = np.full(row.size, np.inf)
        # A contrast that does not exist at the true parameters takes no part.
        idle = (self.forced | np.isnan(truth)).ravel()
        for start in (theta, self.fits.theta):
            # A second start can matter only where W could be the largest of its data set.
            highest = least.reshape(truth.shape).max(0)[sets]
            lanes = np.flatnonzero((least >= 0.6 * highest) & ~idle)
            least[idle] = 0.0
            if not lanes.size:
                break
            _, reached, excess = self.at(
                row[lanes], sets[lanes], value[lanes], start[..., sets[lanes]], 1
            )
            # The pin's pull is the slope of W, which carries it the rest of the way.
            rest = 2 * STIFF * ((reached - value[lanes]) / self.scale.ravel()[lanes]) ** 2
            least[lanes] = np.fmin(np.minimum(least, caps.ravel())[lanes], excess + rest)
        return least.reshape(truth.shape).max(0)

    def plausible_starts(
        self, critical: np.ndarray, count: int
    ) -> list[tuple[int, np.ndarray, np.ndarray]]:
        """Other values of each curve's parameters with W ≤ C, with their group and data sets."""
        found = []
        sets = np.arange(critical.size)
        for k, own in enumerate(self.regression.by_group(self.fits.theta)):
            arm = self.regression.arms[k]
            if arm.enters_linearly.all() or not self.weights[k] or not count:
                continue
            nodes = arm.starts[
                :, np.random.default_rng(0).permutation(arm.starts.shape[1])[: 16 * count]
            ]
            source = sets.repeat(nodes.shape[1])
            held = ~arm.enters_linearly[:, None] & arm.space.is_builtin
            start = np.where(
                arm.enters_linearly[:, None], own[:, source], np.tile(nodes, sets.size)
            )
            tried = local_fits(
                self.regression.part(k),
                self.data.of([k]).pick(source),
                start[:, None],
                self.fits.weights[:, [k]][..., source],
                Bounds(*(np.where(held, start, end)[:, None] for end in arm.bounds)),
                passes=1 if arm.space.is_builtin else 2,
            )
            near = (tried.misfit[0] <= (self.least[k] + critical)[source]).reshape(sets.size, -1)
            # Evenly spread among the plausible ones, in the order of the first nonlinear parameter.
            first = tried.theta[np.argmin(arm.enters_linearly), 0].reshape(near.shape)
            order = np.argsort(np.where(near, first, np.inf))
            ranks = (
                np.linspace(0, 1, count) * np.maximum(near.sum(1, keepdims=True) - 1, 0)
            ).round()
            chosen = np.unique(
                np.take_along_axis(order, ranks.astype(int), 1) + near.shape[1] * sets[:, None]
            )
            chosen = chosen[near.ravel()[chosen]]
            found.append((k, tried.theta[:, 0, chosen], source[chosen]))
        return found


class _Search:
    """The search for both edges at each z, as distances from the estimate with their √W."""

    def __init__(self, profile: Profile, critical: np.ndarray) -> None:
        self.profile = profile
        shape = (2, *profile.estimate.shape)
        side, self.row, self.sets = (each.ravel() for each in np.indices(shape))
        self.sign = 2.0 * side - 1
        self.goal = np.sqrt(critical)[self.row, self.sets]
        self.centre, self.scale = (
            x[self.row, self.sets] for x in (profile.estimate, profile.scale)
        )
        self.theta = profile.fits.theta[..., self.sets]
        self.inside = np.zeros((2, side.size))
        self.outside = np.full((2, side.size), np.inf)
        self.usable = ~profile.forced[self.row, self.sets] & np.isfinite(self.centre + self.goal)
        self.farthest = _FARTHEST_LOG if profile.is_of_doses else np.inf

    def guess(self, lanes: np.ndarray) -> np.ndarray:
        """Where √W reaches its goal, on the line through the points in hand."""
        near, low = self.inside[:, lanes]
        far, high = self.outside[:, lanes]
        goal = self.goal[lanes]
        with np.errstate(all="ignore"):
            between = near + (far - near) * np.where(
                np.isfinite(high), (goal - low) / (high - low), 0.5
            )
            onwards = np.where(
                near > 0, near * np.minimum(goal / low, 4.0), goal * self.scale[lanes]
            )
        return np.where(np.isfinite(far), between, onwards)

    def fit(
        self, lanes: np.ndarray, distance: np.ndarray, start: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Fits near a distance: their parameters, their own distance, and its √W."""
        # The pin gives way to the data by about this much.
        slack = (self.goal[lanes] * self.scale[lanes]) ** 2 / (
            STIFF * np.maximum(distance, self.scale[lanes])
        )
        value = self.centre[lanes] + self.sign[lanes] * (distance + slack)
        theta, reached, excess = self.profile.at(self.row[lanes], self.sets[lanes], value, start)
        reached = np.where(
            np.isfinite(excess), self.sign[lanes] * (reached - self.centre[lanes]), distance
        )
        return theta, reached, np.sqrt(excess)

    def close_in(self, lanes: np.ndarray) -> None:
        """Move each lane's points on both sides of the edge together."""
        for step in range(_STEPS):
            if not lanes.size:
                return
            near, _ = self.inside[:, lanes]
            far = self.outside[0, lanes]
            distance = self.guess(lanes)
            if step % 4 == 3:
                distance = np.where(np.isfinite(far), (near + far) / 2, distance)
            theta, reached, root = self.fit(lanes, distance, self.theta[..., lanes])
            within = root <= self.goal[lanes] + _FOUND
            gained = within & (reached > near)
            beyond = ~within & (reached < far)
            self.theta[..., lanes[gained]] = theta[..., gained]
            self.inside[:, lanes[gained]] = reached[gained], root[gained]
            self.outside[:, lanes[beyond]] = np.maximum(reached, near)[beyond], root[beyond]
            stuck = (within & (reached <= near * (1 + 1e-6))) | (
                self.inside[0, lanes] > self.farthest
            )
            found = np.abs(root - self.goal[lanes]) <= _FOUND
            narrow = self.outside[0, lanes] <= self.inside[0, lanes] * (1 + _FOUND)
            lanes = lanes[~(stuck | found | narrow)]

    def try_elsewhere(
        self, lanes: np.ndarray, starts: list[tuple[int, np.ndarray, np.ndarray]]
    ) -> np.ndarray:
        """The lanes in which another start has a smaller W beyond the edge, each moved there."""
        regression = self.profile.regression
        before = self.inside[0].copy()
        for group, values, sets in starts:
            first = np.searchsorted(sets, self.sets[lanes])
            count = np.bincount(sets, minlength=self.sets.max() + 1)[self.sets[lanes]]
            if not (tried := lanes.repeat(count)).size:
                continue
            start = self.theta[..., tried]
            start[regression.slots[group], group] = values[
                :, np.arange(tried.size) + (first - count.cumsum() + count).repeat(count)
            ]
            start[regression.own :] = start[regression.own :, [group]]
            theta, reached, root = self.fit(tried, 1.002 * self.inside[0, tried], start)
            better = np.flatnonzero(
                (root < self.goal[tried]) & (reached > 1.001 * self.inside[0, tried])
            )
            better = better[np.argsort(-root[better])]
            self.theta[..., tried[better]] = theta[..., better]
            self.outside[:, tried[better]] = np.inf
            self.inside[:, tried[better]] = reached[better], root[better]
        return np.flatnonzero(self.inside[0] > before)

    def is_open(self) -> np.ndarray:
        """Whether each edge is short of its goal, or rests on a limit of a dose parameter."""
        regression = self.profile.regression
        roles = (arm.space.roles for arm in regression.arms)
        doses = regression.joined([np.array([[x.is_dose] for x in own]) for own in roles]) > 0
        on_limit = np.any([np.isclose(self.theta, end, 1e-6, 0) for end in regression.bounds], 0)
        # An edge with next to no deviance to spend is found at once, at the estimate itself.
        short = (self.inside[1] < 0.98 * self.goal - _FOUND) | (self.inside[0] > self.farthest)
        return self.usable & (
            short | (on_limit & doses & (self.profile.weights != 0)[:, None]).any((0, 1))
        )


def edges(profile: Profile, critical: Float[np.ndarray, "z sets"], starts: int) -> Edges:
    """The band of one contrast, with each edge tried from `starts` other values of each curve."""
    search = _Search(profile, critical)
    others = profile.plausible_starts(critical.max(0), starts)
    lanes: Any = np.flatnonzero(search.usable)
    for _ in range(_ROUNDS):
        search.close_in(lanes)
        if not (lanes := search.try_elsewhere(lanes, others)).size:
            break
    search.close_in(lanes)
    every = np.arange(search.sign.size)
    shape = (2, *profile.estimate.shape)
    bracketed = np.isfinite(search.outside).all(0)
    distance = np.where(
        bracketed,
        np.clip(search.guess(every), search.inside[0], search.outside[0]),
        search.inside[0],
    )
    distance = np.where(np.isfinite(search.goal), distance, np.inf)
    return Edges(
        (search.centre + search.sign * distance).reshape(shape), search.is_open().reshape(shape)
    )
