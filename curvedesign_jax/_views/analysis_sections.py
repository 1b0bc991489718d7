"""The parts of a report that are about an analysis."""

import collections
from typing import Any

import numpy as np

from .._analysis.options.comparing import TESTS_NEED_ONE_SHAPE
from .._analysis.options.margins import margin_ends
from .._analysis.results.analysis import Analysis
from .._analysis.results.fields import SIMILAR_IN_WORDS, UnitRatio
from .._analysis.results.fit import Fit
from .._analysis.results.wording import SUBJECTS, name_of_goal
from .._curves.families import FAMILIES
from .._curves.model import own_mean
from .._curves.shape import gives_response, shape_of
from .._curves.targets import is_curve_target
from .._formats.output.display import Dose, cell
from .._problem.comparison import contrast_name, is_dose_target
from .._version import __version__
from . import analysis_plots as plots
from .sections import Section, as_json, figure

_MOST_ROWS = 100
_DIGITS = 4
_SETTINGS = [
    "test",
    "margin",
    "alpha",
    "region",
    "shared",
    "compare",
    "target",
    "levels",
    "effects",
    "scale",
    "unit",
    "interval_method",
    "pooled",
    "covariates",
    "replicates",
    "seed",
    "dropped_rows",
    "unused_rows",
]
_EXPLAINED = {
    True: "The band holds the true difference at every dose at once, and shows similarity if it "
    "lies within the margin. The pointwise bounds and the bootstrap test ask only about the "
    "largest difference, and so are more powerful.",
    False: "The intervals hold all the true values at once, and show similarity if they lie within "
    "the margin. The one-sided bounds ask only whether each is within it, and so are more "
    "powerful.",
}


def is_assay(result: Analysis) -> bool:
    """Whether the data are a laboratory's: a potency is compared, or the doses are dilutions."""
    return result.target == "potency" or result.scale == "log"


def kind_of(result: Analysis) -> str:
    """The first words of the page's title."""
    if result.target == "potency":
        return "Relative potency assay" if len(result.fits) > 1 else "Potency assay"
    return "Analysis of an assay" if is_assay(result) else "Analysis of a trial"


def _readable(rows: list[dict[str, Any]], unit: str | None) -> list[dict[str, Any]]:
    """A table without its empty columns, and with no more digits than a reader needs."""

    def shortened(value: object) -> object:
        if not isinstance(value, float) or np.isnan(value):
            return value
        has_unit = isinstance(value, Dose) and unit is not None and value.text.endswith(unit)
        return Dose(value, unit if has_unit else None, digits=_DIGITS)

    filled = [key for key in rows[0] if any(cell(row[key]) for row in rows)]
    return [{key: shortened(row[key]) for key in filled} for row in rows]


def _ratios_by_unit(result: Analysis) -> list[Section]:
    """The ratio in each experimental unit alone, above the combined one."""
    if not result._ratios_by_unit:
        return []
    name = str(result.experimental_unit)
    combined = [UnitRatio(f"all {result.units} combined", each) for each in result.comparisons]
    rows = []
    for unit, each in (*result._ratios_by_unit, *combined):
        what = "cannot be fitted alone"
        if each is not None:
            what = f"{name_of_goal(each)}, {contrast_name(each['weights'], ratio=True)}"
        # A unit's column may have any name, so it must not take the place of one of the others.
        row = {f"{name} ": unit, "comparison": what}
        rows.append(row | {key: each and each.get(key) for key in ("ratio", "lower", "upper")})
    text = (
        f"Each {name} is fitted alone, and its interval comes from the scatter within it. The "
        "combined interval comes from the differences between them, and it alone gives the verdict."
    )
    subject = "potency" if result.target == "potency" else "ratio"
    return [Section(f"The {subject} by {name}", [text], [rows])]


