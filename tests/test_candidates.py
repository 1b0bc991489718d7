"""Analyses over candidate shapes, against plain NumPy and SciPy."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import curvedesign_jax as cd
from benchmarks import shapes
from benchmarks.plain_shapes import SHAPES, PlainBand, Z
from curvedesign_jax._analysis.bands.likelihood import ratio as likelihood

from .helpers import HERE, refused

COLUMNS = {"group": "group", "dose": "dose", "response": "y", "replicates": 99}
THREE_DOSES = HERE / "shapes" / "three_doses.csv"
DOSES = shapes.DOSES[5]
FEW = ["linear", "quadratic", "emax"]


def samples(seed=0):
    plain = PlainBand(DOSES, 30)
    random = np.random.default_rng(seed)
    truths = (shapes.TRUTHS[name] for name in ("Emax", "another quadratic"))
    return plain, [plain.draw(model(DOSES), 0.04, random) for model in truths]


@pytest.mark.slow
def test_three_doses_cannot_check_a_shape_and_candidates_show_it(tmp_path):
    assumed = cd.analyze(THREE_DOSES, **COLUMNS, models="emax", margin=0.25)
    assert assumed.similar
    assert "3 doses cannot check the shape" in assumed.verdict
    assert "--candidates" in assumed.verdict
    found = cd.analyze(THREE_DOSES, **COLUMNS, candidates=SHAPES, margin=0.25)
    assert (found.similar, list(found.tests)) == (False, ["band"])
    assert "cannot allow for its choice" in str(found)
    truth = shapes.TRUTHS["Emax"](found.band.doses)
    truth = truth - shapes.TRUTHS["a quadratic that meets it"](found.band.doses)
    assert ((found.band.lower <= truth) & (truth <= found.band.upper)).all()
    own = [each for each in found.candidates if each["group"] == "a"]
    assert [each["standing"] for each in own] == [False, True, True, True, True]
    assert own[2]["aic"] == pytest.approx(assumed.fits[0].aic)
    assert own[2]["weight"] == pytest.approx(1 / (3 + np.exp(-1)), rel=1e-4)
    assert len(json.loads(json.dumps(found.to_dict()))["candidates"]) == 10
    cd.report(pickle.loads(pickle.dumps(found)), tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    for text in ("Null hypothesis", "e0 + emax * t / (ed50 + t)", "if every group had the shape"):
        assert text in page


@pytest.mark.slow
def test_the_band_is_that_of_plain_numpy_within_its_limits():
    plain, drawn = samples()
    limits = {"hill": (1.2, 7)}
    band = shapes.analysed(shapes.table_of(drawn, DOSES, 30), replicates=499, limits=limits).band
    assert band.critical_value == pytest.approx(
        plain.critical(drawn, 499, np.random.default_rng(1)), rel=0.2
    )
    for ours, theirs in zip(
        (band.lower, band.upper),
        PlainBand(DOSES, 30, fineness=3).edges(drawn, band.critical_value),
        strict=True,
    ):
        assert np.interp(Z, band.doses, ours) == pytest.approx(theirs, abs=0.025)


@pytest.mark.slow
@pytest.mark.parametrize("target", ["curve", "placebo_adjusted"])
def test_constrained_fits_give_the_band_of_the_tables(compiling_anew, monkeypatch, target):
    table = shapes.table_of(samples()[1], DOSES, 30)
    tabulated = shapes.analysed(table, candidates=FEW, replicates=199, target=target).band
    monkeypatch.setattr(likelihood, "has_nodes", lambda arm: False)
    fitted = shapes.analysed(table, candidates=FEW, replicates=199, target=target).band
    assert fitted.critical_value == pytest.approx(tabulated.critical_value, rel=0.05)
    assert np.r_[fitted.lower, fitted.upper] == pytest.approx(
        np.r_[tabulated.lower, tabulated.upper], abs=0.01
    )


@pytest.mark.slow
def test_binary_data_with_a_users_own_shape_give_scipys_edge():
    events = np.array([6, 9, 17, 27, 30])
    own = cd.Model(lambda t, p: p["a"] + p["b"] * t**0.5, {"a": 0, "b": 1})
    data = {"dose": DOSES, "y": events, "of": 40}
    options = {"family": "binomial", "total": "of", "dispersion": 1, "candidates": ["linear", own]}
    band = cd.analyze(data, **COLUMNS | {"group": None}, **options).band

    def deviance(power, logit):
        def loss(slope):
            each = logit + slope * (DOSES**power - 1)
            return 2 * (40 * np.logaddexp(0, each) - events * each).sum()

        return optimize.minimize_scalar(loss).fun

    def profile(logit):
        return min(deviance(power, logit) for power in (1, 0.5))

    least = optimize.minimize_scalar(profile, (0.5, 1.5)).fun
    for edge in (band.lower[-1], band.upper[-1]):
        assert profile(special.logit(edge)) - least == pytest.approx(band.critical_value, rel=0.01)


@pytest.mark.slow
def test_a_target_dose_lies_within_every_standing_shapes_interval():
    table = shapes.table_of(samples()[1], DOSES, 30)
    options = {"target": "target_dose", "effects": [0.5], "replicates": 99}
    found = shapes.analysed(table, candidates=["quadratic", "emax"], **options)
    alone = shapes.analysed(
        table, candidates=None, models="emax,quadratic", band="likelihood", **options
    )
    for row, single in zip(found.target_doses, alone.target_doses, strict=True):
        assert row["lower"] <= 1.05 * single["lower"] < 0.95 * single["upper"] <= row["upper"] < 1


@pytest.mark.slow
def test_three_groups_with_sites_of_their_own_are_covered():
    random = np.random.default_rng(0)
    data = pd.DataFrame(
        cd.grid({"group": [0, 1, 2], "dose": DOSES, "place": [0, 1], "k": range(8)})
    )
    data["site"] = data["group"].astype(str) + data["place"].map({0: "x", 1: "y"})
    data["y"] = (
        shapes.TRUTHS["Emax"](data["dose"].to_numpy())
        + data["place"]
        + random.normal(0, 0.1, len(data))
    )
    found = cd.analyze(
        data, **COLUMNS, candidates=FEW, covariates=["site"], compare="pairs", margin=0.25
    )
    assert found.band.lower.shape[0] == 3
    assert found.band.lower.max() < 0 < found.band.upper.min()
    assert found.similar


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"models": "emax"}, "and not both"),
        ({"shared": ["e0"]}, "shared has no meaning"),
        ({"test": "pointwise"}, "cannot allow for its choice"),
        ({"experimental_unit": "y"}, "mixed model"),
        ({"target": lambda p: p["e0"]}, "target function has no meaning"),
        ({"limits": {"hill": (1, 2)}}, "parameter in limits"),
        ({"candidates": []}, "must list shapes"),
        (
            {"candidates": ["emax", cd.models.polynomial(0, 0, 0, 0)]},
            "candidate polynomial.*too few",
        ),
    ],
)
def test_what_has_no_meaning_is_refused(options, message):
    with refused(message):
        cd.analyze(THREE_DOSES, **COLUMNS | {"candidates": FEW} | options)


@pytest.mark.slow
def test_a_line_has_no_potency():
    with refused("candidate linear, which has no plateau"):
        cd.analyze(THREE_DOSES, **COLUMNS, candidates=["emax", "linear"], target="potency")


@pytest.mark.slow
def test_the_band_covers_a_shape_that_three_doses_hide():
    row = shapes.figures("a quadratic that meets it", 3, 100)
    assert row["coverage, %"] >= 90
    assert row["similar at the margin, %"] <= 5
