"""Running the library inside a caller's program that is float32, or sharded over a mesh.

The solver and the fitter are written for float64 on one device. A scoped setting is not enough to
give them that, because JAX batches, differentiates and lowers a function after its scope has ended.
So such a call becomes one primitive, each of whose rules restores the settings. The caller's
program sees only its own types: float64 residuals of the backward pass leave as pairs of uint32.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray, Tracer
from jax.extend.core import Jaxpr, Primitive
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from .compiled import transforming
from .errors import CurveDesignError
from .precision import default_settings

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_Item = TypeVar("_Item")
# An array, or JAX's symbolic `Zero`.
_Tangent = Any
_FlatFunction = Callable[..., Sequence[Array]]

_NO_MESH = jax.sharding.AbstractMesh((), ())
_NARROW_TYPES = {np.dtype("float64"): np.float32, np.dtype("int64"): np.int32}


@contextlib.contextmanager
def _own_settings() -> Iterator[None]:
    with default_settings(), jax.sharding.use_abstract_mesh(_NO_MESH):
        yield


def _chosen(items: Sequence[_Item], mask: Sequence[bool]) -> list[_Item]:
    return [item for item, is_chosen in zip(items, mask, strict=True) if is_chosen]


def _replaced(items: Sequence[object], mask: Sequence[bool], new: Sequence[object]) -> list[Any]:
    """The items, with new ones in the places that a mask chooses."""
    remaining = iter(new)
    return [next(remaining) if x else item for item, x in zip(items, mask, strict=True)]


def _split_tracers(tree: PyTree) -> tuple[list[Array], Callable[[Sequence[Array]], PyTree]]:
    """The traced leaves of a pytree, and a function that rebuilds it with others in their place."""
    leaves, structure = jax.tree.flatten(tree)
    is_traced = [isinstance(leaf, Tracer) for leaf in leaves]
    constants = _replaced(leaves, is_traced, [None] * len(leaves))
    return _chosen(leaves, is_traced), lambda new: jax.tree.unflatten(
        structure, _replaced(constants, is_traced, new)
    )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Body:
    """What the primitive computes. Its first inputs are the tracers that it closed over.

    Attributes:
        with_constants: Gives all the jaxpr's constants, from those tracers.
        is_narrow: Whether the caller's program is float32.
        is_derivative: Whether this is one of the two halves of a first derivative.
    """

    jaxpr: Jaxpr
    with_constants: Callable[[Sequence[Array]], list[Array]]
    is_narrow: bool
    is_derivative: bool

    @property
    def output_types(self) -> list[ShapedArray]:
        """The shape and dtype of each output."""
        return [cast(ShapedArray, each.aval) for each in self.jaxpr.outvars]

    def __call__(self, *inputs: Array) -> list[Array]:
        count = len(inputs) - len(self.jaxpr.invars)
        with _own_settings():
            constants = self.with_constants(inputs[:count])
            return jax.core.eval_jaxpr(self.jaxpr, constants, *inputs[count:])


_isolated_p = Primitive("curvedesign_jax")
_isolated_p.multiple_results = True


def _with_one_layout(inputs: Sequence[Array]) -> list[Array]:
    """The inputs, each whole on every device, and all varying over the same `shard_map` axes."""
    types = [jax.typeof(each) for each in inputs]
    varying = frozenset().union(*(each.mat.varying for each in types))
    uniform = []
    for array, own in zip(inputs, types, strict=True):
        if any(own.sharding.spec):
            array = jax.sharding.reshard(array, own.sharding.update(spec=jax.P()))
        if missing := varying - own.mat.varying:
            array = jax.lax.pcast(array, tuple(sorted(missing)), to="varying")
        uniform.append(array)
    return uniform


def _call(
    function: _FlatFunction, inputs: Sequence[Array], *, is_narrow: bool, is_derivative: bool
) -> list[Array]:
    """Trace a function under the library's settings, and apply it as the primitive."""
    shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in map(jax.typeof, inputs)]
    with _own_settings():
        traced = jax.make_jaxpr(function)(*shapes)
    closed_over, with_constants = _split_tracers(list(traced.consts))
    body = _Body(traced.jaxpr, with_constants, is_narrow, is_derivative)
    return _isolated_p.bind(*_with_one_layout([*closed_over, *inputs]), body=body)


@_isolated_p.def_effectful_abstract_eval
def _output_types(*inputs: ShapedArray, body: _Body) -> tuple[list[ShapedArray], object]:
    like = max(inputs, key=lambda each: not each.sharding.mesh.empty, default=None)
    outputs = body.output_types
    if like is not None:
        whole = like.sharding.update(spec=jax.P())
        outputs = [like.update(x.shape, x.dtype, False, sharding=whole) for x in outputs]
    return outputs, body.jaxpr.effects


