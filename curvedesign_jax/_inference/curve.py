"""One curve to fit: its model, its cells, its limits, and where to start."""

import copy
import functools
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .._problem import builtin
from .._problem.model import Model, frozen, means_and_gradients, own_mean, values_of
from .._runtime.errors import CurveDesignError
from .limits import UNLIMITED, own_limit, ranges
from .sample import Sample

# The beta model's end point, as a multiple of the top dose.
_SCAL = 1.2
# Starts along the first nonlinear parameter, at least, and for each decade of its limits.
_STARTS, _A_DECADE = 32, 6
_FROM_DOSE_ZERO = ("emax", "sigmoid_emax", "michaelis_menten", "beta")


def as_model(model: Any, doses: np.ndarray) -> Model:
    """A model from itself or from its name. A name's values are placeholders."""
    if isinstance(model, Model):
        return model
    mean = builtin.find(model)
    if not mean.parameters:
        raise CurveDesignError(
            "polynomial needs a degree. Use linear or quadratic, or pass models.polynomial(0, "
            "0, 0, 0)."
        )
    scal = {"scal": _SCAL * np.abs(doses).max() or 1.0} if mean.known else {}
    return builtin.build(mean.name, dict.fromkeys(mean.parameters, 1.0) | scal)


def on_link_scale(family: str, means: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Mean responses as the model gives them: as they are, as logits, or as log rates."""
    if family == "normal":
        return means
    events = means * counts[:, None] + 0.5
    return np.log(events / (counts[:, None] + (1 - events if family == "binomial" else 0)))


class Curve:
    """A model with the cells of its data.

    Attributes:
        names: The estimated parameters, and then the covariates.
        lower: The least value of each.
        upper: The greatest.
        straight: Whether each is known to enter the model linearly.
    """

    def __init__(
        self,
        name: str,
        model: Any,
        sample: Sample,
        limits: Mapping[str, Any],
        family: str = "normal",
    ) -> None:
        self.name, self.sample, self.family = name, sample, family
        self.doses, self.counts, self.size = (
            sample.doses,
            sample.counts,
            round(sample.counts.sum()),
        )
        self.model = as_model(model, self.doses)
        self.frozen = frozen(self.model)
        self.names = (*self.model.estimated, *sample.covariates)
        mean = own_mean(self.model)
        self.builtin = mean if isinstance(mean, builtin.Builtin) else None
        if self.builtin and self.builtin.name in _FROM_DOSE_ZERO and self.doses[0] < 0:
            raise CurveDesignError(
                f"Group {name!r} has doses below 0, where the {self.builtin.name} model is not "
                "finite or has no meaning. If they are logarithms, use the logistic model, or give "
                "the doses themselves."
            )
        self._ranges = [self._ranges_of(key, limits) for key in self.names]
        self.lower, self.upper = np.array([each[0] for each in self._ranges], float).T
        straight = self.model.names[: self.builtin.linear] if self.builtin else ()
        self.straight = np.array([key in (*straight, *sample.covariates) for key in self.names])

    def _ranges_of(self, key: str, given: Mapping[str, Any]) -> list[tuple[float, float]]:
        if (own := own_limit(given, self.name, key)) is not None:
            return [own]
        known = self.builtin and key in self.model.estimated
        return ranges(self.builtin.name, key, self.doses) if self.builtin and known else [UNLIMITED]

    @property
    def linear(self) -> Bool[np.ndarray, " parameters"]:
        """Whether least squares can solve for each parameter exactly."""
        unlimited = np.isinf(self.lower) & np.isinf(self.upper)
        return self.straight & unlimited & (self.family == "normal")

    def changed(self, **fields: Any) -> "Curve":
        """A copy with other limits or cells."""
        other = copy.copy(self)
        for cached in ("starts", "_projections"):
            vars(other).pop(cached, None)
        vars(other).update(fields)
        return other

    def widened(self) -> list["Curve"]:
        """The curve under each set of wide limits, if it has any default ones."""
        choices = itertools.product(*(each[1:] or each for each in self._ranges))
        found = [np.array(each, float).T for each in choices]
        wider = any(len(each) > 1 for each in self._ranges)
        return [self.changed(lower=lower, upper=upper) for lower, upper in found * wider]

    def holding(self, theta: Float[np.ndarray, " parameters"]) -> "Curve":
        """The curve with each default limit that excludes these values made a wide one."""
        ends = [
            next((r for r in own if r[0] <= value <= r[1]), own[0])
            for own, value in zip(self._ranges, theta, strict=True)
        ]
        lower, upper = np.array(ends, float).T
        return self.changed(lower=lower, upper=upper)

    def check_doses(self, shared: int) -> None:
        """Refuse too few doses for the parameters that the curve has to itself."""
        blind = self.builtin is builtin.find("michaelis_menten") and 0 in self.doses
        informative, count = np.unique(self.doses).size - blind, len(self.model.estimated)
        if informative < count - shared:
            raise CurveDesignError(
                f"Group {self.name!r} has too few doses: {informative} that tell about the "
                f"{count} parameters of its model. Check its label, or choose a model with fewer."
            )

    def axis(self, k: int, count: int) -> Float[np.ndarray, " nodes"]:
        """Values that cover the limits of a nonlinear parameter."""
        lower, upper = self.lower[k], self.upper[k]
        unit = (
            np.abs(self.doses).max() if self.names[k] not in ("hill", "delta1", "delta2") else 1.0
        )
        upper = upper if np.isfinite(upper) else max(100 * unit, 10 * lower)
        lower = lower if np.isfinite(lower) else min(-unit, upper - unit)
        if lower < 0 < upper:
            return np.linspace(lower, upper, 2 * count)
        near, far = sorted((lower, upper), key=abs)
        near = near or 1e-6 * far
        logs = np.geomspace(
            near, far, max(count, int(np.log10(far / near) * _A_DECADE * count / _STARTS))
        )
        return np.union1d(logs, np.linspace(lower, upper, count // 2 + 1)[1:])

    @functools.cached_property
    def starts(self) -> Float[np.ndarray, "starts parameters"]:
        """Starting values that cover the limits; for a user's model, values around its own."""
        if self.builtin:
            bent = np.flatnonzero(~self.straight)
            axes = [
                self.axis(k, _STARTS if k == bent[0] else _STARTS // 4) if k in bent else [0.0]
                for k in range(len(self.names))
            ]
            found = np.array(list(itertools.product(*axes)))
        else:
            guess = np.array([float(values_of(self.model).get(key, 0.0)) for key in self.names])
            shaken = guess * np.exp(np.random.default_rng(0).normal(size=(_STARTS, guess.size)))
            found = np.vstack([guess, shaken])
        return np.clip(found, self.lower, self.upper)

    def linear_parts(self, theta: np.ndarray, doses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The model at some values of all its parameters, and its gradient in the straight ones."""
        count = len(self.model.estimated)
        padded = np.pad(theta[:, :count], ((0, -len(theta) % 256), (0, 0)), "edge")
        mean, rows = (
            each[: len(theta)] for each in means_and_gradients(self.frozen, padded, doses)
        )
        return mean, np.nan_to_num(rows[..., self.straight[:count]], posinf=0, neginf=0)

    def projections(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Least squares in the straight parameters, with the others at each row of `theta`.

        Returns:
            An orthonormal basis of their weighted columns, the map from its coordinates to theirs,
            and the weighted mean before they are changed.
        """
        (mean, columns), root = self.linear_parts(theta, self.doses), np.sqrt(self.counts)
        extra = [
            np.broadcast_to(x[:, None], (*mean.shape, 1)) for x in self.sample.covariates.values()
        ]
        columns = np.concatenate([columns, *extra], -1) * root[:, None]
        scale = np.abs(columns).max(1, keepdims=True) + 1e-300
        left, singular, right = np.linalg.svd(columns / scale, full_matrices=False)
        kept = singular > 1e-10 * singular[:, :1]
        back = (right / scale).mT / np.where(kept, singular, np.inf)[:, None]
        return (left * kept[:, None]).mT, back, np.where(np.isfinite(mean), mean, 1e100) * root

    @functools.cached_property
    def _projections(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.projections(self.starts)

    def can_rank_starts(self) -> bool:
        """Whether `best_starts` can solve for the straight parameters at every start."""
        partly = bool(self.builtin and self.straight[: len(self.model.estimated)].any())
        return partly and self.doses.size * len(self.starts) <= 2_000_000

    def best_starts(
        self, means: Float[np.ndarray, "cells sets"], count: int = 1
    ) -> Float[np.ndarray, "parameters sets*count"]:
        """For each data set, the starts that fit best once their straight parameters are solved."""
        basis, back, offset = self._projections
        target = on_link_scale(self.family, means, self.counts) * np.sqrt(self.counts)[:, None]
        found = []
        for part in np.array_split(target, 1 + target.shape[1] * len(basis) // 200_000, axis=1):
            along = (basis.reshape(-1, len(part)) @ part).reshape(*basis.shape[:2], -1)
            along -= basis @ offset[..., None]
            squares = (offset**2).sum(1)[:, None] - 2 * offset @ part
            squares -= np.einsum("glb,glb->gb", along, along)
            choice = squares.argmin(0) if count == 1 else squares.argsort(0)[:count].T.ravel()
            sets = np.arange(part.shape[1]).repeat(choice.size // max(part.shape[1], 1))
            theta = self.starts[choice]
            theta[:, self.straight] += np.einsum("bij,bj->bi", back[choice], along[choice, :, sets])
            found.append(theta)
        return np.concatenate(found).T
