"""The check that normal responses have equal variance, once any variance function is allowed for.

It combines Bartlett's test, which sees any difference between replicated doses, with a score test
for a variance that changes with the mean, which needs no replicates. Variances are compared within
a *stratum*: each group on its own, or all groups together if their variance is pooled.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._estimation.noise_model import squares
from ..._estimation.predictions import expected_responses
from ..._estimation.tolerances import TINY
from ..fitting.fitted_groups import FittedGroups
from ..fitting.outliers import has_single_rows
from ..records import Check
from .allowed_options import AllowedOptions
from .outcomes import NOT_ASSUMED_WITH_UNITS, SIGNIFICANCE_LEVEL, check_record

_NAME = "equal variance"
# Bartlett's test takes only the cells with this many degrees of freedom, in which ties are rare.
_MIN_BARTLETT_DF = 3
# A cell's variance counts as at least this share of its stratum's, since rounding can make it 0.
_MIN_RELATIVE_VARIANCE = 0.02
# With more observations than this for each degree of freedom of the replicates, those are too few,
# and the residuals from the curves take their place.
_MAX_OBSERVATIONS_PER_DF = 3
# A score above this, in standard deviations, shows that the variance grows with the mean.
_CLEAR_SCORE = 2
# Standard deviations that differ by less than this factor change no verdict, however sure that is.
_HARMLESS_RATIO = 1.25

_ByCell = Float[np.ndarray, "cells strata"]


class VarianceTest(NamedTuple):
    """The test of equal variance.

    Attributes:
        p_value: The smallest p-value of the tests that were made, with Bonferroni's correction.
        ratio: The largest standard deviation over the smallest, as that test estimates them.
        grows: Whether the variance clearly grows with the size of the response.
    """

    p_value: float
    ratio: float
    grows: bool


def _bartlett_test(sums_of_squares: _ByCell, df: _ByCell) -> tuple[float, float] | None:
    """Bartlett's test that the cells of each stratum have one variance.

    Returns:
        The p-value, and the ratio of the largest standard deviation to the smallest. None if no
        stratum has two cells with enough degrees of freedom, `df`.
    """
    from scipy.special import chdtrc

    df = np.where(df >= _MIN_BARTLETT_DF, df, 0.0)
    df = np.where((df > 0).sum(0) > 1, df, 0.0)
    is_used = df > 0
    if not is_used.any():
        return None
    stratum_df = df.sum(0)
    stratum_variances = (sums_of_squares * is_used).sum(0) / np.maximum(stratum_df, 1) + TINY
    cell_variances = sums_of_squares / np.maximum(df, 1)
    relative = np.maximum(cell_variances / stratum_variances, _MIN_RELATIVE_VARIANCE)[is_used]
    test_df = is_used.sum() - is_used.any(0).sum()
    reciprocals = (1 / df[is_used]).sum() - (1 / stratum_df[stratum_df > 0]).sum()
    correction = 1 + reciprocals / (3 * test_df)
    statistic = max(-df[is_used] @ np.log(relative), 0.0) / correction
    return float(chdtrc(test_df, statistic)), float(np.sqrt(relative.max() / relative.min()))


def _trend_score(sums_of_squares: _ByCell, df: _ByCell, means: _ByCell) -> tuple[float, float]:
    """The score test for a log variance that is linear in the mean.

    Returns:
        The score, which is standard normal if the variance is constant; and the ratio of the
        largest standard deviation to the smallest, by one scoring step for the slope.
    """
    stratum_df = np.maximum(df.sum(0), TINY)
    centred = np.where(df > 0, means - (df * means).sum(0) / stratum_df, 0.0)
    centred /= np.abs(centred).max(0) + TINY
    information = (df * centred**2).sum() + TINY
    relative_squares = sums_of_squares * stratum_df / (sums_of_squares.sum(0) + TINY)
    score = (relative_squares * centred).sum()
    ratio = np.exp(abs(score) / information * np.ptp(centred) / 2)
    return score / np.sqrt(2 * information), ratio


def variance_test(fitted: FittedGroups) -> VarianceTest:
    """Test whether the weighted responses scatter alike at every dose."""
    from scipy.special import ndtr

    regression = fitted.regression
    estimate = fitted.estimate
    data = regression.by_cell_data
    expected = expected_responses(regression, estimate.theta)
    means = np.abs(expected[..., 0])
    counts = data.cells.counts[..., 0]
    pure_squares = (data.within * estimate.relative)[..., 0]
    pure_df = np.maximum(counts - 1, 0)
    # The pure error is preferred, since it shows the noise even where the curve is wrong.
    error_squares, error_df = pure_squares, pure_df
    if _MAX_OBSERVATIONS_PER_DF * pure_df.sum() < counts.sum():
        error_squares = (squares(data, expected) * estimate.relative)[..., 0]
        error_df = counts
    between_groups = None
    if regression.pooled:
        between_groups = _bartlett_test(error_squares.sum(0)[:, None], error_df.sum(0)[:, None])
        pure_squares, pure_df, error_squares, error_df, means = (
            table.reshape(-1, 1)
            for table in (pure_squares, pure_df, error_squares, error_df, means)
        )
    score, trend_ratio = _trend_score(error_squares, error_df, means)
    trend = (2 * ndtr(-abs(score)), trend_ratio)
    between_cells = _bartlett_test(pure_squares, pure_df)
    tests = [test for test in (between_groups, between_cells, trend) if test is not None]
    p_value, ratio = min(tests)
    return VarianceTest(
        p_value=min(len(tests) * float(p_value), 1.0),
        ratio=float(ratio),
        grows=bool(score > _CLEAR_SCORE),
    )


def _advice(fitted: FittedGroups, allowed: AllowedOptions, *, grows: bool) -> list[str]:
    """Sentences on what to do about an unequal variance, which `grows` with the mean or not."""
    arms = fitted.regression.arms
    has_variance_function = any(arm.noise.variance is not None for arm in arms)
    advice = []
    if not all(map(has_single_rows, arms)):
        advice.append("The rows were read as means of n observations, so their errors are pooled.")
        if allowed.allows_estimates:
            advice.append(
                "If they are estimates from a model, give --se with --n none (n=False), or "
                "--covariance, so that each keeps its own standard error."
            )
        if allowed.allows_power_variance:
            advice.append("If they are plain means, try --variance power.")
    elif has_variance_function and allowed.allows_power_variance:
        advice.append(
            'Give --variance power (variance="power") to estimate how it changes with the mean, or '
            "try another power."
        )
    elif grows and allowed.allows_power_variance:
        advice.append(
            'It grows with the response: give --variance cv (variance="cv") for a constant '
            "coefficient of variation, or --variance power to estimate how fast it grows."
        )
    else:
        advice.append(
            "Try --variance power."
            if allowed.allows_power_variance
            else "If a background was subtracted, analyse the raw responses instead."
        )
        if allowed.allows_experimental_unit:
            advice.append(
                "For standard errors that do not assume an equal variance, give a column that "
                "identifies each row as --experimental-unit."
            )
    if fitted.regression.pooled:
        advice.append("If the groups differ in their variance, leave out --pooled.")
    return advice


def check_equal_variance(
    fitted: FittedGroups, allowed: AllowedOptions, columns_with_effect: list[str]
) -> Check:
    """Check that normal responses have the variance that the fit assumed.

    `columns_with_effect` are the unused columns that explain part of the residuals. The finding
    names the first as a possible cause.
    """
    if fitted.units is not None:
        return check_record(_NAME, held=None, finding=NOT_ASSUMED_WITH_UNITS)
    p_value, ratio, grows = variance_test(fitted)
    if p_value >= SIGNIFICANCE_LEVEL or ratio < _HARMLESS_RATIO:
        return check_record(_NAME, held=True, p_value=p_value)
    sentences = [
        f"The variance differs from what was assumed (unequal variance, p = {p_value:.2g}).",
        *_advice(fitted, allowed, grows=grows),
    ]
    if columns_with_effect:
        column = columns_with_effect[0]
        sentences.append(f"The cause may also be column {column!r}.")
        if allowed.allows_as_unit(fitted.observations.other_columns[column]):
            sentences.append(
                f"If it identifies the units that were repeated, give --experimental-unit {column}."
            )
    return check_record(_NAME, held=False, p_value=p_value, finding=" ".join(sentences))
