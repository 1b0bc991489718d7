"""Correlated responses: estimates from an earlier model, whose covariance is known."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from .._runtime.errors import CurveDesignError, at_most
from .arm import Arm
from .multistart import SEARCH_BINS

# A correlation below this is rounding, or too small to change any figure.
_NEGLIGIBLE_CORRELATION = 1e-10


def with_correlations(
    arms: Sequence[Arm],
    rows: Sequence[Int[np.ndarray, " own_rows"]],
    covariance: Float[np.ndarray, "rows rows"],
) -> list[Arm]:
    """Give each arm the correlations of its cells with those of every arm.

    `rows` has the positions of each arm's rows in `covariance`. If that is diagonal, the arms are
    returned as they are.
    """
    errors = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(errors, errors)
    if np.abs(correlation - np.eye(errors.size)).max() <= _NEGLIGIBLE_CORRELATION:
        return list(arms)
    row_of_cell = {}
    for arm, positions in zip(arms, rows, strict=True):
        assert arm.rows is not None
        # The search pools more cells than this into bins, which have no correlations.
        at_most(f"The number of estimates of group {arm.name!r}", positions.size, SEARCH_BINS)
        if positions.size > arm.doses.size:
            raise CurveDesignError(
                f"Group {arm.name!r} has two estimates at one dose. With a covariance, give one "
                "row for each group and dose."
            )
        row_of_cell[arm.name] = positions[np.argsort(arm.rows.cell)]

    def with_correlations(arm: Arm) -> Arm:
        blocks = {
            name: correlation[np.ix_(row_of_cell[arm.name], columns)]
            for name, columns in row_of_cell.items()
        }
        return dataclasses.replace(arm, correlations=blocks)

    return [with_correlations(arm) for arm in arms]


def are_cross_correlated(arms: Sequence[Arm]) -> bool:
    """Whether the estimates of one arm are correlated with those of another."""
    return any(
        np.abs(arm.correlations[other.name]).max() > _NEGLIGIBLE_CORRELATION
        for arm in arms
        for other in arms
        if arm.correlations is not None and other is not arm
    )


def correlation_root(
    arms: Sequence[Arm], cells: int
) -> Float[np.ndarray, "cells*groups cells*groups"] | None:
    """The Cholesky factor of the correlations of all cells; None if the arms have none.

    Each group is padded to `cells` cells, and the padding is uncorrelated.
    """
    if arms[0].correlations is None:
        return None
    groups = len(arms)
    correlation = np.eye(cells * groups).reshape(cells, groups, cells, groups)
    for k, arm in enumerate(arms):
        for j, other in enumerate(arms):
            block = (arm.correlations or {})[other.name]
            correlation[: len(block), k, : block.shape[1], j] = block
    return np.linalg.cholesky(correlation.reshape(cells * groups, -1))
