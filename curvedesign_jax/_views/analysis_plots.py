"""Plots of analyses and of simulations."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._analysis.options.margins import margin_ends
from .._analysis.results.analysis import Analysis
from .._analysis.results.wording import name_of_target_dose
from .._curves.curves import response_of
from .._curves.families import FAMILIES
from .._curves.noise import checked_variance
from .._curves.targets import is_curve_target
from .._problem.comparison import contrast_name, contrasts_of, is_dose_target
from .._problem.problem import names_of
from .._problem.spaces import compares_curves
from .._runtime.errors import CurveDesignError
from .._simulation.result import Simulation
from .axes import (
    GREY,
    dose_axis,
    dose_label,
    finished,
    given,
    line,
    literal,
    mark,
    plain_ticks,
    within,
)
from .design_plots import doses_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_UNIT_SYMBOLS = "os^Dvx+*<>ph"
_UNIT_STYLE: dict[str, Any] = {"linewidth": 0.7, "markersize": 5, "fillstyle": "none", "alpha": 0.8}


def _tested(analysis: Analysis) -> np.ndarray:
    doses = np.unique(np.concatenate([each.doses for each in analysis.fits]))
    return np.append(doses[:: 1 + doses.size // 200], doses[-1])


def fits(analysis: Analysis, *, ax: "Axes | None" = None, log: bool | None = None) -> "Axes":
    """Plot each group's fitted curve, with the mean and its standard error at each dose.

    The means are adjusted for any covariates. Each candidate shape that is consistent with the data
    has a thin line.

    Args:
        analysis: The result of `analyze`.
        ax: The matplotlib axes to draw on. By default, a new figure is made.
        log: Whether the dose axis is logarithmic, with dose 0 to the left of the others. By default
            it is if `scale` is `"log"`, or if the doses span a factor of 100 or more.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> dose = [0, 1, 3, 10, 30, 100] * 2
        >>> y = [1, 24, 51, 76, 92, 96, 0, 10, 22, 51, 74, 92]
        >>> table = {"drug": ["a"] * 6 + ["b"] * 6, "dose": dose, "y": y}
        >>> analysis = cd.analyze(
        ...     table, group="drug", dose="dose", response="y", models="emax", target="potency"
        ... )
        >>> cd.plots.fits(analysis).get_legend_handles_labels()[1]
        ['a', 'b']
    """
    ax = given(ax)
    doses = _tested(analysis)
    grid = dose_axis(ax, analysis, doses, doses, log)
    for k, each in enumerate(analysis.fits):
        t = within(grid, each.doses[[0, -1]])
        edges = np.arange(0, each.doses.size, 1 + each.doses.size // 60)
        counts = np.add.reduceat(each.counts, edges)
        adjusted = analysis._points[k].adjusted
        shown = (each.doses, each.means if adjusted is None else adjusted)
        at, means = (np.add.reduceat(each.counts * x, edges) / counts for x in shown)
        family = FAMILIES[each.family]
        spread = each.sigma**2 * (each.dispersion or 1) * family.variance(means)
        if isinstance(each.variance, str) and (power := checked_variance(each.variance)):
            spread = spread * power(at, means)
        ax.plot(
            t, response_of(each.model, family, each.model(t)), label=literal(each.name), **line(k)
        )
        for other in analysis.candidates:
            if other["standing"] and other["group"] == each.name:
                model = other["fit"].model
                thin: Any = line(k) | {"linewidth": 0.7, "alpha": 0.6}
                ax.plot(t, response_of(model, family, model(t)), **thin)
        ax.errorbar(
            at, means, np.sqrt(spread / counts), linestyle="", capsize=2, markersize=4, **mark(k)
        )
    names = dict.fromkeys(
        FAMILIES[each.family].response_name.removeprefix("mean ") for each in analysis.fits
    )
    return finished(ax, dose_label(analysis), " or ".join(names))


def residuals(analysis: Analysis, *, ax: "Axes | None" = None, log: bool | None = None) -> "Axes":
    """Plot the standardised residuals against the dose, with dotted lines at -2 and 2.

    A pattern across the doses suggests a wrong model, and a changing spread a wrong variance.

    Args:
        analysis: The result of `analyze`.
        ax: The matplotlib axes to draw on. By default, a new figure is made.
        log: Whether the dose axis is logarithmic, with dose 0 to the left of the others. By default
            it is if `scale` is `"log"`, or if the doses span a factor of 100 or more.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> dose = [0, 1, 3, 10, 30, 100] * 2
        >>> y = [1, 24, 51, 76, 92, 96, 0, 10, 22, 51, 74, 92]
        >>> table = {"drug": ["a"] * 6 + ["b"] * 6, "dose": dose, "y": y}
        >>> analysis = cd.analyze(
        ...     table, group="drug", dose="dose", response="y", models="emax", target="potency"
        ... )
        >>> cd.plots.residuals(analysis).get_ylabel()
        'standardised residual'
    """
    ax = given(ax)
    doses = _tested(analysis)
    dose_axis(ax, analysis, doses, doses, log)
    for level in (-2, 0, 2):
        ax.axhline(level, color=GREY, linewidth=0.8, linestyle=":" if level else "-")
    for k, (each, own) in enumerate(zip(analysis.fits, analysis._points, strict=True)):
        ax.scatter(own.dose, own.residual, 14, alpha=0.6, label=literal(each.name), **mark(k))
    return finished(ax, dose_label(analysis), "standardised residual")


def unit_symbols(analysis: Analysis) -> dict[str, str]:
    """Each experimental unit's symbol, the same in every group; none if the units are too many."""
    labels = [x for own in analysis._points if own.unit is not None for x in own.unit]
    units = dict.fromkeys(labels)
    return dict(zip(units, _UNIT_SYMBOLS, strict=False)) if len(units) <= len(_UNIT_SYMBOLS) else {}


