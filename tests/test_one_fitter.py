"""`fit`, `analyze` and `screen` against each other, and against SciPy."""

import numpy as np
import pandas as pd
import pytest

import curvedesign_jax as cd
from curvedesign_jax._curves.noise import Noise
from curvedesign_jax._estimation.data import Cells, Data
from curvedesign_jax._runtime.precision import float64
from curvedesign_jax._screening.batches import Batch
from curvedesign_jax._screening.fits import CurveModel, fit_batch

from .helpers import slow

COLUMNS = {"group": "group", "dose": "dose", "response": "y"}
DOSE = np.repeat(np.geomspace(0.03, 100, 8), 2)
TRIALS = {"family": "binomial", "total": "total"}
COUNTS = {"family": "poisson"}


def share(dose, ed50):
    return 1 / (1 + (ed50 / dose) ** 1.3)


def even(random, s):
    return 10 + 90 * s + random.normal(0, 4, s.size)


def proportional(random, s):
    return (2 + 98 * s) * (1 + random.normal(0, 0.12, s.size))


def events(random, s):
    return random.binomial(20, s)


def clustered_events(random, s):
    return random.binomial(20, random.beta(5 * s, 5 * (1 - s)))


def counts(random, s):
    return random.poisson(3 + 60 * s)


def clustered_counts(random, s):
    return random.poisson((3 + 60 * s) * random.gamma(8, 1 / 8, s.size))


def compounds(draw, count=8):
    random = np.random.default_rng(1)
    parts = [
        {"group": f"c{k}", "dose": DOSE, "y": draw(random, share(DOSE, ed50)), "total": 20}
        for k, ed50 in enumerate(np.geomspace(0.7, 3, count))
    ]
    table = pd.concat(map(pd.DataFrame, parts))
    return table if "events" in draw.__name__ else table.drop(columns="total")


def assert_rows_are_analyses(table, model, **options):
    """Compare each row of a screen with its group's analysis, and return the rows."""
    rows = cd.screen(table, model=model, **COLUMNS, **options).set_index("group")
    for name, own in table.groupby("group"):
        row = rows.loc[name]
        alone = cd.analyze(own, models=model, target="potency", **COLUMNS, **options)
        (right,) = alone.fits
        assert row[list(right.parameters)].to_dict() == pytest.approx(right.parameters, rel=1e-4)
        errors = {key: row[f"{key}_se"] for key in right.estimated}
        assert errors == pytest.approx(right.standard_errors, rel=1e-3)
        noise = right.sigma if "sigma" in row else right.dispersion or 1
        assert row.get("sigma", row.get("dispersion")) == pytest.approx(noise, rel=1e-4)
        if row["status"] == "fitted" and not right.flagged:
            ends = {key: alone.target_doses[0][key] for key in ("dose", "lower", "upper")}
            assert row[list(ends)].to_dict() == pytest.approx(ends, rel=1e-3)
        if "variance" not in options:
            family = options.get("family", "normal")
            plain = cd.fit(model, own["dose"], own["y"], family=family, total=own.get("total"))
            assert plain.parameters == pytest.approx(right.parameters, rel=1e-5)
            scale = (right.dispersion or 1) ** 0.5
            scaled = {key: scale * error for key, error in plain.standard_errors.items()}
            assert scaled == pytest.approx(right.standard_errors, rel=1e-4)
    return rows


@pytest.mark.parametrize(
    ("draw", "model", "options"),
    [
        (even, "LL.4", {}),
        (proportional, "LL.4", {"variance": "cv"}),
        slow(proportional, "LL.4", {"variance": "power"}),
        slow(proportional, "LL.4", {"variance": lambda t: 1 + t}),
        slow(proportional, "sigmoid_emax", {"variance": "mean^1.5"}),
        slow(events, "LL.2", TRIALS),
        slow(clustered_events, "LL.2", TRIALS),
        slow(counts, "LL.4", COUNTS),
        slow(clustered_counts, "LL.4", COUNTS),
    ],
)
def test_fit_analyze_and_screen_agree(draw, model, options):
    rows = assert_rows_are_analyses(compounds(draw), model, **options)
    assert (rows["status"] == "fitted").mean() > 0.5
    if "family" in options:
        assert ((rows["dispersion"] > 1).mean() > 0.5) == ("clustered" in draw.__name__)


@pytest.mark.slow
def test_one_death_at_a_low_dose_is_no_overdispersion():
    table = {"group": "a", "dose": [0.1, 0.3, 1, 3, 10, 30, 100, 300], "total": 20}
    table = pd.DataFrame(table | {"y": [1, 0, 0, 4, 16, 20, 20, 20]})
    row = assert_rows_are_analyses(table, "LL.2", **TRIALS).iloc[0]
    assert row[["dose", "lower", "upper"]].tolist() == pytest.approx([5.165, 3.666, 7.277], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"variance": "cv"}])
def test_each_compound_has_the_limits_of_its_own_doses(options):
    random = np.random.default_rng(2)
    parts = []
    for k, top in enumerate(np.linspace(1, 1.2, 8)):
        dose = DOSE * top * 0.7
        mean = 20 + 100 * dose / (300 + dose)
        y = mean * (1 + random.normal(0, 0.1 if k % 2 else 0.005, dose.size))
        parts.append(pd.DataFrame({"group": f"c{k}", "dose": dose, "y": y}))
    table = pd.concat(parts)
    rows = assert_rows_are_analyses(table, "emax", **options)
    reach = rows["ed50"] / table.groupby("group")["dose"].max()
    assert np.isclose(reach, 1.5).any()
    assert (reach[::2] > 2).all()


def test_full_inhibitors_have_an_effect_with_a_cv():
    random = np.random.default_rng(0)
    dose = np.tile(DOSE, 200)
    y = 100 / (1 + dose / 0.3) * random.normal(1, 0.1, dose.size) + random.normal(0, 1.5, dose.size)
    table = {"group": np.repeat(np.arange(200), DOSE.size), "dose": dose, "y": y}
    found = cd.screen(table, model="LL.4", variance="cv", **COLUMNS)
    assert not found["status"].isin(["flat", "failed"]).any()
    assert found["ed50"].median() == pytest.approx(0.3, rel=0.15)


def test_a_pooled_control_fixes_the_baseline_and_not_sigma():
    dose = np.geomspace(0.03, 100, 7)
    means = even(np.random.default_rng(0), share(dose, 1))
    columns = (np.r_[0, dose], np.r_[1e8, np.ones(7)], np.ones(8), np.r_[10, means], np.zeros(8))
    doses, weights, rows, responses, within = (each[:, None, None] for each in columns)
    data = Data(Cells(doses, weights, rows, np.zeros((0, 8, 1, 1))), responses, within)
    with float64(), np.errstate(all="ignore"):
        found = fit_batch(CurveModel("LL.4", Noise(), "auto", {}), Batch([0], data, columns[0]))
    held = cd.fit("LL.4", dose, means, limits={"bottom": (10, 10)})
    assert found.degrees_of_freedom.tolist() == [4]
    assert found.estimate.variances.item() == pytest.approx(held.sigma**2, rel=1e-5)
