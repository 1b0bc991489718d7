"""The curves of a regression, with their information and standard errors.

A group's own parameters come first, and shared ones have the same last slots in every group. The
information is then an arrow, whose factor costs time in proportion to the number of groups.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._curves.curves import Curve, Curves, alike, predictor_and_gradient, stacked
from .._curves.families import Family
from .._curves.model import mean_and_gradient, with_values
from .._curves.noise import Noise
from .._curves.targets import CURVE_TARGETS, function_target, log_dose
from .._runtime.blocks import arrays, in_blocks
from .._runtime.compiled import Compiled, is_light_work
from .._runtime.linalg import select
from .._runtime.options import TUNED
from .._runtime.programs import as_primitives
from .._runtime.values import static
from .data import Cells

# Added to a scaled information matrix, so that a parameter without effect stays where it is.
_RIDGE = 1e-14
_UNROLLED = 8
# Above this, as with exposures, the time goes to memory and not to arithmetic.
MANY_CELLS = 200
_FOLDS = 4
# About how many doses the search for a target dose tries at a time.
_SCANNED = 48
# A logit or log rate of infinity is taken as this, at which the response is 0 or 1 to rounding.
INFINITE_PREDICTOR = 300.0
_SETS_A_CALL = 128
_NUMBERS_A_CALL = 2**19
# A kernel without a loop needs this many numbers to take longer than its call.
_WORTH_A_CALL = 6144

BySlot = list[Array]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class System:
    """Curves with their parameters in slots.

    Attributes:
        curves: Their values are (groups, numbers, sets).
        linear: Whether least squares can solve for each parameter exactly.
        top: The highest dose, which sets the scale of the search for a target dose.
        own: The slots below this are each group's own, and the others shared.
        covariates: The slot of each covariate.
        linear_slots: Those in which some group's parameter is linear.
        whitener: The inverse root of the correlations of the cells' means, if they have any.
    """

    curves: tuple[Curves, ...]
    linear: Bool[Any, "slots groups 1"]
    top: Float[Any, " sets"]
    own: int = static()
    covariates: tuple[int, ...] = static()
    linear_slots: tuple[int, ...] = static()
    whitener: Float[Any, "cells*groups cells*groups 1"] | None = None

    @property
    def families(self) -> list[Family]:
        """Each group's family."""
        by_group = {group: each.family for each in self.curves for group in each.groups}
        return [by_group[group] for group in sorted(by_group)]


def system_of(
    curves: Sequence[Curve],
    slots: Sequence[Sequence[int]],
    linear: Bool[np.ndarray, "slots groups 1"],
    own: int,
    top: Any,
    whitener: np.ndarray | None = None,
) -> System:
    """The system of frozen curves. `slots` are each model's, and then its covariates'."""
    # Weights reach the kernels as numbers, so that these are the same for every variance.
    bare = [curve._replace(noise=Noise(curve.noise.family)) for curve in curves]
    counts = [len(curve.model.estimated) for curve in curves]
    of_models = [tuple(each[:count]) for each, count in zip(slots, counts, strict=True)]
    stacks = [
        dataclasses.replace(
            like,
            values=like.values[:, np.array(members)].transpose(1, 2, 0),
            groups=tuple(like.groups[k] for k in members),
            slots=tuple(like.slots[k] for k in members),
        )
        for like in stacked([bare], lambda _: of_models)[0][1]
        for members in alike(like.slots)
    ]
    covariates = (tuple(each[count:]) for each, count in zip(slots, counts, strict=True))
    return System(
        tuple(stacks),
        linear,
        arrays().reshape(top, (1,)),
        own,
        max(covariates, key=len),
        tuple(np.flatnonzero(linear.any((1, 2))).tolist()),
        None if whitener is None else whitener[..., None],
    )


