"""Whatever a table holds is used, or counted and named, alike in a file and in a data frame."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from curvedesign_jax._formats.layouts import rows as rows_module
from curvedesign_jax._formats.layouts.observations import read_observations
from curvedesign_jax._formats.layouts.options import ReadOptions
from curvedesign_jax._runtime import sizes

from .helpers import refused

DOSES = np.array([0, 1, 3, 10, 30, 100.0])
CURVE = (100 * DOSES / (10 + DOSES)).round(1)
SCREEN = {"max_groups": sizes.CURVES}


def long(*names):
    return pd.DataFrame(
        [(name, dose, y) for name in names for dose, y in zip(DOSES, CURVE, strict=True)],
        columns=["g", "d", "y"],
    )


def sizes_of(found):
    return {name: rows.size for name, rows in found.groups.items()}


@pytest.fixture(params=["frame", "csv", "xlsx"])
def read(request, tmp_path):
    def reader(table, group="g", response="y", **options):
        data = tmp_path / f"data.{request.param}"
        if request.param == "csv":
            table.to_csv(data, index=False)
        elif request.param == "xlsx":
            table.to_excel(data, index=False)
        source = table if request.param == "frame" else data
        return read_observations(source, ReadOptions(group, "d", response, **options))

    return reader


def test_a_series_of_doses_is_a_group_whatever_its_name(read):
    names = ["A", "BLK", "blank", "no cells", "Total", "SD", "DMSO", "background"]
    assert sizes_of(read(long(*names))) == dict.fromkeys(names, 6)


def test_blank_wells_at_one_dose_are_left_out_and_counted(read):
    found = read(pd.concat([long("A"), long("BLK").assign(d=0)]))
    assert (sizes_of(found), found.unused) == ({"A": 6}, 6)


def test_a_wide_column_is_blank_only_if_it_is_called_so_and_reads_so(read):
    table = pd.DataFrame({"d": DOSES, "A": CURVE, "BLK": 0.5, "blank": CURVE / 2, "no cells": 0.5})
    assert set(read(table, None, None).groups) == {"A", "BLK", "blank"}


def test_a_wide_column_named_like_a_summary_is_not_dropped_on_its_name(read):
    table = pd.DataFrame({"d": DOSES, "WKY": CURVE, "SHR": CURVE / 3, "SD": CURVE**2 / 100})
    with refused("'SD' may be a group.*--wide groups"):
        read(table, None, None)
    assert set(read(table, None, None, wide="groups").groups) == {"WKY", "SHR", "SD"}


def test_a_group_named_control_keeps_its_missing_dose_missing(read):
    table = long("control", "treated")
    table.loc[3, "d"] = np.nan
    found = read(table)
    assert (sizes_of(found), found.dropped) == ({"control": 5, "treated": 6}, 1)


@pytest.mark.parametrize(
    ("group", "response", "options"),
    [
        ("g", "week12", {}),
        (None, "week12", {}),
        ("g", "week12", {"wide": "replicates"}),
        ("g", ["week1", "week12"], {}),
        ("week12", None, {}),
        ("week12", "week1", {}),
    ],
)
def test_a_misspelt_column_is_an_error(read, group, response, options):
    table = long(1, 2, 3, 4).rename(columns={"y": "week1"}).assign(week2=lambda x: 2 * x["week1"])
    with refused("Unknown column 'week12'"):
        read(table, group, response, **options)


def test_a_wide_table_gives_only_the_responses_that_are_named(read):
    table = long("a", "b").assign(rep1=1.5, rep2=2.5)
    assert set(read(table, response="rep1,rep2", wide="replicates").response) == {1.5, 2.5}


def test_a_note_of_total_drops_only_a_row_of_sums(read):
    table = long("a", "b")
    for notes in ("Total", ["Total"] * 6 + ["Free"] * 6, np.where(table["d"] == 0, "Total", "x")):
        assert sizes_of(read(table.assign(note=notes)[["note", *"gdy"]])) == {"a": 6, "b": 6}
    sums = pd.DataFrame({"note": ["Total"], "d": DOSES.sum(), "y": CURVE.sum()})
    found = read(pd.concat([long("a").assign(note="x"), sums]), group=None)
    assert (sizes_of(found), found.dropped) == ({"data": 6}, 0)


def test_names_stay_as_they_were_typed(read):
    names = ["007", "7", "1", "1.0", "2.00", "20260101000000001", "20260101000000002"]
    assert sizes_of(read(long(*names))) == dict.fromkeys(names, 6)
    assert list(read(long("1.0", "2.0"), wanted=["2", "1"]).groups) == ["2", "1"]


def test_long_whole_numbers_keep_their_digits(tmp_path):
    ids = [20260101000000001, 20260101000000002]
    table = long(*ids)
    gaps = pl.from_pandas(table).vstack(pl.from_pandas(table[:1]).with_columns(g=pl.lit(None)))
    gaps.write_parquet(tmp_path / "data.parquet")
    for data in (table, gaps, tmp_path / "data.parquet", table.astype({"g": "category"})):
        found = read_observations(data, ReadOptions("g", "d", "y"))
        assert sizes_of(found) == dict.fromkeys(map(str, ids), 6)
    with refused("lost its last digits"):
        read_observations(table.astype(float), ReadOptions("g", "d", "y"))


def test_dropped_rows_are_counted_and_empty_ones_are_not(read):
    table = long("a", "b")
    table.loc[1, "g"], table.loc[2, "d"], table.loc[3, "y"] = None, np.nan, np.nan
    table.loc[8] = None
    assert read(table).dropped == 3


def test_every_column_that_groups_the_rows_is_kept(read):
    table = long("a", "b").assign(
        barcode=[9001, 9002] * 6,
        when=pd.to_datetime(["2026-01-01"] * 6 + ["2026-01-02"] * 6),
        rack=["r1", *[None] * 5, "r2", *[None] * 5],
        well=range(12),
        operator="me",
        raw=np.tile(CURVE, 2),
        run=[1, 1, 2] * 4,
    )
    found = read(table, experimental_unit="run").other_columns
    assert {name: labels.tolist() for name, labels in found.items()} == {
        "barcode": ["9001", "9002"] * 6,
        "when": ["2026-01-01"] * 6 + ["2026-01-02"] * 6,
        "rack": ["r1"] * 6 + ["r2"] * 6,
    }


def on_two_lines(control="DMSO", dose=0.0):
    wells = pd.concat([long("a", "b").query("d > 0"), long(control)[:4].assign(d=dose)])
    return pd.concat([wells.assign(line="control"), wells.assign(line="KO")])


@pytest.mark.parametrize(("control", "dose"), [("DMSO", 0), ("vehicle", np.nan), (None, 0)])
def test_controls_serve_the_groups_that_have_their_other_labels(read, control, dose):
    found = read(on_two_lines(control, dose), "line,g", **SCREEN)
    served = {x: found.control_sets[k].tolist() for x, k in found.control_set_of.items()}
    first, second = [10, 11, 12, 13], [24, 25, 26, 27]
    assert served == {"control:a": first, "control:b": first, "KO:a": second, "KO:b": second}
    assert (set(found.groups), found.controls.size) == (set(served), 0)


def test_an_analysis_counts_each_such_control_once(read):
    found = read(on_two_lines(), "line,g")
    assert [rows[5:].tolist() for rows in found.groups.values()] == [
        [10, 12],
        [11, 13],
        [24, 26],
        [25, 27],
    ]
    found = read(on_two_lines(), "line,g", wanted=["KO:a", "KO:b"])
    assert (found.controls.tolist(), found.unused) == ([24, 25, 26, 27], 14)
    assert read(on_two_lines(), "line,g", common_control=True).controls.size == 8


def test_each_plate_keeps_its_controls(read):
    found = read(on_two_lines(), plate="line", **SCREEN)
    assert found.plates[found.controls].tolist() == ["control"] * 4 + ["KO"] * 4


def test_a_covariance_is_given_the_labels_of_each_row(monkeypatch):
    given = []

    def reader(matrix, size, row_labels, notes):
        given.extend(row_labels)
        return matrix

    monkeypatch.setattr(rows_module, "read_covariance", reader)
    table = long("EU")[:2].assign(term=["low", "high"], df=[9, 8]).set_axis(["p", "q"])
    read_observations(table, ReadOptions("g", "d", "y", covariance=np.eye(2), estimates=True))
    assert given == [["EU", "0", "p", "low"], ["EU", "1", "q", "high"]]
