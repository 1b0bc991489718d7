"""Changes to single operations of a traced function, at any depth."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn

from .programs import Program, bind, interpret, primitives_in

# Gives the equation to put in the place of one, which may be the same.
Rule = Callable[[JaxprEqn], JaxprEqn]
# Operations that give the same bits however XLA compiles them.
_EXACT = frozenset(
    [
        *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "is_finite", "abs", "neg"),
        *("reduce_and", "reduce_or", "select_n", "convert_element_type", "broadcast_in_dim"),
        *("jit", "pjit", "unvmap_any", "unvmap_all", "nonbatchable"),
    ]
)


def _is_jaxpr(value: object) -> bool:
    return hasattr(value, "eqns")


def _rewritten_jaxpr(jaxpr: Any, rule: Rule) -> Any:
    """An open or closed jaxpr with the rule applied throughout; itself, if nothing changes."""
    inner = getattr(jaxpr, "jaxpr", jaxpr)
    equations = [rule(_with_rewritten_bodies(each, rule)) for each in inner.eqns]
    if all(new is old for new, old in zip(equations, inner.eqns, strict=True)):
        return jaxpr
    changed = inner.replace(eqns=equations)
    return changed if inner is jaxpr else jaxpr.replace(jaxpr=changed)


def _with_rewritten_bodies(equation: JaxprEqn, rule: Rule) -> JaxprEqn:
    changes = {}
    for key, value in equation.params.items():
        parts = value if isinstance(value, tuple) else (value,)
        new = [_rewritten_jaxpr(each, rule) if _is_jaxpr(each) else each for each in parts]
        if any(after is not before for after, before in zip(new, parts, strict=True)):
            rebuild = getattr(value, "_make", tuple)
            changes[key] = rebuild(new) if isinstance(value, tuple) else new[0]
    return equation.replace(params=equation.params | changes) if changes else equation


def rewritten(function: Callable[..., Any], rule: Rule) -> Callable[..., Any]:
    """The function of arrays, with the rule applied to each of its operations.

    A custom derivative rule is not in a trace. To reach it, rewrite the differentiated function.
    """

    def run(*arguments: Any) -> Any:
        closed, results = jax.make_jaxpr(function, return_shape=True)(*arguments)
        found = interpret(_rewritten_jaxpr(closed, rule), jax.tree.leaves(arguments), bind)
        return jax.tree.unflatten(jax.tree.structure(results), found)

    return run


def _traced(function: Callable[..., Any], types: list[Any]) -> ClosedJaxpr:
    return jax.make_jaxpr(function)(*types)


def carry_condition(equation: JaxprEqn) -> JaxprEqn:
    """A rule that makes a `while` work out its condition once a turn, and carry it in its state.

    Under `vmap`, JAX works the condition out twice: to see whether any lane goes on, and again to
    choose the lanes that take the step. XLA may round the two differently. A lane at its tolerance
    then keeps the loop going and never steps, so that even a cap on its steps is never reached.
    """
    if equation.primitive.name != "while":
        return equation
    condition = equation.params["cond_jaxpr"]
    if primitives_in(condition) <= _EXACT:
        return equation
    body = equation.params["body_jaxpr"]
    for_condition = equation.params["cond_nconsts"]
    constants = for_condition + equation.params["body_nconsts"]
    types = [each.aval for each in equation.invars]
    with_flag = [*types, *condition.out_avals]

    def step(*operands: Any) -> list[Any]:
        state = interpret(body, operands[for_condition:-1], bind)
        return [*state, *interpret(condition, [*operands[:for_condition], *state], bind)]

    settings = {
        "cond_jaxpr": _traced(lambda *state: state[-1], with_flag[constants:]),
        "body_jaxpr": _traced(step, with_flag),
        "cond_nconsts": 0,
        "body_nconsts": constants,
    }

    @jax.jit
    def loop(*operands: Any) -> list[Any]:
        goes = interpret(condition, [*operands[:for_condition], *operands[constants:]], bind)
        return bind(equation.replace(params=equation.params | settings), [*operands, *goes])[:-1]

    (call,) = _traced(loop, types).eqns
    return equation.replace(primitive=call.primitive, params=call.params)


@functools.lru_cache(64)
def has_rounded_condition(program: Program) -> bool:
    """Whether a program has a loop that needs `carry_condition`."""
    return program.once and _rewritten_jaxpr(program.jaxpr, carry_condition) is not program.jaxpr


def nan_for_error(equation: JaxprEqn) -> JaxprEqn:
    """A rule that makes `equinox.error_if` give NaN where it would raise its error.

    In a trace it is a choice between passing its operands on and calling back to the host.
    """
    if equation.primitive.name != "cond":
        return equation
    passing, *others = equation.params["branches"]
    if passing.eqns or [primitives_in(each) for each in others] != [{"pure_callback"}]:
        return equation

    def spoiled(*operands: Any) -> list[Any]:
        passed = interpret(passing, operands, bind)
        return [x * jnp.nan if jnp.issubdtype(x.dtype, jnp.floating) else x for x in passed]

    branches = (passing, _traced(spoiled, passing.in_avals))
    return equation.replace(params=equation.params | {"branches": branches})
