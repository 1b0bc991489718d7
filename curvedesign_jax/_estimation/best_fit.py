"""The best fit of the observed data: each curve from every start, and then all together."""

import numpy as np

from .._runtime.blocks import pick
from .arm import impossible, not_finite
from .descent import Bounds
from .estimate import Estimate
from .fitting import fit_with_noise
from .refits import estimate_noise, local_fits, weighted_fits
from .regression import Regression
from .starts.shared import shared_starts
from .weighting import ROUNDS_FOR_DATA

_TRIED = 128


def _best_of(regression: Regression, starts: np.ndarray) -> Estimate:
    data = regression.data.pick(np.zeros(starts.shape[-1], int))
    found = weighted_fits(regression, data, starts)
    logs = np.log(np.maximum(found.variances, 1e-300)) * np.maximum(
        regression.degrees_of_freedom, 0.5
    )
    logs -= (data.cells.counts * np.log(found.relative)).sum(0)
    has_sigma = [[arm.family.has_sigma] for arm in regression.arms]
    score = np.where(has_sigma, logs, found.misfits).sum(0)
    return pick(found, [np.argmin(np.nan_to_num(score, nan=np.inf) - 1e-9 * found.converged)])


def _searched_again(regression: Regression, found: Estimate) -> Estimate:
    """Search each curve's own parameters again, with the shared ones held where they are."""
    thetas = regression.by_group(found.theta)
    for k, arm in enumerate(regression.arms):
        held = np.isin(arm.names, regression.shared)[:, None]
        others = arm.starts[:, :: 1 + arm.starts.shape[1] // _TRIED]
        starts = np.where(held | arm.enters_linearly[:, None], thetas[k], np.c_[thetas[k], others])
        bounds = Bounds(*(np.where(held, thetas[k], end)[:, None] for end in arm.bounds))
        data = regression.data.of([k])
        tried = local_fits(regression.part(k), data, starts[:, None], found.weights[:, [k]], bounds)
        thetas[k] = tried.theta[:, 0, [np.nan_to_num(tried.misfit[0], nan=np.inf).argmin()]]
    return _best_of(regression, np.concatenate([found.theta, regression.joined(thetas)], -1))


def _searched(part: Regression) -> np.ndarray:
    arm = part.arms[0]
    best = fit_with_noise(arm.frozen, arm.noise, part.system, arm.space, part.data)
    if not np.isfinite(best.estimate.misfits).all():
        raise not_finite(arm.name, arm.doses)
    if best.impossible.any():
        raise impossible(arm.name, arm.doses[best.impossible.argmax()])
    return best.estimate.theta[:, 0]


def fit_separately(
    regression: Regression, known: list[np.ndarray] | None = None
) -> tuple[Regression, np.ndarray]:
    """The regression with the limits that its data allow, and each curve's best fit alone."""
    thetas = known or [_searched(regression.part(k)) for k in range(len(regression.arms))]
    arms = [
        arm.with_limits_around(own[:, 0]) for arm, own in zip(regression.arms, thetas, strict=True)
    ]
    return regression.changed(arms), regression.joined(thetas)


def fit_jointly(regression: Regression, apart: np.ndarray) -> Estimate:
    """The best fit, from each curve's own."""
    if regression.shared:
        found = _best_of(regression, shared_starts(regression.first_shared, apart))
        apart = _searched_again(regression, found).theta
    near = None
    if regression.noise.has_variance_function:
        # A first round without weights could leave the optimum that the search has found.
        near = estimate_noise(regression, regression.data, apart, 0 * apart[0], np.ones(1, bool))
    return weighted_fits(regression, regression.data, apart, ROUNDS_FOR_DATA, near)
