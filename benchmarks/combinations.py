"""Coverage, false verdicts and widths, for random combinations of the options of `analyze`.

Two sigmoid curves differ by a factor in dose, and the margin is their true distance. The data have
the kind of noise that the options name. The truth is worked out here, in NumPy.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
from scipy.special import expit

import curvedesign_jax as cd
from curvedesign_jax._analysis.bands import targets
from curvedesign_jax._analysis.bands.margin_test import MarginTest

from .harness import Run

_DOSES = np.array([0, 5, 10, 20, 40, 80, 200.0])
_ED50 = {"reference": 30.0, "test": 20.0}
_RATIO = _ED50["reference"] / _ED50["test"]
_PLATES = 8
# The normal noise of a well, or its share of the mean; and the trials in a binary one.
_SIGMA = 0.2
_CV = 0.1
_TRIALS_A_WELL = 40
# The standard deviations, between plates, of a curve's height and of its log dose.
_PLATE_GAIN = 0.02
_PLATE_SHIFT = 0.06
_CORRELATION = 0.3
_REPLICATES = 39
_TRIALS = 500
_WIDTH_TRIALS = 15
_ANALYSED = 12

LEAST_COVERAGE = 0.90
MOST_FALSE_VERDICTS = 0.07
MOST_WIDENING = 2.0


class Combination(NamedTuple):
    """Options of an analysis. The defaults are the simplest."""

    target: str = "curve"
    band: str = "wald"
    family: str = "normal"
    variance: str | None = None
    unit: bool = False
    candidates: bool = False
    covariance: bool = False
    shared: tuple[str, ...] = ()

    def __str__(self) -> str:
        options = self._asdict()
        words = [options.pop("target")]
        for key, value in options.items():
            if value != self._field_defaults[key]:
                shown = "+".join(value) if isinstance(value, tuple) else value
                words.append(key if value is True else f"{key} {shown}")
        return ", ".join(words)

    def simpler(self) -> dict[str, "Combination"]:
        """The combinations with one option less that can analyse the same data, by that option."""
        fixed = {"family"} | ({"target"} if self.target != "placebo_adjusted" else set())
        return {
            key: self._replace(**{key: default})
            for key, default in self._field_defaults.items()
            if key not in fixed and getattr(self, key) != default
        }


def drawn_combinations(seed: int) -> Iterator[Combination]:
    """Distinct combinations, without end in practice. Many of them are refused."""
    random = np.random.default_rng(seed)

    def one_of(*choices: Any) -> Any:
        return choices[random.integers(len(choices))]

    seen = set()
    for _ in range(10_000):
        combination = Combination(
            one_of("curve", "placebo_adjusted", "potency", "target_dose"),
            one_of("wald", "likelihood"),
            one_of("normal", "normal", "binomial", "poisson"),
            one_of(None, None, "cv", "power"),
            one_of(False, False, True),
            one_of(False, False, True),
            one_of(False, False, True),
            one_of((), (), ("e0",), ("e0", "emax", "hill")),
        )
        if combination.candidates:
            # Candidates always have this band, so the other would be the same analysis again.
            combination = combination._replace(band="likelihood")
        if combination not in seen:
            seen.add(combination)
            yield combination


def _mean(family: str, group: str, dose: np.ndarray) -> np.ndarray:
    share = dose**2 / (_ED50[group] ** 2 + dose**2)
    if family == "binomial":
        return expit(3 * share - 1.5)
    return np.exp(3 + 1.2 * share) if family == "poisson" else 1 + 2 * share


def _true_difference(combination: Combination, dose: np.ndarray) -> np.ndarray:
    """The curves are equal at dose 0, so this is their placebo-adjusted difference too."""
    return np.subtract(*(_mean(combination.family, group, dose) for group in _ED50))


def _covariance() -> np.ndarray:
    size = len(_ED50) * _DOSES.size
    return _SIGMA**2 / _PLATES * ((1 - _CORRELATION) * np.eye(size) + _CORRELATION)


def _estimates(random: np.random.Generator) -> pd.DataFrame:
    means = np.concatenate([_mean("normal", group, _DOSES) for group in _ED50])
    covariance = _covariance()
    table = {"group": np.repeat(list(_ED50), _DOSES.size), "dose": np.tile(_DOSES, len(_ED50))}
    table["y"] = means + np.linalg.cholesky(covariance) @ random.standard_normal(means.size)
    return pd.DataFrame(table | {"error": np.sqrt(np.diag(covariance))})


def _wells(combination: Combination, group: str, random: np.random.Generator) -> pd.DataFrame:
    family = combination.family
    mean = np.tile(_mean(family, group, _DOSES), (_PLATES, 1))
    if combination.unit:
        # Both effects are linear in a number of mean 0, so the plates' mean curve stays the truth.
        gain, shift = random.standard_normal((2, _PLATES, 1))
        up, down = (_mean(family, group, _DOSES * np.exp(x * _PLATE_SHIFT)) for x in (1, -1))
        mean = mean * (1 + _PLATE_GAIN * gain) + shift * (up - down) / 2
    table = {"group": group, "dose": np.tile(_DOSES, _PLATES)}
    table["plate"] = np.repeat(np.arange(_PLATES), _DOSES.size)
    mean = mean.ravel()
    if family == "binomial":
        table |= {"y": random.binomial(_TRIALS_A_WELL, mean), "total": _TRIALS_A_WELL}
    elif family == "poisson":
        table["y"] = random.poisson(mean)
    else:
        table["y"] = random.normal(mean, _CV * mean if combination.variance else _SIGMA)
    return pd.DataFrame(table)


def draw(combination: Combination, number: int) -> pd.DataFrame:
    """The data of one trial."""
    random = np.random.default_rng(number)
    if combination.covariance and combination.family == "normal":
        # No plate makes an estimate, but an analysis that names one must find the column.
        return _estimates(random).assign(plate=0)
    return pd.concat([_wells(combination, group, random) for group in _ED50], ignore_index=True)


def analysed(combination: Combination, table: pd.DataFrame, seed: int = 0) -> cd.Analysis:
    """The analysis of a trial, with the true distance of the curves as its margin."""
    options: dict[str, Any] = {"models": "sigmoid_emax"}
    if combination.candidates:
        options = {"candidates": ["emax", "sigmoid_emax"]}
    if combination.covariance:
        options["covariance"] = _covariance() if "error" in table else np.eye(len(table))
    elif "error" in table:
        options["se"] = "error"
    if combination.target == "target_dose":
        options["effects"] = [0.4 * np.ptp(_mean(combination.family, "test", _DOSES))]
    margin = _RATIO
    if combination.target in ("curve", "placebo_adjusted"):
        margin = np.abs(_true_difference(combination, np.linspace(0, _DOSES[-1], 20_001))).max()
    return cd.analyze(
        table,
        group="group",
        dose="dose",
        response="y",
        total="total" if "total" in table else None,
        target=combination.target,
        band=combination.band,
        family=combination.family,
        variance=combination.variance,
        experimental_unit="plate" if combination.unit else None,
        shared=combination.shared,
        margin=margin,
        replicates=_REPLICATES,
        seed=seed,
        **options,
    )


def _edges(combination: Combination, found: cd.Analysis) -> tuple[np.ndarray, ...]:
    """The lower edge, the truth and the upper edge; for doses, as logarithms."""
    if combination.target in ("curve", "placebo_adjusted"):
        return found.band.lower, _true_difference(combination, found.band.doses), found.band.upper
    row = found.comparisons[0]
    with np.errstate(divide="ignore"):
        return tuple(np.log([[row["lower"]], [_RATIO], [row["upper"]]]))


def trial(combination: Combination, table: pd.DataFrame, seed: int) -> tuple[bool, bool, float]:
    """Whether the band holds the truth, whether the verdict is "similar", and the band's width."""
    # These two take most of the time. They have their own random numbers, and no part in a figure.
    with (
        mock.patch.object(targets, "_target_doses", return_value=()),
        mock.patch.object(MarginTest, "smallest_margin", return_value=(np.inf, 1.0, 0)),
    ):
        found = analysed(combination, table, seed)
    lower, truth, upper = _edges(combination, found)
    width = float(np.max(upper - lower))
    rounding = 1e-9 * min(width, 1.0)
    is_covered = np.all((lower - rounding <= truth) & (truth <= upper + rounding))
    return bool(is_covered), bool(found.similar), width


