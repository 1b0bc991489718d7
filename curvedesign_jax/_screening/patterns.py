"""Whether a constant, or a fitted curve, leaves a pattern in a compound's mean responses.

Two tests are joined by Bonferroni's rule. The F test for lack of fit compares the means with the
scatter of replicates, and finds any pattern. The other adds each of a list of steps, bells and
hooks to the linearised fit, and needs no replicates. A hook is a step that falls part of the way
back at higher doses.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

# Degrees of freedom that stand for a known variance, since SciPy needs a finite number.
KNOWN_VARIANCE_DF = 1e9
# The steps are placed between at most this many doses, evenly spread over the series.
_MAX_STEP_DOSES = 12
# The rise of a step's logit from one dose to the next: a Hill slope of 1.4 in a threefold series.
_STEP_STEEPNESS = 1.5
# The shares of its step by which a hook and a bell fall back.
_FALL_BACK_SHARES = (0.5, 1.0)
# A column counts as linearly dependent on others if projecting them out leaves less than this
# share of its squared length.
_DEPENDENCE_TOLERANCE = 1e-10


class Residuals(NamedTuple):
    """The residuals of some data sets, with every cell scaled to the same variance.

    Attributes:
        values: Each cell's mean minus its fitted response.
        scale: The factor by which each cell was multiplied; 0 for an empty one.
        gradient: The derivative of the scaled fitted response in each parameter.
        pure_error: The sum of squares among replicates.
        pure_error_df: The degrees of freedom of the pure error.
        is_variance_known: Whether the variance is known to be 1, so that no pure error is needed.
    """

    values: Float[np.ndarray, "cells sets"]
    scale: Float[np.ndarray, "cells sets"]
    gradient: Float[np.ndarray, "parameters cells sets"]
    pure_error: Float[np.ndarray, " sets"]
    pure_error_df: Float[np.ndarray, " sets"]
    is_variance_known: Bool[np.ndarray, " sets"]


def f_test(
    extra_squares: Float[np.ndarray, "*sets"],
    numerator_df: Float[np.ndarray, "*sets"] | int,
    variance: Float[np.ndarray, "*sets"] | float,
    denominator_df: Float[np.ndarray, "*sets"],
) -> Float[np.ndarray, "*sets"]:
    """The p-value of the extra-sum-of-squares F test; NaN where it has no degrees of freedom.

    Args:
        extra_squares: How much lower the larger model's sum of squares, or deviance, is.
        numerator_df: How many more parameters the larger model has.
        variance: The estimate of the variance under the larger model.
        denominator_df: The degrees of freedom of `variance`; infinite if it is known.
    """
    from scipy.special import fdtrc

    statistic = np.maximum(extra_squares, 0) / numerator_df / variance
    return fdtrc(numerator_df, np.minimum(denominator_df, KNOWN_VARIANCE_DF), statistic)


@functools.cache
def _test_shapes(dose_count: int) -> Float[np.ndarray, "shapes doses"]:
    """Steps, hooks and bells, as functions of the rank of the dose."""
    grid_size = min(dose_count, _MAX_STEP_DOSES)
    midpoints = np.arange(0.5, grid_size - 1)
    distances = np.linspace(0, grid_size - 1, dose_count) - midpoints[:, None]
    steps = 1 / (1 + np.exp(-_STEP_STEEPNESS * distances))
    # A fall straight after the rise would single out one dose, and take an outlier for a bell.
    pairs = [
        (up, down) for up, down in itertools.combinations(range(len(steps)), 2) if down > up + 1
    ]
    hooks = [steps[up] - share * steps[down] for up, down in pairs for share in _FALL_BACK_SHARES]
    return np.array([*steps, *hooks])


def _project_out(
    basis: Float[np.ndarray, "columns cells sets"], vector: Float[np.ndarray, "cells sets"]
) -> Float[np.ndarray, "cells sets"]:
    """The part of each set's vector that is orthogonal to its orthonormal `basis`."""
    return vector - np.einsum("pcs,ps->cs", basis, (basis * vector).sum(1))


