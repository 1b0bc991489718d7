"""Sending a sweep's job to Dask workers, each of which must prove that it has the same problem."""

import concurrent.futures
import contextlib
import dataclasses
import functools
import io
import pickle
import threading
import time
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._runtime.devices import gpu_count
from .._runtime.errors import CurveDesignError
from .._runtime.failures import is_out_of_memory
from .._runtime.precision import float64
from .chunk import Solver, values_of_few
from .fingerprint import agree, fingerprint, has_functions
from .job import Job, frozen_job

if TYPE_CHECKING:
    import pyarrow as pa
    from distributed import Client

_PROOF_ROWS = 16
# Seconds between asking the scheduler how many workers it has.
_RECOUNT = 1.0
# Seconds without a worker after which the sweep says so, and after which it gives up.
_QUIET_WAIT = 2.0
_LONGEST_WAIT = 300.0
_loading_lock = threading.Lock()


def _pickle_job(job: Job) -> bytes:
    """Pickle the job, and the dataclasses of the user's script that a worker must register.

    cloudpickle creates a script's class empty and fills it afterwards. Equinox has by then decided
    that it has no fields, so here they are declared when the class is created.
    """
    import cloudpickle

    registered: list[type] = []

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, value: object) -> Any:
            reduced = super().reducer_override(value)
            if not (isinstance(value, type) and dataclasses.is_dataclass(value)):
                return reduced
            if reduced is NotImplemented:
                return reduced
            if not issubclass(value, eqx.Module):
                if jax.tree_util.is_tree_node(value):
                    registered.append(value)
                return reduced
            fields = dataclasses.fields(value)
            namespace = next(each for each in reduced[1] if isinstance(each, dict))
            namespace["__annotations__"] = {field.name: Any for field in fields}
            for field in fields:
                static = field.metadata.get("static", False)
                namespace[field.name] = eqx.field(default=None, static=static)
            return reduced

    file = io.BytesIO()
    pickler = Pickler(file)
    pickler.dump(job)
    pickler.dump(registered)
    return file.getvalue()


class _Proof(NamedTuple):
    """Figures by which a worker checks that it has the same Python functions as the client.

    Attributes:
        rows: The rows of the sweep in which the functions are compared.
        figures: The fingerprint of each row or, if `solved`, its criterion.
        solved: Whether the rows had to be solved, because their fingerprints tell nothing.
    """

    rows: np.ndarray
    figures: np.ndarray
    solved: bool

    def holds(self, job: Job) -> bool:
        """Whether this process's copy of the job gives the same figures."""
        if self.solved:
            return np.allclose(values_of_few(job, self.rows), self.figures, 3 * job.tolerance, 0)
        return agree(fingerprint(job, self.rows).values, self.figures)


def _proof(job: Job) -> _Proof | None:
    """The figures that workers must reproduce, or None if the job has no Python function."""
    if not has_functions(job.problem):
        return None
    sample = job.sample[~np.isnan(job.sample).any(1)][:_PROOF_ROWS]
    fingerprints = fingerprint(job, sample)
    if fingerprints.telling.any():
        return _Proof(sample, fingerprints.values, solved=False)
    values = values_of_few(job, sample) if len(sample) else np.empty(0)
    if not np.isfinite(values).any():
        raise CurveDesignError(
            "The model functions have no values in the rows that were tried, so the workers' "
            "cannot be checked against them. Correct the table, or sweep without a client."
        )
    return _Proof(sample[np.isfinite(values)], values[np.isfinite(values)], solved=True)


@functools.lru_cache(4)
def _load_solver(message: bytes, pickled_proof: bytes) -> Solver:
    """Unpickle and check the job on a worker. The cache makes it solve the seeds only once."""
    proof = pickle.loads(pickled_proof)
    try:
        with float64():
            unpickler = pickle.Unpickler(io.BytesIO(message))
            job = unpickler.load()
            for kind in unpickler.load():
                if not jax.tree_util.is_tree_node(kind):
                    jax.tree_util.register_dataclass(kind)
        job = frozen_job(job)
        fault = None if proof is None or proof.holds(job) else "they give other values there"
    except Exception as error:
        if is_out_of_memory(error.__cause__ or error):
            raise
        fault = repr(error)
    if fault:
        raise CurveDesignError(
            f"A Dask worker does not have the same model functions as this process: {fault}. Put "
            "them in a module that every worker has in the same version, or use formulas."
        )
    return Solver(job)


