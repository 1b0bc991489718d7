"""A built-in curve as a list of linear models, one for each value of its nonlinear parameters."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._curves.roles import Midpoint
from .._estimation.starts import projection
from .._estimation.system import as_given, whitened
from .._runtime.padding import extended, padded
from .arm import Arm
from .regression import Regression

# Nodes along each nonlinear parameter, by how many of those there are.
_NODES = {0: (), 1: (32,), 2: (26, 18)}
# The nodes cover the parameters whose expected excess deviance is below this: 8 standard errors.
_PLAUSIBLE = 64.0
_NARROWINGS = 6
_MOST_CELLS = 200
# Designs with similar numbers of doses compile once.
_CELLS_A_SIZE = 8
_DOSES_A_SIZE = 64


class Table(NamedTuple):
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
    bent = ~arm.linear
    limited = np.isfinite(arm.box)[:, bent].all()
    plain = arm.unknowns.is_builtin and arm.doses.size <= _MOST_CELLS
    few = arm.linear.any() and not arm.straight[bent].any() and bent.sum() in _NODES
    return bool(plain and limited and few)


def _axes(arm: Arm, lower: np.ndarray, upper: np.ndarray) -> list[np.ndarray]:
    """Values between the limits for each nonlinear parameter, in equal ratios where they can be."""
    roles = [role for role in arm.unknowns.roles if not role.linear]
    return [
        (np.geomspace if a * b > 0 and not isinstance(role, Midpoint) else np.linspace)(a, b, count)
        for role, a, b, count in zip(roles, lower, upper, _NODES[lower.size], strict=True)
    ]


class Nodes:
    """The nodes of a regression of one arm, for data with about these means and this variance."""

    def __init__(
        self, part: Regression, centre: Float[np.ndarray, "cells 1"], variance: float
    ) -> None:
        arm = part.arms[0]
        self._part = part
        self._centre = centre
        self._root = whitened(part.system, np.diag(np.sqrt(part.data.cells.counts[:, 0, 0])))
        lower, upper = (end[~arm.linear, 0] for end in arm.box)
        for _ in range(_NARROWINGS):
            axes = _axes(arm, lower, upper)
            lengths = np.array([len(each) for each in axes], int)
            self._fit_at(axes)
            excess = (self._misfit**2).sum(0).reshape(lengths) / variance
            plausible = np.argwhere(excess <= max(_PLAUSIBLE, 4 * excess.min()))
            first = np.maximum(plausible.min(0) - 1, 0)
            last = np.minimum(plausible.max(0) + 1, lengths - 1)
            if (last - first >= 0.8 * (lengths - 1)).all():
                break
            lower = np.array([each[k] for each, k in zip(axes, first, strict=True)])
            upper = np.array([each[k] for each, k in zip(axes, last, strict=True)])

    def _fit_at(self, axes: list[np.ndarray]) -> None:
        linear = self._part.arms[0].linear
        values = list(itertools.product(*axes))
        self._theta = np.zeros((linear.size, len(values), 1))
        self._theta[~linear, :, 0] = np.transpose(values)
        found = projection(self._part.system, self._part.data.cells, self._theta, linear)
        _, self._basis, self._back, offset = (each[..., 0] for each in found)
        residual = self._root @ self._centre - offset
        self._coordinates = (self._basis * residual).sum(1)
        self._misfit = residual - (self._basis * self._coordinates[:, None]).sum(0)

    def table(self, z: np.ndarray, *, adjusted: bool) -> Table:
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
        root = widened(widened(self._root, 0), 1)
        by_cell = (widened(x, -1) for x in (self._basis.transpose(2, 0, 1), self._misfit.T))
        return Table(widened(self._centre, 0), root, *by_cell, rows, base)  # type: ignore[call-arg]


def widened(array: np.ndarray, axis: int) -> np.ndarray:
    """An array by cell, with empty cells up to a size that compiles once."""
    return padded(array, _CELLS_A_SIZE, axis, "constant")


def joined_tables(tables: Sequence[Table]) -> Table:
    """One table with the nodes of several shapes of a group."""
    linear = max(each.basis.shape[1] for each in tables)
    return tables[0]._replace(
        basis=np.concatenate([extended(each.basis, linear, 1, "constant") for each in tables]),
        misfit=np.concatenate([each.misfit for each in tables]),
        rows=np.concatenate([extended(each.rows, linear, 1, "constant") for each in tables]),
        base=np.concatenate([each.base for each in tables]),
    )
