"""Comparing fitted groups: the band or the intervals of their contrasts, and the tests."""

from typing import Any, NamedTuple

import numpy as np

from .._planning.diagnosis import no_target_dose
from .._runtime.errors import CurveDesignError
from .analysis import Band, SimilarityTest
from .bootstrap import critical_values
from .contrasts import Weights, differences, with_errors
from .data_sets import Estimate, data_of
from .doses import highest, thinned_grid
from .fit import Fit
from .intervals import target_intervals
from .likelihood import THOROUGH, Likelihood
from .margin_test import smallest_margin
from .regression import Regression
from .settings import Settings

# The doses at which the likelihood band's critical value is simulated.
_CALIBRATED = 40
_DRAWS = 50_000


class Fitted(NamedTuple):
    """A regression with its best fit, and what to compare."""

    regression: Regression
    estimate: Estimate
    fits: list[Fit]
    weights: Weights
    settings: Settings

    def named(self, contrast: int) -> dict[str, float]:
        """A contrast's weights by group."""
        pairs = zip(self.fits, self.weights[contrast], strict=True)
        return {fit.name: float(weight) for fit, weight in pairs if weight}

    @property
    def errors_mean_nothing(self) -> np.ndarray:
        """For each contrast, whether one of its groups is separated, and so has errors near 0."""
        return (self.weights != 0) @ np.array([fit.separated for fit in self.fits])


def _test(name: str, settings: Settings, lower: Any, upper: Any, failed: int = 0) -> SimilarityTest:
    """The test that all bounds are within the margin. A bound that is NaN shows nothing."""
    lower, upper = (
        np.nan_to_num(lower, nan=-np.inf, neginf=-np.inf).min(),
        np.nan_to_num(upper, nan=np.inf, posinf=np.inf).max(),
    )
    least = max(-lower, upper)
    similar = None if settings.margin is None else bool(least < settings.reach)
    figures = np.exp([least, lower, upper]) if settings.ratios else (least, lower, upper)
    return SimilarityTest(name, similar, *map(float, figures), None, failed)  # type: ignore[call-arg, arg-type]


def _is_within(settings: Settings, lower: float, upper: float) -> bool | None:
    return (
        None
        if settings.margin is None
        else bool(-settings.reach < lower and upper < settings.reach)
    )


def _wald_extremes(found: Fitted, mesh: np.ndarray, factor: float) -> np.ndarray:
    """The lowest and highest of each contrast ± `factor` standard errors, as (2, contrasts)."""

    def edges(doses: np.ndarray) -> np.ndarray:
        difference, error = with_errors(found.regression, found.weights, found.estimate, doses)
        return np.concatenate([factor * error - difference, factor * error + difference])

    reach = (
        highest(edges, mesh)[0] if np.isfinite(factor) else np.full(2 * len(found.weights), np.inf)
    )
    return np.where(found.errors_mean_nothing, np.inf, reach.reshape(2, -1)) * [[-1], [1]]


def wald_band(found: Fitted, grid: np.ndarray) -> Band:
    """The paper's band: the estimate ± a bootstrap quantile of standard errors."""
    regression, estimate, _, weights, settings = found
    difference, error = (each[..., 0] for each in with_errors(regression, weights, estimate, grid))
    if not (finite := np.isfinite(difference + error).all(0)).all():
        raise CurveDesignError(
            f"A fitted curve is not finite at dose {grid[finite.argmin()]:.6g}. Narrow the region."
        )
    quantile, failed = critical_values(
        regression, weights, estimate, grid, settings.alpha, settings.replicates, settings.random(0)
    )
    half = np.where(error > 0, quantile, 0.0) * error
    rows = slice(None) if len(weights) > 1 else 0
    return Band(
        grid,
        difference[rows],
        (difference - half)[rows],
        (difference + half)[rows],
        quantile.item(),
        failed.item(),
    )


