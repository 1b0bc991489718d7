"""An analysis in sentences."""

import math

from ..._curves.targets import is_curve_target
from ..._formats.files.table import listed
from ..._formats.output.display import Dose
from ..._problem.comparison import contrast_name, is_dose_target
from ..options.comparing import TESTS_NEED_ONE_SHAPE, name_of_test
from ..options.margins import margin_text
from ..records import ComparisonRecord, HypothesisTest, TargetDose
from .fields import AnalysisFields

_PLURALS_OF_TARGETS = {
    "curve": "curves",
    "placebo_adjusted": "placebo-adjusted curves",
    "potency": "potencies",
    "target_dose": "target doses",
}
# The significant digits of a dose in a sentence or a report.
DIGITS = 4


def _target_name(result: AnalysisFields) -> str:
    return result.target if isinstance(result.target, str) else "function"


def what_is_compared(result: AnalysisFields) -> str:
    """The target as a plural noun, such as "curves" or "potencies"."""
    return _PLURALS_OF_TARGETS.get(_target_name(result), "targets")


def name_of_target_dose(row: ComparisonRecord | TargetDose) -> str:
    """The name of the dose that a row of a dose target is about, such as "ED50"."""
    if "level" in row:
        return f"ED{100 * row['level']:g}"
    return f"dose for effect {row['effect']:g}" if "effect" in row else "equipotent dose"


def _interval_in_words(
    result: AnalysisFields, row: ComparisonRecord | TargetDose, unit: str | None = None
) -> str:
    lower, upper = (Dose(end, unit, digits=DIGITS) for end in (row["lower"], row["upper"]))
    return f"{100 - 100 * result.alpha:g}% interval {lower} to {upper}"


def _conclusion_for_one_group(result: AnalysisFields) -> str:
    if not result.target_doses:
        return f"One group, {result.fits[0].name}, was fitted, so there is nothing to compare."
    row = result.target_doses[0]
    return (
        f"The {name_of_target_dose(row)} is {Dose(row['dose'], result.unit, digits=DIGITS)} "
        f"({_interval_in_words(result, row, result.unit)})."
    )


def _ratio_sentence(result: AnalysisFields, row: ComparisonRecord) -> str:
    name = contrast_name(row["weights"], ratio=True)
    if math.isnan(row["ratio"]):
        return (
            f"There is no ratio {name}, since one of the curves has no {name_of_target_dose(row)}."
        )
    return (
        f"The {name_of_target_dose(row)} ratio {name} is {row['ratio']:.4g} "
        f"({_interval_in_words(result, row)})."
    )


def _smallest_margin_clause(result: AnalysisFields) -> str:
    if not result.smallest_margin < math.inf:
        return "The data support no margin, however wide"
    factor = "a factor of " if is_dose_target(result.target) else ""
    return f"The smallest margin that the data support is {factor}{result.smallest_margin:.4g}"


def _similarity_sentences(result: AnalysisFields) -> str:
    """Whether the chosen test shows similarity, and the smallest margin that it supports."""
    test = name_of_test(result.test, _target_name(result), result.interval_method)
    method = f"by {test} at level {result.alpha:g}"
    if result.candidates:
        shapes = {candidate["model"] for candidate in result.candidates}
        method += f", whichever of the {len(shapes)} candidate shapes is true"
    if result.margin is None:
        return f"{_smallest_margin_clause(result)}, {method}."
    margin = margin_text(result.margin)
    if not is_dose_target(result.target):
        margin = f"a margin of {margin}"
    elif not isinstance(result.margin, tuple):
        margin = f"a factor of {margin}"
    claim = f"that the {what_is_compared(result)} are similar within {margin}"
    if result.tests[result.test].similar and result._failed_checks:
        checks = listed(check["name"] for check in result._failed_checks)
        return (
            f"The data do not show {claim}, because a check of the assumptions failed: {checks}. "
            f"The test alone, {method}, would have shown it."
        )
    verb = "show" if result.similar else "do not show"
    return f"The data {verb} {claim}, {method}. {_smallest_margin_clause(result)}."


