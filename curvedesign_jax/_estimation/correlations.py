"""Estimates from an earlier model, whose covariance is known."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .._runtime.errors import CurveDesignError, at_most
from .arm import Arm
from .search import BINS

# A correlation below this is rounding, or too small to change any figure.
_NONE = 1e-10


def correlated(
    arms: Sequence[Arm], rows: Sequence[np.ndarray], covariance: np.ndarray
) -> list[Arm]:
    """The arms with the correlations of their cells. `rows` are theirs in the covariance."""
    errors = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(errors, errors)
    if np.abs(correlation - np.eye(errors.size)).max() <= _NONE:
        return list(arms)
    by_cell = {}
    for arm, own in zip(arms, rows, strict=True):
        assert arm.rows is not None
        at_most(f"The number of estimates of group {arm.name!r}", own.size, BINS)
        if own.size > arm.doses.size:
            raise CurveDesignError(
                f"Group {arm.name!r} has two estimates at one dose. With a covariance, give one "
                "row for each group and dose."
            )
        by_cell[arm.name] = own[np.argsort(arm.rows.cell)]
    return [
        dataclasses.replace(
            arm,
            correlations={k: correlation[np.ix_(by_cell[arm.name], x)] for k, x in by_cell.items()},
        )
        for arm in arms
    ]


def are_linked(arms: Sequence[Arm]) -> bool:
    """Whether the estimates of one arm are correlated with those of another."""
    return any(
        np.abs(arm.correlations[other.name]).max() > _NONE
        for arm in arms
        for other in arms
        if arm.correlations is not None and other is not arm
    )


def correlation_root(arms: Sequence[Arm], size: int) -> Float[np.ndarray, "all all"] | None:
    """The Cholesky factor of the correlations by cell and group, with `size` cells in each."""
    if arms[0].correlations is None:
        return None
    found = np.eye(size * len(arms)).reshape(size, len(arms), size, len(arms))
    for k, arm in enumerate(arms):
        for j, other in enumerate(arms):
            block = (arm.correlations or {})[other.name]
            found[: len(block), k, : block.shape[1], j] = block
    return np.linalg.cholesky(found.reshape(size * len(arms), -1))
