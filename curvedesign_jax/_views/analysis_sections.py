"""The parts of a report that are about an analysis."""

import collections

import numpy as np

from .._analysis.options.comparing import TESTS_NEED_ONE_SHAPE
from .._analysis.options.margins import margin_ends
from .._analysis.results.analysis import (
    CHECKS_HEADING,
    COMPARISONS_HEADING,
    CONSISTENT_COLUMN,
    TESTS_HEADING,
    Analysis,
    Table,
)
from .._analysis.results.fields import SIMILAR_IN_WORDS, UnitRatio
from .._analysis.results.fit import Fit
from .._analysis.results.wording import DIGITS, name_of_target_dose, what_is_compared
from .._curves.families import FAMILIES
from .._curves.model import own_mean
from .._curves.shape import gives_response, shape_of
from .._curves.targets import is_curve_target
from .._formats.output.display import Dose, cell
from .._problem.comparison import contrast_name, is_dose_target
from .._version import __version__
from . import analysis_plots as plots
from .sections import Section, as_json, figure

# A table by dose that is longer than this is left out of the page.
_MAX_TABLE_ROWS = 100
# The fields of an analysis that say how it was made.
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
_ABOUT_TESTS_OF_CURVES = (
    "The simultaneous band contains the true difference at every dose at once, and shows "
    "similarity if it lies within the margin. The pointwise bounds and the bootstrap test ask only "
    "whether the largest difference is within the margin, and so are more powerful."
)
_ABOUT_TESTS_OF_NUMBERS = (
    "The simultaneous intervals contain all the true values at once, and show similarity if they "
    "lie within the margin. The one-sided bounds ask only whether each value is within the margin, "
    "and so are more powerful."
)
_EQUATION_COLUMN = "model, where t is the dose"


def _is_assay(result: Analysis) -> bool:
    """Whether the data are from a laboratory: a potency is compared, or the doses are dilutions."""
    return result.target == "potency" or result.scale == "log"


def analysis_title(result: Analysis) -> str:
    """The first words of the page's title, which say what kind of experiment it is."""
    if result.target == "potency":
        return "Relative potency assay" if len(result.fits) > 1 else "Potency assay"
    return "Analysis of an assay" if _is_assay(result) else "Analysis of a trial"


def _tidy_table(rows: Table, unit: str | None) -> Table:
    """Drop a table's empty columns, and show no more digits than a reader needs."""

    def rounded(value: object) -> object:
        if not isinstance(value, float) or np.isnan(value):
            return value
        has_unit = isinstance(value, Dose) and unit is not None and value.text.endswith(unit)
        # `Dose` serves here as any number that prints with fewer digits.
        return Dose(value, unit if has_unit else None, digits=DIGITS)

    filled_columns = [key for key in rows[0] if any(cell(row[key]) for row in rows)]
    return [{key: rounded(row[key]) for key in filled_columns} for row in rows]


def _sections_on_ratios_by_unit(result: Analysis) -> list[Section]:
    """A section with the ratio in each experimental unit above the combined one, if it has any."""
    if not result._ratios_by_unit:
        return []
    unit_name = str(result.experimental_unit)
    combined = [UnitRatio(f"all {result.units} combined", row) for row in result.comparisons]
    rows: Table = []
    for label, comparison in (*result._ratios_by_unit, *combined):
        description = "cannot be fitted alone"
        if comparison is not None:
            ratio_name = contrast_name(comparison["weights"], ratio=True)
            description = f"{name_of_target_dose(comparison)}, {ratio_name}"
        # The user's column may be called "ratio", say. The space keeps it apart from the others.
        row: dict[str, object] = {f"{unit_name} ": label, "comparison": description}
        for key in ("ratio", "lower", "upper"):
            row[key] = None if comparison is None else comparison.get(key)
        rows.append(row)
    text = (
        f"Each {unit_name} is fitted alone, and its interval comes from the scatter within it. The "
        "combined interval comes from the differences between them. Only the combined interval "
        "decides the verdict."
    )
    subject = "potency" if result.target == "potency" else "ratio"
    return [Section(f"The {subject} by {unit_name}", [text], [rows])]


