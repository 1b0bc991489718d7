"""`screen`: from a table of many curves to a row for each."""

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._analysis import options
from .._analysis.fitting.log_doses import with_dose_axis
from .._analysis.reading import check_estimates, check_request, reading_options
from .._curves.builtin import as_model
from .._curves.families import ESTIMATES
from .._curves.model import Model, values_of
from .._curves.noise import frozen_variance
from .._curves.shape import shape_of
from .._estimation.arm import per_trial
from .._estimation.given_limits import limits_by_group
from .._estimation.system import estimands
from .._formats.files.cells import MISSING
from .._formats.files.reading import is_path
from .._formats.layouts.doses import is_control
from .._formats.layouts.logarithms import look_like_logarithms
from .._formats.layouts.observations import Observations, read_observations
from .._formats.layouts.options import ReadOptions
from .._formats.output.progress import progress_bar
from .._formats.output.writing import check_output
from .._problem.comparison import checked_target
from .._runtime import sizes
from .._runtime.compiled import plain_values_only
from .._runtime.errors import CurveDesignError
from .._runtime.precision import float64
from .._runtime.threads import cores, on_threads
from .._runtime.values import numbers
from .batches import Batch, Pooled, batches_of, copy_to_cells, dose_ranges, pooled
from .fit_checks import fitted_cells
from .fits import Modelling, fit_batch
from .other_columns import notes_on_controls, notes_on_residuals
from .page import CURVE_POINTS, curve_doses, write_page
from .table import ResultColumns
from .verdicts import Question, verdicts
from .wells import screen_wells

if TYPE_CHECKING:
    import pandas as pd

# A good part of each batch's work is Python's, which more threads would only wait for.
_MOST_THREADS = 4
# So many compounds decide whether a model takes the dose or its logarithm.
_DECIDING_GROUPS = 5


def _question(level: Any, effect: Any, alpha: Any) -> Question:
    if level is not None and effect is not None:
        raise CurveDesignError("A screen finds one dose for each curve. Give level or effect.")
    if not 0 < numbers("alpha", alpha, 0) < 0.5:
        raise CurveDesignError(f"alpha must be between 0 and 0.5, not {alpha}.")
    if effect is not None:
        goal = checked_target("target_dose", None, numbers("effect", effect, 0))[2]
        return Question("target_dose", float(goal[0]), float(alpha))
    goal = checked_target("potency", numbers("level", 0.5 if level is None else level, 0), None)[1]
    return Question("potency", float(goal[0]), float(alpha))


