"""Compiling a whole program as one function, and not as thousands of small kernels.

This rests on two XLA attributes. Where they are missing or untested, the same program runs kernel
by kernel: slower, with the same results.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jaxtyping import Array, Shaped

from .devices import as_gpu
from .options import is_tested
from .programs import primitives_in

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:
    set_xla_metadata = None  # type: ignore[assignment]

# XLA fails, or aborts the process, if a fused function holds one of these.
_LIBRARY_CALLS = frozenset(
    {"dot_general", "sort", "top_k", "threefry2x32", "random_bits", "custom_call"}
)

# Not a context of JAX's: making one of those has every jitted function of the user's compile again.
# So a jitted function that is also traced for fused code must take `fusing()` as a static argument.
_fusing = contextvars.ContextVar("fusing", default=False)


def available() -> bool:
    """Whether this JAX and this device can fuse."""
    return set_xla_metadata is not None and is_tested() and not as_gpu()


def fusing() -> bool:
    """Whether the caller is being traced for `fused`."""
    return _fusing.get()


@contextlib.contextmanager
def for_fusion() -> Iterator[None]:
    """Trace as `fused` does."""
    token = _fusing.set(True)
    try:
        yield
    finally:
        _fusing.reset(token)


def fused(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` as one piece of machine code, if what it holds allows that.

    It must be the whole of a program, and close over no traced value: inside a larger one, XLA
    can abort.
    """
    jitted = jax.jit(function)
    with for_fusion():
        used = primitives_in(jitted.trace(*arguments).jaxpr)
        leaves, tree = jax.tree.flatten(jitted(*arguments))
    if not used & _LIBRARY_CALLS:
        leaves[0] = set_xla_metadata(leaves[0], xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(tree, leaves)


@jax.jit
def _same(array: Array) -> Array:
    return array * 1


def held(array: Shaped[Array, "*shape"]) -> Shaped[Array, "*shape"]:
    """The array, worked out once. XLA would redo each entry at every use."""
    return set_xla_metadata(_same(array), inlineable="false") if available() else array


def stored(array: Shaped[Array, "*shape"]) -> Shaped[Array, "*shape"]:
    """The array, `held` in fused code."""
    return held(array) if fusing() else array
