"""Users' functions as traced programs.

A Python function can read globals and closures that change, so its identity says nothing about
what it computes. It is therefore traced at each call of the library. Compiled code is kept under a
fingerprint of that trace, and the arrays that it closed over become arguments.
"""

import contextlib
import gc
import hashlib
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxpr_as_fun

from .errors import CurveDesignError

# Operations that only rearrange or add up their operands, and so increase in each of them.
REARRANGING = frozenset(
    [
        "broadcast_in_dim",
        "concatenate",
        "copy",
        "copy_p",
        "reduce_max",
        "reduce_min",
        "reduce_sum",
        "reshape",
        "rev",
        "slice",
        "split",
        "squeeze",
        "stack",
        "stop_gradient",
        "transpose",
        "unstack",
    ]
)
# The elementwise operations for which `intervals` has a rule.
ELEMENTARY = frozenset(
    [
        "abs",
        "add",
        "add_any",
        "and",
        "asinh",
        "atan",
        "cbrt",
        "convert_element_type",
        "cos",
        "cosh",
        "div",
        "eq",
        "erf",
        "erfc",
        "exp",
        "exp2",
        "expm1",
        "ge",
        "gt",
        "integer_pow",
        "is_finite",
        "le",
        "log",
        "log1p",
        "logistic",
        "lt",
        "max",
        "min",
        "mul",
        "ne",
        "neg",
        "not",
        "or",
        "pow",
        "rsqrt",
        "select_n",
        "sign",
        "sin",
        "sinh",
        "sqrt",
        "square",
        "sub",
        "tan",
        "tanh",
    ]
)
# Calls whose body can be read in their place.
CALLS = frozenset({"jit", "pjit", "closed_call", "custom_jvp_call"})
# Operations that JAX may be able to differentiate once only.
_ONCE = frozenset({"while", "custom_vjp_call", "pure_callback"})
# Operations with a derivative rule of their own, which a trace does not show.
_RULED = frozenset({"custom_jvp_call", "custom_vjp_call"})
_LIBRARY_FILE = re.compile(r"[/\\](jax|equinox|diffrax|optimistix|lineax)[/\\]")
# In the repr of a program that holds more than its trace shows, and so must not go to disk.
UNSTORABLE = "in this process only"
# The traces whose float32 constants have proved to be the function's own: see `_staged`.
_has_own_float32: set[str] = set()


def _is_jaxpr(value: Any) -> bool:
    return hasattr(value, "eqns") or hasattr(value, "jaxpr")


def _open(jaxpr: Any) -> Any:
    return getattr(jaxpr, "jaxpr", jaxpr)


def _bodies(equation: Any) -> Iterator[Any]:
    for value in equation.params.values():
        yield from filter(_is_jaxpr, value if isinstance(value, tuple) else (value,))


def body_of(equation: Any) -> Any:
    """The closed jaxpr that a call runs."""
    return next(_bodies(equation))


def primitives_in(jaxpr: Any, *, beneath: frozenset[str] = frozenset()) -> set[str]:
    """The names of a jaxpr's operations at every depth, except inside those in `beneath`."""
    found: set[str] = set()
    waiting = [_open(jaxpr)]
    seen = set()
    while waiting:
        for equation in waiting.pop().eqns:
            found.add(name := equation.primitive.name)
            for body in () if name in beneath else map(_open, _bodies(equation)):
                if id(body) not in seen:
                    seen.add(id(body))
                    waiting.append(body)
    return found


def is_elementary(jaxpr: Any) -> bool:
    """Whether a jaxpr is arithmetic and elementary functions, with no loop or library call."""
    return primitives_in(jaxpr) <= REARRANGING | ELEMENTARY | CALLS | {"iota"}


def bind(equation: Any, operands: Sequence[Any]) -> list[Any]:
    """Apply an equation's operation to other operands."""
    with equation.ctx.manager:
        found = equation.primitive.bind(
            *operands, **equation.primitive.get_bind_params(equation.params)
        )
    return found if equation.primitive.multiple_results else [found]


def interpret(
    closed: Any, arguments: Sequence[Any], rule: Callable[[Any, list[Any]], list[Any]]
) -> list[Any]:
    """Run a closed jaxpr with `rule(equation, operands)` in place of each operation."""
    jaxpr = _open(closed)
    names = [*jaxpr.constvars, *jaxpr.invars]
    known = dict(zip(names, [*getattr(closed, "consts", ()), *arguments], strict=True))

    def read(name: Any) -> Any:
        return name.val if isinstance(name, Literal) else known[name]

    for equation in jaxpr.eqns:
        results = rule(equation, [read(name) for name in equation.invars])
        known.update(zip(equation.outvars, results, strict=True))
    return [read(name) for name in jaxpr.outvars]


