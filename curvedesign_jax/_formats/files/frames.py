"""Tables in data frames, in mappings of columns and in Parquet files."""

import io
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np

from ..._runtime.errors import CurveDesignError, brief
from ..aliases import Cells
from .distinct import Distinct
from .header import NumberedRows
from .table import LARGEST_EXACT_INTEGER, MAX_LABELS, ColumnChooser, Table, unchosen_columns

if TYPE_CHECKING:
    import pandas as pd
    from narwhals.typing import IntoDataFrame

PARQUET_SIGNATURE = b"PAR1"

_FrameColumn: TypeAlias = "pd.Series | pd.Index"


def as_pandas(data: object) -> "pd.DataFrame":
    """Convert any kind of data frame, or a mapping of columns, to a pandas data frame."""
    import pandas as pd

    if isinstance(data, pd.DataFrame):
        return data
    try:
        if hasattr(data, "keys"):
            return pd.DataFrame(cast("dict[str, object]", data))
        import narwhals

        table = narwhals.from_native(cast("IntoDataFrame", data)).lazy().collect().to_arrow()
        # Integers with missing values would otherwise become floats, and long ones lose digits.
        return table.to_pandas(integer_object_nulls=True)
    except (TypeError, ValueError) as error:
        raise CurveDesignError(
            f"The data are not a table: {brief(str(error))}. Give a file, a data frame, or columns "
            "of equal length."
        ) from None


def read_parquet(content: bytes) -> "pd.DataFrame":
    """Read the contents of a Parquet file as a data frame."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        return pq.read_table(io.BytesIO(content)).to_pandas(integer_object_nulls=True)
    except (pa.ArrowException, OSError, ValueError) as error:
        raise CurveDesignError(
            f"It is not a Parquet file that can be read ({error}). Write it again."
        ) from None


def _named_columns(frame: "pd.DataFrame") -> list[tuple[str, _FrameColumn]]:
    """A frame's columns with their names. Each named level of the index counts as a column."""
    levels = [
        (str(name), frame.index.get_level_values(k))
        for k, name in enumerate(frame.index.names)
        if name is not None and name not in frame.columns
    ]
    return [*levels, *((str(name), column) for name, column in frame.items())]


def header_row(frame: "pd.DataFrame") -> NumberedRows:
    """The names of a frame's columns, as the one row that can be its header."""
    yield 0, [name for name, _ in _named_columns(frame)]


def _as_cells(column: _FrameColumn) -> Cells:
    """Convert a column of any type to floats, or to objects if floats would lose information."""
    if column.dtype.kind in "fiu":
        numbers = column.to_numpy(float, na_value=np.nan)
        if column.dtype.kind == "f" or not (np.abs(numbers) >= LARGEST_EXACT_INTEGER).any():
            return numbers
    return np.where(np.asarray(column.isna()), "", column.to_numpy(object))


def _factorise_strings(column: _FrameColumn) -> Distinct[object]:
    """Factorise a column of pandas' string type without creating an object for every row."""
    positions, values = column.array.factorize(use_na_sentinel=False)
    return Distinct.merged(positions, values.to_numpy(object, na_value="").tolist())


def _factorise_if_labels(column: _FrameColumn) -> Distinct[object] | None:
    """Factorise a column. Return None if it has too many values, or holds lists or the like."""
    import pandas as pd

    try:
        # The first rows are enough to rule out a long column of measurements.
        if len(column.array[: 2 * MAX_LABELS].unique()) > MAX_LABELS:
            return None
        positions, values = column.array.factorize(use_na_sentinel=False)
    except (TypeError, NotImplementedError):
        return None
    if len(values) > MAX_LABELS:
        return None
    return Distinct.of(_as_cells(pd.Series(values))).select(positions)


def _row_names(index: "pd.Index") -> Cells | None:
    """A frame's index, unless it merely numbers the rows or is read as several columns."""
    import pandas as pd

    is_columns = index.nlevels > 1 and None not in index.names
    return None if is_columns or index.equals(pd.RangeIndex(len(index))) else index.to_numpy()


def table_from_frame(frame: "pd.DataFrame", choose: ColumnChooser) -> Table:
    """Read the chosen columns of a data frame."""
    columns = _named_columns(frame)
    header = [name for name, _ in columns]
    positions = choose(header)
    chosen = {name: columns[k][1] for name, k in positions.items()}
    strings = {
        name: _factorise_strings(column)
        for name, column in chosen.items()
        if column.dtype.name in ("str", "string")
    }
    cells = {
        name: strings[name].cells() if name in strings else _as_cells(column)
        for name, column in chosen.items()
    }
    others = {
        name: _factorise_if_labels(columns[k][1])
        for name, k in unchosen_columns(header, positions.values()).items()
    }
    return Table(
        cells,
        np.arange(1, len(frame) + 1),
        categorical=frozenset(name for name in chosen if str(chosen[name].dtype) == "category"),
        factorised=strings,
        other_columns={name: column for name, column in others.items() if column is not None},
        row_names=_row_names(frame.index),
    )
