"""Are the curves right? Lack of fit, and whether parameters may be shared."""

from collections.abc import Sequence
from typing import cast

import numpy as np
from jaxtyping import Int

from ..._estimation.arm import Arm
from ..._estimation.jackknife import truncated_svd
from ..._estimation.predictions import expected_responses
from ..._estimation.refits import local_fits
from ..._estimation.starts.shared import shared_starts
from ..._estimation.system import covariance_root
from ..bands.intervals import Intervals, t_intervals, t_quantile
from ..contrasts import Comparison
from ..fitting.fitted_groups import FittedGroups
from ..fitting.parallel import common_shift_parameter
from ..options.comparing import CompareOptions
from ..records import HypothesisTest, ParameterDifference, SharingTest
from .error_terms import (
    FTest,
    MeanSquare,
    block_basis,
    error_within_units,
    f_test_between,
    indicator_basis,
    residuals_from,
    row_error,
)

_DRAWS = 20_000
# A column of length 1 that keeps less than this beside the others adds nothing to them.
_INDEPENDENT = 1e-6
# The most entries in the table of the units' means by dose.
_MOST_ENTRIES = 20_000_000


def f_test(
    gain: float, count: int, rest: float | None = None, degrees_of_freedom: float = 0.0
) -> HypothesisTest:
    """The F test of a gain in the sum of squares against the rest; without one, the χ² test."""
    from scipy import special

    gain = max(float(gain), 0.0)
    if rest is None:
        p = special.chdtrc(count, gain)
        return {"test": "likelihood ratio", "statistic": gain, "df": [count], "p_value": float(p)}
    ratio = gain / count / max(rest / degrees_of_freedom, 1e-300)
    p = special.fdtrc(count, degrees_of_freedom, ratio)
    return {
        "test": "F",
        "statistic": float(ratio),
        "df": [count, round(degrees_of_freedom)],
        "p_value": float(p),
    }


def _pure_error(arm: Arm, weights: np.ndarray) -> tuple[float, int, float]:
    """With a free mean at each dose beside the covariates: the squares between the cells, the
    parameters, and the squares within the cells.
    """
    within = float(weights @ arm.data.within[:, 0, 0])
    if not arm.covariates or arm.family.is_counted:
        return 0.0, arm.doses.size, within
    index = np.unique(arm.doses, return_inverse=True)[1]
    counts = arm.counts * weights
    columns = np.c_[arm.data.means[:, 0], arm.data.cells.covariates[:, :, 0, 0].T]
    means = np.array([np.bincount(index, counts * x) for x in columns.T]) / np.bincount(
        index, counts
    )
    centred = (columns - means.T[index]) * np.sqrt(counts)[:, None]
    solution, _, rank, _ = np.linalg.lstsq(centred[:, 1:], centred[:, 0])
    return ((centred[:, 0] - centred[:, 1:] @ solution) ** 2).sum(), index.max() + 1 + rank, within


def _reported(test: FTest) -> HypothesisTest:
    degrees_of_freedom = [max(round(each), 1) for each in (test.numerator, test.denominator)]
    return {
        "test": "F",
        "statistic": float(test.statistic),
        "df": degrees_of_freedom,
        "p_value": test.p_value,
    }


