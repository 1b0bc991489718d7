"""`analyze`: from a table of observations to a verdict."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._formats.doses import check_unit
from .._formats.observations import read_observations
from .._formats.request import Request
from .._formats.wide import LAYOUTS
from .._problem.comparison import SCALES, checked_compare, checked_target
from .._problem.group import FAMILIES
from .._problem.model import Model
from .._problem.problem import Problem
from .._problem.values import choice, interval
from .._runtime.errors import CurveDesignError, brief, unknown
from . import checks
from .analysis import Analysis
from .assembly import check_constant_variance, regression_of, target_positions
from .best_fit import best_fit
from .contrasts import contrast_matrix
from .doses import curve_mesh, dose_grid, is_dilution_series
from .fit import fits_of
from .settings import Settings
from .similarity import Fitted, compare_curves, compare_targets, largest_differences, wald_band

_MARKS = {"point": ".", ".": ".", "comma": ",", ",": ","}


def _names(given: Any) -> list[str]:
    return (
        []
        if given is None
        else [given]
        if isinstance(given, str)
        else [str(each) for each in given]
    )


def _by_group(models: Any, names: list[str]) -> dict[str, Any]:
    """A model for each group, from one for all, a list in the groups' order, or a mapping."""
    if isinstance(models, Mapping):
        return dict(zip(names, models.values(), strict=True))
    listed = models
    if isinstance(models, (str, Model)):
        listed = (
            [each.strip() for each in models.split(",")] if isinstance(models, str) else [models]
        )
    if not isinstance(listed, Sequence) or len(listed) not in (1, len(names)):
        raise CurveDesignError(
            f"models must give one model, or one for each of the {len(names)} groups "
            f"{brief(names)}, not {brief(models)}. To use some groups only, name them, as in "
            f"{names[0]}=emax."
        )
    return dict(zip(names, list(listed) * (len(names) // len(listed)), strict=True))


def _in_order(names: list[str], reference: Any) -> list[str]:
    if reference is None:
        return names
    alike = [name for name in names if name.casefold() == str(reference).casefold()]
    if (first := str(reference) if str(reference) in names else next(iter(alike), None)) is None:
        raise unknown("reference group", reference, names)
    return [first, *(name for name in names if name != first)]


def _scale_and_region(
    doses: list[np.ndarray], scale: Any, region: Any, needed: bool
) -> tuple[str, np.ndarray]:
    """A scale that the user names is as in a study. A recognised one keeps the controls in."""
    named = None if scale is None else choice("scale", scale, SCALES)
    if named == "log" and (
        min(each.min() for each in doses) < 0 or not all(each.any() for each in doses)
    ):
        raise CurveDesignError(
            'scale = "log" needs doses from 0 up. If they are logarithms already, use "linear".'
        )
    if region is None:
        lowest = [each[each > 0].min() if named == "log" else each.min() for each in doses]
        region = max(lowest), min(each.max() for each in doses)
        if region[0] > region[1] and needed:
            raise CurveDesignError(
                "The groups' doses do not overlap. Give the region on which to compare them."
            )
        region = sorted(region)
    recognised = all(map(is_dilution_series, doses))
    return named or ("log" if recognised else "linear"), interval("region", region, point=True)


def _from_study(study: Problem, given: dict[str, Any]) -> dict[str, Any]:
    """The options that a study sets, where the caller has not."""
    check_constant_variance(study)
    own = {key: getattr(study, key) for key in ("shared", "region", "compare", "unit")}
    own["scale"] = "log" if study.scale == "log" else None
    if given["target"] is None:
        own["target"] = study.target
    if given["target"] in (None, study.target):
        own |= {"levels": study.levels, "effects": study.effects}
    own["family"] = {group.name: group.family for group in study.groups}
    return given | {key: value for key, value in own.items() if given[key] is None}


def analyze(
    data: Any,
    *,
    group: str | None,
    dose: str,
    response: str | None,
    models: Any,
    margin: float | None = None,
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
) -> Analysis:
    """Fit a curve to each group, compare them, and test whether they are similar.

    Args:
        data: A DataFrame, or the path of a CSV, TSV or xlsx file. It has a row for each observation
            or summary; or it is wide, with a dose column and a column for each group or replicate.
        group: The column that names the groups. None for one group, or for a wide table.
        dose: The column of doses. They may have units, and `vehicle` or `placebo` is dose 0.
        response: The column of responses. None for a wide table.
        models: A name or `Model` for all groups; a list, for the groups in sorted order; a mapping
            from groups' names to their models; or a `Problem`, which also gives the families and
            the defaults of `shared`, `region`, `compare`, `target`, `scale` and `unit`.
        margin: The largest difference that counts as similar. For a dose target, the largest ratio.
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
        total: The column of trials, if a binomial response is a number of events.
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
        wide: `"groups"` or `"replicates"`, if the columns of a wide table can be either.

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
    study = {
        "shared": _names(shared) or None,
        "region": region,
        "compare": compare,
        "target": target,
    }
    study |= {
        "levels": levels,
        "effects": effects,
        "scale": scale,
        "unit": check_unit(unit),
        "family": family,
    }
    if isinstance(models, Problem):
        study, models = _from_study(models, study), {g.name: g.model for g in models.groups}
    target, levels, effects = checked_target(
        study["target"] or "curve", study["levels"], study["effects"]
    )
    settings = Settings.checked(margin, alpha, replicates, seed, band, target)
    test, family = settings.checked_test(test), study["family"] or "normal"
    families = (
        set(family.values())
        if isinstance(family, dict)
        else {family := choice("family", family, FAMILIES)}
    )
    if (total and families != {"binomial"}) or ((sd or se or n) and families != {"normal"}):
        raise CurveDesignError(
            'total is for family = "binomial", and sd, se and n are for a normal response. Change '
            "the family, or remove them."
        )
    named = {"group": group, "dose": dose, "response": response}
    named |= {"total": total, "sd": sd, "se": se, "n": n}
    columns: Any = {key: None if name is None else str(name) for key, name in named.items()}
    request = Request(
        **columns,
        covariates=_names(covariates),
        wanted=_names(models) if isinstance(models, Mapping) else (),
        counted=families != {"normal"},
        sheet=sheet,
        unit=study["unit"],
        control=[word.strip().casefold() for word in _names(control)],
        common_control=bool(common_control),
        decimal=decimal and _MARKS[choice("decimal", decimal, tuple(_MARKS))],
        wide=wide and choice("wide", wide, LAYOUTS),
    )
    observations = read_observations(data, request)
    by_group = _by_group(models, list(observations.groups))
    names = _in_order(list(by_group), reference)
    if margin is not None and len(names) == 1:
        raise CurveDesignError(
            f"The data have one group, {names[0]!r}, and a margin needs two or more. Check the "
            "column of groups, or remove margin."
        )
    compare = checked_compare("reference" if study["compare"] is None else study["compare"], names)
    regression, tested, notes = regression_of(
        observations,
        {
            name: (by_group[name], family[name] if isinstance(family, dict) else family)
            for name in names
        },
        _names(study["shared"]),
        limits,
        bool(pooled),
        target if callable(target) else None,
    )
    # A control arm of every group lets them all be compared at dose 0.
    doses = [
        np.append(curve.doses, [0.0] * bool(observations.controls.size))
        for curve in regression.curves
    ]
    scale, region = _scale_and_region(doses, study["scale"], study["region"], target == "curve")

    regression, estimate = best_fit(regression)
    fits = fits_of(regression, estimate)
    checks.check_noise(fits)
    found = Fitted(regression, estimate, fits, contrast_matrix(compare, names), settings)
    mesh = curve_mesh([fit.to_group() for fit in fits], region, scale == "log")
    largest = largest_differences(found, mesh)
    grid = np.union1d(
        dose_grid(mesh, np.concatenate(doses), scale == "log"), largest[1][largest[0].argmax()]
    )
    if target == "curve":
        compared = compare_curves(found, mesh, grid, largest)
    else:
        z = target_positions(regression, levels, effects)
        compared = compare_targets(found, z) | {"band": wald_band(found, grid)}
    return Analysis(
        fits=tuple(fits),
        max_difference=float(largest[0].max()),
        max_difference_dose=float(largest[1][largest[0].argmax()]),
        test=test,
        margin=settings.margin,
        alpha=settings.alpha,
        region=(float(region[0]), float(region[1])),
        shared=regression.shared,
        replicates=settings.replicates,
        seed=settings.seed,
        dropped_rows=observations.dropped,
        compare=compare,
        target=target,
        levels=levels,
        effects=effects,
        scale=scale,
        unit=observations.unit,
        interval_method=settings.band,
        pooled=bool(pooled),
        covariates=observations.compared_at,
        lack_of_fit=checks.lack_of_fit(regression, estimate),
        parallelism=checks.parallelism(regression, estimate, found.weights, tested, settings),
        dispersion=checks.dispersion(regression, estimate),
        unused_rows=observations.unused,
        notes=(*observations.notes, *notes),
        _residuals=checks.residuals(regression, estimate),
        **compared,
    )
