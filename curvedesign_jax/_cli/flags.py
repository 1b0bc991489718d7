"""The flags that a subcommand takes over from the keywords of its function in the library."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, TypeVar

from cyclopts import Parameter

from .._keywords.declarations import DECLARATIONS
from .._keywords.signatures import Keyword, extended_signature, keywords_of
from .options import MayBeLeftOut, Signed, Whole

# Flags whose text is not simply a value of the type of the keyword's default.
_FLAG_TYPES = {
    "group": MayBeLeftOut,
    "dose": str,
    "response": MayBeLeftOut,
    "n": Annotated[str | None, Parameter(name=["--n", "-n"])],
    "covariance": Path | None,
    "dilution": bool | None,
    **dict.fromkeys(("margin", "region", "effects", "log_dose"), Signed),
    **dict.fromkeys(("limits", "compare", "covariates", "control"), list[str] | None),
}
_TYPES_BY_DEFAULT: dict[type, object] = {bool: bool, int: Whole, float: float, str: str}
# A flag that is given once for each item has its name in the singular.
FLAG_NAMES = {"limits": "limit"}

_Command = TypeVar("_Command", bound=Callable[..., None])


def _flag(keyword: Keyword, heading: str | None) -> inspect.Parameter:
    plain_type = _TYPES_BY_DEFAULT.get(type(keyword.default), str | None)
    details = Parameter(help=keyword.flag_help, group=heading)
    return inspect.Parameter(
        FLAG_NAMES.get(keyword.name, keyword.name),
        inspect.Parameter.KEYWORD_ONLY,
        default=None if keyword.default == () else keyword.default,
        annotation=Annotated[_FLAG_TYPES.get(keyword.name, plain_type), details],
    )


def with_flags(command: _Command) -> _Command:
    """Let a subcommand's `**flags` be the declared keywords of the function of the same name."""
    flags = [
        _flag(keyword, declaration.__doc__ and declaration.__doc__.rstrip("."))
        for declaration in DECLARATIONS
        for keyword in keywords_of(command.__name__, declaration)
    ]
    signature = vars(command)["__signature__"] = extended_signature(command, flags)
    command.__annotations__ = {name: x.annotation for name, x in signature.parameters.items()}
    return command
