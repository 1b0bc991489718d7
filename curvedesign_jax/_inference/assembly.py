"""Putting a regression together: from observations, or from a study and its design."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._formats.observations import Observations
from .._problem.frozen import target_snapshot
from .._problem.group import Group
from .._problem.model import Model, own_mean, values_of
from .._problem.problem import Problem
from .._runtime.errors import CurveDesignError
from .._runtime.precision import float64, in_float64
from .._theory.targets import function_target
from .._theory.task import Atoms
from .curve import Curve, as_model
from .data_sets import Estimate
from .families import check_possible, proportions
from .limits import check_limits
from .regression import Regression
from .sample import planned, summarise

# The built-in models whose value at dose 0 is one of their parameters.
_BASELINES = dict.fromkeys(("linear", "quadratic", "emax", "sigmoid_emax", "beta"), "e0") | {
    "polynomial": "b0"
}


def check_constant_variance(problem: Problem) -> None:
    """Refuse responses that the analysis does not cover."""
    for group in problem.groups:
        if group.variance is not None:
            raise CurveDesignError(
                f"Group {group.name!r} has a variance function, which is for design only. Remove "
                "it: analysis and simulation need a constant variance in each normal group."
            )


def _baseline(models: Sequence[Model]) -> str | None:
    """The parameter that is every model's value at dose 0, if they have the same one."""
    names = {
        _BASELINES.get(mean.study.get("model", "")) if (mean := own_mean(m)) else None
        for m in models
    }
    name = names.pop() if len(names) == 1 else None
    return name if all(name in model.estimated for model in models) else None


def _check_covariates(curves: Sequence[Curve], shared: Sequence[str]) -> None:
    """Refuse a covariate whose effect in some group cannot be told from that group's level."""
    names = list(curves[0].sample.covariates)
    own = [name for name in names if name not in shared]
    tables = [np.transpose([np.ones(c.doses.size), *c.sample.covariates.values()]) for c in curves]
    together = np.vstack([table - table.mean(0) for table in tables])[:, 1:]
    cases = [
        (table[:, [0, *(1 + names.index(x) for x in own)]], ["", *own], c.name)
        for table, c in zip(tables, curves, strict=True)
    ]
    for table, labels, group in [*cases, (together, names, None)]:
        scaled = table / (np.abs(table).max(0, initial=0.0) + 1e-300)
        lost = [
            x for k, x in enumerate(labels) if np.linalg.matrix_rank(scaled[:, : k + 1], 1e-8) <= k
        ]
        if lost and group is not None:
            raise CurveDesignError(
                f"In group {group!r}, covariate {lost[0]} does not vary, or only as the others do, "
                "so its effect there is unknown. List the covariate in shared, or leave it out."
            )
        if lost:
            raise CurveDesignError(
                f"Covariate {lost[0]} varies only with the groups or the other covariates, so its "
                "effect cannot be told from theirs. Leave it out."
            )


