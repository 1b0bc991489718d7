import html
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import curvedesign_jax as cd
from benchmarks.harness import study_of
from curvedesign_jax import plots

from .helpers import OPTIMUM, make
from .test_inference import LINES, analysis_of, trial

SCRIPT = "<script>document.title='run'</script>"


def axes(**options):
    return Figure().add_subplot(**options)


def drawn(ax):
    ax.figure.canvas.draw()
    ax.figure.savefig(os.devnull, format="png")
    assert ax.get_xlabel()
    assert ax.get_ylabel()
    return ax


def test_the_plots_of_designs_show_the_right_numbers(problem, solution):
    assert (
        drawn(plots.curves(problem, solution, ax=axes()))
        .collections[0]
        .get_offsets()[:, 0]
        .tolist()
        == solution.designs[0].points.tolist()
    )
    lines = drawn(
        plots.variance(problem, {"best": solution, "standard": cd.standard_design()}, ax=axes())
    ).lines
    assert [line.get_ydata().max() for line in lines] == pytest.approx(
        [OPTIMUM, OPTIMUM / 0.5897], rel=1e-3
    )
    assert drawn(plots.sensitivity(problem, solution, ax=axes())).lines[
        1
    ].get_ydata().max() == pytest.approx(1, abs=1e-6)
    assert drawn(plots.equivalence_surface(problem, solution, ax=axes())).collections[
        0
    ].zmax == pytest.approx(0, abs=1e-4)
    assert drawn(
        plots.equivalence_surface(problem, solution, ax=axes(projection="3d"))
    ).get_zlabel()
    assert len(drawn(plots.convergence(cd.stages.newton(problem), ax=axes())).lines) == 1


def test_doses_over_decades_get_a_log_axis_with_zero():
    study = study_of(("emax", {"e0": 0, "emax": 1, "ed50": 1e-3}), "exponential")
    ax = drawn(plots.curves(cd.Problem.from_dict(study), cd.Design([0, 1e-3, 1]), ax=axes()))
    assert (ax.get_xscale(), ax.get_xlim()) == ("symlog", (0, 1))


def test_a_heat_map_leaves_uncertified_rows_blank():
    table = pd.DataFrame(cd.grid({"x": [1, 2], "y": [3, 4, 5]})).assign(
        value=np.arange(6.0), status=["optimal"] * 5 + ["uncertified"]
    )
    assert drawn(plots.heat_map(table, "x", "y", ax=axes())).collections[
        0
    ].get_array().tolist() == [[0, 3], [1, 4], [2, None]]


@pytest.mark.parametrize("name", ["[bold]", "$x_$", "=1+1", "_low", SCRIPT])
def test_names_stay_text(name, tmp_path):
    solution = cd.solve(make({"name": name}))
    assert name in str(solution)
    assert html.escape(name) in solution._repr_html_()
    legend = drawn(plots.curves(solution.problem, solution, ax=axes())).get_legend()
    assert legend.get_texts()[0].get_text().strip().replace("\\$", "$") == name
    solution.to_csv(tmp_path / "doses.csv")
    assert pd.read_csv(tmp_path / "doses.csv")["group"][0] == "'" * name.startswith("=") + name


def test_each_report_leads_with_its_answer_and_loads_nothing(problem, tmp_path):
    results = {
        "Efficiency: 58.97%": cd.evaluate(problem, cd.standard_design()),
        "The data show": analysis_of(trial(), models="linear", margin=0.5),
        "With 100 subjects": cd.simulate(LINES, cd.Design([0, 1]), 100, trials=20, replicates=19),
    }
    for answer, result in results.items():
        cd.report(result, tmp_path / "page.html")
        page = (tmp_path / "page.html").read_text()
        assert f'<p class="answer">{answer}' in page
        assert set(re.findall(r'(?:src|href)="(\w+):', page)) == {"data"}
        assert page.count("<figure>") >= 2


def test_the_report_in_a_browser(tmp_path):
    browser = shutil.which("chromium")
    if browser is None and not os.environ.get("CI"):
        pytest.skip("Chromium is not installed.")
    page = tmp_path / "page.html"
    cd.report(cd.solve(make({"name": SCRIPT}, {"name": "$x_$"}, n=200)), page)
    headless = [
        browser,
        "--headless",
        "--no-sandbox",
        "--disable-gpu",
        "--disable-background-networking",
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    headless += ["--host-resolver-rules=MAP * ~NOTFOUND", "--enable-logging=stderr"]
    shown = subprocess.run(
        [*headless, "--dump-dom", page.as_uri()], capture_output=True, text=True, timeout=120
    )
    assert (
        f"<title>Design comparing {html.escape(SCRIPT, quote=False)} with $x_$</title>"
        in shown.stdout
    )
    assert "<script" not in shown.stdout
    assert "CONSOLE" not in shown.stderr
    assert "32 at dose 0, 28 at dose 0.1464, 40 at dose 1" in shown.stdout
    headings = [
        "The gain over an evenly spaced design",
        "The certificate",
        "If the guesses are off",
        "Plots",
        "The study",
    ]
    assert re.findall("<h2>(.*?)</h2>", shown.stdout) == headings
    subprocess.run(
        [*headless, f"--print-to-pdf={tmp_path / 'page.pdf'}", page.as_uri()],
        capture_output=True,
        timeout=120,
    )
    assert 2 <= len(re.findall(rb"/Type /Page\b", (tmp_path / "page.pdf").read_bytes())) <= 5


@pytest.mark.slow
def test_a_plates_report_gives_the_gain_of_its_whole_wells(tmp_path):
    plate = cd.load(Path(cd.__file__).parent / "examples" / "potency_assay.toml")
    found = cd.solve(plate)
    cd.report(found, tmp_path / "plan.html")
    page = (tmp_path / "plan.html").read_text()
    usual = cd.criterion(plate, cd.Design(plate.doses), allocation=[1, 1, 1, 1])
    gain = 1 - (cd.criterion(plate, found._presented().exact) / usual) ** 0.5
    assert f"In whole subjects it is {gain:.1%} narrower" in page
    assert " subjects, at the doses in the table." in page
    # Plain rounding leaves 82%.
    assert 0.92 < found.to_dict()["rounded_efficiency"] > cd.round_design(plate, found).efficiency
    assert str(found).startswith("Rounded to 96 subjects, the plan is 92.")
