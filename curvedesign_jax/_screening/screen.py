"""`screen`: from a table of many curves to a row for each."""

import dataclasses
import os
import warnings
from typing import TYPE_CHECKING

import numpy as np

from .._analysis.options.comparing import CompareOptions
from .._analysis.options.fitting import FitOptions
from .._analysis.reading import read_for_fit
from .._curves.builtin import as_model
from .._curves.families import ESTIMATES
from .._curves.model import Model
from .._curves.noise import Noise, frozen_variance
from .._formats.files.reading import TableSource, is_path
from .._formats.layouts.options import ReadOptions
from .._formats.output.writing import check_output
from .._keywords.declarations import DECLARATIONS
from .._keywords.signatures import with_keywords
from .._runtime import sizes
from .._runtime.compiled import plain_values_only
from .._runtime.precision import float64
from .fits import CurveModel
from .inputs import choose_dose_axis, effective_dose_options
from .pipeline import screen_observations

if TYPE_CHECKING:
    import pandas as pd

# Fit options are looked up by group. All compounds have the same ones, under this name.
_ANY_GROUP = ""


def _warn(notes: list[str]) -> None:
    for note in notes:
        # Above this function are `screen`, its decorator, and then the user's call.
        warnings.warn(note, stacklevel=4)


@with_keywords(*DECLARATIONS)
def screen(
    data: TableSource,
    *,
    dose: str | None,
    model: Model | str,
    level: float | None = None,
    effect: float | None = None,
    report: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    **keywords: object,
) -> "pd.DataFrame":
    """Fit each of many curves separately, and find its ED50 or another effective dose.

    Each curve has its own variance, dispersion and estimated power. A curve that cannot be fitted
    gets a status that says why, and does not stop the others. Warnings report the choices that were
    made in reading the table, and any unused column that explains the scatter of the wells.

    Args:
        data: A data frame, or the path of a CSV, TSV, xlsx or Parquet file.
        dose: The column of doses. None if each compound has one row, with the doses as headings.
        model: The model of every curve: the name of a built-in model, or a `Model`.
        level: The share of the full effect whose dose is wanted; 0.5 by default, for the ED50.
        effect: In place of `level`, the difference from the response at dose 0 whose dose is
            wanted.
        report: The path at which to write an HTML page with a small plot of each curve.
        progress: Whether to show a progress bar; by default, on a terminal.
        **keywords: How to read the table and what to fit.

    Returns:
        A data frame with a row for each curve. Its columns are `group`; `n`, the number of
        observations; each parameter with its standard error, as in `ed50` and `ed50_se`; the
        effective `dose` with its `lower` and `upper` confidence limit; `sigma` and `rss`, or for
        binary and count data `dispersion` and `deviance`; the variance's `power`, if that is
        estimated; and `status`. The status is `"fitted"`, `"flat"`, `"poor fit"`, `"no plateau"`,
        `"ED outside the tested doses"`, `"too few doses"` or `"failed"`. Only a `"fitted"` curve
        has a `dose`.

    Raises:
        CurveDesignError: If the table cannot be read, the options do not go together, a plate has
            no usable controls, every curve has impossible doses or responses, or the report cannot
            be written.

    Examples:
        >>> table = {"drug": ["a"] * 6 + ["b"] * 6, "dose": [0, 1, 3, 10, 30, 100] * 2}
        >>> table["y"] = [1, 24, 51, 76, 92, 96, 3, 1, 4, 2, 1, 3]
        >>> results = cd.screen(table, group="drug", dose="dose", response="y", model="emax")
        >>> results["status"].tolist()
        ['fitted', 'flat']
        >>> round(float(results["dose"][0]))
        3
    """
    plain_values_only("screen", "Use jax.vmap(fit) there.")
    options = effective_dose_options(level, effect, keywords.get("alpha", CompareOptions.alpha))
    if report is not None:
        check_output(report, [data] if is_path(data) else [])
    fit_options = FitOptions.checked(keywords)
    read_options = ReadOptions.checked(keywords | {"dose": dose})
    read_options = dataclasses.replace(read_options, max_groups=sizes.CURVES)
    limits = fit_options.limits_of({_ANY_GROUP: as_model(model, 1.0)})[_ANY_GROUP]

    observations = read_for_fit(data, read_options, fit_options)
    model, axis_notes = choose_dose_axis(observations, model, read_options, fit_options)
    reading_notes = [*observations.notes, *axis_notes]
    if observations.dropped:
        reading_notes.append(f"Rows dropped for a missing value: {observations.dropped}.")
    observations = observations._replace(notes=reading_notes)
    _warn(reading_notes)

    with float64(), np.errstate(all="ignore"):
        family = ESTIMATES if observations.are_estimates else fit_options.family_of(_ANY_GROUP)
        noise = Noise(family, variance=frozen_variance(fit_options.variance_of(_ANY_GROUP)))
        curve_model = CurveModel(model, noise, fit_options.dispersion, limits)
        frame, notes = screen_observations(observations, curve_model, options, report, progress)
    _warn(notes)
    return frame
