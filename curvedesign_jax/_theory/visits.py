"""The information of a subject who is measured several times: Fᵀ V⁻¹ F = H Hᵀ.

F has the mean's gradient at each visit, and V = S R S + G Ω Gᵀ is the visits' covariance, to first
order. With every visit divided by its error's standard deviation, that is V = R + E Eᵀ. Then
Hᵀ = L⁻¹ F for the Cholesky factor L of V. The arms are on the last axis of every array.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._curves.curves import Curve, measurement
from .._runtime.linalg import inverse_root

_Rows = TypeVar("_Rows")
# Up to this many visits, the factorisation is written out, and XLA makes it one loop over the arms.
FEW_VISITS = 10


class Visit(NamedTuple):
    """One visit of some arms. The gradient and the effects are divided by the error's deviation.

    Attributes:
        gradient: A row of F. It may be a list with an array for each parameter.
        effects: A row of E, with an array for each parameter that varies between subjects.
        autocorrelation: None if errors are independent.
        time: The value of the visited variable.
    """

    gradient: Float[Array, "... rows arms"] | list[Float[Array, "... arms"]]
    effects: list[Float[Array, "... arms"]]
    autocorrelation: Float[Array, "... 1"] | None = None
    time: Float[Array, "... arms"] | None = None


def standardised(curve: Curve, t: Float[Array, "*variables"]) -> tuple[list[Array], list[Array]]:
    """A measurement's gradient and effects, in units of its error's standard deviation."""
    found = measurement(curve, t)
    scale = found.root_slope / found.spread
    return [each * scale for each in found.gradient], [each * scale for each in found.effects]


def _correlation(autocorrelation: Array, distance: Array) -> Array:
    """`autocorrelation ** distance` for a distance above 0, in a form that XLA vectorises."""
    is_zero = autocorrelation == 0
    power = jnp.exp(distance * jnp.log(jnp.where(is_zero, 1.0, autocorrelation)))
    return jnp.where(is_zero, autocorrelation * (distance == 1), power)


def _covariance(first: Visit, second: Visit) -> Array | float:
    """The entry of V for two visits, without the 1 that its diagonal has from R."""
    return sum(a * b for a, b in zip(first.effects, second.effects, strict=True))


def _covariance_of_two(first: Visit, second: Visit) -> Array | float:
    """The entry of V for two different visits."""
    if first.autocorrelation is None or first.time is None:
        return _covariance(first, second)
    distance = jnp.abs(first.time - second.time)
    return _covariance(first, second) + _correlation(first.autocorrelation, distance)


def _times(factor: Array | float, rows: _Rows) -> _Rows:
    """A gradient in either of its forms, times a factor for each arm."""
    if isinstance(rows, list):
        return jax.tree.map(lambda row: factor * row, rows)
    return (factor if np.ndim(factor) == 0 else jnp.expand_dims(factor, -2)) * rows  # type: ignore[operator, return-value]


def decorrelated(
    visits: Sequence[Visit], are_made: Sequence[Bool[Array, "... arms"] | bool]
) -> list[Float[Array, "... rows arms"] | list[Array]]:
    """The columns of H, one for each visit, with the Cholesky factorisation written out.

    A visit that is not made gets a column of 0, and must come after all those that are.
    """
    lower: list[list[Array]] = []
    inverse_pivots: list[Array] = []
    columns: list[Array | list[Array]] = []
    for visit, is_made in zip(visits, are_made, strict=True):
        row: list[Array] = []
        residual = visit.gradient
        for k, column in enumerate(columns):
            explained = sum(a * b for a, b in zip(row, lower[k], strict=True))
            row.append((_covariance_of_two(visit, visits[k]) - explained) * inverse_pivots[k])
            residual = jax.tree.map(jnp.subtract, residual, _times(row[k], column))
        pivot = 1.0 + _covariance(visit, visit) - sum(each * each for each in row)
        inverse_pivots.append(is_made * jax.lax.rsqrt(jnp.where(is_made, pivot, 1.0)))
        lower.append(row)
        columns.append(_times(inverse_pivots[-1], residual))
    return columns


def factor_of_visits(
    gradient: Float[Array, "... rows visits arms"],
    effects: Sequence[Float[Array, "... visits arms"]],
    autocorrelation: Float[Array, "... 1"] | None,
    times: Float[Array, "... visits arms"],
) -> Float[Array, "visits ... rows arms"]:
    """H of some arms. A visit at the time of the one before it only pads an arm, and adds nothing."""
    count = times.shape[-2]
    are_made = (times != jnp.roll(times, 1, -2)) | (np.arange(count) == 0)[:, None]
    if count <= FEW_VISITS:
        visits = [
            Visit(
                gradient[..., k, :],
                [x[..., k, :] for x in effects],
                autocorrelation,
                times[..., k, :],
            )
            for k in range(count)
        ]
        return jnp.stack(decorrelated(visits, [are_made[..., k, :] for k in range(count)]))  # type: ignore[arg-type]

    def along(axis: int) -> Visit:
        placed = functools.partial(jnp.expand_dims, axis=axis)
        correlation = None if autocorrelation is None else autocorrelation[..., None, None]
        return Visit([], [placed(x.mT) for x in effects], correlation, placed(times.mT))

    rows, columns = along(-1), along(-2)
    covariance = _covariance_of_two(rows, columns) * (
        are_made.mT[..., None] & are_made.mT[..., None, :]
    )
    covariance = jnp.where(np.eye(count, dtype=bool), 1.0 + _covariance(rows, columns), covariance)
    return jnp.einsum(
        "...nij,...in,...rjn->i...rn", inverse_root(covariance)[0], are_made * 1.0, gradient
    )
