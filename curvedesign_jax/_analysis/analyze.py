"""`analyze`: from a table of observations to a verdict."""

import dataclasses
import functools
import hashlib
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._curves.builtin import as_model
from .._formats.doses import check_unit
from .._formats.logarithms import checked_base
from .._formats.observations import Observations, read_observations
from .._formats.request import Request
from .._formats.tables import is_path
from .._formats.wide import LAYOUTS
from .._problem.comparison import checked_compare
from .._problem.problem import Problem
from .._runtime.compiled import plain_values_only
from .._runtime.errors import CurveDesignError
from .._runtime.values import choice
from .analysis import Analysis
from .assumptions import assumptions_of
from .comparison import Comparison, contrast_matrix, target_positions
from .doses import curve_mesh, dose_grid
from .evidence import Evidence, evidence_of
from .findings import Band
from .log_doses import on_their_axis
from .model_checks import lack_of_fit, parallel_test, sharing_test
from .options import Modelling, Question, names_in
from .points import points_of
from .settings import Settings
from .similarity import band_of, compare_curves, compare_targets, curve_bands, largest_differences

_MARKS = {"point": ".", ".": ".", "comma": ",", ",": ","}
_STANDARD = re.compile(r"(?<![a-z])(?:standard|std|reference|ref|originator|innovator)(?![a-z])")


def _columns(given: Any) -> Any:
    """The name of a column, or a list of several."""
    if given is None:
        return None
    return [str(each) for each in given] if isinstance(given, (list, tuple)) else str(given)


def _check_request(request: Request, modelling: Modelling) -> None:
    counted = [family.is_counted for family in modelling.families]
    if (request.total and not all(counted)) or (
        (request.sd or request.se or request.n) and any(counted)
    ):
        raise CurveDesignError(
            "total is for binary and count responses, and sd, se and n are for normal ones. Change "
            "the family, or remove them."
        )


def _without_units_as_covariates(request: Request) -> tuple[Request, list[str]]:
    units = names_in(request.experimental_unit)
    both = [
        name for name in request.covariates if re.sub(r"^factor\((.*)\)$", r"\1", name) in units
    ]
    if len(units) != 1 or not both:
        return request, []
    others = [name for name in request.covariates if name not in both]
    note = f"{both[0]} is the experimental unit, and so is not used as a covariate too."
    return dataclasses.replace(request, covariates=others), [note]


def _source(data: Any) -> dict[str, str] | None:
    if not is_path(data) or not Path(data).is_file():
        return None
    with Path(data).open("rb") as file:
        return {"file": Path(data).name, "sha256": hashlib.file_digest(file, "sha256").hexdigest()}


def _reference_hint(names: list[str], question: Question) -> list[str]:
    likely = [name for name in names if _STANDARD.search(name.casefold())]
    if question.reference is not None or not likely or names[0] in likely:
        return []
    return [
        f"The reference is {names[0]}, the first group, though {likely[0]!r} is named like a "
        f"standard. To compare with that, give --reference {likely[0]!r}."
    ]


def _evidence(
    seen: Observations,
    request: Request,
    modelling: Modelling,
    question: Question,
    settings: Settings,
) -> Evidence:
    given = modelling.models_of(list(seen.groups))
    names = question.in_order(list(given))
    if settings.margin is not None and len(names) == 1:
        raise CurveDesignError(
            f"The data have one group, {names[0]!r}, and a margin needs two or more. Check the "
            "column of groups, or remove margin."
        )
    models = {
        name: as_model(given[name], np.abs(seen.dose[seen.groups[name]]).max(initial=0))
        for name in names
    }
    seen, models = on_their_axis(seen, models, request, modelling, of_doses=settings.ratios)
    return evidence_of(
        seen, models, modelling, question.target if callable(question.target) else None
    )


def _wald_band(evidence: Evidence, curves: Comparison, settings: Settings) -> Band:
    return band_of(*curve_bands(evidence, curves, dataclasses.replace(settings, band="wald")))


