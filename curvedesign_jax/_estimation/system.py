"""The curves of all groups in the form that compiled kernels take, and their evaluation.

The `evaluate_` functions are for use inside a kernel. The functions at the end of the file call
kernels of their own, on any number of data sets.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._curves.curves import Curve, Curves, alike, stacked
from .._curves.families import Family
from .._curves.model import mean_and_gradient, with_values
from .._curves.noise import Noise
from .._curves.targets import CURVE_TARGETS
from .._runtime.blocks import arrays, in_blocks
from .._runtime.compiled import Compiled
from .._runtime.linalg import select
from .._runtime.options import TUNED
from .._runtime.programs import as_primitives
from .._runtime.values import Numbers, static
from .block_sizes import SETS_PER_CALL, block_size, evaluation_block_size
from .curve_values import Scalar, ValueAndGradient, predictor_at, target_at
from .data import Cells
from .information import information, inverse_information_root

# About how many doses the search for a target dose tries at a time.
_DOSES_PER_SCAN = 48

_Tree = TypeVar("_Tree")
_Theta = Float[Numbers, "slots groups sets"]
_ByCell = Float[Numbers, "cells groups sets"]
# Values at some doses or levels, and their derivative in each slot.
_Values = Float[Array, "z groups sets"]
_WithGradients = tuple[_Values, list[_Values]]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class System:
    """The curves of all groups, with their parameters in slots. It holds no data.

    Attributes:
        curves: Stacks of groups that have the same model and slots. A stack's `values` are
            (groups, numbers, sets).
        is_linear: Whether linear least squares can solve for each parameter exactly.
        top_dose: The highest dose, which sets the scale of the search for a target dose.
        own_slots: The number of slots that are each group's own. The later ones are shared.
        covariate_slots: The slot of each covariate's coefficient.
        linear_slots: The slots in which some group's parameter `is_linear`.
        whitener: The inverse Cholesky factor of the correlations of the cells' means, if any.
    """

    curves: tuple[Curves, ...]
    is_linear: Bool[Numbers, "slots groups 1"]
    top_dose: Float[Numbers, " sets"]
    own_slots: int = static()
    covariate_slots: tuple[int, ...] = static()
    linear_slots: tuple[int, ...] = static()
    whitener: Float[Numbers, "cells*groups cells*groups 1"] | None = None

    @property
    def families(self) -> list[Family]:
        """Each group's family."""
        by_group = {group: stack.family for stack in self.curves for group in stack.groups}
        return [by_group[group] for group in sorted(by_group)]


def system_of(
    curves: Sequence[Curve],
    slots: Sequence[Sequence[int]],
    *,
    is_linear: Bool[np.ndarray, "slots groups 1"],
    own_slots: int,
    top_dose: Float[Numbers, ""],
    whitener: Float[np.ndarray, "cells*groups cells*groups"] | None = None,
) -> System:
    """Stack the groups' frozen curves into a `System`, which describes the keyword arguments.

    `slots` has, for each group, the slots of its model's parameters and then of its covariates.
    """
    # Weights reach the kernels as numbers, so one kernel can serve every variance function.
    without_variance = [curve._replace(noise=Noise(curve.noise.family)) for curve in curves]
    counts = [len(curve.model.estimated) for curve in curves]
    model_slots = [tuple(row[:count]) for row, count in zip(slots, counts, strict=True)]
    covariate_slots = [tuple(row[count:]) for row, count in zip(slots, counts, strict=True)]
    stacks_by_model = stacked([without_variance], lambda _: model_slots)[0][1]
    stacks = [
        dataclasses.replace(
            stack,
            values=stack.values[:, np.array(members)].transpose(1, 2, 0),
            groups=tuple(stack.groups[k] for k in members),
            slots=tuple(stack.slots[k] for k in members),
        )
        for stack in stacks_by_model
        for members in alike(stack.slots)
    ]
    return System(
        curves=tuple(stacks),
        is_linear=is_linear,
        top_dose=arrays().reshape(top_dose, (1,)),
        own_slots=own_slots,
        covariate_slots=max(covariate_slots, key=len),
        linear_slots=tuple(np.flatnonzero(is_linear.any((1, 2))).tolist()),
        whitener=None if whitener is None else whitener[..., None],
    )


def whitened(system: System, standardised: Float[Numbers, "cells ..."]) -> Numbers:
    """Remove the correlations from values, by cell and group, that each have variance 1."""
    if system.whitener is None:
        return standardised
    flat = standardised.reshape(len(system.whitener), -1)
    return (system.whitener[..., 0] @ flat).reshape(standardised.shape)


