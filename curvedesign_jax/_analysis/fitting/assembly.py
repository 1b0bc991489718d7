"""Putting a regression together from observations. Each of them enters it once."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Int

from ..._curves.families import ESTIMATES
from ..._curves.model import Model, with_values
from ..._curves.noise import Noise, frozen_variance
from ..._estimation.arm import Arm, check_doses, observed_arm
from ..._estimation.best_fit import fit_separately
from ..._estimation.correlations import correlated
from ..._estimation.noise_model import reaches_zero
from ..._estimation.regression import Regression
from ..._formats.layouts.observations import Observations
from ..._runtime.errors import CurveDesignError
from ..._runtime.precision import float64
from ..options.fitting import FitOptions
from .covariates import check_covariates, columns_of_group, nested_factors


def _check_one_sign(arm: Arm) -> None:
    means = arm.data.means
    if arm.noise.vanishes_at_zero and reaches_zero(arm.data).any():
        raise CurveDesignError(
            f"The mean response of group {arm.name!r} reaches 0 near dose "
            f"{arm.doses[np.abs(means).argmin()]:.6g}, where a variance that is a power of the "
            "mean "
            "would be 0. Give the responses before their background is subtracted, or use a "
            "constant variance."
        )


def _arm(
    observations: Observations,
    name: str,
    rows: np.ndarray,
    models: Mapping[str, Model],
    options: FitOptions,
) -> Arm:
    model = models[name]
    family = ESTIMATES if observations.are_estimates else options.family_of(name)
    if clash := set(observations.covariates) & set(model.names):
        raise CurveDesignError(
            f"Covariate {clash.pop()!r} has the name of a parameter. Rename its column."
        )
    check_doses(name, model, observations.dose[rows], len(model.names))
    response = family.mean_responses(
        observations.response[rows, None],
        observations.size[rows],
        lambda k: f"The response in row {observations.places[rows[k]]}",
    )
    with float64():
        noise = Noise(family, variance=frozen_variance(options.variance_of(name)))
    return observed_arm(
        name,
        model,
        noise,
        observations.dose[rows],
        (response[:, 0], observations.size[rows], observations.spread[rows]),
        options.limits_of(models)[name],
        columns_of_group(observations, rows, nested_factors(observations, options.shared)),
    )


def _baseline(arms: Sequence[Arm], shared: Sequence[str]) -> list[str] | None:
    """What else the curves must share to be equal at dose 0; None if one parameter will not do.

    Which parameter that is can depend on the data: a falling curve starts at its top.
    """
    regression, theta = fit_separately(Regression(arms))
    if any(arm.family != arms[0].family for arm in arms):
        return None
    random = np.random.default_rng(0)
    names = {name for arm in arms for name in arm.model.estimated}
    factors = {name: random.uniform(0.9, 0.99) for name in sorted(names)}
    models = []
    involved = set()
    for arm, own in zip(arms, regression.by_group(theta), strict=True):
        # Shaken, since a fitted value of exactly 0 could hide another parameter's part.
        values = {
            name: x * factors[name] for name, x in zip(arm.model.estimated, own[:, 0], strict=False)
        }
        models.append(with_values(arm.model, values))
        gradient = np.abs(models[-1].gradient(0.0))
        involved |= {
            name
            for name, x in zip(values, gradient, strict=True)
            if not x <= 1e-12 * gradient.max()
        }
    missing = sorted(involved - set(shared))
    if len(missing) > 1 or any(involved - set(arm.model.estimated) for arm in arms):
        return None
    common = {name: factors[name] / 2 for name in involved}
    at_zero = [with_values(model, common)(0.0) for model in models]
    return missing if np.allclose(at_zero, at_zero[0], 1e-9, 0) else None


def _with_controls(
    observations: Observations, models: Mapping[str, Model], options: FitOptions
) -> tuple[dict[str, np.ndarray], list[str], list[str]]:
    """Each group's rows, the parameters that a control arm makes them share, and a note."""
    rows = {name: observations.groups[name] for name in models}
    first = next(iter(models))
    if not observations.controls.size or len(models) == 1:
        return rows | {first: np.append(rows[first], observations.controls)}, [], []
    lead = f"The {observations.controls.size} control rows serve every group"
    copies = [
        _arm(observations, k, np.append(x, observations.controls), models, options)
        for k, x in rows.items()
    ]
    baseline = None
    if not options.candidates and (baseline := _baseline(copies, [])) is None:
        baseline = _baseline(copies, options.shared)
    if baseline is not None:
        how = f"the curves share {baseline[0]}, and " if baseline else ""
        note = f"{lead}: {how}the controls count once, with {first}."
        return rows | {first: np.append(rows[first], observations.controls)}, baseline, [note]
    controls = np.sort(observations.controls)
    dealt = {
        name: np.append(own, controls[k :: len(rows)]) for k, (name, own) in enumerate(rows.items())
    }
    note = (
        f"{lead}. These models have no common baseline to share, so the rows are dealt out to the "
        "groups in turn, and each counts once."
    )
    return dealt, [], [note]


def assemble(
    observations: Observations, models: Mapping[str, Model], options: FitOptions
) -> tuple[Regression, list[Int[np.ndarray, " rows"]], list[str], list[str]]:
    """Build the regression of some groups, and check that their data suffice for it.

    Returns:
        The regression; the positions of each group's rows among the observations; the shared
        parameters that the user chose, and that can be tested; and notes for the user.
    """
    for name in models:
        if not observations.dose[observations.groups[name]].any():
            raise CurveDesignError(
                f"Group {name!r} has too few doses: only dose 0. If it is a control arm of the "
                f"other groups, give --control {name}."
            )
    rows, baseline, notes = _with_controls(observations, models, options)
    nested = nested_factors(observations, options.shared)
    notes += [
        f"The groups have other levels of {name}. Its effects are estimated within each group, "
        "whose curve is the mean over its own levels."
        for name in nested
    ]
    asked = [name for name in dict.fromkeys(options.shared) if name not in nested]
    covariates = [
        key for key in observations.covariates if key in asked or key.rpartition("[")[0] in asked
    ]
    chosen = [x for x in asked if not any(key.partition("[")[0] == x for key in covariates)]
    shared = list(dict.fromkeys([*baseline, *chosen, *covariates]))
    arms = [_arm(observations, name, own, models, options) for name, own in rows.items()]
    if observations.covariance is not None:
        arms = correlated(arms, list(rows.values()), observations.covariance)
    regression = Regression(
        arms, shared, options.pooled, options.target_function, min_cells=options.min_cells
    )
    regression.check_data(as_candidate=bool(options.candidates))
    for arm in arms:
        _check_one_sign(arm)
    if observations.covariates:
        check_covariates(arms, regression.shared)
    tested = [x for x in chosen if x not in baseline and x in regression.shared]
    return regression, list(rows.values()), tested, notes