def _orthonormal_basis(
    columns: Float[np.ndarray, "columns cells sets"],
) -> Float[np.ndarray, "columns cells sets"]:
    """Orthonormalise each set's columns by Gram-Schmidt. A dependent column becomes 0."""
    basis = np.zeros(columns.shape)
    for k, column in enumerate(columns):
        remainder = _project_out(basis[:k], column)
        squared_length = (remainder**2).sum(0)
        is_independent = squared_length > _DEPENDENCE_TOLERANCE * (column**2).sum(0)
        basis[k] = np.where(is_independent, remainder / np.sqrt(squared_length), 0.0)
    return basis


def _extra_squares_of_shapes(
    shapes: Float[np.ndarray, "shapes cells"],
    scale: Float[np.ndarray, "cells sets"],
    basis: Float[np.ndarray, "parameters cells sets"],
    values: Float[np.ndarray, "cells sets"],
) -> Float[np.ndarray, "shapes sets"]:
    """How far the sum of squares of residual `values` falls when one shape is added to the fit.

    Only the part of a shape that is orthogonal to the `basis` of the fit's gradient is new.
    """
    squared_lengths = shapes**2 @ scale**2
    orthogonal = squared_lengths - sum((shapes @ (scale * column)) ** 2 for column in basis)
    is_independent = orthogonal > _DEPENDENCE_TOLERANCE * squared_lengths
    return (shapes @ (scale * values)) ** 2 / np.where(is_independent, orthogonal, np.inf)


def _p_values_of_full_sets(residuals: Residuals) -> Float[np.ndarray, " sets"]:
    """The joint p-value of the two tests, for data sets that have no empty cell."""
    values, scale, gradient, pure_error, pure_error_df, is_variance_known = residuals
    basis = _orthonormal_basis(gradient)
    values = _project_out(basis, values)
    lack_of_fit = (values**2).sum(0)
    lack_of_fit_df = len(values) - basis.any(1).sum(0)

    def p_value(
        extra_squares: Float[np.ndarray, " sets"],
        extra_df: Float[np.ndarray, " sets"] | int,
        error_squares: Float[np.ndarray, " sets"],
        error_df: Float[np.ndarray, " sets"],
    ) -> Float[np.ndarray, " sets"]:
        variance = np.where(is_variance_known, 1.0, np.maximum(error_squares, 0) / error_df)
        variance_df = np.where(is_variance_known, np.inf, error_df)
        return f_test(extra_squares, extra_df, variance, variance_df)

    against_replicates = p_value(lack_of_fit, lack_of_fit_df, pure_error, pure_error_df)
    shapes = _test_shapes(len(values))
    best_extra_squares = _extra_squares_of_shapes(shapes, scale, basis, values).max(0)
    of_best_shape = p_value(
        best_extra_squares,
        extra_df=1,
        error_squares=pure_error + lack_of_fit - best_extra_squares,
        error_df=pure_error_df + lack_of_fit_df - 1,
    )
    # Bonferroni's rule twice: over the shapes, and over those of the two tests that could be made.
    p_values = np.stack([against_replicates, len(shapes) * of_best_shape])
    test_count = np.isfinite(p_values).sum(0)
    return np.fmin(test_count * np.fmin(*p_values), 1.0)


def pattern_p_values(
    residuals: Residuals, needed: Bool[np.ndarray, " sets"]
) -> Float[np.ndarray, " sets"]:
    """The p-value of the hypothesis that residuals have no pattern; 1 where not `needed`."""
    p_values = np.ones(needed.size)
    is_observed = residuals.scale > 0
    sizes = is_observed.sum(0)
    # The shapes depend on the number of doses, so sets with equally many are tested together.
    for size in np.unique(sizes[needed & (sizes > 1)]).tolist():
        sets = np.flatnonzero(needed & (sizes == size))
        cells = np.nonzero(is_observed[:, sets].T)[1].reshape(sets.size, size).T
        fields = (
            field[sets] if field.ndim == 1 else field[..., cells, sets] for field in residuals
        )
        p_values[sets] = _p_values_of_full_sets(Residuals(*fields))
    return p_values
