"""Local fits of a regression from given starts, for many data sets at once."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Bool

from .._curves.shape import gives_response
from .data import Data
from .descent import Bounds, LocalFits
from .estimate import Estimate
from .levenberg_marquardt import descend
from .noise_model import ByCell, ByGroup
from .predictions import expected_responses
from .regression import Regression
from .starts.ranking import best_start_from_table, means_on_model_scale
from .weighting import ROUNDS_FOR_REFITS, Parameters, WeightedFitter


def local_fits(
    regression: Regression,
    data: Data,
    start: Parameters,
    weights: ByCell,
    bounds: Bounds | None = None,
    **options: Any,
) -> LocalFits:
    """Fit with fixed weights, within `bounds` or the regression's. `options` go to `descend`.

    Curves that nothing links are fitted one at a time, and then always within their own limits.
    """
    if not regression.separable or options.get("penalty") is not None:
        bounds = bounds or regression.bounds
        return descend(regression.system, data, start, bounds, weights, **options)
    parts = [
        local_fits(
            regression.part(k), data.of_groups([k]), theta[:, None], weights[:, [k]], **options
        )
        for k, theta in enumerate(regression.by_group(start))
    ]
    return parts[0]._replace(
        theta=regression.joined([part.theta[:, 0] for part in parts]),
        misfit=np.concatenate([part.misfit for part in parts]),
        converged=np.all([part.converged for part in parts], 0),
    )


def estimate_noise(
    regression: Regression,
    data: Data,
    theta: Parameters,
    misfits: ByGroup,
    converged: Bool[np.ndarray, " sets"],
) -> Estimate:
    """Complete fitted parameters with the noise that their residuals show."""
    responses = functools.partial(expected_responses, regression)
    return regression.noise.estimate(data, theta, misfits, converged, responses)


def weighted_fits(
    regression: Regression,
    data: Data,
    start: Parameters,
    rounds: int = ROUNDS_FOR_REFITS,
    near: Estimate | None = None,
) -> Estimate:
    """Fit and estimate the noise in turn. The first round has the weights of `near`, if given."""
    has_scale = regression.scaled
    has_one_scale = not has_scale.any() or (regression.pooled and has_scale.all())
    fitter = WeightedFitter(
        regression.noise,
        functools.partial(local_fits, regression),
        functools.partial(expected_responses, regression),
        weighs_groups=bool(regression.shared) and not has_one_scale,
    )
    return fitter.fit(data, start, rounds, near)


def refit_starts(regression: Regression, data: Data, near: Parameters) -> Parameters:
    """For each data set, the best of its model's starts if those can be ranked, and else `near`."""
    starts = regression.by_group(np.broadcast_to(near, (*near.shape[:2], data.sets)))
    for k, arm in enumerate(regression.arms):
        part = regression.part(k)
        if not regression.shared and (table := part.start_table) is not None:
            means = means_on_model_scale(
                part.system, data.of_groups([k]), gives_response=gives_response(arm.model)
            )
            starts[k] = best_start_from_table(table, means, arm.enters_linearly)[:, 0]
    return regression.joined(starts)


def refit(regression: Regression, data: Data, near: Estimate) -> Estimate:
    """Fit data sets that were drawn from the fits `near`, each from its best start."""
    return weighted_fits(regression, data, refit_starts(regression, data, near.theta), near=near)
