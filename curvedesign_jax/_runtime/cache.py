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
import warnings
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .devices import usable_devices
from .errors import CurveDesignError
from .failures import is_out_of_memory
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
# The packages that an executable rests on, as far as they are installed.
_PACKAGES = (
    "jax",
    "jaxlib",
    "equinox",
    "optax",
    "jax-cuda12-plugin",
    "jax-cuda12-pjrt",
    "jax-cuda13-plugin",
    "jax-cuda13-pjrt",
)
_SUFFIX = ".executable"
# The folder may hold the user's files too, and only names of this form are ours to remove.
_ENTRY = re.compile(r"[0-9a-f]{64}\.executable")


def _made_folder(chosen: str | os.PathLike[str] | None) -> Path | None:
    """Make the cache's folder, unless the cache is off. The error says why one cannot be used."""
    chosen = chosen or os.environ.get("CURVEDESIGN_CACHE")
    if chosen == "off":
        return None
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
    folder = Path(chosen) if chosen else Path(base) / "curvedesign_jax"
    try:
        folder = folder.expanduser().absolute()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError) as error:
        raise CurveDesignError(f"{folder} cannot be made ({error})") from None
    if hasattr(os, "getuid") and status.st_uid != os.getuid():
        raise CurveDesignError(f"{folder} belongs to another user")
    if hasattr(os, "getuid") and status.st_mode & 0o022:
        raise CurveDesignError(f"others can write to {folder}, and so could run code as you")
    return folder


def private_folder(chosen: str | os.PathLike[str] | None = None) -> Path | None:
    """A folder that only this user can write to, or None: cached code runs with their rights."""
    with contextlib.suppress(CurveDesignError):
        return _made_folder(chosen)
    return None


def _warn_of_unused_folder(reason: str) -> None:
    warnings.warn(
        f"Compiled code is not kept, since {reason}. Set CURVEDESIGN_CACHE to a folder that only "
        "you can write to, or to off.",
        stacklevel=2,
    )


@functools.cache
def _build() -> str:
    """All that an executable depends on beside its arguments: our source, JAX and the host."""
    source = hashlib.sha256()
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(file.read_bytes())
    features = ""
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    versions = {}
    for package in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return repr((source.hexdigest(), versions, features or platform.uname(), settings))


def _description(device: jax.Device) -> str:
    """What an executable needs of its device: its number, its kind, and its runtime's version."""
    return repr((device.platform, device.id, device.device_kind, device.client.platform_version))


def _device_for(placements: tuple[jax.sharding.Sharding | None, ...]) -> jax.Device | None:
    """The one device on which `jit` runs with arguments so committed; None if there are several."""
    if not jax.sharding.get_abstract_mesh().empty:
        return None
    if committed := {device for each in placements if each for device in each.device_set}:
        return committed.pop() if len(committed) == 1 else None
    return usable_devices()[0]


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


def _placement_of(leaf: object) -> jax.sharding.Sharding | None:
    """Where an argument is committed to be, if anywhere."""
    return leaf.sharding if isinstance(leaf, jax.Array) and leaf.committed else None


def _serialised(compiled: jax.stages.Compiled) -> bytes | None:
    """An executable with its checksum in front; None if JAX cannot serialise it."""
    from jax.experimental.serialize_executable import serialize

    with contextlib.suppress(Exception):
        code, _, results = serialize(compiled)
        content = pickle.dumps((code, results))
        return hashlib.sha256(content).digest() + content
    return None


def _load(entry: bytes, device: jax.Device, arguments: tuple[Any, ...]) -> jax.stages.Compiled:
    """An entry's executable. Any error can come of an entry that is damaged."""
    from jax.experimental.serialize_executable import deserialize_and_load

    if hashlib.sha256(entry[32:]).digest() != entry[:32]:
        raise ValueError("The entry does not match its checksum.")
    code, results = pickle.loads(entry[32:])
    # A stored copy of the arguments' structure need not equal the structure itself.
    structure = jax.tree.structure((arguments, {}))
    return deserialize_and_load(code, structure, results, device.client, [device])


def _load_and_call(
    entry: bytes, device: jax.Device, arguments: tuple[Any, ...]
) -> tuple[jax.stages.Compiled, Any] | None:
    """An entry's executable and its result for the arguments; None if the entry is broken.

    One that lacks its machine code loads well, and fails only when its result is awaited. A stored
    program has no callback, so the error is not a model's. A full device says nothing of the entry.
    """
    try:
        program = _load(entry, device, arguments)
        return program, jax.block_until_ready(program(*arguments))
    except Exception as error:
        if is_out_of_memory(error):
            raise
        return None


