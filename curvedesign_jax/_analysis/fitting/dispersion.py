"""Whether binary and count data vary more than their family allows, and by how much."""

import dataclasses

import numpy as np

from ..._estimation.arm import Arm
from ..._estimation.dispersion import pearson_test, shows_dispersion, uncertain_rows
from ..._estimation.estimate import Estimate
from ..._estimation.noise_model import NO_VARIANCE
from ..._estimation.predictions import expected_responses
from ..._estimation.refits import estimate_noise
from ..._estimation.regression import Regression
from ..._runtime.errors import CurveDesignError
from ..records import DispersionTest


def rows_with_spread(arm: Arm) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's cell, mean and size. Rows of 0 and 1 tell nothing alone, and are pooled."""
    assert arm.rows is not None
    if arm.family.has_trials and arm.rows.size.max() <= 1:
        return np.arange(arm.doses.size), arm.data.means[:, 0, 0], arm.counts
    return arm.rows.cell, arm.rows.response[:, 0], arm.rows.size[:, 0]


def dispersion_test(regression: Regression, fits: Estimate) -> DispersionTest | None:
    """Pearson's χ² over its degrees of freedom, and the deviance, for binary and count data."""
    if not all(arm.family.is_counted for arm in regression.arms):
        return None
    expected = expected_responses(regression, fits.theta)
    test = pearson_test(regression.noise, regression.by_cell_data, expected, regression.parameters)
    if test.degrees_of_freedom.item() < 1:
        return None
    deviance = 0.0
    uncertain = -regression.parameters
    for k, arm in enumerate(regression.arms):
        cell, observed, size = rows_with_spread(arm)
        mean = expected[cell, k, 0]
        deviance += size @ arm.family.deviance(observed, mean)
        uncertain += int((arm.family.variance(mean) > NO_VARIANCE).sum())
    return {
        "factor": (test.statistic / test.degrees_of_freedom).item(),
        "p_value": test.p_value.item(),
        "deviance": float(deviance),
        "df": uncertain,
    }


def with_dispersion(
    regression: Regression, fits: Estimate, asked: bool
) -> tuple[Regression, Estimate]:
    """The regression and its fit with an estimated dispersion, where the rows can show one."""
    rows = uncertain_rows(
        regression.noise, regression.data, expected_responses(regression, fits.theta)
    )
    arms = []
    for k, arm in enumerate(regression.arms):
        cells = arm.data.cells._replace(rows=rows[: arm.doses.size, [k]])
        noise = dataclasses.replace(arm.noise, dispersed=True)
        arms.append(dataclasses.replace(arm, noise=noise, data=arm.data._replace(cells=cells)))
    found = regression.changed(arms)
    if (
        shows_dispersion(regression.noise, regression.data).all()
        and found.degrees_of_freedom.sum() > 0.99
    ):
        return found, estimate_noise(found, found.data, fits.theta, fits.misfits, fits.converged)
    if asked:
        raise CurveDesignError(
            "These rows cannot show a dispersion: each is a 0 or a 1, or there are no more of them "
            "than parameters. Give the events of each tank or litter with their total, or name "
            "that column as experimental_unit."
        )
    return regression, fits
