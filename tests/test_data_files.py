import numpy as np
import openpyxl
import pandas as pd
import pytest

from curvedesign_jax._formats.layouts.observations import read_observations
from curvedesign_jax._formats.layouts.options import ReadOptions

from .helpers import refused

ROWS = [
    ["Zürich", 0, 1.5],
    ["Zürich", 0.5, -2.25],
    ["Genève", 0, 1],
    ["Genève", 0, 4],
    ["Zürich", 0.5, 3],
]
HEADER = ["arm", "dose mg", "y"]


def lines(delimiter=",", header=HEADER, rows=ROWS, mark="."):
    return (
        "\n".join(
            delimiter.join(str(cell).replace(".", mark) for cell in row) for row in [header, *rows]
        )
        + "\n"
    )


def read(tmp_path, content, **options):
    path = tmp_path / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_observations(path, ReadOptions("arm", "dose mg", "y", **options))


def check(found, dropped=0):
    assert {
        name: (found.dose[rows].tolist(), found.response[rows].tolist())
        for name, rows in found.groups.items()
    } == {"Genève": ([0, 0], [1, 4]), "Zürich": ([0, 0.5, 0.5], [1.5, -2.25, 3])}
    assert found.dropped == dropped


NUMBERED = [[f'"{k}"', *row] for k, row in enumerate(ROWS, 1)]
VARIANTS = {
    "clean": lines(),
    "byte-order mark": lines().encode("utf-8-sig"),
    "utf-16 tabs": lines("\t").encode("utf-16"),
    "utf-16 without a mark": lines().encode("utf-16-be"),
    "windows": lines().replace("\n", "\r\n").encode("cp1252"),
    "old mac": lines().replace("\n", "\r"),
    "decimal commas": lines(";", mark=","),
    "write.csv": lines(header=['""', *HEADER], rows=NUMBERED),
    "write.table": lines(" ", ['"arm"', '"dose.mg"', '"y"'], NUMBERED),
    "title and gaps": "Trial 7, final; locked\n\n" + lines().replace("\nG", "\n,,\n\nG"),
    "settings above the header": "dose mg,0 to 0.5\n\n" + lines(),
    "bars": lines("|"),
    "aligned with spaces": lines("   ", ["arm", '"dose mg"', "y"]),
    "quoted word in the title": 'Assay "B" results\n' + lines(),
    "semicolon in a heading": lines(header=[*HEADER, "note; if any"]),
    "heading on two lines": lines(";", ['"dose\nmg"', "arm", "y"], [[d, g, y] for g, d, y in ROWS]),
    "names": lines(header=[" ARM ", "Dose_MG", "Y"]),
    "trailing delimiter": lines().replace("\n", ",\n").replace("y,", "y"),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_files_as_people_save_them_read_the_same(tmp_path, name):
    check(read(tmp_path, VARIANTS[name]))


def test_missing_values_are_dropped_and_counted(tmp_path):
    check(read(tmp_path, lines() + "Zürich,NA,1\nGenève,1,\nNA,1,1\n"), dropped=3)
    frame = pd.DataFrame([*ROWS, [None, 1, 1], ["Zürich", 1, np.nan]], columns=HEADER)
    check(read_observations(frame, ReadOptions("arm", "dose mg", "y")), dropped=2)


def test_other_scripts_and_north_america_keep_their_names(tmp_path):
    text = lines().replace("Zürich", "Санкт-Петербург").replace("Genève", "Новосибирск")
    with pytest.warns(UserWarning, match="read as cp1251"):
        assert list(read(tmp_path, text.encode("cp1251")).groups) == [
            "Новосибирск",
            "Санкт-Петербург",
        ]
    assert list(read(tmp_path, lines().replace("Genève", "NA")).groups) == ["NA", "Zürich"]


@pytest.mark.parametrize(
    ("encoding", "heading"),
    [
        ("cp1250", "odpowiedź próbki"),
        ("cp1251", "ответ"),
        ("cp1253", "απόκριση"),
        ("cp1254", "yanıt değeri"),
        ("cp932", "反応の値"),
        ("gb18030", "反应值"),
    ],
)
def test_a_code_page_is_told_from_the_header_of_a_long_file(tmp_path, encoding, heading):
    path = tmp_path / "data.csv"
    path.write_bytes((f"g,d,{heading}\n" + "a,1,2.5\n" * 2000).encode(encoding))
    with pytest.warns(UserWarning, match=f"read as {encoding}.*save it as UTF-8"):
        assert read_observations(path, ReadOptions("g", "d", heading)).dose.size == 2000


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_micro_sign_at_the_end_of_a_long_file_is_read(tmp_path, encoding):
    text = lines(rows=[["a", "1 nM", 2]] * 30_000) + "a,1 µM,3"
    assert read(tmp_path, text.encode(encoding)).dose[-1] == 1000


def test_korean_windows_text_gets_the_advice_to_save_it_as_utf_8(tmp_path):
    text = lines().replace("Zürich", "서울").replace("Genève", "부산")
    with pytest.warns(UserWarning, match="save it as UTF-8"):
        read(tmp_path, text.encode("cp949"))


def test_a_spreadsheet_with_a_title_and_other_sheets(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    for name in ("data", "copy"):
        sheet = book.create_sheet(name)
        for row in [["Trial 7"], [], HEADER, *ROWS]:
            sheet.append(row)
        book.save(tmp_path / f"{name}.xlsx")
    check(read(tmp_path, (tmp_path / "data.xlsx").read_bytes()))
    check(read(tmp_path, (tmp_path / "copy.xlsx").read_bytes(), sheet="copy"))
    with refused("Name the sheet"):
        read(tmp_path, (tmp_path / "copy.xlsx").read_bytes())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lines() + "Zürich,1,<0.5\n", "Row 7, column 'y'"),
        (lines() + "Zürich,Inf,1\n", "Row 7, column 'dose mg'"),
        (lines(mark=","), "Row 2 has 4 fields"),
        (lines(";", mark=",") + "Zürich;1.000;1\n", "Row 7, column 'dose mg'.*ambiguous"),
        ('arm,dose mg,y\na,"1,000",1\nb,0,2\n', "Row 2, column 'dose mg'.*thousands"),
        (lines(header=["arm", "dose", "y"]), "Did you mean 'dose'"),
        (lines(header=[*HEADER, "y"]), "Columns 3 and 4"),
        (lines(rows=[]), "no rows"),
        (b"PK\x03\x04 broken", "not a spreadsheet"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a text file"),
        ("\n", "is empty"),
    ],
)
def test_what_is_ambiguous_is_named(tmp_path, content, message):
    with refused(message):
        read(tmp_path, content)
