"""Many groups, potency, binary and count responses, and covariates, against SciPy and NumPy."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import curvedesign_jax as cd

from .helpers import SAME_FIT, refused

SERIES = np.repeat([0, 1, 3, 10, 30, 100, 300, 1000], 3)
COLUMNS = {"group": "group", "dose": "dose", "response": "y", "replicates": 199}


def plate(ed50s=(10, 30, 12), noise=3, seed=0):
    dose, ed50 = np.tile(SERIES, len(ed50s)), np.repeat(ed50s, SERIES.size)
    y = 100 * dose / (ed50 + dose) + noise * np.random.default_rng(seed).normal(size=dose.size)
    names = np.repeat(list("abcdefgh"[: len(ed50s)]), SERIES.size)
    return pd.DataFrame({"group": names, "dose": dose, "y": y})


def analysed(table, **options):
    return cd.analyze(table, **COLUMNS | {"models": "emax"} | options)


def test_the_band_is_simultaneous_over_contrasts_and_each_has_its_difference():
    found, t = analysed(plate(), compare="pairs", margin=10), np.geomspace(1e-3, 1000, 20_001)
    assert [list(each["weights"]) for each in found.comparisons] == [[*"ab"], [*"ac"], [*"bc"]]
    curves = {fit.name: fit.model(t) for fit in found.fits}
    for each in found.comparisons:
        contrast = sum(weight * curves[name] for name, weight in each["weights"].items())
        assert each["max_difference"] == pytest.approx(np.abs(contrast).max(), rel=1e-3)
    assert [test.similar for test in found.tests.values()] == [False] * 3
    assert found.band.critical_value > analysed(plate()[: 2 * SERIES.size]).band.critical_value
    assert len(json.loads(json.dumps(found.to_dict(), allow_nan=False))["fits"]) == 3


def test_potency_ratios_have_dunnetts_quantile_and_a_margin_on_the_log_scale():
    found = analysed(plate(), target="potency", pooled=True, margin=1.8, reference="c")
    ed50 = {fit.name: fit.parameters["ed50"] for fit in found.fits}
    errors = np.array([fit.standard_errors["ed50"] / ed50[fit.name] for fit in found.fits])
    first, second = found.comparisons
    assert [first["ratio"], second["ratio"]] == pytest.approx([ed50["c"] / ed50[x] for x in "ab"])
    assert first["standard_error"] == pytest.approx(np.hypot(*errors[:2]))
    quantile = np.log(first["upper"] / first["ratio"]) / first["standard_error"]
    link = errors[0] ** 2 / first["standard_error"] / second["standard_error"]
    law = stats.multivariate_t(shape=[[1, link], [link, 1]], df=63, seed=0)
    assert law.cdf([quantile] * 2, lower_limit=[-quantile] * 2) == pytest.approx(0.95, abs=0.004)
    assert (first["similar"], second["similar"], found.similar) == (True, False, False)


def test_a_dose_outside_those_tested_is_named():
    found = analysed(plate((10, 30)), target="potency", levels=[0.5, 0.995])
    assert [each["extrapolated"] for each in found.target_doses] == [False, True] * 2
    assert "ED99.5 of a lies outside the tested doses" in str(found)


def test_the_next_study_keeps_the_groups_the_target_and_the_scale():
    study = analysed(plate(), target="potency", compare="pairs", unit="nM").to_problem().to_dict()
    assert [study[key] for key in ("target", "scale", "compare", "unit")] == [
        "potency",
        "log",
        "pairs",
        "nM",
    ]
    assert [group["name"] for group in study["groups"]] == [*"abc"]


LEVELS = np.array([0, 0.25, 0.5, 0.75, 1])


def counts(family, slopes=(2, 3), seed=0):
    dose, random = np.tile(LEVELS, 2), np.random.default_rng(seed)
    line = -1 + dose * np.repeat(slopes, 5)
    y = (
        random.binomial(60, special.expit(line))
        if family == "binomial"
        else random.poisson(20 * np.exp(line))
    )
    return pd.DataFrame({"group": np.repeat(["a", "b"], 5), "dose": dose, "y": y, "of": 60})


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_binary_and_count_fits_are_maximum_likelihood(family):
    table, total = counts(family), {"total": "of"} if family == "binomial" else {}
    found = analysed(table, models="linear", family=family, margin=200, **total)

    def loss(q):
        line, y = q[0] + q[1] * LEVELS, table["y"][:5]
        if family == "poisson":
            return -stats.poisson.logpmf(y, np.exp(line)).sum()
        return -stats.binom.logpmf(y, 60, special.expit(line)).sum()

    best = optimize.minimize(loss, [0, 0], method="Nelder-Mead", tol=1e-10)
    assert list(found.fits[0].parameters.values()) == pytest.approx(best.x, abs=1e-6)
    assert found.fits[0].aic == pytest.approx(2 * best.fun + 4)
    assert found.similar
    assert found.to_problem().groups[0].family == family


def test_rows_of_zero_and_one_are_the_same_as_their_totals():
    table = counts("binomial")
    rows = table.loc[table.index.repeat(60)]
    rows = rows.assign(y=1 * (np.tile(np.arange(60), 10) < rows["y"])).drop(columns="of")
    options = {"models": "linear", "family": "binomial"}
    single, grouped = analysed(rows, **options), analysed(table, total="of", **options)
    assert single.smallest_margin == pytest.approx(grouped.smallest_margin, rel=SAME_FIT)
    with refused("not a number of events"):
        analysed(table.assign(y=table["y"] / 60), **options)


def test_separation_is_named_and_shows_no_similarity():
    table = counts("binomial").assign(y=np.tile([0, 0, 0, 60, 60], 2))
    found = analysed(table, models="linear", family="binomial", total="of", margin=0.1)
    assert "separation" in found.verdict
    assert [test.similar for test in found.tests.values()] == [False] * 3


def test_a_binary_trial_keeps_its_coverage():
    groups = [cd.Group(cd.models.linear(-1, slope), family="binomial") for slope in (2, 3)]
    problem = cd.Problem(groups, space=(0, 1))
    found = cd.simulate(problem, cd.Design(LEVELS), 2000, trials=1000, replicates=39)
    assert found.coverage == pytest.approx(0.95, abs=0.02)


def test_covariates_enter_linearly_and_curves_are_compared_at_their_means():
    random = np.random.default_rng(0)
    table = plate((10, 30)).assign(age=random.normal(50, 9, 48), site=random.choice([*"xyz"], 48))
    table["y"] += 0.5 * table["age"] + 8 * (table["site"] == "y")
    found = analysed(table, models="linear", covariates=["age", "site"], replicates=19)
    columns = np.c_[table["age"], table["site"] == "y", table["site"] == "z"]
    matrix = np.c_[np.ones(48), table["dose"], columns - columns.mean(0)]
    for fit, rows in zip(found.fits, (slice(24), slice(24, 48)), strict=True):
        expected = np.linalg.lstsq(matrix[rows], table["y"][rows])[0]
        assert [*fit.parameters.values(), *fit.covariates.values()] == pytest.approx(expected)
    assert f"age = {table['age'].mean():.6g}" in str(found)
    assert "do not fit" in found.verdict