def conclusion(result: AnalysisFields) -> str:
    """What the chosen test shows; for one group, what was estimated."""
    if len(result.fits) == 1:
        return _conclusion_for_one_group(result)
    if is_dose_target(result.target) and len(result.comparisons) == 1:
        return f"{_ratio_sentence(result, result.comparisons[0])} {_similarity_sentences(result)}"
    return _similarity_sentences(result)


def _caveats_on_fits(result: AnalysisFields) -> list[str]:
    """Sentences on estimates that are on a limit, on separation, and on flagged fits."""
    sentences = []
    on_limit = [
        f"{fit.name}.{name}"
        for fit in result.fits
        for name, is_on_limit in fit.on_limit.items()
        if is_on_limit
    ]
    if on_limit:
        sentences.append(
            f"However, {listed(on_limit)} ended on a limit, so the result depends on that limit "
            f"and not on the data alone. To set another, give --limit {on_limit[0]}=LOWER,UPPER "
            "(limits, from Python)."
        )
    if separated := [fit.name for fit in result.fits if fit.separated]:
        sentences.append(
            f"The data of {listed(separated)} show separation: the likelihood has no maximum, so "
            "the standard errors are meaningless. Add doses where the response changes."
        )
    flagged = [fit.name for fit in result.fits if fit.flagged]
    if flagged and result.interval_method == "wald":
        subject = "this band is" if is_curve_target(result.target) else "these intervals are"
        sentences.append(
            f"The fit of {listed(flagged)} is flagged as poorly determined, so {subject} "
            "unreliable. Use --band likelihood."
        )
    return sentences


def _caveats_on_shapes(result: AnalysisFields) -> list[str]:
    """A warning if some curve has a parameter for each dose, so that nothing tests its shape."""
    saturated = [
        fit for fit in result.fits if fit.doses.size <= len(fit.estimated) - len(fit.covariates)
    ]
    if not saturated or result.candidates or result.lack_of_fit:
        return []
    advice = "test more doses"
    if result._allows_candidates:
        advice = "give --candidates (candidates, from Python)"
    return [
        f"Note that {saturated[0].doses.size} doses cannot check the shape of the curve of "
        f"{listed(fit.name for fit in saturated)}. It passes through every mean whether or not the "
        "model is right, so between the doses the result depends on the model alone. If the shape "
        f"is in doubt, {advice}."
    ]


def _caveats_on_outliers(result: AnalysisFields) -> list[str]:
    if not result.outliers:
        return []
    rows = listed(outlier["row"] for outlier in result.outliers)
    if result.outliers[0]["dropped"]:
        return [f"These rows were dropped as outliers: {rows}."]
    return [
        f"These rows look like outliers, and were kept: {rows}. To leave them out, give "
        '--outliers drop (outliers="drop").'
    ]


def caveats(result: AnalysisFields) -> list[str]:
    """The reasons to doubt the conclusion, each with what the user can do about it."""
    sentences = _caveats_on_fits(result)
    sentences += [check["finding"] for check in result._failed_checks]
    sentences += _caveats_on_shapes(result)
    if any(fit.dispersion for fit in result.fits):
        sentences += [
            check["finding"] for check in result.assumptions if check["name"] == "dispersion"
        ]
    return sentences + _caveats_on_outliers(result)


def _test_in_words(test: HypothesisTest) -> str:
    degrees_of_freedom = " and ".join(map(str, test["df"]))
    return (
        f"{test['test']} = {test['statistic']:.4g} on {degrees_of_freedom} degrees of freedom, "
        f"p = {test['p_value']:.3g}"
    )


