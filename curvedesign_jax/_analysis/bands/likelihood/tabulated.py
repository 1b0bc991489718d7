"""The likelihood band of built-in models with normal responses, from tables and with no refit.

`nodes` makes the tables, and `node_kernels` has the formulas. This module runs those for each
contrast, on blocks of data sets. Candidate shapes are just more nodes in a group's table.
"""

import copy
import functools
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float, PyTree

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
from .node_kernels import band_edges, largest_statistic, min_residual_squares
from .nodes import Nodes, NodeTable, concatenate_tables, pad_cells

# Data sets in one call of each kernel. A block visits every node that any of its sets needs, and
# the more numbers a kernel holds for each set, the fewer sets it takes.
_SETS_PER_RESIDUAL_CALL = 256
_SETS_PER_STATISTIC_CALL = 32
_SETS_PER_EDGES_CALL = 8

# The blocks run side by side on all cores, so each kernel keeps to one thread.
_compiled_residual_squares = Compiled(min_residual_squares, static=0, options=(*TUNED, *ONE_THREAD))
_compiled_statistic = Compiled(largest_statistic, static=0, options=(*TUNED, *ONE_THREAD))
_compiled_edges = Compiled(band_edges, static=0, options=(*TUNED, *ONE_THREAD))


def _run_in_blocks(
    kernel: Compiled, common: tuple[PyTree, ...], by_set: tuple[PyTree, ...], block_size: int
) -> Float[np.ndarray, "... sets"]:
    """Call `kernel(*common, *by_set)` on blocks of data sets, which are `by_set`'s last axis."""
    # The tables are copied to the device once, and not for each block.
    with float64():
        common = jax.device_put(common)
    return in_blocks(lambda _, block: kernel(*common, *block), (), by_set, block_size, cores())


class TabulatedLikelihood:
    """The statistic W and the band of a comparison of curves, from a table for each group.

    Args:
        regression: The groups with their doses and noise.
        shapes_by_group: For each group, a regression of that group alone with each of its shapes.
        comparison: The contrasts, and the doses at which they are tested.
        near: A fit that all data sets lie near. The nodes are placed around it.
    """

    def __init__(
        self,
        regression: Regression,
        shapes_by_group: list[list[Regression]],
        comparison: Comparison,
        near: Estimate,
    ) -> None:
        self._regression = regression
        self._comparison = comparison
        centre = expected_responses(regression, near.theta)
        self._nodes_by_group = [
            [Nodes(shape, centre[:, k], near.variances[k].item()) for shape in shapes]
            for k, shapes in enumerate(shapes_by_group)
        ]

    def with_comparison(self, comparison: Comparison) -> "TabulatedLikelihood":
        """A copy for other contrasts or doses. It keeps the nodes, and makes its tables anew."""
        other = copy.copy(self)
        other._comparison = comparison
        vars(other).pop("_tables", None)
        return other

    @functools.cached_property
    def _tables(self) -> list[NodeTable]:
        """Each group's table, with the nodes of all its shapes."""
        z = self._comparison.z
        adjusted = self._comparison.target == "placebo_adjusted"
        return [
            concatenate_tables([nodes.table(z, adjusted=adjusted) for nodes in by_shape])
            for by_shape in self._nodes_by_group
        ]

    def _variances(
        self, data: Data, means: list[Float[np.ndarray, "cells sets"]]
    ) -> Float[np.ndarray, "groups sets"]:
        """Estimate each group's sigma² from the residuals at its best node."""
        lack_of_fit = []
        for table, group_means in zip(self._tables, means, strict=True):
            # Without the targets, the kernel compiles once for all numbers of doses.
            table = table._replace(target_slopes=None, target_at_centre=None)
            lack_of_fit.append(
                _run_in_blocks(
                    _compiled_residual_squares, (table,), (group_means,), _SETS_PER_RESIDUAL_CALL
                )
            )
        return self._regression.noise.variances(data.within.sum(0) + lack_of_fit)

    def _run_for_each_contrast(
        self,
        kernel: Compiled,
        block_size: int,
        data: Data,
        arguments: ByContrast | Sequence[Float[np.ndarray, " sets"]],
        floors: Floors,
    ) -> list[Float[np.ndarray, "... sets"]]:
        """Run a kernel on the groups of each contrast. `arguments` has each one's truth, or C."""
        means = list(pad_cells(data.means, 0).swapaxes(0, 1))
        variances = self._variances(data, means)
        results = []
        for weights, argument, floor in zip(
            self._comparison.weights, arguments, floors, strict=True
        ):
            groups = np.flatnonzero(weights)
            common = ([self._tables[k] for k in groups], weights[groups])
            by_set = ([means[k] for k in groups], variances[groups], argument, floor)
            results.append(_run_in_blocks(kernel, common, by_set, block_size))
        return results

    def statistic(
        self, data: Data, truth: ByContrast, floors: Floors
    ) -> Float[np.ndarray, " sets"]:
        """The largest W at the true contrasts, for each data set."""
        by_contrast = self._run_for_each_contrast(
            _compiled_statistic, _SETS_PER_STATISTIC_CALL, data, truth, floors
        )
        return np.max(by_contrast, 0)

    def edges(
        self, data: Data, critical: Float[np.ndarray, " sets"], floors: Floors
    ) -> Float[np.ndarray, "2 contrasts z sets"]:
        """The lower and the upper edge of each data set's band."""
        same_for_all = [critical] * len(self._comparison.weights)
        by_contrast = self._run_for_each_contrast(
            _compiled_edges, _SETS_PER_EDGES_CALL, data, same_for_all, floors
        )
        return np.stack(by_contrast, 1)
