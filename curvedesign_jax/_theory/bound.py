"""The certificate: a number below which no design's criterion can lie.

For any measure β on the scenarios and the region whose dual norm is 1, every design has a
criterion of at least ∫ φ dβ. With B = ∫ c cᵀ dβ and L = tr(M⁻¹B), that is at least
L² / max tr(M⁻¹ B M⁻¹ M'), where M' runs over the feasible information matrices.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._problem import tolerances
from .._runtime.linalg import gram, product
from .basis import Basis
from .criterion import TINY, combine, norm
from .features import features
from .information import (
    Plan,
    Precision,
    earlier,
    of_block,
    precision_of,
    squared_length,
    variance_at,
)
from .peaks import Peaks, climb
from .quadrature import quadrature
from .task import Arm, Task


class Witness(NamedTuple):
    """A measure to certify with.

    Attributes:
        points: Doses in the region, for each scenario.
        mass: ρ, which sums to 1 in each scenario.
        weights: λ at the points, for finite p.
        shares: The scenarios' shares, for maximin.
    """

    points: Float[Array, "scenarios atoms"]
    mass: Float[Array, "scenarios atoms"]
    weights: Float[Array, "scenarios atoms"]
    shares: Float[Array, " scenarios"]


class Verdict(NamedTuple):
    """A plan's value and efficiency bound, and where it could be improved.

    Attributes:
        beta: The measure β, on the witness's points.
        target: B in the coordinates in which M is the identity.
        own: L, by block.
        most: The largest integral of each group's sensitivity over its feasible designs.
        sensitivity: For each group, hᵀ M⁻¹ B M⁻¹ h on its candidates.
        entries: The local maxima of each group's sensitivity.
        peaks: The local maxima of φ.
    """

    value: Float[Array, ""]
    bound: Float[Array, ""]
    values: Float[Array, " scenarios"]
    beta: Float[Array, "scenarios atoms"]
    target: Float[Array, "scenarios blocks rows rows"]
    own: Float[Array, " blocks"]
    most: Float[Array, "2"]
    sensitivity: tuple[Float[Array, " candidates"], ...]
    entries: Float[Array, "2 count"]
    peaks: Float[Array, "scenarios count"]


def quadratic(focus: Array, target: Array, h: Float[Array, "scenarios ... rows doses"]) -> Array:
    """hᵀ M⁻¹ B M⁻¹ h, summed over the scenarios."""
    seen = product(focus, h)
    return (seen * product(target, seen)).sum((0, -2))


def fill(scores: Float[Array, " n"], room: Float[Array, " n"], amount: Array) -> Float[Array, " n"]:
    """Pour `amount` into the doses in order of score, each up to its `room`."""
    order = jnp.argsort(-scores)
    before = jnp.cumsum(room[order]) - room[order]
    return jnp.zeros_like(room).at[order].set(jnp.clip(amount - before, 0.0, room[order]))


def _most(arm: Arm, sensitivity: Array, ceiling: Array) -> Array:
    """The largest ∫ sensitivity dξ over the group's feasible designs."""
    if arm.fixed is not None:
        return (arm.fixed.weights * sensitivity).sum()
    if arm.limits is not None:
        lower, upper = arm.limits
        return ((lower + fill(sensitivity, upper - lower, 1 - lower.sum())) * sensitivity).sum()
    return ceiling if arm.continuous else sensitivity.max()


def _lower(task: Task, allocation: Array, own: Array, before: Array, most: Array) -> Array:
    """The bound from each block's L (`own`), its part from M_0, and each group's `most`."""
    if task.common:
        plain = own.sum() ** 2 / (before.sum() + most[0])
        if not task.free_allocation:
            return plain
        # Weighted AM-GM separates the allocation from the design; both are tight at the optimum.
        parts = jnp.maximum(own / own.sum(), TINY)
        return plain * jnp.exp((parts * jnp.log(allocation / parts)).sum())
    if task.shared:
        return own[0] ** 2 / (
            before[0] + (most.max() if task.free_allocation else (allocation * most).sum())
        )
    most = jnp.maximum(most, TINY)
    if task.free_allocation:
        offsets, pulls = before / most, own / jnp.sqrt(most)
        first = jnp.clip((1 + offsets.sum()) * pulls[0] / pulls.sum() - offsets[0], 0.0, 1.0)
        allocation = jnp.stack([first, 1 - first])
    return (own**2 / jnp.maximum(before + allocation * most, TINY)).sum()


