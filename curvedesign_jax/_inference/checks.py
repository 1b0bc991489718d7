"""Is the model right? Lack of fit, overdispersion, and whether parameters may be shared."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._runtime.errors import CurveDesignError
from .best_fit import best_fit
from .contrasts import Weights
from .curve import Curve
from .data_sets import Estimate, data_of
from .fit import Fit
from .intervals import t_intervals
from .regression import Regression
from .sample import deviance
from .settings import Settings

# Pearson's statistic is χ² only in rows that expect at least this many events.
_EXPECTED = 1.0
_DRAWS = 20_000
_PLOTTED = 2_000


def _test(
    gain: float, count: int, rest: float | None = None, freedom: float = 0.0
) -> dict[str, Any]:
    """The F test of a gain in the sum of squares against the rest; without one, the χ² test."""
    from scipy import special

    gain = max(float(gain), 0.0)
    if rest is None:
        return {
            "test": "likelihood ratio",
            "statistic": gain,
            "df": [count],
            "p_value": float(special.chdtrc(count, gain)),
        }
    ratio = gain / count / max(rest / freedom, 1e-300)
    return {
        "test": "F",
        "statistic": ratio,
        "df": [count, round(freedom)],
        "p_value": float(special.fdtrc(count, freedom, ratio)),
    }


def _rows_of(curve: Curve) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's cell, mean and size. Rows of 0 and 1 tell nothing alone, and are pooled."""
    assert curve.sample.rows is not None
    cell, response, size = curve.sample.rows
    if curve.family == "binomial" and size.max() == 1:
        return np.arange(curve.doses.size), curve.sample.means[:, 0], curve.counts
    return cell, response[0], size


def check_noise(fits: Sequence[Fit]) -> None:
    """Refuse normal data that have none."""
    for fit in fits:
        if fit.family == "normal" and fit.sigma <= 1e-12 * np.abs(fit.means).max():
            raise CurveDesignError(
                f"Group {fit.name!r} lies exactly on its curve, so there is no noise to judge by. "
                "Check the response column."
            )


