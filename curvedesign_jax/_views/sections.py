"""The parts of a report that are about designs."""

import base64
import io
import json
import re
import types
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._curves.model import values_of
from .._curves.shape import shape_of
from .._formats.output.display import Dose, percent_floor
from .._planning.baselines import usual_designs
from .._planning.certify import Certificate
from .._planning.evaluate import efficiency
from .._planning.listing import criterion_name
from .._planning.outlook import LISTED_SCENARIOS, widths_by_scenario
from .._planning.rounding import ExactDesign
from .._planning.scoring import criterion
from .._problem.arms import arm_form, variable_names
from .._problem.group import Group, is_counted
from .._problem.problem import Problem, names_of, not_analysed_yet, rebuilt
from .._problem.scenario import apply, changes_of
from .._problem.spaces import compares_curves
from .._runtime.errors import CurveDesignError
from . import design_plots as plots

_FACTORS = {"if it is half": 0.5, "if it is double": 2.0}
_MOST_DOSES = 13
_MOST_GROUPS = 8
_MOST_GUESSES = 8
_HEADINGS = {"evenly spaced doses": "an evenly spaced design"}


class Section(NamedTuple):
    """A part of the page. Figures are captions with image addresses."""

    heading: str
    paragraphs: Sequence[str] = ()
    tables: Sequence[list[dict[str, Any]]] = ()
    figures: Sequence[tuple[str, str]] = ()
    code: str = ""


def figure(
    caption: str, plot: Callable[..., Any], *arguments: Any, height: float = 3.6, **options: Any
) -> tuple[str, str]:
    """A plot as an image inside the page."""
    import matplotlib as mpl
    from matplotlib.figure import Figure

    image = io.BytesIO()
    canvas = Figure(figsize=(6.4, height), layout="constrained")
    # The browser draws the text, so it does not matter which letters matplotlib's own font has.
    with (
        mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": "curvedesign"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        plot(*arguments, ax=canvas.subplots(), **options)
        canvas.savefig(image, format="svg", metadata={"Date": None})
    return caption, f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"


def as_json(record: dict[str, Any]) -> str:
    """JSON with each list of numbers on one line."""
    text = json.dumps(record, indent=2, ensure_ascii=False)
    return re.sub(
        r"\[\n[-\d\s.,e+]+\]", lambda match: f"[{' '.join(match[0][1:-1].split())}]", text
    )


def _dose_or_arm(problem: Problem) -> str:
    return "dose" if arm_form(problem) is None else "arm"


def _listed(problem: Problem, designs: Sequence[Any]) -> str:
    """Each group's doses, or those of all groups if they are the same."""
    has_arms = arm_form(problem) is not None

    def listed(group: Group, points: Any) -> str:
        text = f"{len(points):,} {'arms' if has_arms else 'doses'}"
        if len(points) <= _MOST_DOSES and not has_arms:
            text = ", ".join(str(Dose(x, None, digits=4)) for x in points)
            text += f" {problem.unit}" if problem.unit else ""
        return text if group.design is None else f"{text} (fixed)"

    texts = [listed(group, d.points) for group, d in zip(problem.groups, designs, strict=True)]
    if len(set(texts)) == 1:
        return texts[0]
    return "; ".join(
        f"{group.name} at {text}" for group, text in zip(problem.groups, texts, strict=True)
    )


def gain(problem: Problem, designs: Any, kept: float = 1.0) -> Section:
    """The designs against what one would otherwise run. Rounding has `kept` so much efficiency."""
    usual, allocation, name = usual_designs(problem, designs)
    ratio = float(criterion(problem, designs) / criterion(problem, usual, allocation=allocation))
    band = "confidence band" if compares_curves(problem) else "confidence interval"
    if ratio < 1e-4:
        text = f"With {name}, the curves could hardly be estimated at all."
    elif ratio <= 1:
        more = f"{1 / ratio - 1:.0%} more" if ratio > 0.2 else f"{1 / ratio:.3g} times as many"
        text = (
            f"The {band} is {1 - ratio**0.5:.1%} narrower than with {name}, which would need "
            f"{more} subjects to match it."
        )
    else:
        text = f"The {band} is {ratio**0.5 - 1:.1%} wider than with {name}."
    if kept < 0.98 and ratio >= 1e-4:
        change = (ratio / kept) ** 0.5 - 1
        text += (
            f" In whole subjects it is {abs(change):.1%} {'wider' if change > 0 else 'narrower'}."
        )
    sizes = "equal sizes" if np.ptp(allocation) < 1e-9 else "the same sizes as here"
    limited = any(g.min_weights is not None or g.max_weights is not None for g in problem.groups)
    which = (
        f"The comparison gives the groups {sizes}, and equal numbers at each "
        f"{_dose_or_arm(problem)}{', as far as the limits allow' if limited else ''}: "
        f"{_listed(problem, usual)}."
    )
    return Section(f"The gain over {_HEADINGS.get(name, name)}", [text, which])


def proof(
    problem: Problem, designs: Any, certificate: Certificate, bound: float, plan: ExactDesign | None
) -> Section:
    """The certificate of the designs, which says so where the page's table is their `plan`."""
    what = _dose_or_arm(problem)
    about = []
    if plan is not None:
        about.append(
            "This is about the design before it is rounded to whole subjects. The plan in the "
            f"table keeps {plan.efficiency:.2%} of its efficiency."
        )
    return Section(
        "The certificate",
        [
            f"The criterion is {certificate.value:.6g}: {criterion_name(problem)}. No design that "
            f"the study allows can bring it below {certificate.value * bound:.6g}, so the "
            f"efficiency is at least {percent_floor(bound)}.",
            *about,
            "The proof takes the models and the guessed parameters as true, and the trial as "
            "large. A design with only as many doses as its model has parameters cannot check "
            "that model.",
        ],
        figures=[
            figure(
                f"The worth of one more subject at each {what}, relative to the design's average. "
                f"In an optimal design no {what} is worth more than those in use, except where a "
                "limit on the weights holds it.",
                plots.sensitivity,
                problem,
                designs,
                certificate=certificate,
            )
        ],
    )


def _efficiency_if(problem: Problem, designs: Any, path: str, value: Any) -> str:
    try:
        changed = rebuilt(problem, groups=apply(problem.groups, {path: value}, problem.shared))
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "The optimum is not certified")
            return f"{float(efficiency(changed, designs)):.1%}"
    except (CurveDesignError, UserWarning):
        return "not available"


