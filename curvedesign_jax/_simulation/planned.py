"""The regression of a trial that has doses and subjects, but no responses yet."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from .._analysis.fitting.candidates import Candidates
from .._analysis.options.fitting import FitOptions
from .._curves.builtin import as_model
from .._curves.model import values_of
from .._curves.roles import Range
from .._estimation.arm import Arm
from .._estimation.best_fit import fit_separately
from .._estimation.data import Cells, Data
from .._estimation.estimate import Estimate
from .._estimation.given_limits import check_held_at_truth
from .._estimation.predictions import expected_responses
from .._estimation.regression import Regression
from .._planning.outlook import expected_completers
from .._problem.group import Group, noise_of
from .._problem.problem import Problem
from .._runtime.errors import CurveDesignError
from .._runtime.precision import float64
from .._theory.task import Atoms


def _planned_cells(group: Group, completing: Atoms) -> Cells:
    """The cells of the subjects who are expected to complete, and of any earlier observations."""
    points = completing.points
    # Dropout leaves fractions of subjects. Rounding the running sum keeps their total right.
    counts = np.diff(np.cumsum(completing.weights).round(), prepend=0)
    if group.observed is not None:
        points = np.append(points, group.observed.points)
        counts = np.append(counts, np.round(group.observed.counts))
    doses, index = np.unique(points[counts > 0], return_inverse=True)
    counts = np.bincount(index, counts[counts > 0])[:, None, None]
    return Cells(
        doses=doses[:, None, None],
        counts=counts,
        rows=counts,
        covariates=np.zeros((0, *counts.shape)),
    )


def _planned_arm(
    group: Group, completing: Atoms, limits: Mapping[str, Range]
) -> tuple[Arm, Float[np.ndarray, "parameters 1"]]:
    """A group's arm, with zeros for responses, and its true parameters.

    Args:
        group: The group, whose guess is the truth.
        completing: Its doses, with the expected number of subjects who complete at each.
        limits: The user's limits for its parameters, which must contain the true values.
    """
    name = str(group.name)
    check_held_at_truth(name, group.model, limits)
    cells = _planned_cells(group, completing)
    with float64():
        noise = noise_of(group)
    no_data = Data(cells, means=np.zeros_like(cells.counts), within=np.zeros_like(cells.counts))
    arm = Arm(name, group.model, noise, no_data, rows=None, given=limits)
    true_values = np.array([values_of(group.model)[key] for key in arm.names])
    arm = arm.with_limits_around(true_values)
    for key, value, (lower, upper) in zip(arm.names, true_values, arm.ranges, strict=True):
        if not lower <= value <= upper:
            raise CurveDesignError(
                f"{arm.name}.{key} = {value:g} is outside the limits of its fit, {lower:g} to "
                f"{upper:g}. Give limits that contain it."
            )
    return arm, true_values[:, None]


def planned_regression(
    problem: Problem, truth: Sequence[Group], enrolled: Sequence[Atoms], fit_options: FitOptions
) -> tuple[Regression, Estimate]:
    """Set up the regression of a trial with each group's `enrolled` doses and numbers of subjects.

    Returns:
        The regression, and the parameters and noise of `truth` in the form of one fit of it.
    """
    limits = fit_options.limits_of({str(group.name): group.model for group in truth})
    completing = [
        expected_completers(problem, group, subjects)
        for group, subjects in zip(truth, enrolled, strict=True)
    ]
    arms, true_values = zip(*map(_planned_arm, truth, completing, limits.values()), strict=True)
    target_function = problem.target if callable(problem.target) else None
    is_variance_pooled = False
    regression = Regression(arms, problem.shared, is_variance_pooled, target_function)
    regression.check_data(as_candidate=bool(fit_options.candidates))
    theta = regression.joined(true_values)
    variances = np.array([[float(arm.noise.sigma) ** 2] for arm in arms])
    relative_weights = np.ones((1, *variances.shape))
    if regression.by_cell:
        relative_weights = regression.noise.relative_weights(
            regression.data.cells, expected_responses(regression, theta)
        )
    true_fit = Estimate(
        theta=theta,
        misfits=0 * variances,
        variances=variances,
        relative=relative_weights,
        converged=np.ones(1, bool),
    )
    return regression, true_fit


def planned_candidates(
    regression: Regression, true_fit: Estimate, fit_options: FitOptions
) -> Candidates:
    """Fit each candidate shape to typical data, for the limits and starts of its simulated fits.

    Typical data have the true mean in each cell, and the expected sum of squares about it.
    """
    means = expected_responses(regression, true_fit.theta)
    within = np.maximum(regression.data.cells.counts - 1, 0) / true_fit.weights
    arms_by_shape = []
    starts_by_shape = []
    for name, shape in fit_options.candidates.items():
        models = {arm.name: as_model(shape, np.abs(arm.doses).max()) for arm in regression.arms}
        limits = fit_options.limits_of(models)
        arms = []
        for k, arm in enumerate(regression.arms):
            cells_of_arm = slice(arm.doses.size), [k]
            typical = Data(arm.data.cells, means[cells_of_arm], within[cells_of_arm])
            arms.append(
                dataclasses.replace(
                    arm,
                    data=typical,
                    model=models[arm.name],
                    given=limits[arm.name],
                    chosen_ranges=None,
                )
            )
        try:
            with_shape = Regression(arms, sizes=regression.sizes)
            with_shape.check_data(as_candidate=True)
            with_shape, theta = fit_separately(with_shape)
        except CurveDesignError as error:
            raise CurveDesignError(f"With the candidate {name}: {error}") from None
        arms_by_shape.append(with_shape.arms)
        starts_by_shape.append(with_shape.by_group(theta))
    return Candidates.of(arms_by_shape, starts_by_shape, regression.sizes)
