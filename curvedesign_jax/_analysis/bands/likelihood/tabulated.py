"""The likelihood band of built-in models with normal responses, without any search.

With its nonlinear parameters held at a node, such a model is linear. Its fit there has an excess
deviance D, a response m(z), and a variance v(z) of that response. For weights a, and one node for
each group,

    W(z, δ) = Σ D + (Σ a m - δ)² / Σ a² v,

and a group that may spend b of the deviance reaches a m + |a| √((b - D) v). Candidate shapes are
just more nodes. Those that no data set of a block needs are skipped, which makes this fast enough
for nested simulation.
"""

import copy
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...._estimation.data import Data
from ...._estimation.estimate import Estimate
from ...._estimation.predictions import expected_responses
from ...._estimation.regression import Regression
from ...._runtime.blocks import in_blocks
from ...._runtime.compiled import Compiled
from ...._runtime.options import ONE_THREAD, TUNED
from ...._runtime.precision import float64
from ...._runtime.threads import cores
from ...contrasts import ByContrast, Comparison
from ..floors import Floors
from .budgets import SIGNS, best_edges, budget_shares
from .nodes import Nodes, NodeTable, joined_tables, with_empty_cells

_BUDGETS = 24
_SETS = 32
_FEW_SETS = 8
# Nodes with more excess deviance are passed over, in the first search and in the others. That can
# overstate only a W that is larger still.
_ROUGH_REACH = 6.0
_REACH = 20.0


class _AtNodes(NamedTuple):
    """Fits of some data sets at each node: D, the linear coordinates, and sigma²."""

    excess: Float[Array, "nodes sets"]
    coordinates: Float[Array, "nodes linear sets"]
    variance: Float[Array, " sets"]


class _Term(NamedTuple):
    """A group's D, a m and a² v, or their sums over groups, for each z and data set."""

    excess: Array
    response: Array
    spread: Array


def _squares(table: NodeTable, means: Array) -> tuple[Array, Array]:
    """The sum of squares about the cells' means at each node, and the linear coordinates."""
    moved = table.root @ (means - table.centre)
    coordinates = table.basis @ moved
    unfitted = (moved**2).sum(0) + 2 * table.misfit @ moved + (table.misfit**2).sum(1)[:, None]
    fitted = sum(coordinates[:, k] ** 2 for k in range(coordinates.shape[1]))
    return unfitted - fitted, coordinates


def _fitted(table: NodeTable, means: Array, variance: Array) -> _AtNodes:
    squares, coordinates = _squares(table, means)
    return _AtNodes((squares - squares.min(0)) / variance, coordinates, variance)


def _at_node(table: NodeTable, fits: _AtNodes, weight: Array, node: Array) -> _Term:
    """The term at one node."""
    rows = table.rows[node]
    coordinates = fits.coordinates[node]
    change = sum(rows[k][:, None] * coordinates[k] for k in range(len(rows)))
    spread = (rows**2).sum(0)[:, None] * fits.variance
    return _Term(
        fits.excess[node], weight * (table.base[node][:, None] + change), weight**2 * spread
    )


def _at_nodes(table: NodeTable, fits: _AtNodes, weight: Array, nodes: Array) -> _Term:
    """The term at a node of its own for each data set, and perhaps for each z."""
    z, sets = np.indices((table.base.shape[1], nodes.shape[1]), sparse=True)
    rows = [table.rows[nodes, k, z] for k in range(table.rows.shape[1])]
    change = sum(row * fits.coordinates[nodes, k, sets] for k, row in enumerate(rows))
    spread = sum(row**2 for row in rows) * fits.variance
    return _Term(
        fits.excess[nodes, sets], weight * (table.base[nodes, z] + change), weight**2 * spread
    )


def _at_best_node(table: NodeTable, fits: _AtNodes, weight: Array) -> _Term:
    """The term of each data set's best fit."""
    return _at_nodes(table, fits, weight, fits.excess.argmin(0)[None])


def _least_over(
    needed: Bool[Array, "nodes sets"], value: Callable[[Array], Array], start: Array
) -> Array:
    """The least of `start` and of `value(node)`, for the nodes that some data set needs."""
    used = needed.any(1)
    nodes = jnp.nonzero(used, size=len(used))[0]
    return jax.lax.fori_loop(0, used.sum(), lambda k, x: jnp.minimum(x, value(nodes[k])), start)


def _marked(value: Array, node: Array, mask: int) -> Array:
    """A value from 0 up as a whole number of the same order, whose last bits name its node.

    One minimum then finds both the least value and its node.
    """
    return jnp.abs(value).view(jnp.int64) & ~mask | node


def _statistic(
    tables: list[NodeTable],
    weights: Array,
    means: list[Array],
    variances: Array,
    truth: Array,
    floor: Array,
) -> Array:
    """The largest W over z, from a search for one node at a time, which can only overstate it.

    A group that chose first would take on the whole miss, and the others could not undo that. So
    those that have yet to choose count with the variance that their best node alone has shown.
    """
    fits = [_fitted(*each) for each in zip(tables, means, variances, strict=True)]
    groups = list(zip(tables, fits, weights, strict=True))
    tiny = 1e-24 * sum(weight**2 * own.variance for _, own, weight in groups)

    def value(terms: list[_Term]) -> Array:
        excess, response, spread = map(sum, zip(*terms, strict=True))
        return excess + (response - truth) ** 2 / (spread + tiny)

    def best_node(k: int, terms: list[_Term], bound: Array) -> tuple[Array, Array]:
        others = [*terms[:k], *terms[k + 1 :]]

        mask = 2 ** len(fits[k].excess).bit_length() - 1

        def marked(node: Array) -> Array:
            return _marked(value([_at_node(*groups[k], node), *others]), node, mask)

        start = jnp.full(truth.shape, jnp.inf).view(jnp.int64)
        found = _least_over(fits[k].excess <= bound.max(0), marked, start)
        return found.view(jnp.float64), found & mask

    fitted = [_at_best_node(*group) for group in groups]
    at_fits = value(fitted)
    distance = sum(each.response for each in fitted) - truth
    least = jnp.minimum(at_fits, jnp.where(floor > 0, (distance / floor) ** 2, jnp.inf))
    spread = sum(each.spread for each in fitted)
    terms = list(fitted)
    for k in range(1, len(groups)):
        alone = best_node(k, fitted, jnp.minimum(least, _ROUGH_REACH))[0]
        gained = spread * (at_fits / jnp.maximum(alone, 1e-300) - 1)
        terms[k] = fitted[k]._replace(spread=fitted[k].spread + jnp.maximum(gained, 0.0))
        least = jnp.minimum(least, alone)
    for k, group in enumerate(groups):
        found, nodes = best_node(k, terms, jnp.minimum(least, _REACH))
        terms[k] = _at_nodes(*group, nodes)
    return jnp.minimum(least, found).max(0)