def refusal(combination: Combination) -> str | None:
    """The error with which a combination is refused, if it is."""
    try:
        analysed(combination, draw(combination, 0))
    except cd.CurveDesignError as error:
        return str(error)
    return None


def figures(combination: Combination, trials: int) -> dict[str, Any]:
    """A combination's rates, and by how much the option that costs most widens its band."""
    tables = [draw(combination, number) for number in range(trials)]
    covered, similar, widths = np.transpose(
        [trial(combination, table, seed) for seed, table in enumerate(tables)]
    )
    few = tables[:_WIDTH_TRIALS]
    widenings = {
        option: np.median(widths[: len(few)])
        / np.median([trial(simpler, table, seed)[2] for seed, table in enumerate(few)])
        for option, simpler in combination.simpler().items()
    }
    costliest = max(widenings, key=widenings.__getitem__, default="")
    return {
        "combination": str(combination),
        "coverage": covered.mean(),
        "similar": similar.mean(),
        "median width": np.median(widths),
        "widening": widenings.get(costliest, 1.0),
        "by": costliest,
    }


def run(suite: Run) -> None:
    """Twelve combinations that are not refused, with 500 trials each; nothing in a quick run."""
    if suite.quick:
        return
    rows: list[dict[str, Any]] = []
    refused = []
    for combination in drawn_combinations(0):
        if reason := refusal(combination):
            refused.append({"combination": str(combination), "error": reason})
            continue
        rows.append(figures(combination, _TRIALS))
        if len(rows) == _ANALYSED:
            break
    suite.table("Combinations that are refused", refused)
    suite.table("Combinations: coverage and false verdicts at the margin", rows)
    suite.faults += [
        f"Combination: {row}"
        for row in rows
        if row["coverage"] < LEAST_COVERAGE
        or row["similar"] > MOST_FALSE_VERDICTS
        or row["widening"] > MOST_WIDENING
    ]
