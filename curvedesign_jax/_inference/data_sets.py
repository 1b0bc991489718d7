"""Many data sets at once, as their sufficient statistics, and the fits of them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from .curve import Curve


class Data(NamedTuple):
    """Data sets for each curve: the means by cell, and the deviance around them."""

    means: tuple[Float[np.ndarray, "cells sets"], ...]
    within: Float[np.ndarray, "groups sets"]

    def of(self, groups: Sequence[int]) -> "Data":
        """The data of some groups."""
        return Data(tuple(self.means[k] for k in groups), self.within[list(groups)])


class Estimate(NamedTuple):
    """Fits of data sets.

    Attributes:
        deviances: For a normal response, the residual sums of squares.
        variances: The unbiased sigma²; 1 for other families.
        held_back: About how much lower the deviance would be without the limits.
    """

    theta: Float[np.ndarray, "slots groups sets"]
    deviances: Float[np.ndarray, "groups sets"]
    variances: Float[np.ndarray, "groups sets"]
    converged: Bool[np.ndarray, " sets"]
    held_back: Float[np.ndarray, " sets"]


def pick(tree: Any, sets: Any) -> Any:
    """Some of the data sets, from arrays that have them last."""
    return jax.tree.map(lambda each: each[..., sets], tree)


def data_of(curves: Sequence[Curve]) -> Data:
    """The curves' own data."""
    return Data(tuple(c.sample.means for c in curves), np.array([c.sample.within for c in curves]))


def draw(
    curves: Sequence[Curve],
    means: Sequence[np.ndarray],
    variances: np.ndarray,
    random: np.random.Generator,
) -> Data:
    """Data sets with these expected responses and variances, as their sufficient statistics."""
    drawn, within = [], np.zeros_like(variances)
    for k, (curve, mean) in enumerate(zip(curves, means, strict=True)):
        shape, counts = (variances.shape[1], curve.doses.size), curve.counts
        if curve.family == "binomial":
            drawn.append((random.binomial(counts.round().astype(int), mean.T, shape) / counts).T)
        elif curve.family == "poisson":
            drawn.append((random.poisson(np.minimum(counts * mean.T, 1e15), shape) / counts).T)
        else:
            drawn.append(
                mean + random.standard_normal(shape).T * np.sqrt(variances[k] / counts[:, None])
            )
            within[k] = (
                variances[k] * 2 * random.standard_gamma((curve.size - shape[1]) / 2, shape[0])
            )
    return Data(tuple(drawn), within)
