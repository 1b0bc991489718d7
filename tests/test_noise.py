"""Noise as labs have it, against R 4.2 (`nlme::gnls`, `glm`) and plain NumPy."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import curvedesign_jax as cd
from benchmarks import noise
from benchmarks.lab_data import SETTINGS
from curvedesign_jax._cli import run

from .helpers import SAME_FIT, refused

COLUMNS = {"group": "group", "dose": "dose", "response": "y", "replicates": 39}


def table(name, trial=0, potency=None):
    return pd.DataFrame(SETTINGS[name].draw(trial, potency))


def potency(data, **options):
    return cd.analyze(data, **COLUMNS | {"models": "LL.4", "target": "potency"} | options)


def failed(found):
    return [each["name"] for each in found.assumptions if each["held"] is False]


@pytest.mark.parametrize(
    ("variance", "estimates", "errors", "sigma"),
    [
        # gnls weights by its start once, so for a fixed power it was restarted until it settled.
        ("cv", [0.0493930, 3.02181, 11.1248, 1.14365], [0.0032094, 0.078559, 0.85308], 0.0772026),
        ("mean^1.5", [0.0500093, 3.01609, 11.0216, 1.15177], [0.005606, 0.06272, 0.7722], 0.077571),
        ("power", [0.0492744, 3.02361, 11.1579, 1.14168], [0.0027148, 0.086862, 0.89237], 0.078868),
    ],
)
def test_weighted_fits_are_those_of_gnls(variance, estimates, errors, sigma):
    (found,) = potency(table("cv").query("group == 'ref'"), variance=variance).fits
    assert list(found.parameters.values()) == pytest.approx(estimates, rel=1e-4)
    assert list(found.standard_errors.values())[:3] == pytest.approx(errors, rel=1e-3)
    assert found.sigma == pytest.approx(sigma, rel=1e-3)
    if variance == "power":
        assert float(found.variance.removeprefix("mean^")) == pytest.approx(2 * 1.08661, rel=1e-3)


@pytest.mark.slow
def test_a_dispersion_is_that_of_a_quasibinomial_glm():
    options = {"models": "LL.2", "family": "binomial", "total": "total", "shared": ["hill"]}
    found = potency(table("tanks"), **options)
    row = found.comparisons[0]
    assert found.fits[0].dispersion == pytest.approx(3.3429834, rel=1e-5)
    assert (row["estimate"], row["standard_error"]) == pytest.approx((0.516213, 0.200248), rel=1e-5)
    assert np.log(row["upper"] / row["ratio"]) == pytest.approx(
        0.200248 * stats.t.ppf(0.975, 45), rel=1e-4
    )
    assert found.to_problem().groups[0].dispersion == pytest.approx(3.3429834, rel=1e-5)
    plain = potency(table("tanks"), **options, dispersion=1)
    assert plain.comparisons[0]["standard_error"] == pytest.approx(
        0.200248 / 3.3429834**0.5, rel=1e-5
    )
    assert "dispersion" in failed(plain)


@pytest.mark.slow
def test_a_dispersion_is_that_of_a_quasipoisson_glm():
    data = table("counts").query("group == 'ref' and dose < 20")
    (found,) = cd.analyze(data, **COLUMNS, models="linear", family="poisson").fits
    assert found.dispersion == pytest.approx(3.9056057, rel=1e-5)
    assert list(found.standard_errors.values()) == pytest.approx([0.0700306, 0.0176857], rel=1e-5)


def test_units_of_a_line_give_the_exact_jackknife():
    data = table("subjects").query("dose < 20")
    found = cd.analyze(data, **COLUMNS, models="linear", experimental_unit="unit")
    own = data.query("group == 'ref'")
    whole = np.polyfit(own["dose"], own["y"], 1)
    rests = (own[own["unit"] != unit] for unit in range(8))
    moves = np.array([np.polyfit(rest["dose"], rest["y"], 1) - whole for rest in rests])
    expected = np.sqrt((moves**2).sum(0) * 15 / 16)[::-1]
    assert list(found.fits[0].standard_errors.values()) == pytest.approx(expected)


@pytest.mark.slow
def test_plates_are_noticed_and_then_give_two_degrees_of_freedom():
    data = table("plates").rename(columns={"unit": "plate"})
    plain = potency(data, margin=2)
    assert (plain.tests["band"].similar, plain.similar) == (True, False)
    assert "--experimental-unit plate" in plain.verdict
    found = potency(data, experimental_unit="plate")
    row = found.comparisons[0]
    half = np.log(row["upper"] / row["ratio"])
    assert (found.units, half / row["standard_error"]) == (3, pytest.approx(stats.t.ppf(0.975, 2)))
    assert "how one plate differs" in str(
        cd.round_design(found.to_problem(), cd.Design([0.1, 3, 30, 800]), 40)
    )
    with refused("one experimental unit, so there is no interval"):
        potency(data.query("plate == 0"), experimental_unit="plate")


def test_an_outlier_is_always_named_and_dropped_on_request():
    data = table("ideal")
    data.loc[7, "y"] += 1
    kept, dropped = (potency(data, outliers=how) for how in ("keep", "drop"))
    assert [(x["response"], x["dropped"]) for x in kept.outliers] == [(data["y"][7], False)]
    assert [(x["response"], x["dropped"]) for x in dropped.outliers] == [(data["y"][7], True)]
    assert dropped.comparisons[0]["ratio"] == pytest.approx(
        potency(data.drop(7)).comparisons[0]["ratio"], rel=SAME_FIT
    )
    assert "--outliers drop" in kept.verdict


def test_a_margin_may_have_two_limits():
    data = table("ideal")
    row = potency(data).comparisons[0]
    assert 1 < row["lower"] < row["upper"] < 1.6
    assert potency(data, margin=(0.95, 1.6)).similar
    assert not potency(data, margin=(0.5, 0.99 * row["upper"])).similar
    with refused("both sides of 1"):
        potency(data, margin=(1.1, 1.6))


def test_an_analysis_of_potency_keeps_its_band_when_it_is_pickled():
    found = potency(table("ideal"))
    assert pickle.loads(pickle.dumps(found)).band.upper.tolist() == found.band.upper.tolist()


def test_a_constant_cv_plans_as_its_function_of_the_dose_does():
    model = cd.models.emax(0.2, 1, 0.3)
    design = cd.Design([0, 0.1, 1], [0.2, 0.3, 0.5])
    problem = cd.Problem([cd.Group(model, 0.1, variance="cv")], space=(0, 1))
    gradient = model.gradient(design.points) / (0.1 * model(design.points))[:, None]
    information = gradient.T @ (design.weights[:, None] * gradient)
    rows = model.gradient(np.linspace(0, 1, 2001))
    variance = (rows @ np.linalg.inv(information) * rows).sum(1)
    assert cd.criterion(problem, design) == pytest.approx(variance.max(), rel=1e-5)
    assert cd.Problem.from_dict(problem.to_dict()).to_dict()["groups"][0]["variance"] == "cv"


@pytest.mark.slow
def test_a_variance_that_vanishes_is_refused():
    with refused("variance"):
        cd.solve(cd.Problem([cd.Group(cd.models.emax(0, 1, 0.3), variance="cv")], space=(0, 1)))


@pytest.mark.slow
def test_the_next_study_and_its_simulation_have_the_variance_that_was_found(tmp_path, capsys):
    table("cv").to_csv(tmp_path / "data.csv", index=False)
    line = "--group group --dose dose --response y --models LL.4 --target potency --variance power"
    files = [str(tmp_path / name) for name in ("data.csv", "next.toml", "page.html")]
    arguments = ["--next-study", files[1], "--report", files[2], "--json"]
    assert run(["analyze", files[0], *line.split(), *arguments]) == 0
    record = json.loads(capsys.readouterr().out)
    page = (tmp_path / "page.html").read_text()
    assert record["source"]["sha256"] in page
    assert "`" not in page
    problem = cd.load(files[1])
    assert problem.to_dict()["groups"][0]["variance"] == record["fits"][0]["variance"]
    assert cd.solve(problem).status == "optimal"
    doses = cd.Design(np.unique(table("cv")["dose"]))
    assert cd.simulate(problem, doses, 120, trials=500).coverage == pytest.approx(0.95, abs=0.03)


@pytest.mark.slow
def test_intervals_cover_where_the_plain_ones_do_not():
    row = noise.figures("subjects", 25)
    assert min(row["potency"], row["band"], row["no option: advised"]) >= 85
    assert max(row["similar"], row["no option: similar"]) <= 10
