"""Does a column that the analysis did not use explain its residuals, or change the comparison?

Each value of the column is a *level*. The fit is linearised, and every test is then an F test of
some orthonormal directions of the weighted means.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._estimation.jackknife import positions_by_key, truncated_svd
from ..._estimation.predictions import parameter_gradients
from ..contrasts import Comparison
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
from .models import slots_of

if TYPE_CHECKING:
    from scipy.sparse import csc_array

# The comparison is made at this many of its doses, levels or effects. More would only repeat them.
_POSITIONS = 5
# Contrasts beyond this number, or that of the groups, are differences of the earlier ones.
_CONTRASTS = 20
# With more levels than this, a curve for each would take long, and each gets only its offsets.
_MOST_CURVES = 5000
# A level determines an estimate if it lacks less than this share of the estimate's squared length.
_ESTIMABLE = 1e-9


class ColumnTest(NamedTuple):
    """What a column does. A p-value is None where the data cannot tell.

    Attributes:
        effect: The p-value of the same curves at every level.
        interaction: The p-value of the same comparison at every level.
        follows: `"group"` or `"dose"`, if a row's group, or its group and dose, decide its level.
    """

    effect: float | None
    interaction: float | None
    follows: str | None = None


class Contrast(NamedTuple):
    """A contrast of the groups, linearised.

    Attributes:
        gradients: Those of the contrast of the target.
        shape: Those of the contrast of each parameter in which the curves are parallel.
    """

    weights: Float[np.ndarray, " groups"]
    gradients: Float[np.ndarray, "slots groups z"]
    shape: Float[np.ndarray, "slots groups parameters"]


def contrasts_to_check(
    fitted: FittedGroups, comparison: Comparison, parallel_in: Sequence[str]
) -> list[Contrast]:
    """The contrasts of a comparison, at a few of its z.

    `parallel_in` names parameters that are not shared, but that the groups may be taken to have in
    common.
    """
    regression = fitted.regression
    found = parameter_gradients(regression, fitted.estimate, comparison.target, comparison.z)[1]
    some = np.unique(np.linspace(0, len(comparison.z) - 1, _POSITIONS).round().astype(int))
    gradients = found[..., 0][:, some].swapaxes(1, 2)
    slots = np.arange(len(found))[:, None, None]
    shape = slots == slots_of(fitted, parallel_in).reshape(-1, len(fitted.rows)).T
    chosen = comparison.weights[: max(_CONTRASTS, len(fitted.rows))]
    return [
        Contrast(weights, np.where(column != 0, column * gradients, 0.0), column * shape)
        for weights, column in zip(chosen, chosen[..., None], strict=True)
    ]


def _codes(*keys: np.ndarray) -> Int[np.ndarray, " rows"]:
    """A number from 0 up for each distinct combination of the keys."""
    found = np.zeros(keys[0].size, int)
    for key in keys:
        own = np.unique(key, return_inverse=True)[1]
        found = np.unique(found * (own.max() + 1) + own, return_inverse=True)[1]
    return found


def _decides(key: Int[np.ndarray, " rows"], other: Int[np.ndarray, " rows"]) -> bool:
    """Whether all rows with one key have the same value of the other."""
    return _codes(key, other).max() + 1 == np.unique(key).size


def _smallest_adjusted(p_values: list[float | None]) -> float | None:
    """Bonferroni's p-value of the tests that could be made."""
    made = [p for p in p_values if p is not None]
    return min(len(made) * min(made), 1.0) if made else None


