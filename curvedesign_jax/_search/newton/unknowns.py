"""The unknowns of a Newton step, and what stays fixed through a run of them."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._theory.comparison import Contrasts
from ..._theory.task import Task


class Shares(NamedTuple):
    """Weights or an allocation, with the multipliers of their lower and upper limits."""

    value: Float[Array, "... shares"]
    below: Float[Array, "... shares"]
    above: Float[Array, "... shares"]


class Limits(NamedTuple):
    """The limits of some shares, and which of them are free to change."""

    lower: Float[Array, "... shares"]
    upper: Float[Array, "... shares"]
    free: Bool[Array, "... shares"]


class Measure(NamedTuple):
    """The measure of a soft maximum, and how far below the maximum each of its atoms lies."""

    mass: Float[Array, "... atoms"]
    slack: Float[Array, "... atoms"]


class Iterate(NamedTuple):
    """The unknowns. Each design has some slots, of which each holds a point and its weight.

    Attributes:
        allocation: None if it is fixed.
        atoms: The z at which φ is watched: its peaks for p = ∞, or else the nodes of λ.
        inner: ρ, on each scenario's contrasts and atoms in a row.
        outer: The scenarios' shares.
    """

    points: Float[Array, "designs slots"]
    weights: Shares
    allocation: Shares | None
    atoms: Float[Array, "scenarios contrasts atoms"]
    inner: Measure
    outer: Measure


class Setting(NamedTuple):
    """What stays the same through a run of Newton steps.

    Attributes:
        earlier: M_0.
        rest: Each group's moments outside its slots: a fixed design, or the rest of a dose list.
        reserve: The moments of a spread-out design, if the optimum may be singular.
        spans: The lower and upper limits of the points; equal for a point that may not move.
        cells: The same for the atoms.
        measure: λ at the atoms.
        c: c at the atoms, if they do not move.
    """

    earlier: Float[Array, "scenarios blocks rows rows"]
    rest: Float[Array, "scenarios groups rows rows"] | None
    reserve: Float[Array, "scenarios groups rows rows"] | None
    weights: Limits
    allocation: Limits | None
    spans: Float[Array, "2 designs slots"]
    cells: Float[Array, "2 scenarios contrasts atoms"]
    measure: Float[Array, "scenarios contrasts atoms"]
    c: Contrasts | None


class Central(NamedTuple):
    """The value that each multiplier and slack has on the central path: barrier / its partner."""

    weights: tuple[Array, Array]
    allocation: tuple[Array, Array] | None
    inner: Array
    outer: Array


class TrustRegion(NamedTuple):
    """How far each dose may move left and right in one step, and the step of its differences.

    Attributes:
        walls: The breaks on either side, which neither a step nor a difference may cross.
    """

    left: Array
    right: Array
    spacing: Array
    walls: Float[Array, "2 ..."] | None = None

    def narrowed(self, limits: Float[Array, "2 ..."]) -> Float[Array, "2 ..."]:
        """The part of each dose's lower and upper limits that lies between its walls."""
        return limits if self.walls is None else jnp.clip(self.walls, *limits)


def allocation_of(task: Task, state: Iterate) -> Float[Array, " groups"]:
    """The allocation, free or fixed."""
    return task.allocation if state.allocation is None else state.allocation.value


def by_unknown(
    task: Task, slots: int, weights: Array | float, points: Array | float, allocation: Array | float
) -> Float[Array, "groups unknowns"]:
    """One number for each primal unknown: each group's weights, then its points, then its share."""
    parts = [(weights, slots), *[(points, slots)] * task.moves_points]
    if task.free_allocation:
        parts.append((jnp.reshape(allocation, (-1, 1)), 1))
    return jnp.concatenate(
        [jnp.broadcast_to(part, (task.groups, size)) for part, size in parts], -1
    )
