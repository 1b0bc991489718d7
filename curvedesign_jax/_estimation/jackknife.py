"""The jackknife over experimental units: plates, runs, subjects, tanks or tubes.

The rows of one unit are not independent. So the covariance comes from leaving out one unit at a
time, by one Gauss-Newton step. That needs no model of how the units differ, and the curve is then
their mean.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from .._runtime.errors import CurveDesignError
from .estimate import Estimate
from .noise_model import NO_VARIANCE
from .predictions import fitted_cells
from .regression import Regression
from .tolerances import ALMOST_ONE, TINY

# A singular value below this share of the largest is only rounding.
_RANK_TOLERANCE = 1e-9
# A unit with this leverage has all the information in some direction, so it cannot be left out.
_MAX_LEVERAGE = 1 - 1e-8


class LinearModel(NamedTuple):
    """A fit, linearised. Its observations are the means of each unit in each cell.

    All are weighted to have variance 1 if the rows are independent.

    Attributes:
        names: The units' labels.
        unit: For each mean, the position of its unit in `names`.
        root: The square root of each mean's weight.
        residual: Each mean's weighted residual.
        basis: An orthonormal basis of the columns of the weighted Jacobian.
        back: For each basis vector, the change of the parameters that moves the fit by it.
        within: The weighted sum of squares of the rows about the means, and its degrees of freedom.
    """

    names: Shaped[np.ndarray, " units"]
    unit: Int[np.ndarray, " means"]
    group: Int[np.ndarray, " means"]
    dose: Float[np.ndarray, " means"]
    root: Float[np.ndarray, " means"]
    residual: Float[np.ndarray, " means"]
    basis: Float[np.ndarray, "means rank"]
    back: Float[np.ndarray, "rank slots groups"]
    within: tuple[float, float]

    @property
    def curve(self) -> Int[np.ndarray, " means"]:
        """For each mean, a code that identifies its pair of unit and group."""
        return self.unit * (self.group.max() + 1) + self.group

    @property
    def cell(self) -> Int[np.ndarray, " means"]:
        """For each mean, a code that identifies its pair of dose and group."""
        return np.unique(self.dose, return_inverse=True)[1] * (self.group.max() + 1) + self.group


def truncated_svd(
    columns: Float[np.ndarray, "rows columns"],
) -> tuple[
    Float[np.ndarray, "rows rank"], Float[np.ndarray, " rank"], Float[np.ndarray, "rank columns"]
]:
    """The singular value decomposition, without directions that are only rounding."""
    left, values, right = np.linalg.svd(columns, full_matrices=False)
    is_kept = values > _RANK_TOLERANCE * values.max(initial=0)
    return left[:, is_kept], values[is_kept], right[is_kept]


def positions_by_key(keys: Int[np.ndarray, " entries"]) -> Iterator[Int[np.ndarray, " members"]]:
    """Yield the positions at which each distinct key occurs, in the order of the keys."""
    order = np.argsort(keys, kind="stable")
    return iter(np.split(order, np.flatnonzero(np.diff(keys[order])) + 1))


def linear_model(
    regression: Regression, fits: Estimate, labels: Sequence[Shaped[np.ndarray, " rows"]]
) -> LinearModel:
    """Linearise the fit of one data set. `labels` has, for each arm, the unit of each row."""
    names, unit_codes = np.unique(np.concatenate(labels).astype(str), return_inverse=True)
    _, expected, gradients = (array[..., 0] for array in fitted_cells(regression, fits.theta))
    weights = np.broadcast_to(fits.weights[..., 0], expected.shape)
    slots, _, groups = gradients.shape
    # The column of the Jacobian for each slot and group. A shared slot has one for all groups.
    column_of = np.arange(slots * groups).reshape(slots, groups)
    column_of[regression.own_slots :] = column_of[regression.own_slots :, :1]
    by_arm = []
    within_squares = within_degrees_of_freedom = 0.0
    codes_by_arm = np.split(unit_codes, np.cumsum([len(of_arm) for of_arm in labels])[:-1])
    for k, (arm, unit_of_row) in enumerate(zip(regression.arms, codes_by_arm, strict=True)):
        assert arm.rows is not None
        response, size, spread = (array[:, 0] for array in arm.rows[1:])
        pair_of_row = unit_of_row * arm.doses.size + arm.rows.cell
        pairs, mean_of_row = np.unique(pair_of_row, return_inverse=True)
        unit, cell = np.divmod(pairs, arm.doses.size)
        counts = np.bincount(mean_of_row, size)
        means = np.bincount(mean_of_row, size * response) / counts
        variance = arm.family.variance(expected[cell, k]) + np.zeros_like(counts)
        precision = weights[cell, k] / np.where(variance > NO_VARIANCE, variance, np.inf)
        root = np.sqrt(counts * precision)
        residual = root * (means - expected[cell, k])
        # The gradient is the predictor's, and the response's slope in that is its variance.
        jacobian = np.zeros((pairs.size, column_of.size))
        jacobian[:, column_of[:, k]] = (gradients[:, cell, k] * variance * root).T
        by_arm.append((unit, np.full_like(unit, k), arm.doses[cell], root, residual, jacobian))
        row_squares = spread + size * (response - means[mean_of_row]) ** 2
        within_squares += precision[mean_of_row] @ row_squares
        within_degrees_of_freedom += arm.family.independent_responses(size).sum() - pairs.size
    unit, group, dose, root, residual, jacobian = map(np.concatenate, zip(*by_arm, strict=True))
    # With columns of length 1, the rank does not depend on the units of the parameters.
    lengths = np.linalg.norm(jacobian, axis=0) + TINY
    basis, singular_values, right = truncated_svd(jacobian / lengths)
    return LinearModel(
        names=names,
        unit=unit,
        group=group,
        dose=dose,
        root=root,
        residual=residual,
        basis=basis,
        back=(right / singular_values[:, None] / lengths)[:, column_of],
        within=(within_squares, within_degrees_of_freedom),
    )


class UnitCounts(NamedTuple):
    """The experimental units of each group, which give the degrees of freedom of a contrast.

    Attributes:
        has: Whether each group was observed in each unit.
        spent: The degrees of freedom that each group's curve takes from its units.
    """

    has: Bool[np.ndarray, "groups units"]
    spent: Float[np.ndarray, " groups"]

    def degrees_of_freedom(self, weights: Float[np.ndarray, " groups"]) -> float:
        """The degrees of freedom of the contrast that has these coefficients.

        Groups that have units in common form a cluster, with the fewest degrees of freedom of any
        of them. The clusters are independent, and are combined by Satterthwaite's rule.
        """
        from scipy.sparse.csgraph import connected_components

        in_contrast = np.flatnonzero(weights)
        has_unit = self.has[in_contrast]
        clusters, cluster = connected_components(has_unit @ has_unit.T)
        variances = np.bincount(cluster, weights[in_contrast] ** 2 / has_unit.sum(1))
        by_group = has_unit.sum(1) - self.spent[in_contrast]
        by_cluster = np.array([by_group[cluster == k].min() for k in range(clusters)])
        return float(variances.sum() ** 2 / (variances**2 / by_cluster).sum())


def _count_units(regression: Regression, model: LinearModel) -> UnitCounts:
    """Count each group's units, and refuse a group that has no degree of freedom among them."""
    groups = len(regression.arms)
    units = model.names.size
    has_unit = np.zeros((groups, units), bool)
    has_unit[model.group, model.unit] = True
    # Units with several doses replicate the curve, whose mean costs one degree of freedom. Units
    # with one dose each, such as tanks, are its observations, and each parameter costs one.
    spent = np.ones(groups)
    if len(set(zip(model.unit, model.dose, strict=True))) == units:
        sizes = np.array([arm.size for arm in regression.arms])
        spent = sizes - regression.degrees_of_freedom[:, 0]
    for arm, count, cost in zip(regression.arms, has_unit.sum(1), spent, strict=True):
        if count < cost + ALMOST_ONE:
            too_few = "one experimental unit" if count == 1 else f"only {count} experimental units"
            raise CurveDesignError(
                f"Group {arm.name!r} has {too_few}, so there is no interval: it takes more to "
                "estimate how much units differ. Repeat the experiment on more units, or leave out "
                "experimental_unit to get intervals that hold for these units alone."
            )
    return UnitCounts(has_unit, spent)


