"""The cache of compiled code on disk.

JAX's own cache saves the compilation but not the tracing, which is half of a short run. So whole
executables are kept as well, under the structure of their arguments.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import time
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .files import atomic, is_temporary
from .programs import UNSTORABLE

# About two hundred problems' programs. The least recently used go first.
_MOST_BYTES = 500_000_000
_MOST_LOADED = 60
# A file's name covers all of JAX's settings. These are also looked at in every call.
_CHANGING = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_disable_jit",
)
_SUFFIX = ".executable"
# The folder may hold the user's files too, and only names of this form are ours to remove.
_ENTRY = re.compile(r"[0-9a-f]{64}\.executable")


def private_folder(chosen: Any = None) -> Path | None:
    """A folder that only this user can write to, or None: cached code runs with their rights."""
    chosen = chosen or os.environ.get("CURVEDESIGN_CACHE")
    if chosen == "off":
        return None
    try:
        base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        folder = (
            Path(chosen) if chosen else Path(base or Path.home() / ".cache") / "curvedesign_jax"
        )
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    exposed = hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    return None if exposed else folder


@functools.cache
def _build() -> str:
    """All that an executable depends on beside its arguments: our source, JAX and the machine."""
    source = hashlib.sha256()
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(file.read_bytes())
    features = ""
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    versions = [metadata.version(each) for each in ("jax", "jaxlib", "equinox", "optax")]
    return repr(
        (source.hexdigest(), versions, features or platform.uname(), settings, jax.devices())
    )


def _evict(folder: Path) -> None:
    """Remove the entries used longest ago, and temporary files that a killed process left."""
    entries = []
    for file in folder.iterdir():
        with contextlib.suppress(OSError):
            status = file.stat()
            if _ENTRY.fullmatch(file.name):
                entries.append((max(status.st_atime, status.st_mtime), status.st_size, file))
            elif is_temporary(file) and status.st_mtime < time.time() - 3600:
                file.unlink()
    total = 0
    for _, size, file in sorted(entries, reverse=True):
        total += size
        if total > _MOST_BYTES:
            file.unlink(missing_ok=True)


def _type_of(leaf: Any) -> tuple[Any, ...]:
    """The shape, the type and its weakness. `jax.typeof` would take longer than a small kernel."""
    if isinstance(leaf, np.ndarray):
        return leaf.shape, leaf.dtype, False
    found = jax.typeof(leaf)
    return found.shape, found.dtype, found.weak_type


class Executables:
    """Keeps executables in a folder. A damaged one is compiled again and replaced."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._loaded: dict[Any, Callable[..., Any]] = {}

    def __call__(
        self, name: str, jitted: Any, static: tuple[Any, ...], arguments: tuple[Any, ...]
    ) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        settings = tuple(getattr(jax.config, each) for each in _CHANGING)
        key = (name, static, tree, tuple(map(_type_of, leaves)), settings)
        if (program := self._loaded.get(key)) is None:
            # Users' functions reach here as traced programs, whose repr is their fingerprint.
            label = re.sub(r" at 0x[0-9a-f]+>", ">", repr((key, sorted(jax.config.values.items()))))
            program = jitted
            if (
                UNSTORABLE not in label
                and jax.device_count() == 1
                and not jax.config.values["jax_disable_jit"]
            ):
                digest = hashlib.sha256((label + _build()).encode()).hexdigest()
                file = self._folder / (digest + _SUFFIX)
                program = self._read(file, arguments) or self._write(
                    file, jitted.lower(*arguments).compile()
                )
            self._loaded = dict(list(self._loaded.items())[-_MOST_LOADED:]) | {key: program}
        return program(*arguments)

    @staticmethod
    def _read(file: Path, arguments: tuple[Any, ...]) -> Any:
        from jax.experimental.serialize_executable import deserialize_and_load

        with contextlib.suppress(Exception):
            content = file.read_bytes()
            if hashlib.sha256(content[32:]).digest() == content[:32]:
                with contextlib.suppress(OSError):
                    os.utime(file, ns=(time.time_ns(), file.stat().st_mtime_ns))
                code, results = pickle.loads(content[32:])
                # A stored copy of the arguments' structure need not equal the structure itself.
                return deserialize_and_load(code, jax.tree.structure((arguments, {})), results)
        return None

    def _write(self, file: Path, compiled: Any) -> Any:
        from jax.experimental.serialize_executable import serialize

        with contextlib.suppress(Exception):
            with atomic(file, mode=0o600) as temporary:
                code, _, results = serialize(compiled)
                content = pickle.dumps((code, results))
                temporary.write_bytes(hashlib.sha256(content).digest() + content)
            _evict(self._folder)
        return compiled


@functools.lru_cache(2)
def _default_for(*_: str | None) -> Executables | None:
    folder = private_folder()
    return None if folder is None else Executables(folder)


def default_store(name: str, jitted: Any, static: tuple, arguments: tuple) -> Any:
    """Run a program through the user's cache, or without one if it is off or cannot be had."""
    store = _default_for(os.environ.get("CURVEDESIGN_CACHE"), os.environ.get("XDG_CACHE_HOME"))
    return jitted(*arguments) if store is None else store(name, jitted, static, arguments)
