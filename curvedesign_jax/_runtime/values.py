"""Turning what users pass into float64 leaves, and checking them.

A plain value that fails a check raises an error. A traced one passes, but `passes_checks` can tell.
"""

import contextvars
import dataclasses
import functools
import importlib
import math
import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .errors import CurveDesignError, at_most, brief, unknown
from .precision import traced

# A JAX array in compiled code, and a NumPy array or a number outside it. Their union would need a
# cast at nearly every use, so type checkers are left to take it on trust.
Numbers = Any

# The outcomes of the checks on traced values, while `passes_checks` collects them.
_outcomes: contextvars.ContextVar[list[Bool[Array, ""]] | None] = contextvars.ContextVar(
    "outcomes", default=None
)


class Module(eqx.Module):
    """An Equinox module with Python's own attribute access, which is ten times as fast.

    Its bound methods are then plain ones, and not pytrees.
    """

    __getattribute__ = object.__getattribute__


class Word(str):
    """A string that JAX treats as structure, so that it can sit where a number may."""

    __slots__ = ()


class Count(int):
    """A whole number that JAX treats as structure."""


class _Infinity(float):
    """p = inf. It selects another algorithm, so JAX treats it as structure too."""

    __slots__ = ()


INFINITY = _Infinity(math.inf)
OPTIMAL = Word("optimal")
jax.tree_util.register_pytree_node(Word, lambda w: ((), str(w)), lambda text, _: Word(text))
jax.tree_util.register_pytree_node(Count, lambda n: ((), int(n)), lambda n, _: Count(n))
jax.tree_util.register_pytree_node(_Infinity, lambda _: ((), None), lambda *_: INFINITY)


def static(**options: Any) -> Any:
    """A field of a registered dataclass that is part of the structure."""
    return dataclasses.field(metadata={"static": True}, **options)


def replace(module: Any, **fields: Any) -> Any:
    """A copy of a module with other fields, unchecked."""
    copy = object.__new__(type(module))
    copy.__dict__.update(module.__dict__, **fields)
    return copy


def namespace(*trees: Any) -> Any:
    """NumPy for plain values, which is quicker and always float64; jax.numpy for traced ones."""
    return jnp if traced(*trees) else np


def passes_checks(build: Callable[[], object]) -> Bool[Array, ""]:
    """Whether the traced values in `build()` pass every check that plain ones would have to."""
    outcomes = [jnp.asarray(True)]
    token = _outcomes.set(outcomes)
    try:
        build()
    finally:
        _outcomes.reset(token)
    return functools.reduce(operator.and_, outcomes)


def _collect(holds: Callable[..., Any], *values: Any) -> None:
    """Give the outcome of a check on traced values to `passes_checks`, if that is the caller."""
    if (outcomes := _outcomes.get()) is not None:
        outcomes.append(jnp.all(holds(*values)))


def numbers(key: str, value: Any, ndim: int | None = None) -> Any:
    """`value` as a finite float array with `ndim` axes."""
    wanted = {0: "a number", 1: "a list of numbers"}.get(ndim, "numbers")  # type: ignore[arg-type]
    if isinstance(value, (list, tuple, jax.core.Tracer)) and traced(value):
        array: Any = jnp.asarray(value, dtype=float)
        _collect(jnp.isfinite, array)
    else:
        try:
            if np.asarray(value).dtype.kind not in "iufO" or value is None:
                raise TypeError
            array = np.array(value, dtype=np.float64)
        except (TypeError, ValueError, OverflowError):
            raise CurveDesignError(f"{key} must be {wanted}, not {brief(value)}.") from None
        if not np.isfinite(array).all():
            raise CurveDesignError(f"{key} must be finite, not {brief(value)}.")
    if ndim is not None and (array.ndim != ndim or array.size == 0):
        raise CurveDesignError(f"{key} must be {wanted}, not {brief(value)}.")
    return array[()] if isinstance(array, np.ndarray) else array


def require(holds: Callable[..., Any], message: str, *values: Any) -> None:
    """Raise `message`, with `values` in its braces, unless the test holds. Traced values pass.

    The test must work on traced values too, for `passes_checks`.
    """
    if traced(values):
        _collect(holds, *values)
    elif not np.all(holds(*values)):
        for value in values:
            message = message.replace("{}", brief(value), 1)
        raise CurveDesignError(message)


def positive(key: str, value: Any) -> Any:
    """A number above 0."""
    number = numbers(key, value, 0)
    require(lambda x: x > 0, f"{key} must be above 0, not {{}}.", number)
    return number


def whole(key: str, value: Any, least: int, most: int) -> int:
    """A whole number within limits."""
    number = numbers(key, value, 0)
    if traced(number) and _outcomes.get() is None:
        raise CurveDesignError(
            f"{key} needs a plain value, and cannot be traced by jit, vmap or grad. Pass it as a "
            "static argument."
        )
    message = f"{key} must be a whole number from {least} up, not {{}}."
    require(lambda _: (number % 1 == 0) & (number >= least), message, value)
    if traced(number):
        _collect(lambda x: x <= most, number)
        return number
    at_most(key, int(number), most)
    return int(number)


def interval(key: str, value: Any, *, point: bool = False) -> Any:
    """[lower, upper]. With `point`, the two may be equal."""
    ends = numbers(key, value, 1)
    if ends.shape != (2,):
        raise CurveDesignError(
            f"{key} must be [lower, upper], not {brief(value)}. A list of doses goes in `doses`."
        )
    require(lambda x: x[0] <= x[1], f"{key} {{}} is reversed. Put the lower end first.", ends)
    require(lambda x: point or x[0] < x[1], f"{key} {{}} has no width. Widen it.", ends)
    require(lambda x: x[1] / 2 - x[0] / 2 < 1e150, f"{key} {{}} is too wide. Rescale it.", ends)
    return ends


def choice(key: str, value: Any, valid: tuple[str, ...]) -> str:
    """One of the `valid` words, in any case."""
    if isinstance(value, str) and value.strip().lower() in valid:
        return value.strip().lower()
    raise unknown(key, value, valid)


def special(*trees: Any) -> Any:
    """SciPy's special functions for plain values, and JAX's for traced ones."""
    return importlib.import_module("jax.scipy.special" if traced(*trees) else "scipy.special")
