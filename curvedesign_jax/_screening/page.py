"""A screen as one HTML page of small SVG plots, which can be sorted and filtered."""

import os
from collections.abc import Sequence
from importlib import resources
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._analysis.options.comparing import CompareOptions
from .._formats.output.writing import write_text
from .._problem.study_writer import FORMAT
from .._version import __version__
from .batches import DoseRanges, ScreenCells
from .statuses import FITTED, STATUSES

if TYPE_CHECKING:
    import pandas as pd

# Each curve is drawn as straight lines through this many points.
CURVE_POINTS = 25
# Coordinates within the `viewBox` of page.html, where y runs downwards. On a log axis, dose 0 is
# drawn apart, to the left of the others.
_X_OF_DOSE_ZERO = 34
_X_LEFT = 50
_X_RIGHT = 190
_Y_BOTTOM = 94
_Y_TOP = 8
# A response off the scale is drawn this far beyond it.
_OFF_SCALE_DISTANCE = 5
# So that one wild well cannot flatten every plot, this share of the means may be off the scale at
# each end. The means of fitted curves never are.
_OFF_SCALE_SHARE = 0.005
# The plots are too small for more labels on an axis.
_MAX_TICKS = 5
# A line of length 0, which its round caps turn into a dot.
_DOT = "M{:.0f} {:.0f}h0"


class _Axes(NamedTuple):
    """The ranges of the doses and the responses, which all plots share."""

    doses: tuple[float, float]
    responses: tuple[float, float]
    is_log: bool

    def x_of(self, doses: Float[np.ndarray, " points"]) -> Float[np.ndarray, " points"]:
        """The horizontal coordinate of each dose."""
        scale = np.log if self.is_log else np.asarray
        first, last = scale(self.doses)
        share = np.nan_to_num((scale(doses) - first) / (last - first), nan=0.5)
        x = _X_LEFT + (_X_RIGHT - _X_LEFT) * np.clip(share, 0, 1)
        return np.where((doses <= 0) & self.is_log, _X_OF_DOSE_ZERO, x)

    def y_of(self, responses: Float[np.ndarray, " points"]) -> Float[np.ndarray, " points"]:
        """The vertical coordinate of each response."""
        low, high = self.responses
        share = (responses - low) / (high - low) if high > low else np.full(responses.shape, 0.5)
        y = _Y_BOTTOM + (_Y_TOP - _Y_BOTTOM) * share
        return np.clip(y, _Y_TOP - _OFF_SCALE_DISTANCE, _Y_BOTTOM + _OFF_SCALE_DISTANCE)


def _shared_axes(cells: ScreenCells, is_fitted: Bool[np.ndarray, " groups"]) -> _Axes:
    """Axes for all plots. Doses are on a log scale unless most compounds have some below 0."""
    lowest, lowest_positive, highest = cells.dose_ranges()
    is_log = bool((lowest < 0).mean() <= 0.5 and (lowest_positive > 0).any())
    first_dose = lowest_positive[lowest_positive > 0].min() if is_log else lowest.min()
    low = np.quantile(cells.means, _OFF_SCALE_SHARE, method="lower")
    high = np.quantile(cells.means, 1 - _OFF_SCALE_SHARE, method="higher")
    # Where nothing has an effect, only the distance from 0 shows how small the noise is.
    must_show = cells.means[np.repeat(is_fitted, cells.cells_per_group)] if is_fitted.any() else 0.0
    return _Axes(
        doses=(first_dose, highest.max()),
        responses=(np.min(must_show, initial=low), np.max(must_show, initial=high)),
        is_log=is_log,
    )


def _linear_ticks(low: float, high: float) -> Float[np.ndarray, " ticks"]:
    """A few multiples of 1, 2 or 5 times a power of ten, from `low` to `high`."""
    if not high > low:
        return np.array([low])
    min_step = (high - low) / (_MAX_TICKS - 1)
    steps = np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(min_step))
    step = steps[steps >= min_step][0]
    # Adding 0 turns -0 into 0.
    return np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step + 0.0


