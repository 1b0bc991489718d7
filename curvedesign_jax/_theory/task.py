"""The general problem as arrays: what is left of a `Problem` once its names are resolved."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from .._problem.group import Group
from .._problem.model import own_mean, with_closure
from .._problem.problem import Problem, dose_list, dose_range, guesses, region_of, weight_limits
from .._problem.values import namespace, traced
from .._runtime.precision import Layout, pack

# A JAX array in compiled code, and a NumPy one outside it.
Numbers = Any


def static() -> Any:
    """A field that is part of the structure."""
    return dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Curves:
    """One group's curve under scenarios that differ in numbers only.

    Attributes:
        values: A row for each scenario: the packed model, sigma and variance function.
        columns: For each row of the information matrix, which estimated parameter it is, or -1.
        smooth: Whether the model is known to have no narrow feature.
    """

    values: Float[Array, "scenarios numbers"]
    layout: Layout = static()  # noqa: RUF009
    family: str = static()
    columns: tuple[int, ...] = static()
    smooth: bool = static()
    landmarks: tuple[float, ...] = static()


class Atoms(NamedTuple):
    """Doses with weights."""

    points: Float[Numbers, " atoms"]
    weights: Float[Numbers, " atoms"]


class Arm(NamedTuple):
    """What one group's design may be: on an interval, on sorted `doses`, or `fixed`."""

    ends: Float[Array, "2"]
    doses: Float[Array, " doses"] | None
    limits: tuple[Float[Array, " doses"], Float[Array, " doses"]] | None
    fixed: Atoms | None
    observed: Atoms | None

    @property
    def continuous(self) -> bool:
        """Whether the points are free to move."""
        return self.doses is None and self.fixed is None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Task:
    """Minimise, over the scenarios, a norm of φ(t) = c(t)ᵀ M⁻¹ c(t).

    The information has a block for each group, or one block if parameters are shared.

    Attributes:
        curves: Pairs of curves. Scenarios are in this order, and `order` gives their own numbers.
        softness: 1 / p.
        prior: The scenarios' weights in an average.
        reference: What each scenario's criterion is divided by: its own optimum, for maximin.
        trust: A lower limit to the efficiency of the designs that gave `reference`.
        domains: For each group's space and the region, the first of the three that it equals.
    """

    curves: tuple[tuple[Curves, Curves], ...]
    arms: tuple[Arm, Arm]
    region: Float[Array, "2"]
    measure: Atoms | None
    softness: Float[Array, ""]
    allocation: Float[Array, "2"]
    prior: Float[Array, " scenarios"]
    reference: Float[Array, " scenarios"]
    trust: Float[Array, ""]
    supremum: bool = static()
    free_allocation: bool = static()
    common: bool = static()
    shared: bool = static()
    maximin: bool = static()
    order: tuple[int, ...] = static()
    domains: tuple[int, int, int] = static()

    @property
    def scenarios(self) -> int:
        """The number of scenarios."""
        return len(self.order)

    @property
    def width(self) -> int:
        """The size of a block of the information."""
        return len(self.curves[0][0].columns)

    @functools.cached_property
    def parameters(self) -> list[int]:
        """The most parameters that each group's curve has."""
        return [max(max(pair[k].columns) + 1 for pair in self.curves) for k in range(2)]

    @property
    def most_parameters(self) -> int:
        """The most parameters that either curve has."""
        return max(self.parameters)


def _rows(groups: tuple[Group, Group], shared: tuple[str, ...]) -> list[list[str | None]]:
    """For each group, the parameter at each row of its block."""
    first, second = (list(group.model.estimated) for group in groups)
    if not shared:
        return [[*first], [*second]]
    own = [name for name in second if name not in shared]
    return [[*first], [*(name if name in shared else None for name in first), *own]]


