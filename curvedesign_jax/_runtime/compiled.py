"""Compiling the package's kernels, with options that suit many small operations on a CPU."""

import contextlib
import contextvars
import dataclasses
import functools
import gc
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.extend

from .cache import Executables, default_store, private_folder
from .devices import as_gpu, platform
from .errors import CurveDesignError
from .options import BALANCED, QUICK, Options, chosen_mode, supported

with jax.core.eval_context():
    _AT_TOP_LEVEL = jax.extend.core.get_opaque_trace_state()


@dataclasses.dataclass
class Policy:
    """Everything that decides how this process compiles.

    Attributes:
        quick: Compile little and fast, as suits a single answer. The user's variable
            `CURVEDESIGN_COMPILE`, if it is set, overrules it.
        store: Gives the cache that keeps executables between processes, if there is one.
    """

    quick: bool = False
    store: Callable[[], Executables | None] | None = default_store


policy = Policy()
_programs: dict[tuple, Any] = {}
_started_in: set[int] = set()
_effort: contextvars.ContextVar[Options] = contextvars.ContextVar("effort", default=())
_is_light_work = contextvars.ContextVar("is_light_work", default=False)


@contextlib.contextmanager
def using(**changes: Any) -> Iterator[None]:
    """Change the policy for a while."""
    before = dataclasses.replace(policy)
    vars(policy).update(changes)
    try:
        yield
    finally:
        vars(policy).update(vars(before))


@contextlib.contextmanager
def compile_effort(options: Options) -> Iterator[None]:
    """Add options that suit the size of a job, unless the user has chosen how to compile."""
    token = _effort.set(options)
    try:
        yield
    finally:
        _effort.reset(token)


def compiling_quickly(is_small_job: bool) -> contextlib.AbstractContextManager[None]:
    """Compile without LLVM's optimisation in this block, if the job is too small to repay it.

    That takes a third of the time, and the code runs about three times as long.
    """
    return compile_effort(QUICK if is_small_job else ())


@contextlib.contextmanager
def light_work(is_light: bool) -> Iterator[None]:
    """Mark a job of few fits, which takes narrow blocks and compiles quickly."""
    token = _is_light_work.set(is_light)
    try:
        with compiling_quickly(is_light):
            yield
    finally:
        _is_light_work.reset(token)


def is_light_work() -> bool:
    """Whether the caller is inside a light job."""
    return _is_light_work.get()


def transforming() -> bool:
    """Whether the caller is inside jit, vmap, grad or the like."""
    return jax.extend.core.get_opaque_trace_state() != _AT_TOP_LEVEL


@contextlib.contextmanager
def without_derivatives(*numbers: Any) -> Iterator[tuple[Any, ...]]:
    """The numbers with no derivative, for work that is never differentiated.

    Under `grad` or `jvp` alone their values are known. The work then runs as in a plain call, with
    the package's compiler options and its cache, which no transformation could use.
    """

    def is_traced(tree: Any) -> bool:
        return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))

    still = jax.lax.stop_gradient(numbers)
    are_known = is_traced(numbers) and not is_traced(still)
    with jax.core.eval_context() if are_known else contextlib.nullcontext():
        yield still


def plain_values_only(name: str, way_out: str) -> None:
    """Refuse a call inside a transformation, for a function that cannot be traced."""
    if transforming():
        raise CurveDesignError(
            f"{name} needs plain values, and cannot run inside jit, vmap or grad. {way_out}"
        )


def compiles_quickly() -> bool:
    """Whether to compile fast at the cost of running slower. The kernels are the same."""
    if (chosen := chosen_mode()) is not None:
        return chosen == "quick"
    return policy.quick or _effort.get() == QUICK


def check_not_forked() -> None:
    """Refuse to go on in a copy of a process whose XLA had started: its threads are gone."""
    if _started_in and os.getpid() not in _started_in:
        raise CurveDesignError(
            "This process was forked after JAX had started, and would hang. Start workers with "
            'multiprocessing.get_context("spawn").'
        )


