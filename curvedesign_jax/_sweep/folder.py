"""A sweep's folder: a manifest that identifies it, and a Parquet file for each finished chunk."""

import hashlib
import json
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._curves.model import own_mean
from .._curves.noise import frozen_variance, variances_at
from .._problem.arms import variable_names
from .._problem.group import has_variance_function
from .._problem.problem import model_variants
from .._problem.spaces import dose_range
from .._problem.study import check_format
from .._problem.study_writer import FORMAT, describe
from .._runtime.errors import CurveDesignError
from .._runtime.failures import unless_model_raises
from .._runtime.files import atomic
from .._runtime.precision import float64, in_float64
from .chunk import values_of_few
from .fingerprint import Fingerprint, agree, fingerprint, has_functions, sample_points
from .job import Job, frozen_job
from .results import column_names
from .table import Rows

if TYPE_CHECKING:
    import pyarrow as pa

# Parquet readers skip names with an underscore, so they can open the folder as one table.
_MANIFEST = "_sweep.json"
# The manifest's key for the fingerprint of the user's functions, stored as `_SUMS` partial sums.
_IN_ROWS = "functions_in_rows"
_SUMS = 64
# A folder without a usable fingerprint is checked by solving this many of its rows again.
_SOLVED_AGAIN = 16
# With this key in the manifest, each chunk must carry the manifest's digest under the same key.
_SIGNED = "curvedesign_sweep"
# What file managers leave in a folder, beside hidden files.
_CLUTTER = frozenset({"thumbs.db", "desktop.ini", "icon\r"})
# Seconds to wait for another process to finish the manifest, where writes are not atomic.
_MANIFEST_WAIT = 0.5


def _samples(job: Job) -> list[str]:
    """A Python function cannot be stored, so its values at a few doses stand for it."""
    found = []
    for groups in model_variants(job.problem):
        for group in groups:
            lower, upper = dose_range(job.problem, group)
            doses = np.linspace(lower, upper, 12)[1:-1]
            if len(variables := variable_names(job.problem)) > 1:
                doses = sample_points(job.problem, group, np.linspace(0, 1, 12)[1:-1])
            with unless_model_raises(), float64():
                if own_mean(group.model) is None:
                    found += [*group.model(doses), *group.model.gradient(doses).ravel()]
                if has_variance_function(group):
                    variance = frozen_variance(group.variance, variables)
                    found += list(in_float64(variances_at, variance, doses, group.model(doses)))
    return [f"{value:.9g}" for value in found]


def _identity(job: Job, rows: Rows) -> dict[str, Any]:
    """The manifest's entries that must match for a sweep to resume in a folder."""
    table = hashlib.sha256()
    for part in rows.parts():
        table.update(np.ascontiguousarray(part, "<f8").data)
    scored = jax.tree.leaves((job.designs, job.allocation))
    return {
        "study": describe(job.problem),
        "functions": _samples(job),
        "paths": list(job.paths),
        "rows": job.rows,
        "table_sha256": table.hexdigest(),
        "scored": [np.asarray(each).tolist() for each in scored],
        "tolerance": job.tolerance,
        "optimise": None if job.optimise else False,
    }


def _fingerprint_sums(fingerprints: np.ndarray) -> list[float]:
    """Reduce the rows' fingerprints to at most `_SUMS` weighted sums, for the manifest.

    `_samples` is not enough: two functions can agree at the study's own values and differ in a row.
    """
    found = fingerprints * (2 + np.cos(np.arange(len(fingerprints))))
    return [float(part.sum()) for part in np.array_split(found, min(_SUMS, len(fingerprints)))]


def _digest(manifest: object) -> str:
    return hashlib.sha256(json.dumps(manifest, sort_keys=True).encode()).hexdigest()


def _is_unused(path: Path) -> bool:
    """Create the folder if need be, and say whether it holds only hidden files and clutter."""
    try:
        path.mkdir(parents=True, exist_ok=True)
        names = [each.name.lower() for each in path.iterdir()]
    except OSError as error:
        raise CurveDesignError(
            f"Cannot use {path} as a folder: {error.strerror}. Choose another."
        ) from None
    return all(name.startswith(".") or name in _CLUTTER for name in names)


