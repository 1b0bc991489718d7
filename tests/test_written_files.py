"""Output keeps every character and every value, and strict workbooks are read."""

import os
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from python_calamine import CalamineWorkbook

from curvedesign_jax._formats.layouts.observations import read_observations
from curvedesign_jax._formats.layouts.options import ReadOptions
from curvedesign_jax._formats.output.writing import write_table

from .helpers import FAULTS, refused

NAMES = ["a\x07b", "c\rd", "e\nf", "g\uffff", "_x0041_", "=1+1", "007", "β-🙂", "#N/A?"]


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_a_pipe_gets_utf_8_whatever_the_locale(encoding):
    script = (
        "import sys; from curvedesign_jax import _cli\n"
        "_cli.run = lambda _: [print('\\u03b2 \\u00b5M', file=x, flush=True)"
        " for x in (sys.stdout, sys.stderr)] and 0\n"
        "_cli.main()"
    )
    done = subprocess.run(
        [sys.executable, "-c", script],
        env=os.environ | {"PYTHONIOENCODING": encoding, "LC_ALL": "C"},
        capture_output=True,
        check=True,
    )
    assert done.stdout == done.stderr == "β µM\n".encode()


def test_a_workbook_keeps_every_character_of_a_name(tmp_path):
    path = tmp_path / "out.xlsx"
    write_table(pd.DataFrame({"g": NAMES, "d": 1.0, "y": 2.0}), path)
    cells = CalamineWorkbook.from_path(str(path)).get_sheet_by_index(0).to_python()
    # Older releases of calamine undo only the escapes up to _x00FF_.
    assert [row[0].replace("_xFFFF_", "\uffff") for row in cells[1:]] == NAMES
    write_table(pd.DataFrame({"g": NAMES[:-1], "d": 1.0, "y": 2.0}), path)
    assert set(read_observations(path, ReadOptions("g", "d", "y")).groups) == set(NAMES[:-1])


def test_a_workbook_keeps_infinity(tmp_path):
    table = pd.DataFrame({"g": list("abcd"), "upper": [1.5, np.inf, -np.inf, np.nan]})
    write_table(table, tmp_path / "out.xlsx")
    found = pd.read_excel(tmp_path / "out.xlsx", engine="openpyxl")
    np.testing.assert_array_equal(found["upper"], table["upper"])


def as_strict(name, folder):
    with (
        zipfile.ZipFile(FAULTS / name) as usual,
        zipfile.ZipFile(folder / name, "w") as strict,
    ):
        for part in usual.namelist():
            text = (
                usual.read(part).decode().replace("<workbook ", '<workbook conformance="strict" ')
            )
            for kind in ("spreadsheetml", "officeDocument", "drawingml"):
                text = text.replace(
                    f"schemas.openxmlformats.org/{kind}/2006", f"purl.oclc.org/ooxml/{kind}"
                )
            strict.writestr(part, text)
    return folder / name


def test_a_strict_workbook_is_read_and_checked_as_any_other(tmp_path):
    request = ReadOptions("g", "d", "y")
    usual = read_observations(FAULTS / "sheet_merged.xlsx", request)
    strict = read_observations(as_strict("sheet_merged.xlsx", tmp_path), request)
    assert (list(strict.groups), strict.dose.tolist()) == (list(usual.groups), usual.dose.tolist())
    np.testing.assert_array_equal(strict.response, usual.response)
    with refused("C12.*#DIV/0!"):
        read_observations(as_strict("sheet_errors.xlsx", tmp_path), request)
