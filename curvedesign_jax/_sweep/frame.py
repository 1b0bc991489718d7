"""A sweep's chunks as one data frame, in which each row's points and weights are arrays.

Making those arrays is the only part of the host's work that holds the GIL for long. So it is
done for each chunk as that arrives, while the devices work on the next ones.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa


class ConvertedChunk(NamedTuple):
    """A chunk whose list columns have been converted to NumPy.

    Attributes:
        table: The chunk itself.
        lists: By position, each list column as an object array that holds an array for each row.
    """

    table: "pa.Table"
    lists: dict[int, np.ndarray]


def _as_arrays(column: "pa.ChunkedArray") -> np.ndarray:
    """Convert a column of lists to an object array of arrays.

    Lists of equal length become views of one matrix, in half the time that pyarrow's slices take.
    """
    import pyarrow as pa

    lists = column.combine_chunks()
    offsets = lists.offsets.to_numpy()
    if pa.types.is_nested(lists.type.value_type):
        # Arms become what `Design` takes: lists of visits, or rows.
        return np.fromiter(lists.to_pylist(), object, len(lists))
    values = lists.values.to_numpy()
    lengths = np.diff(offsets)
    arrays = np.empty(len(lists), object)
    for length in np.flatnonzero(np.bincount(lengths)):
        rows = np.flatnonzero(lengths == length)
        matrix = values.take(offsets[rows, None] + np.arange(length))
        arrays[rows] = np.fromiter(matrix, object, len(matrix))
    return arrays


def convert_chunk(table: "pa.Table") -> ConvertedChunk:
    """Do the slow part of turning a chunk into rows of a data frame."""
    import pyarrow as pa

    lists = {k: _as_arrays(x) for k, x in enumerate(table.columns) if pa.types.is_list(x.type)}
    return ConvertedChunk(table, lists)


def join_chunks(chunks: Iterable[ConvertedChunk]) -> "pd.DataFrame":
    """The data frame of one or more chunks, in their order."""
    import pandas as pd
    import pyarrow as pa

    tables, lists = zip(*chunks, strict=True)
    whole = pa.concat_tables(tables)
    columns = {
        k: np.concatenate([each[k] for each in lists]) if k in lists[0] else column.to_pandas()
        for k, column in enumerate(whole.columns)
    }
    return pd.DataFrame(columns).set_axis(whole.column_names, axis=1)
