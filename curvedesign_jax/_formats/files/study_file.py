"""Study files: TOML or JSON, with the line of a fault."""

import json
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from ..._problem.problem import Problem
from ..._problem.study import SectionError, check_format
from ..._runtime import sizes
from ..._runtime.errors import CurveDesignError, brief
from .text import decode, read_bytes

_R_SPELLING = re.compile(
    r"^(\s*[\w\"]+\s*=\s*)(Inf|INF|Infinity|TRUE|True|FALSE|False)(?=\s*(?:#|$))", re.MULTILINE
)
_TOML_SPELLING = {"i": "inf", "t": "true", "f": "false"}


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


def _line(text: str, error: CurveDesignError) -> int | None:
    """The line of the first key that the message names, within the section that it is about."""
    start = 0
    stop = len(text)
    if isinstance(error, SectionError):
        marks = [
            m.start() for m in re.finditer(rf"\[\[\s*{error.section}\s*\]\]", text, re.IGNORECASE)
        ]
        if not marks and (
            opening := re.search(rf"{error.section}\"?\s*[=:]\s*\[", text, re.IGNORECASE)
        ):
            depth = 0
            for brace in re.compile(r'"[^"\n]*"|[{}]').finditer(text, opening.end()):
                if brace[0] == "{" and depth == 0:
                    marks.append(brace.start())
                depth += {"{": 1, "}": -1}.get(brace[0], 0)
        if error.index < len(marks):
            start, stop = [*marks, stop][error.index : error.index + 2]
    message = str(error).split(": ", 1)[1] if isinstance(error, SectionError) else str(error)
    for word in re.findall(r"\w+", message.split("Did you mean")[0].split("Choose from")[0])[:40]:
        if found := re.compile(
            rf"\b{word}(?:\"?\s*[=:]|\s*\]+\s*$)", re.IGNORECASE | re.MULTILINE
        ).search(text, start, stop):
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
        line = _line(text, error)
        raise CurveDesignError(f"{path}{f', line {line}' if line else ''}: {error}") from None
