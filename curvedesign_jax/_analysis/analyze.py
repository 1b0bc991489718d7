"""`analyze`: from a table of observations to a verdict."""

import dataclasses
import hashlib
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from .._formats.files.reading import is_path
from .._formats.layouts.observations import Observations, read_observations
from .._formats.layouts.options import ReadOptions
from .._problem.problem import Problem
from .._runtime.compiled import light_work, plain_values_only
from .._runtime.errors import CurveDesignError
from .checks.slopes import checked_slope_margin
from .conclusion import build_analysis, fit_groups
from .options import Modelling, Question, checked_candidates, names_in
from .reading import check_estimates, check_request, column_names, reading_options
from .results.analysis import Analysis
from .settings import Settings

# Wald intervals of doses need no refits, so padding costs little, and one program serves most data.
_CELLS_FOR_ALL = 12
# Up to this many rows, they also take much less time than tuned kernels would take to compile.
_FEW_ROWS = 2000


def _without_units_as_covariates(request: ReadOptions) -> tuple[ReadOptions, list[str]]:
    units = names_in(request.experimental_unit)
    both = [
        name for name in request.covariates if re.sub(r"^factor\((.*)\)$", r"\1", name) in units
    ]
    if len(units) != 1 or not both:
        return request, []
    others = [name for name in request.covariates if name not in both]
    note = f"{both[0]} is the experimental unit, and so is not used as a covariate too."
    return dataclasses.replace(request, covariates=others), [note]


class _Read(NamedTuple):
    """Observations, with the options as they were applied, and notes on any change to those."""

    observations: Observations
    request: ReadOptions
    modelling: Modelling
    notes: list[str]


def _read(data: Any, request: ReadOptions, modelling: Modelling) -> _Read:
    check_request(request, modelling)
    request, notes = _without_units_as_covariates(request)
    if notes:
        units = names_in(request.experimental_unit)
        kept = [name for name in modelling.shared if name not in units]
        modelling = dataclasses.replace(modelling, shared=kept)
    return _Read(read_observations(data, request), request, modelling, notes)


def _read_with_planned_unit(
    data: Any, request: ReadOptions, modelling: Modelling, unit: str
) -> _Read:
    """Read with a study's experimental unit. Estimates with known errors allow for it already."""
    try:
        found = _read(data, dataclasses.replace(request, experimental_unit=unit), modelling)
    except CurveDesignError as error:
        # A fault that has nothing to do with the unit is raised again here, as itself.
        if (found := _read(data, request, modelling)).observations.are_estimates:
            return found
        raise CurveDesignError(
            f"The study's experimental_unit is {unit!r}. {error} To name another column, give "
            "--experimental-unit COLUMN. To take the rows as independent, give "
            "--experimental-unit '' (experimental_unit=[])."
        ) from None
    return _read(data, request, modelling) if found.observations.are_estimates else found


def _source(data: Any) -> dict[str, str] | None:
    if not is_path(data) or not Path(data).is_file():
        return None
    with Path(data).open("rb") as file:
        return {"file": Path(data).name, "sha256": hashlib.file_digest(file, "sha256").hexdigest()}


