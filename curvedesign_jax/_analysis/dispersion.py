"""Whether binary and count data vary more than their family allows, and by how much."""

import dataclasses
from typing import Any

import numpy as np

from .._estimation.estimate import Estimate
from .._runtime.errors import CurveDesignError
from .arm import Arm
from .outliers import has_single_rows
from .regression import Regression

# Pearson's statistic is χ² only in rows whose number of events has at least this variance.
_EXPECTED = {True: 0.25, False: 1.0}
# A response with less variance than this is certain.
_CERTAIN = 1e-100


def rows_with_spread(arm: Arm) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's cell, mean and size. Rows of 0 and 1 tell nothing alone, and are pooled."""
    assert arm.rows is not None
    if arm.family.has_trials and not has_single_rows(arm):
        return np.arange(arm.doses.size), arm.data.means[:, 0, 0], arm.counts
    return arm.rows.cell, arm.rows.response[:, 0], arm.rows.size[:, 0]


def dispersion_test(regression: Regression, fits: Estimate) -> dict[str, Any] | None:
    """Pearson's χ² over its degrees of freedom, and the deviance, for binary and count data."""
    from scipy import special

    if not all(arm.family.is_counted for arm in regression.arms):
        return None
    expected = regression.expected(fits.theta)[1]
    statistic = deviance = 0.0
    used = uncertain = -regression.parameters
    for k, arm in enumerate(regression.arms):
        cell, observed, size = rows_with_spread(arm)
        mean = expected[cell, k, 0]
        variance = arm.family.variance(mean)
        enough = size * variance >= _EXPECTED[arm.family.has_trials]
        statistic += (size * (observed - mean) ** 2)[enough] @ (1 / variance[enough])
        deviance += size @ arm.family.deviance(observed, mean)
        used += int(enough.sum())
        uncertain += int((variance > _CERTAIN).sum())
    if used < 1:
        return None
    return {
        "factor": float(statistic / used),
        "p_value": float(special.chdtrc(used, statistic)),
        "deviance": float(deviance),
        "df": uncertain,
    }


def with_dispersion(
    regression: Regression, fits: Estimate, asked: bool
) -> tuple[Regression, Estimate]:
    """The regression and its fit with an estimated dispersion, where the rows can show one."""
    expected = regression.expected(fits.theta)[1]
    arms = []
    for k, arm in enumerate(regression.arms):
        # A control that cannot respond gives no degree of freedom.
        varies = arm.family.variance(expected[: arm.doses.size, [k]]) > _CERTAIN
        cells = arm.data.cells._replace(rows=arm.data.cells.rows * varies)
        noise = dataclasses.replace(arm.noise, dispersed=True)
        arms.append(dataclasses.replace(arm, noise=noise, data=arm.data._replace(cells=cells)))
    found = regression.changed(arms)
    if all(map(has_single_rows, arms)) and found.freedom.sum() > 0.99:
        return found, found.with_noise(found.data, fits.theta, fits.misfits, fits.converged)
    if asked:
        raise CurveDesignError(
            "These rows cannot show a dispersion: each is a 0 or a 1, or there are no more of them "
            "than parameters. Give the events of each tank or litter with their total, or name "
            "that column as experimental_unit."
        )
    return regression, fits