def _log_ticks(low: float, high: float) -> Float[np.ndarray, " ticks"]:
    """A few powers of ten within a range, or its ends if it contains fewer than two of those."""
    exponents = np.arange(np.ceil(np.log10(low)), np.floor(np.log10(high)) + 1)
    if exponents.size <= 1:
        return np.array([low, high])
    stride = -(-exponents.size // (_MAX_TICKS - 1))
    return 10 ** exponents[::-stride]


def _ticks(axes: _Axes, has_dose_zero: bool) -> dict[str, list[tuple[float, str]]]:
    """The coordinate and the label of each tick, on the axes `"doses"` and `"responses"`."""
    doses = _log_ticks(*axes.doses) if axes.is_log else _linear_ticks(*axes.doses)
    if axes.is_log and has_dose_zero:
        doses = np.append(doses, 0.0)
    responses = _linear_ticks(*axes.responses)
    dose_labels = [f"{dose:.3g}" for dose in doses]
    response_labels = [f"{response:.5g}" for response in responses]
    return {
        "doses": list(zip(axes.x_of(doses), dose_labels, strict=True)),
        "responses": list(zip(axes.y_of(responses), response_labels, strict=True)),
    }


def curve_doses(ranges: DoseRanges) -> Float[np.ndarray, "points groups"]:
    """The doses at which each curve is drawn: log-spaced, or evenly spaced if it goes below 0."""
    shares = np.linspace(0, 1, CURVE_POINTS)[:, None]
    lowest, lowest_positive, highest = ranges
    evenly_spaced = lowest + (highest - lowest) * shares
    log_spaced = lowest_positive * (highest / lowest_positive) ** shares
    return np.where(lowest < 0, evenly_spaced, log_spaced)


def _format_points(
    x: Float[np.ndarray, " points"], y: Float[np.ndarray, " points"], template: str
) -> str:
    return "".join(template.format(*point) for point in zip(x.tolist(), y.tolist(), strict=True))


def _plot_paths(
    axes: _Axes,
    means: Float[np.ndarray, "2 cells"],
    curve: Float[np.ndarray, "2 points"],
    effective_dose: Float[np.ndarray, "3"],
) -> dict[str, str]:
    """The SVG paths of one compound's plot, by their CSS class.

    Args:
        axes: The axes of all plots.
        means: The tested doses, and the mean response at each.
        curve: The doses and the responses of the fitted curve; NaN if there is none.
        effective_dose: The ED with its lower and upper confidence limit; NaN if there is none.
    """
    doses, responses = means
    x = axes.x_of(doses)
    y = axes.y_of(responses)
    is_on_scale = (responses >= axes.responses[0]) & (responses <= axes.responses[1])
    paths = {"means": _format_points(x[is_on_scale], y[is_on_scale], _DOT)}
    if not is_on_scale.all():
        paths["off-scale"] = _format_points(x[~is_on_scale], y[~is_on_scale], _DOT)
    if np.isfinite(curve).all():
        points = _format_points(axes.x_of(curve[0]), axes.y_of(curve[1]), "{:.0f} {:.1f} ")
        paths["curve"] = f"M{points}"
    if np.isfinite(effective_dose[0]):
        middle, left, right = axes.x_of(effective_dose)
        # A strip of the plot's full height, and a line at the estimate.
        paths["interval"] = f"M{left:.1f} 0V100H{right:.1f}V0zM{middle:.1f} 0V100"
    return paths


def _name_of_effective_dose(options: CompareOptions) -> str:
    if options.target_name == "potency":
        return f"ED{100 * options.positions[0]:g}"
    return f"Dose for {options.positions[0]:g}"


def write_page(
    path: str | os.PathLike[str],
    frame: "pd.DataFrame",
    cells: ScreenCells,
    curves: Float[np.ndarray, "points groups"],
    options: CompareOptions,
    *,
    unit: str | None,
    notes: Sequence[str],
    is_per_cent: bool,
) -> None:
    """Write the page, which loads nothing from outside.

    Args:
        path: Where to write it.
        frame: The table of results. Its last rows may be compounds without cells, and get no plot.
        cells: The mean responses.
        curves: Each fitted curve at its `curve_doses`.
        options: Which effective dose was found, and with what confidence.
        unit: The unit of the doses.
        notes: The warnings to show above the plots.
        is_per_cent: Whether the responses are per cent of control.
    """
    import jinja2

    group_count = curves.shape[1]
    is_fitted = frame["status"].to_numpy()[:group_count] == STATUSES[FITTED]
    axes = _shared_axes(cells, is_fitted)
    means = np.stack([cells.doses, cells.means])
    lines = np.stack([curve_doses(cells.dose_ranges()), curves])
    cards = []
    for k, row in enumerate(frame[["group", "dose", "lower", "upper", "status"]].itertuples()):
        paths = {}
        if k < group_count:
            paths = _plot_paths(
                axes,
                means=means[:, cells.offsets[k] : cells.offsets[k + 1]],
                curve=lines[..., k],
                effective_dose=np.array([row.dose, row.lower, row.upper]),
            )
        cards.append((row, paths))
    counts = frame["status"].value_counts()
    template = jinja2.Environment(autoescape=True).from_string(
        resources.files(__package__).joinpath("page.html").read_text("utf-8")
    )
    text = template.render(
        cards=cards,
        ticks=_ticks(axes, has_dose_zero=bool((cells.doses == 0).any())),
        has_off_scale=any("off-scale" in paths for _, paths in cards),
        name=_name_of_effective_dose(options),
        unit=unit or "",
        notes=notes,
        is_per_cent=is_per_cent,
        confidence=f"{100 * (1 - options.alpha):g}%",
        counts={status: counts[status] for status in STATUSES if status in counts},
        format=FORMAT,
        version=__version__,
    )
    write_text(text, path)
