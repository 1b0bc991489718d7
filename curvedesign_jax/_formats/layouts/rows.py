"""A table of either layout as one row for each response, with its numbers and labels read."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._runtime.errors import CurveDesignError
from ..files.cells import MISSING, Notation, holds_words, label_column, labels_of, number_columns
from ..files.distinct import Distinct
from ..files.table import Table
from .covariance import read_covariance
from .covariates import Covariate, read_covariate
from .dose_units import unit_column_notes, unit_in
from .doses import DoseColumn, control_clue, is_control
from .extra_rows import (
    first_row,
    has_units_row,
    is_blank_well,
    without_blank_wells,
    without_empty_rows,
    without_first_row,
    without_totals,
)
from .groupings import groupings, unused_columns
from .groups import filled_down
from .logarithms import base_in, check_zero, concentrations, name_of_base
from .options import Block, ReadOptions


class TableRows(NamedTuple):
    """The rows, as `Observations` describes them.

    Attributes:
        labels: The group that each row names.
        parts: Its label in each of the columns that name the groups.
        present: Whether it has its covariates, its experimental unit and its plate.
        blank_wells: How many rows of those were left out.
    """

    labels: Distinct
    parts: list[Distinct]
    group_column: str
    dose: np.ndarray
    log_base: float
    response: np.ndarray
    size: np.ndarray
    spread: np.ndarray
    covariates: list[Covariate]
    units: np.ndarray | None
    plates: np.ndarray | None
    other_columns: dict[str, np.ndarray]
    present: np.ndarray
    places: np.ndarray
    unit: str | None
    blank_wells: int
    are_estimates: bool
    covariance: np.ndarray | None
    notes: list[str]


def _filled(table: Table, name: str) -> Table:
    """The table with a column filled down, if its labels stand only at the top of their blocks."""
    cells = table.cells[name]
    empty = table.where_text(name, lambda x: not x) if cells.dtype == object else np.isnan(cells)
    if 2 * empty.sum() < empty.size or (filled := filled_down(labels_of(cells))) is None:
        return table
    table.notes.append(f"Empty cells in column {name!r} are taken to repeat the one above.")
    return table.with_column(name, filled)


def _control_arm(
    parts: Sequence[Distinct], values: Float[np.ndarray, " rows"], options: ReadOptions
) -> Bool[np.ndarray, " rows"]:
    """The rows with a label that names the control, and that no row with a dose has."""
    found = np.zeros(values.size, bool)
    for labels in [*parts, Distinct.joined(parts)] if len(parts) > 1 else parts:
        arm = labels.where(
            lambda x: is_control(x, options.control) and x not in options.wanted,
            control_clue(options.control),
        )
        dosed = np.unique(labels.positions[arm & (np.abs(values) > 0)])
        found |= arm & ~np.isin(labels.positions, dosed)
    return found


def _doses(
    table: Table, options: ReadOptions, heading: str, column: DoseColumn, values: np.ndarray
) -> tuple[Float[np.ndarray, " rows"], float, str | None]:
    """The doses in one unit, the base of the logarithms that they were given as, and that unit."""
    base = base_in(heading) if options.log_dose is None else options.log_dose
    if not options.dilution:
        values = column.undiluted(values)
    if base:
        logs = np.where(column.controls, np.inf, values)
        check_zero(logs, base)
        values = concentrations(logs, base)
        if options.log_dose is None:
            table.notes.append(
                f"From its heading, column {options.dose!r} is taken as {name_of_base(base)} of "
                "the concentration. Give --log-dose for another base, or --log-dose false."
            )
    if options.dilution:
        # The logarithm of a factor is minus that of the share.
        return column.from_factors(values), -base, None
    values, unit = column.converted(values, options.unit, unit_in(heading))
    if options.dilution is None:
        column.warn_of_factors(values)
    return values, base, unit


def _spread(table: Table, block: Block, numbers: dict[str, np.ndarray]) -> np.ndarray:
    """The sum of squares within each row."""
    column = block.sd or block.se
    if column is None or block.size is None:
        return np.zeros(table.rows.size)
    size = numbers[block.size]
    spread = numbers[column]
    given = np.isfinite(numbers[block.response])
    for name, bad, wanted in (
        (block.size, (size < 1) | (size % 1 > 0), "a whole number from 1 up"),
        (column, (spread < 0) | (np.isnan(spread) & (size > 1)), "a number from 0 up"),
    ):
        if (bad := bad & given).any():
            raise table.fault(name, int(bad.argmax()), f"this must be {wanted}. Correct it.")
    variance = spread**2 * size if block.se else spread**2
    return np.where(size > 1, variance * (size - 1), 0.0)


def _sizes(
    table: Table, block: Block, numbers: dict[str, np.ndarray], covariance: np.ndarray | None
) -> np.ndarray:
    """The observations, trials or exposure in each row; for an estimate, one over its variance."""
    if covariance is not None:
        return 1 / np.diag(covariance)
    if block.size or not block.se:
        return numbers[block.size] if block.size else np.ones(table.rows.size)
    errors = numbers[block.se]
    if (bad := ~(errors > 0) & np.isfinite(numbers[block.response])).any():
        raise table.fault(block.se, int(bad.argmax()), "this must be a number above 0. Correct it.")
    return 1 / np.where(errors > 0, errors, np.nan) ** 2


def _check_columns(table: Table, options: ReadOptions, values: list[str]) -> None:
    if blank := [word for word in options.control if is_blank_well(word)]:
        raise CurveDesignError(
            f"Wells called {blank[0]!r} have no cells or sample, and so are no controls. Remove "
            "that --control: they are left out anyway."
        )
    if merged := [table.merged[name] for name in values if name in table.merged]:
        raise CurveDesignError(
            f"The cells {merged[0]} are merged, so one value stands in several rows. Unmerge "
            "them, and give each row its own."
        )


def _row_labels(table: Table, options: ReadOptions, unused: dict[str, Distinct]) -> list[list[str]]:
    """For each row, the texts by which a covariance matrix may know it."""
    columns = [labels_of(table.cells[name]) for name in (*(options.group or ()), options.dose)]
    if table.row_names is not None:
        columns.append(labels_of(table.row_names.astype(object)))
    columns += [cells for each in unused.values() if holds_words(cells := each.cells())]
    return [[label for label in row if label] for row in zip(*columns, strict=True)]


def rows_of(table: Table, options: ReadOptions, blocks: list[Block]) -> TableRows:
    """The rows of a table, each as often as it has responses."""
    groups = list(options.group or ())
    units = list(options.experimental_unit or ())
    plates = [options.plate] if options.plate else []
    dose_units = [options.unit_column] if options.unit_column else []
    values = list(dict.fromkeys(name for block in blocks for name in block.columns))
    _check_columns(table, options, [block.response for block in blocks])
    table = without_empty_rows(table)
    heading = options.dose
    dose_cell = first_row(table)[options.dose]
    is_data = is_control(dose_cell, options.control) or is_blank_well(dose_cell)
    if not is_data and has_units_row(table, [options.dose, *values]):
        heading += f" ({dose_cell.strip('()[]')})" if dose_cell else ""
        table = without_first_row(table)
    table = without_totals(table, options.dose, groups, options.wanted)
    for name in dict.fromkeys([*groups, *units, *plates, *dose_units, options.dose]):
        table = _filled(table, name)
    table, blank_wells = without_blank_wells(table, options.dose, groups, options.wanted)

    notation = Notation(options.decimal, None if options.counted else 1.0, measured=True)
    column = DoseColumn(table, options.dose, options.control)
    names = [options.dose, *values]
    read = number_columns(table.with_column(options.dose, column.numbers), names, notation)
    numbers = dict(zip(names, read, strict=True))
    own = [label_column(table, name) for name in groups]
    column.controls = column.controls | _control_arm(own, read[0], options)
    for name in dose_units:
        column.take_units(name)
    dose, base, unit = _doses(
        table, options, heading, column, np.where(column.controls, 0, read[0])
    )
    covariates = [read_covariate(table, each, notation) for each in options.covariates]
    unit_labels = [label_column(table, name) for name in units]
    present = [each.present for each in covariates]
    plate_labels = [label_column(table, name) for name in plates]
    present += [~x.where(lambda x: x.lower() in MISSING) for x in (*unit_labels, *plate_labels)]
    # Of a unit that several columns name, each may be a level above it, as the day is of a plate.
    used = [*groups, *names, *plates, *dose_units, *(units if len(units) == 1 else ())]
    used += [each.name for each in covariates if each.values.dtype != object]
    unused = unused_columns(table, used)
    if not column.has_units:
        table.notes.extend(unit_column_notes(unused, np.abs(dose) > 0))

    def repeated(cells: np.ndarray) -> np.ndarray:
        return np.tile(cells, len(blocks))

    parts = [each._replace(positions=repeated(each.positions)) for each in own]
    if blocks[0].group or not own:
        by_block = np.repeat(np.arange(len(blocks)), dose.size)
        parts.append(Distinct.merged(by_block, [block.group or "data" for block in blocks]))
    ones = np.ones(dose.size)
    covariance = None
    if options.covariance is not None:
        row_labels = _row_labels(table, options, unused)
        covariance = read_covariance(options.covariance, dose.size, row_labels, table.notes)
    return TableRows(
        labels=Distinct.joined(parts),
        parts=parts,
        group_column=",".join(groups),
        dose=repeated(dose),
        log_base=base,
        response=np.concatenate([numbers[block.response] for block in blocks]),
        size=np.concatenate([_sizes(table, block, numbers, covariance) for block in blocks]),
        spread=np.concatenate([_spread(table, block, numbers) for block in blocks]),
        covariates=[each._replace(values=repeated(each.values)) for each in covariates],
        units=repeated(Distinct.joined(unit_labels).cells()) if units else None,
        plates=repeated(plate_labels[0].cells()) if plates else None,
        other_columns=groupings(unused, len(blocks)),
        present=repeated(np.all([ones > 0, *present], 0)),
        places=repeated(table.rows),
        unit=unit,
        blank_wells=blank_wells,
        are_estimates=covariance is not None or bool(blocks[0].se and not blocks[0].size),
        covariance=covariance,
        notes=table.notes,
    )
