"""Warnings for columns that a screen did not use, and that explain the scatter of its wells."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float, Int

from .._formats.files.distinct import Distinct
from .patterns import f_test
from .wells import Wells, weighted_means

# The chance that some column is named without cause, among the controls or among the compounds.
_LEVEL = 0.005
# A large screen makes trifles significant. A column must also explain this share of the variance.
_LEAST_SHARE = 0.1


def _explained_share(
    wells: Wells,
    level: Int[np.ndarray, " wells"],
    residuals: Float[np.ndarray, " wells"],
    weights: Float[np.ndarray, " wells"],
    parameters: int,
) -> tuple[float, float]:
    """The share of the variance within groups that the levels explain, and its p-value.

    This is an analysis of variance in each group that has several levels. Each group's sums of
    squares are divided by its own variance before they are added up.
    """
    levels = level.max() + 1
    pairs, pair = np.unique(wells.group * levels + level, return_inverse=True)
    group = pairs // levels
    sums = np.bincount(pair, weights * residuals)
    sizes = np.bincount(pair, weights)
    of_mean = np.bincount(group, sums) ** 2 / np.bincount(group, sizes)
    between = np.bincount(group, sums**2 / sizes) - of_mean
    total = np.bincount(wells.group, weights * residuals**2) - of_mean
    extra = np.bincount(group) - 1
    degrees_of_freedom = np.bincount(wells.group) - parameters
    is_used = (extra > 0) & (degrees_of_freedom > extra) & (total > 0)
    if not is_used.any():
        return 0.0, 1.0
    gain = (degrees_of_freedom * between / total)[is_used].sum()
    residual_df = (degrees_of_freedom - extra)[is_used].sum()
    variance_left = max(degrees_of_freedom[is_used].sum() - gain, 0.0) / np.float64(residual_df)
    return 1 - variance_left, float(f_test(gain, extra[is_used].sum(), variance_left, residual_df))


def _is_dose_by_another_name(wells: Wells, level: Int[np.ndarray, " wells"]) -> bool:
    """Whether each level has a dose of its own, as a plate's columns do. Any misfit follows it."""
    dose_of_level = np.full(level.max() + 1, np.nan)
    dose_of_level[level] = wells.dose
    is_one_each = (dose_of_level[level] == wells.dose).all()
    doses = dose_of_level[~np.isnan(dose_of_level)]
    return bool(is_one_each and np.unique(doses).size > 1)


def _explaining_columns(
    columns: Mapping[str, np.ndarray],
    wells: Wells,
    expected: Float[np.ndarray, " wells"],
    weights: Float[np.ndarray, " wells"],
    parameters: int,
) -> dict[str, float]:
    """The columns that explain the wells' residuals, each with its share of their variance."""
    is_used = np.isfinite(expected) & (weights > 0) & wells.possible
    if not is_used.any():
        return {}
    wells = wells.only(is_used)
    residuals = wells.mean - expected[is_used]
    weights = wells.size * weights[is_used]
    found = {}
    for name, labels in columns.items():
        level = Distinct.of(labels[wells.position]).positions
        varies_in_a_group = ((np.diff(level) != 0) & (np.diff(wells.group) == 0)).any()
        if varies_in_a_group and not _is_dose_by_another_name(wells, level):
            share, p_value = _explained_share(wells, level, residuals, weights, parameters)
            if p_value < _LEVEL / len(columns) and share >= _LEAST_SHARE:
                found[name] = share
    return found


def notes_on_controls(
    columns: Mapping[str, np.ndarray], controls: Wells, has_plates: bool
) -> list[str]:
    """A warning for each column whose values have different controls."""
    means = weighted_means(controls, controls.group, 0)[controls.group]
    advice = (
        "Check the layout of the plates."
        if has_plates
        else "If it names plates, give it as --plate (plate, from Python). If it names cell lines "
        "or the like, add it to --group."
    )
    return [
        f"The controls differ between the values of column {name!r}, which explains {share:.0%} of "
        f"their variance, and they were pooled all the same. {advice}"
        for name, share in _explaining_columns(
            columns, controls, means, np.ones(means.size), 1
        ).items()
    ]


def notes_on_residuals(
    columns: Mapping[str, np.ndarray],
    wells: Wells,
    expected: Float[np.ndarray, " wells"],
    weights: Float[np.ndarray, " wells"],
    parameters: int,
) -> list[str]:
    """A warning for each column that explains the residuals about the fitted curves."""
    return [
        f"Column {name!r} was not used, and explains {share:.0%} of the scatter about the curves "
        "that have several of its values. Remove any rows that are no test wells, or give the "
        "column as --plate, as --unit-column or as a part of --group."
        for name, share in _explaining_columns(
            columns, wells, expected, weights, parameters
        ).items()
    ]
