"""The command's cache of compiled code.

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
from collections.abc import Callable
from pathlib import Path
from typing import Any


def private_folder() -> Path | None:
    """A folder that only this user can write to, or None: cached code runs with their rights."""
    chosen = os.environ.get("CURVEDESIGN_CACHE")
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
    import equinox
    import jax
    import jaxlib

    source = hashlib.sha256()
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(file.read_bytes())
    features = ""
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    versions = [each.__version__ for each in (jax, jaxlib, equinox)]
    return repr(
        (source.hexdigest(), versions, features or platform.uname(), settings, jax.devices())
    )


class Executables:
    """Keeps executables in a folder. Any fault in it only means compiling again."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._loaded: dict[Any, Callable[..., Any]] = {}

    def __call__(
        self, name: str, jitted: Any, static: tuple[Any, ...], arguments: tuple[Any, ...]
    ) -> Any:
        import jax

        leaves, tree = jax.tree.flatten(arguments)
        key = (name, static, tree, tuple(jax.typeof(leaf).str_short() for leaf in leaves))
        if key not in self._loaded:
            # The command has only built-in models and formulas, whose repr says all about them.
            label = re.sub(r" at 0x[0-9a-f]+>", ">", repr(key)) + _build()
            file = self._folder / f"{hashlib.sha256(label.encode()).hexdigest()}.executable"
            self._loaded[key] = self._read(file) or self._write(
                file, jitted.lower(*arguments).compile()
            )
        return self._loaded[key](*arguments)

    @staticmethod
    def _read(file: Path) -> Any:
        from jax.experimental.serialize_executable import deserialize_and_load

        with contextlib.suppress(Exception):
            content = file.read_bytes()
            if hashlib.sha256(content[32:]).digest() == content[:32]:
                return deserialize_and_load(*pickle.loads(content[32:]))
        return None

    @staticmethod
    def _write(file: Path, compiled: Any) -> Any:
        from jax.experimental.serialize_executable import serialize

        from .._formats.output import atomic

        with contextlib.suppress(Exception), atomic(file) as temporary:
            content = pickle.dumps(serialize(compiled))
            temporary.write_bytes(hashlib.sha256(content).digest() + content)
        return compiled
