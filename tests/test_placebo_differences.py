"""Estimates that are differences from placebo, and covariances with labels."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

import curvedesign_jax as cd
from curvedesign_jax._formats.layouts.covariance import read_covariance

from .helpers import refused

COLUMNS = {"group": "region", "dose": "dose", "response": "estimate", "replicates": 39}
DOSES = np.array([10, 25, 50, 100.0])
BLOCK = 0.001 * (np.eye(4) + 1)


def differences(europe, japan):
    table = {"region": np.repeat(["EU", "JP"], 4), "dose": np.tile(DOSES, 2)}
    return table | {"estimate": np.r_[europe, japan], "error": 0.03}


@pytest.mark.parametrize("errors", [{"covariance": np.kron(np.eye(2), BLOCK)}, {"se": "error"}])
def test_differences_from_placebo_are_compared_as_such(errors):
    table = differences(0.004 * DOSES, 0.004 * DOSES + 0.3)
    found = cd.analyze(
        table, **COLUMNS, **errors, models="linear", target="placebo_adjusted", margin=0.2
    )
    precision = np.linalg.inv(BLOCK) if "covariance" in errors else np.eye(4)
    slope = 0.3 * (DOSES @ precision).sum() / (DOSES @ precision @ DOSES)
    assert found.max_difference == pytest.approx(100 * slope, rel=1e-5)
    assert not found.similar
    assert "differences from placebo" in " ".join(found.notes)


@pytest.mark.slow
def test_their_fit_is_generalised_least_squares_through_the_origin():
    europe = np.array([0.31, 0.47, 0.66, 0.74])
    table = differences(europe, europe + 0.02)
    found = cd.analyze(
        table,
        **COLUMNS,
        covariance=np.kron(np.eye(2), BLOCK),
        models="emax",
        target="placebo_adjusted",
    )
    whitener = np.linalg.inv(np.linalg.cholesky(BLOCK))
    right = least_squares(lambda x: whitener @ (europe - x[0] * DOSES / (x[1] + DOSES)), [1, 20])
    errors = np.sqrt(np.diag(np.linalg.inv(right.jac.T @ right.jac)))
    fit = found.fits[0]
    assert [fit.parameters[key] for key in ("emax", "ed50")] == pytest.approx(right.x, rel=1e-4)
    assert [fit.standard_errors[key] for key in ("emax", "ed50")] == pytest.approx(errors, rel=1e-3)


ROWS = [[region, dose] for region in ("EU", "non-EU") for dose in ("0.0", "2.5", "25.0")]
MATRIX = np.diag(np.arange(1.0, 7)) + 0.1 * np.add.outer(np.arange(6), np.arange(6)) ** 0.5
ORDER = [3, 0, 4, 1, 5, 2]


def labelled(pattern):
    labels = [pattern.format(region, float(dose)) for region, dose in ROWS]
    return pd.DataFrame(MATRIX, labels, labels)


@pytest.mark.parametrize("pattern", ["{} {:g}", "region{}:dose{:g}", "{1:.2f}mg_{0}"])
@pytest.mark.parametrize("form", ["frame", "file", "headings only", "columns apart", "two levels"])
def test_a_labelled_covariance_is_matched_by_its_labels(tmp_path, pattern, form):
    given = labelled(pattern).iloc[ORDER, ORDER[::-1] if form == "columns apart" else ORDER]
    if form in ("file", "headings only"):
        given.to_csv(tmp_path / "matrix.csv", index=form == "file")
        given = tmp_path / "matrix.csv"
    elif form == "two levels":
        given.index = given.columns = pd.MultiIndex.from_tuples([tuple(ROWS[k]) for k in ORDER])
    notes = []
    assert read_covariance(given, 6, ROWS, notes) == pytest.approx(MATRIX)
    assert "matched by its labels" in notes[0]


@pytest.mark.parametrize(
    ("labels", "is_noted"),
    [(range(6), False), ([f"V{k}" for k in range(1, 7)], False), (list("ghijkl"), True)],
)
def test_labels_that_name_no_row_leave_the_order(labels, is_noted):
    notes = []
    found = read_covariance(pd.DataFrame(MATRIX, labels, labels), 6, ROWS, notes)
    assert (found, bool(notes)) == (pytest.approx(MATRIX), is_noted)


def test_the_headings_serve_where_the_rows_labels_are_empty():
    given = labelled("{} {:g}").iloc[ORDER, ORDER].set_axis([""] * 6)
    assert read_covariance(given, 6, ROWS, []) == pytest.approx(MATRIX)


def test_labels_that_contradict_the_order_and_give_no_other_are_refused():
    labels = [f"{region} {level}" for level in ("low", "mid", "top") for region in ("EU", "non-EU")]
    with refused("do not name each estimate once"):
        read_covariance(pd.DataFrame(MATRIX, labels, labels), 6, ROWS, [])


@pytest.mark.slow
def test_the_verdict_is_the_same_in_either_order_of_a_covariance():
    table = pd.DataFrame({"region": np.repeat(["EU", "JP"], 5), "dose": [0, 10, 25, 50, 100] * 2})
    noise = np.random.default_rng(0).normal(0, 0.02, 10)
    table["estimate"] = 0.2 + 0.7 * table["dose"] / (20 + table["dose"]) + noise
    labels = table["region"] + " " + table["dose"].astype(str)
    variances = np.repeat([0.03, 0.09], 5) ** 2 * np.tile([1, 1, 1, 1, 2], 2)
    matrix = pd.DataFrame(np.diag(variances), labels, labels)
    order = labels[table.sort_values(["dose", "region"]).index]
    options = COLUMNS | {"replicates": 1999, "models": "emax"}
    margins = [
        cd.analyze(table, **options, covariance=each).smallest_margin
        for each in (matrix, matrix.loc[order, order])
    ]
    assert margins == pytest.approx([0.2845] * 2, abs=5e-4)
