"""Tests that the groups have equal values of some parameters, and so may share them.

Throughout, `fitted` are the curves as the user asked for them, and `separate` is `fitted.separate`:
the same data, fitted without the parameters that the user chose to share.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from ..._estimation.jackknife import truncated_svd
from ..._estimation.refits import local_fits
from ..._estimation.starts.shared import shared_starts
from ..._estimation.system import covariance_root
from ..._estimation.tolerances import TINY
from ..bands.intervals import Intervals, t_intervals, t_quantile
from ..contrasts import Comparison
from ..fitting.fitted_groups import FittedGroups
from ..options.comparing import CompareOptions
from ..records import HypothesisTest, ParameterDifference, SharingTest
from .error_terms import (
    FTest,
    MeanSquare,
    error_within_units,
    extra_squares_test,
    f_test_between,
    likelihood_ratio_test,
)

# The draws that simulate the quantile of the largest |t|. They need no refit, and so are cheap.
_DRAWS = 20_000
# The stream of the seed for those draws. The bands and their tests use the lower ones.
_RANDOM_STREAM = 3


def parameter_slots(fitted: FittedGroups, names: Sequence[str]) -> Int[np.ndarray, "names groups"]:
    """The slot of each named parameter in each group, which is its row in `Estimate.theta`."""
    groups = list(zip(fitted.regression.arms, fitted.regression.slots, strict=True))
    return np.array([[slots[arm.names.index(name)] for arm, slots in groups] for name in names])


def parameter_contrasts(
    separate: FittedGroups,
    comparison: Comparison,
    names: Sequence[str],
    options: CompareOptions,
    *,
    of_logs: bool = False,
) -> Intervals:
    """Simultaneous t intervals for the contrasts of some parameters, or of their logarithms.

    With experimental units, they have the jackknife's standard errors and Bonferroni's correction.
    """
    regression = separate.regression
    estimate = separate.estimate
    slots = parameter_slots(separate, names)
    groups = np.arange(len(regression.arms))
    values = estimate.theta[slots, groups]
    derivative = 1 / values if of_logs else 1.0
    values = np.log(np.abs(values)) if of_logs else values
    if separate.units is None or estimate.jackknife is None:
        cells = regression.data.cells
        root = covariance_root(regression.system, cells, estimate.theta, estimate.weights)
        whitened = root[:, slots, groups] * derivative
        random = options.random(_RANDOM_STREAM)
        return t_intervals(regression, comparison, values, whitened, options.alpha, _DRAWS, random)
    by_unit = (estimate.jackknife[:, slots, groups] * derivative)[..., 0].transpose(1, 2, 0)
    errors = np.linalg.norm(comparison.apply_weights(by_unit), axis=-1, keepdims=True)
    degrees_of_freedom = np.array(
        [separate.units.degrees_of_freedom(weights) for weights in comparison.weights]
    )
    critical = t_quantile(
        degrees_of_freedom.min(keepdims=True), 1 - options.alpha / 2 / errors.size
    )
    return Intervals(
        comparison.apply_weights(values), errors, degrees_of_freedom[:, None, None], critical
    )


def _difference_records(
    separate: FittedGroups, comparison: Comparison, names: Sequence[str], intervals: Intervals
) -> list[ParameterDifference]:
    """The record of each contrast of each named parameter, from its `parameter_contrasts`."""
    estimates, errors, _, critical = intervals
    return [
        {
            "parameter": names[j],
            "weights": separate.weights_by_name(comparison.weights[k]),
            "estimate": float(estimate),
            "standard_error": float(errors[k, j, 0]),
            "lower": float(estimate - critical[0] * errors[k, j, 0]),
            "upper": float(estimate + critical[0] * errors[k, j, 0]),
        }
        for (k, j), estimate in np.ndenumerate(estimates[..., 0])
    ]


def _largest_t_test(intervals: Intervals) -> HypothesisTest:
    """Test that all contrasts are 0, by their t statistics with Bonferroni's correction."""
    from scipy.special import stdtr

    estimates, errors, degrees_of_freedom, _ = intervals
    t = np.abs(estimates) / (errors + TINY)
    p_value = min(2 * errors.size * stdtr(degrees_of_freedom, -t).min(), 1.0)
    return {
        "test": "largest t",
        "statistic": float(t.max()),
        "df": [round(degrees_of_freedom.min())],
        "p_value": float(p_value),
    }