@_isolated_p.def_impl
def _evaluate(*inputs: Array, body: _Body) -> list[Array]:
    with _own_settings():
        return [jnp.asarray(each) for each in body(*inputs)]


def _lower(context: mlir.LoweringRuleContext, *inputs: ir.Value, body: _Body) -> Sequence[ir.Value]:
    plain = [ShapedArray(x.shape, x.dtype) for x in cast(list[ShapedArray], context.avals_in)]
    # Under `jax.export`, symbolic sizes have the default integer type, which is wider inside.
    wide = ir.RankedTensorType.get((), ir.IntegerType.get_signless(64))
    sizes = [stablehlo.convert(wide, each) for each in context.dim_var_values]
    with _own_settings():
        return mlir.lower_fun(body)(context.replace(avals_in=plain, dim_var_values=sizes), *inputs)


def _axes_for_batch(batched: Sequence[Array]) -> tuple[jax.sharding.AbstractMesh, tuple[str, ...]]:
    """The mesh axes over which the first axis of some arrays is split, or can be."""
    for sharding in (jax.typeof(each).sharding for each in batched):
        if axes := sharding.spec[0]:
            return sharding.mesh, axes if isinstance(axes, tuple) else (axes,)
    # Along automatic axes, types do not tell how an array is split. Any even split is right.
    mesh = jax.typeof(batched[0]).sharding.mesh
    is_even = len(batched[0]) % math.prod(mesh.shape[name] for name in mesh.auto_axes) == 0
    return mesh, mesh.auto_axes if is_even else ()


def _batch(
    _axis: object, inputs: Sequence[Array], axes: Sequence[int | None], *, body: _Body
) -> tuple[list[Array], list[int | None]]:
    """Batch the body. Where the batch is sharded, each device takes its own part alone."""
    is_batched = [axis is not None for axis in axes]
    if not any(is_batched):
        return _isolated_p.bind(*inputs, body=body), [None] * len(body.output_types)
    inputs = [x if k is None else jnp.moveaxis(x, k, 0) for x, k in zip(inputs, axes, strict=True)]
    outputs_batched: list[int | None] = [0] * len(body.output_types)
    if jax.export.is_symbolic_dim(_chosen(inputs, is_batched)[0].shape[0]):
        # `jax.export` cannot refine the shapes of a cast of bits, so the body keeps fixed shapes.
        def one_lane(own: list[Array]) -> list[Array]:
            return _isolated_p.bind(*_replaced(inputs, is_batched, own), body=body)

        return jax.lax.map(one_lane, _chosen(inputs, is_batched)), outputs_batched
    batched_body = jax.vmap(body, [0 if each else None for each in is_batched])

    def run(*own: Array) -> list[Array]:
        return _call(batched_body, own, is_narrow=body.is_narrow, is_derivative=body.is_derivative)

    mesh, names = _axes_for_batch(_chosen(inputs, is_batched))
    if names:
        specs = tuple(jax.P(names) if each else jax.P() for each in is_batched)
        if set(names) <= set(mesh.explicit_axes):
            inputs = jax.sharding.reshard(inputs, [jax.NamedSharding(mesh, x) for x in specs])
        run = jax.shard_map(
            run, mesh=mesh, axis_names=set(names), in_specs=specs, out_specs=jax.P(names)
        )
    return run(*inputs), outputs_batched