def _details_of_curves(result: AnalysisFields) -> str:
    """Where the fitted curves differ most, and which doses the band covers."""
    lowest, highest = (Dose(end, result.unit, digits=DIGITS) for end in result.region)
    region = f"doses from {lowest} to {highest}, on a {result.scale} scale"
    if len(result.fits) == 1:
        return f"The confidence band is for the curve itself, at {region}."
    largest = max(result.comparisons, key=lambda comparison: comparison["max_difference"])
    name = contrast_name(largest["weights"]).replace(" - ", " minus ")
    lead = (
        f"The fitted {what_is_compared(result)} differ most at dose "
        f"{Dose(result.max_difference_dose, result.unit, digits=DIGITS)}, by "
        f"{result.max_difference:.4g}"
    )
    if len(result.comparisons) > 1:
        return f"{lead} ({name}). The confidence bounds cover {region}."
    return f"{lead}. The confidence bounds are for {name}, and cover {region}."


def _details_of_targets(result: AnalysisFields) -> list[str]:
    """Which target doses are missing or extrapolated, and which intervals are unbounded."""
    unit = "" if result.unit is None else f", in {result.unit}"
    lines = [f"Doses are on a {result.scale} scale{unit}."]
    for row in result.target_doses:
        if math.isnan(row["dose"]):
            lines.append(
                f"The fitted curve of {row['group']} has no {name_of_target_dose(row)}, because it "
                "has no plateau or does not reach that effect. Its ratios cannot be estimated."
            )
        elif row["extrapolated"]:
            lines.append(
                f"The {name_of_target_dose(row)} of {row['group']} lies outside the tested doses, "
                "and is an extrapolation."
            )
    are_ratios = is_dose_target(result.target)
    open_ends = [
        (contrast_name(row["weights"], ratio=are_ratios), row["open"]) for row in result.comparisons
    ]
    open_ends += [(row["group"], row["open"]) for row in result.target_doses]
    lines += [
        f"The interval of {name} is open at its {' and its '.join(ends)} end: the data give no "
        "bound there."
        for name, ends in open_ends
        if ends
    ]
    return list(dict.fromkeys(lines))


def _covariate_in_words(name: str, value: float | dict[str, float]) -> str:
    """A numeric covariate with its mean, or a factor with the share of each level."""
    if not isinstance(value, dict):
        return f"{name} = {value:.6g}"
    shares = ", ".join(f"{level}: {share:.0%}" for level, share in value.items())
    return f"{name} averaged over its levels ({shares})"


def details(result: AnalysisFields) -> list[str]:
    """The sentences that follow the verdict: how the data were read, fitted and compared."""
    if is_curve_target(result.target):
        lines = [_details_of_curves(result)]
    else:
        lines = _details_of_targets(result)
    if result.covariates:
        values = "; ".join(_covariate_in_words(*pair) for pair in result.covariates.items())
        lines.append(f"The curves are compared at the means of the covariates: {values}.")
    if result.candidates:
        lines.append(
            "Each group's estimates are from its shape with the lowest AIC, and the confidence "
            "bounds allow for all shapes that are consistent with the data. "
            f"{TESTS_NEED_ONE_SHAPE} So they are left out."
        )
    lines += [line for fit in result.fits for line in fit._lead()]
    if result.lack_of_fit:
        lines.append(f"Lack of fit: {_test_in_words(result.lack_of_fit)}.")
    if result.parallelism:
        lines.append(
            f"Test of sharing {', '.join(result.parallelism['shared'])} against separate curves: "
            f"{_test_in_words(result.parallelism)}. A large p-value does not show that the "
            "parameters are equal: see the intervals of their differences."
        )
    if result.experimental_unit:
        lines.append(
            f"The standard errors come from leaving out each of the {result.units} experimental "
            f"units ({result.experimental_unit}) in turn, and each curve is a mean over the units."
        )
    if result.dropped_rows:
        lines.append(f"Rows dropped for a missing value: {result.dropped_rows}.")
    return [*lines, *result.notes]
