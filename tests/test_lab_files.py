"""Assay data as labs save it: wide doses, wide tables, units, controls and summaries."""

import numpy as np
import pandas as pd
import pytest

import curvedesign_jax as cd

from .helpers import FAULTS, SAME_FIT, approx_estimates, refused

COLUMNS = {"group": "group", "dose": "dose", "response": "y", "models": "emax", "replicates": 99}


def analysed(data, **options):
    return cd.analyze(
        FAULTS / f"{data}.csv" if isinstance(data, str) else data, **COLUMNS | options
    )


def estimates(found):
    return np.array([[*fit.parameters.values(), fit.sigma, fit.n] for fit in found.fits])


def check_same_fits(found, clean):
    for fit, right in zip(found.fits, clean.fits, strict=True):
        assert fit.parameters == approx_estimates(right)
        assert (fit.sigma, fit.n) == pytest.approx((right.sigma, right.n), rel=1e-8)


@pytest.fixture(scope="module")
def clean():
    return analysed("lab_long")


@pytest.mark.parametrize(
    ("name", "options", "difference", "dose"),
    [
        ("low_dose_difference", {"margin": 15, "limits": {"ed50": (0.01, 1e5)}}, 46.86, 1.375),
        ("ed50_below_limit", {"margin": 20}, 29.29, 70.3),
    ],
)
def test_a_difference_at_low_doses_is_seen_by_every_test(name, options, difference, dose):
    found = analysed(name, models="sigmoid_emax", **options)
    assert found.max_difference == pytest.approx(difference, abs=0.01)
    assert found.max_difference_dose == pytest.approx(dose, rel=2e-3)
    assert [test.similar for test in found.tests.values()] == [False] * 3
    assert found.scale == "log"
    assert np.abs(found.band.difference).max() == pytest.approx(found.max_difference)


@pytest.mark.slow
def test_a_simulation_sees_a_difference_at_low_doses():
    found = analysed("low_dose_difference", models="sigmoid_emax", replicates=19)
    problem = found.to_problem(scale="linear", n=84)
    doses = cd.Design(found.fits[0].doses)
    trial = cd.simulate(problem, doses, margin=15, trials=20, replicates=19)
    assert np.abs(trial.difference).max() == pytest.approx(46.86, rel=0.01)
    assert max(trial.power.values()) == 0


@pytest.mark.parametrize(
    ("name", "model", "key", "value", "rss"),
    [
        ("decay", "exponential", "delta", -5.003, 3.66),
        ("shallow_hill", "sigmoid_emax", "hill", 0.314, 24.1),
        ("no_plateau", "sigmoid_emax", "ed50", 2982, 0.00113),
    ],
)
def test_default_limits_give_way_to_the_data(name, model, key, value, rss):
    table = pd.read_csv(FAULTS / f"{name}.csv")
    found = cd.fit(model, table["dose"], table["y"])
    assert (found.parameters[key], found.rss) == pytest.approx((value, rss), rel=5e-3)
    many = cd.fit(model, table["dose"], np.tile(table["y"], (2, 1)))
    assert many.rss == pytest.approx(found.rss)


def test_doses_may_be_logarithms():
    found = analysed("log10_doses", models="logistic")
    assert [fit.parameters["ed50"] for fit in found.fits] == pytest.approx(
        [-7.7015, -7.2806], abs=1e-4
    )
    assert [fit.rss for fit in found.fits] == pytest.approx([169.08, 184.59], abs=0.01)


def test_the_verdict_names_a_limit_that_a_fit_ends_on():
    verdict = analysed("lab_long", limits={"ed50": (500, 900)}, margin=100).verdict
    assert "ed50 ended on a limit" in verdict
    assert "--limit" in verdict
    assert "--band likelihood" in verdict


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("lab_wide", {}),
        ("lab_wide", {"group": None, "response": None}),
        ("lab_wide_prism", {}),
        ("lab_units", {}),
        ("lab_dose_vehicle", {}),
        ("lab_dose_none", {"control": ["none"]}),
        ("lab_group_once", {}),
        ("lab_group_case", {}),
    ],
)
@pytest.mark.parametrize("saved", ["plain", "utf-16 tabs", "semicolons in capitals"])
def test_every_layout_gives_the_clean_result(clean, tmp_path, name, options, saved):
    text, path = (FAULTS / f"{name}.csv").read_text("utf-8"), tmp_path / "data.csv"
    if saved == "semicolons in capitals":
        text = text.replace(",", ";").replace(".", ",").upper()
    path.write_bytes(text.replace(",", "\t").encode("utf-16") if "tabs" in saved else text.encode())
    found = analysed(path, replicates=19, **options)
    check_same_fits(found, clean)
    assert found.unit == ("nM" if name == "lab_units" else None)


def test_summary_data_give_exactly_the_fit_of_the_raw_data(clean):
    rows = pd.read_csv(FAULTS / "lab_long.csv").groupby(["group", "dose"])["y"]
    table = rows.agg(y="mean", spread="std", error="sem", wells="size").reset_index()
    for columns in ({"sd": "spread"}, {"se": "error"}):
        found = analysed(table, n="wells", **columns)
        check_same_fits(found, clean)
        assert found.smallest_margin == pytest.approx(clean.smallest_margin, rel=SAME_FIT)
        assert found.lack_of_fit["p_value"] == pytest.approx(clean.lack_of_fit["p_value"])
    found = analysed("lab_summary", response="mean")
    assert estimates(found) == pytest.approx(estimates(clean), rel=1e-3)
    assert "Read as summary data" in str(found)


def test_a_common_placebo_arm_serves_every_group_and_counts_once():
    found = analysed("lab_placebo_arm", models={"WT": "emax", "KO": "emax"})
    assert sum(fit.n for fit in found.fits) == 48
    assert found.shared == ("e0",)
    assert "control rows serve every group" in str(found)


def test_rows_of_other_groups_are_counted():
    table = pd.read_csv(FAULTS / "lab_long.csv")
    more = pd.concat([table, table[:7].assign(group="HET")])
    found = analysed(more, models={"WT": "emax", "KO": "emax"})
    assert found.unused_rows == 7
    assert "7 of 'HET'" in str(found)
    many = pd.concat([table, *(table[:2].assign(group=f"other {k}") for k in range(15))])
    assert "and 6 of 3 more" in str(analysed(many, models={"WT": "emax", "KO": "emax"}))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("lab_y_lod", "Row 3.*censored value.*would bias"),
        ("lab_dose_none", "--control none"),
        ("thousands_point", "thousands mark.*--decimal"),
    ],
)
def test_what_can_be_read_in_two_ways_names_its_flag(name, message):
    with refused(message):
        analysed(name)


def test_a_named_decimal_mark_settles_the_thousands():
    found = analysed("thousands_point", decimal="comma", models="linear", replicates=19)
    assert found.fits[0].doses.tolist() == [0, 10, 100, 1000, 10_000]


def test_an_accent_stored_apart_from_its_letter_is_the_same_label(clean):
    table = pd.read_csv(FAULTS / "lab_long.csv").replace("WT", "Wilt\u00e9")
    table.loc[0, "group"] = "Wilte\u0301"
    check_same_fits(analysed(table, replicates=19), clean)
