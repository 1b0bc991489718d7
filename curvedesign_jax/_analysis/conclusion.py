"""From observations to their evidence, and from that to the findings of an analysis."""

import dataclasses
import functools
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from .._curves.builtin import as_model
from .._curves.model import Model
from .._curves.targets import is_curve_target
from .._formats.layouts.observations import Observations
from .._formats.layouts.options import ReadOptions
from .._problem.comparison import checked_compare
from .._runtime.errors import CurveDesignError
from .bands.by_unit import ratios_by_unit
from .bands.similarity import (
    band_of,
    compare_curves,
    compare_targets,
    curve_bands,
    largest_differences,
    tests_for_each_shape,
)
from .checks.allowed_options import AllowedOptions
from .checks.assumptions import checks_of
from .contrasts import Comparison, check_target_gradients, contrast_matrix, target_positions
from .dose_grid import curve_mesh, dose_grid
from .fitting.covariates import nested_factors
from .fitting.fitted_groups import FittedGroups, fit_with_outlier_test
from .fitting.log_doses import with_dose_axis
from .fitting.placebo_differences import with_placebo
from .fitting.points import points_of
from .fitting.shape_choice import fit_candidates
from .options import Modelling, Question, checked_candidates
from .results.analysis import Analysis
from .results.fields import Band
from .settings import Settings

_STANDARD = re.compile(r"(?<![a-z])(?:standard|std|reference|ref|originator|innovator)(?![a-z])")
# Gives each candidate's figures, for the band's critical value.
Listing = Callable[[float], tuple[dict[str, Any], ...]]


def _reference_hint(names: list[str], question: Question) -> list[str]:
    likely = [name for name in names if _STANDARD.search(name.casefold())]
    if question.reference is not None or not likely or names[0] in likely:
        return []
    return [
        f"The reference is {names[0]}, the first group, though {likely[0]!r} is named like a "
        f"standard. To compare with that, give --reference {likely[0]!r}."
    ]


def fit_groups(
    observations: Observations,
    request: ReadOptions,
    modelling: Modelling,
    question: Question,
    settings: Settings,
) -> tuple[FittedGroups, Listing]:
    """The evidence of the observations."""
    observations = with_placebo(observations, settings.target)
    given = modelling.models_of(list(observations.groups))
    names = question.in_order(list(given))
    if settings.margin is not None and len(names) == 1:
        raise CurveDesignError(
            f"The data have one group, {names[0]!r}, and a margin needs two or more. Check the "
            "column of groups, or remove margin."
        )

    def placed(by_group: dict[str, Any]) -> tuple[Observations, dict[str, Model]]:
        tops = {
            name: np.abs(observations.dose[observations.groups[name]]).max(initial=0)
            for name in names
        }
        models = {name: as_model(by_group[name], tops[name]) for name in names}
        needs_concentrations = settings.ratios or settings.target == "placebo_adjusted"
        return with_dose_axis(
            observations,
            models,
            request,
            modelling,
            settings.ratios,
            needs_concentrations or settings.over_shapes,
        )

    if not modelling.candidates:
        target = question.target if callable(question.target) else None
        return fit_with_outlier_test(*placed(given), modelling, target), lambda _: ()
    checked_candidates(modelling.candidates, modelling.limits, names)
    shapes = {key: placed(dict.fromkeys(names, x)) for key, x in modelling.candidates.items()}
    notes = dict.fromkeys(note for own, _ in shapes.values() for note in own.notes)
    models = {key: own for key, (_, own) in shapes.items()}
    return fit_candidates(observations._replace(notes=list(notes)), models, modelling)


def _side_band(fitted: FittedGroups, curves: Comparison, settings: Settings) -> Band:
    """The band of the curves, where the verdict is about doses."""
    method = "likelihood" if settings.over_shapes else "wald"
    return band_of(*curve_bands(fitted, curves, dataclasses.replace(settings, band=method)))


