"""The information of a subject who is measured several times: Fᵀ V⁻¹ F = H Hᵀ.

F has the mean's gradient at each visit, and V = S R S + G Ω Gᵀ is the visits' covariance, to first
order. With every visit divided by its error's standard deviation, that is V = R + E Eᵀ. Then
Hᵀ = L⁻¹ F for the Cholesky factor L of V. The arms are on the last axis of every array.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._problem import tolerances


class Visits(NamedTuple):
    """Some visits. The gradient and the effects are divided by the error's standard deviation.

    Attributes:
        gradient: The rows of F.
        effects: Those of E, as an array for each parameter that varies between subjects.
        time: The value of the visited variable.
        autocorrelation: None if errors are independent.
    """

    gradient: Float[Array, "... rows points"]
    effects: list[Float[Array, "... points"]]
    time: Float[Array, "... points"]
    autocorrelation: Float[Array, "... 1"] | None


def _correlation(autocorrelation: Array, distance: Array) -> Array:
    """`autocorrelation ** distance` for a distance above 0, in a form that XLA vectorises."""
    is_zero = autocorrelation == 0
    power = jnp.exp(distance * jnp.log(jnp.where(is_zero, 1.0, autocorrelation)))
    return jnp.where(is_zero, autocorrelation * (distance == 1), power)


def _between(first: Visits, second: Visits) -> Array | float:
    """The entry of E Eᵀ for two visits."""
    return sum(a * b for a, b in zip(first.effects, second.effects, strict=True))


def _covariance(first: Visits, second: Visits) -> Array | float:
    """The entry of V for two different visits."""
    if first.autocorrelation is None:
        return _between(first, second)
    distance = jnp.abs(first.time - second.time)
    return _between(first, second) + _correlation(first.autocorrelation, distance)


def _inverse_root(pivot: Array | float, variance: Array | float) -> Array:
    """1 / √pivot, or NaN if the earlier visits leave too little of a visit's variance."""
    return jax.lax.rsqrt(jnp.where(pivot > tolerances.DETERMINED_VISIT * variance, pivot, jnp.nan))


def factor_of_visits(visits: Visits, count: int) -> Float[Array, "count ... rows arms"]:
    """H of some arms with `count` visits, from all their first visits, then their second ones.

    A visit at the time of the one before it only pads an arm, and adds nothing.
    """
    if count == 1:
        variance = jnp.ones_like(visits.time) + _between(visits, visits)
        return (visits.gradient * jax.lax.rsqrt(variance)[..., None, :])[None]

    def by_visit(array: Array) -> Array:
        return array.reshape(*array.shape[:-1], count, -1)

    def on_axis(axis: int) -> Visits:
        effects, time = jax.tree.map(lambda x: jnp.expand_dims(by_visit(x), axis), visits[1:3])
        correlation = visits.autocorrelation
        return Visits(
            visits.gradient,
            effects,
            time,
            None if correlation is None else correlation[..., None, None],
        )

    rows, columns = on_axis(-2), on_axis(-3)
    number = np.arange(count)[:, None, None]
    is_made = (rows.time != jnp.roll(rows.time, 1, -3)) | (number == 0)
    covariance = _covariance(rows, columns) * (is_made & is_made.swapaxes(-2, -3))
    covariance = jnp.where(number == number[:, 0], 1.0 + _between(rows, columns), covariance)
    gradient = by_visit(visits.gradient).swapaxes(-2, -3) * is_made
    covariance = jnp.broadcast_to(covariance, (*gradient.shape[:-2], *covariance.shape[-2:]))

    def eliminate(both: Array, k: Array) -> tuple[Array, Array]:
        """One step of Gaussian elimination on [V F], which gives one row of L⁻¹ F."""
        row = jax.lax.dynamic_slice_in_dim(both, k, 1, -3)
        original = jax.lax.dynamic_slice_in_dim(covariance, k, 1, -3)
        pivot, variance = (jax.lax.dynamic_slice_in_dim(x, k, 1, -2) for x in (row, original))
        row *= _inverse_root(pivot, variance)
        return both - row[..., :count, :].swapaxes(-2, -3) * row, row[..., 0, count:, :]

    both = jnp.concatenate([covariance, gradient], -2)
    return jax.lax.scan(eliminate, both, jnp.arange(count))[1]


def entries_of_factor(
    visits: Sequence[Visits], gradients: Sequence[list[Float[Array, "... arms"]]]
) -> list[list[Float[Array, "... arms"]]]:
    """The same H, with an array for each entry, from a `Visits` and its gradient for each visit.

    Every step of the factorisation is written out. That is slow to compile, but XLA makes it one
    loop over the arms, which runs ten times as fast.
    """
    lower: list[list[Array]] = []
    inverse_pivots: list[Array] = []
    columns: list[list[Array]] = []
    for visit, residual in zip(visits, gradients, strict=True):
        row: list[Array] = []
        for k, column in enumerate(columns):
            explained = sum(a * b for a, b in zip(row, lower[k], strict=True))
            row.append((_covariance(visit, visits[k]) - explained) * inverse_pivots[k])
            residual = [a - row[k] * b for a, b in zip(residual, column, strict=True)]
        variance = 1.0 + _between(visit, visit)
        inverse_pivots.append(_inverse_root(variance - sum(x * x for x in row), variance))
        lower.append(row)
        columns.append([inverse_pivots[-1] * each for each in residual])
    return columns
