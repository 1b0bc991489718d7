"""The functions in a problem: the package's own, and snapshots of the user's."""

import dataclasses
from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from .._runtime.errors import CurveDesignError
from .._runtime.programs import Program, trace
from .._runtime.rewriting import carry_condition, has_rounded_condition, rewritten
from .parameters import as_structure, is_number


def point_shape(variables: Sequence[str]) -> tuple[int, ...]:
    """The shape of one point in compiled code: a number, or a vector of several variables."""
    return (len(variables),) if len(variables) > 1 else ()


def by_name(variables: Sequence[str], t: Any) -> Any:
    """A point as the user's functions get it: a dict if the variables have names."""
    if not variables:
        return t
    return dict(zip(variables, t if len(variables) > 1 else [t], strict=True))


def point_text(variables: Sequence[str], t: Float[ArrayLike, "*variables"]) -> str:
    """A point in words: "dose 5", or "a = 1, b = 2"."""
    if not variables:
        return f"dose {t:.6g}"
    return ", ".join(f"{name} = {value:.6g}" for name, value in by_name(variables, t).items())


def call_at_point(function: Callable[..., Any], variables: Sequence[str], *arguments: Any) -> Any:
    """Call a user's function whose first argument is a point."""
    try:
        return function(by_name(variables, arguments[0]), *arguments[1:])
    except (KeyError, TypeError) as error:
        if not variables or isinstance(error, jax.errors.JAXTypeError):
            raise
        raise CurveDesignError(
            f"With named variables, a function gets a dict of {', '.join(variables)} in place of "
            f"the dose, and this one failed with {error!r}. Check the names of the "
            "variables and parameters that it reads."
        ) from error


class Mean:
    """A mean function of the package's own, which can be written to a file.

    Attributes:
        study: The keys that name it in a study file.
        smooth: Whether it is safe at dose 0, and its gradient shows every feature that it has.
        landmarks: Doses at which a narrow feature may lie.
    """

    study: dict[str, str]
    smooth: bool = False
    landmarks: tuple[float, ...] = ()

    def __call__(self, t: Any, parameters: Any) -> Any:
        raise NotImplementedError

    def checked_variables(
        self, variables: tuple[str, ...], parameters: Collection[str]
    ) -> tuple[str, ...]:
        """Check that it suits a study's named variables, and return those that it gets by name."""
        if len(variables) > 1:
            raise CurveDesignError(
                f"A built-in model has one variable, and doses names {', '.join(variables)}. "
                "Give a formula in those names."
            )
        return ()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mean) and self.study == other.study

    def __hash__(self) -> int:
        return hash(tuple(self.study.values()))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Snapshot:
    """A user's function as it is now: its trace, and the numbers that it holds or closes over."""

    constants: list[Any]
    held: list[Any]
    program: Program = dataclasses.field(metadata={"static": True})

    def __call__(self, *arguments: Any) -> Any:
        return self.with_safe_loops(self.program)(
            self.constants, *self.held, *jax.tree.leaves(arguments)
        )

    def with_safe_loops(self, caller: Callable[..., Any]) -> Callable[..., Any]:
        """A function that calls this one, changed so that its loops also end under `vmap`."""
        return rewritten(caller, carry_condition) if has_rounded_condition(self.program) else caller


def as_pytree(function: Callable[..., Any]) -> Any:
    """A function with numbers as its only leaves. A bare one is a leaf, which `jit` refuses."""
    return jax.tree.map(as_structure, function)


def one_real_number(what: str, value: Any) -> Any:
    """A function's result as a float, or the error that says what else it is."""
    value = jnp.asarray(value)
    if value.size != 1:
        raise CurveDesignError(
            f"{what} must give one number for one dose, and this one gives shape {value.shape}."
        )
    if jnp.iscomplexobj(value):
        raise CurveDesignError(
            f"{what} must give a real number, and this one gives a complex one. Return its "
            "real part or its modulus."
        )
    return value.reshape(()).astype(float)


def snapshot(
    function: Any,
    scalars: int,
    call: Callable[[Any, list[Any]], Any],
    structure: Any = None,
    variables: tuple[str, ...] = (),
) -> Snapshot:
    """Trace a user's function. Call this in float64.

    Args:
        function: The function, as a pytree.
        scalars: How many numbers the snapshot takes.
        call: `call(function, numbers)` applies it to them.
        structure: That of any other pytree that `call` passes to it.
        variables: Their names, if the first number is a point of named variables.
    """
    leaves, tree = jax.tree.flatten(function)
    places = [k for k, leaf in enumerate(leaves) if is_number(leaf)]

    def flat(*arguments: Any) -> Any:
        given = dict(zip(places, arguments, strict=False))
        rebuilt = jax.tree.unflatten(tree, [given.get(k, leaf) for k, leaf in enumerate(leaves)])
        return call(rebuilt, list(arguments[len(places) :]))

    shapes = [np.shape(leaves[k]) for k in places] + [point_shape(variables)] + [()] * (scalars - 1)
    program, constants = trace(flat, shapes, (tree, structure, variables))
    return Snapshot(constants, [leaves[k] for k in places], program)
