"""Estimates that are differences from placebo, and so have no row at dose 0.

Each group gets a row at dose 0, with the estimate 0 and an error of its own, which is added to
all its other rows. The differences from the new row are then the given ones, with their given
covariance. So any model can be fitted as usual, and its curve less its value at dose 0 is the
generalised least squares fit of those differences.
"""

import numpy as np

from ..._formats.layouts.observations import Observations

# The new rows' variance, as a share of the least of the others. It only decides how closely a curve
# is drawn through 0, and a far smaller one would cost the fit digits.
_VARIANCE = 1e-4

_AS_DIFFERENCES = (
    "No estimate is at dose 0, so they are taken as differences from placebo, and each curve "
    "starts from 0. If they are means, add those of the placebo arms."
)


def _with_placebo_rows(observations: Observations) -> Observations:
    old = observations.dose.size
    new = len(observations.groups)
    given = (
        np.diag(1 / observations.size)
        if observations.covariance is None
        else observations.covariance
    )
    groups = {
        name: np.append(rows, old + k) for k, (name, rows) in enumerate(observations.groups.items())
    }
    variance = _VARIANCE * min(
        given.diagonal()[rows].min() for rows in observations.groups.values()
    )
    covariance = np.pad(given, (0, new))
    for rows in groups.values():
        covariance[np.ix_(rows, rows)] += variance
    zeros = np.zeros(new, int)
    return observations._replace(
        groups=groups,
        dose=np.append(observations.dose, zeros),
        response=np.append(observations.response, zeros),
        size=1 / covariance.diagonal(),
        spread=np.append(observations.spread, zeros),
        places=np.append(observations.places, zeros),
        covariance=covariance,
        other_columns={},
        notes=[*observations.notes, _AS_DIFFERENCES],
    )


def with_placebo(observations: Observations, target: str) -> Observations:
    """The observations for a target, with a placebo if they are differences from one.

    Other data that lack a placebo get a note, if the target rests on the response at dose 0.
    """
    if target not in ("placebo_adjusted", "target_dose") or observations.controls.size:
        return observations
    lacking = [
        name for name, rows in observations.groups.items() if (observations.dose[rows] > 0).all()
    ]
    if not lacking:
        return observations
    if (
        observations.are_estimates
        and target == "placebo_adjusted"
        and len(lacking) == len(observations.groups)
    ):
        return _with_placebo_rows(observations)
    note = (
        f"Group {lacking[0]!r} has no row at dose 0. Effects count from its curve's value there, "
        "which is an extrapolation."
    )
    return observations._replace(notes=[*observations.notes, note])
