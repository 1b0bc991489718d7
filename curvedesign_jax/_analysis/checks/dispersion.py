"""The check that binary and count data vary no more than their family allows.

The test itself is in `fitting/dispersion.py`, since its result decides how the data are fitted.
"""

from ..fitting.fitted_groups import FittedGroups
from ..fitting.outliers import has_single_rows
from ..records import Check
from .outcomes import NOT_ASSUMED_WITH_UNITS, check_by_p_value, check_record

_NAME = "dispersion"


def check_dispersion(fitted: FittedGroups) -> Check:
    """Check for overdispersion. It cannot fail if the fit has estimated the dispersion."""
    test = fitted.dispersion
    arms = fitted.regression.arms
    p_value = None if test is None else test["p_value"]
    if arms[0].noise.dispersed:
        factor = fitted.estimate.variances[0, 0]
        direction = "overdispersed" if factor > 1 else "underdispersed"
        finding = (
            f"The data are {direction}: their variance is {factor:.3g} times what their "
            "distribution implies. The intervals allow for that dispersion. To assume that there "
            "is none, give --dispersion 1."
        )
        return check_record(_NAME, held=True, p_value=p_value, finding=finding)
    if fitted.units is not None:
        return check_record(_NAME, held=None, p_value=p_value, finding=NOT_ASSUMED_WITH_UNITS)
    if test is None or not all(map(has_single_rows, arms)):
        finding = "Not tested: the test needs more rows that each count several events."
        return check_record(_NAME, held=None, finding=finding)
    finding = (
        f"The data are overdispersed: their variance is {test['factor']:.3g} times what the model "
        f'implies (p = {p_value:.2g}). Give --dispersion estimate (dispersion="estimate").'
    )
    return check_by_p_value(_NAME, p_value, finding)
