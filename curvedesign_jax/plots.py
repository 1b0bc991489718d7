"""Plots. Each draws on the matplotlib axes `ax`, or on new ones, and returns them.

`log` chooses a log dose axis, which still shows dose 0. By default it is used where the doses span
two decades or more.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ._inference.analysis import Analysis
from ._inference.simulation import Simulation
from ._planning import scoring
from ._planning.certify import Certificate, certify
from ._planning.plans import read_designs, support
from ._problem.group import Group
from ._problem.problem import Problem, dose_list, dose_range, region_of
from ._runtime.errors import CurveDesignError, unknown
from ._views.axes import GREY, dose_axis, finished, given, line, literal, mark

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

__all__ = [
    "band",
    "convergence",
    "curves",
    "equivalence_surface",
    "fits",
    "heat_map",
    "sensitivity",
    "simulated_bands",
    "variance",
]

_RESPONSES = {"normal": "mean response", "binomial": "probability", "poisson": "rate"}


def _supports(problem: Problem, designs: Any) -> list[Any]:
    return [support(design) for design in read_designs(problem, designs, None)[0]]


def _doses_of(problem: Problem, designs: Any) -> np.ndarray:
    return np.concatenate([design.points for design in _supports(problem, designs)])


def _within(grid: np.ndarray, ends: Any) -> np.ndarray:
    return np.unique(np.clip(grid, *np.asarray(ends)))


def _response(group: Group, t: np.ndarray) -> np.ndarray:
    mean = np.asarray(group.model(t))
    if group.family == "binomial":
        return np.exp(-np.logaddexp(0, -mean))
    return np.exp(mean) if group.family == "poisson" else mean


def curves(
    problem: Problem, designs: Any, *, ax: "Axes | None" = None, log: bool | None = None
) -> "Axes":
    """The two curves, with a marker at each design point whose area is its weight."""
    ax, region = given(ax), np.asarray(region_of(problem))
    ranges = [np.append(dose_range(problem, group), region) for group in problem.groups]
    grid = dose_axis(ax, ranges, _doses_of(problem, designs), log)
    if np.ptp(region) < np.ptp(ranges):
        ax.axvspan(*region, color=GREY, alpha=0.12, label="region of comparison")
    for k, (group, design) in enumerate(
        zip(problem.groups, _supports(problem, designs), strict=True)
    ):
        t = _within(grid, (ranges[k].min(), ranges[k].max()))
        ax.plot(t, _response(group, t), label=literal(group.name), **line(k))
        ax.scatter(
            design.points,
            _response(group, design.points),
            8 + 400 * design.weights,
            alpha=0.7,
            **mark(k),
        )
    return finished(
        ax, "dose", " or ".join(dict.fromkeys(_RESPONSES[group.family] for group in problem.groups))
    )


def variance(
    problem: Problem, designs: Any, *, ax: "Axes | None" = None, log: bool | None = None
) -> "Axes":
    """The variance function on the region, for designs or a mapping of labels to designs.

    With scenarios, it is their weighted average.
    """
    ax = given(ax)
    labelled = (
        designs if isinstance(designs, Mapping) and "points" not in designs else {"design": designs}
    )
    grid = dose_axis(
        ax,
        region_of(problem),
        np.concatenate([_doses_of(problem, d) for d in labelled.values()]),
        log,
    )
    weights = [float(each.weight) for each in problem.scenarios] or None
    for k, (label, each) in enumerate(labelled.items()):
        values = np.average(np.atleast_2d(scoring.variance(problem, each, grid)), 0, weights)
        ax.plot(grid, values, label=literal(label), marker="o" if grid.size == 1 else "", **line(k))
    ax.set_ylim(bottom=0)
    return finished(ax, "dose", "n \N{MULTIPLICATION SIGN} variance of the difference")


def sensitivity(
    problem: Problem,
    designs: Any,
    *,
    certificate: Certificate | None = None,
    ax: "Axes | None" = None,
    log: bool | None = None,
) -> "Axes":
    """Each group's sensitivity function: at most 1 wherever optimal designs may add weight."""
    ax, certificate = given(ax), certificate or certify(problem, designs)
    ranges = [dose_range(problem, group) for group in problem.groups]
    grid = dose_axis(ax, ranges, _doses_of(problem, designs), log)
    ax.axhline(1, color=GREY, linewidth=0.8)
    for k, (group, design) in enumerate(
        zip(problem.groups, _supports(problem, designs), strict=True)
    ):
        doses = dose_list(problem, group)
        t = _within(grid, ranges[k]) if doses is None else np.sort(doses)
        label = literal(group.name) + " (fixed)" * (group.design is not None)
        ax.plot(
            t, certificate.sensitivity(k, t), label=label, marker="." * (t.size < 50), **line(k)
        )
        ax.scatter(design.points, certificate.sensitivity(k, design.points), **mark(k))
    return finished(ax, "dose", "sensitivity")


