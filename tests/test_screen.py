"""Screens: each curve alone, with a status in words and no number for a bad one."""

import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import stats

import curvedesign_jax as cd
from benchmarks import screens
from curvedesign_jax._cli import run

from .helpers import FAULTS, refused

COLUMNS = {"group": "group", "dose": "dose", "response": "y"}
DOSE = np.repeat(np.geomspace(0.01, 100, 8), 2)
WOBBLE = np.tile([-2.0, 2.0], 8) + np.sin(np.arange(16))


def curve(name, y, dose=DOSE, **more):
    return pd.DataFrame({"group": name, "dose": dose, "y": y, **more})


def falling(ed50, hill=1.0):
    return 100 / (1 + (DOSE / ed50) ** hill) + WOBBLE


def test_many_compounds_have_their_right_values():
    found = cd.screen(FAULTS / "many_compounds.csv", model="LL.4", **COLUMNS)
    assert len(found) == 70
    assert found["dose"][:3].tolist() == pytest.approx([0.3461, 0.3574, 0.2327], rel=3e-4)
    with refused("use screen"):
        cd.analyze(FAULTS / "many_compounds.csv", models="LL.4", **COLUMNS)


def test_a_bad_curve_has_its_reason_and_no_dose():
    curves = {
        "fitted": falling(1),
        "flat": 100 + WOBBLE,
        "no plateau": falling(50),
        "too few doses": np.where(DOSE < 0.2, falling(1), np.nan),
    }
    others = [
        curve("early", np.r_[101, 99, falling(0.003)[:-2]], np.r_[0, 0, DOSE[:-2]]),
        curve("constant", 7 + 0 * DOSE),
        curve("empty", np.nan * DOSE),
        curve("logs", falling(1), DOSE - 1),
    ]
    table = pd.concat([*(curve(*each) for each in curves.items()), *others])
    with (
        pytest.warns(UserWarning, match="Only group early has controls"),
        pytest.warns(UserWarning, match="Rows dropped for a missing value: 26"),
    ):
        found = cd.screen(table, model="LL.4", **COLUMNS).set_index("group")
    expected = {name: name for name in curves} | {
        "early": "ED outside the tested doses",
        "constant": "flat",
        "empty": "too few doses",
        "logs": "failed",
    }
    assert found["status"].to_dict() == expected
    assert found[["dose", "lower", "upper"]].notna().any(axis=1).to_dict() == {
        x: x == "fitted" for x in expected
    }


def test_a_step_has_the_doses_around_it_as_its_interval():
    y = np.where(DOSE < 1, 100.0, 0.0) + np.tile([-2.0, 2.0], 8)
    found = cd.screen(curve("step", y), model="LL.4", **COLUMNS).iloc[0]
    assert found["lower"] <= DOSE[DOSE < 1].max() < DOSE[DOSE > 1].min() <= found["upper"] <= 100


def test_a_start_at_a_step_does_not_hide_a_better_slope():
    y = [101, 98, 100, 100, 94, 90, 47, 46, -1, 0, 5, 7, 14, 8, 6, 12, 6, 10, 9, 2]
    table = pd.concat([curve(name, y, screens.DOSES) for name in "abcdefgh"])
    hill = screens.scipy_fit(screens.DOSES, np.array(y)).x[3]
    found = cd.screen(table, **COLUMNS, model="LL.4")
    assert found["hill"].abs().to_numpy() == pytest.approx(hill, rel=1e-3)


def test_curves_at_their_own_doses_are_each_ones_fit():
    random = np.random.default_rng(0)
    doses = [DOSE[: random.integers(13, 17)] * 10 ** random.uniform(-9, 3) for _ in range(12)]
    parts = [curve(f"c{k:02d}", falling(0.5)[: x.size], x) for k, x in enumerate(doses)]
    found = cd.screen(pd.concat(parts).sample(frac=1, random_state=0), model="LL.4", **COLUMNS)
    for part, (_, row) in zip(parts, found.iterrows(), strict=True):
        alone = screens.scipy_fit(part["dose"].to_numpy(), part["y"].to_numpy())
        freedom = len(part) - 4
        error = np.sqrt(np.linalg.inv(alone.jac.T @ alone.jac)[2, 2] * 2 * alone.cost / freedom)
        ends = np.exp(alone.x[2] + stats.t.ppf([0.5, 0.025, 0.975], freedom) * error)
        assert row[["dose", "lower", "upper"]].tolist() == pytest.approx(ends, rel=1e-4)


