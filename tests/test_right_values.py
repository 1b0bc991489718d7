"""Small inputs that are easy to get wrong, with their values from SciPy."""

import numpy as np
import pandas as pd
import pytest

import curvedesign_jax as cd

from .helpers import FAULTS, refused, slow

LONG = {"group": "group", "dose": "dose", "response": "y"}
POTENCY = {"models": "sigmoid_emax", "target": "potency", "replicates": 19}
WIDE = {"group": None, "response": None}
DEATHS = {"response": "dead", "total": "total"}


def analysed(name, **options):
    data = FAULTS / f"{name}.csv" if isinstance(name, str) else name
    if options.pop("study", False):
        options["models"] = cd.load(FAULTS / f"{name}.toml")
    return cd.analyze(data, **LONG | POTENCY | options)


def figures(found):
    return [found.comparisons[0][key] for key in ("ratio", "lower", "upper")]


def doses(found):
    return [each["dose"] for each in found.target_doses]


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        slow(
            "log_dose_potency",
            {"dose": "log10 conc (nM)", "models": "logistic"},
            [0.4704, 0.401, 0.552],
        ),
        ("log_dose_potency", {"dose": "log10 conc (nM)"}, [0.4704, 0.401, 0.552]),
        slow("log_dose_negative", {"dose": "log[agonist] M", "models": "logistic"}, [0.2163]),
        ("log_dose_negative", {"dose": "log[agonist] M"}, [0.2163]),
        slow("log_dose_vehicle", {"dose": "logconc", "models": "logistic"}, [0.3337]),
        ("prism_mean_sd_n", WIDE | {"dose": "conc", "wide": "mean-sd-n"}, [0.5536, 0.418, 0.733]),
        ("average_column", WIDE, [0.4043]),
        ("group_and_replicates", {"response": None}, [0.4043]),
        ("group_and_replicates", {"response": "rep1,rep2,rep3"}, [0.4043]),
        ("percent_signs", {}, [0.4043]),
        ("dilutions", {}, [0.1086]),
        slow("logit_formula", DEATHS | {"study": True}, [2.384, 1.82, 3.12]),
        slow("formula_molar", {"study": True}, [0.3416]),
        slow("lc50_counts", DEATHS | {"models": "LL.2", "family": "binomial"}, [2.042, 1.39, 3.0]),
        slow("parallel_line", {"study": True, "shared": ["b"]}, [0.677]),
    ],
)
def test_the_ratio_is_right(name, options, expected):
    found = analysed(name, **options)
    assert len(found.fits) == 2
    assert figures(found)[0] == pytest.approx(expected[0], rel=1e-3)
    assert figures(found)[: len(expected)] == pytest.approx(expected, rel=0.02)


def test_a_prism_table_leaves_out_its_starred_value_and_asks_what_three_columns_are():
    found = analysed("prism_excluded", **WIDE)
    assert [fit.n for fit in found.fits] == [23, 24]
    assert "91.4* in row 5" in str(found)
    with refused("--wide mean-sd-n or --wide mean-sem-n"):
        analysed("prism_mean_sd_n", **WIDE, dose="conc")


def test_blank_wells_are_no_controls_and_groups_may_have_two_columns():
    assert doses(analysed("blank_wells")) == pytest.approx([15.81, 30.2], rel=2e-3)
    found = analysed("two_group_columns", group="serum,virus")
    assert sorted(doses(found)) == pytest.approx([0.02052, 0.06093, 0.1305, 0.3942], rel=1e-3)


def test_a_column_that_only_looks_like_logarithms_stops_a_potency():
    table = pd.read_csv(FAULTS / "log_dose_potency.csv").set_axis(["group", "dose", "y"], axis=1)
    with refused("--log-dose 10"):
        analysed(table, models="logistic")
    for base, column in (
        (10, table["dose"]),
        (-10, -table["dose"]),
        ("e", table["dose"] * np.log(10)),
    ):
        found = analysed(table.assign(dose=column), log_dose=base, margin=1.25)
        assert (figures(found)[0], found.similar) == (pytest.approx(0.4704, rel=1e-3), False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "guess"), [("c + d / (1 + 10^((e - t) * b))", 2), ("c + d / (1 + (e / t)^b)", 100)]
)
def test_a_formula_gets_the_axis_that_it_was_written_for(text, guess):
    model = cd.models.formula(text, {"c": 0, "d": 100, "e": guess, "b": 1})
    found = analysed("log_dose_potency", dose="log10 conc (nM)", models=model)
    assert figures(found)[0] == pytest.approx(0.4704, rel=1e-3)
    assert found.to_problem().to_dict()["space"][0] == 1


@pytest.mark.slow
def test_controls_count_once_with_a_formula():
    model = cd.models.formula("d / (1 + (t / e)^b)", {"d": 100, "e": 10, "b": 1})
    found = analysed("control_rows", models=model, shared=["d"], pooled=True)
    assert sum(fit.n for fit in found.fits) == 36
    first = found.fits[0]
    assert (first.parameters["d"], first.standard_errors["d"]) == pytest.approx(
        (100.663, 1.7057), rel=1e-4
    )


@pytest.mark.slow
def test_controls_count_once_with_any_model():
    falling = analysed("control_rows", models="LL.4")
    assert (falling.shared, sum(fit.n for fit in falling.fits)) == (("top",), 36)
    dealt = analysed("control_rows", models="exponential", target="curve")
    assert (dealt.shared, sum(fit.n for fit in dealt.fits)) == ((), 36)


@pytest.mark.parametrize("band", ["wald", slow("likelihood")])
def test_a_compound_without_the_effect_costs_only_itself(band):
    found = analysed("one_weak_compound", target="target_dose", effects=[-50], band=band)
    good = found.target_doses[:2]
    assert doses(found)[:2] == pytest.approx([0.3007, 1.754], rel=1e-3)
    assert [each["standard_error"] for each in good] == pytest.approx([0.071, 0.059], abs=1e-3)
    assert all(
        each["dose"] / 1.4 < each["lower"] < each["upper"] < 1.4 * each["dose"] for each in good
    )
    assert np.isfinite(figures(found)).all()
    assert "c3 has no dose for effect -50" in str(found)


@pytest.mark.slow
def test_a_constant_cv_is_noticed_and_then_weighted():
    options = {"target": "curve", "margin": 4000, "replicates": 199}
    plain = analysed("constant_cv", **options)
    assert (plain.tests["band"].similar, plain.similar) == (True, False)
    assert "--variance cv" in plain.verdict
    found = analysed("constant_cv", variance="cv", **options)
    band = found.band
    assert band.difference[-1] == pytest.approx(-1474, rel=1e-3)
    assert (band.upper - band.difference)[-1] / band.critical_value == pytest.approx(1604, rel=0.01)
    assert found.tests["band"].similar is False


def test_curves_that_are_not_parallel_have_no_relative_potency():
    found = analysed("not_parallel", margin=1.25)
    assert (found.tests["band"].similar, found.similar) == (True, False)
    assert "not parallel" in found.verdict
    assert "--reference 'Standard'" in str(found)


@pytest.mark.slow
def test_counts_may_have_an_exposure():
    options = {"group": None, "response": "count", "total": "exposure", "family": "poisson"}
    found = analysed("poisson_exposure", models="linear", target="curve", **options)
    assert list(found.fits[0].parameters.values()) == pytest.approx([3.022, -0.12681], rel=2e-4)
