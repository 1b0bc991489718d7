"""Derivatives of functions that pass through infinity on the way to a finite value.

At dose 0, `1 / (1 + (ed50 / t)**hill)` is 0 whatever the parameters, but the chain rule multiplies
0 by infinity. Here an operation that takes or gives an infinity has the derivative 0, which is the
limit. So has one that gives NaN, as in the branch of a `where` that is not taken.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from .programs import bind, body_of, interpret, is_elementary
from .slopes import with_slope_of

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
# For each of these operations, how many of its first operands pass an infinity on to its result.
_PASSED_ON = dict.fromkeys(["add", "sub", "mul"], 2) | dict.fromkeys(
    ["neg", "div", "convert_element_type", "reshape", "squeeze"], 1
)


# Not a context of JAX's: making one of those has every jitted function of the user's compile again.
# So a jitted function that is traced both ways must take this as a static argument.
_first_order = contextvars.ContextVar("first_order", default=False)


def is_first_order() -> bool:
    """Whether the caller takes first derivatives only, and uses none of what is not finite."""
    return _first_order.get()


@contextlib.contextmanager
def first_order(is_promised: bool) -> Iterator[None]:
    """Trace code that keeps to that, and so needs fewer guards."""
    token = _first_order.set(is_promised)
    try:
        yield
    finally:
        _first_order.reset(token)


@jax.custom_jvp
def _divide(top: Any, bottom: Any) -> Any:
    return jax.lax.div(top, bottom)


@_divide.defjvp
def _divide_slope(values: tuple, slopes: tuple) -> tuple[Any, Any]:
    # JAX's own rule squares the divisor, and loses a term where that overflows.
    ratio = _divide(*values)
    return ratio, jax.lax.div(jax.lax.sub(slopes[0], jax.lax.mul(ratio, slopes[1])), values[1])


def _ratio(top: Any, bottom: Any) -> Any:
    kind = jnp.result_type(top, bottom)
    return _divide(*jnp.broadcast_arrays(jnp.asarray(top, kind), jnp.asarray(bottom, kind)))


def _exposed(jaxpr: Any) -> set[int]:
    """The operations whose result, if it is not finite, makes the function's so too."""
    absorbed: set[int] = set()
    found: set[int] = set()
    for equation in reversed(jaxpr.eqns):
        name = equation.primitive.name
        if exposed := not any(id(result) in absorbed for result in equation.outvars):
            found.add(id(equation))
        passed_on = _PASSED_ON.get(name, 0) if exposed else 0
        absorbed.update(map(id, equation.invars[passed_on:]))
    return found


def _guarded(dose: Any, skipped: set[int], equation: Any, operands: list[Any]) -> list[Any]:
    name = equation.primitive.name
    if name in ("jit", "pjit") and is_elementary(body := body_of(equation)):
        return interpret(body, operands, functools.partial(_guarded, dose, set()))
    varying = [
        not isinstance(variable, Literal) and variable.aval.dtype.kind == "f"
        for variable in (equation.invars if name in _GUARDED else ())
    ]
    if not any(varying) or (name == "mul" and not all(varying)):
        return bind(equation, operands)
    if id(equation) in skipped and name not in _ROOTS:
        return [_ratio(*operands)] if name == "div" else bind(equation, operands)
    still = jax.lax.stop_gradient(operands)
    value = bind(equation, still)[0]
    infinite = functools.reduce(jnp.logical_or, map(jnp.isinf, still))
    # An infinity from a zero is a pole, which stays a fault at any dose but 0.
    overflow = jnp.any(dose == 0) | functools.reduce(jnp.logical_and, (each != 0 for each in still))
    flat = infinite | jnp.isnan(value) | (jnp.isinf(value) & overflow)
    if name in _ROOTS:
        flat |= still[0] == 0
    safe = [
        jnp.where(flat, 1, each) if varies else each
        for each, varies in zip(operands, varying, strict=True)
    ]
    smooth = _ratio(*safe) if name == "div" else bind(equation, safe)[0]
    # The value is kept clear of the guards, among which XLA would not vectorise an exponential.
    # XLA drops this choice, which is there so that `vmap` maps the value wherever it maps `flat`.
    value = jnp.where(flat, value, value)
    return [with_slope_of(value, jnp.where(flat, 0, smooth))]


def saturating(function: Callable[..., Any], dose: Any, *arguments: Any) -> Any:
    """`function(dose, *arguments)`, with a derivative that takes the limit through infinities."""
    closed = jax.make_jaxpr(function)(dose, *arguments)
    leaves = jax.tree.leaves((dose, arguments))
    skipped = _exposed(closed.jaxpr) if is_first_order() else set()
    return interpret(closed, leaves, functools.partial(_guarded, dose, skipped))[0]
