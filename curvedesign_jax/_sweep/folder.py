"""A sweep's folder: a manifest that identifies it, and a Parquet file for each finished chunk."""

import hashlib
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._formats.display import FORMAT
from .._formats.output import PARTIAL, atomic, write_text
from .._problem.model import own_mean
from .._problem.problem import dose_range, guesses
from .._problem.study import check_format
from .._problem.study_writer import describe
from .._runtime.errors import CurveDesignError
from .._runtime.precision import in_float64
from .chunk import Job

if TYPE_CHECKING:
    import pyarrow as pa

# The underscore makes Parquet readers pass over it, so that they can open the folder as one table.
_MANIFEST = "_sweep.json"


def _at_doses(function: Any, doses: Any) -> Any:
    return jax.vmap(function)(doses)


def _samples(job: Job) -> list[str]:
    """A Python function cannot be stored, so its values at a few doses stand for it."""
    found = []
    for groups in guesses(job.problem):
        for group in groups:
            lower, upper = dose_range(job.problem, group)
            doses = np.linspace(lower, upper, 12)[1:-1]
            if own_mean(group.model) is None:
                found += [*group.model(doses), *group.model.gradient(doses).ravel()]
            if group.variance is not None:
                found += list(in_float64(_at_doses, group.variance, doses))
    return [f"{value:.9g}" for value in found]


def _identity(job: Job, rows: np.ndarray) -> dict[str, Any]:
    scored = jax.tree.leaves((job.designs, job.allocation))
    return {
        "study": describe(job.problem),
        "functions": _samples(job),
        "paths": list(job.paths),
        "rows": job.rows,
        "table_sha256": hashlib.sha256(np.ascontiguousarray(rows, "<f8").data).hexdigest(),
        "scored": [np.asarray(each).tolist() for each in scored],
        "tolerance": job.tolerance,
    }


class Folder:
    """The folder of an existing sweep."""

    def __init__(self, path: Any) -> None:
        self.path = Path(path)
        try:
            self.manifest = json.loads((self.path / _MANIFEST).read_bytes())
            check_format(self.manifest["format"], "sweep folder")
            self.chunk_size, self.rows = (
                int(self.manifest["chunk_size"]),
                int(self.manifest["rows"]),
            )
            self.chunks = -(-self.rows // self.chunk_size)
        except CurveDesignError:
            raise
        except (OSError, ValueError, KeyError, TypeError, ZeroDivisionError):
            raise CurveDesignError(
                f"{path} is not a sweep's folder, or its {_MANIFEST} is damaged. Choose a new or "
                "empty folder."
            ) from None

    @classmethod
    def claim(cls, path: Any, job: Job, rows: np.ndarray, chunk_size: int) -> "Folder":
        """Start a folder for this sweep, or take up the one that it left."""
        identity = _identity(job, rows)
        try:
            Path(path).mkdir(parents=True, exist_ok=True)
            empty = all(each.name.endswith(PARTIAL) for each in Path(path).iterdir())
        except OSError as error:
            raise CurveDesignError(
                f"Cannot use {path} as a folder: {error.strerror}. Choose another."
            ) from None
        if empty:
            write_text(
                json.dumps({"format": FORMAT, "chunk_size": chunk_size} | identity, indent=1),
                Path(path) / _MANIFEST,
            )
        folder = cls(path)
        if differing := [
            key for key, value in identity.items() if folder.manifest.get(key) != value
        ]:
            raise CurveDesignError(
                f"{path} belongs to another sweep, which differs in {', '.join(differing)}. "
                "Choose another folder."
            )
        return folder

    def _file(self, number: int) -> Path:
        return self.path / f"chunk-{number:08d}.parquet"

    def read(self, number: int) -> "pa.Table | None":
        """A chunk, or None if it is missing or damaged."""
        import pyarrow as pa
        import pyarrow.parquet as pq

        try:
            with pq.ParquetFile(self._file(number), page_checksum_verification=True) as file:
                table = file.read()
        except (OSError, pa.ArrowException):
            return None
        return (
            table
            if table.num_rows == min(self.chunk_size, self.rows - number * self.chunk_size)
            else None
        )

    def write(self, number: int, table: "pa.Table") -> None:
        """Store a finished chunk."""
        import pyarrow.parquet as pq

        with atomic(self._file(number)) as temporary:
            pq.write_table(table, temporary, write_page_checksum=True)

    def whole(self, number: int) -> "pa.Table":
        """A chunk that must be there."""
        if (table := self.read(number)) is None:
            raise CurveDesignError(
                f"The sweep in {self.path} is unfinished, or chunk {number} is damaged. Run it "
                "again to resume."
            )
        return table
