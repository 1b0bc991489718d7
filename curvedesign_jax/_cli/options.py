"""The options that several subcommands have, and the study that they name."""

import contextlib
import decimal
from importlib import resources
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

import curvedesign_jax as cd


def _whole(_: Any, tokens: Any) -> int:
    """A whole number, where the parser itself would round 60.7."""
    with contextlib.suppress(ArithmeticError, ValueError):
        number = decimal.Decimal(tokens[-1].value)
        if number == number.to_integral_value() and abs(number) < 10**30:
            return int(number)
    raise ValueError(f"It must be a whole number, not {tokens[-1].value}.")


_WHOLE = Parameter(converter=_whole)
Whole = Annotated[int, _WHOLE]
OptionalWhole = Annotated[int | None, _WHOLE]
Json = Annotated[bool, Parameter(help="Print the result as JSON, and nothing else.")]
Report = Annotated[Path | None, Parameter(help="Write a self-contained HTML page here.")]
Subjects = Annotated[
    int | None,
    _WHOLE,
    Parameter(name=["--n", "-n"], help="The new subjects in all, in place of the study's n."),
]
Designs = Annotated[
    Path | None,
    Parameter(help="The --json output of design, or a table with group, dose and subjects."),
]


MayBeLeftOut = Annotated[str, Parameter(required=False)]
Signed = Annotated[str | None, Parameter(allow_leading_hyphen=True)]


def examples() -> dict[str, Any]:
    """The files of the example studies, by name."""
    folder = resources.files("curvedesign_jax") / "examples"
    return {
        each.name.removesuffix(".toml"): each
        for each in sorted(folder.iterdir(), key=lambda each: each.name)
    }


def load_study(path: Path, n: int | None = None) -> Any:
    """The problem in a file; or a shipped example, by its name."""
    from .._planning.rounding import with_subjects

    problem = cd.load(path if path.exists() else examples().get(str(path), path))
    return problem if n is None else with_subjects(problem, n)
