"""Parsing a table of any layout into numbers and labels, with one row for each response."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from ..._runtime.errors import CurveDesignError
from ..aliases import Labels, NumberColumn, RowMask
from ..files.cells import MISSING
from ..files.columns import Notation, holds_words, label_column, labels_of, number_columns
from ..files.distinct import Distinct
from ..files.table import Table
from .covariance import read_covariance
from .covariates import Covariate, read_covariate
from .dose_units import mixed_unit_notes, unit_in_heading
from .doses import DoseColumn, control_prefilter, is_control
from .extra_rows import (
    first_row,
    has_units_row,
    is_blank_well,
    without_blank_wells,
    without_empty_rows,
    without_first_row,
    without_totals,
)
from .groupings import grouping_columns, unused_columns
from .groups import filled_down
from .logarithms import base_in, check_zero, concentrations, name_of_base
from .options import Block, ReadOptions


class ParsedRows(NamedTuple):
    """The rows of a table, before they are sorted into groups and controls.

    Fields that are not listed here mean what they do in `Observations`.

    Attributes:
        labels: The name of each row's group.
        label_parts: Each row's label in each of the columns that together name the group.
        group_column: The names of those columns, joined by commas, for messages.
        has_other_values: Whether each row has its covariates, its experimental unit and its plate.
        row_numbers: Each row's number in its file.
        blank_well_count: The number of rows of blank wells that were left out.
    """

    labels: Distinct[str]
    label_parts: list[Distinct[str]]
    group_column: str
    dose: NumberColumn
    log_base: float
    response: NumberColumn
    size: NumberColumn
    spread: NumberColumn
    covariates: list[Covariate]
    units: Labels | None
    plates: Labels | None
    other_columns: dict[str, Labels]
    has_other_values: RowMask
    row_numbers: Int[np.ndarray, " rows"]
    unit: str | None
    blank_well_count: int
    are_estimates: bool
    covariance: Float[np.ndarray, "rows rows"] | None
    notes: list[str]


def _fill_column_down(table: Table, name: str) -> Table:
    """Repeat each label of a column in the empty cells below, if it only heads its block."""
    cells = table.cells[name]
    empty = table.where_text(name, lambda x: not x) if cells.dtype == object else np.isnan(cells)
    # Counting the empty cells first spares most columns the conversion to labels.
    if 2 * empty.sum() < empty.size or (filled := filled_down(labels_of(cells))) is None:
        return table
    table.notes.append(f"Empty cells in column {name!r} are taken to repeat the one above.")
    return table.with_column(name, filled)


def _without_units_row(table: Table, options: ReadOptions, values: list[str]) -> tuple[Table, str]:
    """Remove any row of units under the header. Return the dose's heading too, with its unit."""
    below = first_row(table)[options.dose]
    is_data = is_control(below, options.control) or is_blank_well(below)
    if is_data or not has_units_row(table, [options.dose, *values]):
        return table, options.dose
    heading = f"{options.dose} ({below.strip('()[]')})" if below else options.dose
    return without_first_row(table), heading


def _in_control_group(
    label_parts: Sequence[Distinct[str]], doses: NumberColumn, options: ReadOptions
) -> RowMask:
    """Mark the rows of groups that are named like a control and have no dose other than 0."""
    marked = np.zeros(doses.size, bool)
    combined = [Distinct.joined(label_parts)] if len(label_parts) > 1 else []
    for labels in [*label_parts, *combined]:
        is_named = labels.where(
            lambda x: is_control(x, options.control) and x not in options.wanted,
            control_prefilter(options.control),
        )
        dosed_labels = np.unique(labels.positions[is_named & (np.abs(doses) > 0)])
        marked |= is_named & ~np.isin(labels.positions, dosed_labels)
    return marked


