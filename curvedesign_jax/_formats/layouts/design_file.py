"""The user's designs, from a stored result or a table of doses."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..._problem.design import Design
from ..._problem.problem import Problem, names_of
from ..._problem.study import check_format, typed_design, typed_number
from ..._runtime.errors import CurveDesignError, unknown
from ..._runtime.names import meant, order_by_name, plain
from ..files.cells import Notation, label_column, number_columns
from ..files.reading import read_table
from ..files.study_file import read_document
from ..files.table import named
from .doses import DoseColumn
from .extra_rows import has_units_row, without_first_row, without_totals

_SIZES = ("subjects", "counts", "count", "n", "share of all", "weight", "weights")


def _design_columns(header: list[str]) -> dict[str, int]:
    present = [plain(name) for name in header]
    size = next((name for name in _SIZES if plain(name) in present), _SIZES[0])
    return named("group", "dose", size)(header)


def _from_table(problem: Problem, path: Any) -> tuple[list[Design], Any]:
    table = read_table(path, _design_columns)
    size = list(table.cells)[2]
    names = names_of(problem)
    if has_units_row(table, ["dose", size]):
        table = without_first_row(table)
    table = without_totals(table, "dose", ["group"], names)
    column = DoseColumn(table, "dose", ())
    numeric = table.with_column("dose", column.numbers)
    doses, amounts = number_columns(numeric, ["dose", size], Notation())
    doses = column.converted(column.undiluted(doses), problem.unit, None)[0]
    for note in table.notes:
        warnings.warn(note, stacklevel=2)
    # An exported name that looks like a formula starts with an apostrophe.
    typed = label_column(table, "group").cells()
    labels = np.array([meant(x, names) or meant(x.removeprefix("'"), names) or x for x in typed])
    for row, label, dose, amount in zip(table.rows, labels, doses, amounts, strict=True):
        if label not in names:
            raise unknown(f"group in row {row} of {path}:", str(label), names)
        if not (np.isfinite(dose) and amount >= 0):
            raise CurveDesignError(
                f"Row {row} of {path} lacks its dose or {size}, or has a negative {size}. "
                "Correct it."
            )
    totals = np.array([amounts[labels == name].sum() for name in names])
    if not totals.all():
        raise CurveDesignError(
            f"{path} has no {size} for group {names[totals.argmin()]!r}. Add its rows."
        )
    designs = [
        Design(doses[labels == name], amounts[labels == name] / total)
        for name, total in zip(names, totals, strict=True)
    ]
    return designs, None if size.startswith("weight") else totals / totals.sum()


def read_designs_file(problem: Problem, path: Any) -> tuple[Any, Any]:
    """Designs and their allocation, if it is given, from a stored result or a table of doses."""
    if Path(path).suffix.lower() not in (".json", ".toml"):
        return _from_table(problem, path)
    stored = read_document(path)[0]
    designs = stored.get("designs") if isinstance(stored, dict) else None
    if not isinstance(designs, list) or not all(isinstance(each, dict) for each in designs):
        raise CurveDesignError(
            f"{path} has no list of designs. Give the --json output of design, or a table of "
            "group, dose and subjects."
        )
    check_format(stored.get("format", 1), "result")
    allocation = typed_number(stored.get("allocation"))
    if any("name" in each for each in designs):
        listed = [str(each.get("name")) for each in designs]
        order = order_by_name(listed, names_of(problem), str(path))
        designs = [designs[k] for k in order]
        if isinstance(allocation, list) and len(allocation) == len(order):
            allocation = [allocation[k] for k in order]
    keys = ("points", "weights")
    return [
        typed_design({key: each.get(key) for key in keys}, "design") for each in designs
    ], allocation
