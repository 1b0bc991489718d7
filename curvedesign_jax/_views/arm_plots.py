"""Plots of designs whose points are arms: on a time line, or on the grid of two variables."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from .._formats.output.display import number_text
from .._planning import scoring
from .._planning.certify import Certificate
from .._planning.listing import estimand_name
from .._planning.schedule import unit_of
from .._problem.arms import ArmForm, Coordinates, arm_form
from .._problem.points import Points
from .._problem.problem import Problem
from .._problem.scenario_table import scenario_weights
from .._problem.spaces import compared_points, compares_curves
from .._scoring.plans import DesignsLike, read_designs, support
from .._theory.arm_lists import ListedArms
from .._theory.statement import arms_of
from .._theory.task import WHOLE_ARMS, Atoms
from .axes import GREY, dose_axis, finished, line, literal, mark

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The variance surface is drawn through at most this many values of each variable.
_SURFACE_VALUES = 60
# An axis with up to this many listed values has a tick at each.
_FEW_VALUES = 16


def _form(problem: Problem) -> ArmForm:
    form = arm_form(problem)
    assert form is not None
    return form


def supports_of(problem: Problem, designs: DesignsLike) -> list[Atoms]:
    """For each group, the points that get subjects, and their weights."""
    return [support(design) for design in read_designs(problem, designs, None)[0]]


def _listed_values(problem: Problem, supports: list[Atoms]) -> list[Float[np.ndarray, " values"]]:
    """For each variable, the values that any group may get or gets."""
    arms = arms_of(problem)
    assert arms is not None
    columns = [each.listed.columns for each in arms.lists if isinstance(each, ListedArms)]
    columns += [tuple(each.points.T) for each in supports]
    return [
        np.unique(np.concatenate([x.ravel() for x in own])) for own in zip(*columns, strict=True)
    ]


def _label(problem: Problem, variable: int) -> str:
    name = _form(problem).headings[variable]
    unit = unit_of(problem, name)
    return literal(name if unit is None else f"{name} ({unit})")


def _variable_axis(
    ax: "Axes", problem: Problem, values: np.ndarray, log: bool | None, axis: str = "x"
) -> None:
    dose_axis(ax, problem, values, values, log, axis)
    if values.size <= _FEW_VALUES:
        getattr(ax, f"{axis}axis").set_ticks(values, minor=True)
        getattr(ax, f"{axis}axis").set_minor_formatter("")


def _variance_title(problem: Problem) -> str:
    return f"n \N{MULTIPLICATION SIGN} variance of {estimand_name(problem)}"


def _variances(
    problem: Problem, designs: DesignsLike, points: Points
) -> Float[np.ndarray, " points"]:
    """The variance of the worst contrast at each point, averaged over any scenarios."""
    weights = scenario_weights(problem.scenarios)
    found = scoring.variance(problem, designs, points).reshape(weights.size, -1, len(points))
    return np.average(found, 0, weights).max(0)


def _time_line(
    ax: "Axes",
    problem: Problem,
    supports: list[Atoms],
    along: int,
    values: list[np.ndarray],
    log: bool | None,
) -> "Axes":
    """A row for each arm, with a marker at each of its values of one variable."""
    others = [k for k, own in enumerate(values) if k != along and own.size > 1]
    headings = _form(problem).headings
    labels: list[str] = []
    for k, (group, design) in enumerate(zip(problem.groups, supports, strict=True)):
        for number, (arm, weight) in enumerate(zip(*design, strict=True)):
            row = np.full(len(arm), len(labels))
            ax.plot(np.sort(arm[:, along]), row, linewidth=1, color=line(k)["color"], alpha=0.5)
            name = None if number else literal(group.name)
            ax.scatter(arm[:, along], row, 20 + 150 * weight, label=name, **mark(k))
            given = "".join(f", {headings[j]} {number_text(arm[0, j])}" for j in others)
            labels.append(literal(f"{group.name}{given}: {weight:.1%}"))
    _variable_axis(ax, problem, values[along], log)
    used = np.unique(np.concatenate([each.points[..., along].ravel() for each in supports]))
    if used.size <= _FEW_VALUES:
        ax.set_xticks(used, list(map(number_text, used)), fontsize="small", rotation=90)
    ax.set_yticks(np.arange(len(labels)), labels, fontsize="small")
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.grid(axis="x", which="both", color=GREY, alpha=0.15)
    finished(ax, _label(problem, along), "arm, and its share of the group")
    if (legend := ax.get_legend()) is not None:
        legend.remove()
    return ax


def _grid(
    ax: "Axes", problem: Problem, designs: DesignsLike, values: list[np.ndarray], log: bool | None
) -> "Axes":
    """The arms on the plane of the two variables that vary, over the variance surface."""
    x, y = (k for k, own in enumerate(values) if own.size > 1)
    if compares_curves(problem):
        axes = tuple(
            own[np.unique(np.linspace(0, own.size - 1, _SURFACE_VALUES).round().astype(int))]
            for own in values
        )
        surface = _variances(problem, designs, Points(_form(problem).names, axes, True))
        surface = surface.reshape(axes[x].size, axes[y].size).T
        contours = ax.contourf(axes[x], axes[y], surface, 12, cmap="Greys", alpha=0.6)
        ax.figure.colorbar(contours, ax=ax, label=_variance_title(problem))
    for k, (group, design) in enumerate(
        zip(problem.groups, supports_of(problem, designs), strict=True)
    ):
        first, second = design.points[:, 0, [x, y]].T
        sizes, name = 20 + 600 * design.weights, literal(group.name)
        ax.scatter(first, second, sizes, facecolors="none", linewidths=2, label=name, **mark(k))
    _variable_axis(ax, problem, values[x], log)
    _variable_axis(ax, problem, values[y], log, "y")
    # Markers on an edge reach over it.
    ax.tick_params(pad=8)
    finished(ax, _label(problem, x), _label(problem, y))
    columns = min(len(problem.groups), 4)
    ax.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1.03),
        ncols=columns,
        frameon=False,
        markerscale=0.6,
    )
    return ax


def arms(ax: "Axes", problem: Problem, designs: DesignsLike, log: bool | None) -> "Axes":
    """Draw each group's arms, on a grid if that can show them, and otherwise row by row."""
    supports = supports_of(problem, designs)
    values = _listed_values(problem, supports)
    varied = sum(own.size > 1 for own in values)
    if varied == 2 and all(each.points.shape[1] == 1 for each in supports):
        return _grid(ax, problem, designs, values, log)
    visited = _form(problem).visited
    along = int(np.argmax([own.size for own in values])) if visited is None else visited
    return _time_line(ax, problem, supports, along, values, log)


