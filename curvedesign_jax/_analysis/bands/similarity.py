"""Comparing fitted groups: the band or the intervals of their contrasts, and the tests."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._planning.diagnosis import no_target_dose
from ..._runtime.errors import CurveDesignError
from ..contrasts import Comparison, contrasts_with_errors, differences
from ..dose_grid import highest
from ..fitting.candidates import check_plateaus
from ..fitting.fitted_groups import FittedGroups
from ..fitting.parallel import shape_parameters
from ..results.fields import Band, SimilarityTest
from ..settings import Settings
from .floors import scales
from .likelihood.ratio import Likelihood
from .margin_test import MarginTest
from .methods import FOR_ANALYSIS, Banding, Bands

# The doses between its neighbours at which the widest point of a likelihood band is sought.
_BETWEEN = 16


class SimilarityResults(NamedTuple):
    """The tests by name, and the figures of each contrast and of each group's target dose."""

    tests: dict[str, SimilarityTest]
    comparisons: tuple[dict[str, Any], ...]
    target_doses: tuple[dict[str, Any], ...] = ()


def _banding(fitted: FittedGroups, comparison: Comparison, settings: Settings) -> Banding:
    return Banding(
        fitted.regression,
        comparison,
        settings,
        fitted.estimate,
        FOR_ANALYSIS,
        fitted.units,
        fitted.candidates,
    )


def _bands(fitted: FittedGroups, banding: Banding, stream: int) -> Bands:
    with np.errstate(over="ignore", invalid="ignore"):
        return banding(fitted.regression.data, fitted.estimate, banding.settings.random(stream))


def _named(fitted: FittedGroups, weights: np.ndarray) -> dict[str, float]:
    pairs = zip(fitted.fits, weights, strict=True)
    return {fit.name: float(weight) for fit, weight in pairs if weight}


def _is_within(settings: Settings, lower: float, upper: float) -> bool | None:
    return None if settings.margin is None else bool(settings.reach.holds(lower, upper))


def _test(name: str, settings: Settings, ends: np.ndarray, failed: int = 0) -> SimilarityTest:
    """The test that all bounds are within the margin. A bound that is NaN shows nothing."""
    lower = np.nan_to_num(ends[0], nan=-np.inf, neginf=-np.inf).min()
    upper = np.nan_to_num(ends[1], nan=np.inf, posinf=np.inf).max()
    figures = np.array([max(-lower, upper), lower, upper])
    with np.errstate(over="ignore"):
        least, *bounds = (np.exp(figures) if settings.ratios else figures).tolist()
    return SimilarityTest(
        name, _is_within(settings, lower, upper), least, *bounds, failed_refits=failed
    )  # type: ignore[misc]


def _wald_extremes(
    fitted: FittedGroups,
    comparison: Comparison,
    mesh: np.ndarray,
    factor: np.ndarray,
    trusted: np.ndarray,
    floors: np.ndarray,
) -> Float[np.ndarray, "2 contrasts"]:
    """The lowest and highest of each contrast ± `factor` standard errors, or their floors."""

    def edges(doses: np.ndarray) -> np.ndarray:
        difference, error = contrasts_with_errors(
            fitted.regression, comparison.at(doses), fitted.estimate
        )
        half = factor * scales(error, floors)
        return np.concatenate([half - difference, half + difference])

    reach = highest(edges, mesh)[0].reshape(2, -1) if np.isfinite(factor).all() else np.inf
    return np.where(trusted.ravel(), reach, np.inf) * [[-1], [1]]


def _likelihood_extremes(
    fitted: FittedGroups, banding: Banding, bands: Bands
) -> Float[np.ndarray, "2 contrasts"]:
    grid = banding.comparison.z
    extremes = []
    for k, own in enumerate(bands.ends[..., 0].swapaxes(0, 1)):
        tops = np.array([[own[0].argmin()], [own[1].argmax()]])
        between = np.interp(tops + np.linspace(-1, 1, _BETWEEN), np.arange(grid.size), grid).ravel()
        finer = banding.comparison.only([k]).at(between)
        edges = banding.edges(fitted.regression.data, fitted.estimate, bands.critical, finer)
        both = np.c_[own, edges.ends[:, 0, :, 0]]
        extremes.append((both[0].min(), both[1].max()))
    return np.transpose(extremes)


def largest_differences(
    fitted: FittedGroups, comparison: Comparison
) -> tuple[np.ndarray, np.ndarray]:
    """The largest size of each contrast of the fitted curves on a mesh, and its dose."""

    def sizes(doses: np.ndarray) -> np.ndarray:
        return np.abs(differences(fitted.regression, comparison.at(doses), fitted.estimate))

    return highest(sizes, comparison.z)