def _span(columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis of what is left of some columns of length 1."""
    basis, values, _ = truncated_svd(columns)
    return basis[:, values > _INDEPENDENT]


def _lack_of_fit_by_unit(fitted: FittedGroups, labels: np.ndarray) -> HypothesisTest | None:
    """The test of a misfit that the units have in common, against how they differ in it.

    Each unit has its own curves. If that leaves nothing to test, it has only its own offsets, and
    if it has one dose, nothing of its own.
    """
    model = fitted.by_unit(labels)
    doses = indicator_basis(model.cell, model.root)
    if doses.shape[0] * doses.shape[1] > _MOST_ENTRIES:
        return None
    for columns in (model.basis, model.root[:, None], model.basis[:, :0]):
        own = block_basis(model.curve, columns)
        curves = _span(residuals_from(own, model.basis))
        left = residuals_from(own, np.c_[model.residual, doses.toarray()])
        left -= curves @ (curves.T @ left)
        tested = _span(left[:, 1:])
        if count := tested.shape[1]:
            break
    else:
        return None
    gain = ((tested.T @ left[:, 0]) ** 2).sum()
    degrees_of_freedom = len(left) - own.shape[1] - curves.shape[1] - count
    between = MeanSquare(
        (left[:, 0] @ left[:, 0] - gain) / max(degrees_of_freedom, 1), degrees_of_freedom
    )
    test = f_test_between(gain, count, between, row_error(fitted, model), count)
    return test and _reported(test)


def lack_of_fit(fitted: FittedGroups) -> HypothesisTest | None:
    """The test of the curves against a free mean at each dose; None unless doses are replicated."""
    regression = fitted.regression
    fits = fitted.estimate
    if fitted.observations.units is not None:
        return _lack_of_fit_by_unit(fitted, fitted.observations.units)
    if fitted.observations.are_estimates:
        count = round(regression.degrees_of_freedom.sum())
        scatter = fits.misfits.sum() + regression.data.within.sum()
        return f_test(scatter, count) if count > 0 else None
    if regression.scaled.any() != regression.scaled.all():
        return None
    expected = (
        expected_responses(regression, fits.theta)
        if regression.is_counted
        else regression.data.means
    )
    parts = []
    for k, arm in enumerate(regression.arms):
        variance = arm.family.variance(expected[: arm.doses.size, k, 0]) + 0 * arm.doses
        weights = fits.relative[: arm.doses.size, k, 0] / np.where(
            variance > 1e-100, variance, np.inf
        )
        between, means, within = _pure_error(arm, weights)
        means -= (arm.data.cells.rows == 0).sum()
        parts.append((between, means, between + within, arm.size))
    between, means, pure, size = np.sum(parts, 0)
    count = round(means - regression.parameters)
    if count < 1 or size - means < 1:
        return None
    if regression.scaled.all():
        return f_test(fits.misfits.sum() - between, count, pure, size - means) if pure > 0 else None
    # With a cell for nearly every subject, as a numeric covariate gives, the deviance is not χ².
    return f_test(fits.misfits.sum(), count) if 2 * means <= size else None


def slots_of(fitted: FittedGroups, names: Sequence[str]) -> Int[np.ndarray, "names groups"]:
    """The slot of each of some parameters in each group."""
    pairs = list(zip(fitted.regression.arms, fitted.regression.slots, strict=True))
    return np.array([[own[arm.names.index(name)] for arm, own in pairs] for name in names])


def parameter_contrasts(
    separate: FittedGroups,
    comparison: Comparison,
    names: Sequence[str],
    options: CompareOptions,
    *,
    of_logs: bool = False,
) -> Intervals:
    """Simultaneous intervals for the contrasts of some parameters, or of their logarithms."""
    regression = separate.regression
    fits = separate.estimate
    slots = slots_of(separate, names)
    groups = np.arange(len(regression.arms))
    values = fits.theta[slots, groups]
    derivative = 1 / values if of_logs else 1.0
    values = np.log(np.abs(values)) if of_logs else values
    if separate.units is None or fits.jackknife is None:
        root = covariance_root(regression.system, regression.data.cells, fits.theta, fits.weights)
        standard = root[:, slots, groups] * derivative
        return t_intervals(
            regression, comparison, values, standard, options.alpha, _DRAWS, options.random(3)
        )
    by_unit = (fits.jackknife[:, slots, groups] * derivative)[..., 0].transpose(1, 2, 0)
    errors = np.linalg.norm(comparison.combined(by_unit), axis=-1, keepdims=True)
    degrees_of_freedom = np.array(
        [separate.units.degrees_of_freedom(each) for each in comparison.weights]
    )
    critical = t_quantile(
        degrees_of_freedom.min(keepdims=True), 1 - options.alpha / 2 / errors.size
    )
    return Intervals(
        comparison.combined(values), errors, degrees_of_freedom[:, None, None], critical
    )


def _differences(
    separate: FittedGroups, comparison: Comparison, names: Sequence[str], options: CompareOptions
) -> tuple[list[ParameterDifference], HypothesisTest]:
    """Simultaneous intervals for the contrasts of some parameters, and a test by the largest t."""
    from scipy.special import stdtr

    estimates, errors, degrees_of_freedom, critical = parameter_contrasts(
        separate, comparison, names, options
    )
    rows: list[ParameterDifference] = [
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
    t = np.abs(estimates) / (errors + 1e-300)
    p = min(2 * errors.size * stdtr(degrees_of_freedom, -t).min(), 1.0)
    return rows, {
        "test": "largest t",
        "statistic": float(t.max()),
        "df": [round(degrees_of_freedom.min())],
        "p_value": float(p),
    }


def _cost_of_sharing(fitted: FittedGroups, separate: FittedGroups, names: Sequence[str]) -> float:
    """The deviance that sharing some parameters adds, with the weights of the separate curves."""
    apart = separate.estimate
    joint = separate.regression.changed(shared=[*separate.regression.shared, *names])
    starts = shared_starts(
        joint.first_shared, joint.joined(separate.regression.by_group(apart.theta))
    )
    if set(fitted.regression.shared) == set(joint.shared):
        joint = fitted.regression
        starts = fitted.estimate.theta
    misfits = local_fits(joint, joint.data, starts, apart.weights).misfit.sum(0)
    return float(np.nanmin(misfits) - (apart.misfits / apart.variances).sum())


def _f_test_by_unit(separate: FittedGroups, names: Sequence[str], gain: float) -> FTest | None:
    """The test of the gain from separate parameters, against their scatter between the units."""
    units, jackknife, labels = (
        separate.units,
        separate.estimate.jackknife,
        separate.observations.units,
    )
    assert units is not None
    assert jackknife is not None
    assert labels is not None
    model = separate.by_unit(labels)
    slots = slots_of(separate, names)
    groups = np.arange(slots.shape[1])

    def from_first(by_slot: np.ndarray) -> np.ndarray:
        own = by_slot[:, slots, groups]
        return (own[..., 1:] - own[..., :1]).reshape(len(own), -1)

    # In these coordinates, independent rows would give the differences the covariance 1.
    root = from_first(model.back)
    scale = np.linalg.norm(root, axis=0) + 1e-300
    _, values, right = truncated_svd(root / scale)
    whitened = (from_first(jackknife[..., 0]) / scale) @ right.T / values
    count = root.shape[1]
    others = groups.size - 1
    degrees_of_freedom = max(
        units.degrees_of_freedom(np.ones(groups.size)),
        others * (units.has.sum(1) - units.spent).min(),
    )
    between = MeanSquare((whitened**2).sum() / max(values.size, 1), degrees_of_freedom)
    return f_test_between(gain, count, between, error_within_units(separate, model), others)


def _equality_test(
    fitted: FittedGroups,
    separate: FittedGroups,
    comparison: Comparison,
    names: Sequence[str],
    options: CompareOptions,
) -> HypothesisTest:
    """The test that the groups have the same values of some parameters."""
    gain = _cost_of_sharing(fitted, separate, names)
    if separate.units is None:
        degrees_of_freedom = separate.regression.degrees_of_freedom.sum()
        count = len(names) * (len(separate.rows) - 1)
        return f_test(
            gain,
            count,
            degrees_of_freedom if separate.regression.scaled.all() else None,
            degrees_of_freedom,
        )
    # F is the stronger where the units agree, and t where they differ in another parameter. Each
    # is far below its level where the other is at it, so the smaller p needs no correction.
    tests = [_differences(separate, comparison, names, options)[1]]
    if (test := _f_test_by_unit(separate, names, gain)) is not None:
        tests.append(_reported(test))
    return min(tests, key=lambda each: each["p_value"])


def sharing_test(
    fitted: FittedGroups, comparison: Comparison, options: CompareOptions
) -> SharingTest | None:
    """The test of the user's shared parameters against separate curves, with their differences."""
    if not fitted.tested or len(fitted.rows) < 2 or (separate := fitted.separate) is None:
        return None
    rows = _differences(separate, comparison, fitted.tested, options)[0]
    test = _equality_test(fitted, separate, comparison, fitted.tested, options)
    return {**test, "shared": list(fitted.tested), "differences": rows}


def known_shape_tests(fitted: FittedGroups) -> dict[str, float]:
    """For each parameter of the shape that some group takes as known, the p of its being equal.

    Known values that differ give 0. An estimate is set against the known value by a t test.
    """
    from scipy.special import stdtr

    if (shift := common_shift_parameter(fitted)) is None:
        return {}
    fits = fitted.fits
    degrees_of_freedom = np.where(
        fitted.regression.scaled, fitted.regression.degrees_of_freedom, np.inf
    )[:, 0]
    if fitted.units is not None:
        degrees_of_freedom = np.array(
            [fitted.units.degrees_of_freedom(each) for each in np.eye(len(fits))]
        )
    found = {}
    for name in fits[0].model.names:
        known = [float(fit.parameters[name]) for fit in fits if name not in fit.model.estimated]
        if name == shift or not known:
            continue
        p_values = [
            2 * stdtr(own, -abs(fit.parameters[name] - known[0]) / fit.standard_errors[name])
            for fit, own in zip(fits, degrees_of_freedom, strict=True)
            if name in fit.model.estimated
        ]
        least = min(len(p_values) * min(p_values), 1.0) if p_values else 1.0
        found[name] = float(least) if len(set(known)) == 1 else 0.0
    return found


def parallel_test(
    fitted: FittedGroups,
    comparison: Comparison,
    options: CompareOptions,
    names: Sequence[str] | None,
) -> SharingTest | None:
    """The test that the curves agree in these of their `shape_parameters`, if it can be made."""
    if names is None or (separate := fitted.separate) is None:
        return None
    if not (names := [name for name in names if name not in separate.regression.shared]):
        test: HypothesisTest = {"test": "none", "statistic": 0.0, "df": [], "p_value": 1.0}
    else:
        test = _equality_test(fitted, separate, comparison, names, options)
    return cast(SharingTest, {**test, "shared": names, "differences": []})
