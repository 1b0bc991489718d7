"""Running a function of one problem on many at once, with the problems on the last axis.

`vmap` moves its axis to the front at the first reshape, and a CPU vectorises only the last one. So
this walks the function's jaxpr, and keeps the axis last in every operation. Each problem is a lane.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array, PyTree

from .devices import as_gpu
from .fusion import held
from .programs import CALLS, ELEMENTARY, bind, body_of, interpret

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr

_ELEMENTWISE = ELEMENTARY | {
    "bitcast_convert_type",
    "clamp",
    "copy",
    "floor",
    "round",
    "rem",
    "xor",
}
# These primitives count their axes from the front, so an extra last axis passes through them.
_AXIS_PRESERVING = {"concatenate", "rev", "split", "squeeze", "stack", "stop_gradient", "unstack"}
_REDUCTIONS = {
    "reduce_sum": (lax.reduce_sum, lax.add),
    "reduce_max": (lax.reduce_max, lax.max),
    "reduce_min": (lax.reduce_min, lax.min),
    "reduce_and": (lax.reduce_and, lax.bitwise_and),
    "reduce_or": (lax.reduce_or, lax.bitwise_or),
}
# A long reduction is split into at most this many short ones.
_MOST_PARTS = 16
# On a GPU, a scan of up to this many steps is unrolled.
_LONGEST_UNROLLED = 24
# An array is materialised if it has this many entries in each lane, each used `_REUSES` times.
_LEAST_HELD = 20
_REUSES = 4
# XLA turns a longer reduction into one over windows, which it does not vectorise.
_LONGEST_REDUCTION = 32
# Up to this many entries, comparing with each position is faster than fetching one by one.
_FEW_ENTRIES = 24


class _Lanes(NamedTuple):
    """A batched value, with the lanes on its last axis."""

    array: Array


# A value in a jaxpr. A plain array is the same in all lanes, and has no axis for them.
_Value = _Lanes | Array


def _is_batched(value: _Value) -> bool:
    return isinstance(value, _Lanes)


def _broadcast_to_lanes(value: _Value, count: int) -> Array:
    """The value as an array with a last axis of `count` lanes, broadcast if it has none."""
    if isinstance(value, _Lanes):
        return value.array
    shape = jnp.shape(value)
    return lax.broadcast_in_dim(value, (*shape, count), range(len(shape)))


def _materialise(value: _Value) -> _Value:
    """Make XLA compute a batched value once, and not again at each use of an entry."""
    if isinstance(value, _Lanes) and value.array.dtype != bool:
        return _Lanes(held(value.array))
    return value


def _reduce_in_parts(name: str, array: Array, axis: int) -> Array:
    """Reduce along an axis, in slices that are short enough for XLA to vectorise."""
    reduce, combine = _REDUCTIONS[name]
    size = array.shape[axis]
    if size > _LONGEST_REDUCTION * _MOST_PARTS:
        return reduce(array, (axis,))
    parts = np.array_split(np.arange(size), -(-size // _LONGEST_REDUCTION))
    slices = (lax.slice_in_dim(array, part[0], part[-1] + 1, axis=axis) for part in parts)
    return functools.reduce(combine, (reduce(each, (axis,)) for each in slices))


def _gather(
    source: Array, index: Array, shape: tuple[int, ...], settings: Mapping[str, Any]
) -> Array:
    """`lax.gather` with the lanes last. `settings` are the parameters of its equation."""
    numbers = settings["dimension_numbers"]
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    sliced = [k for k in range(source.ndim - 1) if k not in dropped]
    indexed = [k for k in range(len(shape)) if k not in numbers.offset_dims]
    # `runs` maps each axis of the source to the axis of the result that it runs along.
    runs = dict(zip(sliced, numbers.offset_dims, strict=True))
    pairs = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    runs |= {own: indexed[other] for own, other in pairs}
    runs[source.ndim - 1] = len(shape) - 1
    runs = {own: k for own, k in runs.items() if source.shape[own] > 1}
    starts = {}
    for k, own in enumerate(numbers.start_index_map):
        if room := source.shape[own] - settings["slice_sizes"][own]:
            start = jnp.clip(index[..., k, :], 0, room)
            starts[own] = lax.broadcast_in_dim(start, shape, indexed)
    is_whole = all(source.shape[own] == shape[k] for own, k in runs.items())
    if len(starts) == 1 and is_whole and source.dtype.kind == "f":
        ((axis, start),) = starts.items()
        if source.shape[axis] <= _FEW_ENTRIES:
            return _gather_by_comparison(source, axis, start, runs)
    strides = [math.prod(source.shape[k + 1 :]) for k in range(source.ndim)]
    terms = [lax.broadcasted_iota(int, shape, k) * strides[own] for own, k in runs.items()]
    terms += [start * strides[own] for own, start in starts.items()]
    places = source.reshape(-1).at[sum(terms, jnp.zeros(shape, int))]
    return places.get(mode="promise_in_bounds", wrap_negative_indices=False)


def _gather_by_comparison(source: Array, axis: int, index: Array, runs: dict[int, int]) -> Array:
    """Gather along a short axis by masking all entries but the one at `index`, and summing."""
    order = [axis, *sorted(runs, key=runs.__getitem__)]
    units = [k for k in range(source.ndim) if k not in order]
    source = source.transpose(*order, *units).reshape([source.shape[k] for k in order])
    shape = (len(source), *index.shape)
    source = lax.broadcast_in_dim(source, shape, [0, *(1 + k for k in sorted(runs.values()))])
    return jnp.where(lax.broadcasted_iota(index.dtype, shape, 0) == index, source, 0).sum(0)


def _dot_general(a: Array, b: Array, dimension_numbers: "lax.DotDimensionNumbers") -> Array:
    """`dot_general` of one problem, as a sum of products."""
    (inner_a, inner_b), (batch_a, batch_b) = dimension_numbers

    def arranged(x: Array, batch: Sequence[int], inner: Sequence[int]) -> Array:
        return x.transpose(*batch, *(k for k in range(x.ndim) if k not in (*batch, *inner)), *inner)

    a = arranged(a, batch_a, inner_a)
    b = arranged(b, batch_b, inner_b)
    own_a = range(len(batch_a), a.ndim - len(inner_a))
    own_b = range(own_a.stop, own_a.stop + b.ndim - len(batch_b) - len(inner_b))
    terms = jnp.expand_dims(a, own_b) * jnp.expand_dims(b, own_a)
    return terms.sum(range(own_b.stop, terms.ndim))


class _LaneInterpreter:
    """Evaluates a jaxpr on `count` lanes at once, keeping them on the last axis."""

    def __init__(self, count: int) -> None:
        self.count = count

    def run(self, closed: "ClosedJaxpr", values: Sequence[_Value]) -> list[_Value]:
        return interpret(closed, values, self._apply)

    def _broadcast_all(self, values: Sequence[_Value]) -> list[Array]:
        return [_broadcast_to_lanes(each, self.count) for each in values]

    def _apply(self, equation: Any, values: list[_Value]) -> list[_Value]:
        """Evaluate one equation. A primitive with no rule here goes through `jax.vmap`."""
        name = equation.primitive.name
        if not any(map(_is_batched, values)):
            return bind(equation, values)
        if name in CALLS:
            return self.run(body_of(equation), values)
        if name == "scan":
            return self._scan(values, *_scan_operand_counts(equation), **equation.params)
        if name in ("while", "cond"):
            return getattr(self, f"_{name}")(values, **equation.params)
        if name == "dot_general":
            product = functools.partial(
                _dot_general, dimension_numbers=equation.params["dimension_numbers"]
            )
            return self.run(jax.make_jaxpr(product)(*(v.aval for v in equation.invars)), values)
        size = equation.outvars[0].aval.size
        if name in _ELEMENTWISE or name == "broadcast_in_dim":
            sizes = (each.aval.size for each in equation.invars)
            values = [
                _materialise(value) if _LEAST_HELD <= own <= size / _REUSES else value
                for value, own in zip(values, sizes, strict=True)
            ]
        found = self._apply_directly(equation, values)
        if found is not None and name in _REDUCTIONS and size >= 2 * _LEAST_HELD:
            return [_materialise(_Lanes(found[0]))]
        if found is None:
            axes = [-1 if _is_batched(each) else None for each in values]
            arrays = [each.array if isinstance(each, _Lanes) else each for each in values]
            found = jax.vmap(lambda *x: bind(equation, x), axes, -1)(*arrays)
        return [_Lanes(each) for each in found]

    def _apply_directly(self, equation: Any, values: list[Any]) -> list[Array] | None:
        """Evaluate an equation without moving the lanes' axis, or return None if no rule can."""
        name = equation.primitive.name
        settings = equation.params
        shape = (*equation.outvars[0].aval.shape, self.count)
        if name in _ELEMENTWISE:
            return bind(equation, [jnp.broadcast_to(x, shape) for x in self._broadcast_all(values)])
        if name in _AXIS_PRESERVING:
            return bind(equation, self._broadcast_all(values))
        first = _broadcast_to_lanes(values[0], self.count)
        last = first.ndim - 1
        others_batched = any(map(_is_batched, values[1:]))
        if name in _REDUCTIONS and first.size:
            for axis in sorted(settings["axes"], reverse=True):
                first = _reduce_in_parts(name, first, axis)
            return [first]
        if name == "gather" and settings["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
            source = first if _is_batched(values[0]) else jnp.asarray(values[0])[..., None]
            return [_gather(source, _broadcast_to_lanes(values[1], self.count), shape, settings)]
        if name == "broadcast_in_dim":
            places = (*settings["broadcast_dimensions"], len(shape) - 1)
            return [lax.broadcast_in_dim(first, shape, places)]
        if name == "reshape" and settings["dimensions"] is None:
            return [first.reshape(shape)]
        if name == "transpose":
            return [first.transpose(*settings["permutation"], last)]
        if name == "pad" and not others_batched:
            return [lax.pad(first, values[1], (*settings["padding_config"], (0, 0, 0)))]
        if name == "dynamic_update_slice" and not any(map(_is_batched, values[2:])):
            start = (*values[2:], jnp.zeros_like(values[2]))
            update = _broadcast_to_lanes(values[1], self.count)
            return [lax.dynamic_update_slice(first, update, start, allow_negative_indices=False)]
        if name == "dynamic_slice" and not others_batched:
            start = (*values[1:], jnp.zeros_like(values[1]))
            return [lax.dynamic_slice(first, start, shape, allow_negative_indices=False)]
        if name == "slice":
            strides = settings["strides"] and (*settings["strides"], 1)
            ends = (*settings["start_indices"], 0), (*settings["limit_indices"], self.count)
            return [lax.slice(first, *ends, strides)]
        return None

    def _while(self, values: list[_Value], **loop: Any) -> list[_Value]:
        """Loop while any lane's condition holds. Lanes that have finished keep their carry."""
        tests = loop["cond_nconsts"]
        fixed = tests + loop["body_nconsts"]

        def is_active(carry: list[Array]) -> Array:
            found = self.run(loop["cond_jaxpr"], [*values[:tests], *map(_Lanes, carry)])
            return self._broadcast_all(found)[0]

        def advance(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            active, old = state
            new = self.run(loop["body_jaxpr"], [*values[tests:fixed], *map(_Lanes, old)])
            carry = [
                jnp.where(active, *pair) for pair in zip(self._broadcast_all(new), old, strict=True)
            ]
            return is_active(carry), carry

        start = self._broadcast_all(values[fixed:])
        found = lax.while_loop(lambda state: state[0].any(), advance, (is_active(start), start))
        return [_Lanes(each) for each in found[1]]

    def _scan(self, values: list[_Value], fixed: int, carried: int, **loop: Any) -> list[_Value]:
        """Scan, batching only the parts of the carry that depend on a batched value.

        A loop counter so stays unbatched, and indexing with it is a slice and not a gather.
        """
        start = values[fixed : fixed + carried]
        is_batched = list(map(_is_batched, values))
        while True:
            reached = _dependent_outputs(loop["jaxpr"], is_batched)[:carried]
            grown = [a or b for a, b in zip(is_batched[fixed:], reached, strict=False)]
            if grown == is_batched[fixed : fixed + carried]:
                break
            is_batched[fixed : fixed + carried] = grown

        def advance(
            carry: list[_Value], entries: list[_Value]
        ) -> tuple[list[_Value], list[_Value]]:
            found = self.run(loop["jaxpr"], [*values[:fixed], *carry, *entries])
            return as_carry(found[:carried]), found[carried:]

        def as_carry(carry: list[_Value]) -> list[_Value]:
            pairs = zip(carry, grown, strict=True)
            return [_Lanes(_broadcast_to_lanes(x, self.count)) if own else x for x, own in pairs]

        # Unrolling saves kernel launches on a GPU, but slows a CPU.
        unroll = loop["length"] <= _LONGEST_UNROLLED and as_gpu()
        entries = values[fixed + carried :]
        carry, stacked = lax.scan(
            advance, as_carry(start), entries, loop["length"], loop["reverse"], unroll
        )
        return [*carry, *stacked]

    def _cond(
        self, values: list[_Value], branches: Sequence["ClosedJaxpr"], **_: object
    ) -> list[_Value]:
        """Run each branch that some lane takes, and select each lane's own result."""
        chosen = _broadcast_to_lanes(values[0], self.count)
        found = [jnp.zeros((*aval.shape, self.count), aval.dtype) for aval in branches[0].out_avals]
        for number, branch in enumerate(branches):

            def taken(
                old: list[Array], branch: "ClosedJaxpr" = branch, number: int = number
            ) -> list[Array]:
                pairs = zip(self._broadcast_all(self.run(branch, values[1:])), old, strict=True)
                return [jnp.where(chosen == number, *pair) for pair in pairs]

            found = lax.cond((chosen == number).any(), taken, list, found)
        return [_Lanes(each) for each in found]


def _scan_operand_counts(scan: JaxprEqn) -> tuple[int, int]:
    """The numbers of a scan's constant and carried operands.

    They are inferred from the shapes, because JAX releases name these parameters differently.
    """
    body = body_of(scan)

    def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(name.aval.ndim == aval.ndim for name, aval in zip(outer, inner, strict=True))

    carried = unstacked(scan.outvars, body.out_avals)
    return unstacked(scan.invars, body.in_avals) - carried, carried


def _dependent_outputs(closed: "ClosedJaxpr", marked: list[bool]) -> list[bool]:
    """Which results of a jaxpr may depend on its marked arguments."""
    jaxpr = getattr(closed, "jaxpr", closed)
    reached = {id(name) for name, mark in zip(jaxpr.invars, marked, strict=True) if mark}
    for equation in jaxpr.eqns:
        if any(id(name) in reached for name in equation.invars):
            reached.update(map(id, equation.outvars))
    return [id(name) in reached for name in jaxpr.outvars]


def vmap_last_axis(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`jax.vmap(function, -1, -1)`, with that axis last in every operation. Not differentiable."""

    def on_lanes(*arguments: PyTree) -> PyTree:
        leaves = jax.tree.leaves(arguments)
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), arguments)
        closed, results = jax.make_jaxpr(function, return_shape=True)(*one)
        count = leaves[0].shape[-1]
        found = _LaneInterpreter(count).run(closed, [_Lanes(each) for each in leaves])
        return jax.tree.unflatten(
            jax.tree.structure(results), [_broadcast_to_lanes(x, count) for x in found]
        )

    return on_lanes
