"""Estimates that are differences from placebo, and so have no row at dose 0.

Each group gets a row at dose 0, with the estimate 0 and an error of its own, which is added to
all its other rows. The differences from the new row are then the given ones, with their given
covariance. So any model can be fitted as usual, and its curve less its value at dose 0 is the
generalised least squares fit of those differences.
"""

import numpy as np

from ..._formats.layouts.observations import Observations

# The variance of the new rows, as a share of the smallest given one. It only decides how closely a
# curve is drawn through 0, and a far smaller one would cost the fit digits.
_RELATIVE_PLACEBO_VARIANCE = 1e-4

_DIFFERENCES_NOTE = (
    "No estimate is at dose 0, so they are taken as differences from placebo, and each curve "
    "starts from 0. If they are means, add the means of the placebo arms."
)


def _with_placebo_rows(observations: Observations) -> Observations:
    """Add a row at dose 0 to each group, as the module's docstring describes."""
    row_count = observations.dose.size
    group_count = len(observations.groups)
    given_covariance = (
        np.diag(1 / observations.size)
        if observations.covariance is None
        else observations.covariance
    )
    groups = {
        name: np.append(rows, row_count + k)
        for k, (name, rows) in enumerate(observations.groups.items())
    }
    placebo_variance = _RELATIVE_PLACEBO_VARIANCE * min(
        given_covariance.diagonal()[rows].min() for rows in observations.groups.values()
    )
    covariance = np.pad(given_covariance, (0, group_count))
    for rows in groups.values():
        covariance[np.ix_(rows, rows)] += placebo_variance
    zeros = np.zeros(group_count, int)
    return observations._replace(
        groups=groups,
        dose=np.append(observations.dose, zeros),
        response=np.append(observations.response, zeros),
        size=1 / covariance.diagonal(),
        spread=np.append(observations.spread, zeros),
        places=np.append(observations.places, zeros),
        covariance=covariance,
        other_columns={},
        notes=[*observations.notes, _DIFFERENCES_NOTE],
    )


def with_placebo(observations: Observations, target: str) -> Observations:
    """Add placebo rows to the observations if they are differences from placebo.

    Other data that lack a placebo get a note, if the `target` depends on the response at dose 0.
    """
    if target not in ("placebo_adjusted", "target_dose") or observations.controls.size:
        return observations
    without_placebo = [
        name for name, rows in observations.groups.items() if (observations.dose[rows] > 0).all()
    ]
    if not without_placebo:
        return observations
    if (
        observations.are_estimates
        and target == "placebo_adjusted"
        and len(without_placebo) == len(observations.groups)
    ):
        return _with_placebo_rows(observations)
    note = (
        f"Group {without_placebo[0]!r} has no row at dose 0. Its effects are measured from the "
        "fitted curve at dose 0, which is an extrapolation."
    )
    return observations._replace(notes=[*observations.notes, note])
