"""The likelihood band of built-in models with normal responses, without any search.

With its nonlinear parameters held at a node, such a model is linear. Its fit there has an excess
deviance D, a response m(z), and a variance v(z) of that response. For weights a, and one node for
each group,

    W(z, δ) = Σ D + (Σ a m - δ)² / Σ a² v,

and a group that may spend b of the deviance reaches a m + |a| √((b - D) v). The nodes are spread
over the plausible values, which makes this fast enough for nested simulation.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._curves.roles import Midpoint
from .._estimation.data import Data
from .._estimation.estimate import Estimate
from .._estimation.starts import projection
from .._estimation.system import as_given
from .._runtime.blocks import in_blocks
from .._runtime.compiled import Compiled
from .._runtime.options import TUNED
from .._runtime.padding import padded
from .._runtime.precision import float64
from .arm import Arm
from .comparison import ByContrast, Comparison
from .regression import Regression

# Nodes along each nonlinear parameter, by how many of those there are.
_NODES = {0: (), 1: (32,), 2: (26, 18)}
# The nodes cover the parameters whose expected excess deviance is below this: eight standard
# errors.
_PLAUSIBLE = 64.0
_NARROWINGS = 6
_SWEEPS = 2
_BUDGETS = 24
_SETS = 128
_MOST_CELLS = 200
# Designs with similar numbers of doses compile once.
_CELLS_A_SIZE = 8
_DOSES_A_SIZE = 64


class Table(NamedTuple):
    """One curve at its nodes.

    Attributes:
        basis: An orthonormal basis of the weighted columns of its linear parameters.
        offset: Its weighted mean in the cells when those are 0.
        rows: The response at each z for a unit of each coordinate of `basis`.
        base: The response at each z when they are 0.
    """

    basis: Float[Any, "nodes linear cells"]
    offset: Float[Any, "nodes cells"]
    rows: Float[Any, "nodes linear z"]
    base: Float[Any, "nodes z"]
    root: Float[Any, " cells"]


def can_tabulate(regression: Regression) -> bool:
    """Whether every curve is linear but for a few parameters with finite limits."""

    def suits(arm: Arm) -> bool:
        bent = ~arm.linear
        limited = np.isfinite(arm.box)[:, bent].all()
        plain = arm.unknowns.is_builtin and not arm.covariates and arm.doses.size <= _MOST_CELLS
        few = arm.linear.any() and not arm.straight[bent].any() and bent.sum() in _NODES
        return bool(plain and limited and few)

    return not regression.shared and not regression.by_cell and all(map(suits, regression.arms))


def _nodes(arm: Arm, lower: np.ndarray, upper: np.ndarray) -> list[np.ndarray]:
    """Values between the limits for each nonlinear parameter, in equal ratios where they can be."""
    roles = [role for role in arm.unknowns.roles if not role.linear]
    return [
        (np.geomspace if a * b > 0 and not isinstance(role, Midpoint) else np.linspace)(a, b, count)
        for role, a, b, count in zip(roles, lower, upper, _NODES[lower.size], strict=True)
    ]


def _widened(array: np.ndarray, axis: int) -> np.ndarray:
    return padded(array, _CELLS_A_SIZE, axis, "constant")


def table_of(part: Regression, near: Estimate, z: np.ndarray) -> Table:
    """The table of a regression of one arm, for data drawn near a fit."""
    arm = part.arms[0]
    cells = part.data.cells
    bent = ~arm.linear
    root = np.sqrt(cells.counts[:, 0, 0])
    weighted = part.expected(near.theta)[1][:, 0] * root[:, None]
    lower, upper = (end[bent, 0] for end in arm.box)
    for _ in range(_NARROWINGS):
        axes = _nodes(arm, lower, upper)
        lengths = np.array([len(each) for each in axes], int)
        theta = np.zeros((bent.size, lengths.prod(), 1))
        theta[bent, :, 0] = np.transpose(list(itertools.product(*axes)))
        _, basis, back, offset = (x[..., 0] for x in projection(part.system, cells, theta, ~bent))
        residual = weighted - offset
        squares = (residual**2).sum(0) - ((basis * residual).sum(1) ** 2).sum(0)
        excess = squares.reshape(lengths) / near.variances.item()
        plausible = np.argwhere(excess <= max(_PLAUSIBLE, 4 * excess.min()))
        first = np.maximum(plausible.min(0) - 1, 0)
        last = np.minimum(plausible.max(0) + 1, lengths - 1)
        if (last - first >= 0.8 * (lengths - 1)).all():
            break
        lower, upper = (
            np.array([each[k] for each, k in zip(axes, end, strict=True)]) for end in (first, last)
        )
    at_z = padded(z, _DOSES_A_SIZE)[:, None, None]
    doses = cells._replace(doses=at_z, counts=at_z, rows=at_z, covariates=at_z[None][:0])
    base, columns = (x[..., : z.size, 0, :] for x in as_given(part.system, doses, theta.mT))
    rows = np.einsum("jin,izn->njz", back, np.nan_to_num(columns[~bent], posinf=0, neginf=0))
    basis, offset, root = (_widened(x, -1) for x in (basis.transpose(2, 0, 1), offset.T, root))
    return Table(basis, offset, rows, base.T, root)


class _AtNodes(NamedTuple):
    """Fits of some data sets at each node: D, the linear coordinates, and sigma²."""

    excess: Float[Array, "nodes sets"]
    coordinates: Float[Array, "nodes linear sets"]
    variance: Float[Array, " sets"]


def _squares(table: Table, means: Array) -> tuple[Array, Array]:
    """The sum of squares about the cells' means at each node, and the linear coordinates."""
    weighted = means * table.root[:, None]
    coordinates = table.basis @ weighted - (table.basis * table.offset[:, None]).sum(
        -1, keepdims=True
    )
    fitted = table.offset[..., None] + table.basis.mT @ coordinates
    return ((weighted - fitted) ** 2).sum(1), coordinates