def weighted_and_whitened(system: System, weights: _ByCell, values: list[_ByCell]) -> list[_ByCell]:
    """Transform values in correlated, weighted cells, so that ordinary least squares applies."""
    return [whitened(system, jnp.sqrt(weights) * by_cell) for by_cell in values]


def by_family(system: System, function: Callable[[Family], _Tree]) -> _Tree:
    """Call `function` for each family, and take each group's part from its own family's result.

    The results are arrays of (..., groups, sets), or pytrees of them.
    """
    first, *others = dict.fromkeys(system.families)
    merged = function(first)
    for family in others:
        has_family = np.array([[of_group == family] for of_group in system.families])
        choose = functools.partial(arrays().where, has_family)
        merged = jax.tree.map(choose, function(family), merged)
    return merged


# A function of a curve, one z and the top dose.
_CurveFunction = Callable[[Curve, Scalar, Scalar], ValueAndGradient]


def _evaluate_stack(
    stack: Curves, top_dose: Numbers, theta: _Theta, z: _Values, function: _CurveFunction
) -> _WithGradients:
    """Map a function over z, over the groups of one stack, and over the data sets."""

    def at_one_point(
        packed_curve: Array, top: Scalar, parameters: list[Scalar], at: Scalar
    ) -> ValueAndGradient:
        curve = stack.curve(packed_curve)
        model = with_values(curve.model, dict(zip(curve.model.estimated, parameters, strict=True)))
        value, gradient = function(curve._replace(model=model), at, top)
        by_slot = dict(zip(stack.slots[0], gradient, strict=True))
        return value, [by_slot.get(slot, jnp.zeros(())) for slot in range(len(theta))]

    members = np.array(stack.groups)
    parameters = [select(theta[slot], members, 0) for slot in stack.slots[0]]
    z = jnp.broadcast_to(select(z, members, 1), (len(z), members.size, theta.shape[-1]))
    # An array that serves every set is not mapped over the sets.
    maybe_common = (stack.values, top_dose)
    set_axes = [None if array.shape[-1] == 1 else -1 for array in maybe_common]
    packed_curves, top_dose = (
        array if axis else array[..., 0] for array, axis in zip(maybe_common, set_axes, strict=True)
    )
    over_sets = jax.vmap(as_primitives(at_one_point), (*set_axes, 0, 0))
    over_groups = jax.vmap(over_sets, (0, None, 0, 0))
    over_z = jax.vmap(over_groups, (None, None, None, 0))
    return over_z(packed_curves, top_dose, parameters, z)


def _evaluate_curves(
    system: System, theta: _Theta, z: _Values, function: _CurveFunction
) -> _WithGradients:
    """`function(curve, z, top_dose)` for every z, group and data set, with its gradient by slot."""
    z = jnp.broadcast_to(z, (len(z), theta.shape[1], z.shape[-1]))
    parts = [_evaluate_stack(stack, system.top_dose, theta, z, function) for stack in system.curves]
    order = np.argsort([group for stack in system.curves for group in stack.groups])
    return jax.tree.map(lambda *by_stack: select(jnp.concatenate(by_stack, 1), order, 1), *parts)


def _evaluate_with_covariates(
    system: System, cells: Cells, theta: _Theta, function: _CurveFunction
) -> _WithGradients:
    """Evaluate a function of the curves in the cells, and add the covariates' linear terms."""
    value, gradients = _evaluate_curves(system, theta, cells.doses, function)
    # Beside a group with more covariates, one has columns of 0 that no slot needs.
    for slot, column in zip(system.covariate_slots, cells.covariates, strict=False):
        value += theta[slot] * column
        gradients[slot] = jnp.broadcast_to(column, value.shape)
    return value, gradients


class CellValues(NamedTuple):
    """The curves in their cells, as a kernel uses them.

    Attributes:
        gradients: The derivative of the predictor in each slot.
        response_slope: The derivative of the expected response in the predictor.
    """

    predictor: _ByCell
    gradients: list[_ByCell]
    response: _ByCell
    response_slope: _ByCell


def evaluate_cells(system: System, cells: Cells, theta: _Theta) -> CellValues:
    """The predictor, with its covariates, and the expected response in each cell."""
    predictor, gradients = _evaluate_with_covariates(
        system, cells, theta, lambda curve, dose, _: predictor_at(curve, dose)
    )
    response, slope = by_family(
        system, lambda family: (family.response(predictor), family.slope(predictor))
    )
    return CellValues(predictor, gradients, response, slope)


def evaluate_targets(system: System, target: str, theta: _Theta, z: _Values) -> _WithGradients:
    """Each group's target at z and its gradient. `target_at` lists the kinds of target."""
    return _evaluate_curves(system, theta, z, functools.partial(target_at, target))


