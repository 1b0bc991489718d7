"""Which rows of a sweep are valid studies: the constructors' own checks, compiled for many rows."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._problem.problem import Problem
from .._problem.recheck import check_again
from .._runtime.compiled import Compiled
from .._runtime.options import ONE_THREAD
from .._runtime.precision import Layout, float64, pack, unpack
from .._runtime.values import passes_checks
from .paths import with_row

# A block has enough rows to hide the cost of a call, unless a large problem would fill the memory.
_BLOCK_ROWS = 8192
_BLOCK_NUMBERS = 2**22


def _check_block(
    layout: Layout,
    paths: tuple[str, ...],
    vector: Float[Array, " numbers"],
    rows: Float[Array, "rows paths"],
) -> Bool[Array, " rows"]:
    problem = unpack(layout, vector)

    def is_allowed(row: Float[Array, " paths"]) -> Bool[Array, ""]:
        # p = inf is static and cannot be traced. It is valid wherever p = 1 is, so 1 stands in.
        values = [
            jnp.where(row[k] == np.inf, 1.0, row[k]) if path == "p" else row[k]
            for k, path in enumerate(paths)
        ]
        return passes_checks(lambda: check_again(with_row(problem, paths, values, False)))

    return jax.vmap(is_allowed)(rows)


_compiled_check = Compiled(_check_block, static=2, options=ONE_THREAD)


@functools.cache
def _cpu_device() -> jax.Device | None:
    """The CPU, where a check need not wait for a GPU's batch. None if JAX may not use it."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def are_allowed(
    problem: Problem, paths: tuple[str, ...], rows: Float[np.ndarray, "rows paths"]
) -> Bool[np.ndarray, " rows"]:
    """For each row, whether the frozen problem with its values passes the constructors' checks."""
    layout, vector = pack(problem)
    size = min(_BLOCK_ROWS, max(_BLOCK_NUMBERS // vector.size, 1))
    allowed = np.empty(len(rows), bool)
    with float64(), jax.default_device(_cpu_device()):
        for start in range(0, len(rows), size):
            own = rows[start : start + size]
            block = np.zeros((size, len(paths)))
            block[: len(own)] = own
            found = _compiled_check(layout, paths, vector, block)
            allowed[start : start + size] = np.asarray(found)[: len(own)]
    return allowed
