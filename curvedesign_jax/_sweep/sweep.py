"""`sweep`: from a table of scenarios to a table of results, in memory or on disk."""

import json
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._formats.output.display import finite_or_none
from .._formats.output.progress import progress_bar
from .._formats.output.writing import csv_text
from .._problem import tolerances
from .._problem.problem import Problem
from .._problem.study_writer import FORMAT
from .._runtime import sizes
from .._runtime.files import atomic
from .._runtime.values import whole
from .._scoring.plans import DesignsLike, VectorLike
from .folder import Folder
from .frame import convert_chunk, join_chunks
from .job import make_job
from .schedule import default_chunk, run_chunks
from .table import TableLike

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa
    from distributed import Client


def sweep_chunks(
    problem: Problem,
    table: TableLike,
    designs: DesignsLike | None,
    allocation: VectorLike | None,
    folder: str | os.PathLike[str] | None,
    client: "Client | None",
    chunk_size: int | None,
    tolerance: float,
    progress: bool | None,
    optimise: bool,
    convert: Callable[["pa.Table"], Any] = lambda chunk: chunk,
) -> Iterator[Any]:
    """Run the whole sweep, then return an iterator of `convert(chunk)` in the table's order.

    With a folder, no chunk is held in memory. Without one, each is converted as it arrives.
    """
    job, rows = make_job(problem, table, designs, allocation, tolerance, optimise)
    if chunk_size is not None:
        chunk_size = whole("chunk_size", chunk_size, 1, sizes.SWEEP_ROWS)

    def new_size() -> int:
        return chunk_size or default_chunk(job, client)

    store = None if folder is None else Folder.claim(folder, job, rows, new_size)
    size = new_size() if store is None else store.chunk_size
    numbers = range(-(-len(rows) // size))
    unfinished = [k for k in numbers if store is None or store.read(k) is None]
    chunks = ((k, rows[k * size : (k + 1) * size]) for k in unfinished)
    done = len(rows) - sum(min(size, len(rows) - k * size) for k in unfinished)
    in_memory = {}
    with progress_bar(f"{len(rows):,} rows", len(rows), progress, done) as update:
        for number, result in run_chunks(job, chunks, client):
            if store is None:
                in_memory[number] = convert(result)
            else:
                store.write(number, result)
            update(advance=result.num_rows)
    return map(in_memory.pop, numbers) if store is None else map(convert, map(store.whole, numbers))


def _csv_parts(chunks: Iterable["pa.Table"]) -> Iterator[str]:
    return (
        csv_text(join_chunks([convert_chunk(chunk)]).assign(format=FORMAT), header=k == 0)
        for k, chunk in enumerate(chunks)
    )


def print_chunks(chunks: Iterator["pa.Table"], *, as_json: bool) -> None:
    """Print chunks as CSV or JSON."""
    if as_json:
        print(
            json.dumps(
                {
                    "format": FORMAT,
                    "rows": finite_or_none([row for chunk in chunks for row in _json_rows(chunk)]),
                }
            )
        )
    else:
        sys.stdout.writelines(_csv_parts(chunks))


def _json_rows(chunk: "pa.Table") -> list[dict[str, Any]]:
    """A chunk's rows as dicts, with an infinite p as "inf", since JSON has no infinity."""
    return [
        row | ({"p": "inf"} if row.get("p") == float("inf") else {}) for row in chunk.to_pylist()
    ]


def write_chunks(chunks: Iterator["pa.Table"], path: str | os.PathLike[str]) -> None:
    """Write chunks to one file: CSV by its suffix, and otherwise Parquet."""
    import pyarrow.parquet as pq

    with atomic(path) as temporary:
        if Path(path).suffix.lower() == ".csv":
            with temporary.open("w", encoding="utf-8") as file:
                file.writelines(_csv_parts(chunks))
            return
        first = next(chunks)
        with pq.ParquetWriter(temporary, first.schema) as writer:
            writer.write_table(first)
            for chunk in chunks:
                writer.write_table(chunk.cast(first.schema))


def sweep(
    problem: Problem,
    table: TableLike,
    *,
    designs: DesignsLike | None = None,
    folder: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
    chunk_size: int | None = None,
    tolerance: float = tolerances.CERTIFIED,
    progress: bool | None = None,
    optimise: bool = True,
) -> "pd.DataFrame":
    """Solve a problem for each row of a table of values, on every core and device.

    Each row has its own certificate and status. A row with a number that the problem would refuse
    gets the status `"invalid"`, and does not stop the sweep.

    Args:
        problem: The problem whose numbers each row changes.
        table: A data frame, or a mapping from paths to columns of equal length, as `grid` makes. A
            path names a number of the problem, such as `"weekly.ed50"`, `"weekly.sigma"`, `"p"`,
            `"allocation"` (the first group's share; the others keep their ratios), `"space.upper"`,
            `"doses.1"`, `"weekly.min_weights.0"`, `"scenarios.0.weight"` or `"n"`.
        designs: Designs to evaluate in each row: one `Design` for all groups, a list with one for
            each group, or a result. `value` and `efficiency_bound` are then those of these designs,
            and the columns `efficiency` and `optimal_value` are added.
        folder: A folder in which each finished chunk of rows is stored. The same call resumes from
            it after an interruption, and `read_sweep` reads it.
        client: A Dask client on whose workers to run. By default, the sweep runs in this process.
        chunk_size: The number of rows in a chunk. By default it is chosen to suit the devices. A
            folder that is resumed keeps its own.
        tolerance: A row is `"optimal"` if its optimum has an efficiency bound of at least
            `1 - tolerance`.
        progress: Whether to show a progress bar. By default, one is shown on a terminal.
        optimise: Whether to solve each row. With False, the `designs` are only evaluated, and a row
            has their `value` and a `status`, which is `"scored"` if all went well.

    Returns:
        A data frame with the table's rows in their order. It adds `value`, `efficiency_bound`,
        `status`, and each group's optimal share, points and weights in columns such as
        `weekly.points`. If `n` is swept, it has `expected_width` too.

    Raises:
        CurveDesignError: If a path is unknown or would change nothing, the columns differ in
            length, a valid row does not allow the designs, the folder belongs to another sweep, a
            problem with `max_doses` is to be optimised, or the call is inside a JAX transformation.

    Examples:
        >>> a = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.25), name="a")
        >>> b = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.5), name="b")
        >>> problem = cd.Problem((a, b), space=(0, 1))
        >>> results = cd.sweep(problem, cd.grid({"a.ed50": [0.125, 0.5], "b.ed50": [0.25, 0.5]}))
        >>> results["status"].tolist()
        ['optimal', 'optimal', 'optimal', 'optimal']
        >>> results["value"].round(1).tolist()
        [11.9, 11.6, 11.9, 12.0]
    """
    settings = (folder, client, chunk_size, tolerance, progress, optimise)
    return join_chunks(sweep_chunks(problem, table, designs, None, *settings, convert_chunk))


def read_sweep(folder: str | os.PathLike[str]) -> "pd.DataFrame":
    """Read the results of a finished sweep from its folder.

    Args:
        folder: The `folder` that was given to `sweep`, or to the command `curvedesign sweep`.

    Returns:
        The data frame that the sweep returned, with a row for each row of its table.

    Raises:
        CurveDesignError: If the folder is not a sweep's, the sweep is unfinished, or a file is
            damaged.

    Examples:
        >>> import tempfile
        >>> a = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.25), name="a")
        >>> b = cd.Group(cd.models.emax(e0=0, emax=1, ed50=0.5), name="b")
        >>> problem = cd.Problem((a, b), space=(0, 1))
        >>> table = cd.grid({"a.ed50": [0.125, 0.5], "b.ed50": [0.25, 0.5]})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     results = cd.sweep(problem, table, folder=folder)
        ...     stored = cd.read_sweep(folder)
        >>> stored["value"].equals(results["value"])
        True
    """
    store = Folder(folder)
    return join_chunks(convert_chunk(store.whole(number)) for number in range(store.chunks))
