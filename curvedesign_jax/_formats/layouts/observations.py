"""The observations of a trial or an assay, from a table in any of the layouts that people save."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from ..._runtime.errors import CurveDesignError
from ..files.reading import OpenTable
from ..files.table import listed
from .by_compound import read_by_compound
from .controls import control_patterns, control_sets, dealt_out
from .covariates import centred_columns
from .groups import Labels
from .long import read_long
from .options import ReadOptions
from .rows import TableRows, rows_of
from .wide import has_wide_header, read_wide


class Observations(NamedTuple):
    """Rows that each hold one observation, a number of trials, or a summary of several.

    Attributes:
        groups: The positions of each group's rows.
        controls: Those of a control arm that belongs to every group.
        control_sets: In a screen, those of each control arm that belongs to some groups. In an
            analysis there are none: such rows are among those of the groups that they serve.
        control_set_of: For each group that has such an arm, its place in `control_sets`.
        dose: The doses; concentrations, if the table has their logarithms.
        log_base: The base of those logarithms, negative for -log; 0 if they are none.
        size: The observations, trials or exposure in each row; for an estimate, its precision.
        spread: The sum of squares within each row.
        covariates: Centred columns.
        compared_at: The covariates' values on which they are centred.
        factors: The labels of each categorical covariate.
        are_estimates: Whether the rows are estimates with known errors.
        covariance: That of all rows, if it was given.
        missing: The group and the dose of each row that lacks its response or a covariate.
        units: Each row's experimental unit, if that was named.
        plates: Each row's plate, if that was named.
        other_columns: Each row's label in every column that sorts the rows into sets, and is not
            the group, the dose, a response, the plate or the whole experimental unit.
        places: Each row's number in its file.
        unit: That of the doses.
        dropped: Rows left out for a missing value.
        unused: Rows of blank wells, and of groups that were not asked for.
    """

    groups: dict[str, np.ndarray]
    controls: np.ndarray
    control_sets: list[np.ndarray]
    control_set_of: dict[str, int]
    dose: np.ndarray
    log_base: float
    response: np.ndarray
    size: np.ndarray
    spread: np.ndarray
    covariates: dict[str, np.ndarray]
    compared_at: dict[str, Any]
    factors: dict[str, np.ndarray]
    are_estimates: bool
    covariance: np.ndarray | None
    missing: list[tuple[str, float]]
    units: np.ndarray | None
    plates: np.ndarray | None
    other_columns: dict[str, np.ndarray]
    places: np.ndarray
    unit: str | None
    dropped: int
    unused: int
    notes: list[str]


def _read_rows(data: Any, options: ReadOptions) -> TableRows:
    if not options.dose:
        return rows_of(*read_by_compound(data, options))
    may_be_wide = not (options.sd or options.se or options.n or options.estimates)
    must_be_wide = options.wide or not options.response
    if must_be_wide and not may_be_wide:
        raise CurveDesignError(
            "sd, se, n and covariance go with one column of means. Name it as response."
        )
    source = OpenTable(data, options.sheet)
    is_wide = must_be_wide or (may_be_wide and has_wide_header(source, options))
    return rows_of(*(read_wide if is_wide else read_long)(source, options))


def _with_dose_zero(groups: dict[str, np.ndarray], dose: np.ndarray) -> list[str]:
    """The first two groups that have rows at dose 0."""
    if not (is_zero := dose == 0).any():
        return []
    return list(itertools.islice((name for name, own in groups.items() if is_zero[own].any()), 2))


def _is_named(rows: TableRows, options: ReadOptions) -> np.ndarray:
    """The rows whose whole label the user gave, as a group or as the control of all groups."""
    if not (options.wanted or options.control) or len(rows.parts) < 2:
        return np.zeros(rows.dose.size, bool)
    return rows.labels.where(lambda x: x in options.wanted or x.casefold() in options.control)


def read_observations(data: Any, options: ReadOptions) -> Observations:
    """The observations in a file, a data frame or a mapping of columns."""
    rows = _read_rows(data, options)
    wanted = list(options.wanted)
    dose = rows.dose
    complete = np.isfinite(dose + rows.response + rows.size) & rows.present
    patterns = control_patterns(
        rows.parts, dose, complete & ~_is_named(rows, options), options.control
    )
    grouped = complete.copy()
    for members in patterns.values():
        grouped[members] = False
    labels = Labels(rows.labels, dose, grouped, options.most_groups)
    labels.take_controls(options.control, wanted)
    dropped = int((~complete).sum()) + labels.drop_unlabelled(wanted)
    labels.merge_spellings(wanted)
    unused = rows.blank_wells + labels.choose(wanted, rows.group_column)
    groups = labels.rows
    controls = labels.controls
    notes = rows.notes + labels.notes
    having = _with_dose_zero(groups, dose)
    if options.common_control:
        at_zero = (own[dose[own] == 0] for own in groups.values())
        controls = np.concatenate([controls, *patterns.values(), *at_zero])
        groups = {name: own[dose[own] != 0] for name, own in groups.items()}
        patterns = {}
    elif not (controls.size or patterns) and len(having) == 1 < len(groups):
        notes.append(
            f"Only group {having[0]} has controls at dose 0, and they count for it alone. If they "
            "serve every group, give --common-control."
        )
    sets = control_sets(patterns, rows.parts, groups)
    if sets.unused.size:
        unused += sets.unused.size
        notes.append(
            f"{sets.unused.size} control rows are not used, since no group has their other labels: "
            f"{listed(dict.fromkeys(rows.labels.cells(sets.unused)))}. For a control arm of every "
            "group, give its whole label with --control."
        )
    if len(sets.rows) == 1 and len(sets.set_of) == len(groups):
        controls = np.append(controls, sets.rows[0])
        sets = sets._replace(rows=[], set_of={})
    elif sets.rows and not options.is_screen:
        groups, note = dealt_out(sets, groups)
        notes.append(note)
        sets = sets._replace(rows=[], set_of={})
    used = np.concatenate([controls, *sets.rows, *groups.values()])
    columns, compared_at, more = centred_columns(rows.covariates, used, rows.size)
    lacking = ~complete & np.isfinite(dose)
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
        covariates=columns,
        compared_at=compared_at,
        factors={x.name: x.values for x in rows.covariates if x.values.dtype == object},
        are_estimates=rows.are_estimates,
        covariance=rows.covariance,
        missing=list(zip(rows.labels.cells(lacking), dose[lacking].tolist(), strict=True)),
        units=rows.units,
        plates=rows.plates,
        other_columns=rows.other_columns,
        places=rows.places,
        unit=rows.unit,
        dropped=dropped,
        unused=unused,
        notes=notes + more,
    )
