"""How much the slopes of curves differ: against the margin of potency, or a margin of their own."""

from typing import NamedTuple

import numpy as np

from ..._curves.model import Model, values_of
from ..._estimation.predictions import parameter_gradients
from ..._problem.comparison import contrast_name
from ..._runtime.errors import CurveDesignError
from ..bands.intervals import t_quantile
from ..contrasts import Comparison
from ..fitting.fitted_groups import FittedGroups
from ..fitting.parallel import shape_parameters
from ..options.comparing import CompareOptions
from .error_terms import error_within_units, f_test_within
from .models import parameter_contrasts

# The shares of the full effect between which a relative potency is expected to hold.
LEVELS = (0.2, 0.8)
# The relative step of a central difference in dose, and the relative error that it may leave.
_STEP = 1e-4
_MATCHES = 1e-5


class Drift(NamedTuple):
    """A contrast whose potency at the two `LEVELS` differs by more than the margin is wide."""

    name: str
    ratios: tuple[float, float]
    p_value: float


class SlopeRatio(NamedTuple):
    """A group's slope over the reference's, with its interval of confidence 1 - 2 alpha."""

    name: str
    ratio: float
    lower: float
    upper: float


def potency_drift(
    fitted: FittedGroups, comparison: Comparison, options: CompareOptions
) -> Drift | None:
    """The clearest contrast, if any, that no potency within the margin describes at both levels.

    Its p-value is from the scatter within the units. A difference so large is a fault of the assay
    even if too few units were run to show that all others would have it too.
    """
    separate = fitted.separate
    if options.margin is None or separate is None or fitted.observations.units is None:
        return None
    ends = [
        parameter_gradients(separate.regression, separate.estimate, "potency", np.array([z]))
        for z in LEVELS
    ]
    logs = np.concatenate([comparison.combined(values)[..., 0] for values, _ in ends], 1)
    changes = logs[:, 1] - logs[:, 0]
    large = np.flatnonzero(
        np.abs(changes) > options.contrast_margin.upper - options.contrast_margin.lower
    )
    if not large.size:
        return None
    model = separate.by_unit(fitted.observations.units)
    within = error_within_units(separate, model)
    by_group = (model.back * (ends[1][1] - ends[0][1])[:, 0, :, 0]).sum(1)
    variances = (comparison.combined(by_group[..., None]) ** 2).sum((1, 2))
    gains = changes**2 / (variances + 1e-300)
    k = large[np.nan_to_num(gains[large]).argmax()]
    if (test := f_test_within(gains[k], 1, within)) is None or not test.p_value >= 0:
        return None
    lower, upper = np.exp(logs[k]).tolist()
    name = _name(fitted, comparison.weights[k])
    return Drift(name, (lower, upper), min(len(changes) * test.p_value, 1.0))


def _name(fitted: FittedGroups, weights: np.ndarray) -> str:
    return contrast_name(fitted.weights_by_name(weights), ratio=True)


def _stretching_parameter(model: Model, doses: np.ndarray) -> tuple[str, int] | None:
    """The parameter to whose power 1 or -1 the steepness in log dose is in proportion, if any."""
    t = np.geomspace(doses[doses > 0].min(initial=abs(doses).max()), abs(doses).max(), 9)
    means = model(np.outer(np.exp([-_STEP, _STEP]), t))
    steepness = (means[1] - means[0]) / (2 * _STEP)
    shift_and_stretch = np.c_[steepness, steepness * np.log(t)]
    if not np.isfinite(shift_and_stretch).all():
        return None
    for name, gradient in zip(model.estimated, np.asarray(model.gradient(t)).T, strict=True):
        coefficients = np.linalg.lstsq(shift_and_stretch, gradient)[0]
        rest = np.linalg.norm(gradient - shift_and_stretch @ coefficients)
        power = coefficients[1] * float(values_of(model)[name])
        if rest <= _MATCHES * np.linalg.norm(gradient) and abs(abs(power) - 1) <= _MATCHES:
            return name, round(power)
    return None


def slope_parameter(fitted: FittedGroups) -> tuple[str, int]:
    """The parameter that sets the curves' slope, and its power in that. It is an error if none."""
    if len(fitted.fits) < 2:
        raise CurveDesignError(
            "The data have one group, and slope_margin needs two or more. Check the column of "
            "groups, or remove it."
        )
    if (names := shape_parameters(fitted)) is not None:
        if named := [name for name in ("hill", "slope") if name in names]:
            return named[0], 1
        for fit in fitted.fits:
            if found := _stretching_parameter(fit.model, fit.doses):
                return found
    raise CurveDesignError(
        "slope_margin needs one model for all groups, with an estimated slope in log dose, as LL.4 "
        "and sigmoid_emax have. Choose such a model, or remove it."
    )


def slope_ratios(
    fitted: FittedGroups, comparison: Comparison, options: CompareOptions, slope: tuple[str, int]
) -> list[SlopeRatio] | None:
    """Each contrast's ratio of slopes, from separate curves; None if those give no intervals."""
    separate = fitted.separate
    if separate is None or (separate.units is None) != (fitted.units is None):
        return None
    name, power = slope
    signs = np.sign([fit.parameters[name] for fit in separate.fits])
    found = parameter_contrasts(separate, comparison, [name], options, of_logs=True)
    halves = t_quantile(found.degrees_of_freedom, 1 - options.alpha) * found.error
    ratios = []
    for weights, estimate, half in zip(
        comparison.weights, found.estimate.ravel(), halves.ravel(), strict=True
    ):
        # A contrast is the reference less the other group, and the ratio is the other way round.
        with np.errstate(over="ignore"):
            figures = np.exp(-power * estimate + np.array([0, -half, half]))
        if np.ptp(signs[weights != 0]):
            figures = -figures[[0, 2, 1]]
        ratios.append(SlopeRatio(_name(fitted, -weights), *figures.tolist()))
    return ratios
