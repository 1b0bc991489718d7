"""The user's designs, from a stored result or a table of doses."""

from pathlib import Path
from typing import Any

import numpy as np

from .._problem.design import Design
from .._problem.problem import Problem
from .._problem.study import check_format, typed_design, typed_number
from .._runtime.errors import CurveDesignError, unknown
from .cells import label_column, number_columns
from .study_file import read_document
from .tables import columns_of, named, plain

_SIZES = ("subjects", "counts", "count", "n", "share of all", "weight", "weights")


def _design_columns(header: list[str]) -> dict[str, int]:
    present = [plain(name) for name in header]
    size = next((name for name in _SIZES if plain(name) in present), _SIZES[0])
    return named("group", "dose", size)(header)


def _from_table(problem: Problem, path: Any) -> tuple[list[Design], Any]:
    table = columns_of(path, _design_columns)
    size = list(table.cells)[2]
    (doses, amounts), labels = number_columns(table, ["dose", size]), label_column(table, "group")
    names = [str(group.name) for group in problem.groups]
    # An exported name that looks like a formula starts with an apostrophe.
    labels = np.array([label if label in names else label.removeprefix("'") for label in labels])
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
    names = [group.name for group in problem.groups]
    listed = [each.get("name") for each in designs]
    if listed != names and sorted(map(str, listed)) == sorted(map(str, names)):
        raise CurveDesignError(
            f"{path} lists the groups in another order than the study. Reorder one of the two."
        )
    return [
        typed_design({key: each.get(key) for key in ("points", "weights")}, "design")
        for each in designs
    ], typed_number(stored.get("allocation"))
