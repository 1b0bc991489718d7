"""The best fit of the observed data: each curve from many starts, and then all curves together."""

import numpy as np
from jaxtyping import Float

from .._runtime.blocks import pick
from .arm import impossible_response_error, not_finite_error
from .descent import Bounds
from .estimate import Estimate
from .fitting import fit_with_noise
from .refits import estimate_noise, local_fits, weighted_fits
from .regression import Regression
from .starts.shared import shared_starts
from .tolerances import MIN_DEGREES_OF_FREEDOM, TINY
from .weighting import ROUNDS_FOR_DATA

# A curve's starts are thinned to this many, which is one block of the compiled kernel.
_MAX_STARTS = 128
# Of two fits that are equally good to within this, the one that converged is taken.
_CONVERGED_BONUS = 1e-9


def _best_joint_fit(
    regression: Regression, starts: Float[np.ndarray, "slots groups starts"]
) -> Estimate:
    """Fit all groups together from each start, and keep the fit with the highest likelihood."""
    copies = regression.data.pick(np.zeros(starts.shape[-1], int))
    fits = weighted_fits(regression, copies, starts)
    # With sigma profiled out, this is minus twice a group's log likelihood, up to a constant.
    degrees_of_freedom = np.maximum(regression.degrees_of_freedom, MIN_DEGREES_OF_FREEDOM)
    profile_deviances = np.log(np.maximum(fits.variances, TINY)) * degrees_of_freedom
    profile_deviances -= (copies.cells.counts * np.log(fits.relative)).sum(0)
    has_sigma = [[arm.family.has_sigma] for arm in regression.arms]
    deviance = np.where(has_sigma, profile_deviances, fits.misfits).sum(0)
    best = np.argmin(np.nan_to_num(deviance, nan=np.inf) - _CONVERGED_BONUS * fits.converged)
    return pick(fits, [best])


def _search_own_parameters(regression: Regression, joint: Estimate) -> Estimate:
    """Search each curve's own parameters again, with the shared ones held at the `joint` fit.

    Sharing can move a curve's best fit to another local optimum. The result is the better of the
    joint fits from the old parameters and from the new ones.
    """
    thetas = regression.by_group(joint.theta)
    for k, arm in enumerate(regression.arms):
        current = thetas[k]
        is_shared = np.isin(arm.names, regression.shared)[:, None]
        thinned = arm.starts[:, :: 1 + arm.starts.shape[1] // _MAX_STARTS]
        keeps_value = is_shared | arm.enters_linearly[:, None]
        starts = np.where(keeps_value, current, np.c_[current, thinned])
        bounds = Bounds(*(np.where(is_shared, current, end)[:, None] for end in arm.bounds))
        fits = local_fits(
            regression.part(k),
            regression.data.of_groups([k]),
            start=starts[:, None],
            weights=joint.weights[:, [k]],
            bounds=bounds,
        )
        best = np.nan_to_num(fits.misfit[0], nan=np.inf).argmin()
        thetas[k] = fits.theta[:, 0, [best]]
    old_and_new = np.concatenate([joint.theta, regression.joined(thetas)], -1)
    return _best_joint_fit(regression, old_and_new)


def _fit_one_arm(part: Regression) -> Float[np.ndarray, "parameters 1"]:
    """The best parameters of a regression of one arm. If it has no fit, raise the reason."""
    arm = part.arms[0]
    best = fit_with_noise(arm.frozen, arm.noise, part.system, arm.space, part.data)
    if not np.isfinite(best.estimate.misfits).all():
        raise not_finite_error(arm.name, arm.doses)
    if best.impossible.any():
        raise impossible_response_error(arm.name, arm.doses[best.impossible.argmax()])
    return best.estimate.theta[:, 0]


def fit_separately(
    regression: Regression, known: list[Float[np.ndarray, "parameters 1"]] | None = None
) -> tuple[Regression, Float[np.ndarray, "slots groups 1"]]:
    """Fit each curve alone, with nothing shared.

    Args:
        regression: The groups and their data.
        known: Each group's separate fit, if the caller already has them.

    Returns:
        The regression with wide limits wherever a fit needed them, and the fitted parameters.
    """
    thetas = known or [_fit_one_arm(regression.part(k)) for k in range(len(regression.arms))]
    arms = [
        arm.with_limits_around(theta[:, 0])
        for arm, theta in zip(regression.arms, thetas, strict=True)
    ]
    return regression.changed(arms), regression.joined(thetas)


def fit_jointly(regression: Regression, apart: Float[np.ndarray, "slots groups 1"]) -> Estimate:
    """The best fit of all groups together, starting from their separate fits, `apart`."""
    start = apart
    if regression.shared:
        joint = _best_joint_fit(regression, shared_starts(regression.first_shared, apart))
        start = _search_own_parameters(regression, joint).theta
    near = None
    if regression.noise.has_variance_function:
        # A first round without weights could leave the optimum that the search has found.
        near = estimate_noise(
            regression, regression.data, start, misfits=0 * start[0], converged=np.ones(1, bool)
        )
    return weighted_fits(regression, regression.data, start, rounds=ROUNDS_FOR_DATA, near=near)