def by_unit(analysis: Analysis, *, ax: "Axes | None" = None, log: bool | None = None) -> "Axes":
    """The mean at each dose in each experimental unit, with a colour for each group.

    Up to twelve units each have a symbol, which the legend names.
    """
    ax = given(ax)
    doses = _tested(analysis)
    dose_axis(ax, analysis, doses, doses, log)
    symbols = unit_symbols(analysis)
    for k, (each, own) in enumerate(zip(analysis.fits, analysis._points, strict=True)):
        units = np.full(own.dose.size, "") if own.unit is None else own.unit
        colour = line(k)["color"]
        ax.plot([], [], color=colour, label=literal(each.name))
        for unit in dict.fromkeys(units):
            at, index = np.unique(own.dose[units == unit], return_inverse=True)
            means = np.bincount(index, own.response[units == unit]) / np.bincount(index)
            ax.plot(at, means, color=colour, marker=symbols.get(unit, "."), **_UNIT_STYLE)
    for unit, symbol in symbols.items():
        label = literal(f"{analysis.experimental_unit} {unit}")
        ax.plot([], [], color=GREY, marker=symbol, linestyle="", label=label, **_UNIT_STYLE)
    return finished(ax, dose_label(analysis), "response")


def _margin(draw: Any, ends: Any) -> None:
    draw(ends[0], color="black", linestyle=":", label="margin")
    draw(ends[1], color="black", linestyle=":")


def band(analysis: Analysis, *, ax: "Axes | None" = None, log: bool | None = None) -> "Axes":
    """Plot each contrast of the fitted curves with its simultaneous confidence band.

    If the analysis compares curves and has a margin, dotted lines show the margin.

    Args:
        analysis: The result of `analyze`.
        ax: The matplotlib axes to draw on. By default, a new figure is made.
        log: Whether the dose axis is logarithmic, with dose 0 to the left of the others. By default
            it is if `scale` is `"log"`, or if the doses span a factor of 100 or more.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> dose = [0, 1, 3, 10, 30, 100] * 2
        >>> y = [1, 24, 51, 76, 92, 96, 0, 10, 22, 51, 74, 92]
        >>> table = {"drug": ["a"] * 6 + ["b"] * 6, "dose": dose, "y": y}
        >>> analysis = cd.analyze(
        ...     table, group="drug", dose="dose", response="y", models="emax", margin=40
        ... )
        >>> cd.plots.band(analysis).get_legend_handles_labels()[1]
        ['95% band', 'estimate', 'margin']
    """
    ax = given(ax)
    found = analysis.band
    names = [each.name for each in analysis.fits]
    dose_axis(ax, analysis, analysis.region, _tested(analysis), log)
    ax.axhline(0, color=GREY, linewidth=0.8)
    contrasts = [literal(contrast_name(each)) for each in contrasts_of(analysis.compare, names)]
    rows = map(np.atleast_2d, (found.difference, found.lower, found.upper))
    alone = len(contrasts) == 1
    for k, (name, difference, lower, upper) in enumerate(zip(contrasts, *rows, strict=True)):
        label = f"{100 - 100 * analysis.alpha:g}% band" if alone else None
        ax.fill_between(
            found.doses,
            lower,
            upper,
            color=line(k)["color"],
            alpha=0.2 if alone else 0.12,
            label=label,
        )
        ax.plot(found.doses, difference, label="estimate" if alone else name, **line(k))
    if analysis.margin is not None and is_curve_target(analysis.target):
        _margin(ax.axhline, margin_ends(analysis.margin, False))
    return finished(
        ax, dose_label(analysis), contrasts[0].replace(" - ", " minus ") if alone else "difference"
    )


