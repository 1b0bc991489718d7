"""Coverage and false verdicts on data as labs get them, with the right option and with none."""

from typing import Any, NamedTuple

import numpy as np

import curvedesign_jax as cd

from .assay_data import Assay
from .harness import Run
from .lab_data import SETTINGS, Setting

_MODELS = {"normal": "LL.4", "binomial": "LL.2", "poisson": "sigmoid_emax"}
_SHAPES = {
    "normal": ["bottom", "top", "hill"],
    "binomial": ["hill"],
    "poisson": ["e0", "emax", "hill"],
}


class Remedy(NamedTuple):
    """The option for a setting, and what a plain NumPy implementation of it gives on these trials.

    Attributes:
        advice: What a finding must say when the option is missing; None if nothing is needed.
    """

    options: dict[str, Any]
    advice: str | None
    potency: float
    band: float
    fold_width: float


_UNITS = ({"experimental_unit": "unit"}, "--experimental-unit")
REMEDIES = {
    "ideal": Remedy({}, None, 0.95, 0.96, 1.23),
    "cv": Remedy({"variance": "power"}, "--variance", 0.94, 0.93, 1.20),
    "plates": Remedy(*_UNITS, 0.95, 0.98, 1.59),
    "six plates": Remedy(*_UNITS, 0.94, 0.96, 1.25),
    "subjects": Remedy(*_UNITS, 0.95, 0.97, 2.96),
    "tubes": Remedy(*_UNITS, 0.92, 0.94, 1.36),
    "tanks": Remedy({}, "dispersion", 0.94, 0.93, 2.14),
    "counts": Remedy({}, "dispersion", 0.93, 0.91, 2.73),
    "outliers": Remedy({"outliers": "drop"}, "--outliers", 0.95, 0.94, 1.23),
}


def analysed(setting: Setting, table: Any, *, parallel: bool, **options: Any) -> cd.Analysis:
    """The potency, of parallel curves or of separate ones, at the setting's margin."""
    return cd.analyze(
        table,
        group="group",
        dose="dose",
        response="y",
        total="total" if "total" in table else None,
        models=_MODELS[setting.family],
        family=setting.family,
        shared=_SHAPES[setting.family] if parallel else (),
        pooled=True,
        target="potency",
        margin=setting.potency,
        replicates=199,
        **options,
    )


def trial(name: str, number: int) -> dict[str, float]:
    """What one trial shows."""
    setting = SETTINGS[name]
    remedy = REMEDIES[name]
    table = setting.draw(number)
    found = analysed(setting, table, parallel=True, **remedy.options)
    band = analysed(setting, table, parallel=False, seed=number, **remedy.options).band
    plain = analysed(setting, table, parallel=True) if remedy.options else found
    row = found.comparisons[0]
    truth = setting.difference(band.doses)
    return {
        "potency": row["lower"] <= setting.potency <= row["upper"],
        "band": np.all((band.lower <= truth) & (truth <= band.upper)),
        "similar": found.similar,
        "fold-width": row["upper"] / row["lower"],
        "no option: advised": remedy.advice is not None and remedy.advice in str(plain),
        "no option: similar": plain.similar,
    }


def _misses(row: dict[str, Any], remedy: Remedy, trials: int) -> bool:
    """Whether a figure is off its target by more than two standard errors of the simulation."""
    error = 200 * np.sqrt(0.05 * 0.95 / trials)
    return (
        row["potency"] < min(93, 100 * remedy.potency - 1) - error
        or row["band"] < min(92, 100 * remedy.band - 1) - error
        or row["similar"] > 5 + error
        or row["no option: similar"] > 7 + error
        or np.log(row["fold-width"]) > 1.1 * np.log(remedy.fold_width)
    )


def figures(name: str, trials: int) -> dict[str, Any]:
    """A setting's rates in per cent, and its median fold-width."""
    found = [trial(name, number) for number in range(trials)]
    row = {key: 100 * float(np.mean([each[key] for each in found])) for key in found[0]}
    row["fold-width"] = float(np.median([each["fold-width"] for each in found]))
    return {"setting": name} | row | {"the remedy's": REMEDIES[name].fold_width}


def withheld(name: str, trials: int) -> dict[str, Any]:
    """How often the checks withhold "similar", for equal curves and nothing wrong."""
    setting = SETTINGS[name]
    found = [analysed(setting, setting.draw(k, 1.0), parallel=True) for k in range(trials)]
    shown = [each for each in found if each.tests["band"].similar]
    share = np.mean([not each.similar for each in shown])
    return {"setting": name, "similar by the test": len(shown), "withheld, %": 100 * share}


