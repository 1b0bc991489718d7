"""An analysis in sentences."""

from typing import TYPE_CHECKING, Any

from .._formats.display import Dose
from .._problem.comparison import contrast_name, is_dose_target
from .settings import name_of_test

if TYPE_CHECKING:
    from .analysis import Analysis

SHOWN = {True: "yes", False: "not shown", None: ""}
# A check is named in the verdict if its p-value is below this.
NOTABLE = 0.01
_SUBJECTS = {"curve": "curves", "potency": "potencies", "target_dose": "target doses"}


def _listed(names: list[str]) -> str:
    return ", ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")


def _goal(row: dict[str, Any]) -> str:
    return f"ED{100 * row['level']:g}" if "level" in row else f"dose for effect {row['effect']:g}"


def _interval(result: "Analysis", row: dict[str, Any], unit: str | None = None) -> str:
    lower, upper = (Dose(row[end], unit, digits=4) for end in ("lower", "upper"))
    return f"{100 - 100 * result.alpha:g}% interval {lower} to {upper}"


def answer(result: "Analysis") -> str:
    """What the chosen test shows; for one group, what was estimated."""
    target = result.target if isinstance(result.target, str) else "function"
    if len(result.fits) == 1:
        if not result.target_doses:
            return f"One group, {result.fits[0].name}, was fitted, so there is nothing to compare."
        own = result.target_doses[0]
        return (
            f"The {_goal(own)} is {Dose(own['dose'], result.unit, digits=4)} "
            f"({_interval(result, own, result.unit)})."
        )
    how = (
        f"by {name_of_test(result.test, target, result.interval_method)} at level {result.alpha:g}"
    )
    factor = "a factor of " * is_dose_target(result.target)
    least = f"The smallest margin that the data support is {factor}{result.smallest_margin:.4g}"
    if not result.smallest_margin < float("inf"):
        least = (
            "They support no margin at all"
            if result.margin
            else "The data support no margin at all"
        )
    first, lead = result.comparisons[0], ""
    if factor and len(result.comparisons) == 1:
        name = contrast_name(first["weights"], ratio=True)
        lead = (
            f"The {_goal(first)} ratio {name} is {first['ratio']:.4g} "
            f"({_interval(result, first)}). "
        )
    if result.margin is None:
        return f"{lead}{least}, {how}."
    return (
        f"{lead}The data {'show' if result.similar else 'do not show'} that the "
        f"{_SUBJECTS.get(target, 'targets')} are similar within {factor or 'a margin of '}"
        f"{result.margin:g}, {how}. {least}."
    )


def _figures(test: dict[str, Any]) -> str:
    freedom = " and ".join(map(str, test["df"]))
    return (
        f"{test['test']} {test['statistic']:.4g} on {freedom} degrees of freedom, p = "
        f"{test['p_value']:.3g}"
    )


def doubts(result: "Analysis") -> list[str]:
    """The reasons not to take the answer at its word, each with the way out."""
    found = []
    if ends := [
        f"{fit.name}.{key}" for fit in result.fits for key, flag in fit.on_limit.items() if flag
    ]:
        found.append(
            f"But {_listed(ends)} ended on a limit, so this rests on the limit and not on the data "
            f"alone: set another with --limit {ends[0]}=LOWER,UPPER (limits, from Python)."
        )
    if separated := [fit.name for fit in result.fits if fit.separated]:
        found.append(
            f"The data of {_listed(separated)} show separation: the fit has no finite optimum, and "
            "standard errors can show nothing. Add doses where the response changes."
        )
    if result.interval_method == "wald" and (
        flagged := [fit.name for fit in result.fits if fit.flagged]
    ):
        what = "this band is" if result.target == "curve" else "these intervals are"
        found.append(
            f"The fit of {_listed(flagged)} is flagged, so {what} unreliable: use --band "
            "likelihood."
        )
    if (spread := result.dispersion) and spread["p_value"] < NOTABLE:
        found.append(
            f"The data are overdispersed: they vary {spread['factor']:.3g} times as much as the "
            f"model allows (overdispersion, p = {spread['p_value']:.2g}). The true intervals may "
            f"be {spread['factor'] ** 0.5:.2g} times as wide as these."
        )
    elif result.lack_of_fit and result.lack_of_fit["p_value"] < NOTABLE:
        found.append(
            "The curves do not fit the data (see the lack-of-fit test): try another model."
        )
    if result.parallelism and result.parallelism["p_value"] < NOTABLE:
        found.append(
            f"The data are against sharing {', '.join(result.parallelism['shared'])}: try without."
        )
    return found


def _of_curves(result: "Analysis") -> str:
    lower, upper = (Dose(end, result.unit) for end in result.region)
    where = f"on doses {lower} to {upper}, on a {result.scale} scale"
    if len(result.fits) == 1:
        return f"The band is for the curve itself, {where}."
    worst = max(result.comparisons, key=lambda each: each["max_difference"])
    name = contrast_name(worst["weights"]).replace(" - ", " minus ")
    which = f" ({name}). Bounds are" if len(result.comparisons) > 1 else f". Bounds are for {name},"
    return (
        "The fitted curves differ most at dose "
        f"{Dose(result.max_difference_dose, result.unit, digits=4)}, by "
        f"{result.max_difference:.6g}{which} {where}."
    )


def _of_targets(result: "Analysis") -> list[str]:
    unit = "" if result.unit is None else f", in {result.unit}"
    lines = [f"Doses are on a {result.scale} scale{unit}."]
    for row in result.target_doses:
        if row["dose"] != row["dose"]:
            lines.append(
                f"The fitted curve of {row['group']} has no {_goal(row)}, so neither has its ratio."
            )
        elif row["extrapolated"]:
            lines.append(
                f"The {_goal(row)} of {row['group']} lies outside the tested doses, and is an "
                "extrapolation."
            )
    for row in (*result.comparisons, *result.target_doses):
        if row.get("open"):
            name = (
                row["group"]
                if "group" in row
                else contrast_name(row["weights"], ratio=is_dose_target(result.target))
            )
            lines.append(
                f"The interval of {name} is open at its {' and its '.join(row['open'])} end: the "
                "data set no bound there."
            )
    return list(dict.fromkeys(lines))


def _covariate(name: str, value: Any) -> str:
    if not isinstance(value, dict):
        return f"{name} = {value:.6g}"
    return f"{name} in the shares " + ", ".join(
        f"{key} {share:.0%}" for key, share in value.items()
    )


def details(result: "Analysis") -> list[str]:
    """All else that is said in words."""
    lines = [_of_curves(result)] if result.target == "curve" else _of_targets(result)
    if result.covariates:
        values = "; ".join(_covariate(*each) for each in result.covariates.items())
        lines.append(
            f"The curves are compared at the same covariate values, their means: {values}."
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
    lines += [f"Rows dropped for a missing value: {result.dropped_rows}."] * (
        result.dropped_rows > 0
    )
    return [*lines, *result.notes]