def _curves(problem: Problem) -> tuple[tuple[tuple[Curves, Curves], ...], tuple[int, ...]]:
    guessed = guesses(problem)
    packed = [
        [pack((with_closure(g.model), g.sigma, g.variance)) for g in groups] for groups in guessed
    ]
    alike: dict[Any, list[int]] = {}
    for index, (first, second) in enumerate(packed):
        alike.setdefault((first[0], second[0]) if len(packed) > 1 else None, []).append(index)
    rows = {members[0]: _rows(guessed[members[0]], problem.shared) for members in alike.values()}
    width = max(len(names) for pair in rows.values() for names in pair)

    def stacked(members: list[int], side: int) -> Curves:
        group, names = guessed[members[0]][side], rows[members[0]][side]
        estimated, mean = group.model.estimated, own_mean(group.model)
        columns = [-1 if name is None else estimated.index(name) for name in names]
        vectors = [packed[index][side][1] for index in members]
        return Curves(
            vectors[0][None] if len(vectors) == 1 else namespace(vectors).stack(vectors),
            packed[members[0]][side][0],
            group.family,
            (*columns, *[-1] * (width - len(columns))),
            mean is not None and mean.smooth and group.variance is None,
            () if mean is None else mean.landmarks,
        )

    curves = tuple((stacked(members, 0), stacked(members, 1)) for members in alike.values())
    return curves, tuple(index for members in alike.values() for index in members)


def _arm(problem: Problem, group: Group) -> Arm:
    ends, doses = dose_range(problem, group), dose_list(problem, group)
    earlier, n = group.observed, problem.n or 1
    observed = None if earlier is None else Atoms(earlier.points, earlier.counts / n)
    if group.design is not None:
        return Arm(ends, None, None, Atoms(group.design.points, group.design.weights), observed)
    if doses is None:
        return Arm(ends, None, None, None, observed)
    limits = weight_limits(problem, group)
    xp = namespace(doses, limits)
    order = xp.argsort(doses)
    limits = limits and (xp.asarray(limits[0])[order], xp.asarray(limits[1])[order])
    return Arm(ends, xp.asarray(doses)[order], limits, None, observed)


def _domains(problem: Problem) -> tuple[int, int, int]:
    """Which intervals are the same by construction, so that they can share a mesh."""
    inherited = problem.space is not None or problem.doses is not None
    same = inherited and all(g.space is None and g.doses is None for g in problem.groups)
    if not same:
        return (0, 1, 2)
    return (0, 0, 0 if problem.region is None else 2)


def make_task(problem: Problem) -> Task:
    """The arrays of a problem. Numbers stay traced if they are."""
    curves, order = _curves(problem)
    weights = [problem.scenarios[index].weight for index in order] if problem.scenarios else None
    prior = np.ones(1) if weights is None else namespace(weights).stack(weights)
    free = isinstance(problem.allocation, str)
    measure = (
        None if problem.measure is None else Atoms(problem.measure.points, problem.measure.weights)
    )
    return Task(
        curves,
        (_arm(problem, problem.groups[0]), _arm(problem, problem.groups[1])),
        region_of(problem),
        measure,
        1 / problem.p,
        np.full(2, 0.5) if free else problem.allocation,  # type: ignore[arg-type]
        prior / prior.sum(),
        np.ones(len(order)),  # type: ignore[arg-type]
        1.0,  # type: ignore[arg-type]
        not traced(problem.p) and bool(problem.p == np.inf),
        free,
        problem.common_design,
        bool(problem.shared),
        problem.robust == "maximin",
        order,
        _domains(problem),
    )


def single(task: Task, pair: tuple[Curves, Curves], values: tuple[Array, Array]) -> Task:
    """The task under one scenario: `pair` with one row of values for each curve."""
    first, second = (
        dataclasses.replace(c, values=v[None]) for c, v in zip(pair, values, strict=True)
    )
    one: Any = np.ones(1)
    return dataclasses.replace(
        task, curves=((first, second),), prior=one, reference=one, maximin=False, order=(0,)
    )
