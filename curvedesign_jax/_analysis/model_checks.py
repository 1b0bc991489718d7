"""Are the curves right? Lack of fit, and whether parameters may be shared."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._curves.model import Model
from .._curves.roles import DoseLike, Midpoint
from .._curves.shape import shape_of
from .._estimation.system import covariance_root
from .arm import Arm
from .best_fit import shared_starts
from .comparison import Comparison
from .evidence import Evidence
from .intervals import t_intervals, t_quantile
from .settings import Settings
from .units import Linearised, orthonormal, runs

_DRAWS = 20_000
Test = dict[str, Any]


def f_test(gain: float, count: float, rest: float | None = None, freedom: float = 0.0) -> Test:
    """The F test of a gain in the sum of squares against the rest; without one, the χ² test."""
    from scipy import special

    gain = max(float(gain), 0.0)
    if rest is None:
        p = special.chdtrc(count, gain)
        return {"test": "likelihood ratio", "statistic": gain, "df": [count], "p_value": float(p)}
    ratio = gain / count / max(rest / freedom, 1e-300)
    p = special.fdtrc(count, freedom, ratio)
    return {
        "test": "F",
        "statistic": float(ratio),
        "df": [count, round(freedom)],
        "p_value": float(p),
    }


def _pure_error(arm: Arm, weights: np.ndarray) -> tuple[float, int, float]:
    """With a free mean at each dose beside the covariates: the squares between the cells, the
    parameters, and the squares within the cells.
    """
    within = float(weights @ arm.data.within[:, 0, 0])
    if not arm.covariates or arm.family.is_counted:
        return 0.0, arm.doses.size, within
    index = np.unique(arm.doses, return_inverse=True)[1]
    counts = arm.counts * weights
    columns = np.c_[arm.data.means[:, 0], arm.data.cells.covariates[:, :, 0, 0].T]
    means = np.array([np.bincount(index, counts * x) for x in columns.T]) / np.bincount(
        index, counts
    )
    centred = (columns - means.T[index]) * np.sqrt(counts)[:, None]
    solution, _, rank, _ = np.linalg.lstsq(centred[:, 1:], centred[:, 0])
    return ((centred[:, 0] - centred[:, 1:] @ solution) ** 2).sum(), index.max() + 1 + rank, within


def beside_units(model: Linearised, columns: np.ndarray) -> tuple[np.ndarray, int]:
    """Columns less their part that each unit's own curves could fit; and their parameters."""
    left = columns.copy()
    rank = 0
    for own in runs(model.unit * (model.group.max() + 1) + model.group):
        basis = orthonormal(model.basis[own])[0]
        left[own] -= basis @ (basis.T @ columns[own])
        rank += basis.shape[1]
    return left, rank


def _lack_of_fit_by_unit(model: Linearised) -> Test | None:
    """The test against how the units differ from their own curves."""
    index = np.unique([model.group, model.dose], return_inverse=True, axis=1)[1].reshape(-1)
    count = index.max() + 1
    if model.unit.size * count > 20_000_000:
        return None
    dummies = (index[:, None] == np.arange(count)) * model.root[:, None]
    left, spent = beside_units(
        model, np.c_[model.residual, dummies / np.linalg.norm(dummies, axis=0).clip(1e-300)]
    )
    basis, values, _ = orthonormal(left[:, 1:])
    basis = basis[:, values > 1e-6]
    gain = ((basis.T @ left[:, 0]) ** 2).sum()
    freedom = model.unit.size - spent - basis.shape[1]
    if min(basis.shape[1], freedom) < 1:
        return None
    return f_test(gain, basis.shape[1], left[:, 0] @ left[:, 0] - gain, freedom)


def lack_of_fit(evidence: Evidence) -> Test | None:
    """The test of the curves against a free mean at each dose; None unless doses are replicated."""
    regression = evidence.regression
    fits = evidence.estimate
    if evidence.seen.units is not None:
        return _lack_of_fit_by_unit(evidence.by_unit(evidence.seen.units))
    if evidence.seen.are_estimates:
        count = round(regression.freedom.sum())
        scatter = fits.misfits.sum() + regression.data.within.sum()
        return f_test(scatter, count) if count > 0 else None
    if regression.scaled.any() != regression.scaled.all():
        return None
    expected = (
        regression.expected(fits.theta)[1] if regression.is_counted else regression.data.means
    )
    parts = []
    for k, arm in enumerate(regression.arms):
        variance = arm.family.variance(expected[: arm.doses.size, k, 0]) + 0 * arm.doses
        weights = fits.relative[: arm.doses.size, k, 0] / np.where(
            variance > 1e-100, variance, np.inf
        )
        between, means, within = _pure_error(arm, weights)
        means -= (arm.data.cells.rows == 0).sum()
        parts.append((between, means, between + within, arm.size))
    between, means, pure, size = np.sum(parts, 0)
    count = round(means - regression.parameters)
    if count < 1 or size - means < 1:
        return None
    if regression.scaled.all():
        return f_test(fits.misfits.sum() - between, count, pure, size - means) if pure > 0 else None
    # With a cell for nearly every subject, as a numeric covariate gives, the deviance is not χ².
    return f_test(fits.misfits.sum(), count) if 2 * means <= size else None


