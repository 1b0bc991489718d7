"""A built-in curve as a list of linear models, one for each node of a grid.

A node is one value of each nonlinear parameter, such as the ED50 and the Hill slope. With those
held, least squares gives the other parameters in closed form. This module places the nodes where
the likelihood is not negligible, and tabulates what the closed form needs at each.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...._curves.roles import Midpoint, Role
from ...._estimation.arm import Arm
from ...._estimation.regression import Regression
from ...._estimation.starts.ranking import projection
from ...._estimation.system import model_values, whitened
from ...._runtime.padding import extended, padded
from ...._runtime.values import Numbers

# The number of nodes along each nonlinear parameter, by how many such parameters there are.
_NODE_COUNTS = {0: (), 1: (32,), 2: (26, 18)}
# A node is plausible if its expected excess deviance is below this, which is 8 standard errors. For
# a shape that fits badly everywhere, the limit is this many times its least excess deviance.
_PLAUSIBLE_EXCESS = 64.0
_PLAUSIBLE_FACTOR = 4
# The grid is narrowed until the plausible nodes span this share of it, at most so many times.
_MIN_PLAUSIBLE_SHARE = 0.75
_MAX_NARROWINGS = 6
# A table grows with the square of the number of cells.
_MAX_CELLS = 200
# Cells and doses are padded to multiples of these, so that similar designs compile once.
_CELL_PADDING = 8
_DOSE_PADDING = 64


class NodeTable(NamedTuple):
    """One group's linear model at each node, for cell means that lie near `centre`.

    Attributes:
        centre: The expected mean of each cell. A data set enters as its deviation from these.
        whitener: Turns deviations of the means into uncorrelated values with the variance sigma².
        basis: An orthonormal basis of the whitened design matrix of the linear parameters.
        residual: The whitened residuals of the fit to `centre`.
        target_slopes: How the target at each z changes with each coordinate in `basis`.
        target_at_centre: The target at each z, for the fit to `centre`.
    """

    centre: Float[Numbers, "cells 1"]
    whitener: Float[Numbers, "cells cells"]
    basis: Float[Numbers, "nodes linear cells"]
    residual: Float[Numbers, "nodes cells"]
    target_slopes: Float[Numbers, "nodes linear z"]
    target_at_centre: Float[Numbers, "nodes z"]


def has_nodes(arm: Arm) -> bool:
    """Whether a curve can be tabulated: it is linear but for a few parameters with limits."""
    is_nonlinear = ~arm.linear
    has_finite_limits = np.isfinite(arm.bounds)[:, is_nonlinear].all()
    # Least squares cannot solve for a parameter that enters linearly but has limits.
    solves_all_linear = arm.linear.any() and not arm.enters_linearly[is_nonlinear].any()
    is_small = arm.doses.size <= _MAX_CELLS and is_nonlinear.sum() in _NODE_COUNTS
    return bool(arm.space.is_builtin and has_finite_limits and solves_all_linear and is_small)


def _spaced_values(
    role: Role, lower: Float[np.ndarray, "*grids"], upper: Float[np.ndarray, "*grids"], count: int
) -> Float[np.ndarray, "count *grids"]:
    """Values of a parameter between limits: in equal ratios if it is a scale, or in equal steps."""
    is_scale = np.all(lower * upper > 0) and not isinstance(role, Midpoint)
    return (np.geomspace if is_scale else np.linspace)(lower, upper, count)


def _max_plausible_excess(least_excess: Float[np.ndarray, " grids"]) -> float:
    """The excess deviance up to which a node is plausible, given the least of each grid."""
    return max(_PLAUSIBLE_EXCESS, _PLAUSIBLE_FACTOR * least_excess.min())


def _plausible_range(
    values: Float[np.ndarray, "count *grids"], is_plausible: Bool[np.ndarray, "count *grids"]
) -> tuple[Float[np.ndarray, "*grids"], Float[np.ndarray, "*grids"], Float[np.ndarray, "*grids"]]:
    """Bracket the plausible values of each grid.

    Returns:
        The value just below the first plausible one, the value just above the last, and the share
        of the grid that lies between these two.
    """
    end = len(values) - 1
    first = np.maximum(is_plausible.argmax(0) - 1, 0)
    last = np.minimum(end - is_plausible[::-1].argmax(0) + 1, end)
    lower, upper = (np.take_along_axis(values, index[None], 0)[0] for index in (first, last))
    return lower, upper, (last - first) / end


class Nodes:
    """The nodes of one group's curve, with the least squares fit to its expected means at each.

    The grid starts from the limits of the nonlinear parameters, and is narrowed to the plausible
    values. Two parameters can be plausible along a thin ridge, so the first has a range of its own
    for each value of the second.

    Args:
        regression: The regression of this group alone.
        centre: The expected mean of each cell.
        variance: sigma², which decides how far the plausible values extend.
    """

    def __init__(
        self, regression: Regression, centre: Float[np.ndarray, "cells 1"], variance: float
    ) -> None:
        arm = regression.arms[0]
        self._regression = regression
        self._centre = centre
        self._variance = variance
        counts = regression.data.cells.counts[:, 0, 0]
        self._whitener = whitened(regression.system, np.diag(np.sqrt(counts)))
        self._nonlinear_roles = [role for role in arm.space.roles if not role.linear]
        lower, upper = (limit[~arm.linear, 0] for limit in arm.bounds)
        if not self._nonlinear_roles:
            self._set_nodes(np.zeros((0, 1)))
        elif len(self._nonlinear_roles) == 1:
            self._narrow_first(lower[:1], upper[:1])
        else:
            self._narrow_both(lower, upper)

    def _narrow_first(
        self,
        lower: Float[np.ndarray, " grids"],
        upper: Float[np.ndarray, " grids"],
        second: Float[np.ndarray, " grids"] | None = None,
    ) -> tuple[
        Float[np.ndarray, " grids"], Float[np.ndarray, " grids"], Float[np.ndarray, " grids"]
    ]:
        """Set the nodes, with a grid of the first nonlinear parameter for each value of `second`.

        Each grid starts from `lower` to `upper`. Without a second parameter there is only one.

        Returns:
            The least excess deviance of each grid, and both ends of its plausible range.
        """
        count = _NODE_COUNTS[len(self._nonlinear_roles)][0]
        for _ in range(_MAX_NARROWINGS):
            first = _spaced_values(self._nonlinear_roles[0], lower, upper, count)
            values = [first] if second is None else np.broadcast_arrays(first, second)
            self._set_nodes(np.reshape(values, (-1, first.size)))
            excess = (self._residual**2).sum(0).reshape(first.shape) / self._variance
            least_excess = excess.min(0)
            max_excess = _max_plausible_excess(least_excess)
            # A grid that has no plausible node narrows to its best one.
            is_plausible = excess <= np.maximum(max_excess, least_excess)
            lower, upper, share = _plausible_range(first, is_plausible)
            if np.median(share[least_excess <= max_excess]) >= _MIN_PLAUSIBLE_SHARE:
                break
        return least_excess, lower, upper

    def _narrow_both(self, lower: Float[np.ndarray, "2"], upper: Float[np.ndarray, "2"]) -> None:
        """Set the nodes of two nonlinear parameters, starting from the limits of both."""
        count = _NODE_COUNTS[2][1]
        first_lower, second_lower = lower
        first_upper, second_upper = upper
        for _ in range(_MAX_NARROWINGS):
            second = _spaced_values(self._nonlinear_roles[1], second_lower, second_upper, count)
            least_excess, lower_ends, upper_ends = self._narrow_first(
                np.full(count, first_lower), np.full(count, first_upper), second
            )
            is_plausible = least_excess <= _max_plausible_excess(least_excess)
            second_lower, second_upper, share = _plausible_range(second, is_plausible)
            if share >= _MIN_PLAUSIBLE_SHARE:
                break
            is_kept = (second >= second_lower) & (second <= second_upper)
            first_lower, first_upper = lower_ends[is_kept].min(), upper_ends[is_kept].max()

    def _set_nodes(self, values: Float[np.ndarray, "nonlinear nodes"]) -> None:
        """Take these values as the nodes, and fit the linear parameters to `centre` at each."""
        regression = self._regression
        is_linear = regression.arms[0].linear
        self._theta = np.zeros((is_linear.size, values.shape[1], 1))
        self._theta[~is_linear, :, 0] = values
        projected = projection(regression.system, regression.data.cells, self._theta, is_linear)
        # `_to_parameters` turns coordinates in the basis into values of the linear parameters.
        _, self._basis, self._to_parameters, offset = (array[..., 0] for array in projected)
        response = self._whitener @ self._centre - offset
        self._coordinates = (self._basis * response).sum(1)
        self._residual = response - (self._basis * self._coordinates[:, None]).sum(0)

    def table(self, z: Float[np.ndarray, " z"], *, adjusted: bool) -> NodeTable:
        """Tabulate the curve at the doses `z`; if `adjusted`, less its value at dose 0."""
        regression = self._regression
        cells = regression.data.cells
        doses = padded(np.append(z, 0.0) if adjusted else z, _DOSE_PADDING)[:, None, None]
        covariates = np.zeros((len(cells.covariates), *doses.shape))
        # The model reads only the doses and covariates. The other fields just need their shape.
        cells_at_z = cells._replace(doses=doses, counts=doses, rows=doses, covariates=covariates)

        def as_target(
            by_dose: Float[np.ndarray, "... padded 1 nodes"],
        ) -> Float[np.ndarray, "... z nodes"]:
            """Drop the padding, whose last entry is dose 0 for an adjusted curve."""
            by_dose = by_dose[..., 0, :]
            return by_dose[..., : z.size, :] - (by_dose[..., -1:, :] if adjusted else 0)

        offset, gradient = map(
            as_target, model_values(regression.system, cells_at_z, self._theta.mT)
        )
        columns = np.nan_to_num(gradient[regression.arms[0].linear], posinf=0, neginf=0)
        slopes = self._to_parameters.transpose(2, 0, 1) @ columns.transpose(2, 0, 1)
        return NodeTable(
            centre=pad_cells(self._centre, 0),
            whitener=pad_cells(pad_cells(self._whitener, 0), 1),
            basis=pad_cells(self._basis.transpose(2, 0, 1), -1),
            residual=pad_cells(self._residual.T, -1),
            target_slopes=slopes,
            target_at_centre=offset.T + (self._coordinates.T[..., None] * slopes).sum(1),
        )


def pad_cells(array: Float[np.ndarray, "..."], axis: int) -> Float[np.ndarray, "..."]:
    """Pad an array's axis of cells with zeros, so that similar designs compile once."""
    return padded(array, _CELL_PADDING, axis, "constant")


def concatenate_tables(tables: Sequence[NodeTable]) -> NodeTable:
    """Join the tables of a group's candidate shapes into one that has all their nodes.

    A shape with fewer linear parameters than another gets basis vectors of 0.
    """
    linear = max(table.basis.shape[1] for table in tables)
    return tables[0]._replace(
        basis=np.concatenate([extended(table.basis, linear, 1, "constant") for table in tables]),
        residual=np.concatenate([table.residual for table in tables]),
        target_slopes=np.concatenate(
            [extended(table.target_slopes, linear, 1, "constant") for table in tables]
        ),
        target_at_centre=np.concatenate([table.target_at_centre for table in tables]),
    )
