"""The observations of a trial or an assay, from a table in any of the layouts that people save."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._runtime.errors import CurveDesignError
from .cells import fault_in, is_numeric, label_column, number_columns
from .covariates import Covariate, centred_columns, column_of, read_covariate
from .doses import DoseColumn, is_control
from .groups import Labels, filled_down
from .tables import Columns, columns_of, named, plain
from .wide import response_columns, wide_chooser

# Headings that mark summary data, by what their columns hold.
_USUAL = {
    "sd": ("sd", "stdev", "std", "stddev", "standarddeviation"),
    "se": ("se", "sem", "stderr", "standarderror"),
    "n": ("n", "count", "replicates", "total", "trials"),
}


@dataclasses.dataclass(frozen=True)
class Request:
    """The columns to read, and the choices that settle what a table leaves open: see `analyze`."""

    group: str | None
    dose: str
    response: str | None
    total: str | None = None
    sd: str | None = None
    se: str | None = None
    n: str | None = None
    covariates: Sequence[str] = ()
    wanted: Sequence[str] = ()
    normal: bool = True
    sheet: str | None = None
    unit: str | None = None
    control: Sequence[str] = ()
    common_control: bool = False
    decimal: str | None = None
    wide: str | None = None

    @property
    def columns(self) -> list[str]:
        """Every column that is named."""
        given = (self.group, self.dose, self.response, self.total, self.sd, self.se, self.n)
        return [*filter(None, given), *map(column_of, self.covariates)]


class Observations(NamedTuple):
    """Rows that each hold one observation, a number of trials, or a summary of several.

    Attributes:
        groups: The positions of each group's rows.
        controls: Those of a control arm that belongs to every group.
        size: The observations or trials in each row.
        spread: The sum of squares within each row.
        covariates: Centred columns.
        compared_at: The covariates' values on which they are centred.
        places: Each row's number in its file.
        dropped: Rows left out for a missing value.
        unused: Rows of groups that were not asked for.
    """

    groups: dict[str, np.ndarray]
    controls: np.ndarray
    dose: np.ndarray
    response: np.ndarray
    size: np.ndarray
    spread: np.ndarray
    covariates: dict[str, np.ndarray]
    compared_at: dict[str, Any]
    places: np.ndarray
    unit: str | None
    dropped: int
    unused: int
    notes: list[str]


class _Rows(NamedTuple):
    """A table of either layout, as one row for each response."""

    labels: np.ndarray
    dose: np.ndarray
    response: np.ndarray
    size: np.ndarray
    spread: np.ndarray
    covariates: list[Covariate]
    places: np.ndarray
    unit: str | None


def _filled(table: Columns, name: str, notes: list[str]) -> Any:
    """A column's cells, filled down if its labels stand only at the top of their blocks."""
    cells = table.cells[name]
    blank = (
        np.isnan(cells.to_numpy(float, na_value=np.nan))
        if is_numeric(cells)
        else np.asarray(cells, object) == ""
    )
    maybe = 2 * blank.sum() >= blank.size or (
        hasattr(cells, "isna") and 2 * cells.isna().sum() >= blank.size
    )
    if not maybe or (filled := filled_down(label_column(table, name))) is None:
        return cells
    notes.append(f"Empty cells in column {name!r} are taken to repeat the one above.")
    return filled


def _numbers(
    table: Columns, names: list[str], request: Request, notes: list[str]
) -> tuple[list[np.ndarray], str | None]:
    """The doses in one unit, some other columns, and that unit."""
    table = table._replace(cells=table.cells | {request.dose: _filled(table, request.dose, notes)})
    doses = DoseColumn(table, request.dose, request.control)
    if doses.words:
        notes.append(f"Taken as dose 0: {', '.join(dict.fromkeys(doses.words))}.")
    numeric = table._replace(cells=table.cells | {request.dose: doses.numbers})
    values, *others = number_columns(
        numeric, [request.dose, *names], decimal=request.decimal, flag=True
    )
    values, unit = doses.converted(values, request.unit)
    return [values, *others], unit


def _with_summaries(
    table: Columns, request: Request, labels: np.ndarray, notes: list[str]
) -> Request:
    """The request with the summary columns that the table has, if it has a row for each dose."""
    found = {
        key: name
        for name in table.cells
        if name not in request.columns
        for key in _USUAL
        if plain(name) in _USUAL[key]
    }
    if not found or request.total or ((request.sd or request.se) and request.n):
        return request
    spread = (
        {"sd": request.sd, "se": request.se}
        if request.sd or request.se
        else {key: found.get(key) for key in ("sd", "se")}
    )
    size, once = (
        request.n or found.get("n"),
        len(set(zip(labels, label_column(table, request.dose), strict=True))) == labels.size,
    )
    if (
        request.normal
        and size
        and any(spread.values())
        and (once or request.sd or request.se or request.n)
    ):
        key, column = next(each for each in spread.items() if each[1])
        notes.append(
            f"Read as summary data: each row is a mean, with its {key} in {column!r} and its n in "
            f"{size!r}."
        )
        return dataclasses.replace(request, n=size, **{key: column})  # type: ignore[arg-type]
    flags = "--sd or --se, and --n" if request.normal else "--total"
    notes.append(
        "Each row is taken as one observation, though the table has "
        f"{' and '.join(map(repr, found.values()))}. If its rows stand for several, give {flags}."
    )
    return request


