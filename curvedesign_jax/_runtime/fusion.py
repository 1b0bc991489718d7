"""Keeping XLA from fusing an array into each of its uses.

This rests on one XLA attribute. Where that is missing or untested, the same program runs more
slowly, with the same results.
"""

import jax
from jaxtyping import Array, Shaped

from .devices import as_gpu
from .options import is_tested

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:
    set_xla_metadata = None  # type: ignore[assignment]


@jax.jit
def _identity(array: Array) -> Array:
    return array * 1


def held(array: Shaped[Array, "*shape"]) -> Shaped[Array, "*shape"]:
    """The array, computed once. On a CPU, XLA would compute each entry again at every use."""
    if set_xla_metadata is None or not is_tested() or as_gpu():
        return array
    return set_xla_metadata(_identity(array), inlineable="false")