def _analysis_figures(result: Analysis) -> list[tuple[str, str]]:
    means = (
        "mean at each dose, adjusted for the covariates,"
        if result.covariates
        else "mean at each dose"
    )
    caption = f"The {means} with its standard error, and the fitted curves."
    if result.candidates:
        caption += " Thin lines are the other shapes that are consistent with the data."
    figures = [figure(caption, plots.fits, result)]
    if is_dose_target(result.target):
        height = min(1.4 + 0.25 * len(result.comparisons), 10)
        figures.append(
            figure(
                "Each comparison with its simultaneous confidence interval.",
                plots.ratios,
                result,
                height=height,
            )
        )
    else:
        figures.append(
            figure(
                "The difference of the fitted curves, with its simultaneous confidence band.",
                plots.band,
                result,
            )
        )
    if result.experimental_unit:
        caption = f"The mean at each dose, with a line for each {result.experimental_unit}."
        figures.insert(1, figure(caption, plots.by_unit, result))
    caption = (
        "The residuals. Under the right model about 95% lie between the dotted lines, with no "
        "pattern."
    )
    return [*figures, figure(caption, plots.residuals, result)]


def _hypotheses(result: Analysis) -> list[str]:
    if result.margin is None:
        return [
            "No margin was given, so nothing is tested. The smallest that the data support is "
            "shown."
        ]
    ratios = is_dose_target(result.target)
    lower, upper = margin_ends(result.margin, ratios)
    names = list(
        dict.fromkeys(contrast_name(x["weights"], ratio=ratios) for x in result.comparisons)
    )
    which = names[0] if len(names) == 1 else f"one of the {len(names)} comparisons"
    subject = (
        SUBJECTS.get(result.target, "targets") if isinstance(result.target, str) else "targets"
    )
    where = ""
    if is_curve_target(result.target):
        first, last = (Dose(end, result.unit) for end in result.region)
        where = f", at some dose from {first} to {last}"
    return [
        f"Null hypothesis: for the {subject}, {which} is at most {lower:g} or at least "
        f"{upper:g}{where}.",
        "Alternative, which is similarity: it lies between those limits throughout. The level is "
        f"{result.alpha:g}.",
    ]


def _equation(fit: Fit) -> str:
    shape = shape_of(fit.model)
    mean = own_mean(fit.model)
    text = "a Python function" if mean is None else mean.study.get("formula")
    covariates = dict.fromkeys(name.partition("[")[0] for name in fit.covariates)
    terms = [text or (shape.equation if shape else ""), *(f"effect of {x}" for x in covariates)]
    family = FAMILIES[fit.family]
    left = family.response_name
    if family.link_name and not gives_response(fit.model):
        left = f"{family.link_name}({left})"
    return f"{left} = {' + '.join(terms)}"


def _models(result: Analysis) -> list[dict[str, Any]]:
    if not result.candidates:
        return [{"group": fit.name, "model, at the dose t": _equation(fit)} for fit in result.fits]
    shapes = {each["model"]: _equation(each["fit"]) for each in result.candidates}
    return [{"candidate": name, "model, at the dose t": text} for name, text in shapes.items()]


def _subjects(result: Analysis) -> list[dict[str, Any]]:
    missing = collections.Counter(result._missing)
    rows = []
    for fit, points in zip(result.fits, result._points, strict=True):
        places = {dose: k for k, dose in enumerate(fit.doses.tolist())}
        for dose in sorted({*places, *(x for name, x in missing if name == fit.name)}):
            k = places.get(dose)
            row: dict[str, Any] = {"group": fit.name, "dose": Dose(dose, result.unit)}
            count = 0.0 if k is None else float(fit.counts[k])
            if fit.from_estimates:
                row["standard error"] = count**-0.5 if count else None
            else:
                row["observations" if is_assay(result) else "subjects"] = (
                    int(count) if count.is_integer() else count
                )
            row["missing"] = missing[fit.name, dose]
            row["mean response"] = None if k is None else float(fit.means[k])
            if any(each.adjusted is not None for each in result._points):
                means = fit.means if points.adjusted is None else points.adjusted
                row["adjusted mean"] = None if k is None else float(means[k])
            rows.append(row)
    return rows


