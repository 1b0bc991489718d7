"""An analysis in sentences."""

from typing import Any

from ..._curves.targets import is_curve_target
from ..._formats.files.table import listed
from ..._formats.output.display import Dose
from ..._problem.comparison import contrast_name, is_dose_target
from ..options.comparing import TESTS_NEED_ONE_SHAPE, name_of_test
from ..options.margins import margin_text
from ..records import ComparisonRecord, HypothesisTest, TargetDose
from .fields import AnalysisFields

SUBJECTS = {
    "curve": "curves",
    "placebo_adjusted": "placebo-adjusted curves",
    "potency": "potencies",
    "target_dose": "target doses",
}


def name_of_goal(row: ComparisonRecord | TargetDose) -> str:
    """What a row of a dose target is of."""
    if "level" in row:
        return f"ED{100 * row['level']:g}"
    return f"dose for effect {row['effect']:g}" if "effect" in row else "equipotent dose"


def _interval(
    result: AnalysisFields, row: ComparisonRecord | TargetDose, unit: str | None = None
) -> str:
    lower, upper = (Dose(end, unit, digits=4) for end in (row["lower"], row["upper"]))
    return f"{100 - 100 * result.alpha:g}% interval {lower} to {upper}"


def answer(result: AnalysisFields) -> str:
    """What the chosen test shows; for one group, what was estimated."""
    target = result.target if isinstance(result.target, str) else "function"
    if len(result.fits) == 1:
        if not result.target_doses:
            return f"One group, {result.fits[0].name}, was fitted, so there is nothing to compare."
        own = result.target_doses[0]
        return (
            f"The {name_of_goal(own)} is {Dose(own['dose'], result.unit, digits=4)} "
            f"({_interval(result, own, result.unit)})."
        )
    how = (
        f"by {name_of_test(result.test, target, result.interval_method)} at level {result.alpha:g}"
    )
    if result.candidates:
        how += f", whichever of the {len({x['model'] for x in result.candidates})} shapes is true"
    factor = "a factor of " if is_dose_target(result.target) else ""
    least = f"The smallest margin that the data support is {factor}{result.smallest_margin:.4g}"
    if not result.smallest_margin < float("inf"):
        least = (
            "They support no margin at all"
            if result.margin
            else "The data support no margin at all"
        )
    first = result.comparisons[0]
    lead = ""
    if factor and len(result.comparisons) == 1:
        name = contrast_name(first["weights"], ratio=True)
        lead = (
            f"The {name_of_goal(first)} ratio {name} is {first['ratio']:.4g} "
            f"({_interval(result, first)}). "
        )
        if first["ratio"] != first["ratio"]:
            lead = (
                f"There is no ratio {name}, since one of the curves has no {name_of_goal(first)}. "
            )
    if result.margin is None:
        return f"{lead}{least}, {how}."
    within = "" if isinstance(result.margin, tuple) and factor else factor or "a margin of "
    claim = (
        f"that the {SUBJECTS.get(target, 'targets')} are similar within "
        f"{within}{margin_text(result.margin)}"
    )
    if result.tests[result.test].similar and result._failed:
        checks = listed(each["name"] for each in result._failed)
        return (
            f"{lead}The data do not show {claim}, because a check failed: {checks}. The test "
            "alone, "
            f"{how}, would have shown it."
        )
    return f"{lead}The data {'show' if result.similar else 'do not show'} {claim}, {how}. {least}."


def _figures(test: HypothesisTest) -> str:
    degrees_of_freedom = " and ".join(map(str, test["df"]))
    return (
        f"{test['test']} {test['statistic']:.4g} on {degrees_of_freedom} degrees of freedom, p = "
        f"{test['p_value']:.3g}"
    )


