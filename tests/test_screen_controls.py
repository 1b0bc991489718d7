"""A screen's controls, plates and unused columns."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import curvedesign_jax as cd
from benchmarks import screens
from curvedesign_jax._cli import run

from .helpers import FAULTS, refused

COLUMNS = {"group": "compound", "dose": "conc", "response": "signal", "model": "LL.4"}
INTERVAL = ["dose", "lower", "upper"]


def table_of(name):
    return pd.read_csv(FAULTS / f"{name}.csv")


def falling(dose, bottom, top, log_ed50, hill):
    with np.errstate(divide="ignore"):
        return bottom + (top - bottom) * special.expit(hill * (log_ed50 - np.log(dose)))


def scipy_interval(own, controls):
    """The ED50 and its interval, with the controls' mean as one well of all their weight."""
    dose = np.append(own["conc"], 0.0)
    signal = np.append(own["signal"], controls.mean())
    deviations = np.append(np.ones(len(own)), controls.size**-0.5)
    start = [signal.min(), signal.max(), np.log(0.03), 1.0]
    best, covariance = optimize.curve_fit(falling, dose, signal, start, deviations)
    quantiles = stats.t.ppf([0.5, 0.025, 0.975], dose.size - 4)
    return np.exp(best[2] + quantiles * np.sqrt(covariance[2, 2]))


def test_quiet_controls_do_not_make_inert_compounds_active():
    found = cd.screen(FAULTS / "many_controls.csv", **COLUMNS)
    assert (found["status"] != "flat").sum() <= 2
    assert set(found["n"]) == {8}


def test_controls_serve_their_own_plate():
    table = table_of("plate_controls")
    found = cd.screen(table, **COLUMNS, plate="plate").set_index("group")
    assert found["status"].tolist() == ["fitted", "fitted", "flat", "flat"]
    assert found["dose"][:2].tolist() == pytest.approx([0.0487, 0.0453], abs=5e-5)
    assert found["top"][:2].tolist() == pytest.approx([100, 100], abs=0.5)
    wells = dict(list(table[table["plate"] == "P2"].groupby("compound")))
    right = scipy_interval(wells["hit2"], wells["DMSO"]["signal"])
    assert found.loc["hit2", INTERVAL].tolist() == pytest.approx(right, rel=1e-4)


def test_plates_that_are_not_named_get_a_warning_whatever_their_heading():
    table = table_of("plate_controls").rename(columns={"plate": "xyz"})
    with pytest.warns(UserWarning, match="controls differ .* column 'xyz'.*--plate"):
        cd.screen(table, **COLUMNS)


def test_a_compound_on_two_plates_is_scaled_on_each():
    table = table_of("plate_controls").replace({"hit1": "hit", "hit2": "hit"})
    found = cd.screen(table, **COLUMNS, plate="plate").iloc[0]
    means = table[table["compound"] == "DMSO"].groupby("plate")["signal"].mean()
    table["signal"] *= 100 / table["plate"].map(means)
    wells = dict(list(table.groupby("compound")))
    right = scipy_interval(wells["hit"], wells["DMSO"]["signal"])
    assert found[INTERVAL].tolist() == pytest.approx(right, rel=1e-4)


def test_without_labelled_controls_a_plates_wells_at_dose_0_give_its_mean():
    table = table_of("plate_controls").query("not compound.str.startswith('inert')")
    found = cd.screen(table.assign(compound=table["plate"]), **COLUMNS, plate="plate")
    assert found["dose"].tolist() == pytest.approx([0.0487, 0.0453], abs=5e-5)
    assert found["top"].tolist() == pytest.approx([100, 100], abs=0.5)


def test_a_plate_needs_controls_that_are_above_0():
    table = table_of("plate_controls")
    with refused("Plate 'P2' has compounds and no control"):
        cd.screen(table.query("plate == 'P1' or compound != 'DMSO'"), **COLUMNS, plate="plate")
    with refused("controls of plate 'P1' have the mean"):
        cd.screen(table.assign(signal=table["signal"] - 1000), **COLUMNS, plate="plate")


@pytest.mark.parametrize("plate", [None, "plate"])
def test_controls_serve_their_own_cell_line(plate):
    table = table_of("cell_line_controls").assign(plate="P1")
    found = cd.screen(table, **COLUMNS | {"group": "cell_line,compound"}, plate=plate)
    assert found["group"].tolist() == ["L1:a", "L2:a"]
    assert found["dose"].tolist() == pytest.approx([0.009676, 0.01931], rel=3e-4)
    assert found["top"].tolist() == pytest.approx([100, 100] if plate else [1000, 2000], rel=0.01)