def ratios(analysis: Analysis, *, ax: "Axes | None" = None) -> "Axes":
    """Plot each relative potency, or ratio of target doses, with its simultaneous interval.

    The axis is logarithmic, and dotted lines show any margin. For a single group, the plot shows
    the doses themselves.

    Args:
        analysis: The result of `analyze` with the target `"potency"` or `"target_dose"`.
        ax: The matplotlib axes to draw on. By default, a new figure is made.

    Returns:
        The axes that were drawn on.

    Raises:
        CurveDesignError: If the analysis has another target.

    Examples:
        >>> dose = [0, 1, 3, 10, 30, 100] * 2
        >>> y = [1, 24, 51, 76, 92, 96, 0, 10, 22, 51, 74, 92]
        >>> table = {"drug": ["a"] * 6 + ["b"] * 6, "dose": dose, "y": y}
        >>> analysis = cd.analyze(
        ...     table, group="drug", dose="dose", response="y", models="emax", target="potency"
        ... )
        >>> cd.plots.ratios(analysis).get_xlabel()
        'ratio of doses'
    """
    if not is_dose_target(analysis.target):
        raise CurveDesignError(
            'This plot needs an analysis with target = "potency" or "target_dose".'
        )
    ax = given(ax)
    rows = analysis.comparisons
    figures = np.array([[row[key] for key in ("lower", "ratio", "upper")] for row in rows])
    shown = np.append(
        figures[np.isfinite(figures) & (figures > 0)],
        [1.0, *margin_ends(analysis.margin or 1, True)] if len(analysis.fits) > 1 else [],
    )
    ends = (
        max(shown.min(), np.nanmin(np.append(figures[:, 1], shown.max())) / 1e3) / 1.3,
        min(shown.max(), np.nanmax(np.append(figures[:, 1], shown.min())) * 1e3) * 1.3,
    )
    lower, middle, upper = np.clip(figures, *ends).T
    ax.hlines(np.arange(len(rows)), lower, upper, color=line(0)["color"])
    ax.scatter(middle, np.arange(len(rows)), 24, **mark(0))
    ax.axvline(1, color=GREY, linewidth=0.8)
    if analysis.margin is not None:
        _margin(ax.axvline, margin_ends(analysis.margin, True))
    goals = [f", {name_of_target_dose(row)}" for row in rows]
    names = [
        literal(contrast_name(row["weights"], ratio=True)) + goal
        for row, goal in zip(rows, goals, strict=True)
    ]
    ax.set_yticks(np.arange(len(rows)), names, fontsize="small")
    ax.set(xscale="log", xlim=ends, ylim=(len(rows) - 0.5, -0.5))
    ax.xaxis.get_major_locator().set_params(subs=(1, 2, 5) if ends[1] < 300 * ends[0] else (1,))  # type: ignore[call-arg]
    if ends[1] < 5 * ends[0]:
        from matplotlib.ticker import MaxNLocator

        ax.xaxis.set_major_locator(MaxNLocator(6))
    ax.xaxis.set_minor_formatter("")
    plain_ticks(ax.xaxis)
    return finished(
        ax, "ratio of doses" if len(analysis.fits) > 1 else dose_label(analysis), "comparison"
    )


def simulated_bands(
    simulations: Simulation | Mapping[str, Simulation],
    *,
    ax: "Axes | None" = None,
    log: bool | None = None,
) -> "Axes":
    """Plot the mean confidence band of simulated trials, around the true difference.

    These are Figures 1 and 3 of Dette and Schorning. For a target other than the curve, the plot
    shows the mean interval at each level or effect.

    Args:
        simulations: The result of `simulate`, or a mapping from labels to several such results. The
            first gives the true difference and any margin.
        ax: The matplotlib axes to draw on. By default, a new figure is made.
        log: Whether the dose axis is logarithmic, with dose 0 to the left of the others. By default
            it is if `scale` is `"log"`, or if the doses span a factor of 100 or more.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> a = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.25), sigma=0.1, name="a")
        >>> b = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.5), sigma=0.1, name="b")
        >>> problem = cd.Problem((a, b), space=(0, 1), n=120)
        >>> ax = cd.plots.simulated_bands({"optimal": cd.simulate(problem, trials=50)})
        >>> ax.get_legend_handles_labels()[1]
        ['true difference', 'optimal']
    """
    ax = given(ax)
    labelled = simulations if isinstance(simulations, Mapping) else {"mean band": simulations}
    first = next(iter(labelled.values()))
    problem = first.design.problem
    dots = "" if compares_curves(problem) else "o"
    if not dots:
        dose_axis(ax, problem, first.doses, doses_of(problem, first.design), log)
    ax.plot(first.doses, first.difference.T, color=GREY, linewidth=2, marker=dots)[0].set_label(
        "true difference"
    )
    contrasts = len(contrasts_of(problem.compare, names_of(problem)))
    for k, (label, each) in enumerate(labelled.items()):
        edges = np.reshape([each.lower, each.upper], (2 * contrasts, -1)).T
        ax.plot(each.doses, edges, marker=dots and "_", **line(k))[0].set_label(literal(label))
    if first.margin is not None:
        ends = margin_ends(first.margin, is_dose_target(problem.target))
        _margin(ax.axhline, np.log(ends) if is_dose_target(problem.target) else ends)
    if dots:
        return finished(ax, "level", "log ratio" if is_dose_target(problem.target) else "contrast")
    return finished(ax, dose_label(problem), "difference of the curves")