def _inlined(equation: Any, operands: list[Any]) -> list[Any]:
    if equation.primitive.name in ("jit", "pjit"):
        return interpret(body_of(equation), operands, _inlined)
    return bind(equation, operands)


def as_primitives(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function of arrays, for nested `vmap`s, which then trace several times faster.

    Most of `jax.numpy` is jitted, and each level of `vmap` would trace each such call again.
    """

    def run(*arguments: Any) -> Any:
        closed, results = jax.make_jaxpr(function, return_shape=True)(*arguments)
        found = interpret(closed, jax.tree.leaves(arguments), _inlined)
        return jax.tree.unflatten(jax.tree.structure(results), found)

    return run


def _array_text(value: Any) -> str:
    if jax.dtypes.issubdtype(getattr(value, "dtype", np.float64), jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"


def _text(value: Any) -> str:
    """All that a jaxpr, or one of its parameters, computes. Printing it would round and abridge."""
    if isinstance(value, (tuple, list)):
        return f"({','.join(map(_text, value))})"
    if isinstance(value, (np.ndarray, jax.Array)) and not isinstance(value, jax.core.Tracer):
        return _array_text(value)
    if not _is_jaxpr(value):
        return "function" if callable(value) else re.sub(r"0x[0-9a-f]+", "", repr(value))
    jaxpr = _open(value)
    numbers: dict[Any, Any] = {}

    def name(variable: Any) -> str:
        if isinstance(variable, Literal):
            return _array_text(variable.val)
        return f"{numbers.setdefault(variable, len(numbers))}:{variable.aval.str_short()}"

    lines = [" ".join(map(name, [*jaxpr.constvars, *jaxpr.invars]))]
    for equation in jaxpr.eqns:
        settings = {key: each for key, each in equation.params.items() if key != "name"}
        if equation.primitive.name in CALLS:
            settings = {"consts": getattr(body_of(equation), "consts", ())}
            settings["body"] = body_of(equation)
        elif consts := [getattr(body, "consts", ()) for body in _bodies(equation)]:
            settings["consts"] = consts
        operands = " ".join(map(name, [*equation.invars, *equation.outvars]))
        lines.append(f"{equation.primitive.name}{_text(sorted(settings.items()))} {operands}")
    return "\n".join([*lines, *map(name, jaxpr.outvars)])


def _has_users_rule(jaxpr: Any) -> bool:
    """Whether a jaxpr has a derivative rule, at any depth, that is not one of the libraries'."""
    for equation in _open(jaxpr).eqns:
        if equation.primitive.name in _RULED:
            rule = equation.params.get("jvp_jaxpr_fun") or equation.params.get("bwd")
            source = getattr(getattr(rule, "debug_info", None), "func_src_info", None)
            if not _LIBRARY_FILE.search(source or ""):
                return True
        if any(map(_has_users_rule, _bodies(equation))):
            return True
    return False


class Program:
    """A traced function of float64 arrays. Two that compute the same are equal.

    Attributes:
        elementary: Whether it `is_elementary`.
        forward: Whether it has a loop that only forward mode can differentiate.
        once: Whether it may have a first derivative only, as an adaptive ODE solver does.
        literals: The numbers written in it.
    """

    def __init__(self, closed: Any, lifted: list[bool], identity: Any) -> None:
        # In newer JAX a jaxpr holds its constants, which may be tracers that must not be kept.
        self._jaxpr = closed.with_consts([]) if hasattr(closed, "with_consts") else closed.jaxpr
        self._lifted = lifted
        self._arguments = list(closed.in_avals)
        self._kept = [
            None if out else c.copy() if isinstance(c, np.ndarray) else c
            for c, out in zip(closed.consts, lifted, strict=True)
        ]
        self._avals = [variable.aval for variable in closed.jaxpr.constvars]
        used = primitives_in(closed)
        self.elementary = is_elementary(closed)
        self.forward = "while" in primitives_in(closed, beneath=frozenset({"custom_vjp_call"}))
        self.once = bool(used & _ONCE)
        self.literals = tuple(
            float(name.val)
            for equation in closed.jaxpr.eqns
            for name in equation.invars
            if isinstance(name, Literal) and np.ndim(name.val) == 0
            if np.asarray(name.val).dtype.kind == "f"
        )
        text = _text((self._jaxpr, self._kept))
        self._storable = self.elementary
        # Tracing the derivative of an ODE solver takes seconds, and its own rules never change.
        has_rules = used & _RULED and (self.elementary or _has_users_rule(closed))
        for derivative in self._derivatives() if has_rules else ():
            text += _text((derivative, derivative.consts))
            self._storable &= not primitives_in(derivative) & _ONCE
        self._digest = hashlib.sha256(text.encode()).hexdigest()
        # A callback is not in the trace, so it is known by its function.
        self._identity = None if self._storable else identity

    @property
    def jaxpr(self) -> Any:
        """The trace, without its constants."""
        return self._jaxpr

    def _derivatives(self) -> Iterator[Any]:
        """The closed jaxprs of the derivatives, which show what the custom rules compute.

        The second is among them if the function is elementary and the first has rules of its own.
        """
        constants = [aval for aval, out in zip(self._avals, self._lifted, strict=True) if out]
        shapes = jax.tree.map(
            lambda aval: jax.ShapeDtypeStruct(aval.shape, float), (constants, self._arguments)
        )

        def first(constants: list[Any], at: list[Any]) -> Any:
            if self.elementary or self.forward:
                return jax.jvp(lambda x: self(constants, *x), (at,), (at,))
            value, pull_back = jax.vjp(lambda x: self(constants, *x), at)
            return pull_back(value)

        def second(constants: list[Any], at: list[Any]) -> Any:
            return jax.jvp(lambda x: first(constants, x), (at,), (at,))

        # A derivative that does not exist is reported where it is needed, and may never be.
        with contextlib.suppress(Exception):
            yield (closed := jax.make_jaxpr(first)(*shapes))
            if self.elementary and primitives_in(closed) & _RULED:
                yield jax.make_jaxpr(second)(*shapes)

    def __call__(self, constants: Sequence[Any], *arguments: Any) -> Any:
        given = iter(constants)
        consts = [
            jnp.asarray(next(given), aval.dtype) if out else kept
            for aval, out, kept in zip(self._avals, self._lifted, self._kept, strict=True)
        ]
        arguments = tuple(jnp.asarray(each, np.float64) for each in arguments)
        return jax.core.eval_jaxpr(self._jaxpr, consts, *arguments)[0]

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Program)
            and self._digest == other._digest
            and self._identity == other._identity
        )

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"Program({self._digest}{'' if self._storable else f', {UNSTORABLE}'})"


