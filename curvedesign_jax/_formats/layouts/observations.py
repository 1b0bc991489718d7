"""Reading the observations of a trial or an assay, and sorting them into groups and controls."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._runtime.errors import CurveDesignError
from ..aliases import Labels, NumberColumn, RowIndices, RowMask
from ..files.reading import OpenTable, TableSource
from ..files.table import listed
from .by_compound import read_by_compound
from .controls import ControlSets, control_patterns, distribute_controls, match_controls
from .covariates import CovariateMean, centred_columns
from .groups import GroupRows
from .long import read_long
from .options import ReadOptions
from .rows import ParsedRows, parse_rows
from .wide import has_wide_header, read_wide


class Observations(NamedTuple):
    """The data of an analysis or a screen, with one row for each response.

    A row is one observation, a number of events out of some trials, the mean of several
    observations, or an estimate from an earlier model. The arrays include incomplete and unused
    rows, so select rows through `groups`, `controls` and `control_sets`.

    Attributes:
        groups: The indices of each group's rows.
        controls: The indices of the rows of a control arm that is common to all groups.
        control_sets: In a screen, the indices of each control arm that serves only some groups.
            An analysis has none, because it distributes such rows among the groups.
        control_set_of: For each group that has such an arm, the arm's position in `control_sets`.
        dose: The doses. If the table gives logarithms, these are the concentrations themselves.
        log_base: The base of the logarithms in the table, negative for -log; 0 for plain doses.
        response: The observation, number of events, mean or estimate in each row.
        size: Each row's number of observations or trials, or its exposure. For an estimate, it is
            the reciprocal of the variance.
        spread: The sum of squares within each row; 0 unless the row is a mean.
        covariates: The centred columns that the covariates add to the model, by name.
        compared_at: The mean of each covariate, at which the curves are compared. For a
            categorical covariate, it is the proportion in each category.
        factors: Each row's category, for each categorical covariate.
        are_estimates: Whether the rows are estimates with known standard errors.
        covariance: The covariance matrix of the estimates, if one was given.
        missing: The group and the dose of each row that lacks its response or a covariate.
        units: Each row's experimental unit, if the user named that column.
        plates: Each row's plate, if the user named that column.
        other_columns: The labels in each unused column that divides the rows into sets, such as a
            day or an operator.
        places: Each row's number in its file, for messages.
        unit: The unit of dose, if it is known.
        dropped: The number of rows that were left out because a value is missing.
        unused: The number of rows of blank wells and of groups that were not asked for.
        notes: Sentences that tell the user how the table was read.
    """

    groups: dict[str, RowIndices]
    controls: RowIndices
    control_sets: list[RowIndices]
    control_set_of: dict[str, int]
    dose: NumberColumn
    log_base: float
    response: NumberColumn
    size: NumberColumn
    spread: NumberColumn
    covariates: dict[str, NumberColumn]
    compared_at: dict[str, CovariateMean]
    factors: dict[str, Labels]
    are_estimates: bool
    covariance: Float[np.ndarray, "rows rows"] | None
    missing: list[tuple[str, float]]
    units: Labels | None
    plates: Labels | None
    other_columns: dict[str, Labels]
    places: Int[np.ndarray, " rows"]
    unit: str | None
    dropped: int
    unused: int
    notes: list[str]


def _read_rows(data: TableSource, options: ReadOptions) -> ParsedRows:
    """Decide on the table's layout from the options and the header, and read it in that layout."""
    if not options.dose:
        return parse_rows(*read_by_compound(data, options))
    may_be_wide = not (options.sd or options.se or options.n or options.estimates)
    must_be_wide = options.wide or not options.response
    if must_be_wide and not may_be_wide:
        raise CurveDesignError(
            "sd, se, n and covariance go with one column of means. Name it as response."
        )
    source = OpenTable(data, options.sheet)
    if must_be_wide or (may_be_wide and has_wide_header(source, options)):
        return parse_rows(*read_wide(source, options))
    return parse_rows(*read_long(source, options))


