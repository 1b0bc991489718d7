"""Plots of sweeps and of the search."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._runtime.errors import CurveDesignError, unknown
from .axes import finished, given, line, literal

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


def heat_map(
    results: "pd.DataFrame", x: str, y: str, value: str = "value", *, ax: "Axes | None" = None
) -> "Axes":
    """A sweep's column over two axes, averaged over any others. Uncertified rows are left out."""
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
        .where(results["status"] == "optimal")
        .groupby([results[y], results[x]])
        .mean()
        .unstack()
    )
    mesh = ax.pcolormesh(
        table.columns,
        table.index,
        table.to_numpy(),
        cmap="cividis",
        shading="nearest",
        rasterized=True,
    )
    ax.figure.colorbar(mesh, ax=ax, label=literal(value))
    return finished(ax, literal(x), literal(y))


def convergence(*stages: Any, ax: "Axes | None" = None) -> "Axes":
    """How far each step of some `stages`, in order, is above the best value that they reach."""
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
