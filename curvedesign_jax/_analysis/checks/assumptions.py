"""What an analysis assumes: each check, whether it held, and what to pass if it did not."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from ..._formats.files.table import listed
from ..contrasts import Comparison
from ..fitting.fitted_groups import FittedGroups
from ..fitting.outliers import has_single_rows
from ..fitting.parallel import shape_parameters
from ..options.comparing import CompareOptions
from ..options.margins import margin_text
from ..records import Check, HypothesisTest, SharingTest
from .allowed_options import AllowedOptions
from .columns import ColumnTest, Contrast, column_test, contrasts_to_check
from .models import known_shape_tests, lack_of_fit, parallel_test, sharing_test
from .slopes import LEVELS, potency_drift, slope_parameter, slope_ratios
from .variance import variance_test

# A check fails below this p-value. An analysis makes up to four, so few ideal data fail any.
LEVEL = 0.01
# The same for all unused columns together. It is higher since a column often has few values.
_COLUMNS_LEVEL = 0.025
# Below this p-value for the curves, they may misfit enough to be taken for a column's effect.
_MAY_MISFIT = 0.05
# Standard deviations that differ by less than this factor change no verdict, however sure that is.
_HARMLESS = 1.25


class Checks(NamedTuple):
    """The tests of lack of fit and of sharing, every check that applies, and notes from those."""

    lack_of_fit: HypothesisTest | None
    sharing: SharingTest | None
    assumptions: tuple[Check, ...]
    notes: list[str]


def _checked(name: str, p: float | None, finding: str, held: bool | None = None) -> Check:
    """A check that was made. Its finding stands only if it failed."""
    held = bool(p is not None and p >= LEVEL) if held is None else held
    return {"name": name, "p_value": p, "held": held, "finding": "" if held else finding}


def _remark(name: str, finding: str, held: bool | None = None, p: float | None = None) -> Check:
    """A check that could not be made, or whose fault the analysis allows for."""
    return {"name": name, "p_value": p, "held": held, "finding": finding}


def _variance_advice(fitted: FittedGroups, allowed: AllowedOptions, grows: bool) -> list[str]:
    arms = fitted.regression.arms
    advice = []
    if not all(map(has_single_rows, arms)):
        advice.append("With n, the rows' errors are pooled.")
        if allowed.allows_estimates:
            advice.append(
                "If they are estimates from a model, give --se with --n none (n=False), or "
                "--covariance, and each keeps its own."
            )
        if allowed.allows_variance:
            advice.append("If they are plain means, try --variance power.")
    elif any(arm.noise.variance is not None for arm in arms) and allowed.allows_variance:
        advice.append(
            'Give --variance power (variance="power") to estimate how, or try another power.'
        )
    elif grows and allowed.allows_variance:
        advice.append(
            'It grows with the response: give --variance cv (variance="cv"), or --variance power '
            "to estimate how fast."
        )
    else:
        advice.append(
            "Try --variance power."
            if allowed.allows_variance
            else "If a background was subtracted, analyse the responses as they were read."
        )
        if allowed.allows_units:
            advice.append(
                "Errors need no equal variance if each row's own unit is named as "
                "--experimental-unit."
            )
    if fitted.regression.pooled:
        advice.append("If the groups differ in it, leave out --pooled.")
    return advice


def _equal_variance(fitted: FittedGroups, allowed: AllowedOptions, suspects: list[str]) -> Check:
    """`suspects` are the unused columns that explain part of the residuals."""
    if fitted.units is not None:
        return _remark("equal variance", "Not assumed: the units' own scatter gives the errors.")
    p, ratio, grows = variance_test(fitted)
    if p >= LEVEL or ratio < _HARMLESS:
        return _checked("equal variance", p, "", held=True)
    advice = " ".join(_variance_advice(fitted, allowed, grows))
    for column in suspects[:1]:
        advice += f" Or it comes from column {column!r}"
        if allowed.allows_unit(fitted.observations.other_columns[column]):
            advice += f": if that is what was repeated, give --experimental-unit {column}"
        advice += "."
    finding = f"The noise is not as equal as assumed (unequal variance, p = {p:.2g}). {advice}"
    return _checked("equal variance", p, finding, held=False)


def _fit(fitted: FittedGroups, allowed: AllowedOptions, test: HypothesisTest | None) -> Check:
    if test is None:
        return _remark(
            "lack of fit", "Not tested: it needs replicates, and more doses than parameters."
        )
    lead = f"The curves do not fit the data (lack of fit, p = {test['p_value']:.2g})"
    if test["p_value"] < LEVEL and fitted.tested and fitted.separate is not None:
        apart = lack_of_fit(fitted.separate)
        if apart is not None and apart["p_value"] >= LEVEL:
            finding = f"{lead} while they share {listed(fitted.tested)}. Separate curves do."
            return _checked("lack of fit", test["p_value"], finding)
    advice = "try another model"
    if fitted.candidates is not None:
        advice = "give more shapes as --candidates"
    elif allowed.allows_candidates:
        advice += ", or several shapes as --candidates in its place"
    finding = f"{lead}: {advice}."
    if fitted.units is None and allowed.allows_tubes:
        finding += (
            " Or the replicates are not independent, as when one tube is read several times: then "
            "name what was repeated as --experimental-unit (experimental_unit), which for tubes is "
            "the columns of group and dose."
        )
    return _checked("lack of fit", test["p_value"], finding)


def _dispersion(fitted: FittedGroups) -> Check:
    test = fitted.dispersion
    arms = fitted.regression.arms
    p = None if test is None else test["p_value"]
    if arms[0].noise.dispersed:
        factor = fitted.estimate.variances[0, 0]
        what = "overdispersed" if factor > 1 else "underdispersed"
        finding = (
            f"The data are {what}: they vary {factor:.3g} times as much as their family allows. "
            "The intervals allow for that dispersion; --dispersion 1 would not."
        )
        return _remark("dispersion", finding, True, p)
    if fitted.units is not None:
        return _remark("dispersion", "Not assumed: the units' own scatter gives the errors.", p=p)
    if test is None or not all(map(has_single_rows, arms)):
        return _remark("dispersion", "Not tested: it needs more rows of several events each.")
    finding = (
        f"The data are overdispersed: they vary {test['factor']:.3g} times as much as the model "
        f'allows (p = {p:.2g}). Give --dispersion estimate (dispersion="estimate").'
    )
    return _checked("dispersion", p, finding)


def _column(
    fitted: FittedGroups, allowed: AllowedOptions, column: str, test: ColumnTest, *, misfits: bool
) -> Check:
    """The check of an unused column, whose p-values allow for the number of columns."""
    name = f"independent rows within {column}"
    labels = fitted.observations.other_columns[column]
    has_effect = test.effect is not None and test.effect < LEVEL
    if test.follows == "group":
        finding = (
            f"Column {column!r} changes only with the group, so its effect cannot be told from "
            "theirs. If it is a plate or a run, the intervals hold for those alone."
        )
        return _remark(name, finding)
    if test.follows == "dose" and misfits:
        finding = (
            f"Column {column!r} changes only with the group and the dose, so its effect cannot be "
            "told from a misfit of the curves."
        )
        return _remark(name, finding if has_effect else "")
    p = test.interaction
    differs = p is not None and p < _COLUMNS_LEVEL
    if not (differs or has_effect):
        return _remark(name, "", None if p is None else True, p)
    advice = []
    if allowed.allows_unit(labels):
        instead = "" if fitted.units is None else " in place of the present unit"
        advice.append(
            f"If it is what was repeated, give --experimental-unit {column} "
            f'(experimental_unit="{column}"){instead}.'
        )
    if differs:
        what = "comparison" if len(fitted.rows) > 1 else "curve"
        lead = (
            f"The {what} differs between the values of column {column!r} (p = {p:.2g}), so the "
            "rows with one value are not independent."
        )
        other = "Otherwise, analyse" if advice else "Analyse"
        advice.append(f"{other} its values apart, or leave out any rows that do not belong.")
        return _checked(name, p, " ".join([lead, *advice]), held=False)
    lead = f"Column {column!r} explains part of the residuals (p = {test.effect:.2g})"
    if p is None:
        lead += ", and the data cannot tell whether it changes the comparison."
    else:
        lead += ", but the result does not differ clearly between its values."
    if allowed.allows_covariate(labels):
        advice.append(f"As a covariate, factor({column}) may narrow the intervals.")
    advice.append("If it marks rows that do not belong, such as blank wells, leave those out.")
    return _remark(name, " ".join([lead, *advice]), None if p is None else True, p)


def _columns(
    fitted: FittedGroups,
    allowed: AllowedOptions,
    contrasts: Callable[[], list[Contrast]],
    fit_p_value: float,
) -> dict[str, Check]:
    """A check for each unused column whose values are shared by several rows.

    `fit_p_value` is the least of the tests of the curves themselves.
    """
    may_misfit = fit_p_value < _MAY_MISFIT
    columns = fitted.observations.other_columns
    if not columns or fitted.observations.are_estimates:
        return {}
    tests = {
        column: test
        for column, labels in columns.items()
        if (test := column_test(fitted, labels, contrasts, free_means=may_misfit)) is not None
    }
    for field in ("effect", "interaction"):
        made = {key: p for key, test in tests.items() if (p := getattr(test, field)) is not None}
        for key, p in made.items():
            adjusted: dict[str, Any] = {field: min(p * len(made), 1.0)}
            tests[key] = tests[key]._replace(**adjusted)
    return {
        column: _column(fitted, allowed, column, test, misfits=fit_p_value < LEVEL)
        for column, test in tests.items()
    }


_NO_POTENCY = (
    "so they have no relative potency: the ratio depends on the level. Compare the whole curves "
    "with --target curve, and a margin in the unit of the response."
)


def _parallel(
    fitted: FittedGroups, curves: Comparison, options: CompareOptions, test: SharingTest | None
) -> Check:
    if test is None:
        finding = (
            "Not tested: these models are no shifts of one another, or cannot be fitted apart."
        )
        return _remark("parallelism", finding)
    p = test["p_value"]
    figures = ""
    drift = potency_drift(fitted, curves, options) if p >= LEVEL and test["shared"] else None
    if drift is not None and drift.p_value < LEVEL:
        p = drift.p_value
        ratios = zip(drift.ratios, LEVELS, strict=True)
        ends = " and ".join(f"{ratio:.3g} at the ED{100 * level:g}" for ratio, level in ratios)
        figures = f" within the units; the ratio {drift.name} is {ends}"
    finding = f"The curves are not parallel (p = {p:.2g}{figures}), {_NO_POTENCY}"
    return _checked("parallelism", p, finding)


def _equivalent_slopes(
    fitted: FittedGroups,
    curves: Comparison,
    options: CompareOptions,
    slope: tuple[str, int],
    margin: tuple[float, float],
) -> Check:
    """Parallelism by two one-sided tests of each ratio of slopes."""
    lead = f"that the slopes are equivalent within {margin_text(margin)}"
    if (ratios := slope_ratios(fitted, curves, options, slope)) is None:
        finding = f"The data do not show {lead}: they are too few for separate curves."
        return _remark("parallelism", finding, False)
    outside = [each for each in ratios if not margin[0] < each.lower <= each.upper < margin[1]]
    figures = listed(
        f"{each.name} is {each.ratio:.3g} ({100 - 200 * options.alpha:g}% interval "
        f"{each.lower:.3g} to {each.upper:.3g})"
        for each in outside or ratios
    )
    if outside:
        finding = (
            f"The data do not show {lead}: their ratio {figures}. The curves are not parallel, or "
            "the assay needs more replicates to show that they are."
        )
        return _remark("parallelism", finding, False)
    return _remark("parallelism", f"The data show {lead}: their ratio {figures}.", True)


def _sharing(test: SharingTest, fitted: FittedGroups) -> Check:
    names = listed(test["shared"])
    p = test["p_value"]
    if set(test["shared"]) <= set(fitted.tested):
        finding = f"The data are against sharing {names} (p = {p:.2g}): try without."
        return _checked(f"shared {names}", p, finding)
    finding = f"The curves differ in {names} (p = {p:.2g}), {_NO_POTENCY}"
    return _checked(f"equal {names}", p, finding)


def _shape_checks(
    fitted: FittedGroups,
    curves: Comparison,
    options: CompareOptions,
    sharing: SharingTest | None,
) -> list[Check]:
    """Parallelism, for a potency; and the test of any shared parameters that it does not cover."""
    found = []
    rest = sharing
    if options.slope_margin is not None:
        slope = slope_parameter(fitted)
        found.append(_equivalent_slopes(fitted, curves, options, slope, options.slope_margin))
        names = dict.fromkeys([*(shape_parameters(fitted) or ()), *fitted.tested])
        rest = parallel_test(fitted, curves, options, [x for x in names if x != slope[0]])
    elif options.target_name == "potency" and len(fitted.rows) > 1:
        shape = shape_parameters(fitted)
        parallel: SharingTest | None
        if sharing is not None and set(shape or ()) == set(fitted.regression.shared):
            parallel, rest = sharing, None
        else:
            parallel = parallel_test(fitted, curves, options, shape)
        found.append(_parallel(fitted, curves, options, parallel))
    if rest is not None and rest["shared"]:
        found.append(_sharing(rest, fitted))
    return found


def _known_shapes(fitted: FittedGroups) -> list[Check]:
    """A failed check for each known parameter of the shape in which the groups differ."""
    tests = known_shape_tests(fitted)
    return [
        _checked(
            f"equal {name}",
            p * len(tests),
            f"The curves differ in {name}, which is held in some of them, {_NO_POTENCY}",
        )
        for name, p in tests.items()
        if p * len(tests) < LEVEL
    ]


def run_checks(
    fitted: FittedGroups,
    curves: Comparison,
    compared: Comparison,
    options: CompareOptions,
    allowed: AllowedOptions,
) -> Checks:
    """Every check that applies. `compared` is the comparison that gives the verdict."""
    sharing = sharing_test(fitted, curves, options)
    shape_checks = _shape_checks(fitted, curves, options, sharing)
    if options.target_name == "potency" and len(fitted.fits) > 1:
        shape_checks += _known_shapes(fitted)
    # A difference of slopes that their margin accepts must not fail as a lack of fit.
    tested_fit = fitted if options.slope_margin is None else fitted.separate or fitted
    fit = lack_of_fit(tested_fit)

    parallel_in = []
    if options.target_name == "potency" and shape_checks and all(x["held"] for x in shape_checks):
        shared = fitted.regression.shared
        parallel_in = [name for name in shape_parameters(fitted) or () if name not in shared]
    # Most tables have no column to test, and need no gradients.
    contrasts = functools.cache(lambda: contrasts_to_check(fitted, compared, parallel_in))
    fit_p_value = min((test["p_value"] for test in (fit, sharing) if test), default=1.0)
    columns = _columns(fitted, allowed, contrasts, fit_p_value)

    arms = fitted.regression.arms
    found = []
    if all(arm.family.has_sigma for arm in arms):
        suspects = [column for column, x in columns.items() if x["held"] and x["finding"]]
        found.append(_equal_variance(fitted, allowed, suspects))
    found.append(_fit(tested_fit, allowed, fit))
    if all(arm.family.is_counted for arm in arms):
        found.append(_dispersion(fitted))
    notes = [x["finding"] for x in shape_checks if x["held"]]
    notes += [x["finding"] for x in columns.values() if x["held"] is not False]
    return Checks(fit, sharing, (*found, *shape_checks, *columns.values()), [x for x in notes if x])
