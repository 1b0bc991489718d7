"""Limits on the nonlinear parameters of the built-in models.

The default limits steady a fit that the data do not determine. Wide ones take their place where the
data are clearly against them. The user's own never give way.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._problem.model import Model
from .._runtime.errors import CurveDesignError, brief, unknown

Range = tuple[float, float]
UNLIMITED = (-np.inf, np.inf)
# Parameters that are doses, so that a limit on one is a limit on the potency.
DOSES = ("ed50", "km", "offset")
# The default limits, and the wide ones.
_SHAPES = {
    "hill": [(0.5, 10), (0.02, 100)],
    "delta1": [(0.05, 4), (0.002, 100)],
    "delta2": [(0.05, 4), (0.002, 100)],
}


def ranges(model: str, key: str, doses: np.ndarray) -> list[Range]:
    """A built-in model's default limits for a parameter, and then each wide range to try."""
    if key in _SHAPES:
        return _SHAPES[key]  # type: ignore[return-value]
    # Doses below 0 are logarithms or centred, and count from the lowest.
    start = min(doses.min(), 0.0)
    top, lowest = doses.max() - start or 1.0, (doses - start)[doses > start].min(initial=np.inf)
    lowest = min(lowest, top)
    if key == "delta" and model == "exponential":
        slowest = 1e4 * top
        return [(0.1 * top, 2 * top), (0.004 * top, slowest), (-slowest, -min(0.05 * lowest, top))]
    if key == "delta":
        return [(min(0.01 * top, 0.2 * lowest), 0.5 * top), (0.01 * lowest, 20 * top)]
    if key not in DOSES:
        return [UNLIMITED]
    least = min(0.001 * top, 0.02 * lowest)
    if model == "logistic":
        default = (start - 0.5 * top if start else least, start + 1.5 * top)
        return [default, (start - 3 * top, start + 4 * top)]
    return [(least - start, 1.5 * top - start), (1e-3 * least - start, 1e4 * top - start)]


def own_limit(given: Mapping[str, Any], group: str, key: str) -> Range | None:
    """The limits that the user gave a group's parameter, if any."""
    if (own := given.get(f"{group}.{key}", given.get(key))) is None:
        return None
    try:
        lower, upper = (float(end) for end in own)
    except (TypeError, ValueError):
        lower = upper = np.nan
    if not lower < upper:
        raise CurveDesignError(
            f"limits of {key} must be (lower, upper) in that order, not {brief(own)}."
        )
    return lower, upper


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