def build_analysis(
    fitted: FittedGroups,
    listing: Listing,
    question: Question,
    settings: Settings,
    test: str,
    slope_margin: tuple[float, float] | None,
    **others: Any,
) -> Analysis:
    """The analysis. `others` are those of its fields that only the caller knows."""
    regression = fitted.regression
    observations = fitted.observations
    fits = fitted.fits
    names = [fit.name for fit in fits]
    # A control arm of every group lets them all be compared at dose 0.
    doses = [
        np.append(arm.doses, observations.dose[observations.controls[:1]])
        for arm in regression.arms
    ]
    question = question.on(doses)
    compare = checked_compare(question.compare, names)
    is_log = question.scale == "log"
    shown = [each["fit"] for each in listing(np.inf)] or fits
    mesh = curve_mesh([(fit.model, fit.family) for fit in shown], question.region, is_log)
    of_curves = is_curve_target(settings.target)
    curves = Comparison(
        contrast_matrix(compare, names), settings.target if of_curves else "curve", mesh
    )
    largest = largest_differences(fitted, curves)
    furthest = largest[1][largest[0].argmax()]
    curves = curves.at(np.union1d(dose_grid(mesh, np.concatenate(doses), is_log), furthest))
    by_shape: Any = ()
    by_unit: Any = ()
    decisive = curves
    if of_curves:
        banding, bands = curve_bands(fitted, curves, settings)
        compared = compare_curves(fitted, banding, bands, mesh, largest)
        band: Any = band_of(banding, bands)
        critical = band.critical_value
        if settings.over_shapes:
            by_shape = functools.partial(tests_for_each_shape, fitted, banding, bands)
    else:
        check_target_gradients(regression, settings.target, fitted.estimate)
        z = target_positions(regression, question.levels, question.effects)
        decisive = Comparison(curves.weights, settings.target, z)
        compared, critical = compare_targets(fitted, decisive, settings)
        if (response := compared.comparisons[0].get("response")) is not None:
            decisive = Comparison(curves.weights, "shift", np.array([response]))
        band = functools.partial(_side_band, fitted, curves, settings)
        if settings.ratios:
            by_unit = functools.partial(ratios_by_unit, fitted, decisive, settings)
    needs_one_shape = test != "band" or settings.target == "function" or slope_margin is not None
    allowed = AllowedOptions(fitted, needs_one_shape)
    checks = checks_of(fitted, curves, decisive, settings, allowed, slope_margin)
    notes = [*checks.notes, *observations.notes, *fitted.notes, *_reference_hint(names, question)]
    notes += others.pop("notes")
    nested = nested_factors(observations, fitted.modelling.shared)
    return Analysis(
        fits=tuple(fits),
        max_difference=float(largest[0].max()),
        max_difference_dose=float(furthest),
        band=band,
        test=test,
        margin=settings.margin,
        alpha=settings.alpha,
        region=tuple(question.region.tolist()),
        shared=regression.shared,
        replicates=settings.replicates,
        seed=settings.seed,
        dropped_rows=observations.dropped,
        compare=compare,
        target=question.target,
        levels=question.levels,
        effects=question.effects,
        scale=str(question.scale),
        unit=observations.unit,
        interval_method=settings.band,
        pooled=fitted.modelling.pooled,
        covariates={key: x for key, x in observations.compared_at.items() if key not in nested},
        lack_of_fit=checks.lack_of_fit,
        parallelism=checks.sharing,
        dispersion=fitted.dispersion,
        unused_rows=observations.unused,
        notes=tuple(notes),
        assumptions=checks.assumptions,
        outliers=fitted.outliers,
        units=None if fitted.units is None else fitted.units.has.shape[1],
        candidates=listing(critical),
        _points=points_of(fitted),
        _missing=tuple(observations.missing),
        _by_shape=by_shape,
        _by_unit=by_unit,
        _allows_candidates=allowed.allows_candidates,
        **compared._asdict(),
        **others,
    )
