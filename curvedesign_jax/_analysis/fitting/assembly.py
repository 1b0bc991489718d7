"""Putting a regression together from observations. Each of them enters it once."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ..._curves.families import ESTIMATES
from ..._curves.model import Model, with_values
from ..._curves.noise import Noise, frozen_variance
from ..._estimation.arm import Arm, check_doses, observed_arm
from ..._estimation.best_fit import fit_separately
from ..._estimation.correlations import with_correlations
from ..._estimation.noise_model import reaches_zero
from ..._estimation.regression import Regression
from ..._formats.layouts.observations import Observations
from ..._runtime.errors import CurveDesignError
from ..._runtime.precision import float64
from ..options.fitting import FitOptions
from .covariates import check_covariates, covariates_of_group, nested_factors

# Fitted values are multiplied by factors in this range, to stand for parameters in general.
_PERTURBATION_RANGE = (0.9, 0.99)
# A parameter whose gradient is below this share of the largest has no effect at that dose.
_NEGLIGIBLE_GRADIENT = 1e-12
# Responses that agree to this relative error are equal but for rounding.
_EQUALITY_TOLERANCE = 1e-9

_Positions = Int[np.ndarray, " rows"]


class Assembly(NamedTuple):
    """A regression, and how it was made from the observations.

    Attributes:
        regression: The groups' models with their data.
        rows: The positions of each group's rows among the observations.
        chosen_shared: The model parameters that the user chose to share, apart from a baseline that
            a common control arm makes the groups share anyway.
        notes: What the user should know about it.
    """

    regression: Regression
    rows: list[_Positions]
    chosen_shared: list[str]
    notes: list[str]


def _check_variance_is_positive(arm: Arm) -> None:
    """Refuse responses at which their variance function is not above 0."""
    if arm.noise.vanishes_at_zero and reaches_zero(arm.data).any():
        dose = arm.doses[np.abs(arm.data.means).argmin()]
        raise CurveDesignError(
            f"The mean response of group {arm.name!r} reaches 0 near dose {dose:.6g}, where a "
            "variance that is a power of the mean would be 0. Give the responses before their "
            "background is subtracted, or use a constant variance."
        )
    if arm.noise.variance is None:
        return
    with np.errstate(all="ignore"):
        weights = arm.noise.variance.weights(arm.data.cells.doses[:, 0], arm.data.means[:, 0], None)
    if (is_bad := ~((weights > 0) & np.isfinite(weights))).any():
        cell = is_bad.argmax()
        raise CurveDesignError(
            f"The variance function of group {arm.name!r} is not a number above 0 at dose "
            f"{arm.doses[cell]:.6g}, where the mean response is {arm.data.means[cell].item():.6g}. "
            "Add a floor to it."
        )


def _build_arm(
    observations: Observations,
    name: str,
    rows: _Positions,
    models: Mapping[str, Model],
    options: FitOptions,
) -> Arm:
    """Check the given rows of the group `name`, and join them to its model and its noise."""
    model = models[name]
    family = ESTIMATES if observations.are_estimates else options.family_of(name)
    if clashes := set(observations.covariates) & set(model.names):
        raise CurveDesignError(
            f"Covariate {clashes.pop()!r} has the name of a parameter. Rename its column."
        )
    # This only refuses doses below 0. Whether they are enough is checked for the whole regression.
    check_doses(name, model, observations.dose[rows], len(model.names))
    response = family.mean_responses(
        observations.response[rows, None],
        observations.size[rows],
        lambda k: f"The response in row {observations.places[rows[k]]}",
    )
    with float64():
        noise = Noise(family, variance=frozen_variance(options.variance_of(name)))
    limits = options.limits_of(models)[name]
    nested = nested_factors(observations, options.shared)
    return observed_arm(
        name,
        model,
        noise,
        observations.dose[rows],
        (response[:, 0], observations.size[rows], observations.spread[rows]),
        limits,
        covariates_of_group(observations, rows, nested),
    )


def _baseline_to_share(arms: Sequence[Arm], shared: Sequence[str]) -> list[str] | None:
    """Find what the curves must share, beside `shared`, to be equal at dose 0.

    The parameter can depend on the data, since a falling curve starts at its top. So each curve is
    fitted first.

    Returns:
        A list with the name of one parameter, or an empty one if `shared` is enough already. None
        if sharing one more parameter would not make the curves equal there.
    """
    regression, theta = fit_separately(Regression(arms))
    if any(arm.family != arms[0].family for arm in arms):
        return None
    random = np.random.default_rng(0)
    names = {name for arm in arms for name in arm.model.estimated}
    factors = {name: random.uniform(*_PERTURBATION_RANGE) for name in sorted(names)}
    models = []
    acting_at_zero = set()
    for arm, estimates in zip(arms, regression.by_group(theta), strict=True):
        # The values are perturbed, since a special one could hide another parameter's effect. The
        # coefficients of the covariates come last, and are left out.
        pairs = zip(arm.model.estimated, estimates[:, 0], strict=False)
        values = {name: value * factors[name] for name, value in pairs}
        model = with_values(arm.model, values)
        models.append(model)
        gradient = np.abs(model.gradient(0.0))
        acting_at_zero |= {
            name
            for name, derivative in zip(values, gradient, strict=True)
            if not derivative <= _NEGLIGIBLE_GRADIENT * gradient.max()
        }
    to_share = sorted(acting_at_zero - set(shared))
    if len(to_share) > 1 or any(acting_at_zero - set(arm.model.estimated) for arm in arms):
        return None
    # Parameters of one name may mean different things in different models, so try any common value.
    common_values = {name: factors[name] / 2 for name in acting_at_zero}
    at_zero = [with_values(model, common_values)(0.0) for model in models]
    are_equal = np.allclose(at_zero, at_zero[0], rtol=_EQUALITY_TOLERANCE, atol=0)
    return to_share if are_equal else None


def _assign_controls(
    observations: Observations, models: Mapping[str, Model], options: FitOptions
) -> tuple[dict[str, _Positions], list[str], list[str]]:
    """Add the rows of a control arm that serves every group to the groups, each row once.

    If the curves can share their baseline, all control rows go to the first group, and the others
    profit through that parameter. Otherwise the rows are divided among the groups.

    Returns:
        The positions of each group's rows, the parameters that the control arm makes the groups
        share, and notes for the user.
    """
    rows = {name: observations.groups[name] for name in models}
    first = next(iter(models))
    all_in_first = rows | {first: np.append(rows[first], observations.controls)}
    if not observations.controls.size or len(models) == 1:
        return all_in_first, [], []
    lead = f"The {observations.controls.size} control rows serve every group"
    arms_with_controls = [
        _build_arm(observations, name, np.append(positions, observations.controls), models, options)
        for name, positions in rows.items()
    ]
    baseline = None
    if not options.candidates:
        baseline = _baseline_to_share(arms_with_controls, [])
        if baseline is None:
            baseline = _baseline_to_share(arms_with_controls, options.shared)
    if baseline is not None:
        sharing = f"the curves share {baseline[0]}, and " if baseline else ""
        note = f"{lead}: {sharing}the controls are counted once, in group {first}."
        return all_in_first, baseline, [note]
    controls = np.sort(observations.controls)
    divided = {
        name: np.append(positions, controls[k :: len(rows)])
        for k, (name, positions) in enumerate(rows.items())
    }
    note = (
        f"{lead}. These models have no common baseline to share, so the rows are dealt out to the "
        "groups in turn, and each is counted once."
    )
    return divided, [], [note]


def _split_shared(
    observations: Observations, shared: Sequence[str], nested: Sequence[str]
) -> tuple[list[str], list[str]]:
    """Split the user's `shared` names into model parameters and covariate columns.

    A factor stands for all its columns, which are named like `site[north]`. The `nested` factors
    cannot be shared, and are left out.
    """
    names = [name for name in dict.fromkeys(shared) if name not in nested]
    columns = [
        column
        for column in observations.covariates
        if column in names or column.rpartition("[")[0] in names
    ]
    covariates = {column.partition("[")[0] for column in columns}
    return [name for name in names if name not in covariates], columns


def assemble(
    observations: Observations, models: Mapping[str, Model], options: FitOptions
) -> Assembly:
    """Build the regression of the groups in `models`, and check that their data suffice for it."""
    for name in models:
        if not observations.dose[observations.groups[name]].any():
            raise CurveDesignError(
                f"Group {name!r} has too few doses: only dose 0. If it is a control arm of the "
                f"other groups, give --control {name}."
            )
    rows, baseline, notes = _assign_controls(observations, models, options)
    nested = nested_factors(observations, options.shared)
    notes += [
        f"The groups have different levels of {name}. Its effects are estimated within each group, "
        "and each curve is the mean over the levels of its own group."
        for name in nested
    ]
    parameters, covariates = _split_shared(observations, options.shared, nested)
    shared = list(dict.fromkeys([*baseline, *parameters, *covariates]))
    arms = [
        _build_arm(observations, name, positions, models, options)
        for name, positions in rows.items()
    ]
    if observations.covariance is not None:
        arms = with_correlations(arms, list(rows.values()), observations.covariance)
    regression = Regression(
        arms, shared, options.pooled, options.target_function, min_cells=options.min_cells
    )
    regression.check_data(as_candidate=bool(options.candidates))
    for arm in arms:
        _check_variance_is_positive(arm)
    if observations.covariates:
        check_covariates(arms, regression.shared)
    chosen = [name for name in parameters if name not in baseline and name in regression.shared]
    return Assembly(regression, list(rows.values()), chosen, notes)
