"""The compiled parts of a regression: its curves, its information, and its standard errors.

Arrays hold slots of parameters, then groups, then data sets, which a CPU vectorises. A group's own
parameters come first, and shared ones have the same last slots in every group. The information is
then an arrow, whose factor costs time in proportion to the number of groups.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._problem.model import mean_and_gradient, with_values
from .._runtime.compiled import Compiled
from .._runtime.linalg import select
from .._runtime.options import TUNED
from .._runtime.precision import Layout, unpack
from .._theory.curves import is_certain, response_of
from .._theory.targets import function_target, log_dose

# Added to a scaled information matrix, so that a parameter without effect stays where it is.
_RIDGE = 1e-14
_UNROLLED = 8
# A logit or log rate of infinity is taken as this, at which the response is 0 or 1 to rounding.
CERTAIN = 300.0
Slots = list[Array]


class Kind(NamedTuple):
    """Groups with the same model. `layout` is that of the model and of a target function."""

    layout: Layout
    family: str
    groups: tuple[int, ...]
    slots: tuple[int, ...]


class Shape(NamedTuple):
    """The structure of a regression.

    Attributes:
        own: The slots below this are each group's own, and the others shared.
        covariates: The slot of each covariate.
        linear: The slots that least squares can solve for exactly, in some group.
    """

    kinds: tuple[Kind, ...]
    own: int
    covariates: tuple[int, ...]
    linear: tuple[int, ...]


class Cells(NamedTuple):
    """The numbers of a regression that are the same for every data set."""

    values: tuple[Float[Any, "members numbers"], ...]
    doses: Float[Any, "cells groups 1"]
    counts: Float[Any, "cells groups 1"]
    covariates: Float[Any, "covariates cells groups 1"]
    linear: Float[Any, "slots groups 1"]
    top: Float[Any, ""]


def total(terms: Any) -> Array:
    """The sum over the first axis, written out while it is short so that it is vectorised."""
    return sum(terms[k] for k in range(len(terms))) if len(terms) <= 2 * _UNROLLED else terms.sum(0)  # type: ignore[return-value]


def _by_model(
    shape: Shape, cells: Cells, theta: Array, z: Array, function: Callable[..., Any]
) -> tuple[Array, Slots]:
    """`function(model, family, target, z)` and its gradient by slot, as (z, groups, sets)."""
    parts, z = [], jnp.broadcast_to(z, (len(z), theta.shape[1], z.shape[-1]))
    for kind, values in zip(shape.kinds, cells.values, strict=True):

        def at(numbers: Array, own: Slots, t: Array, kind: Kind = kind) -> tuple[Array, Slots]:
            model, target = unpack(kind.layout, numbers)
            changed = with_values(model, dict(zip(model.estimated, own, strict=True)))
            value, rows = function(changed, kind.family, target, t)
            by_slot = dict(zip(kind.slots, rows, strict=True))
            return value, [by_slot.get(slot, jnp.zeros(())) for slot in range(len(theta))]

        members = np.array(kind.groups)
        own = [select(theta[slot], members, 0) for slot in kind.slots]
        t = jnp.broadcast_to(select(z, members, 1), (len(z), members.size, theta.shape[2]))
        over_groups = jax.vmap(jax.vmap(at, (None, 0, 0)))
        parts.append(jax.vmap(over_groups, (None, None, 0))(values, own, t))
    order = np.argsort([group for kind in shape.kinds for group in kind.groups])
    return jax.tree.map(lambda *each: select(jnp.concatenate(each, 1), order, 1), *parts)


def _predictor(model: Any, family: str, _: Any, t: Array) -> tuple[Array, Slots]:
    mean, rows = mean_and_gradient(model, t)
    if family == "normal":
        return mean, rows
    certain = is_certain(family, mean)
    return jnp.where(certain, jnp.sign(mean) * CERTAIN, mean), [
        jnp.where(certain, 0.0, r) for r in rows
    ]


def _slope(family: str, predictor: Array) -> Any:
    """The derivative of the response in the predictor, which is also its variance if not normal."""
    if family == "binomial":
        small = jnp.exp(-jnp.abs(predictor))
        return small / (1 + small) ** 2
    return jnp.exp(predictor) if family == "poisson" else 1.0


def by_family(shape: Shape, function: Callable[[str], Any]) -> Any:
    """`function(family)`, arrays of (..., groups, sets), with each group's from its own family."""
    families = {group: kind.family for kind in shape.kinds for group in kind.groups}
    first, *others = dict.fromkeys(families.values())
    found = function(first)
    for family in others:
        chosen = np.array([[families[group] == family] for group in range(len(families))])
        found = jax.tree.map(lambda *x, c=chosen: jnp.where(c, *x), function(family), found)
    return found


