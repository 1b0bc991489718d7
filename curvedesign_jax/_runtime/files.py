"""Writing a file whole or not at all."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .errors import CurveDesignError

PARTIAL = ".partial"
# The temporary files being written, for an interrupted command to remove.
UNFINISHED: set[Path] = set()


@contextlib.contextmanager
def atomic(path: Any) -> Iterator[Path]:
    """A temporary path to write to, which becomes `path` if all goes well."""
    target = Path(path)
    if target.exists() and not target.is_file() and not target.is_dir():
        yield target  # A device or a pipe, which must not be replaced.
        return
    target = target.resolve()
    temporary = target.with_name(f".{uuid.uuid4().hex}{PARTIAL}")
    UNFINISHED.add(temporary)
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(target)
    except OSError as error:
        raise CurveDesignError(
            f"Cannot write {path}: {error.strerror or error}. Choose another place."
        ) from None
    finally:
        UNFINISHED.discard(temporary)
        with contextlib.suppress(OSError):
            temporary.unlink()
