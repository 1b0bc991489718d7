"""Warnings for columns that a screen did not use, and that explain the scatter of its wells.

Each such column is taken as a factor, whose levels are its distinct labels.
"""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float, Int, Shaped

from .._formats.files.distinct import Distinct
from .patterns import f_test
from .wells import Wells, weighted_means

# The chance that some column is named without cause, among the controls or among the compounds.
_ALPHA = 0.005
# A large screen makes trifles significant. A column must also explain this share of the variance.
_MIN_EXPLAINED_SHARE = 0.1

# The label of each row of the `Observations`, by the name of the column.
_Columns = Mapping[str, Shaped[np.ndarray, " rows"]]


def _explained_share(
    wells: Wells,
    level: Int[np.ndarray, " wells"],
    residuals: Float[np.ndarray, " wells"],
    weights: Float[np.ndarray, " wells"],
    parameter_count: int,
) -> tuple[float, float]:
    """The share of the variance within groups that a factor's levels explain, and its p-value.

    This is an analysis of variance in each group that has several levels. Each group's sums of
    squares are divided by its own variance before they are added up.
    """
    level_count = level.max() + 1
    # A pair is one level within one group.
    pairs, pair_of_well = np.unique(wells.group * level_count + level, return_inverse=True)
    group_of_pair = pairs // level_count
    sums = np.bincount(pair_of_well, weights * residuals)
    sizes = np.bincount(pair_of_well, weights)
    mean_squares = np.bincount(group_of_pair, sums) ** 2 / np.bincount(group_of_pair, sizes)
    between_squares = np.bincount(group_of_pair, sums**2 / sizes) - mean_squares
    total_squares = np.bincount(wells.group, weights * residuals**2) - mean_squares
    between_df = np.bincount(group_of_pair) - 1
    total_df = np.bincount(wells.group) - parameter_count
    is_used = (between_df > 0) & (total_df > between_df) & (total_squares > 0)
    if not is_used.any():
        return 0.0, 1.0
    # Divided by its variance, a group's total sum of squares equals its degrees of freedom.
    explained = (total_df * between_squares / total_squares)[is_used].sum()
    residual_df = (total_df - between_df)[is_used].sum()
    residual_variance = max(total_df[is_used].sum() - explained, 0.0) / np.float64(residual_df)
    p_value = f_test(explained, between_df[is_used].sum(), residual_variance, residual_df)
    return 1 - residual_variance, float(p_value)


def _is_confounded_with_dose(wells: Wells, level: Int[np.ndarray, " wells"]) -> bool:
    """Whether each level has a single dose, as a plate's columns do.

    Such a factor would be blamed for any lack of fit of the model.
    """
    dose_of_level = np.full(level.max() + 1, np.nan)
    dose_of_level[level] = wells.dose
    has_one_dose_each = (dose_of_level[level] == wells.dose).all()
    doses = dose_of_level[~np.isnan(dose_of_level)]
    return bool(has_one_dose_each and np.unique(doses).size > 1)


def _explaining_columns(
    columns: _Columns,
    wells: Wells,
    expected: Float[np.ndarray, " wells"],
    weights: Float[np.ndarray, " wells"],
    parameter_count: int,
) -> dict[str, float]:
    """The columns that explain the wells' residuals, each with its share of their variance."""
    is_used = np.isfinite(expected) & (weights > 0) & wells.is_possible
    if not is_used.any():
        return {}
    wells = wells.select(is_used)
    residuals = wells.mean - expected[is_used]
    weights = wells.size * weights[is_used]
    shares = {}
    for name, labels in columns.items():
        level = Distinct.of(labels[wells.position]).positions
        varies_in_a_group = ((np.diff(level) != 0) & (np.diff(wells.group) == 0)).any()
        if varies_in_a_group and not _is_confounded_with_dose(wells, level):
            share, p_value = _explained_share(wells, level, residuals, weights, parameter_count)
            if p_value < _ALPHA / len(columns) and share >= _MIN_EXPLAINED_SHARE:
                shares[name] = share
    return shares


def notes_on_controls(columns: _Columns, controls: Wells, *, has_plates: bool) -> list[str]:
    """A warning for each column between whose values the control wells differ."""
    means = weighted_means(controls, controls.group, count=0)[controls.group]
    shares = _explaining_columns(
        columns, controls, expected=means, weights=np.ones(means.size), parameter_count=1
    )
    advice = (
        "Check the layout of the plates."
        if has_plates
        else "If it names plates, give it as --plate (plate, from Python). If it names cell lines "
        "or the like, add it to --group."
    )
    return [
        f"The controls differ between the values of column {name!r}, which explains {share:.0%} of "
        f"their variance, but they were pooled. {advice}"
        for name, share in shares.items()
    ]


def notes_on_residuals(
    columns: _Columns,
    wells: Wells,
    expected: Float[np.ndarray, " wells"],
    weights: Float[np.ndarray, " wells"],
    parameter_count: int,
) -> list[str]:
    """A warning for each column that explains the residuals about the fitted curves.

    Args:
        columns: The columns that the screen did not use.
        wells: The compounds' wells.
        expected: The fitted response at each well; NaN where its compound has no fit.
        weights: One over the variance of an observation there, apart from sigma or the dispersion.
        parameter_count: The number of estimated parameters of each curve.
    """
    shares = _explaining_columns(columns, wells, expected, weights, parameter_count)
    return [
        f"Column {name!r} was not used, and explains {share:.0%} of the scatter about the curves "
        "that have several of its values. Remove any rows that are not test wells, or give the "
        "column as --plate, as --unit-column or as a part of --group."
        for name, share in shares.items()
    ]
