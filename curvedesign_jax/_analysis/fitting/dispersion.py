"""Whether binary and count data vary more than their family allows, and by how much."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from ..._estimation.arm import Arm
from ..._estimation.dispersion import pearson_test, shows_dispersion, uncertain_rows
from ..._estimation.estimate import Estimate
from ..._estimation.noise_model import NO_VARIANCE
from ..._estimation.predictions import expected_responses
from ..._estimation.refits import estimate_noise
from ..._estimation.regression import Regression
from ..._runtime.errors import CurveDesignError
from ..records import DispersionTest

# A dispersion needs one degree of freedom. Shared parameters make those fractions, which round.
_MIN_DEGREES_OF_FREEDOM = 0.99


def rows_with_spread(
    arm: Arm,
) -> tuple[Int[np.ndarray, " rows"], Float[np.ndarray, " rows"], Float[np.ndarray, " rows"]]:
    """The cell, the mean response and the size of each row that has a meaningful residual.

    Rows that are each 0 or 1 say nothing about the variance, and are pooled into one for each cell.
    """
    assert arm.rows is not None
    if arm.family.has_trials and arm.rows.size.max() <= 1:
        return np.arange(arm.doses.size), arm.data.means[:, 0, 0], arm.counts
    return arm.rows.cell, arm.rows.response[:, 0], arm.rows.size[:, 0]


def dispersion_test(regression: Regression, estimate: Estimate) -> DispersionTest | None:
    """Pearson's χ² test that the dispersion is 1, with the residual deviance.

    It is None for normal data, and where no degree of freedom is left.
    """
    if not all(arm.family.is_counted for arm in regression.arms):
        return None
    expected = expected_responses(regression, estimate.theta)
    test = pearson_test(regression.noise, regression.by_cell_data, expected, regression.parameters)
    if test.degrees_of_freedom.item() < 1:
        return None
    deviance = 0.0
    deviance_df = -regression.parameters
    for k, arm in enumerate(regression.arms):
        cell, observed, size = rows_with_spread(arm)
        mean = expected[cell, k, 0]
        deviance += size @ arm.family.deviance(observed, mean)
        # A row whose fitted response is certain gives no degree of freedom.
        deviance_df += int((arm.family.variance(mean) > NO_VARIANCE).sum())
    return {
        "factor": (test.statistic / test.degrees_of_freedom).item(),
        "p_value": test.p_value.item(),
        "deviance": float(deviance),
        "df": deviance_df,
    }


def with_dispersion(
    regression: Regression, estimate: Estimate, *, is_requested: bool
) -> tuple[Regression, Estimate]:
    """The regression and its fit with an estimated dispersion, as in a quasi-likelihood model.

    If the rows cannot show a dispersion, both are returned unchanged, or an error is raised if the
    estimate `is_requested` by the user.
    """
    rows = uncertain_rows(
        regression.noise, regression.data, expected_responses(regression, estimate.theta)
    )
    arms = []
    for k, arm in enumerate(regression.arms):
        cells = arm.data.cells._replace(rows=rows[: arm.doses.size, [k]])
        noise = dataclasses.replace(arm.noise, dispersed=True)
        arms.append(dataclasses.replace(arm, noise=noise, data=arm.data._replace(cells=cells)))
    dispersed = regression.changed(arms)
    if (
        shows_dispersion(regression.noise, regression.data).all()
        and dispersed.degrees_of_freedom.sum() > _MIN_DEGREES_OF_FREEDOM
    ):
        return dispersed, estimate_noise(
            dispersed, dispersed.data, estimate.theta, estimate.misfits, estimate.converged
        )
    if is_requested:
        raise CurveDesignError(
            "These rows cannot show a dispersion: each is a 0 or a 1, or there are no more of them "
            "than parameters. Give the events of each tank or litter with their total, or name "
            "the column of tanks or litters as experimental_unit."
        )
    return regression, estimate
