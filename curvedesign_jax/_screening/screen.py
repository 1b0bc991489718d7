"""`screen`: from a table of many curves to a row for each."""

import dataclasses
import os
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from .._analysis.fitting.log_doses import with_dose_axis
from .._analysis.options.comparing import CompareOptions, checked_alpha
from .._analysis.options.fitting import FitOptions
from .._analysis.reading import read_for_fit
from .._curves.builtin import as_model
from .._curves.families import ESTIMATES
from .._curves.model import Model, values_of
from .._curves.noise import Noise, frozen_variance
from .._curves.shape import shape_of
from .._estimation.system import estimands
from .._formats.files.cells import MISSING
from .._formats.layouts.doses import is_control
from .._formats.layouts.logarithms import look_like_logarithms
from .._formats.layouts.observations import Observations
from .._formats.layouts.options import ReadOptions
from .._formats.output.progress import progress_bar
from .._formats.output.writing import check_output
from .._keywords.declarations import DECLARATIONS
from .._keywords.signatures import with_keywords
from .._problem.comparison import checked_target
from .._runtime import sizes
from .._runtime.compiled import plain_values_only
from .._runtime.errors import CurveDesignError
from .._runtime.precision import float64
from .._runtime.threads import cores, on_threads
from .._runtime.values import numbers
from .batches import Batch, Pooled, batches_of, copy_to_cells, dose_ranges, pooled
from .fit_checks import weighted_cells
from .fits import CurveModel, fit_batch
from .other_columns import notes_on_controls, notes_on_residuals
from .page import CURVE_POINTS, curve_doses, write_page
from .table import ResultColumns
from .verdicts import verdicts
from .wells import screen_wells

if TYPE_CHECKING:
    import pandas as pd

# A good part of each batch's work is Python's, which more threads would only wait for.
_MOST_THREADS = 4
# So many compounds decide whether a model takes the dose or its logarithm.
_DECIDING_GROUPS = 5


def _dose_options(level: object, effect: object, alpha: object) -> CompareOptions:
    """Check which dose is wanted of each curve, and the confidence of its interval."""
    if level is not None and effect is not None:
        raise CurveDesignError("A screen finds one dose for each curve. Give level or effect.")
    if effect is None:
        wanted = ("potency", numbers("level", 0.5 if level is None else level, 0), None)
    else:
        wanted = ("target_dose", None, numbers("effect", effect, 0))
    target, levels, effects = checked_target(*wanted)
    return CompareOptions(target=target, levels=levels, effects=effects, alpha=checked_alpha(alpha))


def _check_table(
    observations: Observations, cells: Pooled, model: Model, curve_model: CurveModel
) -> None:
    """Refuse what is wrong with the table as a whole, and is no fault of some curves."""
    shape = shape_of(model)
    if shape is not None and shape.from_zero and (cells.doses[cells.first[:-1]] < 0).all():
        raise CurveDesignError(
            f"The doses go below 0, where the {shape.name} model has no meaning. If they are "
            "logarithms, give --log-dose 10 (log_dose), or the doses themselves."
        )
    if not cells.possible.any():
        rows = np.concatenate(
            [observations.controls, *observations.control_sets, *observations.groups.values()]
        )
        curve_model.family.mean_responses(
            observations.response[rows, None],
            observations.size[rows],
            lambda k: f"The response in row {observations.places[rows[k]]}",
        )


def _on_its_axis(
    observations: Observations,
    model: Model | str,
    read_options: ReadOptions,
    fit_options: FitOptions,
) -> tuple[Model | str, list[str]]:
    """The model, applied to log doses if it was written for them, and the notes that say so."""
    names = list(observations.groups)
    if observations.log_base:
        # Only a compound with an effect can tell which axis suits a model.
        names.sort(key=lambda name: -np.std(observations.response[observations.groups[name]]))
    groups = {name: observations.groups[name] for name in names[:_DECIDING_GROUPS]}
    plain = as_model(model, 1.0)
    # Odd doses in one compound fail that compound, and are no reason to refuse the table.
    placed, models = with_dose_axis(
        observations._replace(groups=groups, notes=[]),
        dict.fromkeys(groups, plain),
        read_options,
        fit_options,
        of_doses=all(
            look_like_logarithms(observations.dose[x], suspected=True) for x in groups.values()
        ),
        needs_concentrations=True,
    )
    chosen = models[names[0]]
    return model if chosen is plain else chosen, placed.notes


