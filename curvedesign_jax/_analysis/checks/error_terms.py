"""F tests, and their error terms in an experiment with experimental units.

An effect is judged against its scatter between the units. Few units estimate that scatter poorly,
but it is at least the scatter of the rows within a unit, which is known well. So only the excess of
the first over the second has the units' few degrees of freedom.

The sums of squares are those of a `LinearModel`: the fit, linearised, as a weighted linear model of
the mean of each unit in each cell. The axis `means` runs over those.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._estimation.jackknife import LinearModel, positions_by_key, truncated_svd
from ..._estimation.tolerances import TINY
from ..fitting.fitted_groups import FittedGroups
from ..records import HypothesisTest

if TYPE_CHECKING:
    from scipy.sparse import csc_array

# Degrees of freedom that are traces of projections may be fractions. Fewer than this count as none.
MIN_DEGREES_OF_FREEDOM = 0.5
# Stands for the infinite degrees of freedom of a variance that the family sets.
_DEGREES_OF_FREEDOM_IF_KNOWN = 1e9


class MeanSquare(NamedTuple):
    """An estimate of a variance, with its degrees of freedom."""

    variance: float
    degrees_of_freedom: float


class FTest(NamedTuple):
    """An F statistic with the degrees of freedom of its numerator and its denominator."""

    statistic: float
    numerator_df: float
    denominator_df: float

    @property
    def p_value(self) -> float:
        """The chance of a larger statistic if there is no effect."""
        from scipy.special import fdtrc

        return float(fdtrc(self.numerator_df, self.denominator_df, self.statistic))

    def as_record(self) -> HypothesisTest:
        """The test as it is reported, with its degrees of freedom rounded."""
        return {
            "test": "F",
            "statistic": float(self.statistic),
            "df": [max(round(df), 1) for df in (self.numerator_df, self.denominator_df)],
            "p_value": self.p_value,
        }


def likelihood_ratio_test(extra_deviance: float, effect_df: int) -> HypothesisTest:
    """The χ² test of the deviance that a smaller model adds, where the variance is known."""
    from scipy.special import chdtrc

    statistic = max(float(extra_deviance), 0.0)
    return {
        "test": "likelihood ratio",
        "statistic": statistic,
        "df": [effect_df],
        "p_value": float(chdtrc(effect_df, statistic)),
    }


def extra_squares_test(
    extra_squares: float, effect_df: int, error_squares: float, error_df: float
) -> HypothesisTest:
    """The F test of the sum of squares that a smaller model adds, for independent rows."""
    from scipy.special import fdtrc

    statistic = max(float(extra_squares), 0.0) / effect_df / max(error_squares / error_df, TINY)
    return {
        "test": "F",
        "statistic": float(statistic),
        "df": [effect_df, round(error_df)],
        "p_value": float(fdtrc(effect_df, error_df, statistic)),
    }


def indicator_basis(
    blocks: Int[np.ndarray, " means"], values: Float[np.ndarray, " means"]
) -> "csc_array":
    """A column of length 1 for each block, in proportion to `values` there and 0 elsewhere."""
    from scipy.sparse import csc_array

    block_index = np.unique(blocks, return_inverse=True)[1]
    lengths = np.sqrt(np.bincount(block_index, values**2))
    scaled = values / np.where(lengths > 0, lengths, 1.0)[block_index]
    return csc_array((scaled, (np.arange(block_index.size), block_index)))


def block_basis(
    blocks: Int[np.ndarray, " means"], columns: Float[np.ndarray, "means columns"]
) -> "csc_array":
    """An orthonormal basis of the model in which each block has its own coefficients."""
    from scipy.sparse import csc_array

    row_indices, column_indices, values = [], [], []
    total_rank = 0
    for positions in positions_by_key(blocks):
        basis = truncated_svd(columns[positions])[0]
        rank = basis.shape[1]
        row_indices.append(np.repeat(positions, rank))
        column_indices.append(np.tile(np.arange(total_rank, total_rank + rank), positions.size))
        values.append(basis.ravel())
        total_rank += rank
    indices = (np.concatenate(row_indices), np.concatenate(column_indices))
    return csc_array((np.concatenate(values), indices), shape=(blocks.size, total_rank))


def residuals_from(
    basis: "csc_array", values: Float[np.ndarray, "means *columns"]
) -> Float[np.ndarray, "means *columns"]:
    """Subtract from a vector, or from each column, its projection on an orthonormal basis."""
    return values - basis @ (basis.T @ values)


def sum_of_squares(matrix: "csc_array") -> float:
    """The sum of the squares of all entries. For an orthonormal basis, that is its rank."""
    return float((matrix.data**2).sum())


def row_error(
    fitted: FittedGroups, model: LinearModel, squares: float = 0.0, degrees_of_freedom: float = 0.0
) -> MeanSquare:
    """The mean square of replicate rows about their mean, pooled with any further `squares`.

    For binary and count data it is at least the variance that their family sets.
    """
    squares += model.within[0]
    degrees_of_freedom += model.within[1]
    min_variance = 0.0
    if all(arm.family.is_counted for arm in fitted.regression.arms):
        # The model's weights are divided by the dispersion, so this is the family's own variance.
        min_variance = 1 / float(fitted.estimate.variances.max())
    if degrees_of_freedom < MIN_DEGREES_OF_FREEDOM:
        return MeanSquare(min_variance, _DEGREES_OF_FREEDOM_IF_KNOWN if min_variance else 0.0)
    return MeanSquare(max(squares / degrees_of_freedom, min_variance), degrees_of_freedom)


def error_within_units(fitted: FittedGroups, model: LinearModel) -> MeanSquare:
    """The mean square of the rows about a curve for each group in each unit."""
    unit_curves = block_basis(model.curve, model.basis)
    residuals = residuals_from(unit_curves, model.residual)
    return row_error(fitted, model, residuals @ residuals, residuals.size - unit_curves.shape[1])


def f_test_within(effect_squares: float, effect_df: float, within: MeanSquare) -> FTest | None:
    """The F test of an effect against the scatter of the rows; None without degrees of freedom."""
    if min(effect_df, within.degrees_of_freedom) < MIN_DEGREES_OF_FREEDOM:
        return None
    statistic = max(effect_squares, 0.0) / effect_df / max(within.variance, TINY)
    return FTest(statistic, effect_df, within.degrees_of_freedom)


def f_test_between(
    effect_squares: float,
    effect_df: float,
    *,
    between: MeanSquare,
    within: MeanSquare,
    varying_df: float,
) -> FTest | None:
    """The F test of an effect against the scatter between units, or within them if that is larger.

    Args:
        effect_squares: The effect's sum of squares.
        effect_df: The effect's degrees of freedom.
        between: The mean square that the differences between the units alone would give the effect.
        within: The mean square that the scatter of the rows alone would give it.
        varying_df: The units may differ in only some of the effect's dimensions, such as the one of
            their potency. This is the smallest number of those to allow for.

    Returns:
        The test, or None if the effect or the units leave no degrees of freedom.
    """
    if min(effect_df, between.degrees_of_freedom) < MIN_DEGREES_OF_FREEDOM:
        return None
    varying_df = min(varying_df, effect_df)
    variance = max(between.variance, within.variance, TINY)
    within_share = within.variance / variance
    # Satterthwaite's rule would square the shares. It trusts an excess that is small by chance, and
    # rejects too often with three units.
    denominator_df = 1 / (
        within_share / (within.degrees_of_freedom + between.degrees_of_freedom)
        + (1 - within_share) / between.degrees_of_freedom
    )
    # Box's degrees of freedom for a sum of squares with unequal variances. Relative to their mean,
    # `varying_df` of them are `larger_variance`, and the others are `within_share`.
    larger_variance = within_share + (1 - within_share) * effect_df / varying_df
    squared_variances = (effect_df - varying_df) * within_share**2 + varying_df * larger_variance**2
    numerator_df = effect_df**2 / squared_variances
    return FTest(max(effect_squares, 0.0) / effect_df / variance, numerator_df, denominator_df)
