"""The certificate: a number below which no design's criterion can lie.

For any measure β on the scenarios and the index set whose dual norm is 1, every design has a
criterion of at least ∫ φ dβ. With B = ∫ c cᵀ dβ and L = tr(M⁻¹B), that is at least
L² / max tr(M⁻¹ B M⁻¹ M'), where M' runs over the feasible information matrices.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._problem import tolerances
from .._runtime.linalg import amounts_before, gram, product
from .all_arms import best_arms
from .basis import Basis
from .comparison import Contrasts, contrasts_at, h_and_c, into_blocks, transformed
from .criterion import TINY, combine, flat, norm, scenario_values, values_at
from .factors import factors
from .gradients import table_errors
from .information import (
    Plan,
    Precision,
    earlier,
    precision_of,
    squared_length,
    variance_at,
    variance_of,
)
from .peaks import Peaks, climb
from .quadrature import quadrature
from .sensitivity import by_design, sensitivity
from .task import FIXED, INTERVAL, KEPT_ARMS, LIMITED, WORKING_ARMS, Task

# Four for the terms of first order in `_lost_to_tables`, and one for all the others.
_TABLE_ERROR_FACTOR = 5


class Witness(NamedTuple):
    """A measure to certify with.

    Attributes:
        points: Values of z, for each scenario and contrast.
        mass: ρ, which sums to 1 in each scenario.
        weights: λ at the points, for finite p.
        shares: The scenarios' shares, for maximin.
    """

    points: Float[Array, "scenarios contrasts atoms"]
    mass: Float[Array, "scenarios contrasts atoms"]
    weights: Float[Array, "scenarios contrasts atoms"]
    shares: Float[Array, " scenarios"]


class Verdict(NamedTuple):
    """A plan's value and efficiency bound, and where it could be improved.

    Attributes:
        value: Infinite for a singular plan, and NaN if a model is not finite at some listed arm.
        beta: The measure β, on the witness's points.
        target: B in the coordinates in which M is the identity.
        own: L, by block.
        most: The largest integral of each design's sensitivity that is feasible.
        sensitivity: For each design, hᵀ M⁻¹ B M⁻¹ h on its candidates.
        entries: The local maxima of each design's sensitivity, if any design is on an interval.
            For long lists, the best arm in each part of the list.
        peaks: The local maxima of φ.
    """

    value: Float[Array, ""]
    bound: Float[Array, ""]
    values: Float[Array, " scenarios"]
    beta: Float[Array, "scenarios contrasts atoms"]
    target: Float[Array, "scenarios blocks rows rows"]
    own: Float[Array, " blocks"]
    most: Float[Array, " designs"]
    sensitivity: Float[Array, "designs candidates"]
    entries: Float[Array, "designs count"] | None
    peaks: Float[Array, "scenarios contrasts count"]


def second_moment(task: Task, c: Contrasts, measure: Array) -> Float[Array, "scenarios blocks r r"]:
    """B = ∫ c cᵀ, in the blocks of the information. M⁻¹ never sees the rest of it."""
    return into_blocks(task, gram(c, measure[:, :, None]))


def fill(scores: Array, room: Array, amount: Array) -> Float[Array, "... doses"]:
    """Pour `amount` into the doses in order of score, each up to its `room`."""
    return jnp.clip(amount - amounts_before(scores, room), 0.0, room)


def _most(task: Task, on_candidates: Array, ceiling: Array | None) -> Float[Array, " designs"]:
    """The largest ∫ sensitivity dξ over each group's feasible designs."""
    if task.lists is None:
        return jnp.asarray(ceiling)
    _, lower, upper = (each[: task.designs] for each in task.lists)
    listed = on_candidates[:, : lower.shape[1]]
    weights = lower
    if task.limited:
        weights += fill(listed, upper - lower, 1 - lower.sum(-1, keepdims=True))
    bounded, free = (task.of_kind(*k)[: task.designs, 0] for k in ((LIMITED, FIXED), (INTERVAL,)))
    most = jnp.where(bounded, (weights * listed).sum(-1), listed.max(-1))
    return most if ceiling is None else jnp.where(free, ceiling, most)