def curve_bands(
    fitted: FittedGroups, comparison: Comparison, settings: Settings
) -> tuple[Banding, Bands]:
    """The band of the curves' contrasts."""
    difference, error = contrasts_with_errors(fitted.regression, comparison, fitted.estimate)
    if not (finite := np.isfinite(difference + error).all((0, 2))).all():
        raise CurveDesignError(
            f"A fitted curve is not finite at dose {comparison.z[finite.argmin()]:.6g}. Narrow "
            "the region."
        )
    banding = _banding(fitted, comparison, settings)
    return banding, _bands(fitted, banding, 0)


def band_of(banding: Banding, bands: Bands) -> Band:
    """The band, as its user sees it."""
    rows = slice(None) if len(bands.estimate) > 1 else 0
    lower, upper = bands.ends[:, rows, :, 0]
    critical = bands.critical.item()
    return Band(
        banding.comparison.z,
        bands.estimate[rows, :, 0],
        lower,
        upper,
        critical,
        bands.failed,
        banding.settings.band,
    )


def _tests_of_one_shape(
    fitted: FittedGroups, banding: Banding, bands: Bands, mesh: np.ndarray, largest: float
) -> list[SimilarityTest]:
    regression = fitted.regression
    comparison = banding.comparison
    settings = banding.settings
    pointwise = _wald_extremes(
        fitted, comparison, mesh, bands.one_sided[:, :1], bands.trusted, 0 * bands.floors
    )
    least = np.inf
    p = None if settings.margin is None else 1.0
    failed = 0
    if len(regression.arms) > 1 and np.isfinite(pointwise).all():
        test = MarginTest(
            regression, comparison, regression.data, fitted.estimate, settings, fitted.units
        )
        least, p, failed = test.smallest_margin(largest, np.abs(pointwise).max(0))
    similar = None if p is None else p <= settings.alpha
    return [
        _test("pointwise", settings, pointwise),
        SimilarityTest("bootstrap", similar, least, None, None, p, failed),
    ]


def tests_for_each_shape(
    fitted: FittedGroups, banding: Banding, bands: Bands
) -> list[SimilarityTest]:
    """The test of the band for each candidate as every group's shape, with the same C."""
    assert fitted.candidates is not None
    regression = fitted.regression
    found = []
    for number in range(len(fitted.candidates.parts[0])):
        alone = fitted.candidates.only(number)
        likelihood = Likelihood(regression, banding.comparison, fitted.estimate, alone)
        ends = likelihood.edges(regression.data, fitted.estimate, bands.critical, 2).ends
        found.append(_test("band", banding.settings, ends))
    return found


def compare_curves(
    fitted: FittedGroups,
    banding: Banding,
    bands: Bands,
    mesh: np.ndarray,
    largest: tuple[np.ndarray, np.ndarray],
) -> SimilarityResults:
    """The tests, and each contrast's figures."""
    comparison = banding.comparison
    settings = banding.settings
    if settings.over_shapes:
        # Its nodes limit its accuracy more than its doses do.
        extremes = np.array([bands.ends[0].min((1, 2)), bands.ends[1].max((1, 2))])
    elif settings.band == "likelihood":
        extremes = _likelihood_extremes(fitted, banding, bands)
    else:
        extremes = _wald_extremes(
            fitted, comparison, mesh, bands.critical, bands.trusted, bands.floors
        )
    tests = [_test("band", settings, extremes, bands.failed)]
    if not settings.over_shapes:
        tests += _tests_of_one_shape(fitted, banding, bands, mesh, float(largest[0].max()))
    comparisons = tuple(
        {
            "weights": _named(fitted, comparison.weights[k]),
            "max_difference": float(largest[0][k]),
            "dose": float(largest[1][k]),
            "lower": float(lower),
            "upper": float(upper),
            "similar": _is_within(settings, lower, upper),
        }
        for k, (lower, upper) in enumerate(extremes.T)
    )
    return SimilarityResults({each.name: each for each in tests}, comparisons)


def _intervals(fitted: FittedGroups, comparison: Comparison, settings: Settings) -> Bands:
    """The intervals, with an infinite end wherever the data set no bound."""
    bands = _bands(fitted, _banding(fitted, comparison, settings), 2)
    is_unbounded = bands.is_open | (~bands.trusted & (settings.band == "wald"))
    infinite = np.array([-np.inf, np.inf])[:, None, None, None]
    return bands._replace(ends=np.where(is_unbounded, infinite, bands.ends))