class CellFits(NamedTuple):
    """Fitted curves in their cells. The gradient is that of the predictor."""

    predictor: _ByCell
    response: _ByCell
    gradient: Float[Numbers, "slots cells groups sets"]


# Each kernel takes what may be common to all data sets, and then what each set has to itself.


def _covariance_root_kernel(
    common: tuple[System, Cells], per_set: tuple[_Theta, _ByCell]
) -> Float[Array, "slots slots groups sets"]:
    system, cells = common
    theta, weights = per_set
    fitted = evaluate_cells(system, cells, theta)
    weights = cells.counts * weights * fitted.response_slope
    gradients = fitted.gradients
    if system.whitener is not None:
        gradients = weighted_and_whitened(system, weights, gradients)
        weights = jnp.ones(())
    return inverse_information_root(system.own_slots, information(gradients, weights), is_free=True)


def _estimands_kernel(
    target: str,
    form: str,
    common: tuple[System, Cells],
    per_set: tuple[_Theta, _ByCell | None, _Values],
) -> Any:
    system = common[0]
    theta, weights, z = per_set
    values, gradients = evaluate_targets(system, target, theta, z)
    if form == "values":
        return values
    if form == "gradients":
        return values, jnp.stack(gradients)
    root = _covariance_root_kernel(common, (theta, weights))
    whitened_gradients = [
        sum(root[i, j] * gradients[j] for j in range(i + 1)) for i in range(len(gradients))
    ]
    if form == "standard":
        return values, jnp.stack(whitened_gradients)
    in_own_slots = whitened_gradients[: system.own_slots]
    own_variance = sum((entry * entry for entry in in_own_slots), 0 * values)
    return values, own_variance, whitened_gradients[system.own_slots :]


def _expected_kernel(common: tuple[System, Cells], theta: _Theta) -> CellFits:
    fitted = evaluate_cells(*common, theta)
    return CellFits(fitted.predictor, fitted.response, jnp.stack(fitted.gradients))


def _model_values_kernel(common: tuple[System, Cells], theta: _Theta) -> tuple[Array, Array]:
    value, gradients = _evaluate_with_covariates(
        *common, theta, lambda curve, dose, _: mean_and_gradient(curve.model, dose)
    )
    return value, jnp.stack(gradients)


_compiled_covariance_root = Compiled(_covariance_root_kernel, static=0)
_compiled_estimands = Compiled(_estimands_kernel, static=2, options=TUNED)
_compiled_expected = Compiled(_expected_kernel, static=0)
_compiled_model_values = Compiled(_model_values_kernel, static=0)


def covariance_root(
    system: System, cells: Cells, theta: _Theta, weights: _ByCell
) -> Float[Numbers, "slots slots groups sets"]:
    """R, such that RᵀR is the asymptotic covariance of each group's parameters."""
    size = evaluation_block_size(cells)
    return in_blocks(_compiled_covariance_root, (system, cells), (theta, weights), size)


def expected(system: System, cells: Cells, theta: _Theta) -> CellFits:
    """The predictor, the expected response and the predictor's gradient, in each cell."""
    return in_blocks(_compiled_expected, (system, cells), theta, evaluation_block_size(cells))


def model_values(
    system: System, cells: Cells, theta: _Theta
) -> tuple[_ByCell, Float[Numbers, "slots cells groups sets"]]:
    """What the model functions return in each cell, before any link, and its gradient."""
    size = block_size(len(cells.doses), cells.doses.shape[1], max_sets=2 * SETS_PER_CALL)
    return in_blocks(_compiled_model_values, (system, cells), theta, size)


def estimands(
    system: System,
    cells: Cells,
    target: str,
    form: str,
    theta: _Theta,
    weights: _ByCell | None,
    z: Float[Numbers, "z groups sets"],
) -> Any:
    """Each group's target q at z, and what the delta method needs for its standard error.

    Args:
        system: The curves.
        cells: The cells of the data that were fitted.
        target: The kind of target, as `target_at` lists them.
        form: What to return.
        theta: The fitted parameters.
        weights: The weights of the fit. Only the last two forms need them.
        z: The doses, levels or effects. One column may serve all groups.

    Returns:
        For `"values"`, q as (z, groups, sets). For `"gradients"`, q and ∇q by slot. For
        `"standard"`, q and the whitened gradient R ∇q, with R from `covariance_root`. For
        `"variances"`, q, the sum of squares of R ∇q over the own slots, and a list of its entries
        in the shared slots.
    """
    if target in CURVE_TARGETS:
        size = evaluation_block_size(cells, len(z), has_refits=True)
    else:
        size = evaluation_block_size(cells, _DOSES_PER_SCAN)
    kernel = functools.partial(_compiled_estimands, target, form)
    return in_blocks(kernel, (system, cells), (theta, weights, z), size)
