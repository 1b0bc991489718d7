"""Reading the user's designs from a stored result or from a table of doses."""

import functools
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ..._problem.arms import ArmForm, Coordinates, arm_form
from ..._problem.design import Design
from ..._problem.problem import Problem, names_of
from ..._problem.study import check_format, typed_design, typed_number
from ..._runtime.errors import CurveDesignError, unknown
from ..._runtime.names import meant, order_by_name, plain
from ..aliases import FilePath, NumberColumn
from ..files.columns import Notation, label_column, number_columns
from ..files.reading import OpenTable
from ..files.study_file import read_document
from ..files.table import Table, named
from .doses import DoseColumn
from .extra_rows import has_units_row, without_first_row, without_totals

# The headings that the column of subjects or weights may have, the preferred one first.
_AMOUNT_HEADINGS = ("subjects", "counts", "count", "n", "share of all", "weight", "weights")
# What parts the visits in a cell. In a file with semicolons, a bare comma is a decimal mark.
_BETWEEN_VISITS = re.compile(r"[;,\s]+")
_BETWEEN_VISITS_WITH_DECIMAL_COMMAS = re.compile(r"\s*;\s*|,?\s+")


def _choose_design_columns(variables: list[str], header: list[str]) -> dict[str, int]:
    """Find the columns of groups, of each variable, and of subjects or weights, in that order."""
    present = [plain(name) for name in header]
    amount = next((x for x in _AMOUNT_HEADINGS if plain(x) in present), _AMOUNT_HEADINGS[0])
    return named("group", *variables, amount)(header)


def _read_doses(problem: Problem, table: Table, amount: str) -> tuple[NumberColumn, NumberColumn]:
    """The doses of a table in the study's unit, and the subjects or weights."""
    dose_column = DoseColumn(table, "dose", ())
    without_units = table.with_column("dose", dose_column.numbers)
    doses, amounts = number_columns(without_units, ["dose", amount], Notation())
    doses, _ = dose_column.convert_units(dose_column.invert_dilutions(doses), problem.unit, None)
    return doses, amounts


def _read_visits(table: Table, heading: str, unit: str | None) -> Float[np.ndarray, "rows visits"]:
    """A column in which each cell lists a subject's visits, such as "1, 24"."""
    between = _BETWEEN_VISITS_WITH_DECIMAL_COMMAS if table.has_semicolons else _BETWEEN_VISITS
    rows: list[list[float]] = []
    for row, text in enumerate(label_column(table, heading).cells()):
        values = typed_number(between.split(text.removesuffix(unit or "").strip()))
        if any(isinstance(x, str) for x in values) or len(values) != len((rows or [values])[0]):
            advice = f"{text!r} must list as many visits as the first row does, such as 1, 24."
            raise table.cell_error(heading, row, advice)
        rows.append(values)
    return np.array(rows)


def _read_arms(
    problem: Problem, form: ArmForm, table: Table, amount: str
) -> tuple[Coordinates, NumberColumn]:
    """The arms of a table with a column for each variable, and the subjects or weights."""
    headings = form.headings_in_table
    single = [heading for k, heading in enumerate(headings) if k != form.visited]
    *values, amounts = number_columns(table, [*single, amount], Notation())
    columns = [column[:, None] for column in values]
    if form.visited is not None:
        columns.insert(form.visited, _read_visits(table, headings[form.visited], problem.unit))
    return np.stack(np.broadcast_arrays(*columns), -1), amounts


def _designs_from_table(
    problem: Problem, path: FilePath
) -> tuple[list[Design], Float[np.ndarray, " groups"] | None]:
    """Read each group's design from a table, and the allocation unless the table has weights."""
    form = arm_form(problem)
    variables = ["dose"] if form is None else form.headings_in_table
    table = OpenTable(path).read(functools.partial(_choose_design_columns, variables))
    amount_column = list(table.cells)[-1]
    names = names_of(problem)
    if has_units_row(table, [amount_column] if form else ["dose", amount_column]):
        table = without_first_row(table)
    table = without_totals(table, variables[0], ["group"], names)
    doses, amounts = (
        _read_doses(problem, table, amount_column)
        if form is None
        else _read_arms(problem, form, table, amount_column)
    )
    for note in table.notes:
        warnings.warn(note, stacklevel=2)
    # Our own CSV files put an apostrophe before a name that looks like a formula.
    typed = label_column(table, "group").cells()
    labels = np.array([meant(x, names) or meant(x.removeprefix("'"), names) or x for x in typed])
    for row, label, dose, amount in zip(table.row_numbers, labels, doses, amounts, strict=True):
        if label not in names:
            raise unknown(f"group in row {row} of {path}:", str(label), names)
        if not (np.isfinite(dose).all() and amount >= 0):
            raise CurveDesignError(
                f"Row {row} of {path} lacks its dose or {amount_column}, or has a negative "
                f"{amount_column}. Correct it."
            )
    totals = np.array([amounts[labels == name].sum() for name in names])
    if not totals.all():
        raise CurveDesignError(
            f"{path} has no {amount_column} for group {names[totals.argmin()]!r}. Add its rows."
        )
    designs = [
        Design(
            (form.points if form else np.asarray)(doses[labels == name]),
            amounts[labels == name] / total,
        )
        for name, total in zip(names, totals, strict=True)
    ]
    # Weights sum to 1 within each group, and so say nothing about the sizes of the groups.
    return designs, None if amount_column.startswith("weight") else totals / totals.sum()


def _designs_from_result(
    problem: Problem, path: FilePath
) -> tuple[list[Mapping[str, object]], ArrayLike | None]:
    """Read the designs and the allocation of a stored result, in the order of the groups."""
    stored, _ = read_document(path)
    stored = stored if isinstance(stored, dict) else {}
    designs = stored.get("designs")
    if not isinstance(designs, list) or not all(isinstance(each, dict) for each in designs):
        raise CurveDesignError(
            f"{path} has no list of designs. Give the --json output of design, or a table of "
            "group, dose and subjects."
        )
    check_format(stored.get("format", 1), "result")
    allocation = typed_number(stored.get("allocation"))
    if any("name" in design for design in designs):
        stored_names = [str(design.get("name")) for design in designs]
        order = order_by_name(stored_names, names_of(problem), str(path))
        designs = [designs[k] for k in order]
        if isinstance(allocation, list) and len(allocation) == len(order):
            allocation = [allocation[k] for k in order]
    tables = [{key: design.get(key) for key in ("points", "weights")} for design in designs]
    return [typed_design(table, "design") for table in tables], allocation


def read_designs_file(
    problem: Problem, path: FilePath
) -> tuple[Sequence[Design | Mapping[str, object]], ArrayLike | None]:
    """Read a design for each group of a problem, from a stored result or a table of doses.

    Returns:
        The designs, and the allocation or None. Those of a stored result are not yet checked.
    """
    if Path(path).suffix.lower() in (".json", ".toml"):
        return _designs_from_result(problem, path)
    return _designs_from_table(problem, path)
