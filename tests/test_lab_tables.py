"""Tables and workbooks as labs keep them: the clean file's rows, or a message with the way out."""

import datetime
import io
import tracemalloc

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from curvedesign_jax._formats.layouts.logarithms import base_in
from curvedesign_jax._formats.layouts.observations import read_observations
from curvedesign_jax._formats.layouts.options import ReadOptions

from .helpers import FAULTS, refused

DOSES = [1, 10, 100, 1000]
Y = {
    "A": [[9, 3.7], [19, 15.4], [76.2, 70], [1250.5, 92.9]],
    "B": [[2, 3.1], [9.3, 8], [49, 48.5], [85, 85.1]],
}
LONG = [(g, t, y) for g, own in Y.items() for t, ys in zip(DOSES, own, strict=True) for y in ys]


def lines(header, rows):
    return "\n".join(";".join(map(str, row)) for row in [header, *rows]) + "\n"


def wide(more=lambda a, b: []):
    return [[t, *a, *b, *more(a, b)] for t, a, b in zip(DOSES, *Y.values(), strict=True)]


def read(tmp_path, content, group="g", response="y", dose="d", **options):
    if isinstance(content, str):
        (tmp_path / "data.csv").write_text(content, "utf-8")
        content = tmp_path / "data.csv"
    return read_observations(content, ReadOptions(group, dose, response, **options))


def rows(found):
    return sorted(
        (g, found.dose[k], found.response[k]) for g, own in found.groups.items() for k in own
    )


def with_y(text):
    return lines("gdy", [(g, t, text(y)) for g, t, y in LONG])


CLEAN = lines("gdy", LONG)
WIDE = {"group": None, "response": None}
NAMES = ["d", "A_1", "A_2", "B_1", "B_2"]
FORMS = {
    "per cent": (with_y(lambda y: f"{y} %"), {}),
    "thousands marks": (with_y(lambda y: f"{y:,}"), {}),
    "spaces in numbers": (with_y(lambda y: f"{y:,}".replace(",", "\u202f")), {}),
    "spaces in doses": (CLEAN.replace("1000", "1 000"), {}),
    "a starred value": (CLEAN + "A;10;91.4*\n", {}),
    "a total among the groups": (CLEAN + "Total;;1700\nA total;1111;3\n", {}),
    "a total among the doses": (CLEAN + "A;Mean;12\n", {}),
    "a row of units": (CLEAN.replace("y\n", "y\n;nM;% of control\n"), {}),
    "blank wells": (CLEAN + "Blank;0;3\nA;cell-free;2\nno cells;10;1\n", {"common_control": True}),
    "notes": (lines([*NAMES, "remark"], wide(lambda a, b: ["bubble" * (a[0] > 50)])), WIDE),
    "named summaries": (
        lines([*NAMES, "Mean A", "A SD", "B %CV"], wide(lambda a, b: [np.mean(a), 1, 2])),
        WIDE,
    ),
    "an unnamed mean": (lines([*NAMES, ""], wide(lambda a, b: [np.mean(b)])), WIDE),
    "a column of blanks": (lines([*NAMES, "blank_1", "blank_2"], wide(lambda a, b: [1, 2])), WIDE),
    "a wide total": (lines(NAMES, [*wide(), ["Total", 1, 2, 3, 4]]), WIDE),
    "replicates beside groups": (
        lines(
            ["g", "d", "rep1", "rep2", "mean", "sd"],
            [(g, t, *y, np.mean(y), 1) for g in Y for t, y in zip(DOSES, Y[g], strict=True)],
        ),
        {"response": None},
    ),
}


