"""Formulas: parsed against a fixed list of operators and functions, and never executed."""

import difflib
import math
import operator
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from .._runtime import sizes
from .._runtime.errors import CurveDesignError, at_most, brief, unknown
from .._runtime.values import numbers
from .functions import Mean
from .model import Model

# Whole exponents up to this are multiplied out, which also serves negative doses.
_WHOLE_POWER = 64


def _power(base: Any, exponent: Any) -> Any:
    if isinstance(exponent, float) and exponent.is_integer() and abs(exponent) <= _WHOLE_POWER:
        return jnp.asarray(base) ** int(exponent)
    return jnp.power(base, exponent)


def _holds(test: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """A comparison as a number: 1 where it holds and 0 elsewhere."""
    return lambda left, right: jnp.where(test(left, right), 1.0, 0.0)


_FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    "abs": (1, jnp.abs),
    "atan": (1, jnp.arctan),
    "cos": (1, jnp.cos),
    "cosh": (1, jnp.cosh),
    "erf": (1, jax.lax.erf),
    "exp": (1, jnp.exp),
    "expit": (1, jax.nn.sigmoid),
    "expm1": (1, jnp.expm1),
    "ifelse": (3, lambda test, yes, no: jnp.where(jnp.abs(test) > 0, yes, no)),
    "log": (1, jnp.log),
    "log10": (1, jnp.log10),
    "log1p": (1, jnp.log1p),
    "log2": (1, jnp.log2),
    "max": (2, jnp.maximum),
    "min": (2, jnp.minimum),
    "pow": (2, _power),
    "sin": (1, jnp.sin),
    "sinh": (1, jnp.sinh),
    "sqrt": (1, jnp.sqrt),
    "tan": (1, jnp.tan),
    "tanh": (1, jnp.tanh),
}
_SUMS: dict[str, Callable[..., Any]] = {"+": jnp.add, "-": jnp.subtract}
_PRODUCTS: dict[str, Callable[..., Any]] = {"*": jnp.multiply, "/": jnp.divide}
_COMPARISONS = {
    "<": _holds(jnp.less),
    "<=": _holds(jnp.less_equal),
    ">": _holds(jnp.greater),
    ">=": _holds(jnp.greater_equal),
    "==": _holds(jnp.equal),
    "!=": _holds(jnp.not_equal),
}
_TYPESET = str.maketrans("\N{EN DASH}\N{MINUS SIGN}\N{MULTIPLICATION SIGN}", "--*")
_NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(rf"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|{_NAME}|\*\*|[<>=!]=|\S")

# A number, a name, or a function with the count of values that it takes off the stack.
_Instruction = float | str | tuple[int, Callable[..., Any]]


