"""A screen as one page of small plots, which can be sorted and filtered."""

from importlib import resources
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._analysis.options.comparing import CompareOptions
from .._formats.layouts.observations import Observations
from .._formats.output.writing import write_text
from .._problem.study_writer import FORMAT
from .._version import __version__
from .batches import Pooled, dose_ranges
from .verdicts import FITTED, STATUSES

if TYPE_CHECKING:
    import pandas as pd

CURVE_POINTS = 25
# In a plot's own units: where dose 0 stands, where the others do, and the span of the responses.
_ZERO = 34
_LEFT = 50
_RIGHT = 190
_BOTTOM = 94
_TOP = 8
# A response off the scale is drawn this far beyond it.
_MARGIN = 5
# So that one wild well cannot flatten every plot, this share of the means may be off the scale at
# each end. Those of fitted curves never are.
_OFF_SCALE = 0.005
_MOST_TICKS = 5


class _Axes(NamedTuple):
    """The ranges that all plots share. With `is_log`, dose 0 stands apart on the left."""

    doses: tuple[float, float]
    responses: tuple[float, float]
    is_log: bool

    def across(self, doses: np.ndarray) -> np.ndarray:
        """The horizontal place of each dose."""
        scale = np.log if self.is_log else np.asarray
        first, last = scale(self.doses)
        share = np.nan_to_num((scale(doses) - first) / (last - first), nan=0.5)
        places = _LEFT + (_RIGHT - _LEFT) * np.clip(share, 0, 1)
        return np.where((doses <= 0) & self.is_log, _ZERO, places)

    def up(self, responses: np.ndarray) -> np.ndarray:
        """The vertical place of each response."""
        low, high = self.responses
        share = (responses - low) / (high - low) if high > low else np.full(responses.shape, 0.5)
        return np.clip(_BOTTOM + (_TOP - _BOTTOM) * share, _TOP - _MARGIN, _BOTTOM + _MARGIN)


def _shared_axes(cells: Pooled, is_fitted: Bool[np.ndarray, " groups"]) -> _Axes:
    first, lowest, highest = dose_ranges(cells)
    is_log = bool((first < 0).mean() <= 0.5 and (lowest > 0).any())
    low = np.quantile(cells.means, _OFF_SCALE, method="lower")
    high = np.quantile(cells.means, 1 - _OFF_SCALE, method="higher")
    # Where nothing has an effect, only the distance from 0 shows how small the noise is.
    shown = cells.means[np.repeat(is_fitted, np.diff(cells.first))] if is_fitted.any() else 0.0
    return _Axes(
        (lowest[lowest > 0].min() if is_log else first.min(), highest.max()),
        (np.min(shown, initial=low), np.max(shown, initial=high)),
        is_log,
    )


def _round_values(low: float, high: float) -> Float[np.ndarray, " ticks"]:
    """A few multiples of 1, 2 or 5 times a power of ten, from `low` to `high`."""
    if not high > low:
        return np.array([low])
    least_step = (high - low) / (_MOST_TICKS - 1)
    steps = np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(least_step))
    step = steps[steps >= least_step][0]
    return np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step + 0.0


def _ticks(axes: _Axes, has_dose_zero: bool) -> dict[str, list[tuple[float, str]]]:
    """The places and the labels of each axis's ticks."""
    doses = _round_values(*axes.doses)
    if axes.is_log:
        low, high = np.log10(axes.doses)
        powers = np.arange(np.ceil(low), np.floor(high) + 1)
        every = -(-powers.size // (_MOST_TICKS - 1))
        doses = 10 ** powers[::-every] if powers.size > 1 else np.array(axes.doses)
        doses = np.append(doses, [0.0] * has_dose_zero)
    responses = _round_values(*axes.responses)
    return {
        "doses": [(x, f"{t:.3g}") for x, t in zip(axes.across(doses), doses, strict=True)],
        "responses": [(y, f"{r:.5g}") for y, r in zip(axes.up(responses), responses, strict=True)],
    }


def curve_doses(ranges: Float[np.ndarray, "3 sets"]) -> Float[np.ndarray, "points sets"]:
    """Where each curve is drawn: in equal ratios, or in equal steps if it has doses below 0."""
    shares = np.linspace(0, 1, CURVE_POINTS)[:, None]
    first, lowest, highest = ranges
    return np.where(
        first < 0, first + (highest - first) * shares, lowest * (highest / lowest) ** shares
    )


def _path(x: np.ndarray, y: np.ndarray, pattern: str) -> str:
    return "".join(pattern.format(*pair) for pair in zip(x.tolist(), y.tolist(), strict=True))


def _plot(
    row: Any, axes: _Axes, means: Float[np.ndarray, "2 cells"], curve: Float[np.ndarray, "2 points"]
) -> dict[str, str]:
    """The SVG paths of a curve's means, its fit, and its dose with the interval.

    `means` and `curve` each hold doses and their responses.
    """
    x = axes.across(means[0])
    y = axes.up(means[1])
    is_shown = (means[1] >= axes.responses[0]) & (means[1] <= axes.responses[1])
    found = {"means": _path(x[is_shown], y[is_shown], "M{:.0f} {:.0f}h0")}
    if not is_shown.all():
        found["off-scale"] = _path(x[~is_shown], y[~is_shown], "M{:.0f} {:.0f}h0")
    if np.isfinite(curve).all():
        found["curve"] = "M" + _path(axes.across(curve[0]), axes.up(curve[1]), "{:.0f} {:.1f} ")
    if np.isfinite(row.dose):
        middle, left, right = axes.across(np.array([row.dose, row.lower, row.upper]))
        found["interval"] = f"M{left:.1f} 0V100H{right:.1f}V0zM{middle:.1f} 0V100"
    return found


def write_page(
    frame: "pd.DataFrame",
    cells: Pooled,
    curves: Float[np.ndarray, "points groups"],
    options: CompareOptions,
    observations: Observations,
    is_per_cent: bool,
    path: Any,
) -> None:
    """Write the page, which loads nothing from outside."""
    import jinja2

    groups = curves.shape[1]
    axes = _shared_axes(cells, frame["status"].to_numpy()[:groups] == STATUSES[FITTED])
    means = np.stack([cells.doses, cells.means])
    lines = np.stack([curve_doses(dose_ranges(cells)), curves])
    cards = []
    for k, row in enumerate(frame[["group", "dose", "lower", "upper", "status"]].itertuples()):
        plot = {}
        if k < groups:
            plot = _plot(row, axes, means[:, slice(*cells.first[k : k + 2])], lines[..., k])
        cards.append((row, plot))
    is_level = options.target_name == "potency"
    counts = frame["status"].value_counts()
    template = jinja2.Environment(autoescape=True).from_string(
        resources.files(__package__).joinpath("page.html").read_text("utf-8")
    )
    text = template.render(
        cards=cards,
        ticks=_ticks(axes, bool((cells.doses == 0).any())),
        has_off_scale=any("off-scale" in plot for _, plot in cards),
        name=f"ED{100 * options.positions[0]:g}"
        if is_level
        else f"Dose for {options.positions[0]:g}",
        unit=observations.unit or "",
        notes=observations.notes,
        is_per_cent=is_per_cent,
        confidence=f"{100 * (1 - options.alpha):g}%",
        counts={status: counts[status] for status in STATUSES if status in counts},
        format=FORMAT,
        version=__version__,
    )
    write_text(text, path)
