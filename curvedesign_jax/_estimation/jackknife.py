"""Experimental units: plates, runs, subjects, tanks or tubes, whose rows are not independent.

The covariance leaves one unit out at a time, by one Gauss-Newton step. That needs no model of how
the units differ, and the curve is then their mean.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._runtime.errors import CurveDesignError
from .estimate import Estimate
from .predictions import fitted_cells
from .regression import Regression

# A direction with less than this share of the largest singular value is not there.
_RANK = 1e-9
# A unit with this share of the information in some direction has all of it.
_ALL = 1 - 1e-8


class LinearModel(NamedTuple):
    """A fit as a linear model of the mean of each unit in each cell, weighted to variance 1.

    Attributes:
        names: The units' labels. `unit` holds positions among them.
        basis: An orthonormal basis of the columns of the parameters.
        back: The change of the parameters, for each vector of it.
        within: The sum of squares of the rows about those means, and its degrees of freedom.
    """

    names: np.ndarray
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
        """A number for each group in each unit."""
        return self.unit * (self.group.max() + 1) + self.group

    @property
    def cell(self) -> Int[np.ndarray, " means"]:
        """A number for each dose of each group."""
        return np.unique(self.dose, return_inverse=True)[1] * (self.group.max() + 1) + self.group


def truncated_svd(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The singular value decomposition, without directions that are only rounding."""
    left, values, right = np.linalg.svd(columns, full_matrices=False)
    kept = values > _RANK * values.max(initial=0)
    return left[:, kept], values[kept], right[kept]


def positions_by_key(keys: np.ndarray) -> Iterator[np.ndarray]:
    """The positions of each distinct key."""
    order = np.argsort(keys, kind="stable")
    return iter(np.split(order, np.flatnonzero(np.diff(keys[order])) + 1))


def linear_model(
    regression: Regression, fits: Estimate, labels: Sequence[np.ndarray]
) -> LinearModel:
    """The linear model of one data set. `labels` has the unit of each arm's rows."""
    names, codes = np.unique(np.concatenate(labels).astype(str), return_inverse=True)
    _, expected, gradients = (each[..., 0] for each in fitted_cells(regression, fits.theta))
    weights = np.broadcast_to(fits.weights[..., 0], expected.shape)
    slots, _, groups = gradients.shape
    # The column of each slot in each group. A shared one is the same for all.
    places = np.arange(slots * groups).reshape(slots, groups)
    places[regression.own :] = places[regression.own :, :1]
    parts = []
    squares = degrees_of_freedom = 0.0
    by_arm = np.split(codes, np.cumsum([len(each) for each in labels])[:-1])
    for k, (arm, own) in enumerate(zip(regression.arms, by_arm, strict=True)):
        assert arm.rows is not None
        response, size, spread = (each[:, 0] for each in arm.rows[1:])
        keys, index = np.unique(own * arm.doses.size + arm.rows.cell, return_inverse=True)
        unit, cell = np.divmod(keys, arm.doses.size)
        counts = np.bincount(index, size)
        means = np.bincount(index, size * response) / counts
        variance = arm.family.variance(expected[cell, k]) + 0 * counts
        precision = weights[cell, k] / np.where(variance > 1e-100, variance, np.inf)
        root = np.sqrt(counts * precision)
        columns = np.zeros((keys.size, places.size))
        columns[:, places[:, k]] = (gradients[:, cell, k] * variance * root).T
        parts.append(
            (unit, k + 0 * unit, arm.doses[cell], root, root * (means - expected[cell, k]), columns)
        )
        squares += precision[index] @ (spread + size * (response - means[index]) ** 2)
        degrees_of_freedom += arm.family.independent_responses(size).sum() - keys.size
    unit, group, dose, root, residual, columns = map(np.concatenate, zip(*parts, strict=True))
    scale = np.linalg.norm(columns, axis=0) + 1e-300
    basis, values, right = truncated_svd(columns / scale)
    back = (right / values[:, None] / scale)[:, places]
    return LinearModel(
        names, unit, group, dose, root, residual, basis, back, (squares, degrees_of_freedom)
    )


class UnitCounts(NamedTuple):
    """Which units each group has.

    Attributes:
        spent: The degrees of freedom that each group's curve takes from its units.
    """

    has: Bool[np.ndarray, "groups units"]
    spent: Float[np.ndarray, " groups"]

    def degrees_of_freedom(self, weights: Float[np.ndarray, " groups"]) -> float:
        """The degrees of freedom of a contrast.

        Groups that have units in common count as one, with the fewest units of any. Those that
        have none in common are combined by Satterthwaite's rule.
        """
        from scipy.sparse.csgraph import connected_components

        used = np.flatnonzero(weights)
        has = self.has[used]
        count, linked = connected_components(has @ has.T)
        variances = np.bincount(linked, weights[used] ** 2 / has.sum(1))
        left = has.sum(1) - self.spent[used]
        degrees_of_freedom = np.array([left[linked == k].min() for k in range(count)])
        return float(variances.sum() ** 2 / (variances**2 / degrees_of_freedom).sum())


def with_units(
    regression: Regression, fits: Estimate, model: LinearModel
) -> tuple[UnitCounts, Estimate]:
    """The units, and the fit with the covariance that leaves one of them out."""
    groups = len(regression.arms)
    count = model.names.size
    has = np.zeros((groups, count), bool)
    has[model.group, model.unit] = True
    spent = np.ones(groups)
    if len(set(zip(model.unit, model.dose, strict=True))) == count:
        spent = (
            np.array([arm.size for arm in regression.arms]) - regression.degrees_of_freedom[:, 0]
        )
    for arm, own, needed in zip(regression.arms, has.sum(1), spent, strict=True):
        if own < needed + 0.99:
            few = "one experimental unit" if own == 1 else f"only {own} experimental units"
            raise CurveDesignError(
                f"Group {arm.name!r} has {few}, so there is no interval: nothing shows how much "
                "units differ. Repeat the experiment on more. Without experimental_unit, the "
                "intervals hold for these units alone."
            )
    jackknife = np.zeros((count, model.basis.shape[1]))
    for own in positions_by_key(model.unit):
        left, values, right = np.linalg.svd(model.basis[own], full_matrices=False)
        if values.max() ** 2 > _ALL:
            raise CurveDesignError(
                f"Without experimental unit {str(model.names[model.unit[own[0]]])!r} the curves "
                "cannot be estimated, so there is no interval. Repeat its doses on "
                "another unit, or choose a model with fewer parameters."
            )
        jackknife[model.unit[own[0]]] = (
            model.residual[own] @ left * values / (1 - values**2)
        ) @ right
    jackknife *= np.sqrt(1 - 1 / count)
    return UnitCounts(has, spent), fits._replace(
        jackknife=np.tensordot(jackknife, model.back, 1)[..., None]
    )