def _figures(result: Analysis) -> list[tuple[str, str]]:
    """The plots with their captions: the fits, the units, the comparison and the residuals."""
    adjusted = ", adjusted for the covariates," if result.covariates else ""
    caption = f"The mean at each dose{adjusted} with its standard error, and the fitted curves."
    if result.candidates:
        caption += " Thin lines are the other shapes that are consistent with the data."
    figures = [figure(caption, plots.fits, result)]
    if result.experimental_unit:
        caption = f"The mean at each dose, with a line for each {result.experimental_unit}."
        figures.append(figure(caption, plots.by_unit, result))
    if is_dose_target(result.target):
        caption = "Each comparison with its simultaneous confidence interval."
        inches = min(1.4 + 0.25 * len(result.comparisons), 10)
        figures.append(figure(caption, plots.ratios, result, height=inches))
    else:
        caption = "The difference of the fitted curves, with its simultaneous confidence band."
        figures.append(figure(caption, plots.band, result))
    caption = (
        "The residuals. If the model is right, about 95% of them lie between the dotted lines, "
        "with no pattern."
    )
    return [*figures, figure(caption, plots.residuals, result)]


def _hypotheses(result: Analysis) -> list[str]:
    """The null hypothesis and its alternative, in words."""
    if result.margin is None:
        return [
            "No margin was given, so no hypothesis is tested. The report gives the smallest margin "
            "that the data support."
        ]
    are_ratios = is_dose_target(result.target)
    lower, upper = margin_ends(result.margin, are_ratios)
    names = list(
        dict.fromkeys(contrast_name(row["weights"], ratio=are_ratios) for row in result.comparisons)
    )
    contrast = names[0] if len(names) == 1 else f"one of the {len(names)} comparisons"
    where = ""
    if is_curve_target(result.target):
        lowest, highest = (Dose(end, result.unit) for end in result.region)
        where = f", at some dose from {lowest} to {highest}"
    return [
        f"Null hypothesis: for the {what_is_compared(result)}, {contrast} is at most {lower:g} or "
        f"at least {upper:g}{where}.",
        f"Alternative hypothesis (similarity): every compared value lies between {lower:g} and "
        f"{upper:g}. The significance level is {result.alpha:g}.",
    ]


def _equation(fit: Fit) -> str:
    """A fit's model as an equation, with its link function and its covariates."""
    shape = shape_of(fit.model)
    mean = own_mean(fit.model)
    formula = "a Python function" if mean is None else mean.study.get("formula")
    curve = formula or (shape.equation if shape else "")
    # The columns of a factor are named like `site[north]`, and it is listed once.
    covariates = dict.fromkeys(name.partition("[")[0] for name in fit.covariates)
    terms = [curve, *(f"effect of {name}" for name in covariates)]
    family = FAMILIES[fit.family]
    left_side = family.response_name
    if family.link_name and not gives_response(fit.model):
        left_side = f"{family.link_name}({left_side})"
    return f"{left_side} = {' + '.join(terms)}"


def _model_table(result: Analysis) -> Table:
    """The equation of each group's model, or of each candidate."""
    if not result.candidates:
        return [{"group": fit.name, _EQUATION_COLUMN: _equation(fit)} for fit in result.fits]
    equations = {row["model"]: _equation(row["fit"]) for row in result.candidates}
    return [{"candidate": name, _EQUATION_COLUMN: text} for name, text in equations.items()]


def _data_table(result: Analysis) -> Table:
    """For each group and dose: the size, the number of missing rows, and the mean response."""
    missing = collections.Counter(result._missing)
    size_column = "observations" if _is_assay(result) else "subjects"
    has_adjusted = any(points.adjusted is not None for points in result._points)
    rows = []
    for fit, points in zip(result.fits, result._points, strict=True):
        positions = {dose: k for k, dose in enumerate(fit.doses.tolist())}
        doses_with_missing = {dose for group, dose in missing if group == fit.name}
        for dose in sorted({*positions, *doses_with_missing}):
            # A dose at which every row is missing has no position in the fit.
            k = positions.get(dose)
            row: dict[str, object] = {"group": fit.name, "dose": Dose(dose, result.unit)}
            count = 0.0 if k is None else float(fit.counts[k])
            if fit.from_estimates:
                row["standard error"] = count**-0.5 if count else None
            else:
                row[size_column] = int(count) if count.is_integer() else count
            row["missing"] = missing[fit.name, dose]
            row["mean response"] = None if k is None else float(fit.means[k])
            if has_adjusted:
                means = fit.means if points.adjusted is None else points.adjusted
                row["adjusted mean"] = None if k is None else float(means[k])
            rows.append(row)
    return rows


def _band_at_tested_doses(result: Analysis) -> Table:
    """Each contrast of the curves, with its band, at the doses of the experiment."""
    band = result.band
    is_tested = np.isin(band.doses, np.concatenate([fit.doses for fit in result.fits]))
    differences, lowers, uppers = map(np.atleast_2d, (band.difference, band.lower, band.upper))
    return [
        {
            "comparison": contrast_name(comparison["weights"]),
            "dose": Dose(band.doses[k], result.unit),
            "difference": float(difference[k]),
            "lower": float(lower[k]),
            "upper": float(upper[k]),
        }
        for comparison, difference, lower, upper in zip(
            result.comparisons, differences, lowers, uppers, strict=True
        )
        for k in np.flatnonzero(is_tested)
    ]