def _likelihood_band(found: Fitted, grid: np.ndarray) -> tuple[Band, np.ndarray]:
    """The likelihood band, and the extremes of each contrast's edges."""
    regression, estimate, _, weights, settings = found
    data, calibrated = data_of(regression.curves), thinned_grid(grid, _CALIBRATED)
    likelihood = Likelihood(regression, weights, estimate, calibrated, "curve")
    critical, failed = likelihood.critical_values(
        estimate, settings.alpha, settings.replicates, settings.random(0)
    )
    ends, extremes = likelihood.edges(data, estimate, critical, THOROUGH, grid).ends[..., 0], []
    for k, own in enumerate(ends.swapaxes(0, 1)):
        tops = np.array([[own[0].argmin()], [own[1].argmax()]])
        between = np.interp(tops + np.linspace(-1, 1, 16), np.arange(grid.size), grid).ravel()
        alone = Likelihood(regression, weights[[k]], None, between, "curve")
        finer = np.c_[own, alone.edges(data, estimate, critical, THOROUGH).ends[:, 0, :, 0]]
        extremes.append((finer[0].min(), finer[1].max()))
    difference, rows = (
        differences(regression, weights, estimate.theta, grid)[..., 0],
        slice(None) if len(weights) > 1 else 0,
    )
    band = Band(
        grid,
        difference[rows],
        ends[0][rows],
        ends[1][rows],
        critical.item(),
        failed.item(),
        "likelihood",
    )
    return band, np.transpose(extremes)


