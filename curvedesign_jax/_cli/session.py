"""What every command does around its work: the compilation cache, the spinner and the output."""

import contextlib
import json
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .._runtime.cache import Executables, private_folder


@contextlib.contextmanager
def working(message: str | None, *, quick: bool) -> Iterator[None]:
    """Set JAX up, with a spinner on a terminal. `quick` suits work that is mostly compilation."""
    with contextlib.ExitStack() as stack:
        if message and sys.stderr.isatty():
            from rich.console import Console

            stack.enter_context(Console(stderr=True).status(message))
        if quick and "CURVEDESIGN_COMPILE" not in os.environ:
            os.environ["CURVEDESIGN_COMPILE"] = "quick"
            stack.callback(os.environ.pop, "CURVEDESIGN_COMPILE")
        import jax

        from .._runtime.compiled import Compiled

        folder = private_folder()
        if folder is not None and quick and jax.device_count() == 1:
            Compiled.store = Executables(folder)
            stack.callback(setattr, Compiled, "store", None)
        elif folder is not None:
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
        stack.enter_context(warnings.catch_warnings())
        # A damaged or read-only cache only means compiling again.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        yield


def check_outputs(outputs: list[Path | None], inputs: list[Path | None]) -> None:
    """Refuse outputs that cannot be written, or that would replace an input or each other."""
    from .._formats.output import check_output
    from .._runtime.errors import CurveDesignError

    named = [path for path in outputs if path is not None]
    for path in named:
        check_output(path, inputs)
    if len({path.resolve() for path in named}) < len(named):
        raise CurveDesignError("Two outputs have the same name. Give each its own.")


def rendered(
    result: Any, as_json: bool, report: Path | None, csv: Path | None = None, **extra: Any
) -> str:
    """Write the result's files, and give what to print."""
    text = (
        json.dumps(result.to_dict() | extra, indent=2, allow_nan=False) if as_json else str(result)
    )
    if csv is not None:
        result.to_csv(csv)
    if report is not None:
        from .._views.report import report as write_report

        write_report(result, report)
    return text
