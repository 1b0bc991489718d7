"""Linear models of the residuals with and without an unused column, and their F tests.

Each value of the column is a *level*. The fit is linearised, with one weighted mean for each level
in each experimental unit and cell. Every test is then an F test of some orthonormal directions in
the space of those means.
"""

import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from ..._estimation.jackknife import positions_by_key, truncated_svd
from ..._estimation.tolerances import TINY
from ..fitting.fitted_groups import FittedGroups
from .error_terms import (
    MIN_DEGREES_OF_FREEDOM,
    MeanSquare,
    block_basis,
    f_test_between,
    f_test_within,
    indicator_basis,
    residuals_from,
    row_error,
    sum_of_squares,
)

if TYPE_CHECKING:
    from scipy.sparse import csc_array

# A linear function of the parameters is estimable at a level if less than this share of its squared
# length lies outside the row space of that level's data.
_ESTIMABILITY_TOLERANCE = 1e-9


def combination_codes(*keys: Shaped[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
    """Number the distinct combinations of the keys from 0 up, and give each row its number."""
    codes = np.zeros(keys[0].size, int)
    for key in keys:
        key_codes = np.unique(key, return_inverse=True)[1]
        codes = np.unique(codes * (key_codes.max() + 1) + key_codes, return_inverse=True)[1]
    return codes


def determines(key: Int[np.ndarray, " rows"], other: Int[np.ndarray, " rows"]) -> bool:
    """Whether all rows with one value of `key` have the same value of `other`."""
    return combination_codes(key, other).max() + 1 == np.unique(key).size


class NullModel:
    """The linearised fit in which the column has no effect.

    Args:
        fitted: The fitted groups.
        level: The level of each row, as a number.
        unit: The experimental unit of each row, as a number; 0 if no unit was named.
        free_means: Whether to take residuals from a free mean at each dose, and not from the
            curves. It is ignored if the dose determines the level, since nothing would be left.

    Attributes:
        linear: The fit as a linear model of the means.
        level: The level of each mean, numbered from 0 up.
        unit: The experimental unit of each mean.
        level_count: The number of levels.
        follows_dose: Whether a row's group and dose determine its level.
        basis: An orthonormal basis of the model.
        residual: The residuals of the means from it.
        means_per_level: How many means each level has.
        has_group: Whether each level has rows of each group.
    """

    def __init__(
        self,
        fitted: FittedGroups,
        level: Int[np.ndarray, " rows"],
        unit: Int[np.ndarray, " rows"],
        *,
        free_means: bool,
    ) -> None:
        unit_count = unit.max() + 1
        self.fitted = fitted
        # Each pair of a level and a unit acts as one unit of the linear model.
        self.linear = linear = fitted.linear_model_by(level * unit_count + unit)
        level_of_mean, self.unit = np.divmod(linear.names.astype(int)[linear.unit], unit_count)
        self.level = combination_codes(level_of_mean)
        self.level_count = self.level.max() + 1
        self.follows_dose = determines(linear.cell, self.level)
        if free_means and not self.follows_dose:
            self.basis = indicator_basis(linear.cell, linear.root)
        else:
            self.basis = block_basis(linear.group, linear.basis)
        self.residual = residuals_from(self.basis, linear.residual)
        self.means_per_level = np.bincount(self.level)
        self.has_group = np.zeros((self.level_count, len(fitted.rows)), bool)
        self.has_group[self.level, linear.group] = True

    def error_after_adding(self, extra_basis: "csc_array") -> MeanSquare:
        """The mean square of the rows about this model with further orthonormal columns."""
        residuals = residuals_from(extra_basis, self.residual)
        overlap = sum_of_squares(extra_basis.T @ self.basis)
        parameters = sum_of_squares(extra_basis) + sum_of_squares(self.basis) - overlap
        return row_error(
            self.fitted, self.linear, residuals @ residuals, residuals.size - parameters
        )

    @functools.cached_property
    def error_within_units(self) -> MeanSquare:
        """The mean square of the rows about a curve for each group at each level in each unit."""
        return self.error_after_adding(block_basis(self.linear.curve, self.linear.basis))

    def are_majority(self, is_chosen: Bool[np.ndarray, " levels"]) -> bool:
        """Whether at least two levels are chosen, and they hold at least half of the means."""
        sizes = self.means_per_level
        return bool(is_chosen.sum() > 1 and 2 * sizes[is_chosen].sum() >= sizes.sum())


class AlternativeModel:
    """A model in which each group has coefficients of its own at each level.

    Args:
        null: The model in which the column has no effect.
        columns: The regressors of those coefficients: the basis of the curves' parameters, or only
            an offset for each group.

    Attributes:
        basis: An orthonormal basis of the model.
        residual: The residuals of the means from it.
        error: The mean square of the rows, within the experimental units if there are any.
    """

    def __init__(self, null: NullModel, columns: Float[np.ndarray, "means columns"]) -> None:
        self.null = null
        self.columns = columns
        self.basis = block_basis(combination_codes(null.level, null.linear.group), columns)
        self.residual = residuals_from(self.basis, null.residual)
        has_units = null.fitted.units is not None
        self.error = null.error_within_units if has_units else null.error_after_adding(self.basis)

    @functools.cached_property
    def _svd_by_level(self) -> list[tuple[np.ndarray, ...]]:
        """The positions of each level's means, and the singular value decomposition there."""
        return [
            (positions, *truncated_svd(self.columns[positions]))
            for positions in positions_by_key(self.null.level)
        ]

    def _split_by_unit(
        self, directions: "csc_array"
    ) -> tuple["csc_array", Float[np.ndarray, " units"]]:
        """A column for each direction's part in each unit, and each unit's total of squares."""
        from scipy.sparse import csc_array

        entries = directions.tocoo()
        unit = self.null.unit[entries.row]
        column = combination_codes(entries.col, unit)
        shape = (directions.shape[0], column.max() + 1)
        parts = csc_array((entries.data, (entries.row, column)), shape=shape)
        return parts, np.bincount(unit, entries.data**2)

    def _p_value(
        self, directions: "csc_array", excluded: "csc_array | None" = None
    ) -> float | None:
        """The p-value of the F test of orthonormal `directions`; None without degrees of freedom.

        `excluded` are orthonormal directions within their span that are not tested. With
        experimental units, the error term is a sandwich estimate with the units as its clusters.
        """
        null = self.null
        terms = [(1, directions)] + ([] if excluded is None else [(-1, excluded)])
        effect_squares = effect_df = rank = 0.0
        for sign, basis in terms:
            effect_squares += sign * ((basis.T @ null.residual) ** 2).sum()
            rank += sign * sum_of_squares(basis)
            effect_df += sign * (sum_of_squares(basis) - sum_of_squares(null.basis.T @ basis))
        if null.fitted.units is None:
            test = f_test_within(effect_squares, effect_df, self.error)
            return None if test is None else test.p_value
        if effect_df < MIN_DEGREES_OF_FREEDOM:
            return None
        # `expected_squares` is the mean of `unit_squares` for independent rows of variance 1.
        unit_squares = expected_squares = 0.0
        # In reverse, so that the loop ends with the `unit_weights` of `directions`.
        for sign, basis in reversed(terms):
            parts, unit_weights = self._split_by_unit(basis)
            unit_squares += sign * ((parts.T @ self.residual) ** 2).sum()
            fitted_squares = sum_of_squares(self.basis.T @ parts)
            expected_squares += sign * (sum_of_squares(parts) - fitted_squares)
        # Kish's effective number of units, times the share of their scatter that the fit leaves.
        effective_units = unit_weights.sum() ** 2 / (unit_weights**2).sum()
        between_df = effective_units * expected_squares / rank
        test = f_test_between(
            effect_squares,
            effect_df,
            between=MeanSquare(unit_squares / max(expected_squares, TINY), between_df),
            within=self.error,
            varying_df=null.level_count - 1,
        )
        return None if test is None else test.p_value

    def effect_p_value(self) -> float | None:
        """The p-value of no difference at all between the levels."""
        return self._p_value(self.basis)

    def interaction_p_values(
        self, is_involved: Bool[np.ndarray, " groups"], estimands: Float[np.ndarray, "columns z"]
    ) -> Iterator[float | None]:
        """Test for each estimand that it is equal at all levels.

        This is Cochran's Q test of the levels' own estimates. Where the levels do not hold all the
        groups involved, as with subjects in one group each, it is made within each *stratum* of
        levels with the same groups, for the part of the estimand that those groups supply.

        Args:
            is_involved: Whether each group takes part in the estimands.
            estimands: Linear functions of the coefficients of `columns`, one in each column.

        Yields:
            Each estimand's p-value; None if the levels that can estimate it hold too few means.
        """
        from scipy.sparse import csc_array

        null = self.null
        is_present = null.has_group & is_involved
        is_complete = (is_present == is_involved).all(1)
        is_used = is_complete if null.are_majority(is_complete) else is_present.any(1)
        groups_by_stratum, stratum = np.unique(is_present, axis=0, return_inverse=True)
        stratum = stratum.reshape(-1)
        influence = self.columns @ estimands
        estimands_by_stratum = [
            estimands
            if (has_group == is_involved).all()
            else self.columns.T @ (influence * has_group[null.linear.group, None])
            for has_group in groups_by_stratum
        ]

        # The weight of each mean in the least squares estimate that its own level gives.
        estimators = np.zeros_like(influence)
        is_estimable = np.zeros((null.level_count, estimands.shape[1]), bool)
        for level in np.flatnonzero(is_used):
            positions, left, singular_values, right = self._svd_by_level[level]
            wanted = estimands_by_stratum[stratum[level]]
            projected = right @ wanted
            min_squares = (1 - _ESTIMABILITY_TOLERANCE) * (wanted**2).sum(0)
            is_estimable[level] = (projected**2).sum(0) > min_squares
            estimators[positions] = left @ (projected / singular_values[:, None])

        for estimator, has_estimate in zip(estimators.T, is_estimable.T, strict=True):
            if 2 * null.means_per_level[has_estimate].sum() < null.means_per_level[is_used].sum():
                yield None
                continue
            weights = estimator * has_estimate[null.level]
            level_estimates = indicator_basis(null.level, weights)
            variances = np.where(has_estimate, np.bincount(null.level, weights**2), np.inf)
            # Each stratum's mean of the estimates, weighted by their precision.
            common = csc_array(level_estimates @ indicator_basis(stratum, variances**-0.5))
            yield self._p_value(level_estimates, excluded=common)