def _fitted(table: Table, means: Array, variance: Array) -> _AtNodes:
    squares, coordinates = _squares(table, means)
    return _AtNodes((squares - squares.min(0)) / variance, coordinates, variance)


def _at_node(
    table: Table, fits: _AtNodes, weight: Array, node: Array
) -> tuple[Array, Array, Array]:
    """D, a m and a² v at one node, for each z and data set."""
    rows = table.rows[node]
    coordinates = fits.coordinates[node]
    response = table.base[node][:, None] + sum(
        rows[k][:, None] * coordinates[k] for k in range(len(rows))
    )
    spread = (rows**2).sum(0)[:, None] * fits.variance
    return (
        jnp.broadcast_to(fits.excess[node], response.shape),
        weight * response,
        weight**2 * spread,
    )


def _statistic(
    tables: list[Table], weights: Array, means: list[Array], variances: Array, truth: Array
) -> Array:
    """The largest W over z, from each group's best node in turn, which can only overstate it."""
    fits = [_fitted(*each) for each in zip(tables, means, variances, strict=True)]
    tiny = 1e-24 * sum(w**2 * f.variance for w, f in zip(weights, fits, strict=True))

    def best_node(k: int, others: Any, start: Any) -> Any:
        def consider(node: Array, kept: Any) -> Any:
            own = _at_node(tables[k], fits[k], weights[k], node)
            value = (
                own[0]
                if others is None
                else own[0]
                + others[0]
                + (own[1] + others[1] - truth) ** 2 / (own[2] + others[2] + tiny)
            )
            return jax.tree.map(
                lambda new, old: jnp.where(value < kept[0], new, old), (value, own), kept
            )

        return jax.lax.fori_loop(
            0, len(fits[k].excess), consider, (jnp.full(truth.shape, jnp.inf), start)
        )

    zero = (jnp.zeros(truth.shape),) * 3
    chosen = []
    for table, own, weight in zip(tables, fits, weights, strict=True):
        node = own.excess.argmin(0)
        coordinates = jnp.take_along_axis(own.coordinates, node[None, None], 0)[0]
        rows = table.rows[node].transpose(1, 2, 0)
        response = table.base[node].T + (rows * coordinates[:, None]).sum(0)
        chosen.append((zero[0], weight * response, weight**2 * (rows**2).sum(0) * own.variance))

    def sweep(_: Any, state: Any) -> Any:
        _, chosen = state
        for k in range(len(tables)):
            others = jax.tree.map(lambda *each: sum(each), zero, *chosen[:k], *chosen[k + 1 :])
            least, chosen[k] = best_node(k, others, chosen[k])
        return least, chosen

    return jax.lax.fori_loop(0, _SWEEPS, sweep, (zero[0], chosen))[0].max(0)


