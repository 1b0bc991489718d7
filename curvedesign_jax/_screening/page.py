"""A screen as one page of small plots, which can be sorted and filtered."""

from importlib import resources
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from .._formats.output import write_text
from .._problem.study_writer import FORMAT
from .._version import __version__
from .batches import Pooled, dose_ranges
from .verdicts import STATUSES, Question

if TYPE_CHECKING:
    import pandas as pd

CURVE_POINTS = 25
# In a plot's own units: where dose 0 stands, where the others do, and the span of the responses.
_ZERO = 8
_LEFT = 24
_RIGHT = 172
_BOTTOM = 92
_TOP = 8


def curve_doses(ranges: Float[np.ndarray, "3 sets"]) -> Float[np.ndarray, "points sets"]:
    """Where each curve is drawn: in equal ratios, or in equal steps if it has doses below 0."""
    shares = np.linspace(0, 1, CURVE_POINTS)[:, None]
    first, lowest, highest = ranges
    return np.where(
        first < 0, first + (highest - first) * shares, lowest * (highest / lowest) ** shares
    )


def _across(doses: Any, first: float, lowest: float, highest: float) -> Any:
    if first < 0:
        share = (doses - first) / (highest - first)
    else:
        share = np.log(doses / lowest) / np.log(highest / lowest)
    places = _LEFT + (_RIGHT - _LEFT) * np.nan_to_num(share, nan=0.5)
    return np.where((doses == 0) & (first >= 0), _ZERO, np.clip(places, _ZERO, _RIGHT))


def _path(x: Any, y: Any, pattern: str) -> str:
    return "".join(pattern.format(*pair) for pair in zip(x.tolist(), y.tolist(), strict=True))


def _plot(row: Any, doses: np.ndarray, means: np.ndarray, curve: np.ndarray, ends: Any) -> dict:
    """The SVG paths of a curve's means, its fit, and its dose with the interval."""
    low = means.min()
    high = means.max()

    def up(responses: np.ndarray) -> np.ndarray:
        share = (responses - low) / (high - low) if high > low else 0.5 + 0 * responses
        return np.clip(_BOTTOM + (_TOP - _BOTTOM) * share, 0, 100)

    found = {"means": _path(_across(doses, *ends), up(means), "M{:.0f} {:.0f}h0")}
    found["axes"] = f"doses {ends[1]:.3g} to {ends[2]:.3g}, responses {low:.3g} to {high:.3g}"
    if np.isfinite(curve).all():
        x = np.linspace(_LEFT, _RIGHT, CURVE_POINTS)
        found["curve"] = "M" + _path(x, up(curve), "{:.0f} {:.1f} ")
    if np.isfinite(row.dose):
        middle, left, right = _across(np.array([row.dose, row.lower, row.upper]), *ends)
        found["interval"] = f"M{left:.1f} 0V100H{right:.1f}V0zM{middle:.1f} 0V100"
    return found


def write_page(
    frame: "pd.DataFrame",
    cells: Pooled,
    curves: Float[np.ndarray, "points groups"],
    question: Question,
    unit: str | None,
    path: Any,
) -> None:
    """Write the page, which loads nothing from outside."""
    import jinja2

    ranges = dose_ranges(cells)
    cards = []
    for k, row in enumerate(frame[["group", "dose", "lower", "upper", "status"]].itertuples()):
        plot = {}
        if k < curves.shape[1]:
            own = slice(*cells.first[k : k + 2])
            plot = _plot(row, cells.doses[own], cells.means[own], curves[:, k], ranges[:, k])
        cards.append((row, plot))
    is_level = question.target == "potency"
    counts = frame["status"].value_counts()
    template = jinja2.Environment(autoescape=True).from_string(
        resources.files(__package__).joinpath("page.html").read_text("utf-8")
    )
    text = template.render(
        cards=cards,
        name=f"ED{100 * question.goal:g}" if is_level else f"Dose for {question.goal:g}",
        unit=unit or "",
        confidence=f"{100 * (1 - question.alpha):g}%",
        counts={status: counts[status] for status in STATUSES if status in counts},
        format=FORMAT,
        version=__version__,
    )
    write_text(text, path)
