"""A built-in curve as a list of linear models, one for each value of its nonlinear parameters."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ...._curves.roles import Midpoint, Role
from ...._estimation.arm import Arm
from ...._estimation.regression import Regression
from ...._estimation.starts.ranking import projection
from ...._estimation.system import as_given, whitened
from ...._runtime.padding import extended, padded

# Nodes along each nonlinear parameter, by how many of those there are.
_NODES = {0: (), 1: (32,), 2: (26, 18)}
# The nodes cover the parameters whose expected excess deviance is below this: 8 standard errors.
_PLAUSIBLE = 64.0
_NARROWINGS = 6
# They are close enough once the plausible ones span this share of them.
_FILLED = 0.75
_MOST_CELLS = 200
# Designs with similar numbers of doses compile once.
_CELLS_A_SIZE = 8
_DOSES_A_SIZE = 64


class NodeTable(NamedTuple):
    """One group's curves at their nodes, for means that lie near `centre`.

    Attributes:
        root: Takes the means less `centre` to uncorrelated values of one variance.
        basis: An orthonormal basis of the columns of the linear parameters, taken likewise.
        misfit: What the fit of `centre` leaves of it, taken likewise.
        rows: The target at each z for a unit of each coordinate of `basis`.
        base: The target at each z of the fit of `centre`.
    """

    centre: Float[Any, "cells 1"]
    root: Float[Any, "cells cells"]
    basis: Float[Any, "nodes linear cells"]
    misfit: Float[Any, "nodes cells"]
    rows: Float[Any, "nodes linear z"]
    base: Float[Any, "nodes z"]


def has_nodes(arm: Arm) -> bool:
    """Whether a curve is linear but for a few parameters with finite limits."""
    nonlinear = ~arm.linear
    limited = np.isfinite(arm.bounds)[:, nonlinear].all()
    plain = arm.space.is_builtin and arm.doses.size <= _MOST_CELLS
    few = (
        arm.linear.any() and not arm.enters_linearly[nonlinear].any() and nonlinear.sum() in _NODES
    )
    return bool(plain and limited and few)


def _spaced(role: Role, lower: Any, upper: Any, count: int) -> np.ndarray:
    """Values between limits, in equal ratios where they can be."""
    by_ratio = np.all(lower * upper > 0) and not isinstance(role, Midpoint)
    return (np.geomspace if by_ratio else np.linspace)(lower, upper, count)


def _around(values: np.ndarray, plausible: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Along the first axis: the values just outside the plausible ones, and the share between."""
    last_place = len(values) - 1
    first = np.maximum(plausible.argmax(0) - 1, 0)
    last = np.minimum(last_place - plausible[::-1].argmax(0) + 1, last_place)
    ends = (np.take_along_axis(values, place[None], 0)[0] for place in (first, last))
    return *ends, (last - first) / last_place


