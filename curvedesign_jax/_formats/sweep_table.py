"""The table of a sweep, from a file."""

import io
from pathlib import Path
from typing import Any

from .._problem import limits
from .._runtime.errors import CurveDesignError, unknown
from .cells import number_columns
from .tables import AmbiguousError, columns_of, plain
from .text import read_bytes


def read_sweep_table(paths: list[str], path: Any) -> Any:
    """A sweep's table from Parquet, CSV, TSV or a spreadsheet."""
    if Path(path).suffix.lower() == ".parquet":
        import pyarrow as pa
        import pyarrow.parquet as pq

        try:
            return pq.read_table(io.BytesIO(read_bytes(path, limits.DATA_BYTES))).to_pandas()
        except (pa.ArrowException, OSError) as error:
            raise CurveDesignError(
                f"{path} is not a Parquet file that can be read ({error}). Write it again."
            ) from None
    valid = {plain(name): name for name in paths}

    def choose(header: list[str]) -> dict[str, int]:
        filled = [name.strip().removeprefix("'") for name in header]
        for name in filter(None, filled):
            if plain(name) not in valid:
                raise unknown("path", name, valid.values())
        found = {valid[plain(name)]: k for k, name in enumerate(filled) if name}
        if len(found) < sum(map(bool, filled)):
            raise AmbiguousError("Two columns have the same path. Remove one.")
        return found

    table = columns_of(path, choose)
    return dict(
        zip(table.cells, number_columns(table, list(table.cells), infinite=True), strict=True)
    )
