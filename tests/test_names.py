"""An exact name wins, a doubtful one is refused, and nothing that is given is ignored."""

import json

import pandas as pd
import pytest

import curvedesign_jax as cd
from curvedesign_jax._cli import run

from .helpers import FAULTS, make, refused


@pytest.fixture
def command(capsys):
    def call(*arguments):
        code = run([str(each) for each in arguments])
        return code, *capsys.readouterr()

    return call


def swept(command, study, table, tmp_path):
    code, _, error = command("sweep", study, "--table", table, "-o", tmp_path / "out.csv")
    assert code == 0, error
    return pd.read_csv(tmp_path / "out.csv", comment="#")


def test_a_heading_goes_to_the_group_of_exactly_its_name(command, tmp_path):
    found = swept(command, FAULTS / "similar_names.toml", FAULTS / "similar_names.csv", tmp_path)
    assert found["value"].tolist() == pytest.approx([58.39, 73.63], abs=0.01)


def test_a_column_that_pandas_saved_as_the_index_is_swept(command, tmp_path):
    found = swept(command, "emax_exponential", FAULTS / "indexed.parquet", tmp_path)
    assert found["value"].round(4).nunique() == 3


def test_stored_designs_go_by_their_names(command):
    stored = FAULTS / "result_other_names.json"
    _, printed, _ = command("evaluate", "emax_exponential", "--designs", stored, "--json")
    assert json.loads(printed)["efficiency"] == pytest.approx(1, abs=1e-5)


def test_a_column_that_every_scenario_overrides_is_refused():
    problem = make(scenarios=[{"set": {"a.ed50": each}} for each in (0.1, 0.3)])
    with refused("a.ed50"):
        cd.sweep(problem, {"a.ed50": [0.01, 0.2, 5]})


def test_a_number_of_subjects_must_be_whole(command):
    code, _, error = command("design", "emax_exponential", "--n", "60.7")
    assert (code, "whole number" in error) == (2, True)
