"""The check for lack of fit: the curves against a free mean at each dose."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from ..._estimation.arm import Arm
from ..._estimation.jackknife import truncated_svd
from ..._estimation.noise_model import NO_VARIANCE
from ..._estimation.predictions import expected_responses
from ..._formats.files.table import listed
from ..fitting.fitted_groups import FittedGroups
from ..records import Check, HypothesisTest
from .allowed_options import AllowedOptions
from .error_terms import (
    MeanSquare,
    block_basis,
    extra_squares_test,
    f_test_between,
    indicator_basis,
    likelihood_ratio_test,
    residuals_from,
    row_error,
)
from .outcomes import SIGNIFICANCE_LEVEL, check_by_p_value, check_record

_NAME = "lack of fit"
# A column of length 1 that keeps less than this beside the others adds nothing to them.
_MIN_SINGULAR_VALUE = 1e-6
# The test with units needs a dense matrix of their means by dose. A larger one is not attempted.
_MAX_MATRIX_ENTRIES = 20_000_000


class _FreeMeansFit(NamedTuple):
    """One group's fit with a free mean at each dose, beside its covariates.

    Attributes:
        cell_squares: The sum of squares of the cells' means about that fit. It is 0 without
            covariates, since each dose is then one cell.
        parameters: The number of its parameters.
        within_squares: The sum of squares within the cells.
    """

    cell_squares: float
    parameters: int
    within_squares: float


def _fit_free_means(arm: Arm, weights: Float[np.ndarray, " cells"]) -> _FreeMeansFit:
    """Fit a free mean at each dose by weighted least squares, as in an analysis of covariance.

    Binary and count data get a free mean in each cell, which needs no iterative fit.
    """
    within_squares = float(weights @ arm.data.within[:, 0, 0])
    if not arm.covariates or arm.family.is_counted:
        return _FreeMeansFit(0.0, arm.doses.size, within_squares)
    dose_index = np.unique(arm.doses, return_inverse=True)[1]
    cell_weights = arm.counts * weights
    columns = np.c_[arm.data.means[:, 0], arm.data.cells.covariates[:, :, 0, 0].T]
    sums = np.array([np.bincount(dose_index, cell_weights * column) for column in columns.T])
    dose_means = sums / np.bincount(dose_index, cell_weights)
    centred = (columns - dose_means.T[dose_index]) * np.sqrt(cell_weights)[:, None]
    response, covariates = centred[:, 0], centred[:, 1:]
    coefficients, _, rank, _ = np.linalg.lstsq(covariates, response)
    cell_squares = ((response - covariates @ coefficients) ** 2).sum()
    return _FreeMeansFit(cell_squares, dose_index.max() + 1 + rank, within_squares)


def _orthonormal_basis(
    columns: Float[np.ndarray, "means columns"],
) -> Float[np.ndarray, "means rank"]:
    """An orthonormal basis of columns that had length 1 before others were projected out."""
    basis, singular_values, _ = truncated_svd(columns)
    return basis[:, singular_values > _MIN_SINGULAR_VALUE]


def _test_with_units(
    fitted: FittedGroups, labels: Shaped[np.ndarray, " rows"]
) -> HypothesisTest | None:
    """The F test of a misfit that the units have in common, against how they differ in it.

    Each unit has its own curves. If that leaves nothing to test, it has only its own offsets, and
    if it has one dose, nothing of its own.
    """
    model = fitted.linear_model_by(labels)
    dose_means = indicator_basis(model.cell, model.root)
    if dose_means.shape[0] * dose_means.shape[1] > _MAX_MATRIX_ENTRIES:
        return None
    own_curves, own_offsets, nothing = model.basis, model.root[:, None], model.basis[:, :0]
    for columns in (own_curves, own_offsets, nothing):
        unit_effects = block_basis(model.curve, columns)
        common_curves = _orthonormal_basis(residuals_from(unit_effects, model.basis))
        projected = residuals_from(unit_effects, np.c_[model.residual, dose_means.toarray()])
        projected -= common_curves @ (common_curves.T @ projected)
        misfit_directions = _orthonormal_basis(projected[:, 1:])
        if misfit_df := misfit_directions.shape[1]:
            break
    else:
        return None
    residuals = projected[:, 0]
    misfit_squares = ((misfit_directions.T @ residuals) ** 2).sum()
    error_df = len(residuals) - unit_effects.shape[1] - common_curves.shape[1] - misfit_df
    error_squares = residuals @ residuals - misfit_squares
    test = f_test_between(
        misfit_squares,
        misfit_df,
        between=MeanSquare(error_squares / max(error_df, 1), error_df),
        within=row_error(fitted, model),
        varying_df=misfit_df,
    )
    return None if test is None else test.as_record()


def _test_with_independent_rows(fitted: FittedGroups) -> HypothesisTest | None:
    """The F test against the pure error, or the likelihood ratio test if the variance is known."""
    regression = fitted.regression
    estimate = fitted.estimate
    if regression.scaled.any() != regression.scaled.all():
        # Neither test suits a mix of estimated and known variances.
        return None
    expected = (
        expected_responses(regression, estimate.theta)
        if regression.is_counted
        else regression.data.means
    )
    by_group = []
    for k, arm in enumerate(regression.arms):
        cells = arm.doses.size
        variance = np.broadcast_to(arm.family.variance(expected[:cells, k, 0]), cells)
        divisor = np.where(variance > NO_VARIANCE, variance, np.inf)
        free = _fit_free_means(arm, estimate.relative[:cells, k, 0] / divisor)
        # A cell whose response is certain gives no degree of freedom.
        parameters = free.parameters - (arm.data.cells.rows == 0).sum()
        by_group.append(
            (free.cell_squares, parameters, free.cell_squares + free.within_squares, arm.size)
        )
    cell_squares, free_parameters, pure_error, observations = np.sum(by_group, 0)
    misfit_df = round(free_parameters - regression.parameters)
    error_df = observations - free_parameters
    if misfit_df < 1 or error_df < 1:
        return None
    if regression.scaled.all():
        if not pure_error > 0:
            return None
        misfit_squares = estimate.misfits.sum() - cell_squares
        return extra_squares_test(misfit_squares, misfit_df, pure_error, error_df)
    # With a cell for nearly every subject, as a numeric covariate gives, the deviance is not χ².
    if 2 * free_parameters > observations:
        return None
    return likelihood_ratio_test(estimate.misfits.sum(), misfit_df)


def lack_of_fit_test(fitted: FittedGroups) -> HypothesisTest | None:
    """Test the curves against a free mean at each dose; None if the data cannot tell them apart."""
    if fitted.observations.units is not None:
        return _test_with_units(fitted, fitted.observations.units)
    if fitted.observations.are_estimates:
        # Their errors are known, so the generalised sum of squares is χ² without any replicates.
        degrees_of_freedom = round(fitted.regression.degrees_of_freedom.sum())
        squares = fitted.estimate.misfits.sum() + fitted.regression.data.within.sum()
        if degrees_of_freedom <= 0:
            return None
        return likelihood_ratio_test(squares, degrees_of_freedom)
    return _test_with_independent_rows(fitted)


def check_lack_of_fit(
    fitted: FittedGroups, allowed: AllowedOptions, test: HypothesisTest | None
) -> Check:
    """Turn the result of `lack_of_fit_test` into a check, with the likely cause of a failure."""
    if test is None:
        finding = "Not tested: the test needs replicates, and more doses than parameters."
        return check_record(_NAME, held=None, finding=finding)
    p_value = test["p_value"]
    lead = f"The curves do not fit the data (lack of fit, p = {p_value:.2g})"
    if p_value < SIGNIFICANCE_LEVEL and fitted.chosen_shared and fitted.separate is not None:
        of_separate = lack_of_fit_test(fitted.separate)
        if of_separate is not None and of_separate["p_value"] >= SIGNIFICANCE_LEVEL:
            shared = listed(fitted.chosen_shared)
            finding = f"{lead} while they share {shared}. Separate curves do fit them."
            return check_by_p_value(_NAME, p_value, finding)
    if fitted.candidates is not None:
        advice = "Give more shapes as --candidates."
    elif allowed.allows_candidates:
        advice = "Try another model, or give several shapes as --candidates in its place."
    else:
        advice = "Try another model."
    finding = f"{lead}. {advice}"
    if fitted.units is None and allowed.allows_doses_as_units:
        finding += (
            " The test also fails if the replicates are not independent, as when one tube is read "
            "several times. In that case, give the columns that identify a tube, such as the group "
            "and the dose, as --experimental-unit (experimental_unit)."
        )
    return check_by_p_value(_NAME, p_value, finding)