def _convert_doses(
    table: Table, options: ReadOptions, heading: str, column: DoseColumn, values: NumberColumn
) -> tuple[NumberColumn, float, str | None]:
    """Turn logarithms, dilutions and mixed units into plain doses in one unit.

    Returns:
        The doses, the base of the logarithms that the table held (0 if none), and the unit.
    """
    base = base_in(heading) if options.log_dose is None else options.log_dose
    if not options.dilution:
        values = column.invert_dilutions(values)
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
        # The logarithm of a dilution factor is minus the logarithm of the concentration.
        return column.invert_factors(values), -base, None
    values, unit = column.convert_units(values, options.unit, unit_in_heading(heading))
    if options.dilution is None:
        column.warn_of_factors(values)
    return values, base, unit


def _sums_of_squares(table: Table, block: Block, numbers: dict[str, NumberColumn]) -> NumberColumn:
    """The sum of squares within each row, from its standard deviation or standard error."""
    column = block.sd or block.se
    if column is None or block.size is None:
        return np.zeros(table.row_count)
    size = numbers[block.size]
    spread = numbers[column]
    has_mean = np.isfinite(numbers[block.response])
    for name, is_invalid, requirement in (
        (block.size, (size < 1) | (size % 1 > 0), "a whole number from 1 up"),
        (column, (spread < 0) | (np.isnan(spread) & (size > 1)), "a number from 0 up"),
    ):
        if (bad := is_invalid & has_mean).any():
            message = f"this must be {requirement}. Correct it."
            raise table.cell_error(name, int(bad.argmax()), message)
    variance = spread**2 * size if block.se else spread**2
    return np.where(size > 1, variance * (size - 1), 0.0)


def _sizes(
    table: Table,
    block: Block,
    numbers: dict[str, NumberColumn],
    covariance: Float[np.ndarray, "rows rows"] | None,
) -> NumberColumn:
    """Each row's number of observations or trials, or exposure; for an estimate, 1 / variance."""
    if covariance is not None:
        return 1 / np.diag(covariance)
    if block.size:
        return numbers[block.size]
    if not block.se:
        return np.ones(table.row_count)
    errors = numbers[block.se]
    if (bad := ~(errors > 0) & np.isfinite(numbers[block.response])).any():
        message = "this must be a number above 0. Correct it."
        raise table.cell_error(block.se, int(bad.argmax()), message)
    return 1 / np.where(errors > 0, errors, np.nan) ** 2


def _check_control_words(options: ReadOptions) -> None:
    """Refuse to take blank wells as the control."""
    if blank := [word for word in options.control if is_blank_well(word)]:
        raise CurveDesignError(
            f"Wells called {blank[0]!r} have no cells or sample, and so are no controls. Remove "
            "that --control: they are left out anyway."
        )


def _check_responses_not_merged(table: Table, blocks: list[Block]) -> None:
    """Refuse a response that is merged across rows, since it would count more than once."""
    if merged := [table.merged[each.response] for each in blocks if each.response in table.merged]:
        raise CurveDesignError(
            f"The cells {merged[0]} are merged, so one value stands in several rows. Unmerge "
            "them, and give each row its own."
        )


def _row_labels(
    table: Table, options: ReadOptions, unused: dict[str, Distinct[str]]
) -> list[list[str]]:
    """For each row, the texts by which the labels of a covariance matrix may refer to it."""
    columns = [labels_of(table.cells[name]) for name in (*(options.group or ()), options.dose)]
    if table.row_names is not None:
        columns.append(labels_of(table.row_names.astype(object)))
    columns += [cells for each in unused.values() if holds_words(cells := each.cells())]
    return [[label for label in row if label] for row in zip(*columns, strict=True)]


