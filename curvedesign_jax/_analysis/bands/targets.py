"""Comparing numbers that summarise each curve: potencies, target doses, or a user's function."""

import dataclasses
import functools
from typing import cast

import numpy as np
from jaxtyping import Bool

from ..._estimation.predictions import target_values
from ..._runtime.errors import CurveDesignError
from ..._scoring.diagnosis import no_target_dose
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

# The stream of the seed from which the intervals' critical value is simulated.
_STREAM = 2
# More units than this are subjects rather than plates, and nobody reads a row for each.
_MAX_LISTED_UNITS = 24
# For each target, the key under which a record holds its z.
_KEYS_OF_Z = {"potency": "level", "target_dose": "effect", "shift": "response"}


def _simultaneous_intervals(
    fitted: FittedGroups, comparison: Comparison, options: CompareOptions
) -> Bands:
    """The simultaneous intervals, with an infinite end wherever the data give no bound."""
    method, bands = observed_bands(fitted, comparison, options, stream=_STREAM)
    is_unbounded = bands.is_open | (~bands.trusted & method.needs_standard_errors)
    infinite = np.array([-np.inf, np.inf])[:, None, None, None]
    return bands._replace(ends=np.where(is_unbounded, infinite, bands.ends))


def _comparison_records(
    fitted: FittedGroups, comparison: Comparison, options: CompareOptions, bands: Bands
) -> tuple[ComparisonRecord, ...]:
    """The record of each contrast at each level or effect."""
    records = []
    key_of_z = _KEYS_OF_Z.get(comparison.target)
    for (contrast, position), estimate in np.ndenumerate(bands.estimate[..., 0]):
        ends = bands.ends[:, contrast, position, 0]
        record: dict[str, object] = {
            "weights": fitted.weights_by_name(comparison.weights[contrast])
        }
        record |= {key_of_z: float(comparison.z[position])} if key_of_z else {"entry": position}
        error = np.nan if options.has_candidates else bands.error[contrast, position, 0]
        record |= {"estimate": float(estimate), "standard_error": float(error)}
        if options.compares_doses:
            record["ratio"] = float(np.exp(estimate))
        with np.errstate(over="ignore"):
            record["lower"], record["upper"] = (
                np.exp(ends) if options.compares_doses else ends
            ).tolist()
        is_open = bands.is_open[:, contrast, position, 0]
        record["open"] = np.array(["lower", "upper"])[is_open].tolist()
        record["similar"] = is_within_margin(options, *ends)
        records.append(cast(ComparisonRecord, record))
    return tuple(records)


def _target_doses(
    fitted: FittedGroups, comparison: Comparison, options: CompareOptions, bands: Bands
) -> tuple[TargetDose, ...]:
    """Each group's own dose at each level or effect, with its confidence interval.

    `bands` are the intervals of the contrasts. For a single group they are the ones wanted here.
    """
    each_group = comparison._replace(weights=np.eye(len(fitted.fits)))
    if len(fitted.fits) > 1:
        bands = _simultaneous_intervals(fitted, each_group, options)
    doses = []
    fits = [fit for fit in fitted.fits for _ in comparison.z]
    records = _comparison_records(fitted, each_group, options, bands)
    for fit, record in zip(fits, records, strict=True):
        lowest_dose = fit.doses[fit.doses > 0].min(initial=np.inf)
        figures = {
            "dose" if key == "ratio" else key: value
            for key, value in record.items()
            if key not in ("weights", "estimate", "similar")
        }
        figures["extrapolated"] = not lowest_dose <= record["ratio"] <= fit.doses.max()
        doses.append(cast(TargetDose, {"group": fit.name} | figures))
    return tuple(doses)


def _with_finite_target(fitted: FittedGroups, comparison: Comparison) -> Comparison:
    """Check that the target exists for some group, and return the comparison to make.

    Parallel curves without a plateau have no ED50, but they have a relative potency all the same:
    their shift in log dose, which is then compared instead. For any other curves without the
    target, this raises an error that gives the reason.
    """
    values = target_values(fitted.regression, fitted.estimate, comparison.target, comparison.z)
    # A group without a target dose makes its own contrasts NaN, and the others are still reported.
    if np.isfinite(values).any() or np.isfinite(comparison.apply_weights(values)).any():
        return comparison
    fit = fitted.fits[0]
    reason = "gives the target no finite value. Change the target."
    if comparison.target != "function":
        top_dose = np.abs(fit.doses).max()
        reason = no_target_dose(fit.model, fit.family, comparison.target, comparison.z[0], top_dose)
    is_relative = len(fitted.fits) > 1 and np.allclose(comparison.weights.sum(1), 0)
    if comparison.target == "potency" and is_relative:
        names = shape_parameters(fitted)
        if names is not None and set(names) <= set(fitted.regression.shared):
            # The shift is the same at every response, so one that the curves reach will do.
            means = [np.average(group.means, weights=group.counts) for group in fitted.fits]
            return comparison._replace(target="shift", z=np.array([np.mean(means)]))
        if names is not None:
            reason += f" For a parallel-line assay, give --shared {','.join(names)}."
    raise CurveDesignError(f"The fitted curve of group {fit.name!r} {reason}")


def _fit_within_unit(fitted: FittedGroups, is_in_unit: Bool[np.ndarray, " rows"]) -> FittedGroups:
    """Fit the rows of one experimental unit alone, with the same models and noise."""
    observations = fitted.observations
    within_unit = observations._replace(
        groups={name: rows[is_in_unit[rows]] for name, rows in observations.groups.items()},
        controls=observations.controls[is_in_unit[observations.controls]],
        units=None,
    )
    models = {arm.name: arm.model for arm in fitted.regression.arms}
    return fit_observations(within_unit, models, fitted.options)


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
            unit_fit = _fit_within_unit(fitted, labels == label)
            unit_comparison = _with_finite_target(unit_fit, comparison)
            bands = _simultaneous_intervals(unit_fit, unit_comparison, options)
            records = _comparison_records(unit_fit, unit_comparison, options, bands)
            ratios += [UnitRatio(str(label), record) for record in records]
        except CurveDesignError:
            ratios.append(UnitRatio(str(label), None))
    return tuple(ratios)


def _band_for_plots(fitted: FittedGroups, comparison: Comparison, options: CompareOptions) -> Band:
    """The band of the curves, which decides no verdict here, by the fastest method that applies."""
    method = "likelihood" if options.has_candidates else "wald"
    *_, band = curve_band(fitted, comparison, dataclasses.replace(options, band=method))
    return band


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
    bands = _simultaneous_intervals(fitted, comparison, options)
    with np.errstate(invalid="ignore"):
        tests = (
            similarity_test("band", options, bands.ends, bands.failed),
            similarity_test("pointwise", options, bands.pointwise_bounds),
        )
    results = SimilarityResults(
        comparison=comparison,
        critical_value=bands.critical.item(),
        tests={test.name: test for test in tests if test.name in options.tests},
        comparisons=_comparison_records(fitted, comparison, options, bands),
        band=functools.partial(_band_for_plots, fitted, grid.comparison, options),
    )
    if comparison.target in ("potency", "target_dose"):
        results = results._replace(target_doses=_target_doses(fitted, comparison, options, bands))
    if options.compares_doses:
        by_unit = functools.partial(_ratios_by_unit, fitted, comparison, options)
        results = results._replace(ratios_by_unit=by_unit)
    return results
