"""The parts of a report that are about designs."""

import base64
import io
import json
import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import plots
from .._formats.display import percent_floor
from .._planning.baselines import even_designs
from .._planning.certify import Certificate
from .._planning.evaluate import efficiency
from .._planning.scoring import criterion
from .._planning.solution import criterion_name
from .._problem.builtin import Builtin
from .._problem.model import own_mean, values_of
from .._problem.problem import Problem, rebuilt
from .._problem.scenario import apply
from .._runtime.errors import CurveDesignError

_FACTORS = {"if it is half": 0.5, "if it is double": 2.0}


class Section(NamedTuple):
    """A part of the page. Figures are captions with image addresses."""

    heading: str
    paragraphs: Sequence[str] = ()
    tables: Sequence[list[dict[str, Any]]] = ()
    figures: Sequence[tuple[str, str]] = ()
    code: str = ""


def figure(
    caption: str, plot: Callable[..., Any], *arguments: Any, **options: Any
) -> tuple[str, str]:
    """A plot as an image inside the page."""
    import matplotlib as mpl
    from matplotlib.figure import Figure

    image, canvas = io.BytesIO(), Figure(figsize=(6.4, 3.6), layout="constrained")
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


def gain(problem: Problem, designs: Any) -> Section:
    """The designs against evenly spaced doses."""
    even = even_designs(problem)
    ratio = float(criterion(problem, designs) / criterion(problem, even, allocation=(0.5, 0.5)))
    which = (
        "The comparison gives both groups the same size, and equal numbers at each dose: "
        + "; ".join(
            f"{group.name} at "
            + (
                ", ".join(f"{x:.4g}" for x in design.points)
                if design.points.size <= 12
                else f"{design.points.size} doses"
            )
            + " (fixed)" * (group.design is not None)
            for group, design in zip(problem.groups, even, strict=True)
        )
    )
    if ratio == 0:
        text = "Evenly spaced doses cannot estimate these curves at all."
    elif ratio <= 1:
        text = (
            f"The confidence band is {1 - ratio**0.5:.1%} narrower than with evenly spaced "
            f"doses, which would need {1 / ratio - 1:.0%} more subjects to match it."
        )
    else:
        text = f"The confidence band is {ratio**0.5 - 1:.1%} wider than with evenly spaced doses."
    return Section("The gain over an evenly spaced design", [text, f"{which}."])


def proof(problem: Problem, designs: Any, certificate: Certificate, bound: float) -> Section:
    """The certificate."""
    return Section(
        "The certificate",
        [
            f"The criterion is {certificate.value:.6g}: {criterion_name(problem)}. No design "
            "that the study allows can "
            f"bring it below {certificate.value * bound:.6g}, so the efficiency is at least "
            f"{percent_floor(bound)}.",
            "The proof takes the models and the guessed parameters as true, and the trial as "
            "large. A design with "
            "only as many doses as its model has parameters cannot check that model.",
        ],
        figures=[
            figure(
                "The worth of one more subject at each dose, relative to the design's average. "
                "An optimal design has "
                "no dose above 1 to which it is free to add.",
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


def wrong_guesses(problem: Problem, designs: Any) -> Section:
    """The efficiency when one guess at a time is off by a factor of two."""
    local, rows = rebuilt(problem, scenarios=(), robust="average"), []
    for group in problem.groups:
        mean, normal = own_mean(group.model), group.family == "normal"
        # Under a normal response, parameters that enter linearly do not affect the design.
        guessed = list(values_of(group.model).items())[
            mean.linear if isinstance(mean, Builtin) and normal else 0 :
        ]
        for key, value in [*guessed[:8], *[("sigma", group.sigma)] * normal]:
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
    return Section("If the guesses are off", [text], [rows])


def pictures(problem: Problem, designs: Any, others: dict[str, Any]) -> list[tuple[str, str]]:
    """The curves with the designs, and the variance against that of others."""
    compared = {"this design": designs} | others | {"evenly spaced": even_designs(problem)}
    compared = {
        label: each for label, each in compared.items() if np.isfinite(criterion(problem, each))
    }
    return [
        figure(
            "The guessed curves. The area of each marker is its share of the group's subjects.",
            plots.curves,
            problem,
            designs,
        ),
        figure(
            "The variance of the estimated difference. The band's width is proportional to its "
            "square root.",
            plots.variance,
            problem,
            compared,
        ),
    ]
