"""Screens of four-parameter curves: their speed, their fits, intervals and statuses."""

import subprocess
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

import curvedesign_jax as cd

from .harness import Run, alone, race, rscript, seconds

DOSES = np.repeat(10.0 ** np.linspace(-2.5, 2, 10), 2)
COLUMNS = {"group": "compound", "dose": "dose", "response": "y", "model": "LL.4"}
_IN_SCIPY = 300
_DRC = """
suppressMessages(library(drc))
curves <- split(read.csv(commandArgs(TRUE)[1]), ~compound)
fit <- function(x) drm(y ~ dose, data = x, fct = LL.4())
work <- function(x) try(ED(fit(x), 50, "delta", display = FALSE), TRUE)
invisible(work(curves[[1]]))
cat(system.time(for (x in curves) work(x))[["elapsed"]] / length(curves))
"""


def library(curves: int, missing: float = 0.0, flat: float = 0.0, noise: str = "even") -> tuple:
    """A table of wells, and each compound's true ED50; NaN for the share that is `flat`."""
    random = np.random.default_rng(0)
    ed50 = 10 ** random.uniform(-1.5, 1, curves)
    hill = np.exp(random.uniform(np.log(0.7), np.log(2.5), curves))
    is_flat = random.uniform(size=curves) < flat
    effect = np.where(is_flat, 0, random.uniform(60, 95, curves))
    means = 100 - effect[:, None] / (1 + (ed50[:, None] / DOSES) ** hill[:, None])
    errors = (
        random.standard_t(4, means.shape) if noise == "tails" else random.normal(size=means.shape)
    )
    y = means + errors * (0.08 * means if noise == "cv" else 5)
    y[random.uniform(size=y.shape) < missing] = np.nan
    names = np.repeat([f"c{k:06d}" for k in range(curves)], DOSES.size)
    table = pd.DataFrame({"compound": names, "dose": np.tile(DOSES, curves), "y": y.ravel()})
    return table, np.where(is_flat, np.nan, ed50)


def inhibition(ed50: float, hill: float = 1.0, dose: np.ndarray = DOSES) -> np.ndarray:
    """A fall from 100 to 0."""
    return 100 / (1 + (dose / ed50) ** hill)


def copies(
    means: np.ndarray, deviation: Any, curves: int, dose: np.ndarray = DOSES
) -> pd.DataFrame:
    """A table of compounds that all have these true means, with normal noise."""
    y = means + deviation * np.random.default_rng(0).normal(size=(curves, dose.size))
    names = np.repeat([f"c{k:06d}" for k in range(curves)], dose.size)
    return pd.DataFrame({"compound": names, "dose": np.tile(dose, curves), "y": y.ravel()})


def scipy_fit(dose: np.ndarray, y: np.ndarray, start: Any = None) -> Any:
    """MINPACK with an analytic Jacobian, in bottom, top, log ED50 and hill."""
    logs = np.log(dose)

    def residuals(q: np.ndarray) -> np.ndarray:
        return q[0] + (q[1] - q[0]) / (1 + np.exp(q[3] * (logs - q[2]))) - y

    def jacobian(q: np.ndarray) -> np.ndarray:
        share = 1 / (1 + np.exp(q[3] * (logs - q[2])))
        slope = (q[1] - q[0]) * share * (1 - share)
        return np.array([1 - share, share, slope * q[3], slope * (q[2] - logs)]).T

    if start is None:
        start = logs[np.abs(y - (y.min() + y.max()) / 2).argmin()], 1.0
    with np.errstate(all="ignore"):
        return least_squares(residuals, [y.min(), y.max(), *start], jacobian, method="lm")


def _wells(table: pd.DataFrame) -> list[tuple[np.ndarray, np.ndarray]]:
    return [
        (x["dose"].to_numpy(), x["y"].to_numpy()) for _, x in table.dropna().groupby("compound")
    ]


def as_good_as_scipy(table: pd.DataFrame, found: pd.DataFrame) -> np.ndarray:
    """Whether each curve's sum of squares is as low as SciPy's from the best of nine starts."""
    starts = [(ed50, hill) for ed50 in (-3, -0.5, 2) for hill in (0.7, 1.5, 4)]
    best = [min(2 * scipy_fit(*own, start).cost for start in starts) for own in _wells(table)]
    return found["rss"].to_numpy() <= np.array(best) * (1 + 1e-4)


def coverage(found: pd.DataFrame, truth: np.ndarray) -> float:
    """The share of the fitted curves with an effect whose interval holds the true ED50."""
    given = found[(found["status"] == "fitted") & np.isfinite(truth)]
    return ((given["lower"] <= truth[given.index]) & (truth[given.index] <= given["upper"])).mean()


def timed(curves: int) -> dict[str, Any]:
    """The time of a screen, after one that compiled its kernels."""
    table = library(curves)[0]
    first = seconds(lambda: len(cd.screen(table[: 1000 * DOSES.size], **COLUMNS)))
    return {
        "curves": curves,
        "first call, s": first,
        "s": seconds(lambda: len(cd.screen(table, **COLUMNS))),
    }


