"""Derivatives of functions that pass through infinity on the way to a finite value.

At dose 0, `1 / (1 + (ed50 / t)**hill)` is 0 whatever the parameters, but the chain rule multiplies
0 by infinity. Here an operation that takes or gives an infinity has the derivative 0, which is the
limit. So has one that gives NaN, as in the branch of a `where` that is not taken.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from .programs import bind, body_of, interpret, is_elementary

_ROOTS = frozenset({"pow", "sqrt", "cbrt"})
_GUARDED = _ROOTS | frozenset(
    [
        "cosh",
        "div",
        "exp",
        "exp2",
        "expm1",
        "integer_pow",
        "log",
        "log1p",
        "mul",
        "rsqrt",
        "sinh",
        "square",
    ]
)


@jax.custom_jvp
def _divide(top: Any, bottom: Any) -> Any:
    return jax.lax.div(top, bottom)


@_divide.defjvp
def _divide_slope(values: tuple, slopes: tuple) -> tuple[Any, Any]:
    # JAX's own rule squares the divisor, and loses a term where that overflows.
    ratio = _divide(*values)
    return ratio, jax.lax.div(jax.lax.sub(slopes[0], jax.lax.mul(ratio, slopes[1])), values[1])


def _guarded(dose: Any, equation: Any, operands: list[Any]) -> list[Any]:
    name = equation.primitive.name
    if name in ("jit", "pjit") and is_elementary(body := body_of(equation)):
        return interpret(body, operands, functools.partial(_guarded, dose))
    varying = [
        not isinstance(variable, Literal) and variable.aval.dtype.kind == "f"
        for variable in (equation.invars if name in _GUARDED else ())
    ]
    if not any(varying) or (name == "mul" and not all(varying)):
        return bind(equation, operands)
    still = jax.lax.stop_gradient(operands)
    value = bind(equation, still)[0]
    infinite = functools.reduce(jnp.logical_or, map(jnp.isinf, still))
    # An infinity from a zero is a pole, which stays a fault at any dose but 0.
    overflow = (dose == 0) | functools.reduce(jnp.logical_and, (each != 0 for each in still))
    flat = infinite | jnp.isnan(value) | (jnp.isinf(value) & overflow)
    if name in _ROOTS:
        flat |= still[0] == 0
    safe = [
        jnp.where(flat, 1, each) if varies else each
        for each, varies in zip(operands, varying, strict=True)
    ]
    if name == "div":
        smooth = _divide(*(jnp.broadcast_to(jnp.asarray(x, value.dtype), flat.shape) for x in safe))
    else:
        smooth = bind(equation, safe)[0]
    return [jnp.where(flat, value, smooth)]


def saturating(function: Callable[..., Any], dose: Any, *arguments: Any) -> Any:
    """`function(dose, *arguments)`, with a derivative that takes the limit through infinities."""
    closed = jax.make_jaxpr(function)(dose, *arguments)
    leaves = jax.tree.leaves((dose, arguments))
    return interpret(closed, leaves, functools.partial(_guarded, dose))[0]