def _analysis(
    evidence: Evidence, question: Question, settings: Settings, **others: Any
) -> Analysis:
    regression = evidence.regression
    seen = evidence.seen
    fits = evidence.fits
    names = [fit.name for fit in fits]
    # A control arm of every group lets them all be compared at dose 0.
    doses = [np.append(arm.doses, seen.dose[seen.controls[:1]]) for arm in regression.arms]
    question = question.on(doses)
    compare = checked_compare(question.compare, names)
    is_log = question.scale == "log"
    mesh = curve_mesh([fit.to_group() for fit in fits], question.region, is_log)
    curves = Comparison(contrast_matrix(compare, names), "curve", mesh)
    largest = largest_differences(evidence, curves)
    furthest = largest[1][largest[0].argmax()]
    curves = curves.at(np.union1d(dose_grid(mesh, np.concatenate(doses), is_log), furthest))
    if settings.target == "curve":
        banding, bands = curve_bands(evidence, curves, settings)
        compared = compare_curves(evidence, banding, bands, mesh, largest)
        band: Any = band_of(banding, bands)
    else:
        z = target_positions(regression, question.levels, question.effects)
        compared = compare_targets(
            evidence, Comparison(curves.weights, settings.target, z), settings
        )
        band = functools.partial(_wald_band, evidence, curves, settings)
    of_potency = settings.target == "potency" and len(fits) > 1
    fit = lack_of_fit(evidence)
    sharing = sharing_test(evidence, curves, settings)
    parallel = parallel_test(evidence, curves, settings) if of_potency else None
    notes = [*seen.notes, *evidence.notes, *_reference_hint(names, question), *others.pop("notes")]
    return Analysis(
        fits=tuple(fits),
        max_difference=float(largest[0].max()),
        max_difference_dose=float(furthest),
        band=band,
        margin=settings.margin,
        alpha=settings.alpha,
        region=tuple(question.region.tolist()),
        shared=regression.shared,
        replicates=settings.replicates,
        seed=settings.seed,
        dropped_rows=seen.dropped,
        compare=compare,
        target=question.target,
        levels=question.levels,
        effects=question.effects,
        scale=str(question.scale),
        unit=seen.unit,
        interval_method=settings.band,
        pooled=evidence.modelling.pooled,
        covariates=seen.compared_at,
        lack_of_fit=fit,
        parallelism=sharing,
        dispersion=evidence.dispersion,
        unused_rows=seen.unused,
        notes=tuple(notes),
        assumptions=assumptions_of(evidence, fit, sharing, parallel, of_potency=of_potency),
        outliers=evidence.outliers,
        units=None if evidence.units is None else evidence.units.has.shape[1],
        _points=points_of(evidence),
        **compared._asdict(),
        **others,
    )


def analyze(
    data: Any,
    *,
    group: str | Sequence[str] | None,
    dose: str,
    response: str | Sequence[str] | None,
    models: Any,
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
    n: str | None = None,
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
            the defaults of `shared`, `region`, `compare`, `target`, `scale` and `unit`.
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
        se: That of standard errors, in place of `sd`.
        n: That of the numbers of observations.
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
            run, subject, tank or dilution series. By default, each row.
        outliers: `"keep"` names them, and `"drop"` also leaves them out.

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
    settings = Settings.checked(margin, alpha, replicates, seed, band, question.target)
    test = settings.checked_test(test)
    modelling = Modelling.checked(
        models,
        family,
        variance,
        dispersion,
        outliers,
        shared=names_in(shared),
        limits=limits,
        pooled=bool(pooled),
    )
    request = Request(
        group=_columns(group),
        dose=str(dose),
        response=_columns(response),
        total=_columns(total),
        sd=_columns(sd),
        se=_columns(se),
        n=_columns(n),
        covariates=names_in(covariates),
        experimental_unit=_columns(experimental_unit),
        wanted=names_in(modelling.models) if isinstance(modelling.models, Mapping) else (),
        counted=any(each.is_counted for each in modelling.families),
        sheet=sheet,
        unit=check_unit(unit) or (models.unit if isinstance(models, Problem) else None),
        control=[word.strip().casefold() for word in names_in(control)],
        common_control=bool(common_control),
        decimal=decimal and _MARKS[choice("decimal", decimal, tuple(_MARKS))],
        wide=wide and choice("wide", wide, LAYOUTS),
        log_dose=checked_base(log_dose),
    )
    _check_request(request, modelling)
    request, notes = _without_units_as_covariates(request)
    if notes:
        kept = [name for name in modelling.shared if name not in names_in(experimental_unit)]
        modelling = dataclasses.replace(modelling, shared=kept)
    evidence = _evidence(read_observations(data, request), request, modelling, question, settings)
    return _analysis(
        evidence,
        question,
        settings,
        test=test,
        notes=notes,
        experimental_unit=", ".join(names_in(experimental_unit)) or None,
        source=_source(data),
        options=_recorded(given),
    )


def _recorded(given: dict[str, Any]) -> dict[str, Any]:
    """The options that were set, in plain types, so that the analysis can be repeated."""

    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {str(key): plain(each) for key, each in value.items()}
        if isinstance(value, (list, tuple)) or getattr(value, "ndim", 0) > 0:
            return [plain(each) for each in (value.tolist() if hasattr(value, "tolist") else value)]
        if isinstance(value, (str, int, float, np.generic)) or value is None:
            return value
        return "own function" if callable(value) else type(value).__name__

    defaults = analyze.__kwdefaults__ or {}
    found = {key: plain(value) for key, value in given.items() if key != "data"}
    return {key: x for key, x in found.items() if key not in defaults or x != plain(defaults[key])}
