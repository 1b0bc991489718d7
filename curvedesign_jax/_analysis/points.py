"""The rows of an analysis as a plot shows them."""

from typing import NamedTuple

import numpy as np

from .dispersion import rows_of
from .evidence import Evidence

_PLOTTED = 2_000


class Points(NamedTuple):
    """A group's rows, or a sample of them if they are many.

    Attributes:
        residual: Pearson's.
        unit: The experimental unit of each, if that was named.
    """

    dose: np.ndarray
    response: np.ndarray
    residual: np.ndarray
    unit: np.ndarray | None


def points_of(evidence: Evidence) -> tuple[Points, ...]:
    """Each group's points."""
    fits = evidence.estimate
    expected = evidence.regression.expected(fits.theta)[1][..., 0]
    weights = np.broadcast_to(fits.weights[..., 0], expected.shape)
    found = []
    for k, (arm, rows) in enumerate(zip(evidence.regression.arms, evidence.rows, strict=True)):
        cell, observed, size = rows_of(arm)
        mean = expected[cell, k]
        precision = size * weights[cell, k] / (arm.family.variance(mean) + 1e-100)
        units = evidence.seen.units
        units = units[rows] if units is not None and rows.size == cell.size else None
        some = slice(None, None, 1 + cell.size // _PLOTTED)
        residual = (observed - mean) * np.sqrt(precision)
        found.append(
            Points(
                arm.doses[cell][some],
                observed[some],
                residual[some],
                None if units is None else units[some],
            )
        )
    return tuple(found)
