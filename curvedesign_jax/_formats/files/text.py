"""Reading a file's bytes and text, in the encodings that people save."""

import codecs
import os
import warnings
from pathlib import Path

from ..._runtime.errors import CurveDesignError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gb18030", "cp949"]


def read_bytes(path: str | os.PathLike[str], limit: int) -> bytes:
    """The contents of a file of at most `limit` bytes."""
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


def _legacy(content: bytes, path: object) -> str:
    """Western Windows text, unless whole words are outside ASCII, as in other scripts."""
    sample = content[:200_000]
    encoding = "cp1252"
    if any(min(sample[k : k + 3]) > 127 for k in range(len(sample) - 2)):
        from charset_normalizer import from_bytes

        unusual = b"\n".join(
            dict.fromkeys(line for line in sample.splitlines() if not line.isascii())
        )
        if match := from_bytes(unusual, cp_isolation=_CODE_PAGES).best():
            encoding = match.encoding
    # A code page is not marked in the file, so any but the commonest is a guess.
    if encoding != "cp1252" or not sample.decode("utf-8", "ignore").isascii():
        warnings.warn(
            f"{path} is not UTF-8, and was read as {encoding}. If names look wrong, save it as "
            "UTF-8.",
            stacklevel=2,
        )
    return content.decode(encoding, "replace")


def decode(content: bytes, path: object) -> str:
    """The text of a file, with its line ends as newlines."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and content[:200].count(0) > len(content[:200]) / 4:
        encoding = (
            "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
        )
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = _legacy(content, path) if encoding == "utf-8" else "\0"
    if "\0" in text:
        raise CurveDesignError(
            f"{path} is not a text file, or is damaged. Save it again as UTF-8 text."
        )
    return (
        text.lstrip("\ufeff")
        .replace("\N{NO-BREAK SPACE}", " ")
        .replace("\r\n", "\n")
        .replace("\r", "\n")
    )
