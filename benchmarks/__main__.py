"""Run the benchmark suite: `python -m benchmarks [--quick] [PART ...] [--cases ...]`."""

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

import curvedesign_jax as cd

from . import (
    accelerator,
    arms,
    cold_start,
    combinations,
    compiler,
    derivatives,
    device,
    first_answer,
    groups,
    inference,
    noise,
    paper,
    peak,
    pinned,
    pipelines,
    random_arms,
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
        first_answer,
        scaling,
        groups,
        sweeps,
        device,
        accelerator,
        peak,
        trials,
        inference,
        cold_start,
        screens,
        noise,
        pinned,
        combinations,
        shapes,
        small_n,
        derivatives,
        pipelines,
        arms,
        compiler,
        random_problems,
        random_arms,
    )
}
_PACKAGES = (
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
        "devices": [each.device_kind for each in jax.devices()],
        "system": platform.platform(),
    }


def _versions() -> dict[str, str]:
    """Those of the packages that are installed. The peers need not be, nor the checkout itself."""
    installed = {each.name: each.version for each in metadata.distributions()}
    wanted = {x: installed[x] for x in installed if x in _PACKAGES or x.startswith("jax-cuda")}
    return {"python": platform.python_version(), "curvedesign_jax": cd.__version__} | wanted


def main() -> int:
    """Exit with 1 if any result is wrong. A slow one is only reported."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(PARTS)}; by default all")
    parser.add_argument("--quick", action="store_true", help="a few problems of each kind")
    parser.add_argument("--output", type=Path, default=Path("benchmark-results.json"))
    parser.add_argument("--other-python", help="one with another JAX, to run a sweep in as well")
    parser.add_argument(
        "--cases", nargs="+", choices=device.CASES, default=(), help="only these of `device`"
    )
    parser.add_argument("--baseline", type=Path, help="a checkout to compare `first_answer` with")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown parts {sorted(unknown)}; choose from {', '.join(PARTS)}")

    def save() -> None:
        options.output.write_text(json.dumps(record, indent=1, default=float))

    suite = Run(options.quick, options.other_python, options.cases, save, options.baseline)
    parts, began = options.parts or list(PARTS), time.perf_counter()
    record = {
        "format": 1,
        "date": datetime.date.today().isoformat(),
        "quick": options.quick,
        "hardware": _machine(),
        "versions": _versions(),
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
        save()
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
