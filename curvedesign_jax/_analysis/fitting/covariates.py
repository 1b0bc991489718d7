"""The covariates of each group. A factor such as the site may have other levels in each."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..._estimation.arm import Arm
from ..._formats.layouts.covariates import level_columns
from ..._formats.layouts.observations import Observations
from ..._runtime.errors import CurveDesignError


def nested_factors(observations: Observations, shared: Sequence[str]) -> list[str]:
    """The factors whose effects can be told only within each group, among its own levels."""
    found = []
    for name, labels in observations.factors.items():
        levels = [set(labels[rows]) for rows in observations.groups.values()]
        count = len(set.union(*levels))
        is_disjoint = sum(map(len, levels)) == count
        if min(map(len, levels)) < count and (is_disjoint or name not in shared):
            found.append(name)
    return found


def columns_of_group(
    observations: Observations, rows: np.ndarray, nested: Sequence[str]
) -> Mapping[str, np.ndarray]:
    """The columns for a group's rows: first those that all groups have, and then its own."""
    common = {k: x for k, x in observations.covariates.items() if k.partition("[")[0] not in nested}
    for name in nested:
        common |= level_columns(name, observations.factors[name], rows, observations.size)[0]
    return {key: values[rows] for key, values in common.items()}


def _first_lost(table: np.ndarray, labels: Sequence[str]) -> str | None:
    scaled = table / (np.abs(table).max(0, initial=0.0) + 1e-300)
    ranks = (np.linalg.matrix_rank(scaled[:, : k + 1], 1e-8) for k in range(len(labels)))
    return next((labels[k] for k, rank in enumerate(ranks) if rank <= k), None)


def check_covariates(arms: Sequence[Arm], shared: Sequence[str]) -> None:
    """Refuse a covariate whose effect in some group cannot be told from that group's level."""
    common = [name for name in arms[0].covariates if name in shared]
    left = []
    for arm in arms:
        table = arm.data.cells.covariates[:, :, 0, 0].T
        is_own = np.array([name not in shared for name in arm.covariates], bool)
        own = np.c_[np.ones(len(table)), table[:, is_own]]
        if lost := _first_lost(own, ["", *(x for x in arm.covariates if x not in shared)]):
            raise CurveDesignError(
                f"In group {arm.name!r}, covariate {lost} does not vary, or only as the others do, "
                "so its effect there is unknown. If it varies within another group, list it in "
                "shared. If not, leave it out."
            )
        rest = table[:, ~is_own]
        fitted = own @ np.linalg.lstsq(own, rest)[0]
        left.append(np.where(np.isclose(rest, fitted, 1e-9, 0), 0.0, rest - fitted))
    if lost := _first_lost(np.vstack(left), common):
        raise CurveDesignError(
            f"Covariate {lost} varies only with the groups or the other covariates, so its effect "
            "cannot be told from theirs. Leave it out."
        )
