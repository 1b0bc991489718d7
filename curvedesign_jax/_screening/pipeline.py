"""The steps of a screen, from its observations to its table of results."""

import os
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from .._analysis.options.comparing import CompareOptions
from .._curves.model import values_of
from .._estimation.system import estimands
from .._formats.files.cells import MISSING
from .._formats.layouts.doses import is_control
from .._formats.layouts.observations import Observations
from .._formats.output.progress import progress_bar
from .._runtime.precision import float64
from .._runtime.threads import cores, on_threads
from .batches import Batch, DoseRanges, ScreenCells, batches_of, copy_to_cells, pool_into_cells
from .fit_checks import fitted_cells
from .fits import BatchFits, CurveModel, fit_batch
from .inputs import check_whole_table
from .other_columns import notes_on_controls, notes_on_residuals
from .page import CURVE_POINTS, curve_doses, write_page
from .statuses import classify_curves, statuses_before_fitting
from .table import ResultColumns
from .wells import ScreenWells, screen_wells

if TYPE_CHECKING:
    import pandas as pd

# Much of each batch's work holds Python's global lock, which more threads would only wait for.
_MAX_THREADS = 4


class _FittedScreen(NamedTuple):
    """The fits of all batches. An array is NaN where it was not asked for, or there is no fit.

    Attributes:
        expected: The fitted response in each cell.
        weights: One over the variance of an observation there, apart from sigma or the dispersion.
        curves: Each fitted curve at its `curve_doses`, for the report.
    """

    columns: ResultColumns
    expected: Float[np.ndarray, " cells"]
    weights: Float[np.ndarray, " cells"]
    curves: Float[np.ndarray, "points groups"]


def _curves_to_plot(
    batch: Batch, fits: BatchFits, ranges: DoseRanges
) -> Float[np.ndarray, "points sets"]:
    doses = curve_doses(ranges)[:, None]
    theta = fits.estimate.theta
    return estimands(fits.system, batch.data.cells, "curve", "values", theta, None, doses)[:, 0]


def _fit_all_curves(
    wells: ScreenWells,
    cells: ScreenCells,
    curve_model: CurveModel,
    options: CompareOptions,
    *,
    needs_residuals: bool,
    needs_plots: bool,
    progress: bool | None,
) -> _FittedScreen:
    """Fit and classify every compound that has the data for it, in batches on several threads."""
    model = curve_model.model_at(1.0)
    can_be_fitted, statuses = statuses_before_fitting(model, curve_model.family, cells)
    columns = ResultColumns(model, curve_model.noise, wells.compounds, statuses)
    expected, weights = np.full((2, cells.doses.size), np.nan)
    curves = np.full((CURVE_POINTS if needs_plots else 0, statuses.size), np.nan)
    all_ranges = cells.dose_ranges()

    # No compound is in two batches, so the threads never write to the same place.
    def fit_and_record(batch: Batch) -> None:
        with float64(), np.errstate(all="ignore"):
            ranges = all_ranges.select(batch.groups)
            fits = fit_batch(curve_model, batch)
            model_values = values_of(curve_model.model_at(batch.top_dose))
            fitted = fitted_cells(curve_model.family, fits, batch.data)
            outcomes = classify_curves(curve_model, batch, fits, fitted, ranges, options)
            columns.add(batch, fits, outcomes, model_values)
            if needs_residuals:
                copy_to_cells(expected, cells, batch, fitted.responses)
                copy_to_cells(weights, cells, batch, fitted.weights)
            if needs_plots:
                curves[:, batch.groups] = _curves_to_plot(batch, fits, ranges)
        update_progress(advance=batch.groups.size)

    count = int(can_be_fitted.sum())
    with progress_bar(f"{count:,} curves", count, progress) as update_progress:
        batches = list(batches_of(cells, can_be_fitted))
        on_threads(fit_and_record, batches, min(cores(), _MAX_THREADS))
    return _FittedScreen(columns, expected, weights, curves)


def _compounds_without_responses(observations: Observations) -> list[str]:
    """The names of the compounds whose every row was dropped for a missing value."""
    labels = dict.fromkeys(
        label for label, _ in observations.missing if label.lower() not in MISSING
    )
    if not labels:
        return []
    observed = set(map(str.casefold, observations.groups))
    return [name for name in labels if name.casefold() not in observed and not is_control(name, ())]


def _notes_on_unused_columns(
    observations: Observations,
    wells: ScreenWells,
    cells: ScreenCells,
    fitted: _FittedScreen,
    parameter_count: int,
) -> list[str]:
    """Warnings for the unused columns that explain the controls, or the compounds' residuals."""
    columns = observations.other_columns
    notes = notes_on_controls(columns, wells.controls, has_plates=observations.plates is not None)
    if columns:
        notes += notes_on_residuals(
            columns,
            wells.compounds,
            expected=fitted.expected[cells.cell_of_well],
            weights=fitted.weights[cells.cell_of_well],
            parameter_count=parameter_count,
        )
    return notes


def screen_observations(
    observations: Observations,
    curve_model: CurveModel,
    options: CompareOptions,
    report: str | os.PathLike[str] | None,
    progress: bool | None,
) -> tuple["pd.DataFrame", list[str]]:
    """Fit every compound, and write the report if it has a path.

    Call this in float64, with NumPy's warnings off.

    Returns:
        The table of results, and the warnings about columns that were not used.
    """
    wells = screen_wells(observations, curve_model.family)
    cells = pool_into_cells(wells, len(observations.groups))
    model = curve_model.model_at(1.0)
    check_whole_table(observations, cells, model, curve_model.family)
    fitted = _fit_all_curves(
        wells,
        cells,
        curve_model,
        options,
        needs_residuals=bool(observations.other_columns),
        needs_plots=report is not None,
        progress=progress,
    )
    frame = fitted.columns.to_frame(
        list(observations.groups), _compounds_without_responses(observations)
    )
    notes = _notes_on_unused_columns(observations, wells, cells, fitted, len(model.estimated))
    if report is not None:
        write_page(
            report,
            frame,
            cells,
            fitted.curves,
            options,
            unit=observations.unit,
            notes=observations.notes + notes,
            is_per_cent=wells.are_per_cent,
        )
    return frame, notes
