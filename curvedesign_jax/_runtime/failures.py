"""Telling apart the errors of compiled code, which have one type whatever their cause."""

import contextlib
import re
from collections.abc import Iterator

# A model raises through a host callback, as `equinox.error_if` does. A GPU uses the same words.
_FROM_CALLBACK = re.compile("CpuCallback error")
# XLA's status, CUDA's own code, and Python's error inside a callback.
_NO_MEMORY = re.compile("RESOURCE_EXHAUSTED|[Oo]ut of memory|OUT_OF_MEMORY|MemoryError")
# JAX raises the second of these from a program that it has called before.
_OF_COMPILED_CODE = (RuntimeError, ValueError)


def is_out_of_memory(error: BaseException) -> bool:
    """Whether a device, or the host, had no room for a computation."""
    if isinstance(error, MemoryError):
        return True
    return isinstance(error, _OF_COMPILED_CODE) and bool(_NO_MEMORY.search(str(error)))


def is_model_error(error: BaseException) -> bool:
    """Whether a user's function raised this while it ran. Any doubtful error is not the model's."""
    if not isinstance(error, _OF_COMPILED_CODE) or is_out_of_memory(error):
        return False
    return bool(_FROM_CALLBACK.search(str(error)))


@contextlib.contextmanager
def unless_model_raises() -> Iterator[None]:
    """Leave the block quietly at a model's own error. Any other error is raised."""
    try:
        yield
    except Exception as error:
        if not is_model_error(error):
            raise