def variance(
    ax: "Axes", problem: Problem, labelled: Mapping[str, DesignsLike], log: bool | None
) -> "Axes":
    """Draw the variance at the points of comparison: along a variable if only one varies."""
    measure = compared_points(problem)
    assert measure is not None
    points = _form(problem).coordinates(measure.points, "measure")[:, 0]
    varied = np.flatnonzero(np.ptp(points, axis=0))
    for k, (label, designs) in enumerate(labelled.items()):
        found = _variances(problem, designs, measure.points)  # type: ignore[arg-type]
        x = points[:, varied[0]] if varied.size == 1 else np.argsort(np.argsort(-found)) + 1
        order = np.argsort(x)
        ax.plot(x[order], found[order], label=literal(label), marker="." * (x.size < 50), **line(k))
    ax.set_ylim(bottom=0)
    if varied.size != 1:
        return finished(
            ax, "points of comparison, from the largest variance", _variance_title(problem)
        )
    _variable_axis(ax, problem, np.unique(points[:, varied[0]]), log)
    return finished(ax, _label(problem, varied[0]), _variance_title(problem))


def _shown_arms(problem: Problem, group: int) -> Coordinates:
    """A group's arms, or of a long list a sample."""
    all_arms = arms_of(problem)
    assert all_arms is not None
    own = all_arms.of_group(group)
    is_long = isinstance(own, ListedArms) and own.count > WHOLE_ARMS
    return own.at(own.sample(WHOLE_ARMS) if is_long else np.arange(own.count))  # type: ignore[union-attr]


def sensitivity(
    ax: "Axes", problem: Problem, designs: DesignsLike, certificate: Certificate
) -> "Axes":
    """Draw the arms' sensitivities from the highest down, and mark those of the designs."""
    form = _form(problem)
    ax.axhline(1, color=GREY, linewidth=0.8)
    for k, (group, design) in enumerate(
        zip(problem.groups, supports_of(problem, designs), strict=True)
    ):
        used = certificate.sensitivity(k, form.points(design.points))
        listed = certificate.sensitivity(k, form.points(_shown_arms(problem, k)))
        falling = np.sort(np.union1d(listed, used))[::-1]
        shares = np.linspace(0, 100, falling.size)
        label = literal(group.name if group.design is None else f"{group.name} (fixed)")
        ax.plot(shares, falling, label=label, **line(k))
        ax.scatter(shares[np.searchsorted(-falling, -used)], used, **mark(k))
    return finished(ax, "per cent of the arms, from the highest sensitivity", "sensitivity")