def _least_over_allocations(gains: Array, offsets: Array) -> Array:
    """The least Σ gains² / (offsets + γ) over allocations γ, by its dual, which never exceeds it.

    At the optimum γ = max(level gains - offsets, 0), for the level at which these sum to 1.
    """

    def lower_level(_: Array, level: Array) -> Array:
        active = level * gains >= offsets
        return (1 + (active * offsets).sum()) / (active * gains).sum()

    level = jax.lax.fori_loop(0, gains.size, lower_level, (1 + offsets.sum()) / gains.sum())
    shares = jnp.maximum(level * gains - offsets, 0.0)
    return (gains**2 / jnp.maximum(offsets + shares, TINY)).sum() + (shares.sum() - 1) / level**2


def _lower_bound(task: Task, allocation: Array, own: Array, before: Array, most: Array) -> Array:
    """The bound from each block's L (`own`), its part from M_0, and each design's `most`."""
    if task.common:
        plain = own.sum() ** 2 / (before.sum() + most[0])
        if not task.free_allocation:
            return plain
        # Weighted AM-GM separates the allocation from the design; both are tight at the optimum.
        parts = jnp.maximum(own / own.sum(), TINY)
        return plain * jnp.exp((parts * jnp.log(allocation / parts)).sum())
    if task.shared:
        planned = most.max() if task.free_allocation else (allocation * most).sum()
        return own[0] ** 2 / (before[0] + planned)
    most = jnp.maximum(most, TINY)
    if not task.free_allocation:
        return (own**2 / jnp.maximum(before + allocation * most, TINY)).sum()
    gains = own / jnp.sqrt(most)
    return (
        gains.sum() ** 2 if task.observed is None else _least_over_allocations(gains, before / most)
    )


def _beta(task: Task, witness: Witness, variance: Array) -> Array:
    """The witness as a measure of dual norm 1, so that Hölder's inequality applies."""
    mass = flat(witness.mass)
    weights = flat(witness.weights)
    variance = flat(variance)
    beta = mass / mass.sum(-1, keepdims=True)
    if not task.supremum:
        top = jnp.where(weights > 0, variance, 0.0).max(-1, keepdims=True)
        ratio = jnp.clip(variance / top, TINY, 1.0)
        # For large p the formula magnifies rounding error, and the solver's own mass does not.
        formula = jnp.exp(jnp.log(ratio) * (1 / jnp.maximum(task.softness, tolerances.SHARP) - 1))
        # Where φ^p is next to nothing, that mass is only the barrier's.
        own = jnp.where(formula > 1e-12, beta / ratio / jnp.maximum(weights, TINY), 0.0)
        density = jnp.where(task.softness > tolerances.SHARP, formula, own)
        beta = weights * density / norm(density, weights, 1 - task.softness)[:, None]
    shares = witness.shares / witness.shares.sum() / task.reference if task.maximin else task.prior
    return (beta * shares[:, None]).reshape(witness.mass.shape)


def _maxima(
    task: Task,
    basis: Basis,
    precision: Precision,
    target: Array,
    allocation: Array,
    count: int,
    closeness: Float[ArrayLike, ""],
    of_variance: bool,
) -> tuple[Array, Peaks | None, Peaks]:
    """The sensitivities on their candidates, and their peaks and those of φ from one search."""

    def of_designs(h: Array) -> Array:
        seen = product(precision.standardiser, h)
        return by_design(task, allocation, sensitivity(seen, target).sum(0))

    table = of_designs(basis.h)
    variance = variance_of(task, precision, basis.c)
    region = jnp.broadcast_to(basis.region, variance.shape)
    shape = variance.shape[:2]
    peaks = Peaks(region, variance, variance.max(-1))
    first = task.designs * task.moves_points
    meshes = []
    values = []
    if basis.spaces is not None:
        moving = task.of_kind(INTERVAL)[:first]
        meshes.append(jnp.broadcast_to(basis.spaces, (first, basis.spaces.shape[1])))
        values.append(jnp.where(moving, table[:, : basis.spaces.shape[1]], 0.0))
    if of_variance:
        meshes.append(region.reshape(-1, basis.region.size))
        values.append(variance.reshape(-1, basis.region.size))
    if not meshes:
        return table, None, peaks

    def evaluate(t: Array) -> Array:
        if not of_variance:
            return jnp.where(moving, of_designs(factors(task, t)), 0.0)
        z = t[first:].reshape(*shape, -1)
        if not first:
            return variance_at(task, precision, z).reshape(t.shape)
        h, c = h_and_c(task, t[:first], z)
        heights = variance_of(task, precision, c).reshape(-1, t.shape[1])
        return jnp.concatenate([jnp.where(moving, of_designs(h), 0.0), heights])

    mesh, on_mesh = jnp.concatenate(meshes), jnp.concatenate(values)
    found = climb(evaluate, mesh, on_mesh, count, closeness, may_jump=basis.may_jump)
    if of_variance:
        peaks = Peaks(*(each[first:].reshape(*shape, *each.shape[1:]) for each in found))
    return table, Peaks(*(each[:first] for each in found)) if first else None, peaks