def _lone_control_notes(groups: dict[str, RowIndices], dose: NumberColumn) -> list[str]:
    """Warn if just one of several groups has rows at dose 0, which may be meant for all."""
    is_zero = dose == 0
    if len(groups) < 2 or not is_zero.any():
        return []
    # A screen may have a million groups, and the first two with controls settle the question.
    with_zero = (name for name, rows in groups.items() if is_zero[rows].any())
    names = list(itertools.islice(with_zero, 2))
    if len(names) != 1:
        return []
    return [
        f"Only group {names[0]} has controls at dose 0, and they count for it alone. If they "
        "serve every group, give --common-control."
    ]


def _is_named_in_full(rows: ParsedRows, options: ReadOptions) -> RowMask:
    """Mark the rows whose combined label, such as `L1:DMSO`, the user gave as group or control."""
    if not (options.wanted or options.control) or len(rows.label_parts) < 2:
        return np.zeros(rows.dose.size, bool)
    return rows.labels.where(lambda x: x in options.wanted or x.casefold() in options.control)


def read_observations(data: TableSource, options: ReadOptions) -> Observations:
    """Read the observations in a file, a data frame or a mapping of columns."""
    rows = _read_rows(data, options)
    wanted = list(options.wanted)
    dose = rows.dose
    is_complete = np.isfinite(dose + rows.response + rows.size) & rows.has_other_values
    may_be_control = is_complete & ~_is_named_in_full(rows, options)
    patterns = control_patterns(rows.label_parts, dose, may_be_control, options.control)
    is_grouped = is_complete.copy()
    for members in patterns.values():
        is_grouped[members] = False

    grouping = GroupRows(rows.labels, dose, is_grouped, options.max_groups)
    grouping.set_controls_aside(options.control, wanted)
    dropped = int((~is_complete).sum()) + grouping.drop_unlabelled(wanted)
    grouping.merge_spellings(wanted)
    unused = rows.blank_well_count + grouping.keep_wanted(wanted, rows.group_column)
    groups = grouping.rows
    controls = grouping.controls
    notes = rows.notes + grouping.notes

    if options.common_control:
        at_zero = (members[dose[members] == 0] for members in groups.values())
        controls = np.concatenate([controls, *patterns.values(), *at_zero])
        groups = {name: members[dose[members] != 0] for name, members in groups.items()}
        patterns = {}
    elif not (controls.size or patterns):
        notes += _lone_control_notes(groups, dose)
    sets = match_controls(patterns, rows.label_parts, groups)
    if sets.unused.size:
        unused += sets.unused.size
        notes.append(
            f"{sets.unused.size} control rows are not used, since no group has their other labels: "
            f"{listed(dict.fromkeys(rows.labels.cells(sets.unused)))}. For a control arm of every "
            "group, give its whole label with --control."
        )
    if len(sets.rows) == 1 and len(sets.set_of) == len(groups):
        # One set that serves every group is simply a common control arm.
        controls = np.append(controls, sets.rows[0])
        sets = ControlSets.empty()
    elif sets.rows and not options.is_screen:
        groups, note = distribute_controls(sets, groups)
        notes.append(note)
        sets = ControlSets.empty()

    used = np.concatenate([controls, *sets.rows, *groups.values()])
    covariates, compared_at, covariate_notes = centred_columns(rows.covariates, used, rows.size)
    is_missing = ~is_complete & np.isfinite(dose)
    return Observations(
        groups=groups,
        controls=controls,
        control_sets=sets.rows,
        control_set_of=sets.set_of,
        dose=dose,
        log_base=rows.log_base,
        response=rows.response,
        size=rows.size,
        spread=rows.spread,
        covariates=covariates,
        compared_at=compared_at,
        factors={each.name: each.values for each in rows.covariates if each.is_categorical},
        are_estimates=rows.are_estimates,
        covariance=rows.covariance,
        missing=list(zip(rows.labels.cells(is_missing), dose[is_missing].tolist(), strict=True)),
        units=rows.units,
        plates=rows.plates,
        other_columns=rows.other_columns,
        places=rows.row_numbers,
        unit=rows.unit,
        dropped=dropped,
        unused=unused,
        notes=notes + covariate_notes,
    )
