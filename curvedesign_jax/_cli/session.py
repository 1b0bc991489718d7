"""What every command does around its work: the compilation cache, the spinner and the output."""

import contextlib
import json
import sys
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
        from .._runtime.compiled import using

        folder = private_folder()
        stack.enter_context(using(quick=quick, store=folder and Executables(folder)))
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
