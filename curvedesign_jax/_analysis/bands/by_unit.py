"""A ratio of doses within each experimental unit alone, such as the potency on each plate."""

import contextlib
import dataclasses
from typing import Any

import numpy as np

from ..._runtime.errors import CurveDesignError
from ..contrasts import Comparison
from ..fitting.fitted_groups import FittedGroups, fit_observations
from ..settings import Settings
from .similarity import compare_targets

# More units than this are subjects rather than plates, and nobody reads a row for each.
_MOST_UNITS = 24


def _alone(fitted: FittedGroups, rows: np.ndarray) -> FittedGroups:
    """The fit of the rows in a mask, with the same models and noise, and no units."""
    observations = fitted.observations
    groups = {name: own[rows[own]] for name, own in observations.groups.items()}
    part = observations._replace(
        groups=groups, controls=observations.controls[rows[observations.controls]], units=None
    )
    models = {arm.name: arm.model for arm in fitted.regression.arms}
    return fit_observations(part, models, fitted.modelling, None)


def ratios_by_unit(
    fitted: FittedGroups, comparison: Comparison, settings: Settings
) -> tuple[dict[str, Any], ...]:
    """Each unit's `comparisons`, as an analysis has them, with its label as `unit`.

    The intervals come from the scatter within the unit. A unit that cannot be fitted alone has its
    label and nothing else. There are no rows unless some unit holds every group.
    """
    labels = fitted.observations.units
    if labels is None or fitted.units is None or len(fitted.fits) == 1:
        return ()
    has_group = fitted.units.has
    if has_group.shape[1] > _MOST_UNITS or not has_group.all(0).any():
        return ()
    wald = dataclasses.replace(settings, band="wald", margin=None)
    found: list[dict[str, Any]] = []
    for label in dict.fromkeys(labels[np.sort(np.concatenate(fitted.rows))]):
        rows: tuple[dict[str, Any], ...] = ({},)
        with contextlib.suppress(CurveDesignError):
            alone = _alone(fitted, labels == label)
            rows = compare_targets(alone, comparison, wald)[0].comparisons
        found += [{"unit": str(label)} | row for row in rows]
    return tuple(found)
