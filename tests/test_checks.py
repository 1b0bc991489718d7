"""The checks of an analysis with experimental units and unused columns, against NumPy and SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import curvedesign_jax as cd
from benchmarks import noise
from benchmarks.assay_data import DOSES, Assay
from curvedesign_jax._cli import run

from .helpers import refused

COLUMNS = {"group": "group", "dose": "dose", "response": "y", "replicates": 19}
PARALLEL = {"shared": ["bottom", "top", "hill"]}
PLATES = {"experimental_unit": "plate"}


def potency(data, **options):
    defaults = {"models": "LL.4", "target": "potency", "margin": (0.8, 1.25)}
    return cd.analyze(data, **COLUMNS | defaults | options)


def failed(found):
    return [each["name"] for each in found.assumptions if each["held"] is False]


def check(found, name):
    return next(each for each in found.assumptions if each["name"].endswith(name))


def test_three_plates_do_not_hide_curves_that_are_not_parallel():
    data = Assay(hill=1.8).draw(0)
    named, unnamed = potency(data, **PARALLEL, **PLATES), potency(data, **PARALLEL)
    assert (named.tests["band"].similar, failed(named)) == (True, ["parallelism"])
    assert failed(unnamed) == ["lack of fit", "parallelism"]
    assert "plate" not in unnamed.verdict
    assert "--experimental-unit" not in str(unnamed)


def test_slopes_that_vary_between_plates_do_not_hide_a_difference_that_breaks_the_margin():
    data = Assay(hill=2.0, by_sample=(0, 0, 0, 0.2)).draw(1)
    assert "parallelism" not in failed(potency(data, **PLATES, margin=None))
    assert "at the ED20" in check(potency(data, **PLATES), "parallelism")["finding"]


def hill_and_error(rows):
    def curve(dose, bottom, top, ed50, hill):
        return bottom + (top - bottom) / (1 + (ed50 / dose) ** hill)

    found, covariance = optimize.curve_fit(curve, rows["dose"], rows["y"], [0.1, 3, 5, 1.2])
    return found[3], covariance[3, 3] / found[3] ** 2


def test_a_slope_margin_is_two_one_sided_tests_of_the_ratio():
    data = Assay(hill=1.32, sigma=0.02).draw(0).drop(columns="plate")
    (first, one), (second, other) = (hill_and_error(rows) for _, rows in data.groupby("group"))
    freedom = (one + other) ** 2 / (one**2 + other**2) * (48 - 4)
    upper = second / first * np.exp(stats.t.ppf(0.95, freedom) * np.sqrt(one + other))
    assert "parallelism" in failed(potency(data, **PARALLEL))
    within = potency(data, **PARALLEL, slope_margin=(0.99, 1.001 * upper))
    assert within.similar
    assert f"test / ref is {second / first:.3g}" in str(within)
    assert failed(potency(data, **PARALLEL, slope_margin=(0.5, 0.999 * upper))) == ["parallelism"]


def test_a_slope_margin_still_checks_the_plateaus():
    data = Assay().draw(0)
    data.loc[data["group"] == "test", "y"] *= 0.9
    assert failed(potency(data, **PLATES, slope_margin=1.25)) == ["equal bottom, top"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"slope_margin": 0.8}, "both sides of 1"),
        ({"slope_margin": (1.1, 1.3)}, "both sides of 1"),
        ({"slope_margin": 1.25, "target": "curve", "margin": 1}, "only a relative potency"),
        ({"slope_margin": 1.25, "models": None, "candidates": ["LL.4"]}, "with candidates"),
    ],
)
def test_a_slope_margin_without_a_meaning_is_refused(options, message):
    with refused(message):
        potency(Assay().draw(0), **options)


@pytest.mark.slow
def test_the_slope_of_a_formula_is_found_and_a_model_without_one_is_refused():
    data = Assay(hill=1.3).draw(0)
    guesses = {"a": 0.1, "d": 3, "c": 5, "width": 1}
    model = cd.models.formula("a + (d - a) / (1 + (c / t)^(1 / width))", guesses)
    own, builtin = (potency(data, models=each, slope_margin=1.25) for each in (model, "LL.4"))
    assert check(own, "parallelism") == check(builtin, "parallelism")
    with refused("an estimated slope"):
        potency(data, models="emax", slope_margin=1.25)


def test_a_day_above_the_plates_withholds_the_verdict():
    data = Assay(12, 1, days=3).draw(0)
    assert potency(data, **PLATES).similar
    data = Assay(12, 1, days=3, by_day=0.1).draw(0)
    found = potency(data, **PLATES, margin=2)
    assert (found.tests["band"].similar, found.similar) == (True, False)
    assert "--experimental-unit day" in found.verdict


def test_a_column_is_found_whatever_its_name():
    data = Assay(by_sample=(0, 0, 0.2, 0)).draw(0).rename(columns={"plate": "Xq7"})
    assert "independent rows within Xq7" in failed(potency(data, margin=2))


def test_a_column_that_acts_alike_in_all_groups_gets_a_note():
    found = potency(Assay(sex=(0.2, 0, 0, 0)).draw(0))
    assert found.similar
    assert [note for note in found.notes if "Column" in note] == [check(found, "sex")["finding"]]


def test_a_misfit_is_not_blamed_on_plates_with_other_doses():
    data = Assay(4, hook=0.3).draw(0)
    data = data[(data["plate"] < 2) | (data["dose"] < DOSES[-1])]
    found = potency(data.assign(half=data["dose"] > 5))
    assert failed(found) == ["lack of fit"]
    assert check(found, "plate")["finding"] == ""


def test_outliers_are_judged_within_their_plate():
    data = Assay(4, 3).draw(0)
    data.loc[data["plate"] == 3, "y"] *= 1.35
    data.loc[180, "y"] -= 0.35
    found = potency(data, **PLATES, outliers="drop")
    assert [each["response"] for each in found.outliers] == [data["y"][180]]


def test_a_study_gives_its_experimental_unit():
    data = Assay(by_sample=(0, 0, 0.1, 0)).draw(0)
    curve = cd.models.log_logistic(0.1, 3, ed50=5, hill=1.2)
    groups = [cd.Group(curve, 0.04, name) for name in ("ref", "test")]
    study = cd.Problem(groups, doses=DOSES, scale="log", target="potency", **PLATES)
    found = potency(data, models=study)
    assert (found.experimental_unit, found.units) == ("plate", 3)
    assert found.comparisons == potency(data, models=study, **PLATES).comparisons
    assert potency(data, models=study, experimental_unit=[]).units is None
    with refused("The study's experimental_unit is 'plate'"):
        potency(data.drop(columns="plate"), models=study)
    with refused("^Unknown column"):
        potency(data, models=study, dose="conc")


def test_a_finding_recommends_no_option_that_would_be_refused():
    data = Assay(hook=0.3).draw(0)
    assert "--candidates" in potency(data).verdict
    for options in (PLATES, PARALLEL, {"test": "pointwise"}):
        found = potency(data, **options)
        assert "lack of fit" in failed(found)
        assert "--candidates" not in str(found)
    noisy = Assay().draw(0)
    noisy["y"] *= 1 + np.random.default_rng(0).normal(0, 0.1, len(noisy))
    assert "--variance cv" in potency(noisy).verdict
    assert "--variance" not in check(potency(noisy.eval("y = y - 1")), "variance")["finding"]


def lines(units, doses, sd, seed=0):
    """Two groups in each unit, in duplicate, with an offset for each unit and dose."""
    grid = cd.grid({"group": [0, 1], "unit": range(units), "dose": doses, "again": [0, 1]})
    data = pd.DataFrame(grid).drop(columns="again")
    random = np.random.default_rng(seed)
    offsets = np.repeat(random.normal(0, sd, len(data) // 2), 2)
    return data.assign(y=data["dose"] + offsets + random.normal(0, 0.01, len(data)))


@pytest.mark.slow
def test_units_with_one_dose_test_the_fit_as_their_means_do():
    data = lines(3, [0, 1, 2, 3], 1.0).eval("y = y + dose**2")
    options = COLUMNS | {"models": "linear", "pooled": True}
    found = cd.analyze(data, **options, experimental_unit=["group", "unit", "dose"])
    means = data.groupby(["group", "unit", "dose"], as_index=False).mean()
    expected = cd.analyze(means.drop(columns="unit"), **options).lack_of_fit
    assert found.lack_of_fit["statistic"] == pytest.approx(expected["statistic"])
    assert found.lack_of_fit["df"] == expected["df"]


@pytest.mark.slow
@pytest.mark.parametrize("named", [False, True])
def test_the_test_of_a_column_is_the_analysis_of_variance_of_its_comparisons(named):
    data = lines(12, [0, 1, 2, 3], 1.0).eval("day = unit % 3")
    if named:
        data["y"] += np.random.default_rng(1).normal(0, 100, 24)[np.arange(len(data)) // 8]
    options = {"models": "linear", "pooled": True, "region": (1.5, 1.5)}
    options |= {"experimental_unit": "unit"} if named else {}
    found = cd.analyze(data if named else data.drop(columns="unit"), **COLUMNS, **options)
    means = data.groupby(["unit", "group"])["y"].mean().unstack()
    by_day = (means[0] - means[1]).to_numpy().reshape(4, 3)
    expected = stats.f_oneway(*by_day.T).pvalue
    if not named:
        curves = data.groupby(["day", "group"])
        error = sum(np.polyfit(x["dose"], x["y"], 1, full=True)[1][0] for _, x in curves) / 180
        expected = stats.f.sf(by_day.mean(0).var(ddof=1) * 16 / error, 2, 180)
    assert check(found, "day")["p_value"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_the_command_takes_a_slope_margin(tmp_path, capsys):
    Assay(hill=1.8).draw(0).to_csv(tmp_path / "assay.csv", index=False)
    line = "--group group --dose dose --response y --models LL.4 --target potency --margin 1.25"
    run(["analyze", str(tmp_path / "assay.csv"), *line.split(), "--slope-margin", "0.8,1.25"])
    assert "slopes are equivalent within 0.8 to 1.25" in " ".join(capsys.readouterr().out.split())


@pytest.mark.slow
@pytest.mark.parametrize("case", ["Hill 1.8", "plates vary", "six idle columns"])
def test_the_checks_withhold_false_verdicts_and_keep_right_ones(case):
    assert not noise.is_off_target(noise.verdicts(case, 30), 30)
