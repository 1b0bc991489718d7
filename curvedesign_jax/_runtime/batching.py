"""How a search runs under the caller's `vmap`."""

from collections.abc import Callable
from typing import Any

import jax


def one_by_one(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function with loops, whose lanes a CPU takes in turn: in step, all wait for the slowest.

    It must not be differentiated. On other devices it is batched as usual.
    """
    if jax.default_backend() != "cpu":
        return function
    return jax.custom_batching.sequential_vmap(function)
