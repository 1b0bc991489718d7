"""The options that XLA compiles with, and the JAX releases on which they were tested.

`python -m benchmarks compiler` measures what each one gains. None may set optimisation level 1:
with the older emitters, that aborts the process on a processor with AVX-512.
"""

import functools
import os
from typing import Any

import jax

from .devices import platform

Options = tuple[tuple[str, Any], ...]
# On any other release, XLA's defaults apply.
RELEASES = ((0, 10), (0, 11), (0, 12))

# XLA's older emitters compile in less time and memory, and lose nothing on arrays this small.
BALANCED: Options = (("xla_cpu_use_fusion_emitters", False),)
QUICK: Options = (*BALANCED, ("xla_backend_optimization_level", 0))
# A long last axis needs LLVM's vectoriser. One level below the default has it, compiles in three
# quarters of the time, and runs at two thirds of the rate.
MODERATE: Options = (("xla_backend_optimization_level", 2),)
# For kernels with a long last axis: XLA's own loops on whole vectors, in place of library calls.
TUNED: Options = (
    *BALANCED,
    ("xla_cpu_experimental_ynn_fusion_type", ""),
    ("xla_cpu_prefer_vector_width", 512),
)
# For kernels of which every core runs its own: XLA's threads would only wait for each other.
ONE_THREAD: Options = (
    ("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),
    ("xla_cpu_enable_concurrency_optimized_scheduler", False),
)


def chosen_mode() -> str | None:
    """The user's `CURVEDESIGN_COMPILE`, if it is set: `quick`, `xla`, or any other for tuned."""
    mode = os.environ.get("CURVEDESIGN_COMPILE")
    return None if mode is None else mode.strip().lower()


def is_tested() -> bool:
    """Whether our own ways to compile may be used: on a CPU, a tested JAX, and the user willing."""
    on_cpu = platform() == "cpu"
    return on_cpu and jax.__version_info__[:2] in RELEASES and chosen_mode() != "xla"


@functools.cache
def _known(options: Options) -> dict[str, Any]:
    try:
        jax.jit(lambda: 0).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return {} if len(options) == 1 else _known(options[:1]) | _known(options[1:])
    return dict(options)


def supported(options: Options) -> dict[str, Any]:
    """Those of the options that apply here, and that this XLA knows."""
    return _known(options) if options and is_tested() else {}
