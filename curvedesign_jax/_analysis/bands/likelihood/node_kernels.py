"""The statistic W and the band's edges in closed form at each node, as JAX kernels.

With its nonlinear parameters held at a node, a built-in model is linear. Its fit there has an
excess deviance D, an estimate m(z) of its target, and a variance v(z) of that estimate. With the
contrast's weights a, and one node for each group,

    W(z, δ) = Σ D + (Σ a m - δ)² / Σ a² v,

which is then minimised over the nodes. On a budget b of excess deviance, a group's term of the
contrast has the bounds a m ± |a| √((b - D) v), which are widened over the nodes.

Each kernel takes one contrast, and a block of data sets. Nodes that no data set of the block needs
are skipped, which makes this fast enough for a bootstrap within each simulated trial.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from ...._estimation.tolerances import TINY
from .budgets import SIGNS, budget_shares, widest_edges
from .nodes import NodeTable

# The number of steps in which C is divided among the groups.
_BUDGET_STEPS = 24
# Nodes with more excess deviance than this are skipped, in the preliminary search and in the final
# one. W is at least D, so that can overstate only a W that is larger still.
_MAX_EXCESS_PRELIMINARY = 6.0
_MAX_EXCESS_FINAL = 20.0
# Where a contrast is known exactly, its variance and its miss are rounding errors. This share of
# sigma² is added to the variance, so that their ratio vanishes.
_NEGLIGIBLE_VARIANCE = 1e-24


class _Term(NamedTuple):
    """A group's D, a m and a² v at some node."""

    excess: Float[Array, "*z sets"]
    estimate: Float[Array, "z sets"]
    variance: Float[Array, "z sets"]


class _NodeFits(NamedTuple):
    """One group of a contrast, with the fit of each data set at each node.

    Attributes:
        weight: The group's weight a in the contrast.
        excess: The excess deviance D.
        coordinates: The fit less that of the table's centre, in the table's basis.
        sigma_squared: The variance of an observation.
    """

    table: NodeTable
    weight: Float[Array, ""]
    excess: Float[Array, "nodes sets"]
    coordinates: Float[Array, "nodes linear sets"]
    sigma_squared: Float[Array, " sets"]


def _least_squares(
    table: NodeTable, means: Float[Array, "cells sets"]
) -> tuple[Float[Array, "nodes sets"], Float[Array, "nodes linear sets"]]:
    """Fit the cells' means at each node: the residual sum of squares, and the coordinates."""
    deviation = table.whitener @ (means - table.centre)
    coordinates = table.basis @ deviation
    # This is |deviation + residual|², expanded so that no array has nodes, cells and sets at once.
    total = (
        (deviation**2).sum(0) + 2 * table.residual @ deviation + (table.residual**2).sum(1)[:, None]
    )
    explained = sum(coordinates[:, k] ** 2 for k in range(coordinates.shape[1]))
    return total - explained, coordinates


def min_residual_squares(
    table: NodeTable, means: Float[Array, "cells sets"]
) -> Float[Array, " sets"]:
    """The residual sum of squares of the cells' means, at each data set's best node."""
    return _least_squares(table, means)[0].min(0)


def _fit_at_nodes(
    table: NodeTable,
    weight: Float[Array, ""],
    means: Float[Array, "cells sets"],
    sigma_squared: Float[Array, " sets"],
) -> _NodeFits:
    """Fit one group's cell means at every node."""
    squares, coordinates = _least_squares(table, means)
    excess = (squares - squares.min(0)) / sigma_squared
    return _NodeFits(table, weight, excess, coordinates, sigma_squared)


def _term_at_node(group: _NodeFits, node: Int[Array, ""]) -> _Term:
    """A group's term at one node, which is the same for all z and data sets."""
    slopes = group.table.target_slopes[node]
    coordinates = group.coordinates[node]
    change = sum(slopes[k][:, None] * coordinates[k] for k in range(len(slopes)))
    variance = (slopes**2).sum(0)[:, None] * group.sigma_squared
    return _Term(
        excess=group.excess[node],
        estimate=group.weight * (group.table.target_at_centre[node][:, None] + change),
        variance=group.weight**2 * variance,
    )