def test_with_missing_wells_the_fits_are_best_and_the_intervals_cover():
    table, truth = screens.library(1500, missing=0.05, flat=0.2)
    with pytest.warns(UserWarning, match=f"missing value: {table['y'].isna().sum()}"):
        found = cd.screen(table, **screens.COLUMNS)
    assert screens.coverage(found, truth) > 0.93
    assert (found["status"][np.isnan(truth)] == "fitted").mean() < 0.01
    active = found[np.isfinite(truth)][:60]
    assert screens.as_good_as_scipy(table[table["compound"].isin(active["group"])], active).all()


DEATHS = {"response": "dead", "total": "total", "family": "binomial"}
OWN = cd.Model(lambda t, p: p["n"] + p["e"] * t**1.4 / (p["k"] + t**1.4), {"n": 1, "e": 50, "k": 1})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "model", "options"),
    [
        ("lc50_counts", "LL.2", DEATHS | {"dispersion": 1}),
        ("constant_cv", "LL.4", {"variance": "cv"}),
        ("constant_cv", OWN, {"variance": lambda t: 1 + t}),
        ("constant_cv", "LL.4", {"variance": "power"}),
    ],
)
def test_a_row_is_the_analysis_of_its_group_alone(name, model, options):
    table = pd.read_csv(FAULTS / f"{name}.csv")
    row = cd.screen(table, model=model, level=0.3, **COLUMNS | options).iloc[0]
    own = table[table["group"] == row["group"]]
    alone = cd.analyze(own, models=model, target="potency", levels=[0.3], **COLUMNS | options)
    (right,) = alone.target_doses
    assert row[["dose", "lower", "upper"]].tolist() == pytest.approx(
        [right[k] for k in ("dose", "lower", "upper")], rel=1e-3
    )


@pytest.mark.slow
def test_impossible_counts_fail_one_curve_or_are_one_error():
    events = np.round(falling(1).clip(0, 100) / 5)
    options = {"model": "LL.2", "family": "binomial", "total": "total", **COLUMNS}
    table = pd.concat([curve("a", events, total=20), curve("b", events + 5, total=20)])
    assert cd.screen(table, **options)["status"].tolist() == ["fitted", "failed"]
    with refused("not a share"):
        cd.screen(table.assign(y=table["y"] / 26), **options)


def test_the_command_keeps_names_as_text(tmp_path, capsys):
    names = ["007", "=1+1", "<script>x</script>", "MARCH1"]
    pd.concat([curve(name, falling(1)) for name in names]).to_csv(
        tmp_path / "wells.csv", index=False
    )
    line = f"screen {tmp_path}/wells.csv --group group --dose dose --response y --model LL.4"
    for suffix in ("xlsx", "parquet", "csv"):
        assert run(f"{line} -o {tmp_path}/out.{suffix} --report {tmp_path}/page.html".split()) == 0
    assert capsys.readouterr().out == "4 fitted\n" * 3
    cells = [
        row[0] for row in openpyxl.load_workbook(tmp_path / "out.xlsx").active.iter_rows(min_row=2)
    ]
    assert {(cell.value, cell.data_type) for cell in cells} == {(name, "s") for name in names}
    assert set(pd.read_parquet(tmp_path / "out.parquet")["group"]) == set(names)
    assert "\n'=1+1," in (tmp_path / "out.csv").read_text()
    page = (tmp_path / "page.html").read_text()
    assert (page.count("<script>"), len(re.findall('class="curve"', page))) == (1, 4)
    assert run(f"{line} --level 0.5 --effect -50".split()) == 2