def _holds_float32(jaxpr: Any) -> bool:
    """Whether a jaxpr has a NumPy array of single precision among its constants, at any depth."""
    return any(
        isinstance(constant, np.ndarray) and constant.dtype in (np.float32, np.complex64)
        for constant in getattr(jaxpr, "consts", ())
    ) or any(_holds_float32(body) for each in _open(jaxpr).eqns for body in _bodies(each))


def _staged(function: Callable[..., Any], shapes: Sequence[tuple[int, ...]]) -> Any:
    """The closed jaxpr of a function of float64 arrays, with its constants in full precision.

    If the user has jitted it in float32, JAX keeps a rounded copy of each NumPy array that it
    closes over, and gives that copy to float64 traces too. Only clearing its caches drops the copy.
    """
    arguments = [jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes]

    def stage() -> Any:
        # JAX remembers traces by the function, so it gets a new one.
        return jax.make_jaxpr(lambda *given: function(*given))(*arguments)

    closed = stage()
    if not _holds_float32(closed) or str(closed) in _has_own_float32:
        return closed
    del closed
    jax.clear_caches()
    gc.collect()
    closed = stage()
    if _holds_float32(closed):
        try:
            jax.eval_shape(jaxpr_as_fun(closed), *arguments)
        except TypeError as error:
            raise CurveDesignError(
                "JAX holds a float32 copy of a NumPy array that this function uses, from an "
                'earlier call. Add the line jax.config.update("jax_enable_x64", True) at the start '
                "of your program."
            ) from error
        _has_own_float32.add(str(closed))
    return closed


def trace(
    function: Callable[..., Any], shapes: Sequence[tuple[int, ...]], identity: Any
) -> tuple[Program, list[Any]]:
    """The program of a function with one result, and the constants to call it with.

    Args:
        function: It is called now, with float64 arrays of these `shapes`.
        shapes: Those of its arguments.
        identity: What tells it from other functions whose traces look the same.
    """
    closed = _staged(function, shapes)
    # Arguments of an ODE solver are differenced, which its own coefficients must not be.
    movable = not primitives_in(closed) & _ONCE
    lifted = [
        isinstance(constant, jax.core.Tracer)
        or (movable and jnp.issubdtype(variable.aval.dtype, np.floating))
        for constant, variable in zip(closed.consts, closed.jaxpr.constvars, strict=True)
    ]
    constants = [
        each if isinstance(each, jax.core.Tracer) else np.asarray(each, np.float64)
        for each, out in zip(closed.consts, lifted, strict=True)
        if out
    ]
    return Program(closed, lifted, identity), constants