def _term_at_nodes(group: _NodeFits, nodes: Int[Array, "#z sets"]) -> _Term:
    """A group's term where each data set, and perhaps each z, has a node of its own."""
    table = group.table
    z, sets = np.indices((table.target_at_centre.shape[1], nodes.shape[1]), sparse=True)
    slopes = [table.target_slopes[nodes, k, z] for k in range(table.target_slopes.shape[1])]
    change = sum(slope * group.coordinates[nodes, k, sets] for k, slope in enumerate(slopes))
    variance = sum(slope**2 for slope in slopes) * group.sigma_squared
    return _Term(
        excess=group.excess[nodes, sets],
        estimate=group.weight * (table.target_at_centre[nodes, z] + change),
        variance=group.weight**2 * variance,
    )


def _term_of_best_fit(group: _NodeFits) -> _Term:
    """A group's term at the node that fits each data set best."""
    return _term_at_nodes(group, group.excess.argmin(0)[None])


def _min_over_nodes(
    is_needed: Bool[Array, "nodes sets"],
    value_at: Callable[[Int[Array, ""]], Shaped[Array, "*shape"]],
    initial: Shaped[Array, "*shape"],
) -> Shaped[Array, "*shape"]:
    """The elementwise minimum of `initial` and `value_at(node)`, over nodes that any set needs."""
    is_used = is_needed.any(1)
    nodes = jnp.nonzero(is_used, size=len(is_used))[0]
    return jax.lax.fori_loop(
        0, is_used.sum(), lambda k, least: jnp.minimum(least, value_at(nodes[k])), initial
    )


def _pack_with_node(
    value: Float[Array, "z sets"], node: Int[Array, ""], mask: int
) -> Int[Array, "z sets"]:
    """Write a node's number into the lowest bits of a value, so one minimum finds both.

    Floats from 0 up have the same order as the integers with the same bits. The bits of `mask` are
    lost from the value, which is far below its accuracy.
    """
    return jnp.abs(value).view(jnp.int64) & ~mask | node