def regression_of(
    seen: Observations,
    groups: Mapping[str, tuple[Any, str]],
    shared: Sequence[str],
    limits: Any,
    pooled: bool,
    target: Any,
) -> tuple[Regression, list[str], list[str]]:
    """The checked regression of groups with their model and family.

    Returns:
        It, the shared parameters that the user chose and that can be tested, and notes.
    """
    every = {name: np.append(seen.groups[name], seen.controls) for name in groups}
    models = {name: as_model(model, seen.dose[every[name]]) for name, (model, _) in groups.items()}
    limits, notes = check_limits(limits, list(models.items())), []
    covariates = [
        key for key in seen.covariates if key in shared or key.rpartition("[")[0] in shared
    ]
    tested = [
        name
        for name in dict.fromkeys(shared)
        if not any(x.partition("[")[0] == name for x in covariates)
    ]
    shared, rows = [*tested, *covariates], every
    if seen.controls.size and len(groups) > 1:
        lead = f"The {seen.controls.size} control rows serve every group"
        if baseline := _baseline(list(models.values())):
            first = next(iter(groups))
            rows = dict(seen.groups) | {first: every[first]}
            shared, tested = (
                list(dict.fromkeys([baseline, *shared])),
                [x for x in tested if x != baseline],
            )
            notes.append(
                f"{lead}: the curves share {baseline}, and the controls count once, with {first}."
            )
        else:
            notes.append(
                f"{lead}. These models have no common baseline to share, so each fit has a copy, "
                "which makes the bounds near dose 0 wider than they need be."
            )
    curves = []
    for name, (_, family) in groups.items():
        own = rows[name]
        if not seen.dose[seen.groups[name]].any():
            raise CurveDesignError(
                f"Group {name!r} has too few doses: only dose 0. If it is a control arm of the "
                f"other groups, give --control {name}."
            )
        response = proportions(
            family,
            seen.response[own][None],
            seen.size[own],
            lambda k, own=own: f"The response in row {seen.places[own[k]]}",  # type: ignore[misc]
        )
        columns = {key: values[own] for key, values in seen.covariates.items()}
        if clash := set(columns) & set(models[name].names):
            raise CurveDesignError(
                f"Covariate {clash.pop()!r} has the name of a parameter. Rename its column."
            )
        sample = summarise(
            seen.dose[own], response, family, seen.size[own], seen.spread[own].sum(), columns
        )
        curves.append(Curve(name, models[name], sample, limits, family))
        check_possible(curves[-1])
    regression = Regression(curves, shared, pooled, target)
    regression.check_data()
    if seen.covariates:
        _check_covariates(curves, shared)
    return regression, tested, notes


def target_positions(regression: Regression, levels: Any, effects: Any) -> np.ndarray:
    """The z of a target other than the curve: its levels, effects, or entries' positions."""
    if regression.target is None:
        return np.asarray(effects if levels is None else levels)
    with float64():
        curve = regression.curves[0]
        function = target_snapshot(regression.target, curve.model)
        return np.arange(float(in_float64(function_target, curve.frozen, function)[0].size))


def planned_regression(
    problem: Problem, groups: Sequence[Group], counted: Sequence[Atoms], limits: Any
) -> tuple[Regression, Estimate]:
    """The regression of a trial with doses and counts, and the truth: these groups' guesses."""
    limits, curves, truths = check_limits(limits, [(str(g.name), g.model) for g in groups]), [], []
    for group, (points, counts) in zip(groups, counted, strict=True):
        if group.observed is not None:
            points = np.append(points, group.observed.points)
            counts = np.append(counts, np.round(group.observed.counts))
        doses, index = np.unique(points[counts > 0], return_inverse=True)
        curve = Curve(
            str(group.name),
            group.model,
            planned(doses, np.bincount(index, counts[counts > 0])),
            limits,
            group.family,
        )
        truths.append(np.array([values_of(group.model)[key] for key in curve.names]))
        curves.append(curve := curve.holding(truths[-1]))
        for key, value, lower, upper in zip(
            curve.names, truths[-1], curve.lower, curve.upper, strict=True
        ):
            if not lower <= value <= upper:
                raise CurveDesignError(
                    f"{curve.name}.{key} = {value:g} is outside the limits of its fit, {lower:g} "
                    f"to {upper:g}. Give limits that hold it."
                )
    # Designs with similar numbers of doses compile once.
    frame = (
        4 * -(-max(c.doses.size for c in curves) // 4),
        max(np.abs(c.doses).max() for c in curves),
    )
    target = problem.target if callable(problem.target) else None
    regression = Regression(curves, problem.shared, False, target, frame)
    regression.check_data()
    variances = np.array([[float(group.sigma) ** 2] for group in groups])
    theta = regression.joined([each[:, None] for each in truths])
    return regression, Estimate(theta, 0 * variances, variances, np.ones(1, bool), np.zeros(1))