def _leave_one_out(model: LinearModel) -> Float[np.ndarray, "units rank"]:
    """How far each unit moves the fit, in the model's basis, from where it is without that unit.

    For a unit with the rows Q of the basis and the residuals r, that is Qᵀ (I − Q Qᵀ)⁻¹ r.
    """
    changes = np.zeros((model.names.size, model.basis.shape[1]))
    for means in positions_by_key(model.unit):
        unit = model.unit[means[0]]
        left, values, right = np.linalg.svd(model.basis[means], full_matrices=False)
        if values.max() ** 2 > _MAX_LEVERAGE:
            raise CurveDesignError(
                f"Without experimental unit {str(model.names[unit])!r} the curves cannot be "
                "estimated, so there is no interval. Repeat its doses on another unit, or choose a "
                "model with fewer parameters."
            )
        changes[unit] = (model.residual[means] @ left * values / (1 - values**2)) @ right
    return changes


def with_units(
    regression: Regression, fits: Estimate, model: LinearModel
) -> tuple[UnitCounts, Estimate]:
    """Return each group's experimental units, and the fit with its jackknife over them."""
    counts = _count_units(regression, model)
    # The jackknife's covariance is (n − 1)/n times the sum of the changes' outer products.
    changes = _leave_one_out(model) * np.sqrt(1 - 1 / model.names.size)
    return counts, fits._replace(jackknife=np.tensordot(changes, model.back, 1)[..., None])