def _tests_by_shape_table(result: Analysis) -> Table:
    """The test that each candidate would give if every group were known to have its shape."""
    names = dict.fromkeys(row["model"] for row in result.candidates)
    rejected = {row["model"] for row in result.candidates if not row["standing"]}
    return [
        {
            "if every group had the shape": name,
            "lower": test.lower,
            "upper": test.upper,
            "smallest margin": test.smallest_margin,
            "similar": SIMILAR_IN_WORDS[test.similar],
            CONSISTENT_COLUMN: "no" if name in rejected else "yes",
        }
        for name, test in zip(names, result._tests_by_shape, strict=True)
    ]


def _section_on_shapes(result: Analysis) -> Section:
    """How far the verdict rests on the assumed shape of the curves."""
    heading = "How the verdict depends on the shape"
    if not result.candidates:
        check = next(check for check in result.assumptions if check["name"] == "lack of fit")
        sentences = [
            "The verdict assumes that each group's model is right.",
            "These data cannot test that."
            if check["held"] is None
            else "The test for lack of fit checks that only at the tested doses.",
        ]
        if result._allows_candidates:
            sentences.append(
                "For a verdict that holds under any of several shapes, analyse with `--candidates`."
            )
        return Section(heading, [" ".join(sentences)])
    text = "The verdict holds whichever candidate is true, even if the groups differ in shape."
    if not result._tests_by_shape:
        return Section(heading, [text])
    text += " The table shows what each shape alone would give, with the same critical value."
    return Section(heading, [text], [_tests_by_shape_table(result)])


def _about_the_tests(result: Analysis) -> str:
    """What the table of tests means."""
    if result.candidates:
        text = TESTS_NEED_ONE_SHAPE
    elif is_curve_target(result.target):
        text = _ABOUT_TESTS_OF_CURVES
    else:
        text = _ABOUT_TESTS_OF_NUMBERS
    return f"{text} A failure to show similarity is not evidence of a difference."


def _record_section(result: Analysis) -> Section:
    """What is needed to repeat the analysis: its input file, the version and the settings."""
    record = result.to_dict()
    models = {fit["name"]: fit.get("model", fit.get("formula")) for fit in record["fits"]}
    settings = {"models": models}
    settings |= {key: record[key] for key in _SETTINGS if record[key] not in (None, {})}
    origin = "The data were not read from a file."
    if result.source:
        origin = f"Input file: `{result.source['file']}`, SHA-256 `{result.source['sha256']}`."
    return Section(
        "How to repeat the analysis",
        [origin, f"Analysed with curvedesign_jax {__version__}."],
        code=as_json({"options": record["options"], "in effect": settings}),
    )


def analysis_report_sections(result: Analysis) -> list[Section]:
    """All sections of the report of an analysis, in their order on the page."""
    verdict, *details = result._lead()
    has_several_groups = len(result.fits) > 1
    tables = result._named_tables()
    comparisons = tables.pop(COMPARISONS_HEADING, None)
    checks = [
        row | {"finding": check["finding"]}
        for row, check in zip(tables.pop(CHECKS_HEADING, ()), result.assumptions, strict=True)
    ]
    hypotheses = _hypotheses(result) if has_several_groups else []
    sections = [
        Section("", [verdict], [comparisons] if comparisons else []),
        *_sections_on_ratios_by_unit(result),
        Section(CHECKS_HEADING, tables=[checks] if checks else []),
        Section("The hypotheses and the models", hypotheses, [_model_table(result)]),
        Section("Plots", figures=_figures(result)),
    ]
    if has_several_groups and is_curve_target(result.target):
        differences = _band_at_tested_doses(result)
        if 0 < len(differences) <= _MAX_TABLE_ROWS:
            text = "The lower and upper limits are the edges of the simultaneous band."
            sections.append(Section("The difference at each tested dose", [text], [differences]))
    sections.append(_section_on_shapes(result))
    for heading, table in tables.items():
        paragraphs = [_about_the_tests(result)] if heading == TESTS_HEADING else []
        sections.append(Section(heading, paragraphs, [table]))
    sections.append(Section("How the data were read and fitted", details))
    if len(data := _data_table(result)) <= _MAX_TABLE_ROWS:
        sections.append(Section("The data", tables=[data]))
    tidied = [
        section._replace(tables=[_tidy_table(rows, result.unit) for rows in section.tables])
        for section in sections
    ]
    return [*tidied, _record_section(result)]
