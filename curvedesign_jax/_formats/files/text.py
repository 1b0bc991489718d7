"""Reading a file's bytes, and decoding them as text."""

import io
import os
import warnings
from pathlib import Path

from ..._runtime.errors import CurveDesignError
from ..aliases import FilePath

_UNICODE = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
_WESTERN = "cp1252"
# The Korean page is left out, because chardet then takes the Western "µM" for a Korean syllable.
_CODE_PAGES = (_WESTERN, "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gb18030")


def read_bytes(path: FilePath, limit: int) -> bytes:
    """Read a file, refusing one that is empty or has more than `limit` bytes."""
    try:
        with Path(path).open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            too_large = size > limit
            # A pipe has no size, and may have no end.
            content = b"" if too_large else file.read(-1 if size else limit + 1)
    except (OSError, ValueError, TypeError) as error:
        raise CurveDesignError(
            f"Cannot read {path}: {getattr(error, 'strerror', None) or error}. Check the path."
        ) from None
    if too_large or len(content) > limit:
        raise CurveDesignError(
            f"{path} is larger than the limit of {limit // 10**6} MB. Check that it is the right "
            "file."
        )
    if not content.strip():
        raise CurveDesignError(f"{path} is empty. Check that it was saved.")
    return content


def _informative_lines(content: bytes) -> bytes:
    """The lines that are not plain ASCII, since rows of numbers would drown a header's words."""
    if b"\0" in content:
        # UTF-16 and UTF-32 cannot be split into lines before they are decoded.
        return content
    # Without a final newline, a last byte such as é could pass for a UTF-8 character cut short.
    return b"".join(line for line in io.BytesIO(content + b"\n") if not line.isascii())


def _warn_of_guess(content: bytes, text: str, encoding: str, path: FilePath) -> None:
    """Warn that a code page was guessed, unless the text is ordinary Western Windows text."""
    is_partly_utf8 = not content.decode("utf-8", "ignore").isascii()
    if is_partly_utf8 or text != content.decode(_WESTERN, "replace"):
        warnings.warn(
            f"{path} is not UTF-8, and was read as {encoding}. If names look wrong, save it as "
            "UTF-8.",
            stacklevel=2,
        )


def decode(content: bytes, path: FilePath) -> str:
    """Decode a file, and turn every line end into a newline. `path` names it in messages."""
    import chardet

    sample = _informative_lines(content)
    encoding = chardet.detect(
        sample,
        max_bytes=len(sample) + 1,
        include_encodings=_UNICODE + _CODE_PAGES,
        compat_names=False,
    )["encoding"]
    try:
        text = content.decode(encoding) if encoding else None
    except UnicodeDecodeError:
        text = None
    if text is None or "\0" in text:
        raise CurveDesignError(
            f"{path} is not a text file, or is damaged. Save it again as UTF-8 text."
        )
    if encoding in _CODE_PAGES:
        _warn_of_guess(content, text, encoding, path)
    return (
        text.lstrip("\ufeff")
        .replace("\N{NO-BREAK SPACE}", " ")
        .replace("\r\n", "\n")
        .replace("\r", "\n")
    )
