"""Comparing numbers that sum up each curve: potencies, target doses, or a user's function."""

import dataclasses
import functools
from typing import cast

import numpy as np
from jaxtyping import Bool

from ..._estimation.predictions import target_values
from ..._planning.diagnosis import no_target_dose
from ..._runtime.errors import CurveDesignError
from ..contrasts import Comparison, check_target_gradients, target_positions
from ..fitting.candidates import check_plateaus
from ..fitting.fitted_groups import FittedGroups, fit_observations
from ..fitting.parallel import shape_parameters
from ..options.comparing import CompareOptions
from ..records import ComparisonRecord, TargetDose
from ..results.fields import Band, UnitRatio
from .base import Bands
from .curves import CurveGrid, curve_band
from .similarity import SimilarityResults, is_within_margin, observed_bands, similarity_test

# More units than this are subjects rather than plates, and nobody reads a row for each.
_MAX_LISTED_UNITS = 24
# What a comparison's z are called in its record.
_NAMES_OF_Z = {"potency": "level", "target_dose": "effect", "shift": "response"}


def _intervals(fitted: FittedGroups, comparison: Comparison, options: CompareOptions) -> Bands:
    """The simultaneous intervals, with an infinite end wherever the data give no bound."""
    method, bands = observed_bands(fitted, comparison, options, stream=2)
    is_unbounded = bands.is_open | (~bands.trusted & method.needs_standard_errors)
    infinite = np.array([-np.inf, np.inf])[:, None, None, None]
    return bands._replace(ends=np.where(is_unbounded, infinite, bands.ends))


def _records(
    fitted: FittedGroups, comparison: Comparison, options: CompareOptions, bands: Bands
) -> tuple[ComparisonRecord, ...]:
    """The record of each contrast at each level or effect."""
    records = []
    name_of_z = _NAMES_OF_Z.get(comparison.target)
    for (k, j), estimate in np.ndenumerate(bands.estimate[..., 0]):
        ends = bands.ends[:, k, j, 0]
        record: dict[str, object] = {"weights": fitted.weights_by_name(comparison.weights[k])}
        record |= {name_of_z: float(comparison.z[j])} if name_of_z else {"entry": j}
        error = np.nan if options.has_candidates else bands.error[k, j, 0]
        record |= {"estimate": float(estimate), "standard_error": float(error)}
        if options.compares_doses:
            record["ratio"] = float(np.exp(estimate))
        with np.errstate(over="ignore"):
            record["lower"], record["upper"] = (
                np.exp(ends) if options.compares_doses else ends
            ).tolist()
        record["open"] = np.array(["lower", "upper"])[bands.is_open[:, k, j, 0]].tolist()
        record["similar"] = is_within_margin(options, *ends)
        records.append(cast(ComparisonRecord, record))
    return tuple(records)


def _target_doses(
    fitted: FittedGroups, comparison: Comparison, options: CompareOptions, bands: Bands
) -> tuple[TargetDose, ...]:
    """Each group's own dose at each level or effect. `bands` are those of the contrasts."""
    each_group = comparison._replace(weights=np.eye(len(fitted.fits)))
    if len(fitted.fits) > 1:
        bands = _intervals(fitted, each_group, options)
    doses = []
    fits = [fit for fit in fitted.fits for _ in comparison.z]
    for fit, record in zip(fits, _records(fitted, each_group, options, bands), strict=True):
        lowest = fit.doses[fit.doses > 0].min(initial=np.inf)
        figures = {
            "dose" if key == "ratio" else key: value
            for key, value in record.items()
            if key not in ("weights", "estimate", "similar")
        }
        figures["extrapolated"] = not lowest <= record["ratio"] <= fit.doses.max()
        doses.append(cast(TargetDose, {"group": fit.name} | figures))
    return tuple(doses)


