"""Compiling the package's kernels, with options that suit many small operations on a CPU."""

import functools
import os
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.extend
from jax.experimental.xla_metadata import set_xla_metadata

Options = tuple[tuple[str, Any], ...]

# XLA's older emitters compile in half the time, and lose nothing on arrays this small.
_PLAIN = (("xla_cpu_use_fusion_emitters", False),)
QUICK: Options = (*_PLAIN, ("xla_backend_optimization_level", 0))
BALANCED: Options = (*_PLAIN, ("xla_backend_optimization_level", 1))
TUNED: Options = (
    *_PLAIN,
    ("xla_cpu_experimental_ynn_fusion_type", ""),
    ("xla_cpu_prefer_vector_width", 512),
)
# Compiling a whole program as one function rests on XLA internals, and is tested on these only.
_FUSING_RELEASES = ((0, 10),)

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
    leaves, tree = jax.tree.flatten(jax.jit(function)(*arguments))
    leaves[0] = set_xla_metadata(leaves[0], xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(tree, leaves)


class Compiled:
    """`jax.jit` of a function whose first `static` arguments are structure.

    JAX allows compiler options on the outermost `jit` only, so there is one with and one without.

    Attributes:
        store: Where the command keeps executables between runs. The library sets none.
    """

    store: ClassVar[Any] = None

    def __init__(
        self, function: Callable[..., Any], static: int, options: Options = BALANCED
    ) -> None:
        jit = functools.partial(jax.jit, function, static_argnums=tuple(range(static)))
        self._name, self._static, self._options = (
            f"{function.__module__}.{function.__name__}",
            static,
            options,
        )
        self._with = functools.cache(
            lambda options: jit(compiler_options=supported(options) or None)
        )

    def __call__(self, *arguments: Any) -> Any:
        if transforming():
            return self._with(())(*arguments)
        options = QUICK if hurried() else self._options
        if self.store is None:
            return self._with(options)(*arguments)
        return self.store(
            f"{self._name}{options}",
            self._with(options),
            arguments[: self._static],
            arguments[self._static :],
        )
