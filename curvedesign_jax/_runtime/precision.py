"""Calling compiled code in float64, whatever JAX's global setting, with every number traced."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

from .compiled import Compiled, check_not_forked, transforming
from .errors import CurveDesignError

_Tree = TypeVar("_Tree")


class Layout(NamedTuple):
    """All of a pytree but its numbers. It is hashable, and decides what is compiled."""

    tree: Any
    slots: tuple[Any, ...]


class _Constant(NamedTuple):
    value: Any


class _Integers(NamedTuple):
    shape: tuple[int, ...]
    dtype: Any


def pack(tree: Any) -> tuple[Layout, Float[Array, " numbers"]]:
    """Split a pytree into its layout and one vector: a single transfer, and a single tangent."""
    leaves, structure = jax.tree.flatten(tree)
    slots: list[Any] = []
    parts = []
    any_traced = False
    for leaf in leaves:
        if isinstance(leaf, float):
            slots.append(())
            parts.append((leaf,))
        elif isinstance(leaf, (np.ndarray, np.generic, jax.Array)):
            floating = leaf.dtype.kind in "fV"
            slots.append(leaf.shape if floating else _Integers(leaf.shape, leaf.dtype))
            if isinstance(leaf, jax.core.Tracer):
                any_traced = True
                parts.append(leaf.reshape(-1))  # type: ignore[arg-type]
            else:
                parts.append(np.asarray(leaf).reshape(-1))  # type: ignore[arg-type]
        else:
            slots.append(_Constant(leaf))
    if not parts:
        return Layout(structure, tuple(slots)), np.empty(0)  # type: ignore[return-value]
    if any_traced:
        vector: Any = jnp.concatenate([jnp.asarray(part, dtype=float) for part in parts])
    else:
        vector = np.concatenate(parts, dtype=np.float64)
    return Layout(structure, tuple(slots)), vector


def unpack(layout: Layout, vector: Float[Array | np.ndarray, " numbers"]) -> Any:
    """The inverse of `pack`."""
    leaves = []
    start = 0
    plain = isinstance(vector, np.ndarray)
    for slot in layout.slots:
        if isinstance(slot, _Constant):
            leaves.append(slot.value)
            continue
        shape = slot.shape if isinstance(slot, _Integers) else slot
        stop = start + math.prod(shape)
        if plain:
            leaf = vector[start:stop].reshape(shape) if shape else vector[start]
        else:
            leaf = jax.lax.slice(vector, (start,), (stop,)).reshape(shape)
        leaves.append(leaf.astype(slot.dtype) if isinstance(slot, _Integers) else leaf)
        start = stop
    return jax.tree.unflatten(layout.tree, leaves)


def as_traced(tree: _Tree) -> _Tree:
    """A pytree in which every number is traced, if any is. Python floats become arrays."""
    return unpack(*pack(tree))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Parcel(Generic[_Tree]):
    """A pytree as one vector, which leaves compiled code faster than its many arrays would."""

    vector: Float[Array, " numbers"]
    layout: Layout = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: _Tree) -> "Parcel[_Tree]":
        """The parcel that holds a pytree."""
        layout, vector = pack(tree)
        return cls(vector, layout)

    def opened(self) -> _Tree:
        """The pytree: in NumPy arrays, unless it is traced."""
        is_traced = isinstance(self.vector, jax.core.Tracer)
        return unpack(self.layout, self.vector if is_traced else np.asarray(self.vector))


def traced(*trees: Any) -> bool:
    """Whether any leaf is being traced, and so has no value to look at."""
    return transforming() and any(
        isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees)
    )


# The package broadcasts, mixes booleans with floats, and marks a failed lane with NaN.
_SETTINGS = (
    (jax.enable_x64, True),
    (jax.numpy_rank_promotion, "allow"),
    (jax.numpy_dtype_promotion, "standard"),
    (jax.debug_nans, False),
    (jax.debug_infs, False),
)


def _no_float64() -> CurveDesignError:
    return CurveDesignError(
        "curvedesign_jax needs float64 inside jit, vmap and grad, and in grad's backward pass too. "
        'Add the line jax.config.update("jax_enable_x64", True) at the start of your program.'
    )


def _backwards(cotangent: Any, _: Any) -> list[Any]:
    if not jax.enable_x64.value:
        raise _no_float64()
    return [cotangent]


# An identity that looks at the setting when the backward pass reaches it.
_checkpoint = Primitive("curvedesign_float64")
_checkpoint.def_impl(lambda x: x)
_checkpoint.def_abstract_eval(lambda x: x)
mlir.register_lowering(_checkpoint, lambda _, x: [x])
ad.deflinear2(_checkpoint, _backwards)
batching.defvectorized(_checkpoint)


def for_the_caller(result: _Tree) -> _Tree:
    """A public function's result.

    Where float64 is on for a block only, `grad` may leave that block before it works backwards.
    It then gets the error that says so, in place of one about types from deep inside.
    """
    if not transforming() or jax.enable_x64.get_global():
        return result

    def checked(leaf: Any) -> Any:
        is_real = isinstance(leaf, jax.core.Tracer) and leaf.dtype == np.float64
        return _checkpoint.bind(leaf) if is_real else leaf

    return jax.tree.map(checked, result)


@contextlib.contextmanager
def default_settings() -> Iterator[None]:
    """Switch on float64, and put JAX's rules of promotion and its checks back to their defaults."""
    with contextlib.ExitStack() as stack:
        for setting, value in _SETTINGS:
            if setting.value != value:
                stack.enter_context(setting(value))
        yield


@contextlib.contextmanager
def float64() -> Iterator[None]:
    """Compute in float64 under JAX's default rules, whatever the caller's settings.

    Inside a transformation, float64 is the caller's to switch on.
    """
    check_not_forked()
    if not jax.enable_x64.value and transforming():
        raise _no_float64()
    with default_settings():
        yield


def to_host(tree: Any) -> Any:
    """NumPy arrays for computed ones: JAX would cut them to float32 at the first use."""
    kept = (np.generic, jax.core.Tracer)
    return jax.tree.map(lambda leaf: leaf if isinstance(leaf, kept) else np.asarray(leaf)[()], tree)


def _run(function: Callable[..., Any], layout: Layout, vector: Any) -> Any:
    return function(*unpack(layout, vector))


_compiled_run = Compiled(_run, static=2)


def in_float64(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, compiled. Floats and arrays are traced, and all else is static."""
    with float64():
        return to_host(_compiled_run(function, *pack(arguments)))