def _edges(
    tables: list[Table], weights: Array, means: list[Array], variances: Array, critical: Array
) -> Array:
    """Both edges, by sharing the deviance C among the groups in the best way."""
    budgets = np.linspace(0, 1, _BUDGETS + 1)
    if len(tables) == 2:
        # Even in the angle, since a reach is the root of its budget. The shares still pair up to 1.
        budgets = np.sin(budgets * np.pi / 2) ** 2
    spent = budgets[:, None, None] * critical
    signs = np.array([-1.0, 1.0])[:, None, None, None]
    reaches = []
    for table, weight, own, variance in zip(tables, weights, means, variances, strict=True):
        fits = _fitted(table, own, variance)

        def consider(
            node: Array,
            kept: Array,
            table: Table = table,
            fits: _AtNodes = fits,
            weight: Array = weight,
        ) -> Array:
            _, response, spread = _at_node(table, fits, weight, node)
            left = spent - fits.excess[node]
            room = jnp.where(left >= 0, jnp.sqrt(jnp.abs(left)), 0.0)
            return jnp.maximum(
                kept, signs * response + room * jnp.sqrt(spread) - jnp.where(left >= 0, 0, jnp.inf)
            )

        empty = jnp.full((2, budgets.size, table.base.shape[1], critical.size), -jnp.inf)
        reaches.append(jax.lax.fori_loop(0, len(fits.excess), consider, empty))
    total, *others = reaches
    for own in others[:-1]:
        total = jnp.stack(
            [(total[:, : b + 1] + own[:, b::-1]).max(1) for b in range(budgets.size)], 1
        )
    return signs[:, 0] * ((total + others[-1][:, ::-1]).max(1) if others else total[:, -1])


def _least_squares(table: Table, means: Array) -> Array:
    return _squares(table, means)[0].min(0)


_compiled_statistic = Compiled(_statistic, static=0, options=TUNED)
_compiled_edges = Compiled(_edges, static=0, options=TUNED)
_compiled_least = Compiled(_least_squares, static=0, options=TUNED)


def _in_blocks(kernel: Any, fixed: tuple, arguments: tuple) -> np.ndarray:
    with float64():
        fixed = jax.device_put(fixed)
    return in_blocks(lambda _, own: kernel(*fixed, *own), (), arguments, _SETS)


class Tables:
    """The tables of a regression's comparison, for data drawn near a fit."""

    def __init__(self, regression: Regression, comparison: Comparison, near: Estimate) -> None:
        self.regression = regression
        self.weights = comparison.weights
        self.tables = [
            table_of(regression.part(k), regression.fits_of([k], near), comparison.z)
            for k in range(len(regression.arms))
        ]

    def _by_contrast(self, kernel: Any, data: Data, last: Any) -> list[np.ndarray]:
        """A kernel's result for each contrast, with each sigma² estimated at the best node."""
        means = list(_widened(data.means, 0).swapaxes(0, 1))
        pairs = zip(self.tables, means, strict=True)
        least = [_in_blocks(_compiled_least, (table,), (own,)) for table, own in pairs]
        variances = self.regression.variances(data.within.sum(0) + least)
        found = []
        for weights, own in zip(self.weights, last, strict=True):
            groups = np.flatnonzero(weights)
            fixed = [self.tables[k] for k in groups], weights[groups]
            found.append(
                _in_blocks(kernel, fixed, ([means[k] for k in groups], variances[groups], own))
            )
        return found

    def statistic(self, data: Data, truth: ByContrast) -> Float[np.ndarray, " sets"]:
        """The largest W at the true contrasts."""
        return np.max(self._by_contrast(_compiled_statistic, data, truth), 0)

    def edges(self, data: Data, critical: np.ndarray) -> Float[np.ndarray, "2 contrasts z sets"]:
        """The bands."""
        return np.stack(self._by_contrast(_compiled_edges, data, [critical] * len(self.weights)), 1)
