"""The best fit of the observed data: from every start, with limits that give way to the data."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._runtime.errors import CurveDesignError
from .curve import Curve
from .data_sets import Data, Estimate, data_of, pick
from .regression import Regression
from .sample import Sample

# Data with more cells than this are pooled into so many bins to find a start.
_BINS = 200
_TRIED = 128
# Default limits give way if a test of them has a p-value below this.
_CLEARLY = 0.02


def _best_of(regression: Regression, data: Data, starts: np.ndarray) -> Estimate:
    found = regression.estimate(pick(data, np.zeros(starts.shape[-1], int)), starts)
    logs = np.log(np.maximum(found.variances, 1e-300)) * np.maximum(regression.freedom, 0.5)
    score = np.where(regression.normal, logs, found.deviances).sum(0)
    return pick(found, [np.argmin(np.nan_to_num(score, nan=np.inf) - 1e-9 * found.converged)])


def _binned(curve: Curve) -> Curve:
    edges = np.linspace(0, curve.doses.size, _BINS, endpoint=False).astype(int)
    counts, sample = np.add.reduceat(curve.counts, edges), curve.sample

    def mean(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(curve.counts * values, edges) / counts

    covariates = dict.fromkeys(sample.covariates, 0 * counts)
    binned = Sample(
        mean(curve.doses), counts, mean(sample.means[:, 0])[:, None], sample.within, covariates
    )
    return curve.changed(sample=binned, doses=binned.doses, counts=counts)


def _fit_alone(regression: Regression) -> Estimate:
    """The best fit of a regression of one curve."""
    curve, data = regression.curves[0], data_of(regression.curves)
    if curve.doses.size > _BINS:
        return regression.estimate(data, _fit_alone(Regression([_binned(curve)])).theta)
    starts = curve.best_starts(data.means[0], _TRIED) if curve.can_rank_starts() else curve.starts.T
    return _best_of(regression, data, starts[:, None])


def _needed_gain(regression: Regression, deviance: Any) -> Any:
    """How much wide limits must lower this deviance for the default ones to give way."""
    from scipy import special

    if not regression.normal.all():
        return special.chdtri(1, _CLEARLY) + 0 * deviance
    freedom = max(regression.freedom.item(), 1)
    ratio = special.fdtri(1, freedom, 1 - _CLEARLY) / freedom
    return deviance * ratio / (1 + ratio)


def _with_limits_tested(whole: Regression, group: int) -> tuple[Curve, Estimate]:
    """A curve with the limits that its data allow, and its best fit alone."""
    curve, part = whole.curves[group], whole.part(group)
    found = _fit_alone(part)
    deviance = np.nan_to_num(found.deviances.item(), nan=np.inf)
    needed = _needed_gain(part, deviance) if np.isfinite(deviance) else 0.0
    if deviance - curve.sample.within.item() <= needed:
        return curve, found
    wide = [_fit_alone(part.with_curves([each])) for each in curve.widened()]
    best = min(
        wide, key=lambda each: np.nan_to_num(each.deviances.item(), nan=np.inf), default=found
    )
    if not deviance - best.deviances.item() > needed:
        return curve, found
    return curve.holding(best.theta[:, 0, 0]), best


def shared_starts(regression: Regression, apart: np.ndarray) -> np.ndarray:
    """Starts for shared parameters: each group's own estimate, and on the way to their median."""
    own, groups = regression.own, apart.shape[1]
    each = apart[own:, np.linspace(0, groups - 1, min(groups, 8)).astype(int), 0]
    shares, middle = np.linspace(0, 1, 5)[:, None], np.median(apart[own:], 1)
    common = (each[:, None] * shares + middle[:, None] * (1 - shares)).reshape(len(each), 1, -1)
    starts = np.repeat(apart, common.shape[-1], -1)
    starts[own:] = common
    return starts


def _refined(regression: Regression, data: Data, found: Estimate) -> Estimate:
    """Search each curve's own parameters again, with the shared ones held where they are."""
    thetas = regression.by_group(found.theta)
    for k, curve in enumerate(regression.curves):
        held, part = np.isin(curve.names, regression.shared)[:, None], regression.part(k)
        others = curve.starts[:: 1 + len(curve.starts) // _TRIED].T
        starts = np.where(held | curve.straight[:, None], thetas[k], np.c_[thetas[k], others])
        lower, upper = (
            np.where(held, thetas[k], end[:, 0])[:, None] for end in (part.lower, part.upper)
        )
        own = pick(data.of([k]), np.zeros(starts.shape[1], int))
        tried = part.descend(own, starts[:, None], np.ones_like(own.within), limits=(lower, upper))
        thetas[k] = tried.theta[:, 0, [np.nan_to_num(tried.misfit[0], nan=np.inf).argmin()]]
    return _best_of(regression, data, np.concatenate([found.theta, regression.joined(thetas)], -1))


def best_fit(regression: Regression) -> tuple[Regression, Estimate]:
    """The regression with the limits that its data allow, and the best fit of those data."""
    curves, apart = zip(
        *(_with_limits_tested(regression, k) for k in range(len(regression.curves))), strict=True
    )
    for curve, own in zip(curves, apart, strict=True):
        if not np.isfinite(own.deviances).all():
            raise CurveDesignError(
                f"The model of group {curve.name!r} is not finite at its doses, which run from "
                f"{curve.doses[0]:.6g} to {curve.doses[-1]:.6g}. Choose another model, other "
                "limits or other starting values."
            )
    regression = regression.with_curves(curves)
    found = regression.together(apart)
    if not regression.shared:
        return regression, found
    data = data_of(curves)
    found = _best_of(regression, data, shared_starts(regression, found.theta))
    return regression, _refined(regression, data, found)


def many_fits(regression: Regression) -> tuple[Estimate, Sequence[np.ndarray]]:
    """The fits of one curve to many data sets, and the limits that each ended with."""
    curve, data = regression.curves[0], data_of(regression.curves)
    found = regression.refit(data)
    limits = [
        np.broadcast_to(end, found.theta.shape).copy()
        for end in (regression.lower, regression.upper)
    ]
    needed = _needed_gain(regression, found.deviances[0])
    # The linear estimate of the gain can be too small, so half of it is enough to look.
    doubtful = np.flatnonzero(
        (found.held_back > needed / 2) & (found.deviances[0] - data.within[0] > needed)
    )
    goal = (found.deviances[0] - needed)[doubtful]
    for wide in curve.widened() if doubtful.size else ():
        tried = regression.with_curves([wide]).refit(pick(data, doubtful))
        better = tried.deviances[0] < goal
        goal = np.fmin(goal, tried.deviances[0])
        for whole, part in zip(found, tried, strict=True):
            whole[..., doubtful[better]] = part[..., better]
        for whole, end in zip(limits, (wide.lower, wide.upper), strict=True):
            whole[..., doubtful[better]] = end[:, None, None]
    return found, limits