class Nodes:
    """The nodes of a regression of one arm, for data with about these means and this variance.

    Two nonlinear parameters can be plausible along a thin ridge. So the first has a range of its
    own for each value of the second.
    """

    def __init__(
        self, part: Regression, centre: Float[np.ndarray, "cells 1"], variance: float
    ) -> None:
        arm = part.arms[0]
        self._part = part
        self._centre = centre
        self._variance = variance
        self._root = whitened(part.system, np.diag(np.sqrt(part.data.cells.counts[:, 0, 0])))
        self._roles = [role for role in arm.space.roles if not role.linear]
        lower, upper = (end[~arm.linear, 0] for end in arm.bounds)
        if not self._roles:
            self._fit_at(np.zeros((0, 1)))
        elif len(self._roles) == 1:
            self._narrow_first(lower[:1], upper[:1], [])
        else:
            self._narrow_both(lower, upper)

    def _narrow_first(
        self, lower: np.ndarray, upper: np.ndarray, second: list[np.ndarray]
    ) -> tuple[np.ndarray, ...]:
        """Place the first parameter's nodes, between limits for each value of any second one.

        This gives the least excess deviance at each of those, and the limits that it ended on.
        """
        for _ in range(_NARROWINGS):
            first = _spaced(self._roles[0], lower, upper, _NODES[len(self._roles)][0])
            self._fit_at(np.reshape(np.broadcast_arrays(first, *second), (-1, first.size)))
            excess = (self._misfit**2).sum(0).reshape(first.shape) / self._variance
            least = excess.min(0)
            most = max(_PLAUSIBLE, 4 * least.min())
            plausible = excess <= np.maximum(most, least)
            lower, upper, share = _around(first, plausible)
            if np.median(share[least <= most]) >= _FILLED:
                break
        return least, lower, upper

    def _narrow_both(self, lower: np.ndarray, upper: np.ndarray) -> None:
        count = _NODES[2][1]
        ends = (np.full(count, lower[0]), np.full(count, upper[0]))
        lowest = lower[1]
        highest = upper[1]
        for _ in range(_NARROWINGS):
            second = _spaced(self._roles[1], lowest, highest, count)
            least, *found = self._narrow_first(*ends, [second])
            plausible = least <= max(_PLAUSIBLE, 4 * least.min())
            lowest, highest, share = _around(second, plausible)
            if share >= _FILLED:
                break
            near = (second >= lowest) & (second <= highest)
            ends = (np.full(count, found[0][near].min()), np.full(count, found[1][near].max()))

    def _fit_at(self, values: Float[np.ndarray, "nonlinear nodes"]) -> None:
        linear = self._part.arms[0].linear
        self._theta = np.zeros((linear.size, values.shape[1], 1))
        self._theta[~linear, :, 0] = values
        found = projection(self._part.system, self._part.data.cells, self._theta, linear)
        _, self._basis, self._back, offset = (each[..., 0] for each in found)
        residual = self._root @ self._centre - offset
        self._coordinates = (self._basis * residual).sum(1)
        self._misfit = residual - (self._basis * self._coordinates[:, None]).sum(0)

    def table(self, z: np.ndarray, *, adjusted: bool) -> NodeTable:
        """The table of the curve at some doses; if `adjusted`, less its value at dose 0."""
        cells = self._part.data.cells
        doses = padded(np.append(z, 0.0) if adjusted else z, _DOSES_A_SIZE)[:, None, None]
        covariates = np.zeros((len(cells.covariates), *doses.shape))
        at_z = cells._replace(doses=doses, counts=doses, rows=doses, covariates=covariates)
        found = [x[..., 0, :] for x in as_given(self._part.system, at_z, self._theta.mT)]
        base, columns = (x[..., : z.size, :] - (x[..., -1:, :] if adjusted else 0) for x in found)
        columns = np.nan_to_num(columns[self._part.arms[0].linear], posinf=0, neginf=0)
        rows = self._back.transpose(2, 0, 1) @ columns.transpose(2, 0, 1)
        base = base.T + (self._coordinates.T[..., None] * rows).sum(1)
        root = with_empty_cells(with_empty_cells(self._root, 0), 1)
        by_cell = (
            with_empty_cells(x, -1) for x in (self._basis.transpose(2, 0, 1), self._misfit.T)
        )
        return NodeTable(with_empty_cells(self._centre, 0), root, *by_cell, rows, base)  # type: ignore[call-arg]


def with_empty_cells(array: np.ndarray, axis: int) -> np.ndarray:
    """An array by cell, with empty cells up to a size that compiles once."""
    return padded(array, _CELLS_A_SIZE, axis, "constant")


def joined_tables(tables: Sequence[NodeTable]) -> NodeTable:
    """One table with the nodes of several shapes of a group."""
    linear = max(each.basis.shape[1] for each in tables)
    return tables[0]._replace(
        basis=np.concatenate([extended(each.basis, linear, 1, "constant") for each in tables]),
        misfit=np.concatenate([each.misfit for each in tables]),
        rows=np.concatenate([extended(each.rows, linear, 1, "constant") for each in tables]),
        base=np.concatenate([each.base for each in tables]),
    )
