"""How much the slopes of curves differ: as a drift in their relative potency, or as a ratio."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._curves.model import Model, values_of
from ..._estimation.predictions import parameter_gradients
from ..._estimation.tolerances import TINY
from ..._problem.comparison import contrast_name
from ..._runtime.errors import CurveDesignError
from ..bands.intervals import t_quantile
from ..contrasts import Comparison
from ..fitting.fitted_groups import FittedGroups
from ..fitting.parallel import LOG_DOSE_STEP, probe_doses, shape_parameters
from ..options.comparing import CompareOptions
from .error_terms import error_within_units, f_test_within
from .sharing import parameter_contrasts

# The shares of the full effect between which a relative potency is expected to hold.
EFFECT_LEVELS = (0.2, 0.8)
# The relative error that a central difference with `LOG_DOSE_STEP` may leave.
_DIFFERENCE_TOLERANCE = 1e-5


class PotencyDrift(NamedTuple):
    """A contrast whose potency changes between the `EFFECT_LEVELS` by more than the margin's width.

    Attributes:
        name: The contrast in words.
        ratios: Its relative potency at each of the two levels.
        p_value: The p-value of no change, with Bonferroni's correction for the contrasts.
    """

    name: str
    ratios: tuple[float, float]
    p_value: float


class SlopeParameter(NamedTuple):
    """A parameter to whose `power`, 1 or -1, a curve's slope in log dose is proportional."""

    name: str
    power: int


class SlopeRatio(NamedTuple):
    """A group's slope over the reference's, with its interval of confidence 1 - 2 alpha."""

    name: str
    ratio: float
    lower: float
    upper: float


def _ratio_name(fitted: FittedGroups, weights: Float[np.ndarray, " groups"]) -> str:
    return contrast_name(fitted.weights_by_name(weights), ratio=True)


def potency_drift(
    fitted: FittedGroups, comparison: Comparison, options: CompareOptions
) -> PotencyDrift | None:
    """Find the contrast whose potency drifts most clearly, among those that exceed the margin.

    This needs a margin and experimental units. The p-value is from the scatter within the units: a
    drift so large is a fault of the assay even if too few units were run to show that all others
    would have it too.
    """
    separate = fitted.separate
    if options.margin is None or separate is None or fitted.observations.units is None:
        return None
    (low_doses, low_gradients), (high_doses, high_gradients) = (
        parameter_gradients(separate.regression, separate.estimate, "potency", np.array([level]))
        for level in EFFECT_LEVELS
    )
    log_ratios = np.concatenate(
        [comparison.apply_weights(log_doses)[..., 0] for log_doses in (low_doses, high_doses)], 1
    )
    drifts = log_ratios[:, 1] - log_ratios[:, 0]
    margin_width = options.contrast_margin.upper - options.contrast_margin.lower
    large = np.flatnonzero(np.abs(drifts) > margin_width)
    if not large.size:
        return None
    model = separate.linear_model_by(fitted.observations.units)
    within = error_within_units(separate, model)
    whitened = (model.back * (high_gradients - low_gradients)[:, 0, :, 0]).sum(1)
    variances = (comparison.apply_weights(whitened[..., None]) ** 2).sum((1, 2))
    squares = drifts**2 / (variances + TINY)
    clearest = large[np.nan_to_num(squares[large]).argmax()]
    test = f_test_within(squares[clearest], 1, within)
    if test is None or np.isnan(test.p_value):
        return None
    at_low, at_high = np.exp(log_ratios[clearest]).tolist()
    return PotencyDrift(
        name=_ratio_name(fitted, comparison.weights[clearest]),
        ratios=(at_low, at_high),
        p_value=min(len(drifts) * test.p_value, 1.0),
    )


def _stretching_parameter(
    model: Model, doses: Float[np.ndarray, " doses"]
) -> SlopeParameter | None:
    """Find numerically a parameter that stretches the curve along the log dose axis, if any.

    Its gradient is a combination of the curve's derivative in log dose, which is a shift, and of
    that derivative times the log dose, which is a stretch.
    """
    t = probe_doses(doses)
    means = model(np.outer(np.exp([-LOG_DOSE_STEP, LOG_DOSE_STEP]), t))
    derivative = (means[1] - means[0]) / (2 * LOG_DOSE_STEP)
    shift_and_stretch = np.c_[derivative, derivative * np.log(t)]
    if not np.isfinite(shift_and_stretch).all():
        return None
    for name, gradient in zip(model.estimated, np.asarray(model.gradient(t)).T, strict=True):
        coefficients = np.linalg.lstsq(shift_and_stretch, gradient)[0]
        unexplained = np.linalg.norm(gradient - shift_and_stretch @ coefficients)
        power = coefficients[1] * float(values_of(model)[name])
        is_combination = unexplained <= _DIFFERENCE_TOLERANCE * np.linalg.norm(gradient)
        if is_combination and abs(abs(power) - 1) <= _DIFFERENCE_TOLERANCE:
            return SlopeParameter(name, round(power))
    return None


def slope_parameter(fitted: FittedGroups) -> SlopeParameter:
    """Find the parameter that sets the curves' slope, or raise an error if there is none."""
    if len(fitted.fits) < 2:
        raise CurveDesignError(
            "The data have one group, and slope_margin needs two or more. Check the column of "
            "groups, or remove slope_margin."
        )
    if (names := shape_parameters(fitted)) is not None:
        for name in ("hill", "slope"):
            if name in names:
                return SlopeParameter(name, 1)
        for fit in fitted.fits:
            if (slope := _stretching_parameter(fit.model, fit.doses)) is not None:
                return slope
    raise CurveDesignError(
        "slope_margin needs one model for all groups, with an estimated slope in log dose, as LL.4 "
        "and sigmoid_emax have. Choose such a model, or remove slope_margin."
    )


def slope_ratios(
    fitted: FittedGroups, comparison: Comparison, options: CompareOptions, slope: SlopeParameter
) -> list[SlopeRatio] | None:
    """Each contrast's ratio of slopes, from separate curves; None if those give no intervals."""
    separate = fitted.separate
    if separate is None or (separate.units is None) != (fitted.units is None):
        return None
    signs = np.sign([fit.parameters[slope.name] for fit in separate.fits])
    logs = parameter_contrasts(separate, comparison, [slope.name], options, of_logs=True)
    half_widths = t_quantile(logs.degrees_of_freedom, 1 - options.alpha) * logs.error
    ratios = []
    for weights, estimate, half_width in zip(
        comparison.weights, logs.estimate.ravel(), half_widths.ravel(), strict=True
    ):
        # A contrast is the reference less the other group, and the ratio is the other way round.
        with np.errstate(over="ignore"):
            ratio, lower, upper = np.exp(
                -slope.power * estimate + np.array([0, -half_width, half_width])
            ).tolist()
        have_opposite_signs = np.ptp(signs[weights != 0]) != 0
        if have_opposite_signs:
            ratio, lower, upper = -ratio, -upper, -lower
        ratios.append(SlopeRatio(_ratio_name(fitted, -weights), ratio, lower, upper))
    return ratios