def largest_differences(found: Fitted, mesh: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The largest size of each contrast of the fitted curves, and its dose."""
    return highest(
        lambda t: np.abs(differences(found.regression, found.weights, found.estimate.theta, t)),
        mesh,
    )


def compare_curves(
    found: Fitted, mesh: np.ndarray, grid: np.ndarray, largest: tuple[np.ndarray, np.ndarray]
) -> dict[str, Any]:
    """The band, the three tests, and each contrast's figures."""
    regression, estimate, fits, weights, settings = found
    if settings.band == "likelihood":
        band, extremes = _likelihood_band(found, grid)
    else:
        band = wald_band(found, grid)
        extremes = _wald_extremes(found, mesh, band.critical_value)
    pointwise = _wald_extremes(found, mesh, settings.quantile)
    least, p, failed = np.inf, None if settings.margin is None else 1.0, 0
    if len(fits) > 1 and np.isfinite(pointwise).all():
        bracket = float(largest[0].max()), 1.2 * np.abs(pointwise).max(0)
        least, p, failed = smallest_margin(
            regression, weights, data_of(regression.curves), estimate, grid, settings, bracket
        )
    tests = [
        _test("band", settings, extremes[0], extremes[1], band.failed_refits),
        _test("pointwise", settings, *pointwise),
        SimilarityTest(
            "bootstrap", None if p is None else p <= settings.alpha, least, None, None, p, failed
        ),
    ]
    comparisons = tuple(
        {
            "weights": found.named(k),
            "max_difference": float(largest[0][k]),
            "dose": float(largest[1][k]),
        }
        | {
            "lower": float(lower),
            "upper": float(upper),
            "similar": _is_within(settings, lower, upper),
        }
        for k, (lower, upper) in enumerate(extremes.T)
    )
    return {"band": band, "tests": {each.name: each for each in tests}, "comparisons": comparisons}


def _intervals(found: Fitted, z: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray, int]:
    """The t intervals, the chosen ones as (2, contrasts, z), their open ends, and failed refits."""
    regression, estimate, _, weights, settings = found
    wald = target_intervals(
        regression,
        weights,
        estimate,
        z,
        settings.target,
        settings.alpha,
        settings.random(2),
        _DRAWS,
    )
    if settings.band == "wald":
        half = np.where(
            found.errors_mean_nothing[:, None], np.inf, (wald.critical * wald.error)[..., 0]
        )
        ends = wald.estimate[..., 0] + np.array([-half, half])
        return wald, ends, np.zeros(ends.shape, bool), 0
    likelihood = Likelihood(regression, weights, estimate, z, settings.target)
    critical, failed = likelihood.critical_values(
        estimate, settings.alpha, settings.replicates, settings.random(2)
    )
    ends, is_open = (
        each[..., 0]
        for each in likelihood.edges(data_of(regression.curves), estimate, critical, THOROUGH)
    )
    return (
        wald,
        np.where(is_open, np.array([-np.inf, np.inf])[:, None, None], ends),
        is_open,
        failed.item(),
    )


def _rows(found: Fitted, z: np.ndarray, intervals: tuple, scaled: str) -> list[dict[str, Any]]:
    """The figures of each contrast at each z. `scaled` names the estimate's exponential."""
    settings, (wald, ends, is_open, _) = found.settings, intervals
    key, rows = {"potency": "level", "target_dose": "effect"}.get(settings.target, "entry"), []
    for (k, j), estimate in np.ndenumerate(wald.estimate[..., 0]):
        row = {"weights": found.named(k), key: float(z[j]) if settings.ratios else j}
        row |= {"estimate": float(estimate), "standard_error": float(wald.error[k, j, 0])}
        row |= {scaled: float(np.exp(estimate))} if settings.ratios else {}
        row |= dict(
            zip(
                ("lower", "upper"),
                (np.exp(ends) if settings.ratios else ends)[:, k, j].tolist(),
                strict=True,
            )
        )
        row["open"] = [
            end for end, flag in zip(("lower", "upper"), is_open[:, k, j], strict=True) if flag
        ]
        rows.append(row | {"similar": _is_within(settings, *ends[:, k, j])})
    return rows


def _target_doses(found: Fitted, z: np.ndarray, intervals: tuple) -> tuple[dict[str, Any], ...]:
    rows = []
    fits = [fit for fit in found.fits for _ in z]
    for fit, row in zip(fits, _rows(found, z, intervals, "dose"), strict=True):
        outside = not fit.doses[fit.doses > 0].min(initial=np.inf) <= row["dose"] <= fit.doses.max()
        own = {key: x for key, x in row.items() if key not in ("weights", "estimate", "similar")}
        rows.append({"group": fit.name} | own | {"extrapolated": outside})
    return tuple(rows)


def compare_targets(found: Fitted, z: np.ndarray) -> dict[str, Any]:
    """The intervals of a target's contrasts, their two tests, and each group's own target doses."""
    regression, estimate, fits, weights, settings = found
    values = regression.estimands(estimate.theta, z, None, settings.target)[..., 0]
    if not np.isfinite(differences(regression, weights, estimate.theta, z, settings.target)).any():
        j, k = np.argwhere(~np.isfinite(values))[0]
        fit, reason = fits[k], "gives the target no finite value. Change the target."
        if settings.ratios:
            reason = no_target_dose(
                fit.model, fit.family, settings.target, z[j], np.abs(fit.doses).max()
            )
        raise CurveDesignError(f"The fitted curve of group {fit.name!r} {reason}")
    with np.errstate(over="ignore", invalid="ignore"):
        intervals = _intervals(found, z)
        wald, ends, _, failed = intervals
        half = np.where(
            found.errors_mean_nothing[:, None, None], np.inf, wald.one_sided(settings.alpha)
        )
        tests = (
            _test("band", settings, ends[0], ends[1], failed),
            _test("pointwise", settings, wald.estimate - half, wald.estimate + half),
        )
        result = {
            "tests": {each.name: each for each in tests},
            "comparisons": tuple(_rows(found, z, intervals, "ratio")),
        }
        if settings.ratios:
            each = found._replace(weights=np.eye(len(fits)))
            result["target_doses"] = _target_doses(
                each, z, intervals if len(fits) == 1 else _intervals(each, z)
            )
    return result
