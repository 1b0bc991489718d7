"""The general problem as arrays: what is left of a `Problem` once its names are resolved.

Groups are an axis of every array, so that the compiled code does not grow with their number.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._curves.curves import Curves
from .._runtime.values import Numbers, static
from .arm_lists import Arms

# What a group's design may be.
INTERVAL = "interval"
LIST = "list"
LIMITED = "limited"
FIXED = "fixed"
# Up to so many entries of its matrices, and doses in a list, a task is solved in milliseconds.
_FEW_ENTRIES = 600
_FEW_LISTED = 1000
# Up to so many scenarios, the usual schedule of the barrier needs no more than one round's steps.
_FEW_SCENARIOS = 200
# A list of more arms than the first is solved on a working set of the second size. From one pass
# over the list to the next, so many of those stay as the third says.
WHOLE_ARMS = 2048
WORKING_ARMS = 1024
KEPT_ARMS = 256


class Atoms(NamedTuple):
    """Doses with weights. An arm is its number in a list, or has two more axes as coordinates."""

    points: Float[Numbers, "*groups atoms"]
    weights: Float[Numbers, "*groups atoms"]


class Lists(NamedTuple):
    """The doses of the groups that may not use an interval, and the limits of their weights.

    A fixed design is a list whose two limits are equal. Padding has the upper limit 0.
    """

    doses: Float[Numbers, "groups doses"]
    lower: Float[Numbers, "groups doses"]
    upper: Float[Numbers, "groups doses"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Task:
    """Minimise, over the scenarios, a norm of φ(k, z) = c(k, z)ᵀ M⁻¹ c(k, z).

    k is a contrast and z a dose, or the number of a level. The information M has a block for each
    group, or one block if parameters are shared.

    Attributes:
        curves: For each run of scenarios with the same models, its curves.
        ends: Each group's lowest and highest dose.
        arms: With named variables or visits, what the numbers in `lists` stand for.
        observed: Earlier observations, as shares of the new ones. Arms are held as coordinates.
        retained: The share of the new subjects that responds, at some doses; None for all.
        coefficients: The weight of each of `members` in its contrast.
        targets: Each group's gradient of its target at each level; None if curves are compared.
        measure: The values of z with their weights; None if z runs over `region`.
        softness: 1 / p.
        prior: The scenarios' weights in an average.
        reference: What each scenario's criterion is divided by: its own optimum, for maximin.
        trust: A lower limit to the efficiency of the designs that gave `reference`.
        kinds: What each group's design may be: `INTERVAL`, `LIST`, `LIMITED` or `FIXED`.
        lengths: The length of each group's list.
        members: The groups that take part in each contrast.
        width: The size of a block of the information.
        adjusted: Whether each curve is compared less its value at dose 0.
        order: The scenarios' positions in the problem.
        one_space: Whether all groups have the same space, and so can share a mesh.
        region_is_space: Whether the region is that space too.
    """

    curves: tuple[tuple[Curves, ...], ...]
    ends: Float[Numbers, "groups 2"]
    lists: Lists | None
    arms: Arms | None
    observed: Atoms | None
    retained: Atoms | None
    coefficients: Float[Numbers, "contrasts members"]
    targets: Float[Numbers, "scenarios groups rows levels"] | None
    region: Float[Numbers, "2"]
    measure: Atoms | None
    softness: Float[Numbers, ""]
    allocation: Float[Numbers, " groups"]
    prior: Float[Numbers, " scenarios"]
    reference: Float[Numbers, " scenarios"]
    trust: Float[Numbers, ""]
    kinds: tuple[str, ...] = static()
    lengths: tuple[int, ...] = static()
    members: tuple[tuple[int, ...], ...] = static()
    width: int = static()
    supremum: bool = static()
    free_allocation: bool = static()
    common: bool = static()
    shared: bool = static()
    maximin: bool = static()
    log_scale: bool = static()
    adjusted: bool = static()
    order: tuple[int, ...] = static()
    one_space: bool = static()
    region_is_space: bool = static()

    @property
    def scenarios(self) -> int:
        """The number of scenarios."""
        return len(self.order)

    @property
    def groups(self) -> int:
        """The number of groups."""
        return len(self.kinds)

    @property
    def designs(self) -> int:
        """The number of designs: one, if it is common to the groups."""
        return 1 if self.common else self.groups

    @property
    def blocks(self) -> int:
        """The number of blocks of the information."""
        return 1 if self.shared else self.groups

    @property
    def contrasts(self) -> int:
        """The number of contrasts."""
        return len(self.members)

    @property
    def sides(self) -> Int[np.ndarray, "contrasts sides"]:
        """The blocks in which each contrast's c is not 0."""
        return np.zeros((self.contrasts, 1), int) if self.shared else np.array(self.members)

    @property
    def all_curves(self) -> list[Curves]:
        """The curves of every scenario."""
        return [curves for run in self.curves for curves in run]

    @property
    def is_arithmetic(self) -> bool:
        """Whether the models are plain arithmetic, with no loop or library call."""
        return all(curves.elementary for curves in self.all_curves)

    @property
    def has_tables(self) -> bool:
        """Whether a table stands in for any model."""
        return any(curves.is_table for curves in self.all_curves)

    @property
    def is_small(self) -> bool:
        """Whether one answer takes far less time than it would take to optimise its code."""
        entries = self.scenarios * (self.groups + self.contrasts) * self.width**2
        listed = max(*self.lengths, 0 if self.measure is None else self.measure.points.size)
        return entries <= _FEW_ENTRIES and listed <= _FEW_LISTED

    @property
    def has_many_scenarios(self) -> bool:
        """Whether there are so many that some one of them shortens most Newton steps."""
        return self.scenarios > _FEW_SCENARIOS

    @functools.cached_property
    def parameters(self) -> list[int]:
        """The most parameters that each group's curve has."""
        most = [0] * self.groups
        for curves in self.all_curves:
            for group in curves.groups:
                most[group] = max(most[group], len(curves.slots[0]))
        return most

    @property
    def most_parameters(self) -> int:
        """The most parameters that any curve has."""
        return max(self.parameters)

    @property
    def moves_points(self) -> bool:
        """Whether any support point is free to move."""
        return INTERVAL in self.kinds

    @property
    def moves_peaks(self) -> bool:
        """Whether the criterion is the highest peak of φ on an interval."""
        return self.supremum and self.measure is None

    @property
    def limited(self) -> bool:
        """Whether any weight has limits."""
        return LIMITED in self.kinds

    @property
    def may_be_singular(self) -> bool:
        """Whether the optimum may estimate what is compared, and not all parameters."""
        return self.targets is not None or self.arms is not None

    @property
    def has_long_lists(self) -> bool:
        """Whether `lists` hold only a working set of some group's arms."""
        return self.arms is not None and any(self.arms.are_long)

    @property
    def rank(self) -> int:
        """The most measurements of one new subject."""
        return 1 if self.arms is None else self.arms.rank

    def of_kind(self, *kinds: str) -> Bool[np.ndarray, "groups 1"]:
        """Which groups have one of these kinds of design."""
        return np.array([[kind in kinds] for kind in self.kinds])


def in_order(task: Task, rows: Float[Numbers, "scenarios ..."]) -> Float[Numbers, "scenarios ..."]:
    """Rows by scenario, in the order in which the problem lists them."""
    return rows[np.argsort(task.order)]


def single(
    task: Task, run: tuple[Curves, ...], values: Sequence[Array], targets: Array | None
) -> Task:
    """The task under one scenario: `run` with one scenario's values and targets."""
    curves = tuple(dataclasses.replace(c, values=v[None]) for c, v in zip(run, values, strict=True))
    one = np.ones(1)
    return dataclasses.replace(
        task,
        curves=(curves,),
        targets=None if targets is None else targets[None],
        prior=one,
        reference=one,
        maximin=False,
        order=(0,),
    )