def _reach(table: NodeTable, fits: _AtNodes, weight: Array, spent: Array) -> Array:
    def shortfall(node: Array) -> Array:
        excess, response, spread = _at_node(table, fits, weight, node)
        left = spent - excess
        reach = SIGNS * response + jnp.sqrt(jnp.abs(left)) * jnp.sqrt(spread)
        return jnp.where(left >= 0, -reach, jnp.inf)

    empty = jnp.full((2, len(spent), table.base.shape[1], spent.shape[-1]), jnp.inf)
    return -_least_over(fits.excess <= spent[-1], shortfall, empty)


def _edges(
    tables: list[NodeTable],
    weights: Array,
    means: list[Array],
    variances: Array,
    critical: Array,
    floor: Array,
) -> Array:
    spent = budget_shares(len(tables), _BUDGETS)[:, None, None] * critical
    fits = [_fitted(*each) for each in zip(tables, means, variances, strict=True)]
    groups = list(zip(tables, fits, weights, strict=True))
    lower, upper = best_edges([_reach(*group, spent) for group in groups])
    estimate = sum(_at_best_node(*group).response for group in groups)
    # A contrast that is known exactly has no width to add to.
    least = jnp.where((upper > lower) & (floor > 0), jnp.sqrt(critical) * floor, 0.0)
    return jnp.stack([jnp.minimum(lower, estimate - least), jnp.maximum(upper, estimate + least)])


def _least_squares(table: NodeTable, means: Array) -> Array:
    return _squares(table, means)[0].min(0)


_compiled_statistic = Compiled(_statistic, static=0, options=(*TUNED, *ONE_THREAD))
_compiled_edges = Compiled(_edges, static=0, options=(*TUNED, *ONE_THREAD))
_compiled_least = Compiled(_least_squares, static=0, options=(*TUNED, *ONE_THREAD))


def _in_blocks(kernel: Any, fixed: tuple, arguments: tuple, size: int = _SETS) -> np.ndarray:
    with float64():
        fixed = jax.device_put(fixed)
    return in_blocks(lambda _, own: kernel(*fixed, *own), (), arguments, size, cores())


class NodeTables:
    """The tables of a comparison, for data drawn near a fit. `shapes` are each group's."""

    def __init__(
        self,
        regression: Regression,
        shapes: list[list[Regression]],
        comparison: Comparison,
        near: Estimate,
    ) -> None:
        self._regression = regression
        self._comparison = comparison
        centre = expected_responses(regression, near.theta)
        self._nodes = [
            [Nodes(part, centre[:, k], near.variances[k].item()) for part in own]
            for k, own in enumerate(shapes)
        ]

    def of(self, comparison: Comparison) -> "NodeTables":
        """The same nodes, for other contrasts or doses."""
        other = copy.copy(self)
        other._comparison = comparison
        vars(other).pop("_tables", None)
        return other

    @functools.cached_property
    def _tables(self) -> list[NodeTable]:
        _, target, z = self._comparison
        adjusted = target == "placebo_adjusted"
        return [joined_tables([x.table(z, adjusted=adjusted) for x in own]) for own in self._nodes]

    def _by_contrast(
        self, kernel: Any, size: int, data: Data, last: Any, floors: Floors
    ) -> list[np.ndarray]:
        """A kernel's result for each contrast, with each sigma² estimated at the best node."""
        means = list(with_empty_cells(data.means, 0).swapaxes(0, 1))
        pairs = zip(self._tables, means, strict=True)
        least = [
            _in_blocks(_compiled_least, (table._replace(rows=None, base=None),), (own,), 8 * _SETS)
            for table, own in pairs
        ]
        variances = self._regression.noise.variances(data.within.sum(0) + least)
        found = []
        for weights, own, floor in zip(self._comparison.weights, last, floors, strict=True):
            groups = np.flatnonzero(weights)
            fixed = [self._tables[k] for k in groups], weights[groups]
            arguments = ([means[k] for k in groups], variances[groups], own, floor)
            found.append(_in_blocks(kernel, fixed, arguments, size))
        return found

    def statistic(
        self, data: Data, truth: ByContrast, floors: Floors
    ) -> Float[np.ndarray, " sets"]:
        """The largest W at the true contrasts."""
        return np.max(self._by_contrast(_compiled_statistic, _SETS, data, truth, floors), 0)

    def edges(
        self, data: Data, critical: np.ndarray, floors: Floors
    ) -> Float[np.ndarray, "2 contrasts z sets"]:
        """The bands."""
        each = [critical] * len(self._comparison.weights)
        return np.stack(self._by_contrast(_compiled_edges, _FEW_SETS, data, each, floors), 1)