def _lost_to_tables(
    task: Task, precision: Precision, values: Float[Array, " scenarios"]
) -> Float[ArrayLike, ""]:
    """How much of an efficiency bound may be due to the errors of tables.

    Where M = I, let h err by at most η, and c by at most δ. To first order, the value μ and its
    lower bound then each move by at most the share 2 (η + δ / √μ).
    """
    if not task.has_tables:
        return 0.0
    column_lengths = jnp.sqrt((precision.standardiser**2).sum(-2))[..., None]
    of_h, of_c = ((column_lengths * error).sum((1, 2, 3)) for error in table_errors(task))
    if task.observed is not None:
        of_h *= jnp.sqrt(1 + task.observed.weights.sum())
    of_c *= jnp.abs(task.coefficients).max() / jnp.sqrt(values)
    return _TABLE_ERROR_FACTOR * (of_h + of_c).max()


def assess(
    task: Task,
    basis: Basis,
    plan: Plan,
    witness: Witness,
    count: int,
    crowds: int,
    closeness: Float[ArrayLike, ""] = tolerances.PEAK,
) -> Verdict:
    """The value and the efficiency bound of a plan.

    It refines `count` peaks of each function to the share `closeness`, which the bound then loses.
    For finite p the nodes crowd at `crowds` of φ's.
    """
    precision = precision_of(task, basis, plan)
    seen = transformed(task, precision.standardiser, contrasts_at(task, witness.points))
    at_witness = squared_length(seen)
    beta = _beta(task, witness, at_witness)
    target = second_moment(task, seen, beta)
    needs_peaks = task.measure is None and (task.supremum or crowds > 0)
    table, entries, peaks = _maxima(
        task, basis, precision, target, plan.allocation, count, closeness, needs_peaks
    )

    own = (target * jnp.eye(task.width)).sum((0, 2, 3))
    before = jnp.zeros_like(own)
    if task.observed is not None:
        root = precision.root
        before = (target * product(product(root, earlier(task, basis)), root.mT)).sum((0, 2, 3))
    most = _most(task, table, entries and entries.ceiling)
    promising = entries and entries.points
    is_undefined = jnp.array(False)
    if task.has_long_lists:
        parts = WORKING_ARMS - KEPT_ARMS
        promising, highest = best_arms(task, precision.standardiser, target, plan.allocation, parts)
        is_undefined = jnp.isfinite(most).all() & ~jnp.isfinite(highest).all()
        most = jnp.maximum(most, highest)
    lower = _lower_bound(task, plan.allocation, own, before, most)

    if task.supremum:
        heights = jnp.concatenate([flat(peaks.heights), flat(at_witness)], -1)
        values = scenario_values(task, heights, None)
        ceilings = jnp.maximum(peaks.ceiling.max(-1), values)
    else:
        nodes = quadrature(task, basis, peaks.points[..., :crowds], fine=True)
        values = values_at(task, precision, nodes)
        # The witness's coarser rule is the one in the bound, so its error counts against it.
        coarser = scenario_values(task, flat(at_witness), flat(witness.weights))
        ceilings = values + 2 * jnp.abs(values - coarser)
    rounding = tolerances.ROUNDING / basis.independence.min()
    lost = rounding + _lost_to_tables(task, precision, values)
    bound = jnp.clip(task.trust * lower / combine(task, ceilings) - lost, 0.0, 1.0)
    value = combine(task, values)
    sound = precision.regular & jnp.isfinite(value)
    bound = jnp.where(is_undefined, 0.0, bound)
    return Verdict(
        jnp.where(sound, jnp.where(is_undefined, jnp.nan, value), jnp.inf),
        jnp.where(sound & basis.resolved & jnp.isfinite(bound), bound, 0.0),
        values,
        beta,
        target,
        own,
        most,
        table,
        promising,
        peaks.points[..., :count],
    )