def residuals(regression: Regression, fits: Estimate) -> tuple[tuple[np.ndarray, np.ndarray], ...]:
    """Each group's doses with Pearson's residuals, for a sample of its rows if they are many."""
    found = []
    for curve, expected, sigma2 in zip(
        regression.curves, regression.expected(fits.theta)[1], fits.variances, strict=True
    ):
        cell, observed, size = _rows_of(curve)
        mean, some = expected[cell, 0], slice(None, None, 1 + cell.size // _PLOTTED)
        variance = {"binomial": mean * (1 - mean), "poisson": mean}.get(curve.family, sigma2)
        found.append(
            (
                curve.doses[cell][some],
                ((observed - mean) * np.sqrt(size / (variance + 1e-100)))[some],
            )
        )
    return tuple(found)


def _by_dose(curve: Curve) -> tuple[float, int]:
    """The deviance, and the parameters, of a free mean at each dose beside the covariates."""
    sample, index = curve.sample, np.unique(curve.doses, return_inverse=True)[1]
    if not sample.covariates or curve.family != "normal":
        return sample.within.item(), curve.doses.size
    columns = np.c_[sample.means, np.transpose(list(sample.covariates.values()))]
    totals = np.array([np.bincount(index, curve.counts * each) for each in columns.T]).T
    centred = (columns - (totals / np.bincount(index, curve.counts)[:, None])[index]) * np.sqrt(
        curve.counts
    )[:, None]
    solution, _, rank, _ = np.linalg.lstsq(centred[:, 1:], centred[:, 0])
    return sample.within.item() + (
        (centred[:, 0] - centred[:, 1:] @ solution) ** 2
    ).sum(), index.max() + 1 + rank


def lack_of_fit(regression: Regression, fits: Estimate) -> dict[str, Any] | None:
    """The test of the curves against a free mean at each dose; None unless doses are replicated."""
    pure, means = (np.array(each) for each in zip(*map(_by_dose, regression.curves), strict=True))
    sizes = np.array([curve.size for curve in regression.curves])
    count, freedom = round(regression.freedom.sum() - (sizes - means).sum()), (sizes - means).sum()
    gain = fits.deviances.sum() - pure.sum()
    if count < 1 or freedom < 1 or regression.normal.any() != regression.normal.all():
        return None
    if regression.normal.all():
        return _test(gain, count, pure.sum(), freedom) if pure.sum() > 0 else None
    # With a cell for nearly every subject, as a numeric covariate gives, the deviance is not χ².
    return _test(gain, count) if 2 * means.sum() <= sizes.sum() else None


def dispersion(regression: Regression, fits: Estimate) -> dict[str, Any] | None:
    """Pearson's χ² over its degrees of freedom, and the deviance, for binary and count data."""
    from scipy import special

    if regression.normal.any():
        return None
    statistic, used, total, rows = 0.0, 0, 0.0, 0
    for curve, expected in zip(regression.curves, regression.expected(fits.theta)[1], strict=True):
        cell, observed, size = _rows_of(curve)
        mean = expected[cell, 0]
        variance = mean * (1 - mean) if curve.family == "binomial" else mean
        enough = size * variance >= _EXPECTED * (0.25 if curve.family == "binomial" else 1)
        statistic += (size * (observed - mean) ** 2)[enough] @ (1 / variance[enough])
        total += size @ deviance(curve.family, observed, mean)
        used, rows = used + int(enough.sum()), rows + int((variance > 1e-100).sum())
    count = round(sum(curve.size for curve in regression.curves) - regression.freedom.sum())
    if used - count < 1:
        return None
    return {
        "factor": float(statistic / (used - count)),
        "p_value": float(special.chdtrc(used - count, statistic)),
        "deviance": float(total),
        "df": rows - count,
    }


def _differences(
    separate: Regression, fits: Estimate, weights: Weights, names: Sequence[str], settings: Settings
) -> list[dict[str, Any]]:
    """Simultaneous intervals for the contrasts of some parameters, from the separate curves."""
    slots = np.array(
        [
            [
                own[c.names.index(name)]
                for c, own in zip(separate.curves, separate.places, strict=True)
            ]
            for name in names
        ]
    )
    groups = np.arange(len(separate.curves))
    standard = separate.root(fits)[:, slots, groups]
    found = t_intervals(
        separate,
        weights,
        fits.theta[slots, groups],
        standard,
        settings.alpha,
        _DRAWS,
        settings.random(3),
    )
    return [
        {
            "parameter": names[j],
            "weights": {
                c.name: float(w) for c, w in zip(separate.curves, weights[k], strict=True) if w
            },
            "estimate": float(estimate),
            "standard_error": float(found.error[k, j, 0]),
            "lower": float(estimate - found.critical[0] * found.error[k, j, 0]),
            "upper": float(estimate + found.critical[0] * found.error[k, j, 0]),
        }
        for (k, j), estimate in np.ndenumerate(found.estimate[..., 0])
    ]


def parallelism(
    regression: Regression,
    fits: Estimate,
    weights: Weights,
    tested: Sequence[str],
    settings: Settings,
) -> dict[str, Any] | None:
    """The test of the shared parameters `tested` against separate curves, with their differences.

    None if separate curves cannot be fitted.
    """
    kept = [name for name in regression.shared if name not in tested]
    separate = Regression(regression.curves, kept, regression.pooled)
    if not tested or len(regression.curves) < 2 or not separate.has_enough_data():
        return None
    separate, apart = best_fit(separate)
    data, count = data_of(regression.curves), len(tested) * (len(regression.curves) - 1)
    # Both models are judged with the weights of the separate curves.
    scale = 1 / np.maximum(apart.variances, 1e-150)
    together = data.within * scale + regression.descend(data, fits.theta, scale).misfit
    rest = (apart.deviances * scale).sum()
    normal = regression.normal.all()
    found = _test(together.sum() - rest, count, rest if normal else None, separate.freedom.sum())
    return found | {
        "shared": list(tested),
        "differences": _differences(separate, apart, weights, tested, settings),
    }