def _key_and_device(
    name: str, static: tuple[Any, ...], arguments: tuple[Any, ...]
) -> tuple[tuple[Any, ...], jax.Device | None]:
    """What tells a call's executable from the others of this process, and where it runs."""
    leaves, tree = jax.tree.flatten(arguments)
    placements = tuple(map(_placement_of, leaves))
    device = _device_for(placements)
    settings = [getattr(jax.config, each) for each in _CHANGING]
    settings.append(os.environ.get("CURVEDESIGN_AS_GPU"))
    return (name, static, tree, tuple(map(_type_of, leaves)), placements, device, *settings), device


class Executables:
    """Keeps executables in a folder. One that is damaged, or fails, is compiled again."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._loaded: dict[Any, Callable[..., Any]] = {}
        self._has_warned = False

    def __call__(
        self, name: str, jitted: Any, static: tuple[Any, ...], arguments: tuple[Any, ...]
    ) -> Any:
        key, device = _key_and_device(name, static, arguments)
        if device is None:
            return jitted(*arguments)
        if (program := self._loaded.get(key)) is not None:
            return program(*arguments)
        if (file := self._file(key, device)) is None:
            return self._keep(key, jitted)(*arguments)
        if found := _load_and_call(self._read(file), device, arguments):
            self._keep(key, found[0])
            return found[1]
        with contextlib.suppress(OSError):
            file.unlink()
        compiled = jitted.lower(*arguments).compile()
        self._keep(key, compiled)
        # What JAX has loaded from its own cache can serialise without its machine code.
        needs_trial = bool(jax.config.values["jax_compilation_cache_dir"])
        entry = _serialised(compiled)
        if entry and (not needs_trial or (found := _load_and_call(entry, device, arguments))):
            self._write(file, entry)
        return found[1] if found else compiled(*arguments)

    def stored(
        self, name: str, static: tuple[Any, ...], arguments: tuple[Any, ...]
    ) -> jax.stages.Compiled | None:
        """The executable of a call, if the folder has one. It is untried, so only inspect it."""
        key, device = _key_and_device(name, static, arguments)
        if device is not None and (file := self._file(key, device)):
            with contextlib.suppress(Exception):
                return _load(self._read(file), device, arguments)
        return None

    def _file(self, key: tuple[Any, ...], device: jax.Device) -> Path | None:
        """Where an executable is kept; None for one that cannot be stored."""
        # Users' functions reach here as traced programs, whose repr is their fingerprint.
        label = re.sub(r" at 0x[0-9a-f]+>", ">", repr((key, sorted(jax.config.values.items()))))
        if UNSTORABLE in label or jax.config.values["jax_disable_jit"]:
            return None
        digest = hashlib.sha256((label + _build() + _description(device)).encode()).hexdigest()
        return self._folder / (digest + _SUFFIX)

    def _keep(self, key: tuple[Any, ...], program: Callable[..., Any]) -> Callable[..., Any]:
        self._loaded = dict(list(self._loaded.items())[-_MOST_LOADED:]) | {key: program}
        return program

    @staticmethod
    def _read(file: Path) -> bytes:
        """A file's content, or nothing. The file is marked as used."""
        entry = b""
        with contextlib.suppress(OSError):
            entry = file.read_bytes()
            os.utime(file, ns=(time.time_ns(), file.stat().st_mtime_ns))
        return entry

    def _write(self, file: Path, entry: bytes) -> None:
        try:
            with atomic(file, mode=0o600) as temporary:
                temporary.write_bytes(entry)
            _evict(self._folder)
        except (OSError, CurveDesignError) as error:
            if not self._has_warned:
                self._has_warned = True
                cause = error.__context__ or error
                _warn_of_unused_folder(f"{self._folder} cannot be written to ({cause})")


@functools.cache
def _default_for(*_: str | None) -> Executables | None:
    try:
        folder = _made_folder(None)
    except CurveDesignError as error:
        _warn_of_unused_folder(str(error))
        return None
    return None if folder is None else Executables(folder)


def default_store() -> Executables | None:
    """The user's cache; None if it is off or cannot be had."""
    return _default_for(os.environ.get("CURVEDESIGN_CACHE"), os.environ.get("XDG_CACHE_HOME"))