def test_a_column_that_explains_the_residuals_is_named():
    table = table_of("well_types")
    with pytest.warns(UserWarning, match="Column 'well_type' was not used"):
        cd.screen(table, **COLUMNS)
    found = cd.screen(table[table["well_type"] == "test"], **COLUMNS)
    assert found["dose"][0] == pytest.approx(0.2613, abs=5e-5)


@pytest.mark.filterwarnings("error")
def test_columns_that_explain_nothing_get_no_warning():
    hook = screens.inhibition(0.03) + 100 - screens.inhibition(10)
    table = screens.copies(hook, 5, 200)
    place = np.arange(len(table))
    table = table.assign(row=place % 2, column=place % 20 // 2, plate=place // 400)
    table["operator"] = np.random.default_rng(1).choice(list("abc"), len(table))
    assert set(cd.screen(table, **screens.COLUMNS)["status"]) == {"poor fit"}


def test_rows_without_a_name_or_a_dose_are_counted():
    names = [20260101000000001, 20260101000000002, 20260101000000003]
    table = screens.copies(screens.inhibition(0.3), 1, 3)
    table["compound"] = np.repeat(np.array(names, object), 20)
    table.loc[[3, 4], "compound"] = None
    table.loc[[25, 26], "dose"] = np.nan
    with pytest.warns(UserWarning, match=r"Rows dropped for a missing value: 4\."):
        found = cd.screen(table, **screens.COLUMNS)
    assert found["group"].tolist() == list(map(str, names))
    assert found["n"].tolist() == [18, 18, 20]


def test_memory_does_not_grow_with_compounds_times_controls():
    def peak(controls):
        dmso = screens.copies(np.full(1, 100.0), 5, controls, np.zeros(1)).assign(compound="DMSO")
        table = pd.concat([screens.copies(screens.inhibition(0.3), 5, 500), dmso])
        tracemalloc.start()
        try:
            cd.screen(table, **screens.COLUMNS)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    # A copy of 5,000 controls for each compound would take 20 MB for every array.
    assert peak(2) + 10e6 > peak(5000)


def test_the_command_takes_plates(tmp_path):
    line = f"screen {FAULTS}/plate_controls.csv --group compound --dose conc --response signal"
    assert run(f"{line} --model LL.4 --plate plate -o {tmp_path}/out.csv".split()) == 0
    doses = pd.read_csv(tmp_path / "out.csv")["dose"]
    assert doses[:2].tolist() == pytest.approx([0.0487, 0.0453], abs=5e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"family": "poisson", "dispersion": 1},
        {"se": "error", "n": False},
        {"sd": "error", "n": "wells"},
    ],
    ids=["counts", "estimates", "summaries"],
)
def test_per_cent_of_control_keeps_the_precision_of_each_kind_of_response(options):
    table = table_of("plate_controls").query("plate == 'P2' and compound != 'inert2'")
    table = table.assign(signal=table["signal"].round(), error=25.0, wells=3)
    raw = cd.screen(table, **COLUMNS, **options).iloc[0]
    scaled = cd.screen(table, **COLUMNS, **options, plate="plate").iloc[0]
    assert scaled[INTERVAL].tolist() == pytest.approx(raw[INTERVAL].tolist(), rel=1e-4)
    assert scaled["top"] == pytest.approx(100, abs=0.5)


@pytest.mark.slow
def test_events_out_of_trials_take_their_plates_controls_unscaled():
    dose = np.r_[0, 0, np.geomspace(0.1, 300, 7)]
    alive = {"P1": [38, 36, 37, 35, 27, 14, 5, 1, 0], "P2": [28, 30, 29, 28, 24, 16, 6, 2, 1]}
    parts = [
        pd.DataFrame({"plate": k, "compound": ["DMSO"] * 2 + [k] * 7, "conc": dose, "signal": y})
        for k, y in alive.items()
    ]
    options = COLUMNS | {"model": "LL.3", "family": "binomial", "total": "of"}
    found = cd.screen(pd.concat(parts).assign(of=40), **options, plate="plate")
    for part, top in zip(parts, found["top"], strict=True):
        alone = cd.fit("LL.3", dose, part["signal"], family="binomial", total=40)
        assert top == pytest.approx(alone.parameters["top"], rel=1e-5)
