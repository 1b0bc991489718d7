"""Estimates from an earlier model, placebo-adjusted curves, and sites within regions."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import curvedesign_jax as cd
from curvedesign_jax._formats.layouts.covariance import read_covariance

from .helpers import HERE, refused

MEANS = HERE / "shapes" / "adjusted_means.csv"
PUBLIC = HERE.parents[1] / "shared" / "data" / "estimates"
COLUMNS = {"group": "group", "dose": "dose", "response": "estimate", "replicates": 199}
POINTWISE = COLUMNS | {"models": "linear", "test": "pointwise", "margin": 0.2}
SMALL = np.array([[0.04, 0.01], [0.01, 0.09]])


def test_standard_errors_alone_are_weights_and_never_pooled():
    found = cd.analyze(MEANS, **POINTWISE, se="se")
    assert (found.smallest_margin, found.similar) == (pytest.approx(0.2270, abs=1e-4), False)
    assert "unreliable" not in str(found)
    adjusted = cd.analyze(MEANS, **POINTWISE, se="se", target="placebo_adjusted")
    assert adjusted.smallest_margin == pytest.approx(0.2739, abs=1e-4)
    assert adjusted.band.upper[0] == adjusted.band.lower[0] == 0


def test_unequal_errors_with_n_are_caught_and_the_way_out_works():
    table = pd.read_csv(MEANS).assign(n=[40] * 5 + [10] * 5)
    pooled = cd.analyze(table, **POINTWISE, se="se", n="n")
    assert (pooled.tests["pointwise"].similar, pooled.similar) == (True, False)
    assert "n=False" in pooled.verdict
    found = cd.analyze(table, **POINTWISE, se="se", n=False)
    assert found.smallest_margin == pytest.approx(0.2270, abs=1e-4)


@pytest.mark.parametrize("between", [0.0, pytest.param(0.4, marks=pytest.mark.slow)])
@pytest.mark.parametrize("band", ["wald", pytest.param("likelihood", marks=pytest.mark.slow)])
def test_lines_are_those_of_generalised_least_squares(between, band):
    table = pd.read_csv(MEANS).sample(frac=1, random_state=0)
    is_region = (table["group"] == "region").to_numpy()
    correlation = np.where(is_region == is_region[:, None], 0.5, between) + 0.5 * np.eye(10)
    covariance = correlation * np.outer(table["se"], table["se"])
    options = POINTWISE | {"band": band, "replicates": 1999}
    found = cd.analyze(table, **options, covariance=covariance)
    line = np.c_[np.ones(10), table["dose"]]
    columns = np.c_[line * is_region[:, None], line * ~is_region[:, None]]
    variance = linalg.inv(columns.T @ linalg.solve(covariance, columns))
    theta = variance @ columns.T @ linalg.solve(covariance, table["estimate"])
    assert [x for fit in found.fits for x in fit.parameters.values()] == pytest.approx(theta)
    errors = [x for fit in found.fits for x in fit.standard_errors.values()]
    assert errors == pytest.approx(np.sqrt(np.diag(variance)))
    residual = table["estimate"] - columns @ theta
    assert found.lack_of_fit["statistic"] == pytest.approx(
        residual @ linalg.solve(covariance, residual)
    )
    top = np.array([1, 100, -1, -100])
    error = np.sqrt(top @ variance @ top)
    assert found.tests["pointwise"].upper == pytest.approx(
        top @ theta + stats.norm.ppf(0.95) * error
    )
    # Between one normal interval and Scheffé's band for a line.
    assert 2.1 < (found.band.upper[-1] - top @ theta) / error < 2.55


@pytest.mark.slow
def test_candidates_serve_estimates_whose_groups_are_correlated():
    table = pd.read_csv(MEANS)
    covariance = (0.3 + 0.7 * np.eye(10)) * np.outer(table["se"], table["se"])
    one, two = (
        cd.analyze(table, **COLUMNS, covariance=covariance, candidates=own).band
        for own in (["linear"], ["linear", "emax"])
    )
    assert 3 < one.critical_value < 7.5
    assert (two.upper - two.lower).max() > 0.95 * (one.upper - one.lower).max()


@pytest.mark.skipif(not PUBLIC.is_dir(), reason="DoseFinding's data are not in the repository.")
@pytest.mark.parametrize(
    ("name", "estimates", "errors", "squares"),
    [
        ("glycobrom", [1.243504, 0.169031, 18.0040], [0.0154937, 0.0272626, 9.48562], 0.613675),
        ("neurodeg", [-5.180753, 2.180241, 1.187345], [0.380077, 0.478981, 0.958468], 4.66951),
    ],
)
def test_fits_are_those_of_dosefinding(name, estimates, errors, squares):
    options = {"group": None, "models": "emax", "covariance": PUBLIC / f"{name}_covariance.csv"}
    (found,) = cd.analyze(PUBLIC / f"{name}.csv", **COLUMNS | options).fits
    figures = [*found.parameters.values(), *found.standard_errors.values(), found.rss]
    assert figures == pytest.approx([*estimates, *errors, squares], rel=1e-5)


@pytest.mark.parametrize(
    "text",
    [
        "0.04,0.01\n0.01,0.09\n",
        '"","a","b"\r\n"a",0.04,0.01\r\n"b",0.01,0.09\r\n',
        "Covariance of the means\n\na,b\n0.04,0.01\n0.01,0.09\n",
        "V1;V2\n0,04;0,01\n0,01;0,09\n\n",
        ",0,1\n0,0.04,0.01\n1,0.01,0.09\n",
        '"a" "b"\n"a" 0.04 0.01\n"b" 0.01 0.09\n',
        "0\t10\n4e-2\t1e-2\n1e-2\t9e-2\n",
    ],
)
def test_a_covariance_is_read_as_programs_write_it(tmp_path, text):
    (tmp_path / "matrix.csv").write_text(text, "utf-8-sig")
    assert read_covariance(tmp_path / "matrix.csv", 2, [["a"], ["b"]], []) == pytest.approx(SMALL)


def test_a_covariance_may_be_a_frame_or_a_workbook(tmp_path):
    frame = pd.DataFrame(SMALL, ["a", "b"], ["a", "b"])
    frame.to_excel(tmp_path / "matrix.xlsx")
    for given in (frame, frame.reset_index(), tmp_path / "matrix.xlsx", SMALL.tolist()):
        assert read_covariance(given, 2, [["a"], ["b"]], []) == pytest.approx(SMALL)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.eye(3), "wrong size: 3 rows of 3, for 2"),
        (np.ones((2, 3)), "wrong size"),
        ([0.1, 0.2], "wrong size"),
        ([[1, 0.5], [0.2, 1]], "not symmetric"),
        ([[1, 2], [2, 1]], "not positive definite"),
        ([[0, 0], [0, 1]], "not positive definite"),
        ([[1, np.nan], [0, 1]], "no number in row 1, column 2"),
    ],
)
def test_a_bad_covariance_is_named(matrix, message):
    with refused(message):
        read_covariance(matrix, 2, [["a"], ["b"]], [])


@pytest.mark.slow
@pytest.mark.parametrize("shared", [[], ["site"]])
def test_sites_nested_in_regions_are_a_covariate(shared, tmp_path):
    random = np.random.default_rng(0)
    site = np.repeat(["a1", "a2", "a3", "b1", "b2"], [10, 20, 12, 30, 14])
    data = pd.DataFrame(
        {
            "site": site,
            "group": [x[0] for x in site],
            "dose": random.choice([0, 1, 2, 4], site.size),
        }
    )
    data["estimate"] = (
        0.1 * data["dose"] + (site == "a2") - 2 * (site == "b1") + random.normal(0, 0.1, site.size)
    )
    data.loc[3, "estimate"] = np.nan
    found = cd.analyze(data, **COLUMNS, models="linear", covariates=["site"], shared=shared)
    for fit, points in zip(found.fits, found._points, strict=True):
        own = data.dropna().query("group == @fit.name")
        levels = pd.get_dummies(own["site"]).to_numpy(float)
        solved, squares, *_ = np.linalg.lstsq(np.c_[levels, own["dose"]], own["estimate"])
        assert list(fit.parameters.values()) == pytest.approx(
            [solved[:-1] @ levels.mean(0), solved[-1]]
        )
        assert fit.sigma**2 == pytest.approx(squares[0] / (len(own) - solved.size))
        assert points.adjusted == pytest.approx(fit.model(fit.doses), abs=0.08)
    assert found._missing == (("a", data["dose"][3]),)
