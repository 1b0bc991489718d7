"""What every command does around its work: the compilation cache, the progress and the output."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any


@contextlib.contextmanager
def working(message: str | None, *, quick: bool) -> Iterator[None]:
    """Set JAX up, and show progress on a terminal. `quick` suits work that is mostly compiling."""
    from .._formats.output.progress import progress_bar

    with progress_bar(message or "", None, None if message else False):
        from .._runtime.cache import default_store
        from .._runtime.compiled import using

        with using(quick=quick, store=default_store):
            yield


def check_outputs(outputs: list[Path | None], inputs: list[Path | None]) -> None:
    """Refuse outputs that cannot be written, or that would replace an input or each other."""
    from .._formats.output.writing import check_output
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