class _Levels:
    """The linearised fit, with a mean for each level in each unit and cell.

    Args:
        level: That of each observation, and `unit` its experimental unit, or 0 if none was named.
        free_means: Whether to take residuals from a free mean at each dose and not from the curves.
    """

    def __init__(
        self, fitted: FittedGroups, level: np.ndarray, unit: np.ndarray, *, free_means: bool
    ) -> None:
        units = unit.max() + 1
        self.fitted = fitted
        self.model = model = fitted.by_unit(level * units + unit)
        level, self.unit = np.divmod(model.names.astype(int)[model.unit], units)
        self.level = _codes(level)
        self.count = self.level.max() + 1
        self.follows_dose = _decides(model.cell, self.level)
        if free_means and not self.follows_dose:
            self.null = indicator_basis(model.cell, model.root)
        else:
            self.null = block_basis(model.group, model.basis)
        self.residual = residuals_from(self.null, model.residual)
        self.sizes = np.bincount(self.level)
        self.has = np.zeros((self.count, len(fitted.rows)), bool)
        self.has[self.level, model.group] = True

    def error_about(self, own: "csc_array") -> MeanSquare:
        """The scatter of the rows about the null model and further columns."""
        left = residuals_from(own, self.residual)
        spent = sum_of_squares(own) + sum_of_squares(self.null) - sum_of_squares(own.T @ self.null)
        return row_error(self.fitted, self.model, left @ left, left.size - spent)

    @functools.cached_property
    def error_within_units(self) -> MeanSquare:
        """The scatter of the rows about a curve for each group at each level in each unit."""
        return self.error_about(block_basis(self.model.curve, self.model.basis))

    def are_most(self, chosen: Bool[np.ndarray, " levels"]) -> bool:
        """Whether some levels are several, and hold at least half of the means."""
        return bool(chosen.sum() > 1 and 2 * self.sizes[chosen].sum() >= self.sizes.sum())


class _Alternative:
    """A model in which each group has a curve, or only an offset, of its own at each level."""

    def __init__(self, levels: _Levels, columns: Float[np.ndarray, "means columns"]) -> None:
        self.levels = levels
        self.columns = columns
        self.own = block_basis(_codes(levels.level, levels.model.group), columns)
        self.left = residuals_from(self.own, levels.residual)
        has_units = levels.fitted.units is not None
        self.error = levels.error_within_units if has_units else levels.error_about(self.own)

    @functools.cached_property
    def _factors(self) -> list[tuple[np.ndarray, ...]]:
        """Each level's means, and the singular value decomposition of its columns."""
        return [
            (own, *truncated_svd(self.columns[own])) for own in positions_by_key(self.levels.level)
        ]

    def _split_by_unit(self, directions: "csc_array") -> tuple["csc_array", np.ndarray]:
        """A column for each direction's part in each unit; and each unit's total in them."""
        from scipy.sparse import csc_array

        entries = directions.tocoo()
        unit = self.levels.unit[entries.row]
        column = _codes(entries.col, unit)
        shape = (directions.shape[0], column.max() + 1)
        parts = csc_array((entries.data, (entries.row, column)), shape=shape)
        return parts, np.bincount(unit, entries.data**2)

    def _p_value(self, directions: "csc_array", less: "csc_array | None" = None) -> float | None:
        """The F test of orthonormal directions, `less` some others within their span."""
        levels = self.levels
        signed = [(1, directions)] + ([] if less is None else [(-1, less)])
        gain = count = length = scatter = expected = 0.0
        for sign, each in signed:
            gain += sign * ((each.T @ levels.residual) ** 2).sum()
            length += sign * sum_of_squares(each)
            count += sign * (sum_of_squares(each) - sum_of_squares(levels.null.T @ each))
        if levels.fitted.units is None:
            test = f_test_within(gain, count, self.error)
            return test and test.p_value
        if count < MIN_DEGREES_OF_FREEDOM:
            return None
        for sign, each in signed[::-1]:
            parts, by_unit = self._split_by_unit(each)
            scatter += sign * ((parts.T @ self.left) ** 2).sum()
            expected += sign * (sum_of_squares(parts) - sum_of_squares(self.own.T @ parts))
        # Kish's effective number of units, times the share of their scatter that the fit leaves.
        degrees_of_freedom = by_unit.sum() ** 2 / (by_unit**2).sum() * expected / length
        between = MeanSquare(scatter / max(expected, 1e-300), degrees_of_freedom)
        test = f_test_between(gain, count, between, self.error, levels.count - 1)
        return test and test.p_value

    def effect(self) -> float | None:
        """The p-value of no difference between the levels."""
        return self._p_value(self.own)

    def interactions(
        self, involved: Bool[np.ndarray, " groups"], estimates: Float[np.ndarray, "columns z"]
    ) -> Iterator[float | None]:
        """For each linear estimate from some groups, the p-value of its being equal at all levels.

        This is Cochran's test of the levels' own estimates. Where the levels do not hold all those
        groups, as with subjects in one group each, it is made among levels with the same groups,
        for the part of the estimate that those groups supply.
        """
        from scipy.sparse import csc_array

        levels = self.levels
        present = levels.has & involved
        is_complete = (present == involved).all(1)
        is_used = is_complete if levels.are_most(is_complete) else present.any(1)
        patterns, stratum = np.unique(present, axis=0, return_inverse=True)
        stratum = stratum.reshape(-1)
        influence = self.columns @ estimates
        parts = [
            estimates
            if (pattern == involved).all()
            else self.columns.T @ (influence * pattern[levels.model.group, None])
            for pattern in patterns
        ]
        by_level = np.zeros_like(influence)
        is_estimable = np.zeros((levels.count, estimates.shape[1]), bool)
        for k in np.flatnonzero(is_used):
            own, left, values, right = self._factors[k]
            part = parts[stratum[k]]
            projected = right @ part
            is_estimable[k] = (projected**2).sum(0) > (1 - _ESTIMABLE) * (part**2).sum(0)
            by_level[own] = left @ (projected / values[:, None])
        for weights, chosen in zip(by_level.T, is_estimable.T, strict=True):
            if 2 * levels.sizes[chosen].sum() < levels.sizes[is_used].sum():
                yield None
                continue
            weights = weights * chosen[levels.level]
            directions = indicator_basis(levels.level, weights)
            variances = np.where(chosen, np.bincount(levels.level, weights**2), np.inf)
            yield self._p_value(
                directions, csc_array(directions @ indicator_basis(stratum, variances**-0.5))
            )


