"""One curve to fit: its model, its data by dose, its limits, and where to start."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._problem import builtin
from .._problem.model import Model, mean_and_gradient, own_mean, values_of, with_values
from .._runtime.errors import CurveDesignError, brief, unknown
from .._runtime.precision import in_float64

# Default limits. Those of a dose are multiples of the top dose.
_DOSE = (0.001, 1.5)
_LIMITS = {
    "ed50": _DOSE,
    "km": _DOSE,
    "offset": _DOSE,
    "hill": (0.5, 10),
    "delta1": (0.05, 4),
    "delta2": (0.05, 4),
}
_DELTA = {"exponential": (0.1, 2), "logistic": (0.01, 0.5)}
_UNITLESS = ("hill", "delta1", "delta2")
# The beta model's end point, as a multiple of the top dose.
_SCAL = 1.2
_STARTS = 32


class Sample(NamedTuple):
    """All that least squares needs of some data sets with the same doses."""

    doses: Float[np.ndarray, " doses"]
    counts: Float[np.ndarray, " doses"]
    means: Float[np.ndarray, "doses sets"]
    within: Float[np.ndarray, " sets"]


def summarise(dose: Float[np.ndarray, " rows"], response: Float[np.ndarray, "sets rows"]) -> Sample:
    """The mean at each dose, and the sum of squares around those means."""
    doses, index, counts = np.unique(dose, return_inverse=True, return_counts=True)
    order = np.argsort(index, kind="stable")
    means = np.add.reduceat(response[:, order], np.cumsum(counts) - counts, axis=1) / counts
    return Sample(doses, counts.astype(float), means.T, ((response - means[:, index]) ** 2).sum(1))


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


def _at_starts(model: Model, starts: Any, doses: Any) -> Any:
    def at(theta: Any, t: Any) -> Any:
        return mean_and_gradient(
            with_values(model, dict(zip(model.estimated, theta, strict=True))), t
        )

    return jax.vmap(jax.vmap(at, (None, 0)), (0, None))(starts, doses)


class Curve:
    """A model with the doses and counts of its data.

    Attributes:
        lower: The least value of each estimated parameter.
        upper: The greatest.
        linear: Whether each enters linearly and has no limits.
        starts: Starting values, one to a row, that cover the limits.
    """

    def __init__(
        self,
        name: str,
        model: Any,
        doses: np.ndarray,
        counts: np.ndarray,
        limits: Mapping[str, Any],
        shared: int = 0,
    ) -> None:
        self.name, self.model, self.doses, self.counts = name, as_model(model, doses), doses, counts
        self.names, self.size = self.model.estimated, int(counts.sum())
        mean = own_mean(self.model)
        self.builtin = mean if isinstance(mean, builtin.Builtin) else None
        self._check_data(shared)
        self.lower, self.upper = np.array([self._limits(key, limits) for key in self.names]).T
        straight = self.model.names[: self.builtin.linear] if self.builtin else ()
        self._straight = np.array([key in straight for key in self.names])
        self.linear = self._straight & np.isinf(self.lower) & np.isinf(self.upper)
        self.starts = self._starts()
        self._profile: Any = None

    def _check_data(self, shared: int) -> None:
        informative = self.doses.size - (
            self.builtin is builtin.find("michaelis_menten") and 0 in self.doses
        )
        if informative < len(self.names) - shared:
            raise CurveDesignError(
                f"Group {self.name!r} has too few doses: {informative} that tell about the "
                f"{len(self.names)} parameters of its model. Choose a model with fewer."
            )
        if self.size <= len(self.names):
            raise CurveDesignError(
                f"Group {self.name!r} has {self.size} observations for {len(self.names)} "
                "parameters, "
                "which leaves none to estimate sigma. Use more observations or a smaller model."
            )

    def _limits(self, key: str, given: Mapping[str, Any]) -> tuple[float, float]:
        if (own := given.get(f"{self.name}.{key}", given.get(key))) is not None:
            try:
                lower, upper = (float(end) for end in own)
            except (TypeError, ValueError):
                lower = upper = np.nan
            if not lower < upper:
                raise CurveDesignError(
                    f"limits of {key} must be (lower, upper) in that order, not {brief(own)}."
                )
            return lower, upper
        default = self.builtin and (
            _DELTA[self.builtin.name] if key == "delta" else _LIMITS.get(key)
        )
        if not default:
            return -np.inf, np.inf
        unit = 1.0 if key in _UNITLESS else np.abs(self.doses).max()
        return default[0] * unit, default[1] * unit

    def _axis(self, k: int, count: int) -> np.ndarray:
        lower, upper, top = self.lower[k], self.upper[k], np.abs(self.doses).max()
        if self._straight[k]:
            return np.clip([0.0], lower, upper)
        unit = 1.0 if self.names[k] in _UNITLESS else top
        upper = upper if np.isfinite(upper) else max(100 * unit, 10 * lower)
        lower = lower if np.isfinite(lower) else min(-unit, upper - unit)
        logs: Any = np.geomspace(max(lower, 1e-6 * upper), upper, count) if lower >= 0 else []
        return np.union1d(logs, np.linspace(lower, upper, count // 2 + 1)[1:])

    def _starts(self) -> Float[np.ndarray, "starts parameters"]:
        if self.builtin:
            bent = np.flatnonzero(~self._straight)
            axes = [
                self._axis(k, _STARTS if k in bent[:1] else _STARTS // 4)
                for k in range(len(self.names))
            ]
            return np.array(list(itertools.product(*axes)))
        guess = np.array([float(values_of(self.model)[key]) for key in self.names])
        shaken = guess * np.exp(np.random.default_rng(0).normal(size=(_STARTS, guess.size)))
        return np.clip(np.vstack([guess, shaken]), self.lower, self.upper)

    def best_starts(
        self, means: Float[np.ndarray, "doses sets"], near: np.ndarray | None
    ) -> Float[np.ndarray, "parameters sets"]:
        """For each data set, the start that fits best once its linear parameters are solved for."""
        if (
            self._straight.all()
            or not self._straight.any()
            or self.doses.size * len(self.starts) > 2_000_000
        ):
            return np.broadcast_to(
                self.starts[:1].T if near is None else near, (len(self.names), means.shape[1])
            )
        root = np.sqrt(self.counts)
        if self._profile is None:
            mean, rows = in_float64(_at_starts, self.model, self.starts, self.doses)
            columns = (
                np.nan_to_num(np.stack(rows, -1)[..., self._straight], posinf=0, neginf=0)
                * root[:, None]
            )
            scale = np.abs(columns).max(1, keepdims=True) + 1e-300
            left, singular, right = np.linalg.svd(columns / scale, full_matrices=False)
            left = left * (kept := singular > 1e-10 * singular[:, :1])[:, None]
            offset = np.where(np.isfinite(mean), mean, 1e100) * root
            self._profile = (
                left.mT,
                (right / scale).mT / np.where(kept, singular, 1.0)[:, None],
                offset,
            )
        basis, back, offset = self._profile
        target, found = means * root[:, None], []
        for part in np.array_split(target, 1 + target.shape[1] * len(basis) // 200_000, axis=1):
            along = (basis.reshape(-1, len(root)) @ part).reshape(
                *basis.shape[:2], -1
            ) - basis @ offset[..., None]
            choice = (
                (offset**2).sum(1)[:, None]
                - 2 * offset @ part
                - np.einsum("glb,glb->gb", along, along)
            ).argmin(0)
            theta = self.starts[choice]
            theta[:, self._straight] += np.einsum(
                "bij,bj->bi", back[choice], along[choice, :, np.arange(len(choice))]
            )
            found.append(theta)
        return np.concatenate(found).T


def check_limits(limits: Any, curves: list[tuple[str, Model]]) -> Mapping[str, Any]:
    """Limits by parameter name or path, each of which must name something."""
    if not isinstance(limits, Mapping | None):
        raise CurveDesignError(f'limits must be like {{"ed50": (0.01, 2)}}, not {brief(limits)}.')
    valid = [
        each for name, model in curves for key in model.estimated for each in (key, f"{name}.{key}")
    ]
    for key in limits or {}:
        if key not in valid:
            raise unknown("parameter in limits:", key, dict.fromkeys(valid))
    return limits or {}