def _check_table(
    observations: Observations, cells: Pooled, model: Model, modelling: Modelling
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
        per_trial(
            modelling.family,
            observations.response[rows, None],
            observations.size[rows],
            lambda k: f"The response in row {observations.places[rows[k]]}",
        )


def _on_its_axis(
    observations: Observations, model: Model | str, request: ReadOptions, given: options.Modelling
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
        request,
        given,
        of_doses=all(
            look_like_logarithms(observations.dose[x], suspected=True) for x in groups.values()
        ),
        needs_concentrations=True,
    )
    chosen = models[names[0]]
    return model if chosen is plain else chosen, placed.notes


def _screened(
    observations: Observations,
    modelling: Modelling,
    question: Question,
    report: Any,
    progress: bool | None,
) -> tuple["pd.DataFrame", list[str]]:
    """The results, and the warnings that go with them."""
    wells = screen_wells(observations, modelling.family)
    cells = pooled(wells, len(observations.groups))
    model = modelling.model_at(1.0)
    _check_table(observations, cells, model, modelling)
    table = ResultColumns(model, modelling, cells, wells.own)
    ranges = dose_ranges(cells)
    curves = np.full((CURVE_POINTS * (report is not None), len(observations.groups)), np.nan)
    expected, weights = np.full((2, cells.doses.size), np.nan)
    count = int(table.wanted.sum())

    def add(batch: Batch) -> None:
        with float64(), np.errstate(all="ignore"):
            own = ranges[:, batch.groups]
            fits = fit_batch(modelling, batch)
            known = values_of(modelling.model_at(np.abs(batch.span).max()))
            curve = fitted_cells(modelling.family, fits, batch.data)
            table.add(batch, fits, *verdicts(modelling, batch, fits, curve, own, question), known)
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
        write_page(frame, cells, curves, question, noted, wells.are_per_cent, report)
    return frame, notes


def screen(
    data: Any,
    *,
    group: str | Sequence[str] | None,
    dose: str | None,
    response: str | Sequence[str] | None,
    model: Model | str,
    level: float | None = None,
    effect: float | None = None,
    alpha: float = 0.05,
    limits: Mapping[str, Any] | None = None,
    family: str | None = None,
    variance: Any = None,
    dispersion: Any = "auto",
    total: str | None = None,
    sd: str | None = None,
    se: str | None = None,
    n: str | bool | None = None,
    sheet: str | None = None,
    unit: str | None = None,
    control: Sequence[str] = (),
    common_control: bool = False,
    decimal: str | None = None,
    wide: str | None = None,
    log_dose: Any = None,
    plate: str | None = None,
    unit_column: str | None = None,
    dilution: bool | None = None,
    report: Any = None,
    progress: bool | None = None,
) -> "pd.DataFrame":
    """Fit each of many curves alone, and find its ED50 or another effective dose.

    The table, and every option that is not described here, are as for `analyze`. What the reader
    decides about the table comes as warnings, and so does any unused column that explains the
    scatter of the wells.

    Args:
        data: A data frame, or the path of a file.
        group: The column, or columns, that name the curves.
        dose: The column of doses. None for a row for each compound, with the doses as headings.
        response: The column of responses, or several of replicates.
        model: The name of a built-in model, or a `Model`.
        level: The share of the full effect whose dose is wanted; 0.5 by default.
        effect: In place of `level`, a difference from the response at dose 0.
        alpha: Each interval has the confidence 1 - alpha.
        limits: `(lower, upper)` by parameter.
        family: That of the response.
        variance: How it changes with the mean or the dose. `"power"` is estimated for each curve.
        dispersion: For binary and count data, of each curve.
        total: The column of trials or exposure.
        sd: That of standard deviations, for means.
        se: That of standard errors.
        n: That of the numbers of observations.
        sheet: The sheet of a workbook.
        unit: The unit to convert the doses to.
        control: More words that mean the control.
        common_control: Whether the rows at dose 0 serve every curve.
        decimal: `"point"` or `"comma"`.
        wide: The layout of a wide table.
        log_dose: The base, if the doses are logarithms.
        plate: The column of plates. Controls then serve their own plate, and each response becomes
            a percentage of the mean of that plate's controls.
        unit_column: The column that holds each dose's unit.
        dilution: True if the doses are dilution factors, so that 20 means 1:20.
        report: Where to write a page with a small plot of each curve.
        progress: Whether to show a bar; by default, on a terminal.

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
    asked = dict(locals())
    plain_values_only("screen", "Use jax.vmap(fit) there.")
    question = _question(level, effect, alpha)
    if report is not None:
        check_output(report, [data] if is_path(data) else [])
    given = options.Modelling.checked(
        None, family, variance, dispersion, "keep", shared=(), limits=None, pooled=False
    )
    (kind,) = given.families
    request = ReadOptions(
        counted=kind.is_counted,
        most_groups=sizes.CURVES,
        **reading_options(asked),
    )
    check_request(request, given)
    own_limits = limits_by_group(limits, {"": as_model(model, 1.0)})[""]
    observations = read_observations(data, request)
    check_estimates(observations, request, given)
    model, on_axis = _on_its_axis(observations, model, request, given)
    dropped = (
        [f"Rows dropped for a missing value: {observations.dropped}."]
        if observations.dropped
        else []
    )
    observations = observations._replace(notes=[*observations.notes, *on_axis, *dropped])
    for note in observations.notes:
        warnings.warn(note, stacklevel=2)
    with float64(), np.errstate(all="ignore"):
        kind = ESTIMATES if observations.are_estimates else kind
        modelling = Modelling(
            model, kind, frozen_variance(given.variance), given.dispersion, own_limits
        )
        frame, notes = _screened(observations, modelling, question, report, progress)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return frame