def _guesses_that_matter(problem: Problem, group: Group) -> dict[str, Any]:
    """Linear parameters do not affect a design for curves, nor a baseline one for doses."""
    guessed = values_of(group.model)
    shape = shape_of(group.model)
    has_constant_variance = not is_counted(group) and group.variance is None and not group.between
    if shape and has_constant_variance and isinstance(problem.target, str):
        linear = [name for name in guessed if shape.role(name).linear]
        baseline = linear[:1] if len(linear) > 1 and not shape.gives_response else []
        idle = linear if compares_curves(problem) else baseline
        guessed = {name: value for name, value in guessed.items() if name not in idle}
    sigma = {} if is_counted(group) else {"sigma": group.sigma}
    return dict(list(guessed.items())[:_MOST_GUESSES]) | sigma


def wrong_guesses(problem: Problem, designs: Any) -> Section:
    """The efficiency when one guess at a time is off by a factor of two."""
    local = rebuilt(problem, scenarios=(), robust="average")
    rows = []
    for group in problem.groups[:_MOST_GROUPS]:
        for key, value in _guesses_that_matter(problem, group).items():
            path = f"{group.name}.{key}"
            found = {
                label: _efficiency_if(local, designs, path, factor * value)
                for label, factor in _FACTORS.items()
            }
            rows.append({"parameter": path, "guess": float(value)} | found)
    text = (
        "The efficiency of this design, against the best one for the true values, if one guess "
        "at a time is wrong."
    )
    if len(problem.groups) > _MOST_GROUPS:
        text += f" Only the first {_MOST_GROUPS} groups are shown."
    return Section("If the guesses are off", [text], [rows])


def scenarios(problem: Problem, exact: ExactDesign | None) -> list[Section]:
    """Each scenario's curves, and the width to expect of some whole subjects under it."""
    if not 0 < len(problem.scenarios) <= LISTED_SCENARIOS:
        return []
    figures = []
    if len(variable_names(problem)) < 2:
        figures.append(figure("The curves under each scenario.", plots.scenario_curves, problem))
    if exact is None:
        return [Section("The scenarios", figures=figures)] if figures else []
    pairs = zip(problem.scenarios, widths_by_scenario(problem, exact._counted), strict=True)
    rows = [
        {"scenario": k + 1, "changes": changes_of(each, names_of(problem)), "expected width": width}
        for k, (each, width) in enumerate(pairs)
    ]
    text = "Each width is by large-sample theory, with that scenario's shape known."
    if not not_analysed_yet(problem):
        text += (
            " For each one's power at a margin, run `curvedesign simulate` with `--margin` and "
            "`--report`."
        )
    return [Section("The scenarios", [text], [rows], figures)]


def pictures(problem: Problem, designs: Any, others: dict[str, Any]) -> list[tuple[str, str]]:
    """The curves with the designs, and the variance against that of others."""
    usual, allocation, name = usual_designs(problem, designs)
    rival = types.SimpleNamespace(designs=usual, allocation=allocation)
    compared = (
        {"this design": designs} | others | {name.removesuffix(" at the listed doses"): rival}
    )
    compared = {
        label: each for label, each in compared.items() if np.isfinite(criterion(problem, each))
    }
    shown = "The guessed curves" if arm_form(problem) is None else "The arms of each group"
    return [
        figure(
            f"{shown}. The area of each marker is its share of the group's subjects.",
            plots.curves,
            problem,
            designs,
        ),
        figure(
            "The variance of each comparison. The width of its band or interval is proportional to "
            "the square root.",
            plots.variance,
            problem,
            compared,
        ),
    ]
