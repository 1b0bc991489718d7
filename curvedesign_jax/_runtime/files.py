"""Writing a file whole or not at all."""

import contextlib
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .errors import CurveDesignError

_TEMPORARY = re.compile(r"\.[0-9a-f]{32}\.partial")
# The temporary files being written, for an interrupted command to remove.
UNFINISHED: set[Path] = set()


def is_temporary(path: Path) -> bool:
    """Whether a file is one that `atomic` has not finished."""
    return bool(_TEMPORARY.fullmatch(path.name))


def _put_if_absent(temporary: Path, target: Path) -> None:
    try:
        os.link(temporary, target)
    except FileExistsError:
        pass
    except OSError:
        # A file system without hard links. For a moment, others can see a part of the file.
        with contextlib.suppress(FileExistsError), target.open("xb") as file:
            file.write(temporary.read_bytes())


@contextlib.contextmanager
def atomic(path: Any, *, replace: bool = True, mode: int = 0o666) -> Iterator[Path]:
    """A temporary path to write to, which becomes `path` if all goes well.

    Args:
        path: The file to write.
        replace: Whether a file that is there by then gives way. It keeps its permissions.
        mode: The permissions of a new file, less the umask.
    """
    target = Path(path)
    if target.exists() and not target.is_file() and not target.is_dir():
        yield target  # A device or a pipe, which must not be replaced.
        return
    target = target.resolve()
    temporary = target.with_name(f".{uuid.uuid4().hex}.partial")
    UNFINISHED.add(temporary)
    try:
        temporary.touch(mode)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if replace:
            with contextlib.suppress(OSError):
                shutil.copymode(target, temporary)
            temporary.replace(target)
        else:
            _put_if_absent(temporary, target)
    except OSError as error:
        raise CurveDesignError(
            f"Cannot write {path}: {error.strerror or error}. Choose another place."
        ) from None
    finally:
        UNFINISHED.discard(temporary)
        with contextlib.suppress(OSError):
            temporary.unlink()
