"""A plan in whole subjects is one table that can be run, wherever it is shown."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import curvedesign_jax as cd
from curvedesign_jax._cli.planning import design

from .helpers import DOSES, FAULTS, HERE, make, slow

LAGS = HERE / "format_1" / "bf3d8e5" / "exchanged"


def with_lags(n):
    """The optimum of two curves that start after a lag, as yet without subjects."""
    stored = json.loads((LAGS / "result.json").read_text())
    for each in stored["designs"]:
        del each["counts"]
    stored["study"]["n"] = n
    return cd.Solution.from_dict(stored)


def lag_variance(table):
    """n times the largest variance of the difference of those curves, from their gradients."""
    total = 0
    for name, (b, c, lag) in {"group1": (0.2, 2, 0.4), "group2": (0.25, 1.6, 0.7)}.items():

        def gradient(t, b=b, c=c, lag=lag):
            u = np.maximum(t - lag, 0)
            slow_part, fast_part = np.exp(-b * u), np.exp(-c * u)
            by_lag = (b * slow_part - c * fast_part) * (t > lag)
            return np.stack([slow_part - fast_part, u * slow_part, u * fast_part, by_lag], 1)

        own = table[table["group"] == name]
        f = gradient(own["dose"].to_numpy())
        on_grid = gradient(np.r_[np.linspace(0, 12, 24_001), 0.4 + 1e-12, 0.7 + 1e-12])
        covariance = np.linalg.inv((f.T * own["subjects"].to_numpy()) @ f)
        total = total + ((on_grid @ covariance) * on_grid).sum(1)
    return table["subjects"].sum() * total.max()


def typed_table(text):
    rows = re.findall(r"^(\w+) +([\d.]+) +([\d.]+) +[\d.]+ +(\d+)$", text, re.MULTILINE)
    table = pd.DataFrame(rows, columns=["group", "dose", "weight", "subjects"])
    return table.astype({"dose": float, "weight": float, "subjects": int})


def value_of(problem, table):
    groups = [table[table["group"] == group.name] for group in problem.groups]
    designs = [cd.Design(own["dose"].to_numpy(), own["subjects"].to_numpy()) for own in groups]
    return cd.criterion(problem, designs, allocation=[own["subjects"].sum() for own in groups])


def check_plan(found):
    """The printed table, which must be the exported one, and as efficient as is said."""
    text = str(found)
    table = typed_table(text)
    frame = found.to_frame()
    assert table["dose"].to_numpy() == pytest.approx(frame["dose"].to_numpy(), rel=1e-5)
    assert table["subjects"].tolist() == frame["subjects"].tolist()
    assert table["subjects"].sum() == found.problem.n
    assert (table[["weight", "subjects"]] > 0).all(axis=None)
    for name, dose in re.findall(r"Group (\w+) needs a dose.*?Give ([\d.]+) instead", text):
        assert float(dose) in table.loc[table["group"] == name, "dose"].tolist()
    stored = found.to_dict()
    efficiency = found.value / value_of(found.problem, table)
    assert stored["rounded_efficiency"] == pytest.approx(efficiency, rel=1e-4)
    again = cd.Solution.from_dict(json.loads(json.dumps(stored)))
    assert (again.to_dict(), str(again)) == (stored, text)
    # The certificate is of the stored weights.
    assert cd.criterion(found.problem, stored["designs"], allocation=found.allocation) == (
        pytest.approx(found.value)
    )
    return table


def closest(table):
    """The least gap between two doses of a group, as a share of the larger."""
    return (table.groupby("group")["dose"].diff() / table["dose"]).min()


@pytest.mark.parametrize("n", [40, slow(12), slow(25), 200])
def test_a_plan_with_kinks_has_few_doses_and_those_that_its_warnings_recommend(n):
    found = with_lags(n)
    table = check_plan(found)
    assert len(table) <= 11
    assert closest(table) > 0.05
    assert "Give 0.701 instead" in str(found)
    efficiency = found.value / lag_variance(table)
    assert found.to_dict()["rounded_efficiency"] == pytest.approx(efficiency, rel=1e-4)
    assert efficiency > {12: 0.84, 25: 0.95, 40: 0.96, 200: 0.98}[n]


def test_a_stored_plan_keeps_its_subjects():
    stored = json.loads((LAGS / "result.json").read_text())
    counts = [count for each in stored["designs"] for count in each["counts"] if count]
    assert cd.Solution.from_dict(stored).to_frame()["subjects"].tolist() == counts


def test_plain_rounding_shows_the_weights_of_the_optimum():
    found = cd.solve(make(n=200))
    check_plan(found)
    assert found.to_frame()["weight"].tolist() == [w for d in found.designs for w in d.weights]


@pytest.mark.parametrize(
    "options",
    [
        {"n": 8},
        slow({"n": 9, "doses": DOSES}),
        slow({"n": 14, "common_design": True}),
        slow({"n": 11, "allocation": "optimal"}),
        slow({"n": 20, "doses": DOSES, "max_weights": 0.3}),
    ],
    ids=str,
)
def test_a_small_plan_is_one_table(options):
    table = check_plan(cd.solve(make(**options), "newton"))
    assert closest(table) > 0.05
    if "doses" in options:
        assert set(table["dose"]) <= set(DOSES)
    if "common_design" in options:
        assert table.groupby("group")["dose"].agg(tuple).nunique() == 1


@pytest.mark.slow
def test_twins_on_a_fine_list_are_merged_unless_a_limit_needs_both():
    doses = np.linspace(0, 1, 251).round(3)
    found = cd.solve(make(doses=doses, n=600), "newton")
    assert max(each.points.size for each in found.designs) > 3
    table = check_plan(found)
    assert len(table) == 6
    assert set(table["dose"]) <= set(doses)
    held = check_plan(cd.solve(make(doses=doses, n=600, max_weights=0.2), "newton"))
    assert closest(held) < 0.01
    assert held["subjects"].max() == 60


@pytest.mark.slow
def test_a_common_design_leaves_a_kink_in_every_group():
    study = cd.load(FAULTS / "threshold.toml").to_dict() | {"common_design": True, "n": 120}
    table = check_plan(cd.solve(cd.Problem.from_dict(study)))
    assert table.loc[table["dose"] == 0.301, "group"].tolist() == ["group1", "group2"]


@pytest.mark.slow
def test_a_group_without_new_subjects_has_a_sentence_and_no_row(tmp_path):
    seen = {"observed": {"points": [0, 0.2, 1], "counts": [500, 500, 500]}}
    found = cd.solve(make(seen, doses=DOSES, allocation="optimal", n=30), "newton")
    assert set(found.to_frame()["group"]) == {"b"}
    assert "Group a gets no new subjects." in str(found)
    cd.report(found, tmp_path / "plan.html")
    assert "Give a no new subjects." in (tmp_path / "plan.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("exact", [False, True])
def test_the_command_and_its_files_show_the_same_one_table(exact, tmp_path, capsys):
    design(
        LAGS / "study.toml", exact=exact, csv=tmp_path / "plan.csv", report=tmp_path / "plan.html"
    )
    text = capsys.readouterr().out
    table = typed_table(text)
    assert table["subjects"].sum() == 40
    assert len(table) <= 11
    assert "before rounding, its efficiency is proven" in text
    assert "Give 0.401 instead" in text
    assert {0.401, 0.701} <= set(table["dose"])
    exported = pd.read_csv(tmp_path / "plan.csv")
    assert exported["dose"].to_numpy() == pytest.approx(table["dose"].to_numpy(), rel=1e-5)
    page = (tmp_path / "plan.html").read_text()
    cells = re.findall(r">group\d</td><td[^>]*>([\d.]+)</td>", page)
    assert [float(each) for each in cells] == table["dose"].tolist()


@pytest.mark.slow
def test_the_doses_on_both_sides_of_a_jump_stay_apart():
    def mean(t, p):
        return p["a"] + p["b"] * t + (p["c"] + p["d"] * t) * (t > 0.3)

    models = [cd.Model(mean, dict.fromkeys("abcd", 1.0)), cd.models.linear(0, 1)]
    found = cd.solve(cd.Problem([cd.Group(each) for each in models], space=(0, 1), n=80))
    assert found.to_frame()["dose"].tolist() == pytest.approx([0, 0.3, 0.301, 1, 0, 1])


@pytest.mark.slow
def test_a_twin_of_the_highest_dose_joins_it():
    study = cd.load(Path(cd.__file__).parent / "examples" / "robust.toml").to_dict() | {"n": 60}
    table = cd.solve(cd.Problem.from_dict(study), "newton").to_frame()
    assert table.groupby("group")["dose"].max().tolist() == [1, 1]
    assert closest(table) > 0.05
