"""Fitting where the shape is not known: every candidate, and then the one with the least AIC."""

import dataclasses
from collections.abc import Callable, Mapping

import numpy as np
from jaxtyping import Float

from ..._curves.model import Model
from ..._estimation.predictions import expected_responses
from ..._formats.layouts.observations import Observations
from ..._runtime.errors import CurveDesignError
from ..options.fitting import FitOptions
from ..results.fit import CandidateRecord
from .candidates import Candidates, least_aic
from .fitted_groups import FittedGroups, fit_observations, fit_with_outlier_test

# For the name of each shape, its model in each group.
_ModelsByShape = Mapping[str, Mapping[str, Model]]


def _fit_every_shape(
    observations: Observations, models_by_shape: _ModelsByShape, options: FitOptions
) -> dict[str, FittedGroups]:
    """Fit all groups with each shape in turn."""
    if observations.covariance is not None:
        # A group's AIC must not depend on how well the same shape fits another group.
        group = np.zeros(observations.dose.size)
        for number, rows in enumerate(observations.groups.values(), 1):
            group[rows] = number
        observations = observations._replace(
            covariance=np.where(group == group[:, None], observations.covariance, 0.0)
        )
    by_shape = {}
    for name, models in models_by_shape.items():
        try:
            by_shape[name] = fit_observations(observations, models, options)
        except CurveDesignError as error:
            raise CurveDesignError(f"With the candidate {name}: {error}") from None
    return by_shape


def _aic_table(by_shape: Mapping[str, FittedGroups]) -> Float[np.ndarray, "groups candidates"]:
    """The AIC of every fit.

    For overdispersed data it is the quasi-AIC, with the smallest dispersion that any shape leaves.
    """
    fits_by_shape = [fitted.fits for fitted in by_shape.values()]
    dispersion = min(fits[0].dispersion or 1.0 for fits in fits_by_shape)
    aic = np.array([[fit.aic for fit in fits] for fits in fits_by_shape]).T
    penalty = np.array([[2 * len(fit.estimated) for fit in fits] for fits in fits_by_shape]).T
    return (aic - penalty) / dispersion + penalty


def _fit_best_shapes(
    observations: Observations,
    by_shape: Mapping[str, FittedGroups],
    options: FitOptions,
    fit: Callable[..., FittedGroups],
) -> FittedGroups:
    """Fit each group as its shape of least AIC. `fit` takes the arguments of `fit_observations`."""
    winners = [list(by_shape.values())[j] for j in least_aic(_aic_table(by_shape))]
    names = [winner.regression.arms[k].name for k, winner in enumerate(winners)]
    models = {name: winner.models[name] for name, winner in zip(names, winners, strict=True)}
    individual_thetas = [winner.individual_thetas[k] for k, winner in enumerate(winners)]
    return fit(observations, models, options, individual_thetas)


def _scaled_deviance(candidate: FittedGroups, group: int, best: FittedGroups) -> float:
    """The deviance of a candidate's fit of one group, with the variances of the `best` fit."""
    arm = best.regression.arms[group]
    if not arm.family.has_sigma:
        return candidate.estimate.misfits[group].item() / best.estimate.variances[group].item()
    cells = slice(arm.doses.size), group, 0
    expected = expected_responses(candidate.regression, candidate.estimate.theta)[cells]
    return arm.counts * best.estimate.weights[cells] @ (arm.data.means[:, 0, 0] - expected) ** 2


def _candidate_records(
    by_shape: Mapping[str, FittedGroups], best: FittedGroups
) -> tuple[CandidateRecord, ...]:
    """The record of each shape's fit to each group.

    Whether a shape is consistent with the data depends on the band's critical value. That is not
    known yet, so every record has `standing` set.
    """
    aic = _aic_table(by_shape)
    akaike_weights = np.exp((aic.min(1, keepdims=True) - aic) / 2)
    akaike_weights /= akaike_weights.sum(1, keepdims=True)
    deviances = np.array(
        [
            [_scaled_deviance(candidate, k, best) for candidate in by_shape.values()]
            for k in range(len(aic))
        ]
    )
    excess = deviances - deviances.min(1, keepdims=True)
    return tuple(
        {
            "group": group,
            "model": name,
            "fit": candidate.fits[k],
            "aic": float(aic[k, j]),
            "weight": float(akaike_weights[k, j]),
            "excess_deviance": float(excess[k, j]),
            "standing": True,
        }
        for k, group in enumerate(best.models)
        for j, (name, candidate) in enumerate(by_shape.items())
    )


def fit_candidates(
    observations: Observations, models_by_shape: _ModelsByShape, options: FitOptions
) -> FittedGroups:
    """Fit every shape to every group, and give each group the shape with the least AIC.

    Args:
        observations: The data of all groups.
        models_by_shape: For the name of each shape, its model in each group.
        options: The other options of the fit.
    """
    by_shape = _fit_every_shape(observations, models_by_shape, options)
    best = _fit_best_shapes(observations, by_shape, options, fit_with_outlier_test)
    if best.outliers and options.drops_outliers:
        # Another shape may be the best one for the rows that are left.
        by_shape = _fit_every_shape(best.observations, models_by_shape, options)
        refitted = _fit_best_shapes(best.observations, by_shape, options, fit_observations)
        best = dataclasses.replace(refitted, outliers=best.outliers)
    # The band compares the shapes' deviances, so all of them get the noise of the best fit.
    arms = [
        [
            dataclasses.replace(arm, noise=best_arm.noise, data=best_arm.data)
            for arm, best_arm in zip(fitted.regression.arms, best.regression.arms, strict=True)
        ]
        for fitted in by_shape.values()
    ]
    thetas = [fitted.regression.by_group(fitted.estimate.theta) for fitted in by_shape.values()]
    candidates = Candidates.of(arms, thetas, best.regression.sizes)._replace(are_chosen=True)
    return dataclasses.replace(
        best, candidates=candidates, candidate_records=_candidate_records(by_shape, best)
    )
