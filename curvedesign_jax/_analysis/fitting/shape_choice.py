"""The evidence where the shape is not known: each candidate's fit, and the least AIC."""

import dataclasses
from collections.abc import Callable, Mapping

import numpy as np

from ..._curves.model import Model
from ..._estimation.predictions import expected_responses
from ..._formats.layouts.observations import Observations
from ..._runtime.errors import CurveDesignError
from ..options.fitting import FitOptions
from ..results.fit import CandidateRecord
from .candidates import Candidates, least_aic
from .fitted_groups import FittedGroups, fit_observations, fit_with_outlier_test

Models = Mapping[str, Model]


def _each_fitted(
    observations: Observations, shapes: Mapping[str, Models], options: FitOptions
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
            found[name] = fit_observations(observations, models, options)
        except CurveDesignError as error:
            raise CurveDesignError(f"With the candidate {name}: {error}") from None
    return found


def _criteria(by_shape: Mapping[str, FittedGroups]) -> np.ndarray:
    """AIC by group and candidate. A dispersion, the least that any shows, divides the deviance."""
    fits = [each.fits for each in by_shape.values()]
    dispersion = min(own[0].dispersion or 1.0 for own in fits)
    aic = np.array([[fit.aic for fit in own] for own in fits]).T
    penalty = np.array([[2 * len(fit.estimated) for fit in own] for own in fits]).T
    return (aic - penalty) / dispersion + penalty


def _fit_winners(
    observations: Observations,
    by_shape: Mapping[str, FittedGroups],
    options: FitOptions,
    fit: Callable[..., FittedGroups],
) -> FittedGroups:
    """Fit each group as its shape of least AIC, with `fit_observations` or a function like it."""
    winners = [list(by_shape.values())[j] for j in least_aic(_criteria(by_shape))]
    arms = [winner.regression.arms[k] for k, winner in enumerate(winners)]
    alone = [winner.alone[k] for k, winner in enumerate(winners)]
    models = {arm.name: winner.models[arm.name] for arm, winner in zip(arms, winners, strict=True)}
    return fit(observations, models, options, alone)


def _records(
    by_shape: Mapping[str, FittedGroups], best: FittedGroups
) -> tuple[CandidateRecord, ...]:
    """The fit of each shape to each group. Until there is a band, all count as `standing`."""
    criteria = _criteria(by_shape)
    weights = np.exp((criteria.min(1, keepdims=True) - criteria) / 2)
    weights /= weights.sum(1, keepdims=True)
    deviances = np.array(
        [[_deviance(each, k, best) for each in by_shape.values()] for k in range(len(criteria))]
    )
    excess = deviances - deviances.min(1, keepdims=True)
    return tuple(
        {
            "group": group,
            "model": name,
            "fit": each.fits[k],
            "aic": float(criteria[k, j]),
            "weight": float(weights[k, j]),
            "excess_deviance": float(excess[k, j]),
            "standing": True,
        }
        for k, group in enumerate(best.models)
        for j, (name, each) in enumerate(by_shape.items())
    )


def fit_candidates(
    observations: Observations, shapes: Mapping[str, Models], options: FitOptions
) -> FittedGroups:
    """Fit every shape to every group, and give each group the shape with the least AIC.

    Args:
        observations: The data of all groups.
        shapes: For the name of each shape, its model in each group.
        options: The other options of the fit.
    """
    by_shape = _each_fitted(observations, shapes, options)
    best = _fit_winners(observations, by_shape, options, fit_with_outlier_test)
    if best.outliers and options.drops_outliers:
        by_shape = _each_fitted(best.observations, shapes, options)
        refitted = _fit_winners(best.observations, by_shape, options, fit_observations)
        best = dataclasses.replace(refitted, outliers=best.outliers)
    arms = [
        [
            dataclasses.replace(own, noise=arm.noise, data=arm.data)
            for own, arm in zip(each.regression.arms, best.regression.arms, strict=True)
        ]
        for each in by_shape.values()
    ]
    thetas = [each.regression.by_group(each.estimate.theta) for each in by_shape.values()]
    candidates = Candidates.of(arms, thetas, best.regression.sizes)._replace(are_chosen=True)
    return dataclasses.replace(
        best, candidates=candidates, candidate_records=_records(by_shape, best)
    )


def _deviance(candidate: FittedGroups, group: int, best: FittedGroups) -> float:
    """That of a candidate's fit of a group, with the noise that the best fit shows."""
    arm = best.regression.arms[group]
    own = slice(arm.doses.size), group, 0
    if not arm.family.has_sigma:
        return candidate.estimate.misfits[group].item() / best.estimate.variances[group].item()
    expected = expected_responses(candidate.regression, candidate.estimate.theta)[own]
    return arm.counts * best.estimate.weights[own] @ (arm.data.means[:, 0, 0] - expected) ** 2
