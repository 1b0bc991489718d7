"""Names for the types that the readers and writers share."""

import os

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

FilePath = str | os.PathLike[str]

# A column as it was stored: floats with NaN for an empty cell, or objects with "" for one.
Cells = Shaped[np.ndarray, " rows"]
# A column of strings, held in an array of objects.
Labels = Shaped[np.ndarray, " rows"]
# A column of numbers, with NaN for a missing value.
NumberColumn = Float[np.ndarray, " rows"]
RowMask = Bool[np.ndarray, " rows"]
# The positions of some of a table's rows, counted from 0.
RowIndices = Int[np.ndarray, " selected"]
RowSelection = RowMask | RowIndices | slice