def largest_statistic(
    tables: list[NodeTable],
    weights: Float[Array, " groups"],
    means: list[Float[Array, "cells sets"]],
    variances: Float[Array, "groups sets"],
    truth: Float[Array, "z sets"],
    floor: Float[Array, "1 sets"],
) -> Float[Array, " sets"]:
    """The largest W over z at the true contrast, with each W capped as the `floor` demands.

    There are too many combinations of nodes to try, so the groups choose theirs in turn. That can
    only overstate W. But the first group would then take on the whole miss, and the others could
    not undo that. So a preliminary search measures how far each later group can lower W on its own.
    Until its turn, it counts as a linear model with the larger variance that would do the same.

    Args:
        tables: The table of each group of the contrast.
        weights: Each group's weight in the contrast.
        means: Each group's cell means.
        variances: Each group's sigma².
        truth: The true contrast.
        floor: The floor under its standard error.
    """
    groups = [
        _fit_at_nodes(*group) for group in zip(tables, weights, means, variances, strict=True)
    ]
    min_variance = _NEGLIGIBLE_VARIANCE * sum(
        group.weight**2 * group.sigma_squared for group in groups
    )

    def statistic_of(terms: list[_Term]) -> Float[Array, "z sets"]:
        excess, estimate, variance = map(sum, zip(*terms, strict=True))
        return excess + (estimate - truth) ** 2 / (variance + min_variance)

    def minimise_over_group(
        k: int, terms: list[_Term], max_excess: Float[Array, "z sets"]
    ) -> tuple[Float[Array, "z sets"], Int[Array, "z sets"]]:
        """The least W over the nodes of group k, with the other `terms` held; and that node."""
        others = [*terms[:k], *terms[k + 1 :]]
        node_count = len(groups[k].excess)
        mask = 2 ** node_count.bit_length() - 1

        def packed_statistic(node: Int[Array, ""]) -> Int[Array, "z sets"]:
            statistic = statistic_of([_term_at_node(groups[k], node), *others])
            return _pack_with_node(statistic, node, mask)

        infinite = jnp.full(truth.shape, jnp.inf).view(jnp.int64)
        packed = _min_over_nodes(groups[k].excess <= max_excess.max(0), packed_statistic, infinite)
        return packed.view(jnp.float64), packed & mask

    best_fits = [_term_of_best_fit(group) for group in groups]
    at_best_fits = statistic_of(best_fits)
    miss = sum(term.estimate for term in best_fits) - truth
    # The least W so far. No node with more excess deviance than this can improve on it.
    least = jnp.minimum(at_best_fits, jnp.where(floor > 0, (miss / floor) ** 2, jnp.inf))
    total_variance = sum(term.variance for term in best_fits)

    terms = list(best_fits)
    for k in range(1, len(groups)):
        alone, _ = minimise_over_group(k, best_fits, jnp.minimum(least, _MAX_EXCESS_PRELIMINARY))
        extra_variance = total_variance * (at_best_fits / jnp.maximum(alone, TINY) - 1)
        terms[k] = terms[k]._replace(variance=terms[k].variance + jnp.maximum(extra_variance, 0.0))
        least = jnp.minimum(least, alone)
    for k, group in enumerate(groups):
        statistic, nodes = minimise_over_group(k, terms, jnp.minimum(least, _MAX_EXCESS_FINAL))
        terms[k] = _term_at_nodes(group, nodes)
    # Only after the last group's turn is every term a real one, and the statistic a value of W.
    return jnp.minimum(least, statistic).max(0)


def _signed_bounds(
    group: _NodeFits, budgets: Float[Array, "budgets 1 sets"]
) -> Float[Array, "2 budgets z sets"]:
    """The widest signed bounds of a group's term that any node has, on each budget."""

    def negated_bounds(node: Int[Array, ""]) -> Float[Array, "2 budgets z sets"]:
        excess, estimate, variance = _term_at_node(group, node)
        rest = budgets - excess
        bounds = SIGNS * estimate + jnp.sqrt(jnp.abs(rest)) * jnp.sqrt(variance)
        return jnp.where(rest >= 0, -bounds, jnp.inf)

    z_count = group.table.target_at_centre.shape[1]
    infinite = jnp.full((2, len(budgets), z_count, budgets.shape[-1]), jnp.inf)
    return -_min_over_nodes(group.excess <= budgets[-1], negated_bounds, infinite)


def band_edges(
    tables: list[NodeTable],
    weights: Float[Array, " groups"],
    means: list[Float[Array, "cells sets"]],
    variances: Float[Array, "groups sets"],
    critical: Float[Array, " sets"],
    floor: Float[Array, "1 sets"],
) -> Float[Array, "2 z sets"]:
    """The lowest and the highest value of a contrast with W ≤ `critical`, at each z.

    The other arguments are as for `largest_statistic`.
    """
    budgets = budget_shares(len(tables), _BUDGET_STEPS)[:, None, None] * critical
    groups = [
        _fit_at_nodes(*group) for group in zip(tables, weights, means, variances, strict=True)
    ]
    lower, upper = widest_edges([_signed_bounds(group, budgets) for group in groups])
    estimate = sum(_term_of_best_fit(group).estimate for group in groups)
    # A contrast that is known exactly keeps its width of 0.
    min_half_width = jnp.where((upper > lower) & (floor > 0), jnp.sqrt(critical) * floor, 0.0)
    lower = jnp.minimum(lower, estimate - min_half_width)
    upper = jnp.maximum(upper, estimate + min_half_width)
    return jnp.stack([lower, upper])
