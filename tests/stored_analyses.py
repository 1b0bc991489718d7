"""Analyses, screens and simulations that cover every option, with the results that they give.

`python -m tests.stored_analyses` adds the results of new cases to `reference/stored_analyses.json`.
"""

import functools
import io
import json
import tempfile
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd

import curvedesign_jax as cd

from .helpers import DOSES, FAULTS, HERE, make

FILE = HERE / "reference" / "stored_analyses.json"
# These hold sentences, whose wording is free to change.
_SENTENCES = {"verdict", "notes", "finding", "fault"}
_COLUMNS = {"group": "group", "dose": "dose", "response": "y"}
_SERIES = [0, 0.3, 1, 3, 10, 30, 100, 300]
_ED50S = {"a": 8.0, "b": 10.0, "c": 13.0}


def _table(groups="ab", doses=_SERIES, replicates=3, cv=0.0, plates=1, seed=0):
    """Sigmoid curves from 10 to 100. Plates differ in their gain and their potency."""
    random = np.random.default_rng(seed)
    index = pd.MultiIndex.from_product(
        [range(plates), list(groups), doses, range(replicates)],
        names=["plate", "group", "dose", "replicate"],
    )
    table = index.to_frame(index=False).drop(columns="replicate")
    gain, shift = np.exp(0.05 * random.normal(size=(2, plates)))[:, table["plate"]]
    ed50 = table["group"].map(_ED50S) * shift
    mean = gain * (10 + 90 / (1 + (ed50 / table["dose"]) ** 1.2))
    table["y"] = mean + (cv * mean if cv else 3.0) * random.normal(size=len(table))
    return table if plates > 1 else table.drop(columns="plate")


def _events(groups="ab", spread=0.0, plates=1):
    table = _table(groups, plates=plates)
    random = np.random.default_rng(1)
    chance = np.clip(table["y"] / 120 + spread * random.normal(size=len(table)), 0.02, 0.98)
    return table.assign(y=random.binomial(30, chance), trials=30)


def _counts():
    table = _table()
    weeks = 1 + np.arange(len(table)) % 3
    return table.assign(y=np.random.default_rng(2).poisson(weeks * table["y"] / 10), weeks=weeks)


def _with_covariates():
    table = _table(replicates=8)
    random = np.random.default_rng(3)
    age = random.uniform(20, 70, len(table)).round()
    site = random.integers(3, size=len(table))
    return table.assign(y=table["y"] + 0.2 * age + 2 * site, age=age, site=site)


def _summaries(groups="ab"):
    by_dose = _table(groups, replicates=5).groupby(["group", "dose"])["y"]
    return by_dose.agg(y="mean", spread="std", error="sem", size="count").reset_index()


def _with_outlier(**options):
    table = _table(**options)
    table.loc[7, "y"] += 40
    return table


def _with_controls():
    table = _table()
    table["dose"] = [f"{1000 * dose:g} nM" for dose in table["dose"]]
    table.loc[table["dose"] == "0 nM", ["group", "dose"]] = "untreated cells"
    return table


def _wide_workbook(**options):
    table = _table(replicates=1).pivot(index="dose", columns="group", values="y").round(3)
    text = table.to_csv(sep=";", decimal=",")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "wide.xlsx")
        with pd.ExcelWriter(path) as book:
            for sheet in ("first", "second"):
                cells = pd.read_csv(io.StringIO(text), sep=";", dtype=str)
                cells.to_excel(book, sheet_name=sheet, index=False)
        found = cd.analyze(path, group=None, dose="dose", response=None, **options)
    # A workbook holds the time at which it was written, and so has another checksum each time.
    return found.to_dict() | {"source": None}


def _own_model():
    def mean(t, p):
        return p["low"] + p["rise"] * (1 - jnp.exp(-t / p["scale"]))

    return cd.Model(mean, {"low": 5.0, "rise": 80.0, "scale": 10.0})


def _analysis(table, models="sigmoid_emax", **options):
    options = _COLUMNS | {"models": models, "replicates": 199} | options
    return cd.analyze(table, **options).to_dict()


def _potency(table, models="LL.4", margin=1.6, **options):
    return _analysis(table, models, target="potency", margin=margin, **options)


