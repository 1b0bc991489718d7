"""The subcommand `sweep`."""

import collections
import contextlib
import json as json_format
import logging
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from .._runtime.errors import CurveDesignError
from .options import (
    Designs,
    Json,
    OptionalWhole,
    load_study,
)
from .session import check_outputs, working


@contextlib.contextmanager
def _cluster(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client

        # Dask logs a traceback for each lost connection, which the one error says better.
        logging.getLogger("distributed").setLevel(logging.CRITICAL + 1)
        client = Client(address, timeout=15, set_as_default=False)
    except ImportError:
        raise CurveDesignError(
            "--scheduler needs Dask. Install this package with its extra, [cluster]."
        ) from None
    except (OSError, ValueError) as error:
        raise CurveDesignError(
            f"Cannot reach a Dask scheduler at {address} ({error}). Check that it runs."
        ) from None
    try:
        yield client
    finally:
        with contextlib.suppress(Exception):
            client.close(timeout=2)


def sweep(
    study: Path,
    *,
    grid: list[str] | None = None,
    table: Path | None = None,
    output: Annotated[Path | None, Parameter(name=["--output", "-o"])] = None,
    folder: Path | None = None,
    designs: Designs = None,
    scheduler: str | None = None,
    chunk_size: OptionalWhole = None,
    tolerance: float = 1e-6,
    optimise: Annotated[bool, Parameter(negative="--no-optimise")] = True,
    json: Json = False,
) -> int:
    """Solve a table of scenarios, or score given designs across them.

    Args:
        study: A study file, or the name of an example.
        grid: An axis, like a.ed50=0.1:0.8:50, a.ed50=0.01:1:50:log or p=1,2,inf. May be repeated.
        table: A file with a column for each path, in place of --grid.
        output: A .parquet or .csv file for the results. Without it or --folder, they are printed.
        folder: Keep finished chunks here. The same command resumes from them.
        scheduler: The address of a Dask scheduler to run on.
        chunk_size: The rows in a chunk.
        tolerance: The efficiency that may be left unproven.
        optimise: With --no-optimise, score the given designs and solve nothing.
    """
    if (grid is None) == (table is None):
        raise CurveDesignError("Give the scenarios with --grid or with --table, and not both.")
    if output is not None and output.suffix.lower() not in (".parquet", ".csv"):
        raise CurveDesignError(
            f"--output must end in .parquet or .csv, unlike {output}. For a folder, use --folder."
        )
    if (
        output is not None
        and folder is not None
        and output.resolve().is_relative_to(folder.resolve())
    ):
        raise CurveDesignError(
            f"{output} is inside the sweep's folder, where it would be read as more rows. Write it "
            "elsewhere."
        )
    check_outputs([output], [study, table, designs])
    statuses: collections.Counter[str] = collections.Counter()

    def counted(chunk: Any) -> Any:
        counts = chunk["status"].value_counts().to_pylist()
        statuses.update({each["values"]: each["counts"] for each in counts})
        return chunk

    with working(None, quick=False), _cluster(scheduler) as client:
        from .._sweep.sweep import print_chunks, sweep_chunks, write_chunks
        from .._sweep.table import Axes, table_in
        from .arguments import axes, own_designs

        problem, given, allocation = (
            (load_study(study), None, None)
            if designs is None and optimise
            else own_designs(load_study(study), designs)
        )
        rows = Axes(axes(grid)) if grid else table_in(problem, table)
        chunks = map(
            counted,
            sweep_chunks(
                problem,
                rows,
                given,
                allocation,
                folder,
                client,
                chunk_size,
                tolerance,
                None,
                optimise,
            ),
        )
        if output is not None:
            write_chunks(chunks, output)
        elif folder is None:
            print_chunks(chunks, as_json=json)
        collections.deque(chunks, 0)
    stored = output is not None or folder is not None
    if json and stored:
        print(json_format.dumps({"format": 1, "rows": statuses.total(), "statuses": statuses}))
    else:
        print(
            ", ".join(f"{count:,} {status}" for status, count in statuses.items()),
            file=sys.stdout if stored else sys.stderr,
        )
    return int(statuses["optimal" if optimise else "scored"] < statuses.total())
