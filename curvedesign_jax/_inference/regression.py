"""Fitting one curve, or two with shared parameters, to many data sets."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._runtime.errors import CurveDesignError, unknown
from .._runtime.precision import float64, pack, to_host
from .curve import Curve
from .least_squares import Fitted, Pin, Shape, covariance_of, difference_of, fit_sets, means_of

_SETS_A_CALL, _PINS_A_CALL = 256, 64
# The sets of a call wait for the slowest, so the slow ones are gathered for further passes.
_PASSES = (12, 30, 160)
# Data with more distinct doses than this are pooled into so many bins to find a start.
_BINS = 200
# Rounds of reweighting by the groups' variances, which only shared parameters feel.
_REWEIGHTINGS = 6


class Data(NamedTuple):
    """Data sets for each curve: the means by dose, and the sums of squares around them."""

    means: tuple[Float[np.ndarray, "doses sets"], ...]
    within: Float[np.ndarray, "curves sets"]


class Estimate(NamedTuple):
    """Fits of data sets. `squares` are the residual sums, and `variances` the unbiased sigma²."""

    theta: Float[np.ndarray, "parameters sets"]
    squares: Float[np.ndarray, "curves sets"]
    variances: Float[np.ndarray, "curves sets"]
    converged: Bool[np.ndarray, " sets"]


def pick(tree: Any, sets: Any) -> Any:
    """Some of the data sets, from arrays that have them last."""
    return jax.tree.map(lambda each: each[..., sets], tree)


def _with_steps(steps: int, shape: Shape, vector: Any, *arguments: Any) -> Fitted:
    return fit_sets(shape, vector, np.int64(steps), *arguments)


class Regression:
    """Curves whose parameters form one vector, in which a shared one appears once."""

    def __init__(self, curves: Sequence[Curve], shared: Sequence[str] = ()) -> None:
        self.curves, self.shared = curves, tuple(shared)
        for curve in curves:
            for name in shared:
                if name not in curve.names:
                    raise unknown(
                        f"name in shared (not an estimated parameter of group {curve.name!r}):",
                        name,
                        curve.names,
                    )
        labels = [
            [key if key in shared else (k, key) for key in curve.names]
            for k, curve in enumerate(curves)
        ]
        order = list(dict.fromkeys(label for own in labels for label in own))
        self.places = [np.array([order.index(label) for label in own]) for own in labels]
        self.lower, self.upper, linear = (
            np.full(len(order), np.inf),
            np.full(len(order), -np.inf),
            np.ones(len(order), bool),
        )
        for curve, places in zip(curves, self.places, strict=True):
            self.lower[places] = np.minimum(self.lower[places], curve.lower)
            self.upper[places] = np.maximum(self.upper[places], curve.upper)
            linear[places] &= curve.linear
        layout, self.vector = pack(
            (
                [c.model for c in curves],
                [(c.doses, c.counts) for c in curves],
                self.lower,
                self.upper,
            )
        )
        indices = tuple(tuple(each.tolist()) for each in self.places)
        self.shape = Shape(
            layout,
            indices,
            tuple(np.flatnonzero(linear).tolist()),
            tuple((self.lower > 0).tolist()),
        )
        if sum(curve.doses.size for curve in curves) < len(order) and shared:
            raise CurveDesignError(
                f"The groups have too few doses for their {len(order)} parameters. Choose "
                "smaller models."
            )
        self.parts = [Regression([curve]) for curve in curves] if len(curves) > 1 else []
        # A shared parameter costs each group half a degree of freedom.
        self.freedom = np.array(
            [[curve.size - len(curve.names) + len(shared) / 2] for curve in curves]
        )
        self.doses = sum(curve.doses.size for curve in curves)

    def _batched(
        self, kernel: Callable[..., Any], *arguments: Any, rows: int = 0, sets: int = _SETS_A_CALL
    ) -> Any:
        """A kernel over any number of data sets, in calls of one size so that it compiles once."""
        count = arguments[0].shape[-1]
        size, parts = int(np.clip(2**19 // max(self.doses, rows), 1, sets)), []

        def part(array: np.ndarray, start: int) -> np.ndarray:
            if start + size <= array.shape[-1]:
                return np.ascontiguousarray(array[..., start : start + size])
            return array[..., np.minimum(np.arange(start, start + size), array.shape[-1] - 1)]

        with float64():
            for start in range(0, count, size):
                parts.append(
                    kernel(
                        self.shape,
                        self.vector,
                        *jax.tree.map(lambda a, start=start: part(a, start), arguments),
                    )
                )
            return jax.tree.map(
                lambda *each: np.concatenate(each, -1)[..., :count], *to_host(parts)
            )

    def descend(
        self,
        data: Data,
        start: np.ndarray,
        weights: np.ndarray,
        pin: Pin | None = None,
        *,
        rough: bool = False,
    ) -> Fitted:
        """Local fits with fixed weights for the groups. `rough` ones stop after a few steps."""
        # Responses are only known to rounding, which bounds how small a misfit can be told from 0.
        sizes = np.array(
            [curve.counts @ means**2 for curve, means in zip(self.curves, data.means, strict=True)]
        )
        floor = ((data.within + 1e-10 * sizes) * weights).sum(0)
        found: Any = None
        left, rest = np.arange(floor.size), (data.means, weights, floor, pin)
        for steps in _PASSES[: 1 if rough else None]:
            arguments = (start, *rest) if found is None else pick((found.theta, *rest), left)
            more = self._batched(
                functools.partial(_with_steps, steps),
                *arguments,
                sets=_SETS_A_CALL if pin is None else _PINS_A_CALL,
            )
            if found is None:
                found = more
            else:
                for whole, part in zip(found, more, strict=True):
                    whole[..., left] = part
            if not (left := left[more.unfinished]).size:
                break
        return found

    def _estimate(self, data: Data, start: np.ndarray) -> Estimate:
        weights = np.ones_like(data.within)
        for _ in range(_REWEIGHTINGS if self.shared else 1):
            found = self.descend(data, start, weights)
            squares = data.within + found.misfit / weights
            start, weights = (
                np.asarray(found.theta),
                self.freedom / np.maximum(np.nan_to_num(squares), 1e-150),
            )
        return Estimate(start, squares, squares / self.freedom, np.asarray(found.converged))

    def _joined(self, thetas: Sequence[np.ndarray]) -> np.ndarray:
        theta = np.empty((self.lower.size, thetas[0].shape[1]))
        for places, own in zip(self.places, thetas, strict=True):
            theta[places] = own
        return theta

    def _apart(
        self, data: Data, fit: Callable[["Regression", Data, int], Estimate]
    ) -> list[Estimate]:
        return [
            fit(part, Data(data.means[k : k + 1], data.within[k : k + 1]), k)
            for k, part in enumerate(self.parts)
        ]

    def _together(self, found: list[Estimate]) -> Estimate:
        squares, variances = (np.concatenate([each[k] for each in found]) for k in (1, 2))
        return Estimate(
            self._joined([each.theta for each in found]),
            squares,
            variances,
            found[0].converged & found[1].converged,
        )

    def refit(self, data: Data, near: np.ndarray | None = None) -> Estimate:
        """Fit many data sets, each from its best start. `near` are values that generated them."""
        if not self.parts:
            return self._estimate(data, self.curves[0].best_starts(data.means[0], near))
        if self.shared and near is not None:
            return self._estimate(data, np.broadcast_to(near, (len(near), data.within.shape[1])))
        found = self._together(
            self._apart(
                data,
                lambda part, own, k: part.refit(
                    own, None if near is None else near[self.places[k]]
                ),
            )
        )
        return self._estimate(data, found.theta) if self.shared else found

    def _best_of(self, data: Data, starts: np.ndarray) -> Estimate:
        found = self._estimate(pick(data, np.zeros(starts.shape[1], int)), starts)
        score = (self.freedom * np.log(np.maximum(found.squares, 1e-300))).sum(0)
        return pick(found, [np.argmin(np.nan_to_num(score, nan=np.inf) - 1e-9 * found.converged)])

    def _binned(self, data: Data) -> tuple["Regression", Data]:
        curve = self.curves[0]
        edges = np.linspace(0, curve.doses.size, _BINS, endpoint=False).astype(int)
        counts = np.add.reduceat(curve.counts, edges)
        doses, means = (
            np.add.reduceat(curve.counts * each, edges) / counts
            for each in (curve.doses, data.means[0][:, 0])
        )
        limits = dict(zip(curve.names, zip(curve.lower, curve.upper, strict=True), strict=True))
        return Regression([Curve(curve.name, curve.model, doses, counts, limits)]), Data(
            (means[:, None],), data.within
        )

    def fit(self, data: Data) -> Estimate:
        """Fit one data set from every start, and keep the best."""
        if not self.parts:
            if self.doses <= _BINS:
                return self._best_of(data, self.curves[0].starts.T)
            coarse, pooled = self._binned(data)
            return self._estimate(data, coarse.fit(pooled).theta)
        apart = self._apart(data, lambda part, own, _: part.fit(own))
        if not self.shared:
            return self._together(apart)
        second = self._joined([each.theta for each in apart])
        first = second.copy()
        first[self.places[0]] = apart[0].theta
        shares = np.linspace(0, 1, 9)
        return self._best_of(data, first * shares + second * (1 - shares))

    def covariance(self, estimate: Estimate) -> Float[np.ndarray, "parameters parameters sets"]:
        """The asymptotic covariance of the estimates."""
        variances = np.maximum(estimate.variances, 1e-150)
        return self._batched(covariance_of, estimate.theta, 1 / variances)

    def difference(
        self, theta: np.ndarray, doses: np.ndarray, variances: np.ndarray | None = None
    ) -> Any:
        """Curve 1 minus curve 2 as (doses, sets); with `variances`, also its standard error."""
        doses = doses[:, None] if doses.ndim == 1 else doses
        return self._batched(
            difference_of,
            theta,
            None if variances is None else 1 / variances,
            doses,
            rows=len(doses),
        )

    def draw(
        self, means: Sequence[np.ndarray], variances: np.ndarray, random: np.random.Generator
    ) -> Data:
        """Normal data sets with these true means and variances, as their sufficient statistics."""
        drawn, within = [], []
        for curve, mean, variance in zip(self.curves, means, variances, strict=True):
            noise = random.standard_normal((variance.size, curve.doses.size)).T
            drawn.append(mean + noise * np.sqrt(variance / curve.counts[:, None]))
            within.append(
                variance
                * 2
                * random.standard_gamma((curve.size - curve.doses.size) / 2, variance.size)
            )
        return Data(tuple(drawn), np.array(within))

    def means(self, theta: np.ndarray) -> list[Float[np.ndarray, "doses sets"]]:
        """Each curve at its own doses."""
        return self._batched(means_of, theta)