@pytest.mark.parametrize("name", FORMS)
def test_each_form_gives_the_clean_rows(tmp_path, name):
    content, options = FORMS[name]
    assert rows(read(tmp_path, content, **options)) == sorted(LONG)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (
            CLEAN.replace(";9\n", ";9%\n", 1).replace("1250.5", "0.5"),
            {"counted": True},
            "percentage",
        ),
        ("g;d;y\nA;1;45%\nA;2;0.5\n", {}, "may be shares"),
        ("g;d;y\nA;1:40;1\nA;80;2\n", {}, "not a dilution"),
        (CLEAN + "A;1;#DIV/0!\nB;1;#REF!\n", {}, "Row 18.*#DIV/0! is an error.*row 19"),
        (CLEAN + "A;blank;1\n", {"control": ["blank"]}, "no controls"),
        (CLEAN, WIDE, "--group g"),
        (CLEAN, {"response": None}, "--response"),
        (CLEAN, {"sheet": "one"}, "for a workbook"),
        ("d;A;A SD\n1;2;3\n2;3;4\n", WIDE, "needs a mean, its SD or SEM, and N"),
    ],
)
def test_a_doubt_names_its_cause(tmp_path, content, options, message):
    with refused(message):
        read(tmp_path, content, **options)


def test_dilutions_are_shares_of_the_stock(tmp_path):
    found = read(tmp_path, "g;d;y\nA;1:40;1\nA;1/50;2\nA;1 : 1 000;3\nA;neat;4\nA;0;5\n")
    assert found.dose.tolist() == [0.025, 0.02, 0.001, 1, 0]


@pytest.mark.parametrize(
    ("header", "options", "spread"),
    [
        ("d;A;;\n", {"wide": "mean-sd-n"}, 8),
        ("d;A;;\n", {"wide": "mean-sem-n"}, 24),
        ("d;A;;\n;Mean;SEM;N\n", {}, 24),
        ("d;A;A;A\nnM;mean;SD;n\n", {}, 8),
        ("d;A mean;A SD;A N\n", {}, 8),
        ("d;A;A_sem;A_n\n", {}, 24),
    ],
)
def test_a_mean_with_its_spread_and_n_is_a_summary(tmp_path, header, options, spread):
    found = read(tmp_path, header + "1;5.5;2;3\n2;7.5;2;3\n", **WIDE, **options)
    assert rows(found) == [("A", 1, 5.5), ("A", 2, 7.5)]
    assert (found.size.tolist(), found.spread.tolist()) == ([3, 3], [spread, spread])


def test_species_named_like_units_stay_groups(tmp_path):
    found = read(tmp_path, "d;mouse;rat;plate\n1;1.5;2.5;1\n2;3.5;4.5;1\n", **WIDE)
    assert list(found.groups) == ["mouse", "rat"]


def test_total_binding_and_alleles_are_groups(tmp_path):
    assert list(read(tmp_path, CLEAN.replace("B;", "Total;")).groups) == ["A", "Total"]
    alleles = CLEAN.replace("A;", "AA;").replace("B;", "aa;")
    assert list(read(tmp_path, alleles).groups) == ["AA", "aa"]
    assert list(read(tmp_path, alleles, wanted=["aa"]).groups) == ["aa"]
    assert list(read(tmp_path, CLEAN + "a;1;2\n").groups) == ["A", "B"]


FRAME = pd.DataFrame([*LONG, ("A", 1, None), (None, 1, 2)], columns=list("gdy"))


@pytest.mark.parametrize(
    "convert",
    [
        pd.DataFrame.convert_dtypes,
        lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
        lambda frame: frame.astype("string"),
        lambda frame: frame.astype({"g": "category"}).set_index(["g", "d"]),
        pl.from_pandas,
        lambda frame: pl.from_pandas(frame).lazy(),
        pa.Table.from_pandas,
    ],
)
def test_every_kind_of_frame_reads_alike(tmp_path, convert):
    found = read(tmp_path, convert(FRAME))
    assert (rows(found), found.dropped) == (sorted(LONG), 2)


def test_parquet_keeps_the_column_that_was_its_index(tmp_path):
    FRAME.set_index("d").to_parquet(tmp_path / "data.parquet")
    assert rows(read(tmp_path, tmp_path / "data.parquet")) == sorted(LONG)