def _differences(
    separate: Evidence, comparison: Comparison, names: Sequence[str], settings: Settings
) -> tuple[list[dict[str, Any]], Test]:
    """Simultaneous intervals for the contrasts of some parameters, and a test by the largest t."""
    from scipy.special import stdtr

    regression = separate.regression
    fits = separate.estimate
    pairs = list(zip(regression.arms, regression.slots, strict=True))
    slots = np.array([[own[arm.names.index(name)] for arm, own in pairs] for name in names])
    groups = np.arange(len(pairs))
    values = fits.theta[slots, groups]
    if separate.units is None or fits.moves is None:
        root = covariance_root(regression.system, regression.data.cells, fits.theta, fits.weights)
        estimates, errors, freedom, critical = t_intervals(
            regression,
            comparison,
            values,
            root[:, slots, groups],
            settings.alpha,
            _DRAWS,
            settings.random(3),
        )
    else:
        estimates = comparison.combined(values)
        moves = comparison.combined(fits.moves[:, slots, groups, 0].transpose(1, 2, 0))
        errors = np.linalg.norm(moves, axis=-1, keepdims=True)
        freedom = np.array([separate.units.freedom(each) for each in comparison.weights])[
            :, None, None
        ]
        critical = t_quantile(
            freedom.min(keepdims=True).ravel(), 1 - settings.alpha / 2 / errors.size
        )
    rows = [
        {
            "parameter": names[j],
            "weights": {
                a.name: float(w)
                for a, w in zip(regression.arms, comparison.weights[k], strict=True)
                if w
            },
            "estimate": float(estimate),
            "standard_error": float(errors[k, j, 0]),
            "lower": float(estimate - critical[0] * errors[k, j, 0]),
            "upper": float(estimate + critical[0] * errors[k, j, 0]),
        }
        for (k, j), estimate in np.ndenumerate(estimates[..., 0])
    ]
    t = np.abs(estimates) / (errors + 1e-300)
    p = min(2 * errors.size * stdtr(freedom, -t).min(), 1.0)
    return rows, {
        "test": "largest t",
        "statistic": float(t.max()),
        "df": [round(freedom.min())],
        "p_value": float(p),
    }


def _deviance_test(evidence: Evidence, separate: Evidence, names: Sequence[str]) -> Test:
    """Both models are judged with the weights of the separate curves."""
    apart = separate.estimate
    joint = separate.regression.changed(shared=[*separate.regression.shared, *names])
    starts = shared_starts(joint, joint.joined(separate.regression.by_group(apart.theta)))
    if set(evidence.regression.shared) == set(joint.shared):
        joint = evidence.regression
        starts = evidence.estimate.theta
    misfits = joint.descend(joint.data, starts, apart.weights).misfit.sum(0)
    gain = np.nanmin(misfits) - (apart.misfits / apart.variances).sum()
    freedom = separate.regression.freedom.sum()
    count = len(names) * (len(joint.arms) - 1)
    return f_test(gain, count, freedom if joint.scaled.all() else None, freedom)


def sharing_test(evidence: Evidence, comparison: Comparison, settings: Settings) -> Test | None:
    """The test of the user's shared parameters against separate curves, with their differences."""
    if not evidence.tested or len(evidence.rows) < 2 or (separate := evidence.separate) is None:
        return None
    rows, test = _differences(separate, comparison, evidence.tested, settings)
    if separate.units is None:
        test = _deviance_test(evidence, separate, evidence.tested)
    return test | {"shared": list(evidence.tested), "differences": rows}


def shift_parameter(model: Model, doses: np.ndarray) -> str | None:
    """The parameter that moves a curve along the log dose axis and does nothing else, if any."""
    if (shape := shape_of(model)) is not None:
        kind = Midpoint if shape.log_base else DoseLike
        named = [name for name in model.estimated if isinstance(shape.role(name), kind)]
        if named and (shape.from_zero or shape.log_base):
            return named[0]
    t = np.geomspace(doses[doses > 0].min(initial=abs(doses).max()), abs(doses).max(), 9)
    means = model(np.outer([1 - 1e-4, 1 + 1e-4], t))
    columns = np.c_[means[1] - means[0], model.gradient(t)]
    columns = columns / (np.linalg.norm(columns, axis=0) + 1e-300)
    cosines = np.abs(columns[:, 0] @ columns[:, 1:])
    return model.estimated[cosines.argmax()] if cosines.max() > 1 - 1e-9 else None


def shape_parameters(evidence: Evidence) -> list[str] | None:
    """Those that parallel curves have in common; None if the models cannot be shifts of another."""
    fits = evidence.fits
    first = fits[0].model
    if any(
        fit.model.estimated != first.estimated or shape_of(fit.model) != shape_of(first)
        for fit in fits
    ):
        return None
    shift = next(filter(None, (shift_parameter(fit.model, fit.doses) for fit in fits[:4])), None)
    return None if shift is None else [name for name in first.estimated if name != shift]


def parallel_test(evidence: Evidence, comparison: Comparison, settings: Settings) -> Test | None:
    """The test that the curves are shifts of one another in log dose, if it can be made."""
    names = shape_parameters(evidence)
    if names is None or (separate := evidence.separate) is None:
        return None
    if not (names := [name for name in names if name not in separate.regression.shared]):
        return {"test": "none", "p_value": 1.0}
    if separate.units is None:
        return _deviance_test(evidence, separate, names)
    return _differences(separate, comparison, names, settings)[1]
