"""The error term of an F test in an experiment with units.

An effect is judged against its scatter between the units. Few units estimate that scatter poorly,
but it is at least the scatter of the rows within a unit, which is known well. So only its excess
over that has the units' few degrees of freedom.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._estimation.jackknife import LinearModel, positions_by_key, truncated_svd
from ..fitting.fitted_groups import FittedGroups

if TYPE_CHECKING:
    from scipy.sparse import csc_array

# Degrees of freedom that are traces may be fractions. Fewer than this count as none.
MIN_DEGREES_OF_FREEDOM = 0.5
# The degrees of freedom of a variance that the family sets.
_KNOWN = 1e9


class MeanSquare(NamedTuple):
    """An estimate of a variance, with its degrees of freedom."""

    variance: float
    degrees_of_freedom: float


class FTest(NamedTuple):
    """An F statistic with the degrees of freedom of its numerator and its denominator."""

    statistic: float
    numerator: float
    denominator: float

    @property
    def p_value(self) -> float:
        """The chance of a larger statistic if there is no effect."""
        from scipy.special import fdtrc

        return float(fdtrc(self.numerator, self.denominator, self.statistic))


def indicator_basis(
    blocks: Int[np.ndarray, " means"], values: Float[np.ndarray, " means"]
) -> "csc_array":
    """A column of length 1 for each block, which holds that block's values and is 0 elsewhere."""
    from scipy.sparse import csc_array

    index = np.unique(blocks, return_inverse=True)[1]
    lengths = np.sqrt(np.bincount(index, values**2))
    scaled = values / np.where(lengths > 0, lengths, 1.0)[index]
    return csc_array((scaled, (np.arange(index.size), index)))


def block_basis(
    blocks: Int[np.ndarray, " means"], columns: Float[np.ndarray, "means columns"]
) -> "csc_array":
    """An orthonormal basis of the model in which each block has its own coefficients."""
    from scipy.sparse import csc_array

    rows, places, values = [], [], []
    count = 0
    for own in positions_by_key(blocks):
        basis = truncated_svd(columns[own])[0]
        rank = basis.shape[1]
        rows.append(np.repeat(own, rank))
        places.append(np.tile(np.arange(count, count + rank), own.size))
        values.append(basis.ravel())
        count += rank
    entries = (np.concatenate(values), (np.concatenate(rows), np.concatenate(places)))
    return csc_array(entries, shape=(blocks.size, count))


def residuals_from(basis: "csc_array", values: np.ndarray) -> np.ndarray:
    """A vector, or columns, less their projection on an orthonormal basis."""
    return values - basis @ (basis.T @ values)


def sum_of_squares(matrix: "csc_array") -> float:
    """The sum of the squares of all entries. For an orthonormal basis, that is its rank."""
    return float((matrix.data**2).sum())


def row_error(
    fitted: FittedGroups, model: LinearModel, squares: float = 0.0, degrees_of_freedom: float = 0.0
) -> MeanSquare:
    """The scatter of replicate rows, pooled with a further sum of squares of the model's means.

    Binary and count data vary at least as much as their family says.
    """
    squares += model.within[0]
    degrees_of_freedom += model.within[1]
    least = 0.0
    if all(arm.family.is_counted for arm in fitted.regression.arms):
        least = 1 / float(fitted.estimate.variances.max())
    if degrees_of_freedom < MIN_DEGREES_OF_FREEDOM:
        return MeanSquare(least, _KNOWN if least else 0.0)
    return MeanSquare(max(squares / degrees_of_freedom, least), degrees_of_freedom)


def error_within_units(fitted: FittedGroups, model: LinearModel) -> MeanSquare:
    """The scatter of the rows about a curve for each group in each unit."""
    own = block_basis(model.curve, model.basis)
    left = residuals_from(own, model.residual)
    return row_error(fitted, model, left @ left, left.size - own.shape[1])


def f_test_within(gain: float, count: float, within: MeanSquare) -> FTest | None:
    """The F test of a gain in the sum of squares on `count` degrees of freedom, if there is one."""
    if min(count, within.degrees_of_freedom) < MIN_DEGREES_OF_FREEDOM:
        return None
    return FTest(
        max(gain, 0.0) / count / max(within.variance, 1e-300), count, within.degrees_of_freedom
    )


def f_test_between(
    gain: float, count: float, between: MeanSquare, within: MeanSquare, varying: float
) -> FTest | None:
    """The F test against the scatter between units, or that within them if it is larger.

    Args:
        gain: The effect's sum of squares.
        count: Its degrees of freedom.
        between: The mean square that the differences between the units lead one to expect of it.
        within: The same for the scatter of the rows alone.
        varying: The fewest of the effect's dimensions in which the excess over that may lie.
    """
    if min(count, between.degrees_of_freedom) < MIN_DEGREES_OF_FREEDOM:
        return None
    varying = min(varying, count)
    variance = max(between.variance, within.variance, 1e-300)
    share = within.variance / variance
    # Satterthwaite's rule would square the shares. It trusts an excess that is small by chance, and
    # rejects too often with three units.
    denominator = 1 / (
        share / (within.degrees_of_freedom + between.degrees_of_freedom)
        + (1 - share) / between.degrees_of_freedom
    )
    # Box's degrees of freedom for a sum of squares with unequal variances.
    largest = share + (1 - share) * count / varying
    numerator = count**2 / ((count - varying) * share**2 + varying * largest**2)
    return FTest(max(gain, 0.0) / count / variance, numerator, denominator)
