"""Declaring a keyword as a dataclass field, and adding such keywords to a function."""

import dataclasses
import functools
import inspect
import re
import textwrap
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple, ParamSpec, Protocol, TypeVar

_Result = TypeVar("_Result", covariant=True)
_Keywords = ParamSpec("_Keywords")
# The default of a keyword that must be given.
REQUIRED = dataclasses.MISSING


class Keyword(NamedTuple):
    """One keyword of the public functions.

    Attributes:
        default: Its default value, or `inspect.Parameter.empty` if it is required.
        help: Its entry in a function's docstring.
        flag_help: Its entry in the command's help.
    """

    name: str
    annotation: object
    default: object
    help: str
    flag_help: str


def keyword(
    default: object, help: str, *, flag_help: str = "", of: Collection[str] = ("analyze",)
) -> Any:
    """Declare a dataclass field as a keyword and a flag.

    Args:
        default: The default value, or `REQUIRED`.
        help: The description in the docstring of each function that takes it.
        flag_help: The description in the command's help, if the flag is written differently.
        of: The names of the functions that take it.
    """
    metadata = {"help": help, "flag_help": flag_help or re.sub(r'`"?|"?`', "", help), "of": of}
    return dataclasses.field(default=default, metadata=metadata)


def keywords_of(function_name: str, *declarations: type) -> list[Keyword]:
    """The keywords that some dataclasses declare for a function."""
    return [
        Keyword(
            field.name,
            field.type,
            inspect.Parameter.empty if field.default is REQUIRED else field.default,
            field.metadata["help"],
            field.metadata["flag_help"],
        )
        for declaration in declarations
        for field in dataclasses.fields(declaration)
        if function_name in field.metadata["of"]
    ]


def declared_in(declaration: type, keywords: Mapping[str, object]) -> dict[str, Any]:
    """The items of `keywords` that are fields of a dataclass."""
    names = {field.name for field in dataclasses.fields(declaration)}
    return {name: value for name, value in keywords.items() if name in names}


def extended_signature(
    function: Callable[..., object], parameters: list[inspect.Parameter]
) -> inspect.Signature:
    """The signature of a function, with keyword-only parameters in place of its `**keywords`."""
    signature = inspect.signature(function)
    own = [each for each in signature.parameters.values() if each.kind != each.VAR_KEYWORD]
    positional = [each for each in own if each.kind != each.KEYWORD_ONLY]
    added = [each for each in parameters if each.name not in signature.parameters]
    required = [each for each in added if each.default is each.empty]
    optional = [each for each in added if each.default is not each.empty]
    return signature.replace(
        parameters=[*positional, *required, *own[len(positional) :], *optional]
    )


def _docstring_with(function: Callable[..., object], keywords: list[Keyword]) -> str:
    entries = "\n".join(
        textwrap.fill(
            f"{each.name}: {each.help}", 96, initial_indent=" " * 4, subsequent_indent=" " * 8
        )
        for each in keywords
    )
    return re.sub(r" {4}\*\*keywords: .*", lambda _: entries, inspect.getdoc(function) or "")


def with_keywords(
    *declarations: type,
) -> Callable[[Callable[..., _Result]], Callable[..., _Result]]:
    """Let a function's `**keywords` be those that some dataclasses declare for it.

    They then stand in its signature, and in its docstring in place of the line for `**keywords`.
    Any other keyword is a `TypeError`. A parameter that the function has itself takes precedence.
    """

    def decorate(function: Callable[..., _Result]) -> Callable[..., _Result]:
        own = inspect.signature(function).parameters
        keywords = [x for x in keywords_of(function.__name__, *declarations) if x.name not in own]
        kind = inspect.Parameter.KEYWORD_ONLY
        signature = extended_signature(
            function,
            [
                inspect.Parameter(each.name, kind, default=each.default, annotation=each.annotation)
                for each in keywords
            ],
        )

        @functools.wraps(function)
        def call(*arguments: object, **given: object) -> _Result:
            try:
                signature.bind(*arguments, **given)
            except TypeError as error:
                raise TypeError(f"{function.__name__}() {error}") from None
            return function(*arguments, **given)

        vars(call)["__signature__"] = signature
        call.__doc__ = _docstring_with(function, keywords)
        return call

    return decorate


class _TakesDataAndKeywords(Protocol[_Keywords, _Result]):
    def __call__(
        self, data: object, *arguments: _Keywords.args, **keywords: _Keywords.kwargs
    ) -> _Result: ...


def typed_with_keywords_of(
    declaration: Callable[_Keywords, object],
) -> Callable[[Callable[..., _Result]], _TakesDataAndKeywords[_Keywords, _Result]]:
    """Tell editors and type checkers that a function takes data, and then a dataclass's fields."""
    return lambda function: function
