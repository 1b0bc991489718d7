"""The evidence where the shape is not known: each candidate's fit, and the least AIC."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..._curves.model import Model
from ..._formats.layouts.observations import Observations
from ..._runtime.errors import CurveDesignError
from ..options import Modelling
from .candidates import TIE_DIGITS, Candidates
from .fitted_groups import FittedGroups, fit_observations, fit_with_outlier_test

Models = Mapping[str, Model]


def _each_fitted(
    observations: Observations, shapes: Mapping[str, Models], modelling: Modelling
) -> dict[str, FittedGroups]:
    if observations.covariance is not None:
        # A group's AIC must not depend on how well the same shape fits another group.
        group = np.zeros(observations.dose.size)
        for number, rows in enumerate(observations.groups.values(), 1):
            group[rows] = number
        observations = observations._replace(
            covariance=np.where(group == group[:, None], observations.covariance, 0.0)
        )
    found = {}
    for name, models in shapes.items():
        try:
            found[name] = fit_observations(observations, models, modelling, None)
        except CurveDesignError as error:
            raise CurveDesignError(f"With the candidate {name}: {error}") from None
    return found


def _criteria(fitted_as: Mapping[str, FittedGroups]) -> np.ndarray:
    """AIC by group and candidate. A dispersion, the least that any shows, divides the deviance."""
    fits = [each.fits for each in fitted_as.values()]
    dispersion = min(own[0].dispersion or 1.0 for own in fits)
    aic = np.array([[fit.aic for fit in own] for own in fits]).T
    penalty = np.array([[2 * len(fit.estimated) for fit in own] for own in fits]).T
    return (aic - penalty) / dispersion + penalty


def fit_candidates(
    observations: Observations, shapes: Mapping[str, Models], modelling: Modelling
) -> tuple[FittedGroups, Callable[[float], tuple[dict[str, Any], ...]]]:
    """The evidence of some shapes, each with its model for every group; and their list, given C."""
    fitted_as = _each_fitted(observations, shapes, modelling)
    groups = list(next(iter(shapes.values())))
    by_number = list(shapes.values())

    def best() -> tuple[Models, Modelling, None, list[np.ndarray]]:
        winners = _criteria(fitted_as).round(TIE_DIGITS).argmin(1)
        models = {name: by_number[j][name] for name, j in zip(groups, winners, strict=True)}
        alone = [list(fitted_as.values())[j].alone[k] for k, j in enumerate(winners)]
        return models, modelling, None, alone

    fitted = fit_with_outlier_test(observations, *best())
    if fitted.outliers and modelling.drops_outliers:
        fitted_as = _each_fitted(fitted.observations, shapes, modelling)
        refitted = fit_observations(fitted.observations, *best())
        fitted = dataclasses.replace(refitted, outliers=fitted.outliers)
    regression = fitted.regression
    arms = [
        [
            dataclasses.replace(own, noise=arm.noise, data=arm.data)
            for own, arm in zip(each.regression.arms, regression.arms, strict=True)
        ]
        for each in fitted_as.values()
    ]
    thetas = [each.regression.by_group(each.estimate.theta) for each in fitted_as.values()]
    candidates = Candidates.of(arms, thetas, regression.frame)
    candidates = candidates._replace(are_chosen=True)
    criteria = _criteria(fitted_as)
    weights = np.exp((criteria.min(1, keepdims=True) - criteria) / 2)
    weights /= weights.sum(1, keepdims=True)
    deviances = np.array(
        [[_deviance(each, k, fitted) for each in fitted_as.values()] for k in range(len(groups))]
    )
    excess = deviances - deviances.min(1, keepdims=True)

    def listed(critical: float) -> tuple[dict[str, Any], ...]:
        return tuple(
            {
                "group": group,
                "model": name,
                "fit": each.fits[k],
                "aic": float(criteria[k, j]),
                "weight": float(weights[k, j]),
                "excess_deviance": float(excess[k, j]),
                "standing": bool(excess[k, j] <= critical),
            }
            for k, group in enumerate(groups)
            for j, (name, each) in enumerate(fitted_as.items())
        )

    return dataclasses.replace(fitted, candidates=candidates), listed


def _deviance(candidate: FittedGroups, group: int, best: FittedGroups) -> float:
    """That of a candidate's fit of a group, with the noise that the best fit shows."""
    arm = best.regression.arms[group]
    own = slice(arm.doses.size), group, 0
    if not arm.family.has_sigma:
        return candidate.estimate.misfits[group].item() / best.estimate.variances[group].item()
    expected = candidate.regression.expected(candidate.estimate.theta)[1][own]
    return arm.counts * best.estimate.weights[own] @ (arm.data.means[:, 0, 0] - expected) ** 2
