"""What the plots have in common: colours, labels and the dose axis."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from .._formats.display import cell

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The palette of Okabe and Ito, with a line style and a marker for each colour as well.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_LINES = ("-", "--", "-.", ":")
_MARKERS = "os^Dv"
GREY = "#555555"
# Doses that span this ratio are drawn on a log axis.
_DECADES = 100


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


def dose_axis(
    ax: "Axes", ends: Any, doses: Any, log: bool | None, axis: str = "x"
) -> Float[np.ndarray, " grid"]:
    """Scale an axis for the doses that matter, and give a grid that draws smoothly on it."""
    lower, upper = float(np.min(ends)), float(np.max(ends))
    doses = np.asarray(doses, float)
    grid = np.union1d(np.linspace(lower, upper, 300), doses[(doses >= lower) & (doses <= upper)])
    least = doses[doses > 0].min(initial=upper)
    if lower < 0 or upper <= 0 or not (upper >= _DECADES * least if log is None else log):
        return grid
    # Linear below the least dose, so that dose 0 has a place.
    threshold = 10 ** np.floor(np.log10(least / 2))
    getattr(ax, f"set_{axis}scale")("symlog", linthresh=threshold, linscale=0.6)
    getattr(ax, f"set_{axis}lim")(lower, upper)
    return np.union1d(grid, np.geomspace(max(lower, threshold / 30), upper, 300))


def finished(ax: "Axes", x: str, y: str) -> "Axes":
    """The axes with their labels and legend."""
    ax.set(xlabel=x, ylabel=y)
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_legend_handles_labels()[1]:
        ax.legend(framealpha=0.8, edgecolor="none", fontsize="small")
    return ax