def parse_rows(table: Table, options: ReadOptions, blocks: list[Block]) -> ParsedRows:
    """Parse a table, and stack its columns of responses so that each row holds one response.

    Args:
        table: The columns that a layout's reader has chosen.
        options: The user's options, with the column names spelled out for this table.
        blocks: One entry for each column of responses.
    """
    group_columns = list(options.group or ())
    unit_columns = list(options.experimental_unit or ())
    plate_columns = [options.plate] if options.plate else []
    dose_unit_columns = [options.unit_column] if options.unit_column else []
    value_columns = list(dict.fromkeys(name for block in blocks for name in block.columns))
    _check_control_words(options)
    _check_responses_not_merged(table, blocks)

    table, dose_heading = _without_units_row(without_empty_rows(table), options, value_columns)
    table = without_totals(table, options.dose, group_columns, options.wanted)
    label_columns = [*group_columns, *unit_columns, *plate_columns, *dose_unit_columns]
    for name in dict.fromkeys([*label_columns, options.dose]):
        table = _fill_column_down(table, name)
    table, blank_count = without_blank_wells(table, options.dose, group_columns, options.wanted)

    notation = Notation(options.decimal, None if options.counted else 1.0, is_data=True)
    dose_column = DoseColumn(table, options.dose, options.control)
    numeric_columns = [options.dose, *value_columns]
    without_units = table.with_column(options.dose, dose_column.numbers)
    parsed = number_columns(without_units, numeric_columns, notation)
    numbers = dict(zip(numeric_columns, parsed, strict=True))
    group_labels = [label_column(table, name) for name in group_columns]
    in_control_group = _in_control_group(group_labels, numbers[options.dose], options)
    dose_column.controls = dose_column.controls | in_control_group
    for name in dose_unit_columns:
        dose_column.take_units_from(name)
    written_doses = np.where(dose_column.controls, 0, numbers[options.dose])
    dose, log_base, unit = _convert_doses(table, options, dose_heading, dose_column, written_doses)

    covariates = [read_covariate(table, each, notation) for each in options.covariates]
    unit_labels = [label_column(table, name) for name in unit_columns]
    plate_labels = [label_column(table, name) for name in plate_columns]
    has_other_values = np.ones(dose.size, bool)
    for covariate in covariates:
        has_other_values &= covariate.is_present
    for labels in (*unit_labels, *plate_labels):
        has_other_values &= ~labels.where(lambda label: label.lower() in MISSING)

    used = [*group_columns, *numeric_columns, *plate_columns, *dose_unit_columns]
    used += [each.name for each in covariates if not each.is_categorical]
    # If several columns name the unit, each may be a level above it, as the day is above a plate.
    if len(unit_columns) == 1:
        used += unit_columns
    unused = unused_columns(table, used)
    if not dose_column.has_units:
        table.notes.extend(mixed_unit_notes(unused, np.abs(dose) > 0))
    covariance = None
    if options.covariance is not None:
        row_labels = _row_labels(table, options, unused)
        covariance = read_covariance(options.covariance, dose.size, row_labels, table.notes)

    def for_each_block(column: Shaped[np.ndarray, " rows"]) -> Shaped[np.ndarray, " responses"]:
        return np.tile(column, len(blocks))

    label_parts = [Distinct(for_each_block(each.positions), each.values) for each in group_labels]
    if blocks[0].group or not group_labels:
        block_of_row = np.repeat(np.arange(len(blocks)), dose.size)
        block_names = [block.group or "data" for block in blocks]
        label_parts.append(Distinct.merged(block_of_row, block_names))
    return ParsedRows(
        labels=Distinct.joined(label_parts),
        label_parts=label_parts,
        group_column=",".join(group_columns),
        dose=for_each_block(dose),
        log_base=log_base,
        response=np.concatenate([numbers[block.response] for block in blocks]),
        size=np.concatenate([_sizes(table, block, numbers, covariance) for block in blocks]),
        spread=np.concatenate([_sums_of_squares(table, block, numbers) for block in blocks]),
        covariates=[each._replace(values=for_each_block(each.values)) for each in covariates],
        units=for_each_block(Distinct.joined(unit_labels).cells()) if unit_labels else None,
        plates=for_each_block(plate_labels[0].cells()) if plate_labels else None,
        other_columns=grouping_columns(unused, len(blocks)),
        has_other_values=for_each_block(has_other_values),
        row_numbers=for_each_block(table.row_numbers),
        unit=unit,
        blank_well_count=blank_count,
        are_estimates=covariance is not None or bool(blocks[0].se and not blocks[0].size),
        covariance=covariance,
        notes=table.notes,
    )
