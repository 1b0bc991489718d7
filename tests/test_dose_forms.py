"""Doses as headings, with a column of units, and as dilution factors."""

import io

import numpy as np
import pandas as pd
import pytest

import curvedesign_jax as cd
from curvedesign_jax._cli import run
from curvedesign_jax._formats.layouts.observations import read_observations
from curvedesign_jax._formats.layouts.options import ReadOptions

from .helpers import FAULTS, refused

SERA = {"group": "serum", "dose": "dilution", "response": "neutralised"}


def read(tmp_path, text, dose="d", response="y", **options):
    (tmp_path / "data.csv").write_text(text, "utf-8")
    return read_observations(tmp_path / "data.csv", ReadOptions("g", dose, response, **options))


def rows(found):
    return {
        name: list(zip(found.dose[own].tolist(), found.response[own].tolist(), strict=True))
        for name, own in found.groups.items()
    }


def test_doses_may_be_the_headings(tmp_path):
    text = "Run 7\n\ng;solvent;DMSO;10 nM;10 nM;0,1 µM;IC50\na;water;1;2;3;4,5;9\nb;oil;5;6;;8;9\n"
    found = read(tmp_path, text, "", None)
    assert rows(found) == {
        "a": [(0, 1), (10, 2), (10, 3), (100, 4.5)],
        "b": [(0, 5), (10, 6), (100, 8)],
    }
    assert (found.unit, found.dropped) == ("nM", 1)
    assert "not read as doses: IC50, solvent" in found.notes[0]


def test_a_row_for_each_compound_may_have_its_plate_and_unit(tmp_path):
    text = "p,g,u,1,10\nP1,a,nM,1,2\nP2,b,uM,3,4\n"
    found = read(tmp_path, text, "", None, plate="p", unit_column="u", unit="nM")
    assert rows(found) == {"a": [(1, 1), (10, 2)], "b": [(1000, 3), (10_000, 4)]}
    assert found.plates[found.groups["b"]].tolist() == ["P2", "P2"]


def test_headings_that_pandas_has_renamed_are_refused():
    request = ReadOptions("g", "", None)
    for header in ("1,1,10,10", "0.5,0.5,1,10"):
        with refused("pandas has renamed"):
            read_observations(pd.read_csv(io.StringIO(f"g,{header}\na,1,2,3,4\n")), request)
    table = pd.DataFrame({"g": ["a"], 0: 1, 0.1: 2, 1: 3, 1.1: 4})
    assert read_observations(table, request).dose.tolist() == [0, 0.1, 1, 1.1]


def test_a_column_of_units_is_used_or_warned_of(tmp_path):
    text = "g,d,y,u\na,0,1,%\na,70,2,nM\na,0.07,3,uM\na,2 µM,4,\n"
    found = read(tmp_path, text, unit_column="u")
    assert (found.dose.tolist(), found.unit) == ([0, 0.07, 0.07, 2], "µM")
    assert "--unit-column u" in read(tmp_path, text.replace(" µM", "")).notes[0]
    for first, second in ("M", "F"), ("M", "L"), ("uM", "µM"):
        assert read(tmp_path, f"g,d,y,u\na,1,1,{first}\na,2,2,{second}\n").notes == []


def test_dilution_factors_are_shares_of_the_stock(tmp_path):
    found = read(tmp_path, "g,d,y\na,20,1\na,1:40,2\na,neat,3\na,0,4\n", dilution=True)
    assert found.dose.tolist() == [0.05, 0.025, 1, 0]
    found = read(tmp_path, "g,log10 dil,y\na,1,1\na,2,2\n", "log10 dil", dilution=True)
    assert (found.dose, found.log_base) == (pytest.approx([0.1, 0.01]), -10)


@pytest.mark.parametrize(
    ("cells", "dilution", "is_warned"),
    [("20 40", None, True), ("20 40", False, False), ("0.05 1", None, False)],
)
def test_what_may_be_dilution_factors_is_warned_of(tmp_path, cells, dilution, is_warned):
    text = "g,Dilution,y\n" + "".join(f"a,{cell},1\n" for cell in cells.split())
    notes = read(tmp_path, text, "dilution", dilution=dilution).notes
    assert any("--dilution" in note for note in notes) == is_warned


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("g,d,y\na,0.05,1\n", {"dilution": True}, "Row 2.*no dilution factor"),
        ("g,d,y\na,20 nM,1\n", {"dilution": True}, "Row 2.*no dilution factor"),
        ("g,d,y,u\na,1,1,nM\na,2,1,nM\na,3,1,\n", {"unit_column": "u"}, "Row 4.*has no unit"),
        ("g,d,y,u\na,1,1,nM\na,2,1,mg\n", {"unit_column": "u"}, "cannot be converted"),
        ("g,d,y,u\na,1 mM,1,nM\n", {"unit_column": "u"}, "in mM, and not nM"),
        ("g,d,y,u\na,1,1,\n", {"unit_column": "u"}, "holds no units"),
        ("id,1,10\na,1,2\n", {"dose": "", "response": None}, "Choose from: id, 1, 10"),
        ("g,d,y,u\na,1,1,7\n", {"unit_column": "u"}, "is no unit"),
        ("g,d,y\na,1,1\n", {"unit_column": "u"}, "Unknown column 'u'"),
        ("g,d,y\na,1,1\n", {"dose": ""}, "--dose"),
        ("g,d,y\na,1,1\n", {"dose": "", "response": None}, "--dose"),
        ("g,1,10\na,1,2\nb,<5,2\n", {"dose": "", "response": None}, "Row 3, column '1'"),
    ],
)
def test_a_doubtful_dose_is_named(tmp_path, text, options, message):
    with refused(message):
        read(tmp_path, text, **options)


@pytest.mark.slow
def test_a_screen_reads_a_row_for_each_compound(capsys):
    path = str(FAULTS / "row_per_compound.csv")
    assert run(["screen", path, "--group", "compound", "--model", "LL.4"]) == 0
    found = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert found["dose"].tolist() == pytest.approx([0.1021, 0.1927, 0.4886], rel=1e-3)


@pytest.mark.slow
def test_a_screen_converts_by_a_column_of_units():
    columns = {"group": "compound", "dose": "conc", "response": "signal", "model": "LL.4"}
    with pytest.warns(UserWarning, match="converted to µM"):
        found = cd.screen(FAULTS / "unit_column.csv", unit_column="units", **columns)
    assert found["dose"].tolist() == pytest.approx([0.6295, 0.6239, 0.3559], rel=1e-3)


@pytest.mark.slow
def test_dilution_factors_give_the_right_potency():
    options = SERA | {"models": "LL.4", "target": "potency"}
    found = cd.analyze(FAULTS / "dilution_factors.csv", dilution=True, **options)
    assert found.comparisons[0]["ratio"] == pytest.approx(4.127, rel=1e-3)
    assert "--dilution" in str(cd.analyze(FAULTS / "dilution_factors.csv", **options))
    assert np.max(found.fits[0].doses) == 0.05
