"""The covariates of each group. A factor such as the site may have other levels in each."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float, Int

from ..._estimation.arm import Arm
from ..._estimation.tolerances import TINY
from ..._formats.layouts.covariates import level_columns
from ..._formats.layouts.observations import Observations
from ..._runtime.errors import CurveDesignError

# Among columns scaled to a largest entry of 1, a singular value below this is only rounding.
_RANK_TOLERANCE = 1e-8
# A covariate that the others predict to this relative error has no variation of its own.
_ROUNDING_TOLERANCE = 1e-9


def nested_factors(observations: Observations, shared: Sequence[str]) -> list[str]:
    """The factors whose effects are estimated within each group, among that group's own levels.

    Those are the factors of which some group lacks a level. One that is `shared` is not nested as
    long as the groups have a level in common.
    """
    nested = []
    for name, labels in observations.factors.items():
        levels_by_group = [set(labels[rows]) for rows in observations.groups.values()]
        level_count = len(set.union(*levels_by_group))
        are_disjoint = sum(map(len, levels_by_group)) == level_count
        some_group_lacks_one = min(map(len, levels_by_group)) < level_count
        if some_group_lacks_one and (are_disjoint or name not in shared):
            nested.append(name)
    return nested


def covariates_of_group(
    observations: Observations, rows: Int[np.ndarray, " rows"], nested: Sequence[str]
) -> Mapping[str, Float[np.ndarray, " rows"]]:
    """The covariate columns of a group's rows: the common ones, then those of `nested` factors.

    The column of a factor's level is named like `site[north]`.
    """
    columns = {
        name: values
        for name, values in observations.covariates.items()
        if name.partition("[")[0] not in nested
    }
    for name in nested:
        columns |= level_columns(name, observations.factors[name], rows, observations.size)[0]
    return {name: values[rows] for name, values in columns.items()}


def _first_collinear(columns: Float[np.ndarray, "cells names"], names: Sequence[str]) -> str | None:
    """The name of the first column that is a linear combination of those before it, if any."""
    scaled = columns / (np.abs(columns).max(0, initial=0.0) + TINY)
    for k, name in enumerate(names):
        if np.linalg.matrix_rank(scaled[:, : k + 1], _RANK_TOLERANCE) <= k:
            return name
    return None


def check_covariates(arms: Sequence[Arm], shared: Sequence[str]) -> None:
    """Refuse a covariate that is collinear with the groups' intercepts and the other covariates."""
    shared_names = [name for name in arms[0].covariates if name in shared]
    shared_residuals = []
    for arm in arms:
        columns = arm.data.cells.covariates[:, :, 0, 0].T
        is_own = np.array([name not in shared for name in arm.covariates], bool)
        own_names = [name for name in arm.covariates if name not in shared]
        own_with_intercept = np.c_[np.ones(len(columns)), columns[:, is_own]]
        if collinear := _first_collinear(own_with_intercept, ["", *own_names]):
            raise CurveDesignError(
                f"In group {arm.name!r}, covariate {collinear} does not vary, or only together "
                "with the other covariates, so its effect cannot be estimated there. If it varies "
                "within another group, list it in shared. If not, leave it out."
            )
        shared_columns = columns[:, ~is_own]
        predicted = own_with_intercept @ np.linalg.lstsq(own_with_intercept, shared_columns)[0]
        is_exact = np.isclose(shared_columns, predicted, rtol=_ROUNDING_TOLERANCE, atol=0)
        shared_residuals.append(np.where(is_exact, 0.0, shared_columns - predicted))
    # A shared covariate needs variation of its own in only one of the groups.
    if collinear := _first_collinear(np.vstack(shared_residuals), shared_names):
        raise CurveDesignError(
            f"Covariate {collinear} varies only with the groups or the other covariates, so its "
            "effect cannot be separated from theirs. Leave it out."
        )