def _rows(
    fitted: FittedGroups, comparison: Comparison, settings: Settings, bands: Bands, scaled: str
) -> list[dict[str, Any]]:
    """The figures of each contrast at each z. `scaled` names the estimate's exponential."""
    rows = []
    key = {"potency": "level", "target_dose": "effect", "shift": "response"}.get(comparison.target)
    for (k, j), estimate in np.ndenumerate(bands.estimate[..., 0]):
        ends = bands.ends[:, k, j, 0]
        row: dict[str, Any] = {"weights": _named(fitted, comparison.weights[k])}
        row |= {key: float(comparison.z[j])} if key else {"entry": j}
        error = np.nan if settings.over_shapes else bands.error[k, j, 0]
        row |= {"estimate": float(estimate), "standard_error": float(error)}
        if settings.ratios:
            row[scaled] = float(np.exp(estimate))
        with np.errstate(over="ignore"):
            row["lower"], row["upper"] = (np.exp(ends) if settings.ratios else ends).tolist()
        row["open"] = np.array(["lower", "upper"])[bands.is_open[:, k, j, 0]].tolist()
        rows.append(row | {"similar": _is_within(settings, *ends)})
    return rows


def _target_doses(
    fitted: FittedGroups, comparison: Comparison, settings: Settings, bands: Bands
) -> tuple[dict[str, Any], ...]:
    each = comparison._replace(weights=np.eye(len(fitted.fits)))
    if len(fitted.fits) > 1:
        bands = _intervals(fitted, each, settings)
    found = []
    fits = [fit for fit in fitted.fits for _ in comparison.z]
    for fit, row in zip(fits, _rows(fitted, each, settings, bands, "dose"), strict=True):
        outside = not fit.doses[fit.doses > 0].min(initial=np.inf) <= row["dose"] <= fit.doses.max()
        own = {key: x for key, x in row.items() if key not in ("weights", "estimate", "similar")}
        found.append({"group": fit.name} | own | {"extrapolated": outside})
    return tuple(found)


def _as_shift(fitted: FittedGroups, comparison: Comparison, values: np.ndarray) -> Comparison:
    """Parallel curves without a plateau have a potency all the same: their shift in log dose.

    For any others that have no target at all, this raises the reason.
    """
    j, k, _ = np.argwhere(~np.isfinite(values))[0]
    fit = fitted.fits[k]
    reason = "gives the target no finite value. Change the target."
    if comparison.target != "function":
        top = np.abs(fit.doses).max()
        reason = no_target_dose(fit.model, fit.family, comparison.target, comparison.z[j], top)
    compares = len(fitted.fits) > 1 and np.allclose(comparison.weights.sum(1), 0)
    if (
        comparison.target == "potency"
        and compares
        and (names := shape_parameters(fitted)) is not None
    ):
        if set(names) <= set(fitted.regression.shared):
            middle = np.mean([np.average(each.means, weights=each.counts) for each in fitted.fits])
            return comparison._replace(target="shift", z=np.array([middle]))
        reason += f" For a parallel-line assay, give --shared {','.join(names)}."
    raise CurveDesignError(f"The fitted curve of group {fit.name!r} {reason}")


def compare_targets(
    fitted: FittedGroups, comparison: Comparison, settings: Settings
) -> tuple[SimilarityResults, float]:
    """The intervals of a target's contrasts, with their tests and each group's own; and their C."""
    values = fitted.regression.estimands(fitted.estimate, comparison.target, comparison.z)
    # One group without a target dose costs only its own contrasts, even if those are all.
    has_any = np.isfinite(values).any()
    if fitted.candidates is not None:
        names = list(fitted.modelling.candidates)
        check_plateaus(fitted.candidates, names, comparison, fitted.estimate)
    if not has_any and not np.isfinite(comparison.combined(values)).any():
        comparison = _as_shift(fitted, comparison, values)
    bands = _intervals(fitted, comparison, settings)
    with np.errstate(invalid="ignore"):
        tests = (
            _test("band", settings, bands.ends, bands.failed),
            _test("pointwise", settings, bands.bounds),
        )
    rows = tuple(_rows(fitted, comparison, settings, bands, "ratio"))
    has_doses = comparison.target in ("potency", "target_dose")
    doses = _target_doses(fitted, comparison, settings, bands) if has_doses else ()
    critical = bands.critical.item()
    return SimilarityResults(
        {x.name: x for x in tests if x.name in settings.tests}, rows, doses
    ), critical
