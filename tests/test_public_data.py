"""The figures of R and SciPy for public data sets, which are read where they are."""

import numpy as np
import pandas as pd
import pytest

import curvedesign_jax as cd

from .helpers import HERE, refused

DATA = HERE.parents[1] / "shared" / "data"
pytestmark = pytest.mark.skipif(
    not DATA.is_dir(),
    reason="The public data sets have other licences, and are not in the repository.",
)


def figures(fit):
    return [*fit.parameters.values(), fit.rss]


def test_the_ibs_trial_matches_r():
    options = {
        "group": "gender",
        "dose": "dose",
        "response": "resp",
        "models": "linear,emax",
        "replicates": 99,
    }
    found, wider = (
        cd.analyze(DATA / "IBScovars.csv", alpha=alpha, **options) for alpha in (0.05, 0.1)
    )
    assert [*found.fits[0].parameters.values(), found.fits[0].sigma ** 2] == pytest.approx(
        [0.3984127, 0.0427669, 0.569441], abs=6e-7
    )
    assert [*found.fits[1].parameters.values(), found.fits[1].sigma ** 2] == pytest.approx(
        [0.2200357, 0.5171142, 1.395664, 0.591401], rel=1e-5
    )
    assert (found.max_difference, found.max_difference_dose) == pytest.approx(
        (0.178377, 0), abs=1e-6
    )
    bounds = [
        getattr(each.tests["pointwise"], side)
        for each in (found, wider)
        for side in ("lower", "upper")
    ]
    assert bounds == pytest.approx([-0.281857, 0.450058, -0.227092, 0.390051], abs=2e-6)
    first = pd.read_csv(DATA / "IBScovars.csv").query("gender == 1")
    limited = cd.fit("emax", first["dose"], first["resp"])
    assert list(limited.parameters.values()) == pytest.approx([0.206769, 0.338335, 0.004], abs=1e-6)
    assert limited.on_limit == {"e0": False, "emax": False, "ed50": True}


def test_gender_as_a_covariate_of_one_curve_matches_r():
    options = {"group": None, "dose": "dose", "response": "resp", "replicates": 19}
    found = cd.analyze(DATA / "IBScovars.csv", models="emax", covariates=["gender"], **options)
    assert figures(found.fits[0])[1:] == pytest.approx([0.377110, 0.363033, 211.83463], rel=1e-5)
    assert found.covariates == {"gender": pytest.approx(1 + 251 / 369)}


def test_the_enzyme_fits_match_r():
    options = {"group": "state", "dose": "conc", "response": "rate", "replicates": 19}
    found = cd.analyze(DATA / "Puromycin.csv", models="michaelis_menten", **options)
    assert np.array([[*figures(f), *f.standard_errors.values()] for f in found.fits]) == (
        pytest.approx(
            np.array(
                [
                    [212.68374, 0.0641213, 1195.4488, 6.94716, 0.00828095],
                    [160.28005, 0.0477082, 859.6043, 6.48025, 0.00778188],
                ]
            ),
            rel=2e-6,
        )
    )


def herbicides(shared):
    options = {"group": "Herbicide", "dose": "Dose", "response": "DryMatter", "pooled": True}
    options |= {"target": "potency", "shared": shared, "replicates": 19}
    return cd.analyze(DATA / "S.alba.csv", models="sigEmax", **options)


def test_the_herbicide_fits_and_their_lack_of_fit_match_r():
    found = herbicides(())
    bentazone, glyphosate = map(figures, found.fits)
    assert bentazone == pytest.approx([3.80628, -3.12453, 29.265, 5.1254, 3.810498], rel=2e-5)
    assert glyphosate == pytest.approx([3.87587, -2.98404, 62.048, 2.7161, 4.537436], rel=2e-5)
    test = found.lack_of_fit
    assert [test["statistic"], *test["df"], test["p_value"]] == pytest.approx(
        [0.25107, 7, 53, 0.9696], abs=6e-5
    )


@pytest.mark.parametrize(
    ("shared", "expected", "test"),
    [
        ((), [8.347934, -0.751523, 0.131400, 0.47165, 0.36263, 0.61343], None),
        (
            ("e0", "emax"),
            [8.511399, -0.848945, 0.102959, 0.42787, 0.34828, 0.52564],
            [0.58744, 2, 60, 0.5589],
        ),
        (
            ("e0", "emax", "hill"),
            [9.494576, -0.854730, 0.096458, 0.42540, 0.35082, 0.51583],
            [2.74713, 3, 60, 0.05066],
        ),
    ],
)
def test_the_herbicides_relative_potency_and_parallelism_match_scipy(shared, expected, test):
    found = herbicides(shared)
    ratio = [
        found.comparisons[0][x] for x in ("estimate", "standard_error", "ratio", "lower", "upper")
    ]
    assert [sum(fit.rss for fit in found.fits), *ratio] == pytest.approx(expected, abs=6e-6)
    if own := found.parallelism:
        assert [own["statistic"], *own["df"], own["p_value"]] == pytest.approx(test, abs=6e-5)
        assert [each["parameter"] for each in own["differences"]] == list(shared)
    assert (own is None) == (test is None)


def flies(rows, **options):
    model = cd.models.formula("hill * (log(t) - log(ed50))", {"hill": 1, "ed50": 200})
    options |= {"group": "type", "dose": "conc", "response": "dead", "total": "total"}
    return cd.analyze(
        rows, models=model, family="binomial", target="potency", replicates=19, **options
    )


@pytest.mark.slow
def test_the_deaths_of_flies_match_drc():
    table = pd.read_csv(DATA / "selenium.csv")
    found = flies(dosed := table.query("conc > 0"))
    hills, ed50s, deviances = np.transpose([figures(fit) for fit in found.fits])
    assert ed50s == pytest.approx([252.256, 378.46, 119.713, 88.805], rel=1e-5)
    assert [each["dose"] for each in found.target_doses] == pytest.approx(ed50s)
    assert hills == pytest.approx([1.50353, 0.84322, 2.16354, 1.45303], rel=1e-5)
    assert (deviances.sum(), found.dispersion["df"]) == pytest.approx((99.8526, 13), abs=1e-4)
    assert "overdispersed" in found.verdict
    for name, statistic in (("ed50", 123.559), ("hill", 48.654)):
        test = flies(dosed, shared=[name], dispersion=1).parallelism
        assert (test["statistic"], *test["df"]) == pytest.approx((statistic, 3), abs=1e-3)
    with refused("dose 0, so it calls the responses observed there impossible"):
        flies(table)
