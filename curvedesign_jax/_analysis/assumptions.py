"""What an analysis assumes: each check, whether it held, and what to pass if it did not."""

from typing import Any

import numpy as np

from .._formats.columns import listed
from .evidence import Evidence
from .model_checks import Test
from .noise_checks import unit_test, variance_test
from .outliers import has_single_rows

# A check fails below this p-value. An analysis makes up to five, so few ideal data fail any.
LEVEL = 0.01
# Standard deviations that differ by less than this factor change no verdict, however sure that is.
_HARMLESS = 1.25

Assumption = dict[str, Any]


def _checked(name: str, p: float | None, finding: str, held: bool | None = None) -> Assumption:
    """A check that was made. Its finding stands only if it failed."""
    held = bool(p is not None and p >= LEVEL) if held is None else held
    return {"name": name, "p_value": p, "held": held, "finding": "" if held else finding}


def _remark(
    name: str, finding: str, held: bool | None = None, p: float | None = None
) -> Assumption:
    """A check that could not be made, or whose fault the analysis allows for."""
    return {"name": name, "p_value": p, "held": held, "finding": finding}


def _equal_variance(evidence: Evidence) -> Assumption:
    if evidence.units is not None:
        return _remark("equal variance", "Not assumed: the units' own scatter gives the errors.")
    p, ratio, grows = variance_test(evidence)
    arms = evidence.regression.arms
    if not all(map(has_single_rows, arms)):
        advice = (
            "With n, the rows' errors are pooled. If they are estimates from a model, give --se "
            "with --n none (n=False), or --covariance, and each keeps its own. If they are plain "
            "means, try --variance power."
        )
    elif any(arm.noise.variance is not None for arm in arms):
        advice = 'Give --variance power (variance="power") to estimate how, or try another power.'
    elif grows:
        advice = (
            'It grows with the response: give --variance cv (variance="cv"), or --variance power '
            "to estimate how fast."
        )
    else:
        advice = (
            "Try --variance power, or name each row's own unit as --experimental-unit, whose "
            "errors need no equal variance."
        )
    if evidence.regression.pooled:
        advice += " If the groups differ in it, leave out --pooled."
    finding = f"The noise is not as equal as assumed (unequal variance, p = {p:.2g}). {advice}"
    return _checked("equal variance", p, finding, p >= LEVEL or ratio < _HARMLESS)


def _fit(evidence: Evidence, test: Test | None) -> Assumption:
    if test is None:
        return _remark(
            "lack of fit", "Not tested: it needs replicates, and more doses than parameters."
        )
    finding = (
        f"The curves do not fit the data (lack of fit, p = {test['p_value']:.2g}): try another "
        "model, or more shapes as --candidates."
    )
    if evidence.units is None and not evidence.seen.are_estimates:
        finding += (
            " Or the replicates are not independent, as when one tube is read several times: then "
            "name what was repeated as --experimental-unit (experimental_unit), which for tubes is "
            "the columns of group and dose."
        )
    return _checked("lack of fit", test["p_value"], finding)


def _dispersion(evidence: Evidence) -> Assumption:
    test = evidence.dispersion
    arms = evidence.regression.arms
    p = None if test is None else test["p_value"]
    if arms[0].noise.dispersed:
        factor = evidence.estimate.variances[0, 0]
        what = "overdispersed" if factor > 1 else "underdispersed"
        finding = (
            f"The data are {what}: they vary {factor:.3g} times as much as their family allows. "
            "The intervals allow for that dispersion; --dispersion 1 would not."
        )
        return _remark("dispersion", finding, True, p)
    if evidence.units is not None:
        return _remark("dispersion", "Not assumed: the units' own scatter gives the errors.", p=p)
    if test is None or not all(map(has_single_rows, arms)):
        return _remark("dispersion", "Not tested: it needs more rows of several events each.")
    finding = (
        f"The data are overdispersed: they vary {test['factor']:.3g} times as much as the model "
        f'allows (p = {p:.2g}). Give --dispersion estimate (dispersion="estimate").'
    )
    return _checked("dispersion", p, finding)


def _independence(evidence: Evidence) -> list[Assumption]:
    """A check for each column that looks like a plate, a run or a subject."""
    found = []
    columns = evidence.seen.other_columns
    for column, labels in columns.items():
        used = np.concatenate(evidence.rows)
        if len(set(labels[used])) == used.size or evidence.seen.are_estimates:
            continue
        name = f"independent rows within {column}"
        advice = f'give --experimental-unit {column} (experimental_unit="{column}")'
        p = unit_test(evidence.by_unit(labels))
        if p is None:
            finding = (
                f"Column {column!r} looks like an experimental unit, and the data cannot tell how "
                f"much its units differ. The intervals hold for these units alone: for others, "
                f"repeat the experiment and {advice}."
            )
            found.append(_remark(name, finding))
            continue
        p = min(p * len(columns), 1.0)
        finding = f"The rows of one {column!r} are not independent (p = {p:.2g}): {advice}."
        check = _checked(name, p, finding)
        if check["held"]:
            check["finding"] = (
                f"Column {column!r} looks like an experimental unit. If it is, {advice}."
            )
        found.append(check)
    return found


def _parallel(test: Test | None) -> Assumption:
    if test is None:
        finding = (
            "Not tested: these models are no shifts of one another, or cannot be fitted apart."
        )
        return _remark("parallelism", finding)
    finding = (
        f"The curves are not parallel (p = {test['p_value']:.2g}), so they have no relative "
        "potency: the ratio depends on the level. Compare the whole curves with --target curve."
    )
    return _checked("parallelism", test["p_value"], finding)


def _sharing(test: Test) -> Assumption:
    names = listed(test["shared"])
    finding = f"The data are against sharing {names} (p = {test['p_value']:.2g}): try without."
    return _checked(f"shared {names}", test["p_value"], finding)


def assumptions_of(
    evidence: Evidence,
    fit: Test | None,
    sharing: Test | None,
    parallel: Test | None,
    *,
    of_potency: bool,
) -> tuple[Assumption, ...]:
    """Every check that applies, from the tests of lack of fit, of sharing and of parallelism."""
    counted = [arm.family.is_counted for arm in evidence.regression.arms]
    found = []
    if all(arm.family.has_sigma for arm in evidence.regression.arms):
        found.append(_equal_variance(evidence))
    found.append(_fit(evidence, fit))
    if all(counted):
        found.append(_dispersion(evidence))
    if of_potency:
        found.append(_parallel(parallel))
    if sharing is not None and sharing["p_value"] != (parallel or {}).get("p_value"):
        found.append(_sharing(sharing))
    return (*found, *_independence(evidence))