def _solve_on_worker(message: bytes, proof: bytes, rows: np.ndarray) -> "pa.Table":
    with _loading_lock:
        solver = _load_solver(message, proof)
    return solver.chunk(rows)


@contextlib.contextmanager
def explaining_failures(client: "Client") -> Iterator[None]:
    """Turn a failure of the cluster itself into a clear error. Any other is raised as it is."""
    try:
        yield
    except CurveDesignError:
        raise
    except Exception as error:
        is_lost = isinstance(error, (OSError, concurrent.futures.CancelledError))
        is_dasks = type(error).__module__.startswith("distributed")
        if not (is_lost or is_dasks or client.status != "running"):
            raise
        raise CurveDesignError(
            f"The Dask scheduler or its workers were lost ({type(error).__name__}). Start them and "
            "run the sweep again. With a folder, it resumes from the finished chunks."
        ) from None


class Workers:
    """Counts the threads and GPUs of a Dask client's workers, which may join at any time."""

    def __init__(self, client: "Client") -> None:
        self._client = client
        self._threads = 0
        self._counted = -np.inf
        self._last_had_workers = time.monotonic()
        self._warned = False

    def threads(self) -> int:
        """The workers' total number of threads, asked for at most once in `_RECOUNT` seconds."""
        if time.monotonic() > self._counted + _RECOUNT:
            if self._client.status != "running":
                raise ConnectionError("the connection was closed")
            self._threads = sum(self._client.nthreads().values())
            self._counted = time.monotonic()
            self._check_workers()
        return self._threads

    def gpu_count(self) -> int:
        """The workers' total number of GPUs. This waits for the first worker to join."""
        with explaining_failures(self._client):
            while not self.threads():
                time.sleep(_RECOUNT)
            # As tasks, since starting JAX would block a worker's own thread for seconds.
            counts = [
                self._client.submit(gpu_count, workers=[name], allow_other_workers=True, pure=False)
                for name in self._client.nthreads()
            ]
            return sum(self._client.gather(counts))

    def _check_workers(self) -> None:
        """Warn, and later raise an error, if the cluster stays without workers."""
        if self._threads:
            self._last_had_workers = self._counted
        waited = self._counted - self._last_had_workers
        if waited > _LONGEST_WAIT:
            raise CurveDesignError(
                f"The Dask cluster has had no workers for {waited:.0f} seconds. Start some, and "
                "run the sweep again. For a slow queue, call client.wait_for_workers(1) first."
            )
        if waited > _QUIET_WAIT and not self._warned:
            self._warned = True
            warnings.warn(
                f"The Dask cluster has no workers. The sweep waits {_LONGEST_WAIT:.0f} seconds "
                "for one: start it with `dask worker ADDRESS`.",
                stacklevel=2,
            )


class Cluster:
    """A Dask client as a pool that solves chunks."""

    def __init__(self, client: "Client", job: Job) -> None:
        self._workers = Workers(client)
        self._message = _pickle_job(job), pickle.dumps(_proof(frozen_job(job)))
        self._executor = client.get_executor(pure=False)

    def threads(self) -> int:
        """How many chunks can run at once."""
        return max(self._workers.threads(), 1)

    def submit(self, rows: np.ndarray) -> concurrent.futures.Future:
        """Send a chunk of rows to the workers, and return the future of its results."""
        return self._executor.submit(_solve_on_worker, *self._message, rows)

    def close(self) -> None:
        """Stop waiting for chunks. The client belongs to the caller, and is left open."""
        self._executor.shutdown(wait=False)
