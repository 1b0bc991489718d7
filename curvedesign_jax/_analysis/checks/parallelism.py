"""The checks that curves are parallel, and that the parameters which they share are equal.

Parallel curves are shifts of one another in log dose, so they agree in every other parameter: the
*shape parameters*. Only then is the relative potency the same at every level of the effect.
"""

from collections.abc import Sequence

import numpy as np

from ..._formats.files.table import listed
from ..contrasts import Comparison
from ..fitting.fitted_groups import FittedGroups
from ..fitting.parallel import common_shift_parameter, shape_parameters
from ..options.comparing import CompareOptions
from ..options.margins import margin_text
from ..records import Check, HypothesisTest, SharingTest
from .outcomes import SIGNIFICANCE_LEVEL, check_by_p_value, check_record
from .sharing import equality_test
from .slopes import EFFECT_LEVELS, SlopeParameter, potency_drift, slope_parameter, slope_ratios

_NAME = "parallelism"
_NO_POTENCY = (
    "so they have no relative potency: the ratio of their doses depends on the level of the "
    "effect. Compare the whole curves with --target curve, and a margin in the unit of the "
    "response."
)


def _test_shape_parameters(
    fitted: FittedGroups, curves: Comparison, options: CompareOptions, names: Sequence[str] | None
) -> SharingTest | None:
    """Test that the groups agree in the named shape parameters.

    It is None if the models have no such parameters, or if separate curves cannot be fitted.
    """
    if names is None or (separate := fitted.separate) is None:
        return None
    # Even separate curves share the baseline of a common control arm.
    unshared = [name for name in names if name not in separate.regression.shared]
    test: HypothesisTest = {"test": "none", "statistic": 0.0, "df": [], "p_value": 1.0}
    if unshared:
        test = equality_test(fitted, separate, curves, unshared, options)
    return {**test, "shared": unshared, "differences": []}


def _check_parallelism(
    fitted: FittedGroups, curves: Comparison, options: CompareOptions, test: SharingTest | None
) -> Check:
    """Check parallelism by the `test` of the shape parameters, and then by a drift in potency."""
    if test is None:
        finding = (
            "Not tested: these models are not shifts of one another in log dose, or the groups "
            "cannot be fitted separately."
        )
        return check_record(_NAME, held=None, finding=finding)
    p_value = test["p_value"]
    evidence = ""
    has_passed = p_value >= SIGNIFICANCE_LEVEL
    drift = potency_drift(fitted, curves, options) if has_passed and test["shared"] else None
    if drift is not None and drift.p_value < SIGNIFICANCE_LEVEL:
        p_value = drift.p_value
        ratios = " and ".join(
            f"{ratio:.3g} at the ED{100 * level:g}"
            for ratio, level in zip(drift.ratios, EFFECT_LEVELS, strict=True)
        )
        evidence = f" within the experimental units; the ratio {drift.name} is {ratios}"
    finding = f"The curves are not parallel (p = {p_value:.2g}{evidence}), {_NO_POTENCY}"
    return check_by_p_value(_NAME, p_value, finding)


def _check_equivalent_slopes(
    fitted: FittedGroups,
    curves: Comparison,
    options: CompareOptions,
    slope: SlopeParameter,
    margin: tuple[float, float],
) -> Check:
    """Check parallelism by two one-sided tests that each ratio of slopes is within `margin`."""
    claim = f"that the slopes are equivalent within {margin_text(margin)}"
    if (ratios := slope_ratios(fitted, curves, options, slope)) is None:
        finding = f"The data do not show {claim}: they are too few to fit separate curves."
        return check_record(_NAME, held=False, finding=finding)
    outside = [ratio for ratio in ratios if not margin[0] < ratio.lower <= ratio.upper < margin[1]]
    evidence = listed(
        f"{name} is {ratio:.3g} ({100 - 200 * options.alpha:g}% interval {lower:.3g} to "
        f"{upper:.3g})"
        for name, ratio, lower, upper in outside or ratios
    )
    if outside:
        finding = (
            f"The data do not show {claim}: the slope ratio {evidence}. Either the curves are not "
            "parallel, or the assay needs more replicates to show that they are."
        )
        return check_record(_NAME, held=False, finding=finding)
    finding = f"The data show {claim}: the slope ratio {evidence}."
    return check_record(_NAME, held=True, finding=finding)


