"""Whether the operations of a traced function show that JAX's derivative of it is right."""

import functools
from typing import Any

import numpy as np

from .programs import ELEMENTARY, REARRANGING, Program, body_of

# A comparison can build stairs, as a bisection does, on which the derivative is 0.
_STEPPING = frozenset({"eq", "ne", "lt", "le", "gt", "ge", "sign", "is_finite", "stop_gradient"})
# Operations that are continuous in their real operands, and have JAX's own derivative rule.
_CONTINUOUS = ((ELEMENTARY | REARRANGING) - _STEPPING) | {
    *("acos", "acosh", "asin", "atanh", "clamp", "cumprod", "cumsum", "digamma", "dot_general"),
    *("dynamic_slice", "dynamic_update_slice", "erf_inv", "gather", "iota", "lgamma", "pad"),
    *("reduce_prod", "scatter", "scatter-add"),
}
_CALLS = frozenset({"jit", "pjit", "closed_call"})


def _stays_continuous(jaxpr: Any, is_moving: list[bool]) -> bool:
    """Whether only continuous operations see what depends on the moving arguments."""
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    moving = {id(name) for name, moves in zip(jaxpr.invars, is_moving, strict=True) if moves}
    for equation in jaxpr.eqns:
        operands = [id(name) in moving for name in equation.invars]
        if not any(operands):
            continue
        name = equation.primitive.name
        if name in _CALLS:
            if not _stays_continuous(body_of(equation), operands):
                return False
        elif name == "scan":
            # After some turns, any part of the state may move.
            body = body_of(equation)
            if not _stays_continuous(body, _moving_in_scan(body)):
                return False
        elif name not in _CONTINUOUS or any(
            each.aval.dtype not in (np.float64, np.float32) for each in equation.outvars
        ):
            return False
        moving.update(map(id, equation.outvars))
    return True


def _moving_in_scan(body: Any) -> list[bool]:
    return [each.dtype.kind in "fc" for each in body.in_avals]


@functools.lru_cache(64)
def follows_chain_rule(program: Program, moving: frozenset[int]) -> bool:
    """Whether the derivative in some arguments is sure to be right wherever there is one.

    Args:
        program: The function.
        moving: The positions of those arguments, counted from the end, so that the last is -1.
    """
    count = len(program.jaxpr.invars)
    return _stays_continuous(program.jaxpr, [k - count in moving for k in range(count)])