def block_size(rows: int, groups: int, most: int = _SETS_A_CALL) -> int:
    """How many data sets a kernel takes at a time."""
    return int(np.clip(_NUMBERS_A_CALL // (rows * groups), 1, most))


def total(terms: Any) -> Array:
    """The sum over the first axis, written out while it is short so that it is vectorised."""
    if len(terms) <= 2 * _UNROLLED:
        return sum(terms[k] for k in range(len(terms)))  # type: ignore[return-value]
    if len(terms) > MANY_CELLS and len(terms) % _FOLDS == 0:
        # XLA stores all the terms before it reduces them, but it fuses a sum of a few slices.
        terms = total(terms.reshape(_FOLDS, -1, *terms.shape[1:]))
    return terms.sum(0)


def _by_model(
    system: System, theta: Array, z: Array, function: Callable[..., Any]
) -> tuple[Array, BySlot]:
    """`function(curve, z, top)` and its gradient by slot, as (z, groups, sets)."""
    parts = []
    groups, sets = theta.shape[1:]
    z = jnp.broadcast_to(z, (len(z), groups, z.shape[-1]))
    for curves in system.curves:

        def at(
            numbers: Array, top: Array, own: BySlot, t: Array, curves: Curves = curves
        ) -> tuple[Array, BySlot]:
            curve = curves.curve(numbers)
            model = with_values(curve.model, dict(zip(curve.model.estimated, own, strict=True)))
            value, rows = function(curve._replace(model=model), t, top)
            by_slot = dict(zip(curves.slots[0], rows, strict=True))
            return value, [by_slot.get(slot, jnp.zeros(())) for slot in range(len(theta))]

        members = np.array(curves.groups)
        own = [select(theta[slot], members, 0) for slot in curves.slots[0]]
        t = jnp.broadcast_to(select(z, members, 1), (len(z), members.size, sets))
        common = (curves.values, system.top)
        axes = [None if each.shape[-1] == 1 else -1 for each in common]
        values, top = (
            each if axis else each[..., 0] for each, axis in zip(common, axes, strict=True)
        )
        each_group = jax.vmap(jax.vmap(as_primitives(at), (*axes, 0, 0)), (0, None, 0, 0))
        parts.append(jax.vmap(each_group, (None, None, None, 0))(values, top, own, t))
    order = np.argsort([group for curves in system.curves for group in curves.groups])
    return jax.tree.map(lambda *each: select(jnp.concatenate(each, 1), order, 1), *parts)


def _predictor(curve: Curve, t: Array, _: Any = None) -> tuple[Array, BySlot]:
    family = curve.noise.family
    predictor, rows = predictor_and_gradient(curve.model, family, t)
    if family.is_counted:
        predictor = jnp.where(
            family.is_certain(predictor), jnp.sign(predictor) * INFINITE_PREDICTOR, predictor
        )
    return predictor, rows


def _response(curve: Curve, t: Array) -> tuple[Array, BySlot]:
    family = curve.noise.family
    predictor, rows = _predictor(curve, t)
    return family.response(predictor), [row * family.slope(predictor) for row in rows]


def whitened(system: System, standardised: Float[Any, "cells ..."]) -> Any:
    """Values by cell and group that have the variance 1, made uncorrelated."""
    if system.whitener is None:
        return standardised
    flat = standardised.reshape(len(system.whitener), -1)
    return (system.whitener[..., 0] @ flat).reshape(standardised.shape)


def independent(system: System, weights: Array, by_cell: list[Array]) -> list[Array]:
    """Values in correlated cells with these weights, as in uncorrelated ones of the weight 1."""
    return [whitened(system, jnp.sqrt(weights) * each) for each in by_cell]


def by_family(system: System, function: Callable[[Family], Any]) -> Any:
    """`function(family)`, arrays of (..., groups, sets), with each group's from its own family."""
    first, *others = dict.fromkeys(system.families)
    found = function(first)
    for family in others:
        chosen = np.array([[each == family] for each in system.families])
        found = jax.tree.map(functools.partial(arrays().where, chosen), function(family), found)
    return found


class Fitted(NamedTuple):
    """In each cell: the predictor with its covariates, its gradient, and the response's slope."""

    predictor: Float[Any, "cells groups sets"]
    rows: BySlot
    response: Float[Any, "cells groups sets"]
    slope: Any


class CellFits(NamedTuple):
    """Fitted curves in their cells. The gradient is that of the predictor."""

    predictor: Float[Any, "cells groups sets"]
    response: Float[Any, "cells groups sets"]
    gradient: Float[Any, "slots cells groups sets"]


def _with_covariates(
    system: System, cells: Cells, theta: Array, value: Array, rows: BySlot
) -> tuple[Array, BySlot]:
    # Beside a group with more covariates, one has columns of 0 that no slot needs.
    for slot, column in zip(system.covariates, cells.covariates, strict=False):
        value += theta[slot] * column
        rows[slot] = jnp.broadcast_to(column, value.shape)
    return value, rows


def in_cells(system: System, cells: Cells, theta: Array) -> Fitted:
    """The curves in the cells."""
    alone = _by_model(system, theta, cells.doses, _predictor)
    predictor, rows = _with_covariates(system, cells, theta, *alone)
    response, slope = by_family(
        system, lambda each: (each.response(predictor), each.slope(predictor))
    )
    return Fitted(predictor, rows, response, slope)


def targets(system: System, target: str, theta: Array, z: Array) -> tuple[Array, BySlot]:
    """Each group's target and its gradient: the response at doses, a log dose, or a function."""

    def function(curve: Curve, at: Array, top: Array) -> tuple[Array, BySlot]:
        family = curve.noise.family
        if target == "curve":
            return _response(curve, at)
        if target == "placebo_adjusted":
            change = jax.tree.map(
                jnp.subtract, _response(curve, at), _response(curve, jnp.zeros(()))
            )
            return jax.tree.map(lambda each: jnp.where(at == 0, 0.0, each), change)
        if curve.target is None:
            return log_dose(curve.model, family, target, at, top)
        found = function_target(curve.model, curve.target)
        return jax.tree.map(lambda each: each[at.astype(int)], found)

    return _by_model(system, theta, z, function)


def information(rows: BySlot, weights: Array) -> Float[Array, "slots slots groups sets"]:
    """Σ weights f fᵀ over each group's cells."""
    size = len(rows)
    if size > _UNROLLED:
        return jnp.einsum("ickb,jckb->ijkb", jnp.stack(rows) * weights, jnp.stack(rows))
    upper = {
        (i, j): total(rows[i] * rows[j] * weights) for i in range(size) for j in range(i, size)
    }
    entries = [upper[min(i, j), max(i, j)] for i in range(size) for j in range(size)]
    return jnp.stack(entries).reshape(size, size, *entries[0].shape)


def over_groups(own: int, by_slot: Float[Array, "slots ... groups sets"]) -> Array:
    """Each group's part of a vector, with the shared slots summed over the groups."""
    if own == len(by_slot):
        return by_slot
    summed = jnp.broadcast_to(by_slot[own:].sum(-2, keepdims=True), by_slot[own:].shape)
    return jnp.concatenate([by_slot[:own], summed])


def inverse_information_root(own: int, matrix: Array, free: Any, damping: Any = 0.0) -> Array:
    """R such that the inverse information takes b to Rᵀ over_groups(R b), in the free slots."""
    size = len(matrix)
    groups = matrix.shape[2]
    diagonal = over_groups(own, jnp.stack([matrix[k, k] for k in range(size)]))
    used = free & (diagonal > 0)
    scale = jnp.where(used, jax.lax.rsqrt(jnp.where(used, diagonal, 1.0)), 0.0)
    eye = np.eye(size)[..., None, None]
    slots = np.arange(size)[:, None, None]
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
        both = jnp.concatenate([over_groups(own, both[:, :size]), both[:, size:]], 1)
        both = jax.lax.fori_loop(own, size, eliminate, both)
    return both[:, size:]


def _root(common: tuple[System, Cells], own: tuple[Array, Array]) -> Array:
    system, cells = common
    theta, weights = own
    fitted = in_cells(system, cells, theta)
    weights = cells.counts * weights * fitted.slope
    rows = fitted.rows
    if system.whitener is not None:
        rows = independent(system, weights, rows)
        weights = jnp.ones(())
    return inverse_information_root(system.own, information(rows, weights), True)


def _estimands(target: str, form: str, common: tuple[System, Cells], own: tuple[Any, ...]) -> Any:
    system = common[0]
    theta, weights, z = own
    values, rows = targets(system, target, theta, z)
    if form == "values":
        return values
    if form == "gradients":
        return values, jnp.stack(rows)
    root = _root(common, (theta, weights))
    standard = [sum(root[i, j] * rows[j] for j in range(i + 1)) for i in range(len(rows))]
    if form == "standard":
        return values, jnp.stack(standard)
    return values, sum((x * x for x in standard[: system.own]), 0 * values), standard[system.own :]


def _expected(common: tuple[System, Cells], theta: Array) -> CellFits:
    fitted = in_cells(*common, theta)
    return CellFits(fitted.predictor, fitted.response, jnp.stack(fitted.rows))


def _as_given(common: tuple[System, Cells], theta: Array) -> tuple[Array, Array]:
    system, cells = common
    alone = _by_model(
        system, theta, cells.doses, lambda curve, t, _: mean_and_gradient(curve.model, t)
    )
    value, rows = _with_covariates(system, cells, theta, *alone)
    return value, jnp.stack(rows)


_compiled_root = Compiled(_root, static=0)
_compiled_estimands = Compiled(_estimands, static=2, options=TUNED)
_compiled_expected = Compiled(_expected, static=0)
_compiled_as_given = Compiled(_as_given, static=0)


def _size(cells: Cells, rows: int = 0, *, has_refits: bool = False) -> int:
    """The block of a kernel that evaluates fits. Light work has one fit, unless it `has_refits`."""
    rows = max(rows, len(cells.doses))
    groups = cells.doses.shape[1]
    if is_light_work():
        return block_size(rows, groups, _SETS_A_CALL if has_refits else 1)
    return block_size(rows, groups, max(_SETS_A_CALL, _WORTH_A_CALL // (rows * groups)))


def covariance_root(
    system: System, cells: Cells, theta: Any, weights: Any
) -> Float[Any, "slots slots groups sets"]:
    """R, with RᵀR the asymptotic covariance of each group's parameters."""
    return in_blocks(_compiled_root, (system, cells), (theta, weights), _size(cells))


def expected(system: System, cells: Cells, theta: Any) -> CellFits:
    """The predictor, the expected response and the predictor's gradient, in each cell."""
    return in_blocks(_compiled_expected, (system, cells), theta, _size(cells))


def as_given(system: System, cells: Cells, theta: Any) -> tuple[Any, Any]:
    """What the models give in each cell, before any link, and its gradient."""
    size = block_size(len(cells.doses), cells.doses.shape[1], 2 * _SETS_A_CALL)
    return in_blocks(_compiled_as_given, (system, cells), theta, size)


def estimands(
    system: System, cells: Cells, target: str, form: str, theta: Any, weights: Any, z: Any
) -> Any:
    """Each group's target q at z, as (z, groups, sets).

    The `form` `"values"` gives q alone; `"gradients"` adds ∇q, and `"standard"` R ∇q. With
    `"variances"` it adds the sum of squares of R ∇q in the own slots, and a list of the others.
    """
    size = (
        _size(cells, len(z), has_refits=True) if target in CURVE_TARGETS else _size(cells, _SCANNED)
    )
    kernel = functools.partial(_compiled_estimands, target, form)
    return in_blocks(kernel, (system, cells), (theta, weights, z), size)
