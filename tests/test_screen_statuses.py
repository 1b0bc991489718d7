"""Flat means inactive, a misfit is a poor fit, and an unseen plateau gives no ED50."""

import re

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import curvedesign_jax as cd
from benchmarks import screens
from benchmarks.screens import DOSES, copies, inhibition

from .helpers import FAULTS, slow

COLUMNS = {"group": "compound", "dose": "conc", "response": "signal", "model": "LL.4"}
BELL = inhibition(0.03, 1.5) + 100 - inhibition(3, 1.5)


def shares(table, **options):
    found = cd.screen(table, **screens.COLUMNS | options)
    return found["status"].value_counts(normalize=True)


def test_a_bell_and_a_hook_are_poor_fits():
    found = cd.screen(FAULTS / "hook.csv", **COLUMNS)
    assert found["status"].tolist() == ["poor fit", "poor fit"]
    assert found["dose"].isna().all()


def test_a_bell_is_not_flat_without_replicates():
    assert shares(copies(BELL[::2], 5, 200, DOSES[::2]))["poor fit"] > 0.97


@pytest.mark.parametrize("wells", [slice(None), slice(None, None, 2)], ids=["pairs", "single"])
def test_few_inert_compounds_are_active_and_few_good_ones_poor(wells):
    assert shares(copies(100 + 0 * DOSES[wells], 5, 1000, DOSES[wells]))["flat"] > 0.98
    assert shares(copies(inhibition(0.3)[wells], 5, 1000, DOSES[wells]))["fitted"] > 0.97


def test_close_replicates_do_not_reject_a_model_that_is_nearly_right():
    skewed = 100 * (inhibition(1) / 100) ** 2
    assert shares(copies(skewed, 0.1, 20))["fitted"] == 1


@pytest.mark.slow
def test_a_full_inhibitor_is_never_flat_with_a_wrong_variance():
    means = inhibition(0.3)
    table = copies(means, np.hypot(0.1 * means, 1.5), 500)
    found = cd.screen(table, **screens.COLUMNS, variance="cv")
    assert "flat" not in set(found["status"])
    assert (found["status"] == "poor fit").mean() > 0.5
    assert ((found["lower"] > 0.3) | (found["upper"] < 0.3)).mean() < 0.05
    assert shares(copies(means + 5, 0.1 * (means + 5), 500), variance="cv")["fitted"] > 0.97


OWN = cd.Model(
    lambda t, p: (
        p["bottom"] + (p["top"] - p["bottom"]) / (1 + jnp.exp(p["h"] * jnp.log(t / p["k"])))
    ),
    {"bottom": 10, "top": 100, "k": 1, "h": 1},
)


@pytest.mark.parametrize(
    ("ed50", "model"),
    [(150, "LL.4"), (300, "LL.4"), (0.001, "LL.4"), slow(300, "sigmoid_emax"), slow(300, OWN)],
)
def test_doses_that_stop_short_of_a_plateau_give_no_ed50(ed50, model):
    curves = 100 if model is OWN else 500
    assert shares(copies(inhibition(ed50), 5, curves), model=model).get("fitted", 0) <= 0.05


@pytest.mark.slow
@pytest.mark.parametrize("model", ["sigmoid_emax", "emax", OWN])
def test_other_models_keep_the_plateaus_that_are_seen(model):
    assert shares(copies(inhibition(2), 5, 200), model=model)["fitted"] > 0.95


@pytest.mark.slow
def test_both_plateaus_of_a_logistic_curve_must_be_seen():
    dose = np.repeat(np.arange(0.0, 200, 20), 2)
    for middle, low, high in (90, 0.95, 1), (-10, 0, 0.05), (190, 0, 0.05):
        table = copies(100 / (1 + np.exp((middle - dose) / 20)), 4, 200, dose)
        assert low <= shares(table, model="logistic").get("fitted", 0) <= high


@pytest.mark.slow
def test_a_plateau_that_is_not_seen_can_be_held():
    file = FAULTS / "held_plateau.csv"
    assert cd.screen(file, **COLUMNS)["status"][0] == "no plateau"
    found = cd.screen(file, **COLUMNS, limits={"bottom": (3, 3)}).iloc[0]
    assert (found["bottom"], found["dose"]) == (3, pytest.approx(7.532, abs=5e-4))


@pytest.mark.slow
def test_one_stray_event_leaves_a_curve_fitted_and_a_bell_of_events_is_poor():
    events = {"stray": [1, 0, 0, 4, 16, 20, 20, 20], "bell": [0, 1, 9, 19, 20, 10, 1, 0]}
    dose = [0.1, 0.3, 1, 3, 10, 30, 100, 300]
    table = pd.concat(
        pd.DataFrame({"compound": name, "conc": dose, "signal": each, "of": 20})
        for name, each in events.items()
    )
    found = cd.screen(table, **COLUMNS | {"model": "LL.2"}, family="binomial", total="of")
    assert found["status"].tolist() == ["poor fit", "fitted"]
    assert found.loc[1, ["dose", "lower", "upper"]].tolist() == pytest.approx(
        [5.17, 3.67, 7.28], abs=6e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        "logistic",
        cd.Model(
            lambda t, p: p["a"] + p["b"] / (1 + 10 ** (p["h"] * (p["m"] - t))),
            {"a": 0, "b": 100, "m": 2, "h": 1},
        ),
    ],
    ids=["built in", "own"],
)
def test_a_model_of_the_log_dose_gets_the_logarithms(model):
    columns = {"group": "group", "dose": "log10 conc (nM)", "response": "y"}
    with pytest.warns(UserWarning, match="log10 of the concentration"):
        found = cd.screen(FAULTS / "log_dose_potency.csv", **columns, model=model)
    assert found["dose"].tolist() == pytest.approx([219.7, 467.06], rel=1e-4)


@pytest.mark.slow
def test_a_steep_curve_is_fitted_within_its_jump():
    found = cd.screen(FAULTS / "steep_clipped.csv", **COLUMNS | {"response": "fraction"})
    below = np.tile([180, 540, 1620], 4)
    assert ((below < found["dose"]) & (found["dose"] < 3 * below)).all()


def test_the_plots_share_their_axes(tmp_path):
    page = tmp_path / "page.html"
    table = pd.read_csv(FAULTS / "plate_controls.csv").rename(columns={"plate": "<b>plate"})
    with pytest.warns(UserWarning, match="controls differ"):
        cd.screen(table, **COLUMNS, report=page)
    assert "<b>plate" not in page.read_text()
    cd.screen(table, **COLUMNS, plate="<b>plate", report=page)
    paths = re.findall('class="means" d="([^"]*)"', page.read_text())
    hit, _, inert, _ = (np.array(re.findall(r"M(\d+) (\d+)", each), int) for each in paths)
    assert hit[:, 0].tolist() == inert[:, 0].tolist()
    assert hit[0, 1] == inert[0, 1]
    assert np.ptp(inert[:, 1]) < 0.1 * np.ptp(hit[:, 1])