def analyze(
    data: Any,
    *,
    group: str | Sequence[str] | None,
    dose: str,
    response: str | Sequence[str] | None,
    models: Any = None,
    margin: float | tuple[float, float] | None = None,
    alpha: float = 0.05,
    test: str = "band",
    region: Any = None,
    shared: Sequence[str] = (),
    limits: Mapping[str, Any] | None = None,
    replicates: int = 1999,
    seed: int = 0,
    sheet: str | None = None,
    compare: Any = None,
    target: Any = None,
    levels: Any = None,
    effects: Any = None,
    scale: str | None = None,
    reference: str | None = None,
    pooled: bool = False,
    family: str | None = None,
    total: str | None = None,
    sd: str | None = None,
    se: str | None = None,
    n: str | bool | None = None,
    covariates: Sequence[str] = (),
    band: str = "wald",
    unit: str | None = None,
    control: Sequence[str] = (),
    common_control: bool = False,
    decimal: str | None = None,
    wide: str | None = None,
    log_dose: Any = None,
    variance: Any = None,
    dispersion: Any = "auto",
    experimental_unit: str | Sequence[str] | None = None,
    outliers: str = "keep",
    candidates: Any = None,
    covariance: Any = None,
    slope_margin: float | tuple[float, float] | None = None,
    unit_column: str | None = None,
    dilution: bool | None = None,
) -> Analysis:
    """Fit a curve to each group, compare them, and test whether they are similar.

    Args:
        data: A data frame, or the path of a CSV, TSV, xlsx or Parquet file. It has a row for each
            observation or summary; or it is wide, with a column for each group or replicate.
        group: The column, or columns, that name the groups. None for one group or a wide table.
        dose: The column of doses. They may have units, and `vehicle` or `placebo` is dose 0.
        response: The column of responses, or several of replicates. None for a wide table.
        models: A name or `Model` for all groups; a list, for the groups in sorted order; a mapping
            from groups' names to their models; or a `Problem`, which also gives the noise and
            the defaults of `shared`, `region`, `compare`, `target`, `scale`, `unit` and
            `experimental_unit`.
        margin: The largest difference that counts as similar. For a dose target, the largest ratio.
            A pair gives the lower and the upper limit, such as `(0.8, 1.2)`.
        alpha: The level of the tests; the band's confidence is 1 - alpha.
        test: Which of `"band"`, `"pointwise"` and `"bootstrap"` gives the verdict. All are run.
        region: Where to compare the curves; by default, where all groups have doses.
        shared: Parameters, or covariates, that the curves have in common.
        limits: `(lower, upper)` by parameter name, or by path such as `"weekly.ed50"`.
        replicates: The size of each bootstrap.
        seed: The same seed gives the same result.
        sheet: The sheet of a spreadsheet, if more than one has the columns.
        compare: As for `Problem`; `"reference"` by default.
        target: As for `Problem`; `"curve"` by default.
        levels: Shares of the full effect, for potency.
        effects: Differences from the mean at dose 0, for target doses.
        scale: `"linear"` or `"log"`. By default a dilution series is recognised.
        reference: The group that comes first. By default, the first in sorted order.
        pooled: Whether all groups have one variance, as R's drc assumes.
        family: `"normal"`, the default; `"binomial"`, whose model is the logit; or `"poisson"`.
        total: The column of trials, if a binary response is a number of events; or of the
            exposure of a count.
        sd: The column of standard deviations, if the response is a mean of `n` observations.
        se: That of standard errors, in place of `sd`. Without `n`, the rows are independent
            estimates with these known errors.
        n: That of the numbers of observations; False to pass over a column of that name.
        covariates: Columns that enter each group's model linearly. `"factor(site)"` makes a column
            of numbers categorical.
        band: `"wald"`, the paper's, or `"likelihood"`, which also holds where a fit is flagged.
        unit: The unit to convert the doses to, and that of any dose written without one.
        control: More words that mean the control, as a dose or as a group.
        common_control: Whether the rows at dose 0 serve every group, whatever their label.
        decimal: `"point"` or `"comma"`, if a number such as 1.000 can be read in two ways.
        wide: `"groups"` or `"replicates"`, if the columns of a wide table can be either;
            `"mean-sd-n"` or `"mean-sem-n"`, for three unnamed columns under each heading.
        log_dose: The base of the logarithms in the dose column: 10, 2, `"e"`, or -10 for -log10.
            False if it holds none. By default its heading tells.
        variance: `"constant"`, the default; `"cv"`, for a standard deviation in proportion to the
            mean; `"mean^1.5"`, for a variance in proportion to that power; or `"power"`, estimated.
        dispersion: For binary and count data: 1, `"estimate"`, or `"auto"`, which estimates it
            where the data reject 1 at the 5% level.
        experimental_unit: The column, or columns, of what was independently repeated: the plate,
            run, subject, tank or dilution series. By default, that of the study, or each
            row. `[]` means each row in any case.
        outliers: `"keep"` names them, and `"drop"` also leaves them out.
        candidates: In place of `models`, the shapes that each group may have, by name or as
            `Model`s. The band is then the likelihood band, and holds whichever is true.
        covariance: That of the rows, if they are estimates from an earlier model: an array, a data
            frame or a file. Its labels say which row is which; without any, it is in their order.
        slope_margin: For a potency, limits for each group's slope over the reference's, such as
            `(0.8, 1.25)`. Parallelism is then an equivalence test.
        unit_column: The column that holds each dose's unit.
        dilution: True if the doses are dilution factors, so that 20 means 1:20.

    Examples:
        >>> dose = [0, 1, 3, 10, 30, 100] * 2
        >>> y = [1, 24, 51, 76, 92, 96, 0, 10, 22, 51, 74, 92]
        >>> table = {"drug": ["a"] * 6 + ["b"] * 6, "dose": dose, "y": y}
        >>> found = analyze(
        ...     table, group="drug", dose="dose", response="y", models="emax", target="potency"
        ... )
        >>> round(found.comparisons[0]["ratio"], 1)
        0.3
    """
    given = dict(locals())
    plain_values_only("analyze", "Use fit there.")
    shapes = checked_candidates(candidates, limits)
    if (models is None) == (not shapes) and not isinstance(models, Problem):
        raise CurveDesignError(
            "Give models, or candidates if the shape is not known, and not both."
        )
    question = Question.checked(
        models,
        compare=compare,
        target=target,
        levels=levels,
        effects=effects,
        region=region,
        scale=scale,
        reference=reference,
    )
    settings = Settings.checked(
        margin, alpha, replicates, seed, band, question.target, bool(shapes)
    )
    test = settings.checked_test(test)
    slopes = checked_slope_margin(slope_margin, settings)
    needs_no_refits = settings.ratios and settings.band == "wald"
    modelling = Modelling.checked(
        next(iter(shapes.values())) if models is None else models,
        family,
        variance,
        dispersion,
        outliers,
        shared=names_in(shared),
        limits=limits,
        pooled=bool(pooled),
        candidates=shapes,
        min_cells=_CELLS_FOR_ALL if needs_no_refits else 0,
    )
    planned_unit = models.unit if isinstance(models, Problem) else None
    request = ReadOptions(
        covariates=names_in(covariates),
        experimental_unit=column_names(experimental_unit),
        wanted=names_in(modelling.models) if isinstance(modelling.models, Mapping) else (),
        counted=any(each.is_counted for each in modelling.families),
        covariance=covariance,
        **reading_options(given | {"unit": unit or planned_unit}),
    )
    planned = models.experimental_unit if isinstance(models, Problem) else None
    if experimental_unit is None and planned:
        observations, request, modelling, notes = _read_with_planned_unit(
            data, request, modelling, planned
        )
    else:
        observations, request, modelling, notes = _read(data, request, modelling)
    check_estimates(observations, request, modelling)
    with light_work(needs_no_refits and observations.dose.size <= _FEW_ROWS):
        return build_analysis(
            *fit_groups(observations, request, modelling, question, settings),
            question,
            settings,
            test,
            slopes,
            notes=notes,
            experimental_unit=", ".join(names_in(request.experimental_unit)) or None,
            source=_source(data),
            options=_recorded(given),
        )


def _recorded(given: dict[str, Any]) -> dict[str, Any]:
    """The options that were set, in plain types, so that the analysis can be repeated."""

    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {str(key): plain(each) for key, each in value.items()}
        if isinstance(value, (list, tuple)) or (
            isinstance(value, np.ndarray | jax.Array) and value.ndim
        ):
            return [plain(each) for each in (value.tolist() if hasattr(value, "tolist") else value)]
        if isinstance(value, Path):
            return value.name
        if isinstance(value, (str, int, float, np.generic)) or value is None:
            return value
        return "own function" if callable(value) else type(value).__name__

    defaults = analyze.__kwdefaults__ or {}
    found = {key: plain(value) for key, value in given.items() if key != "data"}
    return {key: x for key, x in found.items() if key not in defaults or x != plain(defaults[key])}