def _interaction(
    curves: _Alternative | None, offsets: _Alternative, contrasts: list[Contrast]
) -> float | None:
    """By the levels' own comparisons; where they have too few doses, by their mean residuals."""
    model = offsets.levels.model
    sizes = np.sqrt(np.bincount(model.group, model.root**2)) + 1e-300
    found: list[float | None] = []
    for weights, gradients, shape in contrasts:
        involved = weights != 0
        estimates = np.tensordot(model.back, gradients)
        estimates = estimates[:, np.isfinite(estimates).all(0) & estimates.any(0)]
        if shape.size:
            # The potency of parallel curves is more precise, and so shows a smaller difference.
            differences = np.tensordot(model.back, shape)
            basis = truncated_svd(differences / (np.linalg.norm(differences, axis=0) + 1e-300))[0]
            estimates = np.c_[estimates, estimates[:, :1] - basis @ (basis.T @ estimates[:, :1])]
        own = [] if curves is None else list(curves.interactions(involved, estimates))
        if all(p is None for p in own):
            own = list(offsets.interactions(involved, (weights / sizes)[:, None]))
        found += own
    return _smallest_adjusted(found)


def column_test(
    fitted: FittedGroups,
    labels: np.ndarray,
    contrasts: Callable[[], list[Contrast]],
    *,
    free_means: bool,
) -> ColumnTest | None:
    """The tests of a column; None if it is constant, or the rows or units already allow for it.

    With `free_means`, the residuals are from a free mean at each dose, so that a misfit of the
    curves is not taken for an effect of the column.
    """
    used = np.concatenate(fitted.rows)
    level = _codes(labels.astype(str))
    units = fitted.observations.units
    unit = np.zeros_like(level) if units is None else _codes(units.astype(str))
    group = np.repeat(np.arange(len(fitted.rows)), [own.size for own in fitted.rows])
    if np.unique(level[used]).size in (1, used.size):
        return None
    if units is not None and _decides(level[used], unit[used]):
        return None
    if _decides(group, level[used]):
        return ColumnTest(None, None, "group")
    levels = _Levels(fitted, level, unit, free_means=free_means)
    model = levels.model
    curves = _Alternative(levels, model.basis) if levels.count <= _MOST_CURVES else None
    offsets = _Alternative(levels, indicator_basis(model.group, model.root).toarray())
    return ColumnTest(
        _smallest_adjusted([each.effect() for each in (curves, offsets) if each is not None]),
        _interaction(curves, offsets, contrasts()),
        "dose" if levels.follows_dose else None,
    )