class _Parser:
    """Recursive descent into postfix order, so that a long sum needs no deep recursion to run."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [
            (m.group(), m.start()) for m in _TOKEN.finditer(text.translate(_TYPESET))
        ] + [("", len(text))]
        self.at = 0
        self.program: list[_Instruction] = []
        self.comparison(0)
        self.expect("", "an operator such as * or +")

    def take(self, *symbols: str) -> str | None:
        token = self.tokens[self.at][0]
        if token not in symbols:
            return None
        self.at += 1
        return token

    def fault(self, wanted: str) -> CurveDesignError:
        token, column = self.tokens[self.at]
        found = f"has {brief(token)} at character {column + 1}" if token else "ends"
        return CurveDesignError(f"formula {brief(self.text)} {found} where {wanted} should be.")

    def expect(self, symbol: str, wanted: str) -> None:
        if self.take(symbol) is None:
            raise self.fault(wanted)

    def comparison(self, depth: int) -> None:
        self.sum(depth)
        if symbol := self.take(*_COMPARISONS):
            self.sum(depth)
            self.program.append((2, _COMPARISONS[symbol]))

    def sum(self, depth: int) -> None:
        self.product(depth)
        while symbol := self.take(*_SUMS):
            self.product(depth)
            self.program.append((2, _SUMS[symbol]))

    def product(self, depth: int) -> None:
        self.signed(depth)
        while symbol := self.take(*_PRODUCTS):
            self.signed(depth)
            self.program.append((2, _PRODUCTS[symbol]))

    def signed(self, depth: int) -> None:
        at_most("The nesting of the formula", depth, sizes.FORMULA_DEPTH)
        if sign := self.take("+", "-"):
            self.signed(depth + 1)
            if sign == "-":
                self.program.append((1, operator.neg))
            return
        self.atom(depth)
        if self.take("^", "**"):
            self.signed(depth + 1)
            self.program.append((2, _power))

    def atom(self, depth: int) -> None:
        token = self.tokens[self.at][0]
        if self.take("("):
            self.comparison(depth + 1)
            self.expect(")", "a closing bracket")
        elif re.match(r"\.?[0-9]", token):
            self.at += 1
            self.program.append(float(numbers("A number in the formula", float(token), 0)))
        elif re.fullmatch(_NAME, token):
            self.at += 1
            if self.take("("):
                self.call(token, depth)
            else:
                self.program.append(token)
        else:
            raise self.fault("a number, a name or a bracket")

    def call(self, name: str, depth: int) -> None:
        if name not in _FUNCTIONS:
            raise unknown("function in the formula:", name, _FUNCTIONS)
        for argument in range(_FUNCTIONS[name][0]):
            if argument:
                self.expect(",", f"a comma and the next argument of {name}")
            self.comparison(depth + 1)
        self.expect(")", f"the closing bracket of {name}")
        self.program.append(_FUNCTIONS[name])


class Formula(Mean):
    """A parsed formula. Two with the same text are equal, and share their compiled code."""

    def __init__(self, text: str) -> None:
        if not isinstance(text, str):
            raise CurveDesignError(f'formula must be text such as "a + b * t", not {brief(text)}.')
        at_most("The length of the formula", len(text), sizes.FORMULA_LENGTH)
        self.study = {"formula": text}
        self.program = _Parser(text).program
        self.names = list(dict.fromkeys(step for step in self.program if isinstance(step, str)))
        constants = {step for step in self.program if isinstance(step, float)}
        self.landmarks = tuple(sorted(constants | {-each for each in constants}))

    def check_names(self, variables: tuple[str, ...], parameters: Collection[str]) -> None:
        """Refuse a name that is neither a parameter nor a variable, or without those, `t`."""
        which = f"the variables are {', '.join(variables)}" if variables else "the dose is t"
        valid = [*(variables or ["t"]), *parameters]
        for name in self.names:
            if name not in ("pi", *valid):
                raise unknown(f"name in the formula ({which}):", name, valid)

    def checked_variables(
        self, variables: tuple[str, ...], parameters: Collection[str]
    ) -> tuple[str, ...]:
        for name in variables:
            if name in parameters:
                raise CurveDesignError(
                    f"{name} is both one of the parameters and a variable of doses. Rename one."
                )
        self.check_names(variables, parameters)
        if ignored := [name for name in variables if name not in self.names]:
            raise CurveDesignError(
                f"The formula ignores the variable {ignored[0]}, so its values could not be told "
                "apart. Use it in the formula, or remove it from doses."
            )
        return variables

    def __call__(self, t: Any, parameters: Any) -> Any:
        variables = t if isinstance(t, Mapping) else {"t": t}
        self.check_names(tuple(t) if isinstance(t, Mapping) else (), parameters)
        scope = {"pi": math.pi, **parameters, **variables}
        stack: list[Any] = []
        for step in self.program:
            if isinstance(step, tuple):
                count, function = step
                stack[-count:] = [function(*stack[-count:])]
            else:
                stack.append(scope[step] if isinstance(step, str) else step)
        return stack[0]

    def __repr__(self) -> str:
        return f"Formula({self.study['formula']!r})"

    def __reduce__(self) -> Any:
        return Formula, (self.study["formula"],)


def formula_model(
    text: str,
    parameters: Mapping[str, Any],
    known: Iterable[str] = (),
    variables: tuple[str, ...] | None = None,
) -> Model:
    """The model of a formula, whose names must be its variables and exactly the given parameters.

    Args:
        text: The formula.
        parameters: Their values by name.
        known: Those that are not estimated.
        variables: The study's named variables, or None if the study is not known yet. Then a
            formula without `t` is taken to be in named variables, which its study will check.
    """
    formula = Formula(text)
    if "t" in parameters:
        raise CurveDesignError("parameters.t clashes with the dose, which is t. Rename it.")
    unused = [str(name) for name in parameters if name not in formula.names]
    if variables is not None or "t" in formula.names:
        formula.checked_variables(variables or (), parameters)
    for name in (each for each in formula.names if each not in parameters):
        if difflib.get_close_matches(name, unused):
            raise unknown("name in the formula:", name, unused)
    if unused:
        raise CurveDesignError(
            f"parameters {', '.join(unused)} are not in the formula. Use them or remove them."
        )
    values = {name: numbers(f"parameters.{name}", value, 0) for name, value in parameters.items()}
    return Model(formula, values, known)