def _check_equal_parameters(fitted: FittedGroups, test: SharingTest) -> Check:
    """Check parameters that the user shared, or that a potency needs to be equal."""
    names = listed(test["shared"])
    p_value = test["p_value"]
    if set(test["shared"]) <= set(fitted.chosen_shared):
        finding = (
            f"The data do not support sharing {names} (p = {p_value:.2g}). Try the analysis with "
            "fewer shared parameters."
        )
        return check_by_p_value(f"shared {names}", p_value, finding)
    finding = f"The curves differ in {names} (p = {p_value:.2g}), {_NO_POTENCY}"
    return check_by_p_value(f"equal {names}", p_value, finding)


def _test_known_parameters(fitted: FittedGroups) -> dict[str, float]:
    """The p-value that each shape parameter is equal, of those that some group takes as known.

    Known values that differ give 0. Estimates are compared with the known value by t tests, with
    Bonferroni's correction.
    """
    from scipy.special import stdtr

    if (shift := common_shift_parameter(fitted)) is None:
        return {}
    fits = fitted.fits
    regression = fitted.regression
    degrees_of_freedom = np.where(regression.scaled, regression.degrees_of_freedom, np.inf)[:, 0]
    if fitted.units is not None:
        degrees_of_freedom = np.array(
            [fitted.units.degrees_of_freedom(one_group) for one_group in np.eye(len(fits))]
        )
    by_name = {}
    for name in fits[0].model.names:
        known = [float(fit.parameters[name]) for fit in fits if name not in fit.model.estimated]
        if name == shift or not known:
            continue
        p_values = [
            2 * stdtr(df, -abs(fit.parameters[name] - known[0]) / fit.standard_errors[name])
            for fit, df in zip(fits, degrees_of_freedom, strict=True)
            if name in fit.model.estimated
        ]
        corrected = min(len(p_values) * min(p_values), 1.0) if p_values else 1.0
        by_name[name] = float(corrected) if len(set(known)) == 1 else 0.0
    return by_name


def _check_known_parameters(fitted: FittedGroups) -> list[Check]:
    """A failed check for each known shape parameter in which the groups differ."""
    p_values = _test_known_parameters(fitted)
    corrected = {name: p_value * len(p_values) for name, p_value in p_values.items()}
    return [
        check_by_p_value(
            f"equal {name}",
            p_value,
            f"The curves differ in {name}, which is held fixed in some of them, {_NO_POTENCY}",
        )
        for name, p_value in corrected.items()
        if p_value < SIGNIFICANCE_LEVEL
    ]


def check_shapes(
    fitted: FittedGroups, curves: Comparison, options: CompareOptions, sharing: SharingTest | None
) -> list[Check]:
    """Check parallelism, for a relative potency, and any shared parameters that it does not cover.

    Args:
        fitted: The fitted groups.
        curves: The contrasts of the whole curves.
        options: What is compared, and within which margins.
        sharing: The result of `sharing_test`.
    """
    checks = []
    is_relative_potency = options.target_name == "potency" and len(fitted.rows) > 1
    remaining_test = sharing
    if options.slope_margin is not None:
        slope = slope_parameter(fitted)
        checks.append(
            _check_equivalent_slopes(fitted, curves, options, slope, options.slope_margin)
        )
        names = dict.fromkeys([*(shape_parameters(fitted) or ()), *fitted.chosen_shared])
        other_names = [name for name in names if name != slope.name]
        remaining_test = _test_shape_parameters(fitted, curves, options, other_names)
    elif is_relative_potency:
        shape = shape_parameters(fitted)
        test: SharingTest | None
        if sharing is not None and set(shape or ()) == set(fitted.regression.shared):
            # The user shared just the shape, so the test of sharing is that of parallelism.
            test, remaining_test = sharing, None
        else:
            test = _test_shape_parameters(fitted, curves, options, shape)
        checks.append(_check_parallelism(fitted, curves, options, test))
    if remaining_test is not None and remaining_test["shared"]:
        checks.append(_check_equal_parameters(fitted, remaining_test))
    if is_relative_potency:
        checks += _check_known_parameters(fitted)
    return checks
