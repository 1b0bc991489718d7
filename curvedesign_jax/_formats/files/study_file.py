"""Reading a study from a TOML or JSON file, with the line number of any error."""

import json
import re
import tomllib
from pathlib import Path

from ..._runtime import sizes
from ..._runtime.errors import CurveDesignError, brief
from ..aliases import FilePath
from .text import decode, read_bytes

# Users of R and Python write Inf, TRUE and True, where TOML wants lower case.
_R_SPELLING = re.compile(
    r"^(\s*[\w\"]+\s*=\s*)(Inf|INF|Infinity|TRUE|True|FALSE|False)(?=\s*(?:#|$))", re.MULTILINE
)
_TOML_SPELLING = {"i": "inf", "t": "true", "f": "false"}
_STRING_OR_BRACE = re.compile(r'"[^"\n]*"|[{}]')
# The TOML parser takes quadratic time and memory on a dotted key with this many parts.
_DEEPLY_DOTTED_KEY = re.compile(r"(?:\.\s*(?:[\w-]++|\"[^\"\n]*+\"|'[^'\n]*+')\s*+){64}")


def _refuse_repeated_keys(pairs: list[tuple[str, object]]) -> dict[str, object]:
    """Build a JSON object. Left to itself, the parser would keep only the last of two values."""
    table: dict[str, object] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"{key} is given twice")
        table[key] = value
    return table


def _parse_json(text: str) -> object:
    """Parse JSON, accepting R's Inf for Infinity."""
    text = re.sub(r'(":\s*)Inf\b', r"\1Infinity", text)
    return json.loads(text, object_pairs_hook=_refuse_repeated_keys)


def _parse_toml(text: str) -> object:
    """Parse TOML, accepting the spellings of infinity, true and false in R and Python."""
    if _DEEPLY_DOTTED_KEY.search(text):
        raise RecursionError
    return tomllib.loads(_R_SPELLING.sub(lambda m: m[1] + _TOML_SPELLING[m[2][0].lower()], text))


def _quote_bad_line(text: str, error: ValueError) -> str:
    """A sentence that shows the line with a syntax error; empty if the parser named no line."""
    # Before Python 3.14, tomllib gives the line only in its message.
    if not (match := re.search(r"line (\d+)", str(error))):
        return ""
    number = int(match[1])
    line = "".join(text.splitlines()[number - 1 : number])
    return f" The line is: {brief(line.strip())}"


def read_document(path: FilePath) -> tuple[object, str]:
    """Parse a TOML or JSON file. Return its contents and its text."""
    # A stored result holds its table of scenarios, which may be as large as any data.
    limit = sizes.DATA_BYTES if str(path).lower().endswith(".json") else sizes.STUDY_BYTES
    text = decode(read_bytes(path, limit), path)
    is_json = text.lstrip().startswith("{") or Path(path).suffix.lower() == ".json"
    try:
        return _parse_json(text) if is_json else _parse_toml(text), text
    except RecursionError:
        raise CurveDesignError(
            f"{path} is nested too deeply to be a study. Check that it is the right file."
        ) from None
    except ValueError as error:
        raise CurveDesignError(
            f"{path} is not valid {'JSON' if is_json else 'TOML'}: {error}. Put text in straight "
            "quotes and lists in square brackets, and write numbers like 0.5."
            + _quote_bad_line(text, error)
        ) from None


def _entry_starts(text: str, section: str) -> list[int]:
    """The position in the text at which each of the groups, or each of the scenarios, starts."""
    headings = re.finditer(rf"\[\[\s*{section}\s*\]\]", text, re.IGNORECASE)
    starts = [heading.start() for heading in headings]
    opening = re.search(rf"{section}\"?\s*[=:]\s*\[", text, re.IGNORECASE)
    if starts or not opening:
        return starts
    # In JSON and in TOML's inline form, the entries are a list of tables in braces.
    depth = 0
    for token in _STRING_OR_BRACE.finditer(text, opening.end()):
        if token[0] == "{" and depth == 0:
            starts.append(token.start())
        depth += {"{": 1, "}": -1}.get(token[0], 0)
    return starts


def line_of(text: str, key: str | None, entry: tuple[str, int] | None) -> int | None:
    """The line of a key, or else the first line of its group or scenario.

    The parsers of TOML and JSON keep no positions, so the key is looked up in the text.
    """
    start, stop = 0, len(text)
    if entry is not None:
        section, index = entry
        starts = _entry_starts(text, section)
        if index < len(starts):
            start, stop = [*starts, stop][index : index + 2]
    if key is not None:
        assignment_or_heading = rf"\b{re.escape(key)}(?:\"?\s*[=:]|\s*\]+\s*$)"
        pattern = re.compile(assignment_or_heading, re.IGNORECASE | re.MULTILINE)
        if found := pattern.search(text, start, stop):
            return text.count("\n", 0, found.start()) + 1
    return text.count("\n", 0, start) + 1 if start else None
