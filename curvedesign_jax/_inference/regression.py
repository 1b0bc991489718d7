"""Any number of curves, perhaps with shared parameters, fitted to many data sets."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._problem.frozen import target_snapshot
from .._runtime.errors import CurveDesignError, unknown
from .._runtime.precision import float64, pack, to_host
from .curve import Curve
from .data_sets import Data, Estimate, pick
from .fitting import Fits, Fitted, Pin, fit_sets
from .kernels import Cells, Kind, Shape, estimands_of, expected_of, root_of

_SETS_A_CALL, _PINS_A_CALL, _NUMBERS_A_CALL = 128, 64, 2**19
_FEWEST_DOSES = 96
# The sets of a call wait for the slowest, so the slow ones are gathered for further passes.
# These are the steps of each pass, for one, two and three passes.
_PASSES = ((12,), (12, 30), (8, 34, 160))
# Rounds of reweighting by the groups' variances, which only shared parameters feel.
_REWEIGHTINGS = 6


class Regression:
    """Curves with their parameters in slots, as `kernels` has them.

    Args:
        curves: One for each group.
        shared: The parameters that they have in common.
        pooled: Whether the normal ones have one variance.
        target: The user's target function, if there is one.
        frame: The number of cells and the top dose of a larger regression of which this is a part.
    """

    def __init__(
        self,
        curves: Sequence[Curve],
        shared: Sequence[str] = (),
        pooled: bool = False,
        target: Any = None,
        frame: tuple[int, float] | None = None,
    ) -> None:
        self.curves, self.shared, self.pooled, self.target = (
            list(curves),
            tuple(shared),
            pooled,
            target,
        )
        for curve in curves:
            for name in set(shared) - set(curve.names):
                kind = f"name in shared (not an estimated parameter of group {curve.name!r}):"
                raise unknown(kind, name, curve.names)
        size = max(curve.doses.size for curve in curves)
        self._frame = frame or (size, max(np.abs(curve.doses).max() for curve in curves))
        # A part has the whole's size, and so its compiled code, unless that wastes too much.
        self.size = self._frame[0] if self._frame[0] <= 2 * size + 8 else size
        self.normal = np.array([[curve.family == "normal"] for curve in curves])
        self.own, self.places = self._slots()
        self.lower, self.upper = self._limits()
        # A shared parameter costs each group its share of a degree of freedom.
        spent = [[len(c.names) - len(shared) * (1 - 1 / len(curves))] for c in curves]
        self.freedom = np.array([[curve.size] for curve in curves]) - np.array(spent)
        self._parts: dict[tuple[int, ...], Regression] = {}

    def _slots(self) -> tuple[int, list[np.ndarray]]:
        models = [[key for key in c.model.estimated if key not in self.shared] for c in self.curves]
        width = max(map(len, models))
        covariates = [key for key in self.curves[0].sample.covariates if key not in self.shared]
        common = {key: width + k for k, key in enumerate([*covariates, *self.shared])}
        places = [
            np.array([common[key] if key in common else own.index(key) for key in curve.names])
            for curve, own in zip(self.curves, models, strict=True)
        ]
        return width + len(covariates), places

    def _limits(self) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = (
            self.joined([getattr(c, end)[:, None] for c in self.curves])
            for end in ("lower", "upper")
        )
        lower[self.own :] = lower[self.own :].min(1, keepdims=True)
        upper[self.own :] = upper[self.own :].max(1, keepdims=True)
        return lower, upper

    @functools.cached_property
    def _compiled(self) -> tuple[Shape, Cells]:
        with float64():
            targets = [self.target and target_snapshot(self.target, c.model) for c in self.curves]
        packed = [
            pack((curve.frozen, own)) for curve, own in zip(self.curves, targets, strict=True)
        ]
        alike: dict[Any, list[int]] = {}
        for k, (curve, places) in enumerate(zip(self.curves, self.places, strict=True)):
            slots = tuple(places[: len(curve.model.estimated)].tolist())
            alike.setdefault((packed[k][0], curve.family, slots), []).append(k)
        linear = self.joined([1.0 * curve.linear[:, None] for curve in self.curves])
        linear[self.own :] = linear[self.own :].min(1, keepdims=True)
        names = list(self.curves[0].sample.covariates)
        shape = Shape(
            tuple(Kind(key[0], key[1], tuple(groups), key[2]) for key, groups in alike.items()),
            self.own,
            tuple(self.places[0][len(self.places[0]) - len(names) :].tolist()),
            tuple(np.flatnonzero(linear.any((1, 2))).tolist()),
        )
        samples = [curve.sample for curve in self.curves]
        columns = [
            self._padded([each.covariates[key][:, None] for each in samples]) for key in names
        ]
        return shape, Cells(
            tuple(np.array([packed[k][1] for k in groups]) for groups in alike.values()),
            self._padded([curve.doses[:, None] for curve in self.curves], "edge"),
            self._padded([curve.counts[:, None] for curve in self.curves]),
            np.reshape(columns, (len(names), self.size, len(samples), 1)),
            linear,
            np.float64(self._frame[1]),
        )

    def _padded(self, by_group: Sequence[np.ndarray], mode: Any = "constant") -> np.ndarray:
        extra = [((0, self.size - len(each)), (0, 0)) for each in by_group]
        return np.stack(
            [np.pad(x, e, mode) if e[0][1] else x for x, e in zip(by_group, extra, strict=True)], 1
        )

    def joined(self, by_group: Sequence[np.ndarray]) -> Float[np.ndarray, "slots groups sets"]:
        """Each group's parameters in their slots. Shared ones stay as each group has them."""
        found = np.zeros((self.own + len(self.shared), len(by_group), by_group[0].shape[-1]))
        for k, (places, own) in enumerate(zip(self.places, by_group, strict=True)):
            found[places, k] = own
        return found

    def by_group(self, theta: np.ndarray) -> list[Float[np.ndarray, "parameters sets"]]:
        """The inverse of `joined`."""
        return [theta[places, k] for k, places in enumerate(self.places)]

    def with_curves(self, curves: Sequence[Curve]) -> "Regression":
        """The same regression of curves with other limits."""
        return Regression(curves, self.shared, self.pooled, self.target, self._frame)

    def part(self, *groups: int) -> "Regression":
        """Some of the curves on their own, with nothing shared."""
        if groups not in self._parts:
            curves = [self.curves[k] for k in groups]
            self._parts[groups] = Regression(curves, (), False, self.target, self._frame)
        return self._parts[groups]

    def for_contrast(
        self, weights: np.ndarray, fits: Estimate
    ) -> tuple[list[int], "Regression", Estimate]:
        """The groups whose fits a contrast can move, their regression, and their part of `fits`."""
        if self.shared:
            return list(range(len(self.curves))), self, fits
        groups = np.flatnonzero(weights).tolist()
        part, thetas = self.part(*groups), self.by_group(fits.theta)
        theta = part.joined([thetas[k] for k in groups])
        return (
            groups,
            part,
            Estimate(theta, fits.deviances[groups], fits.variances[groups], *fits[3:]),
        )

    @property
    def separable(self) -> bool:
        """Whether there are several curves, and each can be fitted alone."""
        return len(self.curves) > 1 and not self.shared

    def check_data(self) -> None:
        """Refuse data that are too few for the parameters, or for the variances."""
        for curve, freedom in zip(self.curves, self.freedom[:, 0], strict=True):
            curve.check_doses(len(self.shared) * (len(self.curves) > 1))
            if curve.family == "normal" and (self.freedom.sum() if self.pooled else freedom) < 0.99:
                raise CurveDesignError(
                    f"Group {curve.name!r} has {curve.size} observations for {len(curve.names)} "
                    "parameters, which leaves none to estimate sigma. Use more observations or a "
                    "smaller model."
                )
        count = sum(curve.size for curve in self.curves) - self.freedom.sum()
        if sum(curve.doses.size for curve in self.curves) < round(count):
            raise CurveDesignError(
                f"The groups have too few doses for their {count:.0f} parameters. Choose smaller "
                "models."
            )

    def has_enough_data(self) -> bool:
        """Whether `check_data` passes."""
        try:
            self.check_data()
        except CurveDesignError:
            return False
        return True

    def _batched(self, kernel: Callable[..., Any], arguments: Any, sets: int, rows: int = 0) -> Any:
        """A kernel over any number of data sets, in calls of one size so that it compiles once.

        Arrays with one entry on their last axis serve every set.
        """
        count = max(each.shape[-1] for each in jax.tree.leaves(arguments))
        size = int(np.clip(_NUMBERS_A_CALL // (max(self.size, rows) * len(self.curves)), 1, sets))

        def part(start: int, array: np.ndarray) -> np.ndarray:
            if start + size <= array.shape[-1]:
                return np.ascontiguousarray(array[..., start : start + size])
            return array[..., np.minimum(np.arange(start, start + size), array.shape[-1] - 1)]

        with float64():
            parts = [
                kernel(*jax.tree.map(functools.partial(part, start), arguments))
                for start in range(0, count, size)
            ]
            return jax.tree.map(lambda *x: np.concatenate(x, -1)[..., :count], *to_host(parts))

    def descend(
        self,
        data: Data,
        start: np.ndarray,
        weights: np.ndarray,
        pin: Pin | None = None,
        *,
        target: str = "curve",
        passes: int = len(_PASSES),
        limits: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> Fitted:
        """Local fits with fixed weights for the groups. Fewer `passes` give rougher ones."""
        # Responses are only known to rounding, which bounds how small a misfit can be told from 0.
        sizes = np.array(
            [c.counts @ means**2 for c, means in zip(self.curves, data.means, strict=True)]
        )
        noise = np.where(self.normal, 1e-10 * sizes, sizes + [[c.size] for c in self.curves])
        floor = ((data.within + noise) * weights).sum(0)
        lower, upper = (np.broadcast_to(x, start.shape) for x in limits or (self.lower, self.upper))
        fits = Fits(start, lower, upper, self._padded(data.means), weights, floor, pin)
        (shape, cells), left = self._compiled, np.arange(floor.size)
        found: Any = None
        for steps in _PASSES[passes - 1]:
            kernel = functools.partial(
                fit_sets, shape, target if pin else "curve", cells, np.int64(steps)
            )
            asked = fits if found is None else pick(fits._replace(start=found.theta), left)
            more = self._batched(kernel, (asked,), _SETS_A_CALL if pin is None else _PINS_A_CALL)
            if found is None:
                found = more
            else:
                for whole, part in zip(found, more, strict=True):
                    whole[..., left] = part
            if not (left := left[more.unfinished]).size:
                break
        return found

    def variances(self, deviances: np.ndarray) -> Float[np.ndarray, "groups sets"]:
        """The unbiased variances that go with these residual sums."""
        if self.pooled:
            common = (deviances * self.normal).sum(0) / max((self.freedom * self.normal).sum(), 1)
            return np.where(self.normal, common, 1.0)
        return np.where(self.normal, deviances / np.maximum(self.freedom, 0.5), 1.0)

    def estimate(self, data: Data, start: np.ndarray) -> Estimate:
        """The local fits from `start`, with groups that share parameters weighted by variance."""
        weights = np.ones_like(data.within)
        alike = not self.normal.any() or (self.pooled and self.normal.all()) or len(weights) == 1
        for _ in range(1 if alike else _REWEIGHTINGS):
            found = self.descend(data, start, weights)
            deviances = data.within + found.misfit / weights
            start, weights = (
                found.theta,
                1 / np.maximum(np.nan_to_num(self.variances(deviances)), 1e-150),
            )
        return Estimate(
            start, deviances, self.variances(deviances), found.converged, found.held_back
        )

    def together(self, parts: Sequence[Estimate]) -> Estimate:
        """The fits of each curve alone, as one."""
        deviances = np.concatenate([each.deviances for each in parts])
        return Estimate(
            self.joined([each.theta[:, 0] for each in parts]),
            deviances,
            self.variances(deviances),
            np.all([each.converged for each in parts], 0),
            np.sum([each.held_back for each in parts], 0),
        )

    def refit(self, data: Data, near: np.ndarray | None = None) -> Estimate:
        """Fit many data sets, each from its best start. `near` are values that generated them."""
        if self.separable:
            nears = [None] * len(self.curves) if near is None else self.by_group(near)
            return self.together(
                [
                    self.part(k).refit(data.of([k]), None if own is None else own[:, None])
                    for k, own in enumerate(nears)
                ]
            )
        curve, sets = self.curves[0], data.within.shape[1]
        searched = not self.shared and curve.can_rank_starts() and not curve.linear.all()
        if searched and (near is None or curve.family == "normal"):
            return self.estimate(data, curve.best_starts(data.means[0])[:, None])
        start = self.joined([c.starts[:1].T for c in self.curves]) if near is None else near
        return self.estimate(data, np.broadcast_to(start, (*start.shape[:2], sets)))

    def root(self, fits: Estimate) -> Float[np.ndarray, "slots slots groups sets"]:
        """R, with RᵀR the asymptotic covariance of each group's parameters."""
        weights = 1 / np.maximum(fits.variances, 1e-150)
        if not self.separable:
            kernel = functools.partial(root_of, *self._compiled)
            return self._batched(kernel, (fits.theta, weights), _SETS_A_CALL)
        found = np.zeros((len(fits.theta), *fits.theta.shape))
        for k, places in enumerate(self.places):
            _, part, own = self.for_contrast(np.arange(len(self.curves)) == k, fits)
            found[places[:, None], places, k] = part.root(own)[:, :, 0]
        return found

    def estimands(
        self,
        theta: np.ndarray,
        z: np.ndarray,
        variances: Any = None,
        target: str = "curve",
        whole: bool = False,
    ) -> Any:
        """Each group's target as (z, groups, sets); with variances, also its error: see `kernels`.

        `z` is a vector, or has a column for each data set.
        """
        if self.separable:
            parts = [
                self.part(k).estimands(
                    own[:, None], z, None if variances is None else variances[[k]], target, whole
                )
                for k, own in enumerate(self.by_group(theta))
            ]
            if whole:
                parts = [
                    (q, np.pad(r, [(0, len(theta) - len(r))] + [(0, 0)] * 3)) for q, r in parts
                ]
            return jax.tree.map(lambda *each: np.concatenate(each, -2), *parts)
        shape, cells = self._compiled
        # Similar numbers of doses, and few or many data sets, compile once.
        many = target == "curve" and len(z) > 1
        extra = max(-len(z) % 32, _FEWEST_DOSES - len(z)) * many
        padded = np.pad(z.reshape(len(z), 1, -1), [(0, extra), (0, 0), (0, 0)], "edge")
        weights = None if variances is None else 1 / np.maximum(variances, 1e-150)
        kernel = functools.partial(estimands_of, shape, target, whole, cells)
        sets = _SETS_A_CALL if target == "curve" else _PINS_A_CALL
        found = self._batched(kernel, (theta, weights, padded), sets, len(padded))
        return jax.tree.map(lambda each: each[..., : len(z), :, :], found)

    def expected(self, theta: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Each curve's model, and its expected response, in its own cells."""
        if self.separable:
            parts = [self.part(k).expected(x[:, None]) for k, x in enumerate(self.by_group(theta))]
            return [each[0][0] for each in parts], [each[1][0] for each in parts]
        found = self._batched(
            functools.partial(expected_of, *self._compiled), (theta,), _SETS_A_CALL
        )
        model, response = ([x[: c.doses.size, k] for k, c in enumerate(self.curves)] for x in found)
        return model, response