def caveats(result: AnalysisFields) -> list[str]:
    """The reasons not to take the answer at its word, each with the way out."""
    found = []
    ends = [
        f"{fit.name}.{key}" for fit in result.fits for key, flag in fit.on_limit.items() if flag
    ]
    if ends:
        found.append(
            f"But {listed(ends)} ended on a limit, so this rests on the limit and not on the data "
            f"alone: set another with --limit {ends[0]}=LOWER,UPPER (limits, from Python)."
        )
    if separated := [fit.name for fit in result.fits if fit.separated]:
        found.append(
            f"The data of {listed(separated)} show separation: the fit has no finite optimum, and "
            "standard errors can show nothing. Add doses where the response changes."
        )
    if result.interval_method == "wald" and (
        flagged := [fit.name for fit in result.fits if fit.flagged]
    ):
        what = "this band is" if is_curve_target(result.target) else "these intervals are"
        found.append(
            f"The fit of {listed(flagged)} is flagged, so {what} unreliable: use --band likelihood."
        )
    found += [each["finding"] for each in result._failed]
    unchecked = [
        fit for fit in result.fits if fit.doses.size <= len(fit.estimated) - len(fit.covariates)
    ]
    if unchecked and not result.candidates and not result.lack_of_fit:
        advice = (
            "give --candidates (candidates, from Python)"
            if result._allows_candidates
            else "test more doses"
        )
        found.append(
            f"But {unchecked[0].doses.size} doses cannot check the shape of the curve of "
            f"{listed(fit.name for fit in unchecked)}: it passes through every mean, right or "
            "wrong, and between the doses all rests on the model. If the shape is in doubt, "
            f"{advice}."
        )
    if any(fit.dispersion for fit in result.fits):
        found += [each["finding"] for each in result.assumptions if each["name"] == "dispersion"]
    if result.outliers:
        rows = listed(each["row"] for each in result.outliers)
        if result.outliers[0]["dropped"]:
            found.append(f"Outliers were dropped, in these rows: {rows}.")
        else:
            found.append(
                f"These rows look like outliers, and were kept: {rows}. To leave them out, give "
                '--outliers drop (outliers="drop").'
            )
    return found


def _of_curves(result: AnalysisFields) -> str:
    lower, upper = (Dose(end, result.unit, digits=4) for end in result.region)
    where = f"on doses {lower} to {upper}, on a {result.scale} scale"
    if len(result.fits) == 1:
        return f"The band is for the curve itself, {where}."
    worst = max(result.comparisons, key=lambda each: each["max_difference"])
    name = contrast_name(worst["weights"]).replace(" - ", " minus ")
    which = f" ({name}). Bounds are" if len(result.comparisons) > 1 else f". Bounds are for {name},"
    return (
        f"The fitted {SUBJECTS[str(result.target)]} differ most at dose "
        f"{Dose(result.max_difference_dose, result.unit, digits=4)}, by "
        f"{result.max_difference:.4g}{which} {where}."
    )


def _of_targets(result: AnalysisFields) -> list[str]:
    unit = "" if result.unit is None else f", in {result.unit}"
    lines = [f"Doses are on a {result.scale} scale{unit}."]
    for row in result.target_doses:
        if row["dose"] != row["dose"]:
            lines.append(
                f"The fitted curve of {row['group']} has no {name_of_goal(row)}, so neither has "
                "its ratio: it has no plateau, or does not reach that effect."
            )
        elif row["extrapolated"]:
            lines.append(
                f"The {name_of_goal(row)} of {row['group']} lies outside the tested doses, and is "
                "an extrapolation."
            )
    of_ratios = is_dose_target(result.target)
    open_ends = [
        (contrast_name(x["weights"], ratio=of_ratios), x["open"]) for x in result.comparisons
    ]
    open_ends += [(x["group"], x["open"]) for x in result.target_doses]
    lines += [
        f"The interval of {name} is open at its {' and its '.join(ends)} end: the data give no "
        "bound there."
        for name, ends in open_ends
        if ends
    ]
    return list(dict.fromkeys(lines))


def _covariate(name: str, value: Any) -> str:
    if not isinstance(value, dict):
        return f"{name} = {value:.6g}"
    return f"{name} in the shares " + ", ".join(
        f"{key} {share:.0%}" for key, share in value.items()
    )


def details(result: AnalysisFields) -> list[str]:
    """All else that is said in words."""
    lines = [_of_curves(result)] if is_curve_target(result.target) else _of_targets(result)
    if result.covariates:
        values = "; ".join(_covariate(*each) for each in result.covariates.items())
        lines.append(
            f"The curves are compared at the same covariate values, their means: {values}."
        )
    if result.candidates:
        lines.append(
            "The estimates are those of each group's shape with the least AIC, and the bounds "
            "allow for every shape that the data leave standing. "
            f"{TESTS_NEED_ONE_SHAPE} So they are left out."
        )
    lines += [line for each in result.fits for line in each._lead()]
    if result.lack_of_fit:
        lines.append(f"Lack of fit: {_figures(result.lack_of_fit)}.")
    if result.parallelism:
        lines.append(
            f"Shared {', '.join(result.parallelism['shared'])} against separate curves: "
            f"{_figures(result.parallelism)}. A large p does not show that they are equal: see the "
            "intervals of their differences."
        )
    if result.experimental_unit:
        lines.append(
            f"The errors come from leaving out each of the {result.units} experimental units "
            f"({result.experimental_unit}) in turn, and the curves are their means."
        )
    if result.dropped_rows:
        lines.append(f"Rows dropped for a missing value: {result.dropped_rows}.")
    return [*lines, *result.notes]