def _crowded() -> bool:
    """Whether half of Linux's memory maps are used. A program takes hundreds, or XLA aborts."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > limit / 2
    except (OSError, ValueError):
        return False


class Compiled:
    """`jax.jit` of a function whose first `static` arguments are structure.

    JAX allows compiler options on the outermost `jit` only, so there is one with and one without.
    When a process holds too many programs, the older half is dropped.

    Args:
        function: What to compile.
        static: How many of its arguments are hashable structure.
        options: XLA's options.
    """

    def __init__(
        self, function: Callable[..., Any], static: int, options: Options = BALANCED
    ) -> None:
        self._function = function
        self._static = static
        self._options = options

    def _program(self, options: Options, structure: tuple) -> Any:
        key = (self, options, platform(), as_gpu(), structure)
        if (program := _programs.get(key)) is None:
            if _crowded():
                for old in list(_programs)[: len(_programs) // 2]:
                    _programs.pop(old, None)
                gc.collect()
            bound = functools.partial(self._function, *structure)
            program = jax.jit(bound, compiler_options=supported(options) or None)
            program = _programs.setdefault(key, program)
        return program

    def _chosen_options(self) -> Options:
        if chosen_mode() == "xla":
            return ()
        if compiles_quickly():
            return (*self._options, *QUICK)
        return (*self._options, *_effort.get()) if chosen_mode() is None else self._options

    def _name(self, options: Options) -> str:
        return f"{self._function.__module__}.{self._function.__name__}{options}"

    def working_memory(self, *arguments: Any) -> int:
        """The bytes of a call's temporary arrays and results, by XLA's analysis.

        Unless the cache has the program, this compiles it. A later call then compiles nothing.
        """
        structure, numbers = arguments[: self._static], arguments[self._static :]
        options = self._chosen_options()
        store = policy.store and policy.store()
        stored = store.stored(self._name(options), structure, numbers) if store else None
        usage = stored.memory_analysis() if stored else None
        if usage is None:
            compiled = self._program(options, structure).lower(*numbers).compile()
            usage = compiled.memory_analysis()
        return usage.temp_size_in_bytes + usage.output_size_in_bytes

    def _run(self, structure: tuple, numbers: tuple) -> Any:
        options = self._chosen_options()
        program = self._program(options, structure)
        if policy.store is None or (store := policy.store()) is None:
            return program(*numbers)
        return store(self._name(options), program, structure, numbers)

    def __call__(self, *arguments: Any) -> Any:
        structure = arguments[: self._static]
        numbers = arguments[self._static :]
        if not _started_in:
            _started_in.add(os.getpid())
        if transforming():
            return self._program((), structure)(*numbers)
        return self._run(structure, numbers)


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Choose the folder in which compiled code is kept for later processes.

    The cache is on without this call, unless the environment variable `CURVEDESIGN_CACHE` is `off`.
    It holds at most 500 MB, and no setting of JAX changes.

    Args:
        folder: The folder, which is created if it does not exist. The default is
            `CURVEDESIGN_CACHE`, or else `curvedesign_jax` in the user's cache folder, usually
            `~/.cache`.

    Returns:
        The absolute path of the folder.

    Raises:
        CurveDesignError: If the folder cannot be created, belongs to another user or can be written
            to by others; or if no folder is given and `CURVEDESIGN_CACHE` is `off`.

    Examples:
        The choice lasts until the process ends, so this example makes it in a separate process.

        >>> import subprocess, sys, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     cache = f"{folder}/compiled"
        ...     script = f"import curvedesign_jax as cd; print(cd.enable_cache({cache!r}).name)"
        ...     subprocess.check_output([sys.executable, "-c", script], text=True).strip()
        'compiled'
    """
    if (found := private_folder(folder)) is None:
        raise CurveDesignError(
            "The cache needs a folder that only you can write to, and CURVEDESIGN_CACHE must not "
            "be off. Give another folder."
        )
    store = Executables(found)
    policy.store = lambda: store
    return found