def _screened(
    observations: Observations,
    curve_model: CurveModel,
    options: CompareOptions,
    report: Any,
    progress: bool | None,
) -> tuple["pd.DataFrame", list[str]]:
    """The results, and the warnings that go with them."""
    wells = screen_wells(observations, curve_model.family)
    cells = pooled(wells, len(observations.groups))
    model = curve_model.model_at(1.0)
    _check_table(observations, cells, model, curve_model)
    table = ResultColumns(model, curve_model, cells, wells.own)
    ranges = dose_ranges(cells)
    curves = np.full((CURVE_POINTS * (report is not None), len(observations.groups)), np.nan)
    expected, weights = np.full((2, cells.doses.size), np.nan)
    count = int(table.wanted.sum())

    def add(batch: Batch) -> None:
        with float64(), np.errstate(all="ignore"):
            own = ranges[:, batch.groups]
            fits = fit_batch(curve_model, batch)
            known = values_of(curve_model.model_at(np.abs(batch.span).max()))
            curve = weighted_cells(curve_model.family, fits, batch.data)
            table.add(batch, fits, *verdicts(curve_model, batch, fits, curve, own, options), known)
            if observations.other_columns:
                copy_to_cells(expected, cells, batch, curve.responses)
                copy_to_cells(weights, cells, batch, curve.weights)
            if report is not None:
                at = (fits.estimate.theta, None, curve_doses(own)[:, None])
                curves[:, batch.groups] = estimands(
                    fits.system, batch.data.cells, "curve", "values", *at
                )[:, 0]
        update(advance=batch.groups.size)

    with progress_bar(f"{count:,} curves", count, progress) as update:
        on_threads(add, list(batches_of(cells, table.wanted)), min(cores(), _MOST_THREADS))
    labels = dict.fromkeys(
        label for label, _ in observations.missing if label.lower() not in MISSING
    )
    known_names = set(map(str.casefold, observations.groups if labels else ()))
    empty = [x for x in labels if x.casefold() not in known_names and not is_control(x, ())]
    frame = table.frame(list(observations.groups), empty)
    notes = notes_on_controls(
        observations.other_columns, wells.controls, observations.plates is not None
    )
    if observations.other_columns:
        at_wells = (expected[cells.of_wells], weights[cells.of_wells])
        notes += notes_on_residuals(
            observations.other_columns, wells.own, *at_wells, len(model.estimated)
        )
    if report is not None:
        noted = observations._replace(notes=observations.notes + notes)
        write_page(frame, cells, curves, options, noted, wells.are_per_cent, report)
    return frame, notes


@with_keywords(*DECLARATIONS)
def screen(
    data: object,
    *,
    dose: str | None,
    model: Model | str,
    level: float | None = None,
    effect: float | None = None,
    report: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    **keywords: object,
) -> "pd.DataFrame":
    """Fit each of many curves alone, and find its ED50 or another effective dose.

    Each curve has its own variance, dispersion and estimated power. Whatever the reader decides
    about the table comes as a warning, and so does any unused column that explains the scatter of
    the wells.

    Args:
        data: A data frame, or the path of a CSV, TSV, xlsx or Parquet file.
        dose: The column of doses. None for a row for each compound, with the doses as headings.
        model: The name of a built-in model, or a `Model`.
        level: The share of the full effect whose dose is wanted; 0.5 by default.
        effect: In place of `level`, a difference from the response at dose 0.
        report: Where to write a page with a small plot of each curve.
        progress: Whether to show a progress bar; by default, on a terminal.
        **keywords: How to read the table and what to fit.

    Returns:
        A row for each curve: `group`, `n`, the parameters with their standard errors, as in `ed50`
        and `ed50_se`, then `dose` with its `lower` and `upper` limit, the noise, and `status`. Only
        a curve whose status is `"fit_batch"` has a `dose`.

    Examples:
        >>> table = {"drug": ["a"] * 6 + ["b"] * 6, "dose": [0, 1, 3, 10, 30, 100] * 2}
        >>> table["y"] = [1, 24, 51, 76, 92, 96, 3, 1, 4, 2, 1, 3]
        >>> found = screen(table, group="drug", dose="dose", response="y", model="emax")
        >>> found["status"].tolist(), round(float(found["dose"][0]), 1)
        (['fitted', 'flat'], 3.1)
    """
    plain_values_only("screen", "Use jax.vmap(fit) there.")
    options = _dose_options(level, effect, keywords.get("alpha", CompareOptions.alpha))
    if report is not None:
        check_output(report, [data] if isinstance(data, str | os.PathLike) else [])
    fit_options = FitOptions.checked(keywords)
    read_options = ReadOptions.checked(keywords | {"dose": dose})
    read_options = dataclasses.replace(read_options, most_groups=sizes.CURVES)
    limits = fit_options.limits_of({"": as_model(model, 1.0)})[""]

    observations = read_for_fit(data, read_options, fit_options)
    model, axis_notes = _on_its_axis(observations, model, read_options, fit_options)
    notes = [*observations.notes, *axis_notes]
    if observations.dropped:
        notes.append(f"Rows dropped for a missing value: {observations.dropped}.")
    observations = observations._replace(notes=notes)
    for note in notes:
        warnings.warn(note, stacklevel=3)
    with float64(), np.errstate(all="ignore"):
        family = ESTIMATES if observations.are_estimates else fit_options.family_of("")
        noise = Noise(family, variance=frozen_variance(fit_options.variance_of("")))
        curve_model = CurveModel(model, noise, fit_options.dispersion, limits)
        frame, notes = _screened(observations, curve_model, options, report, progress)
    for note in notes:
        warnings.warn(note, stacklevel=3)
    return frame