def _drc_seconds(table: pd.DataFrame) -> float:
    if (program := rscript("drc")) is None:
        return np.nan
    with tempfile.TemporaryDirectory() as folder:
        table[: 100 * DOSES.size].to_csv(file := Path(folder, "wells.csv"))
        return float(
            subprocess.check_output([program, "-e", _DRC, file], stderr=subprocess.DEVNULL)
        )


def _speed(curves: int, missing: float) -> dict[str, Any]:
    table = library(curves, missing)[0]
    wells = _wells(table[: _IN_SCIPY * DOSES.size])
    times = race(
        {
            "ours": lambda: len(cd.screen(table, **COLUMNS)),
            "scipy": lambda: [scipy_fit(*own).cost for own in wells],
        }
    )
    ours = times["ours"][1] / curves
    return {
        "missing wells, %": 100 * missing,
        "µs a curve": 1e6 * ours,
        "times SciPy's rate": times["scipy"][1] / len(wells) / ours,
        "times drc's rate": _drc_seconds(table) / ours,
    }


def _quality(curves: int, name: str, options: dict[str, Any], **data: Any) -> dict[str, Any]:
    table, truth = library(curves, flat=0.2, **data)
    found = cd.screen(table, **COLUMNS, **options)
    is_fitted = found["status"] == "fitted"
    checked = np.flatnonzero(np.isfinite(truth))[: 0 if options else curves // 4]
    chosen = table[table["compound"].isin(found["group"][checked])]
    return {
        "data": name,
        "fitted, % of active": 100 * is_fitted[np.isfinite(truth)].mean(),
        "poor fit, % of active": 100 * (found["status"] == "poor fit")[np.isfinite(truth)].mean(),
        "not flat, % of flat": 100 * (found["status"] != "flat")[np.isnan(truth)].mean(),
        "coverage, %": 100 * coverage(found, truth),
        "as good as SciPy, %": 100 * as_good_as_scipy(chosen, found.loc[checked]).mean()
        if checked.size
        else np.nan,
    }


def _statuses(
    name: str, table: pd.DataFrame, ed50: float = np.nan, **options: Any
) -> dict[str, Any]:
    """The share of each status, and that of all compounds whose interval misses `ed50`."""
    found = cd.screen(table, **COLUMNS, **options)
    shown = {"fitted": "fitted", "flat": "flat", "poor fit": "poor fit"}
    shares = found["status"].map(shown).fillna("other").value_counts(normalize=True)
    missed = (found["lower"] > ed50) | (found["upper"] < ed50)
    return {
        "compounds": name,
        **{f"{status}, %": 100 * shares.get(status, 0.0) for status in (*shown, "other")},
        "wrong interval, %": 100 * missed.mean() if np.isfinite(ed50) else np.nan,
    }


def status_rates(curves: int) -> list[dict[str, Any]]:
    """The statuses of inert, good, weak and hooked compounds. The noise is 5% of the baseline."""
    inert = np.full(DOSES.size, 100.0)
    good = inhibition(0.3)
    bell = inhibition(0.03, 1.5) + 100 - inhibition(3, 1.5)
    hook = good + (100 - inhibition(40, 2)) / 2
    single = DOSES[::2]
    dmso = copies(inert[:1], 1.5, 320, np.zeros(1)).assign(compound="DMSO")
    return [
        _statuses("inert", copies(inert, 5, curves)),
        _statuses("inert, single wells", copies(inert[::2], 5, curves, single)),
        _statuses("inert, quiet controls", pd.concat([copies(inert, 5, curves), dmso])),
        _statuses("inert, with a CV", copies(inert, 5, curves), variance="cv"),
        _statuses("ED50 0.3", copies(good, 5, curves), 0.3),
        _statuses("ED50 0.3, single wells", copies(good[::2], 5, curves, single), 0.3),
        _statuses(
            "ED50 0.3, a CV that is wrong near 0",
            copies(good, np.hypot(0.1 * good, 1.5), curves),
            0.3,
            variance="cv",
        ),
        *(
            _statuses(f"ED50 {ed50}", copies(inhibition(ed50), 5, curves), ed50)
            for ed50 in (10, 30, 60, 150, 300)
        ),
        _statuses("bell", copies(bell, 5, curves)),
        _statuses("bell, single wells", copies(bell[::2], 5, curves, single)),
        _statuses("hook", copies(hook, 5, curves)),
        _statuses("hook, single wells", copies(hook[::2], 5, curves, single)),
    ]


def run(suite: Run) -> None:
    """10,000 curves of 20 wells; 400 in a quick run."""
    warnings.filterwarnings("ignore", "Rows dropped for a missing value")
    curves = 400 if suite.quick else 10_000
    suite.table("Screens, from data frame to data frame", [_speed(curves, x) for x in (0, 0.05)])
    rows = [
        _quality(curves, "even noise", {}),
        _quality(curves, "5% of wells missing", {}, missing=0.05),
        _quality(curves, "heavy tails", {}, noise="tails"),
        _quality(curves, "constant CV, modelled", {"variance": "cv"}, noise="cv"),
        _quality(curves, "constant CV, ignored", {"variance": "constant"}, noise="cv"),
    ]
    suite.table("The fits and intervals of a screen, of which a fifth is flat", rows)
    suite.table("The statuses of a screen, whose top dose is 100", status_rates(curves // 5))
    if not suite.quick:
        suite.table("Growth of a screen", [alone(timed, count) for count in (10_000, 100_000)])