def _differentiate(
    primals: Sequence[Array], tangents: Sequence[_Tangent], *, body: _Body
) -> tuple[list[Array], list[_Tangent]]:
    """Split the derivative into a forward pass that keeps residuals, and a linear map."""
    if body.is_narrow and body.is_derivative:
        raise CurveDesignError(
            "A second derivative of curvedesign_jax needs float64 in the whole program. Add the "
            'line jax.config.update("jax_enable_x64", True) at its start.'
        )
    is_moving = [type(each) is not ad.Zero for each in tangents]
    is_real = [jnp.issubdtype(each.dtype, jnp.floating) for each in body.output_types]
    # Filled in while the forward pass is traced.
    rebuilds: list[Callable[[Sequence[Array]], _FlatFunction]] = []
    wide_types: list[np.dtype | None] = []

    def forward(*inputs: Array) -> list[Array]:
        def real_outputs(*moving: Array) -> tuple[list[Array], list[Array]]:
            outputs = body(*_replaced(inputs, is_moving, moving))
            return _chosen(outputs, is_real), outputs

        _, linear_map, outputs = jax.linearize(
            real_outputs, *_chosen(inputs, is_moving), has_aux=True
        )
        residuals, rebuild = _split_tracers(linear_map)
        rebuilds.append(rebuild)
        for each in residuals:
            wide_types.append(
                each.dtype if body.is_narrow and each.dtype in _NARROW_TYPES else None
            )
        return [
            *outputs,
            *_cast_bits(residuals, tuple(x and np.dtype("uint32") for x in wide_types)),
        ]

    def linear(*inputs: Array) -> Sequence[Array]:
        count = len(wide_types)
        return rebuilds[0](_cast_bits(inputs[:count], tuple(wide_types)))(*inputs[count:])

    call = functools.partial(_call, is_narrow=body.is_narrow, is_derivative=True)
    results = call(forward, primals)
    outputs, residuals = results[: len(is_real)], results[len(is_real) :]
    changes = call(linear, [*residuals, *_chosen(tangents, is_moving)])
    zeros = [ad.Zero(jax.typeof(each).to_tangent_aval()) for each in outputs]
    return outputs, _replaced(zeros, is_real, changes)


@functools.partial(jax.jit, static_argnums=1)
def _cast_bits(arrays: Sequence[Array], types: tuple[np.dtype | None, ...]) -> list[Array]:
    """Reinterpret arrays as other types. It is jitted since there are hundreds of them."""
    return [
        array if dtype is None else jax.lax.bitcast_convert_type(array, dtype)
        for array, dtype in zip(arrays, types, strict=True)
    ]


def _transpose(cotangents: Sequence[_Tangent], *inputs: Any, body: _Body) -> list[Array | None]:
    is_linear = [ad.is_undefined_primal(each) for each in inputs]
    is_known = [not each for each in is_linear]
    # An output that the caller does not use must take no part: 0 times its NaN would be NaN.
    is_used = [type(each) is not ad.Zero for each in cotangents]
    shapes = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in _chosen(inputs, is_linear)]
    count = sum(is_known)

    def transposed(*given: Array) -> Sequence[Array]:
        known = _replaced(inputs, is_known, given[:count])

        def used_outputs(*linear: Array) -> list[Array]:
            return _chosen(body(*_replaced(known, is_linear, linear)), is_used)

        return jax.linear_transpose(used_outputs, *shapes)(list(given[count:]))

    given = [*_chosen(inputs, is_known), *_chosen(cotangents, is_used)]
    results = _call(transposed, given, is_narrow=body.is_narrow, is_derivative=True)
    return _replaced([None] * len(inputs), is_linear, results)


mlir.register_lowering(_isolated_p, _lower)
batching.fancy_primitive_batchers[_isolated_p] = _batch
ad.primitive_jvps[_isolated_p] = _differentiate
ad.primitive_transposes[_isolated_p] = _transpose


def _has_mesh(tracers: Sequence[Array]) -> bool:
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in tracers)]
    return not all(mesh.empty for mesh in meshes)


def _widened(array: Array) -> Array:
    return array.astype(float) if jnp.issubdtype(array.dtype, jnp.floating) else array


def _narrowed(array: Array) -> Array:
    return array.astype(_NARROW_TYPES[array.dtype]) if array.dtype in _NARROW_TYPES else array


def in_any_program(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Let a public function be transformed in a float32 program, and on sharded arrays.

    There it runs in float64 on whole arrays, and its results have the caller's precision. In a
    plain call, and in a float64 program on one device, it is called as it is.
    """

    @functools.wraps(function)
    def call(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        if not transforming():
            return function(*arguments, **keywords)
        inputs, with_inputs = _split_tracers((arguments, keywords))
        is_narrow = not jax.enable_x64.value
        if not is_narrow and not _has_mesh(inputs):
            return function(*arguments, **keywords)
        rebuilds = []

        def flat(*own: Array) -> list[Array]:
            own_arguments, own_keywords = with_inputs([_widened(each) for each in own])
            outputs, with_outputs = _split_tracers(function(*own_arguments, **own_keywords))
            rebuilds.append(with_outputs)
            return [_narrowed(each) for each in outputs] if is_narrow else outputs

        try:
            outputs = _call(flat, inputs, is_narrow=is_narrow, is_derivative=False)
        except AssertionError as error:
            if not jax.sharding.get_abstract_mesh().manual_axes:
                raise
            raise CurveDesignError(
                "Under shard_map, a model cannot close over a value that differs between the "
                "devices. Give that value as a known parameter, or as a field of an Equinox module."
            ) from error
        return rebuilds[0](outputs)

    return call
