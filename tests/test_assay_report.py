"""The report of a potency assay on plates, and the words of a sample size."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.optimize import curve_fit

import curvedesign_jax as cd
from curvedesign_jax._views.analysis_plots import by_unit

PLATES = ["P-07", "<b>", "P-11"]
DOSES = np.repeat(3.0 ** np.arange(-2, 6), 2)


def logistic(dose, bottom, top, log_ed50, hill):
    return bottom + (top - bottom) / (1 + (np.exp(log_ed50) / dose) ** hill)


@pytest.fixture(scope="module")
def wells():
    random = np.random.default_rng(0)
    return pd.concat(
        pd.DataFrame({"plate": plate, "sample": sample, "dose": DOSES}).assign(
            y=random.normal(logistic(DOSES, 0.1, 3, random.normal(1.6, 0.1), 1.2), 0.03)
        )
        for plate in PLATES
        for sample in ("reference", "test")
    )


@pytest.fixture(scope="module")
def assay(wells):
    return cd.analyze(
        wells,
        group="sample",
        dose="dose",
        response="y",
        models="LL.4",
        target="potency",
        experimental_unit="plate",
    )


@pytest.fixture(scope="module")
def page(assay, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "assay.html"
    cd.report(assay, path)
    return re.sub(r'src="[^"]*"|<pre>.*</pre>', "", path.read_text("utf-8"), flags=re.DOTALL)


def tables(page):
    return [
        [re.findall(r">([^<]*)</t[dh]>", row) for row in table.split("</tr>")[:-1]]
        for table in re.findall(r"<table.*?</table>", page)
    ]


def test_each_plates_potency_stands_beside_the_combined_one(wells, assay, page):
    def log_ed50(own):
        return curve_fit(logistic, own["dose"], own["y"], [0.1, 3, 1.6, 1.2])[0][2]

    fitted = wells.groupby(["plate", "sample"])[["dose", "y"]].apply(log_ed50).unstack()
    right = np.exp(fitted["reference"] - fitted["test"])[PLATES].tolist()
    _, *rows = next(table for table in tables(page) if table[0][0].strip() == "plate")
    assert [html.unescape(row[0]) for row in rows] == [*PLATES, "all 3 combined"]
    ratios = [float(row[2]) for row in rows]
    assert ratios == pytest.approx([*right, assay.comparisons[0]["ratio"]], rel=1e-3)


def test_the_page_reads_as_an_assays(page):
    assert "<h1>Relative potency" in page
    assert not re.search("subjects|trial|--candidates", page)
    digits = [each.replace(".", "").strip("0") for each in re.findall(r"\d+\.\d+", page)]
    assert max(map(len, digits)) <= 5
    for _, *rows in tables(page):
        assert all(any(column) for column in zip(*rows, strict=True))


def test_a_plate_has_one_symbol_which_the_legend_names(assay):
    axes = by_unit(assay, ax=Figure().subplots())
    legend = {line.get_label(): line.get_marker() for line in axes.lines}
    symbols = [legend[f"plate {plate}"] for plate in PLATES]
    assert len(set(symbols)) == 3
    assert [line.get_marker() for line in axes.lines if len(line.get_xdata())] == symbols * 2


@pytest.mark.slow
def test_a_sample_size_leads_with_the_power_that_was_asked_for():
    groups = [cd.Group(cd.models.emax(0, 1, 0.2), sigma=0.2)] * 2
    problem = cd.Problem(groups, space=(0, 1))
    found = cd.sample_size(problem, power=0.8, margin=0.2, trials=40, replicates=19)
    assert str(found).startswith(f"A power of 80% needs {found.n:,} subjects.")
    assert "that of the test alone" in str(found)