class Folder:
    """The folder of an existing sweep."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        try:
            self.manifest = self._read_manifest()
            self._signature = _digest(self.manifest)
            check_format(self.manifest["format"], "sweep folder")
            self.chunk_size = int(self.manifest["chunk_size"])
            self.rows = int(self.manifest["rows"])
            names = [group["name"] for group in self.manifest["study"]["groups"]]
            scored = bool(self.manifest["scored"])
            optimised = self.manifest.get("optimise") is not False
            paths = self.manifest["paths"]
            self.columns = column_names(paths, names, scored=scored, optimised=optimised)
            self.chunks = -(-self.rows // self.chunk_size)
        except CurveDesignError:
            raise
        except (OSError, ValueError, KeyError, TypeError, ZeroDivisionError):
            raise CurveDesignError(
                f"{path} is not a sweep's folder, or its {_MANIFEST} is damaged. Choose a new or "
                "empty folder."
            ) from None

    def _read_manifest(self) -> dict[str, Any]:
        file = self.path / _MANIFEST
        try:
            return json.loads(file.read_bytes())
        except ValueError:
            time.sleep(_MANIFEST_WAIT)
            return json.loads(file.read_bytes())

    @classmethod
    def claim(
        cls, path: str | os.PathLike[str], job: Job, rows: Rows, chunk_size: Callable[[], int]
    ) -> "Folder":
        """Create the folder for this sweep, or reopen it to resume. Another sweep's is refused.

        `chunk_size` is called only for a new folder. An existing one keeps its own chunk size.
        """
        identity = _identity(job, rows)
        fingerprints = fingerprint(frozen_job(job), rows) if has_functions(job.problem) else None
        if _is_unused(Path(path)):
            manifest = {"format": FORMAT, "chunk_size": chunk_size(), _SIGNED: True} | identity
            if fingerprints is not None and fingerprints.telling.any():
                manifest[_IN_ROWS] = _fingerprint_sums(fingerprints.values)
            # Of several sweeps that start together, one writes it and the others read it.
            with atomic(Path(path) / _MANIFEST, replace=False) as temporary:
                temporary.write_text(json.dumps(manifest, indent=1), "utf-8")
        folder = cls(path)
        differing = [key for key, value in identity.items() if folder.manifest.get(key) != value]
        if (
            not differing
            and fingerprints is not None
            and not folder._has_same_functions(job, rows, fingerprints)
        ):
            differing = ["functions"]
        if differing:
            raise CurveDesignError(
                f"{path} belongs to another sweep, which differs in {', '.join(differing)}. "
                "Choose another folder."
            )
        return folder

    def _has_own_signature(self, chunk: "pa.Table") -> bool:
        """Whether a chunk carries this manifest's digest, or the folder uses no signatures."""
        signature = (chunk.schema.metadata or {}).get(_SIGNED.encode())
        if signature is None:
            return _SIGNED not in self.manifest
        return signature == self._signature.encode()

    def _check_manifest_unchanged(self) -> None:
        """Raise an error if the manifest was removed or replaced since the folder was opened."""
        try:
            is_unchanged = _digest(self._read_manifest()) == self._signature
        except (OSError, ValueError):
            is_unchanged = False
        if not is_unchanged:
            raise CurveDesignError(
                f"{self.path} was emptied, or given to another sweep, while this one ran. Run it "
                "again with a folder of its own."
            )

    def _has_same_functions(self, job: Job, rows: Rows, fingerprints: Fingerprint) -> bool:
        """Whether the stored rows came from the job's functions."""
        if _IN_ROWS in self.manifest and fingerprints.telling.any():
            sums = _fingerprint_sums(fingerprints.values)
            return agree(self.manifest[_IN_ROWS], sums, -(-len(rows) // len(sums)))
        stored = np.full(len(rows), np.nan)
        for number in range(self.chunks):
            if (table := self.read(number)) is not None:
                stored[number * self.chunk_size :][: table.num_rows] = table["value"].to_numpy()
        if not (done := np.flatnonzero(np.isfinite(stored))).size:
            return True
        chosen = done[np.linspace(0, done.size - 1, _SOLVED_AGAIN).astype(int)]
        again = values_of_few(frozen_job(job), rows[chosen])
        return np.allclose(again, stored[chosen], 3 * job.tolerance, 0)

    def _file(self, number: int) -> Path:
        return self.path / f"chunk-{number:08d}.parquet"

    def read(self, number: int) -> "pa.Table | None":
        """A chunk, or None if it is missing or damaged."""
        import pyarrow as pa
        import pyarrow.parquet as pq

        try:
            with pq.ParquetFile(self._file(number), page_checksum_verification=True) as file:
                table = file.read()
            table.validate(full=True)
            figures = self.columns.index("status")
            number_type = pa.float64()
            of_group = [number_type, *[pa.list_(number_type)] * 2]
            kinds = [number_type] * figures + [pa.string()]
            kinds += of_group * ((len(self.columns) - figures) // 3)
            if table.column_names != self.columns:
                return None
            for name, found, kind in zip(self.columns, table.schema.types, kinds, strict=True):
                # A design's points are a list of doses, or of arms in the form of their study.
                if found != kind and not (name.endswith(".points") and pa.types.is_list(found)):
                    return None
            if not self._has_own_signature(table):
                return None
        except (OSError, ValueError, KeyError, pa.ArrowException):
            return None
        size = min(self.chunk_size, self.rows - number * self.chunk_size)
        whole = table.num_rows == size and not any(column.null_count for column in table.columns)
        return table.replace_schema_metadata({"curvedesign_format": str(FORMAT)}) if whole else None

    def write(self, number: int, table: "pa.Table") -> None:
        """Store a finished chunk."""
        import pyarrow.parquet as pq

        signed = table.replace_schema_metadata(table.schema.metadata | {_SIGNED: self._signature})
        with atomic(self._file(number)) as temporary:
            pq.write_table(signed, temporary, write_page_checksum=True)
            self._check_manifest_unchanged()

    def whole(self, number: int) -> "pa.Table":
        """Read a chunk, and raise an error if it is missing or damaged."""
        if (table := self.read(number)) is None:
            self._check_manifest_unchanged()
            raise CurveDesignError(
                f"The sweep in {self.path} is unfinished, or chunk {number} is damaged. Run it "
                "again to resume."
            )
        return table