class Case(NamedTuple):
    """An assay, and how it is analysed.

    Attributes:
        is_right: Whether "similar" is the right verdict, which at most 10% of trials may have
            withheld. If not, at most 5% may give it.
    """

    assay: Assay
    is_right: bool
    options: dict[str, Any]


_PLATES = {"experimental_unit": "plate"}
_PARALLEL = {"shared": _SHAPES["normal"]}
_SLOPES = _PLATES | _PARALLEL | {"slope_margin": (0.8, 1.25)}
_VARYING = Assay(by_plate=(0.05, 0.1, 0.2, 0.1), by_sample=(0, 0, 0.02, 0))
_SHAPED = _VARYING._replace(by_sample=(0.02, 0.02, 0.02, 0.05))
_DAYS = Assay(12, 1, by_sample=(0, 0, 0.015, 0), days=3)
CASES = {
    "Hill 1.8": Case(Assay(hill=1.8), False, _PLATES | _PARALLEL),
    "Hill 1.8, margin 2": Case(Assay(hill=1.8), False, _PLATES | {"margin": 2}),
    "Hill 1.8, shapes vary": Case(_SHAPED._replace(hill=1.8), False, _PLATES | _PARALLEL),
    "Hill 1.5, slope margin": Case(Assay(hill=1.5), False, _SLOPES),
    "hook": Case(Assay(hook=0.1), False, _PLATES),
    "days differ, on the margin": Case(_DAYS._replace(potency=1.25, by_day=0.15), False, _PLATES),
    "equal plates": Case(Assay(), True, _PLATES | _PARALLEL),
    "plates vary": Case(_VARYING, True, _PLATES | _PARALLEL),
    "shapes vary": Case(_SHAPED, True, _PLATES | _PARALLEL),
    "slopes vary": Case(Assay(by_sample=(0, 0, 0, 0.08)), True, _PLATES | _PARALLEL),
    "gains vary": Case(Assay(by_sample=(0, 0.01, 0, 0)), True, _PLATES | _PARALLEL),
    "plates vary, slope margin": Case(_VARYING, True, _SLOPES),
    "equal days": Case(_DAYS, True, _PLATES),
    "six idle columns": Case(Assay(idle_columns=6), True, _PARALLEL),
    "six idle columns, plates vary": Case(_VARYING._replace(idle_columns=6), True, _PLATES),
    "sex acts alike": Case(Assay(potency=1.05, sex=(0.1, 0, 0.1, 0)), True, _PARALLEL),
}


def checked(case: Case, number: int) -> cd.Analysis:
    """The analysis of one assay of a case."""
    options = {"models": "LL.4", "target": "potency", "margin": (0.8, 1.25), "replicates": 19}
    table = case.assay.draw(number)
    return cd.analyze(table, group="group", dose="dose", response="y", **options | case.options)


def verdicts(name: str, trials: int) -> dict[str, Any]:
    """How often a case is "similar", and how often a check fails, in per cent of its trials."""
    found = [checked(CASES[name], number) for number in range(trials)]
    failed = [[x["name"] for x in each.assumptions if x["held"] is False] for each in found]
    shown = [each.similar for each in found if each.tests["band"].similar]
    return {
        "case": name,
        "similar": 100 * np.mean([each.similar for each in found]),
        "withheld, of those shown": 100 * (1 - np.mean(shown or [1])),
        "any check fails": 100 * np.mean([bool(own) for own in failed]),
        "a column is blamed": 100 * np.mean(["within" in str(own) for own in failed]),
        "outliers named": 100 * np.mean([bool(each.outliers) for each in found]),
    }


def is_off_target(row: dict[str, Any], trials: int) -> bool:
    """Whether a case has too many withheld verdicts, or false ones beyond two standard errors."""
    if CASES[row["case"]].is_right:
        return row["withheld, of those shown"] > 10
    return row["similar"] > 5 + 200 * np.sqrt(0.05 * 0.95 / trials)


def run(suite: Run) -> None:
    """1,000 trials of each setting; nothing in a quick run."""
    if suite.quick:
        return
    trials = 1000
    rows = [figures(name, trials) for name in suite.track(list(REMEDIES))]
    suite.table("Real noise: coverage and false verdicts at the margin, in per cent", rows)
    suite.faults += [f"Noise: {x}" for x in rows if _misses(x, REMEDIES[x["setting"]], trials)]
    rows = [withheld(name, trials) for name in ("ideal", "ideal tanks")]
    suite.table("False alarms of the checks", rows)
    suite.faults += [f"False alarms: {row}" for row in rows if row["withheld, %"] > 10]
    rows = [verdicts(name, trials) for name in suite.track(list(CASES))]
    suite.table("The checks on plates, in per cent", rows)
    suite.faults += [f"Checks: {row}" for row in rows if is_off_target(row, trials)]
