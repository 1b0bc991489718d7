"""Compiling the package's kernels, with options that suit many small operations on a CPU."""

import functools
import gc
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar

import jax
import jax.extend
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Shaped

Options = tuple[tuple[str, Any], ...]

# XLA's older emitters compile in half the time, and lose nothing on arrays this small. Splitting a
# program into more parts than there are cores only adds to that time.
_PLAIN = (
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_cpu_parallel_codegen_split_count", min(os.cpu_count() or 1, 32)),
)
QUICK: Options = (*_PLAIN, ("xla_backend_optimization_level", 0))
BALANCED: Options = (*_PLAIN, ("xla_backend_optimization_level", 1))
TUNED: Options = (
    *_PLAIN,
    ("xla_cpu_experimental_ynn_fusion_type", ""),
    ("xla_cpu_prefer_vector_width", 512),
)
# Compiling a whole program as one function rests on XLA internals, and is tested on these only.
_FUSING_RELEASES = ((0, 10),)

_fusing = jax.make_user_context(False)

with jax.core.eval_context():
    _AT_TOP_LEVEL = jax.extend.core.get_opaque_trace_state()


def transforming() -> bool:
    """Whether the caller is inside jit, vmap, grad or the like."""
    return jax.extend.core.get_opaque_trace_state() != _AT_TOP_LEVEL


def hurried() -> bool:
    """Whether to compile fast at the cost of running slower, as suits a single answer."""
    return os.environ.get("CURVEDESIGN_COMPILE") == "quick"


@functools.cache
def supported(options: Options) -> dict[str, Any]:
    """Those of the options that this XLA knows; none away from the CPU."""
    if jax.default_backend() != "cpu" or not options:
        return {}
    try:
        jax.jit(lambda: 0).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return {} if len(options) == 1 else supported(options[:1]) | supported(options[1:])
    return dict(options)


def can_fuse() -> bool:
    """Whether `fused` may be used for the outermost call."""
    return (
        not hurried()
        and not transforming()
        and jax.__version_info__[:2] in _FUSING_RELEASES
        and jax.default_backend() == "cpu"
    )


def fused(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` as one piece of machine code, and not as thousands of small kernels.

    It must be all of a program compiled with `TUNED`, close over no traced value, and hold no sort
    and no call to a library.
    """
    with _fusing(True):
        leaves, tree = jax.tree.flatten(jax.jit(function)(*arguments))
    leaves[0] = set_xla_metadata(leaves[0], xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(tree, leaves)


def fusing() -> bool:
    """Whether the caller is being traced for `fused`."""
    return _fusing.value


@jax.jit
def _same(array: Array) -> Array:
    return array * 1


def stored(array: Shaped[Array, "*shape"]) -> Shaped[Array, "*shape"]:
    """The array, worked out once. In `fused` code XLA would redo each entry at every use."""
    return set_xla_metadata(_same(array), inlineable="false") if fusing() else array


def _crowded() -> bool:
    """Whether half of Linux's memory maps are used. A program takes hundreds, or XLA aborts."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > limit / 2
    except (OSError, ValueError):
        return False


class Compiled:
    """`jax.jit` of a function whose first `static` arguments are structure.

    JAX allows compiler options on the outermost `jit` only, so there is one with and one without.
    When a process holds too many programs, the older half is dropped.

    Attributes:
        store: Where the command keeps executables between runs. The library sets none.
    """

    store: ClassVar[Any] = None
    _programs: ClassVar[dict[tuple, Any]] = {}

    def __init__(
        self, function: Callable[..., Any], static: int, options: Options = BALANCED
    ) -> None:
        self._function, self._static, self._options = function, static, options

    def _program(self, options: Options, structure: tuple) -> Any:
        key = (self, options, structure)
        if (program := self._programs.get(key)) is None:
            if _crowded():
                for old in list(self._programs)[: len(self._programs) // 2]:
                    self._programs.pop(old, None)
                gc.collect()
            bound = functools.partial(self._function, *structure)
            program = jax.jit(bound, compiler_options=supported(options) or None)
            program = self._programs.setdefault(key, program)
        return program

    def __call__(self, *arguments: Any) -> Any:
        structure, numbers = arguments[: self._static], arguments[self._static :]
        if transforming():
            return self._program((), structure)(*numbers)
        options = QUICK if hurried() else self._options
        program = self._program(options, structure)
        if self.store is None:
            return program(*numbers)
        name = f"{self._function.__module__}.{self._function.__name__}{options}"
        return self.store(name, program, structure, numbers)