def _summaries(
    table: Columns, request: Request, size: np.ndarray, spread: np.ndarray
) -> np.ndarray:
    """The sum of squares within each row of summary data."""
    for name, bad, wanted in (
        (request.n, (size < 1) | (size % 1 > 0), "a whole number from 1 up"),
        (
            request.sd or request.se,
            (spread < 0) | (np.isnan(spread) & (size > 1)),
            "a number from 0 up",
        ),
    ):
        if bad.any():
            raise fault_in(
                table, str(name), int(bad.argmax()), f"this must be {wanted}. Correct it."
            )
    return np.where(size > 1, spread**2 * (size if request.se else 1) * (size - 1), 0.0)


def _long(data: Any, request: Request, notes: list[str]) -> _Rows:
    def choose(header: list[str]) -> dict[str, int]:
        found = named(*request.columns)(header)
        usual = [name for names in _USUAL.values() for name in names]
        return found | {
            x.strip(): k
            for k, x in enumerate(header)
            if plain(x) in usual and k not in found.values()
        }

    table = columns_of(data, choose, request.sheet)
    labels = np.full(len(table.rows), "data", object)
    if request.group:
        labels = label_column(table._replace(cells={"": _filled(table, request.group, notes)}), "")
    request = _with_summaries(table, request, labels, notes)
    spread_name, size_name = request.sd or request.se, request.n or request.total
    if bool(spread_name) != bool(request.n) or (request.sd and request.se):
        raise CurveDesignError(
            "Summary data need the column n, and one of sd and se. Give both, or neither."
        )
    names = [name for name in (request.response, size_name, spread_name) if name]
    (dose, response, *more), unit = _numbers(table, names, request, notes)
    size = more[0] if size_name else np.ones(dose.size)
    spread = _summaries(table, request, *more) if spread_name else np.zeros(dose.size)
    covariates = [read_covariate(table, each, request.decimal) for each in request.covariates]
    return _Rows(labels, dose, response, size, spread, covariates, np.asarray(table.rows), unit)


def _wide(data: Any, request: Request, notes: list[str]) -> _Rows | None:
    absent = [name for name in (request.group, request.response) if name]
    try:
        table = columns_of(
            data, wide_chooser(request.dose, [] if request.wide else absent), request.sheet
        )
    except CurveDesignError:
        if request.response:
            return None
        raise
    if (
        found := response_columns(
            table, request.dose, request.wide, list(request.wanted), not request.response
        )
    ) is None:
        return None
    table, groups = found
    (dose, *responses), unit = _numbers(table, list(groups), request, notes)
    labels = np.repeat(np.array(list(groups.values()), object), dose.size)
    counts = {name: list(groups.values()).count(name) for name in groups.values()}
    listed = ", ".join(f"{name} ({count})" for name, count in counts.items())
    notes.append(f"Read as a wide table, with these groups and numbers of columns: {listed}.")
    ones = np.ones(labels.size)
    return _Rows(
        labels,
        np.tile(dose, len(groups)),
        np.concatenate(responses),
        ones,
        0 * ones,
        [],
        np.tile(table.rows, len(groups)),
        unit,
    )


def _either_layout(data: Any, request: Request, notes: list[str]) -> _Rows:
    only_long = len(request.columns) > 1 + bool(request.group) + bool(request.response)
    error = CurveDesignError(
        "Name the column of responses, as response. A wide table can have no other named column."
    )
    if request.response and not request.wide:
        try:
            return _long(data, request, notes)
        except CurveDesignError as fault:
            if "Unknown column" not in str(fault):
                raise
            error = fault
    if only_long or (found := _wide(data, request, notes)) is None:
        raise error
    return found


def read_observations(data: Any, request: Request) -> Observations:
    """The observations in a file, a DataFrame or a mapping of columns."""
    if len(set(request.columns)) < len(request.columns):
        raise CurveDesignError("group, dose, response and the other columns must all be different.")
    notes: list[str] = []
    rows, wanted = _either_layout(data, request, notes), list(request.wanted)
    unknown_dose = np.flatnonzero(np.isnan(rows.dose))
    dose = rows.dose.copy()
    dose[
        [
            k
            for k in unknown_dose
            if is_control(rows.labels[k], request.control) and rows.labels[k] not in wanted
        ]
    ] = 0.0
    complete = np.isfinite(dose + rows.response + rows.size) & np.all(
        [c.present for c in rows.covariates], 0
    )
    labels = Labels(rows.labels, dose, complete)
    labels.take_controls(request.control, wanted)
    dropped = int((~complete).sum()) + labels.drop_unlabelled(wanted)
    labels.merge_spellings(wanted)
    unused = labels.choose(wanted, request.group or "")
    groups, controls = labels.rows, labels.controls
    having = [name for name, own in groups.items() if (dose[own] == 0).any()]
    if request.common_control:
        controls = np.concatenate([controls, *(own[dose[own] == 0] for own in groups.values())])
        groups = {name: own[dose[own] != 0] for name, own in groups.items()}
    elif len(having) == 1 < len(groups) and not controls.size:
        notes.append(
            f"Only group {having[0]} has controls at dose 0, and they count for it alone. If they "
            "serve every group, give --common-control."
        )
    used = np.concatenate([controls, *groups.values()])
    columns, at, more = centred_columns(rows.covariates, used, rows.size)
    return Observations(
        groups,
        controls,
        dose,
        rows.response,
        rows.size,
        rows.spread,
        columns,
        at,
        rows.places,
        rows.unit,
        dropped,
        unused,
        notes + labels.notes + more,
    )
