"""Study files: TOML or JSON, with the line of a fault."""

import json
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from ..._problem.problem import Problem
from ..._problem.study import StudyError, check_format, key_at_fault
from ..._runtime import sizes
from ..._runtime.errors import CurveDesignError, brief
from .text import decode, read_bytes

_R_SPELLING = re.compile(
    r"^(\s*[\w\"]+\s*=\s*)(Inf|INF|Infinity|TRUE|True|FALSE|False)(?=\s*(?:#|$))", re.MULTILINE
)
_TOML_SPELLING = {"i": "inf", "t": "true", "f": "false"}
_STRING_OR_BRACE = re.compile(r'"[^"\n]*"|[{}]')


def _no_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"{key} is given twice")
        table[key] = value
    return table


def read_document(path: str | os.PathLike[str]) -> tuple[Any, str]:
    """The contents of a TOML or JSON file, and its text."""
    text = decode(read_bytes(path, sizes.STUDY_BYTES), path)
    is_json = text.lstrip().startswith("{") or Path(path).suffix.lower() == ".json"
    try:
        if is_json:
            return json.loads(
                re.sub(r'(":\s*)Inf\b', r"\1Infinity", text), object_pairs_hook=_no_repeats
            ), text
        # The TOML parser takes quadratic time and memory on a key with many parts.
        if re.search(r"(?:\.\s*(?:[\w-]++|\"[^\"\n]*+\"|'[^'\n]*+')\s*+){64}", text):
            raise RecursionError
        return tomllib.loads(
            _R_SPELLING.sub(lambda m: m[1] + _TOML_SPELLING[m[2][0].lower()], text)
        ), text
    except RecursionError:
        raise CurveDesignError(
            f"{path} is nested too deeply to be a study. Check that it is the right file."
        ) from None
    except ValueError as error:
        line = re.search(r"line (\d+)", str(error))
        shown = (
            " The line is: "
            f"{brief(''.join(text.splitlines()[int(line[1]) - 1 : int(line[1])]).strip())}"
            if line
            else ""
        )
        raise CurveDesignError(
            f"{path} is not valid {'JSON' if is_json else 'TOML'}: {error}. Put text in straight "
            f"quotes and lists in square brackets, and write numbers like 0.5.{shown}"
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


def _line_of(text: str, key: str | None, entry: tuple[str, int] | None) -> int | None:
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


def load(path: str | os.PathLike[str]) -> Problem:
    """The problem of a study file, in TOML or JSON, or of a stored result."""
    study, text = read_document(path)
    try:
        if isinstance(study, dict) and "study" in study:
            check_format(study.get("format"), "result")
            study = study["study"]
        return Problem.from_dict(study)
    except CurveDesignError as error:
        entry = error.entry if isinstance(error, StudyError) else None
        line = _line_of(text, key_at_fault(error, study), entry)
        raise CurveDesignError(f"{path}{f', line {line}' if line else ''}: {error}") from None