def _deviance_added_by_sharing(
    fitted: FittedGroups, separate: FittedGroups, names: Sequence[str]
) -> float:
    """The deviance that sharing some parameters adds, with the weights of the separate curves."""
    estimate = separate.estimate
    joint = separate.regression.changed(shared=[*separate.regression.shared, *names])
    starts = shared_starts(
        joint.first_shared, joint.joined(separate.regression.by_group(estimate.theta))
    )
    if set(fitted.regression.shared) == set(joint.shared):
        # The user's own fit shares just these parameters, and so is the best start.
        joint = fitted.regression
        starts = fitted.estimate.theta
    deviances = local_fits(joint, joint.data, starts, estimate.weights).misfit.sum(0)
    return float(np.nanmin(deviances) - (estimate.misfits / estimate.variances).sum())


def _f_test_with_units(
    separate: FittedGroups, names: Sequence[str], extra_deviance: float
) -> FTest | None:
    """Test the deviance that sharing adds against the parameters' scatter between the units."""
    units = separate.units
    jackknife = separate.estimate.jackknife
    labels = separate.observations.units
    assert units is not None
    assert jackknife is not None
    assert labels is not None
    model = separate.linear_model_by(labels)
    slots = parameter_slots(separate, names)
    groups = np.arange(slots.shape[1])

    def differences_from_first_group(
        by_slot: Float[np.ndarray, "rows slots groups"],
    ) -> Float[np.ndarray, "rows differences"]:
        by_name = by_slot[:, slots, groups]
        return (by_name[..., 1:] - by_name[..., :1]).reshape(len(by_name), -1)

    # In these coordinates, independent rows would give the differences the covariance I.
    root = differences_from_first_group(model.back)
    scale = np.linalg.norm(root, axis=0) + TINY
    _, singular_values, right = truncated_svd(root / scale)
    by_unit = differences_from_first_group(jackknife[..., 0])
    whitened = (by_unit / scale) @ right.T / singular_values
    other_groups = groups.size - 1
    between_df = max(
        units.degrees_of_freedom(np.ones(groups.size)),
        other_groups * (units.has.sum(1) - units.spent).min(),
    )
    return f_test_between(
        extra_deviance,
        root.shape[1],
        between=MeanSquare((whitened**2).sum() / max(singular_values.size, 1), between_df),
        within=error_within_units(separate, model),
        varying_df=other_groups,
    )


def equality_test(
    fitted: FittedGroups,
    separate: FittedGroups,
    comparison: Comparison,
    names: Sequence[str],
    options: CompareOptions,
) -> HypothesisTest:
    """Test that all groups have the same values of the named parameters."""
    extra_deviance = _deviance_added_by_sharing(fitted, separate, names)
    if separate.units is None:
        effect_df = len(names) * (len(separate.rows) - 1)
        if not separate.regression.scaled.all():
            return likelihood_ratio_test(extra_deviance, effect_df)
        # The deviances are divided by the estimated variances, so the error's mean square is 1.
        error_df = separate.regression.degrees_of_freedom.sum()
        return extra_squares_test(
            extra_deviance, effect_df, error_squares=error_df, error_df=error_df
        )
    # F is the more powerful where the units agree, and t where they differ in another parameter.
    # Each is far below its level where the other is at it, so the smaller p needs no correction.
    tests = [_largest_t_test(parameter_contrasts(separate, comparison, names, options))]
    if (f_test := _f_test_with_units(separate, names, extra_deviance)) is not None:
        tests.append(f_test.as_record())
    return min(tests, key=lambda test: test["p_value"])


def sharing_test(
    fitted: FittedGroups, comparison: Comparison, options: CompareOptions
) -> SharingTest | None:
    """Test the parameters that the user shared against separate curves, and give their differences.

    It is None if nothing is shared, or if separate curves cannot be fitted.
    """
    names = fitted.chosen_shared
    if not names or len(fitted.rows) < 2 or (separate := fitted.separate) is None:
        return None
    intervals = parameter_contrasts(separate, comparison, names, options)
    differences = _difference_records(separate, comparison, names, intervals)
    test = equality_test(fitted, separate, comparison, names, options)
    return {**test, "shared": list(names), "differences": differences}