def _with_finite_target(fitted: FittedGroups, comparison: Comparison) -> Comparison:
    """The comparison, if some group has its target.

    Parallel curves without a plateau have no ED50, but they have a relative potency all the same:
    their shift in log dose. For any other curves without a target, this raises the reason.
    """
    values = target_values(fitted.regression, fitted.estimate, comparison.target, comparison.z)
    # One group without a target dose costs only its own contrasts, even if those are all.
    if np.isfinite(values).any() or np.isfinite(comparison.combined(values)).any():
        return comparison
    fit = fitted.fits[0]
    reason = "gives the target no finite value. Change the target."
    if comparison.target != "function":
        top = np.abs(fit.doses).max()
        reason = no_target_dose(fit.model, fit.family, comparison.target, comparison.z[0], top)
    is_relative = len(fitted.fits) > 1 and np.allclose(comparison.weights.sum(1), 0)
    if comparison.target == "potency" and is_relative:
        names = shape_parameters(fitted)
        if names is not None and set(names) <= set(fitted.regression.shared):
            middle = np.mean([np.average(each.means, weights=each.counts) for each in fitted.fits])
            return comparison._replace(target="shift", z=np.array([middle]))
        if names is not None:
            reason += f" For a parallel-line assay, give --shared {','.join(names)}."
    raise CurveDesignError(f"The fitted curve of group {fit.name!r} {reason}")


def _fit_within_unit(fitted: FittedGroups, is_in_unit: Bool[np.ndarray, " rows"]) -> FittedGroups:
    """Fit the rows of one experimental unit alone, with the same models and noise."""
    observations = fitted.observations
    part = observations._replace(
        groups={name: rows[is_in_unit[rows]] for name, rows in observations.groups.items()},
        controls=observations.controls[is_in_unit[observations.controls]],
        units=None,
    )
    models = {arm.name: arm.model for arm in fitted.regression.arms}
    return fit_observations(part, models, fitted.options)


def _ratios_by_unit(
    fitted: FittedGroups, comparison: Comparison, options: CompareOptions
) -> tuple[UnitRatio, ...]:
    """The ratios of doses within each experimental unit, such as the potency on each plate.

    Their intervals come from the scatter within the unit. There are none unless some unit holds
    every group.
    """
    labels = fitted.observations.units
    if labels is None or fitted.units is None or len(fitted.fits) == 1:
        return ()
    has_group = fitted.units.has
    if has_group.shape[1] > _MAX_LISTED_UNITS or not has_group.all(0).any():
        return ()
    options = dataclasses.replace(options, band="wald", margin=None)
    ratios = []
    for label in dict.fromkeys(labels[np.sort(np.concatenate(fitted.rows))]):
        try:
            alone = _fit_within_unit(fitted, labels == label)
            own = _with_finite_target(alone, comparison)
            records = _records(alone, own, options, _intervals(alone, own, options))
            ratios += [UnitRatio(str(label), record) for record in records]
        except CurveDesignError:
            ratios.append(UnitRatio(str(label), None))
    return tuple(ratios)


def _band_for_plots(fitted: FittedGroups, comparison: Comparison, options: CompareOptions) -> Band:
    band = "likelihood" if options.has_candidates else "wald"
    return curve_band(fitted, comparison, dataclasses.replace(options, band=band))[2]


def compare_targets(
    fitted: FittedGroups, grid: CurveGrid, options: CompareOptions
) -> SimilarityResults:
    """Find simultaneous intervals for the contrasts of a target, and test their similarity."""
    check_target_gradients(fitted.regression, options.target_name, fitted.estimate)
    z = target_positions(fitted.regression, options)
    comparison = Comparison(grid.comparison.weights, options.target_name, z)
    if fitted.candidates is not None:
        names = list(fitted.options.candidates)
        check_plateaus(fitted.candidates, names, comparison, fitted.estimate)
    comparison = _with_finite_target(fitted, comparison)
    bands = _intervals(fitted, comparison, options)
    with np.errstate(invalid="ignore"):
        tests = (
            similarity_test("band", options, bands.ends, bands.failed),
            similarity_test("pointwise", options, bands.pointwise_bounds),
        )
    results = SimilarityResults(
        comparison,
        bands.critical.item(),
        {each.name: each for each in tests if each.name in options.tests},
        _records(fitted, comparison, options, bands),
        functools.partial(_band_for_plots, fitted, grid.comparison, options),
    )
    if comparison.target in ("potency", "target_dose"):
        results = results._replace(target_doses=_target_doses(fitted, comparison, options, bands))
    if options.compares_doses:
        by_unit = functools.partial(_ratios_by_unit, fitted, comparison, options)
        results = results._replace(ratios_by_unit=by_unit)
    return results
