"""The arms of a sweep's designs, as a column of its results."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int

from .._problem.points import Points
from .._theory.statement import arms_of
from .job import Job
from .paths import places_of, with_row

if TYPE_CHECKING:
    import pyarrow as pa


def _as_arrow(values: Float[np.ndarray, "arms *visits"]) -> "pa.Array":
    import pyarrow as pa

    if values.ndim == 1:
        return pa.array(values)
    offsets = pa.array(np.arange(len(values) + 1) * values.shape[1], pa.int32())
    return pa.ListArray.from_arrays(offsets, values.ravel())


def arm_column(
    job: Job,
    rows: Float[np.ndarray, "rows paths"],
    group: int,
    row_of_arm: Int[np.ndarray, " arms"],
    numbers: Float[np.ndarray, " arms"],
) -> "pa.Array":
    """A group's arms with some numbers, each in its own row: lists of visits, or records."""
    import pyarrow as pa

    arms = arms_of(job.problem)
    assert arms is not None
    found = arms.at(group, numbers)
    places = places_of(job.problem)
    listed = [
        k for k, path in enumerate(job.paths) if any("doses" in x.steps for x in places[path])
    ]
    if listed:
        paths = tuple(job.paths[k] for k in listed)
        values, kind_of_arm = np.unique(rows[row_of_arm][:, listed], return_inverse=True, axis=0)
        for kind, row in enumerate(values):
            own = arms_of(with_row(job.problem, paths, row, True)) or arms
            found[kind_of_arm.ravel() == kind] = own.at(group, numbers[kind_of_arm.ravel() == kind])
    points = arms.form.points(found)
    if not isinstance(points, Points):
        return _as_arrow(points)
    return pa.StructArray.from_arrays(list(map(_as_arrow, points.columns)), points.names)
