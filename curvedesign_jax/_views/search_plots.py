"""Plots of sweeps and of the search."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from .._runtime.errors import CurveDesignError, unknown
from .axes import finished, given, line, literal

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


def _is_geometric(values: Float[np.ndarray, " values"]) -> bool:
    """Whether sorted values are much nearer to equal ratios than to equal steps."""
    if values.size < 3 or values[0] <= 0:
        return False
    steps, log_steps = np.diff(values), np.diff(np.log(values))
    return bool(np.ptp(log_steps) / log_steps.mean() < np.ptp(steps) / steps.mean() / 2)


def _cell_edges(values: Float[np.ndarray, " values"]) -> Float[np.ndarray, " values+1"]:
    """The edges of cells around sorted values, half way between them on their own scale."""
    if values.size == 1:
        return values + np.array([-0.5, 0.5]) * (abs(values[0]) or 1)
    is_log = _is_geometric(values)
    places = np.pad(np.log(values) if is_log else values, 1, "reflect", reflect_type="odd")
    edges = (places[1:] + places[:-1]) / 2
    return np.exp(edges) if is_log else edges


def heat_map(
    results: "pd.DataFrame", x: str, y: str, value: str = "value", *, ax: "Axes | None" = None
) -> "Axes":
    """Plot a column of a sweep's results as a heat map over two swept paths.

    Each cell is the mean over any other swept paths. Rows whose status is not `"optimal"` are left
    out.

    Args:
        results: The data frame from `sweep` or `read_sweep`, for a table that `grid` made.
        x: The name of the column on the horizontal axis.
        y: The name of the column on the vertical axis.
        value: The name of the column that gives the colour.
        ax: The matplotlib axes to draw on. By default, a new figure is made.

    Returns:
        The axes that were drawn on.

    Raises:
        CurveDesignError: If a column is missing, or `x` and `y` do not form a grid of finite
            values.

    Examples:
        >>> a = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.25), name="a")
        >>> b = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.5), name="b")
        >>> problem = cd.Problem((a, b), space=(0, 1))
        >>> table = cd.grid({"a.ed50": [0.125, 0.5], "b.ed50": [0.25, 0.5]})
        >>> results = cd.sweep(problem, table, designs=cd.Design([0, 0.2, 1]))
        >>> ax = cd.plots.heat_map(results, x="a.ed50", y="b.ed50", value="efficiency")
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('a.ed50', 'b.ed50')
    """
    for name in (x, y, value):
        if name not in results:
            raise unknown("column", name, results.columns)
    if results[x].nunique() * results[y].nunique() > 4 * len(results) or not np.isfinite(
        results[[x, y]]
    ).all(axis=None):
        raise CurveDesignError(
            f"A heat map needs a sweep over a grid of finite values of {x} and {y}. Make its "
            "table with grid."
        )
    ax = given(ax)
    table = (
        results[value]
        .where(results["status"].isin(["optimal", "scored"]))
        .groupby([results[y], results[x]])
        .mean()
        .unstack()
    )
    mesh = ax.pcolormesh(
        _cell_edges(table.columns.to_numpy(float)),
        _cell_edges(table.index.to_numpy(float)),
        table.to_numpy(),
        cmap="cividis",
        rasterized=True,
    )
    for set_scale, values in ((ax.set_xscale, table.columns), (ax.set_yscale, table.index)):
        set_scale("log" if _is_geometric(values.to_numpy(float)) else "linear")
    ax.figure.colorbar(mesh, ax=ax, label=literal(value))
    return finished(ax, literal(x), literal(y))


def convergence(*stages: Any, ax: "Axes | None" = None) -> "Axes":
    """Plot how far the criterion is above its best value at each step of a search.

    The excess is relative to the best value that any of the stages reaches, and has a log scale.

    Args:
        *stages: One or more results of `stages.swarm`, `stages.polish` and `stages.newton`, in the
            order in which they ran.
        ax: The matplotlib axes to draw on. By default, a new figure is made.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> a = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.25), name="a")
        >>> b = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.5), name="b")
        >>> problem = cd.Problem((a, b), space=(0, 1))
        >>> rough = cd.stages.swarm(problem, steps=50)
        >>> ax = cd.plots.convergence(rough, cd.stages.polish(problem, rough))
        >>> ax.get_legend_handles_labels()[1]
        ['swarm', 'polish']
    """
    ax = given(ax)
    start = 1
    least = min(float(stage.value) for stage in stages)
    for k, stage in enumerate(stages):
        # A stage's grid can miss a peak, so its history is lined up with its true value.
        gaps = np.maximum(stage.history * (stage.value / np.min(stage.history)) / least - 1, 1e-9)
        ax.semilogy(
            start + np.arange(gaps.size),
            gaps,
            label=stage.name,
            marker="o" if gaps.size < 20 else "",
            **line(k),
        )
        start += gaps.size
    return finished(ax, "step", "relative excess over the best value")
