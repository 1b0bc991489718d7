"""Interval arithmetic on a jaxpr, to find what a function hides between the points of a mesh.

Sums and products of slowly changing terms change slowly. A narrow feature needs a nonlinear step,
such as an exponential, a reciprocal or a `where`, whose result crosses much of its own range
within a short stretch of dose. Bounding each such step over each cell finds it, however narrow it
is and however little it adds to the function. Rounding is not directed.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .programs import CALLS, REARRANGING, bind, body_of, interpret

_HUGE = 1e300
_INCREASING = REARRANGING | frozenset(
    [
        "add",
        "add_any",
        "and",
        "asinh",
        "atan",
        "cbrt",
        "convert_element_type",
        "erf",
        "exp",
        "exp2",
        "expm1",
        "logistic",
        "max",
        "min",
        "or",
        "sign",
        "sinh",
        "tanh",
    ]
)
_DECREASING = frozenset({"neg", "not", "erfc"})
# Increasing, from the least operand that each is defined for.
_FROM = {"log": 0.0, "sqrt": 0.0, "log1p": -1.0}
_NONLINEAR = frozenset(
    [
        "atan",
        "cos",
        "cosh",
        "erf",
        "erfc",
        "exp",
        "exp2",
        "expm1",
        "integer_pow",
        "logistic",
        "max",
        "min",
        "pow",
        "select_n",
        "sign",
        "sin",
        "sinh",
        "tanh",
    ]
)


class _Range(NamedTuple):
    lower: Any
    upper: Any


def _hull(*values: Any) -> _Range:
    return _Range(functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values))


def _times(a: _Range, b: _Range) -> _Range:
    return _hull(*(jnp.where((x == 0) | (y == 0), 0, x * y) for x in a for y in b))


def _size(x: _Range) -> _Range:
    return _Range(jnp.maximum(jnp.maximum(x.lower, -x.upper), 0), jnp.maximum(-x.lower, x.upper))


def _reciprocal(x: _Range) -> _Range:
    pole = (x.lower < 0) & (x.upper > 0)
    return _Range(
        jnp.where(pole | ((x.upper == 0) & (x.lower < 0)), -jnp.inf, 1 / x.upper),
        jnp.where(pole | (x.lower == 0), jnp.inf, 1 / x.lower),
    )


def _sine(x: _Range) -> _Range:
    def passes(angle: float) -> Array:
        return jnp.floor((x.upper - angle) / (2 * np.pi)) * 2 * np.pi + angle >= x.lower

    ends = _hull(jnp.sin(x.lower), jnp.sin(x.upper))
    return _Range(
        jnp.where(passes(-np.pi / 2), -1, ends.lower), jnp.where(passes(np.pi / 2), 1, ends.upper)
    )


def _cosine(x: _Range) -> _Range:
    return _sine(_Range(x.lower + np.pi / 2, x.upper + np.pi / 2))


class _Inspection:
    """The rule that bounds each operation, and the bounds of the nonlinear ones so far."""

    def __init__(self) -> None:
        self.nonlinear: list[tuple[_Range, Array]] = []

    def note(self, result: _Range, operand: _Range | None = None) -> _Range:
        """Record a nonlinear step. An infinity where its operand ends at 0 is a limit."""
        limit: Any = jnp.zeros(jnp.shape(result.lower), bool)
        if operand is not None:
            at_zero = (operand.lower == 0) | (operand.upper == 0)
            limit = at_zero & (jnp.isinf(result.lower) | jnp.isinf(result.upper))
        self.nonlinear.append((result, limit))
        return result

    def reciprocal(self, x: _Range) -> _Range:
        return self.note(_reciprocal(x), x)

    def __call__(self, equation: Any, operands: list[Any]) -> list[Any]:
        name = equation.primitive.name
        varies = [isinstance(x, _Range) for x in operands]
        if not any(varies):
            return bind(equation, operands)
        if name in CALLS:
            return interpret(body_of(equation), operands, self)
        ranges = [x if isinstance(x, _Range) else _Range(x, x) for x in operands]
        if name in _INCREASING:
            ends = (bind(equation, each) for each in zip(*ranges, strict=True))
            results = [_Range(*each) for each in zip(*ends, strict=True)]
        else:
            results = [self.bound(equation, ranges, varies[-1])]
        switch = name == "convert_element_type" and equation.invars[0].aval.dtype.kind != "f"
        if name in _NONLINEAR or switch:
            self.note(results[0], ranges[0] if name.endswith("pow") else None)
        return results

    def bound(self, equation: Any, ranges: list[_Range], last_varies: bool) -> _Range:
        """The range of an operation that does not simply increase."""
        name = equation.primitive.name
        x, *others = ranges
        y = ranges[-1]
        twice = bool(others) and equation.invars[0] is equation.invars[1]

        def apply(*operands: Any) -> Any:
            return bind(equation, operands)[0]

        if name in _DECREASING:
            return _Range(apply(x.upper), apply(x.lower))
        if name in _FROM:
            return _Range(*(apply(jnp.maximum(end, _FROM[name])) for end in x))
        if name in ("sub", "gt", "ge"):
            return _Range(apply(x.lower, y.upper), apply(x.upper, y.lower))
        if name in ("lt", "le"):
            return _Range(apply(x.upper, y.lower), apply(x.lower, y.upper))
        if name in ("eq", "ne"):
            # Equality at a single dose is no feature.
            held = (x.lower == x.upper) & (y.lower == y.upper) & (x.lower == y.lower)
            return _Range(*[(held | twice) ^ (name == "ne")] * 2)
        if name == "is_finite":
            return _Range(*[apply(x.lower) | apply(x.upper)] * 2)
        if name in ("abs", "cosh", "square") or (name == "mul" and twice):
            return _Range(*(apply(*[end] * len(ranges)) for end in _size(x)))
        if name == "mul":
            return _times(x, y)
        if name == "div":
            return _times(x, self.reciprocal(y) if last_varies else _Range(*[1 / y.lower] * 2))
        if name == "rsqrt":
            return self.reciprocal(_Range(*(jnp.sqrt(jnp.maximum(end, 0)) for end in x)))
        if name == "integer_pow":
            power = equation.params["y"]
            raised = _Range(*(end ** abs(power) for end in (x if power % 2 else _size(x))))
            return _reciprocal(raised) if power < 0 else raised
        if name == "pow":
            base = (*x, jnp.clip(0.0, *x))
            corners = [apply(b, e) for b in base for e in y]
            return _hull(*(jnp.where(jnp.isnan(each), corners[-1], each) for each in corners))
        if name in ("sin", "cos"):
            return _sine(x) if name == "sin" else _cosine(x)
        if name == "tan":
            return _times(_sine(x), self.reciprocal(_cosine(x)))
        picks = [apply(end, *cases) for end in x for cases in zip(*others, strict=True)]
        return _hull(*picks)


def swings(function: Callable[[Array], Any], mesh: Float[Array, " mesh"]) -> Float[Array, " cells"]:
    """For each cell, the largest share of its own range that a nonlinear step may cross in it.

    `function` takes one dose, and its jaxpr must be elementary.
    """
    closed = jax.make_jaxpr(function)(mesh[0])

    def in_cell(lower: Array, upper: Array) -> list[tuple[_Range, Array]]:
        inspection = _Inspection()
        interpret(closed, [_Range(lower, upper)], inspection)
        return inspection.nonlinear

    found = jnp.zeros(mesh.size - 1)
    for ends, limit in jax.vmap(in_cell)(mesh[:-1], mesh[1:]):
        if ends.lower.dtype == bool:
            continue
        lower, upper = (jnp.clip(end.astype(float), -_HUGE, _HUGE) for end in ends)
        defined = lower <= upper
        scale = jnp.where(defined, upper, -_HUGE).max(0) - jnp.where(defined, lower, _HUGE).min(0)
        # A step that hardly changes, such as a plateau's, is only rounding error.
        scale = jnp.maximum(scale, 1e-6 * jnp.where(defined, jnp.abs(upper), 0.0).max(0))
        share = jnp.where(defined & ~limit & (scale > 0), (upper - lower) / scale, 0.0)
        found = jnp.maximum(found, share.reshape(found.size, -1).max(1))
    return found
