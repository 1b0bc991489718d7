"""Tables that are in memory or in Parquet: pandas, polars, pyarrow, or a mapping of columns."""

import io
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._runtime.errors import CurveDesignError, brief
from .distinct import Distinct
from .table import LARGEST_EXACT, MOST_LABELS, Chooser, Table, unchosen

if TYPE_CHECKING:
    import pandas as pd

PARQUET = b"PAR1"


def as_pandas(data: Any) -> "pd.DataFrame":
    """Any kind of data frame, or a mapping of columns, as that of pandas."""
    import pandas as pd

    if isinstance(data, pd.DataFrame):
        return data
    try:
        if hasattr(data, "keys"):
            return pd.DataFrame(data)
        import narwhals

        table = narwhals.from_native(data).lazy().collect().to_arrow()
        return table.to_pandas(integer_object_nulls=True)
    except (TypeError, ValueError) as error:
        raise CurveDesignError(
            f"The data are not a table: {brief(str(error))}. Give a file, a data frame, or columns "
            "of equal length."
        ) from None


def read_parquet(content: bytes) -> "pd.DataFrame":
    """The frame in a Parquet file."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        return pq.read_table(io.BytesIO(content)).to_pandas(integer_object_nulls=True)
    except (pa.ArrowException, OSError, ValueError) as error:
        raise CurveDesignError(
            f"It is not a Parquet file that can be read ({error}). Write it again."
        ) from None


def all_columns(frame: "pd.DataFrame") -> list[tuple[str, Any]]:
    """The columns with their names. An index with a name is a column too."""
    levels = [
        (str(name), frame.index.get_level_values(k))
        for k, name in enumerate(frame.index.names)
        if name is not None and name not in frame.columns
    ]
    return [*levels, *((str(name), column) for name, column in frame.items())]


def column_cells(column: Any) -> np.ndarray:
    """A column of any of pandas' types, as floats or as objects. Long whole numbers stay exact."""
    if column.dtype.kind in "fiu":
        numbers = column.to_numpy(float, na_value=np.nan)
        if column.dtype.kind == "f" or not (np.abs(numbers) >= LARGEST_EXACT).any():
            return numbers
    return np.where(np.asarray(column.isna()), "", column.to_numpy(object))


def _distinct_text(column: Any) -> Distinct:
    """A column of pandas' own type for text, without an object for each of its rows."""
    positions, values = column.array.factorize(use_na_sentinel=False)
    return Distinct.merged(positions, values.to_numpy(object, na_value="").tolist())


def _few_distinct(column: "pd.Series | pd.Index") -> Distinct | None:
    """A column's distinct cells; None if they are many, or are lists or other containers."""
    try:
        if len(column.array[: 2 * MOST_LABELS].unique()) > MOST_LABELS:
            return None
        positions, values = column.array.factorize(use_na_sentinel=False)
    except (TypeError, NotImplementedError):
        return None
    if len(values) > MOST_LABELS:
        return None
    import pandas as pd

    return Distinct.of(column_cells(pd.Series(values))).only(positions)


def _row_names(index: "pd.Index") -> np.ndarray | None:
    """The index, unless it only counts the rows or is read as several columns."""
    import pandas as pd

    is_columns = index.nlevels > 1 and None not in index.names
    return None if is_columns or index.equals(pd.RangeIndex(len(index))) else index.to_numpy()


def frame_columns(frame: "pd.DataFrame", choose: Chooser) -> Table:
    """The chosen columns of a frame."""
    columns = all_columns(frame)
    header = [name for name, _ in columns]
    places = choose(header)
    chosen = {name: columns[k][1] for name, k in places.items()}
    known = {k: _distinct_text(x) for k, x in chosen.items() if x.dtype.name in ("str", "string")}
    others = {x: _few_distinct(columns[k][1]) for x, k in unchosen(header, places.values()).items()}
    return Table(
        {k: known[k].cells() if k in known else column_cells(x) for k, x in chosen.items()},
        np.arange(1, len(frame) + 1),
        categorical=frozenset(name for name in chosen if str(chosen[name].dtype) == "category"),
        known=known,
        others={name: column for name, column in others.items() if column is not None},
        row_names=_row_names(frame.index),
    )
