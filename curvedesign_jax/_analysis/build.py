"""The last stage of an analysis: compare the fitted groups, and check the assumptions."""

import re

from .._problem.comparison import checked_compare
from .bands.curves import compare_curves, curve_grid
from .bands.targets import compare_targets
from .checks.allowed_options import AllowedOptions
from .checks.assumptions import run_checks
from .contrasts import contrast_matrix
from .fitting.covariates import nested_factors
from .fitting.fitted_groups import FittedGroups
from .fitting.points import plotted_points
from .options.comparing import CompareOptions
from .records import SourceFile
from .results.analysis import Analysis

_NAMED_LIKE_A_STANDARD = re.compile(
    r"(?<![a-z])(?:standard|std|reference|ref|originator|innovator)(?![a-z])"
)


def _reference_hint(groups: list[str], options: CompareOptions) -> list[str]:
    """A note, if the reference is the first group by default and another looks like a standard."""
    likely = [name for name in groups if _NAMED_LIKE_A_STANDARD.search(name.casefold())]
    if options.reference is not None or not likely or groups[0] in likely:
        return []
    return [
        f"The reference is {groups[0]}, the first group, though {likely[0]!r} is named like a "
        f"standard. To compare with that, give --reference {likely[0]!r}."
    ]


def build_analysis(
    fitted: FittedGroups,
    options: CompareOptions,
    *,
    experimental_unit: str | None,
    source: SourceFile | None,
    options_record: dict[str, object],
) -> Analysis:
    """Compare fitted groups and check what that assumes. The keywords only go into the record."""
    observations = fitted.observations
    groups = [fit.name for fit in fitted.fits]
    region, scale = options.region_and_scale(fitted.doses)
    compare = checked_compare(options.compare, groups)
    grid = curve_grid(fitted, contrast_matrix(compare, groups), options, region, scale)
    if options.compares_curves:
        similarity = compare_curves(fitted, grid, options)
    else:
        similarity = compare_targets(fitted, grid, options)

    allowed = AllowedOptions(fitted, options.needs_one_shape)
    checks = run_checks(fitted, grid.comparison, similarity.comparison, options, allowed)
    notes = [*checks.notes, *observations.notes, *fitted.notes, *_reference_hint(groups, options)]
    nested = nested_factors(observations, fitted.options.shared)
    candidates = [each.copy() for each in fitted.candidate_records]
    for each in candidates:
        each["standing"] = each["excess_deviance"] <= similarity.critical_value
    return Analysis(
        fits=tuple(fitted.fits),
        max_difference=float(grid.max_differences.max()),
        max_difference_dose=grid.max_difference_dose,
        band=similarity.band,  # type: ignore[arg-type]
        tests=similarity.tests,
        comparisons=similarity.comparisons,
        target_doses=similarity.target_doses,
        candidates=tuple(candidates),
        assumptions=checks.assumptions,
        lack_of_fit=checks.lack_of_fit,
        parallelism=checks.sharing,
        dispersion=fitted.dispersion,
        outliers=fitted.outliers,
        notes=tuple(notes),
        # What was compared, and how.
        compare=compare,
        target=options.target,
        levels=options.levels,
        effects=options.effects,
        region=(float(region[0]), float(region[1])),
        scale=scale,
        margin=options.margin,
        alpha=options.alpha,
        test=options.test,
        interval_method=options.band,
        replicates=options.replicates,
        seed=options.seed,
        # What was read and fitted.
        shared=fitted.regression.shared,
        pooled=fitted.options.pooled,
        covariates={k: x for k, x in observations.compared_at.items() if k not in nested},
        unit=observations.unit,
        experimental_unit=experimental_unit,
        units=None if fitted.units is None else fitted.units.has.shape[1],
        dropped_rows=observations.dropped,
        unused_rows=observations.unused,
        source=source,
        options=options_record,
        # What only plots and reports need.
        _points=plotted_points(fitted),
        _missing=tuple(observations.missing),
        _allows_candidates=allowed.allows_candidates,
        _tests_by_shape=similarity.tests_by_shape,  # type: ignore[arg-type]
        _ratios_by_unit=similarity.ratios_by_unit,  # type: ignore[arg-type]
    )
