"""Plots of designs and of their certificates."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._curves.families import FAMILIES
from .._planning import scoring
from .._planning.certify import Certificate, certify
from .._planning.listing import estimand_name
from .._planning.outlook import LISTED_SCENARIOS
from .._problem.arms import arm_form, variable_names
from .._problem.comparison import contrast_name, contrasts_of, is_dose_target, target_names
from .._problem.group import expected_response
from .._problem.problem import Problem, guess, names_of
from .._problem.scenario_table import ScenarioTable, sampled_scenarios, scenario_weights
from .._problem.spaces import compares_curves, dose_list, dose_range, region_of
from .._runtime import sizes
from .._runtime.errors import CurveDesignError
from .._runtime.precision import float64
from .._runtime.values import replace
from .._theory.statement import make_task
from . import arm_plots
from .arm_plots import supports_of
from .axes import (
    GREY,
    dose_axis,
    dose_label,
    finished,
    given,
    line,
    literal,
    mark,
    within,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def doses_of(problem: Problem, designs: Any) -> np.ndarray:
    """The doses that an axis must tell apart: the designs', and on a log scale the region's."""
    used = [design.points.ravel() for design in supports_of(problem, designs)]
    if problem.scale == "log":
        used.append(region_of(problem))
    return np.concatenate(used)


def curves(
    problem: Problem, designs: Any, *, ax: "Axes | None" = None, log: bool | None = None
) -> "Axes":
    """Plot each group's curve, with a marker at each dose of its design.

    The area of a marker grows with the weight of its dose. With `visits`, each arm is drawn on a
    time line. With two named variables, the arms are drawn on their grid, over the variance.

    Args:
        problem: The design problem, whose groups give the curves.
        designs: One `Design` for all groups, a list with one for each group, or a result that holds
            designs, such as a `Solution`. In a list, None stands for the group's fixed design.
        ax: The matplotlib axes to draw on. By default, a new figure is made.
        log: Whether the dose axis is logarithmic, with dose 0 to the left of the others. By default
            it is if `scale` is `"log"`, or if the doses span a factor of 100 or more.

    Returns:
        The axes that were drawn on.

    Raises:
        CurveDesignError: If `designs` does not give each group a design.

    Examples:
        >>> a = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.25), name="a")
        >>> b = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.5), name="b")
        >>> problem = cd.Problem((a, b), space=(0, 1))
        >>> ax = cd.plots.curves(problem, cd.solve(problem))
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('dose', 'mean response')
    """
    ax = given(ax)
    if arm_form(problem) is not None:
        return arm_plots.arms(ax, problem, designs, log)
    region = np.asarray(region_of(problem))
    ranges = [np.append(dose_range(problem, group), region) for group in problem.groups]
    grid = dose_axis(ax, problem, ranges, doses_of(problem, designs), log)
    if problem.region is not None and np.ptp(region) < np.ptp(ranges) and compares_curves(problem):
        ax.axvspan(*region, color=GREY, alpha=0.12, label="region of comparison")
    for k, (group, design) in enumerate(
        zip(problem.groups, supports_of(problem, designs), strict=True)
    ):
        t = within(grid, (ranges[k].min(), ranges[k].max()))
        ax.plot(t, expected_response(group, t), label=literal(group.name), **line(k))
        heights = expected_response(group, design.points)
        ax.scatter(design.points, heights, 8 + 400 * design.weights, alpha=0.7, **mark(k))
    names = dict.fromkeys(FAMILIES[group.family].response_name for group in problem.groups)
    return finished(ax, dose_label(problem), " or ".join(names))


def scenario_curves(problem: Problem, *, ax: "Axes | None" = None) -> "Axes":
    """The curves under each scenario, with a colour for each and a dash for each group."""
    ax = given(ax)
    ranges = [dose_range(problem, group) for group in problem.groups]
    grid = dose_axis(ax, problem, ranges, np.append(ranges, region_of(problem)), None)
    for number in sampled_scenarios(problem.scenarios, LISTED_SCENARIOS) or [0]:
        for k, group in enumerate(guess(problem, number)):
            t = within(grid, ranges[k])
            style: Any = line(k) | {"color": line(number)["color"]}
            label = None if k else f"scenario {number + 1}"
            ax.plot(t, expected_response(group, t), label=label, **style)
    return finished(ax, dose_label(problem), FAMILIES[problem.groups[0].family].response_name)


def _levels(problem: Problem) -> tuple[np.ndarray, list[str]]:
    """The values of z of a target other than the curve, and their names."""
    with float64():
        z = np.asarray(scoring.index_set(problem, make_task(problem)))
    if is_dose_target(problem.target):
        return z, target_names(problem.target, problem.levels, problem.effects)
    return z, [f"entry {k}" for k in range(z.size)]


def variance(
    problem: Problem, designs: Any, *, ax: "Axes | None" = None, log: bool | None = None
) -> "Axes":
    """Plot the variance function of each contrast, under one or more designs.

    It is a curve over the region, or for another target a bar for each level or effect. With
    scenarios, it is their weighted mean.

    Args:
        problem: The design problem, which gives the curves and what is compared.
        designs: One `Design` for all groups, a list with one for each group, or a result such as a
            `Solution`. To compare several of these, give a mapping from labels to them.
        ax: The matplotlib axes to draw on. By default, a new figure is made.
        log: Whether the dose axis is logarithmic, with dose 0 to the left of the others. By default
            it is if `scale` is `"log"`, or if the doses span a factor of 100 or more.

    Returns:
        The axes that were drawn on.

    Raises:
        CurveDesignError: If a group has no design, or a model is not finite or cannot be estimated.

    Examples:
        >>> a = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.25), name="a")
        >>> b = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.5), name="b")
        >>> problem = cd.Problem((a, b), space=(0, 1))
        >>> designs = {"optimal": cd.solve(problem), "evenly spaced": cd.Design([0, 0.5, 1])}
        >>> ax = cd.plots.variance(problem, designs)
        >>> ax.get_legend_handles_labels()[1]
        ['optimal', 'evenly spaced']
    """
    if isinstance(table := problem.scenarios, ScenarioTable) and len(table) > sizes.SCENARIOS:
        # The plot shows a mean over the scenarios, for which a sample of the rows is enough.
        rows = np.array(sampled_scenarios(table, sizes.SCENARIOS))
        problem = replace(problem, scenarios=table.with_rows(rows))
    ax = given(ax)
    labelled = (
        designs if isinstance(designs, Mapping) and "points" not in designs else {"design": designs}
    )
    if len(variable_names(problem)) > 1 and compares_curves(problem):
        return arm_plots.variance(ax, problem, labelled, log)
    contrasts = contrasts_of(problem.compare, names_of(problem))
    names = [
        literal(contrast_name(each, ratio=is_dose_target(problem.target))) for each in contrasts
    ]
    levels: list[Any]
    if compares_curves(problem):
        used = np.concatenate([doses_of(problem, each) for each in labelled.values()])
        z = dose_axis(ax, problem, region_of(problem), used, log)
        levels = []
    else:
        z, levels = _levels(problem)
    weights = scenario_weights(problem.scenarios) if problem.scenarios else None
    title = f"n \N{MULTIPLICATION SIGN} variance of {estimand_name(problem)}"
    for j, (label, each) in enumerate(labelled.items()):
        values = np.average(
            scoring.variance(problem, each, z).reshape(-1, len(names), z.size), 0, weights
        )
        if levels:
            places = np.arange(values.size) + 0.8 * ((j + 0.5) / len(labelled) - 0.5)
            ax.barh(
                places,
                values.ravel(),
                0.8 / len(labelled),
                label=literal(label),
                color=line(j)["color"],
            )
            continue
        for k, (name, own) in enumerate(zip(names, values, strict=True)):
            several = len(names) > 1
            style: Any = line(j) | {
                "color": line(k if several else j)["color"],
                "marker": "o" if z.size == 1 else "",
            }
            ax.plot(
                z, own, label=f"{name}, {literal(label)}" if several else literal(label), **style
            )
    if not levels:
        ax.set_ylim(bottom=0)
        return finished(ax, dose_label(problem), title)
    ax.set_yticks(
        np.arange(len(names) * len(levels)),
        [f"{name}, {level}" for name in names for level in levels],
    )
    ax.invert_yaxis()
    return finished(ax, title, "contrast")


def sensitivity(
    problem: Problem,
    designs: Any,
    *,
    certificate: Certificate | None = None,
    ax: "Axes | None" = None,
    log: bool | None = None,
) -> "Axes":
    """Plot each group's sensitivity function, to check designs by the equivalence theorem.

    Without limits on the weights, an optimal design keeps it at or below 1, with 1 at its support
    points, which are marked. Where it is above 1, more subjects would improve the design.

    Args:
        problem: The design problem for which the designs are checked.
        designs: One `Design` for all groups, a list with one for each group, or a result that holds
            designs, such as a `Solution`. In a list, None stands for the group's fixed design.
        certificate: The result of `certify` for these designs, if it is at hand. By default, it is
            computed.
        ax: The matplotlib axes to draw on. By default, a new figure is made.
        log: Whether the dose axis is logarithmic, with dose 0 to the left of the others. By default
            it is if `scale` is `"log"`, or if the doses span a factor of 100 or more.

    Returns:
        The axes that were drawn on.

    Raises:
        CurveDesignError: If a group has no design, or the problem does not allow the designs.

    Examples:
        >>> a = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.25), name="a")
        >>> b = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.5), name="b")
        >>> problem = cd.Problem((a, b), space=(0, 1))
        >>> ax = cd.plots.sensitivity(problem, cd.solve(problem))
        >>> ax.get_ylabel()
        'sensitivity'
    """
    ax = given(ax)
    certificate = certificate or certify(problem, designs)
    if arm_form(problem) is not None:
        return arm_plots.sensitivity(ax, problem, designs, certificate)
    ranges = [dose_range(problem, group) for group in problem.groups]
    grid = dose_axis(ax, problem, ranges, doses_of(problem, designs), log)
    ax.axhline(1, color=GREY, linewidth=0.8)
    for k, (group, design) in enumerate(
        zip(problem.groups, supports_of(problem, designs), strict=True)
    ):
        doses = dose_list(problem, group)
        t = within(grid, ranges[k]) if doses is None else np.sort(doses)
        label = literal(group.name if group.design is None else f"{group.name} (fixed)")
        ax.plot(
            t,
            certificate.sensitivity(k, t),
            label=label,
            marker="." if t.size < 50 else "",
            **line(k),
        )
        ax.scatter(design.points, certificate.sensitivity(k, design.points), **mark(k))
    return finished(ax, dose_label(problem), "sensitivity")


def equivalence_surface(
    problem: Problem,
    designs: Any,
    *,
    certificate: Certificate | None = None,
    ax: "Axes | None" = None,
    log: bool | None = None,
) -> "Axes":
    """Plot the function of the equivalence theorem over the doses of the first two groups.

    This is Figure 2 of Dette and Schorning. For optimal designs without limits on the weights, the
    function is at most 0, with 0 at every pair of their support points.

    Args:
        problem: The design problem, with at least two groups.
        designs: One `Design` for all groups, a list with one for each group, or a result that holds
            designs, such as a `Solution`. In a list, None stands for the group's fixed design.
        certificate: The result of `certify` for these designs, if it is at hand. By default, it is
            computed.
        ax: The matplotlib axes to draw on: 3D axes get a surface, and others get contours. By
            default, a new figure is made, with contours.
        log: Whether the dose axes are logarithmic, with dose 0 before the others. By default an
            axis is if `scale` is `"log"`, or if its doses span a factor of 100 or more.

    Returns:
        The axes that were drawn on.

    Raises:
        CurveDesignError: If the problem has only one group, a group has no design, or the problem
            does not allow the designs.

    Examples:
        >>> a = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.25), name="a")
        >>> b = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.5), name="b")
        >>> problem = cd.Problem((a, b), space=(0, 1))
        >>> ax = cd.plots.equivalence_surface(problem, cd.solve(problem))
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('dose of a', 'dose of b')
    """
    if len(problem.groups) < 2 or arm_form(problem) is not None:
        raise CurveDesignError(
            "This plot needs two groups with plain doses. Use plots.sensitivity."
        )
    ax = given(ax)
    certificate = certificate or certify(problem, designs)
    supports = supports_of(problem, designs)
    x, y = (
        dose_axis(
            ax, problem, dose_range(problem, problem.groups[k]), supports[k].points, log, "xy"[k]
        )
        for k in range(2)
    )
    parts = [
        share * (certificate.sensitivity(k, t) - 1)
        for k, (share, t) in enumerate(zip(certificate.shares[:2], (x, y), strict=True))
    ]
    surface = certificate.value * (parts[0] + parts[1][:, None])
    label = "gain from moving weight there"
    if ax.name == "3d":
        ax.plot_surface(*np.meshgrid(x, y), surface, cmap="cividis")  # type: ignore[attr-defined]
        ax.set(zlabel=label)
    else:
        ax.figure.colorbar(ax.contourf(x, y, surface, 14, cmap="cividis"), ax=ax, label=label)
        ax.scatter(*np.meshgrid(supports[0].points, supports[1].points), **mark(1))
    return finished(ax, *(f"dose of {literal(group.name)}" for group in problem.groups[:2]))