def _beta(task: Task, witness: Witness, variance: Array) -> Array:
    """The witness as a measure of dual norm 1, so that Hölder's inequality applies."""
    beta = witness.mass / witness.mass.sum(-1, keepdims=True)
    if not task.supremum:
        top = jnp.where(witness.weights > 0, variance, 0.0).max(-1, keepdims=True)
        ratio = jnp.clip(variance / top, TINY, 1.0)
        # For large p the formula magnifies rounding error, and the solver's own mass does not.
        formula = ratio ** (1 / jnp.maximum(task.softness, tolerances.SHARP) - 1)
        # Where φ^p is next to nothing, that mass is only the barrier's.
        own = jnp.where(formula > 1e-12, beta / ratio / jnp.maximum(witness.weights, TINY), 0.0)
        density = jnp.where(task.softness > tolerances.SHARP, formula, own)
        beta = (
            witness.weights * density / norm(density, witness.weights, 1 - task.softness)[:, None]
        )
    if not task.maximin:
        return beta * task.prior[:, None]
    return beta * (witness.shares / witness.shares.sum() / task.reference)[:, None]


def _search(
    task: Task, basis: Basis, precision: Precision, target: Array, plan: Plan, count: int
) -> tuple[tuple[Array, ...], Peaks, Peaks]:
    """The sensitivities on their meshes, and their peaks and those of φ from one search."""

    def tie(first: Array, second: Array) -> tuple[Array, Array]:
        if not task.common:
            return first, second
        both = plan.allocation[0] * first + plan.allocation[1] * second
        return both, both

    blocks = [(of_block(task, precision.focus, k), of_block(task, target, k)) for k in range(2)]
    tables = tie(*(quadratic(*blocks[k], basis.h[k]) for k in range(2)))
    variance = squared_length(precision, basis.c)
    region = jnp.broadcast_to(basis.region, variance.shape)
    moving = [k for k in range(2) if task.arms[k].continuous]
    whole = task.measure is None
    entries = Peaks(basis.spaces[:, :count], jnp.zeros((2, count)), jnp.zeros(2))
    peaks = Peaks(region, variance, variance.max(-1))
    if not moving and not whole:
        return tables, entries, peaks
    first = 2 if moving else 0

    def evaluate(t: Array) -> Array:
        h, c = features(task, t[:2] if moving else None, t[first:] if whole else None)
        rows = []
        if moving:
            both = tie(*quadratic(precision.focus, target, h))
            rows += [both[k][None] if k in moving else jnp.zeros_like(t[:1]) for k in range(2)]
        return jnp.concatenate(rows + ([squared_length(precision, c)] if whole else []))

    meshes, values = [region] * whole, [variance] * whole
    if moving:
        meshes.insert(0, basis.spaces)
        values.insert(
            0, jnp.stack([tables[k] if k in moving else 0 * basis.spaces[k] for k in range(2)])
        )
    found = climb(evaluate, jnp.concatenate(meshes), jnp.concatenate(values), count)
    entries = Peaks(*(each[:2] for each in found)) if moving else entries
    peaks = Peaks(*(each[first:] for each in found)) if whole else peaks
    return tables, entries, peaks


def assess(
    task: Task, basis: Basis, plan: Plan, witness: Witness, count: int, crowds: int
) -> Verdict:
    """The value and the efficiency bound of a plan.

    It refines `count` peaks of each function. For finite p the nodes crowd at `crowds` of φ's.
    """
    precision = precision_of(task, basis, plan)
    seen = product(precision.focus, features(task, None, witness.points)[1])
    at_witness = (seen**2).sum((1, 2))
    beta = _beta(task, witness, at_witness)
    target = gram(seen, beta[:, None])
    tables, entries, peaks = _search(task, basis, precision, target, plan, count)

    own = (target * jnp.eye(task.width)).sum((0, 2, 3))
    before = jnp.zeros_like(own)
    if any(arm.observed is not None for arm in task.arms):
        root = precision.root
        before = (target * product(product(root, earlier(task, basis)), root.mT)).sum((0, 2, 3))
    most = jnp.stack([_most(task.arms[k], tables[k], entries.ceiling[k]) for k in range(2)])
    lower = _lower(task, plan.allocation, own, before, most)

    if task.supremum:
        values = jnp.maximum(peaks.heights.max(-1), at_witness.max(-1))
        ceilings = jnp.maximum(peaks.ceiling, values)
    else:
        nodes, weights = quadrature(task, basis, peaks.points[:, :crowds], fine=True)
        values = norm(variance_at(task, precision, nodes), weights, task.softness)
        # The witness's coarser rule is the one in the bound, so its error counts against it.
        ceilings = values + 2 * jnp.abs(values - norm(at_witness, witness.weights, task.softness))
    rounding = tolerances.ROUNDING / basis.independence.min()
    bound = jnp.clip(task.trust * lower / combine(task, ceilings) - rounding, 0.0, 1.0)
    value = combine(task, values)
    sound = precision.regular & jnp.isfinite(value)
    return Verdict(
        jnp.where(sound, value, jnp.inf),
        jnp.where(sound & basis.resolved & jnp.isfinite(bound), bound, 0.0),
        values,
        beta,
        target,
        own,
        most,
        tables,
        entries.points,
        peaks.points,
    )