def _at_tested_doses(result: Analysis) -> list[dict[str, Any]]:
    band = result.band
    tested = np.isin(band.doses, np.concatenate([fit.doses for fit in result.fits]))
    edges = zip(*map(np.atleast_2d, (band.difference, band.lower, band.upper)), strict=True)
    return [
        {"comparison": contrast_name(each["weights"]), "dose": Dose(band.doses[k], result.unit)}
        | dict(zip(("difference", "lower", "upper"), (float(x[k]) for x in own), strict=True))
        for each, own in zip(result.comparisons, edges, strict=True)
        for k in np.flatnonzero(tested)
    ]


def _on_the_shape(result: Analysis) -> Section:
    heading = "How the verdict depends on the shape"
    if not result.candidates:
        check = next(each for each in result.assumptions if each["name"] == "lack of fit")
        observations = (
            "The data cannot test that."
            if check["held"] is None
            else "The test of lack of fit sees only the tested doses."
        )
        text = f"The verdict takes each group's model as true. {observations}"
        if result._allows_candidates:
            text += (
                " For a verdict that holds under any of several shapes, analyse with "
                "`--candidates`."
            )
        return Section(heading, [text])
    text = "The verdict holds whichever candidate is true, and each group may have another."
    if not result._tests_by_shape:
        return Section(heading, [text])
    names = dict.fromkeys(each["model"] for each in result.candidates)
    rows = [
        {"if every group had the shape": name, "lower": test.lower, "upper": test.upper}
        | {"smallest margin": test.smallest_margin, "similar": SIMILAR_IN_WORDS[test.similar]}
        | {
            "standing": "yes"
            if all(x["standing"] for x in result.candidates if x["model"] == name)
            else "no"
        }
        for name, test in zip(names, result._tests_by_shape, strict=True)
    ]
    more = "The table shows what each shape alone would give, with the same critical value."
    return Section(heading, [f"{text} {more}"], [rows])


def of_analysis(result: Analysis) -> list[Section]:
    """The whole page."""
    record = result.to_dict()
    settings = {"models": {f["name"]: f.get("model", f.get("formula")) for f in record["fits"]}}
    settings |= {key: record[key] for key in _SETTINGS if record[key] not in (None, {})}
    explanation = (
        TESTS_NEED_ONE_SHAPE if result.candidates else _EXPLAINED[is_curve_target(result.target)]
    )
    explanation += " A margin that is not shown is no evidence of a difference."
    verdict, *details = result._lead()
    tables = result._named_tables()
    checks = [
        row | {"finding": each["finding"]}
        for row, each in zip(tables.pop("The checks", ()), result.assumptions, strict=True)
    ]
    first = [tables.pop("The comparisons")] if "The comparisons" in tables else []
    found = [
        Section("", [verdict], first),
        *_ratios_by_unit(result),
        Section("The checks", tables=[checks] if checks else []),
    ]
    compares = len(result.fits) > 1
    hypotheses = _hypotheses(result) if compares else []
    found.append(Section("The hypotheses and the models", hypotheses, [_models(result)]))
    found.append(Section("Plots", figures=_analysis_figures(result)))
    if (
        compares
        and is_curve_target(result.target)
        and 0 < len(rows := _at_tested_doses(result)) <= _MOST_ROWS
    ):
        text = "The intervals are those of the simultaneous band."
        found.append(Section("The difference at each tested dose", [text], [rows]))
    found.append(_on_the_shape(result))
    for heading, table in tables.items():
        found.append(Section(heading, [explanation] if heading == "The tests" else [], [table]))
    found.append(Section("How the data were read and fitted", details))
    if len(rows := _subjects(result)) <= _MOST_ROWS:
        found.append(Section("The data", tables=[rows]))
    origin = "The data were not read from a file."
    if result.source:
        origin = f"Input file: `{result.source['file']}`, SHA-256 `{result.source['sha256']}`."
    record = {"options": record["options"], "in effect": settings}
    lines = [origin, f"Analysed with curvedesign_jax {__version__}."]
    found = [
        part._replace(tables=[_readable(rows, result.unit) for rows in part.tables])
        for part in found
    ]
    return [*found, Section("The record", lines, code=as_json(record))]