@pytest.mark.parametrize(
    ("heading", "base"),
    [
        *(
            (x, 10)
            for x in ("log[agonist] M", "log10 conc (nM)", "logconc", "LogDose", "dose_log10")
        ),
        *((x, -10) for x in ("-log(M)", "pIC50", "neg log conc")),
        ("log2 dose", 2),
        ("ln(dose)", np.e),
        *(
            (x, 0)
            for x in ("dose", "analog", "logistic dose", "Conc (pM)", "biological dose", "pH")
        ),
    ],
)
def test_headings_of_logarithms_are_recognised(heading, base):
    assert base_in(heading) == base


def test_a_zero_among_molar_logarithms_is_no_dose(tmp_path):
    table = "g;d;y\nA;-9;1\nA;-8;2\nA;-7;3\n"
    with refused("write vehicle"):
        read(tmp_path, table + "A;0;1\n", log_dose=10)
    found = read(tmp_path, table + "DMSO;0;1\n", log_dose=10)
    assert found.dose == pytest.approx([1e-9, 1e-8, 1e-7, 0], rel=1e-12, abs=0)


def sheet(name):
    return read(None, FAULTS / f"sheet_{name}.xlsx")


def test_merged_hidden_and_far_cells():
    clean = rows(sheet("clean"))
    assert len(rows(sheet("merged"))) == 23
    assert set(rows(sheet("merged"))) <= set(clean)
    assert "hidden in the sheet are used: 12" in sheet("hidden_row").notes[0]
    tracemalloc.start()
    far = read(None, FAULTS / "sheet_far_cell.xlsx", group="group", dose="dose", response="y")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(far.groups) == 2
    assert peak < 50_000_000


@pytest.mark.parametrize(
    ("name", "message"),
    [("uncalculated", r"cell C12\).*never calculated"), ("errors", "C12.*#DIV/0!.*C13, C24")],
)
def test_a_cell_without_a_value_is_named(name, message):
    with refused(message):
        sheet(name)


def workbook(tmp_path, change):
    book = openpyxl.Workbook()
    for row in ["gdy", *LONG]:
        book.active.append(list(row))
    change(book)
    content = io.BytesIO()
    book.save(content)
    (tmp_path / "data.xlsx").write_bytes(content.getvalue())
    return read(tmp_path, tmp_path / "data.xlsx")


def test_other_sheets_and_stray_cells_are_in_no_way(tmp_path):
    def clutter(book):
        book.create_sheet("far")["XFD1048576"] = "x"
        book.copy_worksheet(book.active).sheet_state = "hidden"
        book.active["H3"] = "=1/0"
        book.active["Z900"] = "checked"

    found = workbook(tmp_path, clutter)
    assert (rows(found), found.dropped) == (sorted(LONG), 0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda book: book.active.merge_cells("C2:C3"), "C2:C3 are merged"),
        (lambda book: book.active.cell(2, 1, "=A3"), "A2.*never calculated"),
        (lambda book: book.active.cell(2, 2, datetime.time(1, 40)), "B2.*a date or a time"),
    ],
)
def test_what_a_workbook_hides_is_refused(tmp_path, change, message):
    with refused(message):
        workbook(tmp_path, change)


def test_hidden_columns_and_percentages_are_noted(tmp_path):
    def change(book):
        book.active.column_dimensions.group("B", "D", hidden=True)
        book.active["C2"].number_format = "0%"

    hidden, percentages = workbook(tmp_path, change).notes
    assert hidden.endswith("are read: B, C.")
    assert percentages.endswith("45% as 0.45: C.")


def test_a_row_of_dashes_under_the_header_means_no_units(tmp_path):
    assert rows(read(tmp_path, "g;d;y\n;-;-\nA;1;2\nA;2;3\n")) == [("A", 1, 2), ("A", 2, 3)]
