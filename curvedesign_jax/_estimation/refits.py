"""Local fits of a regression from given starts, for many data sets at once."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Bool

from .._curves.shape import gives_response
from .data import Data
from .descent import Bounds, LocalFits, descend
from .estimate import Estimate
from .noise_model import ByCell, ByGroup
from .predictions import expected_responses
from .regression import Regression
from .starts.ranking import on_model_scale, ranked
from .weighting import ROUNDS_FOR_REFITS, Parameters, WeightedFitter


def local_fits(
    regression: Regression,
    data: Data,
    start: Parameters,
    weights: ByCell,
    bounds: Bounds | None = None,
    **options: Any,
) -> LocalFits:
    """Fit with fixed weights, within `bounds` or the regression's. `options` go to `descend`."""
    if not regression.separable or options.get("pin") is not None:
        bounds = bounds or regression.bounds
        return descend(regression.system, data, start, bounds, weights, **options)
    parts = [
        local_fits(regression.part(k), data.of([k]), own[:, None], weights[:, [k]], **options)
        for k, own in enumerate(regression.by_group(start))
    ]
    return parts[0]._replace(
        theta=regression.joined([each.theta[:, 0] for each in parts]),
        misfit=np.concatenate([each.misfit for each in parts]),
        converged=np.all([each.converged for each in parts], 0),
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
    scaled = regression.scaled
    has_one_scale = not scaled.any() or (regression.pooled and scaled.all())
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
            target = on_model_scale(part.system, gives_response(arm.model), data.of([k]))
            starts[k] = ranked(table, target, arm.enters_linearly)[:, 0]
    return regression.joined(starts)


def refit(regression: Regression, data: Data, near: Estimate) -> Estimate:
    """Fit data sets that were drawn from the fits `near`, each from its best start."""
    return weighted_fits(regression, data, refit_starts(regression, data, near.theta), near=near)