def equivalence_surface(
    problem: Problem,
    designs: Any,
    *,
    certificate: Certificate | None = None,
    ax: "Axes | None" = None,
    log: bool | None = None,
) -> "Axes":
    """The function of the equivalence theorem over both groups' doses, as in the paper's Figure 2.

    For optimal designs it is at most 0, with 0 at every pair of their points. It is drawn as
    contours, or as a surface on 3D axes.
    """
    ax, certificate = given(ax), certificate or certify(problem, designs)
    supports = _supports(problem, designs)
    x, y = (
        dose_axis(ax, dose_range(problem, problem.groups[k]), supports[k].points, log, "xy"[k])
        for k in range(2)
    )
    parts = [
        share * (certificate.sensitivity(k, t) - 1)
        for k, (share, t) in enumerate(zip(certificate.shares, (x, y), strict=True))
    ]
    surface, label = (
        certificate.value * (parts[0] + parts[1][:, None]),
        "gain from moving weight there",
    )
    if ax.name == "3d":
        ax.plot_surface(*np.meshgrid(x, y), surface, cmap="cividis")  # type: ignore[attr-defined]
        ax.set(zlabel=label)
    else:
        ax.figure.colorbar(ax.contourf(x, y, surface, 14, cmap="cividis"), ax=ax, label=label)
        ax.scatter(*np.meshgrid(supports[0].points, supports[1].points), **mark(1))
    return finished(ax, *(f"dose of {literal(group.name)}" for group in problem.groups))


def fits(analysis: Analysis, *, ax: "Axes | None" = None, log: bool | None = None) -> "Axes":
    """The data, as the mean at each dose with its standard error, and the fitted curves."""
    ax, doses = given(ax), np.concatenate([each.doses for each in analysis.fits])
    grid = dose_axis(ax, doses, doses[:: 1 + doses.size // 200], log)
    for k, each in enumerate(analysis.fits):
        t, edges = (
            _within(grid, each.doses[[0, -1]]),
            np.arange(0, each.doses.size, 1 + each.doses.size // 60),
        )
        counts = np.add.reduceat(each.counts, edges)
        at, means = (
            np.add.reduceat(each.counts * values, edges) / counts
            for values in (each.doses, each.means)
        )
        ax.plot(t, each.model(t), label=literal(each.name), **line(k))
        ax.errorbar(
            at,
            means,
            each.sigma / np.sqrt(counts),
            linestyle="",
            capsize=2,
            markersize=4,
            **mark(k),
        )
    return finished(ax, "dose", "response")


def _margin(ax: "Axes", margin: float | None) -> None:
    if margin is not None:
        ax.axhline(margin, color="black", linestyle=":", label="margin")
        ax.axhline(-margin, color="black", linestyle=":")


def band(analysis: Analysis, *, ax: "Axes | None" = None, log: bool | None = None) -> "Axes":
    """The fitted difference with its simultaneous band, and the margin."""
    ax, found = given(ax), analysis.band
    doses = np.concatenate([each.doses for each in analysis.fits])
    dose_axis(ax, analysis.region, doses[:: 1 + doses.size // 200], log)
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.fill_between(
        found.doses,
        found.lower,
        found.upper,
        color=line(0)["color"],
        alpha=0.2,
        label=f"{100 - 100 * analysis.alpha:g}% band",
    )
    ax.plot(found.doses, found.difference, label="estimate", **line(0))
    _margin(ax, analysis.margin)
    return finished(ax, "dose", " minus ".join(literal(each.name) for each in analysis.fits))


def simulated_bands(
    simulations: Simulation | Mapping[str, Simulation],
    *,
    ax: "Axes | None" = None,
    log: bool | None = None,
) -> "Axes":
    """The mean bands of labelled simulations, as in the paper's Figures 1 and 3."""
    ax = given(ax)
    labelled = simulations if isinstance(simulations, Mapping) else {"mean band": simulations}
    first = next(iter(labelled.values()))
    dose_axis(ax, first.doses, _doses_of(first.design.problem, first.design), log)
    ax.plot(first.doses, first.difference, color=GREY, linewidth=2, label="true difference")
    for k, (label, each) in enumerate(labelled.items()):
        ax.plot(each.doses, each.lower, label=literal(label), **line(k))
        ax.plot(each.doses, each.upper, **line(k))
    _margin(ax, first.margin)
    return finished(ax, "dose", "difference of the curves")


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
    ax, start = given(ax), 1
    least = min(float(stage.value) for stage in stages)
    for k, stage in enumerate(stages):
        # A stage's grid can miss a peak, so its history is lined up with its true value.
        gaps = np.maximum(stage.history * (stage.value / np.min(stage.history)) / least - 1, 1e-9)
        ax.semilogy(
            start + np.arange(gaps.size),
            gaps,
            label=stage.name,
            marker="o" * (gaps.size < 20),
            **line(k),
        )
        start += gaps.size
    return finished(ax, "step", "relative excess over the best value")
