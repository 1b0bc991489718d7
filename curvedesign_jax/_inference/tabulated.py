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

from .._runtime.compiled import Compiled
from .._runtime.options import TUNED
from .._runtime.precision import float64, to_host
from .curve import Curve
from .data_sets import Data
from .regression import Regression

# Nodes along each nonlinear parameter, by how many of those there are.
_NODES = {0: (), 1: (32,), 2: (26, 18)}
# The nodes cover the parameters whose expected excess deviance is below this: eight standard
# errors.
_PLAUSIBLE = 64.0
_NARROWINGS, _SWEEPS, _BUDGETS, _SETS = 6, 2, 24, 128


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

    def suits(curve: Curve) -> bool:
        bent = ~curve.linear
        limited = np.isfinite(curve.lower + curve.upper)[bent].all() if bent.any() else True
        plain = bool(curve.builtin) and not curve.sample.covariates and curve.doses.size <= 200
        return bool(
            plain
            and curve.linear.any()
            and not curve.straight[bent].any()
            and bent.sum() in _NODES
            and limited
        )

    with np.errstate(invalid="ignore"):
        return not regression.shared and all(map(suits, regression.curves))


def _nodes(curve: Curve, lower: np.ndarray, upper: np.ndarray) -> list[np.ndarray]:
    """Values between the limits for each nonlinear parameter, in equal ratios where they can be."""
    located = curve.builtin is not None and curve.builtin.name == "logistic"
    return [
        (np.geomspace if a * b > 0 and not (located and k == 0) else np.linspace)(a, b, count)
        for k, (a, b, count) in enumerate(zip(lower, upper, _NODES[lower.size], strict=True))
    ]


def _widened(array: np.ndarray, axis: int) -> np.ndarray:
    extra = [(0, 0)] * array.ndim
    extra[axis] = (0, -array.shape[axis] % 8)
    return np.pad(array, extra)


def table_of(
    curve: Curve, expected: Float[np.ndarray, " cells"], variance: float, z: np.ndarray
) -> Table:
    """A curve's table, for data with about these expected responses and this variance."""
    bent, root = ~curve.linear, np.sqrt(curve.counts)
    lower, upper = curve.lower[bent], curve.upper[bent]
    for _ in range(_NARROWINGS):
        axes = _nodes(curve, lower, upper)
        theta = np.zeros((np.prod([len(each) for each in axes], dtype=int), bent.size))
        theta[:, bent] = list(itertools.product(*axes))
        basis, back, offset = curve.projections(theta)
        residual = expected * root - offset
        excess = (
            (residual**2).sum(1) - ((basis @ residual[..., None]) ** 2).sum((1, 2))
        ) / variance
        near = np.argwhere(
            (excess <= max(_PLAUSIBLE, 4 * excess.min())).reshape([len(each) for each in axes])
        )
        first = np.maximum(near.min(0) - 1, 0)
        last = np.minimum(near.max(0) + 1, [len(each) - 1 for each in axes]).astype(int)
        if all(
            b - a >= 0.8 * (len(each) - 1) for a, b, each in zip(first, last, axes, strict=True)
        ):
            break
        lower, upper = (
            np.array([each[k] for each, k in zip(axes, end, strict=True)]) for end in (first, last)
        )
    base, columns = curve.linear_parts(theta, z)
    # Designs with similar numbers of doses compile once.
    basis, offset, root = (_widened(each, -1) for each in (basis, offset, root))
    return Table(basis, offset, (columns @ back).mT, base, root)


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
    rows, coordinates = table.rows[node], fits.coordinates[node]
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
    spent, signs, reaches = (
        budgets[:, None, None] * critical,
        np.array([-1.0, 1.0])[:, None, None, None],
        [],
    )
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
    count = arguments[-1].shape[-1]
    with float64():
        fixed = jax.device_put(fixed)
        blocks = (
            np.minimum(np.arange(start, start + _SETS), count - 1)
            for start in range(0, count, _SETS)
        )
        parts = [
            kernel(*fixed, *jax.tree.map(lambda x, b=block: x[..., b], arguments))
            for block in blocks
        ]
        return np.concatenate(to_host(parts), -1)[..., :count]


class Tables:
    """The tables of a regression, for data drawn near some parameters."""

    def __init__(
        self,
        regression: Regression,
        expected: list[np.ndarray],
        variances: np.ndarray,
        z: np.ndarray,
    ) -> None:
        self.regression = regression
        self.tables = [
            table_of(curve, means[:, 0], variance[0], z)
            for curve, means, variance in zip(regression.curves, expected, variances, strict=True)
        ]

    def variances(self, data: Data) -> Float[np.ndarray, "groups sets"]:
        """Each data set's estimate of sigma², from its best node."""
        least = [
            _in_blocks(_compiled_least, (t,), (_widened(x, 0),))
            for t, x in zip(self.tables, data.means, strict=True)
        ]
        return self.regression.variances(data.within + least)

    def _of_contrast(
        self, kernel: Any, weights: np.ndarray, data: Data, variances: np.ndarray, last: np.ndarray
    ) -> np.ndarray:
        groups = np.flatnonzero(weights)
        fixed = [self.tables[k] for k in groups], weights[groups]
        return _in_blocks(
            kernel, fixed, ([_widened(data.means[k], 0) for k in groups], variances[groups], last)
        )

    def statistic(
        self, weights: np.ndarray, data: Data, truth: Float[np.ndarray, "contrasts z sets"]
    ) -> Float[np.ndarray, " sets"]:
        """The largest W at the true contrasts."""
        variances = self.variances(data)
        each = zip(weights, truth, strict=True)
        return np.max(
            [self._of_contrast(_compiled_statistic, w, data, variances, own) for w, own in each], 0
        )

    def edges(
        self, weights: np.ndarray, data: Data, critical: np.ndarray
    ) -> Float[np.ndarray, "2 contrasts z sets"]:
        """The bands."""
        variances = self.variances(data)
        return np.stack(
            [self._of_contrast(_compiled_edges, w, data, variances, critical) for w in weights], 1
        )
