"""Arguments that need more than a type to read."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._formats.layouts.design_file import read_designs_file
from .._planning.solve import solve
from .._problem.between import RELATIVE
from .._problem.problem import Problem, rebuilt
from .._problem.study import typed_number
from .._runtime import sizes
from .._runtime.errors import CurveDesignError, at_most, brief
from .._runtime.values import numbers, replace, whole
from .flags import FLAG_NAMES


def _assignment(flag: str, text: str, example: str) -> tuple[str, str]:
    name, sign, values = text.rpartition("=")
    if not sign:
        raise CurveDesignError(f"{flag} must be like {example}, not {brief(text)}.")
    return name.strip(), values


def _assignments(flag: str, texts: list[str], example: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for text in texts:
        name, values = _assignment(flag, text, example)
        if name in found:
            raise CurveDesignError(f"{flag} has {name} twice. Remove one.")
        found[name] = values
    return found


def ends(flag: str, text: str) -> Any:
    """LOWER,UPPER."""
    parts = [typed_number(part) for part in text.replace(":", ",").split(",")]
    if len(parts) != 2 or any(
        isinstance(part, str) and part.strip().lstrip("+-").lower() != "inf" for part in parts
    ):
        raise CurveDesignError(f"{flag} must be two numbers like 0,4, not {brief(text)}.")
    return [float(part) for part in parts]


def margin_of(text: str | None, flag: str = "--margin") -> Any:
    """SIZE, or LOWER,UPPER."""
    if text is None or "," in text or ":" in text:
        return text and tuple(ends(flag, text))
    try:
        return float(text)
    except ValueError:
        raise CurveDesignError(f"{flag} must be a number, or two, not {brief(text)}.") from None


def fit_limits(texts: list[str] | None) -> dict[str, Any]:
    """NAME=LOWER,UPPER for each of some parameters."""
    pairs = _assignments("--limit", texts or [], "ed50=0.004,6").items()
    return {name: ends("--limit", values) for name, values in pairs}


def words(text: str | None) -> list[str]:
    """A,B,C."""
    return [part.strip() for part in text.split(",")] if text else []


def number_list(flag: str, text: str | None) -> Any:
    """A,B,C as numbers, of which any may be a percentage."""
    return None if text is None else numbers(flag, typed_number(words(text)), 1)


def contrasts(texts: list[str] | None) -> Any:
    """`reference` or `pairs`; or GROUP=WEIGHT,GROUP=WEIGHT for each contrast."""
    if not texts or (len(texts) == 1 and "=" not in texts[0]):
        return texts[0] if texts else None
    pairs = (
        _assignments("--compare", words(text), "pairs, or east=1,west=-1").items() for text in texts
    )
    return [{name: typed_number(weight) for name, weight in own} for own in pairs]


def _axis(path: str, values: str) -> tuple[int, Callable[[], np.ndarray | list[str]]]:
    """The length of an axis of a grid, and a function that builds it."""
    parts = values.removesuffix(":log").split(":")
    if len(parts) != 3:
        listed = values.split(",")
        return len(listed), lambda: [typed_number(x) if "%" in x else x for x in listed]
    start, stop, count = numbers(f"--grid {path}", typed_number(parts), 1)
    if values.endswith(":log") and min(start, stop) <= 0:
        raise CurveDesignError(f"--grid {path} with :log needs ends above 0.")
    spacing = np.geomspace if values.endswith(":log") else np.linspace
    count = whole(f"The count of --grid {path}", count, 1, sizes.SWEEP_ROWS)
    return count, lambda: spacing(start, stop, count)


def _path_of(path: str, values: str) -> str:
    """The path that an axis sets. Between subjects, a percentage is of the parameter's guess."""
    if ".between." not in path or "%" not in values:
        return path
    if not all("%" in each for each in (values.split(":")[:2] if ":" in values else words(values))):
        raise CurveDesignError(f"--grid {path} mixes percentages and plain values. Give one kind.")
    return path.removesuffix(RELATIVE) + RELATIVE


def axes(texts: list[str]) -> dict[str, Any]:
    """PATH=START:STOP:COUNT, with :log for even ratios, or PATH=A,B,C."""
    given = _assignments("--grid", texts, "a.ed50=0.1:0.8:50 or p=1,2,inf")
    read = {_path_of(path, values): _axis(path, values) for path, values in given.items()}
    at_most("The number of rows", math.prod(count for count, _ in read.values()), sizes.SWEEP_ROWS)
    return {path: build() for path, (_, build) in read.items()}


def model_list(text: str) -> Any:
    """MODEL, MODEL,MODEL,... or GROUP=MODEL,GROUP=MODEL,...."""
    parts = [part.strip() for part in text.split(",")]
    if not any("=" in part for part in parts):
        return parts
    return _assignments("--models", parts, "weekly=emax,monthly=linear")


def own_designs(problem: Problem, path: Path | None) -> tuple[Problem, Any, Any]:
    """The problem to score against, the user's designs, and their allocation.

    Without a file, the designs are the study's fixed ones, and the problem is freed of them.
    """
    if path is not None:
        designs, allocation = read_designs_file(problem, path)
        if (
            allocation is not None
            and not isinstance(problem.allocation, str)
            and np.shape(allocation) == problem.allocation.shape
            and not np.allclose(numbers("allocation", allocation, 1), problem.allocation, 0, 1e-9)
        ):
            # Groups of other sizes than the study's are compared with the optimum for their own.
            problem = rebuilt(problem, allocation=allocation)
        return problem, designs, allocation
    given = [group.design for group in problem.groups]
    if not any(given):
        raise CurveDesignError(
            "There is no design to score. Give the groups of the study a design, as in "
            "`curvedesign example own_design`, or pass --designs FILE."
        )
    free = rebuilt(problem, groups=[replace(group, design=None) for group in problem.groups])
    return free, given if all(given) else solve(problem), None


# How the text of a flag becomes the value of its keyword, where it is not taken as it is.
_PARSERS: dict[str, Callable[[Any], object]] = {
    "group": lambda text: text or None,
    "response": lambda text: text or None,
    "n": lambda text: False if text == "none" else text,
    "covariates": lambda texts: words(",".join(texts)),
    "models": model_list,
    "shared": words,
    "limits": fit_limits,
    "margin": margin_of,
    "slope_margin": lambda text: margin_of(text, "--slope-margin"),
    "compare": contrasts,
    "levels": lambda text: number_list("--levels", text),
    "effects": lambda text: number_list("--effects", text),
    "region": lambda text: text and ends("--region", text),
}


def keywords_from(flags: Mapping[str, object]) -> dict[str, Any]:
    """The keywords of a function in the library, from the flags that were given for them."""
    names = {flag: name for name, flag in FLAG_NAMES.items()}
    given = {names.get(flag, flag): value for flag, value in flags.items()}
    return {name: _PARSERS[name](x) if name in _PARSERS else x for name, x in given.items()}
