"""`analyze`: from a table of observations to a verdict."""

import dataclasses
import hashlib
from collections.abc import Mapping
from pathlib import Path

import jax
import numpy as np

from .._formats.files.reading import TableSource, is_path
from .._formats.layouts.options import ReadOptions, names_in
from .._keywords.declarations import DECLARATIONS, AllKeywords
from .._keywords.signatures import keywords_of, typed_with_keywords_of, with_keywords
from .._runtime.compiled import light_work, plain_values_only
from .._runtime.errors import CurveDesignError
from .build import build_analysis
from .fitting.fit_groups import fit_groups
from .options.comparing import CompareOptions
from .options.fitting import FitOptions
from .reading import read_for_analysis
from .records import SourceFile
from .results.analysis import Analysis

# Wald intervals of doses need no refits, so padding costs little, and one program serves most data.
_CELLS_WITHOUT_REFITS = 12
# Up to this many rows, they also take much less time than tuned kernels would take to compile.
_MAX_ROWS_OF_LIGHT_WORK = 2000


def _source_file(data: TableSource) -> SourceFile | None:
    if not is_path(data) or not (path := Path(data)).is_file():
        return None
    with path.open("rb") as file:
        return {"file": path.name, "sha256": hashlib.file_digest(file, "sha256").hexdigest()}


def _in_plain_types(value: object) -> object:
    if isinstance(value, Mapping):
        return {str(key): _in_plain_types(each) for key, each in value.items()}
    if isinstance(value, np.ndarray | jax.Array) and value.ndim:
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_in_plain_types(each) for each in value]
    if isinstance(value, Path):
        return value.name
    if isinstance(value, str | int | float | np.generic | None):
        return value
    return "own function" if callable(value) else type(value).__name__


def _options_record(keywords: Mapping[str, object]) -> dict[str, object]:
    """The keywords that differ from their defaults, so that the analysis can be repeated."""
    return {
        each.name: value
        for each in keywords_of("analyze", *DECLARATIONS)
        if each.name in keywords
        and (value := _in_plain_types(keywords[each.name])) != _in_plain_types(each.default)
    }


@typed_with_keywords_of(AllKeywords)
@with_keywords(*DECLARATIONS)
def analyze(data: TableSource, **keywords: object) -> Analysis:
    """Fit a curve to each group, compare the curves, and test whether they are similar.

    Args:
        data: A data frame, or the path of a CSV, TSV, xlsx or Parquet file. It has a row for each
            observation or summary; or it is wide, with a column for each group or replicate.
        **keywords: How to read the table, what to fit and what to compare.

    Returns:
        The fits, the confidence band or intervals of their contrasts, the tests of similarity, and
        the checks of what those assume.

    Raises:
        CurveDesignError: If the table cannot be read, the options do not go together, or the data
            are too few for the models.

    Examples:
        >>> dose = [0, 1, 3, 10, 30, 100] * 2
        >>> y = [1, 24, 51, 76, 92, 96, 0, 10, 22, 51, 74, 92]
        >>> table = {"drug": ["a"] * 6 + ["b"] * 6, "dose": dose, "y": y}
        >>> analysis = analyze(
        ...     table, group="drug", dose="dose", response="y", models="emax", target="potency"
        ... )
        >>> round(analysis.comparisons[0]["ratio"], 1)
        0.3
    """
    plain_values_only("analyze", "Use fit there.")
    fit_options = FitOptions.checked(keywords)
    if (fit_options.models is None) != bool(fit_options.candidates) and not fit_options.study:
        raise CurveDesignError(
            "Give models, or candidates if the shape is not known, and not both."
        )
    options = CompareOptions.checked(keywords, fit_options)
    needs_refits = not options.compares_doses or options.band != "wald"
    fit_options = dataclasses.replace(
        fit_options,
        target_function=options.target if callable(options.target) else None,
        min_cells=0 if needs_refits else _CELLS_WITHOUT_REFITS,
    )
    read_options = ReadOptions.checked(keywords)

    observations, read_options, fit_options = read_for_analysis(data, read_options, fit_options)
    with light_work(not needs_refits and observations.dose.size <= _MAX_ROWS_OF_LIGHT_WORK):
        fitted = fit_groups(observations, read_options, fit_options, options)
        return build_analysis(
            fitted,
            options,
            experimental_unit=", ".join(names_in(read_options.experimental_unit)) or None,
            source=_source_file(data),
            options_record=_options_record(keywords),
        )
