"""What the plots have in common: colours, labels and the dose axis."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from .._formats.output.display import cell, number_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The palette of Okabe and Ito, with a line style and a marker for each colour as well.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_LINES = ("-", "--", "-.", ":")
_MARKERS = "os^Dv"
GREY = "#555555"
# Doses that span this ratio are drawn on a log axis.
_DECADES = 100
# A legend with more entries than the first stands beside the plot; more than the second, nowhere.
_INSIDE = 4
_BESIDE = 32


def line(k: int) -> dict[str, Any]:
    """The style of the kth line."""
    return {"color": _COLOURS[k % len(_COLOURS)], "linestyle": _LINES[k % len(_LINES)]}


def mark(k: int) -> dict[str, Any]:
    """The style of the points that go with the kth line."""
    return {
        "color": line(k)["color"],
        "marker": _MARKERS[k % len(_MARKERS)],
        "zorder": 3,
        "clip_on": False,
    }


def literal(text: object) -> str:
    """A user's text, which matplotlib shows as typed and not as mathematics or a hidden label."""
    escaped = cell(str(text)).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def given(ax: "Axes | None") -> "Axes":
    """The axes, or new ones."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(6.4, 3.8), layout="constrained")[1]


def within(grid: np.ndarray, ends: Any) -> np.ndarray:
    """The part of a grid between two ends, with them."""
    return np.unique(np.clip(grid, *np.asarray(ends)))


def plain_ticks(axis: Any) -> None:
    """Label an axis with numbers as people write them."""
    axis.set_major_formatter(lambda value, _: number_text(value))


def dose_axis(
    ax: "Axes", study: Any, ends: Any, doses: Any, log: bool | None, axis: str = "x"
) -> Float[np.ndarray, " grid"]:
    """Scale an axis for the doses that matter, and give a grid that draws smoothly on it.

    `study` is a problem or an analysis, whose `scale` is the default.
    """
    lower = float(np.min(ends))
    upper = float(np.max(ends))
    doses = np.asarray(doses, float)
    ticks = getattr(ax, f"{axis}axis")
    grid = np.union1d(np.linspace(lower, upper, 300), doses[(doses >= lower) & (doses <= upper)])
    least = doses[doses > 0].min(initial=upper)
    if log is None:
        log = study.scale == "log" or upper >= _DECADES * least
    if lower < 0 or upper <= max(lower, 0) or not log:
        if upper >= 1e4:
            plain_ticks(ticks)
        return grid
    # Linear below the least dose, so that dose 0 has a place to the left of the others.
    threshold = 10 ** np.floor(np.log10(lower or least / 2))
    getattr(ax, f"set_{axis}scale")("symlog", linthresh=threshold, linscale=0.6)
    decades = 10 ** np.arange(np.log10(threshold) + (lower == 0), np.log10(upper) + 1e-9)
    marks = (
        decades
        if decades.size > 2
        else np.outer(np.append(decades[:1] / 10, decades), [1, 2, 5]).ravel()
    )
    marks = marks[(marks >= max(lower, threshold)) & (marks <= upper)][::-1][:: 1 + marks.size // 9]
    ticks.set_ticks(np.append(marks, [0.0] if lower == 0 else []) if marks.size else [lower, upper])
    plain_ticks(ticks)
    getattr(ax, f"set_{axis}lim")(lower, upper)
    return np.union1d(grid, np.geomspace(max(lower, threshold / 30), upper, 300))


def dose_label(study: Any) -> str:
    """The name of the dose axis, with the unit of a problem or an analysis."""
    name = literal(getattr(getattr(study, "doses", None), "names", ["dose"])[0])
    return name if study.unit is None else f"{name} ({literal(study.unit)})"


def finished(ax: "Axes", x: str, y: str) -> "Axes":
    """The axes with their labels and legend."""
    ax.set(xlabel=x, ylabel=y)
    ax.spines[["top", "right"]].set_visible(False)
    count = len(ax.get_legend_handles_labels()[1])
    style = {"framealpha": 0.8, "edgecolor": "none"}
    if 0 < count <= _INSIDE:
        ax.legend(fontsize="small", **style)  # type: ignore[call-overload]
    elif 0 < count <= _BESIDE:
        ax.legend(
            fontsize="x-small",
            loc="upper left",
            bbox_to_anchor=(1, 1),
            ncols=1 + count // 19,
            **style,
        )
    return ax