def _screen(table, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = cd.screen(table, **_COLUMNS | {"model": "LL.4"} | options)
    return found.astype(object).where(found.notna(), None).to_dict("list")


def _simulation(problem, **options):
    designs = [cd.Design([0, 0.1, 0.3, 1])] * 2
    return cd.simulate(problem, designs, 240, trials=40, replicates=39, **options).to_dict()


_small_noise = functools.partial(make, {"sigma": 0.1}, {"sigma": 0.1})
_estimates = _summaries()[["group", "dose", "y"]]
_covariance = 1.5 * np.eye(16) + 0.4

CASES = {
    "two curves": lambda: _analysis(_table(), margin=12),
    "the bootstrap test, a region, two limits": lambda: _analysis(
        _table(), "emax", margin=(-9, 14), test="bootstrap", region=(1, 100), alpha=0.1, seed=4
    ),
    "all pairs, shared, pooled": lambda: _analysis(
        _table("abc"), compare="pairs", shared=["e0", "emax"], pooled=True, scale="linear"
    ),
    "the likelihood band from tables": lambda: _analysis(
        _table(), "emax", band="likelihood", target="placebo_adjusted", margin=15
    ),
    "the likelihood band by refits, a model of one's own": lambda: _analysis(
        _table(), _own_model(), band="likelihood", replicates=39, limits={"scale": (1, 100)}
    ),
    "candidates, an outlier dropped": lambda: _analysis(
        _with_outlier(), None, candidates=["linear", "emax"], margin=20, outliers="drop"
    ),
    "candidates, a target dose": lambda: _analysis(
        _table(), None, candidates="emax,sigmoid_emax", target="target_dose", effects=[40],
        replicates=39,
    ),
    "potency at three levels, a reference": lambda: _potency(
        _table("abc"), levels=[0.2, 0.5, 0.8], reference="b", test="pointwise"
    ),
    "potency, parallel, slopes within a margin, a cv": lambda: _potency(
        _table(cv=0.06), shared=["bottom", "top", "hill"], slope_margin=1.4, variance="cv"
    ),
    "potency on plates": lambda: _potency(_with_outlier(plates=4), experimental_unit="plate"),
    "potency with the likelihood band, a held top": lambda: _potency(
        _table(), band="likelihood", limits={"top": (100, 100)}, replicates=39
    ),
    "curves on plates, the likelihood band": lambda: _analysis(
        _table(plates=4), experimental_unit="plate", band="likelihood", margin=15
    ),
    "plates that were not named, an estimated power": lambda: _analysis(
        _table(plates=3, cv=0.04), variance="power", margin=15
    ),
    "a variance function of the dose, a target function": lambda: _analysis(
        _table(), "emax", variance=lambda t: 1 + t / 300, target=lambda p: jnp.log(p["ed50"])
    ),
    "events with a dispersion": lambda: _potency(
        _events(spread=0.12), family="binomial", total="trials"
    ),
    "events on plates": lambda: _analysis(
        _events(plates=3), "emax", family="binomial", total="trials", experimental_unit="plate",
        dispersion=1, margin=0.3,
    ),
    "counts with an exposure": lambda: _analysis(
        _counts(), "emax", family="poisson", total="weeks", dispersion="estimate", margin=4
    ),
    "covariates": lambda: _analysis(
        _with_covariates(), covariates=["age", "factor(site)"], shared=["age"], margin=10
    ),
    "summaries": lambda: _analysis(_summaries().drop(columns="error"), sd="spread", n="size"),
    "estimates with standard errors": lambda: _analysis(
        _summaries().drop(columns="spread"), {"b": "emax", "a": "sigmoid_emax"}, se="error", n=False
    ),
    "estimates with a covariance": lambda: _analysis(
        _estimates, "emax", covariance=_covariance, margin=15
    ),
    "differences from placebo": lambda: _analysis(
        _estimates[_estimates["dose"] > 0], "emax", covariance=_covariance[2:, 2:],
        target="placebo_adjusted",
    ),
    "a control arm, doses with units": lambda: _potency(
        _with_controls(), control=["untreated cells"], unit="uM", common_control=True
    ),
    "log doses": lambda: _potency(
        _table(doses=_SERIES[1:]).eval("dose = log10(dose)"), "logistic", log_dose=10
    ),
    "dilution factors": lambda: _potency(
        _table(doses=_SERIES[1:]).eval("dose = 3000 / dose"), dilution=True
    ),
    "one group, a column of units": lambda: _potency(
        _table("a").assign(u="mM"), group=None, unit_column="u", margin=None
    ),
    "a wide sheet": lambda: _wide_workbook(
        models="emax", sheet="second", wide="groups", decimal="comma", replicates=99
    ),
    "the models of a study": lambda: _analysis(
        _table(doses=DOSES), make(region=[0.1, 0.9])
    ),
    "a screen": lambda: _screen(_table("abc").drop([3, 30, 31]), level=0.8, alpha=0.1),
    "a screen with a cv, for an effect": lambda: _screen(
        _table("abc", cv=0.05), variance="cv", effect=30, limits={"bottom": (0, 20)}
    ),
    "a screen of events": lambda: _screen(_events("abc", 0.12), family="binomial", total="trials"),
    "a screen on plates": lambda: _screen(_table("abc", plates=2), plate="plate", variance="power"),
    "a screen with a hook": lambda: _screen(
        pd.read_csv(FAULTS / "hook.csv").set_axis(["group", "dose", "y"], axis=1)
    ),
    "a simulation": lambda: _simulation(_small_noise(), margin=0.6),
    "a simulation with the likelihood band, in scenarios": lambda: _simulation(
        _small_noise(scenarios=[{"set": {"a.ed50": x}} for x in (0.1, 0.4)]),
        band="likelihood", seed=2, limits={"ed50": (0.01, 2)},
    ),
    "a simulation over candidates": lambda: _simulation(
        _small_noise(), candidates=["linear", "emax"], margin=0.7
    ),
    "a simulation of events": lambda: _simulation(
        make({"family": "binomial", "sigma": 1}, {"family": "binomial", "sigma": 1}), alpha=0.1
    ),
    "a sample size": lambda: cd.sample_size(
        _small_noise(), [cd.Design([0, 0.2, 1])] * 2, width=0.25, trials=30, replicates=39
    ).to_dict(),
    "a simulated design": lambda: cd.simulated_design(_small_noise(), 60, band="wald").to_dict(),
}  # fmt: skip


def figures(result, path=""):
    """Each number, name and flag of a result, or list of those, by its path."""
    if isinstance(result, dict):
        parts = {key: value for key, value in result.items() if key not in _SENTENCES}
    elif isinstance(result, list) and any(isinstance(each, dict | list) for each in result):
        parts = dict(enumerate(result))
    else:
        return {path: result}
    return {
        place: value
        for key, part in parts.items()
        for place, value in figures(part, f"{path}/{key}").items()
    }


def as_stored(result):
    """The figures in JSON's types, with ten digits."""
    return figures(json.loads(json.dumps(result), parse_float=lambda x: float(f"{float(x):.10g}")))


if __name__ == "__main__":
    stored = json.loads(FILE.read_text()) if FILE.exists() else {}
    for name, case in CASES.items():
        if name not in stored:
            stored[name] = as_stored(case())
            lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in stored.items())
            FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