def predictors(shape: Shape, cells: Cells, theta: Array) -> tuple[Array, Slots, Any, Any]:
    """In each cell: the model with its covariates, its gradient, the response, and that's slope."""
    predictor, rows = _by_model(shape, cells, theta, cells.doses, _predictor)
    for slot, column in zip(shape.covariates, cells.covariates, strict=True):
        predictor += theta[slot] * column
        rows[slot] = jnp.broadcast_to(column, predictor.shape)
    response, slope = by_family(
        shape, lambda each: (response_of(each, predictor), _slope(each, predictor))
    )
    return predictor, rows, response, slope


def targets(shape: Shape, cells: Cells, target: str, theta: Array, z: Array) -> tuple[Array, Slots]:
    """Each group's target and its gradient: the response at doses, a log dose, or a function."""

    def function(model: Any, family: str, own: Any, at: Array) -> tuple[Array, Slots]:
        if target == "curve":
            predictor, rows = _predictor(model, family, own, at)
            return response_of(family, predictor), [r * _slope(family, predictor) for r in rows]
        if own is None:
            return log_dose(model, family, target, at, cells.top)
        return jax.tree.map(lambda each: each[at.astype(int)], function_target(model, own))

    return _by_model(shape, cells, theta, z, function)


def information(rows: Slots, weights: Array) -> Float[Array, "slots slots groups sets"]:
    """Σ weights f fᵀ over each group's cells."""
    size = len(rows)
    if size > _UNROLLED:
        return jnp.einsum("ickb,jckb->ijkb", jnp.stack(rows) * weights, jnp.stack(rows))
    upper = {
        (i, j): total(rows[i] * rows[j] * weights) for i in range(size) for j in range(i, size)
    }
    entries = [upper[min(i, j), max(i, j)] for i in range(size) for j in range(size)]
    return jnp.stack(entries).reshape(size, size, *entries[0].shape)


def pooled(own: int, by_slot: Float[Array, "slots ... groups sets"]) -> Array:
    """Each group's part of a vector, with the shared slots summed over the groups."""
    if own == len(by_slot):
        return by_slot
    summed = jnp.broadcast_to(by_slot[own:].sum(-2, keepdims=True), by_slot[own:].shape)
    return jnp.concatenate([by_slot[:own], summed])


def inverse_root(own: int, matrix: Array, free: Any, damping: Any = 0.0) -> Array:
    """R such that the inverse of the information takes b to Rᵀ pooled(R b), in the free slots."""
    size, groups = len(matrix), matrix.shape[2]
    diagonal = pooled(own, jnp.stack([matrix[k, k] for k in range(size)]))
    scale = jnp.where(free & (diagonal > 0), jax.lax.rsqrt(diagonal), 0.0)
    eye, slots = np.eye(size)[..., None, None], np.arange(size)[:, None, None]
    added = (_RIDGE + damping + (scale == 0)) / np.where(slots < own, 1, groups)
    both = jnp.concatenate([matrix * scale * scale[:, None] + eye * added, eye * scale], 1)

    def eliminate(k: Array, both: Array) -> Array:
        row = both[k] * jax.lax.rsqrt(jnp.maximum(both[k, k], 0.1 * _RIDGE))
        column = row[:size, None]
        return jnp.where(
            slots[:, None] == k, row, both - jnp.where(slots[:, None] > k, column, 0) * row
        )

    both = jax.lax.fori_loop(0, own, eliminate, both) if own else both
    if own < size:
        both = jnp.concatenate([pooled(own, both[:, :size]), both[:, size:]], 1)
        both = jax.lax.fori_loop(own, size, eliminate, both)
    return both[:, size:]


def _root(shape: Shape, cells: Cells, theta: Array, weights: Array) -> Array:
    _, rows, _, slope = predictors(shape, cells, theta)
    return inverse_root(shape.own, information(rows, cells.counts * weights * slope), True)


def _estimands(
    shape: Shape, target: str, whole: bool, cells: Cells, theta: Array, weights: Any, z: Array
) -> Any:
    """The targets. With weights also R ∇q: `whole`, or its own slots' square and the rest."""
    values, rows = targets(shape, cells, target, theta, z)
    if weights is None:
        return values
    root = _root(shape, cells, theta, weights)
    standard = [sum(root[i, j] * rows[j] for j in range(i + 1)) for i in range(len(rows))]
    if whole:
        return values, jnp.stack(standard)
    return values, sum((x * x for x in standard[: shape.own]), 0 * values), standard[shape.own :]


def _expected(shape: Shape, cells: Cells, theta: Array) -> Any:
    return predictors(shape, cells, theta)[::2]


expected_of = Compiled(_expected, static=1)
root_of = Compiled(_root, static=1)
estimands_of = Compiled(_estimands, static=3, options=TUNED)
