"""Run the benchmark suite: `python -m benchmarks [--quick] [--output FILE] [PART ...]`."""

import argparse
import datetime
import json
import os
import platform
import re
import shutil
import sys
import tempfile
import time
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

from . import (
    accelerator,
    cold_start,
    compiler,
    derivatives,
    groups,
    inference,
    noise,
    paper,
    peak,
    random_problems,
    scaling,
    screens,
    shapes,
    small_n,
    speed,
    sweeps,
    trials,
)
from .harness import Run

PARTS = {
    module.__name__.rpartition(".")[2]: module.run
    for module in (
        paper,
        speed,
        scaling,
        groups,
        sweeps,
        accelerator,
        peak,
        trials,
        inference,
        cold_start,
        screens,
        noise,
        shapes,
        small_n,
        derivatives,
        compiler,
        random_problems,
    )
}
_PACKAGES = (
    "curvedesign_jax",
    "jax",
    "jaxlib",
    "optax",
    "equinox",
    "numpy",
    "scipy",
    "cvxpy",
    "clarabel",
    "pyswarms",
)


def _machine() -> dict[str, Any]:
    described = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    model = re.search(r"model name\s*: (.*)", described)
    return {
        "processor": model[1] if model else platform.processor(),
        "cores": os.cpu_count(),
        "devices": [device.device_kind for device in jax.devices()],
        "system": platform.platform(),
    }


def main() -> int:
    """Exit with 1 if any result is wrong. A slow one is only reported."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(PARTS)}; by default all")
    parser.add_argument("--quick", action="store_true", help="a few problems of each kind")
    parser.add_argument("--output", type=Path, default=Path("benchmark-results.json"))
    parser.add_argument("--other-python", help="one with another JAX, to run a sweep in as well")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown parts {sorted(unknown)}; choose from {', '.join(PARTS)}")
    suite = Run(options.quick, options.other_python)
    parts, began = options.parts or list(PARTS), time.perf_counter()
    record = {
        "format": 1,
        "date": datetime.date.today().isoformat(),
        "quick": options.quick,
        "hardware": _machine(),
        "versions": {"python": platform.python_version()}
        | {name: metadata.version(name) for name in _PACKAGES},
        "tables": suite.tables,
        "faults": suite.faults,
    }
    for number, name in enumerate(parts, 1):
        print(
            f"[{number}/{len(parts)}] {name}, at {time.perf_counter() - began:.0f} s",
            file=sys.stderr,
            flush=True,
        )
        PARTS[name](suite)
        options.output.write_text(json.dumps(record, indent=1, default=float))
    print(
        "\n".join(suite.faults)
        or (
            f"No faults, in {time.perf_counter() - began:.0f} s. The figures are in "
            f"{options.output}."
        )
    )
    return int(bool(suite.faults))


if __name__ == "__main__":
    if shutil.which("nvidia-smi") is None:
        # Without a card, JAX would find no CUDA runtime and refuse to load the compiler.
        os.environ.setdefault("JAX_SKIP_CUDA_CONSTRAINTS_CHECK", "1")
    # First calls are timed too, so they must find no cache of an earlier run.
    with tempfile.TemporaryDirectory() as cache:
        os.environ["CURVEDESIGN_CACHE"] = cache
        code = main()
    sys.exit(code)
